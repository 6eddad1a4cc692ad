"""Reads the columns that name each row's series."""

import datetime
import itertools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._input.parameters import shortlist
from .._input.table import Table
from .._input.text import Spellings
from ..exceptions import _warn
from .method import Indices

ONLY_SERIES = 0  # the key when there is no series column
# Each series has a state of its own, so a column of row ids would take all the memory.
MAX_SERIES_IN_A_CALL = 500_000
# The same where no series is seen twice: while time passes, and where there are no times.
MAX_SERIES_SEEN_ONCE = 20_000
MAX_UNTIMED_SERIES_SEEN_ONCE = 200_000


def factorize_key(column: Any, role: str, label: Any) -> tuple[Indices, pd.Index]:
    """Each row's place among the column's distinct values, in the order of their first rows."""
    try:
        codes, distinct = pd.factorize(column)
    except TypeError as error:
        raise ValueError(f"The {role} column {label!r} cannot be a key: {error}.") from error
    if codes.min(initial=0) < 0:
        raise ValueError(
            f"The {role} column {label!r} has a missing value (NaN or None) in row "
            f"{codes.argmin()}. Every row needs its {role}."
        )
    if isinstance(distinct, pd.Categorical):
        distinct = distinct.categories.take(distinct.codes)
    return codes.astype(np.int64, copy=False), pd.Index(distinct, tupleize_cols=False)


def plain_key(key: Any) -> Any:
    """One form for a key, whichever library it came from."""
    if isinstance(key, tuple):
        return tuple(map(plain_key, key))
    if isinstance(key, (datetime.date, np.datetime64)):
        return pd.Timestamp(key)
    return key.item() if isinstance(key, np.generic) else key


def choose_series(series: Any, known: Collection[Any], n_parts: int) -> set[Any]:
    """The keys of one series or of a list of them, all of which must be known."""
    is_one = isinstance(series, str) or not np.iterable(series)
    is_one |= isinstance(series, tuple) and n_parts > 1 and tuple not in map(type, series)
    keys = list(map(plain_key, [series] if is_one else series))
    if unknown := [key for key in keys if key not in known]:
        raise ValueError(f"There is no series {shortlist(unknown)}, only {shortlist(known)}.")
    return set(keys)


def sorted_places(keys: list[Any]) -> list[int]:
    try:
        return sorted(range(len(keys)), key=keys.__getitem__)
    except TypeError:
        return sorted(range(len(keys)), key=lambda place: repr(keys[place]))


def series_index(keys: list[Any], labels: tuple[Any, ...]) -> pd.Index:
    if len(labels) > 1:
        return pd.MultiIndex.from_tuples(keys, names=labels)
    return pd.Index(keys, name=labels[0] if labels else "series", tupleize_cols=False)


