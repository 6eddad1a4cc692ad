import copy
import itertools
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from river import checks, datasets, dummy, evaluate, linear_model, metrics, naive_bayes, stats, tree
from river.feature_extraction import BagOfWords
from river.preprocessing import StandardScaler
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression, Ridge, SGDClassifier, SGDRegressor
from sklearn.naive_bayes import BernoulliNB
from sklearn.tree import DecisionTreeRegressor

from skaggregate import ForecastCombiner, OnlineExpertAggregator, RiverExpert, as_river, backtest
from skaggregate.exceptions import BrokenExpertWarning, NoForecastWarning

PHISHING = list(datasets.Phishing().take(150))
APPROVAL = list(datasets.TrumpApproval().take(150))


def online(*models, **settings):
    experts = [RiverExpert(m) if hasattr(m, "learn_one") else m for m in models]
    return OnlineExpertAggregator(experts, expert_training="online", **settings)


def classifiers(**settings):
    return online(linear_model.LogisticRegression(), naive_bayes.GaussianNB(), **settings)


def regressors(**settings):
    linear = StandardScaler() | linear_model.LinearRegression(intercept_lr=0.1)
    return online(linear, dummy.StatisticRegressor(stats.Mean()), **settings)


def as_table(rows):
    return pd.DataFrame([x for x, _ in rows]), np.array([y for _, y in rows])


def served(model, rows, delay=None):
    is_classifier = hasattr(model, "predict_proba_one")
    metric = metrics.LogLoss() if is_classifier else metrics.MAE()
    steps = evaluate.iter_progressive_val_score(
        rows, model, metric, delay=delay, yield_predictions=True
    )
    return [step["Prediction"][True] if is_classifier else step["Prediction"] for step in steps]


def served_by_records(aggregator, rows, delay, **keywords):
    """river's `delay=d` reveals an outcome just before the row that comes d later."""
    records = []
    for t, (x, _) in enumerate(rows):
        if t >= delay:
            aggregator.partial_fit_issued(records[t - delay], [rows[t - delay][1]], **keywords)
        records.append(aggregator.issue([x]))
    for record, (_, y) in zip(records[-delay:], rows[-delay:], strict=True):
        aggregator.partial_fit_issued(record, [y], **keywords)
    return [r.predictions[0] if r.classes is None else r.probabilities[0, 1] for r in records]


@pytest.mark.parametrize("stack", [False, True])
@pytest.mark.parametrize("delay", [None, 7])
@pytest.mark.parametrize(("make", "rows"), [(classifiers, PHISHING), (regressors, APPROVAL)])
def test_progressive_validation_learns_from_what_was_served(make, rows, delay, stack):
    model = as_river(make(stack=stack))
    twin = make(stack=stack)
    first = delay or 1
    predictions = served(model, rows, delay)
    assert predictions[:first] == [0.5 if rows is PHISHING else 0.0] * first
    assert_allclose(predictions[first:], served_by_records(twin, rows, first)[first:])
    pd.testing.assert_frame_equal(model.aggregator_.summary(), twin.summary())


@pytest.mark.parametrize("delay", [0, 5])
@pytest.mark.parametrize("kind", ["frame", "array", "function", "stored"])
def test_fixed_experts_serve_what_a_backtest_does(kind, delay):
    X, y = as_table(APPROVAL)
    X = X.drop(columns="ordinal_date")
    table = X.to_numpy() if kind == "array" else X
    experts = [Ridge().fit(table[:50], y[:50]), DecisionTreeRegressor().fit(table[:50], y[:50])]
    if kind == "function":
        experts = {"gallup": lambda X: X["gallup"], "ipsos": lambda X: X["ipsos"]}
    aggregator = OnlineExpertAggregator(None if kind == "stored" else experts)
    rows = list(zip(X.to_dict("records"), y, strict=True))[50:90]
    rows[1::2] = [(dict(reversed(x.items())), y) for x, y in rows[1::2]]
    expected = backtest(aggregator, table[50:90], y[50:90], delay=delay).predictions
    assert_allclose(served(as_river(aggregator), rows, delay + 1), expected)


def river_checks():
    X, y = as_table(PHISHING)
    cases = {
        "regressors": regressors(),
        "binary": classifiers(),
        "multiclass": online(naive_bayes.GaussianNB(), tree.HoeffdingTreeClassifier()),
        "mixed": online(BernoulliNB(), linear_model.LogisticRegression()),
        "frozen": OnlineExpertAggregator([LogisticRegression().fit(X, y)]),
        "stored": OnlineExpertAggregator(),
        "stacked": classifiers(stack=True),
    }
    for name, aggregator in cases.items():
        model = as_river(aggregator)
        # Each check comes once for each data set. The last has NumPy's booleans, or many classes.
        last_of_each = {check.__name__: check for check in checks.yield_checks(model)}
        for check_name, check in last_of_each.items():
            yield pytest.param(model, check, id=f"{name}-{check_name}")


