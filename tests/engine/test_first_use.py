"""Which jobs compile, and what `python -m skaggregate warm` leaves for them to compile."""

import os
import pickle
import subprocess
import sys
import warnings

import numba
import numpy as np
import pandas as pd
import pytest

from skaggregate import (
    ForecastCombiner,
    OnlineExpertAggregator,
    QuantileCombiner,
    backtest,
    oracles,
    play,
)
from skaggregate._combiner import method
from skaggregate._engine import jit, loop
from skaggregate._engine.cache import DiskCache
from skaggregate._warming import JOBS
from skaggregate.losses import Huber, Loss
from skaggregate.rules import Rule
from skaggregate.rules._names import RULES


def python(*arguments, **settings):
    command, environment = [sys.executable, *arguments], os.environ | settings
    return subprocess.run(command, capture_output=True, text=True, env=environment)


SMALL_JOBS = """
import logging
logging.basicConfig(level=logging.INFO)
import pandas as pd
from skaggregate import ForecastCombiner, OnlineExpertAggregator, QuantileCombiner
X, y = pd.DataFrame({"a": [1.0] * 299 + [None], "b": 2.0}), [1.0] * 300
print(OnlineExpertAggregator(rule="ml-poly", confidence=0.95).fit(X, y).predict(X[-2:]))
print(ForecastCombiner(quantiles=[0.1, 0.9], delay=1).fit(X, y).predict(X[:1]).round(1))
X["level"] = 0.5
print(QuantileCombiner().fit(X, y).predict(X[:1]).round(1))
"""


@pytest.mark.parametrize("disabled", ["0", "1"])
def test_small_first_jobs_compile_nothing(tmp_path, disabled):
    settings = {"SKAGGREGATE_COMPILE": "", "NUMBA_DISABLE_JIT": disabled}
    result = python("-W", "error", "-c", SMALL_JOBS, NUMBA_CACHE_DIR=str(tmp_path), **settings)
    assert (result.stdout, result.stderr) == ("[1. 2.]\n[1.]\n[1.]\n", "")
    assert not list(tmp_path.rglob("*.nbi"))


class CompilesError(Exception):
    pass


@pytest.fixture
def plain_calls(monkeypatch, forget_compiled_code):
    """As in a new process with an empty cache, but that a compilation raises."""

    def compile_it(*args, **options):
        raise CompilesError

    def run_plain(function, args, run=jit.run_plain):
        calls.append(function.__name__)
        return run(function, args)

    calls = []
    forget_compiled_code(monkeypatch)
    monkeypatch.setenv("SKAGGREGATE_COMPILE", "auto")
    monkeypatch.setattr(DiskCache, "may_hold_code", lambda _: False)
    monkeypatch.setattr(jit.Entry, "_dispatcher", compile_it)
    monkeypatch.setattr(jit, "run_plain", run_plain)
    monkeypatch.setattr(loop, "_entry", loop._entry.__wrapped__)
    for budget in (method._BUDGET, RULES["hedge"]._kernels.weigh.entry.budget):
        monkeypatch.setattr(budget, "spent", 0.0)
    return calls


@pytest.mark.parametrize(
    ("estimator", "n_rows"),
    [
        (OnlineExpertAggregator(), 100_000),
        (OnlineExpertAggregator(rule="tracking"), 10_000),
        (ForecastCombiner(), 10_000),
    ],
    ids=str,
)
def test_a_long_job_compiles_before_its_first_round(plain_calls, estimator, n_rows):
    with pytest.raises(CompilesError):
        estimator.fit(np.ones((n_rows, 3)), np.ones(n_rows))
    assert all(name.startswith("_weigh") for name in plain_calls)


def test_a_services_kernels_add_up_their_time(plain_calls, monkeypatch):
    ticks = iter(np.arange(10_000) / 64)
    monkeypatch.setattr(jit.time, "thread_time", lambda: next(ticks))
    combiner = ForecastCombiner()
    with pytest.raises(CompilesError):
        for _ in range(100):
            combiner.partial_fit([[1.0, 2.0]], [1.0])
    assert len(plain_calls) == 64 * method._BUDGET.patience
    assert len(set(plain_calls)) > 1


