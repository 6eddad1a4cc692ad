"""Quantiles: around a point forecast, and from forecasters who give their own.

Both kinds start from the *scale*, which is the mean absolute error foreseen for a row, and from
one histogram of all past errors over their scales.

Around a point, each series then calibrates its quantiles by the quantile tracking of Angelopoulos,
Candès and Tibshirani, "Conformal PID Control for Time Series Prediction" (2023).

Where forecasters give them, a *case* is the rows of one forecast, one for each level. Every level
is blended like a point forecast. The central one is corrected, and the others move with it. A
mixer then chooses the shape around it, and an offset for each level calibrates that.
"""

import math

import numpy as np
from scipy.special import stdtr

from ..._engine.jit import Array, inner, kernel, macro
from ..._engine.vector import fill
from .guard import LARGEST_RISE, bounds_of, has_forecast, is_sound, size_of
from .layout import SCALE_MIXER, SHAPE_MIXER, Group, History, Indices, Job, Note, Panel
from .regression import ROUNDING, RowLoss, add_to_mixer, clip, discount, mix, ratio

# The scale mixer's candidates follow the long-run error, the experts' disagreement, the size of the
# forecast, and the last few errors.
USUAL, BY_SPREAD, BY_MAGNITUDE, RECENT = range(4)
# Each is drawn at least this far to the first, so that experts who agree leave some doubt.
_USUAL_SHARE = 0.1
# A row's error over its size, until that has been measured.
_FIRST_ERROR_RATIO = 1.5
# What the panel says of a series' error counts as this many of its own outcomes.
_PANEL_OUTCOMES = 3.0
# Where nothing else tells of the error, it is taken as this share of the forecast.
_BLIND_GUESS = 0.1
# The standard deviation of a normal distribution, over its mean absolute deviation.
DEVIATIONS = math.sqrt(math.pi / 2)

# The histogram's bins are even in asinh(error / scale), and reach 200 scales.
N_BINS = 120
_HISTOGRAM_END = 6.0
EDGES = np.sinh(np.linspace(-_HISTOGRAM_END, _HISTOGRAM_END, N_BINS + 1))
# It starts as 30 errors from Student's t with 3 degrees of freedom, and remembers 200 groups.
FIRST_COUNTS = 30 * np.diff(stdtr(3, EDGES))
HISTOGRAM_DISCOUNT = 0.995
# So that no holiday rules it, a group of more than so many rows counts as if its mean error were
# at most so many scales.
_FEW_ROWS = 10.0
_WORST_SCALED_GROUP = 1.2

# An offset's step is this over √(τ (1 - τ)). Larger ones cover sooner, and widen intervals more.
_TRACKING_STEP = 0.01
# Given levels are often far too narrow, so theirs starts at this, and falls as 1 / √steps once so
# many have passed.
_FIRST_STEP = 0.063
_STEADY_STEPS = 10.0
# A low quantile that zeros would miss is put this many scales below 0, ahead of its offset.
_BELOW_ZERO = 0.2
# A row moves a quantile as at most this many rows of mean weight would.
_HEAVIEST_ROW = 10.0

# The shape mixer's candidates. It starts on the first alone.
GIVEN, EMPIRICAL, WIDER, NARROWER = range(4)
STRETCH = 2.0
# A level that few gave has blown up if it is this many times the fullest levels and the outcomes.
_BLOW_UP = 20.0


@inner()
def scale_of(job: Job, row: int) -> float:
    """A pending row gains by an error ratio that was measured after it was issued."""
    panel = Panel(job.panel)
    note = Note(job.rows.notes[row])
    error_ratio = math.exp(panel.log_error_ratio) if panel.ratio_count else _FIRST_ERROR_RATIO
    return note.own_scale + error_ratio * note.size_part


