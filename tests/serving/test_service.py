"""What a service serves, learns, refuses and reports."""

import copy
import json
import pickle
import shutil
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from make_stored_database import CASES, FOLDER, carry_on
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression, Ridge, SGDRegressor
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skaggregate import OnlineExpertAggregator, OnlinePipeline, backtest
from skaggregate.exceptions import BrokenExpertWarning
from skaggregate.rules import Hedge
from skaggregate.serving import Service

CONTAINERS = {
    "array": np.asarray,
    "pandas": lambda X: pd.DataFrame(X, columns=list("abc")),
    "polars": lambda X: pl.DataFrame(X, schema=list("abc"), orient="row"),
}
ROW = [[0.0]]


def says(value):
    return lambda X: np.full(len(X), float(value))


def of(**values):
    return OnlineExpertAggregator({name: says(value) for name, value in values.items()})


def on_arrays(method):
    return lambda X: method(np.asarray(X))


class Classifier:
    def __init__(self, model):
        self.classes_ = model.classes_
        self.predict_proba = on_arrays(model.predict_proba)


def stream(labels, n_rows=240):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows + 60, 3))
    y = X[:, 0] + X[:, 1] ** 2 + rng.normal(0, 0.3, len(X))
    if labels == "text":
        y = np.array(["low", "fair", "high"])[np.digitize(y, [0, 1.5])]
        models = {"logistic": LogisticRegression(), "bayes": GaussianNB()}
        experts = {name: Classifier(m.fit(X[:60], y[:60])) for name, m in models.items()}
    else:
        experts = {f"ridge {a}": on_arrays(Ridge(a).fit(X[:60], y[:60]).predict) for a in (1, 99)}
    return experts, X[60:], y[60:]


def served(record):
    return record.predictions if record.classes is None else record.probabilities


def play_beside(start, aggregator, X, y, contain=np.asarray, weights=None, size=8):
    """Late labels in a random order, and restarts. Returns the service, a twin and its records."""
    rng = np.random.default_rng(1)
    twin = copy.copy(aggregator)
    service = start(aggregator)
    records, waiting = {}, []
    for first in range(0, len(y), size):
        rows = np.arange(first, first + size)
        records[first] = twin.issue(contain(X[rows]))
        assert_allclose(served(service.issue(contain(X[rows]), rows)), served(records[first]), 1e-9)
        waiting = rng.permutation([*waiting, *rows]).tolist()
        due, waiting = waiting[10:], waiting[:10]
        if rng.random() < 0.25:
            service.close()
            service = start(aggregator)
        service.learn(due, y[due], None if weights is None else weights[due])
        for row in due:
            weight = None if weights is None else weights[[row]]
            twin.partial_fit_issued(records[row - row % size][row % size], y[[row]], weight)
    pd.testing.assert_frame_equal(
        start(aggregator).aggregator_.summary(), twin.summary(), rtol=1e-9
    )
    return service, twin, records


@pytest.mark.parametrize("labels", ["numbers", "text"])
@pytest.mark.parametrize("stack", [False, True])
@pytest.mark.parametrize(("container", "weighted"), [("array", 1), ("pandas", 0), ("polars", 1)])
def test_it_serves_the_numbers_of_one_aggregator(start, labels, stack, container, weighted):
    experts, X, y = stream(labels, 160)
    weights = np.arange(len(y)) % 4 / 2 if weighted else None
    aggregator = OnlineExpertAggregator(experts, stack=stack)
    play_beside(start, aggregator, X, y, CONTAINERS[container], weights)


class OwnHedge(Hedge):
    def update(self, state, losses):
        return super().update(state, losses)


@pytest.mark.parametrize(
    "settings",
    [
        {"combine": "sample", "random_state": 3},
        {"confidence": 0.9, "rule": "tracking"},
        {"rule": OwnHedge(), "loss": lambda y, p: abs(y - p)},
    ],
    ids=["sample", "confidence", "own code"],
)
def test_other_settings_survive_restarts(start, settings):
    experts, X, y = stream("numbers", 64)
    play_beside(start, OnlineExpertAggregator(experts, **settings), X, y)


