"""What holds for both combiners: steps, delay, order, units, weights on rows, and who joins."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skaggregate import ForecastCombiner, QuantileCombiner
from skaggregate.losses import Pinball

EXPERTS = ["ets", "arima", "lgbm", "naive"]
KEYS = {"series": "shop", "time": "day"}
COMBINERS = {
    "points": ForecastCombiner(quantiles=[0.1, 0.5, 0.9], **KEYS),
    "late": ForecastCombiner(quantiles=[0.1, 0.9], delay=3, **KEYS),
    "lasting": ForecastCombiner(correct="lasting", quantiles=[0.2], delay=1, **KEYS),
    "pinball": ForecastCombiner(loss=Pinball(0.8), delay=1, **KEYS),
    "quantiles": QuantileCombiner(**KEYS),
    "late quantiles": QuantileCombiner(delay=2, **KEYS),
}


def close(found, expected):
    assert_allclose(found, expected, rtol=1e-8)


@pytest.fixture(params=COMBINERS)
def case(request, panel, hub):
    combiner = clone(COMBINERS[request.param])
    return combiner, *(hub if isinstance(combiner, QuantileCombiner) else panel)


def test_the_live_loop_equals_one_pass(case, live, issued):
    combiner, X, y = case
    y = np.where((X["day"] == 9) | ((X["day"] == 12) & (X["shop"] > "b")), np.nan, y)
    close(live(combiner, X, y, X["day"]), issued(combiner, X, y))


def test_no_outcome_is_used_before_it_is_due(case, issued):
    combiner, X, y = case
    day = X.loc[X["shop"] == "b", "day"].unique()[15]
    before = issued(combiner, X, y)
    after = issued(combiner, X, y + 7.0 * ((X["day"] == day) & (X["shop"] == "b")).to_numpy())
    early, due = X["day"] <= day + combiner.delay, X["day"] == day + combiner.delay + 1
    assert_array_equal(after[early], before[early])
    assert (after[due & (X["shop"] != "b"), 0] != before[due & (X["shop"] != "b"), 0]).any()


def test_the_order_of_rows_and_columns_changes_nothing(case, issued):
    combiner, X, y = case
    order, expected = np.random.default_rng(1).permutation(len(y)), issued(combiner, X, y)
    assert_array_equal(issued(combiner, X.iloc[order], y[order]), expected[order])
    close(issued(combiner, X[X.columns[::-1]], y), expected)
    combiner.fit(X, y)
    assert_array_equal(combiner.predict(X.iloc[order, ::-1]), combiner.predict(X)[order])


@pytest.mark.parametrize("factor", [1e-80, 3.7e90])
def test_the_units_of_one_series_change_nothing(case, issued, factor):
    combiner, X, y = case
    combiner.set_params(bounds=None)
    units = np.where(X["shop"] == "b", factor, 1.0)
    scaled = X.assign(**{name: X[name] * units for name in EXPERTS})
    close(issued(combiner, scaled, y * units) / units[:, None], issued(combiner, X, y))


def test_how_steps_are_chunked_changes_nothing(case):
    combiner, X, y = case
    whole = clone(combiner).fit(X, y)
    for _, chunk in X.groupby(X["day"] // 7):
        combiner.partial_fit(chunk, y[chunk.index])
    close(combiner.predict(X), whole.predict(X))
    for by in ("expert", "series"):
        pd.testing.assert_frame_equal(combiner.summary(by), whole.summary(by))


def test_without_times_each_row_of_a_series_is_a_step(case, issued, live):
    combiner, X, y = case
    counts = X.groupby(["shop", *X.filter(["level"])]).cumcount()
    expected = issued(combiner, X.assign(day=counts), y)
    combiner.set_params(time=None)
    with pytest.warns(UserWarning, match="Name a `time` column"):
        close(issued(combiner, X.drop(columns="day"), y), expected)
    close(live(combiner, X.drop(columns="day"), y, counts), expected)


def test_no_series_column_is_a_panel_of_one(case, issued):
    combiner, X, y = case
    X, y = X[X["shop"] == "c"], y[X["shop"] == "c"]
    alone = clone(combiner).set_params(series=None)
    close(issued(alone, X.drop(columns="shop"), y), issued(combiner, X, y))


def test_to_join_is_to_have_slept_from_the_start(case):
    combiner, X, y = case
    early, late = X["day"] < 10, X["day"] >= 10
    slept = clone(combiner).fit(X.assign(naive=X["naive"].where(late)), y)
    combiner.fit(X[early].drop(columns="naive"), y[early])
    with pytest.warns(UserWarning, match="'naive' was in no table"):
        joined = combiner.predict(X)
    close(joined, clone(slept).fit(X[early].assign(naive=np.nan), y[early]).predict(X))
    assert combiner.expert_names_ == EXPERTS[:3]
    combiner.partial_fit(X[late], y[late])
    close(combiner.predict(X), slept.predict(X))
    pd.testing.assert_frame_equal(combiner.summary(), slept.summary())


def test_an_absent_column_sleeps(case):
    combiner, X, y = case
    combiner.fit(X, y)
    absent = combiner.predict(X.drop(columns="ets"))
    assert_array_equal(absent, combiner.predict(X.assign(ets=np.nan)))
    assert (absent != combiner.predict(X)).any()


def test_a_missing_outcome_or_a_zero_weight_skips_the_row(case, issued):
    combiner, X, y = case
    kept = ((X["day"] % 4 > 0) | (X["shop"] != "a")).to_numpy()
    expected = issued(combiner, X[kept], y[kept])
    close(issued(combiner, X, np.where(kept, y, np.nan))[kept], expected)
    close(issued(combiner, X, y + 99 * ~kept, sample_weight=kept)[kept], expected)


def test_only_the_ratios_of_sample_weights_matter(case, issued):
    combiner, X, y = case
    weights, plain = 1.0 + X["day"] % 3, issued(combiner, X, y)
    assert_array_equal(issued(combiner, X, y, np.ones(len(y))), plain)
    close(issued(combiner, X, y, 50 * weights), issued(combiner, X, y, weights))
    assert not np.allclose(issued(combiner, X, y, weights), plain)


def test_explain_sums_to_the_prediction(case):
    combiner, X, y = case
    parts = combiner.fit(X, y).explain(X[::-1])
    assert list(parts) == [*EXPERTS, "correction"]
    assert parts.index.equals(X.index[::-1])
    close(parts.sum(axis=1), combiner.predict(X[::-1]))
    assert (parts["arima"][X["arima"].isna()] == 0).all()


def test_predicting_changes_nothing_and_a_copy_is_independent(case):
    combiner, X, y = case
    early = X["day"] < 20
    before = combiner.fit(X[early], y[early]).predict(X)
    with pytest.warns(UserWarning, match="'newcomer' was in no table"):
        combiner.predict(X.assign(shop=X["shop"] + "?", newcomer=1.0))
    copy.copy(combiner).partial_fit(X[~early], y[~early])
    assert_array_equal(combiner.predict(X), before)
    assert list(combiner.weights_.index) == list("abcde")


def test_an_outcome_that_was_missing_can_be_given_later(panel):
    X, y = panel
    last = (X["day"] == X["day"].max()).to_numpy()
    combiner = ForecastCombiner(**KEYS).fit(X, np.where(last, np.nan, y))
    combiner.partial_fit(X[last], y[last])
    close(combiner.predict(X), ForecastCombiner(**KEYS).fit(X, y).predict(X))


@pytest.mark.parametrize("delay", [0, 2])
def test_a_series_may_have_a_block_of_rows_at_each_time(panel, issued, live, delay):
    X, y = panel[0].drop(columns="shop"), panel[1]
    combiner = ForecastCombiner(time="day", quantiles=[0.1, 0.9], delay=delay)
    close(live(combiner, X, y, X["day"]), issued(combiner, X, y))
    close(issued(combiner, X[::-1], y[::-1])[::-1], issued(combiner, X, y))


def test_forgetting_a_series_leaves_the_others_and_lets_it_start_anew(case):
    combiner, X, y = case
    before, gone = combiner.fit(X, y).predict(X), X["shop"].isin(["a", "d"])
    as_new = combiner.predict(X[gone].assign(shop=X["shop"] + "?"))
    combiner.forget("a").forget(["d"])
    assert list(combiner.weights_.index) == list("bce")
    assert_array_equal(combiner.predict(X[~gone]), before[~gone])
    assert_array_equal(combiner.predict(X[gone]), as_new)
    assert len(combiner.partial_fit(X[gone], y[gone]).summary("series")) == 5
    assert combiner.forget(list("abcde")).weights_.shape == (0, 4)