@inner()
def foresee_scale(job: Job, row: int) -> tuple[float, bool]:
    """The row's scale, and whether it is a blind guess, as no past error tells of this one."""
    note = Note(job.rows.notes[row])
    history = History(job.history[job.rows.series[row]])
    magnitude = abs(note.median)
    scales = note.scales[:]
    scales[USUAL] = history.error
    scales[BY_SPREAD] = history.error * _rise(note.spread / note.growth, history.spread)
    scales[BY_MAGNITUDE] = history.error * _rise(magnitude, history.magnitude)
    scales[RECENT] = history.error if job.options.is_lasting else history.recent_error
    pull = max(_USUAL_SHARE, history.zero_share)  # a run of zeros says little of the next sale
    for k in range(scales.size):
        scales[k] = note.growth * (scales[k] + pull * (history.error - scales[k]))

    borrowed = _PANEL_OUTCOMES / (_PANEL_OUTCOMES + history.count)
    note.own_scale = (1 - borrowed) * mix(job.mixers[SCALE_MIXER], scales, scales.size)
    note.size_part = borrowed * (note.spread + (size_of(note) - note.spread) * note.growth)
    if history.count and history.error == 0 and note.spread == 0:  # a constant series
        note.size_part = 0.0
    has_woken = history.count > 0 and magnitude > LARGEST_RISE * history.magnitude
    if has_woken:
        note.own_scale = max(note.own_scale, _BLIND_GUESS * magnitude)
    if Panel(job.panel).count:
        return scale_of(job, row), has_woken
    # The first horizons may be guessed from a part of the rows, so these do without the growth.
    if note.spread == 0:
        return _BLIND_GUESS * magnitude, True
    return _FIRST_ERROR_RATIO * size_of(note), False


@inner()
def _rise(value: float, mean: float) -> float:
    return min(ratio(value, mean, 1.0), LARGEST_RISE)


@inner()
def learn_scale(job: Job, row: int) -> None:
    scale = scale_of(job, row)
    scales = Note(job.rows.notes[row]).scales[:]
    if scale > 0 and scales[USUAL] > 0:
        error = min(abs(job.rows.y[row] - job.rows.predictions[row]), LARGEST_RISE * scale)
        weight = job.rows.sample_weight[row] * Group(job.group).damping
        loss = RowLoss(1 / scale, level=0.5, corner=math.inf, forgets=True)
        mixer = job.mixers[SCALE_MIXER]
        add_to_mixer(mixer, scales, scales.size, error, weight, loss, job.spare[0])


@kernel()
def count_errors(job: Job, central: Indices) -> None:
    """Add a group's errors to the histogram. They weigh as much as its independent rows."""
    rows = job.rows
    counts = job.spare[0]
    fill(counts, 0.0)
    mean_weight = Panel(job.panel).sample_weight
    n_rows = 0
    total = 0.0
    for row in central:
        scale = scale_of(job, row)
        if scale > 0:
            error = (rows.y[row] - rows.predictions[row]) / scale
            place = clip((math.asinh(error) / _HISTOGRAM_END + 1) * N_BINS / 2, 0.0, N_BINS - 1.0)
            counts[int(place)] += _relative_weight(rows.sample_weight[row], mean_weight)
            total += min(abs(error), LARGEST_RISE)
            n_rows += 1
    share = Group(job.group).row_worth
    if n_rows > _FEW_ROWS:
        share /= max(total / n_rows / _WORST_SCALED_GROUP, 1.0)
    discount(job.histogram, HISTOGRAM_DISCOUNT)
    for k in range(N_BINS):
        job.histogram[k] += share * counts[k]


@inner()
def _relative_weight(sample_weight: float, mean: float) -> float:
    return min(sample_weight / mean, _HEAVIEST_ROW)


@kernel()
def read_histogram(histogram: Array, levels: Array, quantiles: Array, spare: Array) -> None:
    """The quantiles of error over scale."""
    total = 0.0
    for k in range(N_BINS):
        total += histogram[k] + FIRST_COUNTS[k]
        spare[k] = total
    for j in range(levels.size):
        wanted = levels[j] * total
        k = 0
        for i in range(N_BINS - 1):
            k += spare[i] < wanted
        unused = (spare[k] - wanted) / (histogram[k] + FIRST_COUNTS[k])
        quantiles[j] = EDGES[k + 1] - unused * (EDGES[k + 1] - EDGES[k])


