"""The oracles: the best that could have been done on a finished stream."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._aggregator.batch import ask, inspect_first_batch, match_outcomes
from .._aggregator.estimator import OnlineExpertAggregator
from .._engine import loss_kernels as kinds
from .._engine.jit import Array, compile_entry
from .._game.notices import warn_of_infinite_forecasts
from .._input.order import warn_if_y_is_reordered
from .._input.outcomes import CLASSIFICATION, check_lengths, read_outcomes
from .._input.parameters import check_count
from .._saving import Saved, with_defaults
from .._scores import mean_rows
from .._types import Values
from ..losses import LossLike
from . import _blends
from ._hindsight import Hindsight, mean_over_experts, put_to_sleep

_EXPERT = 0  # the two fields of a leg: a run of rows on which one expert is followed
_FIRST_ROW = 1


@dataclass(frozen=True, eq=False)
class OracleResult(Saved):
    """What each oracle returns.

    Attributes
    ----------
    mean_loss : float
        Over the rows on which some expert is awake.
    losses : ndarray of shape (n_rows,)
        NaN where every expert is asleep.
    weights : Series
        By expert: its weight in a blend, or else the share of the rows on which it is followed.
    path : ndarray of shape (n_rows,) or None
        The name of the expert that is followed on each row. None for a blend.

    Examples
    --------
    >>> from skaggregate import oracles
    >>> oracles.best_expert([[1.0, 4.0], [2.0, 4.0]], [2.0, 2.0]).losses
    array([1., 0.])
    """

    mean_loss: float
    losses: Array
    weights: pd.Series
    path: np.ndarray | None

    _UPGRADES = (with_defaults(),)  # format 2 only began to pack its weights


def best_expert(
    forecasts: Values, y: Values, *, loss: LossLike = "auto", classes: ArrayLike | None = None
) -> OracleResult:
    """Find the one expert with the least loss. Any loss will do.

    Parameters
    ----------
    forecasts : array-like of shape (n_rows, n_experts) or (n_rows, n_experts, n_outputs)
        The experts' forecasts. For two classes, give the probability of the second class. For
        several outputs or more classes, add a last axis.
    y : array-like of shape (n_rows,) or (n_rows, n_outputs)
        The outcomes.
    loss : str, Loss or callable, default="auto"
        As in the aggregator. The default is the squared error.
    classes : array-like, default=None
        All the labels, if y does not show them all.

    Returns
    -------
    OracleResult

    Examples
    --------
    >>> from skaggregate import oracles
    >>> best = oracles.best_expert([[1.0, 4.0], [2.0, 4.0]], [2.0, 2.0])
    >>> best.weights.idxmax(), best.mean_loss
    ('x0', 0.5)
    """
    return find_sequence(read_hindsight(forecasts, y, loss, classes), 0)


def best_convex_blend(
    forecasts: Values, y: Values, *, loss: LossLike = "auto", classes: ArrayLike | None = None
) -> OracleResult:
    """Find the best fixed weights that are not negative and sum to 1.

    The log loss's floor would make the problem non-convex, so it is ignored in finding the weights,
    and applied in reporting their loss.

    Parameters
    ----------
    forecasts, y : array-like
        The experts' forecasts and the outcomes, as in :func:`best_expert`.
    loss : str or Loss, default="auto"
        Any built-in loss but "zero_one". The default is the squared error.
    classes : array-like, default=None
        All the labels, if y does not show them all.

    Returns
    -------
    OracleResult

    Raises
    ------
    ValueError
        For the zero-one loss, and for a loss of your own.

    Examples
    --------
    >>> from skaggregate import oracles
    >>> oracles.best_convex_blend([[0.0, 4.0], [1.0, 5.0]], [1.0, 2.0]).weights.round(6).tolist()
    [0.75, 0.25]
    """
    return find_blend(read_hindsight(forecasts, y, loss, classes), convex=True)


def best_linear_blend(forecasts: Values, y: Values, *, loss: LossLike = "auto") -> OracleResult:
    """Find the best fixed weights of any sign and sum, with no intercept.

    With few rows for each expert it overfits, and with no more rows than experts its loss is
    usually 0.

    Parameters
    ----------
    forecasts, y : array-like
        The experts' forecasts and the outcomes, as in :func:`best_expert`.
    loss : str or Loss, default="auto"
        Any built-in regression loss. The default is the squared error.

    Returns
    -------
    OracleResult

    Raises
    ------
    ValueError
        For classification, where the blend need not be a probability, and for a loss of your own.

    Examples
    --------
    >>> from skaggregate import oracles
    >>> forecasts, y = [[1.0, 1.0], [2.0, 3.0], [3.0, 2.0]], [1.0, 1.0, 4.0]
    >>> oracles.best_linear_blend(forecasts, y).weights.round(6).tolist()
    [2.0, -1.0]
    """
    return find_blend(read_hindsight(forecasts, y, loss, None), convex=False)


def best_sequence(
    forecasts: Values,
    y: Values,
    n_switches: int,
    *,
    loss: LossLike = "auto",
    classes: ArrayLike | None = None,
) -> OracleResult:
    """Find the best sequence of experts that changes expert at most `n_switches` times.

    Any loss will do. Time grows as rows × experts × switches, and memory as rows × switches.

    Parameters
    ----------
    forecasts, y : array-like
        The experts' forecasts and the outcomes, as in :func:`best_expert`.
    n_switches : int
        The most times that the sequence may change expert.
    loss : str, Loss or callable, default="auto"
        As in the aggregator. The default is the squared error.
    classes : array-like, default=None
        All the labels, if y does not show them all.

    Returns
    -------
    OracleResult

    Examples
    --------
    >>> from skaggregate import oracles
    >>> oracles.best_sequence([[0.0, 1.0]] * 5, [0, 0, 1, 1, 1], n_switches=1).path.tolist()
    ['x0', 'x0', 'x1', 'x1', 'x1']
    """
    n_switches = check_count("n_switches", n_switches, least=0)
    return find_sequence(read_hindsight(forecasts, y, loss, classes), n_switches)


def read_hindsight(
    forecasts: Values, y: Values, loss: LossLike, classes: ArrayLike | None
) -> Hindsight:
    """Through a stream, so that the same input means the same here as to the aggregator."""
    stream = OnlineExpertAggregator(loss=loss)._current(forecasts)
    stored, schema = ask(stream.settings, stream.schema, None, forecasts)
    names = stream.game.names
    scorer = stream.game.terms.scorer
    assert scorer is not None
    values = read_outcomes(y, scorer.task)
    check_lengths("forecasts", stored.n_rows, values)
    if not len(values):
        raise ValueError("Found 0 sample(s), but an oracle needs at least 1.")
    warn_if_y_is_reordered(forecasts, y, "forecasts")
    outcomes, schema = match_outcomes(scorer.task, schema, stored, values, classes)
    inspect_first_batch(stored, outcomes, y)
    stacked = np.concatenate([block for _, block in stored.read(names, schema.classes)])
    warn_of_infinite_forecasts(stacked, names)
    put_to_sleep(stacked)
    return Hindsight(stacked, outcomes, names, scorer)


def why_undefined(past: Hindsight, *, convex: bool | None = None) -> str | None:
    """Why an oracle does not exist, or None if it does. `convex` is None except for a blend."""
    if not past.scored.any():
        return "every expert is asleep on every row"
    if convex is None:
        return None
    if past.scorer.kind == kinds.ZERO_ONE:
        return "the zero-one loss is not convex"
    if past.scorer.kind == kinds.GIVEN:
        return "blends are solved only for the built-in convex losses"
    if past.scorer.task == CLASSIFICATION and not convex:
        return "a linear blend of probabilities need not be a probability"
    return None


def find_sequence(past: Hindsight, n_switches: int) -> OracleResult:
    if reason := why_undefined(past):
        raise ValueError(f"There is no best expert: {reason}.")
    charges = _without_absentees(past, past.weighted(past.charges))
    candidates = np.flatnonzero(past.candidates)
    if n_switches:
        chosen = candidates[_cheapest_path(charges, n_switches)]
    else:
        chosen = np.full(len(charges), candidates[charges.sum(axis=0).argmin()])
    path = chosen[np.maximum(np.cumsum(past.scored) - 1, 0)]  # it stays put while all sleep
    shares = np.bincount(chosen, minlength=len(past.names)) / len(chosen)
    losses = past.charges[np.arange(len(path)), path]
    return _result(past, losses, shares, np.array(past.names, dtype=object)[path])


def _cheapest_path(losses: Array, n_switches: int) -> np.ndarray:
    """The expert to follow on each row of (rows × experts) finite losses, by dynamic
    programming."""
    n_rows, n_experts = losses.shape
    path = losses.argmin(axis=1)
    if np.count_nonzero(np.diff(path)) <= n_switches:
        return path
    totals = np.zeros((n_switches + 1, n_experts))
    entered = np.zeros(totals.shape, np.int32)
    last_legs = np.empty((n_rows, n_switches + 1, 2), np.int32)
    steps = 4 * n_rows * totals.size
    _fill_table.run(steps, np.ascontiguousarray(losses), totals, entered, last_legs)
    stop = n_rows
    allowed = int(totals.min(axis=1).argmin())
    while stop:
        expert, start = last_legs[stop - 1, allowed]
        path[start:stop] = expert
        stop = start
        allowed = allowed - 1
    return path


@compile_entry
def _fill_table(losses: Array, totals: Array, entered: np.ndarray, last_legs: np.ndarray) -> None:
    """totals[k, i] is the least loss of a path that has at most k switches and ends on expert i,
    which it took up on row entered[k, i]. last_legs[t, k] keeps the best such i, and that row."""
    for t in range(losses.shape[0]):
        for k in range(totals.shape[0] - 1, -1, -1):  # downwards, so that k - 1 is a row behind
            switching = np.inf
            if k and t:
                switching = totals[k - 1, last_legs[t - 1, k - 1, _EXPERT]]
            best = 0
            least = np.inf
            for i in range(losses.shape[1]):
                if switching < totals[k, i]:
                    totals[k, i] = switching
                    entered[k, i] = t
                totals[k, i] += losses[t, i]
                if totals[k, i] < least:
                    best = i
                    least = totals[k, i]
            last_legs[t, k, _EXPERT] = best
            last_legs[t, k, _FIRST_ROW] = entered[k, best]


def find_blend(past: Hindsight, *, convex: bool) -> OracleResult:
    if reason := why_undefined(past, convex=convex):
        family = "convex" if convex else "linear"
        raise ValueError(f"There is no best {family} blend: {reason}.")
    single = find_sequence(past, 0)  # which also refuses outcomes that the loss cannot score
    forecasts = past.forecasts
    if not past.awake.all():
        stand_in = mean_over_experts(forecasts, past.stand_ins[:, None])
        forecasts = np.where(past.awake[:, None], forecasts, stand_in[:, :, None])
    weights = np.zeros(len(past.names))
    weights[past.candidates] = _solve(past, _without_absentees(past, forecasts), convex)
    only_best = single.weights.reindex(past.names, fill_value=0.0).to_numpy()
    # Rounding, or the floor of the log loss, can leave the solver just behind a single expert.
    candidates = [
        _result(past, past.score(_blend(forecasts, w), "the best blend"), w, path=None)
        for w in (weights, only_best)
    ]
    return min(candidates, key=lambda result: result.mean_loss)


def _solve(past: Hindsight, forecasts: Array, convex: bool) -> Array:
    kind = past.scorer.kind
    parameter = past.scorer.parameter
    targets = past.outcomes[past.scored]
    mass = past.weighted(np.ones(len(past.scored)))[past.scored]
    mass /= mass.mean()
    if kind == kinds.LOG:
        of_truth = forecasts[np.arange(len(targets)), targets[:, 0].astype(int)]
        return _blends.convex_log(np.maximum(of_truth, parameter * 1e-6), mass)
    if kind == kinds.BRIER:
        targets = (targets == np.arange(forecasts.shape[1])).astype(float)
    matrix = forecasts.reshape(targets.size, -1)
    targets = targets.ravel()
    if kind == kinds.PERCENTAGE:
        matrix = matrix / np.abs(targets)[:, None]
        targets = np.sign(targets)
    is_square = kind in (kinds.SQUARED, kinds.BRIER)
    # Scaling a row scales its loss, as long as Huber's threshold moves with it.
    scales = np.repeat(np.sqrt(mass) if is_square else mass, forecasts.shape[1])
    if past.sample_weight is not None:
        matrix = matrix * scales[:, None]
        targets = targets * scales
    if is_square:
        if convex:
            return _blends.convex_squares(matrix - targets[:, None])
        return _blends.linear_squares(matrix, targets)
    quantile = parameter if kind == kinds.PINBALL else 0.5
    threshold = parameter if kind == kinds.HUBER else 0.0
    delta = scales * threshold
    if convex:
        return _blends.convex_pinball_or_huber(matrix - targets[:, None], quantile, delta)
    return _blends.linear_pinball_or_huber(matrix, targets, quantile, delta)


def _without_absentees(past: Hindsight, values: Array) -> Array:
    """Only the rows that are scored, and the experts that may be chosen."""
    if not past.scored.all():
        values = values[past.scored]
    if not past.candidates.all():
        values = values[..., past.candidates]
    return values


def _blend(forecasts: Array, weights: Array) -> Array:
    return (forecasts.reshape(-1, len(weights)) @ weights).reshape(forecasts.shape[:2])


def _result(
    past: Hindsight, losses: Array, weights: Array, path: np.ndarray | None
) -> OracleResult:
    by_name = pd.Series(weights, index=pd.Index(past.names, name="expert"), name="weight")
    mean_loss = float(mean_rows(losses, past.sample_weight))
    return OracleResult(mean_loss, losses, by_name[past.in_play], path)
