"""Both combiners issue what the plain statement of their method in plain_combiner.py does."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

from skaggregate import ForecastCombiner, QuantileCombiner
from skaggregate.losses import Pinball

Reference = runpy.run_path(str(Path(__file__).with_name("plain_combiner.py")))["Reference"]

N_EXPERTS = 4
KEYS = {"series": "shop", "time": "day", "target_time": "target", "bounds": None}
# Times, series and horizons, and the delay.
SHAPES = {
    "one series": ((90, 1, 1), 0),
    "late": ((30, 3, 1), 2),
    "horizons": ((16, 4, 5), 1),
    "wide": ((14, 30, 1), 0),
}


def make_panel(shape, levels=(0.5,)):
    """Series of many sizes, with biases, sleepers, a holiday, a wild outcome and a slump."""
    rng = np.random.default_rng(0)
    n_times, n_series, n_horizons = shape
    day, shop, ahead = np.indices(shape)
    target = day + ahead + 1
    truth = 50 + rng.normal(size=(n_times + n_horizons, n_series)).cumsum(axis=0)
    y = truth[target, shop] + 12 * (target == 10)
    errors = rng.normal(size=(*shape, 1, N_EXPERTS)) * rng.uniform(
        0.3, 2, (n_series, 1, 1, N_EXPERTS)
    )
    errors = errors + np.sin(shop)[..., None, None] + np.outer(ndtri(levels), [0.5, 1, 1.5, 3])
    forecasts = truth[day, shop][..., None, None] + errors
    forecasts[..., 2:][rng.random((*shape, len(levels), 2)) < 0.2] = np.nan
    size = 3.0 ** (shop % 5) * np.where(target > 0.9 * n_times, 0.3, 1)
    y = size * np.where((target == 7) & (shop == 0), 1e4, y)

    rows = np.arange(y.size).repeat(len(levels))
    X = pd.DataFrame({"day": day.ravel(), "shop": shop.ravel(), "target": target.ravel()}).iloc[
        rows
    ]
    forecasts *= size[..., None, None]
    X[list("abcd")] = forecasts.reshape(-1, N_EXPERTS)
    weights = rng.uniform(0.5, 2, shape)
    return (X, y.ravel()[rows], weights.ravel()[rows]), (forecasts, y, weights)


@pytest.mark.parametrize(
    ("name", "loss", "correct"),
    [
        *((name, "squared_error", True) for name in SHAPES),
        ("one series", Pinball(0.8), True),
        ("late", "absolute_percentage_error", True),
        ("late", "squared_error", "lasting"),
    ],
    ids=str,
)
def test_points_and_intervals(issued, name, loss, correct):
    shape, delay = SHAPES[name]
    table, arrays = make_panel(shape)
    levels = [0.05, 0.3, 0.9]
    combiner = ForecastCombiner(quantiles=levels, loss=loss, correct=correct, delay=delay, **KEYS)
    reference = Reference(N_EXPERTS, levels, loss=loss, is_lasting=correct == "lasting")
    expected = reference.replay(*arrays, delay)
    assert_allclose(issued(combiner, *table), expected.reshape(-1, 4), rtol=1e-8)


@pytest.mark.parametrize("name", SHAPES)
def test_given_quantiles(issued, name):
    shape, delay = SHAPES[name]
    levels = [0.1, 0.5, 0.8]
    (X, *rest), arrays = make_panel(shape, levels)
    X["level"] = np.resize(levels, len(X))
    expected = Reference(N_EXPERTS, levels, are_given=True).replay(*arrays, delay)
    found = issued(QuantileCombiner(delay=delay, **KEYS), X, *rest)
    assert_allclose(found.ravel(), expected.ravel(), rtol=1e-8)
