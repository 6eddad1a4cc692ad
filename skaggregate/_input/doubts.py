"""Warns of columns that are taken for experts, but are no forecasts.

Values decide wherever they can: a column is y itself, only counts upwards, or lies far from y. But
the bound of an interval has the values of a biased forecast, and `predict` has no y and perhaps one
row. There a name raises the doubt, and the values must confirm it.
"""

import functools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .._engine.jit import Array
from ..exceptions import _warn
from .parameters import shortlist
from .table import Table
from .text import is_date

Doubts = Iterator[tuple[int, str]]  # a column's place, and the cause

# More rows than this add nothing to the evidence.
ROWS_TO_INSPECT = 256
# On fewer rows, a true forecast may count upwards, miss widely or hit every outcome by chance.
_ROWS_TO_JUDGE = 30
_DISTINCT_TO_JUDGE = 10  # but it does not hit so many different outcomes
# A value is far from y if it misses by this many standard deviations of y, and by y's whole range.
_FAR = 5
# Two columns are of different sizes if they differ by this share of the second.
_OTHER_SIZE = 0.4
# A column is a biased forecast if its misses vary by less than this share of y's own variation.
_MOVES_WITH_Y = 0.7

_TARGETS = {"y", "y true", "target", "actual", "actuals", "outcome", "observed"}
# What the usual libraries and hubs call the time that a forecast was made at, or is for.
_TIMES = {"cutoff", "reference_date", "origin_date", "forecast_date", "issue_time", "init_time"}
_TIMES |= {"ds", "target_end_date", "target_date", "target_time", "valid_time"}

# The patterns below match a name's words, in lower case and with a space between them.
_WORD = re.compile(r"\d+(?:\.\d+)?|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|%|[^\W\d_]+")
_NO_HEADING = r"unnamed [\d.]+( level \d+)?|index level \d+|"
_ROW_LABEL = "index|level 0|id|row( nr| id)?"
# Keys and calendar fields are whole numbers. Each pattern has the largest that it can be.
_KEYS = {
    f"{_ROW_LABEL}|ds|cutoff|(date ?)?time( ?stamp| ?idx)?|date|origin|period|horizon"
    "|fh|step|lead( ?time)?|fold|rep|sample|draw|series|(unique|item)id|item|store|shop|sku"
    "|location|fips|.+ (id|idx|date|timestamp|horizon|nbr)": math.inf,
    "(is ?)?(week ?end|holiday|month ?(start|end))|working ?day": 1,
    "quarter|qtr|season|week ?day|day ?of ?week|dow|wday|month( ?of ?year)?|mnth": 12,
    "hour( ?of ?day)?|hr|day ?of ?month|mday": 31,
    "minute|(iso|epi)? ?week( ?of ?year)?": 59,
    "day( ?of ?year)?|doy|yday": 366,
    "(iso|epi)? ?year|yr": 2200,
}
_LEVEL_COLUMN = "quantile|(quantile ?)?level|output ?type ?id"
_TERM = "(additive|multiplicative) ?terms|extra ?regressors ?(additive|multiplicative)"
_PROPHETS_TERM = "trend|(season ?)?(daily|weekly|yearly)|holidays|cap|floor"
_PARAMETER = re.compile(
    r"((?P<model>.+) )?((?P<signed>logits|log mu|skew)|(std|weight)( \d+)?|std? ?(dev|err)|s[de]"
    "|sigma|(?<= )var|variance|scale|total count|probs|dof|df|nu|shape|rate|concentration"
    "|dispersion|(?<= )(alpha|beta))"
)
# How strongly each word speaks of an interval. In "ridge_low" it hardly does.
_SIDES = {"lower upper": 2, "lwr upr": 2, "lcl ucl": 2, "lo hi": 1, "lb ub": 1, "low high": 0}
_SIDE_PAIRS = {word: pair for pair in _SIDES for word in pair.split()}
_OF_INTERVALS = re.compile(r"\b(bound|limit|ci|pi|conf|interval)\b|%|(?<= )[5-9]\d(\.\d+)?$")
_LEVEL = re.compile(r"(?P<stem>(.* )?)(?P<number>\d[\d.]*)(?P<after>\D*)")
_OF_QUANTILES = re.compile(r"\b0\.\d|%|\b([pq]|ql|quantiles?|percentile) \d")
_WHOLE_NAMES = [_NO_HEADING, *_KEYS, "h", _LEVEL_COLUMN, _TERM, _PROPHETS_TERM, _PARAMETER.pattern]
_CLUE = re.compile(
    rf"^({'|'.join(_WHOLE_NAMES)})$|\b({'|'.join(_SIDE_PAIRS)})\b|{_OF_QUANTILES.pattern}"
)


