"""Choosers decide which source each round comes from."""

from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._engine.jit import Array
from .._input.parameters import check_count
from .._input.table import as_floats

Indices = NDArray[np.intp]
# The weights that are about to be played, or None unless `reads_weights` is set.
Weights: TypeAlias = Array | None


class Chooser:
    """Base class for a way to pick each round's source.

    Attributes
    ----------
    reads_weights : bool, default=False
        If True, :meth:`choose` gets one round at a time, with the weights about to be played.
        That is far slower. It never sees the weight of a stack.

    Examples
    --------
    >>> from skaggregate.simulate import Chooser, LossSources
    >>> class SwitchOnce(Chooser):
    ...     def choose(self, rounds, chance, mean_losses, weights):
    ...         return (rounds >= 2).astype(int)
    >>> LossSources([[0, 1], [1, 0]], SwitchOnce()).losses(4)[:, 0]
    array([0., 0., 1., 1.])
    """

    reads_weights: ClassVar[bool] = False

    def choose(
        self, rounds: Indices, chance: Array, mean_losses: Array, weights: Weights
    ) -> ArrayLike:
        """Return the position of a source for each round.

        Parameters
        ----------
        rounds : ndarray of int
            Consecutive rounds, counted from 0.
        chance : ndarray
            A uniform number in [0, 1) for each round. Take all randomness from it, so that runs
            repeat and rules share their draws.
        mean_losses : ndarray of shape (K, N)
            Each source's mean loss for each expert.
        weights : ndarray of shape (N,) or None
            The weights that are about to be played. None unless `reads_weights` is set.

        Returns
        -------
        ndarray of int
            A number from 0 to K - 1 for each round.

        Examples
        --------
        >>> import numpy as np
        >>> from skaggregate.simulate import RoundRobin
        >>> RoundRobin().choose(np.arange(4), np.zeros(4), np.eye(3), None)
        array([0, 1, 2, 0])
        """
        raise NotImplementedError(f"{type(self).__name__} must define choose.")


@dataclass(frozen=True)
class IID(Chooser):
    """Draw each round's source independently. Its name is ``"iid"``.

    Parameters
    ----------
    probabilities : array-like of shape (K,), default=None
        Each source's share, in any units. By default they are equal.

    Examples
    --------
    >>> from skaggregate.simulate import IID, LossSources
    >>> LossSources([[0, 1], [1, 0]], IID([0.9, 0.1])).losses(10_000).mean(axis=0).round(1)
    array([0.1, 0.9])
    """

    probabilities: ArrayLike | None = None

    def choose(
        self, rounds: Indices, chance: Array, mean_losses: Array, weights: Weights
    ) -> ArrayLike:
        n_sources = len(mean_losses)
        given = np.ones(n_sources) if self.probabilities is None else self.probabilities
        shares = as_floats(given, "probabilities")
        if shares.shape != (n_sources,) or not (shares.min() >= 0 and 0 < shares.sum() < np.inf):
            raise ValueError(
                f"probabilities must be {n_sources} non-negative numbers, one for each source "
                f"and not all 0, got {self.probabilities!r}."
            )
        edges = shares.cumsum()
        return np.searchsorted(edges / edges[-1], chance, side="right")


@dataclass(frozen=True)
class RoundRobin(Chooser):
    """Take the sources in turn, a round each. Its name is ``"round-robin"``.

    Examples
    --------
    >>> from skaggregate.simulate import LossSources, RoundRobin
    >>> LossSources([[0, 1], [1, 0]], RoundRobin()).losses(4)[:, 0]
    array([0., 1., 0., 1.])
    """

    def choose(
        self, rounds: Indices, chance: Array, mean_losses: Array, weights: Weights
    ) -> ArrayLike:
        return rounds % len(mean_losses)


@dataclass(frozen=True)
class Regimes(Chooser):
    """Take the sources in turn, and stay with each for a long time. Its name is ``"regimes"``.

    Parameters
    ----------
    length : int, default=500
        The rounds in one regime.

    Examples
    --------
    >>> from skaggregate.simulate import LossSources, Regimes
    >>> LossSources([[0, 1], [1, 0]], Regimes(2)).losses(5)[:, 0]
    array([0., 0., 1., 1., 0.])
    """

    length: int = 500

    def __post_init__(self) -> None:
        check_count("length", self.length, least=1)

    def choose(
        self, rounds: Indices, chance: Array, mean_losses: Array, weights: Weights
    ) -> ArrayLike:
        return rounds // self.length % len(mean_losses)


@dataclass(frozen=True)
class Adversary(Chooser):
    """Read the weights, and pick the source that suits them least. Its name is ``"adversary"``.

    That is the source on which the weighted mean loss is furthest above the best expert's. It
    knows the sources' means but not the coming draw. It looks one round ahead, so it is not the
    worst adversary possible.

    Examples
    --------
    >>> from skaggregate.simulate import Adversary, LossSources
    >>> LossSources([[0, 1], [1, 0]], Adversary()).run("hedge", [1000]).round(1)
       n_rounds  regret
    0      1000     6.4
    """

    reads_weights = True

    def choose(
        self, rounds: Indices, chance: Array, mean_losses: Array, weights: Weights
    ) -> ArrayLike:
        assert weights is not None
        # Not a BLAS product, whose last digit can depend on a worker's number of threads.
        excess = np.einsum("ki,i->k", mean_losses, weights) - np.minimum.reduce(mean_losses, axis=1)
        return excess.argmax(keepdims=True)


_NAMED = {"iid": IID, "round-robin": RoundRobin, "regimes": Regimes, "adversary": Adversary}
ChooserLike: TypeAlias = str | Chooser


def resolve_chooser(chooser: ChooserLike) -> Chooser:
    if isinstance(chooser, Chooser):
        return chooser
    if not isinstance(chooser, str) or chooser not in _NAMED:
        raise ValueError(
            f"chooser must be one of {list(_NAMED)} or an instance of "
            f"skaggregate.simulate.Chooser, got {chooser!r}."
        )
    return _NAMED[chooser]()


def choose_sources(
    chooser: Chooser, rounds: Indices, chance: Array, mean_losses: Array, weights: Weights
) -> Indices:
    """The chooser's answer, checked: NumPy would quietly take a negative position or a mask."""
    chosen = np.atleast_1d(chooser.choose(rounds, chance, mean_losses, weights))
    if not (
        chosen.shape == rounds.shape
        and chosen.dtype.kind in "iu"
        and 0 <= chosen[chosen.argmin()] <= chosen[chosen.argmax()] < len(mean_losses)
    ):
        raise ValueError(
            f"{type(chooser).__name__}.choose must return an integer from 0 to "
            f"{len(mean_losses) - 1} for each of {len(rounds)} round(s), got {chosen!r}."
        )
    return chosen
