"""Pipelines on a stream, `transform`, and the scorer for searches."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge, SGDClassifier, SGDRegressor
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit, cross_validate
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer, StandardScaler
from sklearn.utils.estimator_checks import (
    check_get_feature_names_out_error,
    check_set_output_transform_pandas,
    check_transformer_get_feature_names_out,
    check_transformer_get_feature_names_out_pandas,
)

from skaggregate import (
    ForecastCombiner,
    OnlineExpertAggregator,
    OnlinePipeline,
    backtest,
    prequential_scorer,
)

X = np.random.default_rng(0).normal(50, [1, 10, 100], size=(200, 3))
y = (X - 50) @ [1, 0.1, 0.01]
BATCHES = [slice(start, start + 20) for start in range(0, 200, 20)]


def sgd(step=0.05):
    return SGDRegressor(eta0=step, shuffle=False)


def learners(**parameters):
    experts = {"slow": sgd(1e-4), "fast": sgd()}
    return OnlineExpertAggregator(experts, expert_training="online", **parameters)


def frozen():
    """A fitted scaler, and experts that were fitted on its output."""
    scaler = StandardScaler().fit(X[:30])
    experts = [Ridge(alpha).fit(scaler.transform(X[:30]), y[:30]) for alpha in (1, 50)]
    return scaler, OnlineExpertAggregator(experts)


def test_each_step_learns_in_its_own_way():
    fitted = StandardScaler(with_std=False).fit(X[:5])
    steps = [fitted, PCA(3), StandardScaler(), "passthrough", Normalizer(), sgd()]
    pipeline = OnlinePipeline([(f"step{i}", step) for i, step in enumerate(steps)])
    centred = X - X[:5].mean(axis=0)
    pca, scaler, last = PCA(3).fit(centred[:20]), StandardScaler(), sgd()
    for rows in BATCHES:
        pipeline = pickle.loads(pickle.dumps(pipeline.partial_fit(X[rows], y[rows])))
        features = scaler.partial_fit(pca.transform(centred[rows])).transform(
            pca.transform(centred[rows])
        )
        last.partial_fit(Normalizer().transform(features), y[rows])
    assert_allclose(pipeline[-1].coef_, last.coef_)
    assert (pipeline[0].n_samples_seen_, pipeline[2].n_samples_seen_) == (5, 200)


@pytest.mark.parametrize("wrap", [lambda scaler: scaler, FrozenEstimator])
def test_a_fitted_transformer_stays_under_fit_and_clone(wrap):
    scaler, agg = frozen()
    pipeline = OnlinePipeline([("scale", wrap(scaler)), ("agg", agg)])
    expected = clone(agg).fit(scaler.transform(X), y).weights_
    assert_array_equal(clone(pipeline).fit(X, y)[-1].weights_, expected)
    assert_array_equal(clone(pipeline).partial_fit(X, y)[-1].weights_, expected)
    assert pipeline.fit(X, y).fit_transform(X, y).shape == (200, 3)
    assert scaler.n_samples_seen_ == 30


def test_a_transformer_that_it_fitted_or_that_is_tuned_is_fitted_again():
    pipeline = OnlinePipeline([("pca", PCA(3)), ("sgd", sgd(1e-6))]).fit(X[:50], y[:50])
    assert pipeline.fit(X, y)["pca"].n_samples_ == 200
    assert not hasattr(clone(pipeline)["pca"], "components_")
    pipeline.set_params(pca=PCA(3).fit(X[:9]))
    assert pipeline.fit(X, y)["pca"].n_samples_ == 9
    assert pipeline.set_params(pca__n_components=1).fit(X, y)[-1].n_features_in_ == 1


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_transformer_that_changes_under_frozen_experts_is_warned_of(method):
    pipeline = OnlinePipeline([("scale", StandardScaler()), ("agg", frozen()[1])])
    with pytest.warns(UserWarning, match="Step 'scale' learns .* experts after it are frozen"):
        getattr(pipeline, method)(X, y)
    pipeline.partial_fit(X, y)  # and only once
    getattr(OnlinePipeline([("same", FunctionTransformer()), ("agg", frozen()[1])]), method)(X, y)


def test_a_refused_batch_teaches_no_transformer():
    pipeline = OnlinePipeline([("scale", StandardScaler()), ("agg", learners())])
    for rows in BATCHES[:2]:
        with pytest.raises(ValueError, match="NaN"):
            pipeline.partial_fit(X[100:] * 9, y[100:] * np.nan)
        pipeline.partial_fit(X[rows], y[rows])
    assert_allclose(pipeline["scale"].var_, X[:40].var(axis=0))


def test_it_has_the_methods_of_its_last_step():
    plain = OnlinePipeline([("scale", StandardScaler()), ("last", sgd())])
    assert hasattr(plain, "partial_fit")
    assert not hasattr(plain, "issue")
    assert not hasattr(plain, "fit_predict")
    assert not hasattr(plain.set_params(last=Ridge()), "partial_fit")
    assert not hasattr(plain.set_params(last=FrozenEstimator(sgd(1e-9).fit(X, y))), "partial_fit")


@pytest.mark.parametrize("stack", [False, True])
@pytest.mark.parametrize("kind", [Pipeline, OnlinePipeline])
def test_a_backtest_is_the_live_loop_and_fits_nothing_on_later_rows(kind, stack):
    steps = [("pca", PCA(2)), ("scale", StandardScaler()), ("agg", learners(stack=stack))]
    result = backtest(kind(steps), X, y, delay=20, block_size=20)
    assert np.isnan(result.predictions[:40]).all()
    assert not hasattr(steps[0][1], "components_")
    assert result.estimator["scale"].n_samples_seen_ == 200

    changed = backtest(
        kind(steps), np.r_[X[:120], 9 * X[120:]], np.r_[y[:100], -y[100:]], delay=20, block_size=20
    )
    assert_array_equal(changed.predictions[:120], result.predictions[:120])
    if not stack:  # whose first features are those of a first guess in the live loop
        live, records = clone(OnlinePipeline(steps)), []
        for i, rows in enumerate(BATCHES):
            if i >= 2:
                live.partial_fit_issued(records[i - 2], y[BATCHES[i - 2]])
            records.append(live.issue(X[rows]))
        assert_allclose(np.concatenate([r.predictions for r in records]), result.predictions)


def test_a_backtest_of_a_fitted_pipeline_keeps_its_steps():
    scaler, agg = frozen()
    result = backtest(make_pipeline(scaler, agg), X, y, delay=3)
    assert_array_equal(
        result.predictions, backtest(agg, scaler.transform(X), y, delay=3).predictions
    )


@pytest.mark.parametrize("routing", [False, True])
def test_a_plain_pipeline_is_an_online_expert(routing):
    labels = np.where(y > 0, "up", "down")
    weights = 1 + np.arange(200) % 3
    expert = make_pipeline(StandardScaler(), SGDClassifier("log_loss", shuffle=False))
    agg = OnlineExpertAggregator({"scaled": expert}, expert_training="online")
    scaler, last = clone(expert[0]), clone(expert[1])
    for rows in BATCHES:
        with sklearn.config_context(enable_metadata_routing=routing):
            agg.partial_fit(X[rows], labels[rows], sample_weight=weights[rows])
        features = scaler.partial_fit(X[rows]).transform(X[rows])
        last.partial_fit(features, labels[rows], ["down", "up"], weights[rows])
    assert_allclose(agg.predict_proba(X), last.predict_proba(scaler.transform(X)))
    assert not hasattr(expert[0], "mean_")


def test_transform_gives_the_forecasts_and_then_the_prediction(classification):
    experts, X, y = classification
    agg = OnlineExpertAggregator(experts, stack=True).fit(X, y).set_output(transform="pandas")
    table = agg.transform(X)
    assert table.shape == (len(X), 4 * 3)
    assert_allclose(table.filter(like="bayes_"), experts["bayes"].predict_proba(X))
    assert_allclose(table[[f"aggregate_{label}" for label in agg.classes_]], agg.predict_proba(X))


@pytest.mark.parametrize(
    "check",
    [
        check_get_feature_names_out_error,
        check_set_output_transform_pandas,
        check_transformer_get_feature_names_out,
        check_transformer_get_feature_names_out_pandas,
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks_of_column_names(check):
    check("OnlineExpertAggregator", OnlineExpertAggregator([Ridge()], expert_training="holdout"))


def test_an_aggregator_in_the_middle_transforms_before_it_learns():
    forecasts = y[:, None] + np.random.default_rng(1).normal(size=(200, 2)) * [0.1, 1]
    pipeline = OnlinePipeline([("agg", OnlineExpertAggregator()), ("last", sgd())])
    middle, last = OnlineExpertAggregator(), sgd()
    for rows in BATCHES:
        pipeline.partial_fit(forecasts[rows], y[rows])
        last.partial_fit(
            np.column_stack([forecasts[rows], middle.predict(forecasts[rows])]), y[rows]
        )
        middle.partial_fit(forecasts[rows], y[rows])
    assert_allclose(pipeline["last"].coef_, last.coef_)


@pytest.mark.parametrize("container", [np.array, list, pd.Series])
def test_a_label_that_never_came_is_predicted_and_not_scored(classification, container):
    experts, X, y = classification
    has_label = np.arange(len(y)) % 3 > 0
    agg = OnlineExpertAggregator(experts, confidence=0.9)
    result = backtest(agg, X, container(np.where(has_label, y, None)))
    without = backtest(agg, X[has_label], y[has_label])
    assert np.isfinite(result.probabilities).all()
    assert_allclose(result.probabilities[has_label], without.probabilities)
    pd.testing.assert_frame_equal(result.summary(oracles=False), without.summary(oracles=False))


def test_learners_are_not_trained_on_a_label_that_never_came():
    pipeline = make_pipeline(StandardScaler(), learners())
    result = backtest(pipeline, X, np.where(np.arange(200) < 50, np.nan, y), block_size=20)
    assert np.isnan(result.predictions).sum() == 60
    assert result.estimator[0].n_samples_seen_ == result.estimator[-1].experts_[0].t_ - 1 == 150
    with pytest.raises(ValueError, match="NaN on every row"):
        backtest(pipeline, X, y * np.nan)


@pytest.mark.parametrize("timing", [{}, {"delay": 7, "block_size": 5}])
def test_the_scorer_gives_the_loss_that_a_copy_would_have_served(timing):
    pipeline = OnlinePipeline([("scale", StandardScaler()), ("agg", learners())])
    for rows in BATCHES[:5]:
        pipeline.partial_fit(X[rows], y[rows])
    before = pickle.dumps(pipeline)
    score = prequential_scorer(**timing)(pipeline, X[100:], y[100:])
    assert pickle.dumps(pipeline) == before

    live, served, records = copy.deepcopy(pipeline), [], []
    delay, size = timing.get("delay", 0), timing.get("block_size", 1)
    n_learned = 100
    for start in range(100, 200, size):
        if start - delay > n_learned:
            rows = slice(n_learned, start - delay)
            learned = records[n_learned - 100 : start - delay - 100]
            forecasts = np.concatenate([record.forecasts for record in learned])
            with pytest.warns(UserWarning, match="does not train"):
                live[-1].partial_fit_forecasts(forecasts, y[rows])
            features = live[0].partial_fit(X[rows]).transform(X[rows])
            for expert in live[-1].experts_:
                expert.partial_fit(features, y[rows])
            n_learned = start - delay
        record = live.issue(X[start : start + size])
        records += [record[i] for i in range(size)]
        served += record.predictions.tolist()
    assert score == pytest.approx(-np.mean((served - y[100:]) ** 2))


@pytest.mark.filterwarnings("ignore::skaggregate.exceptions.NoForecastWarning")
def test_a_search_tells_settings_apart_that_a_still_score_cannot():
    pipeline = make_pipeline(StandardScaler(), learners())
    grid = {"onlineexpertaggregator__c_hedge": [0.01, 10]}
    scoring = {"still": "neg_mean_squared_error", "streamed": prequential_scorer(block_size=10)}
    search = GridSearchCV(pipeline, grid, scoring=scoring, refit="streamed", cv=TimeSeriesSplit(2))
    results = pickle.loads(pickle.dumps(search.fit(X, y))).cv_results_
    assert np.ptp(results["mean_test_still"]) == 0
    assert search.best_params_ == {"onlineexpertaggregator__c_hedge": 10}


@pytest.mark.parametrize("kind", [OnlineExpertAggregator, ForecastCombiner])
def test_the_scorer_carries_on_from_the_training_fold(forecasts, kind):
    X, y = forecasts
    agg = kind(loss="absolute_error")
    scores = cross_validate(agg, X, y, scoring=prequential_scorer(), cv=TimeSeriesSplit(3))
    losses = backtest(agg, X, y).losses["aggregate"].to_numpy()
    assert_allclose(scores["test_score"], -losses.reshape(4, 30).mean(axis=1)[1:])
    with pytest.raises(ValueError, match="delay must be"):
        prequential_scorer(delay=-1)


def test_a_backtest_warns_of_steps_that_may_have_seen_its_rows():
    pipeline = make_pipeline(StandardScaler(), learners())
    with pytest.warns(UserWarning, match="trained them on this batch"):
        pipeline.fit(X, y)
    with pytest.warns(UserWarning, match="keeps its step 'standardscaler'"):
        backtest(pipeline, X, y, block_size=50)


def test_a_step_that_is_fitted_for_good_on_a_few_rows_is_warned_of():
    with pytest.warns(UserWarning, match="Step 'pca' has no partial_fit.* only 3 row"):
        backtest(make_pipeline(PCA(1), StandardScaler(), learners()), X[:9], y[:9], block_size=3)


def test_a_stack_behind_a_learning_step_still_warns_of_batches_predicted_together():
    pipeline = OnlinePipeline([("scale", StandardScaler()), ("agg", learners(stack=True))])
    pipeline.partial_fit(X[:20], y[:20]).partial_fit(X[20:40], y[20:40]).predict(X[40:100])
    with pytest.warns(UserWarning, match=r"agg\.issue"):
        pipeline.partial_fit(X[40:100], y[40:100])


@pytest.mark.parametrize(
    "step",
    [CountVectorizer(), make_pipeline(CountVectorizer(), Normalizer())],
    ids=["text", "nested"],
)
def test_trying_an_unfitted_step_settles_nothing(step):
    texts = [f"word{i % 7} word{i // 12}" for i in range(60)]
    pipeline = OnlinePipeline([("read", step), ("agg", learners())])
    outcomes = np.where(np.arange(60) < 3, np.nan, y[:60])
    assert np.isfinite(backtest(pipeline, texts, outcomes, block_size=20).predictions[20:]).all()
    record = clone(pipeline).issue(texts)
    live = clone(pipeline).partial_fit_issued(record[:10], y[:10]).partial_fit(texts, y[:60])
    assert live[-1].n_features_in_ == 7


def test_threads_that_teach_a_pipeline_lose_no_row():
    pipeline = OnlinePipeline([("scale", StandardScaler()), ("agg", learners())])
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda rows: pipeline.partial_fit(X[rows], y[rows]), BATCHES * 10))
    assert pipeline["scale"].n_samples_seen_ == 2000