@inner()
def place_quantiles(job: Job, row: int, floor: float, ceiling: float) -> None:
    """Around the row's prediction."""
    scale, is_blind = foresee_scale(job, row)
    quantiles = job.rows.quantiles[row]
    offsets = job.own_offsets[job.rows.series[row]]
    zero_share = History(job.history[job.rows.series[row]]).zero_share
    n_lower = 0
    for j in range(quantiles.size):
        error = DEVIATIONS * job.options.normal_scores[j] if is_blind else job.error_quantiles[j]
        value = job.rows.predictions[row] + scale * error
        if job.options.levels[j] < min(zero_share, 0.5) and value < scale:
            value = min(value, -_BELOW_ZERO * scale)
        quantiles[j] = clip(value + scale * offsets[j], floor, ceiling)
        n_lower += job.options.levels[j] < 0.5

    # Order them from the middle outwards, which only widens, so a large offset always covers.
    if 0 < n_lower < quantiles.size and quantiles[n_lower - 1] > quantiles[n_lower]:
        swapped = quantiles[n_lower]
        quantiles[n_lower] = quantiles[n_lower - 1]
        quantiles[n_lower - 1] = swapped
    for j in range(n_lower - 2, -1, -1):
        quantiles[j] = min(quantiles[j], quantiles[j + 1])
    for j in range(n_lower + 1, quantiles.size):
        quantiles[j] = max(quantiles[j], quantiles[j - 1])


@inner()
def _surprise(level: float, quantile: float, outcome: float) -> float:
    """The level less whether the outcome fell below. One on the quantile counts as inside."""
    margin = ROUNDING * abs(outcome)
    is_below = outcome < quantile - margin if level < 0.5 else outcome <= quantile + margin
    return (level - is_below) / math.sqrt(level * (1 - level))


@inner()
def track_quantiles(job: Job, run: Indices) -> None:
    """Move one series' offsets by the misses of its rows."""
    rows = job.rows
    history = History(job.history[rows.series[run[0]]])
    offsets = job.own_offsets[rows.series[run[0]]]
    for k in range(run.size):
        row = run[k]
        if scale_of(job, row) == 0:  # no offset could have moved its quantiles
            continue
        floor, ceiling = bounds_of(job, run[k : k + 1])
        weight = _relative_weight(rows.sample_weight[row], history.sample_weight) / run.size
        for j in range(offsets.size):
            quantile = rows.quantiles[row, j]
            pull = _surprise(job.options.levels[j], quantile, rows.y[row])
            # A run of zeros, or of outcomes beyond the bounds, must not drive an offset ever on.
            is_stuck = quantile == (floor if pull < 0 else ceiling)
            is_tied = quantile == rows.y[row] and offsets[j] * math.copysign(1.0, pull) > 1
            if not (is_stuck or is_tied):
                offsets[j] += _TRACKING_STEP * weight * pull


@inner()
def choose_central(job: Job, case: Indices) -> int:
    """Drop the levels that have blown up, and return the sound row nearest to 0.5.

    The guard sees one level at a time, so it passes a blow-up that nobody there contradicts.
    """
    history = History(job.history[job.rows.series[case[0]]])
    most_sound = 0
    largest = 0.0
    for row in case:
        note = Note(job.rows.notes[row])
        n_sound = 0
        for forecast in job.rows.forecasts[row]:
            n_sound += is_sound(note, forecast)
        if n_sound > most_sound:
            most_sound = n_sound
            largest = max(history.highest, -history.lowest)
        if n_sound == most_sound:
            largest = max(largest, abs(note.median))

    central = -1
    nearest = math.inf
    for row in case:
        note = Note(job.rows.notes[row])
        if abs(note.median) > _BLOW_UP * largest > 0:
            note.low = math.inf
        distance = abs(job.options.normal_scores[job.rows.levels[row]])
        if has_forecast(note) and distance < nearest - ROUNDING:  # the lower of τ and 1 - τ
            central = row
            nearest = distance
    return central


