"""Decides which forecasts and outcomes to believe, by the size of each series' usual error.

A forecast is set aside if it lies very far from its row's median. That cannot outvote half the
experts, so one who keeps being far worse than another is also excluded, until it has a sound step.
An outcome as far from the median is set aside too. It only widens the room for the next, so that
real peaks and lasting changes come to be believed.
"""

import math

from ..._engine.jit import Array, inner, kernel, macro
from .layout import History, Indices, Job, Note
from .regression import ROUNDING, ratio

# Forecasts and outcomes are believed within this many of the median's usual errors.
_ROOM = 30.0
# A mean of n errors may be small by luck, so limits are widened by 1 + this / n.
_SLACK = 2.0
# With no past errors, the unit is at most this many times the smaller middle forecast, so that
# one of two experts cannot blow up the first row.
_LARGEST_FIRST_UNIT = 1e4
# An error this many times the best expert's is a strike, and so many in a row exclude an expert.
_STRIKE_RATIO = 20.0
STRIKES_TO_EXCLUDE = 2
# An expert with no past errors is credited with this share of the outcome, as it may be lucky.
_FIRST_ERROR = 0.02
# A change in an error, or in what foretells it, counts as at most this many times its mean.
LARGEST_RISE = 8.0
# However long a run of zeros, the next outcome has this chance of being another value.
_RAREST_NONZERO = 0.001
# A row's size is the forecasts' spread plus this share of their median, as they may all agree.
MAGNITUDE_SHARE = 0.02

# How fast running means move: 1 over the number of steps that they remember.
LONG_RATE = 0.005
SLOW_RATE = 0.02
MEDIUM_RATE = 0.1
FAST_RATE = 0.4


@inner()
def moved(mean: float, value: float, rate: float, count: float) -> float:
    """A running mean after its `count`-th value. It is the plain mean until 1 / rate have come."""
    if count == 1:
        return value
    return mean + max(rate, 1 / count) * (value - mean)


@inner()
def size_of(note: Note) -> float:
    return note.spread + MAGNITUDE_SHARE * abs(note.median)


@inner()
def is_sound(note: Note, forecast: float) -> bool:
    return note.low <= forecast <= note.high


@inner()
def has_forecast(note: Note) -> bool:
    return note.low <= note.high


@inner()
def nonzero_chance(history: History) -> float:
    """That the series' next outcome is not 0."""
    return max(1 - history.zero_share, _RAREST_NONZERO)


@inner()
def allowing_for_zeros(square: float, history: History, nonzero: float) -> float:
    """At least the variance of outcomes that have the forecasts' mean and are so often 0.

    So the size of a rare sale is known before the first one, and it is not taken for an outlier.
    """
    return max(square, history.magnitude**2 * (1 - nonzero) / nonzero)


@inner()
def _slack(history: History) -> float:
    return 1 + _SLACK / max(history.count, 1.0)


