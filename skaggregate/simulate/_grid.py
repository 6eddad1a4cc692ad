"""Turns the arguments of a sweep into lists of settings."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from sklearn.model_selection import ParameterGrid

from .._input.parameters import check_count, shortlist
from ..rules import Rule
from ..rules._base import CompiledRule
from ..rules._names import PAPER_CONSTANTS, resolve_rule
from ._scenario import Scenario, check_seed


@dataclass(frozen=True)
class Player:
    """A rule with its constants set. Players with equal keys play alike, so one run serves all."""

    columns: dict[str, Any]
    rule: Rule
    key: tuple[str, str]


def listed(name: str, values: Any) -> list[Any]:
    """One value or several. A repeat would pass for an independent run."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    items = list(values) if several else [values]
    if not items:
        raise ValueError(f"{name} must not be empty.")
    if len(set(map(repr, items))) < len(items):
        raise ValueError(f"{name} must not repeat a value, got {shortlist(items)}.")
    return items


def describe(columns: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in columns.items())


def list_seeds(seeds: Any) -> list[int]:
    if isinstance(seeds, Iterable):
        return [check_seed(seed) for seed in listed("seeds", seeds)]
    return list(range(check_count("seeds", seeds, least=1)))


def list_players(rules: Any, constants: Any) -> list[Player]:
    if not isinstance(rules, Mapping):
        rules = {r if isinstance(r, str) else repr(r): r for r in listed("rules", rules)}
    if not rules:
        raise ValueError("rules must not be empty.")
    points = _expand("constants", constants)
    swept = dict.fromkeys(name for point in points for name in point)
    taken = {name for rule in rules.values() for name in resolve_rule(rule).get_params()}
    if unknown := sorted(swept.keys() - taken - set(PAPER_CONSTANTS)):
        raise ValueError(
            f"constants names {shortlist(unknown)}, but these rules take {sorted(taken)}."
        )
    players = []
    for label, given in rules.items():
        for point in points:
            rule = resolve_rule(given)
            own = rule.get_params()
            changes = {name: value for name, value in point.items() if name in own}
            rule.set_params(**changes)
            if isinstance(rule, CompiledRule):
                rule._constants()
            values = dict.fromkeys(PAPER_CONSTANTS, 1.0) | own | point
            columns = {name: values.get(name) for name in (*PAPER_CONSTANTS, *swept)}
            players.append(Player({"rule": label} | columns, rule, (label, repr(changes))))
    return players


def list_scenarios(scenario: Any, sizes: dict[str, Any], more: Any) -> list[tuple[dict, Scenario]]:
    """Each scenario, built once, with the columns that describe it."""
    sizes = {name: values for name, values in sizes.items() if values is not None}
    size_points = _expand("the sizes", sizes)
    other_points = _expand("scenario_params", more)
    points = [size | point for size in size_points for point in other_points]
    reserved = {"rule", *PAPER_CONSTANTS, "n_experts", "n_sources", "seed", "n_rounds", "regret"}
    if clash := {name for point in other_points for name in point} & reserved:
        raise ValueError(f"scenario_params cannot name {shortlist(clash)}: sweep has that column.")
    if isinstance(scenario, Scenario):
        if points != [{}]:
            raise ValueError(
                f"To vary {shortlist(points[-1])}, scenario must be a function or class that "
                "takes them, not a scenario that is already built."
            )
    elif not callable(scenario):
        raise TypeError(
            f"scenario must be a Scenario or a function that builds one, got {scenario!r}."
        )
    found = []
    for point in points:
        built = scenario if isinstance(scenario, Scenario) else _build(scenario, point)
        sizes = {"n_experts": getattr(built, "n_experts", None), "n_sources": built.n_sources}
        found.append(({name: _cell(value) for name, value in (sizes | point).items()}, built))
    return found


def _build(factory: Any, point: dict[str, Any]) -> Scenario:
    try:
        built = factory(**point)
    except Exception as error:
        raise RuntimeError(
            f"Building the scenario failed for {describe(point) or 'no arguments'}. "
            f"{type(error).__name__}: {error}"
        ) from error
    if not isinstance(built, Scenario):
        raise TypeError(f"scenario must return a Scenario, but returned a {type(built).__name__}.")
    return built


def _cell(value: Any) -> Any:
    """What goes in the frame: a number that pandas can hold, or else text."""
    if isinstance(value, Integral) and abs(int(value)) >= 2**63:
        return float(value)
    if value is None or isinstance(value, (Integral, float, str)):
        return value
    return str(value)


def _expand(name: str, grids: Any) -> list[dict[str, Any]]:
    if grids is None or isinstance(grids, Mapping):
        parts = [grids or {}]
    else:
        parts = listed(name, grids)
    if not all(isinstance(part, Mapping) for part in parts):
        raise TypeError(f"{name} must be a dict of lists or a list of such dicts, got {grids!r}.")
    lists = [{key: listed(key, values) for key, values in part.items()} for part in parts]
    return listed(name, ParameterGrid(lists))
