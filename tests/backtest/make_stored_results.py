"""Writes results with all their options, and what they said, for `test_saved_results.py`.

Run it with a release and the oldest supported dependencies, with the release's commit as its
argument, before anything that a result saves is changed. Never write a file again.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from skaggregate import ForecastCombiner, OnlineExpertAggregator, QuantileCombiner, backtest

FOLDER = Path(__file__).parents[1] / "data" / "results_with_options"


def backtests():
    rng = np.random.default_rng(0)
    y, weights = rng.normal(5, size=48), rng.choice([0, 1, 3.0], 48)
    X = pd.DataFrame(y[:, None] + rng.normal(size=(48, 3)) * [0.1, 1, 3], columns=list("abc"))
    X.loc[::5, "b"] = np.nan
    panel = X.assign(shop=["p", "q"] * 24, day=pd.date_range("2024", periods=24).repeat(2))
    hub = panel.assign(y=y).merge(pd.DataFrame({"level": [0.1, 0.9]}), how="cross")
    keys = {"series": "shop", "time": "day"}

    late = {"delay": 3, "block_size": 2, "sample_weight": weights}
    yield "late", backtest(OnlineExpertAggregator(confidence=0.6), X, y, **late)
    combiner = ForecastCombiner(quantiles=[0.9, 0.1], delay=1, **keys)
    yield "panel", backtest(combiner, panel[::-1], y[::-1], sample_weight=weights)
    yield "hub", backtest(QuantileCombiner(list("abc"), **keys), hub, hub["y"])
    if "stack" in OnlineExpertAggregator().get_params():  # these came with the third release
        yield "stack", backtest(OnlineExpertAggregator(stack=True), X, y)
        ahead = panel.assign(ds=panel["day"] + pd.to_timedelta([1, 2] * 24, "D"))
        yield "horizons", backtest(ForecastCombiner(target_time="ds", **keys), ahead, y)


def answers(result):
    """Tables as plain values."""
    tables = {
        "summary": result.summary(oracles=True).astype(float),
        "compare": result.compare("a"),
        "weights": result.weights,
        "losses": result.losses,
        "predictions": pd.DataFrame(result.predictions),
    }
    if hasattr(result, "quantiles"):
        tables["by series"] = result.summary(by="series")
        if result.quantiles is not None:
            tables["quantiles"] = pd.DataFrame(result.quantiles)
        if getattr(result.estimator, "target_time", None):
            tables["by horizon"] = result.summary(by="horizon")
    return {name: table.to_dict("split") for name, table in tables.items()}


if __name__ == "__main__":
    stored = {name: (pickle.dumps(result, 4), answers(result)) for name, result in backtests()}
    FOLDER.mkdir(exist_ok=True)
    with open(FOLDER / f"{sys.argv[1]}.pkl", "xb") as file:
        pickle.dump(stored, file, protocol=4)
