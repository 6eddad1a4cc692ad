import itertools
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose

from skaggregate import OnlineExpertAggregator, backtest, play
from skaggregate.exceptions import LossClippedWarning, NoForecastWarning
from skaggregate.plot import (
    ConfidenceDisplay,
    LossDisplay,
    RegretDisplay,
    SeriesDisplay,
    SweepDisplay,
    WeightsDisplay,
)
from skaggregate.rules import Hedge


def legend_of(display):
    return [text.get_text() for text in display.ax_.get_legend().get_texts()]


@pytest.fixture
def results():
    runs = itertools.product(["hedge", "care"], [2, 2**128], [0, 1, 2], [100, 1])
    frame = pd.DataFrame(runs, columns=["rule", "n_experts", "seed", "n_rounds"])
    frame["c_hedge"] = np.where(frame["rule"] == "hedge", 1.0, np.nan)
    frame["regret"] = frame["n_rounds"] + frame["seed"] + 10.0 * (frame["n_experts"] > 2)
    return frame


def test_sweep_draws_mean_and_band_on_the_given_axis(results):
    ax = plt.subplots()[1]
    display = SweepDisplay.from_results(results[results["n_experts"] == 2], ax=ax)
    assert display.ax_ is ax
    assert legend_of(display) == ["hedge", "care"]
    assert_allclose(display.lines_["care"].get_xydata(), [[1, 2], [100, 101]])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {1, 3, 100, 102}
    assert ax.get_xscale() == "log"


def test_sweep_averages_over_seeds_only(results):
    lines = SweepDisplay.from_results(results).lines_
    assert len(lines) == 4
    assert_allclose(lines["care, n_experts=2"].get_ydata(), [2, 101])
    by_experts = SweepDisplay.from_results(results, x="n_experts").lines_
    assert_allclose(by_experts["care"].get_xydata(), [[2, 101], [2.0**128, 111]])
    by_rule = SweepDisplay.from_results(results, x="rule", hue=None).lines_
    assert_allclose(by_rule["n_experts=2"].get_ydata(), [101, 101])


def test_sweep_parts_the_parameters_of_a_scenario():
    rows = [("hedge", 1, gap, 0, 10, 1 / gap) for gap in (0.1, 0.2)]
    frame = pd.DataFrame(rows, columns=["rule", "n_sources", "gap", "seed", "n_rounds", "regret"])
    assert legend_of(SweepDisplay.from_results(frame)) == ["hedge, gap=0.1", "hedge, gap=0.2"]


def test_sweep_refuses_what_it_cannot_tell_apart(results):
    doubled = pd.concat([results.assign(gap=0.1), results.assign(gap=0.2)])
    with pytest.raises(ValueError, match="several rows for one seed"):
        SweepDisplay.from_results(doubled)
    assert len(SweepDisplay.from_results(doubled, hue=["rule", "gap"]).lines_) == 8
    with pytest.raises(ValueError, match="no column 'loss'"):
        SweepDisplay.from_results(results, y="loss")
    with pytest.raises(ValueError, match="no row"):
        SweepDisplay.from_results(results[:0])


def probabilities(n_rows=60, n_experts=3):
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=n_rows)
    noise = rng.random((n_rows, n_experts)) * np.linspace(1, 0.5, n_experts)
    return np.abs(y[:, None] - noise), y


def replay(X, y, **params):
    return backtest(OnlineExpertAggregator(**{"loss": "brier"} | params), X, y)


def test_weights_are_stacked_as_played():
    weights = play([[0.0, 1.0]] * 3, "hedge", return_weights=True).weights
    corners = WeightsDisplay(weights).plot().areas_["0"].get_paths()[0].vertices
    for start, weight in enumerate(weights[:, 0], start=1):
        assert [start, weight] in corners.tolist()
        assert [start + 1, weight] in corners.tolist()


def test_an_expert_that_led_for_a_while_is_named():
    weights = np.tile([0.0, 0.3, 0.3, 0.4], (1000, 1))
    weights[-100:] = [1, 0, 0, 0]
    display = WeightsDisplay(weights).plot(max_experts=2)
    assert legend_of(display) == ["2 others", "3", "0"]


def test_loss_curves():
    X, y = probabilities()
    result = replay(X, y)
    ours, theirs = np.cumsum((result.probabilities[:, 1] - y) ** 2), np.cumsum((X[:, 1] - y) ** 2)
    expected = {"cumulative": theirs, "average": theirs / np.arange(1, 61), "excess": theirs - ours}
    for kind, curve in expected.items():
        display = LossDisplay.from_backtest(result, kind=kind)
        assert_allclose(display.lines_["x1"].get_ydata(), curve)
    display.plot()
    assert_allclose(display.aggregate_line_.get_ydata(), ours)
    assert_allclose(display.plain_average_line_.get_ydata(), np.cumsum((X.mean(axis=1) - y) ** 2))


