"""Intervals around point forecasts, and forecasters' own quantiles."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtri

from skaggregate import ForecastCombiner, QuantileCombiner
from skaggregate.exceptions import NoForecastWarning

N = 6000
T = np.arange(N)
HOSTILE = {
    "bursts": lambda noise: noise * np.where(T // 150 % 2, 100, 0.01),
    "ever growing": lambda noise: noise * 1.01**T,
    "jumps": lambda noise: noise + 50 * (-1) ** (T // 37),
    "heavy tails": lambda noise: noise / np.roll(noise, 7),
    "a spike every fourth row": lambda noise: noise * 1e-3 + (T % 4 == 0),
    "mostly zeros": lambda noise: np.maximum(noise - 0.3, 0),
}


@pytest.mark.parametrize("delay", [0, 5])
@pytest.mark.parametrize("name", HOSTILE)
def test_long_run_coverage_on_hostile_sequences(issued, name, delay):
    y = HOSTILE[name](np.random.default_rng(0).normal(size=N))
    combiner = ForecastCombiner(quantiles=[0.025, 0.1, 0.9, 0.975], delay=delay)
    q = issued(combiner, np.tile([0.1, 0.2, 0.4], (N, 1)), y)[:, 1:]
    assert (np.diff(q) >= 0).all()
    assert ((q[:, 1] <= y) & (y <= q[:, 2])).mean() == pytest.approx(0.8, abs=0.02)
    assert ((q[:, 0] <= y) & (y <= q[:, 3])).mean() == pytest.approx(0.95, abs=0.02)


def test_long_run_coverage_against_an_adversary_who_sees_the_interval():
    """It escapes whenever the interval lets it, within the outcomes' range of -1 to 1."""
    combiner, row, misses = ForecastCombiner(quantiles=[0.1, 0.9]), np.array([[-0.1, 0.1]]), []
    for _ in range(2000):
        low, high = combiner.predict_interval(row, 0.8)[0]
        y = (high + 1) / 2 if high < 0.999 else (low - 1) / 2 if low > -0.999 else 0.0
        misses.append(not low <= y <= high)
        combiner.partial_fit(row, [y])
    assert np.mean(misses[:100]) > 0.3
    assert np.mean(misses[1000:]) == pytest.approx(0.2, abs=0.02)


def test_the_quantiles_are_the_true_ones_and_follow_the_disagreement():
    rng = np.random.default_rng(0)
    sigma = rng.choice([1.0, 4.0], 4000)
    X, y = 100 + np.outer(sigma, [-1, 0, 1]), 100 + sigma * rng.normal(size=4000)
    combiner = ForecastCombiner(quantiles=[0.9, 0.1, 0.5]).fit(X, y)
    rows = 100 + np.outer([1, 4], [-1, 0, 1])
    found = combiner.predict_quantiles(rows)
    assert_allclose((found - 100) / [[1], [4]], [ndtri([0.9, 0.1, 0.5])] * 2, atol=0.4)
    assert_array_equal(combiner.predict_interval(rows, 0.8), found[:, [1, 0]])


def test_experts_who_agree_for_once_leave_some_doubt():
    rng = np.random.default_rng(0)
    sigma = rng.uniform(0.1, 4, 1000)
    X, y = 100 + np.outer(sigma, [-1, 0, 1]), 100 + sigma * rng.normal(size=1000)
    combiner = ForecastCombiner(quantiles=[0.1, 0.9]).fit(X, y)
    agreed, usual = np.diff(combiner.predict_interval(100 + np.outer([0, 2], [-1, 0, 1]), 0.8))
    assert 0.1 * usual < agreed < 0.5 * usual


def test_a_low_quantile_does_not_miss_frequent_zeros(issued):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(1, 3, (1000, 3))).add_prefix("m").assign(s=np.arange(1000) % 40)
    y = rng.uniform(2, 4, 1000) * (rng.random(1000) < 0.6)
    low = issued(ForecastCombiner(quantiles=[0.25], series="s"), X, y)[400:, 1]
    assert np.mean(low == 0) > 0.8


def test_asking_for_quantiles_leaves_the_points_alone(panel, issued):
    plain = ForecastCombiner(series="shop", time="day")
    points = issued(plain, *panel)[:, 0]
    assert_array_equal(issued(plain.set_params(quantiles=[0.3, 0.7]), *panel)[:, 0], points)


