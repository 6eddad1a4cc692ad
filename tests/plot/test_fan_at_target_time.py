"""With `target_time`, a forecast is drawn at the time that it is for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from skaggregate import ForecastCombiner, QuantileCombiner, backtest
from skaggregate.plot import FanDisplay, LossDisplay

DATED = {"time": "cutoff", "target_time": "ds"}


def make_windows(times):
    cutoffs = np.arange(0, 20, 2).repeat(3)
    targets = cutoffs + np.tile([1, 2, 3], 10)
    X = pd.DataFrame({"cutoff": times[cutoffs], "ds": times[targets], "a": cutoffs, "b": 5.0})
    return X, targets + 0.5


@pytest.mark.parametrize("times", [pd.date_range("2024", periods=22), 100 + np.arange(22)])
def test_the_fan_has_the_newest_forecast_for_each_target_or_one_horizon(times):
    X, y = make_windows(times)
    result = backtest(ForecastCombiner(["a", "b"], quantiles=[0.1, 0.9], **DATED), X, y)
    frame = result.to_frame()
    newest = frame.drop_duplicates("ds", keep="last")
    for horizon, rows in [(None, newest), (3, frame[2::3])]:
        line, dots = FanDisplay.from_backtest(result, horizon=horizon).ax_.lines
        assert_array_equal(line.get_xdata(), rows["ds"])
        assert_array_equal(line.get_ydata(), rows["combined"])
        assert_array_equal(dots.get_ydata(), rows["y"])
    with pytest.raises(ValueError, match="no horizon 4, only 1, 2, 3"):
        FanDisplay.from_backtest(result, horizon=4)
    assert_array_equal(LossDisplay.from_backtest(result).losses.index, times[1:])


def test_so_has_a_quantile_combiners():
    X, y = make_windows(pd.date_range("2024", periods=22))
    X = X.assign(y=y).merge(pd.DataFrame({"level": [0.1, 0.9]}), how="cross")
    result = backtest(QuantileCombiner(["a", "b"], **DATED), X, X["y"])
    rows = result.to_frame()[X["ds"] - X["cutoff"] == "2D"]
    expected = rows.pivot(index="ds", columns="level", values="combined")
    drawn = FanDisplay.from_backtest(result, horizon=2).quantiles
    assert_array_equal(drawn, expected)
    assert_array_equal(drawn.index, expected.index)
