"""What a record shows, how it is cut, and its saved form."""

import pickle
import pickletools
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy import sparse
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.naive_bayes import GaussianNB

from skaggregate import IssuedRecord, OnlineExpertAggregator

FILES = sorted((Path(__file__).parent.parent / "data" / "records").glob("*.pkl"))
FORMAT = OnlineExpertAggregator().issue([[1.0]]).__getstate__()["_format_version"]
ISSUERS = {
    "binary": {"loss": "brier"},
    "online": {"experts": {"bayes": GaussianNB()}, "expert_training": "online"},
}


def test_it_shows_what_the_aggregator_would(classification):
    experts, X, _ = classification
    agg = OnlineExpertAggregator(experts)
    record = agg.issue(X)
    assert isinstance(record, IssuedRecord)
    assert len(record) == len(X)
    assert_array_equal(record.classes, agg.classes_)
    assert_array_equal(record.predictions, agg.predict(X))
    assert_array_equal(record.probabilities, agg.predict_proba(X))
    assert_allclose(record.forecasts["bayes"][agg.classes_], experts["bayes"].predict_proba(X))


def test_nothing_that_it_was_given_or_hands_out_can_change_it():
    X = np.array([[1.0, 3.0]])
    record = OnlineExpertAggregator().issue(X)
    table = record.forecasts
    X[:] = record.predictions[:] = table.iloc[0, 0] = 0
    assert record.predictions.tolist() == [2]
    assert record.forecasts.to_dict("list") == {"x0": [1], "x1": [3]}
    assert record.probabilities is record.classes is None


@pytest.mark.parametrize(
    "rows", [slice(1, 3), slice(None, None, -1), [3, 0], [-1], [], 2, np.arange(4) > 1]
)
def test_it_is_cut_by_position(rows):
    X = pd.DataFrame({"a": [1.0, 2, 3, 4], "b": [5.0, 6, 7, 8]}, [30, 2, 1, 0])
    part = OnlineExpertAggregator().issue(X)[rows]
    expected = X.iloc[[rows] if isinstance(rows, int) else rows]
    pd.testing.assert_frame_equal(part.forecasts, expected, check_names=False)
    assert_array_equal(part.predictions, expected.mean(axis=1))


@pytest.mark.parametrize("rows", ["x0", 1.5, [[0]], (0, 1), [True], 2, [-3]], ids=str)
def test_other_cuts_are_refused(rows):
    with pytest.raises(IndexError if rows in (2, [-3]) else TypeError, match="record"):
        OnlineExpertAggregator().issue([[1.0], [2.0]])[rows]


@pytest.mark.parametrize(
    "container", [np.array, np.ndarray.tolist, pd.DataFrame, pl.DataFrame, sparse.coo_array]
)
def test_the_rows_of_x_follow_a_cut_and_a_pickle(container):
    X, y = np.random.default_rng(0).normal(size=(6, 2)), np.arange(3.0)
    agg = OnlineExpertAggregator([SGDRegressor(shuffle=False)], expert_training="online")
    part = pickle.loads(pickle.dumps(agg.issue(container(X))))[[4, 0, 2]]
    expected = SGDRegressor(shuffle=False).partial_fit(container(X[[4, 0, 2]]), y)
    assert_allclose(agg.partial_fit_issued(part, y).experts_[0].coef_, expected.coef_)


@pytest.mark.parametrize("training", ["frozen", "online"])
def test_it_is_small_and_names_only_a_public_path(training):
    X = pd.DataFrame(np.ones((100, 2000))).add_prefix("feature ")
    model = FrozenEstimator(Ridge().fit(X, np.ones(100)))
    agg = OnlineExpertAggregator([model], expert_training=training).fit(X, np.ones(100))
    saved = pickle.dumps(agg.issue(X)[0])
    assert len(saved) < 1000
    words = {str(word) for _, word, _ in pickletools.genops(saved)}
    assert {word for word in words if word.startswith("skaggregate")} == {"skaggregate"}


def test_a_restart_remembers_which_names_were_reused():
    agg = OnlineExpertAggregator().fit([[1.0, 2.0]], [0.0])
    record = agg.issue([[1.0, 2.0]])
    agg, record = pickle.loads(pickle.dumps((agg.remove_expert("x1").add_expert("x1"), record)))
    assert agg.partial_fit_issued(record, [0.0]).summary()["rounds_awake"].tolist() == [2, 0]


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_stored_records_open_and_teach(version):
    for name, case in pickle.loads(FILES[version - 1].read_bytes()).items():
        record = pickle.loads(case["record"])
        assert_equal(record.predictions, case["predictions"])
        agg = OnlineExpertAggregator(**ISSUERS.get(name, {})).partial_fit_issued(record, case["y"])
        assert agg.regret_ == pytest.approx(case["regret_after"])
        assert_allclose(agg.predict_experts(case["X"]), case["forecasts_after"])


def test_a_newer_format_is_refused():
    record = OnlineExpertAggregator().issue([[1.0]])
    with pytest.raises(ValueError, match=r"Record was saved .* by a newer skaggregate"):
        record.__setstate__(record.__getstate__() | {"_format_version": FORMAT + 1})
