"""Tracking: twelve exponential-weights learners with different memories, and one to mix them.

An *anchor* plays exponential weights on discounted losses, at a rate that follows their variance,
so it needs no bound on them. The rule is ours, and has no theorem.
"""

import math

import numpy as np

from .._engine.jit import NO_NAN, Array, inner, kernel, macro
from .._engine.state import Kernels, PerExpert, Scalars, several
from .._engine.vector import (
    UNDERFLOW,
    exp_negative,
    fill,
    lesser,
    rescale,
    subtract,
    subtract_least,
)
from ._base import CompiledRule

# The four anchors. The first two learn from tangents, and the others from the plain losses.
ANCHOR_DISCOUNTS = (1.0, 0.99, 1.0, 0.99)
# The last one also forgives: before each round, losers are raised to ln(this × N) nats behind its
# leader, so that they can take over at once and yet hold little weight between them.
FORGIVEN_ODDS = 20.0
# Each anchor is played as it is, and with two strengths of tilt towards the latest winners.
TILTS = (0.0, 0.5, 2.0)
TILT_DISCOUNT = 0.25
# The mixer's starting weights. Without drift a tilt only adds noise, so it must earn its place.
TILT_PRIOR = (16.0, 4.0, 1.0)
N_LINEARIZED = 2
N_ANCHORS = len(ANCHOR_DISCOUNTS)
N_TILTS = len(TILTS)
N_LEARNERS = N_ANCHORS * N_TILTS  # learner k is anchor k // N_TILTS under tilt k % N_TILTS
MIXER = N_LEARNERS

# How far a round's spread may leap before it is damped. The rates here follow the variance, not
# the widest spread, so they can afford to learn from large rounds that other rules must shrink.
_LEAP = 10.0
# Learners that differ by less than this share of the squared losses count as tied.
_RESOLUTION = 1e-4
# Keeps a rate finite until there is something to learn.
_TINY = 1e-200
# Past this, exp(-z) is taken as 0, so that a share times a weight is never subnormal.
_CUTOFF = 300.0


class TrackingRows(PerExpert):
    """Discounted losses are kept relative to their least."""

    behind: Array = several(N_ANCHORS)  # each anchor's discounted losses
    lately: Array  # the plain losses under TILT_DISCOUNT
    learners: Array = several(N_LEARNERS)  # each learner's weights
    tangents: Array = several(N_LINEARIZED + 1)  # at those anchors' blends, and last at the mixer's


class TrackingScalars(Scalars):
    """Each has an entry for each learner. The first two have a last one for the mixer."""

    variance: Array = several(MIXER + 1)  # the discounted sum of the variances of the losses
    shortfall: Array = several(MIXER + 1)  # the largest discounted (half its loss above the least)²
    share: Array = several(N_LEARNERS)  # the mixer's weights
    learner_behind: Array = several(N_LEARNERS)
    learner_loss: Array = several(N_LEARNERS)


@macro
def _tangent_rows(table: Array, k: int) -> tuple[Array, Array]:
    experts = TrackingRows(table)
    weights = experts.learners[k * N_TILTS] if k < N_LINEARIZED else experts.weights
    return weights, experts.tangents[k]


@inner()
def _rate(s: TrackingScalars, k: int) -> float:
    return 1 / math.sqrt(s.variance[k] + s.shortfall[k] + _TINY)


@inner()
def _rates(s: TrackingScalars, k: int) -> tuple[float, float]:
    """Learner k's rates on its anchor's losses and on `lately`."""
    tilt = k % N_TILTS
    return _rate(s, k - tilt), TILTS[tilt] * _rate(s, k)


@inner(NO_NAN)
def _moments(weights: Array, losses: Array, others: Array) -> tuple[float, float, float]:
    """The weighted means of `losses`, of their squares and of `others`, in one pass."""
    mean = square = other = 0.0
    for i in range(weights.size):
        term = weights[i] * losses[i]
        mean += term
        square += term * losses[i]
        other += weights[i] * others[i]
    return mean, square, other


