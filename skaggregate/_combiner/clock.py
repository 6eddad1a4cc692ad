"""The clock, which says when each outcome is due: from then on a forecast may draw on it.

A forecast is pending until its outcome is both given and due. It is learned from only when a later
forecast may draw on it, so the order of learning follows from the times, and not from the calls.
With `target_time` an outcome is due at a stated time, and without it steps are counted.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from .calendar import Calendar
from .method import Indices
from .tables import NEVER, NO_ROWS, NOT_YET, Forecasts, Ticks, changes
from .times import due_times

# A forecast waits this long past its due time for an outcome: the longer of the two.
WAIT_IN_STEPS = 100
WAIT_IN_LONGEST_HORIZONS = 10
# A gap of so many times the longest recent one may be a mistyped date, until more times follow it.
LEAP = 10
TIMES_TO_TRUST_A_LEAP = 10
RECENT_TIMES = 64

# Months differ in length by a ninth.
SAME_GAP = 1.2
# Fewer gaps may all be long by chance, in a series that only has rows missing.
GAPS_TO_JUDGE = 8
# On a shared calendar, more than this share of the steps have a series of the step before.
LEAST_CARRIED_ON = 1 / 8


@dataclass(kw_only=True)
class Clock:
    """Its methods assign to its fields, so they are for the clock of a draft."""

    delay: float
    recent: Ticks = field(default_factory=lambda: NO_ROWS)  # the newest times of forecasts
    now: float = NEVER  # the newest of them, short of a leap that is not yet trusted
    learned_until: float = NEVER  # the latest due time of any outcome that was learned
    calendar: Calendar | None = None  # only dates have horizons
    # Format 1 learned outcomes at once. For this many steps its state knows more than is due.
    steps_learned_early: int = 0

    def due(self, rows: Forecasts, new: Forecasts) -> tuple[Ticks, Ticks]:
        """When the outcomes of the pending rows are known, and those of the new rows."""
        raise NotImplementedError

    def has_given_up(self, rows: Forecasts, time: float, last_times: Ticks) -> np.ndarray:
        """Whether each row has waited long enough, should its outcome still be missing."""
        raise NotImplementedError

    def knows(self, rows: Forecasts) -> np.ndarray:
        """Whether the next forecast would draw on each row's outcome."""
        return ~np.isnan(rows.y)

    def for_predicting(self, new: Forecasts, last_times: Ticks) -> Forecasts:
        """The rows at the times when `predict` issues them. `last_times` are their series'."""
        return new

    def advance(self, new: Forecasts) -> None:
        times = new.time[changes(new.time)][-RECENT_TIMES:]
        times = np.sort(np.concatenate([self.recent, times]))
        self.recent = times[changes(times)][-RECENT_TIMES:]
        gaps = self.recent[1:] - self.recent[:-1]
        is_leap = gaps[1:] / LEAP > np.maximum.accumulate(gaps[:-1])
        is_leap[:-TIMES_TO_TRUST_A_LEAP] = False
        self.now = self.recent[is_leap.argmax() + 1 if is_leap.any() else -1].item()

    def undo_leap(self) -> None:
        """A series has come back from beyond `now`, so those times were mistaken."""
        self.recent = self.recent[self.recent <= self.now]
        self.learned_until = min(self.learned_until, self.now)


@dataclass(kw_only=True)
class DateClock(Clock):
    """An outcome is due `delay` ticks after its target time."""

    calendar: Calendar

    def due(self, rows: Forecasts, new: Forecasts) -> tuple[Ticks, Ticks]:
        return due_times(rows.target, self.delay), due_times(new.target, self.delay)

    def has_given_up(self, rows: Forecasts, time: float, last_times: Ticks) -> np.ndarray:
        return rows.target < min(time, self.now) - self.patience(rows)

    def knows(self, rows: Forecasts) -> np.ndarray:
        return ~np.isnan(rows.y) & (due_times(rows.target, self.delay) <= self.now)

    def patience(self, rows: Forecasts) -> float:
        """How long after its target time an outcome is still of use."""
        longest_lead = float((rows.target - rows.time).max(initial=0))
        wait = WAIT_IN_STEPS * self.calendar.step_length
        return self.delay + max(wait, WAIT_IN_LONGEST_HORIZONS * longest_lead)


