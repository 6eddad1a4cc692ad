"""ForecastCombiner gives the right number on streams whose right number is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from skaggregate import ForecastCombiner
from skaggregate.exceptions import BrokenExpertWarning, NoForecastWarning
from skaggregate.losses import Huber, Pinball


def stream(n_rows=400, n_experts=4, noise=1.0, seed=0):
    rng = np.random.default_rng(seed)
    y = 50 + 5 * rng.normal(size=n_rows)
    return y[:, None] + noise * rng.normal(size=(n_rows, n_experts)), y


@pytest.fixture
def errors(issued):
    return lambda X, y, **params: issued(ForecastCombiner(**params), X, y)[:, 0] - y


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("correct", [True, "lasting"])
def test_a_shared_bias_is_removed(errors, correct):
    X, y = stream()
    assert rms(errors(X + 9, y, correct=correct)[200:]) < 0.75


def test_without_correction_the_prediction_is_a_convex_blend():
    X, y = stream()
    combiner = ForecastCombiner(correct=False).fit(X + 9, y)
    predictions, parts = combiner.predict(X), combiner.explain(X)
    assert ((X.min(axis=1) <= predictions) & (predictions <= X.max(axis=1))).all()
    assert_allclose(parts["correction"], 0, atol=1e-12)
    assert_allclose(combiner.weights_.sum(axis=1), 1)


def test_errors_that_persist_are_used_unless_the_correction_must_last(errors):
    X, y = stream(noise=0.1)
    X += 3 * np.sin(np.arange(400) / 8)[:, None]
    assert rms(errors(X, y)[200:]) < 0.5
    assert rms(errors(X, y, correct="lasting")[200:]) > 1.5


def test_late_outcomes_do_not_let_a_fast_learner_mislead(errors):
    X, y = stream(noise=0.1)
    X += 3 * np.sin(np.arange(400) * np.pi / 6)[:, None]  # six rows on, the error is reversed
    assert rms(errors(X, y, delay=5)) < rms(X.mean(axis=1) - y)


@pytest.mark.parametrize("size", [1e3, -1e12, 1e110])
@pytest.mark.parametrize(("n_experts", "n_broken"), [(5, 1), (2, 1), (4, 2)])
def test_a_blow_up_does_not_ruin_its_row(errors, n_experts, n_broken, size):
    X, y = stream(n_experts=n_experts)
    X[100:103, :n_broken] = size
    assert np.abs(errors(X, y)[100:]).max() < 12


def test_one_of_two_experts_cannot_blow_up_the_first_row():
    assert ForecastCombiner().predict([[50.0, 1e9]]) == 50


@pytest.mark.parametrize("start", [0, 1, 100])
@pytest.mark.parametrize("size", [2e3, -1e5, 1e12])
@pytest.mark.parametrize(("n_experts", "n_broken"), [(2, 1), (3, 2), (6, 1)])
def test_one_sound_expert_is_enough(errors, n_experts, n_broken, size, start):
    X, y = stream(n_experts=n_experts)
    X[start:, :n_broken] = size
    assert rms(errors(X, y)[start + 20 :]) < 1.5
    assert (ForecastCombiner().fit(X, y).weights_.iloc[0, :n_broken] == 0).all()


def test_an_expert_stuck_at_zero_is_excluded_and_comes_back(errors):
    X, y = stream(n_experts=2)
    X, y = X + 1000, y + 1000
    X[:200, 0] = 0
    assert rms(errors(X, y)[5:200]) < 1.2
    assert rms(errors(X, y)[250:]) < 0.85  # only both together do so well


def test_a_run_of_zeros_does_not_favour_an_expert_who_always_says_zero():
    y = 3.0 * (np.arange(400) % 200 == 100)
    combiner = ForecastCombiner().fit(np.tile([0, 0.4, 0.5], (400, 1)), y)
    assert (combiner.summary()["rounds_guarded"] == 0).all()


def test_an_excluded_expert_stays_out_while_the_better_one_naps(errors):
    X, y = stream(n_experts=2, noise=np.array([0.01, 0.0]))
    X[:, 1] += 10
    X[[100, 200], 0] = np.nan
    assert np.abs(errors(X, y, correct=False)[[101, 201]]).max() < 0.1


@pytest.mark.parametrize("row", [0, 1, 50])
@pytest.mark.parametrize("what", ["outcome", "every forecast"])
def test_one_absurd_row_leaves_no_lasting_harm(errors, what, row):
    X, y = stream()
    X += np.array([3, 3, 3, 8])
    clean = rms(errors(X, y)[250:])
    (y if what == "outcome" else X)[row] = 1e11
    assert rms(errors(X, y)[250:]) < 1.5 * clean


@pytest.mark.parametrize("n_wrong", [1, 2, 9])
def test_a_lone_expert_who_is_right_wins(errors, n_wrong):
    X, y = stream(n_experts=1, noise=4)
    X = np.column_stack([y + 1e-3 * np.sin(y), *[X] * n_wrong])  # the others agree exactly
    assert rms(errors(X, y)[200:]) < 0.2
    assert ForecastCombiner().fit(X, y).weights_.iloc[0, 0] > 0.9


@pytest.mark.parametrize("value", [0.0, 0.1, -7e9])
@pytest.mark.parametrize("n_experts", [1, 3])
def test_a_constant_series_is_predicted_exactly(issued, value, n_experts):
    X, y = np.full((50, n_experts), value), np.full(50, value)
    made = issued(ForecastCombiner(quantiles=[0.1, 0.9]), X, y)
    assert_array_equal(made[:, 0], y)
    assert_array_equal(made[1:], value)


def test_a_series_of_zeros_can_come_alive(errors):
    X, y = stream()
    X[:200], y[:200] = [0, 0, 0, 0.01], 0
    found = errors(X, y)
    assert np.abs(found[:200]).max() < 0.01
    assert rms(found[200:]) < 0.7


@pytest.mark.parametrize("delay", [0, 3])
@pytest.mark.parametrize("correct", [True, "lasting"])
@pytest.mark.parametrize(("pace", "end"), [(0, 0.01), (0, 1e-4), (0.85, 0.01), (100, 100)])
def test_corrections_do_not_outlast_the_size_of_their_series(errors, pace, end, correct, delay):
    rng = np.random.default_rng(0)
    size = np.append(np.ones(300), np.clip(float(pace) ** np.arange(1, 101), end, max(end, 1)))
    X, y = rng.normal(105, 2, (400, 4)) * size[:, None], rng.normal(100, 2, 400) * size
    ours, median = errors(X, y, correct=correct, delay=delay), np.median(X, axis=1) - y
    assert rms((ours / size)[300:]) < 1.3 * rms((median / size)[300:])


def test_a_bias_is_removed_also_where_the_series_crosses_zero(errors):
    X, y = stream(n_experts=1, noise=0.1)
    X, y = X - 44, y - 47
    assert rms(errors(X, y)[200:][np.abs(X[200:, 0]) < 2]) < 0.3


def test_a_single_expert_is_followed_and_corrected(errors):
    X, y = stream(n_experts=1)
    assert rms(errors(X, y)) < 1.02 * rms(X[:, 0] - y)
    assert rms(errors(X - 6, y)[200:]) < 1.2


def test_many_experts_are_weighed(errors):
    X, y = stream(n_experts=200, noise=np.r_[[0.1] * 5, [5] * 195])
    assert rms(errors(X, y)[200:]) < 0.25


def test_a_new_series_starts_from_what_the_others_taught():
    X, y = stream(2000, noise=np.array([0.1, 3, 3, 3]))
    X = pd.DataFrame(X).add_prefix("m").assign(s=np.arange(2000) % 50)
    combiner, fresh = ForecastCombiner(series="s"), X.assign(s=-1)
    untaught = rms(combiner.predict(fresh) - y)
    assert rms(combiner.fit(X, y).predict(fresh) - y) < 0.6 * untaught


def test_each_series_finds_its_own_expert():
    X, y = stream(800, 2, noise=np.tile([[0.1, 3], [3, 0.1]], (400, 1)))
    X = pd.DataFrame(X, columns=["p", "q"]).assign(s=["a", "b"] * 400)
    combiner = ForecastCombiner(series="s").fit(X, y)
    assert combiner.summary("series")["heaviest_expert"].tolist() == ["p", "q"]
    assert (combiner.summary("series")["ratio"] < 0.1).all()


@pytest.mark.parametrize(
    ("loss", "level"),
    [
        ("absolute_error", 0.5),
        ("absolute_percentage_error", 0.5),
        (Huber(0.05), 0.5),
        (Pinball(0.9), 0.9),
        (Pinball(0.2), 0.2),
    ],
    ids=str,
)
def test_the_correction_aims_where_the_loss_does(errors, loss, level):
    X, y = stream(3000, noise=0.1)
    y = y + np.random.default_rng(1).exponential(3, 3000)  # 63% lie below the mean
    assert (errors(X, y, loss=loss)[1000:] > 0).mean() == pytest.approx(level, abs=0.05)


def test_bounds():
    X, y = stream()
    X, y = X / 100 + 0.3, y / 100  # the correction lowers each forecast by 0.3
    low = np.array([[0.01, 0.02, 0.03, 0.04]])
    assert ForecastCombiner().fit(X, y).predict(low) == pytest.approx(0)
    assert ForecastCombiner().fit(1 - X, 1 - y).predict(1 - low) == pytest.approx(1)
    assert ForecastCombiner().fit(X, y).predict(low - [0.02, 0, 0, 0]) < -0.1
    assert ForecastCombiner().fit(X, np.append(-0.01, y[1:])).predict(low) < -0.1
    assert ForecastCombiner(bounds=None).fit(X, y).predict(low) < -0.1
    assert ForecastCombiner(bounds=(-0.05, None)).fit(X, y).predict(low) == -0.05


def test_the_summaries_score_what_was_issued(panel, issued):
    X, y = panel
    X.loc[60, "lgbm"] = 1e9
    combiner = ForecastCombiner(series="shop", time="day", delay=1)
    ours = pd.Series((issued(combiner, X, y)[:, 0] - y) ** 2)
    forecasts = X.drop(columns=["shop", "day"])
    theirs, median = forecasts.sub(y, axis=0) ** 2, (forecasts.median(axis=1) - y) ** 2
    by_series, by_expert = combiner.fit(X, y).summary("series"), combiner.summary()
    assert_allclose(by_series["mean_loss"], ours.groupby(X["shop"]).mean())
    assert_allclose(by_series["plain_median_loss"], median.groupby(X["shop"]).mean())
    assert_allclose(by_expert["mean_loss"], theirs.mean())
    assert_allclose(by_expert["regret"], theirs.rsub(ours, axis=0).sum())
    assert_array_equal(by_expert["rounds_awake"], theirs.count())
    assert by_expert.loc["lgbm", "rounds_guarded"] >= 1


def test_rows_with_no_forecast_and_infinite_forecasts_are_reported():
    X, y = stream(50)
    X[5] = np.nan
    with pytest.warns(NoForecastWarning, match="1 row"):
        combiner = ForecastCombiner().fit(X, y)
    with pytest.warns(NoForecastWarning):
        assert np.isnan(combiner.predict(X)).tolist() == [t == 5 for t in range(50)]
    with pytest.warns(NoForecastWarning):
        assert combiner.score(X, y) == combiner.score(np.delete(X, 5, 0), np.delete(y, 5))
    with pytest.warns(NoForecastWarning), pytest.raises(ValueError, match="No row has both"):
        combiner.score(X[5:6], y[5:6])
    with pytest.warns(BrokenExpertWarning, match="'x1'"):
        found = combiner.predict([[50, np.inf, 51, 52]])
    assert found == combiner.predict([[50, np.nan, 51, 52]])


def test_one_odd_series_is_partly_corrected_and_harms_no_other():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(100 + rng.normal(size=(20_000, 3)) * 0.3).add_prefix("m")
    X["shop"] = np.arange(20_000) % 100
    y = rng.normal(100, 1, 20_000) + 3 * (X["shop"] == 0)
    combiner = ForecastCombiner(series="shop").fit(X, y)
    odd, usual = combiner.predict(X[:2].assign(m0=100, m1=100, m2=100))
    assert 100.5 < odd < 103.5
    assert usual == pytest.approx(100, abs=0.5)


@pytest.mark.parametrize("size", [50, 5000])
def test_an_expert_who_alone_foresees_rare_peaks_is_let_past_the_guard(size):
    rng = np.random.default_rng(0)
    peaks = size * (rng.random(600) < 0.05) * rng.uniform(0.5, 1.5, 600)
    X, y = 1e4 + rng.normal(size=(600, 5)), 1e4 + peaks + rng.normal(size=600)
    X[:, 0] += peaks
    combiner, rows = ForecastCombiner().fit(X, y), 1e4 + size * np.eye(5)[:2]
    assert_allclose((combiner.predict(rows) - 1e4) / size, [1, 0], atol=0.2)
    assert combiner.predict(1e4 + 100 * size * np.eye(5)[:1])[0] < 1e4 + 10 * size


def yes_or_no(seed, log_odds, bias=0.0, n_rows=100):
    rng = np.random.default_rng(seed)
    truth = rng.normal(log_odds, 1, n_rows)
    X = expit(truth[:, None] + bias + rng.normal(0, 0.4, (n_rows, 4)))
    return X, 1.0 * (rng.random(n_rows) < expit(truth))


def cost_of_correcting(errors, X, y, **params):
    return (rms(errors(X, y, **params)) / rms(errors(X, y, correct=False))) ** 2


@pytest.mark.parametrize("correct", [True, "lasting"])
@pytest.mark.parametrize("log_odds", [-2.5, 0, 2.5], ids=["rare", "even", "common"])
def test_sound_probabilities_are_left_alone_on_a_short_series(errors, log_odds, correct):
    streams = [yes_or_no(seed, log_odds) for seed in range(10)]
    costs = [cost_of_correcting(errors, X, y, correct=correct) for X, y in streams]
    assert np.mean(costs) < 1.005
    assert max(costs) < 1.02


def test_biased_probabilities_are_corrected_once_that_shows(errors):
    X, y = yes_or_no(0, log_odds=0, bias=1.5, n_rows=600)
    assert abs(errors(X, y)[300:].mean()) < 0.06
    assert errors(X, y, correct=False)[300:].mean() > 0.2


def test_short_series_of_yes_and_no_pool_their_evidence(errors):
    X, y = yes_or_no(0, log_odds=0, bias=1.5, n_rows=2500)
    X = pd.DataFrame(X).add_prefix("m").assign(s=np.arange(2500) % 100)
    assert abs(errors(X, y, series="s")[1500:].mean()) < 0.06
