"""From one memory to the next: issue forecasts, and learn what falls due between them.

`advance` serves fit, partial_fit, update and the backtest. `predict` goes the same way, on a draft
that is then thrown away.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from .._engine.jit import Array
from ..exceptions import _warn
from . import arriving
from .calendar import MAX_HORIZON
from .clock import DateClock
from .inputs import GivenOutcomes, SortedRows
from .memory import N_DROPPED, Memory, plan
from .method import Indices, guarded_forecasts
from .tables import NEVER, NO_ROWS, Block, Forecasts, Ticks, assigned

# A long table is played in parts of at least this many rows, so that few notes are held at once.
ROWS_IN_A_PART = 2**15


class Issued(NamedTuple):
    """What a call's sorted rows got. An array with no rows was not asked for."""

    was_issued: np.ndarray  # False for history, whose rows are left unfilled
    y: Array  # with the outcomes that other rows have given
    predictions: Array
    quantiles: Array  # in rising order of level
    shares: Array
    guarded: Array

    @classmethod
    def blank(
        cls, memory: Memory, rows: SortedRows, shares: bool = False, guarded: bool = False
    ) -> Self:
        n_rows, n_experts = rows.forecasts.shape
        return cls(
            was_issued=np.zeros(n_rows, dtype=bool),
            y=np.empty(n_rows),
            predictions=np.empty(n_rows),
            quantiles=np.empty((n_rows, len(memory.settings.quantiles))),
            shares=np.empty((n_rows if shares else 0, n_experts)),
            guarded=np.empty((n_rows if guarded else 0, n_experts)),
        )

    def fill(self, new: Forecasts, block: Block) -> None:
        """From the last rows of the block, which gives up its shares: they are not kept."""
        last = slice(len(block["predictions"]) - len(new), None)
        self.was_issued[new.place] = True
        self.y[new.place] = new.y
        self.predictions[new.place] = block["predictions"][last]
        if self.quantiles.size:
            self.quantiles[new.place] = block["quantiles"][last]
        if len(self.shares):
            self.shares[new.place] = block.pop("shares")[last]
        if len(self.guarded):
            self.guarded[new.place] = guarded_forecasts(block["forecasts"], block["notes"])[last]


def advance(
    memory: Memory,
    rows: SortedRows | None,
    given: GivenOutcomes | None = None,
    issued: Issued | None = None,
    on_progress: Callable[[int], object] | None = None,
) -> None:
    """Bring a draft memory up to date, and fill in `issued`."""
    new = None
    if rows:
        new = arriving.place_on_clock(memory, rows)
        last_times = memory.series.last_time[new.series]
        new = arriving.select_new(memory, rows, new, last_times)
    if given:
        arriving.take_in_outcomes(memory, given)
    if rows and new:
        new = _count_horizons(memory, new)
        if rows.time or memory.clock.steps_learned_early:  # or else no row can come again, or late
            older = new.place[new.time < last_times[new.place]]
            new = _settle(memory, rows, new, last_times[new.place], issued, older)
        for part in _cut_into_parts(memory, new):
            _remember(memory, part, *_play(memory, rows, part, issued))
            if on_progress:
                on_progress(len(part))
    if given and isinstance(memory.clock, DateClock):
        arriving.warn_if_none_match(memory, given.table)
        arriving.drop_past_outcomes(memory, memory.clock)


