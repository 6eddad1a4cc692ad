"""Hedge, FTRL-CARE and Meta-CARE, to be read beside the paper.

Bilodeau, Negrea and Roy, "Relaxing the I.I.D. Assumption: Adaptively Minimax Optimal Regret via
Root-Entropic Regularization", arXiv:2007.06552.

Each rule has its state, its kernels and its class, whose docstring gives the recurrence. After each
round the loop calls a rule's *update*, which learns from the losses, and then its *weigh*, which
writes the weights for the next round. Its *log_weights* gives the same weights in logs.

========================  =======================================================================
In the paper              Here
========================  =======================================================================
ℓ(t), a round's losses    ``experts.seen``
L(t), their totals        ``experts.behind``, which is L(t) - min L(t). No weight changes by that.
w(t + 1)                  ``experts.weights``
t                         ``s.elapsed``
t + 1                     ``s.elapsed + s.widest``
log N                     ``s.log_n``
========================  =======================================================================

Two things are ours, and vanish in the paper's setting. Under the adaptive bound `elapsed` and
`widest` measure the losses' spread, where under a fixed one they are t and 1. And an expert counts
as ``experts.copies`` identical experts, which is 1 unless there is a prior.
"""

import math

from .._engine.jit import NO_NAN, SUMS, Array, inner, kernel
from .._engine.state import Kernels, Scalars
from .._engine.vector import (
    UNDERFLOW,
    accumulate,
    exp_negative,
    exponentiate,
    greater,
    lesser,
    log_exponentiate,
    multiply,
)
from .._input.parameters import check_number
from ._base import ExponentialRows, ExponentialWeights


class PaperRule(ExponentialWeights):
    def _constants(self) -> dict[str, float]:
        names = [name for name in self._scalars.places if name.startswith("c_")]
        return {name: check_number(name, getattr(self, name), above=0) for name in names}


@kernel()
def _add_losses(table: Array, scalars: Array) -> None:
    """L(t) = L(t - 1) + ℓ(t): the update of Hedge and of FTRL-CARE."""
    experts = ExponentialRows(table)
    accumulate(experts.behind, experts.seen)


# Hedge: Section 7, "Performance of D.Hedge", with g(N) = c_hedge * sqrt(log N).


class HedgeScalars(Scalars):
    c_hedge: float
    eta_hedge: float


@inner()
def _hedge(experts: ExponentialRows, s: "HedgeScalars | MetaScalars", out: Array) -> float:
    """Leave Hedge's weights in `out`, not yet normalised, and return their sum."""
    t_plus_1 = s.elapsed + s.widest
    s.eta_hedge = s.c_hedge * math.sqrt(s.log_n / t_plus_1) if t_plus_1 > 0 else 0.0
    return exponentiate(experts.behind, experts.copies, s.eta_hedge, out)


@kernel()
def _weigh_hedge(table: Array, scalars: Array) -> None:
    experts, s = ExponentialRows(table), HedgeScalars(scalars)
    multiply(experts.weights, 1 / _hedge(experts, s, experts.weights))


@kernel()
def _log_weights_of_hedge(table: Array, scalars: Array, present: Array, out: Array) -> None:
    experts, s = ExponentialRows(table), HedgeScalars(scalars)
    log_exponentiate(experts.behind, experts.copies, s.eta_hedge, out)


class Hedge(PaperRule):
    """Decreasing Hedge: exponential weights at a learning rate that falls with time.

    It is the classic rule. Its regret has the best possible order on i.i.d. data and on adversarial
    data, but not in between. With N experts whose total losses after t rounds are L, it plays::

        eta_hedge = c_hedge * sqrt(ln(N) / (t + 1))
        weights = softmax(-eta_hedge * L)

    Parameters
    ----------
    c_hedge : float, default=1.0
        Scales the learning rate. A larger value commits to the leader sooner.

    References
    ----------
    Bilodeau, Negrea and Roy, arXiv:2007.06552, Section 7.

    Examples
    --------
    >>> from skaggregate import play
    >>> from skaggregate.rules import Hedge
    >>> play([[0.0, 1.0]] * 10, Hedge()).final_weights.round(3)
    array([0.925, 0.075])
    """

    _kernels = Kernels("hedge", _add_losses, _weigh_hedge, _log_weights_of_hedge)
    _scalars = HedgeScalars
    _rates = ("eta_hedge",)

    def __init__(self, c_hedge: float = 1.0) -> None:
        self.c_hedge = c_hedge


