"""What the stack gains, what it may cost, and the guarantee that it must keep."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from skaggregate import OnlineExpertAggregator, backtest, theory
from skaggregate.losses import Pinball

STREAMS = Path(__file__).parents[3] / "shared" / "data" / "streams"


def replay(forecasts, X, y, **settings):
    experts = [lambda X, i=i: forecasts[:, i] for i in range(forecasts.shape[1])]
    loss = "brier" if forecasts.ndim == 3 else "squared_error"
    agg = OnlineExpertAggregator(experts, **{"loss": loss, "stack": True} | settings)
    losses = backtest(agg, X, y).losses.mean()
    return losses["aggregate"], losses.iloc[2 : 2 + len(experts)].min(), losses["plain average"]


def test_it_beats_every_expert_where_sources_are_interleaved(sources):
    ours, best, _ = replay(sources.forecasts, sources.X, sources.y)
    assert ours < 0.5 * best


def test_it_removes_a_bias_that_all_experts_share():
    rng = np.random.default_rng(0)
    y = rng.normal(size=1000)
    ours, best, _ = replay(y[:, None] + 2 + rng.normal(0, 0.3, (1000, 3)), np.empty((1000, 0)), y)
    assert ours < 0.1 * best


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n_classes", [None, 2, 4])
def test_where_one_expert_is_the_truth_it_costs_at_most_one_percent(n_classes, seed):
    rng, noise = np.random.default_rng(seed), np.array([0, 0.3, 0.5, 1, 2])
    X = rng.normal(size=(3000, 10))
    if n_classes is None:
        truth = 2 * X[:, 0] + np.sin(X[:, 1])
        forecasts = truth[:, None] + rng.normal(size=(3000, 5)) * noise
        y = truth + rng.normal(size=3000)
    else:
        scores = 1.5 * X[:, None, :n_classes]
        forecasts = softmax(scores + rng.normal(size=(3000, 5, n_classes)) * noise[:, None], axis=2)
        y = (forecasts[:, 0].cumsum(axis=1) < rng.random((3000, 1))).sum(axis=1)
    assert replay(forecasts, X, y)[0] <= 1.01 * replay(forecasts, X, y, stack=False)[0]


def test_noise_features_cost_next_to_nothing(sources):
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(len(sources.y), 50)))
    noisy = pd.concat([sources.X, noise.add_prefix("noise")], axis=1)
    clean = replay(sources.forecasts, sources.X, sources.y)[0]
    assert replay(sources.forecasts, noisy, sources.y)[0] <= 1.03 * clean


@pytest.mark.filterwarnings("ignore::skaggregate.exceptions.BrokenExpertWarning")
@pytest.mark.parametrize("fault", ["stuck", "one forecast", 0, 1, 200])
def test_it_recovers_from_a_fault(make_sources, fault):
    def late_loss(sources):
        result = backtest(sources.aggregator(), sources.X, sources.y)
        return result.losses["aggregate"][1000:].mean()

    sources = make_sources("numbers", n_rows=1500)
    clean = late_loss(sources)
    if isinstance(fault, int):
        sources.y[fault] = 1e9
    else:
        sources.forecasts[slice(None) if fault == "stuck" else 200, 2] = 1e9
    assert late_loss(sources) < 1.25 * clean


def test_under_the_pinball_loss_it_learns_that_quantile():
    rng = np.random.default_rng(0)
    mean = rng.normal(size=3000)
    y = mean + rng.normal(size=3000)
    agg = OnlineExpertAggregator(loss=Pinball(0.9), stack=True)
    result = backtest(agg, mean[:, None] + rng.normal(0, 0.1, (3000, 2)), y)
    assert (y <= result.predictions)[1000:].mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.filterwarnings("ignore:.*copy of y")
@pytest.mark.parametrize(("loss", "combine"), [("brier", "average"), ("zero_one", "sample")])
def test_the_bound_holds_on_a_stream_built_to_fool_the_stack(loss, combine):
    """The feature gives the label away until the stack has the weight. From then on, the label is
    always the one that the stack thinks less likely."""
    rng, n_rows = np.random.default_rng(0), 1500
    experts = {"low": lambda X: [[0.55, 0.45]], "high": lambda X: [[0.45, 0.55]]}
    agg = OnlineExpertAggregator(experts, loss=loss, combine=combine, stack=True, random_state=0)
    agg.set_params(stack_features=[0])
    bounds = theory.worst_case_bound("meta-care", np.arange(1, n_rows + 1), n_experts=4)
    for t in range(n_rows):
        X = rng.integers(2, size=(1, 1))
        if t == 200:
            assert agg.weights_[-1] > 0.9
        label = X[0, 0] if t < 200 else agg.predict_experts(X)[0, -1].argmin()
        agg.partial_fit(X, [label], classes=[0, 1])
        if t % 50 == 49:
            assert agg.summary()["regret"].max() <= bounds[t]
    if loss == "zero_one":  # where the stack by itself would have broken the bound
        totals = agg.cumulative_losses_
        assert totals[-1] - totals.min() > 2 * bounds[-1]


@pytest.mark.skipif(not STREAMS.exists(), reason="needs the shared data")
def test_real_streams():
    ratios = {2: [], 3: []}
    for path in sorted(STREAMS.glob("*.npz")):
        stream = np.load(path)
        X = pd.DataFrame(stream["features"].astype(float))
        if "segment" in stream:
            X["segment"] = pd.Categorical(stream["segment"])
        forecasts = stream["forecasts" if "forecasts" in stream else "probabilities"].astype(float)
        ours, best, mean = replay(forecasts, X, stream["y"])
        assert ours <= 1.02 * best, path.stem
        ratios[forecasts.ndim].append(np.log(ours / mean))
    assert np.exp(np.mean(ratios[3])) <= 0.55
    assert np.exp(np.mean(ratios[2])) <= 0.42
