"""Three second-order rules, with a learning rate for each expert: Adapt-ML-Prod, BOA and ML-Poly.

Each follows the regret against every expert, r = <weights, losses> - losses, and the sum of its
squares. Each has its state, its kernels and its class, as in `_care`.
"""

import math

import numpy as np

from .._engine.jit import SUMS, Array, inner, kernel
from .._engine.state import Kernels, PerExpert, Scalars
from .._engine.vector import dot, exp_negative, extent, greater, lesser, log1p_ratio, multiply
from ._base import CompiledRule, log_pool_size, logs_of_weights, loss_span, set_prior

# A sleeper's regret is 0 only up to rounding. Under ML-Poly a positive residue would take all the
# weight once no one else awake had any, so regrets and weights this small in proportion count as 0.
_RESIDUE = 1e-10


class RatesRows(PerExpert):
    score: Array  # the regret against the expert, less a second-order penalty
    squares: Array  # Σ r²
    eta: Array


class RatesScalars(Scalars):
    origin: float  # is added to every score


@inner(SUMS)
def _weigh_by_rates(experts: RatesRows, s: RatesScalars, offset: float) -> None:
    """Set each rate to min(1 / (2 span), sqrt(ln N / (offset + squares))), then the weights."""
    log_n = log_pool_size(s.log_n)
    origin = s.origin
    floor = 4 * log_n * loss_span(s.widest) ** 2
    top = -math.inf
    for i in range(experts.eta.size):
        experts.eta[i] = math.sqrt(log_n / greater(offset + experts.squares[i], floor))
        exponent = experts.eta[i] * (origin + experts.score[i])
        experts.weights[i] = exponent
        top = greater(exponent, top)
    total = 0.0
    for i in range(experts.eta.size):
        term = experts.copies[i] * experts.eta[i] * exp_negative(top - experts.weights[i])
        experts.weights[i] = term
        total += term
    multiply(experts.weights, 1 / total)


@kernel()
def _log_weights_by_rates(table: Array, scalars: Array, present: Array, out: Array) -> None:
    experts, s = RatesRows(table), RatesScalars(scalars)
    for i in range(out.size):
        eta = experts.eta[i]
        out[i] = math.log(experts.copies[i] * eta) + eta * (s.origin + experts.score[i])


class ManyRates(CompiledRule):
    """What Adapt-ML-Prod and BOA share: weights in proportion to ``eta * exp(eta * score)``."""

    _rows = RatesRows
    _scalars = RatesScalars

    def _adopt(self, table: Array, scalars: Array, log_target: Array, added: bool) -> None:
        experts = RatesRows(table)
        miss = self._miss(table, scalars, log_target)
        heaviest = np.argmax(log_target[:-1] if added else log_target)  # its score stays
        experts.score -= (miss - miss[heaviest]) / experts.eta


@kernel()
def _update_ml_prod(table: Array, scalars: Array) -> None:
    experts = RatesRows(table)
    mean = dot(experts.weights, experts.seen)
    for i in range(experts.seen.size):
        regret = mean - experts.seen[i]
        experts.score[i] += regret * log1p_ratio(experts.eta[i] * regret)
        experts.squares[i] += regret * regret


@kernel()
def _weigh_ml_prod(table: Array, scalars: Array) -> None:
    s = RatesScalars(scalars)
    # A score is ln(v) / η, and v starts at 1 / N. With a rate for each expert, that matters.
    span = loss_span(s.widest)
    first_rate = 0.5 / span
    s.origin = -log_pool_size(s.log_n) / first_rate
    _weigh_by_rates(RatesRows(table), s, span * span)


class MLProd(ManyRates):
    """Adapt-ML-Prod: Prod on the regret against each expert, at a rate of that expert's own.

    Every expert starts from ``v = 1 / N``, and each round does this::

        regret = weights @ losses - losses
        squares += regret**2
        new_eta = min(1/2, sqrt(ln(N) / (1 + squares)))
        v = (v * (1 + eta * regret)) ** (new_eta / eta)
        weights = normalise(new_eta * v)

    References
    ----------
    Gaillard, Stoltz and van Erven, "A Second-order Bound with Excess Losses".

    Examples
    --------
    >>> from skaggregate import play
    >>> from skaggregate.rules import MLProd
    >>> play([[0.0, 1.0]], MLProd()).final_weights.round(3)
    array([0.625, 0.375])
    """

    _kernels = Kernels("ml_prod", _update_ml_prod, _weigh_ml_prod, _log_weights_by_rates)


@kernel()
def _update_boa(table: Array, scalars: Array) -> None:
    experts = RatesRows(table)
    mean = dot(experts.weights, experts.seen)
    for i in range(experts.seen.size):
        regret = mean - experts.seen[i]
        # Only a leap of the adaptive bound passes 1/2. Beyond it, a gain would become a penalty.
        step = lesser(greater(experts.eta[i] * regret, -0.5), 0.5)
        experts.score[i] += regret * (1 - step)
        experts.squares[i] += regret * regret


