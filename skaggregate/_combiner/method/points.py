"""A point forecast: a convex blend of the experts, and a correction of that blend.

The weights that all series share start on the row's median. They choose between each forecast as
it is and a copy that is clipped near the median, so the data decide whether a far-out forecast is
believed. A series' own weights start on the shared blend, and have a short memory, so they follow
drift. The weight of a sleeper stays where it started. A mixer weighs the two blends.

No blend can remove an error that all the experts share. So three ridge regressions predict the
blend's residual from the same features: two that all series share, with a short and a long memory,
and the series' own. Another mixer weighs the three corrected blends and the plain one.
"""

import math

import numpy as np

from ..._engine.jit import Array, inner, kernel, macro
from .guard import (
    FAST_RATE,
    LARGEST_RISE,
    MEDIUM_RATE,
    SLOW_RATE,
    STRIKES_TO_EXCLUDE,
    is_sound,
    moved,
    size_of,
)
from .layout import BLEND_MIXER, CORRECTION_MIXER, Group, History, Indices, Job, Note, Panel, State
from .regression import (
    LARGEST_VALUE,
    N_FEATURES,
    Convex,
    RowLoss,
    Tuning,
    add_to_convex,
    add_to_mixer,
    add_to_ridge,
    clip,
    mix,
    predict,
    ratio,
)

# Weights that serve every series change slowly. A series' own have few rows to go on, and a short
# memory, so their steps are kept short.
SHARED_WEIGHTS = Tuning(discount=0.998, feature_penalty=30.0, flat_penalty=5.0)
OWN_WEIGHTS = Tuning(discount=0.98, feature_penalty=8.0, flat_penalty=3.0, caution=3.0)
# One ridge follows a change within some 20 steps. The other two seek what lasts.
SHORT_MEMORY = Tuning(discount=0.95, feature_penalty=8.0, flat_penalty=4.0)
LONG_MEMORY = Tuning(discount=0.999, feature_penalty=20.0, flat_penalty=4.0)

# The candidates of the two mixers.
SHARED, OWN = range(2)
SHORT_RIDGE, LONG_RIDGE, OWN_RIDGE, UNCORRECTED = range(4)
# The features, all in the units of y. The note holds the first eight. A gap is the blend's distance
# from its own mean or from the last outcome. A lean is the blend less the median, or the series'
# own blend less the shared one.
INTERCEPT, SPREAD, MEAN_GAP, LAST_GAP, LAST_RESIDUAL, RECENT_RESIDUAL, MEAN_RESIDUAL = range(7)
SHOCK, BLEND, LEAN, OWN_LEAN = range(7, N_FEATURES)

# So that one outlier teaches and foretells little: a residual counts as at most this many units,
# a gap as this many times its root mean square, and a row as this many times the recent size.
_LARGEST_RESIDUAL = 2.0
_LARGEST_GAP = 3.0
_LARGEST_STRETCH = 3.0
# A correction is at most this many of the median's usual errors, or a series that wakes would
# multiply what was learned while it was dormant.
_LARGEST_CORRECTION = 10.0
# Features fade once a row is this many times smaller than usual, as at a season's end. The fall
# itself inflates the gaps, so they must fall faster than the series does: by this power.
_FALL = 2.5
_FADING_POWER = 3.0
# A yes or no says little of its probability, so a correction fitted to a few mostly adds noise.
# Bayes' rule weighs it against the plain blend, from these odds against it.
_ODDS_AGAINST = 100.0
# So that no one outcome decides, none counts as less likely than this.
_LEAST_CHANCE = 0.01
# The log likelihood ratio stays within this, so that a change in the experts can turn it.
MOST_EVIDENCE = 30.0


@macro
def _from_median(note: Note, forecasts: Array, spare: Array) -> Array:
    """The shared weights' features: each forecast less the median, and then its clipped copy."""
    for i in range(forecasts.size):
        gap = forecasts[i] - note.median if is_sound(note, forecasts[i]) else 0.0
        spare[2 * i] = gap
        spare[2 * i + 1] = clip(gap, -note.reach, note.reach)
    return spare[: 2 * forecasts.size]