@inner(NO_NAN)
def _discount_and_add(behind: Array, discount: float, losses: Array) -> None:
    least = discount * behind[0] + losses[0]
    for i in range(behind.size):
        total = discount * behind[i] + losses[i]
        behind[i] = total
        least = lesser(total, least)
    subtract(behind, least)


@inner()
def _update_variance(
    s: TrackingScalars, k: int, discount: float, mean: float, square: float
) -> None:
    """`mean` and `square` are the first two weighted moments of losses whose least is 0."""
    s.variance[k] = discount * s.variance[k] + max(square - mean * mean, 0.0)
    s.shortfall[k] = max(discount * s.shortfall[k], mean * mean / 4)


@inner()
def _forgive(behind: Array, strikes: Array, limit: float) -> None:
    """An expert that ever had an outlier is left out, as a small weight on it can ruin a round."""
    for i in range(behind.size):
        behind[i] = limit if behind[i] > limit and strikes[i] == 0 else behind[i]


@kernel()
def _update_with_tangents(table: Array, scalars: Array) -> None:
    experts, s = TrackingRows(table), TrackingScalars(scalars)
    judged = experts.tangents[N_LINEARIZED]
    for k in range(N_LEARNERS):
        anchor = k // N_TILTS
        tilted = k % N_TILTS > 0
        takes_tangent = not tilted and anchor < N_LINEARIZED
        losses = experts.tangents[anchor] if takes_tangent else experts.seen
        discount = TILT_DISCOUNT if tilted else ANCHOR_DISCOUNTS[anchor]
        mean, square, s.learner_loss[k] = _moments(experts.learners[k], losses, judged)
        _update_variance(s, k, discount, mean, square)
        if not tilted:
            if anchor == N_ANCHORS - 1:
                nats = math.log(FORGIVEN_ODDS) + s.log_n
                _forgive(experts.behind[anchor], experts.strikes, nats / _rate(s, k))
            _discount_and_add(experts.behind[anchor], discount, losses)
    _discount_and_add(experts.lately, TILT_DISCOUNT, experts.seen)

    subtract_least(s.learner_loss[:])
    mean, square, _ = _moments(s.share[:], s.learner_loss[:], s.learner_loss[:])
    _update_variance(s, MIXER, 1.0, mean, square)
    _discount_and_add(s.learner_behind[:], 1.0, s.learner_loss[:])
    mean, square, _ = _moments(experts.weights, judged, judged)
    s.shortfall[MIXER] = max(s.shortfall[MIXER], _RESOLUTION * square)


@kernel()
def _update(table: Array, scalars: Array) -> None:
    """With no gradient to be had, the plain losses stand in for every tangent."""
    experts = TrackingRows(table)
    subtract_least(experts.seen)
    for k in range(N_LINEARIZED + 1):
        rescale(experts.seen, 0.0, 1.0, experts.tangents[k])
    _update_with_tangents(table, scalars)


@inner(NO_NAN)
def _exponents(behind: Array, rate: float, lately: Array, tilt: float, out: Array) -> float:
    """out = rate * behind + tilt * lately. Returns the least."""
    least = 1e300
    for i in range(out.size):
        exponent = rate * behind[i] + tilt * lately[i]
        out[i] = exponent
        least = lesser(exponent, least)
    return least


@inner()
def _decay(exponent: float) -> float:
    return exp_negative(exponent if exponent < _CUTOFF else UNDERFLOW)


@inner(NO_NAN)
def _decay_all(exponents: Array, least: float, copies: Array) -> float:
    """Turn exponents into weights in place, and return their sum."""
    total = 0.0
    for i in range(exponents.size):
        exponents[i] = copies[i] * _decay(exponents[i] - least)
        total += exponents[i]
    return total


@inner()
def _weigh_learners(s: TrackingScalars) -> None:
    rate = _rate(s, MIXER)
    total = 0.0
    for k in range(N_LEARNERS):
        s.share[k] = TILT_PRIOR[k % N_TILTS] * _decay(rate * s.learner_behind[k])
        total += s.share[k]
    for k in range(N_LEARNERS):
        s.share[k] /= total


