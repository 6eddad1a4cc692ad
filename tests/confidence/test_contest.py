import equal_experts
import numpy as np
import pytest
from numpy.testing import assert_equal

from skaggregate._confidence.contest import Contest

CASES = [(draw, 1.0) for draw in equal_experts.BOUNDED]
CASES += [(draw, None) for draw in equal_experts.UNBOUNDED]


def contenders(losses, bound=None, weights=None):
    return Contest.start(losses.shape[1]).after(losses, weights).contenders(0.95, bound).tolist()


@pytest.mark.parametrize(("draw", "bound"), CASES)
def test_equal_experts_are_dropped_no_more_than_the_level_allows(draw, bound):
    assert equal_experts.drop_rate(draw, 0.9, bound, n_runs=150, n_rows=600) <= 0.1


@pytest.mark.parametrize("bound", [None, 1.0])
def test_the_simulation_sees_what_a_look_after_each_row_sees(bound):
    losses = equal_experts.sleeping_coins(np.random.default_rng(0), 250)
    losses[:, 3] = 0.8
    contest, dropped = Contest.start(4), []
    for row in losses:
        contest = contest.after(row[None])
        dropped.append(not contest.contenders(0.9, bound).all())
    assert dropped[-1] and not dropped[0]
    assert dropped == equal_experts.dropped_after_each_row(losses, 0.9, bound).tolist()


@pytest.mark.parametrize("n_experts", [1, 2, 40])
def test_chunking_changes_no_bit(n_experts):
    losses = np.random.default_rng(0).lognormal(size=(100, n_experts))
    losses[losses > 4] = np.nan
    contest = start = Contest.start(n_experts)
    for row in losses:
        contest = contest.after(row[None])
    assert_equal(contest.dump(), start.after(losses).dump())
    assert contest.contenders(0.95, None).all()


def test_an_expert_that_makes_up_its_losses_returns():
    behind = np.tile([0.0, 1.0], (50, 1))
    assert contenders(behind) == [True, False]
    assert contenders(np.vstack([behind, behind[:, ::-1]])) == [True, True]


def test_a_wild_expert_is_dropped_and_hides_no_other():
    losses = np.random.default_rng(0).normal(size=(500, 3)) ** 2 * [1, 4, 1e30]
    assert contenders(losses) == [True, False, False]


def test_sleepers_that_beat_one_another_in_a_circle_all_stay():
    rows = [[0, 1, np.nan, 1], [np.nan, 0, 1, 1], [1, np.nan, 0, 1]]
    assert contenders(np.tile(rows, (100, 1)), 1.0) == [True, True, True, False]


def test_the_risk_over_all_experts_ever_stays_within_the_level():
    contest = Contest.start(3).after(np.ones((1, 3)))
    spent = 2 * contest.shares.sum()
    for _ in range(50):
        contest = contest.with_newcomer()
        spent += 2 * contest.shares[-3:].sum()
        contest = contest.without(0)
    assert 0.99 < spent < 1


def test_removing_an_expert_leaves_the_others_tallies():
    losses = np.random.default_rng(0).random((20, 5))
    without = Contest.start(4).after(np.delete(losses, 2, axis=1))
    assert_equal(Contest.start(5).after(losses).without(2).tally, without.tally)


@pytest.mark.parametrize("factor", [1e-3, 1.0, 1e3])
def test_weights_scale_the_bound_and_zero_skips(factor):
    losses = np.tile([[0.0, 1.0], [1.0, 0.0]], (40, 1))
    weights = factor * np.tile([1.0, 0.0], 40)
    assert contenders(losses, 1.0, weights) == [True, False]
    assert contenders(losses[:10], 1.0, weights[:10]) == [True, True]


def test_a_newcomer_before_the_last_expert_leaves_each_pair_its_record():
    losses = np.random.default_rng(0).random((60, 5))
    before = Contest.start(4).after(losses[:30, [0, 1, 2, 4]])
    joined = before.with_newcomer(before_last=True).after(losses[30:])
    losses[:30, 3] = np.nan
    np.testing.assert_allclose(joined.tally.sums, Contest.start(5).after(losses).tally.sums)
    np.testing.assert_array_equal(joined.without(3).shares, before.shares)


def test_a_heavy_row_widens_the_bound_for_good():
    losses = np.tile([0.0, 1.0], (61, 1))
    losses[0] = 0.5
    weights = np.append(1000.0, np.ones(60))
    start = Contest.start(2)
    in_two_calls = start.after(losses[:1], weights[:1]).after(losses[1:])
    assert start.after(losses[1:]).contenders(0.95, 1.0).tolist() == [True, False]
    assert start.after(losses, weights).contenders(0.95, 1.0).tolist() == [True, True]
    assert in_two_calls.contenders(0.95, 1.0).tolist() == [True, True]
