"""Losses measure how far a prediction was from the outcome.

A loss is called as ``loss(y_true, y_pred)``, and returns one value for each row. In regression both
arguments have the shape of y, and the losses of several outputs are averaged. In classification
``y_pred`` has a column of probabilities for each class, and ``y_true`` holds the position of each
row's label in ``classes_``.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from ._engine.jit import Array
from ._input.parameters import check_number

__all__ = [
    "AbsoluteError",
    "AbsolutePercentageError",
    "Brier",
    "Huber",
    "LogLoss",
    "Loss",
    "Pinball",
    "SquaredError",
    "ZeroOne",
]


class Loss(BaseEstimator):
    """Base class for a loss of your own. A plain function will do if you need only its values.

    Attributes
    ----------
    task : {"regression", "classification"} or None
        With None, the experts decide the task.
    bound : float or None
        The largest value that the loss can take, for ``loss_bound="auto"``.
    gradient : method or None
        ``gradient(y_true, y_pred)`` returns the derivatives, in the shape of ``y_pred``. Define it
        for a convex loss, to allow ``linearize=True``.

    Examples
    --------
    >>> from skaggregate import OnlineExpertAggregator
    >>> from skaggregate.losses import Loss
    >>> class Quartic(Loss):
    ...     task = "regression"
    ...     def __call__(self, y_true, y_pred):
    ...         return (y_pred - y_true) ** 4
    ...     def gradient(self, y_true, y_pred):
    ...         return 4 * (y_pred - y_true) ** 3
    >>> agg = OnlineExpertAggregator(loss=Quartic(), linearize=True).fit([[1.0, 4.0]], [2.0])
    >>> agg.cumulative_losses_
    array([ 1., 16.])
    """

    task: str | None = None
    gradient: Any = None

    @property
    def bound(self) -> float | None:
        """The largest value that the loss can take, or None if it has no limit."""
        return None

    def __call__(self, y_true: ArrayLike, y_pred: ArrayLike) -> Array:
        """Return the loss of each row.

        Parameters
        ----------
        y_true : array-like of shape (n_rows,) or (n_rows, n_outputs)
            The outcomes. In classification, each is the position of the row's label.
        y_pred : array-like
            The predictions, in the shape of `y_true`. In classification, they are probabilities
            of shape (n_rows, n_classes).

        Returns
        -------
        ndarray of shape (n_rows,)

        Examples
        --------
        >>> from skaggregate.losses import SquaredError
        >>> SquaredError()([[0.0, 0.0]], [[1.0, 3.0]])
        array([5.])
        """
        raise NotImplementedError(f"{type(self).__name__} must define __call__(y_true, y_pred).")

    def _parameter(self) -> float:
        """The loss's one constant, checked."""
        return 0.0


# A name such as "squared_error", a loss object, or a function of y_true and y_pred.
LossLike: TypeAlias = str | Loss | Callable[[np.ndarray, Array], ArrayLike]
LossBound: TypeAlias = float | Literal["auto", "adaptive"]


class _RegressionLoss(Loss):
    task = "regression"

    def _value(self, error: Array, y_true: Array) -> Array:
        raise NotImplementedError

    def _slope(self, error: Array, y_true: Array) -> Array:
        raise NotImplementedError

    def __call__(self, y_true: ArrayLike, y_pred: ArrayLike) -> Array:
        values = self._value(*_errors(y_true, y_pred))
        if values.ndim == 2:
            return values.mean(axis=1)
        return values

    def gradient(self, y_true: ArrayLike, y_pred: ArrayLike) -> Array:
        """Return the derivative of each row's loss with respect to the prediction.

        Parameters
        ----------
        y_true, y_pred : array-like
            As when the loss is called.

        Returns
        -------
        ndarray
            It has the shape of `y_pred`.

        Examples
        --------
        >>> from skaggregate.losses import SquaredError
        >>> SquaredError().gradient([1.0, 2.0], [1.0, 5.0])
        array([0., 6.])
        """
        slopes = self._slope(*_errors(y_true, y_pred))
        if slopes.ndim == 2:
            return slopes / slopes.shape[1]
        return slopes


