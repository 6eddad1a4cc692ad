"""A rule on a matrix of losses, with no models or data involved."""

from dataclasses import dataclass

import numpy as np

from .._engine.jit import Array
from .._engine.state import PerExpert, Scalars
from .._input.order import warn_if_dates_run_backwards
from .._input.parameters import count_copies
from .._input.table import as_floats, as_table, column_labels, name_columns, take_rows
from .._saving import Saved
from .._types import Prior, Values
from ..losses import LossBound
from ..rules._names import RuleLike, resolve_rule
from .game import Game, blocks
from .terms import Terms


@dataclass(frozen=True, eq=False)
class PlayResult(Saved):
    """What :func:`play` returns.

    Attributes
    ----------
    regret : ndarray of shape (T,)
        After each round, the total so far of ``weights @ losses``, minus the best expert's total
        loss. It is in the units of the losses, without clipping.
    final_weights : ndarray of shape (N,)
        The weights for the round after the last.
    weights : ndarray of shape (T, N) or None
        The weights as played, if they were asked for.

    Examples
    --------
    >>> from skaggregate import play
    >>> play([[0.0, 1.0]], "hedge", return_weights=True).weights
    array([[0.5, 0.5]])
    """

    regret: Array
    final_weights: Array
    weights: Array | None


def play(
    losses: Values,
    rule: RuleLike,
    *,
    prior: Prior | None = None,
    loss_bound: LossBound = 1.0,
    return_weights: bool = False,
) -> PlayResult:
    """Play a rule on a matrix of losses, with no models or data involved.

    Use it to study a rule, or to try out one of your own.

    Parameters
    ----------
    losses : array-like of shape (T, N)
        A finite loss for each round and expert.
    rule : str or Rule
        A rule's name, such as ``"meta-care"``, or an object from :mod:`skaggregate.rules`.
    prior : sequence or dict, default=None
        Positive starting weights. Expert i stands for ``prior[i] / min(prior)`` identical experts.
    loss_bound : float or "adaptive", default=1.0
        With a number, larger losses are clipped to it with a warning, and negative ones are an
        error. "adaptive" learns the scale from the losses.
    return_weights : bool, default=False
        Whether to keep the T × N weights.

    Returns
    -------
    PlayResult
        The regret after each round, and the weights.

    Examples
    --------
    >>> from skaggregate import play
    >>> result = play([[0.0, 1.0], [0.0, 1.0], [1.0, 0.0]], "meta-care")
    >>> result.regret.round(2)
    array([0.5 , 0.76, 0.59])
    """
    matrix = as_table(losses, "losses")
    if len(matrix.shape) != 2 or matrix.shape[1] == 0:
        raise ValueError(f"losses must have shape (n_rounds, n_experts), got {matrix.shape}.")
    warn_if_dates_run_backwards(losses)
    n_rounds, n_experts = matrix.shape
    names = name_columns(column_labels(matrix), n_experts)
    terms = Terms.settle(resolve_rule(rule), None, loss_bound)
    start = Game.start(terms, names, count_copies(prior, names))
    game = start.draft()
    regret = np.empty(n_rounds)
    history = np.empty(matrix.shape) if return_weights else None
    for rows in blocks(n_rounds, n_experts):
        weights, regret[rows] = play_block(game, as_floats(take_rows(matrix, rows), "losses"))
        if history is not None:
            history[rows] = weights
    game.warn_of_changes_since(start)
    return PlayResult(regret, game.weights, history)


def play_block(game: Game, losses: Array) -> tuple[Array, Array]:
    """Advance a game that has no scorer. Returns the weights as played, and the regret so far."""
    finite = np.isfinite(losses)
    if not finite.all():
        row, expert = np.argwhere(~finite)[0]
        raise ValueError(
            f"losses must not be NaN or infinite, but expert {game.names[expert]!r} has "
            f"{losses[row, expert]} in round {game.n_rows + row}."
        )
    earlier = Scalars(game.scalars).mixed_loss - PerExpert(game.table).loss_awake
    n_rounds, n_experts = losses.shape
    weights = np.empty(losses.shape)
    no_forecasts = np.empty((n_rounds, 0, n_experts))
    no_outcomes = np.empty((n_rounds, 0))
    game.learn(no_forecasts, no_outcomes, given=losses, history=weights)
    against = np.einsum("ti,ti->t", weights, losses)[:, None] - losses
    against[0] += earlier
    return weights, np.cumsum(against, axis=0, out=against).max(axis=1)
