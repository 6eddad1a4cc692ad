"""Looks for signs that a table does not mean what the settings say."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._engine.jit import Array
from .._input.doubts import ROWS_TO_INSPECT, columns_of_times, warn_of_doubtful_columns
from .._input.order import warn_if_dates_contradict_steps, warn_if_y_is_reordered
from .._input.table import Table
from ..exceptions import _warn
from .inputs import Layout, SortedRows
from .series import read_series, refuse_row_ids, warn_of_respelling_midway
from .settings import CombinerSettings
from .tables import Ticks, changes, number_rows
from .times import TimeColumn, due_times, read_times, warn_of_dates_as_numbers

# A backtest is scored in a table of forecasts × levels, which must not dwarf its input.
MAX_LEVELS_OVER_GIVEN = 100


def check_rows(
    settings: CombinerSettings, earlier: Layout, rows: SortedRows, y_name: Any = None
) -> None:
    """For every call. `earlier` is the layout before these rows, and `rows.y` may be NaN."""
    if not len(rows):
        return
    if settings.level is not None or rows.target:  # other rows may come in blocks
        _refuse_repeated_rows(settings, rows)
    if settings.level is not None:
        _refuse_scores_as_levels(settings.level, rows)
    if rows.time and rows.target:
        _refuse_known_outcomes(settings, rows, rows.time, rows.target)
        warn_of_dates_as_numbers(rows.time, rows.target, settings.target_time)
    if settings.models is None and len(rows.layout.experts) > len(earlier.experts):
        first = rows.restore(np.arange(len(rows)))[:ROWS_TO_INSPECT]
        warn_of_doubtful_columns(
            rows.layout.experts if rows.layout.has_names else None,
            rows.forecasts[first],
            rows.y[first],
            y_name,
            n_known=len(earlier.experts),
            listed=settings.columns is not None,
        )


def check_series(settings: CombinerSettings, rows: SortedRows) -> None:
    """For the calls that learn."""
    if len(rows.keys) > 1:
        refuse_row_ids(settings.series, rows.series, rows.steps, settings.time is not None)
        if settings.time is None:
            _warn_of_unequal_series(rows)
        else:
            warn_of_respelling_midway(rows.keys, rows.series, rows.steps)


def check_outcomes(settings: CombinerSettings, rows: SortedRows, X: Any, y: Any) -> None:
    """For rows that came with their y. It notes in their layout whether they are blocks."""
    warn_if_y_is_reordered(X, y)
    if len(rows) < 2 or rows.target:
        return
    if rows.time is None:
        warn_if_dates_contradict_steps(X, y, rows.restore(rows.steps))
    if rows.starts_case.all():
        return
    if settings.level is not None:
        _refuse_differing_outcomes(rows)
        return
    if not rows.layout.has_blocks:
        _refuse_stray_blocks(rows)
        rows.layout = replace(rows.layout, has_blocks=True)
    _warn_of_bad_join(rows)


def _refuse_repeated_rows(settings: CombinerSettings, rows: SortedRows) -> None:
    is_new = rows.starts_case | changes(rows.levels)
    if is_new.all():
        return
    row = int(is_new.argmin())
    what = "A forecast"
    if settings.level is not None:
        what = f"Level {rows.layout.levels[rows.levels[row]]:g}"
    raise ValueError(
        f"{what} is repeated for {rows.describe(row)}. Drop the duplicate rows, or name what "
        "tells them apart in `series` or `target_time`."
    )


def _refuse_scores_as_levels(label: Any, rows: SortedRows) -> None:
    """Rounded scores stay within the limit on levels, but each forecast has few of them."""
    n_levels = np.count_nonzero(np.bincount(rows.levels))
    n_cases = np.count_nonzero(rows.starts_case)
    if n_cases * n_levels > MAX_LEVELS_OVER_GIVEN * len(rows):
        raise ValueError(
            f"The level column {label!r} has {n_levels:,} different levels, but a forecast has "
            f"only {len(rows) / n_cases:.3g} of them, and the limit is {MAX_LEVELS_OVER_GIVEN} "
            "times as many. It must hold each row's quantile level, such as 0.1 or 0.9, and not a "
            "score or a forecast."
        )


def _refuse_known_outcomes(
    settings: CombinerSettings, rows: SortedRows, time: TimeColumn, target: TimeColumn
) -> None:
    due = due_times(target.ticks, target.scale.delay_in_ticks(settings.delay))
    is_known = due[target.places] <= time.by_row()
    if not is_known.any():
        return
    lag = (time.by_row() - target.by_row()).max().item()
    if unit := time.scale.unit:
        lag = pd.Timedelta(lag, "ns" if unit == 1 else "us")
    raise ValueError(
        f"The forecast of {rows.describe(int(is_known.argmax()))} would know its own outcome, as "
        f"delay={settings.delay}. Either leave out such rows, like a hub's horizon -1, or set "
        "delay to how long after its target time an outcome is final, which must be more than "
        f"{lag}. Or are time and target_time swapped?"
    )


def _warn_of_unequal_series(rows: SortedRows) -> None:
    """With no times, one that starts late is lined up with the others' first steps."""
    lengths = np.bincount(rows.series[rows.starts_case])
    if lengths.min() < lengths.max():
        _warn(
            f"The series have from {lengths.min()} to {lengths.max()} steps, and with time=None "
            "each is taken to start at once and have no gaps. If that is wrong, they learn from "
            "each other's future, which flatters a backtest. Name a `time` column."
        )