# The checks drop keys on purpose, and give a date as if it were a forecast.
@pytest.mark.filterwarnings("ignore::skaggregate.exceptions.BrokenExpertWarning")
@pytest.mark.filterwarnings("ignore::skaggregate.exceptions.NoForecastWarning")
@pytest.mark.filterwarnings("ignore:Column 'ordinal_date' is taken for an expert")
@pytest.mark.parametrize(("model", "check"), list(river_checks()))
def test_every_check_of_river_on_the_first_rows(model, check):
    if "dataset" in getattr(check, "keywords", ()):
        check.keywords["dataset"] = itertools.islice(check.keywords["dataset"], 32)
    check(model.clone())


def test_check_estimator_in_full():
    checks.check_estimator(as_river(regressors()))


def test_it_carries_on_from_a_fitted_aggregator_and_leaves_that_alone():
    aggregator = regressors().partial_fit([x for x, _ in APPROVAL[:9]], [40.0] * 9)
    x, before = APPROVAL[9][0], pickle.dumps(aggregator)
    model = as_river(aggregator)
    assert model.predict_one(x) == aggregator.predict([x])[0]
    served(model, APPROVAL[9:20])
    assert pickle.dumps(aggregator) == before
    assert model.clone().predict_one(x) == aggregator.predict([x])[0]


def test_stored_forecasts_join_sleep_and_leave():
    model = as_river(OnlineExpertAggregator())
    assert model.predict_one({"a": 1.0, "b": 3.0}) == 2.0
    assert model.predict_one({"c": 8.0, "b": None, "a": 2.0}) == pytest.approx(5.0)
    model.learn_one({"a": 2.0, "b": None, "c": 8.0}, 2.0)
    model.learn_one({"a": 1.0, "b": 3.0}, 1.0)
    summary = model.aggregator_.summary()
    assert summary["rounds_awake"].to_dict() == {"a": 2, "b": 1, "c": 1}
    assert summary.loc["a", "regret"] == pytest.approx(3.0**2 + 1.0**2)
    model.aggregator_.remove_expert("c")
    assert model.predict_one({"b": 4.0, "c": 9.0}) == 4.0
    with pytest.warns(NoForecastWarning):
        assert model.predict_one({}) == 1.5


@pytest.mark.parametrize(
    ("table", "row"),
    [
        (pd.DataFrame({"a": [1.0], "b": [5.0]}), {"b": 4.0, "a": 0.0}),
        (np.array([[1.0, 5.0]]), {1: 4.0, 0: 0.0}),
        (np.array([[1.0, 5.0]]), {"x1": 4.0, "x0": 0.0}),
        (np.array([[1.0, 5.0]]), {"first": 0.0, "second": 4.0}),
    ],
)
def test_keys_find_the_columns_of_fitted_forecasts(table, row):
    aggregator = OnlineExpertAggregator().fit(table, [1.0])
    model = as_river(aggregator)
    assert model.predict_one(row) == pytest.approx(4 * aggregator.weights_[1])
    model.learn_one(row | {"new": 1.0}, 1.0)
    assert model.aggregator_.expert_names_ == [*aggregator.expert_names_, "new"]


def test_a_prior_may_name_an_expert_that_starts_asleep():
    model = as_river(OnlineExpertAggregator(prior={"a": 3, "b": 1}))
    assert model.predict_one({"b": 4.0}) == 4.0
    assert model.predict_one({"b": 4.0, "a": 0.0}) == pytest.approx(1.0)


def test_stored_probabilities():
    binary = as_river(OnlineExpertAggregator(loss="brier"), classes=["yes", "no"])
    row = {"a": 0.9, "b": {"no": 0.5, "yes": 0.5}}
    assert binary.predict_proba_one(row) == pytest.approx({"no": 0.3, "yes": 0.7})
    binary.learn_one(row, "yes")
    assert binary.predict_one(row) == "yes"
    three = as_river(OnlineExpertAggregator(loss="brier"), classes=["c", "a", "b"])
    row = {"one": {"c": 1.0}, "two": {"a": 0.5, "c": 0.5}, "idle": {}}
    assert three.predict_proba_one(row) == pytest.approx({"a": 0.25, "b": 0.0, "c": 0.75})
    three.learn_one(row, "a")
    assert three.aggregator_.best_expert_ == "two"


