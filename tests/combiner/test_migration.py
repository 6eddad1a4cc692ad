"""A combiner of an earlier format carries on with what it had learned, under the present method."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import gmean
from sklearn.base import clone

TESTS = Path(__file__).parent.parent
STORED = pickle.loads((TESTS / "data" / "learned-combiners-1.pkl").read_bytes())
RUNS = runpy.run_path(str(TESTS / "make_combiner_runs.py"))
SAVED_RUNS = {
    (path.stem, name): run
    for path in sorted((TESTS / "data" / "combiner_runs").glob("*.pkl"))
    for name, run in pickle.loads(path.read_bytes()).items()
}


def distances(X, left, right):
    """The root mean square difference in each series."""
    return np.sqrt(np.bincount(X[:, 0].astype(int), (left - right) ** 2) / (len(X) / 3))


@pytest.mark.parametrize("name", STORED)
def test_it_predicts_much_as_the_release_did(name):
    case = STORED[name]
    combiner = pickle.loads(case["combiner"])
    X = case["X"]
    moved = distances(X, combiner.predict(X), case["predictions"])
    forgotten = distances(X, clone(combiner).predict(X), case["predictions"])
    assert (moved < 0.25 * forgotten).all()
    assert_allclose(combiner.weights_, case["weights"], atol=1e-12)


@pytest.mark.parametrize("name", ["intervals", "lasting"])
def test_its_intervals_keep_their_width(name):
    case = STORED[name]
    found = pickle.loads(case["combiner"]).predict_quantiles(case["X"])
    assert_allclose(np.diff(found), np.diff(case["quantiles"]), rtol=0.2)


@pytest.mark.parametrize(("version", "name"), SAVED_RUNS)
def test_it_opens_with_the_same_weights(version, name):
    run = SAVED_RUNS[version, name]
    # Format 2 left the newest outcomes waiting, so the present method takes that last step.
    tolerance = 1e-12 if version == "format-1" else 2e-3
    assert_allclose(pickle.loads(run["combiner"]).weights_, run["weights"], atol=tolerance)


@pytest.mark.parametrize(("version", "name"), SAVED_RUNS)
def test_its_loss_afterwards_is_that_of_the_release_that_saved_it(version, name):
    run = SAVED_RUNS[version, name]
    found = RUNS["losses_afterwards"](run["combiner"], *RUNS["CASES"][name][1])
    for use, losses in found.items():
        # As it learns on, it comes to differ from format 1 as the two methods do.
        limit = 1.05 if (version, use) == ("format-1", "live") else 1.02
        assert (gmean(losses / run["losses"][use], axis=1) < limit).all(), use