# FTRL-CARE: Section 8.2 defines it, and this is its algorithm in Appendix F, "Implementing
# FTRL-CARE and Meta-CARE". The paper's c1 and c2 are c_care1 and c_care2.


class CareScalars(Scalars):
    c_care1: float
    c_care2: float
    root: float  # sqrt(c_care2 + H(weights)), kept to start the next round's search
    eta_care: float


@inner()
def _care(experts: ExponentialRows, s: CareScalars, out: Array) -> float:
    """Leave FTRL-CARE's weights in `out`, not yet normalised, and return their sum."""
    t_plus_1 = s.elapsed + s.widest
    pace = 2 * s.c_care1 / math.sqrt(t_plus_1) if t_plus_1 > 0 else 0.0
    # The paper solves for eta_care = pace * sqrt(c_care2 + H), and we for that square root.
    s.root, total = _solve_care(
        experts.behind, experts.copies, s.log_n, pace, s.c_care2, s.root, out
    )
    s.eta_care = pace * s.root
    return total


@kernel()
def _weigh_care(table: Array, scalars: Array) -> None:
    experts, s = ExponentialRows(table), CareScalars(scalars)
    multiply(experts.weights, 1 / _care(experts, s, experts.weights))


@kernel()
def _log_weights_of_care(table: Array, scalars: Array, present: Array, out: Array) -> None:
    experts, s = ExponentialRows(table), CareScalars(scalars)
    log_exponentiate(experts.behind, experts.copies, s.eta_care, out)


class FTRLCARE(PaperRule):
    """Follow the regularised leader, with the square root of the entropy as the regulariser.

    Its learning rate follows the number of experts that are still in contention, so a crowd of poor
    experts costs it little. With total losses L after t rounds, and H for entropy, it plays the one
    solution of::

        eta_care = 2 * c_care1 * sqrt((c_care2 + H(weights)) / (t + 1))
        weights = softmax(-eta_care * L)

    Parameters
    ----------
    c_care1 : float, default=1.0
        Scales the learning rate.
    c_care2 : float, default=1.0
        Is added to the entropy, so it sets the rate once a single expert is left.

    References
    ----------
    Bilodeau, Negrea and Roy, arXiv:2007.06552, Section 8.2 and Appendix F.

    Examples
    --------
    >>> from skaggregate import play
    >>> from skaggregate.rules import FTRLCARE
    >>> play([[0.0, 1.0]] * 10, FTRLCARE()).final_weights.round(3)
    array([0.998, 0.002])
    """

    _kernels = Kernels("ftrl_care", _add_losses, _weigh_care, _log_weights_of_care)
    _scalars = CareScalars
    _rates = ("eta_care",)

    def __init__(self, c_care1: float = 1.0, c_care2: float = 1.0) -> None:
        self.c_care1 = c_care1
        self.c_care2 = c_care2


# Meta-CARE: Section 10, "CARE if you can, Hedge if you must, or Meta-CARE for all".


class MetaRows(ExponentialRows):
    hedge: Array  # Hedge's weights, times hedge_sum
    care: Array  # FTRL-CARE's weights, times care_sum


class MetaScalars(CareScalars):
    c_hedge: float
    c_meta: float
    eta_hedge: float
    hedge_sum: float
    care_sum: float
    hedge_minus_care: float  # the difference of the two total meta-losses


