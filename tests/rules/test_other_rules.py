"""The rules from other papers, against literal implementations and their regret bounds."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

from skaggregate import OnlineExpertAggregator, backtest, play
from skaggregate._engine.jit import compile_entry
from skaggregate._engine.vector import log1p_ratio
from skaggregate.rules import FixedShare, MLPoly, Prod

DATA = Path(__file__).parent.parent.parent.parent / "shared" / "data"
SUITE = (
    *("bike_demand", "elec2", "electric_load", "innsbruck_rain", "m3_monthly_h1", "price_de"),
    *("price_np", "regional_load", "solar_flares_c1", "tennis", "uk_electricity"),
    "wine_two_sources",
)

# Each literal rule yields the weights for every round, in the notation of its docstring.


def leaders(totals):
    best = totals == totals.min()
    return best / best.sum()


def leader(losses):
    for t in range(len(losses)):
        yield leaders(losses[:t].sum(axis=0))


def adahedge(losses):
    totals, gap = np.zeros(losses.shape[1]), 0.0
    for loss in losses:
        if gap == 0:
            w = leaders(totals)
            mix = (totals + loss).min() - totals.min()
        else:
            eta = math.log(len(loss)) / gap
            w = softmax(-eta * totals)
            mix = -logsumexp(-eta * loss, b=w) / eta
        yield w
        gap += max(w @ loss - mix, 0)
        totals += loss


def prod(losses, rate=None):
    def eta(t):
        return rate or min(0.5, math.sqrt(math.log(len(w)) / t))

    w = np.ones(losses.shape[1])
    for t, loss in enumerate(losses, 1):
        w /= w.sum()
        yield w
        w = (w * (1 - eta(t) * loss)) ** (eta(t + 1) / eta(t))


def ml_prod(losses):
    n = losses.shape[1]
    v, squares, eta = np.full(n, 1 / n), np.zeros(n), np.full(n, 0.5)
    for loss in losses:
        w = eta * v / (eta @ v)
        yield w
        r = w @ loss - loss
        squares += r**2
        old, eta = eta, np.minimum(0.5, np.sqrt(math.log(n) / (1 + squares)))
        v = (v * (1 + old * r)) ** (eta / old)


def boa(losses):
    n = losses.shape[1]
    scores, squares, eta = np.zeros(n), np.zeros(n), np.full(n, 0.5)
    for loss in losses:
        w = softmax(np.log(eta) + eta * scores)
        yield w
        r = w @ loss - loss
        scores += r - eta * r**2
        squares += r**2
        with np.errstate(divide="ignore"):
            eta = np.minimum(0.5, np.sqrt(math.log(n) / squares))


def ml_poly(losses, offset=None):
    n = losses.shape[1]
    regrets, squares, largest = np.zeros(n), np.zeros(n), 0.0
    for loss in losses:
        w = np.ones(n)
        if regrets.max() > 0:
            w = np.maximum(regrets, 0) / ((offset or largest) + squares)
        w /= w.sum()
        yield w
        r = w @ loss - loss
        regrets += r
        squares += r**2
        largest = max(largest, (r**2).max())


def fixed_share(losses):
    n = losses.shape[1]
    w = np.full(n, 1 / n)
    for t, loss in enumerate(losses, 1):
        yield w
        v = w * np.exp(-2 * math.sqrt(math.log(n * (t + 1)) / t) * loss)
        w = (t * v / v.sum() + 1 / n) / (t + 1)


def share_with_the_others(losses, alpha, eta):
    """Herbster and Warmuth's own form."""
    n = losses.shape[1]
    w = np.ones(n)
    for loss in losses:
        w /= w.sum()
        yield w
        v = w * np.exp(-eta * loss)
        w = (1 - alpha) * v + alpha * (v.sum() - v) / (n - 1)


LITERAL = [
    ("leader", leader),
    ("adahedge", adahedge),
    ("prod", prod),
    (Prod(rate=0.3), lambda losses: prod(losses, 0.3)),
    ("ml-prod", ml_prod),
    ("boa", boa),
    ("ml-poly", ml_poly),
    (MLPoly(offset=1), lambda losses: ml_poly(losses, 1.0)),
    ("fixed-share", fixed_share),
]


