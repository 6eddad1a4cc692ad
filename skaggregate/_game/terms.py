"""The rule, loss and bound of a game, checked and set down as the round loop's options."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from .. import losses
from .._engine import loss_kernels, state
from .._engine.jit import Array
from .._engine.state import Options
from .._input.outcomes import CLASSIFICATION, REGRESSION
from .._input.parameters import check_number
from ..rules._base import CompiledRule, Rule

COMBINES = {
    "average": state.AVERAGE,
    "leader": state.LEADER,
    "sample": state.SAMPLE,
    "median": state.MEDIAN,
}

LOSSES: dict[str, type[losses.Loss]] = {
    "squared_error": losses.SquaredError,
    "absolute_error": losses.AbsoluteError,
    "absolute_percentage_error": losses.AbsolutePercentageError,
    "brier": losses.Brier,
    "log_loss": losses.LogLoss,
    "zero_one": losses.ZeroOne,
}

# By exact type, since a subclass may compute something else.
_KERNELS = {
    losses.SquaredError: loss_kernels.SQUARED,
    losses.AbsoluteError: loss_kernels.ABSOLUTE,
    losses.AbsolutePercentageError: loss_kernels.PERCENTAGE,
    losses.Pinball: loss_kernels.PINBALL,
    losses.Huber: loss_kernels.HUBER,
    losses.Brier: loss_kernels.BRIER,
    losses.LogLoss: loss_kernels.LOG,
    losses.ZeroOne: loss_kernels.ZERO_ONE,
}


def task_of_loss(loss: object) -> str | None:
    if isinstance(loss, str):
        loss = LOSSES.get(loss)
    task = getattr(loss, "task", None)
    if task in (REGRESSION, CLASSIFICATION):
        return task
    return None


@dataclass(frozen=True)
class Scorer:
    """One face for every kind of loss: a name, a built-in object, or the user's own code.

    It is called on the engine's arrays: outcomes are (rows × outputs) or a column of class
    positions, and predictions (rows × outputs).
    """

    loss: Any
    task: str
    kind: int
    parameter: float
    bound: float | None

    @classmethod
    def resolve(cls, loss: Any, task: str) -> "Scorer":
        if isinstance(loss, str) and loss == "auto":
            loss = "brier" if task == CLASSIFICATION else "squared_error"
        if isinstance(loss, str) and loss in LOSSES:
            loss = LOSSES[loss]()
        elif isinstance(loss, losses.Loss):
            loss = clone(loss)
        elif isinstance(loss, type) or not callable(loss):
            raise ValueError(
                f"loss must be one of {['auto', *LOSSES]}, a loss object such as Pinball(0.9), "
                f"or a function f(y_true, y_pred), got {loss!r}."
            )
        if getattr(loss, "task", None) not in (None, task):
            raise ValueError(f"The task of loss {loss!r} is {loss.task!r}, not {task!r}.")
        bound = getattr(loss, "bound", None)
        kind = _KERNELS.get(type(loss), loss_kernels.GIVEN)
        parameter = 0.0
        if kind != loss_kernels.GIVEN:
            parameter = loss._parameter()
        if bound is not None:
            bound = check_number("The loss's bound", bound, above=0)
        return cls(loss=loss, task=task, kind=kind, parameter=parameter, bound=bound)

    @property
    def is_custom(self) -> bool:
        """Whether the loss is the user's own code, which runs outside the round loop."""
        return self.kind == loss_kernels.GIVEN

    @property
    def has_gradient(self) -> bool:
        return callable(getattr(self.loss, "gradient", None))

    def _arguments(self, outcomes: Array, predictions: Array) -> tuple[Any, Array]:
        """Copies, in the shapes that a loss expects, so that it cannot write into our arrays."""
        if self.task == CLASSIFICATION:
            return outcomes[:, 0].astype(np.intp), predictions.copy()
        if outcomes.shape[1] == 1:
            return outcomes[:, 0].copy(), predictions[:, 0].copy()
        return outcomes.copy(), predictions.copy()

    def score(self, outcomes: Array, predictions: Array, whose: str) -> Array:
        """One loss per row, and NaN where there is no prediction."""
        made = np.isfinite(predictions).all(axis=1)
        values = np.full(len(predictions), np.nan)
        if not made.any():
            return values
        y_true, y_pred = self._arguments(outcomes[made], predictions[made])
        try:
            with np.errstate(all="ignore"):
                answer = np.asarray(self.loss(y_true, y_pred))
        except Exception as error:
            held = "values"
            if self.task == CLASSIFICATION:
                held = "positions in classes_ and probabilities"
            error.add_note(
                f"Raised by the loss for {whose}. It was given y_true of shape {y_true.shape} and "
                f"y_pred of shape {y_pred.shape}, which hold {held}."
            )
            raise
        if answer.shape not in [(made.sum(),), (made.sum(), 1)]:
            raise ValueError(
                f"The loss must return one value per row, but for {made.sum()} rows of {whose} "
                f"it returned shape {answer.shape}. A metric that averages rows will not do."
            )
        values[made] = answer.ravel()
        bad = made & ~np.isfinite(values)
        if bad.any():
            row = bad.argmax()
            raise ValueError(
                f"The loss is {'NaN' if np.isnan(values[row]) else 'infinite'} for {whose}, at "
                f"forecast {predictions[row].squeeze()} and outcome {outcomes[row].squeeze()}."
            )
        return values

    def score_experts(self, outcomes: Array, forecasts: Array, names: list[str]) -> Array:
        """(rows × experts) losses of (rows × outputs × experts) forecasts; NaN where asleep."""
        columns = [
            self.score(outcomes, forecasts[:, :, i], f"expert {name!r}")
            for i, name in enumerate(names)
        ]
        return np.column_stack(columns)

    def gradient(
        self, kind: float, parameter: float, outcome: Array, point: Array, out: Array
    ) -> None:
        """Stands in for the compiled gradient when the round loop runs as Python."""
        slope = np.asarray(self.loss.gradient(*self._arguments(outcome[None], point.T)), float)
        if slope.size != point.size or not np.isfinite(slope).all():
            raise ValueError(
                "The loss's gradient must be finite and have the shape of y_pred, but at "
                f"prediction {point.squeeze()} and outcome {outcome.squeeze()} it was {slope}."
            )
        out[:, 0] = slope.ravel()


