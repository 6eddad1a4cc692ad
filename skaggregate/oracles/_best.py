"""The best that could have been done on a finished stream."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._engine import loss_kernels as kinds
from .._engine.jit import Array, compile_entry
from .._input.tasks import CLASSIFICATION
from .._saving import check_format, pack, unpack
from . import _blends
from ._hindsight import Hindsight, mean_where

_EXPERT = 0  # the two fields of a leg: a run of rows on which one expert is followed
_FIRST_ROW = 1
_FORMAT = 2  # format 1 had no number, and was not packed


@dataclass(frozen=True, eq=False)
class OracleResult:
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

    def __getstate__(self) -> dict[str, Any]:
        return pack(vars(self) | {"_format_version": _FORMAT})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(unpack(state))
        check_format("oracle's result", state.pop("_format_version", 1), _FORMAT)
        vars(self).update(state)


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


def best_sequence(past: Hindsight, n_switches: int) -> OracleResult:
    if reason := why_undefined(past):
        raise ValueError(f"There is no best expert: {reason}.")
    charges = _without_absentees(past, past.weighted(past.charges))
    candidates = np.flatnonzero(past.ever_awake)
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


def best_blend(past: Hindsight, *, convex: bool) -> OracleResult:
    if reason := why_undefined(past, convex=convex):
        family = "convex" if convex else "linear"
        raise ValueError(f"There is no best {family} blend: {reason}.")
    single = best_sequence(past, 0)  # which also refuses outcomes that the loss cannot score
    forecasts = past.forecasts
    if not past.awake.all():
        stand_in = mean_where(forecasts, past.stand_ins[:, None], axis=2)
        forecasts = np.where(past.awake[:, None], forecasts, stand_in[:, :, None])
    weights = np.zeros(len(past.names))
    weights[past.ever_awake] = _solve(past, _without_absentees(past, forecasts), convex)
    # Rounding, or the floor of the log loss, can leave the solver just behind a single expert.
    candidates = [
        _result(past, past.score(_blend(forecasts, w), "the best blend"), w, path=None)
        for w in (weights, single.weights.to_numpy())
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
    """Without the rows on which all sleep, and the experts that never wake."""
    if not past.scored.all():
        values = values[past.scored]
    if not past.ever_awake.all():
        values = values[..., past.ever_awake]
    return values


def _blend(forecasts: Array, weights: Array) -> Array:
    return (forecasts.reshape(-1, len(weights)) @ weights).reshape(forecasts.shape[:2])


def _result(
    past: Hindsight, losses: Array, weights: Array, path: np.ndarray | None
) -> OracleResult:
    sample_weight = past.sample_weight
    if sample_weight is not None:
        sample_weight = sample_weight[past.scored]
    return OracleResult(
        mean_loss=float(np.average(losses[past.scored], weights=sample_weight)),
        losses=losses,
        weights=pd.Series(weights, index=pd.Index(past.names, name="expert"), name="weight"),
        path=path,
    )
