"""Time the estimator beside river's EWARegressor and np.exp, in one run."""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from earlier_commit import compare_with
from river import base, ensemble
from sklearn import ensemble as forests
from sklearn import linear_model, neighbors, svm, tree
from sklearn.datasets import make_friedman1

from skaggregate import OnlineExpertAggregator, simulate
from skaggregate.rules._names import RULES

SIZES = [2, 10, 100, 1000, 10_000, 100_000]
CELLS = 10**7


class StoredForecast(base.Regressor):
    def __init__(self, column: int) -> None:
        self.column = column

    def learn_one(self, x: dict, y: float) -> None:
        pass

    def predict_one(self, x: dict) -> float:
        return x[self.column]


def make_stream(n_rows: int, n_experts: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    y = rng.normal(size=n_rows)
    X = rng.normal(size=(n_rows, n_experts))
    X *= np.linspace(0.5, 1.5, n_experts)
    X += y[:, None]
    return X, y


def race(*jobs: Callable[[], object], repeats: int = 5) -> np.ndarray:
    """Each job's least time. They take turns, so that a busy moment hits all of them alike."""
    times = np.empty((repeats, len(jobs)))
    for repeat in range(repeats):
        for index, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            times[repeat, index] = time.perf_counter() - start
    return times.min(axis=0)


def river_job(X: np.ndarray, y: np.ndarray) -> tuple[Callable[[], None], int]:
    """Predict then learn on the first rows, which are made into dicts before the clock starts."""
    n_rows = max(3, min(5000, 200_000 // X.shape[1]))
    pairs = zip(X[:n_rows].tolist(), y[:n_rows].tolist(), strict=True)
    rows = [(dict(enumerate(x)), outcome) for x, outcome in pairs]
    experts = [StoredForecast(i) for i in range(X.shape[1])]
    model = ensemble.EWARegressor(experts, learning_rate=0.01)

    def job() -> None:
        for x, outcome in rows:
            model.predict_one(x)
            model.learn_one(x, outcome)

    return job, len(rows)


def fit_job(X: np.ndarray, y: np.ndarray, **params: object) -> Callable[[], object]:
    return partial(OnlineExpertAggregator(**params).fit, X, y)


def batch() -> pd.DataFrame:
    """fit on stored forecasts: microseconds a round."""
    table = {}
    for n in SIZES:
        X, y = make_stream(min(CELLS // n, 10**6), n)
        river, river_rows = river_job(X, y)
        seconds = race(fit_job(X, y), river, partial(np.exp, X))
        ours, theirs, exp = 1e6 * seconds / [len(y), river_rows, len(y)]
        table[n] = {"ours": ours, "river": theirs, "np.exp": exp}
        table[n] |= {"times river's speed": theirs / ours, "times np.exp's time": ours / exp}
    return pd.DataFrame(table).T.rename_axis("N")


def stream_job(rows: list[tuple[object, object]]) -> Callable[[], None]:
    agg = OnlineExpertAggregator().fit(*rows[0])

    def job() -> None:
        for x, outcome in rows:
            agg.predict(x)
            agg.partial_fit(x, outcome)

    return job


def issuing_job(rows: list[tuple[object, object]]) -> Callable[[], None]:
    agg = OnlineExpertAggregator().fit(*rows[0])

    def job() -> None:
        for x, outcome in rows:
            agg.partial_fit_issued(agg.issue(x), outcome)

    return job


def one_row() -> pd.DataFrame:
    """predict and partial_fit, or their issued forms, on one row: microseconds a round."""
    table = {}
    for n in (10, 100):
        X, y = make_stream(5000, n)
        frame = pd.DataFrame(X).add_prefix("model_")
        arrays = [(X[t : t + 1], y[t : t + 1]) for t in range(5000)]
        frames = [(frame.iloc[t : t + 1], y[t : t + 1]) for t in range(1000)]
        # As a service would get them: each frame has labels of its own, which must be read.
        fresh = [(pd.DataFrame(row.to_dict("records")), pd.Series(y_t)) for row, y_t in frames]
        river, river_rows = river_job(X, y)
        jobs = *map(stream_job, (arrays, frames, fresh)), issuing_job(arrays), river
        seconds = race(*jobs, repeats=15)
        *ours, theirs = (
            1e6 * seconds / [len(arrays), len(frames), len(fresh), len(arrays), river_rows]
        )
        names = "NumPy row", "DataFrame row", "new DataFrame", "issued NumPy row"
        times = dict(zip(names, ours, strict=True))
        table[n] = times | {"river": theirs}
        table[n] |= {f"{name}, times river's speed": theirs / t for name, t in times.items()}
    return pd.DataFrame(table).rename_axis(columns="N")


def rules() -> pd.DataFrame:
    """fit with each setting: its time over the default's, by N."""
    settings = {name: {"rule": name} for name in RULES} | {"linearize=True": {"linearize": True}}
    table = {}
    for n in (10, 100, 1000, 10_000):
        X, y = make_stream(CELLS // 5 // n, n)
        seconds = race(*(fit_job(X, y, **params) for params in settings.values()))
        table[n] = seconds / seconds[0]
    return pd.DataFrame(table, index=list(settings))


class Timed:
    """Keeps the time spent inside the models, as the difference of two runs would be all noise."""

    seconds = 0.0

    def __init__(self, model: object) -> None:
        self.model = model

    def predict(self, X: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        prediction = self.model.predict(X)
        Timed.seconds += time.perf_counter() - start
        return prediction


def real_experts() -> pd.Series:
    """Ten scikit-learn regressors, batches of 1000 rows: our time as a percentage of theirs."""
    X, y = make_friedman1(2000, random_state=0)
    mixed = [
        linear_model.Ridge(),
        linear_model.Lasso(0.01),
        linear_model.HuberRegressor(max_iter=500),
        tree.DecisionTreeRegressor(max_depth=4),
        tree.DecisionTreeRegressor(),
        neighbors.KNeighborsRegressor(),
        svm.SVR(),
        forests.RandomForestRegressor(20),
        forests.ExtraTreesRegressor(20),
        forests.GradientBoostingRegressor(),
    ]
    pools = {"mixed models": mixed, "ten Ridge": [linear_model.Ridge(k) for k in range(1, 11)]}
    shares = {}
    for name, pool in pools.items():
        timed = [Timed(model.fit(X[:1000], y[:1000])) for model in pool]
        agg = OnlineExpertAggregator(timed).fit(X[1000:], y[1000:])
        ratios = []
        for _ in range(100):
            Timed.seconds, start = 0.0, time.perf_counter()
            agg.predict(X[1000:])
            agg.partial_fit(X[1000:], y[1000:])
            ratios.append((time.perf_counter() - start) / Timed.seconds)
        shares[name] = 100 * (np.median(ratios) - 1)
    return pd.Series(shares)


def lazy_predict() -> pd.DataFrame:
    """predict with ten forests after 1000 outcomes: its speed over that of "average", by rows."""
    X, y = make_friedman1(3000, random_state=0)
    pool = [
        forests.RandomForestRegressor(50, max_depth=depth, random_state=0).fit(X[:1000], y[:1000])
        for depth in range(3, 13)
    ]
    combines = "average", "leader", "sample"
    aggs = [OnlineExpertAggregator(pool, combine=how, random_state=0) for how in combines]
    for agg in aggs:
        agg.fit(X[1000:2000], y[1000:2000])
    table = {}
    for n_rows in (1, 100, 1000):
        seconds = race(*(partial(agg.predict, X[-n_rows:]) for agg in aggs), repeats=15)
        table[n_rows] = seconds[0] / seconds[1:]
    return pd.DataFrame(table, index=combines[1:])


FIRST_FIT = """
import time, sklearn.linear_model
start = time.perf_counter()
from skaggregate import OnlineExpertAggregator, simulate
OnlineExpertAggregator().fit([[1.0, 2.0]], [1.0])
print(time.perf_counter() - start)
"""


def start_up() -> pd.Series:
    """A new process made to compile: seconds for our import and first fit, after scikit-learn's."""
    with tempfile.TemporaryDirectory() as cache:
        run = partial(subprocess.check_output, env=os.environ | {"NUMBA_CACHE_DIR": cache})
        times = {name: float(run([sys.executable, "-c", FIRST_FIT])) for name in ("cold", "warm")}
    return pd.Series(times)


def scaling() -> pd.Series:
    """fit on ten times the rows or experts: the ratio of the times."""
    ratios = {}
    for small, large in [
        ((10**5, 10), (10**6, 10)),
        ((10**4, 100), (10**4, 1000)),
        ((10**3, 1000), (10**3, 10**4)),
        ((500, 10**4), (500, 10**5)),
    ]:
        before, after = race(fit_job(*make_stream(*small)), fit_job(*make_stream(*large)))
        ratios[f"(T, N) from {small} to {large}"] = after / before
    return pd.Series(ratios)


def sweep_speed_up() -> pd.Series:
    """A sweep of 48 jobs of 500,000 rounds: seconds on one core and on two."""
    sizes = {"n_rounds": 500_000, "n_experts": 100, "seeds": 16, "progress": False}
    jobs = [
        partial(simulate.sweep, simulate.stochastic_with_gap, n_jobs=n, **sizes) for n in (1, 2)
    ]
    one, two = race(*jobs, repeats=2)
    return pd.Series({"one core": one, "two cores": two, "speed-up": one / two})


def draw(table: pd.DataFrame, path: Path) -> None:
    fig, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    labels = {"river": "river EWARegressor", "ours": "skaggregate fit", "np.exp": "np.exp alone"}
    for column, label in labels.items():
        ax.loglog(table.index, table[column], "o--" if column == "np.exp" else "o-", label=label)
    ax.set(xlabel="Experts", ylabel="Microseconds a round")
    ax.grid(alpha=0.3)
    ax.legend()
    fig.savefig(path, dpi=110)


PARTS = batch, one_row, rules, real_experts, lazy_predict, start_up, scaling, sweep_speed_up
SECTIONS = {section.__name__: section for section in PARTS}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--against", metavar="COMMIT", help="compare with that commit instead")
    arguments = parser.parse_args()
    if arguments.against:
        print(f"{compare_with.__doc__}\n{compare_with(arguments.against).round(2).to_string()}")
        sys.exit()
    os.environ["SKAGGREGATE_COMPILE"] = "always"  # first_use.py times what comes before
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in arguments.only:
        result = SECTIONS[name]()
        print(f"\n{SECTIONS[name].__doc__}\n{result.round(2).to_string()}", flush=True)
        if name == "batch":
            arguments.output.mkdir(parents=True, exist_ok=True)
            draw(result, arguments.output / "speed.png")
