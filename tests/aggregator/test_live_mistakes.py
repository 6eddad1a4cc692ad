"""Mistakes of live use that would otherwise give a wrong number in silence."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.pipeline import make_pipeline
from sklearn.utils.validation import has_fit_parameter

from skaggregate import OnlineExpertAggregator, backtest
from skaggregate.exceptions import NoForecastWarning


def says(value):
    return lambda X: np.full(len(X), float(value))


def one_by_one(call, X, *y):
    for t in range(len(X)):
        call(X[[t]], *(values[[t]] for values in y))


def at_once(call, *arrays):
    call(*arrays)


@pytest.mark.parametrize("predict", [one_by_one, at_once])
@pytest.mark.parametrize("learn", [one_by_one, at_once])
def test_a_stack_that_learns_what_was_predicted_together_warns_once(regression, predict, learn):
    experts, X, y = regression
    agg = OnlineExpertAggregator(experts, stack=True).fit(X[:40], y[:40])
    saved = pickle.dumps(agg)
    predict(agg.predict, X[40:100])
    assert pickle.dumps(agg) == saved
    with pytest.warns(UserWarning, match=r"record = agg\.issue\(X\)") as caught:
        learn(agg.partial_fit, X[40:100], y[40:100])
        predict(agg.predict, X[100:160])
        learn(agg.partial_fit, X[100:160], y[100:160])
    assert len(caught) == 1


def test_sound_loops_get_no_such_warning(regression):
    experts, X, y = regression
    agg = OnlineExpertAggregator(experts, stack=True).fit(X[:10], y[:10])
    for t in range(10, 60):
        agg.predict(X[[t]])
        agg.partial_fit(X[[t]], y[[t]])
    for start in (60, 100):  # history, with a look at other rows in between
        agg.predict(X[200:])
        agg.partial_fit(X[start : start + 40], y[start : start + 40])
    agg.partial_fit_issued(agg.issue(X[200:]), y[200:])


def test_a_late_joiner_is_ranked_on_the_rows_that_it_forecast():
    agg = OnlineExpertAggregator({"champion": says(2)}).fit([[0]] * 100, [2.0] * 100)
    record = agg.add_expert("challenger", says(4)).issue([[0]] * 10)
    summary = agg.partial_fit_issued(record, [5.0] * 10).summary()
    assert_allclose(summary["relative_loss"], [9 / 4, 1 / 4])  # 3 was served


def test_no_expert_is_best_until_one_is_scored():
    agg = OnlineExpertAggregator([SGDRegressor()], expert_training="online")
    with pytest.warns(NoForecastWarning):
        agg.fit([[0.0], [1.0]], [0.0, 1.0])
    assert (agg.best_expert_, agg.regret_) == (None, 0)


def test_a_backtest_of_a_live_aggregator_has_its_present_experts():
    agg = OnlineExpertAggregator({"v1": says(1), "v2": says(2)}).fit([[0]], [1.0])
    agg.add_expert("v3", says(3)).remove_expert("v1")
    result = backtest(agg, [[0]] * 5, [3.0] * 5)
    fresh = backtest(OnlineExpertAggregator({"v2": says(2), "v3": says(3)}), [[0]] * 5, [3.0] * 5)
    assert result.weights.equals(fresh.weights)
    assert result.estimator.partial_fit([[0]], [3.0]).best_expert_ == "v3"


def test_only_a_column_that_the_stack_gave_is_taken_for_the_stacks(forecasts):
    X, y = forecasts
    with_mean = np.column_stack([X, X.mean(axis=1)])
    agg = OnlineExpertAggregator(stack=True).partial_fit_forecasts(with_mean, y)
    assert len(agg.expert_names_) == 6
    agg = OnlineExpertAggregator(stack=True)
    issued = agg.predict_experts(X)
    assert len(pickle.loads(pickle.dumps(agg)).partial_fit_forecasts(issued, y).expert_names_) == 5


def test_a_draw_calls_one_expert_for_one_row():
    calls = []
    experts = {f"e{i}": lambda X, i=i: calls.append(i) or np.full(len(X), i) for i in range(40)}
    for seed in range(5):
        agg = OnlineExpertAggregator(experts, combine="sample", random_state=seed).fit([[0]], [3.0])
        calls.clear()
        assert agg.predict([[0]]).tolist() == calls


def test_threads_that_learn_lose_no_row(forecasts, set_switch_interval):
    X, y = forecasts
    agg = OnlineExpertAggregator().fit(X[:1], y[:1])

    def learn(_):
        for t in range(len(y)):
            agg.partial_fit(X[[t]], y[[t]]).partial_fit_issued(agg.issue(X[[t]]), y[[t]])

    set_switch_interval(1e-6)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(learn, range(3)))
    assert agg.n_rounds_ == 1 + 6 * len(y)


@pytest.mark.parametrize("request_", [True, False])
@pytest.mark.parametrize("wrap", [lambda model: model, make_pipeline])
def test_metadata_routing_follows_an_experts_request(regression, wrap, request_):
    _, X, y = regression
    weights = np.where(y > 150, 5.0, 0.1)
    with sklearn.config_context(enable_metadata_routing=True):
        expert = wrap(Ridge().set_fit_request(sample_weight=request_))
        agg = OnlineExpertAggregator([expert], expert_training="holdout").fit(X, y, weights)
    expected = Ridge().fit(X[:121], y[:121], weights[:121] if request_ else None)
    assert_allclose(agg.predict(X), expected.predict(X))


def test_metadata_routing_does_not_drop_weights_that_no_one_has_asked_about(regression):
    _, X, y = regression
    agg = OnlineExpertAggregator([make_pipeline(Ridge())], expert_training="holdout")
    assert has_fit_parameter(agg, "sample_weight")
    with sklearn.config_context(enable_metadata_routing=True):
        try:
            expected = make_pipeline(Ridge()).fit(X[:121], y[:121], sample_weight=y[:121])
        except UnsetMetadataPassedError:  # before scikit-learn 1.10
            with pytest.raises(Exception) as caught:
                agg.fit(X, y, sample_weight=y)
            assert isinstance(caught.value.__cause__, UnsetMetadataPassedError)
        else:
            assert_allclose(agg.fit(X, y, sample_weight=y).predict(X), expected.predict(X))
