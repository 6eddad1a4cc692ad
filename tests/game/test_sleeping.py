"""Experts that sleep, join and leave. The rule battery covers each rule's part in this."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression, Ridge

from skaggregate import OnlineExpertAggregator, play
from skaggregate.exceptions import BrokenExpertWarning, NoForecastWarning

nan = np.nan


def test_a_sleeper_is_charged_the_weighted_mean_of_those_awake():
    agg = OnlineExpertAggregator(prior=[5, 3, 2], loss="absolute_error", loss_bound=20)
    assert_allclose(agg.predict([[10, nan, 20]]), [90 / 7])
    agg.fit([[10, nan, 20]], [0])
    assert_allclose(agg.cumulative_losses_, [10, 90 / 7, 20])
    filled = play([[10, 90 / 7, 20]], "meta-care", prior=[5, 3, 2], loss_bound=20)
    assert_allclose(agg.weights_, filled.final_weights)


def test_a_round_with_everyone_asleep_is_skipped(forecasts):
    X, y = forecasts
    gap = X.copy()
    gap[7] = nan
    with pytest.warns(NoForecastWarning, match="1 row"):
        agg = OnlineExpertAggregator().fit(gap, y)
    without = OnlineExpertAggregator().fit(np.delete(X, 7, axis=0), np.delete(y, 7))
    assert_array_equal(agg.summary(), without.summary())
    assert agg.n_rounds_ == 119
    with pytest.warns(NoForecastWarning):
        assert np.flatnonzero(np.isnan(agg.predict(gap))).tolist() == [7]
    with pytest.warns(NoForecastWarning):
        assert np.isnan(agg.predict(gap[7:8])).all()


def test_a_classifier_makes_up_no_label():
    agg = OnlineExpertAggregator(loss="brier").fit([[0.2, 0.4]], [0])
    with pytest.warns(NoForecastWarning):
        assert np.isnan(agg.predict_proba([[nan, nan]])).all()
    with pytest.raises(ValueError, match="asleep on row 1"):
        agg.predict([[0.1, nan], [nan, nan]])


@pytest.mark.parametrize("loss", ["squared_error", "brier"])
def test_an_infinite_forecast_is_asleep_and_named(loss):
    X = np.array([[0.1, 0.5, 0.9], [0.2, -np.inf, 0.6]])
    asleep = OnlineExpertAggregator(loss=loss).fit(np.where(np.isinf(X), nan, X), [0, 1])
    with pytest.warns(BrokenExpertWarning, match="'x1' gave an infinite"):
        agg = OnlineExpertAggregator(loss=loss).fit(X, [0, 1])
    assert_array_equal(agg.summary(), asleep.summary())
    with pytest.warns(BrokenExpertWarning, match="'x1' gave an infinite"):
        assert np.isfinite(agg.predict(X)).all()


def test_skipping_the_hard_rounds_earns_nothing():
    hard = np.arange(200) % 2 == 1
    X = np.column_stack([np.where(hard, 5.0, 0.1), np.where(hard, nan, 0.2), np.full(200, nan)])
    agg = OnlineExpertAggregator().fit(X, np.zeros(200))
    summary = agg.summary()
    assert agg.best_expert_ == "x0"
    assert summary["rounds_awake"].tolist() == [200, 100, 0]
    assert_allclose(summary["mean_loss"], [12.505, 0.04, nan])
    assert agg.regret_ == summary["regret"]["x0"] > 0 > summary["regret"]["x1"]


@pytest.mark.parametrize("rule", ["meta-care", "tracking"])
@pytest.mark.parametrize("joins_late", [False, True])
def test_a_poor_sleeper_is_not_best_when_the_mix_beats_everyone(rule, joins_late):
    X = np.repeat([[0.1, 2, nan], [2, 0.1, nan]], 1000, axis=0)
    agg = OnlineExpertAggregator(rule=rule).fit(X[:, : 2 if joins_late else 3], np.zeros(2000))
    if joins_late:
        agg.add_expert("x2")
    agg.partial_fit([[2, 0.1, 0.3]], [0])
    assert agg.cumulative_losses_.argmin() == 2
    assert agg.best_expert_ == "x1"
    assert agg.partial_fit([[2, 0.5, 0.1]], [0]).best_expert_ == "x2"


def test_a_tiny_share_before_any_data(regression):
    experts, X, y = regression
    agg = OnlineExpertAggregator(experts).add_expert("faint", experts["tree"], share=1e-310)
    assert_allclose(agg.weights_, [1 / 3, 1 / 3, 1 / 3, 0], atol=1e-100)
    assert_allclose(agg.partial_fit(X, y).weights_.sum(), 1)


def test_a_newcomer_is_trained_with_the_rest_before_the_holdout(regression):
    _, X, y = regression
    agg = OnlineExpertAggregator([Ridge(1e4)], expert_training="holdout")
    assert agg.add_expert("supple", Ridge(0.1)).partial_fit(X, y).best_expert_ == "supple"


def test_a_new_class_is_refused_beside_unlabelled_probabilities(classification, refused):
    experts, X, y = classification
    agg = OnlineExpertAggregator([experts["bayes"], experts["logistic"].predict_proba]).fit(X, y)
    with refused(agg, "'wider' brings new classes"):
        agg.add_expert("wider", LogisticRegression().fit(X[:2], ["rose", "setosa"]))


def test_a_latecomer_that_does_better_becomes_best(forecasts):
    X, y = forecasts
    agg = OnlineExpertAggregator().fit(X[:20, 2:], y[:20])
    agg.add_expert("late").partial_fit(X[20:, [2, 3, 0]], y[20:])
    assert agg.best_expert_ == "late"
    assert_allclose(agg.summary()["mean_loss"]["late"], ((X[20:, 0] - y[20:]) ** 2).mean())


def test_adding_and_removing_models(regression):
    experts, X, y = regression
    agg = OnlineExpertAggregator({name: experts[name] for name in ("tree", "mean")})
    before = agg.fit(X[:10], y[:10]).weights_
    agg.add_expert("ridge", experts["ridge"], share=0.25)
    assert_allclose(agg.weights_, [*0.75 * before, 0.25])
    assert agg.experts_[-1] is experts["ridge"]
    before = agg.partial_fit(X[10:], y[10:]).weights_
    agg.remove_expert("ridge")
    assert_allclose(agg.weights_, before[:2] / before[:2].sum())
    assert agg.predict_experts(X).shape == (len(X), 2)
    assert list(clone(agg).experts) == ["tree", "mean"]


def test_the_pool_can_change_before_any_data(regression):
    experts, _, _ = regression
    agg = OnlineExpertAggregator(experts, prior=[1, 1, 2]).remove_expert("tree")
    assert_allclose(agg.add_expert("again", experts["tree"], 0.4).weights_, [0.2, 0.4, 0.4])


def test_stored_columns_follow_the_pool(forecasts, refused):
    X, y = forecasts
    frame = pd.DataFrame(X, columns=list("abcd"))
    agg = OnlineExpertAggregator().fit(frame[["a", "b", "c"]], y)
    agg.remove_expert("b").add_expert("d")
    assert_allclose(agg.predict(frame[["a", "c", "d"]]), X[:, [0, 2, 3]] @ agg.weights_)
    with refused(agg, "unseen at fit time:\n- b"):
        agg.partial_fit(frame[["a", "b", "c"]], y)


def test_a_newcomer_may_bring_a_class(classification):
    experts, X, y = classification
    agg = OnlineExpertAggregator(experts).fit(X, y)
    agg.add_expert("wider", LogisticRegression().fit(X[:2], ["rose", "setosa"]))
    assert agg.predict_proba(X).shape == (len(X), 4)


def test_bad_changes_to_the_pool_are_refused(regression, refused):
    experts, X, y = regression
    agg = OnlineExpertAggregator({"ridge": experts["ridge"]}).fit(X, y)
    with refused(agg, "duplicate names: 'ridge'"):
        agg.add_expert("ridge", experts["tree"])
    with refused(agg, "share must be"):
        agg.add_expert("tree", experts["tree"], share=1)
    with refused(agg, "'new' is not fitted", NotFittedError):
        agg.add_expert("new", Ridge())
    with refused(agg, "mixed tasks"):
        agg.add_expert("new", LogisticRegression())
    with refused(agg, "no expert 'tree'"):
        agg.remove_expert("tree")
    with refused(agg, "last one"):
        agg.remove_expert("ridge")


def test_a_newcomer_is_compared_with_us_only_on_its_own_rows(forecasts):
    X, y = forecasts
    agg = OnlineExpertAggregator().fit(X[:60, :3], y[:60]).add_expert("x3")
    record = agg.issue(X[60:])
    served = ((agg.predict(X[60:]) - y[60:]) ** 2).sum()
    own = ((X[60:, 3] - y[60:]) ** 2).sum()
    newcomer = agg.partial_fit_issued(record, y[60:]).summary().loc["x3"]
    assert_allclose(newcomer[["regret", "relative_loss"]], [served - own, own / served])
