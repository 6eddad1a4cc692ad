"""Horizons are counted in the periods of the data's own calendar."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skaggregate import ForecastCombiner, backtest

N_TIMES = 24
DATED = {"time": "cutoff", "target_time": "ds"}


def dates(start, freq, zone=None):
    return pd.date_range(start, periods=N_TIMES, freq=freq, tz=zone)


CALENDARS = {
    "days": dates("2024-01-01", "D"),
    "weeks": dates("2024-01-07", "W"),
    "ten days": dates("2024-01-07", "10D"),
    "month starts": dates("2023-02-01", "MS"),
    "month ends": dates("2023-01-31", "ME"),
    "last business days": dates("2023-01-31", "BME"),
    "quarters": dates("2020-01-01", "QS"),
    "years": dates("1900-01-01", "YS"),
    "business days from a Monday": dates("2024-01-01", "B"),
    "business days from a Thursday": dates("2024-01-04", "B"),
    "business days in Tokyo": dates("2024-01-04", "B", "Asia/Tokyo"),
    "business days over a clock change": dates("2024-03-20", "B", "Europe/Berlin"),
    "a day of 23 hours": dates("2024-03-29", "D", "Europe/Berlin"),
    "a day of 25 hours": dates("2024-10-28", "D", "America/New_York"),
    "the same as text": dates("2024-10-28", "D", "America/New_York").astype(str),
    "months with a zone": dates("2024-01-01", "MS", "Europe/London"),
    "hours over a clock change": dates("2024-10-26 20:00", "h", "Europe/Berlin"),
    "quarter hours": dates("2024-01-01", "15min"),
    "periods": pd.period_range("2023-10", periods=N_TIMES, freq="M"),
    "months as text": dates("2023-10-01", "MS").strftime("%Y-%m"),
    "quarters as text": pd.period_range("2020Q3", periods=N_TIMES, freq="Q").astype(str),
    "ISO weeks": dates("2020-11-02", "7D").strftime("%G-W%V"),
    "durations": pd.to_timedelta(np.arange(N_TIMES), unit="D"),
    "tens": 10 * np.arange(N_TIMES) - 50,
    "huge integers": np.arange(N_TIMES) + 2**60,
    "fractions": 2020 + np.arange(N_TIMES) / 12,
    "twice a month": dates("2021-01-01", "SME"),
    "seconds off": dates("2024-01-01", "D") + pd.to_timedelta(np.arange(N_TIMES) ** 2, unit="s"),
}
# Their first forecasts seem to have a period.
UNEVEN = {
    "business hours": dates("2024-01-04", "bh"),
    "holidays": pd.bdate_range(
        "2023-12-11", periods=N_TIMES, freq="C", holidays=["2023-12-25", "2023-12-26", "2024-01-01"]
    ),
    "three days a week": pd.bdate_range(
        "2024-01-01", periods=N_TIMES, freq="C", weekmask="1010100"
    ),
    "thirds of a month": pd.DatetimeIndex(
        [f"2024-{month}-{day}" for month in range(1, 9) for day in (1, 11, 21)]
    ),
    "a day an hour early": dates("2024-01-01", "D")
    - pd.to_timedelta(1 * (np.arange(24) == 9), "h"),
    "a week a day late": dates("2024-01-01", "7D") + pd.to_timedelta(1 * (np.arange(24) == 9), "D"),
    "numbers": np.random.default_rng(0).integers(3, 9, N_TIMES).cumsum(),
}


def make_table(times, horizons=(1, 2, 3, 4)):
    rng = np.random.default_rng(0)
    truth = 20 + rng.normal(size=N_TIMES).cumsum()
    cutoffs = np.arange(N_TIMES - max(horizons)).repeat(len(horizons))
    targets = cutoffs + np.resize(horizons, len(cutoffs))
    X = pd.DataFrame({"cutoff": times[cutoffs], "ds": times[targets]})
    X["a"] = truth[cutoffs] + rng.normal(size=len(X))
    X["b"] = truth[targets] + rng.normal(1, 2, size=len(X))
    return X, truth[targets]


@pytest.mark.parametrize("name", CALENDARS)
def test_every_calendar_gives_what_plain_integers_give(name):
    combiner = ForecastCombiner(quantiles=[0.1, 0.9], **DATED)
    expected = backtest(combiner, *make_table(np.arange(N_TIMES)))
    X, y = make_table(CALENDARS[name])
    result = backtest(combiner, X, y)
    assert_allclose(result.quantiles, expected.quantiles)
    for scored in (result, result.estimator):
        assert scored.summary("horizon")["rounds"].to_dict() == dict.fromkeys([1, 2, 3, 4], 20)

    combiner.fit(X[:-4], y[:-4])
    alone = [combiner.predict_quantiles(X.iloc[[row]])[0] for row in range(-4, 0)]
    assert_allclose(alone, expected.quantiles[-4:])


@pytest.mark.parametrize("name", ["month ends", "a day of 25 hours", "business days in Tokyo"])
def test_polars_keeps_the_calendar(name):
    X, y = make_table(CALENDARS[name])
    combiner = ForecastCombiner(quantiles=[0.1, 0.9], **DATED)
    result = backtest(combiner, pl.from_pandas(X), y)
    assert_allclose(result.quantiles, backtest(combiner, X, y).quantiles)
    assert result.to_frame()["ds"].equals(pl.from_pandas(X["ds"]))


@pytest.mark.parametrize("horizons", [(3,), (7,), (1, 7, 14), (2, 4)])
@pytest.mark.parametrize("name", ["days", "month starts", "business days from a Thursday", "tens"])
def test_horizons_may_be_left_out(name, horizons):
    X, y = make_table(CALENDARS[name], horizons)
    combiner = ForecastCombiner(quantiles=[0.1, 0.9], **DATED)
    result = backtest(combiner, X, y)
    served = [combiner.update(rows, X.assign(y=y)) for _, rows in X.groupby("cutoff")]
    assert_allclose(pd.concat(served)["combined-hi-80"], result.quantiles[:, 1])
    for scored in (result, combiner):
        assert scored.summary("horizon").index.tolist() == list(horizons)


@pytest.mark.parametrize("name", ["business days from a Thursday", "days", "month ends", "tens"])
def test_a_first_call_that_hides_the_calendar_leaves_no_lasting_trace(name):
    X, y = make_table(CALENDARS[name], horizons=range(1, 13))
    combiner = ForecastCombiner(quantiles=[0.1, 0.9], **DATED)
    expected = backtest(combiner, X, y)
    calls = [X.iloc[[row]] for row in (11, 6, *range(6), *range(7, 11))] + [X[12:]]
    served = pd.concat(combiner.update(rows, X.assign(y=y)) for rows in calls).sort_index()
    assert_allclose(served["combined"], expected.predictions)
    assert_allclose(served["combined-hi-80"], expected.quantiles[:, 1])


def test_the_time_may_be_the_moment_at_which_a_job_ran():
    X, y = make_table(CALENDARS["days"])
    seconds = np.random.default_rng(0).integers(20_000, 40_000, N_TIMES - 4).repeat(4)
    stamped = X.assign(cutoff=X["cutoff"] + pd.to_timedelta(seconds, unit="s"))
    combiner = ForecastCombiner(quantiles=[0.1, 0.9], **DATED)
    result = backtest(combiner, stamped, y)
    assert_allclose(result.quantiles, backtest(combiner, X, y).quantiles)
    assert result.summary(by="horizon").index.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("days", [10, 24, 25, 26, 27])
def test_a_month_may_be_forecast_on_any_day_of_the_month_before(days):
    X, y = make_table(CALENDARS["month starts"])
    X["cutoff"] += pd.Timedelta(days=days)
    result = backtest(ForecastCombiner(**DATED), X, y)
    assert result.summary("horizon")["rounds"].to_dict() == dict.fromkeys([1, 2, 3, 4], 20)


def test_a_calendar_that_turns_out_finer_relabels_the_past():
    X, y = make_table(CALENDARS["weeks"], horizons=(1,))
    combiner = ForecastCombiner(**DATED).fit(X, y)
    assert combiner.summary("horizon").index.tolist() == [1]
    last = X.tail(1)
    combiner.update(last.assign(cutoff=last["ds"], ds=last["ds"] + pd.Timedelta("1D")))
    assert combiner.summary("horizon")["rounds"].to_dict() == {1: 0, 7: len(X)}


@pytest.mark.parametrize("horizons", [(1, 2, 3, 4), (1,), (2,), (1, 3)])
@pytest.mark.parametrize("name", UNEVEN)
def test_a_calendar_with_no_period_counts_its_own_steps(name, horizons):
    X, y = make_table(UNEVEN[name], horizons)
    combiner = ForecastCombiner(**DATED)
    result = backtest(combiner, X, y)
    served = [combiner.update(rows, X.assign(y=y)) for _, rows in X.groupby("cutoff")]
    for scored in (result, combiner):
        rounds = scored.summary("horizon")["rounds"].to_dict()
        assert rounds == dict.fromkeys(horizons, N_TIMES - max(horizons))
    if len(horizons) == 4:  # with fewer, the first times do not show the calendar
        assert_allclose(pd.concat(served)["combined"], result.predictions)


@pytest.mark.parametrize("shift", ["1h", "-1h", "1s"])
@pytest.mark.parametrize("row", [0, 40, 43])
def test_one_odd_target_time_changes_no_horizon(row, shift):
    X, y = make_table(CALENDARS["days"])
    X.loc[row, "ds"] += pd.Timedelta(shift)
    result = backtest(ForecastCombiner(**DATED), X, y)
    for scored in (result, result.estimator):
        assert scored.summary("horizon")["rounds"].to_dict() == dict.fromkeys([1, 2, 3, 4], 20)


@pytest.mark.parametrize("horizons", [(1, 2, 3), (3, 4), (2, 5)])
def test_steps_that_no_forecast_was_made_for_still_count(horizons):
    X, y = make_table(CALENDARS["days"], horizons)
    for kept in (~X["cutoff"].dt.day.between(8, 13), X["cutoff"].dt.day % 7 == 1):
        result = backtest(ForecastCombiner(**DATED), X[kept], y[kept])
        assert result.summary("horizon").index.tolist() == list(horizons)


@pytest.mark.parametrize("column", ["cutoff", "ds"])
def test_times_that_are_all_a_little_off_change_no_horizon(column):
    X, y = make_table(CALENDARS["days"])
    seconds = np.random.default_rng(0).integers(-600, 600, N_TIMES)
    X[column] += pd.to_timedelta(seconds[X[column].dt.day - 1], unit="s")
    result = backtest(ForecastCombiner(**DATED), X, y)
    assert result.summary("horizon")["rounds"].to_dict() == dict.fromkeys([1, 2, 3, 4], 20)


def test_rows_missing_at_the_start_do_not_make_a_calendar_uneven_for_good():
    X, y = make_table(CALENDARS["days"], horizons=(1, 2, 3))
    kept = ~X["ds"].dt.day.isin([3, 15]) & ~X["cutoff"].dt.day.isin([3, 15])
    result = backtest(ForecastCombiner(**DATED), X[kept], y[kept])
    expected = (X["ds"] - X["cutoff"])[kept].dt.days.value_counts().to_dict()
    combiner = ForecastCombiner(**DATED)
    for _, rows in X[kept].groupby("cutoff"):
        combiner.update(rows, X.assign(y=y))
    for scored in (result, combiner):
        assert scored.summary("horizon")["rounds"].to_dict() == expected


def test_a_hubs_horizon_below_zero_is_told_what_delay_it_needs():
    X, y = make_table(CALENDARS["weeks"], horizons=(0, 1, 2))
    X["cutoff"] += pd.Timedelta("7D")
    with pytest.raises(ValueError, match=r"leave out such rows.*more than 7 days"):
        ForecastCombiner(delay="7D", **DATED).fit(X, y)
    result = backtest(ForecastCombiner(delay="8D", **DATED), X, y)
    assert result.summary(by="horizon").index.tolist() == [-1, 0, 1]


@pytest.mark.parametrize(("name", "delay"), [("weeks", "7D"), ("tens", 10), ("fractions", 1 / 12)])
def test_a_hub_has_horizon_zero_and_a_delay(name, delay):
    combiner = ForecastCombiner(quantiles=[0.1, 0.9], delay=delay, **DATED)
    result = backtest(combiner, *make_table(CALENDARS[name], horizons=(0, 1, 2)))
    assert result.summary(by="horizon").index.tolist() == [0, 1, 2]
    X, y = make_table(np.arange(N_TIMES), horizons=(0, 1, 2))
    shifted = backtest(clone(combiner).set_params(delay=0), X.assign(ds=X["ds"] + 1), y)
    assert_allclose(result.quantiles, shifted.quantiles)


def test_numbers_take_no_duration():
    with pytest.raises(ValueError, match="delay must be a number"):
        ForecastCombiner(delay="2D", **DATED).fit(*make_table(CALENDARS["tens"]))


@pytest.mark.parametrize(
    ("names", "time"),
    [
        (("cutoff", "ds"), "cutoff"),
        (("cutoff", "ds"), "ds"),
        (("cutoff", "ds"), None),
        (("made", "meant for"), "made"),
    ],
)
@pytest.mark.parametrize("horizons", [(1,), (3,)])
def test_a_second_time_column_gets_the_exact_setting(names, time, horizons):
    X, y = make_table(CALENDARS["days"], horizons)
    X = X.set_axis([*names, "a", "b"], axis=1)
    with pytest.warns(UserWarning, match=f"Set time={names[0]!r}, target_time={names[1]!r}"):
        ForecastCombiner(["a", "b"], time=time).fit(X, y)


def test_a_copy_of_the_time_or_an_opening_date_is_no_second_time():
    X, y = make_table(CALENDARS["days"], horizons=(1,))
    for other in (X["ds"].astype(str), pd.Timestamp("2020")):
        ForecastCombiner(["a", "b"], time="ds").fit(X.assign(cutoff=other), y)


def test_a_hub_that_counts_steps_is_told_to_wait_for_its_longest_horizon():
    X, y = make_table(CALENDARS["weeks"], horizons=(0, 1, 2, 3))
    with pytest.warns(UserWarning, match="such as '7D'.*Set delay=3"):
        ForecastCombiner(time="cutoff").fit(X.set_index("ds"), y)


def test_times_whose_horizons_cannot_be_counted_are_warned_of():
    combiner = ForecastCombiner(**DATED)
    for freq, form in [("D", "%Y%m%d"), ("MS", "%Y%m")]:
        with pytest.warns(UserWarning, match="dates written as numbers"):
            combiner.fit(*make_table(dates("2024-01-20", freq).strftime(form).astype(int)))
    X, y = make_table(np.arange(N_TIMES))
    with pytest.warns(UserWarning, match="10,000 steps or more ahead"):
        combiner.fit(X.assign(ds=X["ds"] + 20_000 * (X.index % 4 == 3)), np.ones(len(y)))
