"""Four classic rules: follow the leader, AdaHedge, Prod and fixed share.

Each has its state, its kernels and its class, as in `_care`.
"""

import math

import numpy as np

from .._engine.jit import SUMS, Array, inner, kernel
from .._engine.state import Kernels, PerExpert, Scalars
from .._engine.vector import (
    accumulate,
    add,
    exp_negative,
    exponentiate,
    extent,
    log1p_ratio,
    log_exponentiate,
    multiply,
    rescale,
)
from ._base import (
    CompiledRule,
    ExponentialRows,
    ExponentialWeights,
    log_pool_size,
    logs_of_weights,
    loss_span,
    set_prior,
)

# Totals this close are tied. Otherwise rounding, and so the units, would pick among equals.
_TIED = 1 + 1e-12
# Stands for AdaHedge's gap of 0, whose infinite rate follows the leader.
_LEAST_GAP = 1e-300


class LeaderRows(PerExpert):
    total: Array  # the expert's total loss


@kernel()
def _update_leader(table: Array, scalars: Array) -> None:
    experts = LeaderRows(table)
    add(experts.total, experts.seen)


@kernel(SUMS)
def _weigh_leader(table: Array, scalars: Array) -> None:
    experts = LeaderRows(table)
    least = extent(experts.total)[0]
    limit = max(least, least * _TIED)
    leaders = 0.0
    for i in range(experts.weights.size):
        term = experts.copies[i] * (experts.total[i] <= limit)
        experts.weights[i] = term
        leaders += term
    multiply(experts.weights, 1 / leaders)


@kernel()
def _log_weights_of_leader(table: Array, scalars: Array, present: Array, out: Array) -> None:
    experts = LeaderRows(table)
    least = math.inf
    for i in range(out.size):
        if present[i]:
            least = min(least, experts.total[i])
    for i in range(out.size):
        out[i] = math.log(experts.copies[i]) if experts.total[i] <= least * _TIED else -math.inf


class Leader(CompiledRule):
    """Follow the leader: all the weight goes to the expert with the least loss so far.

    It is hard to beat when one expert is steadily the best. It has no guarantee, though: where the
    lead keeps changing hands, its regret grows in proportion to the number of rounds.

    Tied leaders share the weight according to the prior. When the leader's forecast is missing, the
    best of the other experts stands in.

    Examples
    --------
    >>> from skaggregate import play
    >>> from skaggregate.rules import Leader
    >>> play([[0.2, 0.2, 0.3]], Leader()).final_weights
    array([0.5, 0.5, 0. ])
    """

    needs_bound = False
    _kernels = Kernels("leader", _update_leader, _weigh_leader, _log_weights_of_leader)
    _rows = LeaderRows

    def _adopt(self, table: Array, scalars: Array, log_target: Array, added: bool) -> None:
        experts = LeaderRows(table)
        leading = np.isfinite(log_target)
        experts.total[leading] = experts.total.min()
        if added:  # it ties with the leaders, so only the prior can give it its share
            prior = experts.copies.copy()
            first = np.argmax(leading)
            prior[-1] = prior[first] * math.exp(log_target[-1] - log_target[first])
            set_prior(table, scalars, prior)


class AdaHedgeScalars(Scalars):
    gap: float  # Δ, the total of the mean loss minus the mix loss
    eta: float
    weight_sum: float  # before the weights were normalised


@inner(SUMS)
def _rebase(experts: ExponentialRows, least: float) -> float:
    """Take `least` off the totals, and return how far this round's mean loss lies above it."""
    excess = 0.0
    for i in range(experts.behind.size):
        experts.behind[i] -= least
        excess += experts.weights[i] * (experts.seen[i] - least)
    return excess


@kernel()
def _update_adahedge(table: Array, scalars: Array) -> None:
    experts, s = ExponentialRows(table), AdaHedgeScalars(scalars)
    # The mix loss comes from the totals, as the weights may have underflowed.
    add(experts.behind, experts.seen)
    excess = _rebase(experts, extent(experts.behind)[0])
    after = exponentiate(experts.behind, experts.copies, s.eta, experts.scratch)
    if excess > 0 or s.gap > 0:
        s.gap += max(excess + math.log(after / s.weight_sum) / s.eta, 0.0)


