"""With stack=True it is still the same estimator."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import Ridge, SGDClassifier
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skaggregate import OnlineExpertAggregator, backtest
from skaggregate._stack import loop
from skaggregate.exceptions import NoForecastWarning
from skaggregate.rules import Rule
from skaggregate.rules._names import RULES
from skaggregate.simulate import MixtureOfSources, sweep


def test_it_is_the_last_expert_with_half_the_prior(sources):
    agg = sources.aggregator(prior={"a": 2, "b": 1, "c": 1}, confidence=0.95)
    result = backtest(agg, sources.X, sources.y)
    assert_allclose(result.weights.iloc[0], [0.25, 0.125, 0.125, 0.5])
    agg.fit(sources.X, sources.y)
    assert agg.expert_names_ == list(agg.summary().index) == ["a", "b", "c", "stack"]
    assert agg.best_expert_ == "stack"
    assert agg.contenders_ == ["stack"]
    assert "stack" in result.summary(oracles=False).index
    assert_array_equal(result.estimator.weights_, agg.weights_)


def test_before_any_outcome_it_is_the_plain_mean(sources):
    forecasts = sources.aggregator().predict_experts(sources.X)
    assert_allclose(forecasts[:, -1], sources.forecasts.mean(axis=1))


def test_it_shows_whom_it_trusts(sources):
    agg = sources.aggregator().fit(sources.X, sources.y)
    trust = agg.stack_weights(sources.X[100:])
    assert trust.index.equals(sources.X.index[100:])
    assert_allclose(trust.sum(axis=1), 1)
    knower = sources.X["source"][100:].map({"north": "a", "south": "b"})
    assert trust.idxmax(axis=1).tolist() == knower.tolist()
    plain = sources.aggregator(stack=False).fit(sources.X, sources.y)
    assert not hasattr(plain, "stack_weights")
    assert not hasattr(plain, "stack_features_")


@pytest.mark.parametrize("chunk", [1, 7, 150])
def test_chunks_and_saving_change_nothing(sources, chunk):
    X, y = sources.X[:150].assign(late=[None] * 30 + ["x", "y", "z"] * 40), sources.y[:150]
    whole, agg = sources.aggregator().fit(X, y), sources.aggregator()
    for start in range(0, len(y), chunk):
        agg.partial_fit(X[start : start + chunk], y[start : start + chunk], **declared(sources))
        agg = pickle.loads(pickle.dumps(agg))
    assert agg.stack_features_ == whole.stack_features_ == list(X)
    assert_array_equal(agg.weights_, whole.weights_)
    assert_array_equal(sources.values(agg, X), sources.values(whole, X))


def declared(sources):
    return {"classes": [0, 1, 2]} if sources.is_classes else {}


def test_one_stored_row_at_a_time_equals_the_backtest(numbers):
    agg, served = OnlineExpertAggregator(stack=True), []
    for t in range(60):
        served.append(agg.predict(numbers.forecasts[t : t + 1])[0])
        agg.partial_fit(numbers.forecasts[t : t + 1], numbers.y[t : t + 1])
    assert_array_equal(served, backtest(agg, numbers.forecasts[:60], numbers.y[:60]).predictions)
    assert agg.stack_features_ == []


def test_saved_state_does_not_grow_and_loads_read_only(sources, tmp_path):
    X = sources.X.assign(note=[f"note {i}" for i in sources.X.index])
    short = sources.aggregator().fit(X[:20], sources.y[:20])
    long = sources.aggregator().fit(X, sources.y)
    assert len(pickle.dumps(short)) == len(pickle.dumps(long))
    assert b"skaggregate._" not in pickle.dumps(long)
    joblib.dump(long, tmp_path / "agg")
    loaded = joblib.load(tmp_path / "agg", mmap_mode="r").partial_fit(X, sources.y)
    assert_array_equal(loaded.weights_, long.partial_fit(X, sources.y).weights_)


@pytest.mark.parametrize(("delay", "block_size"), [(0, 1), (9, 1), (3, 10)])
def test_no_label_reaches_a_prediction_before_it_is_due(sources, delay, block_size):
    other = sources.y.copy()
    other[120:] = (other[120:] + 1) % 3
    timing = {"delay": delay, "block_size": block_size}
    first, second = (
        sources.issued(backtest(sources.aggregator(), sources.X[:160], y[:160], **timing))
        for y in (sources.y, other)
    )
    due = next(t for t in range(160) if block_size * (t // block_size) - delay > 120)
    assert_array_equal(first[:due], second[:due])
    assert not np.array_equal(first[due], second[due])


def test_issued_records_equal_a_late_backtest(sources):
    X, y, delay = sources.X[:120], sources.y[:120], 15
    agg, records = sources.aggregator(), []
    for t in range(len(y)):
        records.append(pickle.loads(pickle.dumps(agg.issue(X[t : t + 1]))))
        if t >= delay:
            agg.partial_fit_issued(records[t - delay], y[[t - delay]], **declared(sources))
    served = np.concatenate([sources.issued(record) for record in records])
    assert_array_equal(served, sources.issued(backtest(agg, X, y, delay=delay)))
    assert "stack" in records[-1].forecasts


def test_a_record_is_cut_and_outlives_a_change_of_experts(sources):
    X, y = sources.X, sources.y
    agg = sources.aggregator().fit(X[:200], y[:200])
    record = agg.issue(X[200:])
    agg.remove_expert("c").add_expert("d", sources.experts["c"])
    before = agg.summary()
    agg.partial_fit_issued(record[100:], y[300:]).partial_fit_issued(record[:100], y[200:300])
    gained = agg.summary() - before
    assert gained["rounds_awake"].to_dict() == {"a": 200, "b": 200, "d": 0, "stack": 200}
    said = record.forecasts["stack"].to_numpy()
    loss = ((said - np.eye(3)[y[200:]]) ** 2 / 2 if said.ndim == 2 else (said - y[200:]) ** 2).sum()
    assert gained.loc["stack", "cumulative_loss"] == pytest.approx(loss)


def test_a_record_from_before_the_stack_is_refused(numbers):
    record = numbers.aggregator(stack=False).issue(numbers.X)
    with pytest.raises(ValueError, match="issued by an aggregator with stack=False"):
        numbers.aggregator().partial_fit_issued(record, numbers.y)


def test_bare_forecasts_serve_only_a_stack_without_features(sources, refused):
    X, y = sources.X, sources.y
    for agg in (sources.aggregator(), sources.aggregator().fit(X, y)):
        with refused(agg, r"has no X\. Use issue\(X\)"):
            agg.partial_fit_forecasts(agg.predict_experts(X), y)
    agg = sources.aggregator(stack_features=None).fit(X[:100], y[:100])
    twin = pickle.loads(pickle.dumps(agg))
    twin.partial_fit_issued(twin.issue(X[100:]), y[100:])
    agg.partial_fit_forecasts(agg.predict_experts(X[100:]), y[100:])
    assert_allclose(agg.cumulative_losses_, twin.cumulative_losses_)


@pytest.mark.parametrize("named", [False, True])
def test_stored_forecasts_may_first_come_back_with_the_stacks_own(numbers, named):
    F = pd.DataFrame(numbers.forecasts, columns=list("abc")) if named else numbers.forecasts
    agg = OnlineExpertAggregator(stack=True)
    agg.partial_fit_forecasts(
        agg.issue(F).forecasts if named else agg.predict_experts(F), numbers.y
    )
    assert agg.expert_names_ == [*("abc" if named else ["x0", "x1", "x2"]), "stack"]
    assert agg.predict(F).shape == numbers.y.shape


def test_fit_warns_of_rows_sorted_by_their_outcome(sources):
    order = np.argsort(sources.y)
    with pytest.warns(UserWarning, match="sorted by y"):
        sources.aggregator().fit(sources.X.iloc[order], sources.y[order])


class Softmax(Rule):
    def start(self, prior):
        return np.log(prior)

    def update(self, state, losses):
        return state - losses

    def weights(self, state):
        return np.exp(state - state.max())

    def resize(self, state, kept, weights):
        return np.log(weights)


@pytest.mark.parametrize("rule", [*RULES, Softmax()], ids=str)
def test_any_rule_weighs_it_and_takes_a_newcomer_before_it(numbers, rule):
    X, y = numbers.X, numbers.y
    agg = numbers.aggregator(rule=rule, confidence=0.95).fit(X[:300], y[:300])
    assert agg.weights_.argmax() == 3
    agg.add_expert("d", numbers.experts["c"], share=0.1)
    assert agg.expert_names_ == ["a", "b", "c", "d", "stack"]
    assert agg.contenders_ == ["d", "stack"]
    assert agg.summary()["rounds_awake"].tolist() == [300, 300, 300, 0, 300]
    assert agg.partial_fit(X[300:], y[300:]).best_expert_ == "stack"


def test_what_it_learned_survives_a_change_of_experts(sources, refused):
    agg = sources.aggregator().fit(sources.X, sources.y)
    before = agg.stack_weights(sources.X)[["a", "b"]]
    after = agg.remove_expert("c").stack_weights(sources.X)
    assert_allclose(after, before.div(before.sum(axis=1), axis=0))
    agg.add_expert("d", sources.experts["c"])
    assert list(agg.stack_weights(sources.X)) == ["a", "b", "d"]
    with refused(agg, "stack cannot be removed"):
        agg.remove_expert("stack")
    with refused(agg, "rename yours"):
        agg.add_expert("stack", sources.experts["c"])


def test_an_expert_that_comes_and_goes_changes_no_forecast(sources):
    agg = sources.aggregator().fit(sources.X, sources.y)
    before = agg.predict_experts(sources.X)
    agg.add_expert("d", sources.experts["c"]).remove_expert("d")
    assert_array_equal(agg.predict_experts(sources.X), before)


def test_a_stored_expert_joins_as_the_last_column(numbers):
    agg = OnlineExpertAggregator(stack=True).fit(numbers.forecasts[:, :2], numbers.y)
    agg.add_expert("x2").partial_fit(numbers.forecasts, numbers.y)
    assert (agg.n_features_in_, agg.expert_names_) == (3, ["x0", "x1", "x2", "stack"])


def test_sleepers(sources):
    sources.forecasts[::3, 2] = np.nan
    sources.forecasts[50] = np.nan
    with pytest.warns(NoForecastWarning):
        result = backtest(sources.aggregator(), sources.X, sources.y)
    assert np.flatnonzero(result.losses["stack"].isna()).tolist() == [50]
    assert result.losses["stack"].mean() < 0.5 * result.losses[["a", "b"]].mean().min()
    assert (result.estimator.stack_weights(sources.X[:48:3])["c"] == 0).all()


def test_a_class_that_is_declared_later_is_learned(classification):
    experts, X, y = classification
    agg = OnlineExpertAggregator(experts, stack=True).fit(X, y)
    before = agg.predict_proba(X)
    renamed = np.where(y == "setosa", "a new kind", y)
    agg.partial_fit(X[:1], y[:1], classes=["a new kind"])
    assert_allclose(agg.predict_proba(X)[:, 1:], before, atol=0.1)
    for _ in range(4):
        agg.partial_fit_issued(agg.issue(X), renamed)
    assert agg.score(X, renamed) > 0.9


def test_a_weight_of_zero_skips_the_row_and_only_ratios_matter(sources):
    X, y = sources.X, sources.y
    weights = np.arange(len(y)) % 3.0
    kept = weights > 0
    skipping = sources.aggregator().fit(X, y, sample_weight=weights)
    without = sources.aggregator().fit(X[kept], y[kept], sample_weight=1e3 * weights[kept])
    assert_allclose(skipping.predict_experts(X), without.predict_experts(X), atol=1e-9)


def test_heavy_rows_pull_it_to_the_weighted_mean():
    y = np.random.default_rng(0).integers(2, size=3000).astype(float)
    agg = OnlineExpertAggregator(stack=True).fit(
        np.full((3000, 2), 0.5), y, sample_weight=1 + 3 * y
    )
    assert agg.predict([[0.5, 0.5]])[0] == pytest.approx(0.8, abs=0.05)


def test_online_experts(classification):
    _, X, y = classification
    learners = {"bayes": GaussianNB(), "sgd": SGDClassifier("log_loss", random_state=0)}
    agg = OnlineExpertAggregator(learners, expert_training="online", stack=True)
    result = backtest(agg, X, y, block_size=10)
    for start in range(0, len(y), 10):
        rows = slice(start, start + 10)
        agg.partial_fit_issued(agg.issue(X[rows]), y[rows], classes=np.unique(y))
    assert agg.summary()["rounds_awake"].tolist() == [80] * 3
    assert_allclose(agg.predict_proba(X), result.estimator.predict_proba(X))


@pytest.mark.parametrize("combine", ["leader", "sample", "median"])
def test_other_ways_to_combine_follow_it(numbers, combine):
    agg = numbers.aggregator(combine=combine, random_state=0).fit(numbers.X, numbers.y)
    follows = agg.predict(numbers.X) == agg.predict_experts(numbers.X)[:, -1]
    assert follows.mean() > 0.95


def test_a_custom_loss_scores_it_too(numbers):
    def squared(y_true, y_pred):
        return (y_true - y_pred) ** 2

    own, built_in = (
        backtest(numbers.aggregator(loss=loss), numbers.X[:80], numbers.y[:80], delay=2)
        for loss in (squared, "squared_error")
    )
    assert_allclose(own.predictions, built_in.predictions)


def test_pipelines_and_searches(numbers):
    pipeline = make_pipeline(FunctionTransformer(), numbers.aggregator())
    grid = {
        "onlineexpertaggregator__stack": [False, True],
        "onlineexpertaggregator__c_hedge": [1, 4],
    }
    search = GridSearchCV(pipeline, grid, cv=TimeSeriesSplit(2)).fit(numbers.X, numbers.y)
    assert search.best_params_["onlineexpertaggregator__stack"]
    assert len(set(search.cv_results_["mean_test_score"])) == 4


def test_a_failed_batch_leaves_it_as_it_was(numbers, refused):
    agg = numbers.aggregator(loss="absolute_percentage_error").fit(numbers.X, numbers.y)
    with refused(agg, "undefined where y is 0"):
        agg.partial_fit(numbers.X, np.append(numbers.y[:-1], 0.0))
    with refused(agg, "stack changed after the stream began"):
        agg.set_params(stack=False).predict(numbers.X)


@pytest.mark.parametrize(
    ("settings", "X", "y", "message"),
    [
        ({}, np.ones((2, 2, 2)), np.ones((2, 2)), "single output, but there are 2"),
        ({}, np.ones((2, 501)), [1, 2], "at most 500 experts"),
        ({"loss": "brier"}, np.full((2, 1, 501), 1 / 501), [0, 1], "at most 500 classes"),
        ({}, pd.DataFrame({"stack": [1.0, 2.5]}), [1, 2], "rename yours"),
        ({"stack_features": [0]}, np.ones((2, 2)), [1, 2], "every column of X is a forecast"),
        ({"stack_features": "size"}, np.ones((2, 2)), [1, 2], "'auto', None or a list"),
        ({"stack": "yes"}, np.ones((2, 2)), [1, 2], "stack must be True or False"),
    ],
)
def test_what_it_cannot_serve_is_refused(settings, X, y, message):
    with pytest.raises(ValueError, match=message):
        OnlineExpertAggregator(**{"stack": True} | settings).fit(X, y)


def test_without_it_an_expert_may_still_be_named_stack(regression):
    _, X, y = regression
    agg = OnlineExpertAggregator({"stack": Ridge(), "b": Ridge()}, expert_training="holdout")
    assert agg.set_params(stack__alpha=3.0).get_params()["stack"].alpha == 3.0
    assert agg.set_params(stack=Ridge(5.0)).experts["stack"].alpha == 5.0
    agg.set_params(**agg.get_params())
    assert clone(agg).fit(X, y).expert_names_ == ["stack", "b"]


def test_plain_python_agrees_with_compiled_code(sources, monkeypatch):
    X, y = sources.X[:90], sources.y[:90]
    compiled = sources.aggregator().fit(X, y).predict_experts(X)
    monkeypatch.setattr(loop.play_rows, "compiled", None)
    monkeypatch.setenv("SKAGGREGATE_COMPILE", "never")
    assert_allclose(sources.aggregator().fit(X, y).predict_experts(X), compiled, rtol=1e-9)


@pytest.mark.parametrize("chooser", ["round-robin", "adversary"])
def test_a_sweep_over_interleaved_sources_equals_the_users_own_loop(sources, chooser):
    parts = [(rows, sources.y[rows.index]) for _, rows in sources.X.groupby("source")]
    agg = sources.aggregator()
    mixture = MixtureOfSources(agg, parts, chooser)
    assert mixture.mean_losses.shape == (2, 3)
    swept = sweep(mixture, n_rounds=[120], rules=["meta-care"], progress=False)
    for _, X, y in mixture.stream(120, aggregator=agg):
        agg.partial_fit(X, y, **declared(sources))
    regret = agg.summary()["regret"].drop("stack").max()
    assert swept["prediction_regret"].item() == pytest.approx(regret)
    assert regret < 0
