"""What `budget=4` costs in loss and saves in time, beside calling all and beside river's selectors.

    python benchmarks/selection.py --pools FOLDER --streams FOLDER --speed

A pool is an .npz file with frozen models' `forecasts` (rows × models, × classes for classes) and
`y`. A stream is one with `features` and `y`. Whole numbers in y are classes.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from river import bandit, base, linear_model, metrics, model_selection, optim
from sklearn.datasets import make_friedman1
from sklearn.ensemble import RandomForestRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.preprocessing import StandardScaler
from stacking_accuracy import overview

from skaggregate import OnlineExpertAggregator, RiverExpert, backtest

BUDGET = 4
WARM_UP = 200
MOST_ROWS = 10_000


def with_overview(table: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([table, overview(table.T).T])


def mean_loss(forecasts: np.ndarray, y: np.ndarray, delay: int, budget: int | None) -> float:
    experts = {f"m{i}": lambda X, i=i: forecasts[X[:, 0], i] for i in range(forecasts.shape[1])}
    classes = range(forecasts.shape[2]) if forecasts.ndim == 3 else None
    aggregator = OnlineExpertAggregator(experts, loss="brier" if classes else "auto", budget=budget)
    result = backtest(aggregator, np.arange(len(y))[:, None], y, delay=delay, classes=classes)
    return result.losses["aggregate"].mean()


def frozen_pool(path: Path) -> dict[str, float]:
    """The loss with a budget over that of calling all."""
    pool = np.load(path)
    forecasts = pool["forecasts"].astype(float)
    y = pool["y"]
    swapped = forecasts.copy()
    order = np.random.default_rng(0).permutation(forecasts.shape[1])
    swapped[len(y) // 2 :] = forecasts[len(y) // 2 :, order]
    cases = {"at once": (forecasts, 0), "100 late": (forecasts, 100), "swapped": (swapped, 0)}
    return {
        name: mean_loss(table, y, delay, BUDGET) / mean_loss(table, y, delay, None)
        for name, (table, delay) in cases.items()
    }


def row_loss(outcome: Any, answer: Any) -> float:
    if isinstance(answer, dict):
        return (1 - 2 * answer.get(outcome, 0) + sum(p**2 for p in answer.values())) / 2
    return (outcome - answer) ** 2


class Brier(metrics.base.MeanMetric, metrics.base.MultiClassMetric):
    bigger_is_better = False
    requires_labels = False

    def _eval(self, y_true: Any, y_pred: Any) -> float:
        return row_loss(y_true, y_pred)


def make_learners(has_classes: bool) -> list[base.Estimator]:
    """24 linear models: three optimisers, each with eight step sizes."""
    kind = linear_model.SoftmaxRegression if has_classes else linear_model.LinearRegression
    steps = np.geomspace(1e-4, 0.3, 8).tolist()
    return [
        kind(optimiser(step))
        for optimiser in (optim.SGD, optim.AdaGrad, optim.RMSProp)
        for step in steps
    ]


def answer_of(model: Any, row: dict[int, float]) -> Any:
    return (
        model.predict_proba_one(row)
        if isinstance(model, base.Classifier)
        else model.predict_one(row)
    )


def halving(learners: list[Any], rows: list[Any], y: list[Any], n_updates: int) -> list[float]:
    """It is given all of our updates as its budget, and trains its winner on the rest for free."""
    if isinstance(learners[0], base.Classifier):
        selector = model_selection.SuccessiveHalvingClassifier(learners, Brier(), n_updates)
    else:
        selector = model_selection.SuccessiveHalvingRegressor(learners, metrics.MSE(), n_updates)
    losses = []
    for row, outcome in zip(rows, y, strict=True):
        losses.append(row_loss(outcome, answer_of(selector, row)))
        selector.learn_one(row, outcome)
    return losses


def epsilon_greedy(learners: list[Any], rows: list[Any], y: list[Any]) -> list[float]:
    """river's policy, with our warm-up and as many pulls a row as our budget.

    BanditRegressor pulls one arm a row, and serves the model whose metric is highest even if that
    is an error. So the policy is driven here, and rewarded with minus the loss.
    """
    policy = bandit.EpsilonGreedy(epsilon=0.1, seed=0)
    losses = []
    for t, (row, outcome) in enumerate(zip(rows, y, strict=True)):
        losses.append(row_loss(outcome, answer_of(learners[policy.ranking[0] if t else 0], row)))
        arms = list(range(len(learners)))
        if t >= WARM_UP:
            arms = [arms.pop(arms.index(policy.pull(arms))) for _ in range(BUDGET)]
        for arm in arms:
            policy.update(arm, -row_loss(outcome, answer_of(learners[arm], row)))
            learners[arm].learn_one(row, outcome)
    return losses


def online_learners(path: Path) -> dict[str, float]:
    """Our loss over that of each of river's selectors."""
    stream = np.load(path)
    X = np.nan_to_num(StandardScaler().fit_transform(stream["features"][:MOST_ROWS].astype(float)))
    y = stream["y"][:MOST_ROWS]
    has_classes = y.dtype.kind != "f"
    if not has_classes:
        y = (y - y.mean()) / y.std()
    rows = [dict(enumerate(row)) for row in X.tolist()]
    experts = [RiverExpert(learner) for learner in make_learners(has_classes)]
    aggregator = OnlineExpertAggregator(experts, expert_training="online", budget=BUDGET)
    result = backtest(aggregator, rows, y)
    ours = result.losses["aggregate"][1:].mean()  # the first row met untrained learners
    n_updates = round(len(y) * result.estimator.summary()["called"].sum())
    peers = {
        "over halving": halving(make_learners(has_classes), rows, y.tolist(), n_updates),
        "over the bandit": epsilon_greedy(make_learners(has_classes), rows, y.tolist()),
    }
    return {name: ours / np.mean(losses[1:]) for name, losses in peers.items()}


