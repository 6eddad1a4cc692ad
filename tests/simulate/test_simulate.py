import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skaggregate import OnlineExpertAggregator, play
from skaggregate.losses import Brier
from skaggregate.rules import Hedge
from skaggregate.simulate import (
    IID,
    Chooser,
    LossSources,
    MixtureOfSources,
    Regimes,
    Scenario,
    adversarial_with_gap,
    alternating,
    convex_hull,
    stochastic_with_gap,
)
from skaggregate.theory import effective_experts

CHOOSERS = ["iid", "round-robin", "regimes", "adversary"]


@pytest.mark.parametrize(
    ("scenario", "n_experts", "n_effective", "gap"),
    [
        (stochastic_with_gap(9, 0.3), 9, 1, 0.3),
        (alternating(2.0**128), 2.0**128, 2, 0.5),
        (alternating(12, 7), 12, 7, 0.5),
        (alternating(2), 2, 2, np.inf),
        (adversarial_with_gap(2), 2, 1, 0.1),
        (adversarial_with_gap(10, 0.4), 10, 1, 0.4),
        (convex_hull(3), 3, 2, 0.1),
        (convex_hull(100, 5, 0.2), 100, 5, 0.2),
        (convex_hull(4, 1, 0.3), 4, 1, 0.3),
    ],
)
def test_scenarios_have_the_stated_size_and_gap(scenario, n_experts, n_effective, gap):
    effective = effective_experts(scenario.mean_losses)
    assert scenario.n_experts == n_experts
    assert scenario.prior[effective.indices].sum() == n_effective
    assert effective.gap == pytest.approx(gap)


@pytest.mark.parametrize("scenario", [alternating(11, 6), convex_hull(9, 3, chooser="iid")])
def test_a_run_equals_play_on_every_expert_written_out(scenario):
    rounds = np.array([1, 2, 32768, 32769, 40_000])  # across the end of a block
    losses = np.repeat(scenario.losses(40_000, seed=3), scenario.prior.astype(int), axis=1)
    expected = play(losses, "meta-care").regret[rounds - 1]
    assert_allclose(scenario.run("meta-care", rounds, seed=3).regret, expected, rtol=1e-8)


def test_losses_have_their_means_and_a_longer_run_extends_a_shorter():
    scenario = LossSources([[0.1, 0.5, 1], [0.9, 0.5, 0]], IID([3, 1]))
    losses = scenario.losses(40_000)
    assert_allclose(losses.mean(axis=0), [0.3, 0.5, 0.75], atol=0.01)
    assert_array_equal(scenario.losses(100), losses[:100])
    assert (scenario.losses(100, seed=1) != losses[:100]).any()


def test_a_source_with_no_share_is_never_drawn():
    assert_array_equal(LossSources(np.eye(3), IID([0, 1, 0])).losses(999).sum(axis=0), [0, 999, 0])


def test_the_adversary_attacks_the_weights_about_to_be_played():
    means, rule = np.array([[0, 0.9, 0.5], [0.8, 0.1, 0.5], [1, 1, 1]]), Hedge()
    state, ours, totals = rule.start(np.ones(3)), 0.0, np.zeros(3)
    for _ in range(50):
        weights = rule.weights(state)
        losses = max(means, key=lambda row: weights @ row - row.min())
        state, ours, totals = rule.update(state, losses), ours + weights @ losses, totals + losses
    regret = LossSources(means, "adversary", noisy=False).run(rule, [50]).regret
    assert_allclose(regret, ours - totals.min())


def test_checkpoints():
    rounds = alternating(3).run("hedge", 1e4).n_rounds
    assert rounds.is_monotonic_increasing
    assert {1, 10, 100, 1000, 10_000} <= set(rounds)
    assert len(rounds) <= 41
    assert alternating(3).run("hedge", 1).n_rounds.tolist() == [1]
    assert alternating(3).run("hedge", [7, 3, 7]).n_rounds.tolist() == [3, 7]


class Constant(Scenario):
    n_experts = 2

    def __init__(self, row, loss_bound=1.0):
        self.row, self.loss_bound = row, loss_bound

    def draw(self, rounds, rng, weights):
        return np.tile(self.row, (len(rounds), 1))


class Always(Chooser):
    def __init__(self, source):
        self.source = source

    def choose(self, rounds, chance, mean_losses, weights):
        return np.full(len(rounds), self.source)


@pytest.mark.parametrize("loss_bound", [50.0, "adaptive"])
def test_a_scenario_may_have_its_own_units(loss_bound):
    scaled = Constant([0, 50], loss_bound).run("hedge", 100).regret
    assert_allclose(scaled, 50 * Constant([0, 1]).run("hedge", 100).regret)


@pytest.mark.parametrize(
    ("action", "match"),
    [
        (lambda: Constant([0, 2]).run("hedge", 5), "above its loss_bound"),
        (lambda: Constant([0, -1]).run("hedge", 5), "negative"),
        (lambda: Constant([0, np.nan]).run("hedge", 5), "NaN"),
        (lambda: Constant([0, 1, 1]).run("hedge", 5), "shape"),
        (lambda: Scenario().run("hedge", 5), "n_experts"),
        (lambda: alternating(3).run("hedge", 0), "n_rounds"),
        (lambda: alternating(3).run("hedge", [2.5]), "n_rounds"),
        (lambda: alternating(3).run("hedge", 5, seed=None), "seed"),
        (lambda: alternating(3, 4), "at least 4"),
        (lambda: alternating(3.5), "whole"),
        (lambda: convex_hull(9, 4, gap=0.3), "at most 0.25"),
        (lambda: convex_hull(9).losses(5), "depend on a rule"),
        (lambda: LossSources([[0, 1.5]]), "expert 1"),
        (lambda: LossSources([[0, 1]], "nobody"), "chooser"),
        (lambda: LossSources(np.eye(2), IID([1, 1, 1])).losses(5), "probabilities"),
        (lambda: LossSources(np.eye(2), Always(-1)).losses(5), "from 0 to 1"),
        (lambda: LossSources(np.eye(2), Always(True)).losses(5), "from 0 to 1"),
        (lambda: Regimes(0), "length"),
    ],
)
def test_bad_input_is_refused(action, match):
    with pytest.raises(ValueError, match=match):
        action()


