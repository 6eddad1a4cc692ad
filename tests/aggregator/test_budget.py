"""`budget=k` calls few experts on every route, and still finds the good ones."""

import pickle
from collections import defaultdict
from itertools import pairwise
from operator import itemgetter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import SGDRegressor

from skaggregate import OnlineExpertAggregator, backtest

N_EXPERTS = 12
BEST = "m7"


def make_stream(n_rows=900, seed=0):
    """Forecasts and outcomes. The best expert has a quarter of the others' loss."""
    rng = np.random.default_rng(seed)
    y = rng.normal(size=n_rows)
    noise = np.where(np.arange(N_EXPERTS) == 7, 0.5, 1.0)
    return y[:, None] + noise * rng.normal(size=(n_rows, N_EXPERTS)), y


def spied(forecasts, **parameters):
    """An aggregator whose X is the rows' numbers, and the experts that each row has gone to."""
    seen = defaultdict(set)

    def expert(i):
        def forecast(X):
            for row in X[:, 0].tolist():
                seen[row].add(f"m{i}")
            return forecasts[X[:, 0], i]

        return forecast

    experts = {f"m{i}": expert(i) for i in range(N_EXPERTS)}
    aggregator = OnlineExpertAggregator(experts, **{"budget": 4} | parameters)
    return aggregator, np.arange(len(forecasts))[:, None], seen


def in_chunks(size):
    def play(agg, X, y):
        for start in range(0, len(y), size):
            agg.partial_fit(X[start : start + size], y[start : start + size])
        return agg

    return play


def through_records(agg, X, y):
    for t in range(len(y)):
        agg.predict(X[[t]])
        agg.partial_fit_issued(agg.issue(X[[t]]), y[[t]])
    return agg


def through_forecasts(agg, X, y):
    for t in range(len(y)):
        agg.partial_fit_forecasts(agg.predict_experts(X[[t]]), y[[t]])
    return agg


@pytest.mark.parametrize(
    "route",
    [
        in_chunks(1),
        in_chunks(77),
        through_records,
        through_forecasts,
        lambda *a: backtest(*a).estimator,
    ],
)
@pytest.mark.parametrize("combine", ["average", "leader"])
def test_every_route_calls_the_same_few(route, combine):
    forecasts, y = make_stream(500)
    whole, X, expected = spied(forecasts, combine=combine)
    whole.fit(X, y)
    assert [len(expected[row]) for row in range(500)] == [N_EXPERTS] * 200 + [4] * 300
    agg, X, seen = spied(forecasts, combine=combine)
    agg = route(agg, X, y)
    assert seen == expected
    assert agg.called_ == whole.called_
    assert BEST in agg.called_
    pd.testing.assert_frame_equal(agg.summary(), whole.summary())
    shares = [np.mean([name in seen[row] for row in seen]) for name in agg.expert_names_]
    assert_allclose(agg.summary()["called"], shares)


@pytest.mark.parametrize(("delay", "block_size"), [(100, 1), (7, 24)])
def test_a_late_backtest_is_the_live_loop(delay, block_size):
    forecasts, y = make_stream(600)
    agg, X, seen = spied(forecasts)
    result = backtest(agg, X, y, delay=delay, block_size=block_size)
    live, X, seen_live = spied(forecasts)
    waiting, served = [], []
    for start in range(0, len(y), block_size):
        while waiting and waiting[0][0] < start - delay:
            row, record = waiting.pop(0)
            live.partial_fit_issued(record, y[[row]])
        record = live.issue(X[start : start + block_size])
        served += record.predictions.tolist()
        waiting += [(start + i, record[i]) for i in range(len(record))]
    assert seen == seen_live
    assert_allclose(result.predictions, served)
    assert result.summary(oracles=False).loc[BEST, "called"] == 1
    assert "alled" in result.report()


@pytest.mark.filterwarnings("ignore::skaggregate.exceptions.BrokenExpertWarning")
@pytest.mark.parametrize("fault", ["none", "diverged", "wild label", "late wild label", "dead"])
def test_the_best_stays_among_those_called(fault):
    forecasts, y = make_stream(2000)
    if fault == "diverged":
        forecasts[:, 0] = 1e12
    elif fault == "dead":
        forecasts[:, :3] = np.nan
    elif fault != "none":
        y[500 if "late" in fault else 50] = 1e7
    agg, X, seen = spied(forecasts)
    agg.fit(X, y)
    assert all(BEST in seen[row] for row in range(2000))
    if fault in ("diverged", "dead"):
        assert not any("m0" in seen[row] for row in range(200, 2000))


