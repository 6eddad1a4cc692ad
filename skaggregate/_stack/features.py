"""Reads the columns of X that the stack may use, as one matrix of floats.

Each cell is read by itself, so a first row cannot mislead, and no text is ever kept. A float's size
tells what the cell held:

- a **number**, in any notation, stays as it is, and NaN is a missing value;
- a **word** is a hash of it, in the units of `WORD`;
- a **numeral** is a whole number that came as text, in the units of `NUMERAL`. It may be a
  quantity or the code of a category, so it is tried as both.

These floats are saved, in stacks and in records, so their meaning must never change.
"""

import functools
import hashlib
import math
import re
from collections.abc import Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._engine.jit import Array
from .._game.game import blocks
from .._input.parameters import shortlist
from .._input.table import Table, holds_dicts
from .._input.text import decimal_mark, is_date, read_number, says_missing
from ..exceptions import _warn

AUTO = "auto"
MOST_COLUMNS = 256
# The kinds of column. Every value of an ID or of a declared CATEGORY is a category. NUMBER and TEXT
# are read alike, and only say what came first.
ID, LEFT_OUT, NUMBER, CATEGORY, TEXT = range(5)
_ROWS_TO_TELL_A_KIND = 100

LARGEST_NUMBER = 1e150  # whose square still fits in a float
WORD = 2.0**600
NUMERAL = 2.0**800
_MOST_DIGITS = 15  # that a float is sure to keep

_WHOLE_NUMBER = re.compile(r"[-+]?\d+")
_AMOUNT = re.compile(r"\W*\d")
_ID_NAME = re.compile(r"(?i:(^|[\W_])(uu|gu)?id$)|[a-z]I[dD]$")
_BOOLEANS = {"false": 0.0, "true": 1.0}
_PLAIN_NUMBERS = frozenset([float, int, bool])