@kernel()
def _middle_pair(values: Array) -> tuple[float, float]:
    """The two values whose mean is the median, by Hoare's selection. It reorders `values`."""
    middle = values.size // 2
    first = 0
    last = values.size - 1
    while first < last:
        pivot = values[middle]
        left = first
        right = last
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                swapped = values[left]
                values[left] = values[right]
                values[right] = swapped
                left += 1
                right -= 1
        if right < middle:
            first = left
        if middle < left:
            last = right
    lower = values[(values.size - 1) // 2]
    for i in range((values.size - 1) // 2):
        lower = max(lower, values[i])
    return lower, values[middle]


@kernel()
def guard(note: Note, forecasts: Array, strikes: Array, history: History, spare: Array) -> None:
    """Fill in the note's median, the range of sound forecasts, and how far they spread."""
    note.low = math.inf
    note.high = -math.inf
    for i in range(forecasts.size):
        if strikes[i] < STRIKES_TO_EXCLUDE and not math.isnan(forecasts[i]):
            note.low = min(note.low, forecasts[i])
            note.high = max(note.high, forecasts[i])
    n_awake = 0
    for forecast in forecasts:
        # Excluded experts serve if no other is awake.
        if is_sound(note, forecast) or not (has_forecast(note) or math.isnan(forecast)):
            spare[n_awake] = forecast
            n_awake += 1
    if n_awake == 0:
        return
    if not has_forecast(note):
        note.low = -math.inf
        note.high = math.inf

    lower, upper = _middle_pair(spare[:n_awake])
    note.median = 0.5 * (lower + upper)
    widening = note.growth * _slack(history)
    unit = widening * math.sqrt(history.median_square)
    room = _ROOM * widening * math.sqrt(history.median_square + history.wild_square)
    if unit == 0:  # the forecasts' own spread must do
        for i in range(n_awake):
            spare[i] = abs(spare[i] - note.median)
        unit = _middle_pair(spare[:n_awake])[1]
        smaller = min(abs(lower), abs(upper))
        if smaller > 0:
            unit = min(unit, _LARGEST_FIRST_UNIT * smaller)
        room = _ROOM * unit
    if upper - lower > room:  # the experts are split in two, so the last outcome casts a vote
        note.median = lower if history.last_outcome < note.median else upper

    note.low = max(note.low, note.median - room)
    note.high = min(note.high, note.median + room)
    for forecast in forecasts:
        if is_sound(note, forecast):
            note.spread += abs(forecast - note.median) / n_awake
    note.reach = unit * min(ratio(size_of(note), math.sqrt(history.size_square), 1.0), LARGEST_RISE)


@inner()
def bounds_of(job: Job, case: Indices) -> tuple[float, float]:
    """Automatic bounds are 0 and 1, until a forecast or an outcome of the series passes them."""
    if job.options.has_bounds:
        return job.options.floor, job.options.ceiling
    history = History(job.history[job.rows.series[case[0]]])
    lowest = history.lowest
    highest = history.highest
    for row in case:
        for forecast in job.rows.forecasts[row]:
            if not math.isnan(forecast):
                lowest = min(lowest, forecast)
                highest = max(highest, forecast)
    return -math.inf if lowest < 0 else 0.0, math.inf if highest > 1 else 1.0


@inner()
def screen(job: Job, run: Indices) -> float:
    """Judge the outcome of one series' rows, and the experts on it.

    Returns the median's mean squared error, or NaN if the rows are set aside.
    """
    history = History(job.history[job.rows.series[run[0]]])
    square = 0.0
    spread = 0.0
    size = 0.0
    for row in run:
        note = Note(job.rows.notes[row])
        square += ((job.rows.y[row] - note.median) / note.growth) ** 2 / run.size
        spread += note.spread / note.growth / run.size
        size += size_of(note) / run.size

    # The first outcome is judged by the forecasts alone, and again as the next ones come.
    if 0 < history.count < 1 / LONG_RATE:
        others = history.median_square - history.first_square / history.count
        others += square / history.count  # last, or rounding could swallow it
        if history.first_square > (_ROOM * _slack(history)) ** 2 * others > 0:
            history.count = 0.0  # so the means start again
            history.median_square = 0.0
            history.zero_share = 0.0
    nonzero = nonzero_chance(history)
    usual = (history.median_square or (spread or size) ** 2) + history.wild_square
    # Where most outcomes are 0, the others bear all of the error.
    limit = (_ROOM * _slack(history)) ** 2 * allowing_for_zeros(usual, history, nonzero) / nonzero
    is_wild = square > limit > 0
    history.wild_square = moved(history.wild_square, is_wild * limit, LONG_RATE, history.count + 1)
    has_blown_up = _give_strikes(job, run, is_wild)
    return math.nan if is_wild or has_blown_up else square


@macro
def _give_strikes(job: Job, run: Indices, is_wild: bool) -> bool:
    """Returns whether the median itself had blown up."""
    rows = job.rows
    history = History(job.history[job.rows.series[run[0]]])
    mean_errors = job.mean_errors[rows.series[run[0]]]
    strikes = job.strikes[rows.series[run[0]]]
    errors = job.spare[0]
    counts = job.spare[1]
    for i in range(strikes.size):
        errors[i] = 0.0
        counts[i] = 0.0
    outcome = 0.0
    median = 0.0
    median_error = 0.0
    for row in run:
        note = Note(job.rows.notes[row])
        shrink = 1 / note.growth
        outcome += rows.y[row] / run.size
        median += note.median / run.size
        median_error += abs(rows.y[row] - note.median) * shrink / run.size
        for i in range(strikes.size):
            if not math.isnan(rows.forecasts[row, i]):
                errors[i] += abs(rows.y[row] - rows.forecasts[row, i]) * shrink
                counts[i] += 1

    best = math.inf  # an expert counts with at least its mean error, since one may be lucky
    best_asleep = math.inf
    for i in range(strikes.size):
        if counts[i]:
            errors[i] = max(errors[i] / counts[i], ROUNDING * abs(outcome))
            usual = mean_errors[i] * (history.count > 0) or _FIRST_ERROR * abs(outcome)
            best = min(best, max(usual, errors[i]))
        elif mean_errors[i]:
            best_asleep = min(best_asleep, mean_errors[i])
    limit = _STRIKE_RATIO * best
    if history.count:
        limit *= _slack(history)
    if outcome == 0:  # in a run of zeros, an expert who always says 0 only seems the best
        largest = max(history.highest, -history.lowest)
        limit = max(limit, largest) if largest > 0 else math.inf

    for i in range(strikes.size):
        if counts[i]:
            if errors[i] > limit:
                strikes[i] += 1
            elif strikes[i] < STRIKES_TO_EXCLUDE or errors[i] <= _STRIKE_RATIO * best_asleep:
                strikes[i] = 0.0
            if not is_wild:
                count = history.count + 1 if mean_errors[i] else 1.0
                mean_errors[i] = moved(mean_errors[i], min(errors[i], limit), SLOW_RATE, count)
        elif 0 < mean_errors[i] < best:  # so a far better sleeper keeps others out only for a while
            mean_errors[i] += MEDIUM_RATE * (best - mean_errors[i])

    # If the outcome made the jump, it was a peak that somebody foresaw.
    median_jumped = abs(median - history.last_outcome) > abs(outcome - history.last_outcome)
    return median_error > limit and (median_jumped or history.count == 0)