@macro
def _from_shared(note: Note, forecasts: Array, spare: Array) -> Array:
    """The own weights' features: each forecast less the shared blend."""
    shared = note.blends[SHARED]
    for i in range(forecasts.size):
        spare[i] = forecasts[i] - shared if is_sound(note, forecasts[i]) else 0.0
    return spare[: forecasts.size]


@inner()
def blend(job: Job, row: int, band: int) -> float:
    note = Note(job.rows.notes[row])
    forecasts = job.rows.forecasts[row]
    shared = job.weights[band]
    own = job.own_weights[job.rows.series[row]]
    mixer = job.mixers[BLEND_MIXER]
    blends = note.blends[:]
    blends[SHARED] = note.median + predict(shared, _from_median(note, forecasts, job.spare[0]))
    blends[OWN] = blends[SHARED] + predict(own, _from_shared(note, forecasts, job.spare[0]))
    if job.rows.shares.size:
        _share_out(note, forecasts, shared, own, mixer, job.rows.shares[row])
    return clip(mix(mixer, blends, blends.size), note.low, note.high)


@inner()
def learn_blend(job: Job, row: int, band: int, weight: float, loss: RowLoss) -> None:
    note = Note(job.rows.notes[row])
    forecasts = job.rows.forecasts[row]
    outcome = job.rows.y[row]
    damped = weight * Group(job.group).damping
    spare = job.spare[0]
    blends = note.blends[:]
    features = _from_median(note, forecasts, spare)
    add_to_convex(job.weights[band], features, outcome - note.median, damped, loss, SHARED_WEIGHTS)
    own = job.own_weights[job.rows.series[row]]
    features = _from_shared(note, forecasts, spare)
    add_to_convex(own, features, outcome - blends[SHARED], weight, loss, OWN_WEIGHTS)
    add_to_mixer(job.mixers[BLEND_MIXER], blends, blends.size, outcome, damped, loss, spare)


@kernel()
def _share_out(
    note: Note, forecasts: Array, shared: Array, own: Array, mixer: Array, shares: Array
) -> None:
    """The convex weights that give the blend. The median's go to the experts in the middle."""
    of_shared = Convex(shared).coefficients
    of_own = Convex(own).coefficients
    leanings = Convex(mixer).coefficients
    own_share = clip(0.5 * (1 + leanings[OWN] - leanings[SHARED]), 0.0, 1.0)
    shared_share = 1.0
    below = note.low
    above = note.high
    for i in range(forecasts.size):
        if is_sound(note, forecasts[i]):
            shared_share -= own_share * of_own[i]
            if forecasts[i] <= note.median:
                below = max(below, forecasts[i])
            if forecasts[i] >= note.median:
                above = min(above, forecasts[i])

    left = 1.0
    n_below = 0
    n_above = 0
    for i in range(forecasts.size):
        if is_sound(note, forecasts[i]):
            kept = min(ratio(note.reach, abs(forecasts[i] - note.median), 1.0), 1.0)
            weight = of_shared[2 * i] + kept * of_shared[2 * i + 1]
            shares[i] = max(shared_share, 0.0) * weight + own_share * of_own[i]
            left -= shares[i]
            n_below += forecasts[i] == below
            n_above += forecasts[i] == above
    for i in range(forecasts.size):
        middle = (forecasts[i] == below) / n_below + (forecasts[i] == above) / n_above
        shares[i] = min(shares[i] + 0.5 * max(left, 0.0) * middle, 1.0)


def experts_in_play(state: State) -> np.ndarray:
    """Series × experts."""
    has_woken = state.shared["has_woken"] > 0
    in_play = has_woken & (state.series["strikes"] < STRIKES_TO_EXCLUDE)
    in_play[~in_play.any(axis=1)] = has_woken if has_woken.any() else True
    return in_play