@dataclass(frozen=True, slots=True)
class Terms:
    """What is fixed for a whole game. Without a scorer, the losses are handed in."""

    rule: Rule
    scorer: Scorer | None
    options: Array

    @classmethod
    def settle(
        cls,
        rule: Rule,
        scorer: Scorer | None,
        loss_bound: Any,
        linearize: bool = False,
        doubts_first_rounds: bool = False,
    ) -> "Terms":
        if isinstance(rule, CompiledRule):
            rule._constants()  # raises if one is not valid
        if linearize and not (scorer and scorer.has_gradient):
            raise ValueError(
                "linearize=True needs a convex loss with a gradient, and "
                f"{scorer and scorer.loss!r} has none. See skaggregate.losses.Loss."
            )
        if rule._linearizes_itself and scorer and scorer.has_gradient:
            linearize = linearize or isinstance(loss_bound, str)
        bound = _fixed_bound(loss_bound, scorer, linearize)
        options = Options(np.zeros(Options.size))
        options.linearize = linearize
        options.doubts_first_rounds = doubts_first_rounds
        if scorer is None:
            options.loss_kind = loss_kernels.GIVEN
        else:
            options.loss_kind = scorer.kind
            options.loss_parameter = scorer.parameter
            options.own_bound = scorer.bound or 0.0
            options.probabilities = scorer.task == CLASSIFICATION
        if bound is None:
            options.scaling = state.ADAPTIVE if rule.needs_bound else state.UNSCALED
        else:
            options.scaling = state.FIXED
            options.bound = bound
            options.bound_is_own = isinstance(loss_bound, str)
        return cls(rule, scorer, options.array)

    def combining(self, combine: str, seed: int, *, can_save_calls: bool) -> "Terms":
        if combine == "median" and Options(self.options).probabilities:
            raise ValueError(
                "combine='median' is for regression: the medians of class probabilities need not "
                "sum to 1. Use combine='average'."
            )
        options = Options(self.options.copy())
        options.combine = COMBINES[combine]
        options.seed = seed
        options.draws_before_asking = can_save_calls
        return Terms(self.rule, self.scorer, options.array)

    @property
    def combine(self) -> str:
        chosen = Options(self.options).combine
        return next(name for name, code in COMBINES.items() if code == chosen)

    @property
    def seed(self) -> int:
        return int(Options(self.options).seed)

    @property
    def bound(self) -> float | None:
        if Options(self.options).scaling != state.FIXED:
            return None
        return float(Options(self.options).bound)

    @property
    def bound_is_own(self) -> bool:
        """Whether `bound` is the loss's own, and so says nothing of the weighted loss."""
        return bool(Options(self.options).bound_is_own)


def _fixed_bound(loss_bound: Any, scorer: Scorer | None, linearize: bool) -> float | None:
    if isinstance(loss_bound, str):
        if loss_bound not in ("auto", "adaptive"):
            raise ValueError(
                f"loss_bound must be 'auto', 'adaptive' or a positive number, got {loss_bound!r}."
            )
        if scorer and loss_bound == "auto" and not linearize:
            return scorer.bound
        return None
    bound = check_number("loss_bound", loss_bound, above=0)
    if linearize:
        raise ValueError(
            f"linearize=True needs loss_bound='auto' or 'adaptive', got {loss_bound!r}: "
            "a bound on the loss does not bound its gradient."
        )
    return bound
