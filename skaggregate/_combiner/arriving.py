"""Sorts out what a call brings: which forecasts are new, and which forecasts its outcomes are for.

Each function works on a draft memory.
"""

import numpy as np
import pandas as pd

from .._engine.jit import Array
from .._game.notices import warn_of_skipped_rows
from .._input.parameters import shortlist
from ..exceptions import _warn
from .clock import DateClock
from .inputs import GivenOutcomes, SortedRows
from .memory import LONGEST_STALL, N_CLOSED, N_REVISED, STALL, Memory
from .method import Indices
from .tables import NEVER, Closed, Forecasts, Outcomes, Ticks, assigned, find_rows, look_up
from .times import due_times

# As many closed forecasts are kept as are pending, within these limits.
FEWEST_CLOSED = 100_000
MOST_CLOSED = 1_000_000
# The outcomes of fewer target times may only be late.
UNMATCHED_TARGETS_TO_WARN = 3
# A series' updates on end with outcomes overdue. Outcomes that come once a week stay below it.
STALL_TO_WARN = 10
# A revision is large beyond this many times the range of recent outcomes, and this share of them.
LARGE_IN_RANGES = 3
LARGE_SHARE = 0.5


def place_on_clock(memory: Memory, rows: SortedRows) -> Forecasts:
    """The rows with the stream's own places and times."""
    places = np.arange(len(rows))
    zeros = np.zeros(len(rows), dtype=np.int64)  # adding to it is quicker than np.full
    series = memory.admit(rows.keys)[rows.series]
    time = rows.time.by_row() if rows.time else rows.steps + _first_step(memory, series)
    levels = rows.levels
    if rows.layout.has_blocks:
        levels = places - np.maximum.accumulate(places * rows.starts_case)
    return Forecasts(
        series=series,
        target=rows.target.by_row() if rows.target else time,
        y=rows.y,
        time=time,
        levels=levels,
        steps_ahead=zeros + (1 if rows.target else 1 + memory.settings.delay),
        sample_weight=np.ones(len(rows)) if rows.sample_weight is None else rows.sample_weight,
        place=places,
    )


def _first_step(memory: Memory, series: Indices) -> int:
    """With no times, a call carries on the newest step if none of its series is in it yet."""
    now = memory.clock.now
    if now == NEVER:
        return 0
    is_next = not memory.settings.series or (memory.series.last_time[series] == now).any()
    return int(now) + bool(is_next)


def select_new(memory: Memory, rows: SortedRows, new: Forecasts, last_times: Ticks) -> Forecasts:
    """The rows that are not history. They move the clock, and their series' last times."""
    clock = memory.clock
    is_old = new.time <= last_times
    is_final = np.ones(len(new), dtype=bool) if rows.target else _find_steps_taken(rows)
    if np.count_nonzero(is_old):
        # A series whose last time lay beyond a leap may come back: that time was mistyped.
        is_back = (clock.now <= new.time) & (new.time < last_times) & is_final
        if rows.target:
            is_history = _find_history(memory, rows, new, last_times)
        else:
            is_history = is_old & ~is_back
            _refuse_repeated_steps(rows, is_history & is_final)
        if (is_back & ~is_history).any():
            clock.undo_leap()
        new = new.where(~is_history)
        is_final = is_final[~is_history]
    if len(new):
        clock.advance(new)
        last = new.where(is_final)
        # The rows are in order of time, and the last of a series' values is the one assigned.
        last_time = assigned(memory.series.last_time, last.series, last.time)
        memory.series = memory.series.having(last_time=last_time)
    return new


def _find_steps_taken(rows: SortedRows) -> np.ndarray:
    """Where steps are counted: the rows that cannot come again."""
    has_outcome = ~np.isnan(rows.y)
    teaches = has_outcome & ~np.isnan(np.fmax.reduce(rows.forecasts, axis=1))
    warn_of_skipped_rows(int(np.count_nonzero(has_outcome) - np.count_nonzero(teaches)))
    # With no times, a row takes up its step even with no outcome.
    return teaches | (rows.time is None)


