"""The stack's state: how it starts, plays, follows a change of experts or classes, and is saved."""

import functools
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._engine.jit import Array
from .._input.labels import find_labels
from .features import FeatureColumns
from .kalman import Gaussian
from .learners import Corrector
from .loop import N_WAVES, StackState, count_targets, play_rows, workspace_for
from .screening import MOST_FEATURES, N_MOMENTS, Screen

NAME = "stack"
# Time and memory grow with the square of the experts, and with the classes. Past these it refuses.
MOST_EXPERTS = 500
MOST_CLASSES = 500


class Prior(NamedTuple):
    """A corrector's prior variances: of log odds for classes, and in units of noise for numbers."""

    frequency: float  # 0 for a linear corrector
    constant: float
    inputs: float  # all of them together
    drift: float  # of those two
    weights: float  # all the experts' weights together
    weights_drift: float


# Linear and local correctors, each once for a steady stream and once for a drifting one.
_FOR_CLASSES = (
    Prior(frequency=0.0, constant=1.0, inputs=1.0, drift=0.0, weights=0.3, weights_drift=0.0),
    Prior(frequency=2.0, constant=1.0, inputs=3.0, drift=0.0, weights=0.3, weights_drift=0.0),
    Prior(frequency=0.0, constant=10.0, inputs=100.0, drift=3e-4, weights=0.3, weights_drift=1e-4),
    Prior(frequency=0.5, constant=10.0, inputs=30.0, drift=3e-3, weights=0.3, weights_drift=1e-4),
)
_FOR_NUMBERS = (
    Prior(frequency=0.0, constant=1.0, inputs=1.0, drift=0.0, weights=1.0, weights_drift=0.0),
    Prior(frequency=2.0, constant=1.0, inputs=1.0, drift=0.0, weights=1.0, weights_drift=0.0),
    Prior(frequency=0.0, constant=1.0, inputs=1.0, drift=3e-4, weights=1.0, weights_drift=3e-4),
    Prior(frequency=0.5, constant=1.0, inputs=1.0, drift=3e-2, weights=1.0, weights_drift=3e-2),
)
N_PROPOSALS = 1 + len(_FOR_CLASSES)
_GATE_INPUTS = 3.0
_GATE_DRIFT = 1e-5
_MIXER_DRIFT = 1e-4


def _draw_frequencies() -> Array:
    """Saved stacks rely on these, and RandomState's draws are the same in every NumPy."""
    rng = np.random.RandomState(0)
    phases = rng.uniform(0, 2 * math.pi, N_WAVES)
    return np.column_stack([phases, rng.normal(size=(N_WAVES, MOST_FEATURES))])


