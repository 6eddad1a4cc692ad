"""Keys that come back respelt, and columns whose headings show that they are no forecasts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from skaggregate import ForecastCombiner, OnlineExpertAggregator
from skaggregate._combiner.reading.series import warn_of_respelling_midway
from skaggregate._input.doubts import warn_of_doubtful_columns
from skaggregate._input.spelling import Spellings, spelling

SHARED = Path(__file__).parents[3] / "shared" / "data"


def rows(key):
    return pd.DataFrame({"shop": [key], "a": 1.0, "b": 2.0})


@pytest.mark.parametrize(
    ("known", "new"),
    [
        ("01", "1"),
        ("1", "1.0"),
        ("1000", "1e3"),
        ("store_01", "Store 1"),
        ("north", " north\u00a0"),
        ("north", '"north"'),
        ("north", b"north"),
        ("New York", "new-york"),
        ("Zürich", "Zu\u0308rich"),
        ("Zürich", "Zurich"),
        ("Zürich", "ZÃ¼rich"),
        ("A", "\ufeffA"),
        ("2024-01-05", "2024/1/5 00:00:00"),
    ],
)
def test_a_respelt_key_is_named_with_its_twin(known, new):
    combiner = ForecastCombiner(series="shop").fit(rows(known), [1.5])
    for call in (combiner.predict, lambda X: combiner.partial_fit(X, [1.5])):
        with pytest.warns(UserWarning, match="respelt") as caught:
            call(rows(new))
        assert repr(known) in str(caught[0].message)
        assert repr(new) in str(caught[0].message)
    assert len(combiner.partial_fit(rows(new), [1.5]).weights_) == 2


def test_keys_that_differ_are_kept_apart():
    keys = ["1", "-1", "10", "1.1", "1.01", "11", "1-11", "11-1", "A", "A-", "A+", "か", "が"]
    keys += ["12345678901234567890", "12345678901234567891", "v1.05", "v1.5", ("a", "1")]
    assert len(set(map(spelling, keys))) == len(keys)


def test_spellings_follow_a_growing_dict():
    spellings = Spellings()
    assert spellings.find_twins(["B"], {"a": 0}) == []
    assert spellings.find_twins(["B", ("A", "1")], {"a": 0, "b": 1, ("a", "01"): 2}) == [
        ("B", "b"),
        (("A", "1"), ("a", "01")),
    ]


def test_a_key_may_be_respelt_within_a_table():
    with pytest.warns(UserWarning, match="'1' is new.*'01'"):
        warn_of_respelling_midway(["01", "1"], np.array([0, 0, 1, 1]), np.arange(4))
    warn_of_respelling_midway(["01", "1"], np.array([0, 1, 0, 1]), np.arange(4))


def test_a_respelt_expert_is_named_with_its_twin():
    combiner = ForecastCombiner(series="shop").fit(rows("x"), [1.5])
    with pytest.warns(UserWarning, match="'a' is absent.*'A '"):
        combiner.partial_fit(rows("x").rename(columns={"a": "A "}), [1.5])


Y = 50 + np.random.default_rng(0).normal(size=40)
COUNT = np.arange(40) % 4 + 1


def pair(lower, upper):
    return {lower: Y - 3, upper: Y + 3}


NO_FORECASTS = [
    pair("a-lo-95", "a-hi-95"),
    {"a-hi-99.5": Y + 3},
    pair("a-q-10", "a-q-90"),
    pair("a_ql0.1", "a_ql0.9"),
    pair("yhat_lower", "yhat_upper") | {"trend": Y + 1, "additive_terms": Y - 50},
    pair("yhat1 5.0%", "yhat1 95.0%"),
    pair("y_q0.050", "y_q0.950"),
    pair(("y", 0.9, "lower"), ("y", 0.9, "upper")),
    pair("0.1", "0.9"),
    pair(0.025, 0.975),
    pair("p10", "p90"),
    pair("80%_lower", "80%_upper"),
    pair("Lo 80", "Hi 80"),
    pair(".conf_lo", ".conf_hi"),
    pair("conf.low", "conf.high"),
    pair("lower y", "upper y"),
    pair("LowerBound", "UpperBound"),
    pair(("sales", 0.05), ("sales", 0.95)),
    pair(("theta", "sales", 10), ("theta", "sales", 90)),
    pair("('sales', 0.1)", "('sales', 0.8)"),
    {("Quantiles", 0.9): Y + 3},
    {"a_std": COUNT / 3},
    {"a-total_count": Y / 5, "a-logits": Y / 60 - 1},
    {"a-scale": COUNT / 3, "a-df": COUNT + 2.5, "a-weight-1": COUNT / 5},
    {"Year": 2020 + COUNT, "month": COUNT, "day_of_week": COUNT},
    {"unique_id": COUNT, "item_id": COUNT, "horizon": COUNT, "location": COUNT, "h": COUNT},
    {"output_type_id": COUNT / 5, "quantile": COUNT / 5},
]


@pytest.mark.parametrize("columns", NO_FORECASTS, ids=lambda columns: str(next(iter(columns))))
@pytest.mark.parametrize("estimator", [ForecastCombiner, OnlineExpertAggregator])
@pytest.mark.filterwarnings("ignore::skaggregate.exceptions.BrokenExpertWarning")
def test_columns_that_are_no_forecasts_are_named_once(estimator, columns):
    X = pd.DataFrame({"a": Y + 0.5, "yhat": Y - 0.5} | columns)
    with pytest.warns(UserWarning, match="taken for an expert") as caught:
        fitted = estimator().fit(X, Y)
    assert all(repr(name) in str(caught[0].message) for name in columns)
    assert "'a'" not in str(caught[0].message)
    fitted.partial_fit(X, Y)


def test_experts_that_were_named_are_meant():
    X = pd.DataFrame(pair("a-lo-95", "a-hi-95"))
    assert ForecastCombiner(list(X)).fit(X, Y).expert_names_ == list(X)


@pytest.mark.parametrize(
    "names",
    [
        ["trend", "weekly", "year", "day", "level", "VAR", "mean", "LB", "HI", "hybrid"],
        ["low_res", "high_res", "ridge_low", "ridge_high", "lower_saxony", "knn", "knn_std"],
        ["ewma_0.1", "ewma_0.9", "0.1", "1.0", "10.0", "q1", "q2", "q3"],
        [f"p{i}" for i in range(1, 101)],
        ["gbm_q0.9", "linear_q0.9"],
        ["a-hi-80", "b-hi-80"],
    ],
)
def test_forecasters_with_such_names_pass(names):
    X = pd.DataFrame({name: Y + (i + 1) / 100 for i, name in enumerate(names)})
    assert ForecastCombiner().fit(X, Y).expert_names_ == names


@pytest.mark.skipif(not SHARED.exists(), reason="needs the shared data")
def test_real_headings_and_keys_pass():
    paths = [path for path in SHARED.glob("*/*.csv*") if path.stem != "bike_features"]
    assert paths
    for path in paths:
        table = pd.read_csv(path, dtype={"series": str})
        for column in {"series", "unique_id", "model"}.intersection(table):
            keys = table[column].unique()
            assert len(set(map(spelling, keys))) == len(keys)
        if "model" not in table:
            X = (
                table.drop(columns="y")
                .select_dtypes("number")
                .drop(columns="time", errors="ignore")
            )
            warn_of_doubtful_columns(list(X), X.to_numpy(float))
