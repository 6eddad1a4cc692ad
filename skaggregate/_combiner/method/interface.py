"""What the rest of the combiner sees of the method, and the loop that follows a schedule."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..._engine import loss_kernels
from ..._engine.budget import shared_budget
from ..._engine.jit import Array, kernel
from .blending import current_weights
from .intervals import read_histogram
from .issuing import issue
from .layout import (
    HISTORY,
    MOST_CANDIDATES,
    N_BANDS,
    N_BINS,
    N_FEATURES,
    NOTE,
    NOTE_WIDTH,
    PANEL,
    TALLY,
    Indices,
    Options,
    Own,
    Rows,
    Schedule,
    Scratch,
    Shared,
    State,
    Structs,
    as_structs,
)
from .learning import learn
from .migration import take_over
from .regression import CURVATURE, LEAST_WIDTH

_BUDGET = shared_budget(__name__)
_BUDGET.patience = 4.0  # this loop takes longer to compile than other kernels


@dataclass(frozen=True)
class Method:
    """The method for some settings, and for the experts and levels that have been seen."""

    n_experts: int
    levels: tuple[float, ...]  # that forecasters gave, as they joined; () for point forecasts
    quantiles: tuple[float, ...]  # to put around a point forecast, in rising order
    loss_kind: int
    loss_parameter: float
    correct: bool | str
    bounds: tuple[float, float] | None  # None for "auto"

    def new_state(self, n_series: int) -> State:
        """A state that has learned nothing. It is all zeros, and so is a series that joins."""
        convex = CURVATURE + 1
        ridge = (CURVATURE + N_FEATURES, N_FEATURES)
        series = {
            "history": (HISTORY.itemsize // 8,),
            "experts": (2, self.n_experts),
            "blend": (convex, max(self.n_experts, LEAST_WIDTH)),
            "ridge": ridge,
            "offsets": (len(self.quantiles),),
        }
        shared = {
            "panel": (1, PANEL.itemsize // 8),
            "has_woken": (self.n_experts,),
            "blend": (N_BANDS, convex, max(2 * self.n_experts, LEAST_WIDTH)),
            "ridges": (N_BANDS, 2, *ridge),
            "mixers": (4, convex, MOST_CANDIDATES),
            "histogram": (N_BINS,),
            "levels": (2, len(self.levels)),
        }
        return State(
            series={name: np.zeros((n_series, *shape)) for name, shape in series.items()},
            shared={name: np.zeros(shape) for name, shape in shared.items()},
        )

    def grow(self, state: State) -> State:
        """The state with room for the experts and levels that have joined. Notes do not change."""
        grown = self.new_state(len(state.series["history"]))
        for old_arrays, new_arrays in zip(state, grown, strict=True):
            for name, old in old_arrays.items():
                new_arrays[name][..., : old.shape[-1]] = old
        return grown

    def play(self, state: State, rows: Rows, schedule: Schedule) -> None:
        """Follow the schedule, in place. Only learning writes to the state."""
        n_learned = len(schedule.learn)
        _BUDGET.foresee((30 + self.n_experts) * (40 * len(schedule.issue) + 120 * n_learned))
        series = state.series
        shared = state.shared
        n_levels = len(self._options.levels)
        _play(
            schedule,
            rows,
            as_structs(rows.notes, NOTE),
            Own(**series | {"history": as_structs(series["history"], HISTORY)}),
            Shared(**shared | {"panel": as_structs(shared["panel"], PANEL)}),
            self._options,
            Scratch(
                tally=np.zeros(1, TALLY),
                vectors=np.empty((2, max(2 * self.n_experts, N_BINS))),
                error_quantiles=np.empty(n_levels),
                surprises=np.zeros((2, n_levels)),
                usable=np.empty(n_learned, dtype=np.int64),
                central=np.empty(n_learned, dtype=np.int64),
            ),
        )

    def weights(self, state: State) -> Array:
        """Series × experts: the convex weights of the next step, for a row that all forecast."""
        return current_weights(state)

    def from_format_1(self, records: dict[str, Array], delay: int) -> State:
        """The state that carries on from the saved records of format 1, with series in order."""
        state = self.new_state(len(records["guard"]))
        take_over(state, records, self._options, steps_ahead=1 + delay)
        return state

    def from_format_2(self, state: State, notes: Array) -> tuple[State, Array]:
        """The state and the pending rows' notes that carry on from those saved in format 2."""
        return state, notes

    @property
    def note_width(self) -> int:
        """The columns of `Rows.notes`. It does not change as experts and further levels join."""
        return NOTE_WIDTH

    @functools.cached_property
    def _options(self) -> Options:
        corners = {loss_kernels.SQUARED: math.inf, loss_kernels.HUBER: self.loss_parameter}
        is_pinball = self.loss_kind == loss_kernels.PINBALL
        floor, ceiling = self.bounds or (-math.inf, math.inf)
        levels = np.array(self.levels or self.quantiles, dtype=float)
        return Options(
            loss_level=float(self.loss_parameter) if is_pinball else 0.5,
            loss_corner=float(corners.get(self.loss_kind, 0.0)),
            is_percentage=bool(self.loss_kind == loss_kernels.PERCENTAGE),
            has_levels=bool(self.levels),
            corrects=bool(self.correct),
            is_lasting=self.correct == "lasting",
            has_bounds=self.bounds is not None,
            floor=float(floor),
            ceiling=float(ceiling),
            levels=levels,
            normal_scores=ndtri(levels),
        )


def guarded_forecasts(forecasts: Array, notes: Array) -> Array:
    """The forecasts of issued rows, with NaN for those that were set aside."""
    note = as_structs(np.ascontiguousarray(notes), NOTE)[:, None]
    is_sound = (note["low"] <= forecasts) & (forecasts <= note["high"]) & (note["n_awake"] > 0)
    return np.where(is_sound, forecasts, np.nan)


@kernel()
def _play(
    schedule: Schedule,
    rows: Rows,
    notes: Structs,
    own: Own,
    shared: Shared,
    options: Options,
    scratch: Scratch,
) -> None:
    learned = 0
    issued = 0
    for moment in range(schedule.learn_ends.size):
        due: Indices = schedule.learn[learned : schedule.learn_ends[moment]]
        new: Indices = schedule.issue[issued : schedule.issue_ends[moment]]
        learned += due.size
        issued += new.size
        learn(due, rows, notes, own, shared, options, scratch)
        if new.size and options.levels.size:
            spare = scratch.vectors[0]
            read_histogram(shared.histogram, options.levels, scratch.error_quantiles, spare)
        issue(new, rows, notes, own, shared, options, scratch)
