import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import BaseEstimator, clone
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, SGDClassifier, SGDRegressor
from sklearn.naive_bayes import GaussianNB, MultinomialNB
from sklearn.pipeline import make_pipeline

from skaggregate import OnlineExpertAggregator, RiverExpert, backtest
from skaggregate.exceptions import BrokenExpertWarning, LossClippedWarning, NoForecastWarning

SCHEDULES = [(0, 1), (1, 1), (3, 1), (0, 4), (2, 5), (7, 3), (100, 1), (0, 100)]


def stored(n_rows=40, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=n_rows)
    return y[:, None] + rng.normal(size=(n_rows, 3)) * [0.5, 0.7, 1.0], y


def features(n_rows=40):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n_rows, 2))
    return X, X @ [1.0, -2.0] + rng.normal(size=n_rows)


def learners():
    return {str(rate): SGDRegressor(eta0=rate, random_state=0) for rate in (0.01, 0.2)}


class LastOutcome(BaseEstimator):
    """Its forecasts show which outcome it was given last."""

    def fit(self, X, y):
        raise AssertionError("Online experts are never refitted.")

    def partial_fit(self, X, y):
        self.seen_ = [*getattr(self, "seen_", []), *y]
        return self

    def predict(self, X):
        return np.full(len(X), self.seen_[-1])


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"combine": "leader"},
        {"combine": "sample", "random_state": 3},
        {"linearize": True},
        {"loss": lambda y, p: np.abs(y - p) ** 1.5, "prior": [1, 2, 3]},
    ],
)
@pytest.mark.parametrize("block_size", [1, 7])
def test_no_delay_equals_the_manual_loop(params, block_size):
    X, y = stored()
    X[5:12, 0] = np.nan
    agg = OnlineExpertAggregator(**params)
    result = backtest(agg, X, y, block_size=block_size)
    expected = []
    for start in range(0, len(y), block_size):
        rows = slice(start, start + block_size)
        expected.extend(agg.predict(X[rows]))
        agg.partial_fit(X[rows], y[rows])
    assert_allclose(result.predictions, expected, atol=1e-12)
    assert_allclose(result.estimator.weights_, agg.weights_, atol=1e-12)
    assert result.estimator.regret_ == pytest.approx(agg.regret_)


@pytest.mark.parametrize("block_size", [1, 6])
def test_online_experts_equal_the_manual_loop(block_size):
    X, y = features()
    agg = OnlineExpertAggregator(learners(), expert_training="online")
    result = backtest(agg, X, y, block_size=block_size)
    expected = [np.nan] * block_size
    for start in range(0, len(y), block_size):
        rows = slice(start, start + block_size)
        expected.extend(agg.predict(X[rows]) if start else [])
        agg.partial_fit(X[rows], y[rows])
    assert_allclose(result.predictions, expected, atol=1e-12)
    assert_allclose(result.estimator.predict(X), agg.predict(X), atol=1e-12)


