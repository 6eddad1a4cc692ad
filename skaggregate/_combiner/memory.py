"""Everything that a combiner has learned, and all that it waits for.

A memory never changes once a combiner holds it. A call works on a `draft`, which shares every array
with it, so the methods that change a draft assign new arrays, and write to none of the old.
"""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from .._engine.jit import Array, inner, kernel
from .._engine.loss_kernels import losses_of
from .._input.text import Spellings
from .clock import Clock, DateClock, RowClock, StepClock
from .inputs import Layout
from .method import Indices, Method, Rows, Schedule, State, guarded_forecasts
from .series import refuse_respelt_keys
from .settings import CombinerSettings
from .tables import (
    NEVER,
    NO_ROWS,
    Block,
    Closed,
    Columns,
    Forecasts,
    Outcomes,
    Store,
    Ticks,
    assigned,
    changes,
    shallow_copy,
)

# The columns of a table of totals. The rival is the expert, or else the plain median.
N_ROWS, MASS, OUR_LOSS, RIVAL_LOSS, N_GUARDED, N_DROPPED, N_PENDING = range(7)
# Only for a series: its outcomes revised too late, its updates on end that learned nothing, and its
# rows that wait no longer, whether or not they counted.
N_REVISED, STALL, LONGEST_STALL, N_CLOSED = range(7, 11)
N_COLUMNS = 11
ROWS_IN_CACHE = 4096  # of the processor
FEW_SERIES = 64  # it is quicker to copy this many series than to pick out one


@dataclass
class SeriesTable(Columns):
    state: Indices  # its place in the store
    last_time: Ticks  # of its newest forecast; where steps are counted, its newest with an outcome
    first_target: Ticks  # the calendar measures gaps from there
    totals: Array

    @classmethod
    def empty(cls) -> Self:
        return cls(NO_ROWS, NO_ROWS, NO_ROWS, zeros(0))


@dataclass
class HorizonTable(Columns):
    """Totals of the forecasts that agree in both ways of counting a horizon, with one of them.

    They get their horizon only in a summary, since the calendar may yet turn out otherwise.
    """

    time: Ticks
    target: Ticks
    steps: Indices
    totals: Array


