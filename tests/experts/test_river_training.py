"""river models that have learned nothing, or learned from other features."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skaggregate import OnlineExpertAggregator, RiverExpert, backtest

pytest.importorskip("river")
from river import (
    base,
    compose,
    dummy,
    ensemble,
    forest,
    linear_model,
    multiclass,
    naive_bayes,
    neighbors,
    preprocessing,
    stats,
    time_series,
    tree,
)

REGRESSORS = {
    "linear": linear_model.LinearRegression,
    "pipeline": lambda: preprocessing.StandardScaler() | linear_model.LinearRegression(),
    "passive-aggressive": linear_model.PARegressor,
    "bayesian": linear_model.BayesianLinearRegression,
    "tree": tree.HoeffdingTreeRegressor,
    "unseeded forest": lambda: forest.ARFRegressor(n_models=2),
    "neighbours": neighbors.KNNRegressor,
    "bagging": lambda: ensemble.BaggingRegressor(linear_model.LinearRegression(), n_models=2),
    "scaled target": lambda: preprocessing.TargetStandardScaler(linear_model.LinearRegression()),
}
X = np.random.default_rng(0).normal(size=(60, 1))
Y = 20 + X[:, 0]


def taught(model, key, y=Y):
    for value, outcome in zip(X[:, 0].tolist(), y.tolist(), strict=True):
        model.learn_one({key: value}, outcome)
    return model


@pytest.mark.parametrize("kind", REGRESSORS)
def test_an_untrained_regressor_sleeps_through_its_first_batch(kind):
    experts = {"river": RiverExpert(REGRESSORS[kind]()), "rough": lambda X: 25 + X[:, 0]}
    agg = OnlineExpertAggregator(experts, expert_training="online")
    assert_allclose(agg.predict(X), 25 + X[:, 0])
    assert np.isnan(backtest(agg, X, Y, block_size=30).forecasts[:, 0]).sum() == 30
    assert_allclose(agg.partial_fit(X, Y).weights_, [0.5, 0.5])
    assert agg.partial_fit(X, Y).summary()["rounds_awake"].tolist() == [60, 120]


@pytest.mark.parametrize("kind", ["tree", "neighbours", "pipeline"])
def test_a_model_that_has_learned_to_predict_zero_is_awake(kind):
    model = taught(REGRESSORS[kind](), 0, 0 * Y)
    assert_array_equal(RiverExpert(model).predict(X[:2]), [0, 0])


def test_a_model_with_nothing_to_learn_is_awake():
    class Zero(base.Regressor):
        def learn_one(self, x, y):
            pass

        def predict_one(self, x):
            return 0.0

    assert_array_equal(RiverExpert(Zero()).predict(X[:1]), [0])


def test_a_frozen_model_wakes_when_its_owner_trains_it():
    expert = RiverExpert(linear_model.LinearRegression())
    assert np.isnan(expert.predict(X)).all()
    taught(expert.model, 0)
    assert expert.predict(X[:1]) == expert.model.predict_one({0: X[0, 0]})
    assert vars(pickle.loads(pickle.dumps(expert))).keys() == {"model", "_learned_names"}


def test_an_untrained_classifier_is_heard_only_if_no_other_is():
    untrained = RiverExpert(linear_model.LogisticRegression())
    assert_allclose(OnlineExpertAggregator([untrained]).predict_proba(X[:1]), [[0.5, 0.5]])
    pool = [untrained, lambda X: np.array([0.9, np.nan])]
    assert_allclose(OnlineExpertAggregator(pool).predict_proba(X[:2])[:, 1], [0.9, 0.5])


@pytest.mark.parametrize("kind", REGRESSORS)
def test_features_from_before_the_wrapping_must_be_given(kind):
    by_name, by_position = taught(REGRESSORS[kind](), "a"), taught(REGRESSORS[kind](), 0)
    frame = pd.DataFrame({"a": X[:, 0]})
    with pytest.raises(ValueError, match=r"by names .*'a'.*but X has positions"):
        OnlineExpertAggregator([RiverExpert(by_name)]).predict(X[:1])
    with pytest.raises(ValueError, match="by names"):
        RiverExpert(by_name).partial_fit(X, Y)
    with pytest.raises(ValueError, match="by positions"):
        RiverExpert(by_position).predict(frame)
    with pytest.warns(UserWarning, match="but X has 'other'"):
        RiverExpert(by_name).predict([{"other": 1.0}])
    assert RiverExpert(by_name).predict(frame)[0] == by_name.predict_one({"a": X[0, 0]})


def test_labels_are_not_mistaken_for_features():
    labels = np.where(X[:, 0] > 0, "up", "down")
    with pytest.raises(ValueError, match="by names"):
        RiverExpert(taught(naive_bayes.GaussianNB(), "a", labels)).predict_proba(X)
    prior = RiverExpert(taught(dummy.PriorClassifier(), "a", labels))
    assert prior.predict_proba(X)[0]["up"] == pytest.approx(np.mean(labels == "up"))
    mean = RiverExpert(taught(dummy.StatisticRegressor(stats.Mean()), "a"))
    assert_allclose(mean.predict(X[:1]), Y.mean())


def test_probabilities_that_are_all_zero_mean_asleep():
    experts = [lambda X: [{0: 0.0, 1: 0.0}], lambda X: [{0: 0.2, 1: 0.8}]]
    assert_allclose(
        OnlineExpertAggregator(experts, loss="brier").predict_proba([[0]]), [[0.2, 0.8]]
    )
    boosted = ensemble.AdaBoostClassifier(tree.HoeffdingTreeClassifier(), n_models=3, seed=1)
    pool = [RiverExpert(boosted), lambda X: np.full(len(X), 0.5)]
    result = backtest(OnlineExpertAggregator(pool, expert_training="online"), X, X[:, 0] > 0)
    assert result.estimator.n_rounds_ == len(X)


def test_what_cannot_predict_a_row_is_refused():
    forecaster = time_series.SNARIMAX(1, 0, 0)
    for model in (forecaster, preprocessing.StandardScaler() | forecaster):
        with pytest.raises(TypeError, match=r"river forecaster.*experts=None"):
            RiverExpert(model)
        with pytest.raises(TypeError, match="river forecaster"):
            OnlineExpertAggregator([model]).fit(X, Y)
    with pytest.raises(TypeError, match="regressor or classifier"):
        RiverExpert(preprocessing.StandardScaler())
    with pytest.raises(TypeError, match="single dict"):
        RiverExpert(linear_model.LinearRegression()).predict({"a": 1.0})


class TakesAnyKeyword(linear_model.LinearRegression):
    def learn_one(self, x, y, **keywords):
        super().learn_one(x, y, w=keywords.get("w", 1.0))


def bagged(model):
    return ensemble.BaggingRegressor(model, n_models=2, seed=0)


@pytest.mark.parametrize(
    ("model", "takes_weights"),
    [
        (bagged(linear_model.LinearRegression()), True),
        (preprocessing.StandardScaler() | bagged(linear_model.LinearRegression()), True),
        (preprocessing.PredClipper(bagged(linear_model.LinearRegression()), 0, 99), True),
        (multiclass.OneVsRestClassifier(linear_model.LogisticRegression()), True),
        (TakesAnyKeyword(), True),
        (bagged(linear_model.PARegressor()), False),
        (preprocessing.StandardScaler() | bagged(linear_model.PARegressor()), False),
    ],
    ids=str,
)
def test_weights_go_through_a_wrapper_if_its_models_take_them(model, takes_weights):
    weights = np.where(X[:, 0] > 0, 3.0, 0.1)
    y = X[:, 0] > 0.5 if isinstance(model, base.Classifier) else Y
    ours = RiverExpert(model.clone()).partial_fit(X, y, sample_weight=weights).model
    for value, outcome, w in zip(X[:, 0].tolist(), y.tolist(), weights.tolist(), strict=True):
        model.learn_one({0: value}, outcome, **({"w": w} if takes_weights else {}))
    ask = "predict_proba_one" if isinstance(model, base.Classifier) else "predict_one"
    assert getattr(ours, ask)({0: 1.0}) == getattr(model, ask)({0: 1.0})


@pytest.mark.parametrize("dtype", ["Float64", "Int64", "boolean", "string", "double[pyarrow]"])
def test_a_missing_value_of_pandas_is_none(dtype):
    seen = []
    note = compose.FuncTransformer(lambda x: seen.append(x.copy()) or {})
    expert = RiverExpert(note | dummy.StatisticRegressor(stats.Mean()))
    frame = pd.DataFrame({"a": pd.array([None], dtype)})
    for rows in (frame, [{"a": pd.NA}]):
        expert.partial_fit(rows, [1.0]).predict(rows)
    assert [row["a"] is None for row in seen] == [True] * 4


def test_a_model_that_edits_its_row_edits_nobody_elses():
    def edit(x):
        x["tags"].append("seen")
        return {"a": x.pop("a")}

    rows = [{"a": 1.0, "tags": []}]
    expert = RiverExpert(compose.FuncTransformer(edit) | linear_model.LinearRegression())
    expert.predict(rows)
    expert.partial_fit(rows, [1.0]).predict(rows)
    assert rows == [{"a": 1.0, "tags": []}]
