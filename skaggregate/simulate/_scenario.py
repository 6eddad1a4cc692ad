"""A scenario is a stream that any rule can be run on, in memory that does not grow with time."""

import copy
import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._engine.jit import Array
from .._game.game import Game, blocks
from .._game.play import play_block
from .._game.terms import Terms
from .._input.parameters import check_count, count_copies
from .._input.table import as_floats, name_columns
from ..losses import LossBound
from ..rules import Rule
from ..rules._names import RuleLike, resolve_rule
from ._choosers import Indices, Weights

_CHECKPOINTS_PER_DECADE = 10


class Scenario:
    """Base class for a stream of losses. Set `n_experts` and define :meth:`draw`.

    Each run works on its own deep copy, so :meth:`draw` may keep state on ``self``.

    Attributes
    ----------
    n_experts : int
        The number of experts, N.
    n_sources : int, default=1
        The number of sources, K. It is only reported, in a sweep's results.
    prior : sequence, default=None
        As in :func:`skaggregate.play`. If given, there is a column of losses for each entry.
    loss_bound : float or "adaptive", default=1.0
        As in :func:`skaggregate.play`, except that a loss above it is an error.
    reads_weights : bool, default=False
        If True, :meth:`draw` gets one round at a time, with the weights about to be played.

    Examples
    --------
    >>> import numpy as np
    >>> from skaggregate.simulate import Scenario
    >>> class Uniform(Scenario):
    ...     def __init__(self, n_experts):
    ...         self.n_experts = n_experts
    ...     def draw(self, rounds, rng, weights):
    ...         return rng.random((len(rounds), self.n_experts))
    >>> Uniform(5).run("meta-care", [10, 1000]).shape
    (2, 2)
    """

    n_experts: float
    n_sources: int = 1
    prior: Sequence[float] | Array | None = None
    loss_bound: LossBound = 1.0
    reads_weights: bool = False

    def draw(self, rounds: Indices, rng: np.random.Generator, weights: Weights) -> ArrayLike:
        """Return the experts' losses in some consecutive rounds.

        Parameters
        ----------
        rounds : ndarray of int
            The rounds, counted from 0.
        rng : numpy.random.Generator
            Take all randomness from it. Draw the same amount whatever the weights are, so that the
            rules being compared share their draws.
        weights : ndarray of shape (N,) or None
            The weights that are about to be played. None unless `reads_weights` is set.

        Returns
        -------
        array-like of shape (len(rounds), N)

        Examples
        --------
        >>> import numpy as np
        >>> from skaggregate.simulate import alternating
        >>> alternating(3).draw(np.array([5]), np.random.default_rng(0), None)
        array([[0., 1., 1.]])
        """
        raise NotImplementedError(f"{type(self).__name__} must define draw(rounds, rng, weights).")

    def losses(self, n_rounds: int, seed: int = 0) -> Array:
        """Return the whole matrix of losses that :meth:`run` plays under this seed.

        Parameters
        ----------
        n_rounds : int
            The number of rounds.
        seed : int, default=0
            Seeds the random draws.

        Returns
        -------
        ndarray of shape (n_rounds, N)

        Examples
        --------
        >>> from skaggregate.simulate import alternating
        >>> alternating(3).losses(2)
        array([[1., 0., 1.],
               [0., 1., 1.]])
        """
        if self.reads_weights:
            raise ValueError("These losses depend on a rule's weights. Use run(rule, n_rounds).")
        n_rounds = check_count("n_rounds", n_rounds, least=1)
        return np.vstack([losses for _, losses in self._blocks(n_rounds, check_seed(seed), None)])

    def run(self, rule: RuleLike, n_rounds: int | ArrayLike, seed: int = 0) -> pd.DataFrame:
        """Play one rule, and return its regret at some checkpoints.

        Parameters
        ----------
        rule : str or Rule
            A rule's name, or an object from :mod:`skaggregate.rules`.
        n_rounds : int or sequence of int
            The rounds at which to record the regret. A single number is the last round, and the
            regret is then recorded about ten times for each power of ten.
        seed : int, default=0
            Seeds the random draws.

        Returns
        -------
        DataFrame
            The columns ``n_rounds`` and ``regret``, which is the total of ``weights @ losses``
            minus the best expert's total loss.

        Examples
        --------
        >>> from skaggregate.simulate import alternating
        >>> alternating(2.0**32).run("meta-care", [100, 10_000]).round(1)
           n_rounds  regret
        0       100    33.0
        1     10000   114.6
        """
        checkpoints = read_checkpoints(n_rounds)
        measured = self._measure(resolve_rule(rule), checkpoints, check_seed(seed))
        return pd.DataFrame({"n_rounds": checkpoints, **measured})

    def _measure(self, rule: Rule, checkpoints: Indices, seed: int) -> dict[str, Array]:
        names = name_columns(None, self._n_columns())
        terms = Terms.settle(rule, None, self.loss_bound)
        game = Game.start(terms, names, count_copies(self.prior, names))
        regret = np.empty(len(checkpoints))
        done = 0
        for rows, losses in self._blocks(checkpoints[-1], seed, game):
            curve = play_block(game, losses)[1]
            # A warning of clipping would be lost in a worker process.
            if terms.bound is not None and losses.max() > terms.bound:
                raise ValueError(
                    f"{type(self).__name__} drew a loss of {losses.max():g}, above its "
                    f"loss_bound of {terms.bound:g}. Set that to a larger number or to 'adaptive'."
                )
            while done < len(checkpoints) and checkpoints[done] <= rows.stop:
                regret[done] = curve[checkpoints[done] - 1 - rows.start]
                done += 1
        return {"regret": regret}

    def _n_columns(self) -> int:
        if self.prior is not None:
            return len(self.prior)
        return check_count("A scenario's n_experts", getattr(self, "n_experts", None), least=1)

    def _blocks(self, n_rounds: int, seed: int, game: Game | None) -> Iterator[tuple[slice, Array]]:
        own = copy.deepcopy(self)
        rng = np.random.default_rng(seed)
        n_columns = self._n_columns()
        slices = blocks(n_rounds, n_columns)
        if self.reads_weights:
            slices = (slice(t, t + 1) for t in range(n_rounds))
        for rows in slices:
            rounds = np.arange(rows.start, rows.stop)
            weights = game.weights if game and self.reads_weights else None
            losses = as_floats(own.draw(rounds, rng, weights), "A scenario's losses")
            if losses.shape != (len(rounds), n_columns):
                raise ValueError(
                    f"{type(self).__name__}.draw must return shape {(len(rounds), n_columns)}, "
                    f"a row for each round and a column for each expert, got {losses.shape}."
                )
            yield rows, losses


def check_seed(seed: int) -> int:
    return check_count("seed", seed, least=0)


def read_checkpoints(n_rounds: ArrayLike) -> Indices:
    """Sorted and distinct. Whole floats such as 1e6 are taken."""
    listed = list(n_rounds) if isinstance(n_rounds, range) else n_rounds
    given = as_floats(listed, "n_rounds")
    whole = (given >= 1) & (given <= 2**53) & (given == np.floor(given))
    if given.ndim > 1 or not given.size or not whole.all():
        raise ValueError(f"n_rounds must be one or more whole numbers from 1 up, got {n_rounds!r}.")
    if given.ndim == 0:
        exponents = np.arange(_CHECKPOINTS_PER_DECADE * math.log10(given)) / _CHECKPOINTS_PER_DECADE
        given = np.append(np.round(10**exponents), given)
    return np.unique(given).astype(np.intp)
