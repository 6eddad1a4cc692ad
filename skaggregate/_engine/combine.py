"""From one round's (outputs × experts) forecasts to a prediction.

`present` is 1 for the experts who take part in the round, and 0 for those who sit it out. The
weight is then shared among those present, and their mean stands in for the others' forecasts, so
that the rest of the round needs no special case.
"""

import math

import numpy as np

from .jit import NO_NAN, SUMS, Array, inner, kernel
from .state import LEADER, MEDIAN, Options
from .vector import ROUNDING, TIED, dot, extent, greater, lesser, multiply

# With less weight than this between them, the experts present are weighed again in logs.
_LEAST_MASS = 1e-12
# Weights carry rounding errors, so any share between these two is a half.
NEARLY_HALF = 0.5 * (1 - 1e-12)
JUST_OVER_HALF = 0.5 * (1 + 1e-12)
# Enough for probabilities rounded to two decimals. Other scores miss by more.
_SUM_TOLERANCE = 0.05
_RANGE_TOLERANCE = 1e-5


@inner()
def blend(weights: Array, forecasts: Array, point: Array) -> bool:
    """The weighted mean of (outputs × experts) forecasts; False if any of them is not finite."""
    finite = True
    for output in range(forecasts.shape[0]):
        mean = dot(weights, forecasts[output])
        point[output, 0] = mean
        finite &= math.isfinite(mean)
    return finite


@inner(SUMS)
def meet_outcome(weights: Array, forecasts: Array, outcome: Array, mean: Array) -> None:
    """Move a weighted mean of forecasts on to the outcome, if only rounding lies between them."""
    n_outputs = forecasts.shape[0]
    if outcome.size != n_outputs:  # the outcome is the index of a class
        return
    for output in range(n_outputs):
        row = forecasts[output]
        size = 0.0
        for i in range(row.size):
            size += weights[i] * abs(row[i])
        if abs(mean[output, 0] - outcome[output]) < ROUNDING * size:
            mean[output, 0] = outcome[output]


@kernel()
def mark_sleepers(forecasts: Array, present: Array) -> int:
    """Mark the experts with a forecast that is not finite, and return how many are left."""
    for output in range(forecasts.shape[0]):
        for i in range(present.size):
            present[i] = present[i] if math.isfinite(forecasts[output, i]) else 0.0
    return int(dot(present, present))


@kernel()
def renormalise(weights: Array, present: Array, shares: Array) -> bool:
    """Share the weight among those present; False if they hold too little to do it exactly."""
    mass = dot(weights, present)
    if mass < _LEAST_MASS:
        return False
    for i in range(shares.size):
        shares[i] = weights[i] * present[i] / mass
    return True


@kernel()
def renormalise_logs(copies: Array, present: Array, shares: Array) -> None:
    """As `renormalise`, from log-weights in `shares`. If all are -inf, the prior decides."""
    top = -math.inf
    for i in range(shares.size):
        if present[i]:
            top = max(top, shares[i])
    for i in range(shares.size):
        if not present[i]:
            shares[i] = 0.0
        elif top > -math.inf:
            shares[i] = math.exp(shares[i] - top)
        else:
            shares[i] = copies[i]
    multiply(shares, 1 / dot(shares, present))


@kernel()
def stand_in(shares: Array, present: Array, values: Array, out: Array) -> None:
    """Copy the values, giving each absent expert the weighted mean of those present."""
    for i in range(out.size):
        out[i] = values[i] if present[i] else 0.0
    heaviest = 0
    for i in range(shares.size):
        if shares[i] > shares[heaviest]:
            heaviest = i
    mean = dot(shares, out)
    if abs(mean - out[heaviest]) < ROUNDING * abs(mean):
        mean = out[heaviest]  # so that it ties with experts who all agree
    for i in range(out.size):
        out[i] = out[i] if present[i] else mean


@inner(NO_NAN)
def weigh_above(
    values: Array, weights: Array, present: Array, threshold: float
) -> tuple[float, float]:
    """The weight of those present whose values are above the threshold, and of all present."""
    above = total = 0.0
    for i in range(values.size):
        weight = weights[i] * present[i]
        above += weight if values[i] > threshold else 0.0
        total += weight
    return above, total


