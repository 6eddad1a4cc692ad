"""Streams of equally good experts, and how often a look after every row would drop one.

Run this file for the full table: python tests/confidence/equal_experts.py
"""

import numpy as np

from skaggregate._confidence.contest import Contest, Tally


def coins(rng, n):
    return (rng.random((n, 4)) < 0.3).astype(float)


def rare_against_steady(rng, n):
    return np.column_stack([rng.random(n) < 0.02, np.full(n, 0.02)])


def gaussian(rng, n):
    return (rng.normal(size=(n, 1)) + rng.normal(size=(n, 4))) ** 2


def student(rng, n):
    return rng.standard_t(3, (n, 4)) ** 2


def cauchy(rng, n):
    return np.abs(rng.standard_cauchy((n, 4)))


def heavy_against_light(rng, n):
    return np.column_stack([rng.standard_t(3, n) ** 2 / 3, rng.normal(size=n) ** 2])


def lognormal_against_steady(rng, n):
    return np.column_stack([rng.lognormal(size=n), np.full(n, np.exp(0.5))])


def near_duplicates(rng, n):
    return (rng.normal(size=(n, 1)) + (rng.random((n, 4)) < 0.01) * rng.normal(size=(n, 4))) ** 2


def lopsided_duplicates(rng, n):
    """One is a little worse on nearly every row, and the other much worse on a few."""
    shared = rng.normal(size=n) ** 2
    return np.column_stack([shared + 0.02, shared + 2.0 * (rng.random(n) < 0.01)])


def sleepers(rng, n, draw=gaussian):
    """Hard rows come in spells, and the first expert sleeps through them."""
    hard = np.arange(n) // 50 % 2 == 1
    losses = draw(rng, n) * np.where(hard, 1.0, 0.1)[:, None]
    losses[hard, 0] = np.nan
    return np.where(rng.random(losses.shape) < 0.3, np.nan, losses)


def sleeping_coins(rng, n):
    return sleepers(rng, n, coins)


def lingering(rng, n):
    """Errors of forecasts 12 steps ahead, each of which shares 11 shocks with the last."""
    walk = rng.normal(size=(n + 12, 2)).cumsum(axis=0)
    return (walk[12:] - walk[:-12]) ** 2


BOUNDED = [coins, rare_against_steady, sleeping_coins]
UNBOUNDED = [
    *(coins, gaussian, student, cauchy, heavy_against_light, lognormal_against_steady),
    *(near_duplicates, lopsided_duplicates, sleepers),
]
BEYOND_THE_GUARANTEE = [rare_against_steady, lingering]


def dropped_after_each_row(losses, confidence, bound):
    """Whether any pair is told apart, for all rows at once."""
    first, second = np.tril_indices(losses.shape[1], -1)
    tally = Tally.of_each_row(losses[:, first], losses[:, second]).running()
    risks = (1 - confidence) * Contest.start(losses.shape[1]).shares
    # For speed: as ψ(λ) ≥ λ² / 2, the evidence is below exp(S² / 2V).
    close = (tally.total**2 > -2 * np.log(risks) * tally.norms[:, 0] ** 2).any(axis=1)
    evidence = Tally(*(part[close] for part in tally)).log_evidence(bound)
    close[close] = (evidence >= -np.log(risks)).any(axis=1)
    return close


def drop_rate(draw, confidence, bound, n_runs, n_rows):
    rng = np.random.default_rng(0)
    runs = (dropped_after_each_row(draw(rng, n_rows), confidence, bound) for _ in range(n_runs))
    return np.mean([run.any() for run in runs])


if __name__ == "__main__":
    print("Share of 500 runs of 3000 rows that ever drop an expert, at 95% and at 80%")
    for bound, draws in [(1.0, BOUNDED), (None, UNBOUNDED + BEYOND_THE_GUARANTEE)]:
        for draw in draws:
            rates = [f"{drop_rate(draw, level, bound, 500, 3000):7.1%}" for level in (0.95, 0.8)]
            print(f"{draw.__name__:26} bound={bound!s:5}", *rates)