@dataclass
class Memory:
    settings: CombinerSettings
    layout: Layout
    clock: Clock
    method: Method
    shared: Block = field(default_factory=dict)  # what the series have learned together
    states: Store = field(default_factory=Store)  # and each by itself
    places: dict[Any, int] = field(default_factory=dict)  # each key's row in `series`
    series: SeriesTable = field(default_factory=SeriesTable.empty)  # forgotten ones may linger
    pending: Forecasts = field(default_factory=Forecasts.empty)
    issued: Store = field(default_factory=Store)  # their forecasts, what they got, and the notes
    early: Outcomes = field(default_factory=Outcomes.empty)  # a later forecast may be for these
    closed: Closed = field(default_factory=Closed.empty)
    closed_after: float = NEVER  # `closed` is complete for later targets than this
    by_expert: Array = field(default_factory=lambda: np.zeros((0, N_COLUMNS)))
    by_horizon: HorizonTable = field(default_factory=HorizonTable.empty)

    # These are not saved.
    spellings: Spellings = field(default_factory=Spellings)
    last_learned: list[Any] = field(default_factory=list)  # a cache, shared with drafts
    parameters: list[Any] | None = None  # the very objects that the settings were read from
    last_date: Any = None  # in the index of the last table

    @classmethod
    def empty(cls, settings: CombinerSettings) -> Self:
        layout = Layout()
        return cls(settings, layout, new_clock(settings, layout), settings.method(0, ()))

    def draft(self, layout: Layout | None = None) -> Self:
        """A copy to build the next memory in, with room for what a new layout has brought."""
        draft = shallow_copy(self)
        draft.clock = shallow_copy(self.clock)
        if layout is None or layout is self.layout:
            return draft
        draft.layout = layout
        if layout.scale and not self.layout.scale:
            draft.clock = new_clock(self.settings, layout)
        if len(layout.experts) != self.method.n_experts or layout.levels != self.method.levels:
            draft._grow(self.settings.method(len(layout.experts), layout.levels))
        return draft

    def _grow(self, method: Method) -> None:
        """Experts that have joined slept until now."""
        n_joined = method.n_experts - self.method.n_experts
        if self.method.n_experts:
            self.set_state(method.grow(self.whole_state()))
        else:
            self.set_state(method.new_state(len(self.series)))
        self.method = method
        self.by_expert = np.pad(self.by_expert, [(0, n_joined), (0, 0)])
        padding = [(0, 0), (0, n_joined)]
        blocks = [
            block | {"forecasts": np.pad(block["forecasts"], padding, constant_values=np.nan)}
            for block in self.issued.blocks
        ]
        self.issued = self.issued._replace(blocks=tuple(blocks))

    # Series

    def find(self, keys: list[Any]) -> Indices:
        """Each series' place, and -1 for a new one."""
        places = [self.places.get(key, -1) for key in keys]
        if -1 in places:
            new = [key for key in keys if key not in self.places]
            refuse_respelt_keys(new, self.places, self.spellings)
        return np.array(places, dtype=np.int64)

    def admit(self, keys: list[Any]) -> Indices:
        """Each series' place, with room made for the new ones."""
        places = self.find(keys)
        if -1 in places.tolist():
            new = (places < 0).nonzero()[0]
            places[new] = len(self.series) + np.arange(len(new))
            self.places = self.places | {keys[i]: int(places[i]) for i in new.tolist()}
            self.states, blank = self.states.add(self.method.new_state(1).series)
            never = np.full(len(new), NEVER)
            joined = SeriesTable(blank.repeat(len(new)), never, never, zeros(len(new)))
            self.series = self.series.followed_by(joined)
        return places

    def drop_keys(self, keys: set[Any]) -> None:
        """Their outcomes that wait still teach the others. `tidy` then frees their room."""
        self.places = {key: place for key, place in self.places.items() if key not in keys}
        self.spellings = Spellings()

    def tidy(self) -> None:
        """End a call: free the series that have neither a key nor an outcome waiting."""
        self.last_learned = []
        if (calendar := self.clock.calendar) and len(self.pending):
            self.clock.calendar = calendar.since(self.pending.time.min() - self.clock.delay)
        if len(self.places) == len(self.series):
            return
        is_kept = np.zeros(len(self.series), dtype=bool)
        is_kept[list(self.places.values())] = True
        early = self.early.where(is_kept[self.early.series])
        closed = self.closed.where(is_kept[self.closed.series])
        pending = self.pending.where(is_kept[self.pending.series] | ~np.isnan(self.pending.y))
        is_kept[pending.series] = True
        moved = is_kept.cumsum() - 1
        if not is_kept.all():
            self.places = {key: int(moved[place]) for key, place in self.places.items()}
        self.series = self.series.where(is_kept)
        self.early = early.having(series=moved[early.series])
        self.closed = closed.having(series=moved[closed.series])
        self.set_pending(pending.having(series=moved[pending.series]))

    def set_pending(self, rows: Forecasts) -> None:
        self.issued, places = self.issued.tidy(rows.place)
        self.pending = rows if places is rows.place else rows.having(place=places)

    # The method's state

    def whole_state(self) -> State:
        return State(self.states.take(self.series.state), self.shared)

    def set_state(self, state: State) -> None:
        self.shared = state.shared
        self.states, places = Store().add(state.series)
        self.series = self.series.having(state=places)

    def play(self, rows: Forecasts, block: Block, schedule: Schedule) -> None:
        """Follow the schedule, which fills in `block`.

        Learning is done on a copy of the state, and of only these rows' series if they are few.
        """
        places = self.series.state
        series = rows.series
        if is_partial := len(places) > FEW_SERIES + 2 * len(series):
            used, series = np.unique(series, return_inverse=True)
            places = places[used]
        if len(schedule.learn):
            shared = {name: array.copy() for name, array in self.shared.items()}
            state = State(self.states.take(places), shared)
        elif len(self.states.blocks) == 1:
            state = State(self.states.blocks[0], self.shared)
            series = places[series]
        else:
            state = State(self.states.take(places), self.shared)
        filled = Rows(
            series=series,
            steps_ahead=rows.steps_ahead,
            cases=rows.starts_case().cumsum() if self.method.levels else rows.levels,
            levels=rows.levels,
            y=rows.y,
            sample_weight=rows.sample_weight,
            **{"shares": block["forecasts"][:0]} | block,
        )
        self.method.play(state, filled, schedule)
        if not len(schedule.learn):
            return
        if not is_partial:
            self.set_state(state)
            return
        self.shared = state.shared
        states, places = self.states.add(state.series)
        self.states, places = states.tidy(assigned(self.series.state, used, places))
        self.series = self.series.having(state=places)

    def learn(self, is_chosen: np.ndarray) -> None:
        """Learn from these pending rows.

        The last result is cached, since a service predicts many times between two updates, and each
        prediction needs the outcomes that have come due.
        """
        if not np.count_nonzero(is_chosen):
            return
        chosen = is_chosen.tobytes()
        for pending, shared, known, after in self.last_learned[:]:
            if pending is self.pending and shared is self.shared and known == chosen:
                self._resume(*after)
                return
        before = self.pending, self.shared, chosen
        rows = self.pending.where(is_chosen)
        schedule = plan(rows, np.arange(len(rows)), due=rows.target, n_earlier=len(rows))
        self.play(rows, self.issued.take(rows.place), schedule)
        self.last_learned[:] = [(*before, (self.shared, self.states, self.series.state))]

    def _resume(self, shared: Block, states: Store, places: Indices) -> None:
        """From the state of another draft, which other series may have joined than this one."""
        if len(places) != len(self.series):
            states, blank = states.add(self.method.new_state(1).series)
            places = np.append(places, blank.repeat(len(self.series)))[: len(self.series)]
        self.shared = shared
        self.states = states
        self.series = self.series.having(state=places)

    # The running totals behind `summary`. No learner reads them.

    def score(self, rows: Forecasts) -> None:
        """Add the losses of issued rows that have their outcomes."""
        method = self.method
        horizons, by_horizon = self._regroup_horizons(rows)
        self.series = self.series.having(totals=self.series.totals.copy())
        self.by_expert = self.by_expert.copy()
        parameters = np.array(method.levels or [method.loss_parameter]).take(
            rows.levels, mode="clip"
        )
        for start in range(0, len(rows), ROWS_IN_CACHE):
            part = slice(start, start + ROWS_IN_CACHE)
            block = self.issued.take(rows.place[part], ("forecasts", "predictions", "notes"))
            forecasts = block["forecasts"]
            _add_losses(
                float(method.loss_kind),
                parameters[part],
                rows.y[part],
                rows.sample_weight[part],
                block["predictions"],
                forecasts,
                np.sort(forecasts),
                guarded_forecasts(forecasts, block["notes"]),
                np.empty((2, max(method.n_experts, 2))),
                rows.series[part],
                horizons[part],
                self.series.totals,
                by_horizon,
                self.by_expert,
            )

    def count(self, rows: Forecasts, column: int) -> None:
        """Count issued rows that have no outcome."""
        predictions = self.issued.take(rows.place, ["predictions"])["predictions"]
        rows = rows.where((rows.sample_weight > 0) & ~np.isnan(predictions))
        horizons, by_horizon = self._regroup_horizons(rows)
        np.add.at(by_horizon[:, column], horizons, 1)
        self.count_for_series(rows.series, column)

    def count_for_series(self, series: Indices, column: int) -> None:
        totals = self.series.totals.copy()
        totals[:, column] += np.bincount(series, minlength=len(totals))
        self.series = self.series.having(totals=totals)

    def _regroup_horizons(self, rows: Forecasts) -> tuple[Indices, Array]:
        """Each row's place in the totals by horizon, and those totals, to be added to."""
        calendar = self.clock.calendar
        if calendar is None:
            return np.zeros(len(rows), dtype=np.int64), zeros(1)
        old = self.by_horizon
        time = np.concatenate([old.time, rows.time])
        target = np.concatenate([old.target, rows.target])
        steps = np.concatenate([old.steps, calendar.count_steps(rows.time, rows.target)])
        both = calendar.period.count(time, target) * 2**32 + steps
        _, firsts, places = np.unique(both, return_index=True, return_inverse=True)
        totals = zeros(len(firsts))
        np.add.at(totals, places[: len(old)], old.totals.reshape(-1, N_COLUMNS))
        self.by_horizon = HorizonTable(time[firsts], target[firsts], steps[firsts], totals)
        return places[len(old) :], totals


