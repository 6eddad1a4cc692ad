"""Frames, indexes and dates come back the same through skops, with no type to be trusted."""

import datetime
import pickle
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import skops.io
from polars.testing import assert_frame_equal as assert_polars_equal

from skaggregate._saving import KIND, pack, unpack

STORED = Path(__file__).parent / "data" / "packed.pkl"
# The first two are both 02:30, on the night when the clocks go back.
ZONED = pd.date_range("2024-10-27 00:30", periods=3, freq="h", tz="UTC").tz_convert("Europe/Paris")
WORKDAY = pd.offsets.CustomBusinessDay(holidays=["2024-01-02"])
INDEXES = {
    "range": pd.RangeIndex(10, 1, -3),
    "small integers": pd.Index([3, 1, 2], dtype="int8"),
    "floats": pd.Index([0.5, np.nan, np.inf]),
    "text": pd.Index(["a", None, "é\0"]),
    "text as objects": pd.Index(["a", "b", "c"], dtype=object),
    "nullable text": pd.Index(["a", None, "c"], dtype="string[python]"),
    "mixed": pd.Index([1, "1", (pd.NA, pd.Timestamp("2024-01-01"))], tupleize_cols=False),
    "nullable integers": pd.Index([2**60 + 1, None, 3], dtype="Int64"),
    "nullable floats": pd.Index([1.5, None, 3], dtype="Float32"),
    "nullable booleans": pd.Index([True, None, False], dtype="boolean"),
    "dates": pd.DatetimeIndex(["2024-01-01", None, "1500-01-01"], dtype="datetime64[s]"),
    "months": pd.date_range("2024-01-31", periods=3, freq="ME"),
    "workdays": pd.date_range("2024-01-01", periods=3, freq=WORKDAY),
    "zoned": ZONED,
    "fixed zone": ZONED.tz_convert(datetime.timezone(datetime.timedelta(hours=-3.5))),
    "python dates": pd.Index(ZONED.date),
    "durations": pd.timedelta_range("1D", periods=3),
    "periods": pd.PeriodIndex(["2024Q1", None, "2024Q3"], freq="Q-NOV"),
    "intervals": pd.interval_range(0, 3, closed="left"),
    "categories": pd.CategoricalIndex(["b", None, "a"], categories=["c", "b", "a"], ordered=True),
    "binned": pd.CategoricalIndex(pd.cut([1, 5, 9], 2)),
    "categories of dates": pd.CategoricalIndex(ZONED),
    "in arrow": pd.Index(ZONED, dtype=pd.ArrowDtype(pa.timestamp("us", "Europe/Paris"))),
}
SCALARS = [
    datetime.date(2024, 2, 29),
    datetime.time(2, 30),
    datetime.datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris")),
    datetime.timedelta(days=-1, microseconds=1),
    ZONED[1],
    pd.Timestamp("2024-01-01 00:00:00.000000001"),
    pd.Timedelta("2D"),
    pd.Period("2024-03"),
    pd.Interval(0, 1),
    pd.DateOffset(months=1),
    pd.offsets.Week(weekday=5),
    pd.NaT,
    pd.NA,
    {False: 0, True: 1, None: 2, ("a", 1): 3, 5: 4, "5": 5},
    {KIND: "date"},
]


def through_skops(value):
    return unpack(skops.io.loads(skops.io.dumps(pack(value))))


def through_pickle(value):
    saved = pickle.dumps(pack(value), protocol=5)
    assert b"pandas." not in saved
    return unpack(pickle.loads(saved))


@pytest.fixture(params=[through_skops, through_pickle])
def reopen(request):
    return request.param


@pytest.mark.parametrize("name", INDEXES)
def test_every_type_of_index_and_column(name, reopen):
    index = INDEXES[name].rename("when")
    frame = pd.DataFrame({"labels": pd.Series(index, index, dtype=index.dtype), "x": 1.0})
    frame.attrs["source"] = name
    two_levels = frame.set_index("x", append=True)
    for original in (frame, frame.iloc[:0], frame[["x"]], frame[[]], two_levels):
        opened = reopen(original)
        pd.testing.assert_frame_equal(opened, original, check_exact=True, check_index_type=True)
        assert opened.attrs == original.attrs
    pd.testing.assert_series_equal(reopen(frame["labels"]), frame["labels"])


def test_repeated_labels_and_sparse_columns(reopen):
    frame = pd.get_dummies(pd.Series(["a", "b"], index=[7, 7]), sparse=True).assign(n=[1, 2])
    frame.columns = pd.MultiIndex.from_tuples([("x", 0), ("x", 0), ("y", 1)])
    pd.testing.assert_frame_equal(reopen(frame), frame)


def test_an_opened_frame_can_be_written_to(reopen):
    frame = reopen(pd.DataFrame(np.zeros((2, 2))))
    frame.iloc[0, 0] = 1.0
    assert frame.to_numpy().sum() == 1.0


@pytest.mark.parametrize("value", SCALARS, ids=repr)
def test_scalars_at_any_depth(value, reopen):
    cells = np.full((2, 1), None)
    cells[1, 0] = value
    opened = reopen({"a": [(value,)], "b": cells})
    assert repr(opened["a"]) == repr([(value,)])
    assert repr(opened["b"].tolist()) == repr([[None], [value]])


def test_polars_and_arrow(reopen):
    frame = pl.DataFrame(
        {
            "when": pl.Series(ZONED),
            "day": [datetime.date(2024, 1, 1), None, None],
            "shop": pl.Series(["b", None, "a"], dtype=pl.Categorical),
            "size": pl.Series(["S", "L", "S"], dtype=pl.Enum(["S", "M", "L"])),
        }
    )
    assert_polars_equal(reopen(frame), frame, categorical_as_str=True)
    assert_polars_equal(reopen(frame["when"]).to_frame(), frame.select("when"))
    assert reopen(frame.to_arrow()).equals(frame.to_arrow())


def test_what_needs_no_packing_is_not_copied_and_sharing_is_kept():
    models = {"model": object(), "weights": [np.ones(2)]}
    models["itself"] = models
    prior = pd.Series([1.0])
    opened = unpack(pack([models, prior, prior]))
    assert opened[0] is models
    assert opened[1] is opened[2]


def test_an_unknown_kind_is_refused():
    with pytest.raises(ValueError, match="'cube', which needs a newer skaggregate"):
        unpack({KIND: "cube"})


def test_the_stored_form_of_each_kind_still_opens():
    """The file is `pickle.dumps(pack([INDEXES, SCALARS]))` as of the first packed formats."""
    indexes, scalars = unpack(pickle.loads(STORED.read_bytes()))
    for name, index in indexes.items():
        if pd.__version__ >= "3":  # before it, the default units and type of text were others
            pd.testing.assert_index_equal(index, INDEXES[name], exact=True)
        assert index.dropna().tolist() == INDEXES[name].dropna().tolist()
    assert repr(scalars) == repr(SCALARS[: len(scalars)])
