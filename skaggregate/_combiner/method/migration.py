"""Carries on from the states that earlier methods saved.

Format 2 had the present regressions, so they are copied. Two mixers had one more candidate, whose
weight passes to the others.

Format 1 had other learners, whose present values head each of its records. Each series keeps its
weights, its correction and its intervals from there. The evidence behind them had another form, so
it is replaced by that of as many typical rows.
"""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..._engine.jit import Array
from . import points, quantiles
from .guard import MAGNITUDE_SHARE
from .layout import (
    BLEND_MIXER,
    CORRECTION_MIXER,
    N_BANDS,
    SCALE_MIXER,
    SHAPE_MIXER,
    History,
    Note,
    Options,
    Panel,
    State,
)
from .loop import FIRST_GROWTH
from .regression import MIXING, N_FEATURES, OVERLAP, Convex, Ridge, Totals, Tuning

Records = dict[str, Array]

# The columns of format 2.
_HISTORY_2 = """count lowest highest last_outcome zero_share log_horizon sample_weight median_square
    size_square magnitude_square error spread magnitude recent_error recent_spread recent_magnitude
    unit nonzero_chance mean_blend _ mean_gap_square last_gap_square last_residual
    recent_residual mean_residual"""
_PANEL_2 = """count sample_weight zeros outcomes log_error_ratio ratio_count extra_growth
    growth_evidence shock common_square total_square"""
_NOTE_2 = """n_awake is_central low high floor ceiling median spread reach log_horizon growth blend
    point unsorted own_scale size_part is_blind"""
_NOTE_2_ARRAYS = [17, 19, 23, 28, 33]  # where blends, corrections, scales, shapes, features start
# The feature penalty and the flat penalty of each of its mixers.
_PENALTIES_2 = np.array([[3.0, 3.0, 3.0, 2.0], [2.0, 1.5, 1.0, 1.0]])[..., None]
# The places of today's features among its own.
_FEATURES_2 = np.array([0, 3, 5, 6, 7, 8, 9, 10, 1, 2, 4])

# The columns of format 1's guard, which end with each expert's strikes, and its discount.
_SQUARE, _COUNT, _, _LATEST, _LEAST, _GREATEST, _, _BEST_ERROR, _, _STRIKES = range(10)
_GUARD_DISCOUNT = 0.98
_STRETCH_1 = 1.5  # of its wider and narrower shapes
# Its ridges' features, which under "lasting" end after the second. In the panel's ridge, each
# forecast's distance from the blend follows them, for up to so many experts.
_INTERCEPT, _SLOW_GAP, _MEAN_GAP = range(3)
_N_FEATURES_1 = 8
_MOST_TERMS = 32


def _copy_columns(new: Any, names: str, old: Array) -> Records:
    """Fill in the entries that have kept their names, and return all the old ones."""
    columns = dict(zip(names.split(), old.T, strict=False))
    for name in columns.keys() & new.places.keys():
        setattr(new, name, columns[name])
    return columns


def _histories(state: State) -> Any:
    """A view whose every entry is a column, with a value for each series."""
    return History(state.series["history"].T)


def _rows_first(tables: Array) -> Array:
    """So that a view names the rows of many tables at once."""
    return np.moveaxis(tables, -2, 0)


def take_over_format_2(state: State, old: State) -> None:
    """Fill in a new state that has a row for each series of the old one."""
    history = _histories(state)
    means = _copy_columns(history, _HISTORY_2, old.series["history"])
    history.recent_size = means["recent_spread"] + MAGNITUDE_SHARE * means["recent_magnitude"]
    _copy_columns(Panel(state.shared["panel"]), _PANEL_2, old.shared["panel"][0])
    _trust_corrections(state)
    series, shared = state
    series["mean_errors"][:], series["strikes"][:] = _rows_first(old.series["experts"])
    series["own_weights"][:] = old.series["blend"]
    series["own_offsets"][:] = old.series["offsets"]
    shared["has_woken"][:] = old.shared["has_woken"]
    shared["weights"][:] = old.shared["blend"]
    shared["histogram"][:] = old.shared["histogram"]
    shared["offsets"][:], shared["offset_steps"][:] = old.shared["levels"]
    series["own_ridge"][:] = _reordered(old.series["ridge"])
    shared["ridges"][:] = _reordered(old.shared["ridges"])
    _take_mixers(state, old.shared["mixers"])


