"""Results with shadows, missing labels, a budget or a live service's facts, from plain arrays."""

import pickle
import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from skaggregate import BacktestResult, OnlineExpertAggregator, backtest, compare
from skaggregate._played import Live, Replay
from skaggregate.plot import LossDisplay, RegretDisplay, WeightsDisplay

SHADOW = "<b>next</b>"
CALLS = np.arange(120) // 4
TIMES = pd.Timestamp("2026-03-01 09:00", tz="UTC") + pd.to_timedelta(CALLS, "h")
LIVE = Live(7 + 2 * CALLS, 3, pd.Timedelta("150min"), pd.Timedelta("3D"), n_awaited=1234)


def text_of(result):
    with mock.patch.object(Figure, "savefig"):  # it is most of a report's time
        return re.sub(r"<[^>]+>", "", result.report().partition("<body>")[2])


def rebuilt(X, y, shadow=None, labels=None, schedule=LIVE, **more):
    """A backtest's rows, as a log would hold them, with any shadow in the first column."""
    base = backtest(OnlineExpertAggregator(loss_bound=100.0), X, y)
    names, weights = list(base.weights), base.weights.to_numpy()
    if shadow is not None:
        X, weights = np.column_stack([shadow, X]), np.pad(weights, [(0, 0), (1, 0)])
        names, more = [SHADOW, *names], more | {"shadows": [SHADOW]}
    return BacktestResult._from_arrays(
        base.estimator,
        base.estimator._started().game,
        names=names,
        forecasts=X[:, None],
        issued=base.predictions[:, None],
        weights=weights,
        outcomes=(y if labels is None else labels)[:, None],
        schedule=schedule,
        **{"index": TIMES} | more,
    )


@pytest.mark.parametrize("offset", [0.0, 2.0, 1e3])
def test_a_shadow_is_scored_and_changes_nothing_else(forecasts, offset):
    X, y = forecasts
    X[::3, 0] = np.nan
    shadow = np.where(np.arange(120) >= 90, y + offset, np.nan)
    result, without = rebuilt(X, y, shadow), rebuilt(X, y)
    table = result.summary()
    assert_frame_equal(table.drop(SHADOW), without.summary())
    served = np.mean((result.predictions - y)[90:] ** 2)
    assert table.loc[SHADOW, "rounds_awake"] == 30
    assert table.loc[SHADOW, "relative_loss"] == pytest.approx(offset**2 / served)
    compared = result.compare("aggregate", anytime=False)
    assert compared.loc[SHADOW, "difference"] == pytest.approx(offset**2 - served)
    for label, oracle in result.oracles().items():
        assert oracle.weights.index.equals(without.oracles()[label].weights.index)


def test_a_row_that_only_a_shadow_forecast_is_not_scored(forecasts):
    X, y = forecasts
    X[:10] = np.nan
    with pytest.warns(UserWarning, match="asleep"):
        result = rebuilt(X, y, shadow=y + 1)
    assert result.losses[:10].isna().all(axis=None)


def test_a_perfect_shadow_is_marked_and_is_not_the_best_model(forecasts):
    X, y = forecasts
    result = rebuilt(X, y, shadow=y)
    text = text_of(result)
    assert "the best single model, x0" in text
    assert "with 4 models and 1 shadow" in text
    assert "&lt;b&gt;next&lt;/b&gt;shadow" in text
    assert "&lt;b&gt;next&lt;/b&gt; (shadow)" in text
    ax = Figure().subplots()
    areas = WeightsDisplay.from_backtest(result, ax=ax).areas_
    assert list(areas) == ["x0", "x1", "x2", "x3"]
    line = LossDisplay.from_backtest(result, ax=ax).lines_["x0"]
    assert tuple(areas["x0"].get_facecolor()[0]) == to_rgba(line.get_color())
    regret = RegretDisplay.from_backtest(result, ax=ax).regret
    assert regret.iloc[-1] == pytest.approx(result.summary().loc["x0", "regret"])


def test_the_stack_is_known_by_name_wherever_it_stands(forecasts):
    X, y = forecasts
    result = rebuilt(X, y, stack="x0")
    assert_allclose(result.losses["plain average"], (X[:, 1:].mean(axis=1) - y) ** 2)
    assert "the best single model, x1" in text_of(result)


def test_a_row_with_no_label_is_predicted_and_not_scored(forecasts):
    X, y = forecasts
    has_label = np.arange(120) % 5 > 0
    result = rebuilt(X, y, labels=np.where(has_label, y, np.nan))
    skipped = rebuilt(X, y, sample_weight=1.0 * has_label)
    assert np.isfinite(result.predictions).all()
    assert result.losses[~has_label].isna().all(axis=None)
    assert_frame_equal(result.summary(), skipped.summary())
    expected = np.mean((result.predictions - y)[has_label] ** 2)
    assert result.summary().loc["aggregate", "mean_loss"] == pytest.approx(expected)
    assert "on 96 rows. Not scored" in text_of(result)


def test_with_no_label_at_all_nothing_is_scored(forecasts):
    result = rebuilt(*forecasts, labels=np.full(120, np.nan))
    assert result.summary()["rounds_awake"].tolist() == [0] * 6
    with pytest.raises(ValueError, match="nothing to report"):
        result.report()


