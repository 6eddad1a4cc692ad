"""Columns that are not forecasts, and tables that cannot be read."""

import io
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict

from skaggregate import OnlineExpertAggregator, backtest, oracles

SHARED = Path(__file__).parents[3] / "shared" / "data"


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


STRAYS = {
    "'Unnamed: 0'.*index_col=0": lambda X, y: read(X.to_csv()),
    "'index'.*row index": lambda X, y: X.reset_index(),
    "'load'.*equals y": lambda X, y: X.assign(load=y),
    "'small'.*equals y": lambda X, y: X.assign(small=y.astype(np.float32)),
    "'stamp'.*counts upwards": lambda X, y: X.assign(stamp=1.7e9 + 3600 * X.index),
    "'price'.*misses y": lambda X, y: X.assign(price=np.resize([49.5, 54.5, 59.5], len(y))),
    "'a;b'.*sep=';'": lambda X, y: read(
        X[["a", "b"]].round(2).to_csv(sep=";", decimal=",", index=False)
    ),
}


@pytest.mark.parametrize("message", STRAYS)
@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_stray_column_is_named_once(forecasts, message, library):
    X, y = pd.DataFrame(forecasts[0], columns=list("abcd")), forecasts[1]
    X = library(STRAYS[message](X, y).to_dict("list"))
    for call in (
        lambda: OnlineExpertAggregator().partial_fit(X, y).partial_fit(X, y).predict(X),
        lambda: backtest(OnlineExpertAggregator(), X, y, block_size=10),
        lambda: oracles.best_expert(X, y),
    ):
        with pytest.warns(UserWarning) as caught:
            call()
        ours = [w for w in caught if "taken for an expert" in str(w.message)]
        assert len(ours) == 1
        assert pd.Series([str(ours[0].message)]).str.contains(message).all()


def test_a_name_is_evidence_enough_on_one_row():
    X = pd.DataFrame({"a": [0.4], "won": [1.0]})
    with pytest.warns(UserWarning, match="'won'.*equals y"):
        OnlineExpertAggregator(loss="brier").partial_fit(X, X["won"])
    with pytest.warns(UserWarning, match="'Unnamed: 0'"):
        OnlineExpertAggregator().predict(read(X.to_csv()))


def test_an_array_may_hold_an_exact_expert_but_no_row_numbers(forecasts):
    X, y = forecasts
    with pytest.warns(UserWarning, match="'x0'.*counts upwards"):
        OnlineExpertAggregator().fit(np.column_stack([np.arange(len(y)), X]), y)
    assert OnlineExpertAggregator().fit(np.column_stack([X, y]), y).best_expert_ == "x4"


def test_true_forecasts_that_resemble_strays_pass():
    trend = np.arange(100.0)
    X = pd.DataFrame({"trend": trend, "index": trend + 0.5, "ETS;damped": trend * 0.99})
    assert OnlineExpertAggregator().fit(X, trend + np.sin(trend)).n_rounds_ == 100
    dry = pd.DataFrame({"never rains": 0.0, "drizzle": 0.1}, range(100))
    assert OnlineExpertAggregator().fit(dry, np.zeros(100)).best_expert_ == "never rains"


def test_bad_or_biased_forecasters_pass():
    rng = np.random.default_rng(0)
    y = rng.normal(10, 3, 200)
    X = pd.DataFrame({"kelvin": y + 273, "noisy": y + rng.normal(0, 12, 200), "high": 19.0})
    X["blows up"] = np.where(np.arange(200) % 3, 300, y)
    assert OnlineExpertAggregator().fit(X, y).n_rounds_ == 200
    # Neither a quiet spell nor a rare class shows how far y can move.
    steady = pd.DataFrame({"a": 1000.0, "b": 1200.0}, range(200))
    assert OnlineExpertAggregator().fit(steady, 1000 + y / 10).best_expert_ == "a"
    quiet = pd.DataFrame({"a": 1.0, "b": 9.0}, range(200))
    assert OnlineExpertAggregator().fit(quiet, np.arange(200) % 3).best_expert_ == "a"


@pytest.mark.skipif(not SHARED.exists(), reason="needs the shared data")
@pytest.mark.filterwarnings("ignore::skaggregate.exceptions.NoForecastWarning")
@pytest.mark.filterwarnings("ignore::skaggregate.exceptions.BrokenExpertWarning")
def test_no_real_file_has_a_stray_column():
    paths = [p for p in SHARED.glob("*/*.csv*") if p.parent.name not in ("quantiles", "streams")]
    assert paths
    for path in paths:
        table = pd.read_csv(path, nrows=400)
        y = table.pop("y")
        if "bike_features" in path.name or y.dtype.kind not in "fi":
            continue
        X = table.drop(columns=["series", "time", "unique_id", "cutoff", "ds"], errors="ignore")
        for start, n_rows in itertools.product((0, 50), (1, 2, 10, 30, 256)):
            rows = y[start : start + n_rows].dropna().index
            assert OnlineExpertAggregator().fit(X.loc[rows], y[rows]).expert_names_ == list(X)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (read("a,b\n1,1.5\n2,#DIV/0!"), "Column 'b' of X .*'#DIV/0!'.*na_values"),
        (pl.DataFrame({"b": ["1.5", None, "#DIV/0!"]}), "Column 'b' of X .*'#DIV/0!'"),
        (pa.table({"b": ["1.5", "#DIV/0!"]}), "Column 'b' of X .*'#DIV/0!'"),
        ([[1, 1.5], [2, "#DIV/0!"]], "'#DIV/0!'"),
        (pd.DataFrame({"b": ["1.5"] * 40_000 + ["#N/A"]}), "'#N/A'"),
        (read("a;b\n10,5;11", sep=";"), "'10,5'.*decimal=','"),
        (read("a;b\n10.5;11"), "wrong separator"),
        (pd.DataFrame({"b": ["1.5"]}), "reads as numbers"),
        ([{"a": 1.0}, {"a": 2.0}], r"list of dicts.*DataFrame\(rows\)"),
        ({"a": [1.0, 2.0]}, "is a dict"),
        (iter([[1.0]]), "is an iterator"),
        (pl.LazyFrame({"a": [1.0]}), r"LazyFrame.*collect\(\)"),
    ],
)
def test_what_cannot_be_read_is_named_with_its_remedy(X, message):
    with pytest.raises(ValueError, match=message):
        OnlineExpertAggregator().predict(X)


def test_the_bad_cell_of_y_is_named():
    with pytest.raises(ValueError, match=r"y must hold numbers.*'#DIV/0!'"):
        OnlineExpertAggregator().fit([[1.0], [2.0]], pd.Series(["1.5", "#DIV/0!"]))


@pytest.mark.parametrize("names", [["no", "yes"], [1, 2]])
def test_labels_that_a_wrapper_renumbered_are_not_blamed_on_the_user(names):
    X = np.linspace(-1, 1, 20)[:, None]
    y = np.resize(names, 20)
    aggregator = OnlineExpertAggregator([LogisticRegression().fit(X, y)])
    with pytest.raises(ValueError, match="wrapper has renumbered"):
        cross_val_predict(aggregator, X, y, method="predict_proba")