def new_clock(settings: CombinerSettings, layout: Layout) -> Clock:
    """Until a table has shown what kind of times there are, any clock will do."""
    if layout.scale is None:
        return RowClock(delay=settings.delay)
    if settings.target_time is None:
        return StepClock(delay=settings.delay)
    delay = layout.scale.delay_in_ticks(settings.delay)
    return DateClock(delay=delay, calendar=layout.scale.new_calendar())


def plan(rows: Forecasts, learn: Indices, due: Ticks, n_earlier: int) -> Schedule:
    """Issue the rows from `n_earlier` on, each after those of `learn` that are due by its time.

    Outcomes that come due together are learned a target time at a time, oldest first.
    """
    issue = np.arange(n_earlier, len(rows))
    if not len(learn) or len(rows) == 1:
        return Schedule(learn, np.array([len(learn)]), issue, np.array([len(issue)]))
    # Forecasts that have the same outcomes before them are issued together.
    n_issued = rows.time[n_earlier:].searchsorted(due)
    target = rows.target[learn]
    order = np.lexsort((rows.series[learn], target, n_issued))
    n_issued = n_issued[order]
    starts = (changes(n_issued) | changes(target[order])).nonzero()[0]
    return Schedule(
        learn=learn[order],
        learn_ends=np.concatenate([starts, [len(learn)]]),
        issue=issue,
        issue_ends=np.concatenate([n_issued[starts], [len(issue)]]),
    )