def current_weights(state: State) -> Array:
    """Series × experts, at the shortest horizon learned. The median's share is spread evenly."""
    in_play = experts_in_play(state)
    n_experts = in_play.shape[1]
    bands = Convex(state.shared["weights"].swapaxes(0, 1))
    pairs = bands.coefficients[np.argmax(bands.totals.any(axis=1)), : 2 * n_experts]
    shared = in_play * (pairs[::2] + pairs[1::2])
    shared += in_play * _remainder(shared) / in_play.sum(axis=1, keepdims=True)
    mixer = Convex(state.shared["mixers"][BLEND_MIXER]).coefficients
    own_share = np.clip(0.5 * (1 + mixer[OWN] - mixer[SHARED]), 0, 1)
    own = Convex(state.series["own_weights"].swapaxes(0, 1)).coefficients[:, :n_experts]
    own = in_play * own_share * own
    return own + _remainder(own) * shared


def _remainder(weights: Array) -> Array:
    return np.maximum(1 - weights.sum(axis=1, keepdims=True), 0.0)


@inner()
def update_residuals(job: Job, run: Indices) -> None:
    """Take one series' newest outcome and blend into the means that the features come from."""
    rows = job.rows
    total = 0.0
    outcome = 0.0
    blend = 0.0
    growth = 0.0
    for row in run:
        weight = 1 / rows.steps_ahead[row] ** 2  # the shortest horizon knew the most
        total += weight
        outcome += weight / total * (rows.y[row] - outcome)
        blend += weight / total * (Note(rows.notes[row]).corrections[UNCORRECTED] - blend)
        growth += weight / total * (Note(rows.notes[row]).growth - growth)

    history = History(job.history[rows.series[run[0]]])
    count = history.count
    if count > 1:
        square = (blend - history.mean_blend) ** 2
        history.mean_gap_square = moved(history.mean_gap_square, square, SLOW_RATE, count - 1)
        square = (blend - history.last_outcome) ** 2
        history.last_gap_square = moved(history.last_gap_square, square, SLOW_RATE, count - 1)
    history.mean_blend = moved(history.mean_blend, blend, FAST_RATE, count)
    history.last_outcome = outcome
    most = _LARGEST_RESIDUAL * history.unit * growth / history.nonzero_chance
    residual = clip(outcome - blend, -most, most)
    history.last_residual = residual
    history.recent_residual = moved(history.recent_residual, residual, FAST_RATE, count)
    history.mean_residual = moved(history.mean_residual, residual, MEDIUM_RATE, count)


@inner()
def _note_features(note: Note, history: History, shock: float, is_lasting: bool) -> None:
    usual = math.sqrt(history.median_square)
    blend = note.corrections[UNCORRECTED]
    features = note.features
    features[INTERCEPT] = usual * note.growth
    features[SPREAD] = min(note.spread, LARGEST_RISE * note.growth * history.spread)
    if not is_lasting:
        most = _LARGEST_GAP * note.growth * max(math.sqrt(history.mean_gap_square), usual)
        features[MEAN_GAP] = clip(blend - history.mean_blend, -most, most)
        most = _LARGEST_GAP * note.growth * max(math.sqrt(history.last_gap_square), usual)
        features[LAST_GAP] = clip(blend - history.last_outcome, -most, most)
        stretch = min(ratio(size_of(note), history.recent_size, 1.0), _LARGEST_STRETCH)
        features[LAST_RESIDUAL] = history.last_residual * stretch
        features[RECENT_RESIDUAL] = history.recent_residual
        features[MEAN_RESIDUAL] = history.mean_residual
        features[SHOCK] = shock * usual

    by_size = ratio(size_of(note), math.sqrt(history.size_square), 1.0)
    by_magnitude = ratio(abs(note.median), math.sqrt(history.magnitude_square), 0.0)
    note.fading = min(_FALL * max(by_size, by_magnitude), 1.0) ** _FADING_POWER
    if history.lowest < 0:  # a forecast near 0 then says nothing of the series' size
        note.fading = 1.0
    if history.count == 0:
        note.fading = 0.0


