"""With `target_time`, what is served depends on the dates, and never on the calls."""

import pickle
import threading
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from skaggregate import ForecastCombiner, QuantileCombiner, backtest

MODELS = ["ets", "arima", "naive"]
DATED = {"series": "unique_id", "time": "cutoff", "target_time": "ds"}
START = pd.Timestamp("2024-03-01")
DAY = pd.Timedelta("1D")

with warnings.catch_warnings(action="ignore"):  # the newest NumPy deprecates it
    WITHOUT_UNIT = np.timedelta64(2)


def make_table(n_days=16, horizons=(1, 2, 3), shops="abc", seed=0, levels=None, kept=1.0):
    """Cross-validation of shops that share a daily shock."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([range(n_days), range(len(shops)), horizons])
    day, shop, horizon = (index.get_level_values(i).to_numpy() for i in range(3))
    n_targets = n_days + max(horizons)
    truth = 50 + 3 * rng.normal(size=n_targets).cumsum() + rng.normal(size=(len(shops), n_targets))
    table = pd.DataFrame({"unique_id": np.array(list(shops))[shop], "cutoff": START + day * DAY})
    table["ds"] = table["cutoff"] + horizon * DAY
    table["y"] = truth[shop, day + horizon]
    for noise, name in enumerate(MODELS, 1):
        table[name] = truth[shop, day] + rng.normal(1, noise, len(table))
    table.loc[rng.random(len(table)) < 0.1, "arima"] = np.nan
    table = table[rng.random(len(table)) < kept]
    if levels:
        table = table.merge(pd.DataFrame({"level": levels}), how="cross")
        table[MODELS] += 8 * (table[["level"]].to_numpy() - 0.5)
    return table.reset_index(drop=True)


def outcomes_of(table):
    return table[["unique_id", "ds", "y"]].drop_duplicates()


def make_case(kind, **arguments):
    if kind == "points":
        return ForecastCombiner(MODELS, quantiles=[0.1, 0.9], **DATED), make_table(**arguments)
    return QuantileCombiner(MODELS, **DATED), make_table(levels=[0.1, 0.5, 0.9], **arguments)


@pytest.fixture(params=["points", "quantiles"])
def case(request):
    return make_case(request.param)


def replayed(combiner, table):
    return backtest(combiner, table, table["y"]).to_frame().drop(columns="y")


def reloaded(combiner):
    return pickle.loads(pickle.dumps(combiner))


def same(found, expected):
    assert_frame_equal(found, expected, rtol=1e-8)


def as_they_arrive(rows, truth, today):
    yield rows, truth[truth["ds"] == today]


def all_again_shuffled(rows, truth, today):
    yield rows, truth[truth["ds"] <= today].sample(frac=1, random_state=today.day)


def every_job_twice(rows, truth, today):
    yield from [(rows, truth[truth["ds"] == today])] * 2


def a_shop_a_call(rows, truth, today):
    yield None, truth[truth["ds"] == today]
    for shop in "cab":
        yield rows[rows["unique_id"] == shop], None


def a_horizon_a_call(rows, truth, today):
    for horizon in (2, 3, 1):
        yield rows[rows["ds"] == today + horizon * DAY], truth[truth["ds"] == today]


def two_days_late(rows, truth, today):
    yield rows, truth[truth["ds"] == today - 2 * DAY]


def revised_before_due(rows, truth, today):
    guesses = truth[truth["ds"] > today].assign(y=-1.0)
    yield rows, pd.concat([truth[truth["ds"] == today], guesses])


def revised_too_late(rows, truth, today):
    revisions = truth[truth["ds"] < today].assign(y=lambda known: known["y"] + 1)
    yield rows, pd.concat([truth[truth["ds"] == today], revisions])


def all_known_beforehand(rows, truth, today):
    if today == START:
        yield None, truth
    yield rows, None


def after_a_false_start(rows, truth, today):
    yield rows.assign(ets=0.0), truth[truth["ds"] == today]
    yield rows, None


def with_strangers(rows, truth, today):
    arrived = truth[truth["ds"] == today]
    yield rows, pd.concat([arrived, truth.assign(unique_id=truth["unique_id"] + "x")])


@pytest.mark.parametrize(
    "calls",
    [
        as_they_arrive,
        all_again_shuffled,
        every_job_twice,
        a_shop_a_call,
        a_horizon_a_call,
        two_days_late,
        revised_before_due,
        revised_too_late,
        all_known_beforehand,
        after_a_false_start,
        with_strangers,
    ],
)
def test_a_live_loop_equals_the_backtest(case, calls):
    combiner, table = case
    table = table[table["cutoff"] < START + 7 * DAY]
    combiner.set_params(delay="2D" if calls is two_days_late else 0)
    result = backtest(combiner, table, table["y"])
    truth = outcomes_of(table)
    served = []
    for today, rows in table.drop(columns="y").groupby("cutoff"):
        served += [combiner.update(*call) for call in calls(rows, truth, today)]
        combiner = reloaded(combiner)
    served = pd.concat(served)
    served = served[~served.index.duplicated(keep="last")].sort_index()
    same(served, result.to_frame().drop(columns="y"))
    combiner.update(outcomes=truth)
    for by in ("expert", "series", "horizon"):
        columns = combiner.summary(by).columns.drop("outcomes_revised", errors="ignore")
        same(combiner.summary(by)[columns], result.estimator.summary(by)[columns])


def test_a_history_may_come_in_overlapping_chunks(case):
    combiner, table = case
    whole = clone(combiner).fit(table, table["y"])
    for first in range(0, 16, 3):
        chunk = table[table["cutoff"].between(START + (first - 4) * DAY, START + (first + 2) * DAY)]
        combiner = reloaded(combiner.partial_fit(chunk, chunk["y"]))
    ahead = table[table["cutoff"] == START].assign(
        cutoff=START + 16 * DAY, ds=lambda rows: rows["ds"] + 16 * DAY
    )
    same(combiner.update(ahead), whole.update(ahead))
    same(combiner.summary("horizon"), whole.summary("horizon"))


def test_a_table_too_long_to_be_played_at_once_gives_what_short_calls_give():
    combiner, table = make_case("points", n_days=25, shops=np.arange(1000), kept=0.95)
    truth = outcomes_of(table)
    days = table.groupby("cutoff")
    served = pd.concat(combiner.update(rows, truth[truth["ds"] == day]) for day, rows in days)
    result = backtest(combiner, table, table["y"])
    same(served, result.to_frame().drop(columns="y"))
    combiner.update(outcomes=truth)
    same(combiner.summary("series"), result.estimator.summary("series"))


@pytest.mark.parametrize("seed", range(6))
def test_ragged_series_and_any_call_boundaries(seed):
    rng = np.random.default_rng(seed)
    kind = "quantiles" if seed % 3 == 0 else "points"
    combiner, table = make_case(kind, n_days=12, shops="abcd", seed=seed, kept=0.7)
    combiner.set_params(delay=f"{seed % 3}D")
    first_days = table["unique_id"].map(dict(zip("abcd", [0, *rng.integers(0, 6, 3)], strict=True)))
    table = table[table["cutoff"] >= START + first_days * DAY].reset_index(drop=True)
    table.loc[table["ds"] == START + rng.integers(2, 9) * DAY, "y"] = np.nan
    truth = outcomes_of(table)
    expected = replayed(combiner, table)

    # Forecasts in order of time and otherwise shuffled, cut anywhere but between levels.
    cases = table.groupby(["cutoff", "unique_id", "ds"]).ngroup()
    shuffled = table.assign(luck=rng.random(len(table))[cases]).sort_values(["cutoff", "luck"])
    is_cut = (shuffled["luck"].diff() != 0) & (rng.random(len(table)) < 0.15)
    served = []
    for _, rows in shuffled.groupby(is_cut.cumsum()):
        is_due = truth["ds"] + pd.Timedelta(combiner.delay) <= rows["cutoff"].max()
        outcomes = truth[is_due | (rng.random(len(truth)) < 0.2)].sample(frac=1, random_state=0)
        served.append(combiner.update(rows, outcomes))
        combiner = reloaded(combiner)
    same(pd.concat(served).sort_index(), expected)


@pytest.mark.parametrize("days_late", [0, 2])
def test_an_outcome_reaches_every_series_when_it_is_due_and_no_sooner(case, days_late):
    combiner, table = case
    combiner.set_params(delay=days_late * DAY)
    is_spoilt = (table["unique_id"] == "b") & (table["ds"] == START + 8 * DAY)
    before = replayed(combiner, table)
    after = replayed(combiner, table.assign(y=table["y"] - 9.0 * is_spoilt))
    due = START + (8 + days_late) * DAY
    assert_frame_equal(
        after[table["cutoff"] < due], before[table["cutoff"] < due], check_exact=True
    )
    moved = (after["combined"] != before["combined"])[table["cutoff"] == due]
    assert moved.groupby(table["unique_id"]).any().all()


def test_a_series_that_comes_late_draws_on_no_later_outcome(case):
    combiner, table = case
    others, late = table[table["unique_id"] != "c"], table[table["unique_id"] == "c"]
    early = late[late["cutoff"] == START + 3 * DAY]
    unlearned = clone(combiner).predict(early)
    combiner.fit(others, others["y"])
    with pytest.warns(UserWarning, match="series 'c' at time 2024-03-04.* older than outcomes"):
        assert_allclose(combiner.update(early)["combined"], unlearned)
    with pytest.warns(UserWarning, match="older than outcomes"):
        combiner.partial_fit(late, late["y"])
    assert combiner.summary("series").loc["c", "rounds"] == len(late)


def test_a_job_on_offset_series_may_run_twice(case):
    combiner, table = case
    table = table[table["cutoff"] < START + 7 * DAY]
    offsets = table["unique_id"].map({"a": 0, "b": 1, "c": 2}) * pd.Timedelta("1h")
    table = table.assign(cutoff=table["cutoff"] + offsets, ds=table["ds"] + offsets)
    truth = outcomes_of(table)
    served = []
    for _, rows in table.groupby(table["cutoff"].dt.date):
        served.append(combiner.update(rows, truth))
        same(combiner.update(rows, truth), served[-1])
    same(pd.concat(served), replayed(combiner, table))
    assert combiner.summary("horizon").index.tolist() == [1, 2, 3]


def test_the_summary_scores_what_was_served_however_outcomes_came():
    combiner, table = make_case("points")
    truth = outcomes_of(table).assign(arrival=lambda rows: rows["ds"] + rows.index % 5 * DAY)
    days = table.drop(columns="y").groupby("cutoff")
    served = pd.concat(combiner.update(rows, truth[truth["arrival"] == day]) for day, rows in days)
    combiner.update(outcomes=truth[truth["ds"] <= START + 17 * DAY])
    horizons = (table["ds"] - table["cutoff"]).dt.days
    errors = ((served["combined"] - table["y"]) ** 2).where(table["ds"] <= START + 17 * DAY)
    summary = combiner.summary("horizon")
    assert_allclose(summary["mean_loss"], errors.groupby(horizons).mean())
    assert summary["rounds"].tolist() == [48, 48, 45]
    assert summary["rounds_pending"].tolist() == [0, 0, 3]
    assert_allclose(
        combiner.summary("series")["mean_loss"], errors.groupby(table["unique_id"]).mean()
    )


def test_a_backtest_is_scored_by_horizon_and_allows_for_their_overlap(case):
    combiner, table = case
    horizons = (table["ds"] - table["cutoff"]).dt.days
    # Another row has the outcome of each of these.
    y = table["y"].mask((horizons == 1) & (table["cutoff"] > START))
    result = backtest(combiner, table, y)
    assert_array_equal(result.to_frame()["y"], table["y"])
    summary = result.summary(by="horizon")
    assert_allclose(summary["mean_loss"], result.losses["aggregate"].groupby(horizons).mean())
    same(summary[["ratio", "rounds"]], result.estimator.summary("horizon")[["ratio", "rounds"]])
    values = result.predictions.reshape(-1, 3) if result.quantiles is None else result.quantiles
    low, high = values[:, [0, -1]].T
    cases = table.drop_duplicates(["unique_id", "cutoff", "ds"])
    inside = cases["y"].between(low, high)
    assert_allclose(summary["coverage_80"], inside.groupby(horizons).mean())
    assert result._played.panel.delay == 2
    every_other_day = table[table["cutoff"].dt.day % 2 == 0]
    assert backtest(combiner, every_other_day, every_other_day["y"])._played.panel.delay == 1
    same(reloaded(result).for_series("b").to_frame(), result.to_frame()[table["unique_id"] == "b"])


def test_predict_gives_what_update_would_and_changes_nothing(case):
    combiner, table = case
    history, future = table[table["cutoff"] < "2024-03-12"], table[table["cutoff"] >= "2024-03-12"]
    saved = pickle.dumps(combiner.fit(history, history["y"]))
    for rows in (future, future[future["cutoff"] == "2024-03-13"], history.tail(9)):
        expected = pickle.loads(saved).update(rows.drop(columns="y"))["combined"]
        assert_allclose(combiner.predict(rows), expected)
        assert_allclose(combiner.explain(rows).sum(axis=1), expected)
    assert pickle.dumps(combiner) == saved
    with pytest.warns(UserWarning, match="use backtest"):
        past = combiner.predict(history)
    is_first = history["cutoff"] == START
    assert_allclose(past[is_first], clone(combiner).predict(history[is_first]))


def test_older_forecasts_are_history(case):
    combiner, table = case
    last = table["cutoff"] == table["cutoff"].max()
    first = combiner.update(table[~last], outcomes_of(table))
    before = combiner.summary("series")
    again = combiner.update(table[~last].assign(ets=table["ets"].where(table["cutoff"] > START, 0)))
    same(again, first[first["cutoff"] == first["cutoff"].max()])
    assert combiner.update(table[table["cutoff"] == START]).empty
    same(combiner.summary("series"), before)


@pytest.mark.parametrize("by", ["target time", "horizon"])
def test_older_forecasts_that_were_never_sent_are_combined(case, by):
    combiner, table = case
    table = table[table["cutoff"] < START + 6 * DAY]
    groups = table["ds"] if by == "target time" else table["ds"] - table["cutoff"]
    with pytest.warns(UserWarning, match="series 'a' at time .* was never sent before"):
        for _, rows in table.groupby(groups):
            assert len(combiner.update(rows.drop(columns="y"))) == len(rows)
    combiner.update(outcomes=table)
    assert combiner.summary("series")["rounds"].sum() == len(table)


def test_an_outcome_may_be_revised_until_a_forecast_has_drawn_on_it(case):
    combiner, table = case
    is_last = table["cutoff"] == table["cutoff"].max()
    truth = outcomes_of(table)
    combiner.update(table[~is_last].drop(columns="y"))
    never_wrong = reloaded(combiner)
    combiner.update(outcomes=truth.assign(y=0.0))
    same(combiner.update(table[is_last], truth), never_wrong.update(table[is_last], truth))
    same(combiner.summary("series"), never_wrong.summary("series"))


def test_a_series_that_ended_is_not_learned_twice(case):
    combiner, table = case
    table = table[(table["unique_id"] != "a") | (table["cutoff"] < "2024-03-14")]
    before = combiner.fit(table, table["y"]).summary("series")
    same(combiner.partial_fit(table, table["y"]).summary("series"), before)


def test_forecasts_whose_outcomes_never_come_are_dropped_and_counted():
    table = make_table(n_days=260, horizons=(1, 2), shops="ab")
    y = table["y"].where(table["unique_id"] == "a")
    combiner = ForecastCombiner(MODELS, **DATED)
    sizes = []
    for _, rows in table.groupby(np.arange(len(table)) // 260):
        sizes.append(len(pickle.dumps(combiner.partial_fit(rows, y[rows.index]))))
    assert sizes[0] < sizes[1] == sizes[2] == sizes[3]
    counts = combiner.summary("series").filter(like="rounds")
    assert counts.to_numpy().tolist() == [[520, 0, 0], [0, 102 + 103, 520 - 205]]


def test_sample_weights_stay_with_their_forecasts():
    combiner, table = make_case("points")
    weights = pd.Series(np.arange(len(table)) % 4, dtype=float)
    whole = clone(combiner).fit(table, table["y"], sample_weight=weights)
    assert whole.summary("series")["rounds"].sum() == (weights > 0).sum()
    for today, rows in table.groupby("cutoff"):
        due = table[table["ds"] == today]
        if len(due):
            combiner.partial_fit(due, due["y"], weights[due.index])
        combiner.update(rows.drop(columns="y"))
    combiner.partial_fit(table, table["y"], weights)
    same(combiner.summary("series"), whole.summary("series"))


def test_a_forgotten_series_leaves_the_others_and_then_frees_its_room(case):
    combiner, table = case
    is_early = table["cutoff"] < "2024-03-09"
    later = table[~is_early & (table["unique_id"] != "a")]
    combiner.fit(table[is_early], table["y"][is_early])
    kept = reloaded(combiner)
    combiner = reloaded(combiner.forget("a"))
    same(combiner.update(later, later), kept.update(later, later))
    assert combiner.weights_.index.tolist() == ["b", "c"]
    assert len(pickle.dumps(combiner)) < len(pickle.dumps(kept))


def test_the_result_is_a_frame_of_the_kind_given():
    table = make_table(n_days=4).sample(frac=1, random_state=0)
    combiner = ForecastCombiner(quantiles=[0.9, 0.5, 0.025, 0.1, 0.9975], **DATED)
    expected = clone(combiner).update(table, table)
    suffixes = ["", "-lo-95", "-lo-80", "-median", "-hi-80", "-hi-99.5"]
    assert list(expected) == ["unique_id", "cutoff", "ds", *(f"combined{s}" for s in suffixes)]
    assert_frame_equal(expected.iloc[:, :3], table.iloc[:, :3])

    polars = pl.from_pandas(table).cast(
        {"cutoff": pl.Date, "ds": pl.Date, "unique_id": pl.Categorical}
    )
    for frame in (polars, pa.Table.from_pandas(table, preserve_index=False)):
        found = clone(combiner).update(frame, frame)
        assert type(found) is type(frame)
        assert found.select(["unique_id", "ds"]).equals(frame.select(["unique_id", "ds"]))
        assert_allclose(found["combined-hi-80"], expected["combined-hi-80"])
    result = backtest(combiner, polars.drop("y"), polars["y"])
    assert reloaded(result).to_frame().drop("y").equals(clone(combiner).update(polars, polars))

    indexed = table.set_index(["unique_id", "ds"])
    same(clone(combiner).update(indexed, indexed), expected.set_index(["unique_id", "ds"]))
    bare = ForecastCombiner([4, 5, 6], series=0, time=1, target_time=2)
    found = bare.update(table.to_numpy(), table.to_numpy(), outcome=3)
    assert_allclose(found["combined"], expected["combined"])


@pytest.mark.parametrize("name", ["y", "sales"])
def test_the_column_of_outcomes_is_never_taken_for_an_expert(name):
    table = make_table(n_days=6)
    expected = replayed(ForecastCombiner(MODELS, **DATED), table)
    same(replayed(ForecastCombiner(**DATED), table), expected)

    table = table.rename(columns={"y": name})
    is_last = table["cutoff"] == table["cutoff"].max()
    combiner = ForecastCombiner(**DATED)
    combiner.update(table[~is_last].drop(columns=name), table, outcome=name)
    combiner = reloaded(combiner)
    assert_allclose(combiner.predict(table[is_last]), expected["combined"][is_last])
    same(combiner.update(table[is_last]), expected[is_last])
    assert combiner.expert_names_ == MODELS


def test_outcomes_may_come_first_under_any_name():
    combiner, table = make_case("points", n_days=5)
    assert combiner.update(outcomes=table.rename(columns={"y": "sales"}), outcome="sales") is None
    with pytest.raises(NotFittedError):
        combiner.summary()
    assert combiner.update(table[:0], table[:0]).empty
    same(combiner.update(table), replayed(combiner, table))


@pytest.mark.parametrize(
    ("change", "match"),
    [
        (lambda X, o: (X.assign(ds=X["cutoff"]).head(1), o), "its own outcome, as delay=0"),
        (lambda X, o: (X.iloc[[0, 1, 0]], o), "repeated for series 'a' at time .* target time"),
        (lambda X, o: (X.drop(columns="ds"), o), "X is missing the target_time column 'ds'"),
        (lambda X, o: (X.assign(ds=X.index), o), "'ds' holds numbers, but held dates"),
        (lambda X, o: (X, o["y"]), "must be a table with the columns .*use partial_fit"),
        (lambda X, o: (X, o.drop(columns="y")), "outcomes is missing the outcome column 'y'"),
        (lambda X, o: (X, o.drop(columns="unique_id")), "outcomes is missing the series column"),
        (lambda X, o: (X, o.assign(ds=o["ds"].dt.tz_localize("UTC"))), "with a time zone"),
        (lambda X, o: (X, o.assign(ds=pd.NaT)), "'ds' has a missing value"),
        (lambda X, o: (X, o.assign(y=np.inf)), "infinity"),
        (lambda X, o: (X, o.assign(y="many")), "Column 'y' of outcomes must hold numbers"),
        (lambda X, o: (X, pd.concat([o, o.tail(1).assign(y=0)])), "'c' has two different outcomes"),
    ],
)
def test_a_bad_update_is_named_and_loses_nothing(unchanged, change, match):
    combiner, table = make_case("points", n_days=6)
    is_early = table["cutoff"] < "2024-03-04"
    combiner.update(table[is_early])
    unchanged(combiner, match, combiner.update, *change(table[~is_early], outcomes_of(table)))


@pytest.mark.parametrize(
    ("params", "match"),
    [
        ({"time": None}, "target_time needs time"),
        ({"target_time": "cutoff"}, "named twice"),
        ({"target_time": None, "delay": "2D"}, "A duration needs target_time"),
        ({"delay": 2}, "delay must be a duration, such as '2D'"),
        ({"delay": "2"}, "delay must be a duration"),
        ({"delay": WITHOUT_UNIT}, "delay must be a duration"),
        ({"delay": "-1D"}, "not negative"),
        ({"delay": "1MS"}, "Months have no fixed length"),
        ({"delay": "soon"}, "delay must be a duration"),
    ],
)
def test_bad_settings_are_refused(params, match):
    table = make_table(n_days=2)
    with pytest.raises(ValueError, match=match):
        ForecastCombiner(MODELS, **DATED | params).fit(table, table["y"])


def test_two_outcomes_for_one_target_are_refused_in_fit():
    combiner, table = make_case("points", n_days=3)
    with pytest.raises(ValueError, match="two different outcomes for the target time 2024-03-03"):
        combiner.fit(table, table["y"] + table["cutoff"].dt.day)


def test_update_and_horizons_need_a_target_time(panel):
    result = backtest(ForecastCombiner(series="shop", time="day"), *panel)
    assert list(result.to_frame()) == ["shop", "day", "y", "combined"]
    for call in (result.summary, result.estimator.summary, result.estimator.update):
        with pytest.raises(ValueError, match="needs target_time"):
            call("horizon")


def test_outcomes_that_cannot_meet_their_forecasts_are_noticed():
    combiner, table = make_case("points", n_days=5, shops=["01", "02"])
    truth = outcomes_of(table)
    combiner.update(table.drop(columns="y"))
    with pytest.warns(UserWarning, match="No outcome so far has the target time"):
        combiner.update(outcomes=truth.assign(ds=truth["ds"] + DAY / 2))
    combiner.update(outcomes=truth)
    with pytest.warns(UserWarning, match="'1', '2' is new, but looks like the known '01', '02'"):
        combiner.update(outcomes=truth.assign(unique_id=truth["unique_id"].str[1]))


@pytest.mark.parametrize("column", ["ds", "unique_id"])
def test_outcomes_that_never_match_are_noticed_however_they_come(column):
    combiner, table = make_case("points", n_days=4, horizons=(1,))
    truth = outcomes_of(table)
    wrong = truth.assign(**{column: truth[column] + (-DAY / 2 if column == "ds" else "x")})
    with pytest.warns(UserWarning, match="nothing is being learned"):
        clone(combiner).update(table, wrong)
    *early, (today, rows) = table.groupby("cutoff")
    for day, earlier_rows in early:
        combiner.update(earlier_rows, wrong[truth["ds"] == day])
    with pytest.warns(UserWarning, match="nothing is being learned"):
        combiner.update(rows, wrong[truth["ds"] == today])


def test_outcomes_that_stop_matching_after_a_fit_are_noticed():
    combiner, table = make_case("points")
    history, future = table[table["cutoff"] < "2024-03-05"], table[table["cutoff"] >= "2024-03-05"]
    combiner.fit(history, history["y"])
    truth = outcomes_of(future)
    with pytest.warns(UserWarning, match="nothing is being learned"):
        combiner.update(future, truth.assign(ds=truth["ds"] + DAY / 2))
    combiner.update(outcomes=truth)


def test_series_that_only_ever_have_outcomes_do_not_pile_up():
    combiner, table = make_case("points")
    expected = replayed(combiner, table)
    served = []
    twin = clone(combiner)
    extra_bytes = []
    for today, rows in table.groupby("cutoff"):
        stranger = outcomes_of(rows).head(1).assign(unique_id=f"{today:%F}")
        served.append(combiner.update(rows, pd.concat([outcomes_of(rows), stranger])))
        twin.update(rows, outcomes_of(rows))
        extra_bytes.append(len(pickle.dumps(combiner)) - len(pickle.dumps(twin)))
    same(pd.concat(served), expected)
    assert extra_bytes[-1] == pytest.approx(extra_bytes[2], abs=100)  # a series takes 1,000 or more


def test_a_mistyped_year_does_not_stop_the_other_series_from_learning():
    combiner, table = make_case("points")
    mistyped = table.head(1).assign(unique_id="z", cutoff=START + 3650 * DAY, ds=START + 3651 * DAY)
    expected = replayed(combiner, table)
    combiner.update(mistyped)
    truth = outcomes_of(table)
    served = [
        combiner.update(rows, truth[truth["ds"] == today])
        for today, rows in table.groupby("cutoff")
    ]
    assert_allclose(pd.concat(served)["combined"], expected["combined"])


def test_levels_of_one_forecast_in_separate_calls_are_noticed():
    combiner, table = make_case("quantiles", n_days=1)
    combiner.update(table)
    combiner.update(table[table["level"] < 0.9])  # a copy with fewer levels is an ordinary one
    with pytest.warns(UserWarning, match="Send all the levels of a forecast in one call"):
        combiner.update(table[table["level"] == 0.9])


@pytest.mark.parametrize("target_time", ["ds", None])
def test_threads_may_predict_while_one_learns(target_time):
    table = make_table(n_days=15, horizons=(1,), shops=[f"shop {i}" for i in range(30)])
    table = table[table.index % 30 <= table.index // 30]  # a shop joins each day
    table = table if target_time else table.drop(columns="ds")
    days = [rows for _, rows in table.groupby("cutoff")]
    combiner = ForecastCombiner(MODELS, **DATED | {"target_time": target_time})
    alone = clone(combiner)
    possible = [alone.partial_fit(rows, rows["y"]).predict(days[-1]) for rows in days[:-1]]
    combiner.partial_fit(days[0], days[0]["y"])
    seen = []
    is_done = threading.Event()

    def serve():
        while not is_done.is_set():
            seen.append(combiner.predict(days[-1]))

    threads = [threading.Thread(target=serve) for _ in range(3)]
    for thread in threads:
        thread.start()
    try:
        for rows in days[1:-1]:
            combiner.partial_fit(rows, rows["y"])
    finally:
        is_done.set()
        for thread in threads:
            thread.join()
    assert seen
    assert {values.tobytes() for values in seen} <= {values.tobytes() for values in possible}