def warn_of_doubtful_columns(
    labels: Sequence[Any] | None,
    values: Array,
    y: Array | None = None,
    y_name: Any = None,
    *,
    n_known: int = 0,
    listed: bool = False,
) -> None:
    """Give one warning for all such columns. Call it only when a table brings new experts.

    `values` is rows × columns, `labels` is None for an array, and `y` may hold NaN. The first
    `n_known` columns have been looked at before. `listed` says that the user chose the columns, so
    that only the plainest mistakes are named.
    """
    values = values[:ROWS_TO_INSPECT]
    y = np.full(len(values), np.nan) if y is None else y[:ROWS_TO_INSPECT]
    doubts: list[tuple[int, str]] = []
    with np.errstate(all="ignore"):
        if labels is not None:  # in a simulation, an array may hold an exact or a wild expert
            doubts += _doubt_copies(labels, values, y, y_name)
            doubts += _doubt_names(labels, values, listed)
        if len(values) >= _ROWS_TO_JUDGE and np.isfinite(y).any():
            doubts += _doubt_counters(values, y)
            if labels is not None and not listed:
                doubts += _doubt_far_columns(values, y)
    columns = defaultdict(list)
    for place, cause in sorted(dict(reversed(doubts)).items()):  # the first cause of each
        if place >= n_known:
            columns[cause].append(f"x{place}" if labels is None else labels[place])
    if columns:
        found = [
            f"Column {shortlist(names, 24)} is taken for an expert, but {cause}."
            for cause, names in columns.items()
        ]
        _warn(f"{' '.join(found)} Drop what is no forecast, or filter this warning if it is one.")


def equals_y(values: Array, y: Array) -> np.ndarray:
    """For each row and column. A copy that went through float32 is still a copy."""
    with np.errstate(over="ignore"):
        return (values == y[:, None]) | (values == y.astype(np.float32)[:, None])


def copies_of_y(values: Array, y: Array) -> np.ndarray:
    """For each column, whether it equals every known outcome, and too many for chance."""
    known = np.isfinite(y)
    needed = 2 if known.sum() >= _ROWS_TO_JUDGE else _DISTINCT_TO_JUDGE
    is_beyond_chance = len(np.unique(y[known])) >= needed
    return np.logical_and(equals_y(values, y)[known].all(axis=0), is_beyond_chance)


def columns_of_times(table: Table, by_value: bool = True) -> list[Any]:
    """The columns and levels of the index that have the usual name of a time, or hold dates."""
    levels = [] if table.index is None else filter(None, table.index.names)
    return [
        label
        for label in dict.fromkeys([*table.labels, *levels])
        if label in _TIMES or (by_value and is_date(table.column(label, "time")[0]))
    ]


def _doubt_copies(labels: Sequence[Any], values: Array, y: Array, y_name: Any) -> Doubts:
    known = np.isfinite(y)
    for place in np.flatnonzero(equals_y(values, y)[known].all(axis=0) & known.any()).tolist():
        is_named_so = labels[place] == y_name or _words(str(labels[place])) in _TARGETS
        if is_named_so or copies_of_y(values[:, [place]], y):
            yield place, "equals y, so the outcome was probably left among the forecasts"


