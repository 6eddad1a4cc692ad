from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.integrate import quad

from skaggregate import ForecastCombiner, OnlineExpertAggregator, backtest, compare
from skaggregate.plot import ConfidenceDisplay

BASEBALL = Path(__file__).parents[3] / "shared" / "data" / "more" / "baseball.csv"


@pytest.fixture
def losses():
    errors = np.random.default_rng(0).normal(size=(600, 3)) * [1, 1, 2]
    return pd.DataFrame(errors**2, columns=["a", "b", "worse"])


@pytest.mark.parametrize("squares", [0, 3, 400])
def test_the_margin_is_where_the_integrated_mixture_reaches_the_level(squares):
    rho = 10 / (2 * np.log(20) + np.log(1 + 2 * np.log(20)))  # tightest at 95% for V = 10

    def mixture(s, v):
        return quad(lambda x: np.exp(x * s + (np.log1p(-x) + x) * (v + rho)) / (1 - x), 0, 1)[0]

    losses = {"none": np.zeros(1000), "some": 1.0 * (np.arange(1000) < squares)}
    difference, _, upper = compare(losses, "none", 0.98, loss_bound=1).loc["some"]
    total = 1000 * (upper - difference)
    assert mixture(total, squares) / mixture(0, 0) == pytest.approx(100, rel=1e-6)


@pytest.mark.skipif(not BASEBALL.exists(), reason="needs the shared data")
@pytest.mark.parametrize("bound", [None, 1.0])
def test_baseball_agrees_with_the_published_interval(bound):
    games = pd.read_csv(BASEBALL)
    brier = games.drop(columns="y").sub(games.y, axis=0) ** 2
    row = compare(brier, "vegas", loss_bound=bound).loc["fivethirtyeight"]
    assert_allclose([row.lower, row.upper], [0.00061, 0.00265], atol=1e-4)
    assert row.upper - row.lower <= 1.1 * (0.00265 - 0.00061)


def test_table_tells_the_worse_from_the_equal(losses):
    table = compare(losses, "a")
    assert table.columns.tolist() == ["difference", "lower", "upper"]
    assert_allclose(table.difference, (losses.mean() - losses.a.mean())[["b", "worse"]])
    assert table.lower.b < 0 < table.upper.b
    assert 0 < table.lower.worse < 3 < table.upper.worse
    assert (compare(losses, "a", 0.999).lower < table.lower).all()
    mirrored = compare(losses, "worse").loc["a"]
    assert_allclose(-mirrored[["difference", "upper", "lower"]], table.loc["worse"])


@pytest.mark.parametrize("unit", [1e-200, 1e-3, 1e200])
def test_units_change_nothing_and_no_bound_is_guessed(losses, unit):
    table = compare(losses * unit, "a")
    assert_allclose(table / unit, compare(losses, "a"), rtol=1e-9)
    assert table.attrs["guarantee"] == "asymptotic"


def test_a_common_offset_changes_nothing(losses):
    assert_allclose(compare(losses - 1000, "a"), compare(losses, "a"), rtol=1e-6)


def test_sleepers_are_compared_on_shared_rows(losses):
    losses.loc[::3, "a"] = losses.loc[::4, "worse"] = losses["b"] = np.nan
    with pytest.warns(UserWarning, match="infinite for 'b': no row has both"):
        table = compare(losses, "a")
    assert_allclose(table.loc[["worse"]], compare(losses[["a", "worse"]].dropna(), "a"))
    assert_allclose(table.loc["b"], [np.nan, -np.inf, np.inf])


def test_few_rows_and_copies_claim_no_certainty(losses):
    with pytest.warns(UserWarning, match="at least 10 steps.*anytime=False"):
        assert np.isinf(compare(losses[:9], "a")[["lower", "upper"]]).all(axis=None)
    assert compare([[0.0, 1.0]], 0, loss_bound=1).loc[1].tolist() == [1, -1, 1]
    copy = compare(losses.assign(b=losses.a), "a").loc["b"]
    assert -0.1 < copy.lower < copy.difference == 0 < copy.upper < 0.1


@pytest.mark.parametrize("bound", [None, 1.0])
def test_intervals_cover_a_drifting_mean_at_every_row(bound):
    rng, rows = np.random.default_rng(0), np.arange(1, 201)
    chance = 0.5 + 0.4 * np.sin(rows / 30)
    frame = pd.DataFrame((rng.random((200, 40)) < chance[:, None]) * 1.0).assign(base=0.3)
    ax = Figure().subplots()
    history = ConfidenceDisplay.from_losses(frame, "base", 0.8, loss_bound=bound, ax=ax)
    truth = ((chance - 0.3).cumsum() / rows)[:, None]
    assert ((history.lower > truth) | (history.upper < truth)).any().mean() <= 0.2
    assert (history.lower.iloc[-1] > 0).mean() > 0.9


