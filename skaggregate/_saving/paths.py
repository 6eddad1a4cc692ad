"""Where pickles find our classes: public paths in new ones, and the old paths of earlier ones."""

import functools
import linecache
import pkgutil
import sys
from types import ModuleType
from typing import Any

_PACKAGE = "skaggregate"
_OLD_RULE_FILES = (
    *("adahedge", "boa", "fixed_share", "ftrl_care", "hedge"),
    *("leader", "meta_care", "ml_poly", "ml_prod", "prod"),
)
# A module that released pickles name, and the module that holds its classes now.
_MOVED = {
    "_backtest_result": "_backtest.result",
    "_guarantee": "_played",
    "_hindsight": "oracles._hindsight",
    "_oracles": "oracles._best",
    "_play": "_game.play",
    "_river": "_experts.river",
    "_scoring": "_game.terms",
    **{f"rules._{name}": "rules" for name in _OLD_RULE_FILES},
}
# What released pickles look for in a module that has become a folder.
_NOW_IN_FOLDERS = {
    "_aggregator.estimator": "OnlineExpertAggregator",
    "_backtest.evaluation": "backtest",
}


def _find(home: str, name: str) -> Any:
    if name.startswith("__"):  # tools that walk sys.modules must not set off an import
        raise AttributeError(name)
    return pkgutil.resolve_name(f"{_PACKAGE}.{home}:{name}")


def keep_old_paths() -> None:
    for old, home in _MOVED.items():
        stand_in = ModuleType(f"{_PACKAGE}.{old}")
        vars(stand_in)["__getattr__"] = functools.partial(_find, home)
        sys.modules[stand_in.__name__] = stand_in
    for home, name in _NOW_IN_FOLDERS.items():
        vars(sys.modules[f"{_PACKAGE}.{home.partition('.')[0]}"])[name] = _find(home, name)


def publish(package: str) -> None:
    """Have the classes in a package's `__all__` name it as their module."""
    module = sys.modules[package]
    members = [getattr(module, name) for name in module.__all__]
    classes = [member for member in members if isinstance(member, type)]
    first_lines = _append_sources(module, [cls.__module__ for cls in classes])
    for cls in classes:
        home = cls.__module__
        line = vars(cls).get("__firstlineno__")  # by which Python 3.13 finds the source
        # Methods go with their class, or doctest would no longer find their examples.
        for member in vars(cls).values():
            method = getattr(member, "__func__", member)
            if getattr(method, "__module__", None) == home:
                method.__module__ = package
        cls.__module__ = package
        if line is not None:
            cls.__firstlineno__ = first_lines[home] + line  # type: ignore[attr-defined]


def _append_sources(package: ModuleType, homes: list[str]) -> dict[str, int]:
    """`inspect.getsource` seeks a class in its module's file, so show it the homes at its end.

    Only Python's cache of source lines is changed. Returns how many lines precede each home.
    """
    lines: list[str] = []
    offsets = {}
    for name in dict.fromkeys([package.__name__, *homes]):
        offsets[name] = len(lines)
        namespace = vars(sys.modules[name])
        lines += linecache.getlines(namespace.get("__file__") or "", namespace)
    if path := getattr(package, "__file__", None):
        # With no time of modification, the entry is never checked against the file.
        linecache.cache[path] = (sum(map(len, lines)), None, lines, path)
    return offsets