def test_curves_with_sleepers_end_at_the_summary():
    X, y = probabilities(n_experts=4)
    X[:5] = X[20:40, 0] = X[:, 3] = np.nan
    with pytest.warns(NoForecastWarning):
        result = replay(X, y)
    table = result.summary()
    lines = LossDisplay.from_backtest(result, kind="average").lines_
    assert list(lines) == ["x0", "x1", "x2"]
    assert lines["x0"].get_ydata()[-1] == pytest.approx(table.loc["x0", "mean_loss"])
    display = RegretDisplay.from_backtest(result)
    assert display.regret.iloc[-1] == pytest.approx(table.loc["best expert", "regret"])
    assert display.note == "No bound: some experts slept."
    with pytest.raises(ValueError, match="flatter"):
        LossDisplay(result.losses).plot()


def test_a_broken_expert_does_not_flatten_the_others():
    display = LossDisplay(np.tile([1.0, 2.0, 1e9], (10, 1))).plot()
    assert 20 < display.ax_.get_ylim()[1] < 25
    assert legend_of(display) == ["0", "1", "2 (off the scale)"]


@pytest.mark.parametrize("kind", ["cumulative", "average", "excess"])
@pytest.mark.parametrize("good", [[1.0], [1.0, 1.2]])
@pytest.mark.parametrize("bad", [[30.0, 40.0], [30.0, 1e3, 1e6, 1e9]])
def test_nor_do_many_bad_ones(kind, good, bad):
    losses = np.tile([*good, *bad], (100, 1))
    own = {"aggregate": np.full(100, 1.1), "plain_average": losses.mean(axis=1)}
    display = LossDisplay(losses, **own).plot(kind=kind)
    bottom, top = display.ax_.get_ylim()
    kept = [display.aggregate_line_, *list(display.lines_.values())[: len(good)]]
    drawn = np.array([line.get_ydata() for line in kept])
    assert bottom < drawn.min() and drawn.max() < top
    assert np.ptp(drawn) > 0.8 * (top - bottom)
    assert sum("off the scale" in name for name in legend_of(display)) == len(bad) + 1


def test_a_model_that_is_nearly_as_good_stays_in_view():
    display = LossDisplay(np.tile([1.0, 1.001, 1.3], (100, 1)), aggregate=np.ones(100))
    assert display.plot(kind="excess").ax_.get_ylim()[1] > 30


def test_regret_and_its_bound_are_in_the_units_of_the_loss():
    X, y = probabilities()
    result = replay(
        3 * X, 3 * y, loss="squared_error", loss_bound=9, rule=Hedge(2), prior=[1, 2, 5]
    )
    display = RegretDisplay.from_backtest(result)
    experts = np.cumsum(9 * (X - y[:, None]) ** 2, axis=0)
    regret = np.cumsum((result.predictions - 3 * y) ** 2) - experts.min(axis=1)
    assert_allclose(display.line_.get_ydata(), regret)
    bound = 9 * np.sqrt(np.arange(2, 62) * np.log(8)) * (1 / 2 + 2)
    assert_allclose(display.bound_line_.get_ydata(), bound)


class OwnHedge(Hedge):
    pass


@pytest.mark.parametrize(
    ("params", "schedule", "reason"),
    [
        ({"rule": OwnHedge()}, {}, "the rule is not"),
        ({"loss_bound": "adaptive"}, {}, "fixed loss_bound"),
        ({"linearize": True}, {}, "fixed loss_bound"),
        ({"combine": "leader"}, {}, "leader"),
        ({"loss": "zero_one"}, {}, "convex"),
        ({}, {"delay": 1}, "late"),
        ({}, {"block_size": 2}, "blocks"),
    ],
)
def test_no_bound_is_drawn_without_a_theorem(params, schedule, reason):
    agg = OnlineExpertAggregator(**{"loss": "brier"} | params)
    display = RegretDisplay.from_backtest(backtest(agg, *probabilities(), **schedule))
    assert display.bound is display.bound_line_ is None
    assert reason in display.ax_.get_legend().get_title().get_text()


def test_clipping_voids_the_bound_and_sampling_keeps_it_in_the_mean():
    with pytest.warns(LossClippedWarning):
        clipped = replay(*probabilities(), loss_bound=0.1)
    assert RegretDisplay.from_backtest(clipped).bound is None
    sampled = replay(*probabilities(), loss="zero_one", combine="sample", random_state=0)
    display = RegretDisplay.from_backtest(sampled)
    assert display.bound is not None
    assert "mean over draws" in display.note


def test_thinning_keeps_a_spike():
    regret = np.zeros(10**6)
    regret[654_321] = 7
    points = RegretDisplay(regret).plot().line_.get_xydata().tolist()
    assert len(points) < 5000
    assert [654_322, 7] in points


