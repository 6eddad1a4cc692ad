"""The tables that a combiner keeps. None is written to once a combiner holds it.

Keys and times take little room, so a call copies them freely. The method's notes and state take
much, so they lie in a `Store`, which a call only adds to.
"""

import bisect
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from .._engine.jit import Array
from .method import Indices

# Times in the clock's own unit: integers, unless the user's are fractions.
Ticks = np.ndarray
Block = dict[str, Array]  # arrays by name, each with a row for the same things
Value = TypeVar("Value")
NEVER = np.iinfo(np.int64).min  # before any time
NOT_YET = np.iinfo(np.int64).max  # after any time
NO_ROWS = np.empty(0, dtype=np.int64)

# A store is tidied once it holds this many times the rows in use, or has this many blocks.
_SLACK = 1.2
_MOST_BLOCKS = 64
_FEW_ROWS = 1024  # smaller blocks are then merged


@dataclass
class Columns:
    """Arrays with a row each for the same things."""

    @classmethod
    def empty(cls) -> Self:
        return cls(*[NO_ROWS] * len(cls.__match_args__))

    def __len__(self) -> int:
        return len(next(iter(self.__dict__.values())))

    def take(self, rows: Indices) -> Self:
        return type(self)(*[column.take(rows, axis=0) for column in self.__dict__.values()])

    def cut(self, rows: slice) -> Self:
        return type(self)(*[column[rows] for column in self.__dict__.values()])

    def where(self, chosen: np.ndarray) -> Self:
        rows = chosen.nonzero()[0]
        if len(rows) == len(chosen):
            return self
        return self.take(rows) if len(rows) else self.empty()

    def followed_by(self, other: Self) -> Self:
        if not len(self):
            return other
        if not len(other):
            return self
        pairs = zip(self.__dict__.values(), other.__dict__.values(), strict=True)
        return type(self)(*map(np.concatenate, pairs))

    def joined_where(self, other: Self, chosen: np.ndarray) -> Self:
        """The chosen rows of this table followed by the other, with no copy of either between."""
        ours, theirs = chosen[: len(self)], chosen[len(self) :]
        if not np.count_nonzero(theirs):
            return self.where(ours)
        if not np.count_nonzero(ours):
            return other.where(theirs)
        pairs = zip(self.__dict__.values(), other.__dict__.values(), strict=True)
        return type(self)(*[np.concatenate([a[ours], b[theirs]]) for a, b in pairs])

    def having(self, **columns: np.ndarray) -> Self:
        """As `dataclasses.replace`, which takes several times as long."""
        table = object.__new__(type(self))
        table.__dict__ = self.__dict__ | columns
        return table


@dataclass
class Outcomes(Columns):
    series: Indices
    target: Ticks
    y: Array

    def __len__(self) -> int:
        return len(self.y)


@dataclass
class Closed(Outcomes):
    """Forecasts that wait no longer, kept for a while so that they are known if they come again."""

    time: Ticks


@dataclass
class Forecasts(Closed):
    """Rows of the user's tables. The rows of a *case*, one forecast at all its levels, adjoin.

    Where steps are counted, a row's target is its own time, and a point forecast's level is its
    place among those of its series and time.
    """

    levels: Indices
    steps_ahead: Indices
    sample_weight: Array
    place: Indices  # of the rest of the row: among a call's sorted rows, or in the store

    def starts_case(self) -> np.ndarray:
        return changes(self.series) | changes(self.time) | changes(self.target)


