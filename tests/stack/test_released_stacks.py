"""Stacks that a release saved carry on with all that they learned."""

import lzma
import pickle
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
from numpy.testing import assert_allclose

maker = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("make_stack_pickles.py"))))
CASES = {
    f"{path.name}-{name}": case
    for path in sorted(maker.FOLDER.glob("*.pkl.xz"))
    for name, case in pickle.loads(lzma.decompress(path.read_bytes())).items()
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def reopened(saved):
    """Through the present format too, which must keep what the upgrade gave."""
    return pickle.loads(pickle.dumps(pickle.loads(saved)))


def test_an_aggregator_and_a_result_forecast_as_they_did(case):
    X = maker.as_frame(case["columns"])
    for agg in (reopened(case["aggregator"]), reopened(case["result"]).estimator):
        assert agg.stack_features_ == case["features"]
        assert_allclose(agg.predict_experts(X), case["forecasts"], atol=1e-9)


def test_it_learns_a_record_in_flight_and_carries_on(case):
    X, y = maker.as_frame(case["columns"]), case["y"]
    agg = reopened(case["aggregator"])
    agg.partial_fit_issued(reopened(case["record"]), y[maker.IN_FLIGHT])
    assert_allclose(agg.predict_experts(X), case["forecasts after the record"], atol=1e-9)
    assert maker.later_loss(reopened(pickle.dumps(agg)), X, y) <= 1.02 * case["later loss"]


def test_a_record_from_before_any_outcome_teaches_its_categories(case):
    X, y = maker.as_frame(case["columns"]), case["y"]
    agg = maker.new_aggregator(has_labels=y.dtype.kind == "U")
    agg.partial_fit_issued(reopened(case["first record"]), y[maker.LEARNED])
    assert maker.later_loss(agg, X, y) <= 1.05 * case["later loss from the first record"]


def test_it_knows_its_categories_in_another_spelling(case):
    X = maker.as_frame(case["columns"])
    X["shop"] = X["shop"].replace({"North": " NORTH", "SOUTH": "south"})
    assert_allclose(reopened(case["aggregator"]).predict_experts(X), case["forecasts"], atol=1e-9)
