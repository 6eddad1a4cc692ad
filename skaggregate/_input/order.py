"""Notices rows that would be learned in the wrong order, so that the future leaks into the past.

A pandas index may contradict the order of the rows; no other container has row labels. And times
may sort in another order as numbers than they do in the calendar.
"""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import _warn
from .table import index_of
from .text import as_dates

# Row labels

_IF_MEANT = "If the order is meant, drop the dates with reset_index(drop=True)."


def counts_from_zero(index: pd.Index) -> bool:
    if isinstance(index, pd.RangeIndex):
        return index.start == 0 and index.step == 1
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def with_levels_of(index: pd.Index, reference: pd.Index) -> pd.Index:
    """Undo a swap of levels, and drop those that a groupby has put in front."""
    if not isinstance(index, pd.MultiIndex) or index.nlevels < reference.nlevels:
        return index
    names = list(reference.names)
    if None not in names and all(list(index.names).count(name) == 1 for name in names):
        levels = [index.get_level_values(name) for name in names]
        if len(levels) == 1:
            return levels[0]
        return pd.MultiIndex.from_arrays(levels)
    return index.droplevel(list(range(index.nlevels - reference.nlevels)))


def label_codes(first: pd.Index, second: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """A number for each label of the two indexes, the same where the labels are."""
    if first.dtype != second.dtype or first.nlevels != second.nlevels:
        first = first.to_flat_index().astype(object)
        second = second.to_flat_index().astype(object)
    codes, _ = first.append(second).factorize()
    return codes[: len(first)], codes[len(first) :]


def are_reordered(first: np.ndarray, second: np.ndarray) -> bool:
    return not np.array_equal(first, second) and np.array_equal(np.sort(first), np.sort(second))


def warn_if_y_is_reordered(X: Any, y: Any, what: str = "X", name: str = "y") -> None:
    """Warn if y's index is X's in another order, since rows are matched by position."""
    if not isinstance(y, (pd.Series, pd.DataFrame)) or len(theirs := y.index) < 2:
        return
    ours = index_of(X)
    if ours is None or len(ours) != len(theirs) or ours.equals(theirs):
        return
    if are_reordered(*label_codes(ours, with_levels_of(theirs, ours))):
        _warn(
            f"{name} has the index of {what} in another order, but rows are matched by position. "
            f"To match them by label, pass {name}.loc[{what}.index]. If the order is right, pass "
            f"{name}.to_numpy()."
        )


def warn_if_dates_run_backwards(X: Any, y: Any = None) -> None:
    """For rows that are learned in the order given."""
    dates, _ = _dates_of_rows(X, y)
    if dates is None or dates.is_monotonic_increasing:
        return
    row = int(np.argmax(dates[1:] < dates[:-1]))
    _warn(
        f"The index holds dates that are out of order: {dates[row + 1]} follows {dates[row]}. "
        "Rows are learned in the order given, so the future leaks into the past. Sort them by "
        f"date, as with sort_index(). {_IF_MEANT}"
    )


def warn_if_dates_contradict_steps(X: Any, y: Any, steps: np.ndarray) -> None:
    """For rows whose steps were counted, for want of a time column. `steps` is in X's order."""
    dates, dated_rows = _dates_of_rows(X, y)
    if dates is None:
        return
    steps = steps[dated_rows]
    ranks = pd.factorize(dates, sort=True)[0]
    order = np.lexsort((ranks, steps))
    moves = np.diff(ranks[order])
    falls = np.flatnonzero(moves < 0)
    repeats = np.flatnonzero((moves == 0) & (np.diff(steps[order]) > 0))
    if len(falls):
        before, after = dates[order[falls[0] : falls[0] + 2]]
        finding = f"{after} is learned after {before}, so the future leaks into the past"
    elif len(repeats):
        finding = f"the rows of {dates[order[repeats[0]]]} learn from each other's outcomes"
    else:
        return
    _warn(
        f"The index holds dates that contradict the order of the steps: {finding}. With "
        "time=None, each series' rows are its steps, in the order given. Give the index a name "
        f"and pass that as `time`. {_IF_MEANT}"
    )


def follow_dates(X: Any, y: Any, last: pd.Timestamp | None) -> pd.Timestamp | None:
    """The same between calls. Returns the `last` for the next call."""
    if type(X) is type(y) is np.ndarray:  # which have no index, and may come a row at a time
        return last
    dates, _ = _dates_of_rows(X, y, least=1)
    if dates is None:
        return last
    first = _as_moment(dates.min() if len(dates) > 1 else dates[0])
    if last is not None and first < last:
        _warn(
            f"The index holds dates from {first}, but an earlier call reached {last}. Calls are "
            f"learned in the order given, so the future leaks into the past. {_IF_MEANT}"
        )
    if len(dates) > 1:
        return _as_moment(dates.max())
    return first


def _as_moment(date: Any) -> pd.Timestamp:
    moment = date.start_time if isinstance(date, pd.Period) else pd.Timestamp(date)
    if moment.tz is None:
        return moment
    return moment.tz_convert(None)


def _dates_of_rows(X: Any, y: Any, least: int = 2) -> tuple[pd.Index | None, Any]:
    """Those in X's index, or else in y's, if `least` rows or more have one; and those rows."""
    for index in (index_of(X), index_of(y)):
        if index is None or index.dtype.kind in "iuf" or len(index) < least:
            continue
        dated = []
        for i in range(index.nlevels):
            labels = index.get_level_values(i)
            rows: Any = slice(None)
            if labels.hasnans:
                rows = labels.notna()
                labels = labels[rows]
            if len(labels) >= least and (dates := as_dates(labels)) is not None:
                dated.append((dates, rows))
        # Of a cutoff and a target time, either may be the one that runs forwards.
        rising = [(dates, rows) for dates, rows in dated if dates.is_monotonic_increasing]
        if dated:
            return (rising or dated)[0]
    return None, None


# Dates that are written as numbers

_PARTS = {
    "YYYY": r"(?P<year>(?:19|20)\d\d)",
    "YY": r"(?P<short_year>\d\d)",
    "MM": r"(?P<month>0[1-9]|1[0-2])",
    "M": r"(?P<month>0?[1-9]|1[0-2])",
    "WW": r"(?P<week>0[1-9]|[1-4]\d|5[0-3])",
    "W": r"(?P<week>0?[1-9]|[1-4]\d|5[0-3])",
    "DD": r"(?P<day>0[1-9]|[12]\d|3[01])",
    "D": r"(?P<day>0?[1-9]|[12]\d|3[01])",
    # With no leading zero, for a month and a day that meet: 101 is then 1 October alone.
    "m": r"(?P<month>1[0-2]|[1-9])",
    "d": r"(?P<day>[12]\d|3[01]|[1-9])",
    "DDD": r"(?P<day_of_year>[0-3]?\d?\d)",
    "JJJ": r"(?P<day_of_year>[0-3]\d\d)",
    "hh": r"(?P<hour>[01]\d|2[0-3])",
    "mm": r"(?P<minute>[0-5]\d)",
    "ss": r"(?P<second>[0-5]\d)",
    ".": r"\.",
}
_DAYS_IN = {
    "year": 365.25,
    "short_year": 365.25,
    "month": 30.4375,
    "week": 6.8,  # a little short, so that the last of a year precedes the next year's first
    "day": 0.98,
    "day_of_year": 0.99,
    "hour": 0.98 / 24,
    "minute": 0.98 / 1440,
    "second": 0.98 / 86400,
}


def _compile(layouts: str) -> dict[str, re.Pattern[str]]:
    return {
        layout.replace(" ", ""): re.compile("".join(_PARTS[part] for part in layout.split()))
        for layout in layouts.split(", ")
    }


# A full year after the month is seldom chance.
_SURE_LAYOUTS = _compile(
    "D MM YYYY, M DD YYYY, D M YYYY, m d YYYY, M YYYY, W YYYY, DDD YYYY, "
    "D MM . YYYY, D . MM YYYY, M . YYYY, W . YYYY, DDD . YYYY, "
    "D MM YYYY hh, D MM YYYY hh mm, D MM YYYY hh mm ss, "
    "M DD YYYY hh, M DD YYYY hh mm, M DD YYYY hh mm ss"
)
# These fit many a plain number. Those that sort rightly are here as they may fit better.
_OTHER_LAYOUTS = _compile(
    "YYYY MM DD, YYYY DD MM, YYYY M D, YYYY M, YYYY W, YYYY . M, YYYY . W, "
    "YYYY m d, YYYY DDD, YYYY . MM DD, YYYY . DD MM, YYYY . m d, YYYY . JJJ, "
    "YY DD MM, YY m d, d m YY, m d YY, YY JJJ, "
    "YY MM DD, D MM YY, M DD YY, YY MM, M YY, YY WW, W YY, M DD, D MM, "
    "YY . M, M . YY, YY . W, W . YY, M . D, D . M"
)
_USUAL_STEPS = np.array([1.0, 7.0, 14.0, 30.4, 91.3])  # in days
_LONGEST_SPAN = 60 * 365  # a plain count runs through all the two-digit years
_FEWEST_IN_ORDER = 7  # fewer rows may fall into the calendar's order by chance
# The first and last month, day, week, two-digit year and day of the year.
_CYCLES = (
    *((start, end) for start in (0, 1) for end in (12, 31, 52, 53, 99, 365, 366)),
    (101, 1231),
    (101, 3112),
)


def find_misordered_layout(numbers: np.ndarray, texts: list[str] | None = None) -> str | None:
    """The layout, such as "DMMYYYY", if these are dates that sort wrongly as numbers.

    They are distinct and in the order of their first rows. `texts` is how they were written.
    """
    if len(numbers) < 2 or (len(numbers) > 2 and _is_regular(numbers, slack=1e-6, share=1.0)):
        return None
    if texts is None:
        if numbers.min() < 1 or numbers.max() >= 1e14:
            return None
        texts = _spell(numbers)
    readings = {}
    for layout, pattern in (_SURE_LAYOUTS | _OTHER_LAYOUTS).items():
        days = _count_days(pattern, texts)
        if days is not None:
            readings[layout] = days
    is_padded = any(re.match(r"0\d", text) for text in texts)
    for layout in sorted(readings, key=lambda layout: _misfit(readings[layout])):
        days = readings[layout]
        if (np.diff(numbers[np.argsort(days)]) > 0).all():
            if _has_usual_step(days):
                return None
        elif layout in _SURE_LAYOUTS or _is_convincing(days, is_padded):
            return layout
    return None


def _is_convincing(days: np.ndarray, is_padded: bool) -> bool:
    if len(days) < 3 or np.ptp(days) > _LONGEST_SPAN:
        return False
    if _are_in_order(days) and (is_padded or len(days) >= _FEWEST_IN_ORDER):
        return True
    return _has_usual_step(days)


def _has_usual_step(days: np.ndarray) -> bool:
    step = np.median(np.diff(np.sort(days)))
    is_usual = (np.abs(step - _USUAL_STEPS) < 0.06 * _USUAL_STEPS).any()
    return bool(is_usual) and _is_regular(days, slack=0.2, share=0.7)


def _misfit(days: np.ndarray) -> tuple[bool, bool, float]:
    """The best reading is evenly spaced, then follows the rows, and then is the shortest."""
    is_even = _is_regular(days, slack=0.15, share=0.9)
    return not is_even, not _are_in_order(days), float(np.ptp(days))


def _are_in_order(days: np.ndarray) -> bool:
    """Oldest first, or newest first."""
    gaps = np.diff(days)
    return bool((gaps > 0).all() or (gaps < 0).all())


def _spell(numbers: np.ndarray) -> list[str]:
    """As they stood in a file, before a reader dropped their trailing zeros."""
    if (numbers == np.floor(numbers)).all():
        return [str(int(number)) for number in numbers.tolist()]
    for decimals in (2, 4):
        if numbers.max() < 100 and (np.round(numbers, decimals) == numbers).all():
            return [f"{number:.{decimals}f}" for number in numbers.tolist()]
    return list(map(str, numbers.tolist()))


def _count_days(pattern: re.Pattern[str], texts: Iterable[str]) -> np.ndarray | None:
    """Roughly, but in the right order. None unless every text has the layout."""
    days = []
    for text in texts:
        match = pattern.fullmatch(text)
        if match is None:
            return None
        parts = {name: int(digits) for name, digits in match.groupdict().items()}
        if parts.get("short_year", 69) < 69:  # the century turns where strptime has it
            parts["short_year"] += 100
        days.append(sum(_DAYS_IN[name] * count for name, count in parts.items()))
    return np.array(days)


def _is_regular(values: np.ndarray, slack: float, share: float) -> bool:
    """Whether that share of the gaps is of the usual size."""
    gaps = np.diff(np.sort(values)).astype(float)
    usual = np.sort(gaps)[len(gaps) // 2]
    return bool(usual > 0 and np.mean(np.abs(gaps - usual) <= slack * usual) >= share)


def may_start_again(numbers: np.ndarray, codes: np.ndarray) -> bool:
    """Whether the least of these seems to follow the greatest, as weeks do at New Year.

    They are distinct and in the order of their first rows. `codes` has each row's place.
    """
    n_falls = np.count_nonzero(np.diff(numbers) < 0)
    if len(numbers) < 3 or n_falls == 0:
        return False
    first = int(numbers.min())
    last = int(numbers.max())
    if n_falls > 1 or numbers[-1] > numbers[0]:
        # The rows tell nothing, so look for two runs that would meet at the turn of a cycle.
        gaps = np.sort(np.diff(np.sort(numbers)))
        step = gaps[(len(gaps) - 1) // 2]  # a weekend makes three of these
        do_meet = any(
            start <= first and last <= end and (end - last) + (first - start) <= 3 * step
            for start, end in _CYCLES
        )
        return do_meet and len(numbers) > 3 and gaps[-1] > 3 * gaps[-2]
    if numbers[0] - numbers[-1] > np.diff(numbers).max():
        # With a gap between the two runs, it is enough to come near the turn of a cycle.
        return any(0.85 * end <= last <= end and first <= 0.15 * end for _, end in _CYCLES)
    # A table whose first series starts late has the same order, but another series runs through.
    runs_through = ((codes[:-1] == len(numbers) - 1) & (codes[1:] == 0)).any()
    return (first, last) in _CYCLES and not runs_through