class FeatureColumns(NamedTuple):
    """Chosen from the first batch, and never changed."""

    names: list[Any]  # labels, keys or positions, as `stack_features` would list them
    positions: list[int]
    kinds: list[int]
    were_listed: bool
    are_keys: bool  # of dicts, one for each row
    # For each column, the words that a stack learned when it still hashed them as they were spelt.
    old_words: list[list[float]]

    @classmethod
    def choose(cls, setting: Any, X: Any) -> "FeatureColumns":
        """`setting` is `stack_features`, and X is the first batch, or None if there is none."""
        were_listed = not (setting is None or isinstance(setting, str))
        keys = with_listed_keys(X[0], setting) if were_listed and holds_dicts(X) else None
        table = None if setting is None else Table.of_features(X, keys)
        if were_listed:
            positions = _find_listed(setting, table)
        elif table is None or sparse.issparse(X) or len(table.labels) > MOST_COLUMNS:
            positions = []
        else:
            positions = list(range(len(table.labels)))
        names = []
        kinds = []
        if table and positions:
            names = [table.labels[position] for position in positions]
            first_rows = table.rows(slice(_ROWS_TO_TELL_A_KIND)).cells(positions)
            declared = table.categorical_places()
            for name, position, cells in zip(names, positions, first_rows.T, strict=True):
                kind = CATEGORY if position in declared else _kind_of(name, cells, were_listed)
                kinds.append(kind)
        return cls(names, positions, kinds, were_listed, holds_dicts(X), [[] for _ in names])

    def read(self, X: Any, n_rows: int) -> Array:
        """Rows × columns."""
        features = np.empty((n_rows, len(self.names)))
        if not features.size:
            return features
        table, positions = self._find_in(X, n_rows)
        has_categories = ID in self.kinds or CATEGORY in self.kinds or any(self.old_words)
        for rows in blocks(n_rows, 4 * table.shape[1]):
            block = table if rows.stop - rows.start == n_rows else table.rows(rows)
            cells = block.cells(positions, exact=has_categories)
            if cells.dtype.kind in "fiub" and not has_categories:
                features[rows] = cells
                features[rows][np.abs(features[rows]) > LARGEST_NUMBER] = np.nan
            else:
                # As a list, NumPy's dates would be integers.
                columns = cells.T if cells.dtype.kind in "mM" else cells.T.tolist()
                features[rows].T[:] = [self._read_column(*each) for each in enumerate(columns)]
        return features

    def adopt(self, features: Array, then: "FeatureColumns") -> Array:
        """As `read`, for features that were read earlier, perhaps before the stream began."""
        if then.are_keys and self.are_keys and then.names != self.names:  # a dict may lack a key
            by_name = dict(zip(then.names, features.T, strict=True))
            adopted = np.full((len(features), len(self.names)), np.nan)
            for column, name in enumerate(self.names):
                adopted[:, column] = by_name.get(name, np.nan)
            return adopted
        if then.names != self.names:
            raise ValueError(
                f"The record has the features {shortlist(then.names)}, but the stack takes "
                f"{shortlist(self.names)}."
            )
        return features

    def dump(self) -> dict[str, Any]:
        return self._asdict()

    @classmethod
    def load(cls, saved: dict[str, Any]) -> "FeatureColumns":
        return cls(**saved)

    def _find_in(self, X: Any, n_rows: int) -> tuple[Table, list[int]]:
        """A frame's labels may come again as the keys of dicts. An array has none."""
        positions = self.positions
        are_named_alike = not self.are_keys
        if holds_dicts(X):
            has_text_keys = any(isinstance(key, str) for key in X[0])
            are_named_alike = self.are_keys or not (has_text_keys and self.names == positions)
            positions = list(range(len(positions)))
        table = Table.of_features(X, self.names) if are_named_alike else None
        if table is None or table.n_rows != n_rows or table.shape[1] <= max(positions):
            raise ValueError(
                f"The stack takes the features {shortlist(self.names)} from X, which must "
                f"therefore be {'a list of dicts' if self.are_keys else 'a table'} as at first. "
                f"Got a {type(X).__name__}{f' of shape {table.shape}' if table else ''}."
            )
        return table, positions

    def _read_column(self, column: int, cells: list[Any]) -> list[float]:
        kind = self.kinds[column]
        if kind == LEFT_OUT:
            return [math.nan] * len(cells)
        old_words = self.old_words[column]
        is_category = kind in (ID, CATEGORY)
        if _PLAIN_NUMBERS.issuperset(map(type, cells)) and not (is_category or old_words):
            return [cell if abs(cell) <= LARGEST_NUMBER else math.nan for cell in cells]
        texts = list(dict.fromkeys(cell for cell in cells if isinstance(cell, str)))
        mark = "." if is_category else self._find_decimal_mark(column, texts)
        features = [self._read_cell(column, cell, mark) for cell in cells]
        if old_words:
            pairs = zip(cells, features, strict=True)
            return [_find_old_word(cell, old_words) or feature for cell, feature in pairs]
        return features

    def _read_cell(self, column: int, cell: Any, mark: str) -> float:
        kind = self.kinds[column]
        if isinstance(cell, bytes):
            cell = cell.decode(errors="replace")
        if isinstance(cell, str):
            return _read_text(cell, mark, self.were_listed or kind == CATEGORY)
        if _is_number(cell):
            if isinstance(cell, Integral) and kind in (ID, CATEGORY):  # it may be too long
                return _read_text(str(int(cell)), mark, True)
            number = read_number(cell)
            return number if abs(number) <= LARGEST_NUMBER else math.nan
        if pd.isna(cell) is True:
            return math.nan
        if kind == CATEGORY:
            return _read_text(str(cell), mark, True)
        if self.were_listed:
            raise ValueError(
                f"stack_features lists {self.names[column]!r}, which holds {cell!r}. A feature "
                "must be a number, a boolean or a category. From a date, derive one such as the "
                "weekday."
            )
        return math.nan

    def _find_decimal_mark(self, column: int, texts: list[str]) -> str:
        """It warns of numbers that may be misread."""
        mark = None
        is_unclear = False
        if any("," in text for text in texts):
            mark = decimal_mark(texts)
            if mark is None or mark != decimal_mark(reversed(texts)):
                gaps = (read_number(text, ".") - read_number(text, ",") for text in texts)
                is_unclear = any(abs(gap) > 0 for gap in gaps)
        if self.kinds[column] == NUMBER:
            is_unclear |= any(math.isnan(read_number(t)) for t in texts if _AMOUNT.match(t))
        if is_unclear:
            _warn(
                f"The stack's feature {self.names[column]!r} holds numbers as text that it may "
                "misread: '1,234' can mean two things, and '5%' or '3 kg' counts as a word. "
                "Convert the column to numbers, as with read_csv's decimal or thousands."
            )
        return mark or "."


