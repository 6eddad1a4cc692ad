"""Times are played in their true order, or the column is named."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from skaggregate import ForecastCombiner, backtest
from skaggregate._input.order import find_misordered_layout

DAYS = pd.date_range("2023-11-20", periods=70)
WEEKS = pd.date_range("2023-10-02", periods=30, freq="7D")
MONTHS = pd.date_range("2022-08-01", periods=20, freq="MS")
QUARTERS = pd.date_range("2023-10-01", periods=30, freq="QS")
SEASON = [f"w{week}" for week in [*range(40, 53), *range(1, 11)]]


def play(times, library=pd.DataFrame):
    """Predictions on data that leave a trace of the order in which they were played."""
    a, b, y = np.random.default_rng(0).normal(size=(3, len(times)))
    X = library(pd.DataFrame({"when": times, "a": a, "b": b}))
    return backtest(ForecastCombiner(time="when"), X, y).predictions


def shuffled(n):
    return np.random.default_rng(0).permutation(n)


def written(dates, layout):
    """With {m} and {d} for a month and a day that have no leading zero."""
    return np.array([date.strftime(layout).format(m=date.month, d=date.day) for date in dates])


READ = [
    (QUARTERS, "%y.%m"),
    *((MONTHS, layout) for layout in ["%m.%Y", "{m}.%Y", "%m/%Y", "%m-%Y", "M%m %Y", "%Y.%m"]),
    *((MONTHS, layout) for layout in ["%Y%m", "%y%m", "%y.%m", "%Y-{m}", "%YM%m"]),
    *((WEEKS, layout) for layout in ["%V.%G", "W%V-%G", "%G-W%V", "%G%V", "%G.%V"]),
    *((DAYS, layout) for layout in ["%Y%m%d", "%y%m%d", "%Y/{m}/{d}", "%Y%j", "%Y.%m%d"]),
    *((WEEKS, layout) for layout in ["%Y.%j", "%y%j", "%Y-%j", "%Y-%m%d"]),
    (pd.date_range("2023-01-01", periods=365), "%y%m%d"),
    (DAYS[11:42], "%d%m%Y"),
    (DAYS[11:42], "%d.%m"),
]
REFUSED = [
    (QUARTERS, "%m.%y"),
    *((DAYS, layout) for layout in ["%j.%Y", "%d%m%Y%H%M", "{d}{m}%Y", "%Y%d%m"]),
    *((MONTHS, layout) for layout in ["%m%Y", "{m}%Y", "%m.%y", "%m%y", "%Y.{m}", "%Y{m}"]),
    *((MONTHS, layout) for layout in ["%b %Y", "%B %Y", "%b-%y", "%Y %b", "%m/%y", "M%m%Y"]),
    *((WEEKS, layout) for layout in ["%V%G", "%V.%y", "%d%m%y", "%d.%m"]),
    *((DAYS, layout) for layout in ["%d%m%Y", "%m%d%Y", "%d%m%y", "%m%d%y", "%d.%m", "{d}.{m}"]),
    *((DAYS, layout) for layout in ["%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%Y-%d-%m", "%d%b%Y"]),
    *((DAYS, layout) for layout in ["%Y.%d%m", "%y%d%m", "%y{m}{d}", "{d}{m}%y", "{m}{d}%Y"]),
    *((DAYS, layout) for layout in ["%Y-%d%m", "%Y-{m}{d}", "%d%m-%Y"]),
    (pd.date_range("2023-09-25", "2023-10-09"), "%Y{m}{d}"),
]


@pytest.mark.parametrize(("dates", "layout"), READ)
def test_text_whose_order_is_certain_is_read(dates, layout):
    for order in (np.arange(len(dates)), shuffled(len(dates))):
        assert_array_equal(play(written(dates, layout)[order]), play(order))


@pytest.mark.parametrize(("dates", "layout"), REFUSED)
def test_other_dates_as_text_are_refused(dates, layout):
    for order in (np.arange(len(dates)), shuffled(len(dates))):
        with pytest.raises(ValueError, match="column 'when' cannot be ordered"):
            play(written(dates, layout)[order])


@pytest.mark.parametrize(
    ("dates", "layout"), [(MONTHS, "%m.%Y"), (MONTHS, "%m%Y"), (DAYS, "%d%m%Y"), (MONTHS, "%m.%y")]
)
def test_dates_that_a_file_reader_made_numbers_are_warned_of(dates, layout):
    with pytest.warns(UserWarning, match="'when'.*look like dates"):
        play(pd.to_numeric(written(dates, layout)))


@pytest.mark.parametrize(
    "times",
    [SEASON, [11, 12, 1, 2], [49, 50, 2, 3], ["FY98", "FY99", "FY00"], ["12.30", "12.31", "01.01"]],
)
def test_a_count_that_starts_again_is_warned_of(times):
    for rows in (np.repeat(times, 2), np.tile(times, 2)):
        with pytest.warns(UserWarning, match="'when'.*starts again"):
            play(rows)


@pytest.mark.parametrize(("dates", "layout"), [(DAYS, "%m%d"), (DAYS, "%j"), (WEEKS, "w%V")])
def test_new_year_is_noticed_in_rows_of_any_order(dates, layout):
    times = written(dates, layout)
    for rows in (times[::-1], times[shuffled(len(times))]):
        with pytest.warns(UserWarning, match="'when'.*starts again"):
            play(rows)


def test_plain_numbers_pass_in_any_order():
    rng = np.random.default_rng(0)
    for numbers in (
        np.arange(100, 1300),
        np.delete(np.arange(200, 1100), [5, 500]),
        np.arange(1990, 2030),
        2020 + np.arange(12) / 4,
        np.round(2020 + np.arange(30) / 12, 3),
        np.arange(4, 50) / 4,
        np.unique(rng.integers(100, 1300, 50)),
        np.unique(np.round(rng.uniform(1, 12, 50), 2)),
    ):
        for order in (np.arange(len(numbers)), shuffled(len(numbers))):
            assert_array_equal(play(numbers[order]), play(order))
            assert_array_equal(play(numbers[order].astype(str)), play(order))
    starts_late = np.r_[5:13, 1:13]
    assert_array_equal(play(starts_late), play(starts_late - 1))


def test_sparse_whole_numbers_are_seldom_taken_for_dates():
    rng = np.random.default_rng(0)
    draws = [rng.choice(np.arange(100, 1300), n, replace=False) for n in [3, 5, 10] * 200]
    assert np.mean([find_misordered_layout(draw) is not None for draw in draws]) < 0.01


def test_a_stream_of_numbers_stays_one():
    combiner = ForecastCombiner(time="when")
    for when in ("2.5", "3.2015", "3.3"):  # alone, the second would be March 2015
        combiner.partial_fit(pd.DataFrame({"when": [when], "a": 1.0}), [1.5])
    assert combiner.summary().loc["a", "rounds_awake"] == 3


def ordered(values, categories):
    return pd.Categorical(values, categories, ordered=True)


def as_arrow(X, categories):
    return pa.Table.from_pandas(X.assign(when=ordered(X["when"], categories)))


CONTAINERS = {
    "pandas": lambda X, order: X.assign(when=ordered(X["when"], order)),
    "index": lambda X, order: X.assign(when=ordered(X["when"], order)).set_index("when"),
    "polars": lambda X, order: pl.from_pandas(X).cast({"when": pl.Enum(order)}),
    "arrow": as_arrow,
    "arrow-backed": lambda X, order: as_arrow(X, order).to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("times", [SEASON, ["Oct", "Nov", "Dec", "Jan", "Feb", "Mar"]])
def test_ordered_categories_are_followed(container, times):
    rng = np.random.default_rng(0)
    y = rng.normal(size=len(times))
    X = pd.DataFrame({"when": times, "a": y + 0.1, "b": y + rng.normal(size=len(y))})
    convert = CONTAINERS[container]
    expected = backtest(ForecastCombiner(), X[["a", "b"]], y)
    played = backtest(ForecastCombiner(time="when"), convert(X[::-1], times), y[::-1])
    assert_array_equal(played.predictions[::-1], expected.predictions)

    growing = ForecastCombiner(time="when")
    for t in range(len(y)):
        growing.partial_fit(convert(X[t : t + 1], times[: t + 1]), y[t : t + 1])
    whole = ForecastCombiner().fit(X[["a", "b"]], y)
    assert_array_equal(growing.weights_, whole.weights_)


def test_the_order_that_pandas_makes_up_is_not_trusted():
    weeks = [f"w{week}" for week in range(1, 13)]
    assert_array_equal(play(ordered(weeks, None)), play(np.arange(12)))
    with pytest.warns(UserWarning, match="'when'.*alphabetical"):
        play(ordered(["Jan", "Feb", "Mar"], None))
    with pytest.warns(UserWarning, match="dates are followed"):
        assert_array_equal(play(ordered(DAYS, DAYS[::-1])), play(np.arange(len(DAYS))))


def test_polars_times_are_moments_whatever_their_zone():
    """The clocks go back in this night, so the wall clock shows two of these hours twice."""
    moments = pd.date_range("2023-10-28 23:00", periods=8, freq="30min", tz="UTC")
    for zone in ("Europe/Berlin", "Asia/Tokyo"):
        assert_array_equal(play(moments.tz_convert(zone), pl.from_pandas), play(np.arange(8)))
