"""Upper and lower bounds on regret. A lower bound is what some adversary can force."""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.stats import binom

from .._engine.jit import Array
from .._input.parameters import check_number
from .._input.table import as_floats
from ..rules import FTRLCARE, Hedge, MetaCARE
from ..rules._names import PAPER_RULES, RuleLike, resolve_rule

PaperRule: TypeAlias = Hedge | FTRLCARE | MetaCARE
# A float for one horizon, and an array for several.
Bound: TypeAlias = float | Array


def worst_case_bound(rule: RuleLike, n_rounds: ArrayLike, n_experts: float) -> Bound:
    """Bound the regret on every sequence of losses in [0, 1].

    * Hedge: ``sqrt((T + 1) ln N) * (1 / c_hedge + c_hedge)``.
    * FTRL-CARE: ``sqrt((T + 1) (ln N + c_care2)) * (1 / c_care1 + 1.5 c_care1)``.
    * Meta-CARE: the smaller of the two, plus ``sqrt(T + 1) * (ln 2 / c_meta + 0.75 c_meta)``.

    Parameters
    ----------
    rule : {"hedge", "ftrl-care", "meta-care"} or Rule
        One of the paper's three rules. A rule object supplies its own constants.
    n_rounds : float or array-like
        The number of rounds, T.
    n_experts : float
        The number of experts, N. With a prior it is ``sum(prior) / min(prior)``.

    Returns
    -------
    float or ndarray
        Shaped like `n_rounds`. It is 0 for a single expert.

    Examples
    --------
    >>> from skaggregate.theory import worst_case_bound
    >>> worst_case_bound("meta-care", [100, 10_000], n_experts=10).round(1)
    array([ 45. , 447.8])
    """
    checked = _check_rule(rule)
    rounds = _check_rounds(n_rounds)
    log_n = math.log(_check_size("n_experts", n_experts))
    return _float_or_array(_worst_case(checked, rounds, log_n))


def expected_regret_bound(
    rule: RuleLike, n_rounds: ArrayLike, n_experts: float, n_effective: float, gap: float
) -> Bound:
    """Bound the expected regret, given the number of effective experts and their gap.

    It holds however an adversary picks each round's distribution from a convex set with these
    two quantities. The paper's sharper bound starts at :func:`adaptation_time`. Before then, and
    wherever it is the smaller, :func:`worst_case_bound` is returned, so the result is a valid
    bound for every T. A single run may exceed it.

    For Meta-CARE the paper states only the order. The constants here are ours, found by following
    its proof: the smaller of the two learners' bounds plus the cost of mixing them, which stops
    growing if there is only one effective expert.

    Parameters
    ----------
    rule : {"hedge", "ftrl-care", "meta-care"} or Rule
        One of the paper's three rules.
    n_rounds : float or array-like
        The number of rounds, T.
    n_experts : float
        The number of experts, N. With a prior it is ``sum(prior) / min(prior)``.
    n_effective : float
        The number of effective experts, N0. With a prior it counts copies too: it is the sum of
        their prior weights over ``min(prior)``. :func:`effective_experts` gives both numbers.
    gap : float
        Their gap, in (0, 1]. It may be infinite if every expert is effective.

    Returns
    -------
    float or ndarray
        Shaped like `n_rounds`.

    Examples
    --------
    With one effective expert, the bound stops growing.

    >>> from skaggregate.theory import expected_regret_bound
    >>> expected_regret_bound("hedge", [1e2, 1e4, 1e6], 10, n_effective=1, gap=0.5).round()
    array([ 30., 160., 160.])
    """
    checked = _check_rule(rule)
    rounds = _check_rounds(n_rounds)
    total, effective = _check_sizes(n_experts, n_effective)
    gap = _check_gap(gap, all_effective=effective == total)
    if effective == total:
        return _float_or_array(_worst_case(checked, rounds, math.log(total)))
    if total < 2:
        raise ValueError(f"n_experts must be at least 2 if one is not effective, got {total}.")
    return _float_or_array(_expected(checked, rounds, math.log(total), math.log(effective), gap))


def adaptation_time(rule: RuleLike, n_experts: float, gap: float) -> float:
    """Return the first round from which the paper's bound in terms of the gap holds.

    Only the proof needs this time. A rule does not know it, and usually adapts much sooner.

    Parameters
    ----------
    rule : {"hedge", "ftrl-care", "meta-care"} or Rule
        For Meta-CARE, the result is the later of its two learners' times.
    n_experts : float
        The number of experts, at least 2. With a prior it is ``sum(prior) / min(prior)``.
    gap : float
        The gap, in (0, 1].

    Returns
    -------
    float
        A whole number, of order ``1 / gap**2``.

    Examples
    --------
    >>> from skaggregate.theory import adaptation_time
    >>> adaptation_time("ftrl-care", n_experts=256, gap=0.5)
    768.0
    """
    if _check_size("n_experts", n_experts) < 2:
        raise ValueError(f"n_experts must be at least 2 for there to be a gap, got {n_experts}.")
    return _adaptation_time(_check_rule(rule), math.log(n_experts), _check_gap(gap))