def test_warm_fills_the_cache(tmp_path):
    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "SKAGGREGATE_COMPILE": "auto"}
    result = python("-m", "skaggregate", "warm", "oracles", **settings)
    assert result.returncode == 0, result.stderr
    assert list(tmp_path.rglob("*_fill_table*.nbc"))


class Quartic(Loss):
    def __call__(self, y_true, y_pred):
        return (y_pred - y_true) ** 4

    def gradient(self, y_true, y_pred):
        return 4 * (y_pred - y_true) ** 3


class Latest(Rule):
    def start(self, prior):
        return prior

    def update(self, state, losses):
        return 1.0 * (losses == losses.min())

    def weights(self, state):
        return state


def layouts(X):
    """The same numbers, in each of the ways that the compiler tells apart."""
    locked = X.copy()
    locked.flags.writeable = False
    strided = np.repeat(X, 2, axis=1)[:, ::2]
    return X, locked, strided, np.asfortranarray(X), X.astype(np.float32), pd.DataFrame(X)


def use_the_aggregator(X, y, probabilities, labels):
    for rule in [*RULES, Latest()]:
        for settings in [{}, {"loss": Huber()}, {"loss": Quartic(), "linearize": True}]:
            aggregator = OnlineExpertAggregator(rule=rule, **settings).fit(X, y)
            pickle.loads(pickle.dumps(aggregator)).predict(X)
            if isinstance(rule, str):
                aggregator.remove_expert("x1")
        OnlineExpertAggregator(rule=rule, loss="log_loss").fit(probabilities, labels)
        for settings in [{"combine": "sample"}, {"combine": "leader", "loss_bound": 1}]:
            backtest(OnlineExpertAggregator(rule=rule, **settings), X, y, delay=1)
        play(probabilities, rule)
    for table in layouts(X):
        OnlineExpertAggregator(confidence=0.95).fit(table, y).partial_fit(table[:1], y[:1])
    for table in layouts(probabilities):
        OnlineExpertAggregator(loss="brier").fit(table, labels).predict_proba(table)
        oracles.best_sequence(table, y, n_switches=1)


def use_the_combiners(X, y):
    rows, locked = np.arange(len(y)), layouts(y[:, None])[1][:, 0]
    for table in layouts(X):
        ForecastCombiner().fit(table, locked).partial_fit(table[:1], y[:1]).predict(table)
    frame = pd.DataFrame(X).add_prefix("x").assign(shop=rows % 2, day=rows // 4)
    keys = {"series": "shop", "time": "day"}
    for settings in [
        {"quantiles": [0.5]},
        {"quantiles": [0.1, 0.9], "delay": np.int32(2), "loss": "absolute_error", **keys},
        {"correct": "lasting", "bounds": (0, 9), "experts": ["x0"], **keys},
        {"correct": False, **keys},
    ]:
        combiner = ForecastCombiner(**settings).fit(frame, y, sample_weight=rows + 1)
        combiner = pickle.loads(pickle.dumps(combiner))
        combiner.explain(frame[:1]), combiner.predict(frame), combiner.summary()
    frame["level"] = np.where(rows % 4 < 2, 0.1, 0.9)
    QuantileCombiner(delay=1, **keys).fit(frame, y[rows // 4]).predict(frame)


def test_nothing_is_left_to_compile_after_warm(monkeypatch, forget_compiled_code):
    def note(self, steps, *args):
        name = f"{self.function.__module__}.{self.function.__name__}"
        needed.add((name, tuple(map(numba.typeof, args))))
        return jit.run_plain(self.plain, args)

    needed = set()
    forget_compiled_code(monkeypatch)
    monkeypatch.setattr(jit.Entry, "run", note)
    for job in JOBS.values():
        job()
    warmed, needed = needed, set()

    rng = np.random.default_rng(0)
    probabilities, y = rng.random((12, 4)), rng.random(12) + 1
    X = y[:, None] + probabilities
    X[3::4, 0], X[5, 1], X[6, 1:] = np.nan, 1e6, 1e9
    with warnings.catch_warnings(action="ignore"):
        use_the_aggregator(X, y, probabilities, np.arange(12) % 2)
        use_the_combiners(X, y)
    assert len(needed) > 2 * len(RULES)
    assert needed - warmed == set()