def _take_mixers(state: State, old_mixers: Array) -> None:
    mixers = state.shared["mixers"]
    mixers[:] = old_mixers[..., :-1]
    old = Convex(_rows_first(old_mixers)).coefficients
    new = Convex(_rows_first(mixers))
    # The fifth scale was a variant of the recent one. Both mixers start on their candidates' mean.
    scales = np.add.reduceat(old[SCALE_MIXER] + (1 - old[SCALE_MIXER].sum()) / 5, range(4))
    new.coefficients[SCALE_MIXER] = scales - scales.min()
    # The fifth shape was the uncorrected blend.
    new.coefficients[CORRECTION_MIXER] *= 1 - old[SHAPE_MIXER, -1]
    new.coefficients[CORRECTION_MIXER, points.UNCORRECTED] += old[SHAPE_MIXER, -1]

    # At rest, a slope balances the penalty, so it must change as that does.
    panel = Panel(state.shared["panel"])
    independent = _divided(panel.total_square, panel.common_square, otherwise=1.0)
    doubt = np.clip(independent, 1, max(len(state.series["history"]), 1)) ** -0.5
    totals: Any = Totals(new.totals.T[..., None])
    feature_penalty, flat_penalty = _PENALTIES_2
    before = (feature_penalty * new.curvature + flat_penalty * totals.mass) * old[:, :-1]
    after = MIXING.feature_penalty * new.curvature + MIXING.flat_penalty * totals.mass
    unexplained = np.minimum(_divided(totals.residual_squares, totals.mass), 1)
    new.slope += doubt * unexplained * _divided(after * new.coefficients - before, totals.groups)


def _trust_corrections(state: State) -> None:
    """Earlier methods corrected probabilities in full, so that goes on until outcomes object."""
    history = _histories(state)
    history.other_share = (history.lowest < 0) | (history.highest != 1)
    Panel(state.shared["panel"]).evidence = points.MOST_EVIDENCE


def _reordered(ridges: Array) -> Array:
    """The columns move with their features, and so do the rows of curvature, but not the totals."""
    curvature = Ridge.size - N_FEATURES
    moved = ridges[..., [*range(curvature), *(curvature + _FEATURES_2)], :][..., _FEATURES_2]
    Ridge(_rows_first(moved)).totals = Ridge(_rows_first(ridges)).totals
    return moved


def shorten_notes(old: Array, width: int) -> Array:
    """The notes of format 2, in today's layout."""
    notes = np.zeros((len(old), Note.size))
    note: Any = Note(notes.T)
    scalars = _copy_columns(note, _NOTE_2, old)
    _, blends, corrections, scales, shapes, features = np.split(old.T, _NOTE_2_ARRAYS)
    note.low = np.where(scalars["n_awake"] > 0, note.low, np.inf)
    note.blends = blends
    note.corrections = np.vstack([corrections[: points.UNCORRECTED], scalars["blend"]])
    features = features[_FEATURES_2]  # they were noted after the fading
    note.fading = _divided(features[points.BLEND], scalars["blend"], otherwise=1.0)
    note.features = _divided(features[: points.BLEND], note.fading)
    note.scales = scales[:-1]
    note.given = shapes[quantiles.WIDER] - shapes[quantiles.GIVEN]
    note.centre = shapes[quantiles.GIVEN] - note.given
    note.empirical = shapes[quantiles.EMPIRICAL] - note.centre
    return np.ascontiguousarray(notes[:, :width])


def _divided(values: Any, divisors: Any, otherwise: float = 0.0) -> Any:
    out = np.full(np.broadcast(values, divisors).shape, otherwise)
    return np.divide(values, divisors, out=out, where=divisors != 0)


