"""The stack's state: how it starts, plays, follows a change of experts or classes, and is saved."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._engine.jit import Array
from .._engine.plain import twin
from .._input.outcomes import find_labels
from .._input.parameters import shortlist
from ..exceptions import _warn
from .features import LARGEST_NUMBER, LEFT_OUT, NUMBER, FeatureColumns
from .learners import Memory
from .loop import FREQUENCIES, N_PROPOSALS, N_WAVES, State, Task, play_rows, take_state, take_work
from .screening import MOST_CATEGORIES, Layout, find_eligible, may_copy_y

NAME = "stack"
# Time and memory grow with the square of the experts, and with the classes. Past these it refuses.
MOST_EXPERTS = 500
MOST_CLASSES = 500


class Prior(NamedTuple):
    """A corrector's prior variances: of log odds for classes, and in units of noise for numbers."""

    constant: float
    inputs: float  # all of them together
    drift: float  # of those two
    weights: float  # all the experts' weights together
    weights_drift: float


# In the order of FREQUENCIES: linear and local for a steady stream, and again for a drifting one.
_FOR_CLASSES = (
    Prior(constant=1.0, inputs=1.0, drift=0.0, weights=0.3, weights_drift=0.0),
    Prior(constant=1.0, inputs=3.0, drift=0.0, weights=0.3, weights_drift=0.0),
    Prior(constant=10.0, inputs=100.0, drift=3e-4, weights=0.3, weights_drift=1e-4),
    Prior(constant=10.0, inputs=30.0, drift=3e-3, weights=0.3, weights_drift=1e-4),
)
_FOR_NUMBERS = (
    Prior(constant=1.0, inputs=1.0, drift=0.0, weights=1.0, weights_drift=0.0),
    Prior(constant=1.0, inputs=1.0, drift=0.0, weights=1.0, weights_drift=0.0),
    Prior(constant=1.0, inputs=1.0, drift=3e-4, weights=1.0, weights_drift=3e-4),
    Prior(constant=1.0, inputs=1.0, drift=3e-2, weights=1.0, weights_drift=3e-2),
)
_GATE_INPUTS = 3.0  # the prior variance of all of them together
_MIXER_DRIFT = 1e-4
_BLEND_SHARE = 1 / 3  # of a prior's `weights`, which the blend's own weight has besides
# This many features share a prior's `inputs`, and each that is admitted later gets a little less.
_EQUAL_INPUTS = 8

# Numbers have room for two candidates, themselves and their gaps, until a category comes.
_FIRST_ROOMS = {LEFT_OUT: 0, NUMBER: 2}
_NO_VALUES = np.empty(0)


class Stacked(NamedTuple):
    forecasts: Array  # rows × outputs × (experts + 1), with the stack's own last
    proposals: Array  # rows × outputs × proposals, which the mixer will be judged on
    trust: Array  # rows × experts: the gate's weights


