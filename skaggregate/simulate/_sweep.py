"""Rules × constants × scenarios × seeds, on joblib."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from numbers import Integral
from typing import Any, TypeAlias

import pandas as pd
from joblib import Parallel, delayed
from numpy.typing import ArrayLike
from sklearn.model_selection import ParameterGrid
from tqdm import tqdm

from .._input.parameters import check_count, shortlist
from ..rules._base import CompiledRule, Rule
from ..rules._names import PAPER_CONSTANTS, RuleLike, resolve_rule
from ._choosers import Indices
from ._scenario import Scenario, check_seed, read_checkpoints

# As for GridSearchCV: each name has one value or a list of them, and grids may come in a list.
Grid: TypeAlias = Mapping[str, object] | Iterable[Mapping[str, object]]


def sweep(
    scenario: Scenario | Callable[..., Scenario],
    *,
    n_rounds: int | ArrayLike,
    rules: RuleLike | Iterable[RuleLike] | Mapping[str, RuleLike] = (
        "hedge",
        "ftrl-care",
        "meta-care",
    ),
    constants: Grid | None = None,
    n_experts: ArrayLike | None = None,
    n_sources: ArrayLike | None = None,
    scenario_params: Grid | None = None,
    seeds: int | Iterable[int] = 1,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run every combination of rule, constants, scenario and seed, and record the regret.

    A run's random draws depend on its scenario and seed alone. So the rules being compared share
    them, and the result is the same for any `n_jobs` or backend. A job holds one block of rounds
    at a time, and keeps only the checkpoints.

    Parameters
    ----------
    scenario : Scenario or callable
        A scenario, or a function or class that builds one. It is called once for each combination
        of `n_experts`, `n_sources` and `scenario_params`, with those that were given as keywords.
    n_rounds : int or sequence of int
        The checkpoints, or rounds at which to record the regret. A single number is the last round,
        and there are then about ten checkpoints for each power of ten.
    rules : sequence or dict of (str or Rule), default=("hedge", "ftrl-care", "meta-care")
        A dict's keys become the labels.
    constants : dict of lists, or list of such dicts, default=None
        A grid as in ``GridSearchCV``, such as ``{"c_care1": [1, 2]}``. Each value is set on the
        rules that take it. Any other rule is run once and reported under every value.
    n_experts, n_sources : number or sequence, default=None
        The values of N and K.
    scenario_params : dict of lists, or list of such dicts, default=None
        A grid of the scenario's other arguments, such as ``{"gap": [0.1, 0.2]}``.
    seeds : int or sequence of int, default=1
        How many seeds to run, from 0 up, or the seeds themselves.
    n_jobs : int, default=None
        The number of jobs to run at once, as in joblib. ``joblib.parallel_config`` chooses the
        backend. On a cluster, every worker needs the same versions of skaggregate and NumPy.
    progress : bool, default=True
        Whether to show a bar of finished jobs.

    Returns
    -------
    DataFrame
        A row for each run and checkpoint: ``rule``, ``c_hedge``, ``c_care1``, ``c_care2``,
        ``c_meta``, ``n_experts``, ``n_sources``, any other swept parameter, ``seed``, and the
        columns of :meth:`Scenario.run`: ``n_rounds`` and ``regret``. A constant that is not swept,
        and that the rule does not have, is shown as 1.

    Raises
    ------
    RuntimeError
        If a job fails. The message gives its parameters and the original error.

    Examples
    --------
    >>> from skaggregate.simulate import alternating, sweep
    >>> results = sweep(alternating, n_experts=[2**8, 2**32], n_rounds=[10_000], progress=False)
    >>> results.pivot(index="n_experts", columns="rule", values="regret").round(1)
    rule        ftrl-care  hedge  meta-care
    n_experts
    256              68.3   66.5       67.1
    4294967296       95.5  149.3      114.6
    """
    checkpoints = read_checkpoints(n_rounds)
    all_seeds = _list_seeds(seeds)
    players = _list_players(rules, constants)
    sizes = {"n_experts": n_experts, "n_sources": n_sources}
    scenarios = _list_scenarios(scenario, sizes, scenario_params)
    if clash := players[0].columns.keys() & {name for setup, _ in scenarios for name in setup}:
        raise ValueError(f"A rule and the scenario both have a swept parameter {clash.pop()!r}.")

    runs = []
    jobs = {}
    for (i, (setup, built)), player, seed in product(enumerate(scenarios), players, all_seeds):
        columns = player.columns | setup | {"seed": seed}
        key = (i, player.key, seed)
        runs.append((columns, key))
        if key not in jobs:
            jobs[key] = delayed(_run_job)(built, player.rule, checkpoints, seed, _describe(columns))

    finished = _parallel(n_jobs)(jobs.values())
    with tqdm(finished, total=len(jobs), unit="job", disable=not progress) as bar:
        curves = dict(zip(jobs, bar, strict=True))
    measured = pd.concat([curves[key] for _, key in runs], ignore_index=True)
    settings = pd.DataFrame([columns for columns, _ in runs])
    settings = settings.loc[settings.index.repeat([len(curves[key]) for _, key in runs])]
    first = [name for name in settings.columns if name != "seed"]
    return pd.concat([settings[[*first, "seed"]].reset_index(drop=True), measured], axis=1)


def _parallel(n_jobs: int | None) -> Parallel:
    try:
        return Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # some backends, such as "multiprocessing", return only at the end
        return Parallel(n_jobs=n_jobs)


def _run_job(
    scenario: Scenario, rule: Rule, checkpoints: Indices, seed: int, description: str
) -> pd.DataFrame:
    try:
        return scenario.run(rule, checkpoints, seed)
    except Exception as error:
        # The cause goes in the text as well, as not every backend carries it back.
        raise RuntimeError(
            f"The sweep's job failed for {description}. {type(error).__name__}: {error}"
        ) from error


@dataclass(frozen=True)
class _Player:
    """A rule with its constants set. Players with equal keys play alike, so one run serves all."""

    columns: dict[str, Any]
    rule: Rule
    key: tuple[str, str]


def _listed(name: str, values: Any) -> list[Any]:
    """One value or several. A repeat would pass for an independent run."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    items = list(values) if several else [values]
    if not items:
        raise ValueError(f"{name} must not be empty.")
    if len(set(map(repr, items))) < len(items):
        raise ValueError(f"{name} must not repeat a value, got {shortlist(items)}.")
    return items


def _describe(columns: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in columns.items())


def _list_seeds(seeds: Any) -> list[int]:
    if isinstance(seeds, Iterable):
        return [check_seed(seed) for seed in _listed("seeds", seeds)]
    return list(range(check_count("seeds", seeds, least=1)))


def _list_players(rules: Any, constants: Any) -> list[_Player]:
    if not isinstance(rules, Mapping):
        rules = {r if isinstance(r, str) else repr(r): r for r in _listed("rules", rules)}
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
            players.append(_Player({"rule": label} | columns, rule, (label, repr(changes))))
    return players


def _list_scenarios(scenario: Any, sizes: dict[str, Any], more: Any) -> list[tuple[dict, Scenario]]:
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
            f"Building the scenario failed for {_describe(point) or 'no arguments'}. "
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
        parts = _listed(name, grids)
    if not all(isinstance(part, Mapping) for part in parts):
        raise TypeError(f"{name} must be a dict of lists or a list of such dicts, got {grids!r}.")
    lists = [{key: _listed(key, values) for key, values in part.items()} for part in parts]
    return _listed(name, ParameterGrid(lists))
