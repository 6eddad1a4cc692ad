"""The stack over a refitted model, beside simply serving that model, which is what most teams do.

    python benchmarks/retraining.py STREAM.npz [STREAM.npz ...]

A LightGBM is refitted on the features of all rows so far, every 500 rows. Until its first fit,
"retraining" serves the plain mean of the old models. Scores are losses over that mean's.
"""

import argparse
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
from selection import with_overview
from stacking_accuracy import read_stream, replay, score
from stacking_peers import Stream, forecasts_of

EVERY = 500


def retrained_forecasts(stream: Stream, delay: int) -> np.ndarray:
    """What a model that is refitted in place would have said, and NaN before its first fit."""
    kind = lightgbm.LGBMClassifier if stream.has_classes else lightgbm.LGBMRegressor
    features = pd.DataFrame(stream.features).add_prefix("x")
    forecasts = np.full(stream.truth.shape, np.nan)
    for start in range(EVERY, len(stream.y), EVERY):
        known = slice(start - delay)
        ahead = slice(start, start + EVERY)
        model = kind(learning_rate=0.05, n_jobs=1, verbose=-1).fit(features[known], stream.y[known])
        forecasts[ahead] = forecasts_of(model, features[ahead], stream)
    return forecasts


def measure(stream: Stream) -> dict[tuple[str, str], float]:
    scores = {}
    for timing, delay in {"at once": 0, "100 late": 100}.items():
        fresh = retrained_forecasts(stream, delay)
        served = np.where(np.isnan(fresh), stream.forecasts.mean(axis=1), fresh)
        joined = stream._replace(forecasts=np.concatenate([stream.forecasts, fresh[:, None]], 1))
        scores[timing, "retraining"] = score(stream, served)
        scores[timing, "stack"] = score(stream, replay(stream, delay, stack=True))
        scores[timing, "both"] = score(stream, replay(joined, delay, stack=True))
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("streams", nargs="+", type=Path)
    scores = {path.stem: measure(read_stream(path)) for path in parser.parse_args().streams}
    print(with_overview(pd.DataFrame(scores).T).round(3).to_string())