@kernel()
def _weigh_adahedge(table: Array, scalars: Array) -> None:
    experts, s = ExponentialRows(table), AdaHedgeScalars(scalars)
    s.eta = log_pool_size(s.log_n) / max(s.gap, _LEAST_GAP)
    s.weight_sum = exponentiate(experts.behind, experts.copies, s.eta, experts.weights)
    multiply(experts.weights, 1 / s.weight_sum)


@kernel()
def _log_weights_of_adahedge(table: Array, scalars: Array, present: Array, out: Array) -> None:
    experts, s = ExponentialRows(table), AdaHedgeScalars(scalars)
    log_exponentiate(experts.behind, experts.copies, s.eta, out)


class AdaHedge(ExponentialWeights):
    """AdaHedge: exponential weights with a learning rate that adapts to the data.

    It finds its own scale, so it needs no bound on the losses. With N experts whose total losses
    are L, it plays::

        eta = ln(N) / gap
        weights = softmax(-eta * L)

    Each round adds to the gap the amount by which the mean loss exceeds the mix loss::

        gap += weights @ losses + ln(weights @ exp(-eta * losses)) / eta

    References
    ----------
    De Rooij, van Erven, Grünwald and Koolen, "Follow the Leader If You Can, Hedge If You Must".

    Examples
    --------
    >>> from skaggregate import play
    >>> from skaggregate.rules import AdaHedge
    >>> play([[0.0, 1.0]], AdaHedge()).final_weights.round(3)
    array([0.8, 0.2])
    """

    needs_bound = False
    _kernels = Kernels("adahedge", _update_adahedge, _weigh_adahedge, _log_weights_of_adahedge)
    _scalars = AdaHedgeScalars

    def _adopt(self, table: Array, scalars: Array, log_target: Array, added: bool) -> None:
        if AdaHedgeScalars(scalars).gap > 0:
            super()._adopt(table, scalars, log_target, added)
        else:
            set_prior(table, scalars, np.exp(log_target))


class ProdScalars(Scalars):
    given_rate: float  # 0 if none was given
    eta: float


@inner()
def _prod_rate(s: ProdScalars, t: float) -> float:
    if t == 0:
        return 0.0
    if s.given_rate:
        return s.given_rate / loss_span(s.widest)
    return min(0.5 / loss_span(s.widest), math.sqrt(log_pool_size(s.log_n) / t))


@kernel()
def _update_prod(table: Array, scalars: Array) -> None:
    """Prod is exponential weights on the losses -ln(1 - η ℓ) / η."""
    experts, s = ExponentialRows(table), ProdScalars(scalars)
    eta = _prod_rate(s, s.elapsed)
    for i in range(experts.seen.size):
        experts.scratch[i] = experts.seen[i] * log1p_ratio(-eta * experts.seen[i])
    accumulate(experts.behind, experts.scratch)


@kernel()
def _weigh_prod(table: Array, scalars: Array) -> None:
    experts, s = ExponentialRows(table), ProdScalars(scalars)
    s.eta = _prod_rate(s, s.elapsed + s.widest)
    total = exponentiate(experts.behind, experts.copies, s.eta, experts.weights)
    multiply(experts.weights, 1 / total)


@kernel()
def _log_weights_of_prod(table: Array, scalars: Array, present: Array, out: Array) -> None:
    experts, s = ExponentialRows(table), ProdScalars(scalars)
    log_exponentiate(experts.behind, experts.copies, s.eta, out)


class Prod(ExponentialWeights):
    """Prod: each round multiplies an expert's weight by ``1 - eta * loss``.

    Large losses cost more than in proportion, so of two experts with the same mean loss it prefers
    the steadier.

    Parameters
    ----------
    rate : float or None, default=None
        A constant `eta` of at most 1/2, which gives the published rule. With None, round t has
        ``eta = min(1/2, sqrt(ln(N) / t))``, and as the rate falls the weights are raised to the
        power of the new rate over the old. That schedule is ours: the authors restart instead.

    References
    ----------
    Cesa-Bianchi, Mansour and Stoltz, "Improved Second-Order Bounds for Prediction with Expert
    Advice".

    Examples
    --------
    >>> from skaggregate import play
    >>> from skaggregate.rules import Prod
    >>> play([[0.0, 1.0]] * 2, Prod(rate=0.5)).final_weights.round(3)
    array([0.8, 0.2])
    """

    _kernels = Kernels("prod", _update_prod, _weigh_prod, _log_weights_of_prod)
    _scalars = ProdScalars

    def __init__(self, rate: float | None = None) -> None:
        self.rate = rate

    def _constants(self) -> dict[str, float]:
        rate = self._optional("rate")
        if rate > 0.5:
            raise ValueError(f"rate must be at most 0.5, got {self.rate!r}.")
        return {"given_rate": rate}


