"""Time short jobs in this checkout and in an earlier commit, for `speed.py --against`.

Each side has processes of its own, and a cache of compiled code that its first process fills.
 Run as a script, this file times whichever skaggregate is on the path.
"""

import io
import json
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from river.linear_model import LinearRegression

import skaggregate
from skaggregate import OnlineExpertAggregator, RiverExpert, as_river, backtest

ROOT = Path(__file__).resolve().parent.parent


def make_jobs() -> dict[str, Callable[[], object]]:
    rng = np.random.default_rng(0)
    y = rng.normal(size=100_000)
    long = y[:, None] + rng.normal(size=(len(y), 10))
    wide = y[:1000, None] + rng.normal(size=(1000, 1000))
    frame = pd.DataFrame(wide).add_prefix("model_")
    probabilities = rng.random((20_000, 10))

    def fit(X: object, n_rows: int) -> OnlineExpertAggregator:
        return OnlineExpertAggregator().fit(X, y[:n_rows])

    def fit_classes() -> None:
        OnlineExpertAggregator(loss="brier").fit(probabilities, y[:20_000] > 0)

    readers = [lambda X, i=i: X[:, i] for i in range(10)]
    learners = [RiverExpert(LinearRegression()) for _ in range(3)]
    dicts = [dict(enumerate(row)) for row in long[:300].tolist()]

    def row_by_row(*experts: object, **settings: object) -> None:
        aggregator = OnlineExpertAggregator(*experts, **settings)
        for t in range(1000):
            aggregator.predict(long[t : t + 1])
            aggregator.partial_fit(long[t : t + 1], y[t : t + 1])

    def issued(*experts: object) -> None:
        aggregator = OnlineExpertAggregator(*experts)
        for t in range(1000):
            aggregator.partial_fit_issued(aggregator.issue(long[t : t + 1]), y[t : t + 1])

    def replay(X: object, delay: int, *experts: object, **settings: object) -> None:
        backtest(OnlineExpertAggregator(*experts, **settings), X, y[: len(X)], delay=delay)

    def in_river() -> None:
        model = as_river(OnlineExpertAggregator(learners, expert_training="online"))
        for row, outcome in zip(dicts, y.tolist(), strict=False):
            model.predict_one(row)
            model.learn_one(row, outcome)

    return {
        "fit, 100,000 × 10": lambda: fit(long, 100_000),
        "fit, 1,000 × 1,000": lambda: fit(wide, 1000),
        "the same as a frame": lambda: fit(frame, 1000),
        "the same, then remove_expert": lambda: fit(wide, 1000).remove_expert("x0"),
        "fit, 100 × 10": lambda: fit(long[:100], 100),
        "fit on probabilities, 20,000 × 10": fit_classes,
        "1,000 rounds, row by row": row_by_row,
        "the same with models": lambda: row_by_row(readers),
        "the same with a stack": lambda: row_by_row(stack=True),
        "1,000 rounds, issued": issued,
        "the same, issued by models": lambda: issued(readers),
        "backtest, 5,000 × 10, late": lambda: replay(long[:5000], 10),
        "the same with a stack, late": lambda: replay(long[:5000], 10, readers, stack=True),
        "the same with a stack, at once": lambda: replay(long[:5000], 0, readers, stack=True),
        "backtest of river's learners": lambda: replay(
            dicts, 0, learners, expert_training="online"
        ),
        "as_river, 300 rows": in_river,
        "backtest, 1,000 × 1,000": lambda: backtest(OnlineExpertAggregator(), wide, y[:1000]),
    }


def least_milliseconds(job: Callable[[], object]) -> float:
    times = []
    for _ in range(7):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return 1000 * min(times)


def time_in(checkout: Path, cache: Path) -> pd.Series:
    settings = {
        "PYTHONPATH": str(checkout),
        "NUMBA_CACHE_DIR": str(cache),
        "SKAGGREGATE_COMPILE": "always",
    }
    output = subprocess.check_output([sys.executable, __file__], env=os.environ | settings)
    source, times = json.loads(output)
    if not Path(source).resolve().is_relative_to(checkout.resolve()):
        raise RuntimeError(f"Meant to time {checkout}, but Python found {source}.")
    return pd.Series(times)


@contextmanager
def package_at(commit: str) -> Iterator[Path]:
    """A temporary folder that holds the package as it was."""
    command = ["git", "archive", "--format=zip", commit, "skaggregate"]
    archive = subprocess.check_output(command, cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        yield Path(folder)


def compare_with(commit: str, n_turns: int = 3) -> pd.DataFrame:
    """Milliseconds of processor time: the least of several processes, which take turns."""
    with package_at(commit) as folder:
        earlier = []
        now = []
        for _ in range(1 + n_turns):
            earlier.append(time_in(folder, cache=folder / "earlier"))
            now.append(time_in(ROOT, cache=folder / "now"))
    # The first turn only fills the caches.
    table = pd.DataFrame(
        {commit: pd.DataFrame(earlier[1:]).min(), "now": pd.DataFrame(now[1:]).min()}
    )
    return table.assign(ratio=table["now"] / table[commit])


if __name__ == "__main__":
    times = {name: least_milliseconds(job) for name, job in make_jobs().items()}
    print(json.dumps([skaggregate.__file__, times]))
