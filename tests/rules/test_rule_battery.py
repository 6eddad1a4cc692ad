"""Invariants that every named rule must keep, and a user's NumPy rule with them."""

import copy
import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skaggregate import OnlineExpertAggregator, backtest, play
from skaggregate.exceptions import BrokenExpertWarning
from skaggregate.rules import Rule

RULES = [
    *("meta-care", "ftrl-care", "hedge", "adahedge", "prod", "ml-prod", "ml-poly", "boa"),
    *("fixed-share", "leader", "tracking"),
]


class UsersRule(Rule):
    def start(self, prior):
        return {"score": np.log(prior)}

    def update(self, state, losses):
        return {"score": state["score"] - losses}

    def weights(self, state):
        return np.exp(state["score"] - state["score"].max())

    def resize(self, state, kept, weights):
        return {"score": np.log(weights)}


ADAPTIVE = {"adaptive": {}, "linearized": {"linearize": True}}
MODES = {"fixed": {"loss_bound": 80.0}} | ADAPTIVE
BOUNDS = [1.0, "adaptive"]


@pytest.fixture(scope="module", params=[*RULES, UsersRule()], ids=str)
def rule(request):
    return request.param


@pytest.fixture(params=MODES)
def make(request, rule):
    return lambda **more: OnlineExpertAggregator(rule=rule, **MODES[request.param], **more)


@pytest.fixture
def stream():
    """Five experts, whose order of merit turns round halfway."""
    rng = np.random.default_rng(0)
    y = rng.normal(10, 3, size=160)
    noise = rng.normal(size=(160, 5)) * [0.8, 1, 1.2, 1.5, 2]
    noise[80:] = noise[80:, ::-1]
    return y[:, None] + noise, y


@pytest.fixture
def gappy(stream):
    """The same, with scattered gaps and an expert that starts late."""
    X, y = stream
    X = np.where(np.random.default_rng(1).random(X.shape) < 0.1, np.nan, X)
    X[:30, 2] = np.nan
    return X, y


@pytest.fixture(params=["continuous", "tied"])
def losses(request):
    draws = np.random.default_rng(0).random((200, 5))
    return draws if request.param == "continuous" else (draws < 0.5) * 0.1


def played(losses, rule, **settings):
    result = play(losses, rule, return_weights=True, **settings)
    return np.vstack([result.weights, result.final_weights])


def replayed(agg, X, y):
    return backtest(agg, X, y).weights.to_numpy()


def assert_simplex(weights):
    assert (weights >= 0).all()
    assert_allclose(weights.sum(axis=-1), 1, rtol=0, atol=1e-12)


def assert_same(actual, expected, tolerance=1e-9):
    assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


@pytest.mark.parametrize("bound", BOUNDS)
class TestOnLosses:
    def test_weights_start_at_the_prior_and_sum_to_one(self, rule, losses, bound):
        weights = played(losses, rule, loss_bound=bound, prior=[1, 2, 3, 4, 10])
        assert_same(weights[0], [0.05, 0.1, 0.15, 0.2, 0.5], 1e-15)
        assert_simplex(weights)

    def test_the_best_expert_is_found(self, rule, bound):
        losses = np.random.default_rng(0).random((500, 4)) * [1, 1, 0.3, 1]
        assert played(losses, rule, loss_bound=bound)[-100:, 2].mean() > 0.9

    def test_permuting_experts_permutes_weights(self, rule, losses, bound):
        order, prior = [3, 0, 4, 2, 1], np.arange(1.0, 6)
        assert_same(
            played(losses[:, order], rule, loss_bound=bound, prior=prior[order]),
            played(losses, rule, loss_bound=bound, prior=prior)[:, order],
        )

    def test_a_prior_equals_copies(self, rule, losses, bound):
        counts = [1, 3, 1, 30, 2]
        copies = played(np.repeat(losses, counts, axis=1), rule, loss_bound=bound)
        merged = np.add.reduceat(copies, np.cumsum([0, *counts[:-1]]), axis=1)
        assert_same(played(losses, rule, loss_bound=bound, prior=np.divide(counts, 7)), merged)

    def test_a_vast_prior(self, rule, losses, bound):
        assert_simplex(played(losses, rule, loss_bound=bound, prior=[1, 1, 2.0**128, 1, 1e190]))

    def test_one_expert(self, rule, losses, bound):
        assert_same(played(losses[:, :1], rule, loss_bound=bound), 1, 1e-15)

    def test_ties_leave_the_prior(self, rule, losses, bound):
        weights = played(losses[:, [0, 0, 0]], rule, loss_bound=bound, prior=[5, 3, 2])
        assert_same(weights, np.tile([0.5, 0.3, 0.2], (len(weights), 1)), 1e-12)