def test_stored_forecasts_and_several_outputs(start):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(48, 2))
    service, _, _ = play_beside(
        start, OnlineExpertAggregator(), y[:, None] + rng.normal(size=(48, 3, 2)), y
    )
    assert service.result().predictions.shape == (38, 2)


def test_a_budget_calls_few_and_the_result_says_how_often(start):
    _, X, y = stream("numbers", 320)
    experts = {f"m{i}": lambda X, i=i: X[:, 0] * i / 4 + 1 for i in range(8)}
    service, twin, _ = play_beside(start, OnlineExpertAggregator(experts, budget=2), X, y)
    assert service.issue(X[:1], ["new"]).forecasts.dropna(axis=1).columns.tolist() == twin.called_
    assert service.result(last=50).summary(oracles=False)["called"].sum() == pytest.approx(2)


def test_a_fitted_aggregator_is_the_start_of_a_new_store_only(start):
    fitted = of(low=0, high=10).fit(ROW * 5, [0.0] * 5)
    first = start(fitted).issue(ROW, ["a"]).predictions
    assert first == fitted.predict(ROW) < 5
    assert start(of(low=0, high=10)).issue(ROW, ["b"]).predictions == first
    start(fitted).learn(["a"], [10.0])
    assert fitted.n_rounds_ == 5


def test_a_pipeline_transforms_for_experts_and_shadows(start):
    _, X, y = stream("numbers", 40)
    scaler = StandardScaler().fit(10 * X)
    model = Ridge().fit(scaler.transform(X), y)
    service = start(make_pipeline(scaler, OnlineExpertAggregator([model])), shadows={"same": model})
    assert_allclose(service.issue(X, range(40)).predictions, model.predict(scaler.transform(X)))
    service.learn(range(40), y)
    assert_allclose(service.result().losses["same"], service.result().losses["aggregate"])


def test_an_id_that_comes_again_gets_its_first_answer(start):
    service = start(of(low=0, high=10))
    service.issue(ROW * 2, ["7", "old"])
    service.learn(["old"], [0.0])
    later = start(of(low=0, high=10, new=2))
    now = later.issue(ROW, ["now"]).predictions[0]
    record = later.issue(pd.DataFrame({0: 0.0}, ["p", "q", "r"]), ["007", 7, "now"])
    assert record.predictions.tolist() == [now, 5, now]
    assert record.forecasts["new"].isna().to_dict() == {"p": False, "q": True, "r": False}
    assert later.status().waiting == 3


def test_repeats_corrections_and_unknown_ids(start):
    service = start(of(low=0, high=10))
    service.issue(ROW * 3, ["a", "b", "c"])
    service.learn(["a", "b"], [0.0, 0.0])
    with pytest.warns(UserWarning, match="No request has the id 'z'"):
        counts = service.learn(["a", "b", "z", "c"], [0, 10, 0, 0])
    assert counts == {"learned": 1, "repeated": 1, "corrected": 1, "unknown": 1}
    assert service.learn(["b"], [10.0]).repeated == 1
    other = start(of(low=0, high=10))
    assert other.aggregator_.cumulative_losses_.tolist() == [0, 300]
    assert other.result().losses["low"].tolist() == [0, 100, 0]
    assert other.learn([], []) == dict.fromkeys(counts, 0)