def _resume(
    tables: Array, coefficients: Array, steps: Any, mass: Any, tuning: Tuning, squares: Any = 1.0
) -> None:
    """Put regressions at rest on these coefficients. `squares` are the features' mean squares."""
    width = coefficients.shape[-1]
    fit = Convex(_rows_first(tables[..., :width]))
    totals = Totals(Convex(_rows_first(tables)).totals.T)
    totals.groups = steps
    totals.mass = totals.residual_squares = mass
    mass = np.asarray(mass)[..., None]
    if tables.shape[-2] == Ridge.size:
        tables[..., -width:, :] = (mass * squares)[..., None] * np.eye(width)
    else:
        squares = squares * (tuning.caution + OVERLAP * width)
        fit.curvature = mass * squares
    fit.coefficients = coefficients
    penalty = tuning.feature_penalty * squares + tuning.flat_penalty
    fit.slope = mass / np.asarray(steps)[..., None] * penalty * coefficients


def take_over_format_1(state: State, old: Records, options: Options, steps_ahead: int) -> None:
    """Fill in a new state that has a row for each series of the old records."""
    n_experts = len(state.shared["has_woken"])
    state.shared["has_woken"][:] = old["experts' totals"][0, :n_experts] > 0
    if not len(old["guard"]):
        return
    growth = steps_ahead**FIRST_GROWTH
    _take_history(state, old, growth)
    counts = np.maximum(_histories(state).count, 1)
    masses = np.maximum(old["series' totals"][:, 1], 1e-100)

    def resume(tables: Array, coefficients: Array, tuning: Tuning, squares: Any = 1.0) -> None:
        """With as many steps behind them as they would remember."""
        steps = counts if options.is_lasting else np.minimum(counts, 1 / (1 - tuning.discount))
        mass = masses * steps / counts
        if tables.ndim == 2:  # all series share it
            steps, mass = steps.max(), mass.sum()
        _resume(tables, coefficients, steps, mass, tuning, squares)

    band = min((steps_ahead - 1).bit_length(), N_BANDS - 1)
    mixers = state.shared["mixers"]
    weights, of_panel = _weights_of(state, old)
    resume(state.shared["weights"][band], np.outer(of_panel, [1, 0]).ravel(), points.SHARED_WEIGHTS)
    # A series' own weights make up the difference, and leave all they can to the shared ones.
    shared = points.current_weights(state)
    left = _divided(weights, shared, otherwise=1.0).min(axis=1, keepdims=True)
    resume(state.series["own_weights"], np.maximum(weights - left * shared, 0), points.OWN_WEIGHTS)
    resume(mixers[BLEND_MIXER], np.eye(2)[points.OWN], MIXING)

    if options.corrects:
        coefficients, typical, squares = _corrections_of(state, old, growth)
        resume(state.series["own_ridge"], coefficients, points.LONG_MEMORY, squares)
        # Its penalty grows with the delay, and the slope must balance that.
        Ridge(_rows_first(state.series["own_ridge"])).slope *= math.sqrt(steps_ahead)
        short, long = state.shared["ridges"][band]
        resume(short, typical, points.SHORT_MEMORY, squares.mean(axis=0))
        resume(long, typical, points.LONG_MEMORY, squares.mean(axis=0))
        resume(mixers[CORRECTION_MIXER], np.eye(4)[points.OWN_RIDGE], MIXING)
        _trust_corrections(state)
    if options.has_levels:
        _, shifted, wider, narrower = _mixed(old, "recalibrations", 4).mean(axis=0)
        shapes = np.zeros(4)
        shapes[quantiles.WIDER] = wider * (_STRETCH_1 - 1) / (quantiles.STRETCH - 1)
        shapes[quantiles.NARROWER] = narrower * (1 - 1 / _STRETCH_1) / (1 - 1 / quantiles.STRETCH)
        resume(mixers[SHAPE_MIXER], shapes, MIXING)
        offsets, steps = old["offsets"][0, : 2 * len(options.levels)].reshape(2, -1)
        state.shared["offsets"][:] = shifted * offsets
        state.shared["offset_steps"][:] = steps
    elif len(options.levels):
        _take_intervals(state, old, options)
        scales = np.pad(_weights_in(old["scales"], 3 if options.is_lasting else 5)[0], (0, 1))
        resume(mixers[SCALE_MIXER], np.add.reduceat(scales, range(4)), MIXING)


