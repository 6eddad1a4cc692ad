"""Standardises the features, and admits each one once it shows a link to what is being learned.

A *candidate* is a column's numbers, or the indicator of one category or of a missing value. Its
correlation r with each *target* (the gate's blend, its residual and each expert's advantage) is
followed, and so is that of its distance from its mean. It gets a slot among the learners' inputs,
for good, when n r² passes a threshold. So noise costs no accuracy.

Counters, free text and copies of y are never admitted, unless the user listed them.
"""

import math
from typing import NamedTuple

import numpy as np

from .._engine.jit import Array, inner, kernel
from .._engine.vector import fill
from .features import CATEGORY, ID, LARGEST_NUMBER, LEFT_OUT, NUMERAL
from .learners import Memory, Outcome, in_plain_python, take, take_table

MOST_FEATURES = 64
_MOST_NUMBERS = 48  # of those, so that a wide table leaves room for the source of its rows
MOST_CATEGORIES = 64  # of one column that are followed at a time
_ROWS_TO_FORGET_A_CATEGORY = 256
# For noise, n r² is chi-squared with one degree of freedom, which passes this once in a million.
_THRESHOLD = 24.0
# In standard deviations: how far out an input may lie, and how far a value may pull the moments.
_FURTHEST_INPUT = 4.0
_FURTHEST_PULL = 10.0
_ROWS_TO_TELL_AN_ID = 10
# An outlier that came before there was a scale to hold it by has swamped the moments, if this many
# changes in a row are all below this share of the standard deviation.
_CHANGES_TO_TELL_AN_OUTLIER = 8
_TINY_CHANGE = 0.03
# A copy of y may have been rounded by this share of the stack's usual error, and may differ from y
# on one row in a hundred. One mistyped outcome makes three misfits.
_ROUNDING_OF_A_COPY = 0.01
_FITS_FOR_A_MISFIT = 99
_FORGIVEN_MISFITS = 3
_FITS_TO_REPORT_A_COPY = 50
_MISFITS_TO_CLEAR = 100  # more than its fits, after which a column is no longer compared

# The codes of the candidates that stand for no category. A category's own is its value.
NUMBERS = math.inf
MISSING = -math.inf


class Moments(NamedTuple):
    """An entry for each of some variables."""

    n: Array
    mean: Array
    variance: Array
    previous: Array
    n_tiny_changes: Array  # in a row


class History(NamedTuple):
    """An entry for each column."""

    n_seen: Array  # rows, from its first value on
    n_candidates: Array
    n_new: Array  # rows whose category had no candidate
    n_numbers: Array
    last_number: Array
    direction: Array  # the sign of the numbers' first change
    n_turns: Array  # changes that did not go on in that direction


class Likeness(NamedTuple):
    """How closely each column follows y."""

    n_fits: Array
    n_misfits: Array
    is_reported: Array
    points: Array  # columns × 4: x and y on the last row, and on the last with another y


class Candidates(NamedTuple):
    code: Array
    last_seen: Array  # the column's `n_seen` when that code last came
    slot: Array  # the place among the inputs, or 0 until it is admitted
    value: Moments
    distance: Moments  # from the mean, in standard deviations
    squares: Array  # candidates × (value, distance): sums of the standardised squares
    products: Array  # candidates × (value, distance) × targets: sums of the products with those


class Targets(NamedTuple):
    moments: Moments
    mean_square: Array  # of each, once standardised
    n_rows: Array


class Screen(NamedTuple):
    history: History
    likeness: Likeness
    targets: Targets
    candidates: Candidates


class Layout(NamedTuple):
    """What the screen is told of the columns."""

    kinds: np.ndarray
    starts: np.ndarray  # each column's first candidate, and last the room for all of them
    were_listed: bool


@kernel()
def take_moments(memory: Memory, size: int) -> Moments:
    rows = take_table(memory, 5, size)
    return Moments(rows[0], rows[1], rows[2], rows[3], rows[4])


