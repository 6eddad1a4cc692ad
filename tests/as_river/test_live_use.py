"""Labels that come late or never, keywords, stray keys, failures, threads and old pickles."""

import datetime
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from river import compose, dummy, ensemble, evaluate, linear_model, metrics, stats, utils
from river.feature_extraction import TargetAgg
from river.preprocessing import StandardScaler
from sklearn.linear_model import Ridge, SGDRegressor

from skaggregate import OnlineExpertAggregator, RiverExpert, as_river

STORED = sorted((Path(__file__).parents[1] / "data" / "river").glob("*.pkl"))


class Clock:
    """Forecasts the time at which it is asked, so its error shows which prediction a label got."""

    now = 0

    def __call__(self, X):
        return [float(self.now)]


def mismatches(shops, due, with_ids=False, pickle_at=None):
    """For each label in turn, how far from its own row the prediction that it got was made."""
    clock = Clock()
    model = as_river(OnlineExpertAggregator({"clock": clock}, loss="absolute_error"))
    totals = [0.0]
    for now, shop in enumerate(shops):
        if now == pickle_at:
            model = pickle.loads(pickle.dumps(model))
            clock = model.aggregator_.experts_[0]
        clock.now = now
        model.predict_one({"shop": shop}, **({"id": now} if with_ids else {}))
        for t in np.flatnonzero(due == now).tolist():
            model.learn_one({"shop": shops[t]}, t, **({"id": t} if with_ids else {}))
            totals.append(model.aggregator_.cumulative_losses_[0])
    return np.diff(totals)


RNG = np.random.default_rng(0)
TIMES = np.arange(240)
SHOPS = RNG.integers(3, size=240).tolist()
IS_LABELLED = RNG.random(240) < 0.5


@pytest.mark.parametrize("delay", [0, 1, 20])
def test_predictions_with_no_label_are_passed_over_once_the_delay_shows(delay):
    errors = mismatches(SHOPS, np.where(IS_LABELLED, TIMES + delay, -1), pickle_at=150)
    assert len(errors) > 90
    assert not errors[30:].any()