def _weights_in(record: Array, n_candidates: int) -> Array:
    weights = record[:, :n_candidates] + 1e-140
    return weights / weights.sum(axis=1, keepdims=True)


def _mixed(old: Records, name: str, n_candidates: int) -> Array:
    """Series × candidates. A series' mixer had the panel's choice as a last candidate."""
    own = _weights_in(old[f"{name}/own"], n_candidates + 1)
    return own[:, :-1] + own[:, -1:] * _weights_in(old[f"{name}/pool"], n_candidates)


def _take_history(state: State, old: Records, growth: float) -> None:
    history = _histories(state)
    guard = old["guard"].T
    unfilled = np.maximum(1 - (1 - _GUARD_DISCOUNT) * guard[_COUNT], 1e-4)
    history.count = np.round(np.log(unfilled) / math.log(_GUARD_DISCOUNT))
    history.lowest = np.minimum(guard[_LEAST], 0)
    history.highest = np.maximum(guard[_GREATEST], 0)
    history.last_outcome = guard[_LATEST]
    history.median_square = guard[_SQUARE] / growth**2
    n_rows, masses = old["series' totals"][:, :2].T
    history.sample_weight = masses / np.maximum(n_rows, 1)
    strikes = state.series["strikes"]
    strikes[:] = guard[_STRIKES : _STRIKES + strikes.shape[1]].T
    state.series["mean_errors"][:] = guard[_BEST_ERROR, :, None] / growth

    # Which means were kept depended on the settings, so each source overrides a rougher one.
    error = spread = np.sqrt(guard[_SQUARE]) / quantiles.DEVIATIONS
    magnitude = np.abs(guard[_LATEST])
    if "sizes" in old:
        error = np.sqrt(old["residual squares"][:, 0]) / quantiles.DEVIATIONS
        magnitude, spread = old["sizes"][:, [1, 3]].T
    recent_error = error
    if "error sizes" in old:
        error, spread, magnitude = old["error sizes"][:, :3].T
        recent_error = old["late error sizes"][:, 2]
    history.error = error / growth
    history.recent_error = recent_error / growth
    history.spread = spread / growth
    history.magnitude = magnitude
    history.magnitude_square = magnitude**2
    history.size_square = (spread + MAGNITUDE_SHARE * magnitude) ** 2
    history.recent_size = history.spread + MAGNITUDE_SHARE * magnitude

    panel = Panel(state.shared["panel"])
    panel.count = history.count.max()
    panel.sample_weight = history.sample_weight.mean()
    ratios = _divided(history.error, history.recent_size)
    panel.ratio_count = float(np.count_nonzero(ratios))
    panel.log_error_ratio = np.log(ratios[ratios > 0]).sum() / max(panel.ratio_count, 1)


def _weights_of(state: State, old: Records) -> tuple[Array, Array]:
    """Each series' weights, and those to share, which leave the median its part.

    The blends were the series' own, the panel's, perhaps the recent best, and the median.
    """
    in_play = points.experts_in_play(state)
    n_experts = in_play.shape[1]
    names = [name for name in ("blend/own", "blend/pool", "blend/recent best") if name in old]
    blends = [_weights_in(old[name], n_experts) * in_play for name in names] + [in_play]
    shares = _mixed(old, "blends", len(blends)).T
    parts = [
        share[:, None] * blend / blend.sum(axis=1, keepdims=True)
        for share, blend in zip(shares, blends, strict=True)
    ]
    return np.sum(parts, axis=0), np.sum(parts[:-1], axis=0).mean(axis=0)


