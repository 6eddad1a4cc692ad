"""Score stack=True on a folder of streams, beside scikit-learn, LightGBM and river.

    python benchmarks/stacking_accuracy.py FOLDER [--tables ours peers]

An .npz file holds `features`, `y`, and `forecasts` or `probabilities`, and may hold a categorical
`segment`. A .csv file holds y and a column per expert. Each figure is the Brier loss, or the
squared error, over that of the experts' plain mean.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from stacking_peers import PEERS, Stream

from skaggregate import OnlineExpertAggregator, backtest

LATE = 100


def read_stream(path: Path) -> Stream:
    if path.suffix == ".csv":
        table = pd.read_csv(path).select_dtypes("number")
        y = table.pop("y").to_numpy(float)
        forecasts = table.T.fillna(table.mean(axis=1)).T  # so that the peers can take them too
        return Stream(table[[]].assign(constant=0.0), forecasts.to_numpy(float), y)
    saved = np.load(path)
    X = pd.DataFrame(saved["features"].astype(float)).add_prefix("x")
    if "segment" in saved:
        X["segment"] = pd.Categorical(saved["segment"])
    if "forecasts" in saved:
        return Stream(X, saved["forecasts"].astype(float), saved["y"])
    probabilities = saved["probabilities"].astype(float)
    return Stream(X, probabilities / probabilities.sum(axis=2, keepdims=True), saved["y"])


def look_up(forecasts: np.ndarray, X: pd.DataFrame) -> np.ndarray:
    return forecasts[np.asarray(X.index)]


def aggregator(stream: Stream, **settings: Any) -> OnlineExpertAggregator:
    experts = [partial(look_up, column) for column in stream.forecasts.swapaxes(0, 1)]
    loss = "brier" if stream.has_classes else "squared_error"
    return OnlineExpertAggregator(experts, loss=loss, **settings)


def declared(stream: Stream) -> dict[str, Any]:
    return {"classes": np.arange(stream.forecasts.shape[2])} if stream.has_classes else {}


def replay(stream: Stream, delay: int, **settings: Any) -> np.ndarray:
    agg = aggregator(stream, **settings)
    result = backtest(agg, stream.X, stream.y, delay=delay, **declared(stream))
    return result.probabilities if stream.has_classes else result.predictions


def score(stream: Stream, predictions: np.ndarray) -> float:
    """The predictions are for the last rows."""
    rows = slice(-len(predictions), None)
    truth, mean = stream.truth[rows], stream.forecasts[rows].mean(axis=1)
    return ((predictions - truth) ** 2).sum() / ((mean - truth) ** 2).sum()


def in_batches(stream: Stream, batches: list[slice], **settings: Any) -> np.ndarray:
    """Each batch is predicted, and then given to partial_fit."""
    agg = aggregator(stream, **settings)
    predict = agg.predict_proba if stream.has_classes else agg.predict
    predictions = []
    for rows in batches:
        predictions.append(predict(stream.X[rows]))
        agg.partial_fit(stream.X[rows], stream.y[rows], **declared(stream))
    return np.concatenate(predictions)


def our_scores(stream: Stream) -> dict[str, float]:
    n_rows = len(stream.y)
    half = n_rows // 2
    halves = [slice(half), slice(half, None)]
    hundreds = [slice(start, start + 100) for start in range(0, n_rows, 100)]
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(n_rows, 50))).add_prefix("noise")
    noisy = stream._replace(X=pd.concat([stream.X, noise], axis=1))
    best = min(score(stream, column) for column in stream.forecasts.swapaxes(0, 1))
    stacked = score(stream, replay(stream, 0, stack=True))
    late = score(stream, replay(stream, LATE, stack=True))
    agg = aggregator(stream, stack=True)
    blocks = backtest(agg, stream.X, stream.y, block_size=100, **declared(stream))
    issued = blocks.probabilities if stream.has_classes else blocks.predictions
    return {
        "stack=False": score(stream, replay(stream, 0)),
        "stack=False, late": score(stream, replay(stream, LATE)),
        "stack=False, second half": score(stream, in_batches(stream, halves)[half:]),
        "stack=True": stacked,
        "stack=True, late": late,
        "stack=True, second half": score(stream, in_batches(stream, halves, stack=True)[half:]),
        "batches of 100, by issue": score(stream, issued),
        "batches of 100, by predict": score(stream, in_batches(stream, hundreds, stack=True)),
        "without features": score(stream, replay(stream, 0, stack=True, stack_features=None)),
        "over the best expert": stacked / best,
        "over the best expert, late": late / best,
        "with noise, over without": score(stream, replay(noisy, 0, stack=True)) / stacked,
    }


def peer_scores(stream: Stream) -> dict[str, float]:
    return {
        name + suffix: score(stream, peer(stream, delay))
        for suffix, delay in [("", 0), (", late", LATE)]
        for name, peer in PEERS.items()
    }


TABLES: dict[str, Callable[[Stream], dict[str, float]]] = {"ours": our_scores, "peers": peer_scores}


def overview(ratios: pd.DataFrame) -> pd.DataFrame:
    """Of a methods × files table."""
    summary = {
        "geometric mean": np.exp(np.log(ratios).mean(axis=1)),
        "median": ratios.median(axis=1),
        "worst": ratios.max(axis=1),
    }
    return pd.DataFrame(summary)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    args = parser.parse_args()
    # in_batches measures what this warning is about.
    warnings.filterwarnings("ignore", "The stack is learning from rows that were predicted")
    paths = sorted([*args.folder.glob("*.npz"), *args.folder.glob("*.csv")])
    streams = {path.stem: read_stream(path) for path in paths}
    for table in args.tables:
        for has_classes in (True, False):
            chosen = {name: s for name, s in streams.items() if s.has_classes == has_classes}
            if not chosen:
                continue
            ratios = pd.DataFrame({name: TABLES[table](s) for name, s in chosen.items()})
            print(overview(ratios).join(ratios).round(3).to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
