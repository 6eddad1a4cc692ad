"""Reads a column of times, and puts the times of every call on one scale.

Times whose order would be a guess are refused.
"""

import datetime
import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._input.order import find_misordered_layout, may_start_again
from .._input.parameters import shortlist
from .._input.table import Table
from .._input.text import MONTH_NAME
from ..exceptions import _warn
from .calendar import Calendar, Period
from .method import Indices
from .series import factorize_key
from .tables import NOT_YET, Ticks

NUMBERS = "numbers"
DATES = "dates"
ZONED = "dates with a time zone"
DURATIONS = "durations"
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
TICKS_IN_A_YEAR = 10**12  # of text that has a year and a count
MICROSECOND = 1000  # in nanoseconds
_HOUR = 3600 * 10**9
# So that the target 0.1 + 0.2 is the target 0.3.
_DECIMALS = 9
_UNREADABLE = TypeError, ValueError, OverflowError
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_AROUND_DIGITS = re.compile(r"^[^\d-]\D*|\D+$")
# As in "week 9"; in "2024-W05" and "2024Q1"; and in "11.2023" and "Q1 2024".
_COUNTED = re.compile(r"(?P<before>\D*)(?P<count>\d{1,12})(?P<after>\D*)")
_YEAR_FIRST = re.compile(
    r"(?P<before>\D*)(?P<year>\d{4})(?P<mark>[^\d.]+)(?P<count>\d{1,12})(?P<after>\D*)"
)
_YEAR_LAST = re.compile(
    r"(?P<before>(?:[^\W\d]\D*)?)(?P<count>0?[1-9]|[1-4]\d|5[0-3])(?P<mark>\D{1,2})"
    r"(?P<year>(?:19|20)\d\d)(?P<after>\D*)"
)
_BACKWARDS = re.compile(r"\b(ago|BCE?)$")
_LIKE_A_DATE = re.compile(rf"\d|^({MONTH_NAME}|mon|tue|wed|thu|fri|sat|sun)", re.I)
_ZONE = re.compile(r"[T ]\d.*(Z|[+-]\d\d(:?\d\d)?)$")


@dataclass(frozen=True, slots=True)
class Times:
    """Some distinct times, as they were given."""

    kind: str  # times of different kinds cannot be compared
    ticks: np.ndarray
    unit: int  # nanoseconds in a tick, or 1
    labels: pd.Index