@kernel()
def take_screen(memory: Memory, layout: Layout, n_targets: int) -> Screen:
    rows = take_table(memory, 10, layout.kinds.size)
    history = History(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6])
    likeness = Likeness(rows[7], rows[8], rows[9], take_table(memory, layout.kinds.size, 4))
    targets = Targets(take_moments(memory, n_targets), take(memory, n_targets), take(memory, 1))
    size = layout.starts[-1]
    candidates = Candidates(
        code=take(memory, size),
        last_seen=take(memory, size),
        slot=take(memory, size),
        value=take_moments(memory, size),
        distance=take_moments(memory, size),
        squares=take_table(memory, size, 2),
        products=take(memory, size * 2 * n_targets).reshape(size, 2, n_targets),
    )
    return Screen(history, likeness, targets, candidates)


@inner()
def observe(moments: Moments, i: int, value: float) -> None:
    """Welford's update, with the value held near enough that one outlier cannot swamp the rest."""
    moments.n[i] += 1
    gap = value - moments.mean[i]
    if moments.variance[i] > 0:
        reach = _FURTHEST_PULL * math.sqrt(moments.variance[i])
        gap = min(max(gap, -reach), reach)
    share = 1 / moments.n[i]
    moments.mean[i] += share * gap
    moments.variance[i] = (1 - share) * (moments.variance[i] + share * gap * gap)


@inner()
def standardise(moments: Moments, i: int, value: float) -> float:
    """0 for a missing value, and for a variable that has not varied."""
    if not moments.variance[i] > 0 or math.isnan(value):
        return 0.0
    score = (value - moments.mean[i]) / math.sqrt(moments.variance[i])
    return min(max(score, -_FURTHEST_INPUT), _FURTHEST_INPUT)


@inner()
def _is_swamped(moments: Moments, i: int, value: float) -> bool:
    change = abs(value - moments.previous[i])
    moments.previous[i] = value
    if change * change >= _TINY_CHANGE**2 * moments.variance[i]:
        moments.n_tiny_changes[i] = 0
    elif change > 0:
        moments.n_tiny_changes[i] += 1
    return moments.n_tiny_changes[i] >= _CHANGES_TO_TELL_AN_OUTLIER


@inner()
def _forget(moments: Moments, i: int) -> None:
    for entries in moments:
        entries[i] = 0.0


@inner()
def _value_in(feature: float) -> float:
    """A numeral's number. Any other feature is its own value."""
    return feature / NUMERAL - 0.5 if abs(feature) >= NUMERAL / 2 else feature


@inner()
def _is_missing(history: History, column: int, value: float) -> bool:
    """Among numbers, a word is a missing value as well as a category."""
    return math.isnan(value) or (value > LARGEST_NUMBER and history.n_numbers[column] > 0)


@inner()
def _as_candidate(code: float, value: float, is_missing: bool) -> float:
    if code == NUMBERS:
        return math.nan if is_missing else value
    matches = is_missing if code == MISSING else value == code
    return 1.0 if matches else 0.0


@kernel()
def read_inputs(screen: Screen, layout: Layout, features: Array, inputs: Array) -> int:
    """Write 1 and then the admitted features, standardised. Returns how many inputs that makes."""
    history, _, _, candidates = screen
    inputs[0] = 1.0
    n_inputs = 1
    for column in range(features.size):
        value = _value_in(features[column])
        is_missing = _is_missing(history, column, value)
        start = layout.starts[column]
        for i in range(start, start + int(history.n_candidates[column])):
            if candidates.slot[i]:
                code = candidates.code[i]
                score = standardise(candidates.value, i, _as_candidate(code, value, is_missing))
                # With the first change counted as a rise, even a change of sign is one of units.
                if code == NUMBERS and history.direction[column] < 0:
                    score = -score
                inputs[int(candidates.slot[i])] = score
                n_inputs += 1
    return n_inputs


@kernel()
def standardise_targets(targets: Targets, values: Array) -> None:
    """Learn from a row's values, and overwrite them."""
    targets.n_rows[0] += 1
    for m in range(values.size):
        if not math.isnan(values[m]):
            if _is_swamped(targets.moments, m, values[m]):
                _forget(targets.moments, m)
            observe(targets.moments, m, values[m])
        values[m] = standardise(targets.moments, m, values[m])
        targets.mean_square[m] += (values[m] ** 2 - targets.mean_square[m]) / targets.n_rows[0]