def drifting(n_experts, n_rounds=400):
    rng = np.random.default_rng(n_experts)
    levels = np.repeat(rng.uniform(0.5, 1, size=(4, n_experts)), n_rounds // 4, axis=0)
    return rng.random((n_rounds, n_experts)) * levels


def played(losses, rule, **settings):
    return play(losses, rule, return_weights=True, **settings).weights


@pytest.mark.parametrize("n_experts", [2, 7, 100])
@pytest.mark.parametrize("rule, literal", LITERAL, ids=[str(rule) for rule, _ in LITERAL])
def test_weights_equal_a_literal_implementation(rule, literal, n_experts):
    losses = drifting(n_experts)
    assert_allclose(played(losses, rule), list(literal(losses)), rtol=0, atol=1e-9)


def test_fixed_share_is_herbster_and_warmuths():
    losses = drifting(5)
    expected = list(share_with_the_others(losses, alpha=0.04, eta=1.5))
    assert_allclose(played(losses, FixedShare(share=0.05, rate=1.5)), expected, atol=1e-12)


@pytest.mark.parametrize(
    "rule, literal", [("leader", leader), ("adahedge", adahedge), ("ml-poly", ml_poly)]
)
def test_rules_with_their_own_scale_take_losses_as_they_come(rule, literal):
    rng = np.random.default_rng(0)
    losses = rng.normal(size=(300, 6)) * np.geomspace(1, 1e4, 300)[:, None]
    losses[50] *= 1000
    weights = played(losses, rule, loss_bound="adaptive")
    assert_allclose(weights, list(literal(losses)), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "rule", ["prod", Prod(0.3), "ml-prod", "boa", "fixed-share", FixedShare(0.1, 2.0)], ids=str
)
def test_the_adaptive_bound_is_the_fixed_one_when_each_round_spans_it(rule):
    losses = drifting(6)
    losses = (losses - losses.min(axis=1, keepdims=True)) / np.ptp(losses, axis=1, keepdims=True)
    assert_allclose(played(losses, rule, loss_bound="adaptive"), played(losses, rule), atol=1e-10)


def test_boa_clamps_its_step_when_the_adaptive_bound_leaps():
    # After a first spread of 1, both rates are 1/2. The second spread is 2.
    first, second = np.array([0.0, 1.0]), np.array([2.0, 0.0])
    r1 = 0.5 - first
    scores = r1 - 0.5 * r1**2
    r2 = softmax(0.5 * scores) @ second - second
    assert 0.5 * r2[1] > 0.5
    scores += r2 * (1 - np.clip(0.5 * r2, -0.5, 0.5))
    weights = play([first, second], "boa", loss_bound="adaptive").final_weights
    assert_allclose(weights, softmax(0.25 * scores), rtol=1e-12)


def test_adahedge_counts_the_gap_when_an_underflowed_expert_leaps_ahead():
    losses = np.array([[0.0, 1.0]] * 1000 + [[5000.0, 0.0]])
    assert played(losses, "adahedge", loss_bound="adaptive")[-1, 1] == 0
    # The leap of 5000 costs the best expert only its lag of 1000, so the gap grows by 4000.
    expected = softmax(-math.log(2) / 4000 * losses.sum(axis=0))
    assert_allclose(play(losses, "adahedge", loss_bound="adaptive").final_weights, expected, 1e-3)


def against_an_adversary(rule, n_experts, n_rounds=600):
    """Each round, the heavier half of the experts lose 1."""
    agg, losses = OnlineExpertAggregator(rule=rule, loss_bound=1.0), np.zeros((n_rounds, n_experts))
    weights = np.ones(n_experts)
    for loss in losses:
        loss[np.argsort(weights)[n_experts // 2 :]] = 1.0
        weights = agg.partial_fit(loss[None], [0.0]).weights_
    return losses


SEQUENCES = {
    "reacting": against_an_adversary,
    "drifting": lambda rule, n: drifting(n, 4000),
    "one best": lambda rule, n: drifting(n, 4000) * np.r_[0.2, np.ones(n - 1)],
}

# Each bound is on the regret against every expert, from the losses and the T × N regrets r.


def adahedge_bound(losses, r):
    log_n, spreads = math.log(r.shape[1]), np.ptp(losses, axis=1)
    return math.sqrt(spreads @ spreads * log_n) + spreads.max() * (4 / 3 * log_n + 2)


def prod_bound(losses, r, rate=None):
    log_n, t = math.log(r.shape[1]), np.arange(1, len(r) + 1)
    eta = np.full(len(r), rate) if rate else np.minimum(0.5, np.sqrt(log_n / t))
    return log_n / eta[-1] + eta @ losses**2


def ml_prod_bound(losses, r):
    t, n = r.shape
    c = 3 * math.log(n) + math.log(1 + n / (2 * math.e) * (1 + math.log(t + 1)))
    return c * np.sqrt((1 + (r**2).sum(axis=0)) / math.log(n)) + 2 * c


def ml_poly_bound(losses, r):
    t, n = r.shape
    return np.sqrt(n * (1 + math.log(1 + t)) * (1 + (r**2).sum(axis=0)))


def boa_bound(losses, r):
    log_n = math.log(r.shape[1])
    squares = np.vstack([np.zeros(r.shape[1]), np.cumsum(r**2, axis=0)])
    eta = np.sqrt(log_n / np.maximum(squares, 4 * log_n))
    tuning = math.log1p(np.log(eta[0] / eta[-1]).mean())
    return (eta[:-1] * r**2).sum(axis=0) + (log_n + tuning) / eta[-1]


BOUNDS = [
    ("adahedge", adahedge_bound),
    ("prod", prod_bound),
    (Prod(rate=0.05), lambda losses, r: prod_bound(losses, r, 0.05)),
    ("ml-prod", ml_prod_bound),
    (MLPoly(offset=1), ml_poly_bound),
    ("boa", boa_bound),
]


@pytest.mark.parametrize("sequence", SEQUENCES)
@pytest.mark.parametrize("n_experts", [2, 16])
@pytest.mark.parametrize("rule, bound", BOUNDS, ids=[str(rule) for rule, _ in BOUNDS])
def test_regret_stays_under_the_rules_bound(rule, bound, n_experts, sequence):
    losses = SEQUENCES[sequence](rule, n_experts)
    r = (played(losses, rule) * losses).sum(axis=1, keepdims=True) - losses
    for t in (1, 10, 100, len(losses)):
        assert (r[:t].sum(axis=0) <= bound(losses[:t], r[:t])).all()


def test_the_leader_has_linear_regret_against_the_same_adversary():
    assert play(against_an_adversary("leader", 2), "leader").regret[-1] >= 600 / 4


@pytest.mark.parametrize("n_switches", [0, 3, 9])
def test_fixed_share_follows_a_switching_expert(n_switches):
    t, n, alpha, eta = 6000, 8, 0.002, 0.3
    rng = np.random.default_rng(0)
    best = np.repeat(rng.permutation(n_switches + 1) % n, t // (n_switches + 1))
    losses = rng.uniform(0.5, 1, size=(t, n))
    losses[np.arange(t), best] = 0.0

    def regret(rule):
        return (played(losses, rule) * losses).sum()

    cost = math.log(n) + n_switches * math.log(n / alpha) - (t - 1) * math.log1p(-alpha)
    bound = cost / eta + eta * t / 8
    assert regret(FixedShare(share=alpha, rate=eta)) <= bound
    assert n_switches == 0 or regret("hedge") > bound
    assert regret("fixed-share") <= (n_switches + 3) / 2 * math.sqrt(t * math.log(n * (t + 1)))


@pytest.mark.skipif(not DATA.exists(), reason="needs the forecast files")
@pytest.mark.parametrize("name", SUITE)
def test_linearised_ml_poly_is_operas_default(name):
    X = pd.read_csv(DATA / "suite" / f"{name}.csv")
    y = X.pop("y").to_numpy()
    result = backtest(OnlineExpertAggregator(rule="ml-poly", linearize=True), X, y)
    expected = pd.read_csv(DATA / "opera_mse.csv", index_col=0).loc[name, "opera_mlpol"]
    assert np.mean((np.asarray(result.predictions) - y) ** 2) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("linearize", [False, True])
def test_ml_poly_gives_no_weight_for_sleeping(linearize):
    rng = np.random.default_rng(0)
    y = rng.normal(100, 3, size=300)
    X = y[:, None] + rng.normal(size=(300, 5))
    X[:, 4] = np.nan
    agg = OnlineExpertAggregator(rule="ml-poly", linearize=linearize)
    for t in range(300):
        weights = agg.partial_fit(X[t : t + 1], y[t : t + 1]).weights_
        assert weights[4] == 0 or np.ptp(weights) == 0


def test_log1p_ratio_is_accurate():
    def ratios(values, out):
        for i in range(values.size):
            out[i] = log1p_ratio(values[i])

    tiny = np.geomspace(1e-300, 0.5, 1000)
    x = np.concatenate([np.linspace(-0.5, 0.5, 100_000), tiny, -tiny])
    values = np.append(x, [0.0, -1e9, 1e9])
    out = np.empty(len(values))
    compile_entry(ratios)(values, out)
    expected = np.append(np.log1p(x) / x, [1.0, 2 * math.log(2), 2 * math.log(1.5)])
    assert_allclose(out, expected, rtol=1e-15)


@pytest.mark.parametrize(
    "rule, name",
    [
        (Prod(rate=0.6), "rate"),
        (Prod(rate=0), "rate"),
        (FixedShare(share=1), "share"),
        (FixedShare(share=0), "share"),
        (FixedShare(rate="fast"), "rate"),
        (MLPoly(offset=np.nan), "offset"),
    ],
    ids=str,
)
def test_a_bad_constant_is_named(rule, name):
    with pytest.raises(ValueError, match=f"{name} must be"):
        play([[0.0, 1.0]], rule)
