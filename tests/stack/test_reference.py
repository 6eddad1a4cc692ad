"""The public estimator gives the numbers of the plain NumPy stack in plain_stack.py."""

import functools
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from skaggregate import OnlineExpertAggregator, backtest
from skaggregate.losses import Pinball

ReferenceStack = runpy.run_path(str(Path(__file__).with_name("plain_stack.py")))["Stack"]
N_ROWS = 260
LOSSES = {"numbers": "squared_error", "quantile": Pinball(0.8), "classes": "brier"}


@functools.cache
def make_stream(task):
    """Each feature matters in its own way, the level shifts half way, and experts fall asleep."""
    rng, n = np.random.default_rng(0), N_ROWS
    shop = rng.choice(["north", "south", "east"], n)
    size, curve, noise = rng.normal(size=(3, n))
    has_gap = (rng.random(n) < 0.2) & (np.arange(n) > 5)
    X = pd.DataFrame(
        {"shop": shop, "size": np.where(has_gap, np.nan, -size), "curve": curve, "noise": noise}
    )
    unseen = 2 * size + curve**2 + 3 * has_gap - 4 * (shop == "east") + (np.arange(n) > n // 2)
    signal = 3 * rng.normal(size=(n, 1, 3))
    knows = (shop[:, None] == ["north", "south", "nowhere"])[:, :, None]
    said = signal + rng.normal(size=(n, 3, 3)) * np.where(knows, 0.2, 3)
    truth = signal[:, 0] + 2 * np.outer(unseen - 1, [1, 0, -1]) + 0.3 * rng.normal(size=(n, 3))
    if task == "classes":
        forecasts, y = softmax(said, axis=2), truth.argmax(axis=1)
    else:
        forecasts, y = said[:, :, :1], truth[:, 0]
    forecasts[rng.random(n) < 0.2, 2] = np.nan
    forecasts[60:90, 0] = np.nan
    return X, forecasts, y, rng.choice([0.0, 0.5, 1.0, 3.0], n, p=[0.05, 0.3, 0.45, 0.2])


@functools.cache
def expected(task, delay, is_weighted):
    X, forecasts, y, weights = make_stream(task)
    n_classes = 3 if task == "classes" else None
    stack = ReferenceStack(3, n_classes, quantile=0.8 if task == "quantile" else None)
    rows, issued = X.to_dict("records"), []
    for t in range(N_ROWS):
        issued.append(stack.forecast(forecasts[t], rows[t]))
        if (s := t - delay) >= 0:
            stack.learn(forecasts[s], rows[s], y[s], weights[s] if is_weighted else 1, issued[s][1])
    admitted = {candidate.column for candidate in stack.screen.admitted}
    assert admitted >= {"shop", "size"}, "the stream must put features to use"
    assert "noise" not in admitted
    trust = [stack.propose(forecasts[t], rows[t])[0] for t in range(N_ROWS)]
    return np.array([forecast for forecast, _ in issued]).squeeze(), np.array(trust)


def aggregator(task):
    columns = make_stream(task)[1].swapaxes(0, 1).squeeze()
    experts = [lambda X, column=column: column[X.index] for column in columns]
    return OnlineExpertAggregator(experts, loss=LOSSES[task], stack=True)


@pytest.mark.parametrize(("delay", "is_weighted"), [(0, False), (20, True)])
@pytest.mark.parametrize("task", LOSSES)
def test_a_backtest(task, delay, is_weighted):
    X, _, y, weights = make_stream(task)
    weights = weights if is_weighted else None
    result = backtest(aggregator(task), X, y, delay=delay, sample_weight=weights)
    assert_allclose(result.forecasts[:, -1], expected(task, delay, is_weighted)[0], atol=1e-8)


@pytest.mark.parametrize("task", ["numbers", "classes"])
def test_late_labels_through_issue(task):
    X, _, y, weights = make_stream(task)
    declared = {"classes": [0, 1, 2]} if task == "classes" else {}
    agg, records = aggregator(task), []
    for t in range(N_ROWS):
        records.append(agg.issue(X[t : t + 1]))
        if (s := t - 20) >= 0:
            agg.partial_fit_issued(records[s], y[[s]], sample_weight=weights[[s]], **declared)
    said = pd.concat([record.forecasts for record in records])["stack"]
    assert_allclose(said, expected(task, 20, True)[0], atol=1e-8)


@pytest.mark.parametrize("task", ["numbers", "classes"])
def test_the_gates_weights_after_fit(task):
    X, _, y, _ = make_stream(task)
    found = aggregator(task).fit(X, y).stack_weights(X)
    assert_allclose(found, expected(task, 0, False)[1], atol=1e-8)
