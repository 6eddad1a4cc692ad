"""What goes wrong in a job that runs every day: wrong dates, late series, and wrong outcomes."""

import copy
import pickle
import threading
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from skaggregate import ForecastCombiner, backtest, prequential_scorer

DATED = {"series": "shop", "time": "cutoff", "target_time": "ds"}
YEAR = pd.DateOffset(years=1)


def make_job(n_days=24, n_shops=3, n_horizons=3, freq="D"):
    """Each day's forecasts, from three models that run high, and all the outcomes."""
    rng = np.random.default_rng(0)
    dates = pd.date_range("2024-01-01", periods=n_days + n_horizons, freq=freq)
    y = rng.normal(100, 5, (n_shops, len(dates)))
    day, shop, ahead = np.indices((n_days, n_shops, n_horizons)).reshape(3, -1)
    table = pd.DataFrame({"shop": shop, "cutoff": dates[day], "ds": dates[day + ahead + 1]})
    for name, noise in {"ets": 1, "arima": 4, "naive": 8}.items():
        table[name] = y[shop, day + ahead + 1] + rng.normal(10, noise, len(table))
    shop, day = np.indices(y.shape).reshape(2, -1)
    truth = pd.DataFrame({"shop": shop, "ds": dates[day], "y": y.ravel()})
    return [rows for _, rows in table.groupby("cutoff")], truth


def known_at(rows, truth):
    return truth[truth["ds"] <= rows["cutoff"].max()]


def run(combiner, days, truth):
    return pd.concat(combiner.update(rows, known_at(rows, truth)) for rows in days)


def moved(rows, by):
    return rows.assign(cutoff=rows["cutoff"] + by, ds=rows["ds"] + by)


@pytest.mark.parametrize("freq", ["D", "7D"])
@pytest.mark.parametrize(
    "mistakes",
    [
        lambda rows: [moved(rows[:1], YEAR)],
        lambda rows: [moved(rows, YEAR)],
        lambda rows: [moved(rows, 10 * YEAR), moved(rows, 20 * YEAR)],
        lambda rows: [moved(rows, pd.Timedelta("21D"))],
    ],
    ids=["a row", "a call", "two calls", "three weeks"],
)
def test_a_forecast_dated_in_the_future_does_no_lasting_harm(mistakes, freq):
    days, truth = make_job(n_days=12, freq=freq)
    clean = ForecastCombiner(**DATED)
    run(clean, days[:10], truth)
    combiner = copy.copy(clean)
    for rows in mistakes(days[10]):
        assert len(combiner.update(rows, known_at(days[10], truth))) == len(rows)
    with pytest.warns(UserWarning, match="dated in the future by mistake"):
        served = run(combiner, days[10:11], truth)
    served = pd.concat([served, run(combiner, days[11:], truth)])
    assert_frame_equal(served, run(clean, days[10:], truth))
    assert_frame_equal(run(combiner, days[11:], truth), served.tail(9))  # it may still run twice
    columns = ["mean_loss", "rounds", "rounds_dropped"]
    assert_frame_equal(combiner.summary("horizon")[columns], clean.summary("horizon")[columns])


def test_future_outcomes_that_were_learned_do_not_make_every_later_row_late():
    days, truth = make_job(n_days=12, n_horizons=1)
    days = [rows.merge(truth) for rows in days]
    combiner = ForecastCombiner(**DATED)
    for rows in [*days[:6], moved(days[6], YEAR), moved(days[7], YEAR)]:
        combiner.partial_fit(rows, rows["y"])
    with pytest.warns(UserWarning, match="dated in the future by mistake") as caught:
        for rows in days[8:]:
            combiner.partial_fit(rows, rows["y"])
    assert len(caught) == 1


def test_a_prediction_does_not_depend_on_the_predictions_before_it():
    days, truth = make_job(n_days=9)
    combiner = ForecastCombiner(**DATED)
    combiner.update(pd.concat(days[:6]), truth)
    saved = pickle.dumps(combiner)
    for rows in (days[8], days[6], days[6].assign(shop=days[6]["shop"] + 2), days[6], days[7]):
        assert_allclose(combiner.predict(rows), pickle.loads(saved).predict(rows))


def test_the_very_first_call_may_be_dated_in_the_future():
    days, truth = make_job(n_days=8)
    combiner = ForecastCombiner(**DATED)
    combiner.update(moved(days[0], YEAR))
    with pytest.warns(UserWarning, match="dated in the future by mistake") as caught:
        served = run(combiner, days, truth)
    assert len(caught) == 1
    assert_frame_equal(served, run(ForecastCombiner(**DATED), days, truth))