@kernel()
def sort_case(case: Indices, values: Array) -> None:
    """Sorting never raises the sum of the pinball losses. Few are out of place, so by insertion."""
    for k in range(1, case.size):
        value = values[case[k]]
        place = k
        while place > 0 and values[case[place - 1]] > value:
            values[case[place]] = values[case[place - 1]]
            place -= 1
        values[case[place]] = value


@inner()
def fill_missing_levels(job: Job, case: Indices, scale: float) -> None:
    """On a normal scale, a missing level lies on the line through the two nearest given ones."""
    scores = job.spare[0]
    values = job.spare[1]
    n_given = 0
    for row in case:
        scores[n_given] = job.options.normal_scores[job.rows.levels[row]]
        values[n_given] = job.rows.predictions[row]
        n_given += has_forecast(Note(job.rows.notes[row]))
    n_before = 0
    for row in case:
        if has_forecast(Note(job.rows.notes[row])):
            n_before += 1
            continue
        near = max(min(n_before - 1, n_given - 2), 0)
        slope = DEVIATIONS * scale
        if n_given > 1:
            slope = (values[near + 1] - values[near]) / (scores[near + 1] - scores[near])
        distance = job.options.normal_scores[job.rows.levels[row]] - scores[near]
        job.rows.predictions[row] = values[near] + slope * distance


@macro
def _shapes_of(note: Note, spare: Array) -> Array:
    spare[GIVEN] = note.centre + note.given
    spare[EMPIRICAL] = note.centre + note.empirical
    spare[WIDER] = note.centre + note.given * STRETCH
    spare[NARROWER] = note.centre + note.given / STRETCH
    return spare[: NARROWER + 1]


@inner()
def reshape(job: Job, case: Indices, central: int, centre: float, scale: float) -> None:
    """Move the sorted blends in the predictions to the corrected centre, and reshape them."""
    values = job.rows.predictions
    levels = job.rows.levels
    blend = values[central]
    distances = 0.0
    scores = 0.0
    for row in case:
        distances += abs(values[row] - blend)
        scores += abs(job.options.normal_scores[levels[row]])
    width = ratio(distances, scores, 0.0)

    for row in case:
        note = Note(job.rows.notes[row])
        note.is_central = row == central
        note.centre = centre
        note.own_scale = Note(job.rows.notes[central]).own_scale
        note.size_part = Note(job.rows.notes[central]).size_part
        note.given = values[row] - blend
        error = job.error_quantiles[levels[row]] - job.error_quantiles[levels[central]]
        note.empirical = scale * error
        shape = mix(job.mixers[SHAPE_MIXER], _shapes_of(note, job.spare[0]), 1)
        note.unsorted = shape + width * job.offsets[levels[row]]
        values[row] = note.unsorted


@inner()
def learn_shape(job: Job, row: int, weight: float, loss: RowLoss) -> None:
    shapes = _shapes_of(Note(job.rows.notes[row]), job.spare[1])
    damped = weight * Group(job.group).damping
    mixer = job.mixers[SHAPE_MIXER]
    add_to_mixer(mixer, shapes, 1, job.rows.y[row], damped, loss, job.spare[0])


@kernel()
def track_levels(job: Job, usable: Indices) -> None:
    """Move each level's offset by the mean of a group's misses."""
    rows = job.rows
    sums = job.spare[0]
    counts = job.spare[1]
    fill(sums, 0.0)
    fill(counts, 0.0)
    for row in usable:
        j = rows.levels[row]
        note = Note(job.rows.notes[row])
        # Judged on what was issued, an offset that sorting hides would grow without end.
        pull = _surprise(job.options.levels[j], note.unsorted, rows.y[row])
        sums[j] += pull * _relative_weight(rows.sample_weight[row], Panel(job.panel).sample_weight)
        counts[j] += 1
    for j in range(job.offsets.size):
        if counts[j]:
            job.offset_steps[j] += 1
            step = _FIRST_STEP / math.sqrt(1 + job.offset_steps[j] / _STEADY_STEPS)
            job.offsets[j] += max(step, _TRACKING_STEP) * sums[j] / counts[j]
