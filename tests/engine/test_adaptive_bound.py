"""The adaptive bound, linearised losses and outliers, as docs/theory.md states them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit, softmax
from scipy.stats import entropy

from skaggregate import OnlineExpertAggregator, backtest, play
from skaggregate.exceptions import BrokenExpertWarning
from skaggregate.losses import AbsoluteError, Huber, Pinball, SquaredError

each_setting = pytest.mark.parametrize(
    "settings", [{}, {"linearize": True}, {"rule": "tracking"}], ids=str
)


def care_weights(totals, clock):
    def residual(rate):
        return rate - 2 * np.sqrt((1 + entropy(softmax(-rate * totals))) / clock)

    return softmax(-brentq(residual, 0, 10 / np.sqrt(clock), xtol=1e-16) * totals)


def literal_meta_care(n_rounds, n_experts, losses_at):
    """The weights as played, where `losses_at(t, weights)` is what round t costs each expert."""
    totals, played = np.zeros(n_experts), []
    S = M = care_lead = 0.0
    for t in range(n_rounds):
        hedge = care = weights = np.full(n_experts, 1 / n_experts)
        if S > 0:
            hedge = softmax(-np.sqrt(np.log(n_experts) / (S + M)) * totals)
            care = care_weights(totals, S + M)
            share = expit(-care_lead / np.sqrt(S))
            weights = share * hedge + (1 - share) * care
        played.append(weights)
        losses = losses_at(t, weights)
        if np.ptp(losses) > 2 * np.sqrt(M) > 0:
            losses = losses * 2 * np.sqrt(M) / np.ptp(losses)
        S, M = S + np.ptp(losses) ** 2, max(M, np.ptp(losses) ** 2)
        care_lead += (hedge - care) @ losses
        totals += losses - losses.min()
    return np.array(played)


def stream(n_rows=1000, n_experts=5):
    rng = np.random.default_rng(1)
    y = rng.normal(10, 3, n_rows)
    return y[:, None] + rng.normal(size=(n_rows, n_experts)) * np.linspace(1, 2, n_experts), y


def weights_of(X, y, **settings):
    return backtest(OnlineExpertAggregator(**settings), X, y).weights.to_numpy()


def late_error(X, y, settings):
    predictions = backtest(OnlineExpertAggregator(**settings), X, y).predictions
    return np.mean((predictions - y)[len(y) // 2 :] ** 2)


def eventful_stream():
    X, y = stream(150)
    X[:2] = X[:2, :1]  # ties before there is a scale
    y[60] += 100  # a leap to damp
    return X, y


def wild_start():
    """The first outcome sets the scale for good. Only beside a stack is it doubted."""
    X, y = stream(50)
    y[0] += 1e4
    return X, y


@pytest.mark.parametrize("make_stream", [eventful_stream, wild_start])
def test_the_default_equals_the_literal_adaptive_bound(make_stream):
    X, y = make_stream()
    expected = literal_meta_care(*X.shape, lambda t, _: (X[t] - y[t]) ** 2)
    assert_allclose(weights_of(X, y), expected, atol=1e-10)


@pytest.mark.parametrize(
    "loss", [SquaredError(), AbsoluteError(), Pinball(0.9), Huber(1.0)], ids=repr
)
def test_linearize_equals_the_literal_gradient_trick(loss):
    X, y = eventful_stream()

    def tangent(t, weights):
        prediction = weights @ X[t]
        return loss.gradient(y[t : t + 1], [prediction])[0] * (X[t] - prediction)

    expected = literal_meta_care(*X.shape, tangent)
    assert_allclose(weights_of(X, y, loss=loss, linearize=True), expected, atol=1e-10)


@pytest.mark.parametrize("rule", ["hedge", "ftrl-care", "meta-care"])
def test_losses_that_span_0_to_1_give_the_papers_rule(rule):
    losses = np.random.default_rng(0).random((200, 6))
    losses = (losses - losses.min(axis=1, keepdims=True)) / np.ptp(losses, axis=1, keepdims=True)
    adaptive = play(losses, rule, loss_bound="adaptive", return_weights=True)
    assert_allclose(adaptive.weights, play(losses, rule, return_weights=True).weights, atol=1e-12)


def test_linearize_finds_a_blend_that_beats_every_expert():
    y = np.zeros(2000)
    X = np.random.default_rng(0).normal([1, -3], 0.1, (2000, 2))
    assert late_error(X, y, {}) > 0.9
    assert late_error(X, y, {"linearize": True}) < 0.05


@each_setting
@pytest.mark.parametrize("row", [0, 1, 20])
@pytest.mark.parametrize("expert", [0, 4], ids=["best", "worst"])
def test_one_wild_forecast_is_forgiven_without_a_warning(settings, row, expert):
    X, y = stream()
    clean = late_error(X, y, settings)
    X[row, expert] = 1e5
    assert late_error(X, y, settings) < 1.05 * clean


@each_setting
def test_one_wild_outcome_does_not_stall_learning(settings):
    X, y = stream()
    clean = late_error(X, y, settings)
    y[10] = 1e5
    assert late_error(X, y, settings) < 1.05 * clean


@each_setting
@pytest.mark.parametrize(("n_sound", "value"), [(1, -1e5), (2, -1e5), (5, -1e5), (5, 1e30)])
@pytest.mark.filterwarnings("ignore::skaggregate.exceptions.BrokenExpertWarning")
def test_a_stuck_expert_does_no_harm(settings, n_sound, value):
    X, y = stream(n_rows=2000, n_experts=n_sound)
    broken = np.column_stack([X, np.full(len(y), value)])
    assert late_error(broken, y, settings) < 1.02 * late_error(X, y, settings)


@each_setting
@pytest.mark.parametrize("rows", [slice(200, None), slice(0, None, 10)], ids=["later", "at times"])
def test_an_expert_that_keeps_failing_is_dropped_and_named(settings, rows):
    X, y = stream()
    without = late_error(X[:, 1:], y, settings)
    X[rows, 0] = -1e5
    with pytest.warns(BrokenExpertWarning, match="'x0'") as caught:
        assert late_error(X, y, settings) < 1.02 * without
    assert len(caught) == 1


def test_a_stuck_expert_in_a_linearised_pair_is_named():
    X, y = stream(n_experts=2)
    X[:, 1] = -1e5
    with pytest.warns(BrokenExpertWarning, match="'x1'"):
        OnlineExpertAggregator(linearize=True).fit(X, y)


@each_setting
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_wild_losses_are_free_of_units(settings, unit):
    X, y = stream(200)
    X[[0, 7, 90], [1, 0, 0]] = 1e4
    assert_allclose(
        weights_of(X * unit, y * unit, **settings), weights_of(X, y, **settings), atol=1e-9
    )


@each_setting
def test_the_median_counts_a_prior_as_copies(settings):
    X, y = stream(100, 3)
    X[:5, 1:] += 1e3  # wild only because the first expert is the majority
    copies = weights_of(X[:, [0, 0, 0, 1, 2]], y, **settings)
    merged = np.add.reduceat(copies, [0, 3, 4], axis=1)
    assert_allclose(weights_of(X, y, prior=[3, 1, 1], **settings), merged, atol=1e-9)


@pytest.mark.parametrize("n_experts", [3, 4, 7, 50])
@pytest.mark.parametrize(("factor", "wild"), [(99.9, False), (100.1, True)])
def test_a_loss_is_wild_above_100_times_the_upper_median(n_experts, factor, wild):
    losses = np.random.default_rng(n_experts).uniform(1, 5, n_experts)
    losses[losses.argmax()] = factor * np.sort(losses)[n_experts // 2]
    weights = play([losses], "hedge", loss_bound="adaptive").final_weights
    recipe = softmax(-np.sqrt(np.log(n_experts) / 2) * losses / np.ptp(losses))
    assert np.allclose(weights, recipe) != wild


def test_reported_losses_include_the_wild_ones():
    X, y = stream(50)
    X[3, 0] = 1e5
    agg = OnlineExpertAggregator().fit(X, y)
    assert_allclose(agg.cumulative_losses_, ((X - y[:, None]) ** 2).sum(axis=0))


def test_a_fixed_bound_knows_no_wild_losses():
    losses = np.tile([1e-6, 2e-6, 1.0], (30, 1))
    expected = softmax(-np.sqrt(np.log(3) / 31) * losses.sum(axis=0))
    assert_allclose(play(losses, "hedge").final_weights, expected, rtol=1e-12)


def test_an_ordinary_expert_among_nearly_perfect_ones_is_not_called_broken():
    rng = np.random.default_rng(0)
    y = rng.normal(10, 3, size=200)
    X = y[:, None] + rng.normal(size=(200, 3)) * [1e-12, 1e-9, 1]
    assert OnlineExpertAggregator().fit(X, y).weights_[2] < 1e-12


def test_an_expert_that_breaks_after_milder_slips_is_named_once():
    X = np.tile([10.01, 9.99, 10.02, 12.0], (30, 1))
    X[15:, 3] = -999999
    agg = OnlineExpertAggregator()
    with pytest.warns(BrokenExpertWarning, match="'x3'") as caught:
        for row in X:
            agg.partial_fit([row], [10.0])
    assert len(caught) == 1