@dataclass(kw_only=True)
class StepClock(Clock):
    """An outcome is due `delay` + 1 steps after its forecast.

    While the series share a calendar, every time in the table is a step. If times lie closer than
    those of any one series, the calendars are offset. A later time then proves nothing about
    another series' outcome, so each series counts only its own steps. So does a series that is
    slower than the rest, as a weekly one among daily ones.
    """

    delay: int
    # The shortest gaps so far between two times.
    gap_within_series: float = math.inf
    gap_overall: float = math.inf
    slow_series: Indices = field(default_factory=lambda: NO_ROWS)  # of the newest call

    @property
    def is_offset(self) -> bool:
        return self.gap_within_series > SAME_GAP * self.gap_overall

    def due(self, rows: Forecasts, new: Forecasts) -> tuple[Ticks, Ticks]:
        """NOT_YET if that step has not come. All the steps still to be counted have rows here."""
        time = np.concatenate([rows.target, new.target])
        timeline = np.unique(time[changes(time)])
        steps = timeline.searchsorted(time)
        n_steps = len(timeline)
        overall = np.minimum.accumulate(np.append(self.gap_overall, np.diff(timeline)))
        due = np.minimum(steps + (self.delay + 1), n_steps)

        # Closer times than ever before are the only sign that a shared calendar has ended.
        if len(self.slow_series) or self.gap_within_series > SAME_GAP * overall[-1]:
            series = np.concatenate([rows.series, new.series])
            own_due, own_gaps = _count_own_steps(series, steps, timeline, self.delay)
            within_series = np.minimum.accumulate(np.minimum(own_gaps, self.gap_within_series))
            shared_steps = np.append(np.flatnonzero(within_series <= SAME_GAP * overall), n_steps)
            due = shared_steps[shared_steps.searchsorted(due)]
            due[np.isin(series, self.slow_series)] = n_steps
            due = np.minimum(own_due, due)
            self.gap_within_series = float(within_series[-1])
            self.gap_overall = float(overall[-1])
        due = np.append(timeline, NOT_YET)[due]
        return due[: len(rows)], due[len(rows) :]

    def has_given_up(self, rows: Forecasts, time: float, last_times: Ticks) -> np.ndarray:
        """A row that comes again after all, past the wait, is issued anew."""
        timeline, steps = np.unique(rows.time, return_inverse=True)
        is_too_old = len(timeline) - steps > self.delay + 1 + WAIT_IN_STEPS
        return is_too_old | (rows.time <= last_times[rows.series])

    def for_predicting(self, new: Forecasts, last_times: Ticks) -> Forecasts:
        """An outcome that was given is known, so it is held back only from its own step."""
        self.delay = 0
        self.slow_series = NO_ROWS
        # Nor is anything held back from the past.
        is_past = (new.time <= last_times) | (new.time[0] < self.now and not self.is_offset)
        if not np.count_nonzero(is_past):
            return new
        moments = np.where(is_past, NOT_YET, new.time)
        return new.having(time=moments).take(moments.argsort(kind="stable"))

    def advance(self, new: Forecasts) -> None:
        super().advance(new)
        self.slow_series = _find_slow_series(new.series, changes(new.time).cumsum() - 1)


@dataclass(kw_only=True)
class RowClock(StepClock):
    """With no column of times, the steps are numbered: each series' next row is its next step."""

    def due(self, rows: Forecasts, new: Forecasts) -> tuple[Ticks, Ticks]:
        return rows.target + (self.delay + 1), new.target + (self.delay + 1)

    def for_predicting(self, new: Forecasts, last_times: Ticks) -> Forecasts:
        self.delay = 0
        return new

    def advance(self, new: Forecasts) -> None:
        self.now = new.time.item(-1)


def _find_slow_series(series: Indices, steps: Indices) -> Indices:
    """Of one call's rows, sorted by step: those that regularly skip steps, and always do.

    If hardly any step carries on from the one before, it is all of them. Coarse time stamps that
    wander look like this, and their shortest gaps are then as short as any by chance.
    """
    if steps[-1] < 2 * GAPS_TO_JUDGE:
        return NO_ROWS
    order = series.argsort(kind="stable")
    ordered_series = series[order]
    ordered_steps = steps[order]
    gaps = np.diff(ordered_steps, prepend=0)
    is_gap = (gaps > 0) & ~changes(ordered_series)
    owners = ordered_series[is_gap]
    gaps = gaps[is_gap]
    carrying_on = ordered_steps[is_gap][gaps == 1]
    if len(np.unique(carrying_on)) < LEAST_CARRIED_ON * steps[-1]:
        return np.unique(series)
    n_gaps = np.bincount(owners)
    shortest = np.full(len(n_gaps), steps[-1])
    np.minimum.at(shortest, owners, gaps)
    n_regular = np.bincount(owners, gaps <= SAME_GAP * shortest[owners])
    return np.flatnonzero((shortest > 1) & (n_regular >= np.maximum(GAPS_TO_JUDGE, n_gaps / 2)))


def _count_own_steps(
    series: Indices, steps: Indices, timeline: Ticks, delay: int
) -> tuple[Indices, np.ndarray]:
    """Each row's due step by its own series, and the shortest gap of a series up to each step."""
    n_steps = len(timeline)
    pairs, rows = np.unique(series * n_steps + steps, return_inverse=True)
    series, steps = np.divmod(pairs, n_steps)

    later = delay + 1
    due_steps = np.full(len(pairs), n_steps)
    due_steps[:-later] = np.where(series[later:] == series[:-later], steps[later:], n_steps)

    followers = np.flatnonzero(~changes(series))
    gaps = timeline[steps[followers]] - timeline[steps[followers - 1]]
    shortest = np.full(n_steps, np.inf)
    np.minimum.at(shortest, steps[followers], gaps.astype(float))
    return due_steps[rows], shortest