@pytest.mark.parametrize("unit", [1e-12, 1e-3, 7.0, 1e12])
def test_units_of_losses_change_nothing(rule, losses, unit):
    expected = played(losses, rule, loss_bound="adaptive")
    assert_same(played(losses * unit, rule, loss_bound="adaptive"), expected)
    assert_same(played(losses * unit, rule, loss_bound=unit), played(losses, rule))


@pytest.mark.parametrize("mode", ADAPTIVE)
@pytest.mark.parametrize("unit", [1e-12, 7.0, 1e12])
def test_units_of_forecasts_change_nothing(rule, gappy, mode, unit):
    X, y = gappy
    agg = OnlineExpertAggregator(rule=rule, **ADAPTIVE[mode])
    assert_same(replayed(agg, X * unit, y * unit), replayed(agg, X, y))


def test_the_estimator_equals_play(rule, stream):
    X, y = stream
    agg = OnlineExpertAggregator(rule=rule, loss_bound=80.0).fit(X, y)
    assert_same(agg.weights_, play((X - y[:, None]) ** 2, rule, loss_bound=80.0).final_weights)


def test_weights_sum_to_one(make, gappy):
    assert_simplex(replayed(make(), *gappy))


def test_classes_get_probabilities(rule):
    rng = np.random.default_rng(0)
    y = rng.integers(3, size=200)
    X = rng.dirichlet(np.ones(3), size=(200, 4))
    X[:, 1] = 0.2 * X[:, 1] + 0.8 * np.eye(3)[y]
    for settings in ({"loss": "brier"}, {"loss": "log_loss", "linearize": True}):
        agg = OnlineExpertAggregator(rule=rule, **settings).fit(X, y)
        assert_simplex(agg.predict_proba(X))
        assert agg.weights_.argmax() == 1


@pytest.mark.parametrize("n_copies", [1, 14])  # enough experts for the vector code too
def test_any_chunking_gives_the_same_weights(make, gappy, n_copies):
    X, y = gappy
    X = np.hstack([X + 0.01 * k for k in range(n_copies)])
    expected = make().fit(X, y).weights_
    for cuts in (np.arange(1, len(y)), [1, 2, 37, 38, 120]):
        agg = make()
        for rows in np.split(np.arange(len(y)), cuts):
            agg.partial_fit(X[rows], y[rows])
        assert_same(agg.weights_, expected, 1e-12)


def test_permuting_columns_permutes_weights(make, gappy):
    X, y = gappy
    order = [3, 0, 4, 2, 1]
    assert_same(replayed(make(), X[:, order], y), replayed(make(), X, y)[:, order])


def test_a_prior_equals_copied_columns(make, gappy):
    X, y = gappy
    counts = [1, 3, 1, 4, 2]
    copies = replayed(make(), np.repeat(X, counts, axis=1), y)
    merged = np.add.reduceat(copies, np.cumsum([0, *counts[:-1]]), axis=1)
    assert_same(replayed(make(prior=counts), X, y), merged)


def test_one_tied_and_perfect_experts(make, stream):
    X, y = stream
    assert_same(make().fit(X[:, :1], y).predict(X[:, :1]), X[:, 0], 1e-14)
    assert_same(make().fit(X[:, [0, 0, 0]], y).weights_, 1 / 3, 1e-12)
    assert_same(make().fit(np.column_stack([y, y, y]), y).weights_, 1 / 3, 1e-12)
    agg = make().fit(np.column_stack([y + 5, y, y + 6]), y)
    assert_simplex(agg.weights_)
    assert agg.weights_[1] > 0.9


def test_a_sleepers_weight_goes_to_those_awake(make):
    assert make(prior=[0.5, 0.3, 0.2]).predict([[10, np.nan, 20]]) == pytest.approx([90 / 7])


def test_an_experts_weight_is_not_used_before_it_wakes(make, gappy):
    assert not replayed(make(), *gappy)[:30, 2].any()


@pytest.fixture(scope="module", params=["fixed", "adaptive"])
def entrenched(request, rule):
    """An aggregator whose first expert has led for so long that the others' weights underflow."""
    n_rounds = 1_000_000 if isinstance(rule, str) else 1000
    agg = OnlineExpertAggregator(rule=rule, loss_bound=1.0 if request.param == "fixed" else "auto")
    agg.fit(np.tile([0.0, 0.95, 1.0], (n_rounds, 1)), np.zeros(n_rounds))
    # These two are built never to write an expert off.
    assert agg.weights_[1:].max() < (1e-3 if rule in ("fixed-share", "tracking") else 1e-300)
    return agg


def test_the_leader_sleeps_after_the_others_underflowed(rule, entrenched):
    row = [[np.nan, 0.25, 0.75]]
    prediction = entrenched.predict(row)[0]
    if rule in ("meta-care", "ftrl-care", "hedge", "adahedge", "prod", "leader"):
        assert prediction == pytest.approx(0.25)  # one rate, so the runner-up is far ahead
    assert 0.25 <= prediction <= 0.75
    assert_simplex(copy.deepcopy(entrenched).partial_fit(row, [0.0]).weights_)


