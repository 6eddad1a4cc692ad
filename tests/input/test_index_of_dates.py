"""An index of dates that contradicts the order of play."""

import numpy as np
import pandas as pd
import pytest

from skaggregate import ForecastCombiner, OnlineExpertAggregator

DAYS = pd.date_range("2023-12-28", periods=6)
INDEXES = {
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Asia/Tokyo"),
    "periods": DAYS.to_period("D"),
    "objects": pd.Index(DAYS.date),
    "text": DAYS.astype(str),
    "digits": DAYS.strftime("%Y%m%d"),
    "one missing": DAYS[1:].insert(0, pd.NaT),
    "categories": pd.CategoricalIndex(DAYS),
    "arrow": pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    "level": pd.MultiIndex.from_product([["shop"], DAYS]),
}


def forecasts_at(index):
    return pd.DataFrame({0: 1.0, 1: 2.0}, index)


def learn(estimator, index):
    return estimator.partial_fit(forecasts_at(index), np.full(len(index), 1.5))


@pytest.mark.parametrize("name", INDEXES)
@pytest.mark.parametrize("estimator", [OnlineExpertAggregator, ForecastCombiner])
def test_dates_out_of_order_are_warned_of(estimator, name):
    y = pd.Series(1.5, INDEXES[name])
    learn(estimator(), y.index)
    for wrong in (y[::-1], y.iloc[[0, 1, 3, 2, 4, 5]]):
        for X in (forecasts_at(wrong.index), np.ones((6, 2))):
            with pytest.warns(UserWarning, match="index holds dates"):
                estimator().fit(X, wrong)


@pytest.mark.parametrize("layout", ["%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%d-%b-%Y", "%b %d, %Y"])
def test_dates_in_other_forms_are_read(layout):
    texts = DAYS.strftime(layout)
    learn(OnlineExpertAggregator(), texts)
    with pytest.warns(UserWarning, match="2024-01-01 00:00:00 follows 2024-01-02"):
        learn(OnlineExpertAggregator(), texts[::-1])
    aggregator = OnlineExpertAggregator()
    for t in range(len(texts)):  # a row alone may have two readings
        learn(aggregator, texts[t : t + 1])


def test_series_must_be_in_step_with_each_other():
    def fit(dates, shops):
        X = forecasts_at(dates).assign(shop=list(shops))
        ForecastCombiner(series="shop").fit(X, np.full(len(X), 1.5))

    fit(DAYS[[0, 1, 2, 0, 1, 2]], "aaabbb")
    with pytest.warns(UserWarning, match="future leaks"):
        fit(DAYS, "aaabbb")
    with pytest.warns(UserWarning, match="each other's outcomes"):
        fit(DAYS[[0, 0, 1, 1]], "aaaa")


def test_other_indexes_pass():
    for index in ([3, 1, 2], ["c", "a", "b"], DAYS[[0, 0, 1]], ["2024-01-02", "total", "x"]):
        assert learn(OnlineExpertAggregator(), index).n_rounds_ == 3


@pytest.mark.parametrize("name", INDEXES)
def test_calls_out_of_order_are_warned_of(name):
    index = INDEXES[name]
    aggregator = learn(learn(OnlineExpertAggregator(), index[:3]), index[2:5])
    with pytest.warns(UserWarning, match="an earlier call reached"):
        learn(aggregator, index[3:4])
