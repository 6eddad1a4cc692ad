"""Outliers: losses so far above the pool's that they would swamp the adaptive bound.

An expert with such a loss sits the round out as if asleep, so it sets neither the scale nor the
point at which losses are linearised. It is then charged more than any other expert, and twice as
much at each repeat, up to its real loss. So one slip is forgiven and a habit is not.

The measure is the pool's median loss. Where half the pool has diverged, it is that of the others,
who must be found without the help of a majority. Losses alone cannot do that: beside a perfect
expert, any other's loss is infinitely larger. So a forecast's distance from the outcome is measured
by a yardstick: the larger of the outcome's own size and the nearest forecast's distance. Both can
be small by chance, and the other tests here allow for that.
"""

import math

from .combine import NEARLY_HALF, quantile, weigh_above
from .jit import Array, inner, kernel
from .state import ADAPTIVE, Options, PerExpert, Scalars
from .vector import TIED, greater

# A loss is an outlier above this multiple of the largest median loss so far.
OUTLIER_FACTOR = 100.0
# Two experts have no majority to go by. But a linearised rule would keep using a stuck one to
# cancel the other's errors, so there the smaller loss serves as the median, with a wider margin.
PAIR_FACTOR = 1e6
# A typical loss this far above every sound expert's is suspect when a divergence comes to light.
_INFLATED = 10.0
# For this long, the option `doubts_first_rounds` may take the typical loss afresh.
_FIRST_ROUNDS = 10
# Smaller losses and spreads count as 0, since dividing by them could overflow.
NEGLIGIBLE = 1e-250
# Distances in yardsticks. The first is enough for a loss of a size that has not been let pass.
FAR = 100.0
ABSURD = 1e4
# An outcome of 0 has no size, and counts as this. It is the one place where the units matter.
_SIZE_OF_ZERO = 100.0
# How far a loss must stand out from a total of earlier ones.
_MARGIN = 10.0


@inner()
def _distance(forecasts: Array, expert: int, outcome: Array) -> float:
    distance = 0.0
    for output in range(outcome.size):
        distance = max(distance, abs(forecasts[output, expert] - outcome[output]))
    return distance


@inner()
def _size(outcome: Array) -> float:
    size = 0.0
    for output in range(outcome.size):
        size = max(size, abs(outcome[output]))
    return size


@inner()
def _is_far(mean: Array, outcome: Array) -> bool:
    size = _size(outcome)
    return _distance(mean, 0, outcome) >= FAR * (size if size else _SIZE_OF_ZERO)


@inner()
def _too_far(size: float, nearest: float, reach: float, is_known: bool) -> float:
    if size:
        return reach * max(size, nearest)
    if is_known:
        return reach * max(_SIZE_OF_ZERO / _MARGIN, nearest)
    return ABSURD * max(_SIZE_OF_ZERO, nearest)


@kernel()
def _least_diverged_loss(
    table: Array, present: Array, forecasts: Array, outcome: Array, is_largest_yet: bool
) -> float:
    """The least loss of an expert that has diverged, or infinity.

    If all those present have, and are known for it while a sound one sleeps, it is minus infinity.
    `is_largest_yet` says that the round's median loss is the largest so far.
    """
    experts = PerExpert(table)
    losses = experts.losses
    totals = experts.loss_awake
    strikes = experts.strikes
    size = _size(outcome)
    nearest = best_total = fewest_awake = fewest_asleep = least = math.inf
    best = 0
    for i in range(losses.size):
        if present[i]:
            nearest = min(nearest, _distance(forecasts, i, outcome))
            fewest_awake = min(fewest_awake, strikes[i])
            if totals[i] - losses[i] < best_total:
                best = i
                best_total = totals[i] - losses[i]
        else:
            fewest_asleep = min(fewest_asleep, strikes[i])
    if fewest_awake > fewest_asleep and nearest >= _too_far(size, 0.0, FAR, True):
        return -math.inf

    for i in range(losses.size):
        offences = (strikes[i] + 1) * losses[i]
        # A spike in the outcomes, which even the best expert missed, may echo in later forecasts.
        may_be_echo = offences <= _MARGIN * best_total and not (strikes[i] and strikes[best])
        reach = FAR if is_largest_yet or _MARGIN * offences >= totals[i] else ABSURD
        too_far = _too_far(size, nearest, reach, strikes[i] > 0)
        if present[i] and not may_be_echo and _distance(forecasts, i, outcome) >= too_far:
            least = min(least, losses[i])
    return least


@inner()
def _reference_loss(
    experts: PerExpert,
    typical: float,
    options: Options,
    present: Array,
    least: float,
    greatest: float,
) -> tuple[float, float]:
    """The loss that this round's are measured against, and the multiple that makes an outlier."""
    origin = min(least, 0.0)  # a user's loss may be negative
    if greatest - origin > typical:
        # A prior counts as copies here too.
        above, total = weigh_above(experts.losses, experts.copies, present, origin + typical)
        if total == 2 and options.linearize:
            return max(typical, least - origin), PAIR_FACTOR
        if above >= NEARLY_HALF * total:
            median = quantile(experts.losses, experts.copies, present, NEARLY_HALF)
            return median - origin, OUTLIER_FACTOR
    return typical, OUTLIER_FACTOR