@inner()
def _update_meta(table: Array, scalars: Array) -> None:
    experts, s = MetaRows(table), MetaScalars(scalars)
    hedge_loss, care_loss = _two_dots(experts.hedge, experts.care, experts.seen)
    s.hedge_minus_care += hedge_loss / s.hedge_sum - care_loss / s.care_sum
    accumulate(experts.behind, experts.seen)


@inner()
def _log_odds_of_care(s: MetaScalars) -> float:
    t = s.elapsed
    return s.c_meta * s.hedge_minus_care / math.sqrt(t) if t > 0 else 0.0


@inner()
def _weigh_meta(table: Array, scalars: Array) -> None:
    experts, s = MetaRows(table), MetaScalars(scalars)
    # The paper's fraction, with its numerator and denominator divided by Hedge's exponential.
    q, one_minus_q = _logistic_shares(_log_odds_of_care(s))
    s.hedge_sum = _hedge(experts, s, experts.hedge)
    s.care_sum = _care(experts, s, experts.care)
    hedge_factor = q / s.hedge_sum
    care_factor = one_minus_q / s.care_sum
    for i in range(experts.weights.size):
        experts.weights[i] = hedge_factor * experts.hedge[i] + care_factor * experts.care[i]


@kernel()
def _log_weights_of_meta(table: Array, scalars: Array, present: Array, out: Array) -> None:
    experts, s = MetaRows(table), MetaScalars(scalars)
    care_offset = _log_odds_of_care(s) + math.log(s.hedge_sum / s.care_sum)
    for i in range(out.size):
        hedge = -s.eta_hedge * experts.behind[i]
        care = care_offset - s.eta_care * experts.behind[i]
        both = max(hedge, care) + math.log1p(math.exp(-abs(hedge - care)))
        out[i] = math.log(experts.copies[i]) + both


class MetaCARE(PaperRule):
    """Meta-CARE: Hedge and FTRL-CARE, mixed according to how well each has done.

    It is the default rule. Its regret has the best possible order on i.i.d. data, on adversarial
    data and in between, and it need not be told which it faces. Let `hedge` and `care` be the
    weights of :class:`Hedge` and :class:`FTRLCARE`. After round t, it sets::

        hedge_minus_care += hedge @ losses - care @ losses

    It then lets both learn from the round, and plays::

        q = 1 / (1 + exp(c_meta * hedge_minus_care / sqrt(t)))
        weights = q * hedge + (1 - q) * care

    Parameters
    ----------
    c_hedge : float, default=1.0
        As in :class:`Hedge`. The paper's theorem sets it to ``sqrt(ln N)``. Hedge's rate has that
        factor already, so the default here is 1.
    c_care1, c_care2 : float, default=1.0
        As in :class:`FTRLCARE`.
    c_meta : float, default=1.0
        How fast the mix moves to the better of the two.

    References
    ----------
    Bilodeau, Negrea and Roy, arXiv:2007.06552, Section 10.

    Examples
    --------
    >>> from skaggregate import play
    >>> from skaggregate.rules import MetaCARE
    >>> play([[0.0, 1.0]] * 10, MetaCARE()).final_weights.round(3)
    array([0.969, 0.031])
    """

    _kernels = Kernels("meta_care", _update_meta, _weigh_meta, _log_weights_of_meta)
    _rows = MetaRows
    _scalars = MetaScalars
    _rates = ("eta_hedge", "eta_care")

    def __init__(
        self, c_hedge: float = 1.0, c_care1: float = 1.0, c_care2: float = 1.0, c_meta: float = 1.0
    ) -> None:
        self.c_hedge = c_hedge
        self.c_care1 = c_care1
        self.c_care2 = c_care2
        self.c_meta = c_meta


# The rest is numerical method, and no part of the paper.