@kernel()
def _weigh_boa(table: Array, scalars: Array) -> None:
    _weigh_by_rates(RatesRows(table), RatesScalars(scalars), 0.0)


class BOA(ManyRates):
    """Bernstein online aggregation: exponential weights with a penalty for variance.

    Each expert has a learning rate of its own, and each round does this::

        regret = weights @ losses - losses
        score += regret - eta * regret**2
        squares += regret**2
        eta = min(1/2, sqrt(ln(N) / squares))
        weights = normalise(eta * exp(eta * score))

    References
    ----------
    Wintenberger, "Optimal Learning with Bernstein Online Aggregation". This is the version with a
    rate for each expert and a known range. The author linearises the loss, which here is
    ``linearize=True``.

    Examples
    --------
    >>> from skaggregate import play
    >>> from skaggregate.rules import BOA
    >>> play([[0.0, 1.0]], BOA()).final_weights.round(3)
    array([0.622, 0.378])
    """

    _kernels = Kernels("boa", _update_boa, _weigh_boa, _log_weights_by_rates)


class PolyRows(PerExpert):
    """Both are in units of the largest |r| so far, so that no square overflows."""

    regret: Array  # Σ r
    squares: Array  # Σ r²


class PolyScalars(Scalars):
    given_offset: float  # 0 if none was given
    largest: float  # of |r| so far


@inner()
def _offset(given: float, largest: float) -> float:
    return max(given / largest / largest, 1e-300) if given else 1.0


@kernel()
def _update_poly(table: Array, scalars: Array) -> None:
    experts, s = PolyRows(table), PolyScalars(scalars)
    least, greatest = extent(experts.seen)
    if least == greatest:
        return
    mean = dot(experts.weights, experts.seen)
    largest = max(s.largest, mean - least, greatest - mean, 1e-300)
    shrink = s.largest / largest
    inverse = 1 / largest
    s.largest = largest
    for i in range(experts.seen.size):
        regret = mean - experts.seen[i]
        regret = regret * inverse if abs(regret) > _RESIDUE * mean else 0.0
        experts.regret[i] = experts.regret[i] * shrink + regret
        experts.squares[i] = experts.squares[i] * (shrink * shrink) + regret * regret


@kernel(SUMS)
def _weigh_poly(table: Array, scalars: Array) -> None:
    experts, s = PolyRows(table), PolyScalars(scalars)
    weights = experts.weights
    offset = _offset(s.given_offset, s.largest)
    total = 0.0
    kept = 0.0
    for i in range(weights.size):
        regret = experts.regret[i] if experts.regret[i] > 0 else 0.0
        term = experts.copies[i] * regret / (offset + experts.squares[i])
        weights[i] = term
        total += term
    for i in range(weights.size):
        term = weights[i] if weights[i] > _RESIDUE * total else 0.0
        term = term if total > 0 else experts.copies[i]
        weights[i] = term
        kept += term
    multiply(weights, 1 / kept)


class MLPoly(CompiledRule):
    """ML-Poly: weight only for the experts that have done better than we have.

    It finds its own scale, so it needs no bound on the losses. With ``linearize=True`` it is the
    default rule of the R package opera. Each round does this::

        r = weights @ losses - losses
        regret += r
        squares += r**2
        weights = normalise(max(regret, 0) / (offset + squares))

    If no regret is positive, it plays the prior.

    Parameters
    ----------
    offset : float or None, default=None
        With None it is the largest ``r**2`` of any expert so far, as in opera. The published rule
        and its guarantee need ``offset=1`` and a fixed ``loss_bound``.

    References
    ----------
    Gaillard, Stoltz and van Erven, "A Second-order Bound with Excess Losses".

    Examples
    --------
    >>> from skaggregate import play
    >>> from skaggregate.rules import MLPoly
    >>> play([[0.0, 0.2, 1.0]], MLPoly()).final_weights.round(3)
    array([0.606, 0.394, 0.   ])
    """

    needs_bound = False
    _kernels = Kernels("ml_poly", _update_poly, _weigh_poly, logs_of_weights)
    _rows = PolyRows
    _scalars = PolyScalars

    def __init__(self, offset: float | None = None) -> None:
        self.offset = offset

    def _constants(self) -> dict[str, float]:
        offset = self._optional("offset")
        return {"given_offset": offset, "largest": math.sqrt(offset)}

    def _adopt(self, table: Array, scalars: Array, log_target: Array, added: bool) -> None:
        experts, s = PolyRows(table), PolyScalars(scalars)
        regret = experts.regret
        regret[(experts.weights == 0) & (regret > 0)] = 0.0  # residues, and the newcomer
        if not (regret > 0).any():
            set_prior(table, scalars, np.exp(log_target))
        elif added:
            per_regret = experts.copies / (_offset(s.given_offset, s.largest) + experts.squares)
            odds = math.exp(log_target[-1]) / np.exp(log_target[:-1]).sum()
            regret[-1] = odds * (np.maximum(regret, 0) @ per_regret) / per_regret[-1]