@pytest.fixture
def flowers(classification):
    """Two sources of unequal length, one of them with a single class."""
    experts, X, y = classification
    return experts, {"plain": (X, y), "large": (1.3 * X[y == "setosa"], y[y == "setosa"])}


def test_a_mixtures_means_are_the_experts_losses(flowers):
    experts, sources = flowers
    mixture = MixtureOfSources(OnlineExpertAggregator(experts), sources)
    labels = experts["bayes"].classes_
    expected = [
        [Brier()(labels.searchsorted(y), m.predict_proba(X)).mean() for m in experts.values()]
        for X, y in sources.values()
    ]
    assert_allclose(mixture.mean_losses, expected)
    assert mixture.expert_names == list(experts)


@pytest.mark.parametrize("chooser", CHOOSERS)
def test_a_mixtures_run_equals_a_loop_over_the_real_models(flowers, chooser):
    experts, sources = flowers
    agg = OnlineExpertAggregator(experts, rule="hedge", prior={"bayes": 3, "logistic": 1})
    mixture = MixtureOfSources(agg, sources, chooser)
    assert not hasattr(agg, "weights_")
    labels, losses = experts["bayes"].classes_, []
    for _, X, y in mixture.stream(40, seed=2, aggregator=agg):
        agg.partial_fit(X, y)
        losses.append(
            [Brier()(labels.searchsorted(y), m.predict_proba(X))[0] for m in experts.values()]
        )
    result = mixture.run("hedge", [40], seed=2)
    assert_allclose(result.prediction_regret, agg.regret_)
    assert_allclose(result.regret, play(losses, "hedge", prior=[1, 3]).regret[-1])


def test_a_mixture_of_frames_with_a_regression_loss(regression):
    experts, X, y = regression
    on_frames = {name: lambda X, m=m: m.predict(X.to_numpy()) for name, m in experts.items()}
    X, y = pd.DataFrame(X, index=-np.arange(len(y))), pd.Series(y, index=-np.arange(len(y)))
    agg = OnlineExpertAggregator(on_frames, loss="absolute_error")
    mixture = MixtureOfSources(agg, [(X, y), (-X, y)], Regimes(3))
    assert_allclose(mixture.mean_losses[1, 0], np.abs(on_frames["ridge"](-X) - y).mean())
    rows = list(mixture.stream(8))
    assert [source for source, _, _ in rows] == [0, 0, 0, 1, 1, 1, 0, 0]
    by_hand = clone(agg).fit(pd.concat(row[1] for row in rows), [row[2][0] for row in rows])
    assert_allclose(mixture.run("meta-care", [8]).prediction_regret, by_hand.regret_)


def test_runs_call_no_expert_and_sampling_repeats(regression):
    experts, X, y = regression
    calls = []

    def counted(X):
        calls.append(len(X))
        return experts["ridge"].predict(X)

    agg = OnlineExpertAggregator([counted, experts["tree"]], combine="sample")
    mixture = MixtureOfSources(agg, [(X, y), (X[:9], y[:9])])
    pd.testing.assert_frame_equal(mixture.run("hedge", 50), mixture.run("hedge", 50))
    assert calls == [1, len(X), 9]


def test_rules_meet_the_same_row_whenever_they_meet_the_same_source():
    rng = np.random.default_rng(0)
    sources = [(rng.normal(size=(99, 3)) * scale, np.zeros(99)) for scale in 1 + np.eye(3)]
    mixture = MixtureOfSources(OnlineExpertAggregator(), sources, "adversary")

    def meet(rule):
        agg, met = OnlineExpertAggregator(rule=rule), []
        for source, X, y in mixture.stream(100, aggregator=agg):
            agg.partial_fit(X, y)
            met.append((source, X[0, 0]))
        return np.array(met)

    same = meet("hedge") == meet("ftrl-care")
    assert 0 < same[:, 0].mean() < 1
    assert_array_equal(same[:, 0], same[:, 1])


@pytest.mark.parametrize(
    ("settings", "sources", "match"),
    [
        ({}, [], "at least one"),
        ({}, [np.ones((3, 2))], "Source 0 must be a pair"),
        ({}, {"short": ([[0, 1]], [1, 2])}, "Source 'short'"),
        ({}, [([[0, 1]], [1]), ([[0, np.nan]], [1])], "Expert 'x1' .* source 1"),
        ({"expert_training": "online"}, [([[0, 1]], [1])], "frozen"),
        ({"budget": 2}, [([[0, 1]], [1])], "budget=None"),
    ],
)
def test_bad_mixtures_are_refused(settings, sources, match):
    with pytest.raises(ValueError, match=match):
        MixtureOfSources(OnlineExpertAggregator(**settings), sources)


def test_a_mixture_draws_the_losses_of_the_rows_that_it_streams():
    sources = [([[0, 1], [2, 5]], [0, 1]), ([[1, 3], [7, 1], [4, 4]], [1, 2, 3])]
    mixture = MixtureOfSources(OnlineExpertAggregator(), sources)
    streamed = [(np.ravel(X) - y) ** 2 for _, X, y in mixture.stream(50, seed=4)]
    assert isinstance(mixture, Scenario)
    assert_allclose(mixture.losses(50, seed=4), streamed)
