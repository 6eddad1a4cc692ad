"""The one reader gives the same columns from every container, and reads text as it is meant."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from skaggregate._input.table import Table
from skaggregate._input.text import as_dates, decimal_mark, is_date, read_number

COLUMNS = {"shop": ["a", "b", "c"], "code": [2**60 + 1, 2, 3], "price": [0.5, None, 2.5]}
ROWS = [list(row) for row in zip(*COLUMNS.values(), strict=True)]
TABLES = {
    "pandas": pd.DataFrame(COLUMNS),
    "polars": pl.DataFrame(COLUMNS),
    "arrow": pa.table(COLUMNS),
    "record batch": pa.record_batch(COLUMNS),
    "objects": np.array(ROWS, dtype=object),
    "lists": ROWS,
    "dicts": [dict(zip(COLUMNS, row, strict=True)) for row in ROWS],
}


@pytest.mark.parametrize("name", TABLES)
def test_every_container_gives_the_same_columns(name):
    tables = [Table.of_features(TABLES[name])]
    if name != "dicts":
        tables.append(Table(TABLES[name]))
    for table in tables:
        shop, _, price = table.labels
        assert table.shape == (3, 3)
        assert table.own_labels == (None if name in ("objects", "lists") else list(COLUMNS))
        assert list(table.column(shop, "series")) == ["a", "b", "c"]
        assert table.cells([2, 1])[0].tolist() == [0.5, 2**60 + 1]
        later = table.rows(slice(1, 3))
        assert_array_equal(later.floats([price, "absent"]), [[np.nan, np.nan], [2.5, np.nan]])


def test_features_may_be_sparse_or_no_table():
    assert Table.of_features(sparse.coo_array(np.eye(3))).cells([2]).tolist() == [[0], [0], [1]]
    assert Table.of_features([{"a": 1}], keys=["b", "a"]).cells([0, 1]).tolist() == [[None, 1]]
    for X in (["some", "text"], [[1], [1, 2]], np.ones((2, 2, 2)), {"a": [1]}, [], pd.Series([1])):
        assert Table.of_features(X) is None


@pytest.mark.parametrize(
    ("text", "number", "mark"),
    [
        (" 1.5 ", 1.5, "."),
        ("-1,5", -1.5, ","),
        ("0,125", 0.125, ","),
        ("1,234.5", 1234.5, "."),
        ("1.234,5", 1234.5, ","),
        ("1\u202f234,5", 1234.5, ","),
        ("1,234,567", 1234567, "."),
        ("2,5e3", 2500, ","),
        ("1,234", 1234, None),
        ("1.234", 1.234, None),
        ("12", 12, None),
        *((text, np.nan, None) for text in ["n/a", "", "-", ",", ".", "e5", "1,2,3", "2024-01-05"]),
    ],
)
def test_text_is_read_as_a_number(text, number, mark):
    assert_array_equal(read_number(text), number)
    assert decimal_mark([None, 3, text]) == mark


def test_the_decimal_mark_settles_what_could_be_either():
    assert [read_number(text, ",") for text in ("1,234", "1.234", "1.5")] == [1.234, 1234, 1.5]


@pytest.mark.parametrize(
    "layout",
    [
        *("%Y-%m-%d", "%Y/%m/%d %H:%M", "%Y%m%d", "%d.%m.%Y", "%m/%d/%Y"),
        *("%d%b%Y", "%d-%b-%Y", "%d %B %Y", "%B %d, %Y"),
    ],
)
def test_text_is_read_as_dates(layout):
    days = pd.date_range("2023-12-28", periods=6)
    texts = days.strftime(layout)
    assert all(map(is_date, texts))
    assert as_dates(texts).tolist() == days.tolist()


def test_other_text_is_no_date():
    assert not any(map(is_date, ["may", "2024", "2024-25", "1.2.10", "march 3", "12-34", 20240105]))
    assert as_dates(pd.Index(["01/02/2024"])) is None
