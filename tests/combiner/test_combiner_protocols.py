"""The combiners as scikit-learn estimators, and as saved objects."""

import pickle
import pickletools
import runpy
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks
from sklearn.utils.validation import has_fit_parameter

from skaggregate import ForecastCombiner, QuantileCombiner

KEYS = {"series": "shop", "time": "day"}
DATA = Path(__file__).parent.parent / "data"
STREAMS = runpy.run_path(str(DATA.parent / "make_combiner_streams.py"))
JOBS = runpy.run_path(str(DATA.parent / "make_combiner_jobs.py"))
FILES = sorted((DATA / "combiners").glob("*.pkl"))
STORED = {
    f"{path.stem}-{name}": case
    for path in FILES
    for name, case in pickle.loads(path.read_bytes()).items()
}


ORDER_MATTERS = {
    "check_sample_weight_equivalence_on_dense_data": "A repeated row is a further step in time."
}


@estimator_checks.parametrize_with_checks(
    [ForecastCombiner(), ForecastCombiner(quantiles=[0.1, 0.9], correct="lasting", delay=1)],
    expected_failed_checks=lambda _: ORDER_MATTERS,
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_do_not_raise_errors_in_init_or_set_params,
        estimator_checks.check_estimator_cloneable,
        estimator_checks.check_estimator_repr,
        estimator_checks.check_get_params_invariance,
        estimator_checks.check_mixin_order,
        estimator_checks.check_no_attributes_set_in_init,
        estimator_checks.check_parameters_default_constructible,
        estimator_checks.check_set_params,
        estimator_checks.check_valid_tag_types,
    ],
)
def test_the_checks_that_need_no_level_column(check):
    check("QuantileCombiner", QuantileCombiner())


def test_a_grid_search_over_a_pipeline(panel, hub):
    for combiner, (X, y) in [(ForecastCombiner(**KEYS), panel), (QuantileCombiner(**KEYS), hub)]:
        pipeline = make_pipeline(FunctionTransformer(), combiner)
        name = f"{pipeline.steps[-1][0]}__experts"
        grid = {name: [["naive"], ["ets", "naive"]]}
        search = GridSearchCV(pipeline, grid, cv=TimeSeriesSplit(2), error_score="raise").fit(X, y)
        assert search.best_params_ == {name: ["ets", "naive"]}


def test_sample_weight_can_be_found_and_routed(panel):
    assert has_fit_parameter(ForecastCombiner(), "sample_weight")
    assert has_fit_parameter(QuantileCombiner(), "sample_weight")
    X, y = panel
    weights = 1.0 + X["day"] % 3
    expected = ForecastCombiner(**KEYS).fit(X, y, sample_weight=weights).predict(X)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(ForecastCombiner(**KEYS).set_fit_request(sample_weight=True))
        assert_allclose(pipeline.fit(X, y, sample_weight=weights).predict(X), expected)
    with pytest.raises(TypeError, match="'weights'"):
        ForecastCombiner(**KEYS).fit(X, y, weights=weights)


def test_a_changed_parameter_needs_a_new_fit(panel):
    X, y = panel
    combiner = ForecastCombiner(**KEYS).fit(X, y)
    before = combiner.predict(X)
    combiner = pickle.loads(pickle.dumps(combiner.set_params(delay=1, loss="absolute_error")))
    with pytest.raises(ValueError, match="delay, loss changed"):
        combiner.predict(X)
    assert_allclose(combiner.set_params(delay=0, loss="squared_error").predict(X), before)


def test_every_released_format_has_stored_pickles():
    newest = ForecastCombiner().__getstate__()["_format_version"]
    assert {path.stem for path in FILES} >= {f"format-{n}" for n in range(1, newest)}


@pytest.mark.parametrize("name", STORED)
def test_stored_pickles_open_whole_and_carry_on(name):
    case = STORED[name]
    combiner, X = pickle.loads(case["combiner"]), case["X"]
    is_present = name.startswith(f"format-{combiner.__getstate__()['_format_version']}")
    for moment in ("before", "after"):
        if moment == "after":
            combiner.partial_fit(X, case["y"])
        stored = case[moment]["summary"]
        summary = pd.DataFrame(stored, columns=combiner.summary().columns[: stored.shape[1]])
        # Older formats had other methods. How near their predictions stay is in test_migration.py.
        exact = ["mean_loss", "rounds_awake"]
        if moment == "before":
            exact += ["regret", "rounds_guarded"]
        assert_allclose(combiner.summary()[exact], summary[exact])
        if is_present:
            assert_allclose(combiner.summary(), summary, atol=1e-12)
            assert_allclose(combiner.predict(X), case[moment]["predictions"])
        if is_present and "quantiles" in case[moment]:
            assert_allclose(combiner.predict_quantiles(X), case[moment]["quantiles"])


