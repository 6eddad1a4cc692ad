"""Writes the stored database of the present format, if it has none yet. Never write one again.

Beside it goes what its services served next, which every later release must serve too.
"""

import json
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd

from skaggregate import OnlineExpertAggregator
from skaggregate.serving import Service

FOLDER = Path(__file__).parent.parent / "data" / "services"
FORMAT = 1
X = pd.DataFrame({"x": np.sin(np.arange(260.0)), "shop": ["north", "south"] * 130})
Y = (X["x"] * np.where(X["shop"] == "north", 2, -1) + np.cos(np.arange(260.0) ** 2)).to_numpy()
SLOPES = {f"slope {k}": lambda X, k=k: k * X["x"] for k in (-1, 0, 1, 2)}
ODDS = {name: lambda X, f=f: 1 / (1 + np.exp(-f(X))) for name, f in SLOPES.items()}
CASES = {
    "budget": (OnlineExpertAggregator(SLOPES, budget=2, confidence=0.9), Y),
    "stack": (
        OnlineExpertAggregator(ODDS, loss="brier", stack=True),
        np.where(Y > 0, "up", "down"),
    ),
}


def open_service(name, path):
    shadows = {"half": lambda X: np.full(len(X), 0.5)}
    return closing(Service(CASES[name][0], path, name=name, shadows=shadows, keep=None))


def begin(name, path):
    """It leaves a checkpoint, labels to replay, a correction, a retired expert and some waiting."""
    y = CASES[name][1]
    with open_service(name, path) as service:
        service.issue(X[:230], range(230))
        service.learn(range(210), y[:210], sample_weight=1 + np.arange(210) % 2)
        service.retire("slope 0").issue(X[230:250], range(230, 250))
        service.learn([235, 215, 0], [y[235], y[215], y[4]])


def carry_on(name, path):
    with open_service(name, path) as service:
        scores = service.result().summary(oracles=False)["mean_loss_awake"].tolist()
        service.learn([220, 240], CASES[name][1][[220, 240]])
        record = service.issue(X[245:], range(245, 260))
    served = record.predictions if record.classes is None else record.probabilities[:, 1]
    return {"scores": scores, "served": served.tolist()}


if __name__ == "__main__":
    path = FOLDER / f"format-{FORMAT}.db"
    if not path.exists():
        FOLDER.mkdir(exist_ok=True)
        for name in CASES:
            begin(name, path)
        with tempfile.TemporaryDirectory() as folder:
            copy = shutil.copy(path, folder)
            expected = {name: carry_on(name, copy) for name in CASES}
        path.with_suffix(".json").write_text(json.dumps(expected) + "\n")
