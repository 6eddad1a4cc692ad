"""Wild outcomes, features in another notation, and copies of y."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skaggregate import OnlineExpertAggregator, backtest

EXPERTS = {"north": lambda X: 2 * X["x"], "south": lambda X: -X["x"]}
VOTERS = {
    "even": lambda X: np.full((len(X), 3), 1 / 3),
    "low": lambda X: [[0.5, 0.3, 0.2]] * len(X),
}


def shops(n=400):
    """y depends on the shop, on x, and on z, which only the stack can see."""
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, n))
    X = pd.DataFrame({"x": x, "shop": rng.choice(["north", "south"], n), "z": z})
    return X, x * np.where(X["shop"] == "north", 2, -1) + 3 * z + 0.5 * noise


def stacker(experts=EXPERTS, **settings):
    loss = "brier" if experts is VOTERS else "squared_error"
    return OnlineExpertAggregator(experts, loss=loss, stack=True, **settings)


def served(X, y, **settings):
    return backtest(stacker(**settings), X, y).predictions


def late_error(predictions, y):
    return np.mean((predictions - y)[len(y) // 2 :] ** 2)


@pytest.mark.parametrize("delay", [0, 10])
@pytest.mark.parametrize("value", [1e3, -9999.0, 1e12])
def test_a_wild_first_outcome_does_no_more_harm_than_a_later_one(value, delay):
    X, y = shops(1000)

    def error(rows):
        spoilt = np.where(np.isin(X.index, rows), value, y)
        return late_error(backtest(stacker(), X, spoilt, delay=delay).predictions, y)

    assert error([0]) < 1.25 * max(error([1]), error([20]))
    assert error([0, 1, 2]) < 1.25 * error([20, 21, 22])


def written(values, form):
    return pd.Series([form(value) for value in values], dtype=object)


NOTATIONS = {
    "text": str,
    "bytes": lambda v: str(v).encode(),
    "padded": lambda v: f" {v:+.12e} ",
    "comma": lambda v: str(v).replace(".", ","),
    "thousands": lambda v: f"{v:,.9f}",
    "thousands and comma": lambda v: f"{v:,.9f}".translate(str.maketrans(",.", ".,")),
}


@pytest.mark.parametrize("form", NOTATIONS.values(), ids=NOTATIONS)
def test_numbers_are_read_in_any_notation_at_first_or_later(form):
    X, y = shops()
    X["z"] *= 1000
    as_text = X.assign(z=written(X["z"], form))
    expected = stacker().fit(X, y).predict(X)
    for first, later in [(as_text, as_text), (X, as_text), (as_text, X)]:
        assert_allclose(stacker().fit(first, y).predict(later), expected, atol=1e-6)


def test_a_comma_is_read_as_the_rest_of_its_column_shows():
    X, y = shops()
    X["z"] = X["z"].round(3)
    commas = X.assign(z=written(X["z"], lambda v: f"{v:.3f}".replace(".", ",")))
    assert_allclose(served(commas, y), served(X, y))


@pytest.mark.parametrize("cell", ["1,234", "5%", "3 kg"])
def test_a_number_that_cannot_be_read_for_certain_gets_a_warning(cell):
    X, y = shops()
    with pytest.warns(UserWarning, match="feature 'z' holds numbers as text"):
        stacker().fit(X, y).predict(X[:1].assign(z=cell))


def test_a_column_whose_decimal_mark_changes_gets_a_warning():
    X, y = shops()
    X["z"] = [f"{z:.3f}".replace(".", "," if t > 200 else ".") for t, z in enumerate(X["z"])]
    with pytest.warns(UserWarning, match="feature 'z' holds numbers as text"):
        stacker().fit(X, y)


def test_whole_numbers_in_text_may_be_amounts_or_codes():
    X, y = shops(1000)
    X["z"] = (100 * X["z"]).round().astype(int)
    codes = np.where(X["shop"] == "north", 1, 0) + 2 * np.random.default_rng(1).integers(
        3, size=1000
    )
    as_text = X.assign(z=X["z"].astype(str), shop=codes.astype(str))
    typed = X.assign(shop=pd.Categorical(codes))
    assert late_error(served(as_text, y), y) < 1.2 * late_error(served(typed, y), y)
    agg = stacker().fit(as_text, y)
    assert_array_equal(agg.predict(X.assign(shop=codes)), agg.predict(as_text))


@pytest.mark.parametrize(("column", "cell"), [("z", "unknown"), ("z", None), ("shop", 0)])
def test_an_odd_first_cell_does_not_decide_how_a_column_is_read(column, cell):
    X, y = shops(1000)
    odd = X.astype({column: object})
    odd.loc[0, column] = cell
    assert late_error(served(odd, y), y) < 1.2 * late_error(served(X, y), y)
    in_parts = stacker().partial_fit(odd[:1], y[:1]).partial_fit(odd[1:], y[1:])
    assert_array_equal(in_parts.predict(X), stacker().fit(odd, y).predict(X))


def test_a_category_that_first_comes_late_loses_nothing_that_was_learned():
    X, y = shops()
    X = X[["z", "shop", "x"]].astype({"z": object})
    X.loc[300, "z"] = "unknown"
    in_parts = stacker().partial_fit(X[:300], y[:300]).partial_fit(X[300:], y[300:])
    assert_array_equal(in_parts.predict(X), stacker().fit(X, y).predict(X))


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("respell", [str.upper, str.title, " {} ".format, "{}\u00a0".format])
def test_case_and_spaces_make_no_new_category(respell, dtype):
    X, y = shops()
    mixed = X["shop"].where(X.index % 3 > 0, written(X["shop"], respell))
    assert_array_equal(served(X.assign(shop=mixed.astype(dtype)), y), served(X, y))


def by_fit(agg, X, y):
    return agg.fit(X, y)


def by_single_rows(agg, X, y):
    for t in range(len(y)):
        agg.partial_fit(X[t : t + 1], y[t : t + 1])
    return copy.deepcopy(agg)  # which goes through the saved form


def by_issue(agg, X, y):
    for start in range(0, len(y), 20):
        agg.partial_fit_issued(agg.issue(X[start : start + 20]), y[start : start + 20])
    return agg


def by_backtest(agg, X, y):
    return backtest(agg, X, y, delay=3).estimator


def assert_left_out(route, experts, X, y, leak):
    with pytest.warns(UserWarning, match="'leak'.* looks like a copy of y") as caught:
        agg = route(stacker(experts), X.assign(leak=leak), y)
        agg.partial_fit(X.assign(leak=leak), y)
    assert len(caught) == 1
    assert agg.stack_features_ == list(X)
    clean = route(stacker(experts), X, y).partial_fit(X, y)
    assert_allclose(agg.predict_experts(X.assign(leak=leak)), clean.predict_experts(X), atol=1e-9)


@pytest.mark.parametrize("route", [by_fit, by_single_rows, by_issue, by_backtest])
def test_a_copy_of_y_is_left_out_and_reported_once_on_every_route(route):
    X, y = shops(100)
    assert_left_out(route, EXPERTS, X, y, y)


@pytest.mark.parametrize(
    "disguise",
    [
        lambda y: y.astype(np.float32),
        lambda y: y.round(3),
        lambda y: 32 - 1.8 * y,
        lambda y: y.astype(str),
        lambda y: np.where(np.arange(len(y)) % 3, y, np.nan),
        lambda y: np.where(np.arange(len(y)) == 15, 0, y),
    ],
    ids=["float32", "rounded", "other units", "text", "with gaps", "one row differs"],
)
def test_a_copy_of_y_is_known_in_disguise(disguise):
    X, y = shops(500)
    assert_left_out(by_fit, EXPERTS, X, y, disguise(y))


@pytest.mark.parametrize("coding", [["a", "b", "c"], [0, 1, 2], [7.5, -1.0, 2.0]])
def test_a_copy_of_the_labels_is_known_in_any_coding(coding):
    X, y = shops(300)
    labels = np.digitize(y, [-1.5, 1.5])
    assert_left_out(by_fit, VOTERS, X, np.array(["a", "b", "c"])[labels], np.array(coding)[labels])


def test_a_copy_stays_out_after_a_change_of_experts():
    X, y = shops()
    X["leak"] = y
    with pytest.warns(UserWarning, match="copy of y"):
        agg = stacker().fit(X, y)
    agg.add_expert("flat", lambda X: 0 * X["x"]).partial_fit(X, y)
    assert agg.stack_features_ == ["x", "shop", "z"]


def test_a_listed_copy_is_used_but_not_in_silence():
    X, y = shops()
    with pytest.warns(UserWarning, match="copy of y"):
        assert late_error(served(X.assign(leak=y), y, stack_features=["leak"]), y) < 0.1


def test_a_recoded_copy_of_zeros_and_ones_is_known_under_squared_error():
    y = np.random.default_rng(0).integers(2, size=300).astype(float)
    X = pd.DataFrame({"leak": np.where(y, "yes", "no")})
    with pytest.warns(UserWarning, match="'leak'.* copy of y"):
        agg = OnlineExpertAggregator([lambda X: np.full(len(X), 0.5)], stack=True).fit(X, y)
    assert agg.stack_features_ == []


def test_a_feature_that_is_merely_excellent_is_no_copy():
    """The last value of two interleaved series, whose sizes differ a hundredfold."""
    steps = np.random.default_rng(0).normal(size=(300, 2))
    series = np.add([100, 10_000], steps.cumsum(axis=0)).ravel()
    X, y = pd.DataFrame({"last": series[:-2], "which": [0, 1] * 299}), series[2:]
    agg = stacker({"stale": lambda X: np.where(X["which"], 10_000, 100)}).fit(X, y)
    assert agg.stack_features_ == ["last", "which"]