def _corrections_of(state: State, old: Records, growth: float) -> tuple[Array, Array, Array]:
    """The coefficients of each series' whole correction, typical ones, and the mean squares."""
    history = _histories(state)
    slow_mean, history.mean_blend, history.last_outcome = old["means"][:, :3].T
    history.last_residual, history.recent_residual, history.mean_residual = old["means"].T[3:6]
    history.mean_gap_square, history.last_gap_square = old["feature squares"].T[1:3] / growth**2
    Panel(state.shared["panel"]).shock = old["shock"][0, 0]

    names = [name for name in ("ridge/own", "ridge/pool", "ridge/recent") if name in old]
    size = _N_FEATURES_1 if "ridge/recent" in old else _MEAN_GAP
    ridges = [old[name][:, :size] for name in names]
    terms = state.shared["terms"]
    if 1 < len(terms) <= _MOST_TERMS:
        terms[:] = old["ridge/pool"][0, size : size + len(terms)]
    Panel(state.shared["panel"]).has_terms = float(terms.any())
    ridges = [np.pad(ridge, [(0, 0), (0, 1)]) for ridge in ridges]
    ridges[1][:, -1] = terms.any()  # the terms' sum is one feature, whose coefficient was 1
    has_shift = "shift/offset" in old
    mixed = _mixed(old, "corrections", 1 + len(names) + has_shift)
    total = sum(mixed[:, [1 + k]] * ridge for k, ridge in enumerate(ridges))
    if "recalibrations/own" in old:  # its first candidate was the uncorrected blend
        total = total * (1 - _mixed(old, "recalibrations", 4)[:, :1])
    shift = 0.0
    if has_shift:  # the pinball loss had one more candidate: the series' own, moved
        total = total + mixed[:, -1:] * ridges[0]
        shift = mixed[:, -1] * old["shift/offset"][0, 0] * old["shift/size"][:, 0]

    per_usual = _divided(1.0, np.sqrt(history.median_square) * growth)
    residual_size = np.sqrt(old["residual squares"][:, 1])

    def translate(ridge: Array, shift: Any) -> Array:
        new = np.zeros((len(slow_mean), N_FEATURES))
        constant = ridge[:, _INTERCEPT] * residual_size - ridge[:, _SLOW_GAP] * slow_mean + shift
        new[:, points.INTERCEPT] = constant * per_usual
        new[:, points.BLEND] = ridge[:, _SLOW_GAP]
        new[:, points.MEAN_GAP : points.MEAN_GAP + size - _MEAN_GAP] = ridge[:, _MEAN_GAP:-1]
        new[:, points.OWN_LEAN] = ridge[:, -1]
        new[:, points.SHOCK] *= residual_size * per_usual * growth
        return new

    squares = np.ones((len(slow_mean), N_FEATURES))
    squares[:, points.BLEND] = np.minimum(history.magnitude * per_usual, 1e12) ** 2
    typical = np.median(translate(ridges[1], 0.0), axis=0)
    return translate(np.asarray(total), shift), typical, squares


def _take_intervals(state: State, old: Records, options: Options) -> None:
    """The histogram is drawn through the panel's old quantiles, and offsets make up the rest."""
    n_levels = len(options.levels)
    shape = options.normal_scores * quantiles.DEVIATIONS + old["offsets"][0, :n_levels]
    far = np.array([-8.0, 8.0])  # in standard deviations, beyond the outermost levels
    scores = np.append(options.normal_scores, options.normal_scores[[0, -1]] + far)
    errors = np.append(shape, np.sort(shape)[[0, -1]] + far * quantiles.DEVIATIONS)
    n_errors = min(old["series' totals"][:, 0].sum(), 1 / (1 - quantiles.HISTOGRAM_DISCOUNT))
    below = ndtr(np.interp(quantiles.EDGES, np.sort(errors), np.sort(scores)))
    histogram = state.shared["histogram"]
    histogram[:] = n_errors * np.diff(below)

    below = np.append(0, np.cumsum(histogram + quantiles.FIRST_COUNTS))
    found = np.interp(options.levels, below / below[-1], quantiles.EDGES)
    state.series["own_offsets"][:] = shape - found + old["calibration"][:, :n_levels]