def _learners(rule: MetaCARE) -> tuple[Hedge, FTRLCARE]:
    return Hedge(rule.c_hedge), FTRLCARE(rule.c_care1, rule.c_care2)


def _mixing_cost(rule: MetaCARE, rounds: Bound) -> Bound:
    return np.sqrt(rounds + 1) * (math.log(2) / rule.c_meta + 0.75 * rule.c_meta)


def _care_constants(rule: FTRLCARE) -> tuple[float, float, float, float]:
    """Those of the paper's theorem on FTRL-CARE, under its names."""
    c1 = rule.c_care1
    c2 = rule.c_care2
    C1 = 1 / c1 + 1.5 * c1
    C2 = math.sqrt(2) * C1 * (1 / (c1 * math.sqrt(c2)) + 1 / c2)
    C3 = math.sqrt(2) * (8 + 12 * c1**2) / (3 * c1**2 * math.sqrt(c2))
    C4 = max(c2, 3 * c1 * math.sqrt(c2) + 1.25 * c1**2 * c2)
    return C1, C2, C3, C4


def _worst_case(rule: PaperRule, rounds: Array, log_n: float) -> Array:
    if log_n == 0:
        return np.zeros_like(rounds)
    if isinstance(rule, Hedge):
        return np.sqrt((rounds + 1) * log_n) * (1 / rule.c_hedge + rule.c_hedge)
    if isinstance(rule, FTRLCARE):
        C1, *_ = _care_constants(rule)
        return C1 * np.sqrt((rounds + 1) * (log_n + rule.c_care2))
    hedge, care = (_worst_case(learner, rounds, log_n) for learner in _learners(rule))
    return np.minimum(hedge, care) + _mixing_cost(rule, rounds)


def _adaptation_time(rule: PaperRule, log_n: float, gap: float) -> float:
    if isinstance(rule, Hedge):
        g = rule.c_hedge * math.sqrt(log_n)
        root = (log_n + g**2 / 4 + g) / (g * gap)
        return float(np.ceil(8 * root * root)) + 1  # this theorem's inequality is strict
    if isinstance(rule, FTRLCARE):
        *_, C4 = _care_constants(rule)
        root = (log_n + C4) / (rule.c_care1 * gap)
        return float(np.ceil(2 * root * root / rule.c_care2))
    return max(_adaptation_time(learner, log_n, gap) for learner in _learners(rule))


def _expected(rule: PaperRule, rounds: Array, log_n: float, log_n0: float, gap: float) -> Array:
    if isinstance(rule, MetaCARE):
        hedge, care = (_expected(part, rounds, log_n, log_n0, gap) for part in _learners(rule))
        always = np.minimum(hedge, care) + _mixing_cost(rule, rounds)
        sharper: Bound = always
        if log_n0 == 0:
            sharper = hedge + _lasting_mixing_cost(rule, log_n, gap)
    else:
        always = _worst_case(rule, rounds, log_n)
        if isinstance(rule, Hedge):
            sharper = _hedge_with_gap(rule, rounds, log_n, log_n0, gap)
        else:
            sharper = _care_with_gap(rule, rounds, log_n, log_n0, gap)
    return np.where(
        rounds >= _adaptation_time(rule, log_n, gap), np.minimum(sharper, always), always
    )


def _hedge_with_gap(rule: Hedge, rounds: Array, log_n: float, log_n0: float, gap: float) -> Bound:
    g = rule.c_hedge * math.sqrt(log_n)
    slope = log_n / g + g
    if log_n0 == 0:
        return 5 / gap * (log_n / g * slope + 4 * (g**-2 + g**2)) + math.sqrt(2) * slope
    growing = 17 / 16 * np.sqrt(rounds) * (log_n0 / g + g)
    return growing + 32 / gap * log_n / g * slope + math.sqrt(2) * slope


def _care_with_gap(rule: FTRLCARE, rounds: Array, log_n: float, log_n0: float, gap: float) -> Bound:
    C1, C2, C3, C4 = _care_constants(rule)
    settling = (C2 * (log_n + C4) ** 1.5 + C3) / gap
    if log_n0 == 0:
        return settling + 6 / gap
    return settling + 33 / 32 * C1 * np.sqrt((rounds + 1) * (log_n0 + rule.c_care2))


