"""Writes combiners of format 1 that have learned something, with what that release issued next.

Run it with commit 29cbbb4 on the path, on the oldest dependencies.
"""

import pickle
from pathlib import Path

import numpy as np
from scipy.special import ndtri

from skaggregate import ForecastCombiner, QuantileCombiner
from skaggregate.losses import Pinball

N_SERIES = 3
N_LEARNED = 150
N_LATER = 20


def cases():
    """Each series has its own units, its own bias and its own best expert. The keys come first."""
    rng = np.random.default_rng(0)
    times, series = np.divmod(np.arange(N_SERIES * (N_LEARNED + N_LATER)), N_SERIES)
    units = np.array([1.0, 30.0, 0.2])[series]
    truth = rng.normal(50, 5, len(times))
    noise = np.where(np.arange(4) == series[:, None], 0.3, 3.0)
    bias = np.array([4.0, -3.0, 5.0])[series]
    forecasts = (truth + bias)[:, None] + noise * rng.normal(size=noise.shape)
    X = np.column_stack([series, times, units[:, None] * forecasts])
    y = units * (truth + 0.5 * rng.normal(size=len(times)))

    keys = {"series": 0, "time": 1}
    yield "intervals", ForecastCombiner(quantiles=[0.1, 0.9], **keys), X, y
    yield "late", ForecastCombiner(delay=3, **keys), X, y
    yield "lasting", ForecastCombiner(correct="lasting", quantiles=[0.1, 0.9], **keys), X, y
    yield "convex", ForecastCombiner(correct=False, **keys), X, y + units * bias
    yield "pinball", ForecastCombiner(loss=Pinball(0.9), **keys), X, y
    levels = np.tile([0.1, 0.5, 0.9], len(y))
    long = np.column_stack([X.repeat(3, axis=0), levels])
    long[:, 2:6] += (units.repeat(3) * ndtri(levels))[:, None]
    yield "quantiles", QuantileCombiner(level=6, **keys), long, y.repeat(3)


if __name__ == "__main__":
    assert ForecastCombiner().__getstate__()["_format_version"] == 1
    stored = {}
    for name, combiner, X, y in cases():
        later = X[:, 1] >= N_LEARNED
        combiner.fit(X[~later], y[~later])
        case = {"combiner": pickle.dumps(combiner, protocol=4), "X": X[later], "y": y[later]}
        case["weights"] = combiner.weights_.to_numpy()
        case["predictions"] = combiner.predict(X[later])
        if getattr(combiner, "quantiles", None):
            case["quantiles"] = combiner.predict_quantiles(X[later])
        stored[name] = case
    with open(Path(__file__).parent / "data" / "learned-combiners-1.pkl", "xb") as file:
        pickle.dump(stored, file, protocol=4)