def _doubt_counters(values: Array, y: Array) -> Doubts:
    known = np.isfinite(y)
    outcomes = y[known]
    spread = np.abs(outcomes - outcomes.mean()).mean()
    for place in np.flatnonzero((values[1:] > values[:-1]).all(axis=0)).tolist():
        steps = np.diff(values[:, place])
        counts = (steps == 1).all() or (_are_whole(steps) and (np.diff(outcomes) < 0).any())
        if counts and np.abs(values[known, place] - outcomes).mean() > spread:
            yield place, "only counts upwards, like a row number, an id or a time"


def _doubt_far_columns(values: Array, y: Array) -> Doubts:
    outcomes = y[np.isfinite(y)]
    if not np.ptp(outcomes):
        return
    # A few different outcomes, as in a quiet spell, say little of how far y can move.
    factor = _FAR * max(1, _ROWS_TO_JUDGE / len(np.unique(outcomes)))
    far = np.maximum(max(factor * outcomes.std(), np.ptp(outcomes)), _OTHER_SIZE * np.abs(y))
    # A real forecaster may blow up now and then, so nine rows in ten must be far.
    n_near = ((values >= (y - far)[:, None]) & (values <= (y + far)[:, None])).sum(axis=0)
    for place in np.flatnonzero(n_near < len(y) / 10).tolist():
        misses = values[:, place] - y
        misses = misses[np.isfinite(misses)]
        is_only_biased = len(misses) and misses.std() < _MOVES_WITH_Y * outcomes.std()
        if len(misses) >= max(10 * n_near[place], _ROWS_TO_JUDGE) and not is_only_biased:
            yield place, "misses y by many times the spread of y itself"


def _words(name: str) -> str:
    if name.startswith("("):  # of a MultiIndex, where a number may be a level, as it is in "p10"
        name = re.sub(r"(?<=[( ])(?=[\d.]+[,)])", "p", name)
    return " ".join(_WORD.findall(name)).lower() or name.strip()


@functools.lru_cache(maxsize=2)  # a grid search shows the same table again and again
def _read_names(headings: tuple[str, ...]) -> tuple[list[str], dict[int, str]]:
    """The words of every name, and of those worth a closer look. Most of a wide table's are not."""
    names = list(map(_words, headings))
    return names, {place: name for place, name in enumerate(names) if _CLUE.search(name)}


def _doubt_names(labels: Sequence[Any], values: Array, listed: bool) -> Doubts:
    headings = tuple(map(str, labels))
    if len(labels) == 1 and (mark := re.search("[;\t|]", headings[0])):
        remedy = f"sep={mark[0]!r}, and decimal=',' if it has decimal commas"
        yield 0, f"looks like several headings in one: read the file with {remedy}"
    names, suspects = _read_names(headings)
    if listed:
        left_over = f"{_NO_HEADING}|{_ROW_LABEL}"
        suspects = {i: name for i, name in suspects.items() if re.fullmatch(left_over, name)}
    sides = _find_quantiles(suspects, values) | _find_sides(suspects)
    # Forecasts that are all of one quantile are there to be combined.
    if len(sides) < len(names) or len(set(sides.values())) > 1:
        yield from ((place, "looks like a bound of an interval, or a quantile") for place in sides)
    is_prophets = "yhat" in names or "yhat 1" in names
    for place, name in suspects.items():
        column = values[:, place]
        if re.fullmatch(_NO_HEADING, name) and np.isnan(column).all():
            yield place, "has no heading and is empty, as when a CSV file's lines end in a comma"
        elif re.fullmatch(_NO_HEADING, name):
            yield place, "has no heading, like a saved row index: use read_csv(..., index_col=0)"
        elif re.fullmatch(_TERM, name) or (is_prophets and re.fullmatch(_PROPHETS_TERM, name)):
            yield place, "looks like a component of a forecast"
        elif re.fullmatch(_LEVEL_COLUMN, name) and (name.endswith("id") or _are_levels(column)):
            yield place, "looks like the level of a quantile"
        elif _is_key(name, column, (values[:, i] for i in range(len(names)) if i not in suspects)):
            yield place, "looks like a row index, a key or a calendar field"
        elif _is_parameter(place, names, values):
            yield place, "looks like a spread, or another parameter of a distribution"