@inner()
def _logistic_shares(x: float) -> tuple[float, float]:
    """q = 1 / (1 + exp(x)) and 1 - q, with no overflow, and no digits lost from the smaller."""
    odds = exp_negative(abs(x))
    smaller = odds / (1 + odds)
    larger = 1 / (1 + odds)
    return (smaller, larger) if x > 0 else (larger, smaller)


@inner(SUMS)
def _two_dots(first: Array, second: Array, losses: Array) -> tuple[float, float]:
    first_total = second_total = 0.0
    for i in range(losses.size):
        first_total += first[i] * losses[i]
        second_total += second[i] * losses[i]
    return first_total, second_total


@inner(NO_NAN)
def _exponentiate_with_moments(
    behind: Array, copies: Array, rate: float, out: Array
) -> tuple[float, float, float, float, float]:
    """As `exponentiate`; also returns the first four moments of z = rate * behind."""
    total = first = second = third = fourth = 0.0
    for i in range(out.size):
        z = lesser(rate * behind[i], UNDERFLOW)
        term = copies[i] * exp_negative(z)
        out[i] = term
        square = z * z
        weighted_square = term * square
        total += term
        first += term * z
        second += weighted_square
        third += weighted_square * z
        fourth += weighted_square * square
    share = 1.0 / total
    return total, first * share, second * share, third * share, fourth * share


@inner()
def _shift_rate(behind: Array, change: float, terms: Array) -> None:
    """Multiply terms by exp(-change * behind), for a change so small that a series will do."""
    for i in range(terms.size):
        x = lesser(greater(-change * behind[i], -1.0), 1.0)  # beyond, the term is 0 already
        terms[i] *= 1.0 + x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24))))


@inner()
def _solve_care(
    behind: Array, copies: Array, log_n: float, pace: float, c_care2: float, root: float, out: Array
) -> tuple[float, float]:
    """Solve root² = c_care2 + entropy(softmax(-pace * root * behind)), from the last `root`.

    Leaves the weights in `out`, not yet normalised, and returns the root and their sum. One pass
    gives the equation's first three derivatives, as cumulants of the losses, so a fourth-order
    step from the last round's root is usually exact at once.
    """
    low = math.sqrt(c_care2)
    high = math.sqrt(c_care2 + log_n)
    root = lesser(greater(root, low), high)
    total = 1.0
    for attempt in range(200):
        total, m1, m2, m3, m4 = _exponentiate_with_moments(behind, copies, pace * root, out)
        k2 = greater(m2 - m1 * m1, 0.0)
        k3 = m3 - m1 * (3 * k2 + m1 * m1)
        k4 = m4 - 4 * m1 * k3 - 3 * k2 * k2 - m1 * m1 * (6 * k2 + m1 * m1)
        square = root * root
        residual = square - c_care2 - (math.log(total) + m1)
        # Invert the Taylor series of the residual in the relative change of the root.
        inverse_slope = 1.0 / (2 * square + k2)
        newton = -residual * inverse_slope
        bend = 0.5 - 0.5 * k3 * inverse_slope
        twist = (k4 - 2 * k3) * inverse_slope * (1 / 6)
        step = newton * (1 + newton * (newton * (2 * bend * bend - twist) - bend))
        if (newton * newton) ** 2 * (1 + m4) < 1e-13:
            _shift_rate(behind, pace * root * step, out)
            # The moments give the sum of that same series.
            total *= 1 - step * (
                m1 - step * (m2 * (1 / 2) - step * (m3 * (1 / 6) - step * m4 * (1 / 24)))
            )
            return root * (1 + step), total
        # The root may lie on the bracket's end, so a step is clamped to it rather than refused.
        if residual > 0:
            high = root
        else:
            low = root
        proposal = root * (1 + (step if abs(newton) < 0.1 else newton))
        proposal = lesser(greater(proposal, low), high)
        stalled = proposal == root or (attempt > 4 and attempt % 2 == 1)
        root = math.sqrt(low * high) if stalled else proposal
    return root, total
