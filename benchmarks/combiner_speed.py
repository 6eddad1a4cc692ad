"""Time the combiners beside river's EWARegressor and a loop of aggregators, in one run.

The first table runs a large daily job under a cap on memory, which needs Linux. With --against, an
earlier commit runs it too.
"""

import argparse
import io
import os
import pickle
import re
import subprocess
import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from earlier_commit import ROOT, package_at
from scipy.special import ndtri
from speed import make_stream, race, river_job

from skaggregate import ForecastCombiner, OnlineExpertAggregator, QuantileCombiner, backtest
from skaggregate.losses import Pinball

KEYS = {"series": "series", "time": "time"}
HUB_LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
DATED = {"series": "unique_id", "time": "cutoff", "target_time": "ds"}
LOOPED_SERIES = 20  # the loop of aggregators is timed on this many series
MEMORY_CAP = 4 * 10**9  # bytes of address space, as `ulimit -v` limits it


def make_panel(n_series: int, n_steps: int, n_experts: int) -> tuple[pd.DataFrame, np.ndarray]:
    forecasts, y = make_stream(n_series * n_steps, n_experts)
    steps, series = np.divmod(np.arange(len(y)), n_series)
    return pd.DataFrame(forecasts).add_prefix("m").assign(series=series, time=steps), y


