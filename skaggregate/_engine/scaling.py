"""From losses in their own units to the row `seen`, which is all that a rule learns from.

Under a fixed bound they are clipped and divided by it, as in the paper. The adaptive bound is ours.
It measures each round's spread r, the greatest loss minus the least, and keeps S = Σ r² in
`elapsed` and M = max r² in `widest`. A rule then reads S for the paper's t, and S + M for t + 1.
"""

import math
from collections.abc import Callable

from . import state
from .combine import blend, meet_outcome, stand_in
from .jit import Array, inner, kernel, macro
from .loss_kernels import linearize
from .outliers import NEGLIGIBLE, charge_outliers, mark_outliers, outlier_limit
from .state import Kernels, Options, PerExpert, Scalars, Work
from .vector import ROUNDING, dot, extent, greater, lesser, multiply, rescale, subtract_least

# A loss may pass its own bound by a rounding error, which is not worth a warning.
_CLIP_TOLERANCE = 1 + 1e-12

# Confident classifiers can first differ by 1e-200, and doubling up from there would take for ever.
# So a spread below these shares of the loss's own bound is not damped, or counts as a tie.
_UNDAMPED_SHARE = 1e-6
_TIED_SHARE = 1e-30
# Past this the unit grows instead, so that S and M cannot overflow.
_WIDEST_SEEN = 1e50


def build_scale(
    rule: Kernels, any_settings: bool, gradient: Callable[..., None], leave_out: Callable[..., None]
) -> Callable[..., int]:
    """The round loop's step from `losses` to `seen`. See `build_loop` for the arguments."""
    leap = rule.leap
    n_tangents = rule.n_tangents
    tangent_rows = rule.tangent_rows
    takes_tangents = any_settings and n_tangents > 0

    @macro
    def take_tangent(
        options: Options, work: Work, row: Array, y: Array, weights: Array, out: Array
    ) -> None:
        """Linearise the loss at `work.mean`, which is the blend by these weights."""
        meet_outcome(weights, row, y, work.mean)
        gradient(options.loss_kind, options.loss_parameter, y, work.mean, work.slope)
        linearize(work.slope, work.mean, row, out)

    @macro
    def scale(
        table: Array,
        scalars: Array,
        settings: Array,
        work: Work,
        n_present: int,
        row: Array,
        y: Array,
        weight: float,
    ) -> int:
        """Work out what the rule sees: the row `seen`, and any tangents. Returns a report."""
        experts, options = PerExpert(table), Options(settings)
        losses = experts.losses
        if any_settings and options.scaling == state.FIXED:
            width = weight if options.bound_is_own else 1.0
            clipped = _apply_fixed(
                losses, experts.seen, scalars, work.present, width * options.bound
            )
            if clipped and n_present < losses.size:
                stand_in(work.shares, work.present, experts.seen, experts.seen)
            _widen_fixed(experts.seen, scalars, width)
            return state.SOME_CLIPPED if clipped else 0

        # An expert whose loss is an outlier sits the rest of the round out, like a sleeper.
        least, greatest = extent(losses)
        limit = outlier_limit(
            table, scalars, settings, work.present, work.spare, row, work.mean, y, least, greatest
        )
        if limit == -math.inf:
            return state.NO_UPDATE
        has_outliers = greatest > limit
        if has_outliers:
            mark_outliers(table, work.present, least, limit)
        if has_outliers and options.scaling == state.ADAPTIVE:
            leave_out(table, scalars, work, row)
            stand_in(work.shares, work.present, losses, losses)
            row = work.filled
            least, greatest = extent(losses)
        report = state.SOME_OUTLIERS if has_outliers else 0
        spread = greatest - least
        if spread < ROUNDING * abs(least):
            spread = 0.0

        # Linearise at each of the rule's own blends, or at ours.
        if takes_tangents and options.linearize:
            for k in range(n_tangents):
                weights, tangent = tangent_rows(table, k)
                blend(weights, row, work.mean)
                take_tangent(options, work, row, y, weights, tangent)
                apply_weight(tangent, weight)
                spread = max(spread, _shift_tangent(experts.weights, tangent))
            if not math.isfinite(spread):
                return report | state.BAD_LOSS
        elif any_settings and options.linearize:
            take_tangent(options, work, row, y, experts.weights, losses)
            apply_weight(losses, weight)
            if not math.isfinite(dot(experts.weights, losses)):
                return report | state.BAD_LOSS
            least, greatest = extent(losses)
            spread = greatest - least

        if options.scaling == state.UNSCALED:
            rescale(losses, least, 1.0 if spread >= NEGLIGIBLE else 0.0, experts.seen)
            return report
        own_bound = weight * options.own_bound
        factor = _apply_adaptive(table, scalars, own_bound, least, spread, leap, has_outliers)
        if takes_tangents and options.linearize:
            for k in range(n_tangents):
                _scale_tangent(table, tangent_rows(table, k)[1], factor, has_outliers)
        return report

    return scale