def test_many_experts_and_rounds_stay_readable():
    X, y = probabilities(10_000, 65)
    result = replay(X, y)
    weights, losses = WeightsDisplay.from_backtest(result), LossDisplay.from_backtest(result)
    for display in (weights, losses):
        assert len(legend_of(display)) <= 12
        assert {"x64", "56 others"} <= set(legend_of(display))
    rounds, totals = losses.lines_["x64"].get_data()
    assert len(rounds) < 1500
    assert_allclose(totals, np.cumsum((X[:, 64] - y) ** 2)[rounds - 1])
    assert RegretDisplay.from_backtest(result).regret.iloc[-1] == pytest.approx(
        result.estimator.regret_
    )


def test_names_are_shown_literally(results):
    names = ["_hidden", r"$\broken{$", "$1 or $2"]
    X, y = probabilities()
    result = replay(pd.DataFrame(X, columns=names), y)
    sweeps = pd.concat([results[results["rule"] == "care"].assign(rule=name) for name in names])
    for display in [
        WeightsDisplay.from_backtest(result),
        LossDisplay.from_backtest(result),
        SweepDisplay.from_results(sweeps, x="n_experts"),
        ConfidenceDisplay.from_losses(result.losses, "aggregate"),
    ]:
        display.figure_.canvas.draw()
        assert set(names) <= set(legend_of(display))
        assert not any(text.get_parse_math() for text in display.ax_.get_legend().get_texts())
    for display in [
        SweepDisplay.from_results(sweeps, x="rule", hue=None),
        SeriesDisplay(dict.fromkeys(names, 0.5)).plot(),
    ]:
        display.figure_.canvas.draw()
        assert set(names) == {tick.get_text() for tick in display.ax_.get_xticklabels()}
    ConfidenceDisplay.from_backtest(result, names[1]).figure_.canvas.draw()


@pytest.mark.parametrize("display", [WeightsDisplay, LossDisplay, RegretDisplay])
@pytest.mark.parametrize(
    ("index", "title"),
    [
        (pd.date_range("2020-03-28", periods=60, freq="h", tz="Europe/Paris"), ""),
        (pd.period_range("2020-01", periods=60, freq="M"), ""),
        (pd.date_range("2020-01-01", periods=60)[::-1], "Round"),
        (pd.date_range("2020-01-01", periods=1), "Round"),
        (pd.MultiIndex.from_product([list("ab"), range(30)]), "Round"),
    ],
)
@pytest.mark.filterwarnings("ignore:The index holds dates that are out of order")
def test_dates_in_order_become_the_axis(display, index, title):
    ax = plt.subplots()[1]
    X, y = probabilities(len(index))
    assert display.from_backtest(replay(pd.DataFrame(X, index), y), ax=ax).ax_ is ax
    assert ax.get_xticklabels()  # which places and formats the ticks
    assert ax.get_xlabel() == title
    assert len(plt.get_fignums()) == 1


def test_bad_input_is_refused(monkeypatch):
    result = replay(*probabilities())
    with pytest.raises(TypeError, match="keeps no history"):
        WeightsDisplay.from_backtest(result.estimator)
    with pytest.raises(ValueError, match="kind must be"):
        LossDisplay.from_backtest(result, kind="total")
    with pytest.raises(ValueError, match="bound has shape"):
        RegretDisplay([1, 2], bound=[1]).plot()
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        with pytest.raises(ImportError, match="pip install matplotlib"):
            RegretDisplay.from_backtest(result)


def test_importing_needs_no_matplotlib():
    script = """
import sys, skaggregate
assert "skaggregate.simulate" not in sys.modules
skaggregate.plot.LossDisplay, skaggregate.oracles.best_expert, skaggregate.theory.worst_case_bound
assert "matplotlib" not in sys.modules
assert "plot" in dir(skaggregate) and not hasattr(skaggregate, "plots")
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("n_experts", [4, 100])
def test_a_model_keeps_one_colour_in_every_display(n_experts):
    X, y = probabilities(200, n_experts)
    X[:, 0] = np.nan  # it is left out of the losses, and must not shift the others
    result = replay(X, y)
    lines = LossDisplay.from_backtest(result, max_experts=n_experts).lines_
    colours = {name: to_hex(line.get_color()) for name, line in lines.items()}
    assert len(set(colours.values())) == n_experts - 1
    colours |= {"aggregate": "#000000", "plain average": to_hex("0.3")}

    areas = WeightsDisplay.from_backtest(result, max_experts=3).areas_
    drawn = [(name, area.get_facecolor()[0]) for name, area in areas.items()]
    drawn.append(("aggregate", RegretDisplay.from_backtest(result).line_.get_color()))
    for display in (
        LossDisplay.from_backtest(result, max_experts=2),
        ConfidenceDisplay.from_backtest(result, "x1"),
        ConfidenceDisplay.from_losses(result.losses, "x2", max_experts=n_experts),
    ):
        drawn += [(name, line.get_color()) for name, line in display.lines_.items()]
    for name, colour in drawn:
        assert to_hex(colour) == colours[name], name