@kernel()
def quantile(values: Array, weights: Array, present: Array, share: float) -> float:
    """The greatest value with at least `share` of the weight on it or above it.

    It is found by bisection, in which each end of the bracket moves on to a value.
    """
    low, high = extent(values)
    while low < high:
        middle = 0.5 * low + 0.5 * high
        middle = middle if middle < high else low
        below = low
        above = high
        for i in range(values.size):
            value = values[i]
            below = greater(below, value if value <= middle else low)
            above = lesser(above, value if value > middle else high)
        heavier, total = weigh_above(values, weights, present, middle)
        if heavier >= share * total:
            low = above
        else:
            high = below
    return low


@inner()
def weighted_median(values: Array, weights: Array, present: Array) -> float:
    """Midway between two values if they split the weight evenly, as in an unweighted median."""
    lower = quantile(values, weights, present, JUST_OVER_HALF)
    above, total = weigh_above(values, weights, present, lower)
    if above < NEARLY_HALF * total:
        return lower
    return 0.5 * lower + 0.5 * quantile(values, weights, present, NEARLY_HALF)


@inner()
def _uniform(seed: float, position: float, attempt: int) -> float:
    """Draw number `position` of a SplitMix64 stream: any draw can be had without the others."""
    step = np.uint64(0x9E3779B97F4A7C15)
    z = (np.uint64(seed) << np.uint64(32)) + np.uint64(attempt) + np.uint64(position + 1) * step
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@inner()
def _heaviest(weights: Array) -> int:
    """The first of the heaviest, so that rounding does not pick among equals."""
    enough = extent(weights)[1] * (1 - TIED)
    for i in range(weights.size):
        if weights[i] >= enough:
            return i
    return 0


@inner()
def _drawn(weights: Array, uniform: float) -> int:
    chosen = 0
    for i in range(weights.size):
        if weights[i] > 0:
            chosen = i
            uniform -= weights[i]
            if uniform < 0:
                break
    return chosen


@kernel()
def otherwise(
    settings: Array,
    position: float,
    weights: Array,
    shares: Array,
    present: Array,
    forecasts: Array,
    out: Array,
) -> None:
    """Predict the stream's row `position` by the median, the leader or a draw.

    `shares` are the `weights` after they have been shared among those present.
    """
    options = Options(settings)
    if options.combine == MEDIAN:
        for output in range(out.shape[0]):
            out[output, 0] = weighted_median(forecasts[output], shares, present)
        return
    if options.combine == LEADER:
        chosen = _heaviest(shares)
    elif not options.draws_before_asking:
        chosen = _drawn(shares, _uniform(options.seed, position, 0))
    else:
        # Drawing among all, and again among those present if need be, has the law of one draw
        # among those present. But the first draw needs no forecast, so only one model is called.
        chosen = _drawn(weights, _uniform(options.seed, position, 0))
        if not present[chosen]:
            chosen = _drawn(shares, _uniform(options.seed, position, 1))
    for output in range(out.shape[0]):
        out[output, 0] = forecasts[output, chosen]


@kernel()
def normalise(forecasts: Array) -> tuple[int, int]:
    """Make each expert's (rows × classes × experts) forecasts sum to 1, in place.

    Returns the row and the expert of the first that are no probabilities, or -1 for both.
    """
    n_rows, n_classes, n_experts = forecasts.shape
    for row in range(n_rows):
        for expert in range(n_experts):
            positive = 0.0
            negative = 0.0
            asleep = False
            for label in range(n_classes):
                value = forecasts[row, label, expert]
                positive += value if value > 0 else 0.0
                negative += value if value < 0 else 0.0
                asleep |= not math.isfinite(value)
            wrong = abs(positive + negative - 1) > _SUM_TOLERANCE or negative < -_RANGE_TOLERANCE
            if wrong and not asleep:
                return row, expert
            for label in range(n_classes):
                value = forecasts[row, label, expert]
                if not asleep:
                    forecasts[row, label, expert] = value / positive if value > 0 else 0.0
                elif math.isfinite(value):  # an infinity stays, to be warned of
                    forecasts[row, label, expert] = math.nan
    return -1, -1


@kernel()
def mend_average(probabilities: Array) -> None:
    """Undo what rounding does to a (classes × 1) weighted mean: pass 1, or break a tie."""
    top = 0.0
    for label in range(probabilities.shape[0]):
        top = max(top, probabilities[label, 0])
    for label in range(probabilities.shape[0]):
        if probabilities[label, 0] >= top * (1 - TIED):
            probabilities[label, 0] = min(top, 1.0)


@inner()
def copy_weights(weights: Array, out: Array) -> None:
    """Weights are probabilities too, and a sum of shares can pass 1 by rounding."""
    for i in range(out.size):
        out[i] = lesser(weights[i], 1.0)
