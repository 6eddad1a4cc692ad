"""The one round loop behind fit, partial_fit, predict, backtest and play.

`build_loop` writes it for a rule and a loss. Given two modules of kernels, the result compiles.
Given an object that wraps a user's NumPy code, the same source runs as Python.

A rule supplies ``update(table, scalars)``, which learns from the row SEEN;
``weigh(table, scalars)``, which writes the row WEIGHTS; and
``log_weights(table, scalars, present, out)``, for when those present have almost no weight; that
one may write to nothing but ``out``.

A rule made of several learners may ask for the loss linearised at each one's blend. It lists the
rows that hold those weights in TANGENT_POINTS, finds the results in the rows from TANGENTS on, and
supplies ``update_with_tangents(table, scalars)``. SEEN then holds the plain losses.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from . import layout as at
from . import loss_kernels, squared_error
from .budget import Budget
from .entry import Companion, Entry
from .jit import Array, compile_entry
from .loss_kernels import SQUARED
from .probabilities import normalise
from .stages import build_predict, build_scale, build_score, build_update
from .vector import dot, fill

Loop = Callable[..., tuple[int, int]]


def build_loop(rule: Any, loss: Any) -> Loop:
    predict = build_predict(rule, loss)
    score = build_score(loss)
    scale = build_scale(rule, loss)
    update = build_update(rule, loss)

    def play_rounds(
        table: Array,
        scalars: Array,
        options: Array,
        forecasts: Array,  # rows × outputs × experts
        outcomes: Array,  # rows × outputs; no rows to predict only, which writes to no state
        given: Array,  # rows × experts, for a loss computed outside
        predictions: Array,  # rows × outputs
        history: Array,  # rows × experts for the weights as played, or no rows
        sample_weight: Array,  # one for each row, or none
        space: Array,  # (outputs + 3) × (experts + 3) numbers to work in
        offset: int,  # how many rows lie between those learned and these
        is_served: bool,  # `predictions` were made earlier, and are only to be scored
    ) -> tuple[int, int]:
        """Return a report of layout bits, and the number of rows that were played."""
        n_rows, n_outputs, n_experts = forecasts.shape
        learning = outcomes.shape[0] > 0
        spare = space[: (n_outputs + 3) * n_experts].reshape((n_outputs + 3, n_experts))
        points = space[spare.size : spare.size + 3 * n_outputs].reshape((3, n_outputs, 1))
        mean, slope, ours = points[0], points[1], points[2]
        weights = table[at.WEIGHTS]
        report = 0
        events = at.SOME_SLEPT

        for t in range(n_rows):
            if events & (at.SOME_SLEPT | at.SOME_OUTLIERS):
                fill(spare[at.PRESENT], 1.0)
            row = forecasts[t]
            played = weights
            events, n_present = predict(
                table, scalars, options, spare, row, mean, ours, history, t, offset
            )
            for output in range(n_outputs):
                if is_served:
                    ours[output, 0] = predictions[t, output]
                else:
                    predictions[t, output] = ours[output, 0]
            report |= events
            weight = sample_weight[t] if sample_weight.size else 1.0
            if n_present == 0 or weight == 0 or not learning:
                continue
            if events & at.SOME_SLEPT:
                row = spare[at.FILLED :]
                played = spare[at.SHARES]
            y = outcomes[t]
            if not score(
                table, scalars, options, spare, n_present, played, row, ours, y, given, t, weight
            ):
                return report | at.BAD_LOSS, t
            events |= scale(table, scalars, options, spare, n_present, row, y, mean, slope, weight)
            report |= events
            if events & at.BAD_LOSS:
                return report, t
            if not events & at.NO_UPDATE:
                update(table, scalars, options)

        if learning:
            scalars[at.N_ROWS] += n_rows
            if not 0 < dot(weights, weights) < 2:
                report |= at.BAD_WEIGHTS
        return report, n_rows

    return play_rounds


def estimate_steps(
    table: Array, scalars: Array, options: Array, forecasts: Array, outcomes: Array, *_: Array
) -> float:
    """The work in a call of the loop, for `Entry.run`. A rule's grows with its number of rows."""
    n_rows, n_outputs, n_experts = forecasts.shape
    if not len(outcomes):
        return n_rows * (20 + n_outputs * n_experts)
    rule_rows = len(table) - at.RULE_ROW
    return n_rows * (100 + 50 * rule_rows + n_experts * (5 + 3 * n_outputs + 15 * rule_rows))


def loop_entry(rule: ModuleType, options: Array) -> Entry:
    """The loop for a built-in rule.

    The default settings have a loop of their own, which compiles in a quarter less time.
    """
    defaults = (
        options[at.LOSS_KIND] == SQUARED
        and options[at.SCALING] != at.FIXED
        and options[at.COMBINE] == at.AVERAGE
        and not options[at.LINEARIZE]
    )
    return _entry(rule, squared_error if defaults else loss_kernels)


@functools.cache
def _entry(rule: ModuleType, loss: ModuleType) -> Entry:
    loop = build_loop(rule, loss)
    # The name is all that tells one loop's cache file from another's.
    loop.__name__ = "_".join(module.__name__.rpartition(".")[2] for module in (rule, loss))
    return compile_entry(loop, budget=Budget(patience=3.0), companions=_companions(rule, loss))


def _companions(rule: ModuleType, loss: ModuleType) -> list[Companion]:
    """What Python calls beside the loop: to start, to change the pool, and to check classes."""
    row = np.empty(0)
    table = np.empty((0, 0))
    kernels: list[tuple[Any, tuple[Array, ...]]] = [
        (rule.weigh, (table, row)),
        (rule.log_weights, (table, row, row, row)),
    ]
    if loss is not squared_error:
        kernels.append((normalise, (np.empty((0, 0, 0)),)))
    return [(kernel.entry, example) for kernel, example in kernels]