@dataclass(slots=True)
class Stack:
    """Only `learn` changes a stack, so a caller that learns on a `draft` can always back out."""

    columns: FeatureColumns
    classes: np.ndarray | None
    task: Task
    layout: Layout
    cells: Array  # all that has been learned, which `state` names
    copies: frozenset[int] = frozenset()  # the columns that have been taken for copies of y

    @classmethod
    def start(
        cls, columns: FeatureColumns, n_experts: int, classes: np.ndarray | None, quantile: float
    ) -> "Stack":
        rooms = [_FIRST_ROOMS.get(kind, MOST_CATEGORIES) for kind in columns.kinds]
        return cls._lay_out(columns, n_experts, classes, quantile, rooms)

    @classmethod
    def _lay_out(
        cls,
        columns: FeatureColumns,
        n_experts: int,
        classes: np.ndarray | None,
        quantile: float,
        rooms: Any,  # for each column's candidates
        cells: Array | None = None,
    ) -> "Stack":
        n_outputs = 1 if classes is None else len(classes)
        check_size(n_experts, n_outputs)
        task = Task(n_experts, n_outputs, classes is not None, float(quantile))
        starts = np.cumsum([0, *rooms], dtype=np.int64)
        layout = Layout(np.array(columns.kinds, dtype=np.int64), starts, columns.were_listed)
        n_cells = _count_cells(n_experts, n_outputs, len(rooms), int(starts[-1]))[0]
        stack = cls(columns, classes, task, layout, np.zeros(n_cells))
        if cells is None:
            _set_priors(stack.state, task)
        else:
            stack.cells[:] = cells
        return stack

    @property
    def state(self) -> State:
        """Views of `cells`."""
        memory = Memory(self.cells, np.zeros(1, dtype=np.int64))
        return twin(take_state)(memory, self.task, self.layout)

    @property
    def n_experts(self) -> int:
        return self.task.n_experts

    @property
    def feature_names(self) -> list[Any]:
        """Of the columns that are in use, or may yet be."""
        if not self.columns.names:
            return []
        screen = self.state.screen
        kinds, starts, were_listed = self.layout
        names = []
        for column, name in enumerate(self.columns.names):
            is_copy = column in self.copies and twin(may_copy_y)(screen.likeness, column)
            is_barred = kinds[column] == LEFT_OUT or (is_copy and not were_listed)
            is_eligible = not is_barred and any(twin(find_eligible)(screen, self.layout, column))
            if is_eligible or screen.candidates.slot[starts[column] : starts[column + 1]].any():
                names.append(name)
        return names

    def draft(self) -> "Stack":
        cells = self.cells.copy()
        return Stack(self.columns, self.classes, self.task, self.layout, cells, self.copies)

    def predict(self, forecasts: Array, features: Array) -> Stacked:
        """From the other experts' (rows × outputs × experts) forecasts."""
        return self._play(forecasts, features, _NO_VALUES, _NO_VALUES, None)

    def learn(
        self,
        forecasts: Array,
        features: Array,
        outcomes: Array,
        sample_weight: Array | None,
        issued_proposals: Array | None = None,
    ) -> Stacked:
        """Forecast each row and then learn from it, in order."""
        # The sum of squares is a quick way to rule out a category's huge code.
        may_hold_categories = features.size and not np.vdot(features, features) < LARGEST_NUMBER
        if may_hold_categories and (are_categories := np.abs(features) > LARGEST_NUMBER).any():
            self._make_room(are_categories)
        weights = _NO_VALUES if sample_weight is None else sample_weight.astype(float)
        values = outcomes[:, 0].astype(float)
        return self._play(forecasts, features, values, weights, issued_proposals)

    def _play(
        self,
        forecasts: Array,
        features: Array,
        outcomes: Array,
        sample_weight: Array,
        issued_proposals: Array | None,
    ) -> Stacked:
        n_rows = len(forecasts)
        n_experts, n_outputs, _, _ = self.task
        if features.shape != (n_rows, len(self.columns.names)):  # the loop checks no index
            raise ValueError(f"The stack cannot take features of shape {features.shape}.")
        stacked = Stacked(
            forecasts=np.empty((n_rows, n_outputs, n_experts + 1)),
            proposals=np.empty((n_rows, n_outputs, N_PROPOSALS)),
            trust=np.empty((n_rows, n_experts)),
        )
        stacked.forecasts[:, :, :-1] = forecasts
        if issued_proposals is not None:
            stacked.proposals[:] = issued_proposals
        if play_rows.compiled:
            run = _machine_code(play_rows.compiled)
        else:
            run = functools.partial(play_rows.run, _estimate_work(forecasts, features, outcomes))
        found_copy = run(
            self.task,
            self.layout,
            self.cells,
            np.empty(_count_cells(n_experts, n_outputs)[1]),
            np.zeros(2, dtype=np.int64),
            stacked.forecasts,
            np.array(features, dtype=float, order="C"),  # its type is not checked again
            stacked.proposals,
            stacked.trust,
            outcomes,
            sample_weight,
            issued_proposals is not None,
        )
        if found_copy:
            self.copies = frozenset(self.state.screen.likeness.is_reported.nonzero()[0].tolist())
        return stacked

    def warn_of_changes_since(self, before: "Stack | None") -> None:
        """Warn of each copy of y, when it is first found."""
        if self.copies and (found := self.copies - (before.copies if before else frozenset())):
            _warn(
                f"The column {shortlist([self.columns.names[j] for j in sorted(found)])} of X "
                "looks like a copy of y, which would make every score too good. The stack takes "
                "up such a column only if stack_features lists it, but your models see all of X. "
                "Unless it is really known before the outcome, drop it from X and fit again."
            )

    def _make_room(self, are_categories: np.ndarray) -> None:
        """Room changes no result, so it may be made ahead of the rows that need it."""
        starts = self.layout.starts
        rooms = starts[1:] - starts[:-1]
        added = (MOST_CATEGORIES - rooms) * are_categories.any(axis=0)
        if added.any():
            wider = self._like(self.n_experts, self.classes, rooms + added)
            old = self.state
            new = wider.state
            _carry(new[:-1] + new.screen[:-1], old[:-1] + old.screen[:-1])  # all but the candidates
            places = np.arange(starts[-1]) + (wider.layout.starts - starts)[:-1].repeat(rooms)
            _carry(new.screen.candidates, old.screen.candidates, places)
            self.layout = wider.layout
            self.cells = wider.cells

    def _like(self, n_experts: int, classes: np.ndarray | None, rooms: np.ndarray) -> "Stack":
        return self._lay_out(self.columns, n_experts, classes, self.task.quantile, rooms)

    def with_classes(self, classes: np.ndarray | None) -> "Stack":
        if classes is self.classes or classes is None or self.classes is None:
            return self
        if len(classes) == len(self.classes):  # classes are only ever added
            return replace(self, classes=classes)
        return self._regrouped(np.arange(self.n_experts), classes)

    def with_experts(self, sources: np.ndarray) -> "Stack":
        """`sources` has each expert's position so far, or -1 for a newcomer."""
        return self._regrouped(sources, self.classes)

    def _regrouped(self, experts: np.ndarray, classes: np.ndarray | None) -> "Stack":
        """The admitted features stay, and the trial of the others starts again."""
        stack = self._like(len(experts), classes, np.diff(self.layout.starts))
        old = self.state
        new = stack.state
        _carry(_list_lasting(new), _list_lasting(old))
        outputs = np.zeros(1, dtype=np.intp)
        if classes is not None and self.classes is not None:
            outputs = find_labels(classes, self.classes)
        new.gate.take_scores(old.gate, experts)
        for corrector, before in zip(new.correctors, old.correctors, strict=True):
            corrector.weights.take_inputs(before.weights, np.append(experts, self.n_experts))
            corrector.offsets.take_scores(before.offsets, outputs)
        return replace(stack, copies=self.copies)

    def dump(self) -> dict[str, Any]:
        """Plain values and arrays, for a pickle."""
        return {
            "columns": self.columns.dump(),
            "n_experts": self.n_experts,
            "classes": self.classes,
            "quantile": self.task.quantile,
            "rooms": np.diff(self.layout.starts),
            "cells": self.cells,
            "copies": sorted(self.copies),
        }

    @classmethod
    def load(cls, saved: dict[str, Any]) -> "Stack":
        columns = FeatureColumns.load(saved["columns"])
        classes = None if saved["classes"] is None else np.array(saved["classes"])
        stack = cls._lay_out(
            columns, saved["n_experts"], classes, saved["quantile"], saved["rooms"], saved["cells"]
        )
        return replace(stack, copies=frozenset(saved["copies"]))