@inner()
def _shrink_unit(s: Scalars, reference: float, factor: float) -> None:
    """Undo the widening of the scale by losses that would now count as outliers."""
    span = math.sqrt(s.widest)
    if s.unit * span > factor * reference:
        s.unit = reference / span


@inner()
def _update_typical_loss(s: Scalars, reference: float, factor: float) -> float:
    """Update the typical loss, and return how far above the origin outliers begin."""
    if reference < NEGLIGIBLE:
        return math.inf
    if s.typical > 0:
        # One extreme outcome must not blind the test.
        s.typical = min(reference, 2 * s.typical)
    else:
        # Until now most experts were perfect, so an outlier could set the scale.
        s.typical = reference
        _shrink_unit(s, reference, factor)
    return factor * reference


@inner()
def _could_move_median(experts: PerExpert, present: Array, diverged: float) -> bool:
    """Whether those with a loss of `diverged` or more are enough to have moved the median."""
    above, total = weigh_above(
        experts.losses, experts.copies, present, diverged - TIED * abs(diverged)
    )
    return above >= NEARLY_HALF * total


@kernel()
def _limit_among_sound(
    table: Array,
    s: Scalars,
    options: Options,
    present: Array,
    sound: Array,
    least: float,
    diverged: float,
) -> float:
    """`outlier_limit` for the pool without the experts whose loss is `diverged` or more.

    It marks the others in `sound`.
    """
    experts = PerExpert(table)
    losses = experts.losses
    origin = min(least, 0.0)
    greatest = least
    first_offence = False
    for i in range(losses.size):
        sound[i] = present[i] if losses[i] < diverged else 0.0
        greatest = greater(losses[i] if sound[i] else least, greatest)
        first_offence |= sound[i] < present[i] and experts.strikes[i] == 0
    inflated = first_offence and s.typical > _INFLATED * (greatest - origin)
    if inflated or OUTLIER_FACTOR * s.typical > diverged - origin:
        s.typical = 0.0  # they raised it on their way up
    reference, factor = _reference_loss(experts, s.typical, options, sound, least, greatest)
    if reference < NEGLIGIBLE:  # the sound experts are perfect, and a charge needs a unit
        unit = greatest - least
        if unit < NEGLIGIBLE:
            unit = (diverged - least) / ABSURD
        if s.widest == 0:
            s.elapsed = 1.0
            s.widest = 1.0
            s.unit = unit
        _shrink_unit(s, unit, OUTLIER_FACTOR)
    return min(origin + _update_typical_loss(s, reference, factor), greatest)


@inner()
def outlier_limit(
    table: Array,
    scalars: Array,
    settings: Array,
    present: Array,
    spare: Array,
    row: Array,
    mean: Array,
    outcome: Array,
    least: float,
    greatest: float,
) -> float:
    """Track the typical loss, and return the value above which a loss is an outlier in this round.

    It is minus infinity if only diverged experts are awake.
    """
    experts, s, options = PerExpert(table), Scalars(scalars), Options(settings)
    if options.own_bound:
        return math.inf  # a bounded loss cannot swamp the scale
    origin = min(least, 0.0)
    is_doubtful = options.doubts_first_rounds and s.n_rounds < _FIRST_ROUNDS
    if is_doubtful and NEGLIGIBLE < greatest - origin < s.typical / OUTLIER_FACTOR:
        s.typical = 0.0  # if even the worst loss is this far below it, a wild outcome set it
    typical = s.typical
    reference, factor = _reference_loss(experts, typical, options, present, least, greatest)

    # The median fails where it is itself a diverged expert's loss, or says nothing of the scale.
    is_largest_yet = reference > typical and factor == OUTLIER_FACTOR
    is_blind = reference < NEGLIGIBLE
    if is_largest_yet or is_blind or factor == PAIR_FACTOR or _is_far(mean, outcome):
        diverged = _least_diverged_loss(table, present, row, outcome, is_largest_yet)
        swamping = options.scaling == ADAPTIVE and least - origin > OUTLIER_FACTOR * typical
        if diverged == -math.inf and swamping:
            return diverged
        unnoticed = reference * factor
        if is_blind:
            unnoticed = math.inf
        elif is_largest_yet:
            unnoticed = reference * (1 + 1e-12)
        if least < diverged < origin + unnoticed and (
            is_blind or _could_move_median(experts, present, diverged)
        ):
            return _limit_among_sound(table, s, options, present, spare, least, diverged)
    return origin + _update_typical_loss(s, reference, factor)


@kernel()
def mark_outliers(table: Array, present: Array, least: float, limit: float) -> None:
    experts = PerExpert(table)
    for i in range(present.size):
        is_outlier = experts.losses[i] > limit and present[i] > 0
        experts.outlier_excess[i] = experts.losses[i] - least if is_outlier else 0.0
        if is_outlier:
            experts.strikes[i] += 1
            present[i] = 0.0


@kernel()
def charge_outliers(table: Array, s: Scalars, worst_seen: float) -> None:
    experts = PerExpert(table)
    span = math.sqrt(s.widest)
    for i in range(experts.seen.size):
        if experts.outlier_excess[i] > 0:
            surcharge = span * 2.0 ** min(experts.strikes[i], 100.0)
            charge = worst_seen + min(surcharge, experts.outlier_excess[i] / s.unit)
            experts.seen[i] = charge
            # An outlier from an expert that we trusted is a real risk, and must slow the rate.
            s.elapsed += experts.weights[i] * charge * charge