class Store(NamedTuple):
    """Rows that never change, in blocks that one memory shares with the next.

    A row is known by its place, counted through all the blocks. To change one is to add another.
    """

    blocks: tuple[Block, ...] = ()
    starts: tuple[int, ...] = (0,)  # of each block, and then the end

    def add(self, block: Block) -> tuple["Store", Indices]:
        """With these rows too, and their places."""
        start = self.starts[-1]
        end = start + len(next(iter(block.values())))
        return Store((*self.blocks, block), (*self.starts, end)), np.arange(start, end)

    def take(self, places: Indices, names: Iterable[str] = ()) -> Block:
        """A copy of these rows: of all their arrays, unless some are named."""
        owner = bisect.bisect(self.starts, places.item(0)) - 1 if len(places) else -1
        first = self.blocks[owner]
        inside = places - self.starts[owner]
        if len(places) < 2 or 0 <= inside.min() <= inside.max() < len(next(iter(first.values()))):
            return {name: first[name].take(inside, axis=0) for name in names or first}
        taken = {name: np.empty((len(places), *first[name].shape[1:])) for name in names or first}
        owners = self._owners(places)
        for owner in np.bincount(owners).nonzero()[0].tolist():
            chosen = (owners == owner).nonzero()[0]
            for start in range(0, len(chosen), _FEW_ROWS):  # so that they stay in the cache
                rows = chosen[start : start + _FEW_ROWS]
                inside = places[rows] - self.starts[owner]
                for name, array in taken.items():
                    array[rows] = self.blocks[owner][name].take(inside, axis=0)
        return taken

    def tidy(self, places: Indices) -> tuple["Store", Indices]:
        """With little room left for any rows but these, and their new places."""
        is_small = self.starts[-1] <= _SLACK * len(places) + _MOST_BLOCKS
        if is_small and len(self.blocks) <= _MOST_BLOCKS:
            return self, places
        owners = self._owners(places)
        n_used = np.bincount(owners, minlength=len(self.blocks))
        is_kept = (np.diff(self.starts) <= _SLACK * n_used) & (n_used >= _FEW_ROWS)
        store = Store()
        shifts = np.zeros(len(self.blocks), dtype=np.int64)
        for owner in is_kept.nonzero()[0].tolist():
            shifts[owner] = store.starts[-1] - self.starts[owner]
            store, _ = store.add(self.blocks[owner])
        is_merged = ~is_kept[owners]
        moved = shifts.take(owners, out=owners, mode="clip")  # in place, as there may be millions
        moved += places
        store, moved[is_merged] = store.add(self.take(places[is_merged]))
        return store, moved

    def _owners(self, places: Indices) -> Indices:
        return np.searchsorted(self.starts[1:], places, side="right")


def look_up(outcomes: Outcomes, rows: Outcomes) -> Array:
    """Each row's y: that in `outcomes` for its series and target, or else its own."""
    if not len(outcomes) or not len(rows):
        return rows.y
    found = find_rows([rows.series, rows.target], among=[outcomes.series, outcomes.target])
    return np.where(found < 0, rows.y, outcomes.y[found])


def number_rows(columns: list[np.ndarray]) -> Indices:
    """A number for each distinct row of these columns, in the order of first appearance."""
    numbers = pd.factorize(columns[0])[0]
    for column in columns[1:]:
        codes, distinct = pd.factorize(column)
        numbers = pd.factorize(numbers * len(distinct) + codes)[0]
    return numbers


def find_rows(columns: list[np.ndarray], among: list[np.ndarray]) -> Indices:
    """For each row of `columns`, the place of an equal row of `among`, or -1."""
    found = np.full(len(columns[0]), -1)
    # Hashing is dear, so first set aside the rows that lie outside the other side's range.
    ours = _within_range(columns, among)
    columns = [column[ours] for column in columns]
    if len(theirs := _within_range(among, columns)):
        pairs = zip(among, columns, strict=True)
        numbers = number_rows([np.concatenate([a[theirs], b]) for a, b in pairs])
        places = np.full(len(numbers), -1)
        places[numbers[: len(theirs)]] = theirs
        found[ours] = places[numbers[len(theirs) :]]
    return found


def _within_range(columns: list[np.ndarray], others: list[np.ndarray]) -> Indices:
    if not len(columns[0]) or not len(others[0]):
        return NO_ROWS
    pairs = zip(columns, others, strict=True)
    are_within = [(other.min() <= column) & (column <= other.max()) for column, other in pairs]
    return np.logical_and.reduce(are_within).nonzero()[0]


def changes(values: np.ndarray) -> np.ndarray:
    """Whether each value differs from the one before it. The first does."""
    changed = np.empty(len(values), dtype=bool)
    changed[:1] = True
    np.not_equal(values[1:], values[:-1], out=changed[1:])
    return changed


def shallow_copy(value: Value) -> Value:
    """`copy.copy` takes several times as long."""
    copy = object.__new__(type(value))
    copy.__dict__ = value.__dict__.copy()
    return copy


def assigned(array: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A copy with these values in those rows. Integer times become fractions if they must."""
    copy = array.astype(np.promote_types(array.dtype, values.dtype))
    copy[rows] = values
    return copy