def zeros(n_rows: int) -> Array:
    return np.zeros((n_rows, N_COLUMNS))


@kernel()
def _add_losses(
    kind: float,
    parameters: Array,
    y: Array,
    sample_weight: Array,
    predictions: Array,
    forecasts: Array,
    ordered: Array,
    guarded: Array,
    scratch: Array,
    series: Indices,
    horizons: Indices,
    by_series: Array,
    by_horizon: Array,
    by_expert: Array,
) -> None:
    n_experts = forecasts.shape[1]
    losses = scratch[1]
    for row in range(y.size):
        n_awake = n_experts
        while n_awake and np.isnan(ordered[row, n_awake - 1]):
            n_awake -= 1
        weight = sample_weight[row]
        if not n_awake or not weight:
            continue
        outcome = y[row : row + 1]
        scratch[0, 0] = predictions[row]
        scratch[0, 1] = 0.5 * (ordered[row, (n_awake - 1) // 2] + ordered[row, n_awake // 2])
        losses_of(kind, parameters[row], outcome, scratch[:1], losses[:2])
        our_loss = losses[0]
        of_series = by_series[series[row]]
        _add_row(of_series, weight, our_loss, losses[1])
        of_series[LONGEST_STALL] = max(of_series[LONGEST_STALL], of_series[STALL])
        of_series[STALL] = 0
        _add_row(by_horizon[horizons[row]], weight, our_loss, losses[1])

        losses_of(kind, parameters[row], outcome, forecasts[row : row + 1], losses[:n_experts])
        for i in range(n_experts):
            if not np.isnan(forecasts[row, i]):
                _add_row(by_expert[i], weight, our_loss, losses[i])
                by_expert[i, N_GUARDED] += guarded[row, i] != forecasts[row, i]


@inner()
def _add_row(totals: Array, weight: float, our_loss: float, rival_loss: float) -> None:
    totals[N_ROWS] += 1
    totals[MASS] += weight
    totals[OUR_LOSS] += weight * our_loss
    totals[RIVAL_LOSS] += weight * rival_loss
