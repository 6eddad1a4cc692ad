"""Calls the models: for forecasts, and to train them where expert_training asks for it."""

import copy
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline

from .._input.outcomes import CLASSIFICATION, classes_of_outcomes, find_labels
from .._input.table import count_rows
from ..exceptions import BrokenExpertWarning, _warn
from .answers import Answer, Answers, check_tuple, reconcile
from .dispatch import for_each
from .models import FORECASTER_ADVICE, is_trainable, is_unfitted, labels_of, looks_like_forecaster
from .pipeline import OnlinePipeline
from .training_rows import TrainingRows, keywords_of

FROZEN = "frozen"
HOLDOUT = "holdout"
ONLINE = "online"
RAISE = "raise"
SLEEP = "sleep"


@dataclass(frozen=True)
class _Failure:
    """What a job returns under on_error="sleep", in place of raising."""

    message: str


@dataclass(frozen=True, slots=True)
class Pool:
    models: dict[str, Any]  # None for one of a service's experts that this process lacks
    untrained: frozenset[str]  # these are asleep until their first training
    # Whose failure has been warned of. It is shared along a stream, and is not saved.
    reported: set[str] = field(default_factory=set)

    @classmethod
    def gather(cls, models: dict[str, Any], training: str) -> "Pool":
        """Share the models that will not be trained, and take our own copies of the rest."""
        own = dict(models)
        untrained = set()
        for name, model in models.items():
            if training == FROZEN or not is_trainable(model):
                continue
            if training == ONLINE and isinstance(model, Pipeline):
                model = OnlinePipeline._of(model)
            method = "fit" if training == HOLDOUT else "partial_fit"
            if not hasattr(model, method):
                raise TypeError(
                    f"Expert {name!r} has no {method}, which expert_training={training!r} needs. "
                    "To use it as it is, fit it and wrap it in sklearn.frozen.FrozenEstimator."
                )
            if training == HOLDOUT:
                own[name] = clone(model, safe=False)
            else:
                own[name] = copy.deepcopy(model)
            if training == HOLDOUT or is_unfitted(model):
                untrained.add(name)
        return cls(own, frozenset(untrained))

    def ask(
        self,
        X: Any,
        task: str,
        n_jobs: int | None,
        on_error: str = RAISE,
        output_labels: list[Any] | None = None,
        called: np.ndarray | None = None,
    ) -> Answers:
        """The answers of all, or of those in the mask `called`. The others are asleep."""
        names = list(self.models)
        n_rows = count_rows(X)
        if n_rows == 0:  # most models refuse an empty batch
            nothing = Answers(names, [None] * len(names), 0)
            nothing.known_labels = self.known_labels()
            return nothing
        ready = dict(compress(self.models.items(), self.ready(called)))
        given = for_each(_ask, ready, n_jobs, X, task, on_error)
        failed = []
        if on_error == SLEEP:
            failed = self._drop_failures(given)
        if failed and not given and n_rows is None:
            raise ValueError("Every expert failed, and X does not say how many rows it has.")
        output_labels = reconcile(given, X, output_labels)
        answers = Answers(names, [given.get(name) for name in names], n_rows)
        answers.failed = failed
        answers.output_labels = output_labels
        if failed and task == CLASSIFICATION:
            answers.known_labels |= self.only(failed).known_labels()
        return answers

    def at_hand(self) -> np.ndarray:
        return np.array([model is not None for model in self.models.values()])

    def ready(self, called: np.ndarray | None = None) -> list[bool]:
        """For each expert, whether it is to be asked."""
        untrained = self.untrained
        ready = [model is not None and name not in untrained for name, model in self.models.items()]
        return ready if called is None else (called & ready).tolist()

    def held_out(
        self,
        rows: TrainingRows,
        task: str,
        size: float,
        n_jobs: int | None,
        on_error: str = RAISE,
    ) -> tuple["Pool", TrainingRows]:
        """The pool trained on the first rows, and those that are left to weigh it on."""
        if count_rows(rows.X) is None:
            rows = rows._replace(X=np.asarray(rows.X))
        n_given = len(rows.y)
        rows = rows.without_skipped_rows()
        step = "fit"
        if len(rows.y) < n_given:
            step = "fit on the rows that sample_weight leaves"
        train, held = _split_holdout(rows.y, task, size)
        fresh = {name: model for name, model in self.models.items() if name in self.untrained}
        fitted = for_each(_fit, fresh, n_jobs, rows.take(train), step, on_error, writes=True)
        self._drop_failures(fitted)
        pool = Pool(self.models | fitted, frozenset(), self.reported)
        return pool, rows.take(held)

    def updated(
        self,
        rows: TrainingRows,
        classes: np.ndarray | None,
        n_jobs: int | None,
        on_error: str = RAISE,
        called: np.ndarray | None = None,
    ) -> "Pool":
        """Train our copies on a batch. This is done in place: it is the one step with no undo.

        With a mask of rows × experts, each is trained on the rows that it was `called` for.
        """
        learners = self.learners()
        if not learners:
            return self
        if called is None:
            lessons = dict.fromkeys(learners, rows.without_skipped_rows())
        else:
            masks = zip(self.models, called.T, strict=True)
            lessons = {name: rows.where(mask) for name, mask in masks if mask.any()}
        due = {
            name: learners[name] for name in learners if name in lessons and len(lessons[name].y)
        }
        trained = for_each(_partial_fit, due, n_jobs, lessons, classes, on_error, writes=True)
        self._drop_failures(trained)
        return Pool(self.models | trained, self.untrained.difference(trained), self.reported)

    def _drop_failures(self, results: dict[str, Any]) -> list[str]:
        failed = [name for name, result in results.items() if isinstance(result, _Failure)]
        for name in failed:
            message = results.pop(name).message
            if name not in self.reported:
                _warn(
                    f"{message}\nUnder on_error='sleep' it sits out the rows on which it fails. "
                    "This is said once; see rounds_awake in summary().",
                    BrokenExpertWarning,
                )
                self.reported.add(name)
        return failed

    def with_own_learners(self) -> "Pool":
        """With copies of the models that learn, whose arrays may have been loaded read-only."""
        return replace(self, models=self.models | copy.deepcopy(self.learners()))

    def learners(self) -> dict[str, Any]:
        return {name: model for name, model in self.models.items() if is_trainable(model)}

    def joined(self, other: "Pool") -> "Pool":
        return Pool(self.models | other.models, self.untrained | other.untrained, self.reported)

    def only(self, names: list[str]) -> "Pool":
        models = {name: self.models[name] for name in names}
        return Pool(models, self.untrained.intersection(names), self.reported)

    def without(self, name: str) -> "Pool":
        models = {other: model for other, model in self.models.items() if other != name}
        return Pool(models, self.untrained - {name}, self.reported - {name})

    def known_labels(self) -> dict[str, np.ndarray]:
        found = {name: labels_of(name, model) for name, model in self.models.items()}
        return {f"expert {name!r}": labels for name, labels in found.items() if labels is not None}