def test_a_log_with_no_rows_says_so(forecasts):
    aggregator = OnlineExpertAggregator().fit(*forecasts)
    result = BacktestResult._from_arrays(
        aggregator,
        aggregator._started().game,
        names=["x0"],
        forecasts=np.empty((0, 1, 1)),
        schedule=Live(CALLS[:0], 0, pd.NaT, pd.NaT, n_awaited=3),
        **dict.fromkeys(["issued", "weights", "outcomes"], np.empty((0, 1))),
    )
    assert result.summary()["rounds_awake"].tolist() == [0, 0, 0]
    with pytest.raises(ValueError, match="has no rows"):
        result.compare("x0")


def test_comparisons_count_calls_and_allow_for_the_real_delay(forecasts):
    result = rebuilt(*forecasts)
    by_call = result.losses.groupby(CALLS).mean()
    expected = compare(by_call, "x0", anytime=False, delay=3)
    assert_frame_equal(result.compare("x0", anytime=False), expected)


def test_a_live_result_claims_no_bound_and_states_its_facts(forecasts):
    ax = Figure().subplots()
    replayed = rebuilt(*forecasts, schedule=Replay(0, 1))
    assert RegretDisplay.from_backtest(replayed, ax=ax).bound is not None
    result = rebuilt(*forecasts)
    assert RegretDisplay.from_backtest(result, ax=ax).bound is None
    text = text_of(result)
    assert "Live results, from 2026-03-01 09:00 to 2026-03-02 14:00 UTC." in text
    assert "typically arrived 2.5 hours after the prediction, and at most 3 days after" in text
    assert "Still awaited: 1,234 labels" in text
    assert "A backtest" not in text


def test_clocks_that_differ_a_little_keep_the_dates_on_the_axis(forecasts):
    skewed = TIMES - pd.to_timedelta(np.arange(120) % 2, "ms")
    display = LossDisplay.from_backtest(rebuilt(*forecasts, index=skewed), ax=Figure().subplots())
    assert display.aggregate_line_.get_xdata().dtype.kind == "M"


def test_a_budget_shows_who_was_called(forecasts):
    X, y = forecasts
    X[30:, 2:] = np.nan
    result = rebuilt(X, y, schedule=Replay(0, 1), called=np.array([1, 1, 0.25, 0.25]))
    assert result.summary()["called"].dropna().to_dict() == {
        "x0": 1,
        "x1": 1,
        "x2": 0.25,
        "x3": 0.25,
    }
    text = text_of(result)
    assert "than the plain average of the models called" in text
    own_loss = np.mean((X[:30, 3] - y[:30]) ** 2)
    assert re.search(rf"x3[\d.]+{own_loss:.3f}25\.0%", text)


def test_a_model_that_is_seldom_called_is_not_flattered():
    """The second of these is better than the mean of all, but far behind those that stay."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 4)) * [0.2, 0.6, 0.2, 1.8]
    X[200:, [1, 3]] = np.nan
    more = {"schedule": Replay(0, 1), "index": None, "called": np.array([1, 0.1, 1, 0.1])}
    result = rebuilt(X, np.zeros(2000), **more)
    assert result.summary().loc["x1", "mean_loss"] == pytest.approx(0.36, rel=0.25)


def test_under_a_budget_the_headline_rests_on_the_best_model():
    X = np.random.default_rng(0).normal(size=(2000, 3)) * [1, 1.05, 1.05]
    more = {"schedule": Replay(0, 1), "index": None}
    rival = rebuilt(X, np.zeros(2000), **more).compare("aggregate", anytime=False)
    assert rival.loc["plain average", "difference"] < 0
    assert "Combining helps" in text_of(rebuilt(X, np.zeros(2000), called=np.ones(3), **more))


def test_a_late_shadow_is_ranked_and_drawn_by_the_rows_that_it_forecast(forecasts):
    X, y = forecasts
    result = rebuilt(X, y, shadow=np.where(np.arange(120) >= 90, y + 0.1, np.nan))
    assert re.search(r"plain average[^x]*next&lt;/b&gt;shadow[\d.]+0\.01000", text_of(result))
    display = LossDisplay.from_backtest(result, kind="excess", ax=Figure().subplots())
    excess = display.lines_[SHADOW].get_ydata()
    assert_allclose(excess[:90], 0, atol=1e-12)
    assert excess[-1] == pytest.approx(-result.summary().loc[SHADOW, "regret"])


def test_it_is_saved_whole(forecasts, through_skops):
    X, y = forecasts
    contenders = np.array([True, True, False, False])
    result = rebuilt(X, y, y + 1, called=np.linspace(0, 1, 5), contenders=contenders)
    assert result.summary()["contender"].dropna().to_dict() == {f"x{i}": i < 2 for i in range(4)}
    assert b"skaggregate._" not in pickle.dumps(result)
    opened = through_skops(pickle.loads(pickle.dumps(result)))
    assert_frame_equal(opened.summary(), result.summary())
    assert text_of(opened) == text_of(result)
