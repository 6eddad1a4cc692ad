"""One wild outcome does no lasting harm, even if it is the first."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

from skaggregate import ForecastCombiner, QuantileCombiner

KEYS = {"series": "shop", "time": "day", "target_time": "target"}
LEVELS = np.array([0.1, 0.5, 0.9])
# Each expert's bias and noise. A lone one has no spread to judge the first outcome by.
EXPERTS = {"biased": [(8, 1), (10, 4), (12, 8)], "alone": [(1, 0.3)]}


def make_table(experts):
    rng = np.random.default_rng(0)
    day, shop, ahead = np.indices((50, 3, 2)).reshape(3, -1)
    X = pd.DataFrame({"shop": shop, "day": day, "target": day + ahead + 1})
    y = rng.normal(100, 5, (3, 52))[shop, X["target"]]
    return X.assign(**{f"m{k}": y + rng.normal(*how, len(y)) for k, how in enumerate(experts)}), y


@pytest.fixture(params=["points", "intervals", "given quantiles"])
def losses(request, issued):
    """Each row's loss against the true outcomes, when the combiner is shown others."""

    def run(X, y, shown):
        if request.param == "points":
            return (issued(ForecastCombiner(**KEYS), X, shown)[:, 0] - y) ** 2
        if request.param == "intervals":
            found = issued(ForecastCombiner(quantiles=LEVELS, **KEYS), X, shown)[:, 1:]
        else:
            long = X.merge(pd.DataFrame({"level": LEVELS}), how="cross")
            for name in X.filter(like="m"):
                long[name] += ndtri(long["level"])
            found = issued(QuantileCombiner(**KEYS), long, shown.repeat(3)).reshape(-1, 3)
        errors = y[:, None] - found
        return (errors * (LEVELS - (errors < 0))).sum(axis=1)

    return run


@pytest.mark.parametrize("n_spoiled", [1, 3])
@pytest.mark.parametrize(
    ("experts", "value"), [("biased", -999), ("biased", 1e4), ("biased", -1e50), ("alone", 0)]
)
def test_a_wild_first_outcome_does_no_more_harm_than_a_later_one(losses, experts, value, n_spoiled):
    X, y = make_table(EXPERTS[experts])
    is_hit = X["shop"] < n_spoiled
    clean, first, later = (
        losses(X, y, np.where(is_hit & (X["target"] == target), value, y))[is_hit & (X["day"] > 9)]
        for target in (0, 1, 6)
    )
    assert first.mean() < 1.15 * later.mean()
    assert later.mean() < 1.15 * clean.mean()


def test_errors_that_stay_wild_come_to_be_believed(issued):
    X, y = make_table(EXPERTS["biased"])
    y = y + 5000 * (X["target"] > 10)
    errors = issued(ForecastCombiner(**KEYS), X, y)[:, 0] - y
    assert np.abs(errors[X["day"] > 40]).mean() < 1000