class ShareRows(PerExpert):
    mass: Array  # the weights themselves: the share keeps them from underflowing


class ShareScalars(Scalars):
    given_share: float  # each is 0 if none was given
    given_rate: float


@inner()
def _share_rate(s: ShareScalars) -> float:
    if s.given_rate:
        return s.given_rate / loss_span(s.widest)
    if s.elapsed == 0:
        return 0.0
    return 2 * math.sqrt((s.log_n + math.log(s.n_rounds + 1)) / s.elapsed)


@inner(SUMS)
def _discount(experts: ShareRows, eta: float, least: float) -> tuple[float, float]:
    """Multiply the mass by exp(-eta * loss), and return its sum and that of the copies."""
    total = n_copies = 0.0
    for i in range(experts.mass.size):
        term = experts.mass[i] * exp_negative(eta * (experts.seen[i] - least))
        experts.mass[i] = term
        total += term
        n_copies += experts.copies[i]
    return total, n_copies


@kernel()
def _update_share(table: Array, scalars: Array) -> None:
    experts, s = ShareRows(table), ShareScalars(scalars)
    total, n_copies = _discount(experts, _share_rate(s), extent(experts.seen)[0])
    share = s.given_share if s.given_share else 1 / (s.n_rounds + 1)
    kept = (1 - share) / total
    returned = share / n_copies
    for i in range(experts.mass.size):
        experts.mass[i] = kept * experts.mass[i] + returned * experts.copies[i]


@kernel()
def _weigh_share(table: Array, scalars: Array) -> None:
    experts = ShareRows(table)
    rescale(experts.mass, 0.0, 1.0, experts.weights)


class FixedShare(CompiledRule):
    """Fixed share: exponential weights that can follow a changing best expert.

    Each round hands a share of the weight back to the prior. So no expert falls far behind, and any
    of them can soon take over::

        weights = normalise(weights * exp(-rate * losses))
        weights = (1 - share) * weights + share * prior

    Parameters
    ----------
    share : float or None, default=None
        Between 0 and 1. Set it to about the number of switches that you expect per round. With
        None, round t has ``1 / (t + 1)``. That schedule is ours.
    rate : float or None, default=None
        The learning rate. With None, round t has ``2 * sqrt(ln(N * (t + 1)) / t)``. That schedule
        is ours too.

    References
    ----------
    Herbster and Warmuth, "Tracking the Best Expert". They hand the share to the N - 1 other
    experts, which is this rule with ``share`` multiplied by ``N / (N - 1)``.

    Examples
    --------
    >>> from skaggregate import play
    >>> from skaggregate.rules import FixedShare
    >>> losses = [[0.0, 1.0]] * 100 + [[1.0, 0.0]] * 10
    >>> play(losses, FixedShare(share=0.02, rate=2.0)).final_weights.round(2)
    array([0.01, 0.99])
    """

    _kernels = Kernels("fixed_share", _update_share, _weigh_share, logs_of_weights)
    _rows = ShareRows
    _scalars = ShareScalars

    def __init__(self, share: float | None = None, rate: float | None = None) -> None:
        self.share = share
        self.rate = rate

    def _constants(self) -> dict[str, float]:
        share = self._optional("share", below=1)
        return {"given_share": share, "given_rate": self._optional("rate")}

    def _prepare(self, table: Array, scalars: Array) -> None:
        ShareRows(table).mass = PerExpert(table).weights

    def _adopt(self, table: Array, scalars: Array, log_target: Array, added: bool) -> None:
        ShareRows(table).mass = np.exp(log_target)
