"""The four stages of a round: predict, score, scale and update, each written for a rule and a loss.

What a builder works out is a constant to the compiler, which drops the branches that are not used.
`spare` is the loop's working space, `row` the round's (outputs × experts) forecasts, `mean` their
weighted mean, `ours` the prediction that was made, and `t` the row's place in the call.
`weight` is the row's sample weight, which multiplies its losses.
"""

import math
from collections.abc import Callable
from typing import Any

from . import layout as at
from . import squared_error
from .absence import mark_sleepers, renormalise, renormalise_logs, stand_in
from .bounds import LEAP, apply_adaptive, apply_fixed, scale_tangents, shift_tangent, widen_fixed
from .combine import combine_otherwise
from .extrema import lesser
from .jit import Array, inner, kernel, macro
from .loss_kernels import GIVEN, linearize
from .outliers import NEGLIGIBLE, mark_outliers, outlier_limit
from .probabilities import copy_weights, mend_average
from .vector import add, blend, dot, extent, meet_outcome, multiply, rescale, spread_of


def _takes_any_settings(loss: Any) -> bool:
    return loss is not squared_error


def _takes_tangents(rule: Any, loss: Any) -> bool:
    return _takes_any_settings(loss) and hasattr(rule, "TANGENT_POINTS")


def _build_leave_out(rule: Any) -> Callable[..., None]:
    @macro
    def leave_out(table: Array, scalars: Array, spare: Array, row: Array, mean: Array) -> None:
        """Share the weight among those present, and let their mean stand in for the others."""
        present = spare[at.PRESENT]
        shares = spare[at.SHARES]
        filled = spare[at.FILLED :]
        if not renormalise(table, present, shares):
            rule.log_weights(table, scalars, present, shares)
            renormalise_logs(table, present, shares)
        stand_in(shares, present, row, filled)
        blend(shares, filled, mean)

    return leave_out


def build_predict(rule: Any, loss: Any) -> Callable[..., tuple[int, int]]:
    any_settings = _takes_any_settings(loss)
    leave_out = _build_leave_out(rule)

    @macro
    def predict(
        table: Array,
        scalars: Array,
        options: Array,
        spare: Array,
        row: Array,
        mean: Array,
        ours: Array,
        history: Array,
        t: int,
        offset: int,
    ) -> tuple[int, int]:
        """Write `ours`. Returns a report, and the number of experts awake."""
        played = table[at.WEIGHTS]
        report = 0
        n_present = table.shape[1]
        if not blend(played, row, mean):
            report = at.SOME_SLEPT
            n_present = mark_sleepers(row, spare[at.PRESENT])
            if n_present:
                leave_out(table, scalars, spare, row, mean)
                row = spare[at.FILLED :]
                played = spare[at.SHARES]
        for output in range(ours.shape[0]):
            ours[output, 0] = mean[output, 0] if n_present else math.nan
        if any_settings and n_present and options[at.COMBINE] != at.AVERAGE:
            position = scalars[at.N_ROWS] + offset + t
            combine_otherwise(options, position, played, spare[at.PRESENT], row, ours)
        elif any_settings and options[at.PROBABILITIES]:
            mend_average(ours)
        if history.shape[0]:
            copy_weights(played, history[t])
        return report, n_present

    return predict


def build_score(loss: Any) -> Callable[..., bool]:
    any_settings = _takes_any_settings(loss)

    @macro
    def score(
        table: Array,
        scalars: Array,
        options: Array,
        spare: Array,
        n_present: int,
        played: Array,
        row: Array,
        ours: Array,
        outcome: Array,
        given: Array,
        t: int,
        weight: float,
    ) -> bool:
        """Write the row LOSSES, and add it to the totals. False if one is not finite."""
        present = spare[at.PRESENT]
        losses = table[at.LOSSES]
        our_loss = spare[at.SPARE, :1]
        loss.evaluate(options, outcome, ours, our_loss)
        if any_settings and options[at.LOSS_KIND] == GIVEN:
            rescale(given[t], 0.0, 1.0, losses)
        else:
            loss.evaluate(options, outcome, row, losses)
        if n_present < present.size:
            _stand_in_row(table, spare, at.LOSSES)
        _apply_weight(losses, weight)
        mixed = dot(played, losses)
        for output in range(ours.shape[0]):
            if not math.isfinite(ours[output, 0]):  # nothing was served
                our_loss[0] = 0.0
        finite = math.isfinite(mixed) and math.isfinite(our_loss[0])
        if finite:
            _add_to_totals(table, scalars, present, n_present, weight * our_loss[0], mixed)
        return finite

    return score


@inner()
def _add_to_totals(
    table: Array, scalars: Array, present: Array, n_present: int, ours: float, mixed: float
) -> None:
    """The totals behind the reported losses and regret. No rule reads them."""
    scalars[at.N_ROUNDS] += 1
    scalars[at.OUR_LOSS] += ours
    scalars[at.MIXED_LOSS] += mixed
    if n_present == present.size:
        add(table[at.LOSS_AWAKE], table[at.LOSSES])
    else:
        _add_with_sleepers(table, present, ours, mixed)