def test_the_choices_are_those_of_the_plain_statement():
    forecasts, y = make_stream(3200)
    forecasts += np.random.default_rng(1).normal(0, 2, (3200, 1))
    agg, X, seen = spied(forecasts)
    agg.fit(X, y)

    fade = np.exp(-32 / 2000)
    excess, counts = np.zeros((2, N_EXPERTS))
    total_loss = total_count = 0.0
    called = list(range(N_EXPERTS))
    for start, stop in pairwise([0, 200, *range(256, 3201, 32)]):
        assert seen[start] == {f"m{i}" for i in called}
        errors = forecasts[start:stop, called] - y[start:stop, None]
        median = np.quantile(errors**2, 0.5, axis=1, method="lower", keepdims=True)
        blend_loss = (errors.mean(axis=1, where=errors**2 <= 100 * median) ** 2).sum()
        excess, counts = fade * excess, fade * counts
        excess[called] += (errors**2).sum(axis=0) - blend_loss
        counts[called] += stop - start
        total_loss = fade * total_loss + blend_loss
        total_count = fade * total_count + stop - start

        gap = excess / counts / (total_loss / total_count)
        champions = list(np.argsort(gap + counts**-0.5)[:2])
        challengers = [i for i in np.argsort(gap - counts**-0.5) if i not in champions][:2]
        called = champions + challengers


def test_a_champion_that_fails_is_replaced_by_one_that_has_improved():
    forecasts, y = make_stream(4000)
    shared_error = np.random.default_rng(1).normal(0, 2, (4000, 1))  # as real models have
    forecasts += shared_error
    forecasts[1000:, 7] = np.nan
    forecasts[1000:, 2] = y[1000:]
    agg, X, seen = spied(forecasts)
    agg.fit(X, y)
    assert all("m2" in seen[row] for row in range(3000, 4000))
    assert np.mean([BEST in seen[row] for row in range(3000, 4000)]) < 0.5  # a challenger at most


@pytest.mark.filterwarnings("ignore::skaggregate.exceptions.NoForecastWarning")
def test_it_moves_on_when_all_those_called_are_asleep():
    forecasts, y = make_stream()
    agg, X, _ = spied(forecasts)
    called = [int(name[1:]) for name in agg.fit(X[:256], y[:256]).called_]
    forecasts[256:, called] = np.nan
    assert np.isfinite(agg.partial_fit(X[256:400], y[256:400]).predict(X[400:])).all()


def test_a_newcomer_is_tried_next_and_a_leaver_is_replaced():
    forecasts, y = make_stream()
    agg, X, _ = spied(forecasts)
    record = agg.fit(X[:300], y[:300]).issue(X[300:310])
    assert "new" in agg.add_expert("new", lambda X: y[X[:, 0]]).called_
    assert len(agg.remove_expert(BEST).called_) == 4
    agg.partial_fit_issued(record, y[300:310]).partial_fit(X[310:], y[310:])
    assert agg.summary().loc["new", "rounds_awake"] == 590


def test_a_pickle_and_skipped_rows_change_nothing():
    X, y = make_stream()
    experts = {f"m{i}": itemgetter((slice(None), i)) for i in range(N_EXPERTS)}
    kept = np.arange(len(y)) % 5 > 0
    whole = OnlineExpertAggregator(experts, budget=3).fit(X[kept], y[kept])
    agg = OnlineExpertAggregator(experts, budget=3).fit(X[:333], y[:333], sample_weight=kept[:333])
    agg = pickle.loads(pickle.dumps(agg)).partial_fit(X[333:], y[333:], sample_weight=kept[333:])
    assert_array_equal(agg.summary()["called"], whole.summary()["called"])
    assert_allclose(agg.weights_, whole.weights_)


@pytest.mark.parametrize("route", ["partial_fit", "backtest"])
def test_online_experts_are_trained_only_on_the_rows_that_they_are_called_for(route):
    X = np.random.default_rng(0).normal(size=(800, 3))
    y = X @ [1, 2, 3.0]
    learners = {f"step {k}": SGDRegressor(eta0=0.1 / 4**k, random_state=0) for k in range(6)}
    agg = OnlineExpertAggregator(learners, expert_training="online", budget=2)
    if route == "backtest":
        agg = backtest(agg, X, y, delay=30, block_size=20).estimator
    else:
        in_chunks(50)(agg, X, y)
    n_trained = [learner.t_ - 1 for learner in agg.experts_]
    assert_allclose(n_trained, 800 * agg.summary()["called"])
    assert sum(n_trained) <= 6 * 280 + 2 * 520  # the warm-up starts with the first forecasts
    assert agg.best_expert_ == "step 0"


@pytest.mark.parametrize(
    ("parameters", "match"),
    [
        *[
            ({"budget": bad}, "budget must be an integer of at least 2")
            for bad in (1, 2.5, True, "4")
        ],
        ({"experts": None}, "stored forecasts"),
        ({"stack": True}, "cannot be used with stack=True"),
    ],
)
def test_what_cannot_work_is_refused_before_any_call(parameters, match):
    forecasts, y = make_stream(5)
    agg, X, seen = spied(forecasts)
    with pytest.raises(ValueError, match=match):
        agg.set_params(**parameters).fit(X, y)
    assert not seen
