"""Writes the combiners' stored pickles of the current format.

Run it once per format, on the oldest dependencies: a backtest holds pandas objects, which an older
pandas than the one that saved them cannot open.
"""

import pickle
from pathlib import Path

import numpy as np

from skaggregate import ForecastCombiner, QuantileCombiner, backtest
from skaggregate.losses import Huber

FOLDER = Path(__file__).parent / "data" / "combiners"


def cases():
    """Arrays, so that the pickles do not depend on pandas. The keys come first."""
    rng = np.random.default_rng(0)
    y = rng.normal(10, 2, size=60)
    forecasts = y[:, None] + 1 + rng.normal(size=(60, 3)) * [0.5, 1, 2]
    forecasts[5:9, 1], forecasts[13, 2] = np.nan, 1e4
    X = np.column_stack([np.arange(60) % 3, np.arange(60) // 3, forecasts])
    yield "one series", ForecastCombiner(), forecasts, y
    yield "convex", ForecastCombiner(correct=False, loss=Huber(0.5), bounds=(0, 12)), forecasts, y
    yield "lasting", ForecastCombiner(correct="lasting", quantiles=[0.5]), forecasts, y
    panel = {"series": 0, "time": 1}
    yield "panel", ForecastCombiner(delay=2, quantiles=[0.1, 0.9], **panel), X, y
    levels = np.tile([0.2, 0.8], 60)[:, None]
    long = np.hstack([np.repeat(X, 2, axis=0) + levels * [0, 0, 1, 2, 3], levels])
    yield "quantiles", QuantileCombiner(level=5, delay=1, **panel), long, np.repeat(y, 2)
    # Two horizons, so that forecasts are pending when it is saved.
    target = X[:, 1] // 2 + X[:, 1] % 2 + 1
    dated = np.column_stack([X[:, 0], X[:, 1] // 2, target, forecasts])
    combiner = ForecastCombiner(target_time=2, delay=1, quantiles=[0.1, 0.9], **panel)
    yield "dated", combiner, dated, y[(3 * target + X[:, 0]).astype(int)]


def report(combiner, X):
    found = {"predictions": combiner.predict(X), "summary": combiner.summary().to_numpy(float)}
    if getattr(combiner, "quantiles", None):
        found["quantiles"] = combiner.predict_quantiles(X)
    return found


def report_result(result):
    by_series = result.summary(by="series").select_dtypes("number")
    tables = {"summary": result.summary(), "by series": by_series, "weights": result.weights}
    return {name: table.to_numpy(float) for name, table in tables.items()}


if __name__ == "__main__":
    stored = {}
    for name, combiner, X, y in cases():
        result = backtest(combiner, X, y)
        # Only the newest time can be predicted again once it is learned.
        cut = len(y) - 6 if combiner.target_time else len(y) // 2
        stored[name] = {
            "combiner": pickle.dumps(combiner.fit(X[:cut], y[:cut]), protocol=4),
            "result": pickle.dumps(result, protocol=4),
            "result's report": report_result(result),
            "X": X[cut:],
            "y": y[cut:],
            "before": report(combiner, X[cut:]),
            "after": report(combiner.partial_fit(X[cut:], y[cut:]), X[cut:]),
        }
    FOLDER.mkdir(exist_ok=True)
    version = ForecastCombiner().__getstate__()["_format_version"]
    with open(FOLDER / f"format-{version}.pkl", "xb") as file:
        pickle.dump(stored, file, protocol=4)
