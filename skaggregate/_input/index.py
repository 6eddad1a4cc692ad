"""Checks the row labels of pandas objects. No other container has any."""

from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import _warn
from .table import index_of
from .text import MONTH_NAME, as_dates  # noqa: F401  # forwarder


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
        "date, as with sort_index(). If the order is meant, drop the dates with "
        "reset_index(drop=True)."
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
        "and pass that as `time`. If the order is meant, drop the dates with "
        "reset_index(drop=True)."
    )


def follow_dates(X: Any, y: Any, last: pd.Timestamp | None) -> pd.Timestamp | None:
    """The same between calls. Returns the `last` for the next call."""
    dates, _ = _dates_of_rows(X, y, least=1)
    if dates is None:
        return last
    first = _as_moment(dates.min() if len(dates) > 1 else dates[0])
    if last is not None and first < last:
        _warn(
            f"The index holds dates from {first}, but an earlier call reached {last}. Calls are "
            "learned in the order given, so the future leaks into the past. If the order is "
            "meant, drop the dates with reset_index(drop=True)."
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