def _cut_into_parts(memory: Memory, new: Forecasts) -> Iterator[Forecasts]:
    """Of whole times. Each copies the keys of the pending rows, so it must not be far smaller."""
    while len(new) > (least := max(ROWS_IN_A_PART, len(memory.pending) // 8)):
        stop = new.time.searchsorted(new.time[least], side="right")
        yield new.cut(slice(stop))
        new = new.cut(slice(stop, None))
    if len(new):
        yield new


def predict(memory: Memory, rows: SortedRows, explain: bool = False) -> Issued:
    issued = Issued.blank(memory, rows, shares=explain, guarded=explain)
    if not len(rows):
        return issued
    draft = memory.draft(rows.layout)
    new = _count_horizons(draft, arriving.place_on_clock(draft, rows))
    last_times = draft.series.last_time[new.series]
    new = draft.clock.for_predicting(new, last_times)
    # The usual call is for one time, after all that was learned, so earlier copies do not matter.
    if rows.target and new.time[0] < max(new.time[-1], draft.clock.learned_until):
        new = _settle(draft, rows, new, last_times, issued, older=NO_ROWS)
    if len(new):
        _play(draft, rows, new, issued)
    return issued


def forget(memory: Memory, keys: set[Any]) -> None:
    """Drop these series from a draft."""
    if memory.settings.target_time is None and not memory.settings.delay:
        # The next step would learn all that has come, so their series need no room until then.
        is_known = memory.clock.knows(memory.pending)
        memory.learn(is_known)
        memory.score(memory.pending.where(is_known))
        memory.pending = memory.pending.where(~is_known)
    memory.drop_keys(keys)


def _play(
    memory: Memory, rows: SortedRows, new: Forecasts, issued: Issued | None
) -> tuple[Block, tuple[Ticks, Ticks]]:
    """Issue whole times of rows, each after the outcomes that are due by then.

    Returns a block that ends with the new rows, and when the pending and the new rows are due.
    """
    pending = memory.pending
    due = memory.clock.due(pending, new)
    is_learned = (due[0] <= new.time[-1]) & ~np.isnan(pending.y)
    if new.time[0] == new.time[-1]:
        memory.learn(is_learned)
        return _issue(memory, rows, new, issued), due
    learn = is_learned.nonzero()[0]
    table = pending.take(learn).followed_by(new)
    block = _blank_block(memory, rows, new, issued, earlier=pending.place[learn])
    times = np.concatenate([due[0][learn], due[1]])
    chosen = ((times <= new.time[-1]) & ~np.isnan(table.y)).nonzero()[0]
    memory.play(table, block, plan(table, chosen, times[chosen], len(learn)))
    if issued is not None:
        issued.fill(new, block)
    return block, due


def _issue(memory: Memory, rows: SortedRows, new: Forecasts, issued: Issued | None) -> Block:
    """With nothing to learn between the rows."""
    block = _blank_block(memory, rows, new, issued)
    memory.play(new, block, plan(new, NO_ROWS, NO_ROWS, n_earlier=0))
    if issued is not None:
        issued.fill(new, block)
    return block


def _blank_block(
    memory: Memory,
    rows: SortedRows,
    new: Forecasts,
    issued: Issued | None,
    earlier: Indices = NO_ROWS,
) -> Block:
    """For the method to fill in. The new rows follow those at the places `earlier` in the store."""
    n_rows = len(earlier) + len(new)
    places = np.concatenate([np.zeros_like(earlier), new.place]) if len(earlier) else new.place
    block = {
        "forecasts": rows.forecasts.take(places, axis=0),
        "predictions": np.empty(n_rows),
        "quantiles": np.empty((n_rows, len(memory.settings.quantiles))),
        "notes": np.empty((n_rows, memory.method.note_width)),
    }
    if len(earlier):
        for name, array in memory.issued.take(earlier).items():
            block[name][: len(earlier)] = array
    if issued is not None and len(issued.shares):
        block["shares"] = np.zeros_like(block["forecasts"])
    return block


def _with_rows(memory: Memory, new: Forecasts, block: Block) -> Forecasts:
    """Add the block that ends with the new rows to the store, and give the rows their places."""
    n_earlier = len(block["predictions"]) - len(new)
    if len(new) <= 2 * ROWS_IN_A_PART:
        memory.issued, places = memory.issued.add(block)
        return new.having(place=places[n_earlier:])
    # Rows of one target are learned together, so blocks that are cut by target are freed whole.
    places = np.empty_like(new.place)
    by_target = new.target.argsort(kind="stable")
    for rows in np.array_split(by_target, len(new) // ROWS_IN_A_PART):
        piece = {name: array.take(n_earlier + rows, axis=0) for name, array in block.items()}
        memory.issued, places[rows] = memory.issued.add(piece)
    block.clear()
    return new.having(place=places)


def _remember(memory: Memory, new: Forecasts, block: Block, due: tuple[Ticks, Ticks]) -> None:
    """Score the rows that were learned, and keep those that still wait."""
    clock = memory.clock
    time = new.time[-1]
    earlier = memory.pending
    new = _with_rows(memory, new, block)
    times = np.concatenate(due)
    is_due = times <= time
    is_closed = is_due & ~np.isnan(np.concatenate([earlier.y, new.y]))
    if n_learned := np.count_nonzero(is_closed):
        _close(memory, earlier.joined_where(new, is_closed))
        clock.learned_until = max(clock.learned_until, times[is_closed].max().item())
        clock.steps_learned_early = 0
    waiting = earlier.joined_where(new, ~is_closed)
    if np.count_nonzero(is_due) > n_learned:
        is_dropped = is_due[~is_closed] & clock.has_given_up(waiting, time, memory.series.last_time)
        if is_dropped.any():
            _close(memory, waiting.where(is_dropped))
            waiting = waiting.where(~is_dropped)
    memory.set_pending(waiting)


def _close(memory: Memory, rows: Forecasts) -> None:
    """They were all learned, or else all dropped."""
    if np.isnan(rows.y[0]):
        memory.count(rows, N_DROPPED)
    else:
        memory.score(rows)
    if isinstance(memory.clock, DateClock):
        arriving.close(memory, memory.clock, rows)


def _count_horizons(memory: Memory, new: Forecasts) -> Forecasts:
    """With their steps ahead, and the calendar learns from them. Counted steps have no horizons."""
    clock = memory.clock
    if not isinstance(clock, DateClock):
        return new
    first_target = memory.series.first_target
    unseen = np.flatnonzero(first_target[new.series] == NEVER)[::-1]
    if len(unseen):
        first_target = assigned(first_target, new.series[unseen], new.target[unseen])
        memory.series = memory.series.having(first_target=first_target)
    before = clock.calendar.period
    gaps = new.target - first_target[new.series]
    clock.calendar, steps_ahead = clock.calendar.follow(new.time, new.target, gaps, clock.delay)
    new = new.having(steps_ahead=steps_ahead)
    if clock.calendar.period != before and steps_ahead.max() >= MAX_HORIZON:
        _warn(
            f"Some outcomes are {MAX_HORIZON:,} steps or more ahead, and horizons past that are "
            f"not told apart. If the times in column {memory.settings.target_time!r} are "
            "irregular, round them to the period that you forecast in."
        )
    if new.time[0] == before.first_time and not before.has_later_times:
        return _count_first_time_again(memory, clock, new)
    return new


def _count_first_time_again(memory: Memory, clock: DateClock, new: Forecasts) -> Forecasts:
    """The first time's earlier calls showed less of the calendar than there is to see now.

    What they were served stands. Their notes are made again, so that they teach as one call would.
    """
    n_later = new.time.searchsorted(new.time[0], side="right")
    earlier = memory.pending
    first = earlier.followed_by(new.cut(slice(n_later)))
    gaps = first.target - memory.series.first_target[first.series]
    assert memory.layout.scale is not None
    _, steps_ahead = memory.layout.scale.new_calendar().follow(
        first.time, first.target, gaps, clock.delay
    )
    if (steps_ahead[: len(earlier)] != earlier.steps_ahead).any():
        redone = earlier.having(steps_ahead=steps_ahead[: len(earlier)])
        block = memory.issued.take(earlier.place)
        scratch = block | {"predictions": np.empty(len(earlier))}
        memory.play(redone, scratch, plan(redone, NO_ROWS, NO_ROWS, n_earlier=0))
        memory.set_pending(_with_rows(memory, redone, block))
    later = np.arange(n_later)
    return new.having(steps_ahead=assigned(new.steps_ahead, later, steps_ahead[len(earlier) :]))


# Rows that come again, or come late


def _settle(
    memory: Memory,
    rows: SortedRows,
    new: Forecasts,
    last_times: Ticks,
    issued: Issued | None,
    older: Indices,
) -> Forecasts:
    """Give the rows their outcomes, and deal with those that cannot simply be played.

    A row is *late* if outcomes that were due after its time have been learned. It keeps what its
    earlier copy was served. With no copy it draws on what is known now, unless that could include
    its own outcome: it then draws on nothing at all.
    """
    clock = memory.clock
    is_known = np.zeros(len(rows), dtype=bool)
    if rows.target:
        is_old = new.time <= last_times
        new = arriving.attach_outcomes(memory, new, are_all_early=not is_old.any())
        is_known[new.place] = ~np.isnan(new.y) | (is_old & (new.target <= memory.closed_after))
    if rows.time and np.count_nonzero(memory.pending.time >= new.time[0]):
        new = _replace_copies(memory, rows, new, issued)
    is_foreknown = is_known[new.place] & (new.time < clock.learned_until)
    _warn_of_late_rows(rows, older, unlearned=new.place[is_foreknown])
    if clock.steps_learned_early:
        timeline = np.union1d(memory.pending.time, new.time)
        is_foreknown = timeline.searchsorted(new.time) < clock.steps_learned_early
    if is_foreknown.any():
        late = new.where(is_foreknown)
        unlearned = memory.draft()
        unlearned.set_state(memory.method.new_state(1))
        block = _issue(unlearned, rows, late.having(series=np.zeros_like(late.series)), issued)
        memory.set_pending(memory.pending.followed_by(_with_rows(memory, late, block)))
    return new.where(~is_foreknown)


def _replace_copies(
    memory: Memory, rows: SortedRows, new: Forecasts, issued: Issued | None
) -> Forecasts:
    """A case that is sent again replaces the earlier one whole, unless it is late and the same."""
    pending = memory.pending
    twins = arriving.find_twins(pending, new)
    is_served = (twins >= 0) & (new.time < memory.clock.learned_until)
    # The experts' shares of an earlier copy were not kept.
    if is_served.any() and (issued is None or not len(issued.shares)):
        forecasts = memory.issued.take(pending.place[twins[is_served]])["forecasts"]
        theirs = rows.forecasts[new.place[is_served]]
        are_equal = (forecasts == theirs) | (np.isnan(forecasts) & np.isnan(theirs))
        is_served[is_served] = are_equal.all(axis=1)
        cases = new.starts_case().cumsum()
        is_served = ~np.isin(cases, cases[~is_served])
        served = new.where(is_served)
        copies = twins[is_served]
        if issued is not None:
            issued.fill(served, memory.issued.take(pending.place[copies]))
        pending = pending.having(
            y=assigned(pending.y, copies, served.y),
            sample_weight=assigned(pending.sample_weight, copies, served.sample_weight),
        )
        new = new.where(~is_served)
        twins = twins[~is_served]

    replacing = arriving.find_cases(pending, among=new)
    memory.pending = pending.where(replacing < 0)
    if memory.settings.level is not None:
        # A case that replaces another, but repeats none of its levels, was meant to complete it.
        replacing = replacing[replacing >= 0]
        cases = new.starts_case().cumsum()
        if len(split := replacing[~np.isin(cases[replacing], cases[twins >= 0])]):
            _warn(
                f"The forecast of {rows.describe(new.place[split[0]])} came before with other "
                "levels, which these replace. Send all the levels of a forecast in one call, so "
                "that they are kept from crossing and all are learned from."
            )
    return new


def _warn_of_late_rows(rows: SortedRows, older: Indices, unlearned: Indices) -> None:
    causes = []
    if len(older):
        causes.append(
            f"The forecast of {rows.describe(older[0])} was never sent before, but its series has "
            "a newer one. It is combined, and the series carries on from this call. If the newer "
            "one was dated in the future by mistake, nothing more is needed. Otherwise, send "
            "forecasts in order of time, with all their horizons."
        )
    if len(unlearned):
        causes.append(
            f"{len(unlearned):,} row(s), the first for {rows.describe(unlearned[0])}, are older "
            "than outcomes that were already learned, and their own outcomes have been given. They "
            "are combined as if nothing had been learned. Send forecasts before their outcomes, or "
            "use backtest to see what the past would have got."
        )
    if causes:
        _warn(" ".join(causes))