def _find_history(
    memory: Memory, rows: SortedRows, new: Forecasts, last_times: Ticks
) -> np.ndarray:
    """With `target_time`: the rows that came before, but for those of a series' newest time."""
    is_pending = find_cases(new, among=memory.pending) >= 0
    is_closed = find_cases(new, among=memory.closed) >= 0
    is_too_old = (new.time <= last_times) & (new.target <= memory.closed_after) & ~is_pending
    is_doubtful = is_too_old
    if is_too_old.any() and (is_pending | is_closed).any():
        # History may be sent again, but a series cannot have more of it than ever came.
        n_past = np.bincount(new.series[is_too_old | is_closed], minlength=len(memory.series))
        is_doubtful = is_too_old & (n_past > memory.series.totals[:, N_CLOSED])[new.series]
    if is_doubtful.any():
        _warn(
            f"{is_doubtful.sum():,} row(s), from {rows.describe(is_doubtful.argmax())} on, are "
            "older than any that are remembered, so they are taken for history and left out. To "
            "learn from forecasts that were never sent before, call fit on the whole history."
        )
    if rows.sample_weight is not None:  # a weight may come with its outcome
        twins = find_twins(memory.pending, new)
        has_twin = twins >= 0
        weights = assigned(
            memory.pending.sample_weight, twins[has_twin], new.sample_weight[has_twin]
        )
        memory.pending = memory.pending.having(sample_weight=weights)
    return np.where(is_pending, new.time < last_times, is_closed | is_too_old)


def find_cases(rows: Closed, among: Closed) -> Indices:
    """For each row, the place of a row of the same series, time and target, or -1."""
    keys = [rows.series, rows.time, rows.target]
    return find_rows(keys, among=[among.series, among.time, among.target])


def find_twins(pending: Forecasts, new: Forecasts) -> Indices:
    """For each new row, the place of its earlier copy, or -1."""
    keys = [new.series, new.time, new.target, new.levels]
    return find_rows(keys, among=[pending.series, pending.time, pending.target, pending.levels])


def _refuse_repeated_steps(rows: SortedRows, is_repeated: np.ndarray) -> None:
    if is_repeated.any():
        raise ValueError(
            f"A step is repeated or out of order: {rows.describe(is_repeated.argmax())} is at or "
            "before the last time already learned for that series. Nothing was learned from this "
            "call. Pass only later times, or call fit to start afresh."
        )


# Outcomes, which come apart from their forecasts only with `target_time`


def take_in_outcomes(memory: Memory, given: GivenOutcomes) -> None:
    """Hand them to the pending forecasts, and keep them for new ones. The newest value counts."""
    table = given.table
    places = memory.find(given.keys)
    # A series gets room before its first forecast only if it has an outcome to keep.
    is_early = due_times(table.target, memory.clock.delay) > memory.clock.now
    joining = np.unique(table.series[is_early & (places[table.series] < 0)])
    places[joining] = memory.admit([given.keys[i] for i in joining.tolist()])
    table = table.having(series=places[table.series])
    table = table.where(table.series >= 0)

    memory.pending = memory.pending.having(y=look_up(table, memory.pending))
    early = memory.early
    is_kept = find_rows([early.series, early.target], among=[table.series, table.target]) < 0
    memory.early = early.where(is_kept).followed_by(table)
    _count_revisions(memory, look_up(table, memory.closed))


def _count_revisions(memory: Memory, y: Array) -> None:
    """Of outcomes that were learned. What they taught cannot be taken back."""
    closed = memory.closed
    is_revised = (y != closed.y) & ~np.isnan(closed.y)
    if not is_revised.any():
        return
    memory.closed = closed.having(y=y)
    table = pd.DataFrame({"series": closed.series, "target": closed.target, "old": closed.y})
    table = table.assign(new=y)[np.isin(closed.series, closed.series[is_revised])].dropna()
    table = table.drop_duplicates(["series", "target"]).set_index("series")[["old", "new"]]
    revised = table[table["old"] != table["new"]]
    memory.count_for_series(revised.index.to_numpy(), N_REVISED)

    # The wrong value may be the old or the new, so the calmer of the two versions sets the limit.
    ranges = table.groupby("series").max() - table.groupby("series").min()
    limits = np.maximum(
        LARGE_IN_RANGES * ranges, LARGE_SHARE * table.abs().groupby("series").mean()
    )
    limits = limits.where(limits > 0).min(axis=1)[revised.index].to_numpy()
    large = revised[(revised["new"] - revised["old"]).abs().to_numpy() > limits]
    if len(large):
        _warn(
            f"{len(large):,} outcome(s) were corrected by far more than their series varies, after "
            f"they had been learned: the first from {large['old'].iloc[0]:g} to "
            f"{large['new'].iloc[0]:g}, in series {_name_series(memory, large.index[:1])}. The "
            "weights and the summary keep the old values. To undo that, call fit on the corrected "
            "history. If outcomes are often wrong at first, set delay to when they are final."
        )


