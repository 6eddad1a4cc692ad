"""Sources known only by their mean losses, and the paper's scenarios, which are made of them.

In those, identical experts share a column, so N may be as large as 2**128.
"""

import numpy as np
from numpy.typing import ArrayLike

from .._engine.jit import Array
from .._input.parameters import check_count, check_number, count_copies
from .._input.table import as_floats, name_columns
from .._types import Prior, Values
from ._choosers import ChooserLike, Indices, choose_sources, resolve_chooser
from ._scenario import Scenario


class LossSources(Scenario):
    """Losses from K sources with given means, of which a chooser picks one each round.

    Parameters
    ----------
    mean_losses : array-like of shape (K, N) or (N,)
        Each source's mean loss for each expert, in [0, 1].
    chooser : {"iid", "round-robin", "regimes", "adversary"} or Chooser, default="iid"
        How each round's source is picked.
    noisy : bool, default=True
        If True, each loss is an independent draw of 0 or 1 with its mean. If False, it is the mean.
    prior : sequence, default=None
        Column i stands for ``prior[i] / min(prior)`` identical experts, which is how a pool of
        2**128 fits in three columns.

    Attributes
    ----------
    mean_losses : ndarray of shape (K, N)
        Pass it to :func:`skaggregate.theory.effective_experts`, which counts columns.
    n_experts : int or float
        The number of experts, copies included.
    n_sources : int
        The number of sources, K.

    Examples
    --------
    >>> from skaggregate.simulate import LossSources
    >>> LossSources([[0.1, 0.9], [0.8, 0.3]], "round-robin", noisy=False).losses(3)
    array([[0.1, 0.9],
           [0.8, 0.3],
           [0.1, 0.9]])
    """

    def __init__(
        self,
        mean_losses: Values,
        chooser: ChooserLike = "iid",
        *,
        noisy: bool = True,
        prior: Prior | None = None,
    ) -> None:
        means = np.array(as_floats(mean_losses, "mean_losses"), ndmin=2)
        if means.ndim != 2 or not means.size:
            raise ValueError(
                f"mean_losses must have shape (n_sources, n_experts), got {means.shape}."
            )
        inside = (means >= 0) & (means <= 1)
        if not inside.all():
            source, expert = np.argwhere(~inside)[0]
            raise ValueError(
                f"mean_losses must lie in [0, 1], but expert {expert} has "
                f"{means[source, expert]} on source {source}."
            )
        self.mean_losses = means
        self.chooser = resolve_chooser(chooser)
        self.noisy = noisy
        self.prior = count_copies(prior, name_columns(None, means.shape[1]))
        total = float(self.prior.sum())
        self.n_experts = int(total) if total.is_integer() and total <= 2**53 else total
        self.n_sources = len(means)
        self.reads_weights = self.chooser.reads_weights

    def draw(self, rounds: Indices, rng: np.random.Generator, weights: Array | None) -> Array:
        # One draw of a fixed shape, so a round's numbers depend on no choice and no block size.
        uniform = rng.random((len(rounds), 1 + self.mean_losses.shape[1]))
        sources = choose_sources(self.chooser, rounds, uniform[:, 0], self.mean_losses, weights)
        means = self.mean_losses[sources]
        if self.noisy:
            return (uniform[:, 1:] < means).astype(float)
        return means


def stochastic_with_gap(n_experts: float, gap: float = 0.5) -> LossSources:
    """I.i.d. losses with one effective expert, as in the paper's first simulation.

    The first expert loses 1 with probability ``1 - gap``, and otherwise 0. The rest always lose 1.

    Parameters
    ----------
    n_experts : int or float
        At least 2.
    gap : float, default=0.5
        In (0, 1].

    Returns
    -------
    LossSources

    Examples
    --------
    >>> from skaggregate.simulate import stochastic_with_gap
    >>> scenario = stochastic_with_gap(256)
    >>> scenario.mean_losses, scenario.prior
    (array([[0.5, 1. ]]), array([  1., 255.]))
    """
    n_experts = _check_pool(n_experts, least=2)
    gap = _check_gap(gap, most=1)
    return _grouped([[1 - gap, 1]], [1, n_experts - 1], "iid")