def make_hub(n_series: int, n_steps: int, levels: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    X, y = make_panel(n_series, n_steps, 14)
    X = X.loc[X.index.repeat(len(levels))].assign(level=np.tile(levels, len(y)))
    X.iloc[:, :14] += ndtri(X[["level"]].to_numpy())
    return X.reset_index(drop=True), y.repeat(len(levels))


def points_table(shapes: list[tuple[int, int, int]]) -> pd.DataFrame:
    rows = {}
    for shape in shapes:
        X, y = make_panel(*shape)
        combiner = ForecastCombiner(**KEYS)
        river, n_rows = river_job(X.drop(columns=list(KEYS)).to_numpy(), y)
        ours, theirs = race(partial(combiner.fit, X, y), river, repeats=3)
        tracemalloc.start()
        combiner.fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows["{:,} × {:,} × {:,}".format(*shape)] = {
            "fit, rows/s": len(y) / ours,
            "river, rows/s": n_rows / theirs,
            "ratio": (len(y) / ours) / (n_rows / theirs),
            "saved bytes/series": len(pickle.dumps(combiner)) / shape[0],
            "peak memory / X": peak / X.memory_usage().sum(),
        }
    return pd.DataFrame(rows).T.rename_axis(columns="series × steps × experts")


def options_table(n_series: int) -> pd.DataFrame:
    X, y = make_panel(n_series, 50, 10)
    fitted, step = ForecastCombiner(**KEYS).fit(X, y), X[:n_series].copy()

    def live_step() -> None:
        step["time"] = step["time"].clip(lower=50) + 1
        fitted.predict(step)
        fitted.partial_fit(step, y[:n_series])

    jobs = {
        "fit": partial(ForecastCombiner(**KEYS).fit, X, y),
        "backtest": partial(backtest, ForecastCombiner(**KEYS), X, y),
        "fit, delay=3": partial(ForecastCombiner(delay=3, **KEYS).fit, X, y),
        "backtest, delay=3": partial(backtest, ForecastCombiner(delay=3, **KEYS), X, y),
        "one live step": live_step,
    }
    for levels in (HUB_LEVELS[[3, -4]], HUB_LEVELS[1::2], HUB_LEVELS):
        combiner = ForecastCombiner(quantiles=levels, **KEYS)
        jobs[f"fit, {len(levels)} levels"] = partial(combiner.fit, X, y)
    seconds = race(*jobs.values(), repeats=3)
    return pd.DataFrame({"seconds": seconds, "over fit": seconds / seconds[0]}, list(jobs))


def make_windows(n_series: int, n_cutoffs: int = 50) -> tuple[pd.DataFrame, np.ndarray]:
    """Cross-validation with 7 horizons and 10 experts, in statsforecast's order of rows."""
    series, cutoff, horizon = np.indices((n_series, n_cutoffs, 7)).reshape(3, -1)
    target = cutoff + horizon + 1
    forecasts, noise = make_stream(len(series), 10)
    y = np.random.default_rng(1).normal(size=(n_series, n_cutoffs + 7))[series, target]
    forecasts += (y - noise)[:, None]
    dates = pd.date_range("2024-01-01", periods=n_cutoffs + 7)
    X = pd.DataFrame(forecasts).add_prefix("m")
    return X.assign(unique_id=series, cutoff=dates[cutoff], ds=dates[target]), y


def bytes_per_pending_forecast() -> float:
    X, _ = make_windows(100, n_cutoffs=2)
    is_first = X["cutoff"] == X["cutoff"].min()
    combiner = ForecastCombiner(**DATED)
    combiner.update(X[is_first])
    before = len(pickle.dumps(combiner))
    combiner.update(X[~is_first])
    return (len(pickle.dumps(combiner)) - before) / (~is_first).sum()


def horizons_table(sizes: list[int]) -> pd.DataFrame:
    rows = {}
    for n_series in sizes:
        X, y = make_windows(n_series)
        river, n_rows = river_job(X.filter(regex=r"^m\d").to_numpy(), y)
        ours, theirs = race(partial(backtest, ForecastCombiner(**DATED), X, y), river, repeats=2)
        rows[f"{n_series:,}"] = {
            "backtest, rows/s": len(y) / ours,
            "river, rows/s": n_rows / theirs,
            "ratio": (len(y) / ours) / (n_rows / theirs),
            "bytes/pending forecast": bytes_per_pending_forecast(),
        }
    return pd.DataFrame(rows).T.rename_axis(columns="series")


def run_daily_job(n_series: int, n_days: int = 9) -> None:
    """Print each day's seconds and the peak address space, until the days or the memory run out."""
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    rng = np.random.default_rng(0)
    dates = pd.date_range("2024-01-01", periods=n_days + 7)
    y = rng.normal(100, 10, (n_series, len(dates)))
    series, ahead = np.indices((n_series, 7)).reshape(2, -1)
    combiner = ForecastCombiner(**DATED)
    for day in range(n_days):
        target = day + ahead + 1
        X = pd.DataFrame(y[series, target, None] + rng.normal(size=(len(series), 3))).add_prefix(
            "m"
        )
        X = X.assign(unique_id=series, cutoff=dates[day], ds=dates[target])
        outcomes = pd.DataFrame({"unique_id": range(n_series), "ds": dates[day], "y": y[:, day]})
        start = time.process_time()
        combiner.update(X, outcomes)
        peak = re.findall(r"VmPeak:\s*(\d+) kB", Path("/proc/self/status").read_text())[0]
        print(time.process_time() - start, int(peak) * 1024 / 1e9, flush=True)


def daily_job_in(checkout: Path, n_series: int) -> dict[str, float]:
    command = [sys.executable, __file__, "--daily-job"]
    settings = os.environ | {"PYTHONPATH": str(checkout)}
    # A small job fills the cache of compiled code, and shows what the libraries take by themselves.
    for _ in range(2):
        small = subprocess.check_output([*command, "1000"], env=settings, text=True)
    run = subprocess.run([*command, str(n_series)], env=settings, capture_output=True, text=True)
    if run.returncode and "MemoryError" not in run.stderr:
        raise RuntimeError(run.stderr)
    seconds, peaks = np.loadtxt(io.StringIO(run.stdout), ndmin=2).T
    return {
        "days that fit": len(peaks),
        "peak, GB": peaks[-1],
        "with 1,000 series, GB": float(small.split()[-1]),
        "last day, s": seconds[-1],
    }


def memory_table(n_series: int, commit: str | None) -> pd.DataFrame:
    rows = {"now": daily_job_in(ROOT, n_series)}
    if commit:
        with package_at(commit) as folder:
            rows[commit] = daily_job_in(folder, n_series)
    return pd.DataFrame(rows).T


def one_row_table(n_rows: int = 2000) -> pd.DataFrame:
    X, y = make_stream(n_rows, 10)
    combiner = ForecastCombiner().fit(X, y)
    rows = [(X[t : t + 1], y[t : t + 1]) for t in range(n_rows)]

    def live_steps() -> None:
        for x, outcome in rows:
            combiner.predict(x)
            combiner.partial_fit(x, outcome)

    river, n_river_rows = river_job(X, y)
    ours, theirs = 1e6 * race(live_steps, river) / [n_rows, n_river_rows]
    return pd.DataFrame(
        {"ours, µs": ours, "river, µs": theirs, "river's steps": ours / theirs}, [10]
    )


def loop_of_aggregators(X: pd.DataFrame, y: np.ndarray) -> None:
    forecasts = X.iloc[:, :14].to_numpy()
    for (_, level), rows in X.groupby(["series", "level"]).indices.items():
        aggregator = OnlineExpertAggregator(rule="ml-poly", linearize=True, loss=Pinball(level))
        aggregator.fit(forecasts[rows], y[rows])


def quantiles_table(n_series: int) -> pd.DataFrame:
    rows = {}
    for levels in (HUB_LEVELS[3::8], HUB_LEVELS[1::2], HUB_LEVELS):
        (X, y), few = make_hub(n_series, 50, levels), make_hub(LOOPED_SERIES, 50, levels)
        jobs = partial(QuantileCombiner(**KEYS).fit, X, y), partial(loop_of_aggregators, *few)
        ours, theirs = np.array([len(y), len(few[1])]) / race(*jobs, repeats=3)
        rows[len(levels)] = {"fit, rows/s": ours, "loop, rows/s": theirs, "ratio": ours / theirs}
    return pd.DataFrame(rows).T.rename_axis(columns="levels")


def show(title: str, table: pd.DataFrame) -> None:
    text = table.to_string(float_format=lambda v: f"{v:,.0f}" if v >= 100 else f"{v:.3g}")
    print(f"{title}\n{text}\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a tenth of the series")
    parser.add_argument("--against", metavar="COMMIT", help="also run its daily job")
    parser.add_argument("--daily-job", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.daily_job:
        run_daily_job(arguments.daily_job)
        sys.exit()
    scale = 10 if arguments.small else 1
    if sys.platform == "linux":
        show(
            f"Nine daily updates of {100_000 // scale:,} series × 7 horizons × 3 models, in 4 GB",
            memory_table(100_000 // scale, arguments.against),
        )
    shapes = [(n // scale, 50, 10) for n in (2000, 20_000, 100_000)]
    shapes += [(1, 100_000, 10), (200 // scale, 50, 100), (200 // scale, 50, 1000)]
    show("ForecastCombiner beside river's EWARegressor", points_table(shapes))
    show(
        "With target_time, on 50 cutoffs × 7 horizons × 10 experts",
        horizons_table([2000 // scale, 20_000 // scale]),
    )
    show("predict and partial_fit on one array row of 10 experts", one_row_table())
    show(f"Its options, on {20_000 // scale:,} × 50 × 10", options_table(20_000 // scale))
    show(
        f"QuantileCombiner on {1000 // scale:,} series × 50 steps × 14 forecasters, beside a "
        "Pinball aggregator for each series and level",
        quantiles_table(1000 // scale),
    )