@macro
def apply_weight(losses: Array, weight: float) -> None:
    if weight != 1:
        multiply(losses, weight)


@kernel()
def _apply_fixed(losses: Array, seen: Array, scalars: Array, present: Array, bound: float) -> bool:
    """The paper's setting: min(loss, bound) / bound. Returns whether any loss was clipped."""
    clipped = 0
    for i in range(seen.size):
        scaled = losses[i] / bound
        clipped += (scaled > _CLIP_TOLERANCE) & (present[i] > 0)
        seen[i] = scaled if scaled < 1.0 else 1.0
    Scalars(scalars).n_clipped += clipped
    return clipped > 0


@inner()
def _widen_fixed(seen: Array, scalars: Array, weight: float) -> None:
    """Make `seen` count `weight` times, relative to the first round's, and advance S and M by it.

    With equal weights that is the paper's setting, in which S counts the rounds.
    """
    s = Scalars(scalars)
    if s.elapsed == 0:
        s.unit = weight
    width = weight / s.unit if s.unit else weight  # format 1 saved no unit
    if width > _WIDEST_SEEN:
        s.unit = weight / _WIDEST_SEEN
        width = _WIDEST_SEEN
    if width != 1:
        multiply(seen, width)
        s.widest = greater(width * width, s.widest)
    s.elapsed += width * width


@inner()
def _apply_adaptive(
    table: Array,
    scalars: Array,
    own_bound: float,
    least: float,
    spread: float,
    leap: float,
    has_outliers: bool,
) -> float:
    """Advance S and M by this round's spread, damped if it leaps. Returns the losses' factor."""
    experts, s = PerExpert(table), Scalars(scalars)
    if has_outliers and spread < NEGLIGIBLE and s.widest == 0:
        spread = s.typical  # the others tie, and a charge needs a unit
    seen_spread = factor = 0.0
    if spread >= greater(NEGLIGIBLE, _TIED_SHARE * own_bound):
        never_damped = _UNDAMPED_SHARE * own_bound
        if s.widest == 0:
            s.unit = spread
        seen_spread = spread / s.unit
        if seen_spread * seen_spread > leap * leap * s.widest > 0:
            damped = greater(leap * math.sqrt(s.widest), never_damped / s.unit)
            seen_spread = lesser(seen_spread, damped)
            if seen_spread > _WIDEST_SEEN:
                s.unit *= seen_spread / _WIDEST_SEEN
                seen_spread = _WIDEST_SEEN
        factor = seen_spread / spread
    rescale(experts.losses, least, factor, experts.seen)
    s.elapsed += seen_spread * seen_spread
    s.widest = max(s.widest, seen_spread * seen_spread)
    if has_outliers:
        charge_outliers(table, s, seen_spread)
    return factor


@kernel()
def _shift_tangent(weights: Array, tangent: Array) -> float:
    """Subtract the least entry. Returns the spread, or infinity if an entry is not finite."""
    if not math.isfinite(dot(weights, tangent)):
        return math.inf
    return subtract_least(tangent)


@inner()
def _scale_tangent(table: Array, tangent: Array, factor: float, has_outliers: bool) -> None:
    experts = PerExpert(table)
    multiply(tangent, factor)
    if has_outliers:
        for i in range(tangent.size):
            if experts.outlier_excess[i] > 0:
                tangent[i] = experts.seen[i]
