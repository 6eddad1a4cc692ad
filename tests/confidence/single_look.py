"""Pairs of equally good forecasters, and how often a single look tells them apart.

Run this file for the full table: python tests/confidence/single_look.py
"""

import numpy as np
import pandas as pd

from skaggregate._confidence.compare import Comparison


def errors_ahead(shocks, delay):
    """Of forecasts delay + 1 steps ahead, each of which shares `delay` shocks with the last."""
    walk = shocks.cumsum(axis=0)
    return walk[delay + 1 :] - walk[: -delay - 1]


def gaussian(rng, n_steps, delay):
    return errors_ahead(rng.normal(size=(n_steps + delay + 1, 1, 2)), delay) ** 2


def student(rng, n_steps, delay):
    return errors_ahead(rng.standard_t(3, size=(n_steps + delay + 1, 1, 2)), delay) ** 2


def wrong_labels(rng, n_steps, delay):
    return 1.0 * (gaussian(rng, n_steps, delay) > delay + 1)


def shared_shocks(rng, n_steps, delay):
    """20 series of unlike sizes, with 30% of their rows missing."""
    n_shocks = n_steps + delay + 1
    shocks = rng.normal(size=(n_shocks, 1, 2)) + rng.normal(size=(n_shocks, 20, 2))
    losses = (errors_ahead(shocks, delay) * rng.lognormal(size=(20, 1))) ** 2
    return np.where(rng.random((n_steps, 20, 1)) < 0.3, np.nan, losses)


def all_horizons(rng, n_steps, delay):
    """Each step forecasts the horizons from 1 to delay + 1."""
    shocks = rng.normal(size=(n_steps + delay + 1, 2))
    return np.stack([errors_ahead(shocks, lag)[:n_steps] for lag in range(delay + 1)], axis=1) ** 2


def opposite_biases(rng, n_steps, delay):
    """The hardest overlap: the difference is linear in the shared error, so it lingers most."""
    errors = errors_ahead(rng.normal(size=(n_steps + delay + 1, 1, 1)), delay)
    return (errors + np.array([1, -1])) ** 2


def slow_drift(rng, n_steps, delay):
    """One forecaster leads for spells of about 20 steps, which no delay declares."""
    lead = pd.Series(rng.normal(size=n_steps + 100)).ewm(alpha=0.05).mean().to_numpy()[100:]
    return gaussian(rng, n_steps, delay) + 4 * (delay + 1) * lead[:, None, None] * [1, -1]


COVERED = [gaussian, student, wrong_labels, shared_shocks, all_horizons, opposite_biases]
SIZES = [(8, 0), (12, 6), (24, 2), (40, 0), (40, 3), (40, 12), (200, 0), (200, 12), (1000, 12)]


def error_rate(draw, n_steps, delay, n_runs):
    """A draw is steps × rows of a step × 2. All the runs go in one table, as its columns."""
    rng = np.random.default_rng(0)
    runs = np.array([draw(rng, n_steps, delay) for _ in range(n_runs)])
    differences = pd.DataFrame((runs[..., 0] - runs[..., 1]).reshape(n_runs, -1).T)
    steps = np.arange(n_steps).repeat(runs.shape[2])
    comparison = Comparison(differences.assign(zero=0.0), bound=None, steps=steps, delay=delay)
    table = comparison.table("zero", 0.95, anytime=False)
    return ((table["lower"] > 0) | (table["upper"] < 0)).mean()


if __name__ == "__main__":
    print("Share of 2000 runs that tell equals apart at 95%, by steps/delay")
    print(" " * 15, *(f"{f'{n_steps}/{delay}':>7}" for n_steps, delay in SIZES))
    for draw in [*COVERED, slow_drift]:
        rates = [f"{error_rate(draw, n_steps, delay, 2000):7.1%}" for n_steps, delay in SIZES]
        print(f"{draw.__name__:15}", *rates)