def test_counted_steps_come_back_from_a_time_in_the_future():
    days, truth = make_job(n_days=8, n_horizons=1)
    days = [rows.merge(truth).drop(columns="ds") for rows in days]
    combiner = ForecastCombiner(["ets", "arima"], series="shop", time="cutoff")
    for rows in [*days[:5], days[5].assign(cutoff=days[5]["cutoff"] + YEAR)]:
        combiner.partial_fit(rows, rows["y"])
    with pytest.raises(ValueError, match="repeated or out of order"):
        combiner.partial_fit(days[3], days[3]["y"])
    with pytest.warns(UserWarning, match="dated in the future by mistake") as caught:
        for rows in days[5:]:
            combiner.partial_fit(rows, rows["y"])
    assert len(caught) == 1
    assert combiner.summary("series")["rounds"].tolist() == [9, 9, 9]


def test_a_real_gap_is_served_as_in_a_backtest_and_ends_the_wait_for_outcomes():
    days, truth = make_job(n_days=230, n_horizons=2)
    days = days[:6] + days[-14:]
    truth.loc[truth["ds"] == "2024-01-04", "y"] = np.nan
    combiner = ForecastCombiner(**DATED)
    served = run(combiner, days, truth)
    table = pd.concat(days).merge(truth)
    assert_allclose(served["combined"], backtest(combiner, table, table["y"]).predictions)
    assert combiner.summary("horizon")["rounds_dropped"].tolist() == [3, 3]


def test_a_day_that_was_missed_can_be_sent_later():
    days, truth = make_job(n_days=12)
    combiner = ForecastCombiner(**DATED)
    run(combiner, days[:3] + days[4:], truth)
    with pytest.warns(UserWarning, match="never sent before"):
        served = combiner.update(pd.concat(days[2:5]))
    assert served.index.equals(days[3].index)
    assert_allclose(served["combined"], ForecastCombiner(**DATED).predict(days[3]))
    assert combiner.update(days[3].head(0)).empty
    combiner.update(outcomes=truth)
    assert combiner.summary("horizon")["rounds"].tolist() == [36, 36, 36]


def test_rows_too_old_to_be_remembered_are_not_left_out_in_silence():
    days, truth = make_job(n_days=120, n_shops=1, n_horizons=1)
    table = pd.concat(days).merge(truth)
    combiner = ForecastCombiner(**DATED).fit(table[1:], table["y"][1:])
    with pytest.warns(UserWarning, match="older than any that are remembered"):
        assert combiner.update(days[0]).empty
    assert len(combiner.update(table[1:])) == 1
    with pytest.warns(UserWarning, match="older than any that are remembered"):
        assert len(combiner.update(table)) == 1


def test_a_whole_history_sent_again_gives_a_warning_only_if_it_has_gained_an_old_row():
    days, truth = make_job(n_days=130, n_horizons=2)
    table = pd.concat(days).merge(truth)
    table.loc[20:30, ["ets", "arima", "naive"]] = np.nan
    sent = table.drop(index=50)
    combiner = ForecastCombiner(**DATED).fit(sent, sent["y"], sent.index % 3)
    assert len(combiner.update(sent)) == 6
    with pytest.warns(UserWarning, match="older than any that are remembered"):
        combiner.update(table)


@pytest.mark.parametrize("lag", [2, 6])
@pytest.mark.parametrize("calls", ["together", "apart"])
def test_a_series_that_reports_late_uses_what_has_been_learned(lag, calls):
    days, truth = make_job(n_days=30)
    combiner = ForecastCombiner(**DATED)
    served = []
    for today, earlier in zip(days[lag:], days, strict=False):
        parts = [today[today["shop"] > 0], earlier[earlier["shop"] == 0]]
        known = pd.concat(known_at(rows, truth[truth["shop"].isin(rows["shop"])]) for rows in parts)
        for rows in parts if calls == "apart" else [pd.concat(parts)]:
            served.append(combiner.update(rows, known))
    assert_frame_equal(combiner.update(rows, known), served[-1])
    rows = pd.concat(served).tail(90).merge(truth)
    errors = (rows["combined"] - rows["y"]).abs().groupby(rows["shop"]).mean()
    assert (errors < 3).all()  # with nothing learned it is 10


def test_a_late_row_never_draws_on_its_own_outcome():
    days, truth = make_job(n_days=12)
    combiner = ForecastCombiner(**DATED)
    run(combiner, [rows[(rows["shop"] > 0) | (rows.index < 45)] for rows in days], truth)
    late = days[5][:3]
    with pytest.warns(UserWarning, match="their own outcomes have been given"):
        served = combiner.update(late)
    assert_allclose(served["combined"], ForecastCombiner(**DATED).predict(late))


@pytest.mark.parametrize("name", ["y", "sales"])
def test_outcomes_may_come_among_the_forecasts(name):
    days, truth = make_job(n_days=8)
    combiner = ForecastCombiner(**DATED)
    tables = [rows.merge(truth).rename(columns={"y": name}) for rows in days]
    served = pd.concat(combiner.update(rows, outcome=name) for rows in tables)
    assert_allclose(served["combined"], run(ForecastCombiner(**DATED), days, truth)["combined"])