def attach_outcomes(memory: Memory, new: Forecasts, are_all_early: bool) -> Forecasts:
    """With every outcome that has been given for these rows."""
    y = look_up(memory.early, new)
    if not are_all_early:
        for earlier in (memory.closed, memory.pending):
            known = look_up(earlier.where(~np.isnan(earlier.y)), new.having(y=y))
            y = np.where(np.isnan(y), known, y)
    return new.having(y=y)


def close(memory: Memory, clock: DateClock, rows: Forecasts) -> None:
    """Note the forecasts that wait no longer, and forget the oldest of those."""
    memory.count_for_series(rows.series, N_CLOSED)
    rows = rows.where(rows.starts_case())
    closed = memory.closed.followed_by(Closed(rows.series, rows.target, rows.y, rows.time))
    is_kept = closed.target >= clock.now - clock.patience(rows)
    is_kept[: -min(max(FEWEST_CLOSED, len(memory.pending)), MOST_CLOSED)] = False
    if not is_kept.all():
        newest_lost = min(closed.target[~is_kept].max().item(), clock.now)
        memory.closed_after = max(memory.closed_after, newest_lost)
    first = is_kept.argmax()  # as a rule the rest can stay where they are
    memory.closed = closed.cut(slice(first, None)).where(is_kept[first:])


def drop_past_outcomes(memory: Memory, clock: DateClock) -> None:
    """Keep those that a later forecast can be for, and no series that had only the others."""
    early = memory.early
    last_times = memory.series.last_time[early.series]
    due = due_times(early.target, clock.delay)
    is_kept = due > clock.now
    # A series that reports late has yet to forecast times that are past for the others.
    if (is_late := ~is_kept & (due > last_times) & (last_times > NEVER)).any():
        is_kept |= is_late & (early.target >= clock.now - clock.patience(memory.pending))
    memory.early = early.where(is_kept)
    if len(never_forecast := early.series[~is_kept & (last_times == NEVER)]):
        unused = set(np.setdiff1d(never_forecast, memory.early.series).tolist())
        memory.drop_keys({key for key, place in memory.places.items() if place in unused})


def warn_if_none_match(memory: Memory, given: Outcomes) -> None:
    """Outcomes dated by the month's end never meet forecasts dated by its start."""
    pending = memory.pending
    clock = memory.clock
    if clock.learned_until >= clock.now or not np.isnan(pending.y).all():
        return
    due = due_times(pending.target, clock.delay)
    is_overdue = (clock.learned_until < due) & (due <= memory.series.last_time[pending.series])
    overdue = np.unique(pending.target[is_overdue & (due <= clock.now)])
    if len(overdue) >= UNMATCHED_TARGETS_TO_WARN and (given.target > overdue[0]).any():
        settings = memory.settings
        _warn(
            "No outcome so far has the target time and series of a recent forecast, so nothing is "
            f"being learned. Write the columns {[*settings.series, settings.target_time]} in the "
            "same way in both tables."
        )


def warn_if_outcomes_have_stopped(memory: Memory, before: Memory) -> None:
    """Count the updates that bring a series a later time while its outcomes are overdue.

    Learning starts that count again. A stall of up to twice an earlier one is taken for habit.
    """
    pending = memory.pending
    last_times = memory.series.last_time
    is_overdue = due_times(pending.target, memory.clock.delay) <= last_times[pending.series]
    waiting = np.unique(pending.series[is_overdue & np.isnan(pending.y)])
    waiting = waiting[waiting < len(before.series)]
    waiting = waiting[last_times[waiting] != before.series.last_time[waiting]]
    if not len(waiting):
        return
    memory.count_for_series(waiting, STALL)
    totals = memory.series.totals[waiting]
    stopped = waiting[totals[:, STALL] == np.maximum(STALL_TO_WARN, 2 * totals[:, LONGEST_STALL])]
    if len(stopped):
        which = f" for series {_name_series(memory, stopped)}" if memory.settings.series else ""
        _warn(
            f"The outcomes have stopped{which}: none has come in {STALL_TO_WARN} updates or more, "
            "though some are due, so nothing is being learned. Pass them as update(forecasts, "
            "outcomes). If they always take this long, set delay to say so."
        )


def _name_series(memory: Memory, places: Indices | pd.Index) -> str:
    chosen = set(places.tolist())
    return shortlist([key for key, place in memory.places.items() if place in chosen])