def check_stack_features(setting: Any) -> None:
    if setting is None or (isinstance(setting, str) and setting == AUTO):
        return
    if not isinstance(setting, (list, tuple, range, np.ndarray, pd.Index)):
        raise ValueError(
            f"stack_features must be 'auto', None or a list of columns, got {setting!r}."
        )
    if len(setting) > MOST_COLUMNS:
        raise ValueError(
            f"stack_features may list {MOST_COLUMNS} columns at most, got {len(setting)}."
        )
    if any(isinstance(name, (bool, np.bool_)) for name in setting):
        raise ValueError("stack_features must list the columns' names or positions, not a mask.")


def with_listed_keys(row: Mapping[Any, Any], listed: Any) -> list[Any]:
    """The row's keys, and those listed that it lacks. Beside text keys, a number is a position."""
    absent = [key for key in listed if key not in row]
    if any(isinstance(key, str) for key in row):
        absent = [key for key in absent if not isinstance(key, Integral)]
    return [*row, *absent]


def _find_listed(listed: Any, table: Table | None) -> list[int]:
    if table is None and len(listed):
        raise ValueError(
            "stack_features lists columns, but X is not a table. Use stack_features=None."
        )
    labels = table.labels if table else []
    positions = []
    for name in listed:
        if name in labels:
            positions.append(labels.index(name))
        elif isinstance(name, Integral) and -len(labels) <= int(name) < len(labels):
            positions.append(int(name) % len(labels))
        else:
            raise ValueError(
                f"stack_features lists {name!r}, but the columns of X are {shortlist(labels)}."
            )
    return list(dict.fromkeys(positions))


def _kind_of(name: Any, cells: np.ndarray, were_listed: bool) -> int:
    first = next((cell for cell in cells[~pd.isna(cells)] if not says_missing(cell)), "")
    is_text = isinstance(first, (str, bytes)) and not _is_written_date(first)
    if not (were_listed or is_text or _is_number(first)):
        return LEFT_OUT
    if is_named_as_id(name):
        return ID
    return NUMBER if _is_number(first) else TEXT


def is_named_as_id(name: Any) -> bool:
    """The number of a shop may say which source a row is from, but its size says nothing."""
    return isinstance(name, str) and bool(_ID_NAME.search(name))


def _is_number(cell: Any) -> bool:
    return isinstance(cell, (Real, Decimal, np.bool_)) and not isinstance(cell, np.timedelta64)


def _is_written_date(text: str | bytes) -> bool:
    return is_date(text) and not text.isdigit()


@functools.lru_cache(maxsize=4096)
def _read_text(text: str, mark: str, takes_dates: bool) -> float:
    text = " ".join(text.casefold().split())
    if says_missing(text):
        return math.nan
    if _WHOLE_NUMBER.fullmatch(text):
        # The half keeps the numeral 0 apart from the number.
        return NUMERAL * (int(text) + 0.5) if len(text) <= _MOST_DIGITS else _hash(text)
    number = _BOOLEANS[text] if text in _BOOLEANS else read_number(text, mark)
    if not math.isnan(number):
        return number if abs(number) <= LARGEST_NUMBER else math.nan
    return _hash(text) if takes_dates or not is_date(text) else math.nan


@functools.lru_cache(maxsize=4096)
def _hash(text: str) -> float:
    """The same in every process, and short enough to be exact as a float."""
    digest = hashlib.blake2b(text.encode(errors="replace"), digest_size=6).digest()
    return WORD * (1 + int.from_bytes(digest, "big"))


def _find_old_word(cell: Any, old_words: list[float]) -> float | None:
    """A hash does not tell how the word was spelt, so the usual ways are tried."""
    if isinstance(cell, (float, np.floating, bool, np.bool_)) and float(cell).is_integer():
        cell = int(cell)
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    plain = " ".join(text.split())
    spellings = (text, plain, plain.lower(), plain.upper(), plain.title(), plain.capitalize())
    return next((word for word in map(_hash, spellings) if word in old_words), None)