@pytest.mark.parametrize(
    ("name", "fresh", "table"), list(JOBS["cases"]()), ids=lambda v: v if isinstance(v, str) else ""
)
def test_a_job_of_the_last_release_carries_on_with_its_pending_forecasts(name, fresh, table):
    stored = pickle.loads((DATA / "combiner_jobs" / "format-2.pkl").read_bytes())[name]
    upgraded = pickle.dumps(pickle.loads(stored["combiner"]))
    # The pending forecasts are scored as that release served them.
    for by, found in JOBS["finish"](pickle.loads(upgraded), table).items():
        assert_allclose(found, stored["finished"][by])

    days = range(JOBS["SAVED_AFTER"], JOBS["N_DAYS"])
    combiner = pickle.loads(upgraded)
    moved = JOBS["run"](combiner, table, days) - stored["served"]
    forgotten = fresh.predict(table.tail(len(moved))) - stored["served"]
    assert np.sqrt(np.mean(moved**2)) < 0.1 * np.sqrt(np.mean(forgotten**2))
    if combiner.target_time:
        rounds = combiner.summary("series")["rounds"] + combiner.summary("series")["rounds_pending"]
        assert len(combiner.update(table.drop(columns="y"))) == len(moved) / len(days)
        assert rounds.sum() == len(table)


def test_outcomes_that_the_last_release_got_early_still_reach_later_forecasts():
    case = STORED["format-2-dated"]
    combiner = pickle.loads(case["combiner"])
    before = combiner.summary("horizon")["rounds"]
    combiner.update(case["X"])
    assert (combiner.summary("horizon")["rounds"] - before).tolist() == [3, 0]


@pytest.mark.parametrize("name", STREAMS["TIMES"])
def test_a_released_stream_keeps_its_series_its_times_and_its_delay(name):
    saved = pickle.loads((DATA / "combiner_streams" / "format-1.pkl").read_bytes())[name]
    X, y = STREAMS["make_table"](STREAMS["TIMES"][name])
    result = pickle.loads(saved)
    frame = result.to_frame()
    assert list(frame) == [*X.columns[:-2], "y", "combined"]
    assert frame["shop"].tolist() == X["shop"][:48].tolist()
    combiner = pickle.loads(pickle.dumps(result.estimator))
    assert combiner.get_params()["target_time"] is None
    assert_allclose(combiner.summary("series")["ratio"], result.summary(by="series")["ratio"])
    if name != "none":
        with pytest.raises(ValueError, match="at or before the last time"):
            combiner.partial_fit(X[47:48], y[47:48])

    # The next two steps were served before the last stored outcome was known.
    forgetful = clone(combiner).predict(X[48:54])
    squares = np.append(frame["combined"] - y[:48], forgetful - y[48:54]) ** 2
    combiner.partial_fit(X[48:51], y[48:51]).partial_fit(X[51:54], y[51:54])
    assert_allclose(combiner.summary("series")["mean_loss"], squares.reshape(-1, 3).mean(axis=0))

    whole = pickle.loads(saved).estimator.partial_fit(X[48:], y[48:])
    combiner.partial_fit(X[54:], y[54:])
    pd.testing.assert_frame_equal(combiner.summary("series"), whole.summary("series"))
    assert combiner.summary("series")["rounds"].tolist() == [24] * 3


@pytest.mark.parametrize("name", STORED)
def test_stored_backtests_give_their_summaries(name):
    result, expected = pickle.loads(STORED[name]["result"]), STORED[name]["result's report"]
    assert_allclose(
        result.summary().drop(columns="relative_loss" if name < "format-3" else []),
        expected["summary"],
    )
    assert_allclose(result.summary(by="series").select_dtypes("number"), expected["by series"])
    assert_allclose(result.weights, expected["weights"])


def test_a_newer_format_is_refused():
    state = ForecastCombiner().__getstate__()
    state["_format_version"] += 1
    with pytest.raises(ValueError, match="by a newer skaggregate"):
        ForecastCombiner().__setstate__(state)


def test_a_pickle_is_small_names_only_public_paths_and_does_not_grow():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(1000, 10))).add_prefix("m").assign(s=np.arange(1000) % 100)
    combiner, y = ForecastCombiner(series="s", quantiles=[0.1, 0.9]), rng.normal(size=1000)
    short = pickle.dumps(combiner.fit(X[:100], y[:100]))
    assert len(pickle.dumps(combiner.fit(X, y))) == len(short) < 4000 * 100
    words = {str(word) for _, word, _ in pickletools.genops(short)}
    assert {word for word in words if word.startswith("skaggregate")} == {"skaggregate"}


def test_it_resumes_from_a_read_only_memory_map(panel, tmp_path):
    X, y = panel
    early = X["day"] < 20
    joblib.dump(ForecastCombiner(**KEYS).fit(X[early], y[early]), tmp_path / "saved")
    loaded = joblib.load(tmp_path / "saved", mmap_mode="r").partial_fit(X[~early], y[~early])
    assert_allclose(loaded.predict(X), ForecastCombiner(**KEYS).fit(X, y).predict(X))
