"""Puts an expert's answer in the order that its own labels prove, and objects where they clash."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from .._input.order import are_reordered, counts_from_zero, label_codes, with_levels_of
from .._input.parameters import shortlist
from .._input.table import are_positions
from .._input.text import as_dates
from ..exceptions import _warn

_BY_POSITION = "If its rows are in X's order, have it return an array."


def row_order(name: str, answered: pd.Index, asked: pd.Index) -> np.ndarray | None:
    """Where each row of X lies in the answer, or None to take the answer as it comes."""
    is_fresh = isinstance(answered, pd.RangeIndex) and counts_from_zero(answered)
    if is_fresh or answered.is_(asked) or len(answered) != len(asked) or answered.equals(asked):
        return None
    ours, theirs = label_codes(asked, with_levels_of(answered, asked))
    if np.array_equal(ours, theirs):
        return None
    reordered = are_reordered(ours, theirs)
    if counts_from_zero(answered):
        if reordered:
            _warn(
                f"Expert {name!r} returned rows labelled 0, 1, 2 and so on, which may be a new "
                "index or X's own, sorted. They are matched by position. If they are X's, have "
                f"it return answer.loc[X.index]. {_BY_POSITION}"
            )
        return None
    if reordered:
        if not asked.is_unique:
            raise ValueError(
                f"Expert {name!r} returned the rows of X in another order, and X's index has "
                "duplicate labels, so they cannot be put back. Give X a unique index, or have the "
                "expert keep the order."
            )
        return np.argsort(theirs)[np.argsort(np.argsort(ours))]
    # Where X's index only numbers the rows, labels of the expert's own contradict nothing.
    if not isinstance(asked, pd.RangeIndex) or np.isin(theirs, ours).any():
        _warn(
            f"Expert {name!r} returned an index that is not X's, so its rows may be for other "
            f"cases or times. They are matched by position. {_BY_POSITION}"
        )
    return None


def warn_of_differing_rows(indexes: Mapping[str, pd.Index | None], asked: pd.Index | None) -> None:
    """Where X has no labels to hold them against, the experts' own must agree with each other."""
    if len(indexes) < 2 or not (asked is None or isinstance(asked, pd.RangeIndex)):
        return
    groups: list[tuple[pd.Index, list[str]]] = []
    for name, index in indexes.items():
        if index is None or not _has_own_labels(index, asked):
            continue
        names = next((names for other, names in groups if not _contradict(index, other)), None)
        if names is None:
            groups.append((index, [name]))
        else:
            names.append(name)
    if len(groups) < 2:
        return
    usual, majority = max(groups, key=lambda group: len(group[1]))
    for index, names in groups:
        if names is not majority:
            _warn(
                f"Expert {shortlist(names)} returned rows labelled {_show(index)}, but those of "
                f"{shortlist(majority, 3)} are {_show(usual)}, so they may be for other cases or "
                f"times. They are matched by position. {_BY_POSITION}"
            )


def _has_own_labels(index: pd.Index, asked: pd.Index | None) -> bool:
    if not len(index) or counts_from_zero(index):
        return False
    if asked is None:
        return True
    return not (index.is_(asked) or with_levels_of(index, asked).isin(asked).any())


def _contradict(first: pd.Index, second: pd.Index) -> bool:
    """Labels of different kinds, such as dates and row numbers, do not."""
    if len(first) != len(second) or (first.dtype == second.dtype and first.equals(second)):
        return False
    if first.nlevels > 1 or second.nlevels > 1:
        first = with_levels_of(first, second)
        second = with_levels_of(second, first)
        levels = range(first.nlevels)
        return any(
            _contradict(first.get_level_values(i), second.get_level_values(i)) for i in levels
        )
    dates = [as_dates(first), as_dates(second)]
    if dates[0] is None and dates[1] is None:
        if is_numeric_dtype(first) != is_numeric_dtype(second):
            return False
        return not np.array_equal(*label_codes(first, second))
    if dates[0] is None or dates[1] is None:
        return False
    # A month may be given as a period, as its first day, or as its last.
    period = next((index.freq for index in dates if isinstance(index, pd.PeriodIndex)), None)
    return not _comparable(dates[0], period).equals(_comparable(dates[1], period))


def _comparable(dates: pd.Index, period: Any) -> pd.Index:
    if isinstance(dates, pd.PeriodIndex):
        return dates
    if period is not None:
        return pd.DatetimeIndex(dates).tz_localize(None).to_period(period)
    return pd.to_datetime(dates, utc=True).as_unit("us")


def _show(index: pd.Index) -> str:
    return shortlist([str(label) for label in index], limit=3)


def column_orders(
    headings: dict[str, list[Any]], settled: list[Any] | None
) -> tuple[dict[str, list[int]], list[Any] | None]:
    """How to take the columns of each expert that is out of order, and the outputs' labels.

    `settled` is the order of y, or of earlier answers. Failing that, the first expert sets it.
    """
    references = [] if settled is None else [settled]
    # Columns 0, 1, 2 and so on prove nothing, so they stay put and the others follow them.
    references += [labels for labels in headings.values() if are_positions(labels)][:1]
    orders = {}
    for name, labels in headings.items():
        if are_positions(labels) or len(set(labels)) < len(labels):
            continue
        related = (r for r in references if len(r) == len(labels) and set(r) & set(labels))
        reference = next(related, None)
        if reference is None:
            references.append(labels)
        elif set(reference) != set(labels):
            _object_to_columns(name, labels, reference)
        elif reference != labels:
            orders[name] = [labels.index(label) for label in reference]
    return orders, next((labels for labels in references if not are_positions(labels)), None)


def _object_to_columns(name: str, labels: list[Any], reference: list[Any]) -> None:
    message = (
        f"Expert {name!r} returned the columns {shortlist(labels)}, but the outputs are "
        f"{shortlist(reference)}."
    )
    if any(a != b and a in reference for a, b in zip(labels, reference, strict=True)):
        raise ValueError(f"{message} Give them the same names.")
    _warn(f"{message} They are matched by position.")
