import pickle
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from sklearn.datasets import load_diabetes, load_iris
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.naive_bayes import GaussianNB
from sklearn.tree import DecisionTreeRegressor


@pytest.fixture
def forecasts():
    """Stored forecasts of four experts, the first the best, and the outcomes."""
    rng = np.random.default_rng(0)
    y = rng.normal(10, 3, size=120)
    return y[:, None] + rng.normal(size=(120, 4)) * [0.5, 1, 1.5, 2], y


@pytest.fixture
def regression():
    """Fitted regressors, and rows that they have not seen."""
    X, y = load_diabetes(return_X_y=True)
    models = {
        "ridge": Ridge(0.1),
        "tree": DecisionTreeRegressor(max_depth=3, random_state=0),
        "mean": DummyRegressor(),
    }
    return {name: m.fit(X[:200], y[:200]) for name, m in models.items()}, X[200:], y[200:]


@pytest.fixture
def classification():
    """Fitted classifiers with text labels, and rows that they have not seen."""
    iris = load_iris()
    order = np.random.default_rng(0).permutation(150)
    X, y = iris.data[order], iris.target_names[iris.target[order]]
    models = {"logistic": LogisticRegression(max_iter=500), "bayes": GaussianNB()}
    return {name: m.fit(X[:60], y[:60]) for name, m in models.items()}, X[60:], y[60:]


@pytest.fixture
def refused():
    """A context in which an error must be raised, and must leave the aggregator as it was."""

    def learned(agg):
        saved = agg.__getstate__()["_saved_stream"] or {}
        return pickle.dumps(
            [v for k, v in saved.items() if k not in ("parameters", "models", "loss")]
        )

    @contextmanager
    def check(agg, match, error=ValueError):
        before = learned(agg)
        with pytest.raises(error, match=match):
            yield
        assert learned(agg) == before

    return check


@pytest.fixture
def set_switch_interval():
    """Sets how often threads take turns, until the test ends. A short interval shows races."""
    usual = sys.getswitchinterval()
    yield sys.setswitchinterval
    sys.setswitchinterval(usual)


@pytest.fixture
def through_skops():
    """Saves and loads with skops, trusting only our public names and those that are given."""
    import skops.io  # slow, and most tests do without it

    def reopen(saved, *also_trusted):
        data = skops.io.dumps(saved)
        names = skops.io.get_untrusted_types(data=data)
        ours = [name for name in names if name.startswith("skaggregate.") and "._" not in name]
        return skops.io.loads(data, trusted=[*ours, *also_trusted])

    return reopen