def _are_whole(column: Array, largest: float = math.inf) -> bool:
    column = column[np.isfinite(column)]
    return bool(len(column) and (column == np.floor(column)).all() and column.max() <= largest)


def _are_levels(column: Array) -> bool:
    are_shares = ((column > 0) & (column < 1)).any() and not (np.abs(column) > 1).any()
    return bool(are_shares) and len(np.unique(column)) < len(column)


def _differ_in_size(column: Array, other: Array) -> bool:
    return bool(np.nansum(np.abs(column - other)) > _OTHER_SIZE * np.nansum(np.abs(other)))


def _is_key(name: str, column: Array, forecasts: Iterable[Array]) -> bool:
    if name == "h":  # a horizon, or one of several experts that are lettered
        return _are_whole(column) and all(_differ_in_size(column, other) for other in forecasts)
    return any(re.fullmatch(key, name) and _are_whole(column, most) for key, most in _KEYS.items())


def _is_parameter(place: int, names: list[str], values: Array) -> bool:
    """As "y_sigma" is beside "y_mu". A model may be "knn_std", but it is then near "knn"."""
    match = _PARAMETER.fullmatch(names[place])
    if not match or (not match["signed"] and (values[:, place] < 0).any()):
        return False
    model = match["model"] or ""
    centres = [
        values[:, i]
        for i, name in enumerate(names)
        if name.startswith(model) and not _PARAMETER.fullmatch(name)
    ]
    return bool(centres) and all(_differ_in_size(values[:, place], centre) for centre in centres)


def _find_sides(names: dict[int, str]) -> dict[int, Any]:
    """As in "ets-lo-95", "yhat_lower", "Hi 80" or "conf.low"."""
    found = {}
    every = set(names.values())
    for place, name in names.items():
        words = name.split()
        for side in _SIDE_PAIRS.keys() & words:
            pair = _SIDE_PAIRS[side]
            (opposite,) = set(pair.split()) - {side}
            has_partner = " ".join(opposite if word == side else word for word in words) in every
            is_last = not re.search("[a-z]", _OF_INTERVALS.sub("", name.rpartition(side)[2]))
            if _SIDES[pair] + has_partner + is_last + bool(_OF_INTERVALS.search(name)) >= 3:
                found[place] = side
    return found


def _find_quantiles(names: dict[int, str], values: Array) -> dict[int, Any]:
    """As in "y_q0.05", or in the pairs "0.1" and "0.9", or ("y", 0.1) and ("y", 0.9)."""
    found = {}
    families: dict[tuple[str, str], dict[float, int]] = defaultdict(dict)
    for place, name in names.items():
        if not (_OF_QUANTILES.search(name) and (match := _LEVEL.fullmatch(name))):
            continue
        stem, number, after = match.group("stem", "number", "after")
        is_fraction = float(number) < 1 and "%" not in after
        level = round(float(number) / (1 if is_fraction else 100), 6)
        if not 0 < level < 1 or level == 0.5:
            continue
        if re.search(rf"\b(ql|quantiles?|percentile{'|q' * is_fraction}) (p )?$", stem):
            found[place] = level
        elif "%" in after or re.search(r"\b[pq] $|^([xy0] )?$", stem):  # not so "ewma_0.1"
            families[stem, after][level] = place
    for family in families.values():
        lowest = min(family)
        if lowest == 0.01 and 0.02 in family:  # p1, p2, p3
            continue
        mirror = family.get(round(1 - lowest, 6))
        lower = values[:, family[lowest]]
        upper = values[:, family[max(family)] if mirror is None else mirror]
        are_ordered = (lower < upper).sum() > 9 * (lower > upper).sum()
        if are_ordered and (mirror is not None or len(values) >= _ROWS_TO_JUDGE):
            found |= {place: level for level, place in family.items()}
    return found
