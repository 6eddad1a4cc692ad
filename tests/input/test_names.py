"""Keys that come back respelt, and columns whose headings show that they are no forecasts."""

import numpy as np
import pandas as pd
import pytest

from skaggregate import ForecastCombiner, OnlineExpertAggregator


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
    keys += ["12345678901234567890", "12345678901234567891", "v1.05", "v1.5"]
    combiner = ForecastCombiner(series="shop")
    for key in keys:
        combiner.partial_fit(rows(key), [1.5])
    assert len(combiner.weights_) == len(keys)


def test_a_key_of_several_parts_that_came_late_may_be_respelt():
    combiner = ForecastCombiner(series=["shop", "aisle"])
    for key in ("north", "south", "west"):
        combiner.partial_fit(rows(key).assign(aisle="01"), [1.5])
    with pytest.warns(UserWarning, match=r"\('West', '1'\) is new.*\('west', '01'\)"):
        combiner.partial_fit(rows("West").assign(aisle="1"), [1.5])


def test_a_key_may_be_respelt_within_a_table():
    X = pd.DataFrame({"day": range(4), "a": 1.0, "b": 2.0})
    combiner = ForecastCombiner(series="shop", time="day")
    with pytest.warns(UserWarning, match="'1' is new.*'01'"):
        combiner.fit(X.assign(shop=["01", "01", "1", "1"]), [1.5] * 4)
    combiner.fit(X.assign(shop=["01", "1", "01", "1"]), [1.5] * 4)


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


def test_a_name_and_one_row_are_enough_where_there_is_no_y():
    for columns in ({"a-logits": 1.7}, {"month": 3}, {"h": 2}, {("y", 0.1): 41, ("y", 0.9): 59}):
        with pytest.warns(UserWarning, match="taken for an expert"):
            OnlineExpertAggregator().predict(pd.DataFrame([{"a": 50.5, "b": 49.5} | columns]))


def test_forecasters_of_counts_may_have_the_names_of_keys():
    X = pd.DataFrame({"a": 10 * Y + 3, "h": 10 * Y - 2, "hour": 10 * Y + 1, "day": 10 * Y}).round()
    assert OnlineExpertAggregator().fit(X, 10 * Y).best_expert_ == "day"


def test_a_forecast_below_zero_is_no_spread():
    X = pd.DataFrame({"knn": [0.2], "knn_std": [-0.4]})
    assert OnlineExpertAggregator().predict(X) == pytest.approx(-0.1)


def test_a_column_is_not_named_again_when_another_joins():
    X = pd.DataFrame({"a": Y + 0.5, "month": COUNT})
    with pytest.warns(UserWarning, match="'month'"):
        combiner = ForecastCombiner().fit(X, Y)
    assert combiner.partial_fit(X.assign(b=Y - 0.5), Y).expert_names_ == ["a", "month", "b"]