def _split_holdout(y: np.ndarray, task: str, size: float) -> tuple[np.ndarray, np.ndarray]:
    """Positions to train on and to weigh on: the first and last rows, or those of each class."""
    by_class = task == CLASSIFICATION
    groups = find_labels(y, classes_of_outcomes(y, None)) if by_class else np.zeros(len(y))
    held = np.zeros(len(y), dtype=bool)
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        n_held = min(max(int(len(rows) * size + 1e-9), 1), len(rows) - 1)
        held[rows[len(rows) - n_held :]] = True
    if not held.any():
        scope = " of each class" if by_class else ""
        raise ValueError(
            "expert_training='holdout' needs rows to train on and rows to weigh on, but got only "
            f"1 sample{scope}. Start with fit on a larger batch."
        )
    return np.flatnonzero(~held), np.flatnonzero(held)


def _fail(error: Exception, cause: Exception, on_error: str) -> _Failure:
    if on_error == SLEEP:
        return _Failure(str(error))
    raise error from cause


def _blame(name: str, model: Any, step: str, error: Exception) -> Exception:
    """An error that names the expert, of the original's type where that can be rebuilt."""
    message = f"Expert {name!r} failed to {step}: {type(error).__name__}: {error}"
    if looks_like_forecaster(model):
        message += f"\nIt looks like a forecaster. {FORECASTER_ADVICE}"
    try:
        renamed = type(error)(message)
        if name in str(renamed):
            return renamed
    except Exception:
        pass
    return RuntimeError(message)


def _ask(name: str, model: Any, X: Any, task: str, on_error: str) -> Answer | _Failure:
    if task == CLASSIFICATION and hasattr(model, "predict_proba"):
        method = model.predict_proba
    else:
        method = getattr(model, "predict", model)
    try:
        output = method(X)
    except Exception as error:
        # Some unfitted models fail with an AttributeError instead of saying so.
        lacks_state = isinstance(error, AttributeError) and is_unfitted(model)
        if isinstance(error, NotFittedError) or lacks_state:
            unfitted = NotFittedError(
                f"Expert {name!r} is not fitted. Fit it first; OnlineExpertAggregator can also "
                "train it, with expert_training='holdout' or 'online'. In a parameter grid, wrap a "
                "fitted expert in sklearn.frozen.FrozenEstimator, as a search unfits the values "
                "that it tries."
            )
            return _fail(unfitted, error, on_error)
        return _fail(_blame(name, model, "predict", error), error, on_error)
    labels = labels_of(name, model) if task == CLASSIFICATION else None
    if isinstance(output, tuple) and task != CLASSIFICATION:
        check_tuple(name, output, count_rows(X))
    try:
        return Answer.read(name, output, task, labels)
    except (TypeError, ValueError) as error:
        if looks_like_forecaster(model):
            raise _blame(name, model, "predict", error) from error
        raise


def _fit(name: str, model: Any, rows: TrainingRows, step: str, on_error: str) -> Any:
    try:
        model.fit(rows.X, rows.y, **rows.weights_for(model, "fit"))
    except Exception as error:
        return _fail(_blame(name, model, step, error), error, on_error)
    return model


def _partial_fit(
    name: str,
    model: Any,
    lessons: dict[str, TrainingRows],
    classes: np.ndarray | None,
    on_error: str,
) -> Any:
    rows = lessons[name]
    extra = rows.weights_for(model, "partial_fit")
    if classes is not None and labels_of(name, model) is None:
        keywords, takes_others = keywords_of(model.partial_fit)
        if "classes" in keywords or takes_others:
            extra["classes"] = classes.copy()
    try:
        model.partial_fit(rows.X, rows.y, **extra)
    except Exception as error:
        return _fail(_blame(name, model, "partial_fit", error), error, on_error)
    return model
