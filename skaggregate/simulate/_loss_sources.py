"""Sources known only by their mean losses."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._engine.jit import Array
from .._input.parameters import count_copies
from .._input.table import as_floats, name_columns
from ._choosers import Chooser, Indices, choose_sources, resolve_chooser
from ._scenario import Scenario


class LossSources(Scenario):
    """Losses from K sources with given means, of which a chooser picks one each round.

    Parameters
    ----------
    mean_losses : array-like of shape (K, N) or (N,)
        Each source's mean loss for each expert, in [0, 1].
    chooser : {"iid", "round-robin", "regimes", "adversary"} or Chooser, default="iid"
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
        mean_losses: ArrayLike,
        chooser: str | Chooser = "iid",
        *,
        noisy: bool = True,
        prior: Any = None,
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

    def draw(self, rounds: Indices, rng: np.random.Generator, weights: Any) -> Array:
        # One draw of a fixed shape, so a round's numbers depend on no choice and no block size.
        uniform = rng.random((len(rounds), 1 + self.mean_losses.shape[1]))
        sources = choose_sources(self.chooser, rounds, uniform[:, 0], self.mean_losses, weights)
        means = self.mean_losses[sources]
        if self.noisy:
            return (uniform[:, 1:] < means).astype(float)
        return means