@kernel()
def _add_with_sleepers(table: Array, present: Array, ours: float, mixed: float) -> None:
    before = after = math.inf
    for i in range(present.size):
        if present[i]:
            standing = table[at.LOSS_AWAKE, i] + table[at.PACE_ASLEEP, i]
            before = lesser(standing, before)
            after = lesser(standing + table[at.LOSSES, i], after)
            table[at.LOSS_AWAKE, i] += table[at.LOSSES, i]
    for i in range(present.size):
        if not present[i]:
            table[at.ROUNDS_ASLEEP, i] += 1
            table[at.CHARGED_ASLEEP, i] += mixed
            table[at.OUR_LOSS_ASLEEP, i] += ours
            table[at.PACE_ASLEEP, i] += after - before


@macro
def _apply_weight(losses: Array, weight: float) -> None:
    if weight != 1:
        multiply(losses, weight)


@macro
def _stand_in_row(table: Array, spare: Array, index: int) -> None:
    values = table[index : index + 1]
    stand_in(spare[at.SHARES], spare[at.PRESENT], values, values)


def build_scale(rule: Any, loss: Any) -> Callable[..., int]:
    any_settings = _takes_any_settings(loss)
    leave_out = _build_leave_out(rule)
    takes_tangents = _takes_tangents(rule, loss)
    leap = getattr(rule, "LEAP", LEAP)

    @macro
    def scale(
        table: Array,
        scalars: Array,
        options: Array,
        spare: Array,
        n_present: int,
        row: Array,
        outcome: Array,
        mean: Array,
        slope: Array,
        weight: float,
    ) -> int:
        """Work out what the rule sees: the row SEEN, and any tangents. Returns a report."""
        present = spare[at.PRESENT]
        losses = table[at.LOSSES]
        scaling = options[at.SCALING]
        if any_settings and scaling == at.FIXED:
            width = weight if options[at.BOUND_IS_OWN] else 1.0
            clipped = apply_fixed(table, scalars, present, width * options[at.BOUND])
            if clipped and n_present < present.size:
                _stand_in_row(table, spare, at.SEEN)
            widen_fixed(table, scalars, width)
            return at.SOME_CLIPPED if clipped else 0

        # An expert whose loss is an outlier sits the rest of the round out, like a sleeper.
        least, greatest = extent(losses)
        limit = outlier_limit(table, scalars, options, spare, row, mean, outcome, least, greatest)
        if limit == -math.inf:
            return at.NO_UPDATE
        has_outliers = greatest > limit
        if has_outliers:
            mark_outliers(table, present, least, limit)
        if has_outliers and scaling == at.ADAPTIVE:
            leave_out(table, scalars, spare, row, mean)
            _stand_in_row(table, spare, at.LOSSES)
            row = spare[at.FILLED :]
            least, greatest = extent(losses)
        report = at.SOME_OUTLIERS if has_outliers else 0
        spread = spread_of(least, greatest)

        # Linearise at each of the rule's own blends, or at ours.
        if takes_tangents and options[at.LINEARIZE]:
            for k in range(len(rule.TANGENT_POINTS)):
                point = table[rule.TANGENT_POINTS[k]]
                tangent = table[rule.TANGENTS + k]
                blend(point, row, mean)
                meet_outcome(point, row, outcome, mean)
                loss.gradient(options, outcome, mean, slope)
                linearize(slope, mean, row, tangent)
                _apply_weight(tangent, weight)
                spread = max(spread, shift_tangent(table, tangent))
            if not math.isfinite(spread):
                return report | at.BAD_LOSS
        elif any_settings and options[at.LINEARIZE]:
            meet_outcome(table[at.WEIGHTS], row, outcome, mean)
            loss.gradient(options, outcome, mean, slope)
            linearize(slope, mean, row, losses)
            _apply_weight(losses, weight)
            if not math.isfinite(dot(table[at.WEIGHTS], losses)):
                return report | at.BAD_LOSS
            least, greatest = extent(losses)
            spread = greatest - least

        if scaling == at.UNSCALED:
            rescale(losses, least, 1.0 if spread >= NEGLIGIBLE else 0.0, table[at.SEEN])
            return report
        own_bound = weight * options[at.OWN_BOUND]
        factor = apply_adaptive(table, scalars, own_bound, least, spread, leap, has_outliers)
        if takes_tangents and options[at.LINEARIZE]:
            tangents = table[rule.TANGENTS : rule.TANGENTS + len(rule.TANGENT_POINTS)]
            scale_tangents(table, tangents, factor, has_outliers)
        return report

    return scale


def build_update(rule: Any, loss: Any) -> Callable[..., None]:
    takes_tangents = _takes_tangents(rule, loss)

    @macro
    def update(table: Array, scalars: Array, options: Array) -> None:
        if takes_tangents and options[at.LINEARIZE]:
            rule.update_with_tangents(table, scalars)
        else:
            rule.update(table, scalars)
        rule.weigh(table, scalars)

    return update