def test_a_placeholder_is_not_learned_once_outcomes_come_by_themselves():
    days, truth = make_job(n_days=6)
    combiner = ForecastCombiner(**DATED)
    combiner.update(outcomes=known_at(days[0], truth))
    for rows in days:
        combiner.update(rows.assign(y=0.0))
    assert combiner.summary("horizon")["rounds"].sum() == 0


@pytest.mark.parametrize(
    ("stopped", "shops"),
    [
        (lambda known: None, "0, 1, 2"),
        (lambda known: known[known["ds"] < "2024-01-05"], "0, 1, 2"),
        (lambda known: known.assign(y=known["y"].where(known["ds"] < "2024-01-05")), "0, 1, 2"),
        (lambda known: known[known["shop"] != 1], "1"),
    ],
)
def test_outcomes_that_have_stopped_get_one_warning(stopped, shops):
    days, truth = make_job(n_days=26, n_horizons=1)
    combiner = ForecastCombiner(**DATED)
    run(combiner, days[:4], truth)
    with pytest.warns(UserWarning, match=f"outcomes have stopped for series {shops}:") as caught:
        for rows in days[4:]:
            combiner.update(rows, stopped(known_at(rows, truth)))
    assert len(caught) == 1


@pytest.mark.parametrize(("every", "n_warnings"), [(7, 0), (12, 1)])
def test_outcomes_may_come_in_batches(every, n_warnings):
    days, truth = make_job(n_days=37, n_horizons=1)
    combiner = ForecastCombiner(**DATED)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for day, rows in enumerate(days):
            combiner.update(rows, None if day % every else known_at(rows, truth))
    assert len(caught) == n_warnings


@pytest.mark.parametrize("days_later", [1, 12])
@pytest.mark.parametrize(("factor", "is_large"), [(1000, True), (0, True), (0.8, False)])
def test_revisions_are_counted_and_large_ones_get_one_warning(factor, is_large, days_later):
    days, truth = make_job()
    is_wrong = (truth["ds"] == "2024-01-09") & (truth["shop"] == 1)
    combiner = ForecastCombiner(**DATED)
    run(combiner, days[: 8 + days_later], truth.assign(y=truth["y"].mask(is_wrong, 100 * factor)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        run(combiner, days[8 + days_later :], truth)
    assert [f"from {100 * factor:g} to" in str(one.message) for one in caught] == [True] * is_large
    assert combiner.summary("series")["outcomes_revised"].tolist() == [0, 1, 0]


def test_threads_that_learn_lose_no_forecast(set_switch_interval):
    days, truth = make_job(n_days=9, n_shops=4)
    combiner = ForecastCombiner(**DATED)

    def job(shop):
        for rows in days:
            combiner.update(rows[rows["shop"] == shop])

    threads = [threading.Thread(target=job, args=(shop,)) for shop in range(4)]
    set_switch_interval(1e-5)
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    combiner.update(outcomes=truth)
    assert combiner.summary("series")["rounds"].tolist() == [27] * 4


def test_an_update_does_not_copy_the_pending_forecasts():
    days, truth = make_job(n_days=9, n_shops=200, n_horizons=20)
    combiner = ForecastCombiner(quantiles=np.arange(1, 100) / 100, **DATED)
    run(combiner, days[:-1], truth)
    known = known_at(days[-1], truth)
    tracemalloc.start()
    try:
        combiner.update(days[-1].head(20), known.tail(1))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < len(pickle.dumps(combiner)) / 3


def test_the_prequential_scorer_gives_the_loss_that_would_have_been_served():
    days, truth = make_job(n_days=10)
    table = pd.concat(days).merge(truth)
    errors = backtest(ForecastCombiner(**DATED), table, table["y"]).predictions - table["y"]
    combiner = ForecastCombiner(**DATED).fit(table[:45], table["y"][:45])
    before = pickle.dumps(combiner)
    score = prequential_scorer()(combiner, table[9:], table["y"][9:])  # it begins with history
    assert score == pytest.approx(-np.mean(errors[36:] ** 2))
    assert pickle.dumps(combiner) == before


def test_an_expert_that_joined_late_is_ranked_on_its_own_rows():
    table = pd.DataFrame({"champion": 2.0, "challenger": [np.nan] * 100 + [4.0] * 10})
    y = np.repeat([2.0, 5.0], [100, 10])
    result = backtest(ForecastCombiner(correct=False), table, y)
    summary = result.estimator.summary()
    served = (result.predictions - y) ** 2
    assert_allclose(summary["relative_loss"], [90 / served.sum(), 10 / served[100:].sum()])