def _differs_from_last(values: Array) -> np.ndarray:
    same = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    return np.append(True, ~same.reshape(len(same), -1).all(axis=1))


def _refuse_stray_blocks(rows: SortedRows) -> None:
    """Several rows of a series and time are a block if that is the rule, and else a mistake."""
    starts = rows.starts_case
    is_new = _differs_from_last(rows.forecasts) | _differs_from_last(rows.y)
    n_blocks = len(np.unique(np.cumsum(starts)[is_new & ~starts]))
    if 2 * n_blocks < starts.sum():
        raise ValueError(
            f"A step is repeated: X has more than one row for {rows.describe(int(starts.argmin()))}"
            ". Drop the duplicate rows, or name what tells them apart in `series` or `target_time`."
        )


def _warn_of_bad_join(rows: SortedRows) -> None:
    """A join on too few keys copies each row of forecasts once for each outcome it meets."""
    blocks = np.cumsum(rows.starts_case)
    order = np.lexsort((np.nansum(rows.forecasts, axis=1), blocks))
    is_copy = ~(_differs_from_last(rows.forecasts[order]) | rows.starts_case)
    # Forecasts that repeat by chance, as zeros do, leave most rows without a copy.
    has_copy = is_copy | np.append(is_copy[1:], False)
    conflicts = is_copy & _differs_from_last(rows.y[order])
    is_in_block = np.bincount(blocks)[blocks] > 1
    if has_copy[is_in_block].mean() >= 0.9 and conflicts.any():
        _warn(
            f"X has several rows for {rows.describe(int(order[conflicts.argmax()]))}, with the "
            "same forecasts and different outcomes, and so for most series and times. A join on "
            "too few keys duplicates rows in this way. They are learned as one block. Check the "
            "join, or name what tells the rows apart in `series` or `target_time`."
        )


def _refuse_differing_outcomes(rows: SortedRows) -> None:
    differs = _differs_from_last(rows.y) & ~rows.starts_case
    if differs.any():
        row = int(differs.argmax())
        raise ValueError(
            f"y differs between the levels of {rows.describe(row)}: {rows.y[row - 1]} and "
            f"{rows.y[row]}. One outcome must repeat over its levels. If these rows are different "
            "forecasts, tell them apart with `series` and `time`."
        )


def warn_of_second_time(settings: CombinerSettings, table: Table) -> None:
    """For a first table that says what time its forecasts are for, with `target_time` not set."""
    used = *settings.keys, *(settings.columns or ())
    # A model may take dates as features.
    others = [c for c in columns_of_times(table, by_value=not settings.models) if c not in used]
    if settings.time is not None:
        pairs = [(settings.time, other) for other in others]
    else:
        pairs = [(others[0], other) for other in others[1:]]
    for first, second in pairs:
        try:
            column = read_times(table, first, "time", None, is_spaced=False)
            target = read_times(table, second, "time", column.scale, is_spaced=False).by_row()
        except ValueError:  # it is no time after all, and the combiner has no use for it
            continue
        time = column.by_row()
        if (time == target).all() or _is_fixed(settings, table, time, target):
            continue
        is_reversed = (target < time).sum() > (target > time).sum()
        has_nowcasts = bool((time == target).any())
        needed = _steps_between(time, target, has_nowcasts)
        if 0 < settings.delay >= needed:  # set with care, and right
            continue
        made, meant = (second, first) if is_reversed else (first, second)
        _warn(_advise(settings, made, meant, needed, has_nowcasts))
        return


def _is_fixed(settings: CombinerSettings, table: Table, time: Ticks, other: Ticks) -> bool:
    """Whether it stands still for each series while time passes, as an opening date does."""
    series, keys = read_series(table, settings.series)
    n_others = number_rows([series, other]).max() + 1
    n_times = number_rows([series, time]).max() + 1
    return bool(n_others == len(keys) < n_times and (other <= time).all())


def _steps_between(time: Ticks, other: Ticks, has_nowcasts: bool) -> int:
    """Each step that lies between the two times of a row could not have known its outcome."""
    timeline, steps = np.unique(time, return_inverse=True)
    # Where the present is still forecast, an outcome is not known at its own target time.
    ahead = timeline.searchsorted(other, side="right" if has_nowcasts else "left") - steps - 1
    behind = steps - timeline.searchsorted(other, side="right")
    return int(np.maximum(ahead, behind).max())


def _advise(
    settings: CombinerSettings, time: Any, target: Any, needed: int, has_nowcasts: bool
) -> str:
    message = (
        f"X has two columns of times, {time!r} and {target!r}, but target_time is not set. Set "
        f"time={time!r}, target_time={target!r}, so that the dates say what was known when."
    )
    if has_nowcasts:
        message += " Set delay to how long after its target time an outcome is known, such as '7D'."
    if needed > settings.delay:
        message += (
            " As it is, outcomes are used before they were known, which flatters a backtest and "
            f"misleads the learners. Set delay={needed} if you would rather count steps."
        )
    return message + " If the second column says nothing of the kind, drop it."
