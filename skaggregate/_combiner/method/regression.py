"""The one learner behind weights, corrections and mixers: discounted, penalised least squares.

A regression keeps its coefficients c, and the slope g and curvature H of its past losses at c.
For a row with features x, residual r and weight w,

    g += w r x,    H += w x xᵀ.

After a group of rows, c takes a step Δ towards the minimum of that quadratic plus a penalty, and
g -= H Δ. A *ridge* keeps all of H. A *convex* regression has c ≥ 0 and Σc ≤ 1, and keeps only a
diagonal for H, so its cost is linear in the number of experts. A *mixer* is a convex regression on
a few candidate forecasts. Other losses than the squared error are met by reweighting each row, as
in iteratively reweighted least squares.
"""

import math
from typing import NamedTuple

from ..._engine.jit import SUMS, Array, inner, kernel
from ..._engine.state import View, several

N_FEATURES = 11  # of a ridge

# The penalty eases as the fit improves, down to this share of itself.
_LEAST_UNEXPLAINED = 0.05
# A diagonal understates the curvature where features move together, so it gets this share of
# each feature's product with their sum.
OVERLAP = 0.1
# In units of the series' error. A lone outlier would otherwise fix its weight for long.
_LARGEST_FEATURE = 6.0
# Under a loss with a kink, residuals below this many units are weighed alike.
_SMOOTHING = 0.5
# Larger residuals and features, in units, could overflow the sums.
LARGEST_VALUE = 1e15
# Smaller numbers count as 0, since subnormal ones are slow and their reciprocals overflow.
_VANISHED = 1e-290
# Relative differences below this are rounding.
ROUNDING = 1e-12


class Tuning(NamedTuple):
    """The penalty is worth some groups of rows, so it fades as they come."""

    discount: float  # at each group
    feature_penalty: float  # in groups, times the feature's own mean square
    flat_penalty: float  # in groups, times the series' squared error
    caution: float = 1.0  # a convex regression's curvature is taken this many times over


# Candidates are few and alike, so a mixer needs little penalty, and it can remember long.
MIXING = Tuning(discount=0.999, feature_penalty=3.0, flat_penalty=2.0)


class RowLoss(NamedTuple):
    """How a row's residual is judged."""

    per_unit: float  # 1 over the unit of the series' error
    level: float
    corner: float  # in units: where the loss turns from quadratic to linear
    forgets: bool  # whether earlier rows are discounted


class Convex(View):
    """The rows of a convex regression's table, which has a column for each feature."""

    coefficients: Array
    slope: Array
    totals: Array
    curvature: Array


class Ridge(View):
    """The same for a ridge."""

    coefficients: Array
    slope: Array
    totals: Array
    curvature: Array = several(N_FEATURES)


class Totals(View):
    """The start of a table's row of totals. No table is narrower than this."""

    groups: float
    mass: float  # the sum of the rows' weights
    residual_squares: float
    is_open: float  # whether rows have come since the last step


@inner()
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inner()
def ratio(value: float, divisor: float, otherwise: float) -> float:
    """For a divisor that is not negative."""
    if divisor > _VANISHED:
        return value / divisor
    return otherwise


@inner()
def discount(values: Array, factor: float) -> None:
    for i in range(values.size):
        value = values[i] * factor
        values[i] = value if abs(value) > _VANISHED else 0.0


@inner(SUMS)
def predict(table: Array, features: Array) -> float:
    total = 0.0
    for i in range(features.size):
        total += Convex(table).coefficients[i] * features[i]
    return total


@kernel()
def _weigh_row(
    table: Array, residual: float, weight: float, loss: RowLoss, factor: float
) -> tuple[float, float]:
    """The weight and the residual with which a squared error pulls as the row's loss does."""
    totals = Totals(Convex(table).totals)
    if not totals.is_open:
        if loss.forgets:
            for k in range(1, len(table)):  # all but the coefficients
                discount(table[k], factor)
        totals.groups += 1
        totals.is_open = 1.0
    residual = clip(residual, -LARGEST_VALUE, LARGEST_VALUE)
    if loss.corner < math.inf:
        distance = max(abs(residual), _SMOOTHING)
        density = 4 * loss.level * (1 - loss.level)  # outcomes are sparse around a far quantile
        curvature = density * min(distance, loss.corner) / distance
        slope = 2 * abs(loss.level - (residual < 0)) * clip(residual, -loss.corner, loss.corner)
        weight *= curvature / min(loss.corner, 1.0)
        residual = slope / curvature
    totals.mass += weight
    totals.residual_squares += weight * residual * residual
    return weight, residual


@inner()
def _penalties(totals: Totals, tuning: Tuning, doubt: float) -> tuple[float, float]:
    """On a squared coefficient: a flat part, and a part for each unit of its curvature.

    `doubt` is 1 if each group is worth one independent row.
    """
    unexplained = clip(totals.residual_squares / totals.mass, _LEAST_UNEXPLAINED, 1.0)
    share = doubt * unexplained / totals.groups
    return share * tuning.flat_penalty * totals.mass, share * tuning.feature_penalty