def seconds(job: Callable[[], object]) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


def in_batches(aggregator: OnlineExpertAggregator, X: np.ndarray, y: np.ndarray) -> None:
    for start in range(0, len(y), 32):
        aggregator.predict(X[start : start + 32])
        aggregator.partial_fit(X[start : start + 32], y[start : start + 32])


def speed() -> pd.DataFrame:
    """Seconds for 10,000 rows of 40 models."""
    X, y = make_friedman1(15_000, noise=1, random_state=0)
    pools = {
        "forests": [
            RandomForestRegressor(20, min_samples_leaf=1 + i, random_state=i) for i in range(40)
        ],
        "neighbours": [KNeighborsRegressor(1 + i, algorithm="kd_tree") for i in range(40)],
    }
    table = {}
    for kind, models in pools.items():
        experts = [model.fit(X[:5000], y[:5000]) for model in models]
        for route, play in {"batches of 32": in_batches, "backtest": backtest}.items():
            table[kind, route] = {
                name: seconds(
                    partial(play, OnlineExpertAggregator(experts, budget=k), X[5000:], y[5000:])
                )
                for name, k in {"all": None, "budget": BUDGET}.items()
            }
    return pd.DataFrame(table).T.eval("speed_up = all / budget")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pools", type=Path)
    parser.add_argument("--streams", type=Path)
    parser.add_argument("--speed", action="store_true")
    arguments = parser.parse_args()
    for folder, measure in [(arguments.pools, frozen_pool), (arguments.streams, online_learners)]:
        if folder:
            table = pd.DataFrame(
                {path.stem: measure(path) for path in sorted(folder.glob("*.npz"))}
            )
            print(f"{measure.__doc__}\n{with_overview(table.T).round(3).to_string()}\n", flush=True)
    if arguments.speed:
        print(f"{speed.__doc__}\n{speed().round(2).to_string()}")