def _errors(y_true: ArrayLike, y_pred: ArrayLike) -> tuple[Array, Array]:
    truth = np.asarray(y_true, dtype=float)
    prediction = np.asarray(y_pred, dtype=float)
    if truth.shape != prediction.shape:
        raise ValueError(f"y_true has shape {truth.shape}, but y_pred has {prediction.shape}.")
    return prediction - truth, truth


def _one_hot(y_true: ArrayLike, y_pred: ArrayLike) -> tuple[Array, Array]:
    columns = np.asarray(y_true)
    probabilities = np.asarray(y_pred, dtype=float)
    if probabilities.ndim != 2 or columns.shape != probabilities.shape[:1]:
        raise ValueError(
            "y_true must have shape (n_rows,) and y_pred (n_rows, n_classes), "
            f"got {columns.shape} and {probabilities.shape}."
        )
    hits = columns[:, None] == np.arange(probabilities.shape[1])
    if not hits.any(axis=1).all():
        raise ValueError("y_true must hold column numbers of y_pred, not labels.")
    return hits.astype(float), probabilities


class SquaredError(_RegressionLoss):
    """The squared error, ``(y_pred - y_true) ** 2``.

    Its name is ``"squared_error"``, and it is the default for regression.

    Examples
    --------
    >>> from skaggregate.losses import SquaredError
    >>> SquaredError()([1.0, 2.0], [1.0, 5.0])
    array([0., 9.])
    """

    def _value(self, error: Array, y_true: Array) -> Array:
        return error**2

    def _slope(self, error: Array, y_true: Array) -> Array:
        return 2 * error


class AbsoluteError(_RegressionLoss):
    """The absolute error, ``abs(y_pred - y_true)``. Its name is ``"absolute_error"``.

    Examples
    --------
    >>> from skaggregate.losses import AbsoluteError
    >>> AbsoluteError()([1.0, 2.0], [0.0, 5.0])
    array([1., 3.])
    """

    def _value(self, error: Array, y_true: Array) -> Array:
        return np.abs(error)

    def _slope(self, error: Array, y_true: Array) -> Array:
        return np.sign(error)


class AbsolutePercentageError(_RegressionLoss):
    """The error as a fraction of the outcome, ``abs(y_pred - y_true) / abs(y_true)``.

    Its name is ``"absolute_percentage_error"``. It is not multiplied by 100, and an outcome of 0
    raises an error.

    Examples
    --------
    >>> from skaggregate.losses import AbsolutePercentageError
    >>> AbsolutePercentageError()([10.0], [12.0])
    array([0.2])
    """

    def _value(self, error: Array, y_true: Array) -> Array:
        return error * self._slope(error, y_true)

    def _slope(self, error: Array, y_true: Array) -> Array:
        if not y_true.all():
            raise ValueError("The absolute percentage error is undefined where y is 0.")
        return np.sign(error) / np.abs(y_true)


class Pinball(_RegressionLoss):
    """The loss that a forecast of the given quantile minimises.

    Parameters
    ----------
    quantile : float, default=0.5
        Between 0 and 1. A forecast below the outcome costs ``quantile`` per unit, and one above
        it ``1 - quantile``.

    Examples
    --------
    >>> from skaggregate.losses import Pinball
    >>> Pinball(0.9)([10.0, 10.0], [9.0, 11.0])
    array([0.9, 0.1])
    """

    def __init__(self, quantile: float = 0.5) -> None:
        self.quantile = quantile

    def _parameter(self) -> float:
        return check_number("Pinball's quantile", self.quantile, above=0, below=1)

    def _value(self, error: Array, y_true: Array) -> Array:
        return error * self._slope(error, y_true)

    def _slope(self, error: Array, y_true: Array) -> Array:
        return (error > 0) - self._parameter() * (error != 0)


class Huber(_RegressionLoss):
    """Half the squared error up to `delta`, and linear beyond it.

    Parameters
    ----------
    delta : float, default=1.0
        The size of error at which the loss turns linear, in the units of y.

    Examples
    --------
    >>> from skaggregate.losses import Huber
    >>> Huber(1.0)([0.0, 0.0], [0.5, 3.0])
    array([0.125, 2.5  ])
    """

    def __init__(self, delta: float = 1.0) -> None:
        self.delta = delta

    def _parameter(self) -> float:
        return check_number("Huber's delta", self.delta, above=0)

    def _value(self, error: Array, y_true: Array) -> Array:
        slope = self._slope(error, y_true)
        return slope * (error - slope / 2)

    def _slope(self, error: Array, y_true: Array) -> Array:
        return np.clip(error, -self._parameter(), self._parameter())