def test_an_expert_comes_back_after_underflow(entrenched):
    n_rounds = entrenched.n_rounds_ * 3 // 2
    X = np.tile([1.0, 0.95, 0.0], (n_rounds, 1))
    assert copy.deepcopy(entrenched).partial_fit(X, np.zeros(n_rounds)).weights_[2] > 0.99


def test_the_leader_is_removed_after_the_others_underflowed(entrenched):
    agg = copy.deepcopy(entrenched).remove_expert("x0")
    assert_simplex(agg.weights_)
    assert_simplex(agg.partial_fit([[0.0, 1.0]], [0.0]).weights_)


@pytest.mark.parametrize("n_rows", [1, 60])
@pytest.mark.parametrize("share", [None, 0.01, 0.9])
def test_a_newcomer_gets_its_share(make, stream, n_rows, share):
    X, y = stream
    agg = make(prior=[1, 2, 3, 4]).fit(X[:n_rows, :4], y[:n_rows])
    before, expected = agg.weights_, share or 1 / 5
    agg.add_expert("new", share=share)
    assert_same(agg.weights_, [*before * (1 - expected), expected])
    assert_simplex(agg.partial_fit(X[n_rows:], y[n_rows:]).weights_)


@pytest.mark.parametrize("n_experts", [1, 3])
def test_a_newcomer_joins_experts_that_have_only_tied(make, stream, n_experts):
    X, y = stream
    agg = make().fit(X[:20, [0] * n_experts] + 3, y[:20]).add_expert("new", share=0.25)
    assert_same(agg.weights_, [0.75 / n_experts] * n_experts + [0.25])
    agg.partial_fit(np.column_stack([y + 6] * n_experts + [y + 1]), y)
    assert agg.weights_[-1] > 0.9


def test_removal_keeps_the_relative_weights(make, stream):
    X, y = stream
    for gone in range(5):
        agg = make(prior=[1, 2, 3, 4, 5]).fit(X[:60], y[:60])
        others = np.delete(agg.weights_, gone)
        assert_simplex(agg.remove_expert(f"x{gone}").weights_)
        if others.any():
            assert_same(agg.weights_, others / others.sum())
        assert_simplex(agg.partial_fit(np.delete(X[60:], gone, axis=1), y[60:]).weights_)


def test_a_pool_shrinks_to_one_and_grows_again(make, stream):
    X, y = stream
    agg = make().fit(X[:40, :2], y[:40]).remove_expert("x0").partial_fit(X[40:80, :1], y[40:80])
    assert_same(agg.weights_, [1])
    assert_same(agg.add_expert("new", share=0.3).weights_, [0.7, 0.3])


def test_a_saved_stream_resumes_bit_for_bit(make, gappy, tmp_path):
    X, y = gappy
    agg = make().fit(X[:70], y[:70])
    joblib.dump(agg, tmp_path / "saved")
    unbroken = make().fit(X, y)
    for resumed in (pickle.loads(pickle.dumps(agg)), joblib.load(tmp_path / "saved")):
        resumed.partial_fit(X[70:], y[70:])
        assert_array_equal(resumed.weights_, unbroken.weights_)
        assert_array_equal(resumed.predict(X), unbroken.predict(X))


@pytest.mark.parametrize("mode", ADAPTIVE)
@pytest.mark.parametrize("value", [-1e5, 1e100])
@pytest.mark.parametrize("since", [0, 40])
def test_a_stuck_expert_is_named_and_loses_its_weight(rule, stream, mode, value, since):
    X, y = stream
    X[since:, 0] = value
    with pytest.warns(BrokenExpertWarning, match="'x0'"):
        weights = replayed(OnlineExpertAggregator(rule=rule, **ADAPTIVE[mode]), X, y)
    assert_simplex(weights)
    if mode == "adaptive":
        assert weights[-1, 0] < 0.01


@pytest.mark.parametrize("first", [1e-20, 1e-80, 1e-120, 1e-158])
@pytest.mark.parametrize("loss", ["squared_error", "brier"])
@pytest.mark.parametrize("linearize", [False, True])
def test_a_tiny_first_spread_does_no_lasting_harm(rule, first, loss, linearize):
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=3000)
    X = np.abs(y[:, None] - rng.random((3000, 3)) * [0.9, 0.2, 0.9])
    X[0], y[0] = [0, first, 0], 0
    agg = OnlineExpertAggregator(rule=rule, loss=loss, loss_bound="adaptive", linearize=linearize)
    assert agg.fit(X, y).weights_[1] > 0.9


def test_a_tiny_share_among_tied_experts(make):
    agg = make().fit([[1.0, 1.0]], [0.0]).add_expert("faint", share=1e-310)
    assert_allclose(agg.weights_, [0.5, 0.5, 0.0], rtol=0, atol=1e-12)
    assert_simplex(agg.partial_fit([[1.0, 2.0, 3.0]], [0.0]).weights_)
