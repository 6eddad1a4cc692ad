"""The one round loop behind fit, partial_fit, predict, backtest and play.

`build_loop` writes it for a rule. Given a rule's compiled kernels, the result compiles. Given
functions that wrap a user's NumPy code, the same source runs as Python. What the builder works out
is a constant to the compiler, which drops the branches that are not used.

In a round, `row` holds the (outputs × experts) forecasts and `y` the outcome. `weight` is the row's
sample weight, which multiplies its losses.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from . import combine, loss_kernels, state
from .jit import Array, Budget, Entry, compile_entry, inner, kernel, macro
from .scaling import apply_weight, build_scale
from .state import Kernels, Options, PerExpert, Scalars, Work
from .vector import add, dot, fill, lesser, rescale

Loop = Callable[..., tuple[int, int]]


def build_loop(
    rule: Kernels, any_settings: bool = True, gradient: Callable[..., None] = loss_kernels.gradient
) -> Loop:
    """Without `any_settings` the loop is for the default ones, and compiles a quarter sooner."""
    leave_out = _build_leave_out(rule.log_weights)
    scale = build_scale(rule, any_settings, gradient, leave_out)
    evaluate = loss_kernels.losses_of if any_settings else loss_kernels.squared_errors
    update = rule.update
    update_with_tangents = rule.update_with_tangents
    weigh = rule.weigh
    takes_tangents = any_settings and rule.n_tangents > 0

    def play_rounds(
        table: Array,
        scalars: Array,
        settings: Array,
        forecasts: Array,  # rows × outputs × experts
        outcomes: Array,  # rows × outputs; no rows to predict only, which writes to no state
        given: Array,  # rows × experts, for a loss computed outside
        predictions: Array,  # rows × outputs
        history: Array,  # rows × experts for the weights as played, or no rows
        sample_weight: Array,  # one for each row, or none
        space: Array,  # (outputs + 3) × (experts + 2) numbers to work in
        offset: int,  # how many rows lie between those learned and these
        is_served: bool,  # `predictions` were made earlier, and are only to be scored
    ) -> tuple[int, int]:
        """Return a report of what happened, in bits, and the number of rows that were played."""
        experts, s, options = PerExpert(table), Scalars(scalars), Options(settings)
        weights, losses = experts.weights, experts.losses
        kind, parameter = options.loss_kind, options.loss_parameter
        combines_otherwise = options.combine != state.AVERAGE
        classifies = options.probabilities
        n_rows, n_outputs, n_experts = forecasts.shape
        predicted = predictions.reshape((n_rows, n_outputs, 1))
        work = _lay_out(space, n_outputs, n_experts)
        learning = outcomes.shape[0] > 0
        report = 0
        events = state.SOME_SLEPT

        for t in range(n_rows):
            # Find who is awake, and blend their forecasts.
            if events & (state.SOME_SLEPT | state.SOME_OUTLIERS):
                fill(work.present, 1.0)
            events, n_present, played, row = 0, n_experts, weights, forecasts[t]
            if not combine.blend(weights, row, work.mean):
                events = state.SOME_SLEPT
                n_present = combine.mark_sleepers(row, work.present)
                if n_present:
                    leave_out(table, scalars, work, row)
                    played, row = work.shares, work.filled
            report |= events
            if history.shape[0]:
                combine.copy_weights(played, history[t])

            # Predict.
            ours = predicted[t]
            if not is_served:
                for output in range(n_outputs):
                    predictions[t, output] = work.mean[output, 0] if n_present else math.nan
                if any_settings and n_present and combines_otherwise:
                    position = s.n_rows + offset + t
                    combine.otherwise(settings, position, weights, played, work.present, row, ours)
                elif any_settings and classifies:
                    combine.mend_average(ours)
            weight = sample_weight[t] if sample_weight.size else 1.0
            if n_present == 0 or weight == 0 or not learning:
                continue

            # Score the experts, and our prediction.
            y = outcomes[t]
            if any_settings and kind == loss_kernels.GIVEN:
                rescale(given[t], 0.0, 1.0, losses)
            else:
                evaluate(kind, parameter, y, row, losses)
            evaluate(kind, parameter, y, ours, work.spare[:1])
            our_loss = work.spare[0]
            if is_served and not math.isfinite(ours.sum()):  # nothing was served
                our_loss = 0.0
            if not _add_to_totals(
                table, scalars, work.present, n_present, played, our_loss, weight
            ):
                return report | state.BAD_LOSS, t

            # Scale the losses, and let the rule learn from them.
            events |= scale(table, scalars, settings, work, n_present, row, y, weight)
            report |= events
            if events & state.BAD_LOSS:
                return report, t
            if events & state.NO_UPDATE:
                continue
            if takes_tangents and options.linearize:
                update_with_tangents(table, scalars)
            else:
                update(table, scalars)
            weigh(table, scalars)

        if learning:
            s.n_rows += n_rows
            if not 0 < dot(weights, weights) < 2:
                report |= state.BAD_WEIGHTS
        return report, n_rows

    return play_rounds


@macro
def _lay_out(space: Array, n_outputs: int, n_experts: int) -> Work:
    rows = space[: (n_outputs + 3) * n_experts].reshape((n_outputs + 3, n_experts))
    points = space[rows.size : rows.size + 2 * n_outputs].reshape((2, n_outputs, 1))
    return Work(rows[0], rows[1], rows[3:], rows[2], points[0], points[1])


def _build_leave_out(log_weights: Callable[..., None]) -> Callable[..., None]:
    @macro
    def leave_out(table: Array, scalars: Array, work: Work, row: Array) -> None:
        """Share the weight among those present, and let their mean stand in for the others."""
        experts = PerExpert(table)
        if not combine.renormalise(experts.weights, work.present, work.shares):
            log_weights(table, scalars, work.present, work.shares)
            combine.renormalise_logs(experts.copies, work.present, work.shares)
        for output in range(row.shape[0]):
            combine.stand_in(work.shares, work.present, row[output], work.filled[output])
        combine.blend(work.shares, work.filled, work.mean)

    return leave_out


@inner()
def _add_to_totals(
    table: Array,
    scalars: Array,
    present: Array,
    n_present: int,
    played: Array,
    our_loss: float,
    weight: float,
) -> bool:
    """Complete the round's losses, and add them to the totals behind the reported regret.

    It returns False, and adds nothing, if a loss is not finite. No rule reads these totals.
    """
    experts, s = PerExpert(table), Scalars(scalars)
    if n_present < present.size:
        combine.stand_in(played, present, experts.losses, experts.losses)
    apply_weight(experts.losses, weight)
    mixed = dot(played, experts.losses)
    if not (math.isfinite(mixed) and math.isfinite(our_loss)):
        return False
    s.n_rounds += 1
    s.our_loss += weight * our_loss
    s.mixed_loss += mixed
    if n_present == present.size:
        add(experts.loss_awake, experts.losses)
    else:
        _add_with_sleepers(table, present, weight * our_loss, mixed)
    return True


@kernel()
def _add_with_sleepers(table: Array, present: Array, ours: float, mixed: float) -> None:
    experts = PerExpert(table)
    before = after = math.inf
    for i in range(present.size):
        if present[i]:
            standing = experts.loss_awake[i] + experts.pace_asleep[i]
            before = lesser(standing, before)
            after = lesser(standing + experts.losses[i], after)
            experts.loss_awake[i] += experts.losses[i]
    for i in range(present.size):
        if not present[i]:
            experts.rounds_asleep[i] += 1
            experts.charged_asleep[i] += mixed
            experts.our_loss_asleep[i] += ours
            experts.pace_asleep[i] += after - before


def estimate_steps(
    table: Array, scalars: Array, settings: Array, forecasts: Array, outcomes: Array, *_: Any
) -> float:
    """The work in a call of the loop, for `Entry.run`. A rule's grows with its number of rows."""
    n_rows, n_outputs, n_experts = forecasts.shape
    if not len(outcomes):
        return n_rows * (20 + n_outputs * n_experts)
    rule_rows = len(table) - PerExpert.size
    return n_rows * (100 + 50 * rule_rows + n_experts * (5 + 3 * n_outputs + 15 * rule_rows))


def loop_entry(rule: Kernels, options: Options) -> Entry:
    """The loop for a built-in rule."""
    has_defaults = (
        options.loss_kind == loss_kernels.SQUARED
        and options.scaling != state.FIXED
        and options.combine == state.AVERAGE
        and not options.linearize
    )
    return _entry(rule, not has_defaults)


@functools.cache
def _entry(rule: Kernels, any_settings: bool) -> Entry:
    loop = build_loop(rule, any_settings)
    # The name is all that tells one loop's cache file from another's.
    loop.__name__ = f"{rule.name}_with_{'any' if any_settings else 'default'}_settings"
    # What Python calls beside the loop: to start, to change the pool, and to check classes.
    row, table = np.empty(0), np.empty((0, 0))
    beside: dict[Any, Any] = {rule.weigh: (table, row), rule.log_weights: (table, row, row, row)}
    if any_settings:
        beside[combine.normalise] = (np.empty((0, 0, 0)),)
    companions = [(function.entry, example) for function, example in beside.items()]
    return compile_entry(loop, budget=Budget(patience=3.0), companions=companions)