@pytest.mark.parametrize("delay", [None, 9])
def test_river_classifiers_find_their_classes(delay):
    rows = list(datasets.ImageSegments().take(60))
    model = as_river(online(naive_bayes.GaussianNB(), tree.HoeffdingTreeClassifier()))
    assert model.predict_one(rows[0][0]) is None
    evaluate.progressive_val_score(rows, model, metrics.Accuracy(), delay=delay)
    assert set(model.predict_proba_one(rows[0][0])) == {y for _, y in rows}


def test_scikit_learn_classifiers_are_told_their_classes():
    model = as_river(online(SGDClassifier("log_loss")), classes=["b", "c", "a"])
    assert model.predict_proba_one({"x": 1.0}) == dict.fromkeys("abc", 1 / 3)
    model.learn_one({"x": 1.0}, "c")
    assert model.predict_one({"x": 1.0}) == "c"


@pytest.mark.parametrize(
    ("features", "taken"), [("auto", ["a", "b"]), (["b", "c"], ["b", "c"]), ([0], ["a"])]
)
def test_a_stack_takes_the_keys_that_came_before_the_first_outcome(features, taken):
    model = as_river(regressors(stack=True, stack_features=features))
    rows = [{"a": 1.0}, {"b": 2.0, "a": 0.0}, {"b": 1.0}, {"late": 1.0, "c": 3.0, "a": 2.0}]
    served(model, [(row, 1.0) for row in rows * 3], delay=3)
    assert model.aggregator_.stack_features_ == taken
    assert model.aggregator_.n_rounds_ == 9
    assert "late" in model.aggregator_.experts_[0].model["LinearRegression"].weights


def test_a_stack_of_stored_forecasts_stays_last():
    model = as_river(OnlineExpertAggregator(stack=True))
    rows = [({"a": 1.0, "b": 3.0}, 2.0), ({"c": 1.0, "a": 2.0}, 1.0), ({"b": 1.0}, 1.0)]
    assert served(model, rows * 2, delay=2)[0] == pytest.approx(2.0)
    rounds = model.aggregator_.summary()["rounds_awake"]
    assert list(rounds.items()) == [("a", 4), ("b", 4), ("c", 2), ("stack", 6)]


def test_rows_of_text():
    model = as_river(online(BagOfWords() | naive_bayes.MultinomialNB()))
    for text, label in [("cheap pills", "spam"), ("see you soon", "ham")]:
        model.predict_one(text)
        model.learn_one(text, label)
    assert model.predict_one("pills") == "spam"


def test_in_a_mixed_pool_river_gets_the_dict_and_scikit_learn_fixed_columns():
    ours, theirs = SGDRegressor(random_state=0), linear_model.LinearRegression()
    model = as_river(online(ours, theirs))
    rows = [({"a": 1.0}, 1.0), ({"b": 2.0}, 2.0), ({"b": 1.0, "late": 3.0, "a": 2.0}, 3.0)]
    with pytest.warns(UserWarning, match="'late' came after the first outcome"):
        served(model, rows, delay=2)
    for x, y in rows:
        theirs.learn_one(x, y)
        ours.partial_fit(pd.DataFrame([{"a": x.get("a", 0), "b": x.get("b", 0)}]), [y])
    assert_allclose(model.aggregator_.experts_[0].coef_, ours.coef_)
    assert model.aggregator_.experts_[1].model.weights == theirs.weights


def test_a_frozen_model_sleeps_where_it_lacks_a_key():
    X, y = pd.DataFrame({"a": [0.0, 1.0], "b": [0.0, 1.0]}), [5.0, 5.0]
    model = as_river(OnlineExpertAggregator({"ridge": Ridge().fit(X, y), "a": lambda X: X["a"]}))
    assert model.predict_one({"b": 1.0, "a": 1.0, "unused": "text"}) == pytest.approx(3.0)
    with pytest.warns(BrokenExpertWarning, match="'ridge'"):
        assert model.predict_one({"a": 1.0}) == 1.0
    with pytest.raises(ValueError, match="'ridge'"):
        model.predict_one({"a": 1.0, "b": "text"})


class Counter:
    """Forecasts how often it has been asked, so that each forecast can be told from the others."""

    calls = 0

    def __call__(self, X):
        self.calls += 1
        return [float(self.calls)]


def counting():
    return as_river(OnlineExpertAggregator({"counter": Counter()}))


