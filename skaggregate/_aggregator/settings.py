"""The estimator's parameters, checked and resolved once at the start of a stream."""

import copy
import math
import operator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state

from .._engine import loss_kernels
from .._experts.models import check_experts, name_experts, tags_of, task_of
from .._experts.pool import FROZEN, HOLDOUT, ONLINE, RAISE, SLEEP
from .._game.terms import COMBINES, Scorer, Terms, task_of_loss
from .._input.outcomes import CLASSIFICATION, REGRESSION
from .._input.parameters import check_choice, check_count, check_number
from .._stack import features
from ..exceptions import _warn
from ..rules._base import Rule
from ..rules._names import PAPER_CONSTANTS, PAPER_RULES, resolve_rule

# What was learned does not depend on these, so they may change mid-stream.
LIVE = "combine", "on_error", "n_jobs", "random_state"
PARAMETERS = (
    *("experts", "rule", *PAPER_CONSTANTS, "loss", "loss_bound", "prior", "linearize"),
    *("expert_training", "holdout_size", "confidence", "stack", "stack_features", "budget", *LIVE),
)
# An earlier version let an expert take the name of a parameter that came later, so it still may.
LATER_PARAMETERS = "budget", "confidence", "on_error", "stack", "stack_features"
_RESERVED = tuple(name for name in PARAMETERS if name not in LATER_PARAMETERS)
read_parameters = operator.attrgetter(*PARAMETERS)


def infer_task(loss: Any, experts: Any) -> str:
    tasks = (task_of(model) for _, model in name_experts(experts))
    return task_of_loss(loss) or next(filter(None, tasks), REGRESSION)


def check_tasks(models: dict[str, Any], task: str, loss: Any) -> None:
    tasks = {task_of(model): name for name, model in reversed(models.items())}
    if REGRESSION in tasks and CLASSIFICATION in tasks:
        raise ValueError(
            f"The experts are of mixed tasks: {tasks[REGRESSION]!r} is a regressor and "
            f"{tasks[CLASSIFICATION]!r} is a classifier."
        )
    for other, name in tasks.items():
        if other not in (None, task):
            kind = "regressor" if other == REGRESSION else "classifier"
            raise ValueError(
                f"loss={loss!r} does not fit the task: it is for {task}, but expert {name!r} "
                f"is a {kind}."
            )


def takes_several_outputs(models: list[Any]) -> bool:
    all_tags = [tags_of(model) for model in models]
    return bool(models) and all(tags is None or tags.target_tags.multi_output for tags in all_tags)


@dataclass(frozen=True, slots=True)
class Settings:
    values: tuple[Any, ...]  # of PARAMETERS, to notice a later change
    models: dict[str, Any] | None  # None if X holds the forecasts
    task: str
    scorer: Scorer
    terms: Terms
    prior: Any
    training: str
    holdout_size: float
    multi_output: bool  # whether the experts all take a 2-D y
    confidence: float | None
    stacks: bool
    budget: int | None
    n_jobs: int | None = None
    on_error: str = RAISE

    @classmethod
    def resolve(cls, values: tuple[Any, ...]) -> "Settings":
        given = dict(zip(PARAMETERS, values, strict=True))
        experts = given["experts"]
        loss = given["loss"]
        training = given["expert_training"]
        check_choice("expert_training", training, (FROZEN, HOLDOUT, ONLINE))
        check_number("holdout_size", given["holdout_size"], above=0, below=1)
        if given["confidence"] is not None:
            check_number("confidence", given["confidence"], above=0, below=1)
        for name in ("linearize", "stack"):
            if not isinstance(given[name], (bool, np.bool_)):
                raise ValueError(f"{name} must be True or False, got {given[name]!r}.")
        features.check_stack_features(given["stack_features"])
        if experts is None and training != FROZEN:
            raise ValueError(f"expert_training={training!r} needs models, but experts is None.")
        if given["budget"] is not None:
            _check_budget(given)
        models = {}
        if experts is not None:
            models = check_experts(experts, _RESERVED)
        task = infer_task(loss, experts)
        check_tasks(models, task, loss)
        constants = {name: check_number(name, given[name], above=0) for name in PAPER_CONSTANTS}
        rule = resolve_rule(given["rule"], **constants)
        if not isinstance(given["rule"], str):
            _refuse_ignored_constants(constants)
        if given["stack"] and experts is None:
            _refuse_features_among_forecasts(given["stack_features"])
        settings = cls.assemble(values, rule, Scorer.resolve(loss, task))
        _warn_of_idle_settings(given, rule)
        return settings

    @classmethod
    def assemble(
        cls, values: tuple[Any, ...], rule: Rule, scorer: Scorer, seed: int | None = None
    ) -> "Settings":
        """From values that have been checked, now or before they were saved."""
        given = dict(zip(PARAMETERS, values, strict=True))
        models = dict(name_experts(given["experts"]))
        takes_outputs = scorer.task == REGRESSION and takes_several_outputs(list(models.values()))
        settings = cls(
            values=values,
            models=models or None,
            task=scorer.task,
            scorer=scorer,
            terms=Terms.settle(
                rule,
                scorer,
                given["loss_bound"],
                bool(given["linearize"]),
                doubts_first_rounds=bool(given["stack"]),
            ),
            prior=given["prior"],
            training=given["expert_training"],
            holdout_size=given["holdout_size"],
            multi_output=takes_outputs and not given["stack"],
            confidence=given["confidence"] and float(given["confidence"]),
            stacks=bool(given["stack"]),
            budget=given["budget"] and int(given["budget"]),
        )
        return settings._with_live_parameters(values, seed)

    def given(self, name: str) -> Any:
        return self.values[PARAMETERS.index(name)]

    @property
    def quantile(self) -> float:
        """The quantile that the loss rewards, or NaN for the mean."""
        if self.scorer.kind == loss_kernels.PINBALL:
            return float(self.scorer.parameter)
        if self.scorer.kind in (loss_kernels.ABSOLUTE, loss_kernels.PERCENTAGE):
            return 0.5
        return math.nan

    def follow(self, values: tuple[Any, ...]) -> "Settings":
        """Take up parameters that were set mid-stream, or say that they need a new fit."""
        changed = [
            name
            for name, old, new in zip(PARAMETERS, self.values, values, strict=True)
            if not _same(name, old, new)
        ]
        if stale := [name for name in changed if name not in LIVE]:
            raise ValueError(
                f"{', '.join(stale)} changed after the stream began, which needs a new fit. Call "
                "fit to start afresh, or set the old value again to carry on."
            )
        if "random_state" in changed and values[PARAMETERS.index("random_state")] is not None:
            return self._with_live_parameters(values, seed=None)
        return self._with_live_parameters(values, seed=self.terms.seed)

    def _with_live_parameters(self, values: tuple[Any, ...], seed: int | None) -> "Settings":
        """Check those in LIVE, and take them up. Without a seed, one is drawn if it is needed."""
        combine, on_error, n_jobs, random_state = values[-len(LIVE) :]
        check_choice("combine", combine, COMBINES)
        check_choice("on_error", on_error, (RAISE, SLEEP))
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise ValueError(f"n_jobs must be None or an integer other than 0, got {n_jobs!r}.")
        if n_jobs is not None:
            n_jobs = int(n_jobs)
        if seed is None and (combine == "sample" or random_state is not None):
            seed = _draw_seed(random_state)
        settings = replace(self, values=values, n_jobs=n_jobs, on_error=on_error)
        return settings.with_seed(seed or 0)

    def with_seed(self, seed: int) -> "Settings":
        can_save_calls = self.models is not None and not self.stacks  # a stack needs them all
        terms = self.terms.combining(self.given("combine"), seed, can_save_calls=can_save_calls)
        return replace(self, terms=terms)


