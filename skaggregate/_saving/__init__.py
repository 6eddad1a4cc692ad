"""The one way to be saved: as plain values and arrays, under a format number.

skops cannot load pandas objects, and pandas' own pickles depend on its version. So `pack` turns
such a value into a dict of its parts, with the name of its kind under `KIND`. Any other object,
such as a user's model, is left as it is. Unpacking builds only the kinds that are listed, so it
runs nothing that a file names.
"""

from collections.abc import Callable
from operator import is_
from typing import Any, ClassVar

import numpy as np

from .kinds import KINDS, Kind

SavedForm = dict[str, Any]

KIND = "__packed__"
_ATOMS = frozenset({str, int, float, bool, bytes, type(None)})
# skops turns a dict's keys into text, which confuses 1 with "1" and reads False back as True.
_PAIRS = Kind(
    name="dict",
    matches=lambda value: type(value) is dict and (KIND in value or not _has_text_keys(value)),
    split=lambda value: {"keys": list(value), "values": list(value.values())},
    join=lambda keys, values: dict(zip(keys, values, strict=True)),
)
_KINDS = {kind.name: kind for kind in (_PAIRS, *KINDS)}


class Saved:
    """A class whose pickles open in every later release.

    `_dump` gives plain values, arrays, public classes and the user's own objects, so that private
    classes are free to change. A change to that form needs one more step in `_UPGRADES`.
    """

    __slots__ = ()

    # The first step turns format 1 into format 2, and so on. Their number sets the present format.
    _UPGRADES: ClassVar[tuple[Callable[[SavedForm], SavedForm], ...]] = ()

    def _dump(self) -> SavedForm:
        return dict(vars(self))

    def _load(self, saved: SavedForm) -> None:
        vars(self).update(saved)

    def __getstate__(self) -> SavedForm:
        return pack(self._dump() | {"_format_version": 1 + len(self._UPGRADES)})

    def __setstate__(self, state: SavedForm) -> None:
        version = state.get("_format_version", 1)  # some classes' first format had no number
        check_format(type(self).__name__, version, newest=1 + len(self._UPGRADES))
        saved = dict(unpack(state))
        saved.pop("_format_version", None)
        for upgrade in self._UPGRADES[version - 1 :]:
            saved = upgrade(saved)
        self._load(saved)


def with_defaults(**defaults: Any) -> Callable[[SavedForm], SavedForm]:
    """The upgrade to a format that only added entries."""
    return lambda saved: defaults | saved


def check_format(what: str, version: int, newest: int) -> None:
    if version > newest:
        raise ValueError(
            f"This {what} was saved in format {version} by a newer skaggregate; this one "
            f"reads formats up to {newest}. Upgrade skaggregate to open it."
        )


def own_arrays(saved: Any) -> Any:
    """With copies of the arrays, since compiled code cannot take ones that are mapped read-only."""
    if isinstance(saved, dict):
        return {name: own_arrays(value) for name, value in saved.items()}
    if isinstance(saved, list):
        return [own_arrays(value) for value in saved]
    return np.array(saved, order="C") if isinstance(saved, np.ndarray) else saved


def pack(state: Any) -> Any:
    """`state` with its frames, indexes and dates taken apart, at any depth. It is not changed."""
    return _Walk(_pack_one)(state)


def unpack(state: Any) -> Any:
    """Undo `pack`. A state that was never packed comes back as it is."""
    return _Walk(_unpack_one)(state)


def _has_text_keys(mapping: dict[Any, Any]) -> bool:
    return set(map(type, mapping)) <= {str}


def _pack_one(value: Any, walk: "_Walk") -> Any:
    for kind in _KINDS.values():
        if kind.matches(value):
            return {KIND: kind.name} | walk.items_of(kind.split(value))
    return walk.items_of(value)


def _unpack_one(value: Any, walk: "_Walk") -> Any:
    value = walk.items_of(value)
    if type(value) is not dict or KIND not in value:
        return value
    parts = dict(value)
    name = parts.pop(KIND)
    if name not in _KINDS:
        raise ValueError(f"The file holds a {name!r}, which needs a newer skaggregate.")
    return _KINDS[name].join(**parts)


class _Walk:
    """Converts each object once, so that what was shared is still shared."""

    def __init__(self, convert: Callable[[Any, "_Walk"], Any]) -> None:
        self.convert = convert
        # Each original is kept too, or its id could be reused.
        self.done: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if type(value) in _ATOMS or (type(value) is np.ndarray and value.dtype != object):
            return value
        if id(value) not in self.done:
            self.done[id(value)] = (value, value)  # for a container that holds itself
            self.done[id(value)] = (value, self.convert(value, self))
        return self.done[id(value)][1]

    def items_of(self, value: Any) -> Any:
        """A container of the converted items, or the very same one if none has changed."""
        container = type(value)
        if container is dict:
            items = list(value.values())
        elif container is np.ndarray:
            items = value.ravel().tolist()
        elif container in (list, tuple):
            items = value
        else:
            return value
        if _ATOMS.issuperset(map(type, items)):
            return value
        converted = list(map(self, items))
        if all(map(is_, converted, items)):
            return value
        if container is dict:
            return dict(zip(value, converted, strict=True))
        if container is np.ndarray:
            return np.fromiter(converted, dtype=object).reshape(value.shape)
        return container(converted)