@pytest.mark.parametrize("shops", [SHOPS, [0] * 240, [0, 1, 2] * 80], ids=["any", "one", "in turn"])
@pytest.mark.parametrize("due", [TIMES + 21, TIMES // 12 * 12 + 30], ids=["steady", "in batches"])
def test_where_every_row_gets_its_label_in_order_each_is_matched(shops, due):
    assert not mismatches(shops, due).any()


def test_rows_that_nothing_tells_apart_get_one_warning_whose_remedy_works():
    due = np.where(IS_LABELLED, TIMES + np.random.default_rng(1).integers(9, size=240), -1)
    with pytest.warns(UserWarning, match=r"equal rows.*id=7") as caught:
        mismatches([0] * 240, np.where(TIMES % 2, TIMES, -1))
    assert len(caught) == 1
    assert not mismatches([0] * 240, due, with_ids=True).any()


def online(*models):
    experts = [RiverExpert(m) if hasattr(m, "learn_one") else m for m in models]
    return as_river(OnlineExpertAggregator(experts, expert_training="online"))


def score(model, rows, delay=None):
    return evaluate.progressive_val_score(rows, model, metrics.MAE(), delay=delay).get()


ROWS = [({"a": a}, 3 * a) for a in RNG.normal(size=40).tolist()]


def test_a_transformer_in_front_is_named_only_if_it_hides_a_delay():
    with pytest.warns(UserWarning, match="inside each expert") as caught:
        score(StandardScaler() | online(linear_model.LinearRegression()), ROWS, delay=5)
    assert len(caught) == 1
    model = online(linear_model.LinearRegression())
    model.max_pending = 5
    score(StandardScaler() | model, ROWS)
    assert model.aggregator_.n_rounds_ == len(ROWS) - 1


def test_history_may_be_learned_while_predictions_wait():
    model = online(linear_model.LinearRegression())
    for t in range(30):
        model.predict_one({"a": t})
    for x, y in ROWS:
        model.learn_one(x, y)
    assert model.aggregator_.n_rounds_ == len(ROWS) - 1


def test_an_expert_that_edits_its_row_scores_as_it_does_alone():
    def double(x):
        x["a"] *= 2
        return x

    model = compose.FuncTransformer(double) | linear_model.LinearRegression()
    ours = online(model)
    score(ours, [(dict(x), y) for x, y in ROWS], delay=3)
    score(model, [(dict(x), y) for x, y in ROWS], delay=3)
    assert ours.aggregator_.experts_[0].model[1].weights == model[1].weights


@pytest.mark.parametrize("in_union", [False, True])
def test_keywords_reach_the_experts_that_take_them(in_union):
    pytest.importorskip("river", minversion="0.27")  # whose pipelines route keywords
    recent = TargetAgg("k", utils.TimeRolling(stats.Mean, period=datetime.timedelta(days=3)))
    timed = (recent + compose.Select("k") if in_union else recent) | linear_model.LinearRegression()
    bagging = ensemble.BaggingRegressor(linear_model.LinearRegression(), n_models=2, seed=0)
    ours = online(timed, bagging, dummy.StatisticRegressor(stats.Mean()), SGDRegressor())
    days = pd.date_range("2024", periods=12).to_pydatetime()
    for model in (ours, timed):
        score(model, [({"k": i % 2}, i / 9, {"t": day}) for i, day in enumerate(days)], delay=2)
    assert ours.aggregator_.experts_[0].model[1].weights == timed[1].weights
    ours.predict_one({"k": 1}, t=days[-1])
    assert b"skaggregate._" not in pickle.dumps(ours)


def test_a_key_joins_the_experts_only_with_a_label():
    model = as_river(OnlineExpertAggregator())
    model.learn_one({"a": 1.0, "b": 1.0}, 1.0)
    assert model.predict_one({"a": 1.0, "b": 1.0, "new": 4.0}) == pytest.approx(2.0)
    assert model.aggregator_.expert_names_ == ["a", "b"]
    model.learn_one({"a": 1.0, "b": 1.0, "new": 4.0}, 1.0)
    assert model.aggregator_.cumulative_losses_[2] == 9.0


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"a": 1.5, "b": 2.5, "id": 17}, "'id'.*a key"),
        ({"a": 1.5, "b": 2.5, "y": 2.25}, "'y'.*equals y"),
        ({"a": 1.5, "B ": 2.5}, "'B '.*Is it 'b'"),
    ],
)
def test_a_stray_key_is_named_once(row, message):
    model = as_river(OnlineExpertAggregator())
    model.learn_one({"a": 1.0, "b": 3.0}, 2.0)
    with pytest.warns(UserWarning, match=message):
        model.learn_one(row, 2.25)
    model.learn_one(row, 2.25)


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize("bad", [{"y": np.nan}, {"y": "text"}, {"y": 1.0, "w": -1}], ids=str)
@pytest.mark.parametrize(
    "make", [lambda: as_river(OnlineExpertAggregator()), lambda: online(SGDRegressor())]
)
@pytest.mark.filterwarnings("ignore:The keys 'new' came after")
def test_a_failed_call_changes_nothing(make, bad, is_first):
    model = make()
    if not is_first:
        model.learn_one({"a": 1.0}, 1.0)
        model.predict_one({"a": 2.0})
    before = pickle.dumps(model)
    for row in ({"a": 1.0, "new": 2.0}, {"a": 2.0}):
        with pytest.raises(ValueError, match=r"y |sample_weight"):
            model.learn_one(row, **bad)
        assert pickle.dumps(model) == before


def test_a_row_with_a_gap_never_changes_on_error():
    seen = []
    ridge = Ridge().fit(pd.DataFrame({"a": [0.0, 1.0]}), [0.0, 1.0])
    experts = {"ridge": ridge, "spy": lambda X: seen.append(model.aggregator_.on_error) or [2.0]}
    model = as_river(OnlineExpertAggregator(experts))
    with warnings.catch_warnings(action="ignore"):
        for gap in (None, pd.NA):
            assert model.predict_one({"a": gap}) == 2.0
            model.learn_one({"a": gap}, 2.0)
    assert seen == ["raise", "raise"]


def test_learning_a_row_with_a_gap_hides_no_later_error():
    model = online(SGDRegressor(), linear_model.LinearRegression())
    model.learn_one({"a": 1.0, "b": 1.0}, 1.0)
    with warnings.catch_warnings(action="ignore"):
        model.learn_one({"a": 1.0, "b": None}, 1.0)
    with pytest.raises(ValueError, match="failed to predict"):
        model.predict_one({"a": 1.0, "b": "text"})


def test_threads_lose_no_row(set_switch_interval):
    def work(thread):
        for t in range(60):
            row = {"a": float(thread), "b": float(t)}
            model.predict_one(row)
            model.learn_one(row, 1.0)

    model = as_river(OnlineExpertAggregator())
    set_switch_interval(1e-5)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert model.aggregator_.n_rounds_ == 240


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_a_stored_model_carries_on_with_the_predictions_that_waited(path):
    for saved, rows, weights, regret in pickle.loads(path.read_bytes()).values():
        model = pickle.loads(saved)
        for x, y in rows:
            model.learn_one(x, y)
        assert_allclose(model.aggregator_.weights_, weights, rtol=1e-9)
        assert model.aggregator_.regret_ == pytest.approx(regret, rel=1e-9)