def _lasting_mixing_cost(rule: MetaCARE, log_n: float, gap: float) -> float:
    """What Meta-CARE can lose to its Hedge over all time, with one effective expert.

    Up to the adaptation time it is the usual cost of mixing. Afterwards the learners differ by no
    more than the weight they leave on the other experts. The paper bounds each such weight's mean
    after t rounds by exp(a² / 2 - a gap sqrt(t / 2)), where a / sqrt(t + 1) is the learner's least
    rate. We sum that over t, as a first term plus an integral.
    """
    start = _adaptation_time(rule, log_n, gap)
    if start == math.inf:
        return math.inf
    cost = float(_mixing_cost(rule, start))
    root = math.sqrt(start)
    for a in rule.c_hedge * math.sqrt(log_n), 2 * rule.c_care1 * math.sqrt(rule.c_care2):
        decay = a * gap / math.sqrt(2)
        cost += math.exp(log_n + a**2 / 2 - decay * root) * (1 + 2 * (root + 1 / decay) / decay)
    return cost


def minimax_lower_bound(
    n_rounds: ArrayLike, n_experts: float, n_effective: float, gap: float
) -> Bound:
    """Return an expected regret that no rule can stay below on all streams of this kind.

    * With several effective experts, it is ``sqrt(T ln N0) / 10``, for a gap up to 1/2. The paper
      proves it for all large enough T, without saying how large. So this function checks each T
      against the game in the paper's proof. The check passes from the first round on for N0 up to
      10**8.
    * With one, it is ``ln N / (256 gap)``, for a gap below 1/4 and ``T >= ln N / (16 gap**2)``.
      The paper takes this from Mourtada and Gaïffas.

    Parameters
    ----------
    n_rounds : float or array-like
        The number of rounds, T.
    n_experts : float
        The number of experts, N.
    n_effective : float
        The number of effective experts, N0: a whole number.
    gap : float
        The least gap that the streams must have. It may be infinite if every expert is effective.

    Returns
    -------
    float or ndarray
        Shaped like `n_rounds`, with NaN where T is too small for the theorem.

    Raises
    ------
    ValueError
        If the theorem covers no T at all.

    Examples
    --------
    >>> from skaggregate.theory import minimax_lower_bound
    >>> minimax_lower_bound([10, 1000], n_experts=256, n_effective=1, gap=0.1).round(3)
    array([  nan, 0.217])
    """
    rounds = _check_rounds(n_rounds)
    total, effective = _check_sizes(n_experts, n_effective, whole=True)
    gap = _check_gap(gap, all_effective=effective == total)
    if total == 1:
        return _float_or_array(np.zeros_like(rounds))
    if effective == 1:
        if gap >= 0.25:
            raise ValueError(f"With one effective expert the bound needs gap < 1/4, got {gap}.")
        holds = rounds * 16 * gap**2 >= math.log(total)
        return _float_or_array(np.where(holds, math.log(total) / (256 * gap), np.nan))
    if gap > 0.5 and effective < total:
        raise ValueError(f"With several effective experts the bound needs gap <= 1/2, got {gap}.")
    rounds = np.floor(rounds)
    bound = np.sqrt(rounds * math.log(effective)) / 10
    return _float_or_array(np.where(_coin_tossing_forces(bound, rounds, effective), bound, np.nan))