_FREQUENCIES = _draw_frequencies()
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
    state: StackState

    @classmethod
    def start(
        cls,
        columns: FeatureColumns,
        n_experts: int,
        classes: np.ndarray | None,
        quantile: float,
        screen: Screen | None = None,
    ) -> "Stack":
        n_outputs = 1 if classes is None else len(classes)
        check_size(n_experts, n_outputs)
        n_targets = count_targets(n_experts, n_outputs)
        if screen is None:
            screen = Screen.start(columns.kinds, not columns.were_listed, n_targets)
        else:
            screen = screen.with_targets(n_targets)
        gate_prior = _linear_prior(1.0, _GATE_INPUTS, screen.n_slots)
        priors = _FOR_NUMBERS if classes is None else _FOR_CLASSES
        state = StackState(
            is_classifier=classes is not None,
            quantile=quantile,
            screen=screen,
            gate=Gaussian.start(n_experts, gate_prior, _GATE_DRIFT),
            correctors=tuple(_corrector(p, n_experts, n_outputs, screen.n_slots) for p in priors),
            mixer=Gaussian.start(N_PROPOSALS, np.ones(1), _MIXER_DRIFT),
            noise=np.zeros(N_PROPOSALS + 1),
            moments=np.zeros((3, N_MOMENTS)),
            outcome_range=np.array([math.inf, -math.inf]),
        )
        return cls(columns, classes, state)

    @property
    def n_experts(self) -> int:
        return len(self.state.gate.mean)

    @property
    def feature_names(self) -> list[Any]:
        return [self.columns.names[column] for column in self.state.screen.taken()]

    def draft(self) -> "Stack":
        old = self.state
        correctors = [
            Corrector(weights.copy(), offsets.copy(), frequency)
            for weights, offsets, frequency in old.correctors
        ]
        state = StackState(
            is_classifier=old.is_classifier,
            quantile=old.quantile,
            screen=old.screen.copy(),
            gate=old.gate.copy(),
            correctors=tuple(correctors),
            mixer=old.mixer.copy(),
            noise=old.noise.copy(),
            moments=old.moments.copy(),
            outcome_range=old.outcome_range.copy(),
        )
        return Stack(self.columns, self.classes, state)

    copy = draft  # forwarder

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
        # The loop checks no index and no type.
        n_rows = len(forecasts)
        n_experts = self.n_experts
        n_outputs = 1 if self.classes is None else len(self.classes)
        if features.shape != (n_rows, len(self.columns.names)):
            raise ValueError(f"The stack cannot take features of shape {features.shape}.")
        stacked = Stacked(
            forecasts=np.empty((n_rows, n_outputs, n_experts + 1)),
            proposals=np.empty((n_rows, n_outputs, N_PROPOSALS)),
            trust=np.empty((n_rows, n_experts)),
        )
        stacked.forecasts[:, :, :-1] = forecasts
        if issued_proposals is not None:
            stacked.proposals[:] = issued_proposals
            stacked.forecasts[:, :, -1] = np.nan  # the caller has what was issued
        arguments = (
            self.state,
            workspace_for(threading.get_ident(), n_experts, n_outputs, N_PROPOSALS),
            _FREQUENCIES,
            stacked.forecasts,
            np.ascontiguousarray(features, dtype=float),
            stacked.proposals,
            stacked.trust,
            outcomes,
            sample_weight,
            issued_proposals is not None,
        )
        if play_rows.compiled:
            _machine_code(play_rows.compiled)(*arguments)
        else:
            play_rows.run(_estimate_work(forecasts, features, outcomes), *arguments)
        return stacked

    def with_columns(self, columns: FeatureColumns) -> "Stack":
        """The same columns, of which more may have shown their kind."""
        if columns is self.columns:
            return self
        screen = self.state.screen._replace(kinds=columns.kinds)
        return Stack(columns, self.classes, self.state._replace(screen=screen))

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
        old = self.state
        new = Stack.start(self.columns, len(experts), classes, old.quantile, old.screen).state
        outputs = np.zeros(1, dtype=np.intp)
        if classes is not None and self.classes is not None:
            outputs = find_labels(classes, self.classes)
        new.gate.take_scores(old.gate, experts)
        for corrector, before in zip(new.correctors, old.correctors, strict=True):
            corrector.weights.take_inputs(before.weights, np.append(experts, self.n_experts))
            corrector.offsets.take_scores(before.offsets, outputs)
        state = old._replace(screen=new.screen, gate=new.gate, correctors=new.correctors)
        return Stack(self.columns, classes, state)

    def dump(self) -> dict[str, Any]:
        """Plain values and arrays, for a pickle."""
        state = self.state
        correctors = [
            c._asdict() | {"weights": c.weights._asdict(), "offsets": c.offsets._asdict()}
            for c in state.correctors
        ]
        return state._asdict() | {
            "columns": self.columns._asdict(),
            "classes": self.classes,
            "screen": state.screen._asdict(),
            "gate": state.gate._asdict(),
            "correctors": correctors,
            "mixer": state.mixer._asdict(),
        }

    @classmethod
    def load(cls, saved: dict[str, Any]) -> "Stack":
        fields = _own_arrays(saved)
        columns = FeatureColumns(**fields.pop("columns"))
        classes = fields.pop("classes")
        fields["screen"] = Screen(**fields["screen"])
        fields["gate"] = Gaussian(**fields["gate"])
        fields["mixer"] = Gaussian(**fields["mixer"])
        fields["correctors"] = tuple(
            Corrector(Gaussian(**c["weights"]), Gaussian(**c["offsets"]), c["frequency"])
            for c in fields["correctors"]
        )
        return cls(columns, classes, StackState(**fields))


@functools.cache
def _machine_code(dispatcher: Any) -> Callable[..., None]:
    """Called without Numba's check of the types, which takes ten times as long as a row."""
    return dispatcher.compile(dispatcher.signatures[0])


def _estimate_work(forecasts: Array, features: Array, outcomes: Array) -> int:
    """In steps of plain Python, which decide whether a job is worth compiling for."""
    n_rows, n_outputs, n_experts = forecasts.shape
    steps = 500 + 25 * (features.shape[1] + n_experts + n_outputs) + n_outputs * n_experts
    if outcomes.size:
        steps *= 4
    return n_rows * steps


def check_size(n_experts: int, n_classes: int = 1) -> None:
    if n_experts > MOST_EXPERTS:
        raise ValueError(
            f"stack=True takes at most {MOST_EXPERTS} experts, got {n_experts}: its cost grows "
            "with their square. Leave it off, or stack the best of them."
        )
    if n_classes > MOST_CLASSES:
        raise ValueError(f"stack=True takes at most {MOST_CLASSES} classes, got {n_classes}.")


def _linear_prior(constant: float, inputs: float, n_slots: int) -> Array:
    """The first 8 features to be admitted share `inputs`, and each later one gets a little less."""
    ranks = np.arange(1, 1 + n_slots)
    return np.append(constant, inputs / np.maximum(ranks, 8))


def _corrector(prior: Prior, n_experts: int, n_outputs: int, n_slots: int) -> Corrector:
    if prior.frequency:
        n_waves = N_WAVES if n_slots else 0
        offsets = np.append(prior.constant, np.full(n_waves, prior.inputs / N_WAVES))
    else:
        offsets = _linear_prior(prior.constant, prior.inputs, n_slots)
    weights = prior.weights * np.append(np.full(n_experts, 1 / n_experts), 1 / 3)
    return Corrector(
        weights=Gaussian.start(1, weights, prior.weights_drift),
        offsets=Gaussian.start(n_outputs, offsets, prior.drift),
        frequency=prior.frequency,
    )


def _own_arrays(saved: Any) -> Any:
    """With copies of the arrays, which may have been loaded read-only."""
    if isinstance(saved, dict):
        return {name: _own_arrays(value) for name, value in saved.items()}
    if isinstance(saved, list):
        return [_own_arrays(value) for value in saved]
    return np.array(saved, order="C") if isinstance(saved, np.ndarray) else saved
