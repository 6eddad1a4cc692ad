"""Kernels give the same results as plain Python as they do compiled."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skaggregate import ForecastCombiner, OnlineExpertAggregator, QuantileCombiner, backtest
from skaggregate._engine import jit
from skaggregate._engine.plain import run_plain
from skaggregate._engine.vector import lesser
from skaggregate.losses import Huber, Pinball
from skaggregate.rules._names import RULES

REGRESSION = ["squared_error", "absolute_error", "absolute_percentage_error", Pinball(0.3), Huber()]
CLASSIFICATION = ["brier", "log_loss", "zero_one"]


@pytest.fixture
def on_both_paths(monkeypatch, forget_compiled_code):
    def call(function):
        monkeypatch.setenv("SKAGGREGATE_COMPILE", "always")
        compiled = function()
        with monkeypatch.context() as patch:
            patch.setenv("SKAGGREGATE_COMPILE", "never")
            forget_compiled_code(patch)
            return compiled, function()

    return call


def streams(loss):
    """Forecasts in general position with sleepers and a fault, and coarse ones full of ties."""
    rng, n_rows = np.random.default_rng(0), 12
    for n_experts, coarse in [(5, False), (3, True), (6, True)]:
        if loss in CLASSIFICATION:
            y = np.arange(n_rows) % 3
            X = rng.dirichlet(np.ones(3), (n_rows, n_experts))
            X = rng.multinomial(n_experts - 1, X) / (n_experts - 1) if coarse else X
        else:
            y = rng.integers(1, 4, n_rows) / 10
            X = rng.integers(1, 4, (n_rows, n_experts)) / 10
            X[0], y[0] = np.resize([0.1, 0.2, 0.3], n_experts), 0.2  # the mean hits the outcome
            if not coarse:
                X += rng.normal(0, 0.1, X.shape)
                X[5, 1] = 100
        X[3::4, 0] = np.nan
        yield X, y


def assert_agreement(on_both_paths, loss, **settings):
    for X, y in streams(loss):
        aggregator = OnlineExpertAggregator(loss=loss, **settings)
        compiled, plain = on_both_paths(lambda: backtest(aggregator, X, y))  # noqa: B023
        assert_allclose(plain.weights, compiled.weights, rtol=0, atol=1e-12)
        assert_allclose(plain.predictions, compiled.predictions, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("loss", REGRESSION + CLASSIFICATION, ids=str)
def test_every_rule_and_loss_agrees(on_both_paths, rule, loss):
    assert_agreement(on_both_paths, loss, rule=rule)
    if loss != "zero_one":
        assert_agreement(on_both_paths, loss, rule=rule, linearize=True)


@pytest.mark.parametrize("combine", ["leader", "sample", "median"])
@pytest.mark.parametrize("loss", ["squared_error", "absolute_error"])
def test_every_way_to_combine_agrees(on_both_paths, combine, loss):
    assert_agreement(on_both_paths, loss, combine=combine, random_state=0)


def panels(n_rows=180):
    """Forecasts in general position with sleepers and a fault, and small counts full of ties."""
    rng, rows = np.random.default_rng(0), np.arange(n_rows)
    for n_experts, coarse in [(5, False), (2, True), (5, True)]:
        y = rng.normal(3, 1, n_rows // 3).repeat(3)
        X = y[:, None] + rng.normal(size=(n_rows, n_experts))
        X, y = (X.round(), np.maximum(y.round(), 1)) if coarse else (X, y)
        X[3::4, 0], X[50, 1] = np.nan, 1e4
        keys = {"shop": rows // 3 % 2, "day": rows // 6, "level": (rows % 3 * 4 + 1) / 10}
        yield pd.DataFrame(X).add_prefix("x"), pd.DataFrame(keys), y


def issued_live(combiner, method, X, y):
    issued = []
    for start in range(0, len(y), 30):
        rows = slice(start, start + 30)
        issued.append(getattr(combiner, method)(X[rows]))
        combiner.partial_fit(X[rows], y[rows])
    return np.concatenate([*issued, combiner.weights_], axis=None)


def assert_combiners_agree(on_both_paths, make, method, X, y):
    compiled, plain = on_both_paths(lambda: issued_live(make(), method, X, y))
    assert_allclose(plain, compiled, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("loss", REGRESSION, ids=str)
@pytest.mark.parametrize(
    ("settings", "method"),
    [
        ({}, "predict"),
        ({"series": "shop", "time": "day", "delay": 2}, "predict"),
        ({"series": "shop", "quantiles": [0.1, 0.5, 0.9]}, "predict_quantiles"),
    ],
    ids=["one series", "late panel", "quantiles"],
)
def test_the_forecast_combiner_agrees(on_both_paths, loss, settings, method):
    for X, keys, y in panels():
        make = partial(ForecastCombiner, list(X), loss=loss, **settings)
        assert_combiners_agree(on_both_paths, make, method, X.join(keys), y)


@pytest.mark.parametrize("delay", [0, 2])
def test_the_quantile_combiner_agrees(on_both_paths, delay):
    for X, keys, y in panels():
        make = partial(QuantileCombiner, series="shop", time="day", delay=delay)
        assert_combiners_agree(on_both_paths, make, "predict", X.join(keys), y)


def test_rounding_does_not_pick_the_leader():
    X, y = [[0.1, 0.3], [0.2, 0.2], [0.3, 0.1]] * 3, [0.0] * 9
    for order in ([0, 1], [1, 0]):
        aggregator = OnlineExpertAggregator(loss="absolute_error", loss_bound=1, combine="leader")
        assert aggregator.fit(np.take(X, order, axis=1), y).predict([[1, 2]]) == 1


@pytest.mark.parametrize("n_experts", range(3, 12))
@pytest.mark.parametrize("settings", [{}, {"linearize": True}], ids=str)
def test_rounding_does_not_set_the_scale(n_experts, settings):
    X = np.full((1, n_experts), 0.7)
    X[0, 0] = np.nan
    weights = OnlineExpertAggregator(**settings).fit(X, [0.1]).weights_
    assert_allclose(weights, 1 / n_experts)


@pytest.mark.parametrize("n_experts", range(3, 12))
def test_a_mean_on_the_outcome_has_no_gradient(n_experts):
    X = [np.linspace(-0.3, 0.3, n_experts)]
    assert_allclose(OnlineExpertAggregator(linearize=True).fit(X, [0]).weights_, 1 / n_experts)


HUGE = 1e300


def hazards(zero, out):
    nothing = 0.0
    out[0], out[1], out[2] = math.log(zero), math.log(zero - 1), math.sqrt(zero - 1)
    out[3], out[4], out[5] = math.exp(1000 + zero), 1 / nothing, nothing / zero
    out[6], out[7], out[8] = HUGE**2, 1 / math.tanh(zero), math.log1p(zero - 1)
    out[9], out[10] = 1 / float(out.size - 11), lesser(zero, 1.0)


def test_plain_arithmetic_neither_raises_nor_warns(monkeypatch):
    monkeypatch.setenv("SKAGGREGATE_COMPILE", "always")
    entry, compiled, plain = jit.compile_entry(hazards), np.empty(11), np.empty(11)
    entry(0.0, compiled)
    run_plain(entry.plain, (0.0, plain))
    assert not np.isfinite(compiled[:-1]).any()
    assert_array_equal(plain, compiled)