@pytest.mark.parametrize(
    ("ids", "y", "match"),
    [
        (["a", None], [1.0, 1.0], "row 1 has None"),
        (["a", np.nan], [1.0, 1.0], "row 1 has nan"),
        (["a", ""], [1.0, 1.0], "1 to 255 characters"),
        (["a", "x" * 256], [1.0, 1.0], "1 to 255 characters"),
        (["a", "nul\0"], [1.0, 1.0], "no database can store"),
        (["a", "a"], [1.0, 1.0], "'a' came twice"),
        ([7, "7"], [1.0, 1.0], "'7' came twice"),
        ("ab", [1.0, 1.0], r"as in \[id\]"),
        (pd.DataFrame({"a": ["b"]}), [1.0], r"as in \[id\]"),
        (range(100_001), [1.0], "100,000 ids at most"),
        (["a", "b"], [1.0], "2 rows and y has 1"),
        (["a", "b"], [1.0, np.inf], "infinity"),
        (["a", "b"], [1.0, 1e200], "loss is infinite"),
        (["a", "done"], [1.0, 1e200], "loss is infinite"),
        (["a", "b"], [[1.0, 2.0], [1.0, 2.0]], "2 output"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_bad_batch_of_labels_stores_nothing(start, ids, y, match):
    service = start(of(low=0, high=10))
    service.issue(ROW * 3, ["a", "b", "done"])
    service.learn(["done"], [1.0])
    with pytest.raises((ValueError, TypeError), match=match):
        service.learn(ids, y)
    assert service.aggregator_.n_rounds_ == start(of(low=0, high=10)).aggregator_.n_rounds_ == 1
    assert service.learn(["a", "b", "done"], [1.0] * 3).learned == 2


def test_a_bad_request_or_an_unknown_class_stores_nothing(start):
    experts, X, y = stream("text", 4)
    service = start(OnlineExpertAggregator(experts))
    for ids in (["a"], ["a", "a"], ["a", 1.5]):
        with pytest.raises(ValueError, match="id"):
            service.issue(X[:2], ids)
    service.issue(X[:2], ["a", "b"])
    with pytest.raises(ValueError, match="'odd'"):
        service.learn(["a", "b"], [y[0], "odd"])
    assert (service.status().waiting, service.status().labelled) == (2, 0)
    service.learn(["a", "b"], [y[0], "odd"], classes=["odd"])
    assert "odd" in start(OnlineExpertAggregator(experts)).result().estimator.classes_


def test_a_warning_in_one_worker_does_not_stop_anothers_replay(start):
    """Warnings are errors here."""
    aggregator = of(low=0, high=10, broken=np.inf).set_params(loss_bound=4)
    service = start(aggregator)
    with pytest.warns(BrokenExpertWarning):
        service.issue(ROW * 3, ["a", "b", "c"])
    service.learn(["a"], [5.0], sample_weight=[0])
    with pytest.warns(UserWarning, match="clipped"):
        service.learn(["b", "c"], [0.0, 1.0])
    assert start(aggregator).aggregator_.n_clipped_ == 2


def test_ids_and_names_stay_text(start):
    odd = "<script>'); DROP TABLE skaggregate_requests; -- %s :key ? é"
    service = start(of(**{odd: 0, "plain": 1}), name=odd, shadows={f"{odd}2": says(2)})
    ids = [odd, odd.upper(), " 7", "7", "007", "7.0"]
    service.issue(ROW * 6, ids)
    assert service.learn(ids, [0.0] * 6).learned == 6
    page = service.result().report()
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert start(of(plain=1), name="another").status().labelled == 0


def test_a_rolling_deployment(start):
    def traffic(workers, first):
        for i in range(first, first + 20):
            workers[i % len(workers)].issue(ROW, [i])
            workers[-1].learn([i], [0.0])

    old = start(of(v1=4, base=5), shadows={"v2": says(1)})
    traffic([old], 0)
    assert old.aggregator_.expert_names_ == ["v1", "base"]
    assert old.result().summary().loc["v2", "mean_loss"] == 1
    assert old.result().predictions.min() >= 4

    new = start(of(v2=1, base=5))
    assert old.aggregator_.expert_names_ == ["v1", "base"]  # until its first request
    traffic([old, new], 20)
    rounds = old.aggregator_.summary()["rounds_awake"]
    assert rounds.to_dict() == {"v1": 30, "base": 40, "v2": 10}

    new.retire("v1").retire("v1")
    assert old.issue(ROW, ["late"]).forecasts.dropna(axis=1).columns.tolist() == ["base"]
    restarted = start(of(v1=4, v2=1, base=5))
    traffic([restarted], 40)
    assert restarted.aggregator_.expert_names_ == ["base", "v2"]
    assert_array_equal(restarted.aggregator_.weights_, old.aggregator_.weights_)
    history = new.result().summary()["rounds_awake"]
    assert history[["v1", "v2", "aggregate"]].tolist() == [30, 60, 60]
    with pytest.raises(ValueError, match="no expert 'v3'"):
        new.retire("v3")


@pytest.mark.parametrize("shadow", [lambda X: 1 / 0, lambda X: [1.0], lambda X: ["a", "b"]])
def test_a_shadow_that_fails_spoils_no_request(start, shadow):
    service = start(of(low=0, high=10), shadows={"bad": shadow, "huge": says(1e200)})
    with pytest.warns(BrokenExpertWarning, match="Shadow 'bad'"):
        assert service.issue(ROW * 2, [0, 1]).predictions.tolist() == [5, 5]
    service.issue(ROW * 2, [2, 3])
    service.learn(range(4), [0.0] * 4)
    assert service.result().summary().loc["bad", "rounds_awake"] == 0


def test_the_result_is_the_backtest_of_the_same_schedule(start, clock):
    experts, X, y = stream("text", 150)
    aggregator = OnlineExpertAggregator(experts, stack=True)
    service = start(aggregator)
    for t in range(150):
        service.issue(X[[t]], [t])
        clock.now += 30
        if t >= 4:
            service.learn([t - 4], y[[t - 4]])
        clock.now += 30
    result = service.result()
    expected = backtest(aggregator, X[:146], y[:146], delay=4)
    assert_allclose(result.probabilities, expected.probabilities)
    assert_allclose(result.weights, expected.weights)
    assert_allclose(
        result.compare("bayes", anytime=False), expected.compare("bayes", anytime=False)
    )
    assert result.weights.index[0] == pd.Timestamp("2023-11-14 22:13:20", tz="UTC")
    assert_array_equal(service.result(last=7).predictions, expected.predictions[-7:])
    assert_array_equal(service.result(last="630s").predictions, expected.predictions[-6:])
    assert service.status() == {
        "labelled": 146,
        "waiting": 4,
        "expired": 0,
        "newest_label_age": pd.Timedelta("30s"),
    }
    assert_allclose(pickle.loads(pickle.dumps(result.losses)), expected.losses)


def test_old_requests_are_deleted_and_what_they_taught_stays(start, clock):
    service = start(of(low=0, high=10), keep="7D")
    asleep = start(of(low=0, high=10), keep="7D")
    service.issue(ROW * 4, range(4))
    for i in range(3):
        service.learn([i], [0.0])
    weights = service.aggregator_.weights_
    clock.now += 8 * 86400
    service.issue(ROW, ["new"])
    with pytest.warns(UserWarning, match="older than `keep`"):
        assert service.learn([3], [0.0]).unknown == 1
    status = service.status()
    assert (status.labelled, status.waiting, status.expired) == (0, 1, 4)
    assert_array_equal(asleep.aggregator_.weights_, weights)
    assert_array_equal(start(of(low=0, high=10)).aggregator_.weights_, weights)
    with pytest.raises(ValueError, match="has a label yet"):
        service.result()


def test_opening_replays_only_what_follows_the_checkpoint(start):
    calls = []

    def loss(y_true, y_pred):
        calls.append(len(y_true))
        return abs(y_true - y_pred)

    aggregator = of(only=0).set_params(loss=loss)
    service = start(aggregator)
    for first in range(0, 14_000, 2000):
        service.issue(ROW * 2000, range(first, first + 2000))
        service.learn(range(first, first + 2000), np.ones(2000))
    calls.clear()
    assert start(aggregator).aggregator_.n_rounds_ == 14_000
    assert sum(calls) <= 2 * 5000  # for the expert, and for what was served


@pytest.mark.parametrize(
    "change",
    [
        {"rule": "hedge"},
        {"c_meta": 2},
        {"loss": "absolute_error"},
        {"stack": True},
        {"prior": [1, 2]},
    ],
    ids=str,
)
def test_other_settings_than_the_stores_are_refused(start, change):
    start(of(low=0, high=10))
    start(of(low=0, high=10).set_params(on_error="sleep", c_meta=1))
    name = "rule" if "c_meta" in change else next(iter(change))
    with pytest.raises(ValueError, match=f"began with other settings: {name} is"):
        start(of(low=0, high=10).set_params(**change))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.db")), ids=lambda path: path.stem)
def test_a_stored_database_opens_whole_and_carries_on(path, name, tmp_path):
    expected = json.loads(path.with_suffix(".json").read_text())[name]
    found = carry_on(name, shutil.copy(path, tmp_path))
    assert_allclose(found["scores"], expected["scores"], rtol=1e-9)
    assert_allclose(found["served"], expected["served"], rtol=1e-9)


def test_a_later_format_is_refused(start, outside):
    start(of(only=0))
    outside.exec_driver_sql("UPDATE skaggregate_services SET format = format + 1")
    outside.commit()
    with pytest.raises(ValueError, match="from a newer skaggregate"):
        start(of(only=0))


def test_what_cannot_be_served_is_refused_before_any_file_is_made(tmp_path):
    online = OnlineExpertAggregator([SGDRegressor()], expert_training="online")
    for aggregator, settings, match in [
        (online, {}, "online experts"),
        (OnlinePipeline([("scale", StandardScaler()), ("agg", of(a=0))]), {}, "pipeline's steps"),
        (Ridge(), {}, "got Ridge"),
        (of(a=0), {"shadows": {"a": says(1)}}, "cannot also be a shadow"),
        (of(a=0), {"keep": 90}, "positive duration"),
        (of(a=0), {"keep": "0D"}, "positive duration"),
    ]:
        with pytest.raises((ValueError, TypeError), match=match):
            Service(aggregator, tmp_path / "scores.db", **settings)
    assert not list(tmp_path.iterdir())


def test_the_package_needs_no_sqlalchemy_until_the_service_does():
    code = "import sys; sys.modules['sqlalchemy'] = None\n"
    code += "import skaggregate; print('fine'); skaggregate.serving"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "fine\n"
    assert "Install the extra skaggregate[serving]" in result.stderr


def log_error(y_true, y_pred, power=2):
    return np.abs(np.log(y_pred / y_true)) ** power


def test_a_shadow_that_the_loss_refuses_spoils_no_result(start):
    aggregator = of(only=1).set_params(loss=partial(log_error, power=1))
    service = start(aggregator, shadows={"negative": lambda X: np.ravel(X)})
    service.issue([[2.0], [-3.0], [2.0]], range(3))
    service.learn(range(3), [2.0] * 3)
    assert service.result().losses["negative"].isna().tolist() == [False, True, False]
    with pytest.raises(ValueError, match="other settings: loss"):
        start(aggregator.set_params(loss=partial(log_error, power=2)))


def test_early_requests_may_have_other_keys(start):
    service = start(of(low=0, high=10).set_params(stack=True))
    for i, row in enumerate([{"u": 1, "v": 2}, {"u": 3}, {"v": 4, "u": 5}]):
        service.issue([row], [i])
    assert service.learn(range(3), [0.0] * 3).learned == len(service.result().predictions) == 3


def test_a_new_version_may_bring_a_class_and_a_column(start):
    X = pd.DataFrame({"a": [0.0, 1.0, 2.0], "b": [0.0, 0.0, 1.0]})
    old = start(OnlineExpertAggregator({"v1": LogisticRegression().fit(X[["a"]], [0, 1, 1])}))
    old.issue(X[["a"]], range(3))
    old.learn([0], [0])
    second = LogisticRegression().fit(X, [0, 1, 2])
    new = start(OnlineExpertAggregator({"v2": second}))
    assert_allclose(new.issue(X, range(3, 6)).probabilities, second.predict_proba(X))
    with pytest.raises(ValueError, match="feature names"):
        new.issue(X[["b", "a"]], range(6, 9))
    new.learn([1, 5], [1, 2])
    assert old.result().probabilities.shape == (3, 3)


def test_classes_can_be_declared_with_a_label_that_is_repeated(start):
    service = start(OnlineExpertAggregator({"echo": lambda X: X}, loss="brier"))
    service.issue(["ham"], [0])
    service.learn([0], ["ham"])
    assert service.learn([0], ["ham"], classes=["ham", "spam"]).repeated == 1
    assert service.issue(["spam"], [1]).predictions.tolist() == ["spam"]