def read_series(table: Table, labels: tuple[Any, ...]) -> tuple[Indices, list[Any]]:
    """Each row's place among the sorted keys, so that the order of the rows leaves no trace."""
    if not labels:
        return np.zeros(table.n_rows, dtype=np.int64), [ONLY_SERIES]
    codes, keys = _read_part(table, labels[0])
    if len(labels) > 1:
        keys = [(key,) for key in keys]
    for label in labels[1:]:
        more, parts = _read_part(table, label)
        codes, pairs = pd.factorize(codes * len(parts) + more, sort=True)
        _refuse_too_many(labels, len(pairs))
        keys = [(*keys[pair // len(parts)], parts[pair % len(parts)]) for pair in pairs.tolist()]
    return codes, keys


def _read_part(table: Table, label: Any) -> tuple[Indices, list[Any]]:
    codes, distinct = factorize_key(table.column(label, "series"), "series", label)
    _refuse_too_many((label,), len(distinct))
    keys = distinct.tolist()
    if not set(map(type, keys)) <= {str, int}:
        keys = list(map(plain_key, keys))
    order = sorted_places(keys)
    return np.argsort(order)[codes], [keys[place] for place in order]


def _refuse_too_many(labels: tuple[Any, ...], n_series: int) -> None:
    if n_series > MAX_SERIES_IN_A_CALL:
        raise ValueError(
            f"The series column {shortlist(labels)} names {n_series:,} series, and the limit for "
            f"one call is {MAX_SERIES_IN_A_CALL:,}. Is it a row id? If these are real series, send "
            "them in several calls, or give each part of them its own combiner."
        )


def refuse_row_ids(
    labels: tuple[Any, ...], series: Indices, steps: Indices, has_times: bool
) -> None:
    """For sorted steps. One time of very many series is ordinary."""
    n_series = int(series.max()) + 1
    limit = MAX_SERIES_SEEN_ONCE if has_times else MAX_UNTIMED_SERIES_SEEN_ONCE
    if n_series <= limit or (has_times and not steps[-1]):
        return
    if not _any_recurs(series, steps):
        raise ValueError(
            f"The series column {shortlist(labels)} looks like a row id: none of its {n_series:,} "
            f"series has two steps, and the limit for that is {limit:,}. Name a column whose "
            "values recur. If these are real series at one step, give them all the same `time`."
        )


def warn_if_none_recurs(labels: tuple[Any, ...], series: Indices, steps: Indices) -> None:
    """For a whole history in counted steps, which looks like one round of offset calendars."""
    if steps[-1] > 1 and not _any_recurs(series, steps):
        _warn(
            f"No series of column {shortlist(labels)} has two times, so nothing is learned yet: an "
            "outcome is taken to be known at its own series' next time. If these series do not "
            "recur, leave `series` out, or say when outcomes are known with `target_time`."
        )


def _any_recurs(series: Indices, steps: Indices) -> bool:
    some_step = np.empty(series.max() + 1, dtype=np.int64)
    some_step[series] = steps
    return bool((some_step[series] != steps).any())


def _untyped(key: Any) -> Any:
    """The same for 1, "1" and "01", and for a date and its text."""
    if isinstance(key, tuple):
        return tuple(map(_untyped, key))
    try:
        return float(key)
    except (TypeError, ValueError):
        return str(key).removesuffix(" 00:00:00")


def _form(key: Any) -> Any:
    return tuple(map(type, key)) if isinstance(key, tuple) else type(key)


def refuse_respelt_keys(new: list[Any], known: Mapping[Any, Any], spellings: Spellings) -> None:
    """A trip through a CSV file turns "01" into 1 or "1", which would silently start a new series.

    Another type is refused. Another spelling could be meant, so it gets a warning. `spellings`
    saves going through all the known keys again at every call.
    """
    _refuse_other_types(new, known)
    if set(map(type, itertools.chain(new, itertools.islice(known, 1)))) != {int}:
        _warn_of_twins(spellings.find_twins(new, known))


def warn_of_respelling_midway(keys: list[Any], series: Indices, steps: Indices) -> None:
    """The same within one table: a series ends, and then another starts under its name, respelt."""
    if len(keys) < 2 or set(map(type, keys)) == {int}:
        return
    firsts = np.full(len(keys), steps.max())
    np.minimum.at(firsts, series, steps)
    lasts = np.full(len(keys), steps.min())
    np.maximum.at(lasts, series, steps)
    late = {keys[i]: firsts[i] for i in np.flatnonzero(firsts > lasts.min()).tolist()}
    # Newest first, so that of two with one spelling it is the older that is found.
    ended = np.flatnonzero(lasts < firsts.max())
    ends = {keys[i]: lasts[i] for i in ended[np.argsort(-lasts[ended])].tolist()}
    twins = Spellings().find_twins(list(late), ends)
    _warn_of_twins([(key, twin) for key, twin in twins if ends[twin] < late[key]])


def _warn_of_twins(twins: list[tuple[Any, Any]]) -> None:
    if twins:
        new, known = zip(*twins, strict=True)
        _warn(
            f"The series {shortlist(new)} is new, but looks like the known {shortlist(known)} "
            "respelt. It starts afresh, without what that one has learned. If they are the same, "
            "write the key in one way throughout, as with read_csv(..., dtype=str)."
        )


def _refuse_other_types(new: list[Any], known: Collection[Any]) -> None:
    keys = [*new, *itertools.islice(known, 1)]
    if set(map(type, keys)) in ({str}, {int}) or len(set(map(_form, keys))) < 2:
        return
    first = {_untyped(key): key for key in known}
    for key in new:
        twin = first.setdefault(_untyped(key), key)
        if twin != key and _form(twin) != _form(key):
            raise ValueError(
                f"The series {key!r} and {twin!r} differ only in type. Give the series column the "
                "same type throughout, as with read_csv(..., dtype=str)."
            )