def total_loss(model):
    return model.aggregator_.cumulative_losses_[0]


def test_equal_rows_get_their_outcomes_in_order_and_others_in_any():
    model = counting()
    same = {"x": float("nan"), "tags": ["a"], "pixels": np.ones(2)}
    for row in (same, {"x": 1.0}, copy.deepcopy(same)):
        model.predict_one(row)
    for row, outcome in [({"x": 1.0}, 2.0), (same, 1.0), (same, 3.0)]:
        model.learn_one(pickle.loads(pickle.dumps(row)), outcome)
    assert total_loss(model) == 0


def test_a_repeated_question_is_one_and_an_unanswered_one_misleads_no_later_row():
    model, row = counting(), {"x": 1.0}
    model.predict_one({"x": 1.0})
    assert model.predict_one(row) == model.predict_one(row) == 2.0
    model.learn_one(row, 2.0)
    assert total_loss(model) == 0
    assert model.predict_one(row) == 3.0
    row["x"] = 2.0
    assert model.predict_one(row) == 4.0


def test_predictions_without_outcomes_are_forgotten_with_a_warning():
    model = counting()
    model.max_pending = 5
    for t in range(30):
        model.predict_one({"t": t})
        if t == 4:
            after_five = copy.deepcopy(model)
    assert len(pickle.dumps(model)) < 1.1 * len(pickle.dumps(after_five))
    model.learn_one({"t": 25}, 26.0)
    with pytest.warns(UserWarning, match="max_pending=5"):
        model.learn_one({"t": 24}, 31.0)
    assert total_loss(model) == 0


def test_sample_weights_and_a_refused_outcome():
    model = counting()
    model.predict_one({"x": 1.0})
    with pytest.raises(ValueError, match="y"):
        model.learn_one({"x": 1.0}, "text")
    model.learn_one({"x": 1.0}, 3.0, w=2.5)
    assert total_loss(model) == 2.5 * 2.0**2


def test_a_pickle_keeps_what_waits_and_names_public_paths():
    model = as_river(classifiers())
    served(model, PHISHING[:20])
    for x, _ in PHISHING[20:30]:
        model.predict_one(x)
    saved = pickle.dumps(model)
    assert b"skaggregate._" not in saved
    opened = pickle.loads(saved)
    for each, (x, y) in itertools.product((model, opened), PHISHING[20:30]):
        each.learn_one(dict(x), y)
    pd.testing.assert_frame_equal(opened.aggregator_.summary(), model.aggregator_.summary())


@pytest.mark.parametrize(
    ("use", "error", "message"),
    [
        (lambda: as_river(ForecastCombiner()), TypeError, "takes an OnlineExpertAggregator"),
        (lambda: as_river(regressors(), classes=[0, 1]), ValueError, "is a regressor"),
        (lambda: as_river(classifiers(), classes=[1]), ValueError, "at least 2 labels"),
        (lambda: as_river(online(Ridge())), TypeError, "has no partial_fit"),
        (
            lambda: as_river(OnlineExpertAggregator([Ridge()], expert_training="holdout")),
            NotFittedError,
            "Call fit before as_river",
        ),
        (lambda: as_river(online(BernoulliNB())).learn_one({"x": 1}, "a"), ValueError, "classes="),
        (lambda: as_river(classifiers(), [0, 1]).learn_one({"x": 1}, 2), ValueError, "label 2"),
        (lambda: counting().predict_one([1.0]), TypeError, "must be a dict"),
        (lambda: counting().learn_one({"x": 1}, {"a": 1.0}), ValueError, "1 output"),
        (
            lambda: as_river(OnlineExpertAggregator()).predict_one({"a": 1.0, "shop": "north"}),
            ValueError,
            "'shop' must be a number",
        ),
        (
            lambda: as_river(OnlineExpertAggregator([Ridge().fit([[1, 2]], [1])])).predict_one(
                {"a": 1.0}
            ),
            ValueError,
            "2 columns with no names",
        ),
        (
            lambda: as_river(
                OnlineExpertAggregator([Ridge().fit(*as_table(APPROVAL))])
            ).predict_one({"a": 1.0}),
            ValueError,
            "fitted on the columns",
        ),
    ],
)
def test_bad_input_is_refused(use, error, message):
    with pytest.raises(error, match=message):
        use()


def test_river_is_optional():
    code = (
        "import sys; sys.modules['river'] = None\n"
        "from skaggregate import *\n"
        "as_river(OnlineExpertAggregator())"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: as_river needs river" in result.stderr
