"""The weighted median, the draw, served predictions, and the range of combined probabilities."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV

from skaggregate import OnlineExpertAggregator, backtest, play
from skaggregate.plot import RegretDisplay


def median_of(X, **settings):
    return OnlineExpertAggregator(combine="median", **settings).predict(X)


def test_the_median_ignores_a_wild_forecast():
    assert median_of([[4, 5, 2e9]]) == 5


@pytest.mark.parametrize("n_experts", [1, 2, 3, 6, 7, 50])
def test_the_median_counts_a_prior_as_copies_and_leaves_sleepers_out(n_experts):
    rng = np.random.default_rng(n_experts)
    X = rng.integers(-5, 5, (200, n_experts, 2)) * 10.0 ** rng.integers(0, 9, (200, n_experts, 1))
    X[:, 1:][rng.random((200, n_experts - 1)) < 0.3] = np.nan
    for copies in (np.ones(n_experts, int), rng.integers(1, 4, n_experts)):
        expected = np.nanmedian(np.repeat(X, copies, axis=1), axis=1)
        assert_array_equal(median_of(X, prior=copies / 10), expected)


def test_the_median_follows_the_learned_weights_and_leaves_them_alone(forecasts):
    X, y = forecasts
    result = backtest(OnlineExpertAggregator(combine="median"), X, y)
    weights, medians = result.weights.to_numpy(), result.predictions[:, None]
    assert_allclose(weights, backtest(OnlineExpertAggregator(), X, y).weights, atol=1e-12)
    for side in (np.less(X, medians), np.greater(X, medians)):
        assert (weights * side).sum(axis=1).max() <= 0.5 + 1e-12
    aggregator = OnlineExpertAggregator(combine="median").fit(X, y)
    assert aggregator.regret_ == pytest.approx(
        ((result.predictions - y) ** 2).sum() - aggregator.cumulative_losses_.min()
    )


def test_an_expert_without_weight_does_not_split_a_tie():
    aggregator = OnlineExpertAggregator(rule="leader", combine="median").fit([[1, 5, 1]], [1])
    assert aggregator.predict([[0, 1, 10]]) == 5


def test_the_median_claims_no_guarantee(forecasts):
    average, median = (
        backtest(OnlineExpertAggregator(loss_bound=100, combine=combine), *forecasts)
        for combine in ("average", "median")
    )
    assert RegretDisplay.from_backtest(average, ax=Figure().subplots()).note is None
    assert "median" in RegretDisplay.from_backtest(median, ax=Figure().subplots()).note


def test_the_median_is_refused_for_classification():
    aggregator = OnlineExpertAggregator(loss="brier").fit([[0.1, 0.8]] * 2, [0, 1])
    with pytest.raises(ValueError, match="'median' is for regression"):
        aggregator.set_params(combine="median").predict([[0.1, 0.8]])


def test_a_draw_follows_the_weights_of_those_awake_and_ignores_other_sleepers():
    n_rows = 20_000
    models = [lambda X, i=i: X[:, i] for i in range(4)]
    aggregator = OnlineExpertAggregator(
        models, combine="sample", prior=[4, 3, 2, 1], random_state=0
    )
    X = np.tile([0.0, 1, 2, 3], (n_rows, 1))
    among_all = aggregator.predict(X)
    X[:, 1] = np.nan
    among_awake = aggregator.predict(X)
    kept = among_all != 1
    assert_array_equal(among_awake[kept], among_all[kept])
    for draws, weights in [(among_all, [4, 3, 2, 1]), (among_awake, [4, 0, 2, 1])]:
        shares = np.bincount(draws.astype(int)) / n_rows
        assert_allclose(shares, np.divide(weights, sum(weights)), atol=4 * 0.5 / n_rows**0.5)


@pytest.mark.parametrize("loss", ["absolute_error", lambda y, p: np.abs(p - y)])
def test_late_labels_are_charged_to_the_predictions_that_were_served(forecasts, loss):
    X, y = forecasts
    X[::3, 0] = np.nan
    weight = np.arange(len(y)) % 4
    aggregator = OnlineExpertAggregator(loss=loss)
    aggregator.partial_fit_issued(aggregator.issue(X), y, sample_weight=weight)
    served = np.nansum(weight * np.abs(np.nanmean(X, axis=1) - y) + 0 * X.T, axis=1)
    own = np.nansum(weight * np.abs(X.T - y), axis=1)
    assert_allclose(aggregator.summary()["regret"], served - own)
    assert_allclose(aggregator.summary()["relative_loss"], own / served)


@pytest.mark.parametrize("combine", ["average", "leader", "sample"])
@pytest.mark.parametrize("loss", ["brier", "log_loss", lambda y, p: 1 - p[np.arange(len(y)), y]])
def test_probabilities_lie_in_0_1(combine, loss):
    rng = np.random.default_rng(0)
    X, y = rng.random((300, 7)), rng.integers(0, 2, 300)
    X[::2] = rng.choice([0, 1, 1 + 1e-7, -3e-6], (150, 1))
    X[:, 1:][rng.random((300, 6)) < 0.2] = np.nan
    if callable(loss):
        loss.task = "classification"
    aggregator = OnlineExpertAggregator(loss=loss, combine=combine, random_state=0)
    handed_out = [backtest(aggregator, X, y).probabilities]
    handed_out += [aggregator.fit(X, y).predict_proba(X), aggregator.predict_experts(X)]
    for probabilities in handed_out:
        assert (np.nanmin(probabilities), np.nanmax(probabilities)) == (0, 1)


@pytest.mark.parametrize("rule", ["meta-care", "tracking"])
@pytest.mark.parametrize("n_experts", [1, 2, 5])
def test_no_weight_passes_1(rule, n_experts):
    losses = np.random.default_rng(0).uniform(0.5, 1, (3000, n_experts))
    losses[:, 0] = 0
    game = play(losses, rule, return_weights=True)
    losses[5::7, 1:] = np.nan
    aggregator, y = OnlineExpertAggregator(rule=rule), np.zeros(3000)
    handed_out = [game.weights, game.final_weights, backtest(aggregator, losses, y).weights]
    handed_out += [aggregator.fit(losses, y).weights_, aggregator.summary()["weight"]]
    assert all(0.99 < np.max(weights) <= 1 for weights in handed_out)


def test_a_sleeper_hands_out_no_probability():
    X = np.array([[[0.2, 0.8], [np.nan, 7.0]]] * 2)
    aggregator = OnlineExpertAggregator(loss="brier").fit(X, [0, 1])
    assert np.isnan(aggregator.predict_experts(X)[:, 1]).all()


def test_a_grid_search_by_log_loss_has_scores():
    X, y = [[0.9, 0.6, 0.2], [0.1, 0.4, 0.8], [1, 1, 1], [0, 0, 0]] * 6, [1, 0] * 12
    grid = {"c_hedge": np.linspace(0.5, 3, 6)}
    search = GridSearchCV(OnlineExpertAggregator(loss="brier"), grid, scoring="neg_log_loss", cv=3)
    assert np.isfinite(search.fit(X, y).cv_results_["mean_test_score"]).all()


@pytest.mark.parametrize("n_pairs", range(1, 12))
def test_rounding_does_not_break_a_tie_between_classes(n_pairs):
    half = np.random.default_rng(n_pairs).integers(0, 11, (50, n_pairs))
    X = np.hstack([half, 10 - half]) / 10
    assert not OnlineExpertAggregator(loss="brier").predict(X).any()


def test_draws_among_stored_forecasts_are_those_of_every_release():
    aggregator = OnlineExpertAggregator(combine="sample", random_state=0)
    draws = aggregator.predict([[0, np.nan, 2, 3]] * 16)
    assert draws.tolist() == [2, 0, 2, 2, 0, 3, 3, 3, 3, 0, 3, 2, 2, 0, 0, 3]