def alternating(n_experts: float, n_effective: int = 2) -> LossSources:
    """Two teams of experts take turns to lose 1 and 0, while the rest always lose 1.

    This is the paper's second simulation. Nothing is random, and the gap is 1/2.

    Parameters
    ----------
    n_experts : int or float
        At least `n_effective`.
    n_effective : int, default=2
        The size of the two teams together, at least 2.

    Returns
    -------
    LossSources

    Examples
    --------
    >>> from skaggregate.simulate import alternating
    >>> alternating(2.0**128).losses(2)
    array([[1., 0., 1.],
           [0., 1., 1.]])
    """
    n_effective = check_count("n_effective", n_effective, least=2)
    rest = _check_pool(n_experts, least=n_effective) - n_effective
    half = n_effective // 2
    # One expert stands alone, as a prior's least entry counts as a single copy.
    means = [[1, 1, 0, 1], [0, 0, 1, 1]]
    return _grouped(means, [1, half - 1, n_effective - half, rest], "round-robin")


def adversarial_with_gap(
    n_experts: float, gap: float = 0.1, *, chooser: ChooserLike = "adversary", noisy: bool = False
) -> LossSources:
    """The sources vary, but the first expert always leads by at least the gap.

    The paper describes this kind of stream, and this example of it is ours. The first expert loses
    ``(1 - gap) / 2``. The rest form two teams: one trails by just the gap and the other loses 1,
    and the chooser picks which team does which in each round.

    Parameters
    ----------
    n_experts : int or float
        At least 2.
    gap : float, default=0.1
        In (0, 1].
    chooser : str or Chooser, default="adversary"
        How each round's source is picked.
    noisy : bool, default=False
        If False the lead holds in every round. If True the losses are 0 or 1 with those means, so
        it holds only in expectation.

    Returns
    -------
    LossSources

    Examples
    --------
    >>> from skaggregate.simulate import adversarial_with_gap
    >>> adversarial_with_gap(5, gap=0.2).mean_losses
    array([[0.4, 0.6, 1. ],
           [0.4, 1. , 0.6]])
    """
    rivals = _check_pool(n_experts, least=2) - 1
    gap = _check_gap(gap, most=1)
    best = (1 - gap) / 2
    close = (1 + gap) / 2
    means = [[best, close, 1], [best, 1, close]]
    return _grouped(means, [1, rivals - rivals // 2, rivals // 2], chooser, noisy)


def convex_hull(
    n_experts: float,
    n_sources: int = 2,
    gap: float | None = None,
    *,
    chooser: ChooserLike = "adversary",
) -> LossSources:
    """K sources, each with its own perfect expert, which loses 1 on the other sources.

    The rest are copies of one expert that loses 1 with probability ``1 - 1 / K + gap`` on every
    source, so exactly K experts are effective. The paper's example has two sources.

    Parameters
    ----------
    n_experts : int or float
        At least `n_sources`.
    n_sources : int, default=2
        The number of sources, K.
    gap : float, default=None
        In (0, 1 / K]. None means 0.1, or 1 / K if that is less.
    chooser : str or Chooser, default="adversary"
        How each round's source is picked.

    Returns
    -------
    LossSources

    Examples
    --------
    >>> from skaggregate.simulate import convex_hull
    >>> convex_hull(3).mean_losses
    array([[0. , 1. , 0.6],
           [1. , 0. , 0.6]])
    """
    n_sources = check_count("n_sources", n_sources, least=1)
    rest = _check_pool(n_experts, least=n_sources) - n_sources
    if gap is None:
        gap = min(0.1, 1 / n_sources)
    middling = min(1 - 1 / n_sources + _check_gap(gap, most=1 / n_sources), 1)
    means = np.column_stack([1 - np.eye(n_sources), np.full(n_sources, middling)])
    return _grouped(means, [*[1] * n_sources, rest], chooser)


def _grouped(
    means: ArrayLike, sizes: list[float], chooser: ChooserLike, noisy: bool = True
) -> LossSources:
    copies = np.array(sizes, dtype=float)
    used = copies > 0
    return LossSources(np.asarray(means)[:, used], chooser, noisy=noisy, prior=copies[used])


def _check_pool(n_experts: float, *, least: int) -> float:
    size = check_number("n_experts", n_experts)
    if size < least or not size.is_integer():
        raise ValueError(f"n_experts must be a whole number of at least {least}, got {n_experts}.")
    return size


def _check_gap(gap: float, *, most: float) -> float:
    if check_number("gap", gap, above=0) > most:
        raise ValueError(f"gap must be at most {most:g} here, or a loss would pass 1; got {gap}.")
    return float(gap)