@kernel()
def _weigh(table: Array, scalars: Array) -> None:
    experts, s = TrackingRows(table), TrackingScalars(scalars)
    _weigh_learners(s)
    fill(experts.weights, 0.0)
    for k in range(N_LEARNERS):
        own = experts.learners[k]
        share = s.share[k]
        rate, tilt = _rates(s, k)
        least = _exponents(experts.behind[k // N_TILTS], rate, experts.lately, tilt, own)
        factor = 1 / _decay_all(own, least, experts.copies)
        for i in range(own.size):
            own[i] *= factor
            experts.weights[i] += share * own[i]


@kernel()
def _log_weights(table: Array, scalars: Array, present: Array, out: Array) -> None:
    experts, s = TrackingRows(table), TrackingScalars(scalars)
    lately = experts.lately
    for k in range(N_LEARNERS):
        behind = experts.behind[k // N_TILTS]
        rate, tilt = _rates(s, k)
        least = math.inf
        total = 0.0
        for i in range(out.size):
            least = min(least, rate * behind[i] + tilt * lately[i])
        for i in range(out.size):
            total += experts.copies[i] * math.exp(least - (rate * behind[i] + tilt * lately[i]))
        offset = math.log(TILT_PRIOR[k % N_TILTS] / total)
        offset -= _rate(s, MIXER) * s.learner_behind[k]
        for i in range(out.size):
            exponent = rate * behind[i] + tilt * lately[i]
            term = offset + math.log(experts.copies[i]) + (least - exponent)
            if k > 0:
                term = max(out[i], term) + math.log1p(math.exp(-abs(out[i] - term)))
            out[i] = term


class Tracking(CompiledRule):
    """Our rule for streams that drift, with nothing to tune.

    It runs twelve exponential-weights learners side by side, and mixes them by exponential weights
    again. Every learning rate follows the variance of the losses that its learner has seen, so the
    result does not depend on the units. No regret bound has been proved for it.

    There are four basic learners. Two of these look for the best blend of the experts, from the
    loss linearised at their own prediction. The other two look for the best single expert. One of
    each pair remembers everything, and the other about 100 rounds. The one that seeks a single
    expert with a short memory also lets no expert fall far behind. Each basic learner has two
    variants, which shift its weights a little or a lot towards the experts that did best in the
    last round or two.

    The rule linearises by itself if the loss has a gradient and `loss_bound` is not a number.
    Otherwise every learner uses the plain losses. After ``add_expert`` or ``remove_expert``, every
    learner restarts from the weights that are then played.

    Examples
    --------
    >>> from skaggregate import play
    >>> from skaggregate.rules import Tracking
    >>> losses = [[0.0, 1.0]] * 500 + [[1.0, 0.0]] * 10
    >>> int(play(losses, Tracking()).final_weights.argmax())
    1
    >>> int(play(losses, "meta-care").final_weights.argmax())
    0
    """

    _kernels = Kernels(
        "tracking",
        _update,
        _weigh,
        _log_weights,
        leap=_LEAP,
        n_tangents=N_LINEARIZED + 1,
        tangent_rows=_tangent_rows,
        update_with_tangents=_update_with_tangents,
    )
    _rows = TrackingRows
    _scalars = TrackingScalars
    _linearizes_itself = True

    def _adopt(self, table: Array, scalars: Array, log_target: Array, added: bool) -> None:
        # Every learner restarts from the target. The rates and the mixer keep what they learned.
        experts, s = TrackingRows(table), TrackingScalars(scalars)
        exponents = np.log(experts.copies) - log_target
        rates = 1 / np.sqrt(s.variance + s.shortfall + _TINY)[:MIXER:N_TILTS]
        experts.lately[:] = 0.0
        experts.behind = (exponents - exponents.min()) / rates[:, None]
