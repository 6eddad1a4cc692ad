"""Writes combiners that have learned much, with their weights and that release's later losses.

Run it with a release, on the oldest dependencies, under the name of that release's format.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
from scipy.special import ndtri

from skaggregate import ForecastCombiner, QuantileCombiner
from skaggregate.losses import Pinball

FOLDER = Path(__file__).parent / "data" / "combiner_runs"
N_SERIES = 12
N_LEARNED = 120
N_LIVE = 5
N_AHEAD = 30
LEVELS = np.array([0.1, 0.5, 0.9])


def make_table(kind, has_levels=False):
    """The series and the time come first, and any level last."""
    rng = np.random.default_rng(0)
    times, series = np.divmod(np.arange(N_SERIES * (N_LEARNED + N_AHEAD)), N_SERIES)
    truth = rng.normal(0, 5, (len(times), 1))
    noise = rng.normal(size=(len(times), 4))
    forecasts = {
        # Each series has its own bias and its own best expert.
        "own": truth + series[:, None] - 5 + noise * np.where(np.eye(4)[series % 4], 0.3, 3),
        # The steadiest expert is not the least biased.
        "biased": truth + np.array([8, 10, 12, 6]) + noise * [1, 4, 8, 3],
        "timid": 0.7 * truth + 5 + noise * [1, 2, 2, 3],
    }[kind]
    units = 3.0 ** (series % 3)
    X = np.column_stack([series, times, units[:, None] * (100 + forecasts)])
    y = units * (100 + truth[:, 0] + 0.5 * rng.normal(size=len(times)))
    if has_levels:
        X = np.column_stack([X.repeat(3, axis=0), np.resize(LEVELS, 3 * len(y))])
        X[:, 2:6] += (units.repeat(3) * ndtri(X[:, 6]))[:, None]
        y = y.repeat(3)
    return X, y


KEYS = {"series": 0, "time": 1}
CASES = {
    f"{kind}, correct={correct}": (
        ForecastCombiner(correct=correct, quantiles=[*LEVELS], **KEYS),
        make_table(kind),
    )
    for kind in ("own", "biased", "timid")
    for correct in (True, "lasting")
} | {
    "convex": (ForecastCombiner(correct=False, **KEYS), make_table("own")),
    "late": (ForecastCombiner(delay=2, **KEYS), make_table("biased")),
    "pinball": (ForecastCombiner(loss=Pinball(0.9), **KEYS), make_table("timid")),
    "quantiles": (QuantileCombiner(level=6, **KEYS), make_table("biased", has_levels=True)),
}


def losses_of(combiner, X, y):
    """By series: the combiner's own loss, and the pinball loss of any quantiles around it."""
    errors = y - combiner.predict(X)
    level = X[:, 6] if X.shape[1] > 6 else 0.9 if isinstance(combiner.loss, Pinball) else None
    losses = [errors**2 if level is None else errors * (level - (errors < 0))]
    if getattr(combiner, "quantiles", None):
        errors = y[:, None] - combiner.predict_quantiles(X)
        losses.append((errors * (LEVELS - (errors < 0))).sum(axis=1))
    return np.array([np.bincount(X[:, 0].astype(int), values) for values in losses])


def losses_afterwards(saved, X, y):
    """When it predicts far ahead as it is, and when it goes on learning."""
    combiner = pickle.loads(saved)
    later = X[:, 1] >= N_LEARNED
    found = {"ahead": losses_of(combiner, X[later], y[later]), "live": 0}
    for time in range(N_LEARNED, N_LEARNED + N_LIVE):
        now = X[:, 1] == time
        found["live"] += losses_of(combiner, X[now], y[now])
        combiner.partial_fit(X[now], y[now])
    return found


if __name__ == "__main__":
    stored = {}
    for name, (combiner, (X, y)) in CASES.items():
        early = X[:, 1] < N_LEARNED
        saved = pickle.dumps(combiner.fit(X[early], y[early]), protocol=4)
        weights = combiner.weights_.to_numpy()
        stored[name] = {"combiner": saved, "weights": weights}
        stored[name]["losses"] = losses_afterwards(saved, X, y)
    FOLDER.mkdir(exist_ok=True)
    with open(FOLDER / f"{sys.argv[1]}.pkl", "xb") as file:
        pickle.dump(stored, file, protocol=4)