@inner()
def _fill_features(job: Job, row: int, factor: float) -> None:
    note = Note(job.rows.notes[row])
    blend = note.corrections[UNCORRECTED]
    features = job.spare[0]
    for k in range(note.features.size):
        features[k] = note.features[k]
    features[BLEND] = blend
    features[LEAN] = blend - note.median
    features[OWN_LEAN] = note.blends[OWN] - note.blends[SHARED]
    if Panel(job.panel).has_terms:  # format 1 corrected by each forecast, and that is kept here
        features[OWN_LEAN] = 0.0
        for i in range(job.terms.size):
            if is_sound(note, job.rows.forecasts[row, i]):
                features[OWN_LEAN] += job.terms[i] * (job.rows.forecasts[row, i] - blend)
    for k in range(N_FEATURES):
        features[k] *= note.fading * factor


@inner()
def correct(job: Job, row: int, band: int, floor: float, ceiling: float) -> float:
    """Correct the blend that stands in the row's prediction."""
    note = Note(job.rows.notes[row])
    candidates = note.corrections[:]
    plain = job.rows.predictions[row]
    candidates[UNCORRECTED] = plain
    if not job.options.corrects:
        return clip(plain, floor, ceiling)
    history = History(job.history[job.rows.series[row]])
    _note_features(note, history, Panel(job.panel).shock, job.options.is_lasting)
    _fill_features(job, row, 1.0)
    features = job.spare[0][:N_FEATURES]
    candidates[SHORT_RIDGE] = predict(job.ridges[band, SHORT_RIDGE], features)
    candidates[LONG_RIDGE] = predict(job.ridges[band, LONG_RIDGE], features)
    candidates[OWN_RIDGE] = predict(job.own_ridge[job.rows.series[row]], features)
    most = _LARGEST_CORRECTION * note.features[INTERCEPT]
    for k in range(UNCORRECTED):
        candidates[k] = clip(plain + clip(candidates[k], -most, most), floor, ceiling)
    point = mix(job.mixers[CORRECTION_MIXER], candidates, candidates.size)
    if _is_probability(history, job.options.loss_corner):
        odds_against = _ODDS_AGAINST * math.exp(-Panel(job.panel).evidence)
        point = plain + (point - plain) / (1 + odds_against)
    return clip(point, floor, ceiling)


@inner()
def _is_probability(history: History, loss_corner: float) -> bool:
    """Of these losses, only the squared error is least at the probability of a yes."""
    return history.other_share == 0 and loss_corner == math.inf


@inner()
def learn_correction(job: Job, row: int, band: int, weight: float, loss: RowLoss) -> None:
    note = Note(job.rows.notes[row])
    history = History(job.history[job.rows.series[row]])
    if note.features[INTERCEPT] > LARGEST_RISE * history.unit * note.growth:
        return  # its features came from a first outcome that has since proved wild
    outcome = job.rows.y[row]
    damped = weight * Group(job.group).damping
    spare = job.spare[0]
    candidates = note.corrections[:]
    residual = (outcome - candidates[UNCORRECTED]) * loss.per_unit
    if loss.corner == math.inf:  # the other losses bear outliers as they are
        most = _LARGEST_RESIDUAL / history.nonzero_chance
        residual = clip(residual, -most, most)
    _fill_features(job, row, loss.per_unit)
    features = spare[:N_FEATURES]
    for k in range(N_FEATURES):
        features[k] = clip(features[k], -LARGEST_VALUE, LARGEST_VALUE)
    add_to_ridge(job.ridges[band, SHORT_RIDGE], features, residual, damped, loss, SHORT_MEMORY)
    add_to_ridge(job.ridges[band, LONG_RIDGE], features, residual, damped, loss, LONG_MEMORY)
    add_to_ridge(job.own_ridge[job.rows.series[row]], features, residual, weight, loss, LONG_MEMORY)
    mixer = job.mixers[CORRECTION_MIXER]
    add_to_mixer(mixer, candidates, candidates.size, outcome, damped, loss, spare)
    if _is_probability(history, job.options.loss_corner):
        plain = max(1 - abs(outcome - candidates[UNCORRECTED]), _LEAST_CHANCE)
        corrected = max(1 - abs(outcome - mix(mixer, candidates, candidates.size)), _LEAST_CHANCE)
        worth = Group(job.group).row_worth * weight / Panel(job.panel).sample_weight
        Panel(job.panel).evidence += worth * math.log(corrected / plain)