@kernel()
def screen_row(
    screen: Screen, layout: Layout, features: Array, targets: Array, n_inputs: int
) -> None:
    """Learn from one row, given its standardised targets."""
    history, _, _, candidates = screen
    for column in range(features.size):
        feature = features[column]
        kind = layout.kinds[column]
        if kind == LEFT_OUT or (math.isnan(feature) and not history.n_seen[column]):
            continue
        history.n_seen[column] += 1
        start = layout.starts[column]
        value = _value_in(feature)
        is_missing = _is_missing(history, column, value)
        if is_missing:
            _follow(screen, column, start, MISSING)
        if abs(value) <= LARGEST_NUMBER and kind not in (ID, CATEGORY):
            _follow_direction(history, column, value)
            _follow(screen, column, start, NUMBERS)
        if not math.isnan(feature) and (abs(feature) > LARGEST_NUMBER or kind in (ID, CATEGORY)):
            history.n_new[column] += _follow(screen, column, start, value)

        takes_numbers, takes_categories = find_eligible(screen, layout, column)
        for i in range(start, start + int(history.n_candidates[column])):
            code = candidates.code[i]
            entry = _as_candidate(code, value, is_missing)
            if math.isnan(entry):
                continue
            is_eligible = takes_numbers if code == NUMBERS else takes_categories
            most = _MOST_NUMBERS if code == NUMBERS else MOST_FEATURES
            is_on_trial = is_eligible and not candidates.slot[i] and n_inputs <= most
            if is_on_trial and _is_swamped(candidates.value, i, entry):
                _start_trial(candidates, i, code, 0.0)
            observe(candidates.value, i, entry)
            is_linked = is_on_trial and _shows_a_link(screen, i, entry, targets)
            if is_linked and (layout.were_listed or not may_copy_y(screen.likeness, column)):
                candidates.slot[i] = n_inputs
                n_inputs += 1


@inner()
def _follow_direction(history: History, column: int, number: float) -> None:
    if history.n_numbers[column]:
        change = number - history.last_number[column]
        if history.direction[column] == 0 and change != 0:
            history.direction[column] = math.copysign(1.0, change)
        if change * history.direction[column] <= 0:
            history.n_turns[column] += 1
    history.n_numbers[column] += 1
    history.last_number[column] = number


@inner()
def _follow(screen: Screen, column: int, start: int, code: float) -> bool:
    """Give the code a candidate, and say whether it had none.

    Once there is no room, it takes the place of a category that has stopped coming.
    """
    history, _, _, candidates = screen
    now = history.n_seen[column]
    stop = start + int(history.n_candidates[column])
    place = -1
    earliest = now - _ROWS_TO_FORGET_A_CATEGORY
    for i in range(start, stop):
        if candidates.code[i] == code:
            candidates.last_seen[i] = now
            return False
        if candidates.last_seen[i] < earliest and not candidates.slot[i]:
            place = i
            earliest = candidates.last_seen[i]
    if stop - start < MOST_CATEGORIES:
        place = stop
        history.n_candidates[column] += 1
    if place >= 0:
        _start_trial(candidates, place, code, 0.0 if code == NUMBERS else now - 1)
        candidates.last_seen[place] = now
    return True


@kernel()
def _start_trial(candidates: Candidates, i: int, code: float, n_zeros: float) -> None:
    """`n_zeros` counts the rows so far, for an indicator that was 0 on all of them."""
    candidates.code[i] = code
    _forget(candidates.value, i)
    _forget(candidates.distance, i)
    candidates.value.n[i] = n_zeros
    for form in range(2):
        fill(candidates.products[i, form], 0.0)
        candidates.squares[i, form] = 0.0