@kernel(SUMS)
def add_to_ridge(
    table: Array, features: Array, target: float, weight: float, loss: RowLoss, tuning: Tuning
) -> None:
    """`features` and `target` are in units of the series' error."""
    fit = Ridge(table)
    residual = target - predict(table, features)
    weight, residual = _weigh_row(table, residual, weight, loss, tuning.discount)
    for i in range(features.size):
        weighted = weight * features[i]
        fit.slope[i] += weighted * residual
        for j in range(features.size):
            fit.curvature[i, j] += weighted * features[j]


@kernel()
def step_ridge(table: Array, tuning: Tuning, doubt: float) -> None:
    """One sweep of coordinate descent, from the last coefficients."""
    fit = Ridge(table)
    totals = Totals(fit.totals)
    if not totals.is_open:
        return
    totals.is_open = 0.0
    flat, relative = _penalties(totals, tuning, doubt)
    for i in range(fit.slope.size):
        penalty = flat + relative * fit.curvature[i, i]
        step = (fit.slope[i] - penalty * fit.coefficients[i]) / (fit.curvature[i, i] + penalty)
        fit.coefficients[i] += step
        for j in range(fit.slope.size):
            fit.slope[j] -= step * fit.curvature[i, j]


@kernel(SUMS)
def add_to_convex(
    table: Array, features: Array, target: float, weight: float, loss: RowLoss, tuning: Tuning
) -> None:
    """`features` and `target` are in the units of y. It overwrites `features`."""
    fit = Convex(table)
    total = 0.0
    for i in range(features.size):
        features[i] = clip(features[i] * loss.per_unit, -_LARGEST_FEATURE, _LARGEST_FEATURE)
        total += features[i]
    residual = target * loss.per_unit - predict(table, features)
    weight, residual = _weigh_row(table, residual, weight, loss, tuning.discount)
    overlap = OVERLAP * abs(total)
    for i in range(features.size):
        size = abs(features[i])
        fit.slope[i] += weight * residual * features[i]
        fit.curvature[i] += weight * size * (tuning.caution * size + overlap)


@kernel()
def step_convex(table: Array, tuning: Tuning, doubt: float, spare: Array) -> None:
    """The exact minimum. Each coefficient gives way by `price` times its own compliance."""
    fit = Convex(table)
    totals = Totals(fit.totals)
    if not totals.is_open:
        return
    totals.is_open = 0.0
    flat, relative = _penalties(totals, tuning, doubt)
    wanted = spare[0]
    compliance = spare[1]
    width = fit.slope.size
    for i in range(width):
        penalty = flat + relative * fit.curvature[i]
        compliance[i] = 1 / (fit.curvature[i] + penalty)
        force = fit.slope[i] - penalty * fit.coefficients[i]
        wanted[i] = fit.coefficients[i] + force * compliance[i]

    price = 0.0
    total = 0.0
    for _ in range(width + 1):  # each pass but the last two drops a coefficient to 0
        total = 0.0
        total_compliance = 0.0
        for i in range(width):
            wanted[i] = max(wanted[i] - price * compliance[i], 0.0)
            total += wanted[i]
            total_compliance += compliance[i] * (wanted[i] > 0)
        if total < 1 + ROUNDING:
            break
        price = (total - 1) / total_compliance

    shrink = 1 / max(total, 1.0)  # against rounding, after a violent pull
    for i in range(width):
        fit.slope[i] -= fit.curvature[i] * (wanted[i] * shrink - fit.coefficients[i])
        fit.coefficients[i] = wanted[i] * shrink


@inner()
def _start_of(candidates: Array, n_trusted: int) -> float:
    """The mean of the first candidates, and exactly their value if they agree."""
    gap = 0.0
    for i in range(1, n_trusted):
        gap += candidates[i] - candidates[0]
    return candidates[0] + gap / n_trusted


@kernel()
def mix(table: Array, candidates: Array, n_trusted: int) -> float:
    """A convex mix, which starts as the mean of the first `n_trusted` candidates."""
    start = _start_of(candidates, n_trusted)
    shift = 0.0
    for i in range(candidates.size):
        shift += Convex(table).coefficients[i] * (candidates[i] - start)
    return start + shift


@kernel()
def add_to_mixer(
    table: Array,
    candidates: Array,
    n_trusted: int,
    outcome: float,
    weight: float,
    loss: RowLoss,
    spare: Array,
) -> None:
    start = _start_of(candidates, n_trusted)
    for i in range(candidates.size):
        spare[i] = candidates[i] - start
    add_to_convex(table, spare[: candidates.size], outcome - start, weight, loss, MIXING)