def test_the_first_rows_get_the_disagreement_or_a_share_of_the_forecast():
    combiner = ForecastCombiner(quantiles=[0.1, 0.9])
    reach = ndtri(0.9) * np.sqrt(np.pi / 2) * np.array([-1, 1])
    narrow, wide, agreed = combiner.predict_interval(
        [[48.0, 52.0], [40.0, 60.0], [50.0, 50.0]], 0.8
    )
    assert wide[0] < min(narrow[0], 40) < narrow[0] < 48
    assert_allclose([narrow.mean(), wide.mean()], 50)
    assert_allclose(agreed, 50 + 5 * reach)


def test_an_interval_needs_its_levels():
    with pytest.raises(ValueError, match=r"needs the levels 0\.025 and 0\.975"):
        ForecastCombiner(quantiles=[0.1, 0.9]).predict_interval([[1.0]], 0.95)
    with pytest.raises(ValueError, match="No quantiles"):
        ForecastCombiner().predict_quantiles([[1.0]])


def test_intervals_open_when_a_dormant_series_wakes(issued):
    rng = np.random.default_rng(0)
    X, y = rng.normal(100, 2, (200, 4)), rng.normal(100, 2, 200)
    X[:100], y[:100] = 1e-6 * rng.random((100, 4)), 0
    _, low, high = issued(ForecastCombiner(quantiles=[0.1, 0.9]), X, y).T
    inside = (low <= y) & (y <= high)
    assert inside[100:110].mean() > 0.7
    assert inside[110:].mean() > 0.5


def test_intervals_do_not_creep_up_in_a_long_run_of_zeros(issued):
    X = np.random.default_rng(0).uniform(0, 1, (4000, 3))
    combiner = ForecastCombiner(quantiles=[0.1, 0.9], correct=False, bounds=(0, None))
    point, _, high = issued(combiner, X, np.zeros(4000))[-500:].T
    assert high.mean() < point.mean()


LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def forecasters(shapes, n_times=600):
    """Each gives a normal distribution with some bias and width, where 0 and 1 are right."""
    rng = np.random.default_rng(0)
    centre = np.repeat(50 + 5 * rng.normal(size=n_times), 5)
    X = pd.DataFrame({"time": np.arange(5 * n_times) // 5, "level": np.tile(LEVELS, n_times)})
    for k, (bias, width) in enumerate(shapes):
        X[f"f{k}"] = centre + bias + width * ndtri(X["level"])
    return X, centre + np.repeat(rng.normal(size=n_times), 5), centre + ndtri(X["level"].to_numpy())


@pytest.mark.parametrize(
    "shapes",
    [[(0, 1), (3, 1), (4, 5)], [(2, 1), (2.5, 1)], [(0, 0.4), (0, 0.5)], [(0, 3)]],
    ids=["one is right", "all biased", "all narrow", "one, too wide"],
)
def test_given_quantiles_come_to_be_right(issued, shapes):
    X, y, right = forecasters(shapes)
    found = issued(QuantileCombiner(time="time"), X, y)[:, 0]
    assert np.abs(found - right)[-1000:].mean() < 0.2


def test_gaps_crossings_and_blow_ups_leave_it_ordered_and_close(issued):
    X, y, right = forecasters([(0, 1), (0, -1), (0, 1), (0, 1)])
    rng = np.random.default_rng(1)
    X.loc[rng.random(len(y)) < 0.05, "f2"] = 8e10
    X.loc[X["level"].isin([0.05, 0.95]), "f3"] = np.nan
    found = issued(QuantileCombiner(time="time"), X, y)[:, 0]
    assert (np.diff(found.reshape(-1, 5)) >= 0).all()
    assert np.abs(found - right)[100:].max() < 3


@pytest.mark.parametrize(
    ("size", "broken"), [(1e9, LEVELS), (-1e9, LEVELS), (2e3, LEVELS), (1e9, [0.05]), (1e9, [0.95])]
)
def test_a_blow_up_at_a_level_that_nobody_else_gives_does_not_spread(issued, size, broken):
    X, y, right = forecasters([(0, 1)] * 3, n_times=100)
    X.loc[X["level"].isin([0.05, 0.95]), ["f0", "f1"]] = np.nan
    X.loc[X["level"].isin(broken) & X["time"].between(50, 59), "f2"] = size
    found = issued(QuantileCombiner(time="time"), X, y)[:, 0]
    start = 50 if abs(size) > 1e6 else 52  # a milder one must be excluded first
    assert np.abs(found - right)[5 * start :].max() < 2


def test_a_level_that_nobody_gave_follows_its_neighbours():
    X = pd.DataFrame({"s": [0] * 5 + [1] * 5, "level": [*LEVELS] * 2})
    X["f"] = (10 + ndtri(X["level"])).where(np.ones(10) == [0, 1, 0, 1, 1, 0, 0, 0, 0, 0])
    with pytest.warns(NoForecastWarning):
        found = QuantileCombiner(series="s").predict(X)
    assert_allclose(found[:5], 10 + ndtri(LEVELS))
    assert np.isnan(found[5:]).all()


@pytest.mark.filterwarnings("ignore::skaggregate.exceptions.NoForecastWarning")
@pytest.mark.parametrize("given", [[0.25, 0.5, 0.75], [0.5], [0.75, 0.95]], ids=str)
def test_tails_that_nobody_gave_are_extrapolated(given):
    X, y, right = forecasters([(0, 1), (0, 1)], n_times=300)
    X.loc[~X["level"].isin(given), ["f0", "f1"]] = np.nan
    found = QuantileCombiner(time="time").fit(X[:-100], y[:-100]).predict(X[-100:])
    assert np.abs(found - right[-100:]).mean() < 0.3


def test_an_extrapolated_tail_keeps_to_the_bounds():
    X = pd.DataFrame({"level": LEVELS, "f": [np.nan, 1.0, 4.0, 7.0, np.nan]})
    found = QuantileCombiner().predict(X)
    assert found[0] == 0
    assert found[4] > 11


def test_levels_may_join_later(issued):
    X, y, _ = forecasters([(0, 1), (1, 2)], n_times=40)
    kept = (X["time"] >= 20) | (X["level"] > 0.1)
    X, y, combiner = X[kept], y[kept], QuantileCombiner(time="time", delay=2)
    early = X["time"] < 20
    combiner.fit(X[early], y[early]).partial_fit(X[~early], y[~early])
    whole = QuantileCombiner(time="time", delay=2).fit(X, y)
    assert_allclose(combiner.predict(X), whole.predict(X))


def test_the_score_is_the_share_of_pinball_loss_explained():
    X, y, _ = forecasters([(0, 1), (1, 2)], n_times=101)
    combiner, levels = QuantileCombiner(time="time").fit(X, y), X["level"].to_numpy()
    constant = np.quantile(y[::5], levels, method="inverted_cdf")
    ours, rival = (
        np.maximum(levels * (y - q), (levels - 1) * (y - q)).sum()
        for q in (combiner.predict(X), constant)
    )
    assert combiner.score(X, y) == pytest.approx(1 - ours / rival)


@pytest.mark.parametrize(
    ("change", "match"),
    [
        (lambda X, y: (X.assign(level=X["level"] * 100), y), "between 0 and 1.*Divide"),
        (lambda X, y: (X.replace({"level": {0.95: 1.0}}), y), "between 0 and 1.* 1 in row 4"),
        (lambda X, y: (X.replace({"level": {0.5: np.nan}}), y), "between 0 and 1.*nan in row 2"),
        (lambda X, y: (X.replace({"level": {0.05: 1 - 0.75}}), y), "0.25 is repeated for time 5"),
        (lambda X, y: (X.assign(level="median"), y), "level column 'level' must hold numbers"),
        (lambda X, y: (X.drop(columns="level"), y), "missing the level column"),
        (lambda X, y: (X, y + (X["level"] == 0.5)), "y differs between the levels of time 5"),
        (lambda X, y: (X, np.where(X["level"] == 0.5, np.nan, y)), "y differs"),
    ],
)
def test_bad_levels_are_refused(unchanged, change, match):
    X, y, _ = forecasters([(0, 1), (1, 2)], n_times=10)
    combiner = QuantileCombiner(time="time").fit(X[:25], y[:25])
    unchanged(combiner, match, combiner.partial_fit, *change(X[25:], y[25:]))