def _check_budget(given: dict[str, Any]) -> None:
    check_count("budget", given["budget"], least=2)
    if given["experts"] is None:
        raise ValueError(
            "budget limits how many models are called, but with experts=None, X holds stored "
            "forecasts and no model is called. Pass the models as experts, or set budget=None."
        )
    if given["stack"]:
        raise ValueError(
            "budget cannot be used with stack=True, since the stack learns from every expert's "
            "forecast on every row. Set one of the two."
        )


def _refuse_ignored_constants(constants: dict[str, float]) -> None:
    for name, value in constants.items():
        if value != 1.0:
            raise ValueError(
                f"{name}={value:g} would be ignored, because a rule object carries its own "
                f"constants. Set rule__{name} instead."
            )


def _refuse_features_among_forecasts(stack_features: Any) -> None:
    if not isinstance(stack_features, str | None) and len(stack_features):
        raise ValueError(
            "stack_features lists columns, but with experts=None every column of X is a forecast. "
            "Pass the experts as functions, such as lambda X: X['a'], to keep features beside them."
        )


def _warn_of_idle_settings(given: dict[str, Any], rule: Rule) -> None:
    """A search over a setting that nothing reads would be void, and would not say so."""
    idle = {}
    own = vars(rule) if isinstance(rule, PAPER_RULES) else {}
    for name in PAPER_CONSTANTS:
        if given[name] != 1.0 and name not in own:
            idle[name] = f"rule={given['rule']!r} has no such constant"
    if given["holdout_size"] != 0.5 and given["expert_training"] != HOLDOUT:
        idle["holdout_size"] = "it needs expert_training='holdout'"
    if not given["stack"] and not isinstance(given["stack_features"], str):
        idle["stack_features"] = "it needs stack=True"
    if given["experts"] is None and given["on_error"] != RAISE:
        idle["on_error"] = "with experts=None no model is called"
    if given["experts"] is None and given["n_jobs"] not in (None, 1):
        idle["n_jobs"] = "with experts=None no model is called"
    for name, reason in idle.items():
        _warn(f"{name}={given[name]!r} has no effect: {reason}.")


def _draw_seed(random_state: Any) -> int:
    try:
        # From a copy, so that a predict before the first partial_fit leaves it as it was.
        generator = check_random_state(copy.deepcopy(random_state))
    except ValueError as error:
        raise ValueError(f"random_state is not valid: {error}") from error
    return int(generator.randint(2**31 - 1))


def _same(name: str, old: Any, new: Any) -> bool:
    if old is new:
        return True
    if name == "experts":
        before = name_experts(old)
        after = name_experts(new)
        return [(n, id(m)) for n, m in before] == [(n, id(m)) for n, m in after]
    if isinstance(old, BaseEstimator):
        return type(old) is type(new) and all(
            _same(key, value, getattr(new, key)) for key, value in old.get_params(False).items()
        )
    if hasattr(old, "keys") or hasattr(new, "keys"):
        return hasattr(old, "keys") and hasattr(new, "keys") and dict(old) == dict(new)
    return bool(np.array_equal(old, new))
