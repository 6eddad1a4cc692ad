"""Writes the stored pickles of each current format that has none yet. Never write one again.

Each holds a mid-stream aggregator or a record, and what it gave when it was saved and afterwards.
"""

import pickle
from operator import itemgetter
from pathlib import Path

import numpy as np
from sklearn.naive_bayes import GaussianNB

from skaggregate import OnlineExpertAggregator, losses
from skaggregate.rules._names import RULES

FOLDER = Path(__file__).parent / "data"


def cases():
    rng = np.random.default_rng(0)
    y = rng.normal(size=60)
    X = y[:, None] + rng.normal(size=(60, 4)) * [0.5, 0.6, 1, 2]
    X[5:9, 1], X[3, 2] = np.nan, 1e4
    for name, rule in RULES.items():
        yield name, OnlineExpertAggregator(rule=name, prior=[1, 2, 1, 3]), X, y
        yield f"{name}-object", OnlineExpertAggregator(rule=rule(), linearize=True), X, y
    for loss in (losses.AbsoluteError(), losses.AbsolutePercentageError(), losses.Huber(0.5)):
        yield type(loss).__name__, OnlineExpertAggregator(loss=loss), X, y
    sampler = OnlineExpertAggregator(loss=losses.Pinball(0.8), combine="sample", random_state=1)
    yield "Pinball", sampler, X, y
    yield "confidence", OnlineExpertAggregator(confidence=0.5), X * [1, 1, 1, 0] + [0, 0, 0, 9], y
    yield "stack", OnlineExpertAggregator(stack=True), X, y
    columns = {name: itemgetter((slice(None), i)) for i, name in enumerate("ab")}
    table = np.column_stack([1 / (1 + np.exp(-X[:, [0, 3]])), y])
    stacker = OnlineExpertAggregator(columns, loss="brier", stack=True)
    yield "stack-features", stacker, table, (y > 0).astype(int)
    pool = {name: itemgetter((slice(None), i)) for i, name in enumerate("abcd")}
    long = np.tile(X, (4, 1)), np.tile(y, 4)
    yield "budget", OnlineExpertAggregator(pool, budget=2).fit(*long), X, y
    outputs = np.stack([X, -X], axis=2), np.column_stack([y, -y])
    yield "SquaredError", OnlineExpertAggregator(loss=losses.SquaredError()), *outputs
    classes = rng.dirichlet(np.ones(3), size=(60, 4)), np.array(["a", "b", "c"] * 20)
    yield "weighted", OnlineExpertAggregator(loss="brier"), *classes
    for loss in (losses.Brier(), losses.LogLoss(1e-3), losses.ZeroOne()):
        yield type(loss).__name__, OnlineExpertAggregator(loss=loss), *classes


def aggregators():
    stored = {}
    for name, agg, X, y in cases():
        weights = np.arange(40) % 4 if name == "weighted" else None
        agg.partial_fit(X[:40], y[:40], sample_weight=weights)
        stored[name] = {
            "aggregator": pickle.dumps(agg, protocol=4),
            "summary": agg.summary().to_dict("list"),
            "X": X[40:],
            "y": y[40:],
            "predictions": agg.predict(X[40:]),
            "weights_after": agg.partial_fit(X[40:], y[40:]).weights_,
        }
    return stored


def learner(name):
    """A new aggregator of the kind that issued the stored record of this name."""
    if name == "online":
        return OnlineExpertAggregator({"bayes": GaussianNB()}, expert_training="online")
    return OnlineExpertAggregator(loss="brier" if name == "binary" else "auto")


def records():
    X, stored = np.random.default_rng(0).random((6, 3)), {}
    for name, rows, y in [
        ("values", X, X.mean(axis=1)),
        ("outputs", np.stack([X, -X], axis=2), X[:, :2]),
        ("binary", X, np.array(list("nynyny"))),
        ("online", 4 * X[:, :1], np.array(list("abbaab"))),
    ]:
        issued = learner(name).issue(rows)
        after = learner(name).partial_fit_issued(issued, y)
        stored[name] = {
            "record": pickle.dumps(issued, protocol=4),
            "predictions": issued.predictions,
            "X": rows,
            "y": y,
            "regret_after": after.regret_,
            "forecasts_after": after.predict_experts(rows),
        }
    return stored


def format_of(saved):
    return saved.__getstate__()["_format_version"]


if __name__ == "__main__":
    for path, make in {
        FOLDER / "pickles" / f"format-{format_of(OnlineExpertAggregator())}.pkl": aggregators,
        FOLDER / "records" / f"format-{format_of(learner('').issue([[1.0]]))}.pkl": records,
    }.items():
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(pickle.dumps(make(), protocol=4))