@dataclass(frozen=True, slots=True)
class TimeScale:
    """The first table settles it."""

    kind: str
    unit: int  # nanoseconds in a tick, and 0 if the times are not dates or durations
    utc_offset: int = 0  # in ticks

    @classmethod
    def of(cls, times: Times) -> Self:
        """Microseconds reach further than nanoseconds, which end in the years 1677 and 2262."""
        if times.kind not in (DATES, ZONED, DURATIONS):
            return cls(times.kind, unit=0)
        unit = 1 if times.unit == 1 and (times.ticks % MICROSECOND).any() else MICROSECOND
        offset = times.kind == ZONED and pd.Timestamp(times.labels[0]).utcoffset()
        hours = offset / datetime.timedelta(hours=1) if offset else 0
        return cls(times.kind, unit, utc_offset=round(hours * _HOUR / unit))

    def ordered_ticks(self, times: Times, label: Any) -> Ticks:
        """For when only their order matters."""
        if times.kind != self.kind:
            raise ValueError(
                f"The times cannot be ordered: column {label!r} holds {times.kind}, but held "
                f"{self.kind} before. All the columns of times must be of one kind."
            )
        ticks = times.ticks
        factor = times.unit // self.unit if self.unit else 1
        if not factor:
            return ticks // (self.unit // times.unit)
        if ticks.dtype.kind == "f":
            return ticks.astype(float)
        if max(-int(ticks.min()), int(ticks.max())) * factor >= NOT_YET:
            raise ValueError(f"The times in column {label!r} are out of range: {times.labels}.")
        return ticks.astype(np.int64) * factor

    def spaced_ticks(self, times: Times, label: Any) -> Ticks:
        """For when their differences matter too."""
        ticks = self.ordered_ticks(times, label)
        if "YYYY" in self.kind:
            return _count_across_years(ticks, self.kind, label)
        if ticks.dtype.kind != "f":
            return ticks
        ticks = ticks.round(_DECIMALS)
        are_whole = (ticks == ticks.round()).all() and np.abs(ticks).max() < 2**53
        return ticks.astype(np.int64) if are_whole else ticks

    def delay_in_ticks(self, delay: Any) -> float:
        is_duration = isinstance(delay, pd.Timedelta)
        if not delay:
            return 0
        if is_duration and self.unit:
            return -(-delay.value // self.unit)
        if not is_duration and not self.unit:
            return delay
        wanted = f"a duration, such as '{delay}D' for days" if self.unit else "a number"
        raise ValueError(
            f"With target_time, delay is how long after its target time an outcome is known. The "
            f"times are {self.kind}, so delay must be {wanted}; got {delay!r}."
        )

    def new_calendar(self) -> Calendar:
        hour = _HOUR // self.unit if self.unit else 0
        clock_change = hour if self.kind == ZONED else 0
        return Calendar(Period(24 * hour, clock_change, self.utc_offset))


@dataclass(frozen=True, slots=True)
class TimeColumn:
    scale: TimeScale
    ticks: Ticks  # of the distinct times, in order
    labels: pd.Index  # of the same, as the user gave them
    places: Indices  # of each row among them

    def by_row(self) -> Ticks:
        return self.ticks[self.places]

    def describe(self, row: int | np.integer) -> Any:
        return self.labels[self.places[row]]

    def as_index(self, name: Any) -> pd.Index:
        """The labels, with dates as dates even if they came as text."""
        if self.scale.kind not in (DATES, ZONED) or isinstance(self.labels, pd.DatetimeIndex):
            return self.labels.rename(name)
        unit = "us" if self.scale.unit == MICROSECOND else "ns"
        dates = pd.DatetimeIndex(self.ticks.astype(f"datetime64[{unit}]"), name=name)
        return dates.tz_localize("UTC") if self.scale.kind == ZONED else dates


def read_times(
    table: Table, label: Any, role: str, scale: TimeScale | None, is_spaced: bool
) -> TimeColumn:
    """On the stream's scale, if it has one yet. Unless `is_spaced`, only their order matters."""
    column = table.column(label, role)
    codes, distinct = factorize_key(column, role, label)
    times = None
    if isinstance(column, pd.Categorical) and column.ordered:
        times = _measure_categories(column.categories, distinct, label)
    if times is None:
        try:
            times = Times(*_measure(distinct, scale.kind if scale else None), labels=distinct)
        except _UNREADABLE as error:
            raise _unordered(distinct, label) from error
        _check_against_calendar(times, codes, label)
    scale = scale or TimeScale.of(times)
    ticks = scale.spaced_ticks(times, label) if is_spaced else scale.ordered_ticks(times, label)
    ticks, firsts, places = np.unique(ticks, return_index=True, return_inverse=True)
    return TimeColumn(scale, ticks, distinct[firsts], places[codes])


def due_times(target: Ticks, delay: float) -> Ticks:
    """When the outcomes of these target times are known. The delay is in ticks."""
    if not delay:
        return target
    due = target + delay
    # Each of the three numbers that are compared may have been rounded.
    return due - 2 * 10.0**-_DECIMALS if due.dtype.kind == "f" else due


def warn_of_dates_as_numbers(times: TimeColumn, targets: TimeColumn, label: Any) -> None:
    """202412 and 202501 are in the right order, but do not lie one period apart."""
    if targets.scale.kind != NUMBERS or targets.ticks.dtype.kind == "f":
        return
    hundreds, last_digits = np.divmod(np.concatenate([times.ticks, targets.ticks]), 100)
    has_years = (hundreds >= 1900) & (hundreds < 2200)
    has_months = (hundreds >= 190001) & (hundreds < 220000) & (hundreds % 100 <= 12)
    has_counts = (last_digits >= 1) & (last_digits <= 53)
    if ((has_years | has_months) & has_counts).all() and np.ptp(hundreds):
        _warn(
            f"The times in column {label!r} look like dates written as numbers, such as "
            f"{targets.ticks[-1]}. Horizons and the delay are then miscounted at the end of a "
            "month or a year. Convert both columns with pandas.to_datetime(..., format=...)."
        )


def _count_across_years(ticks: Ticks, kind: str, label: Any) -> Ticks:
    """Text such as "2024-11", "2024Q4" and "2024-W52", as a running count."""
    years, counts = np.divmod(ticks, TICKS_IN_A_YEAR)
    marks = kind.partition("'")[2].replace("YYYY", "").replace("N", "").upper().strip("'-/._ ")
    if marks == "Q" and counts.max() <= 4:
        return 4 * years + counts
    if marks in ("", "M") and counts.max() <= 12:
        return 12 * years + counts
    if marks == "W" and counts.max() <= 53:
        firsts = [datetime.date.fromisocalendar(year, 1, 1).toordinal() for year in years.tolist()]
        return np.array(firsts) // 7 + counts
    raise ValueError(
        f"Column {label!r} holds {kind}, whose periods cannot be counted across years. With "
        "target_time, give the times as dates or as numbers."
    )


def _unordered(times: pd.Index, label: Any, reason: str = "") -> ValueError:
    return ValueError(
        f"The times in column {label!r} cannot be ordered: {shortlist(times.tolist(), 4)}. {reason}"
        "Give them all as numbers, as dates, as ordered categories, or as text in the form "
        "2024-01-31. Convert other text with pandas.to_datetime(..., format=...)."
    )


def _check_against_calendar(times: Times, codes: Indices, label: Any) -> None:
    """Numbers and counts may be dates in disguise, as 31122023 and "w52" are."""
    if len(times.ticks) < 2 or times.kind in (DATES, ZONED, DURATIONS):
        return
    digits = None
    if isinstance(times.labels[0], str):
        digits = [_AROUND_DIGITS.sub("", text) for text in times.labels.tolist()]
        if "YYYY" in times.kind:  # what follows the year may be a day and month, as in 2023-3112
            digits = [re.sub(r"\D+", ".", text) for text in digits]
    if layout := find_misordered_layout(times.ticks, digits):
        reason = f"They look like dates in the form {layout}, which sort wrongly as numbers. "
        if digits is not None:
            raise _unordered(times.labels, label, reason)
        _warn(
            f"The times in column {label!r} are played in their order as numbers: "
            f"{shortlist(np.sort(times.ticks).tolist(), 4)}. {reason}If they are dates, the future "
            "leaks. Read the column as text, and convert it with pandas.to_datetime(..., format=)."
        )
    elif may_start_again(times.ticks, codes):
        first, last = times.labels[[times.ticks.argmin(), times.ticks.argmax()]].tolist()
        _warn(
            f"In column {label!r}, {first!r} is played first and {last!r} last. If the count "
            "starts again after that, the future leaks. Give dates, or ordered categories."
        )


def _measure_categories(categories: pd.Index, used: pd.Index, label: Any) -> Times | None:
    """The `used` ones, in the order given. None if they are to be read as plain values."""
    places = categories.get_indexer(used)
    # That is the order which pandas gives by itself, so it says nothing of time.
    is_sorted = categories.is_monotonic_increasing
    try:
        kind, ticks, unit = _measure(categories)
    except _UNREADABLE:
        if is_sorted and len(used) > 1 and all(_LIKE_A_DATE.search(str(time)) for time in used):
            _warn(
                f"The times in column {label!r} are played in the order of their categories, "
                f"which is alphabetical: {shortlist(categories.tolist(), 4)}. If that is not their "
                "order in time, the future leaks. Convert them with pandas.to_datetime."
            )
        # Places mean the same in every call only while categories are added at the end.
        return Times(f"ordered categories from {categories[0]!r}", places, 1, used)
    if is_sorted:
        return None
    falls = np.flatnonzero(ticks[1:] <= ticks[:-1])
    if len(falls) and kind in (DATES, ZONED):
        _warn(
            f"The categories of column {label!r} are dates, but are not in the order of time. "
            "The dates are followed."
        )
    elif len(falls):
        # The count runs on, so "w1" after "w52" is 53, whichever weeks a later call lists.
        last = falls[0]
        ticks = np.append(ticks[:last], ticks[last] + np.arange(len(ticks) - last))
    return Times(kind, ticks[places], unit, used)


def _measure(times: pd.Index, earlier_kind: str | None = None) -> tuple[str, np.ndarray, int]:
    if times.dtype == object or times.inferred_type == "string":
        values = times.tolist()
        if all(isinstance(value, str) for value in values):
            return _measure_text(values, earlier_kind)
        is_dated = times.inferred_type in ("date", "datetime", "datetime64")
        times = pd.DatetimeIndex(_in_one_zone(values)) if is_dated else pd.Index(values)
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if times.dtype.kind == "M":
        dates = pd.DatetimeIndex(times)
        return ZONED if dates.tz else DATES, dates.asi8, _NANOSECONDS[dates.unit]
    if times.dtype.kind == "m":
        durations = pd.TimedeltaIndex(times)
        return DURATIONS, durations.asi8, _NANOSECONDS[durations.unit]
    ticks = np.asarray(times)
    if times.dtype.kind not in "iuf" or not np.isfinite(ticks).all():
        raise TypeError("They are not all finite numbers, all dates or all text.")
    return NUMBERS, ticks, 1


def _in_one_zone(dates: list[Any]) -> list[pd.Timestamp]:
    stamps = map(pd.Timestamp, dates)
    return [stamp.tz_convert("UTC") if stamp.tz else stamp for stamp in stamps]


def _measure_text(texts: list[str], earlier_kind: str | None) -> tuple[str, np.ndarray, int]:
    are_numbers = all(_NUMBER.fullmatch(text) for text in texts)
    if not (are_numbers and earlier_kind == NUMBERS) and all(map(_YEAR_LAST.fullmatch, texts)):
        return _measure_counts(texts, _YEAR_LAST, "{before}N{mark}YYYY{after}")
    if are_numbers:
        return _measure(pd.Index(pd.to_numeric(texts)))
    if all(re.match(r"\d{4}[-/]\d\d?[-/]\d", text) for text in texts):
        zoned = {bool(_ZONE.search(text)) for text in texts}
        if len(zoned) > 1:
            raise ValueError("Only some have a time zone.")
        return _measure(pd.to_datetime(texts, format="ISO8601", utc=zoned.pop()))
    if all(map(_YEAR_FIRST.fullmatch, texts)):
        return _measure_counts(texts, _YEAR_FIRST, "{before}YYYY{mark}N{after}")
    return _measure_counts(texts, _COUNTED, "{before}N{after}")


def _measure_counts(
    texts: list[str], pattern: re.Pattern[str], template: str
) -> tuple[str, np.ndarray, int]:
    parts = [match.groupdict() for match in map(pattern.fullmatch, texts) if match]
    forms = {template.format_map(part) for part in parts}
    if len(parts) < len(texts) or len(forms) > 1:
        raise ValueError("They are not all of one form that is known.")
    form = forms.pop()
    if _BACKWARDS.search(form):
        raise ValueError("They count backwards.")
    ticks = [int(part.get("year", 0)) * TICKS_IN_A_YEAR + int(part["count"]) for part in parts]
    return f"text of the form {form!r}", np.array(ticks, dtype=np.int64), 1
