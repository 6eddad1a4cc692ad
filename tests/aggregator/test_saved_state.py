"""Pickles. The rule battery checks that every rule resumes exactly."""

import pickle
import pickletools
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.naive_bayes import GaussianNB

from skaggregate import OnlineExpertAggregator
from skaggregate.losses import Pinball

FOLDER = Path(__file__).parent.parent / "data" / "pickles"
FORMAT = OnlineExpertAggregator().__getstate__()["_format_version"]
STORED = {
    f"{path.stem}-{name}": case
    for path in sorted(FOLDER.glob("*.pkl"))
    for name, case in pickle.loads(path.read_bytes()).items()
}


def test_every_format_has_stored_pickles():
    formats = {path.stem for path in FOLDER.glob("*.pkl")}
    assert formats == {f"format-{n + 1}" for n in range(FORMAT)}


@pytest.mark.parametrize("name", STORED)
def test_stored_pickles_open_whole_and_carry_on(name):
    case = STORED[name]
    agg = pickle.loads(case["aggregator"])
    for column, values in case["summary"].items():
        assert_allclose(agg.summary()[column], values, rtol=1e-12)
    compare = assert_array_equal if case["y"].dtype.kind == "U" else assert_allclose
    compare(agg.predict(case["X"]), case["predictions"])
    assert_allclose(
        agg.partial_fit(case["X"], case["y"]).weights_, case["weights_after"], atol=1e-9
    )


def test_a_newer_format_is_refused(forecasts):
    state = OnlineExpertAggregator().fit(*forecasts).__getstate__()
    with pytest.raises(ValueError, match=f"saved in format {FORMAT + 1} by a newer skaggregate"):
        OnlineExpertAggregator().__setstate__(state | {"_format_version": FORMAT + 1})


def test_a_pickle_names_no_inner_class_and_does_not_grow(forecasts):
    X, y = forecasts
    short = pickle.dumps(OnlineExpertAggregator().fit(X[:2], y[:2]))
    assert len(pickle.dumps(OnlineExpertAggregator().fit(X, y))) == len(short)
    modules = {arg for _, arg, _ in pickletools.genops(short) if str(arg).startswith("skaggregate")}
    assert modules == {"skaggregate", "skaggregate.rules", "skaggregate.losses"}


@pytest.mark.parametrize("mode", ["frozen", "holdout", "online"])
def test_models_resume_from_a_memory_map(classification, mode, tmp_path):
    experts, X, y = classification
    X = pd.DataFrame(X)
    pool = experts if mode == "frozen" else [GaussianNB(), GaussianNB(var_smoothing=1)]
    agg = OnlineExpertAggregator(pool, expert_training=mode, combine="sample")
    agg.partial_fit(X[:30], y[:30]).partial_fit(X[30:40], y[30:40])
    agg.add_expert("late", experts["bayes"])
    joblib.dump(agg, tmp_path / "agg")
    loaded = joblib.load(tmp_path / "agg", mmap_mode=None if mode == "online" else "r")
    for each in (agg, loaded):
        each.partial_fit(X[40:], y[40:])
    pd.testing.assert_frame_equal(loaded.summary(), agg.summary(), check_exact=True)
    assert_array_equal(loaded.predict_proba(X), agg.predict_proba(X))


def test_a_pending_change_of_parameters_survives_pickling(forecasts):
    X, y = forecasts
    agg = OnlineExpertAggregator(c_meta=2.0).fit(X, y).set_params(c_meta=3.0)
    loaded = pickle.loads(pickle.dumps(agg))
    with pytest.raises(ValueError, match="c_meta changed"):
        loaded.predict(X)
    assert_array_equal(loaded.set_params(c_meta=2.0).weights_, agg.weights_)


def test_a_loss_object_reused_by_the_user_does_not_change_the_stream(forecasts):
    X, y = forecasts
    loss = Pinball(0.9)
    agg = OnlineExpertAggregator(loss=loss).fit(X, y)
    loss.quantile = 0.1
    resumed = pickle.loads(pickle.dumps(agg)).partial_fit(X, y)
    expected = OnlineExpertAggregator(loss=Pinball(0.9)).fit(np.vstack([X, X]), np.tile(y, 2))
    assert_array_equal(resumed.weights_, expected.weights_)


def test_a_pickle_from_before_on_error_opens_with_its_default():
    agg = pickle.loads(STORED["format-1-meta-care"]["aggregator"])
    assert agg.get_params()["on_error"] == "raise"
