"""Writes stacks as the installed release saves them, and what they gave. Never write one again.

python tests/stack/make_stack_pickles.py COMMIT
"""

import lzma
import pickle
import sys
from operator import itemgetter
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from skaggregate import OnlineExpertAggregator, backtest

FOLDER = Path(__file__).parents[1] / "data" / "stacks"
LEARNED, IN_FLIGHT, LATER = slice(560), slice(560, 575), slice(575, None)


def make_rows(has_labels, n=700):
    """Each kind of column says something of y, but for a date and one that starts late."""
    rng = np.random.default_rng(0)
    shop = rng.choice(["North", "SOUTH", "East side "], n)
    region, till = rng.integers(3, size=(2, n))
    size, a, b = rng.normal(size=(3, n))
    is_known = (rng.random(n) < 0.8) | (np.arange(n) == 0)
    y = np.where(shop == "North", a, b) + 2 * (shop == "SOUTH") + np.where(is_known, size, -2)
    y += 2 * (region == 1) - 2 * (till == 2) + rng.normal(0, 0.3, n)
    columns = {
        "shop": shop.tolist(),
        "region": region.tolist(),
        "till_id": (10**17 + till).tolist(),
        "size": np.where(is_known, size.astype(object), "unknown").tolist(),
        "day": [f"2024-01-{1 + t % 28:02}" for t in range(n)],
        "late": [None] * 600 + size[600:].tolist(),
        "a": (expit(a) if has_labels else a).tolist(),
        "b": (expit(b) if has_labels else b).tolist(),
    }
    return columns, np.where(y > 0, "yes", "no") if has_labels else y


def as_frame(columns):
    return pd.DataFrame(columns).astype({"region": "category", "late": object})


def new_aggregator(has_labels):
    experts = {name: itemgetter(name) for name in "ab"}
    return OnlineExpertAggregator(experts, loss="brier" if has_labels else "auto", stack=True)


def later_loss(agg, X, y):
    before = agg.cumulative_losses_[-1]
    return float(agg.partial_fit(X[LATER], y[LATER]).cumulative_losses_[-1] - before)


def make_case(has_labels):
    columns, y = make_rows(has_labels)
    X = as_frame(columns)
    agg = new_aggregator(has_labels)
    first_record = agg.issue(X[LEARNED])
    result = backtest(agg, X[LEARNED], y[LEARNED])
    agg.fit(X[LEARNED], y[LEARNED])
    record = agg.issue(X[IN_FLIGHT])
    saved = {"aggregator": agg, "record": record, "result": result, "first record": first_record}
    case = {name: pickle.dumps(value, protocol=4) for name, value in saved.items()}
    case |= {"columns": columns, "y": y, "features": agg.stack_features_}
    case["forecasts"] = agg.predict_experts(X)
    agg.partial_fit_issued(record, y[IN_FLIGHT])
    case["forecasts after the record"] = agg.predict_experts(X)
    case["later loss"] = later_loss(agg, X, y)
    started = new_aggregator(has_labels).partial_fit_issued(first_record, y[LEARNED])
    case["later loss from the first record"] = later_loss(started, X, y)
    return case


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    with lzma.open(FOLDER / f"{sys.argv[1]}.pkl.xz", "xb") as file:
        pickle.dump({"numbers": make_case(False), "classes": make_case(True)}, file, protocol=4)