@inner()
def find_eligible(screen: Screen, layout: Layout, column: int) -> tuple[bool, bool]:
    """Whether the column's numbers may be admitted, and whether its categories may.

    A counter or a clock only ever moves one way, and free text seldom recurs.
    """
    history = screen.history
    if layout.were_listed or layout.kinds[column] == CATEGORY:
        return True, True
    if history.n_numbers[column] >= _ROWS_TO_TELL_AN_ID and not history.n_turns[column]:
        return False, False
    n_seen = history.n_seen[column]
    if n_seen >= _ROWS_TO_TELL_AN_ID and 2 * history.n_new[column] > n_seen:
        return 2 * history.n_numbers[column] > n_seen, False
    return True, True


@inner()
def _shows_a_link(screen: Screen, i: int, entry: float, targets: Array) -> bool:
    candidates = screen.candidates
    score = standardise(candidates.value, i, entry)
    observe(candidates.distance, i, abs(score))
    is_linked = False
    for form, tried in enumerate((score, standardise(candidates.distance, i, abs(score)))):
        candidates.squares[i, form] += tried * tried
        limit = _THRESHOLD * candidates.squares[i, form]
        products = candidates.products[i, form]
        is_linked |= _add_and_test(products, tried, targets, limit, screen.targets.mean_square)
    return is_linked


def _add_in_numpy(sums: Array, factor: float, values: Array, limit: float, scales: Array) -> bool:
    sums += factor * values
    return bool((sums * sums > limit * scales).any())


@in_plain_python(_add_in_numpy)
@inner()
def _add_and_test(sums: Array, factor: float, values: Array, limit: float, scales: Array) -> bool:
    """Add factor × values to `sums`, and say whether any square now passes limit × its scale."""
    passes = False
    for m in range(sums.size):
        sums[m] += factor * values[m]
        passes |= sums[m] * sums[m] > limit * scales[m]
    return passes


@kernel()
def compare_with_y(likeness: Likeness, features: Array, outcome: Outcome, noise: float) -> bool:
    """Count the rows on which each column behaves as a copy of y. True if one is newly reported.

    In any units or coding, a copy repeats a value just when y does. For numbers it also lies on
    one line with y. A mere correlation, however high, is no sign: that is what a feature is for.
    """
    n_fits, n_misfits, is_reported, all_points = likeness
    y = outcome.value
    rounding = _ROUNDING_OF_A_COPY * math.sqrt(noise)
    has_news = False
    for column in range(features.size):
        x = _value_in(features[column])
        if math.isnan(x) or n_misfits[column] > n_fits[column] + _MISFITS_TO_CLEAR:
            continue
        points = all_points[column]
        last_x, last_y, other_x, other_y = points
        fits = (x == last_x) == (y == last_y) and (x == other_x) == (y == other_y)
        if outcome.is_label:
            is_telling = y == other_y or math.isnan(last_y)
        else:
            bend = abs((x - last_x) * (last_y - other_y) - (last_x - other_x) * (y - last_y))
            fits &= x == y or not bend > rounding * (abs(x - last_x) + abs(last_x - other_x))
            # Any two points lie on a line, and so do any that are close together.
            is_telling = y != other_y and abs(y - last_y) > 10 * rounding
            is_telling |= y == other_y and (y + last_y, y * last_y) == (1, 0)  # yes or no
        if not fits:
            n_misfits[column] += 1
        elif is_telling or x == y != last_y:
            n_fits[column] += 1
        if y != last_y:
            points[2] = last_x
            points[3] = last_y
        points[0] = x
        points[1] = y
        margin = n_fits[column] - _FITS_FOR_A_MISFIT * n_misfits[column]
        if margin >= _FITS_TO_REPORT_A_COPY and not is_reported[column]:
            is_reported[column] = 1.0
            has_news = True
    return has_news


@inner()
def may_copy_y(likeness: Likeness, column: int) -> bool:
    """The doubt only delays a sound feature, until it has parted from y a few times."""
    n_misfits = likeness.n_misfits[column]
    needed = max(n_misfits, _FITS_FOR_A_MISFIT * (n_misfits - _FORGIVEN_MISFITS))
    return likeness.n_fits[column] > max(needed, 1)  # any column fits y's first change
