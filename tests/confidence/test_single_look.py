import numpy as np
import pandas as pd
import pytest
import single_look
from numpy.testing import assert_allclose
from scipy.stats import t as student

from skaggregate import ForecastCombiner, OnlineExpertAggregator, backtest, compare


def margins(table):
    return (table["upper"] - table["lower"]) / 2


@pytest.fixture
def losses():
    errors = np.random.default_rng(0).normal(size=(120, 3)) * [1, 1, 2]
    return pd.DataFrame(errors**2, columns=["a", "b", "worse"])


@pytest.mark.parametrize("draw", single_look.COVERED)
@pytest.mark.parametrize(("n_steps", "delay"), [(12, 6), (10, 0), (60, 3)])
def test_equals_are_told_apart_about_one_time_in_twenty(draw, n_steps, delay):
    # Three standard errors above 5%, for 500 runs.
    assert 0.01 <= single_look.error_rate(draw, n_steps, delay, n_runs=500) <= 0.08


@pytest.mark.parametrize(("horizon", "statistic"), [(1, 2.28350), (4, 0.24182), (12, -0.57046)])
def test_width_agrees_with_a_public_diebold_mariano_test(horizon, statistic):
    """The statistics are those of dm_test in the package dieboldmariano 1.1.0, on these errors."""
    shocks = np.random.default_rng(0).normal(size=(5000 + horizon, 2))
    errors = single_look.errors_ahead(shocks, horizon - 1) * [1, 1.05]
    table = compare(errors**2, 0, anytime=False, delay=horizon - 1)
    # Its variance is another estimate. Ours, from 116 cosines, varies by 7% of the width.
    assert_allclose(margins(table), 1.96 * table["difference"] / statistic, rtol=0.2)


@pytest.mark.parametrize(("delay", "n_waves"), [(0, 9), (11, 5), (100, 1)])
def test_margin_follows_its_formula(losses, delay, n_waves):
    waves = np.cos(np.pi * np.outer(np.arange(1, n_waves + 1), np.arange(120) + 0.5) / 120)
    variance = np.mean((np.sqrt(2 / 120) * waves @ (losses.worse - losses.a)) ** 2)
    table = compare(losses, "a", 0.9, anytime=False, delay=delay)
    assert margins(table).worse == pytest.approx(
        student.ppf(0.95, n_waves) * (variance / 120) ** 0.5
    )
    assert_allclose(table.difference, compare(losses, "a").difference)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_change_nothing(losses, unit):
    expected = compare(losses, "a", anytime=False)
    assert_allclose(compare(losses * unit, "a", anytime=False) / unit, expected)


def test_sleepers_leave_their_rows_out(losses):
    kept = np.arange(120) % 3 > 0
    expected = compare(losses[kept], "a", anytime=False)
    assert_allclose(compare(losses.assign(a=losses.a[kept]), "a", anytime=False), expected)


def test_rows_of_one_date_are_not_fresh_evidence(losses):
    losses = losses[:20].set_axis(pd.date_range("2024", periods=20))
    copies = compare(pd.concat([losses] * 200), "a", anytime=False)
    plain = 2 * losses.drop(columns="a").sub(losses.a, axis=0).sem()
    assert (margins(copies) > 0.6 * plain).all()


def test_few_steps_and_copies_claim_no_certainty(losses):
    assert compare(losses.assign(b=losses.a), "a", anytime=False).loc["b"].tolist() == [0, 0, 0]
    with pytest.warns(UserWarning, match="at least 7 steps"):
        assert np.isinf(margins(compare(losses[:6], "a", anytime=False, delay=5))).all()
    with pytest.warns(UserWarning, match="may agree by chance"):
        assert np.isinf(margins(compare([[0, 1]] * 3, 0, anytime=False))).all()
    assert compare([[0, 1], [0, 0], [0, 1]], 0, anytime=False).lower[1] < 0
    assert compare([[0, 1]], 0, anytime=False, loss_bound=1).loc[1].tolist() == [1, -1, 1]


def test_a_late_backtest_says_why_it_is_infinite_and_a_single_look_decides(forecasts):
    X, y = forecasts
    result = backtest(OnlineExpertAggregator(), X, y, delay=7)
    with pytest.warns(UserWarning, match="134 steps under a delay of 7.*anytime=False") as caught:
        table = result.compare("x0")
    assert [warning.filename for warning in caught] == [__file__]
    assert set(table.attrs["infinite"]) == set(table.index)
    table = result.compare("x0", anytime=False)
    assert_allclose(table, compare(result.losses, "x0", anytime=False, delay=7))
    assert 0 < table.lower["x3"] < table.upper["x3"] < np.inf


def test_the_stated_number_of_steps_is_enough(losses):
    assert np.isfinite(compare(losses[:58], "a", delay=3)).all(axis=None)
    with pytest.warns(UserWarning, match="58 steps"):
        compare(losses[:57], "a", delay=3)


def test_a_combiner_counts_each_time_once(forecasts):
    X, y = forecasts
    table = pd.DataFrame(X).assign(shop=np.arange(120) % 4, day=np.arange(120) // 4)
    result = backtest(ForecastCombiner(series="shop", time="day", delay=3), table, y)
    by_day = result.losses.groupby(table["day"]).mean()
    assert_allclose(
        result.compare("plain median", anytime=False),
        compare(by_day, "plain median", anytime=False, delay=3),
    )