@pytest.mark.filterwarnings("ignore:The interval is infinite")
def test_history_is_the_table_of_each_beginning(losses):
    history = ConfidenceDisplay.from_losses(losses, "a", 0.9, ax=Figure().subplots())
    for n in (1, 8, 71, 400, 600):
        found = [part.loc[n] for part in (history.difference, history.lower, history.upper)]
        assert_allclose(np.transpose(found), compare(losses[:n], "a", 0.9))


def test_rows_of_one_step_count_once_in_any_order(losses):
    table = (
        np.sqrt(losses).reset_index(names="day").merge(pd.Series(range(5), name="shop"), "cross")
    )
    table = table.sample(frac=1, random_state=0)
    result = backtest(ForecastCombiner(series="shop", time="day"), table, np.zeros(3000))
    assert_allclose(result.compare("a").loc[["b", "worse"]], compare(losses, "a"))


def test_a_delay_allows_for_errors_that_linger():
    walk = np.random.default_rng(0).normal(size=(1212, 31)).cumsum(axis=0)
    errors = pd.DataFrame(walk[12:] - walk[:-12]).add_prefix("m").assign(worse=lambda f: 3 * f.m1)

    def told_apart(delay):
        result = backtest(OnlineExpertAggregator(), errors, np.zeros(1200), delay=delay)
        history = ConfidenceDisplay.from_backtest(result, "m0", ax=Figure().subplots())
        return ((history.lower > 0) | (history.upper < 0)).any()[errors.columns[1:]]

    aware = told_apart(11)
    assert aware.pop("worse")
    assert aware.mean() <= 0.05 < told_apart(0).drop("worse").mean()


def test_odd_and_even_runs_each_get_half_the_risk():
    losses = np.random.default_rng(0).random((400, 2))
    delayed = compare(losses, 1, 0.9, loss_bound=1, delay=1)
    halves = [compare(losses[turn::2], 1, 0.95, loss_bound=1) for turn in (0, 1)]
    assert_allclose(delayed, (halves[0] + halves[1]) / 2, rtol=1e-9)


@pytest.mark.parametrize("anytime", [True, False])
@pytest.mark.parametrize(("loss", "bound"), [("squared_error", None), ("brier", 1.0)])
def test_a_weight_of_zero_skips_and_a_common_factor_cancels(loss, bound, anytime):
    rng = np.random.default_rng(0)
    weights = 0.7 * (np.arange(600) % 3 > 0)
    X, y = rng.random((600, 3)), rng.integers(2, size=600)
    result = backtest(OnlineExpertAggregator(loss=loss), X, y, sample_weight=weights)
    expected = compare(result.losses[weights > 0], "x0", loss_bound=bound, anytime=anytime)
    assert_allclose(result.compare("x0", anytime=anytime), expected)


def test_other_containers(losses):
    polars = pytest.importorskip("polars")
    expected, columns = compare(losses, "a"), losses.to_dict("list")
    for table in (columns, polars.DataFrame(columns), losses.astype("Float64")):
        pd.testing.assert_frame_equal(compare(table, "a"), expected)
    assert_allclose(compare(losses.to_numpy(), 0), expected)
    nested = pd.concat({"model": losses}, axis=1)
    assert_allclose(compare(nested, ("model", "a")), expected)


@pytest.mark.parametrize(
    ("change", "match"),
    [
        ({"reference": "c"}, "reference must be one of 'a', 'b'"),
        ({"reference": ["a"]}, "reference must be one of"),
        ({"confidence": 95}, "confidence must be"),
        ({"anytime": "no"}, "anytime must be True or False"),
        ({"anytime": False, "reference": "c"}, "reference must be one of"),
        ({"delay": -1}, "delay must be"),
        ({"loss_bound": 0}, "loss_bound must be"),
        ({"loss_bound": 1}, "loss_bound=1, but column 'b' has 2.0 in row 0"),
        ({"losses": {"a": [0.0], "b": [-1.0]}, "loss_bound": 1}, "between 0 and"),
        ({"losses": {"a": [0.0], "b": [np.inf]}}, "finite.*column 'b'"),
        ({"losses": {"a": [0.0], "b": ["x"]}}, "Column 'b' of losses must hold numbers"),
        ({"losses": {"a": [0.0]}}, "at least two columns"),
        ({"losses": np.empty((0, 2))}, "a row per outcome"),
        ({"losses": pd.DataFrame([[1, 2]], columns=["a", "a"])}, "duplicate"),
    ],
)
def test_bad_input_is_refused(change, match):
    with pytest.raises(ValueError, match=match):
        compare(**{"losses": {"a": [1.0], "b": [2.0]}, "reference": "a"} | change)