@pytest.mark.parametrize(("delay", "block_size"), SCHEDULES)
def test_each_row_has_the_weights_of_the_outcomes_due(delay, block_size):
    X, y = stored()
    result = backtest(OnlineExpertAggregator(), X, y, delay=delay, block_size=block_size)
    for t in range(len(y)):
        due = block_size * (t // block_size) - delay
        weights = OnlineExpertAggregator().fit(X[:due], y[:due]).weights_ if due > 0 else 1 / 3
        assert_allclose(result.weights.iloc[t], weights, atol=1e-12)
    assert_allclose(result.predictions, (result.weights * X).sum(axis=1), atol=1e-12)
    assert_allclose(result.estimator.weights_, OnlineExpertAggregator().fit(X, y).weights_)
    mean_loss = result.summary().loc["aggregate", "mean_loss"]
    assert mean_loss == pytest.approx(np.mean((result.predictions - y) ** 2))


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize(("delay", "block_size"), SCHEDULES[:6])
def test_an_outcome_changes_nothing_before_it_is_due(online, delay, block_size):
    X, y = features() if online else stored()
    agg = OnlineExpertAggregator(learners(), expert_training="online")
    agg = agg if online else OnlineExpertAggregator()
    changed, t = y.copy(), np.arange(len(y))
    changed[17] += 2
    before, after = (
        backtest(agg, X, outcomes, delay=delay, block_size=block_size).predictions
        for outcomes in (y, changed)
    )
    first_due = np.argmax(block_size * (t // block_size) - delay > 17)
    assert_array_equal(before[:first_due], after[:first_due])
    assert before[first_due] != after[first_due]


@pytest.mark.parametrize(("delay", "block_size"), SCHEDULES[:6])
def test_online_experts_learn_when_due_and_are_scored_as_issued(delay, block_size):
    y = np.arange(30.0)
    agg = OnlineExpertAggregator({"last": LastOutcome()}, expert_training="online")
    result = backtest(agg, np.zeros((30, 1)), y, delay=delay, block_size=block_size)
    due = block_size * (y // block_size) - delay
    issued = np.where(due > 0, due - 1, np.nan)
    assert_array_equal(result.predictions, issued)
    assert result.estimator.cumulative_losses_ == pytest.approx(np.nansum((issued - y) ** 2))
    assert result.summary().loc["last", "mean_loss"] == pytest.approx(np.nanmean((issued - y) ** 2))
    assert result.estimator.experts_[0].seen_ == y.tolist()
    assert not hasattr(agg.experts["last"], "seen_")


def test_draws_follow_the_place_in_the_stream():
    # The two experts always tie, so only the draws decide.
    X, y = np.tile([-1.0, 1.0], (60, 1)), np.zeros(60)
    agg = OnlineExpertAggregator(combine="sample", random_state=0)
    expected = agg.predict(X)
    assert set(expected) == {-1, 1}
    for delay, block_size in SCHEDULES:
        result = backtest(agg, X, y, delay=delay, block_size=block_size)
        assert_array_equal(result.predictions, expected)


def test_frozen_experts_are_called_once_and_nothing_given_changes():
    X, y = stored()
    calls = []
    experts = {"first": lambda X: calls.append(len(X)) or X[:, 0], "second": lambda X: X[:, 1]}
    agg = OnlineExpertAggregator(experts).fit(X, y)
    weights = agg.weights_
    X.flags.writeable = y.flags.writeable = False
    result = backtest(agg, X, y, delay=2)
    assert calls == [40, 40]
    assert_array_equal(agg.weights_, weights)
    assert_array_equal(result.weights.iloc[0], [0.5, 0.5])


def test_the_result_stands_apart_from_later_changes():
    X, y = stored()
    result = backtest(OnlineExpertAggregator(), X, y)
    summary = pickle.loads(pickle.dumps(result)).summary()
    result.estimator.partial_fit(X, y).remove_expert("x0")
    X[:] = y[:] = result.predictions[:] = 0
    pd.testing.assert_frame_equal(result.summary(), summary)


def test_containers_agree():
    X, y = stored()
    expected = backtest(OnlineExpertAggregator(), X, y, delay=1).predictions
    index = pd.Index(list("ab") * 20, name="repeated")
    frame = pd.DataFrame(X, index, ["a", "b", "c"])
    for table in [X.tolist(), pl.DataFrame(X), frame.convert_dtypes(), frame]:
        result = backtest(OnlineExpertAggregator(), table, pd.Series(y), delay=1)
        assert_array_equal(result.predictions, expected)
    pd.testing.assert_index_equal(result.weights.index, index)
    assert list(result.weights) == list(result.estimator.feature_names_in_) == ["a", "b", "c"]


@pytest.mark.parametrize("wrap", [np.ndarray.tolist, pd.DataFrame, pl.DataFrame, sparse.coo_array])
def test_containers_agree_for_online_experts(wrap):
    X, y = features()
    model = SGDRegressor(fit_intercept=False, shuffle=False)
    agg = OnlineExpertAggregator([model], expert_training="online")
    expected = backtest(agg, X, y, delay=1, block_size=5).predictions
    assert_allclose(backtest(agg, wrap(X), y, delay=1, block_size=5).predictions, expected)


def test_raw_text():
    texts, y = ["good fine", "bad poor"] * 5, ["yes", "no"] * 5
    model = make_pipeline(CountVectorizer(), MultinomialNB()).fit(texts, y)
    assert backtest(OnlineExpertAggregator([model]), texts, y).predictions.tolist() == y


def test_several_outputs():
    X, y = features()
    Y = np.column_stack([y, X[:, 0]])
    experts = [LinearRegression().fit(X[:n], Y[:n]) for n in (4, 20)]
    result = backtest(OnlineExpertAggregator(experts), X, Y, delay=1)
    stacked = np.stack([model.predict(X) for model in experts], axis=1)
    assert_allclose(result.predictions, np.einsum("tn,tno->to", result.weights, stacked))
    mean_loss = result.summary().loc["aggregate", "mean_loss"]
    assert mean_loss == pytest.approx(np.mean((result.predictions - Y) ** 2))
    assert result.probabilities is None


@pytest.mark.parametrize("labels", [["no", "yes"], [-1, 1], [1, 2], [False, True]])
def test_stored_probabilities_take_their_classes_from_y(labels):
    X, y = [[0.9, 0.7], [0.1, 0.3], [0.2, 0.2]], np.array(labels)[[1, 0, 1]]
    result = backtest(OnlineExpertAggregator(loss="brier"), X, y)
    assert_array_equal(result.predictions, np.array(labels)[[1, 0, 0]], strict=True)
    assert_allclose(result.probabilities[0], [0.2, 0.8])


def test_classes_declares_labels_that_y_lacks():
    agg = OnlineExpertAggregator(loss="brier")
    assert backtest(agg, [[0.1]], ["b"], classes=["a", "b"]).predictions.tolist() == ["a"]


def test_online_classifiers_start_without_a_label():
    X, y = features()
    labels = np.array(["low", "mid", "high"])[np.digitize(y, [-1, 1])]
    experts = {
        "sgd": SGDClassifier(random_state=0),
        "logistic": SGDClassifier(loss="log_loss", random_state=0),
        "frozen": FrozenEstimator(GaussianNB().fit(X, labels)),
    }
    agg = OnlineExpertAggregator(experts, expert_training="online")
    assert_array_equal(backtest(agg, X, labels, block_size=10).weights.iloc[0], [0, 0, 1])
    del experts["frozen"]
    result = backtest(agg, X, labels, block_size=10)
    assert result.predictions[:10].tolist() == [None] * 10
    manual = clone(agg).partial_fit(X[:10], labels[:10], classes=["high", "low", "mid"])
    assert_allclose(result.probabilities[10:20], manual.predict_proba(X[10:20]))


@pytest.mark.parametrize("labels", [["a", "b"], [3, 4], [False, True]])
def test_no_label_is_made_up_where_all_sleep(labels):
    X, y = [[0.9, 0.7], [np.nan, np.nan], [0.2, np.nan]], [labels[1], labels[1], labels[0]]
    with pytest.warns(NoForecastWarning, match="1 row.*row 1"):
        result = backtest(OnlineExpertAggregator(loss="brier"), X, y)
    assert pd.isna(result.predictions).tolist() == [False, True, False]
    assert result.predictions[[0, 2]].tolist() == labels[::-1]
    assert result.summary().loc["aggregate", "mean_loss"] == pytest.approx(0.04)


def test_each_warning_comes_once():
    class Grumbler(LastOutcome):
        def predict(self, X):
            warnings.warn("grumble", stacklevel=1)
            return np.where(X[:, 0] > 0, np.inf, 5.0)

    agg = OnlineExpertAggregator([Grumbler()], expert_training="online", loss_bound=0.1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        backtest(agg, *features(), delay=1)
    kinds = [UserWarning, BrokenExpertWarning, LossClippedWarning, NoForecastWarning]
    assert [warning.category for warning in caught] == kinds


def test_progress_bar(capsys):
    backtest(OnlineExpertAggregator(), *stored())
    assert capsys.readouterr().err == ""
    backtest(OnlineExpertAggregator(), *stored(), block_size=7, progress=True)
    assert "40/40" in capsys.readouterr().err


def test_bad_input_is_refused():
    X, y = stored()
    agg = OnlineExpertAggregator()
    for name, value in [("delay", -1), ("delay", 1.5), ("block_size", 0), ("block_size", True)]:
        with pytest.raises(ValueError, match=f"{name} must be an integer"):
            backtest(agg, X, y, **{name: value})
    with pytest.raises(ValueError, match="X has 40 rows and y has 39"):
        backtest(agg, X, y[1:])
    with pytest.raises(ValueError, match="0 sample"):
        backtest(agg, X[:0], y[:0])
    with pytest.raises(ValueError, match=r"infinit.*row 39"):
        backtest(agg, X, [*y[1:], np.inf])
    with pytest.raises(TypeError, match="got LinearRegression"):
        backtest(make_pipeline(LinearRegression()), X, y)
    with pytest.raises(ValueError, match="yet to be predicted"):
        backtest(OnlineExpertAggregator(learners(), expert_training="holdout"), X, y)


def test_an_online_expert_of_the_wrong_shape_is_named():
    class OneOutput(LastOutcome):
        def predict(self, X):
            return np.zeros(len(X))

    X, _ = features()
    with pytest.raises(ValueError, match="'oneoutput' returned the wrong shape"):
        backtest(OnlineExpertAggregator([OneOutput()], expert_training="online"), X, X)


def test_a_river_classifier_learns_its_labels_on_the_way():
    from river.naive_bayes import GaussianNB as RiverBayes

    X, y = features()
    labels = np.array(["low", "mid", "high"])[np.digitize(y, [-1, 1])]
    agg = OnlineExpertAggregator([RiverExpert(RiverBayes())], expert_training="online")
    result = backtest(agg, X, labels)
    assert result.predictions[:2].tolist() == [None, labels[0]]
    agg.partial_fit(X[:-1], labels[:-1], classes=np.unique(labels))
    assert_allclose(result.forecasts[-1:], agg.predict_experts(X[-1:]))


def test_relative_loss_ranks_a_late_joiner_on_the_rows_that_it_forecast():
    X = np.array([[2.0, np.nan]] * 100 + [[2.0, 4.0]] * 10)
    y = np.array([2.0] * 100 + [5.0] * 10)
    weights = 1 + np.arange(110) % 3
    result = backtest(OnlineExpertAggregator(), X, y, sample_weight=weights)
    served = weights[100:] @ (result.predictions - y)[100:] ** 2
    table = result.summary()
    assert table["mean_loss_awake"]["x0"] < table["mean_loss_awake"]["x1"]
    expected = np.array([served, 9 * weights[100:].sum(), weights[100:].sum()]) / served
    assert_allclose(table["relative_loss"][["aggregate", "x0", "x1"]], expected)


def test_relative_loss_beside_a_perfect_aggregate_and_under_a_negative_loss():
    X, y = [[1.0, 0.0, 2.0, np.nan]], [1.0]
    table = backtest(OnlineExpertAggregator(), X, y).summary(oracles=False)
    assert_array_equal(table["relative_loss"], [1, 1, 1, np.inf, np.inf, np.nan])
    gain = OnlineExpertAggregator(loss=lambda y, p: -y * p)
    assert backtest(gain, [[1.0, 3.0]], y).summary()["relative_loss"].isna().all()
