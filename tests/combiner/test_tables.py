"""Every kind of table and key is read alike, and bad ones are refused."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression

from skaggregate import ForecastCombiner
from skaggregate.exceptions import NoForecastWarning

KEYS = {"series": "shop", "time": "day"}


def dated(X):
    return pd.Timestamp("2023-12-20") + pd.to_timedelta(X["day"], unit="D")


TABLES = {
    "polars": lambda X: pl.from_pandas(X),
    "polars dates": lambda X: pl.from_pandas(X.assign(day=dated(X))).cast(
        {"day": pl.Date, "shop": pl.Categorical}
    ),
    "polars zones": lambda X: pl.from_pandas(X.assign(day=dated(X).dt.tz_localize("Asia/Tokyo"))),
    "arrow": lambda X: pa.Table.from_pandas(X),
    "nullable": lambda X: X.convert_dtypes(),
    "arrow-backed": lambda X: X.assign(day=dated(X)).convert_dtypes(dtype_backend="pyarrow"),
    "index": lambda X: X.set_index(["shop", "day"]),
    "categories": lambda X: X.astype(
        {"shop": pd.CategoricalDtype(list("edcbaz")), "day": "category"}
    ),
    "dates": lambda X: X.assign(day=dated(X)),
    "date objects": lambda X: X.assign(day=dated(X).dt.date),
    "periods": lambda X: X.assign(day=dated(X).dt.to_period("D")),
    "durations": lambda X: X.assign(day=pd.to_timedelta(X["day"], unit="h")),
    "fractions": lambda X: X.assign(day=X["day"] / 7 - 2),
    "huge integers": lambda X: X.assign(day=X["day"] + 2**60),
    "ISO text": lambda X: X.assign(day=dated(X).astype(str)),
    "ISO text with a zone": lambda X: X.assign(day=dated(X).astype(str) + "T06:00:00+01:00"),
    "numbers as text": lambda X: X.assign(day=X["day"].astype(str)),
    "counted text": lambda X: X.assign(day="week " + X["day"].astype(str)),
    "months": lambda X: X.assign(day=[f"{2020 + d // 12}-{d % 12 + 1}" for d in X["day"]]),
}


@pytest.mark.parametrize("name", TABLES)
def test_containers_and_kinds_of_time_give_the_same_result(panel, name):
    X, y = panel
    convert, combiner = TABLES[name], ForecastCombiner(delay=1, **KEYS)
    expected, early = clone(combiner).fit(X, y), X["day"] < 9
    combiner.fit(convert(X[early]), y[early]).partial_fit(convert(X[~early]), y[~early])
    assert_allclose(combiner.predict(convert(X)), expected.predict(X), rtol=1e-9)
    assert list(combiner.weights_.index) == list("abcde")
    with pytest.raises(ValueError, match="at or before"):
        combiner.partial_fit(convert(X.tail(1)), y[-1:])


def test_arrays_and_lists_take_positions(panel):
    X, y = panel
    expected = ForecastCombiner(**KEYS).fit(X, y).predict(X)
    for table in (
        X.to_numpy(),
        X.to_numpy().tolist(),
        X.assign(shop=X["shop"].map(ord)).to_numpy(),
    ):
        combiner = ForecastCombiner(series=0, time=1).fit(table, y)
        assert_allclose(combiner.predict(table), expected, rtol=1e-9)
        assert combiner.expert_names_ == ["x2", "x3", "x4", "x5"]


def test_the_library_may_change_between_calls(panel):
    X, y = panel
    X = X.assign(day=dated(X), shop=[datetime.date(2000, 1, ord(s) - 96) for s in X["shop"]])
    early = X["day"] < "2024"
    combiner = ForecastCombiner(**KEYS).fit(X[early], y[early])
    combiner.partial_fit(pl.from_pandas(X[~early]).cast({"day": pl.Date}), y[~early])
    assert_allclose(combiner.predict(X), ForecastCombiner(**KEYS).fit(X, y).predict(X), rtol=1e-9)


def test_several_columns_may_name_a_series(panel):
    X, y = panel
    split = X.assign(region=X["shop"] > "b", shop=X["shop"].map(ord) % 3)
    combiner = ForecastCombiner(series=["region", "shop"], time="day").fit(split, y)
    assert_allclose(combiner.predict(split), ForecastCombiner(**KEYS).fit(X, y).predict(X))
    assert combiner.weights_.index.names == ["region", "shop"]
    assert len(combiner.forget((True, 0)).forget([(True, 1)]).summary("series")) == 3


def test_named_experts_ignore_other_columns(panel):
    X, y = panel
    named = ForecastCombiner(["lgbm", "ets", "retired"], **KEYS)
    with pytest.warns(UserWarning, match="'retired' is absent from the first table"):
        named.fit(X.assign(note="hi", y=y), y)
    expected = ForecastCombiner(**KEYS).fit(X.drop(columns=["arima", "naive"]), y)
    assert_allclose(named.predict(X), expected.predict(X.drop(columns=["arima", "naive"])))
    assert (named.weights_["retired"] == 0).all()


def test_fitted_regressors_get_their_own_columns(panel):
    X, y = panel[0].drop(columns=["arima", "lgbm"]), panel[1]
    models = {"one": LinearRegression().fit(X[["ets"]], y), "rule": lambda X: X["naive"] * 0.9}
    combiner = clone(ForecastCombiner(models, **KEYS)).fit(X, y)
    table = X[["shop", "day"]].assign(one=models["one"].predict(X[["ets"]]), rule=X["naive"] * 0.9)
    assert_allclose(combiner.predict(X), ForecastCombiner(**KEYS).fit(table, y).predict(table))


def spoil(column, value):
    def change(X, y):
        X = X.astype({column: object})
        X.loc[X.index[2], column] = value
        return X, y

    return change


@pytest.mark.parametrize(
    ("change", "match"),
    [
        (lambda X, y: (X.drop(columns="shop"), y), "missing the series column 'shop'"),
        (lambda X, y: (X.drop(columns="day"), y), "missing the time column 'day'"),
        (spoil("shop", None), "series column 'shop' has a missing value.* row 2"),
        (spoil("day", np.nan), "time column 'day' has a missing value.* row 2"),
        (spoil("day", "soon"), "times in column 'day' cannot be ordered"),
        (spoil("day", np.inf), "cannot be ordered"),
        (lambda X, y: (X.assign(day=dated(X).dt.strftime("%d/%m/%Y")), y), "cannot be ordered"),
        (lambda X, y: (X.assign(day=dated(X).dt.strftime("%b %d")), y), "cannot be ordered"),
        (lambda X, y: (X.assign(day=dated(X)), y), "holds dates, but held numbers"),
        (spoil("ets", "#N/A"), "Column 'ets' of X must hold numbers.*#N/A"),
        (lambda X, y: (X.assign(day=X["day"] - 3), y), "series '.' at time 1[2-4] is at or before"),
        (lambda X, y: (X.iloc[[0, 1, 2, 1]], y[[0, 1, 2, 1]]), "step is repeated.*time 15"),
        (lambda X, y: (pd.concat([X, X]), np.tile(y, 2)), "step is repeated"),
        (lambda X, y: (X[["shop", "day"]], y), "no column of the experts"),
        (lambda X, y: (X, y[1:]), "inconsistent numbers"),
        (lambda X, y: (X, y * np.inf), "infinity"),
        (lambda X, y: (X, np.column_stack([y, y])), "several outputs"),
        (lambda X, y: (X, y, -np.ones(len(y))), "sample_weight must be finite and not negative"),
        (lambda X, y: (X.to_numpy()[:, :5], y), "5 features.*expecting 6"),
    ],
)
def test_bad_input_is_named_and_loses_nothing(panel, unchanged, change, match):
    X, y = panel
    early = X["day"] < 15
    combiner = ForecastCombiner(**KEYS).fit(X[early], y[early])
    unchanged(combiner, match, combiner.partial_fit, *change(X[~early], y[~early]))


def test_a_key_that_changed_type_is_not_taken_for_a_new_series(unchanged):
    X = pd.DataFrame({"state": ["01", "02"], "a": [1.0, 2.0]})
    combiner = ForecastCombiner(series="state").fit(X, [1.5, 2.5])
    unchanged(combiner, "1 and '01' differ only in type", combiner.predict, X.assign(state=[1, 2]))


def test_a_failure_after_the_learning_loses_nothing(panel, unchanged):
    X, y = panel
    table = X.assign(target=X["day"] + 1, y=y)
    combiner = ForecastCombiner(target_time="target", **KEYS)
    combiner.update(table[table["day"] < 5], table)
    later = table[table["day"] >= 5].copy()
    later.loc[later.index[-1], ["ets", "arima", "lgbm", "naive"]] = np.nan
    # Warnings are errors in the tests, and this one comes last of all.
    unchanged(combiner, "asleep", combiner.update, later, table, error=NoForecastWarning)


def test_suspect_columns_are_warned_of(panel):
    X, y = panel
    with pytest.warns(UserWarning, match="'y' is taken for an expert"):
        ForecastCombiner(**KEYS).fit(X.assign(y=y), y)
    with pytest.warns(UserWarning, match="'ETS' is absent.*'ets'"):
        ForecastCombiner(["ETS", "arima", "naive"], **KEYS).fit(X, y)
    with pytest.warns(UserWarning, match="another order"):
        ForecastCombiner(**KEYS).fit(X, pd.Series(y)[::-1])


def test_an_array_after_a_frame_is_matched_by_position(panel):
    X, y = panel
    combiner = ForecastCombiner(**KEYS).fit(X, y)
    with pytest.warns(UserWarning, match="feature names"):
        assert_array_equal(combiner.predict(X.to_numpy()), combiner.predict(X))


def test_an_empty_batch_changes_nothing(panel):
    X, y = panel
    combiner = ForecastCombiner(quantiles=[0.1, 0.9], **KEYS).fit(X, y)
    before = combiner.predict(X)
    assert_array_equal(combiner.partial_fit(X[:0], y[:0]).predict(X), before)
    assert combiner.predict_quantiles(X[:0]).shape == (0, 2)


@pytest.mark.parametrize(
    ("params", "match"),
    [
        ({"experts": "ets"}, "experts must be a list"),
        ({"experts": ["ets", "ets"]}, "unique"),
        ({"experts": [LogisticRegression()]}, "is a classifier"),
        ({"experts": ["day"], "time": "day"}, "named twice"),
        ({"series": 1.5}, "series must name a column"),
        ({"delay": -1}, "delay"),
        ({"loss": "brier"}, "built-in regression loss"),
        ({"loss": lambda y, p: y - p}, "built-in regression loss"),
        ({"quantiles": [0.1, 1.0]}, "level in quantiles"),
        ({"quantiles": [0.1, 1 - 0.9]}, "repeated level"),
        ({"quantiles": 0.5}, "list of levels"),
        ({"correct": "yes"}, "correct"),
        ({"bounds": (1, 0)}, "bounds"),
    ],
)
def test_bad_parameters_are_refused(params, match):
    with pytest.raises(ValueError, match=match):
        ForecastCombiner(**params).fit([[1.0, 2.0]], [1.0])