def hedge_lower_bound(
    rule: RuleLike, n_rounds: ArrayLike, n_experts: float, n_effective: float
) -> Bound:
    """Return a regret that Hedge can be forced into, with several effective experts and gap 1/2.

    The paper's theorem has two parts, and the larger of those that apply is returned. Write c for
    ``c_hedge`` and g for ``c sqrt(ln N)``.

    * A fast rate, ``ln(N0 + 1) <= c² exp(-c² / 4) ln N / 72 - c² / 8``, costs
      ``c sqrt(T ln N) / (72 exp(c² / 4)) - 1 / (3 c²) - ln N / 3`` from ``T = 16 ln N / c²`` on.
    * A slow rate, ``g <= 2 sqrt(ln(N0 / 81))``, costs
      ``ln N0 sqrt(T) / (4 g) - 3 (ln N0 - g² / 8) ln N / g²`` from ``T = 32 / c²`` on.

    The first condition and the last term are those of the paper's proof. Its printed theorem claims
    more: it multiplies by ``exp(c² / 4)`` where the proof divides, and it drops a factor ``ln N``.

    Parameters
    ----------
    rule : "hedge" or Hedge
        A ``Hedge`` object supplies its own ``c_hedge``.
    n_rounds : float or array-like
        The number of rounds, T.
    n_experts : float
        The number of experts, N.
    n_effective : float
        The number of effective experts, N0: a whole number, at least 2.

    Returns
    -------
    float or ndarray
        Shaped like `n_rounds`, with NaN where T is too small for the theorem. At first it may be
        negative, and so says nothing.

    Raises
    ------
    ValueError
        If neither part applies.

    Examples
    --------
    >>> from skaggregate.theory import hedge_lower_bound
    >>> hedge_lower_bound("hedge", [1e3, 1e6], n_experts=2.0**200, n_effective=2).round(1)
    array([ nan, 80.8])
    """
    hedge = _check_rule(rule)
    rounds = _check_rounds(n_rounds)
    if not isinstance(hedge, Hedge):
        raise ValueError(f"This lower bound is for 'hedge' only, got {rule!r}.")
    total, effective = _check_sizes(n_experts, n_effective, whole=True)
    if effective < 2:
        raise ValueError(f"This lower bound needs n_effective >= 2, got {n_effective!r}.")
    c = hedge.c_hedge
    log_n = math.log(total)
    log_n0 = math.log(effective)
    g = c * math.sqrt(log_n)
    damping = math.exp(-(c**2) / 4) / 72
    parts = []
    if math.log(effective + 1) <= c**2 * (damping * log_n - 1 / 8):
        bound = damping * g * np.sqrt(rounds) - 1 / (3 * c**2) - log_n / 3
        parts.append(np.where(rounds >= 16 * log_n / c**2, bound, np.nan))
    if g**2 <= 4 * math.log(effective / 81):
        bound = log_n0 * np.sqrt(rounds) / (4 * g) - 3 * (log_n0 - g**2 / 8) / c**2
        parts.append(np.where(rounds >= 32 / c**2, bound, np.nan))
    if not parts:
        raise ValueError(
            f"The theorem says nothing for c_hedge={c:g}, n_experts={total:g} and "
            f"n_effective={effective:g}. With c = c_hedge, it needs "
            "ln(N0 + 1) <= c² exp(-c² / 4) ln N / 72 - c² / 8, or c² ln N <= 4 ln(N0 / 81)."
        )
    return _float_or_array(np.fmax.reduce(parts))


def _coin_tossing_forces(regret: Array, rounds: Array, n_effective: float) -> NDArray[np.bool_]:
    """Whether the luckiest of N0 fair coins leads T / 2 by at least `regret`, in expectation."""
    # Two coins alone give sqrt(T) / 4, by Khintchine's inequality.
    by_two = regret <= np.sqrt(rounds) / 4
    # Otherwise count only the event of a slightly larger lead, and allow for all coins trailing.
    lead = 1.1 * regret
    chance = binom.cdf(np.floor(rounds / 2 - lead), rounds, 0.5)
    some_coin_leads = -np.expm1(-n_effective * chance)
    return by_two | (lead * some_coin_leads - rounds * 0.5**n_effective >= regret)


def _check_rule(rule: RuleLike) -> PaperRule:
    resolved = resolve_rule(rule)
    # A subclass may play differently, and so lose the guarantee.
    if type(resolved) not in PAPER_RULES:
        raise ValueError(
            f"The paper's bounds cover 'hedge', 'ftrl-care' and 'meta-care' only, got {rule!r}."
        )
    assert isinstance(resolved, PaperRule)
    resolved._constants()
    return resolved


def _check_rounds(n_rounds: ArrayLike) -> Array:
    rounds = as_floats(n_rounds, "n_rounds")
    usable = np.isfinite(rounds) & (rounds >= 0)
    if not usable.all():
        raise ValueError(f"n_rounds must be finite and not negative, got {rounds[~usable][0]}.")
    return rounds


def _check_size(name: str, value: float) -> float:
    """A number of experts. A prior can make it fractional, or too large for an integer."""
    size = check_number(name, value)
    if size < 1:
        raise ValueError(f"{name} must be at least 1, got {value!r}.")
    return size


def _check_sizes(n_experts: float, n_effective: float, whole: bool = False) -> tuple[float, float]:
    total = _check_size("n_experts", n_experts)
    effective = _check_size("n_effective", n_effective)
    if effective > total:
        raise ValueError(f"n_effective={n_effective!r} exceeds n_experts={n_experts!r}.")
    if whole and (total % 1 or effective % 1):
        raise ValueError(
            f"A lower bound needs whole numbers of experts, got n_experts={n_experts!r} and "
            f"n_effective={n_effective!r}."
        )
    return total, effective


def _check_gap(gap: float, *, all_effective: bool = False) -> float:
    if all_effective and gap == math.inf:
        return math.inf
    if check_number("gap", gap, above=0) > 1:
        raise ValueError(
            f"gap must be at most 1, got {gap!r}: the bounds are for losses in [0, 1]. "
            "Divide it by the loss bound."
        )
    return float(gap)


def _float_or_array(values: Array) -> Bound:
    if np.ndim(values) == 0:
        return float(values)
    return values
