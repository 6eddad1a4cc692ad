"""The combiners' method: what is learned, and the compiled loop that issues and learns.

`tests/combiner/plain_combiner.py` states the same method in plain NumPy, and is the place to start.
"""

import functools
import math
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.special import ndtri

from ..._engine import loss_kernels
from ..._engine.jit import Array, shared_budget
from . import loop, migration, points
from .layout import (
    N_BANDS,
    SHAPE_MIXER,
    Group,
    History,
    Indices,
    Job,
    Note,
    Options,
    Panel,
    Rows,
    Schedule,
    State,
)
from .quantiles import N_BINS
from .regression import N_FEATURES, Convex, Ridge, Totals

__all__ = ["Indices", "Method", "Rows", "Schedule", "State", "guarded_forecasts"]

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

    @property
    def note_width(self) -> int:
        """The columns of `Rows.notes`. It does not change as experts and further levels join."""
        if self.levels:
            return Note.size
        return cast(int, Note.places["is_central" if self.quantiles else "own_scale"])

    def new_state(self, n_series: int) -> State:
        """A state that has learned nothing. It is all zeros, and so is a series that joins."""
        ridge = (Ridge.size, N_FEATURES)
        series = {
            "history": (History.size,),
            "mean_errors": (self.n_experts,),
            "strikes": (self.n_experts,),
            "own_weights": (Convex.size, max(self.n_experts, Totals.size)),
            "own_ridge": ridge,
            "own_offsets": (len(self.quantiles),),
        }
        shared = {
            "panel": (Panel.size,),
            "has_woken": (self.n_experts,),
            "weights": (N_BANDS, Convex.size, max(2 * self.n_experts, Totals.size)),
            "ridges": (N_BANDS, 2, *ridge),
            "terms": (self.n_experts,),
            "mixers": (SHAPE_MIXER + 1, Convex.size, Totals.size),
            "histogram": (N_BINS,),
            "offsets": (len(self.levels),),
            "offset_steps": (len(self.levels),),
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
        n_levels = len(self._options.levels)
        job = Job(
            rows,
            self._options,
            **state.series,
            **state.shared,
            group=np.empty(Group.size),
            spare=np.empty((2, max(2 * self.n_experts, N_BINS, n_levels))),
            error_quantiles=np.empty(n_levels),
            chosen=np.empty((2, n_learned), dtype=np.int64),
        )
        loop.play(job, schedule)

    def weights(self, state: State) -> Array:
        """Series × experts: the convex weights of the next step, for a row that all forecast."""
        return points.current_weights(state)

    def from_format_1(self, records: dict[str, Array], delay: int) -> State:
        """The state that carries on from the saved records of format 1, with series in order."""
        state = self.new_state(len(records["guard"]))
        migration.take_over_format_1(state, records, self._options, steps_ahead=1 + delay)
        return state

    def from_format_2(self, state: State, notes: Array) -> tuple[State, Array]:
        """The state and the pending rows' notes that carry on from those saved in format 2."""
        new = self.new_state(len(state.series["history"]))
        migration.take_over_format_2(new, state)
        return new, migration.shorten_notes(notes, self.note_width)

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
    note = Note(notes.T[:, :, None])
    return np.where((note.low <= forecasts) & (forecasts <= note.high), forecasts, np.nan)