class Brier(Loss):
    """Half the squared distance between the probabilities and the true class.

    Its name is ``"brier"``, and it is the default for classification. Halving puts it in [0, 1],
    and for two classes makes it ``(p - y) ** 2``.

    Examples
    --------
    >>> from skaggregate.losses import Brier
    >>> Brier()([1], [[0.2, 0.8]])
    array([0.04])
    """

    task = "classification"
    bound = 1.0

    def __call__(self, y_true: ArrayLike, y_pred: ArrayLike) -> Array:
        hits, probabilities = _one_hot(y_true, y_pred)
        return ((probabilities - hits) ** 2).sum(axis=1) / 2

    def gradient(self, y_true: ArrayLike, y_pred: ArrayLike) -> Array:
        """Return the derivative of each row's loss with respect to the prediction.

        Parameters
        ----------
        y_true, y_pred : array-like
            As when the loss is called.

        Returns
        -------
        ndarray
            It has the shape of `y_pred`.

        Examples
        --------
        >>> from skaggregate.losses import Brier
        >>> Brier().gradient([1], [[0.2, 0.8]])
        array([[ 0.2, -0.2]])
        """
        hits, probabilities = _one_hot(y_true, y_pred)
        return probabilities - hits


class LogLoss(Loss):
    """Minus the log of the true class's probability. Its name is ``"log_loss"``.

    The floor makes it non-convex. So the regret bounds need ``combine="sample"``, or experts that
    never give the true class less than the floor.

    Parameters
    ----------
    floor : float, default=1e-6
        Smaller probabilities count as this, which bounds the loss by ``-ln(floor)``. Weights
        move slowly under so wide a bound; ``loss_bound="adaptive"`` learns faster.

    Examples
    --------
    >>> from skaggregate.losses import LogLoss
    >>> LogLoss()([1, 1], [[0.5, 0.5], [1.0, 0.0]]).round(3)
    array([ 0.693, 13.816])
    """

    task = "classification"

    def __init__(self, floor: float = 1e-6) -> None:
        self.floor = floor

    @property
    def bound(self) -> float:
        """The loss of a probability at the floor."""
        return -math.log(self._parameter())

    def _parameter(self) -> float:
        return check_number("LogLoss's floor", self.floor, above=0, below=1)

    def __call__(self, y_true: ArrayLike, y_pred: ArrayLike) -> Array:
        hits, probabilities = _one_hot(y_true, y_pred)
        return -np.log(np.maximum((hits * probabilities).sum(axis=1), self._parameter()))

    def gradient(self, y_true: ArrayLike, y_pred: ArrayLike) -> Array:
        """Return the derivative of each row's loss with respect to the prediction.

        Below the floor, it keeps the value that it has at the floor.

        Parameters
        ----------
        y_true, y_pred : array-like
            As when the loss is called.

        Returns
        -------
        ndarray
            It has the shape of `y_pred`.

        Examples
        --------
        >>> from skaggregate.losses import LogLoss
        >>> LogLoss().gradient([1], [[0.5, 0.5]])
        array([[-0., -2.]])
        """
        hits, probabilities = _one_hot(y_true, y_pred)
        return -hits / np.maximum(probabilities, self._parameter())


class ZeroOne(Loss):
    """1 if the most probable class is wrong, and otherwise 0. Its name is ``"zero_one"``.

    It is not convex, so the regret bounds hold only with ``combine="sample"``.

    Examples
    --------
    >>> from skaggregate.losses import ZeroOne
    >>> ZeroOne()([0, 1], [[0.2, 0.8], [0.2, 0.8]])
    array([1., 0.])
    """

    task = "classification"
    bound = 1.0

    def __call__(self, y_true: ArrayLike, y_pred: ArrayLike) -> Array:
        hits, probabilities = _one_hot(y_true, y_pred)
        return (hits.argmax(axis=1) != probabilities.argmax(axis=1)).astype(float)
