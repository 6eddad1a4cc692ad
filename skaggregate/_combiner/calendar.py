"""Counts horizons: the steps on the data's own calendar from a forecast's time to its target.

Most calendars have a `Period`, which also counts steps that no forecast was made for. Others have
none, such as trading days or twice a month. Their steps are the target times that have been seen.
A row's horizon rests on the forecasts up to its own time, so a backtest counts as a live loop does.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from .method import Indices
from .tables import NO_ROWS, Ticks, changes, number_rows

DAYS_IN_A_MONTH = 365.2425 / 12
# Months differ in length, and the last business day may lie before a weekend.
MONTH_TOLERANCE = 5  # days
# Of a period, for times that are fractions.
ROUNDING = 1e-6
# Longer horizons are not told apart.
MAX_HORIZON = 10_000
# While there is one forecast time, a gap of up to this many days, say, means horizons left out.
SMALL_GAP = 6
# A period that fits this many times into the shortest gap is only an accident of odd times.
TOO_FINE = 5
# Of the shortest gap: target times closer than this are one step.
SAME_STEP = 1 / 3

UNKNOWN = 0
RULED_OUT = -1


@dataclass(frozen=True, slots=True)
class Period:
    """In each unit, the greatest common divisor of the gaps between one series' target times."""

    day: int = 0  # in ticks, and 0 if the times are numbers
    clock_change: int = 0  # an hour in ticks, if the times have a zone
    utc_offset: int = 0
    months: int = UNKNOWN
    days: int = UNKNOWN
    ticks: float = UNKNOWN
    has_weekends: bool = False
    first_time: float | None = None
    has_later_times: bool = False
    shortest: float = math.inf  # of the gaps, and of the waits from a forecast to its outcome

    @property
    def length(self) -> float:
        """Its usual length in ticks, or 0 if it is not known."""
        if self.months > 0:
            return self.months * DAYS_IN_A_MONTH * self.day
        if self.days > 0:
            return self.days * self.day
        return self.ticks

    @property
    def is_too_fine(self) -> bool:
        return 0 < TOO_FINE * self.length <= self.shortest < math.inf

    def follow(
        self, time: Ticks, target: Ticks, gaps: Ticks, delay: float
    ) -> list[tuple[int, Self]]:
        """Cut rows that are sorted by time into runs: each one's length, and the period then."""
        refined = self._refined(time, target, gaps, delay)
        if refined == self or time[0] == time[-1]:
            return [(len(time), refined)]
        # The first time nearly always shows something new, and later ones seldom do.
        last = time[0] if not self.has_later_times else time[(len(time) - 1) // 2]
        cut = time.searchsorted(last, side="left" if last == time[-1] else "right")
        runs = self.follow(time[:cut], target[:cut], gaps[:cut], delay)
        return runs + runs[-1][1].follow(time[cut:], target[cut:], gaps[cut:], delay)

    def count(self, time: Ticks, target: Ticks, delay: float = 0) -> Indices:
        """The periods from each time to its target, and those in `delay`. Both are rounded up."""
        leads = target - time
        period = self._best_guess(leads)
        counts = period._count(leads)
        if period._has_business_days():
            ends = self._days(target) + np.timedelta64(1, "D")
            counts = np.busday_count(ends - counts.astype("m8[D]"), ends)
        if period.months > 0:
            # The first of a month is ahead of any day in the month before, however late.
            days = self._days(target)
            months = days.astype("M8[M]")
            apart = (months - self._days(time).astype("M8[M]")).astype(np.int64)
            counts = np.where(days == months, -(-apart // period.months), counts)
        return counts + period._count(np.array([delay])) if delay else counts

    def _refined(self, time: Ticks, target: Ticks, gaps: Ticks, delay: float) -> Self:
        first_time = time[0].item() if self.first_time is None else self.first_time
        has_weekends = self.has_weekends
        if self.day and not has_weekends:
            has_weekends = not np.is_busday(self._days(pd.unique(target))).all()
        gaps = _distinct_lengths(gaps)
        return replace(
            self._dividing(gaps),
            has_weekends=has_weekends,
            first_time=first_time,
            has_later_times=self.has_later_times or bool(time[-1] != first_time),
            shortest=min(self.shortest, float(gaps.min(initial=(target - time).min() + delay))),
        )

    def _dividing(self, gaps: Ticks) -> Self:
        """With a period that also fits these gaps."""
        if not len(gaps):
            return self
        if gaps.dtype.kind == "f" or isinstance(self.ticks, float):  # fractions have no divisor
            return replace(self, ticks=float(gaps.min(initial=self.ticks or math.inf)))
        ticks = math.gcd(self.ticks, int(np.gcd.reduce(gaps)))
        if not self.day:
            return replace(self, ticks=ticks)
        month = DAYS_IN_A_MONTH * self.day
        return replace(
            self,
            months=_common_divisor(self.months, gaps, month, MONTH_TOLERANCE * self.day),
            days=_common_divisor(self.days, gaps, self.day, self.clock_change),
            ticks=ticks,
        )

    def _best_guess(self, leads: Ticks) -> Self:
        """Where the evidence is thin, prefer the periods that people use."""
        if self.has_later_times and self.ticks:
            return self
        guess = self if self.ticks else self._dividing(_distinct_lengths(leads))
        if guess.months > 0:
            return replace(guess, months=_usual_period(guess.months, [12, 3, 1]))
        if guess.days > 0:
            return replace(guess, days=_usual_period(guess.days, [7, 1]))
        if isinstance(guess.ticks, float):
            return guess
        return replace(guess, ticks=_usual_period(guess.ticks, [self.day // 24 or 1]) or 1)

    def _has_business_days(self) -> bool:
        """The only gap so far may be that from a Friday to a Monday."""
        return self.months <= 0 and self.days in (1, 3) and not self.has_weekends

    def _count(self, durations: Ticks) -> Indices:
        """In periods, rounded up. For business days it counts every day."""
        length = self.day if self._has_business_days() else self.length
        tolerance = ROUNDING * length
        if self.months > 0:
            tolerance = MONTH_TOLERANCE * self.day
        elif self.days > 0:
            tolerance += self.clock_change
        counts = np.ceil((durations - tolerance) / length)
        return counts.clip(-2.0 * MAX_HORIZON, 2.0 * MAX_HORIZON).astype(np.int64)

    def _days(self, times: Ticks) -> np.ndarray:
        """Local dates. Midnight stays in its day when the clocks change."""
        return ((times + (self.utc_offset + self.clock_change)) // self.day).astype("M8[D]")


@dataclass(frozen=True, slots=True)
class Calendar:
    """It is *uneven* while the period has split the horizons into more than the steps have.

    Only a forecast whose target has been reached is evidence of that. Before then, the target times
    that are missing on its way may still come.
    """

    period: Period
    targets: Ticks = field(default_factory=lambda: NO_ROWS)  # the recent ones, in order
    earliest: float = math.inf  # of all the targets
    # The distinct forecasts whose targets have not been reached.
    open_time: Ticks = field(default_factory=lambda: NO_ROWS)
    open_target: Ticks = field(default_factory=lambda: NO_ROWS)
    # The horizons that each way of counting has given, with the first target that had each.
    in_periods: dict[int, float] = field(default_factory=dict)
    in_steps: dict[int, float] = field(default_factory=dict)

    @property
    def is_uneven(self) -> bool:
        return len(self.in_periods) > len(self.in_steps) or self.period.is_too_fine

    @property
    def step_length(self) -> float:
        return self.period.shortest if self.is_uneven else self.period.length

    def horizons(self, time: Ticks, target: Ticks, steps: Indices | None = None) -> Indices:
        """Old rows must bring their `steps`, as the target times of their day are forgotten."""
        if not self.is_uneven:
            steps = self.period.count(time, target)
        elif steps is None:
            steps = self.count_steps(time, target)
        return steps.clip(-MAX_HORIZON, MAX_HORIZON)

    def count_steps(self, time: Ticks, target: Ticks) -> Indices:
        """The target times after each time, up to its own target. Close ones count as one."""
        steps = self.targets
        near = SAME_STEP * self.period.shortest
        is_apart = steps[1:] - steps[:-1] > near
        if not is_apart.all():
            starts = np.append(True, is_apart)
            firsts = steps[starts][starts.cumsum() - 1]
            # A long chain of close times is no one step: it comes from series that are offset.
            steps = steps[starts | np.isin(firsts, firsts[steps - firsts > near])]
        # A step is reached once the time is near it. Whole ticks stay exact, however large.
        reached = steps - (near if steps.dtype.kind == "f" else int(near))
        return reached.searchsorted(target, side="right") - reached.searchsorted(time, side="right")

    def follow(self, time: Ticks, target: Ticks, gaps: Ticks, delay: float) -> tuple[Self, Indices]:
        """Learn from rows that are sorted by time. `gaps` lie between target times of one series.

        Also returns each row's steps ahead of the newest outcome that could be known.
        """
        runs = self.period.follow(time, target, gaps, delay)
        period = runs[-1][1]
        in_periods = self.in_periods if period.length == self.period.length else {}
        calendar = replace(self, period=period, in_periods=in_periods)
        calendar = calendar.seeing(time, target)._judging(time, target)
        counts = np.empty(len(time), dtype=np.int64)
        is_uneven = _n_seen(calendar.in_periods, time) > _n_seen(calendar.in_steps, time)
        run = slice(0, 0)
        for length, period in runs:
            run = slice(run.stop, run.stop + length)
            counts[run] = period.count(time[run], target[run], delay)
            is_uneven[run] |= period.is_too_fine
        if is_uneven.any():
            counts = np.where(is_uneven, calendar.count_steps(time - delay, target), counts)
        return calendar, np.minimum(counts, MAX_HORIZON)

    def seeing(self, time: Ticks, target: Ticks) -> Self:
        earliest = min(self.earliest, target.min().item())
        # The first forecasts may be for far ahead. The steps on their way are their own times.
        targets = np.concatenate([self.targets, target, time[time < earliest]])
        return replace(self, targets=np.sort(pd.unique(targets)), earliest=earliest)

    def since(self, time: float) -> Self:
        """Without the targets that no forecast from this time on needs."""
        return replace(self, targets=self.targets[max(self.targets.searchsorted(time) - 1, 0) :])

    def _judging(self, time: Ticks, target: Ticks) -> Self:
        """With the evidence of the forecasts whose targets these rows reach."""
        newest = time[-1]
        time = np.concatenate([self.open_time, time])
        target = np.concatenate([self.open_target, target])
        is_distinct = changes(np.maximum.accumulate(number_rows([time, target])))
        is_open = is_distinct & (target > newest)
        reached = time[is_distinct & ~is_open], target[is_distinct & ~is_open]
        return replace(
            self,
            open_time=time[is_open],
            open_target=target[is_open],
            in_periods=_first_targets(self.period.count(*reached), reached[1]) | self.in_periods,
            in_steps=_first_targets(self.count_steps(*reached), reached[1]) | self.in_steps,
        )


def _n_seen(horizons: dict[int, float], time: Ticks) -> Indices:
    return np.array(sorted(horizons.values()), dtype=time.dtype).searchsorted(time, side="right")


def _first_targets(horizons: Indices, target: Ticks) -> dict[int, float]:
    newest_first = target.argsort()[::-1]
    return dict(zip(horizons[newest_first].tolist(), target[newest_first].tolist(), strict=True))


def _distinct_lengths(gaps: Ticks) -> Ticks:
    gaps = np.abs(pd.unique(gaps))
    return gaps[gaps > 0]


def _common_divisor(divisor: int, gaps: Ticks, unit: float, tolerance: float) -> int:
    counts = np.rint(gaps / unit)
    misfits = np.abs(gaps - counts * unit) > tolerance + ROUNDING * unit
    if divisor == RULED_OUT or misfits.any() or not counts.all():
        return RULED_OUT
    return math.gcd(divisor, int(np.gcd.reduce(counts.astype(np.int64))))


def _usual_period(gap: int, usual: list[int]) -> int:
    for period in usual:
        if gap % period == 0 and gap <= SMALL_GAP * period:
            return period
    return gap