def check_size(n_experts: int, n_classes: int = 1) -> None:
    if n_experts > MOST_EXPERTS:
        raise ValueError(
            f"stack=True takes at most {MOST_EXPERTS} experts, got {n_experts}: its cost grows "
            "with their square. Leave it off, or stack the best of them."
        )
    if n_classes > MOST_CLASSES:
        raise ValueError(f"stack=True takes at most {MOST_CLASSES} classes, got {n_classes}.")


@functools.lru_cache(maxsize=256)
def _count_cells(
    n_experts: int, n_outputs: int, n_columns: int = 0, n_candidates: int = 0
) -> tuple[int, int]:
    """Those of the state and of the working space, by taking them from an endless array."""
    endless = np.broadcast_to(0.0, np.iinfo(np.intp).max // 8)
    n_taken = np.zeros(2, dtype=np.int64)
    task = Task(n_experts, n_outputs, False, math.nan)
    layout = Layout(np.empty(n_columns), np.array([n_candidates]), False)
    twin(take_state)(Memory(endless, n_taken[:1]), task, layout)
    twin(take_work)(Memory(endless, n_taken[1:]), n_experts, n_outputs)
    return int(n_taken[0]), int(n_taken[1])


def _carry(new: Any, old: Any, places: np.ndarray | None = None) -> None:
    """Copy each array of a nest of tuples to those places, or else to the corner, of a new one."""
    if isinstance(old, tuple):
        for new_part, old_part in zip(new, old, strict=True):
            _carry(new_part, old_part, places)
    else:
        new[tuple(map(slice, old.shape)) if places is None else places] = old


def _list_lasting(state: State) -> tuple[Any, ...]:
    """The parts that have no entry for each expert or class, and hold no class's position."""
    history, likeness, _, candidates = state.screen
    return state.mixer, state.past, history, likeness[:-1], candidates[:-2]


def _set_priors(state: State, task: Task) -> None:
    shares = 1 / np.maximum(np.arange(1, len(state.gate.prior)), _EQUAL_INPUTS)
    state.gate.start(np.append(1.0, _GATE_INPUTS * shares), drift=0.0)
    state.mixer.start(np.ones(1), _MIXER_DRIFT)
    terms = np.append(np.full(task.n_experts, 1 / task.n_experts), _BLEND_SHARE)
    for m, (weights, offsets) in enumerate(state.correctors):
        prior = (_FOR_CLASSES if task.is_classifier else _FOR_NUMBERS)[m]
        inputs = np.full(len(offsets.prior) - 1, 1 / N_WAVES) if FREQUENCIES[m] else shares
        offsets.start(np.append(prior.constant, prior.inputs * inputs), prior.drift)
        weights.start(prior.weights * terms, prior.weights_drift)
    state.past.lowest[:] = math.inf
    state.past.highest[:] = -math.inf
    state.screen.likeness.points[:] = math.nan


@functools.cache
def _machine_code(dispatcher: Any) -> Callable[..., bool]:
    """Called without Numba's check of the types, which takes longer than a row."""
    return dispatcher.compile(dispatcher.signatures[0])


def _estimate_work(forecasts: Array, features: Array, outcomes: Array) -> int:
    """In steps of plain Python, which decide whether a job is worth compiling for."""
    n_rows, n_outputs, n_experts = forecasts.shape
    steps = 500 + 25 * (features.shape[1] + n_experts + n_outputs) + n_outputs * n_experts
    if outcomes.size:
        steps *= 4
    return n_rows * steps
