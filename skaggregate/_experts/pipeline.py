"""A pipeline that learns from a stream."""

import copy
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metaestimators import available_if

from .._input.outcomes import read_sample_weight
from .._input.table import count_rows
from .._saving import Saved
from .._types import Features, Record, Values
from ..exceptions import _warn
from .models import is_trainable, is_unfitted, tags_of
from .training_rows import TrainingRows, keywords_of

_FEWEST_ROWS_TO_FIT = 10
# Beside the pipelines, and not in them, as a failed call puts all their attributes back.
_LOCKS: weakref.WeakKeyDictionary[Pipeline, threading.RLock] = weakref.WeakKeyDictionary()


def _last_step_has(method: str) -> Callable[[Pipeline], bool]:
    return lambda pipeline: is_trainable(pipeline[-1]) and hasattr(pipeline[-1], method)


def _inherits(method: str) -> Callable[[Pipeline], bool]:
    return lambda pipeline: hasattr(Pipeline(pipeline.steps), method)


class OnlinePipeline(Saved, Pipeline):
    """A scikit-learn pipeline that can also learn from a stream, with ``partial_fit``.

    A transformer that is already fitted when the pipeline first learns, or that is wrapped in
    ``FrozenEstimator``, stays as it is, also under ``fit`` and ``clone``. That keeps the features
    the same for experts that were fitted on them. Any other transformer learns from every batch if
    it has ``partial_fit``, and is otherwise fitted on the first batch.

    A transformer that needs y, such as an aggregator in the middle, transforms each batch before
    it learns from it, so that the later steps never see features that have seen their labels.

    Parameters
    ----------
    steps : list of (name, estimator)
        The transformers in order, and then the final estimator.
    transform_input, memory, verbose
        As in :class:`sklearn.pipeline.Pipeline`.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import SGDRegressor
    >>> from sklearn.preprocessing import StandardScaler
    >>> from skaggregate import OnlineExpertAggregator, OnlinePipeline
    >>> X, y = load_diabetes(return_X_y=True)
    >>> learners = {"slow": SGDRegressor(eta0=1e-5), "fast": SGDRegressor(eta0=0.03)}
    >>> agg = OnlineExpertAggregator(learners, expert_training="online")
    >>> pipeline = OnlinePipeline([("scale", StandardScaler()), ("combine", agg)])
    >>> for start in range(0, 440, 20):
    ...     pipeline = pipeline.partial_fit(X[start : start + 20], y[start : start + 20])
    >>> pipeline[-1].best_expert_
    'fast'
    """

    steps: list[tuple[str, Any]]
    _own_steps: tuple[str, ...] = ()  # the transformers that this pipeline has trained

    @classmethod
    def _of(cls, pipeline: Pipeline) -> "OnlinePipeline":
        """A pipeline of the very same steps."""
        if isinstance(pipeline, cls):
            return pipeline
        return cls(**pipeline.get_params(deep=False))

    @available_if(_last_step_has("partial_fit"))
    def partial_fit(
        self,
        X: Features,
        y: Values | None = None,
        classes: ArrayLike | None = None,
        sample_weight: Values | None = None,
        **params: object,
    ) -> Self:
        """Learn from one more batch. After an error, the transformers are as they were.

        Parameters
        ----------
        X : array-like, DataFrame, sparse matrix or list
            Whatever the first step takes.
        y : array-like, default=None
            The labels.
        classes, sample_weight : array-like, default=None
            They are passed to each step that learns from y and accepts them.
        **params
            Keywords for the last step, written as ``step__name``.

        Examples
        --------
        >>> from sklearn.preprocessing import StandardScaler
        >>> from skaggregate import OnlinePipeline
        >>> pipeline = OnlinePipeline([("scale", StandardScaler())])
        >>> pipeline.partial_fit([[1.0]]).partial_fit([[3.0]])["scale"].mean_
        array([2.])
        """
        name, last = self.steps[-1]
        if unknown := [key for key in params if not key.startswith(f"{name}__")]:
            raise TypeError(f"partial_fit takes keywords as {name}__NAME, got {unknown[0]!r}.")
        rows = _training_rows(X, y, sample_weight)
        keywords = {key.removeprefix(f"{name}__"): value for key, value in params.items()}
        with self._undone_on_error():
            if hasattr(last, "_warn_if_predicted") and self._own_steps:
                # A stack knows predicted rows by their features, which are about to change.
                last._warn_if_predicted(X, self._features)
            features = self._teach_transformers(rows, classes)
            last.partial_fit(features, y, **_keywords(last, rows, classes) | keywords)
        return self

    @available_if(_last_step_has("issue"))
    def issue(self, X: Features) -> Record:
        """Transform X, and return the record from the last step's ``issue``. It learns nothing.

        If any transformer is still learning, the record keeps a copy of X to train it on later.
        Before the transformers have been fitted, temporary copies of them are fitted on X itself.

        Parameters
        ----------
        X : array-like, DataFrame, sparse matrix or list
            Whatever the first step takes.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator, OnlinePipeline
        >>> pipeline = OnlinePipeline([("combine", OnlineExpertAggregator())])
        >>> pipeline.issue([[1.0, 3.0]]).predictions
        array([2.])
        """
        features = self._features_if_ready(X)
        if features is None:
            trial = self[-1].issue(self._trial_features(TrainingRows(X, None)))
            return trial._holding(copy.deepcopy(X), is_trial=True)
        record = self[-1].issue(features)
        return record._holding(copy.deepcopy(X)) if self._trains_transformers else record

    @available_if(_last_step_has("partial_fit_issued"))
    def partial_fit_issued(
        self,
        record: Record,
        y: Values,
        sample_weight: Values | None = None,
        *,
        classes: ArrayLike | None = None,
    ) -> Self:
        """Learn from a record that :meth:`issue` gave, as the last step's own method does.

        Parameters
        ----------
        record : IssuedRecord
            What :meth:`issue` returned, or some of its rows.
        y, sample_weight, classes
            As in :meth:`OnlineExpertAggregator.partial_fit_issued`.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator, OnlinePipeline
        >>> pipeline = OnlinePipeline([("combine", OnlineExpertAggregator())])
        >>> record = pipeline.issue([[1.0, 3.0]])
        >>> pipeline.partial_fit_issued(record, [1.0])["combine"].best_expert_
        'x0'
        """
        with self._undone_on_error():
            if self._trains_transformers and (X := getattr(record, "_X", None)) is not None:
                rows = _training_rows(X, y, sample_weight)
                record = record._holding(self._teach_transformers(rows, classes))
            self[-1].partial_fit_issued(record, y, sample_weight, classes=classes)
        return self

    def fit(self, X: Features, y: Values | None = None, **params: object) -> Self:
        """Fit the last step afresh, and every transformer that was not fitted when you gave it.

        Parameters
        ----------
        X : array-like, DataFrame, sparse matrix or list
            Whatever the first step takes.
        y : array-like, default=None
            The labels.
        **params
            Keywords for the steps, as in :class:`sklearn.pipeline.Pipeline`.

        Examples
        --------
        >>> from sklearn.preprocessing import StandardScaler
        >>> from skaggregate import OnlinePipeline
        >>> pipeline = OnlinePipeline([("scale", StandardScaler())])
        >>> pipeline.fit([[1.0], [3.0]])["scale"].mean_
        array([2.])
        """
        with self._keeping_fitted_steps():
            return super().fit(X, y, **params)

    @available_if(_inherits("fit_transform"))
    def fit_transform(self, X: Features, y: Values | None = None, **params: object) -> Features:
        """Fit as :meth:`fit` does, and transform X.

        Parameters
        ----------
        X : array-like, DataFrame, sparse matrix or list
            Whatever the first step takes.
        y : array-like, default=None
            The labels.
        **params
            Keywords for the steps, as in :class:`sklearn.pipeline.Pipeline`.

        Examples
        --------
        >>> from sklearn.preprocessing import StandardScaler
        >>> from skaggregate import OnlinePipeline
        >>> pipeline = OnlinePipeline([("scale", StandardScaler())])
        >>> pipeline.fit_transform([[1.0], [3.0]]).ravel()
        array([-1.,  1.])
        """
        with self._keeping_fitted_steps():
            return super().fit_transform(X, y, **params)

    @available_if(_inherits("fit_predict"))
    def fit_predict(self, X: Features, y: Values | None = None, **params: object) -> np.ndarray:
        """Fit as :meth:`fit` does, and return the last step's ``fit_predict``.

        Parameters
        ----------
        X : array-like, DataFrame, sparse matrix or list
            Whatever the first step takes.
        y : array-like, default=None
            The labels.
        **params
            Keywords for the steps, as in :class:`sklearn.pipeline.Pipeline`.

        Examples
        --------
        >>> from sklearn.cluster import DBSCAN
        >>> from skaggregate import OnlinePipeline
        >>> OnlinePipeline([("cluster", DBSCAN(min_samples=1))]).fit_predict([[1.0], [3.0]])
        array([0, 1])
        """
        with self._keeping_fitted_steps():
            return super().fit_predict(X, y, **params)

    def set_params(self, **params: object) -> Self:
        """Set parameters. A fitted transformer whose parameter is set is replaced by a clone.

        Parameters
        ----------
        **params
            The new values, by name.

        Examples
        --------
        >>> from sklearn.preprocessing import StandardScaler
        >>> from skaggregate import OnlinePipeline
        >>> pipeline = OnlinePipeline([("scale", StandardScaler())])
        >>> pipeline.set_params(scale__with_mean=False)["scale"]
        StandardScaler(with_mean=False)
        """
        tuned = {key.partition("__")[0] for key in params if "__" in key}
        if tuned:
            kept = dict(self._kept_transformers())
            super().set_params(**{name: clone(kept[name]) for name in tuned & kept.keys()})
        if self._own_steps:
            replaced = self._own_steps if "steps" in params else params
            self._own_steps = tuple(name for name in self._own_steps if name not in replaced)
        return super().set_params(**params)

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()
        for name, step in self._kept_transformers():
            twin.steps[list(self.named_steps).index(name)] = (name, copy.deepcopy(step))
        return twin

    def _transformers(self) -> list[tuple[str, Any]]:
        return [(name, step) for name, step in self.steps[:-1] if hasattr(step, "transform")]

    def _kept_transformers(self) -> list[tuple[str, Any]]:
        pairs = self._transformers()
        return [
            (name, step) for name, step in pairs if name not in self._own_steps and _is_fitted(step)
        ]

    def _fitted_transformers(self) -> dict[str, Any]:
        """Those that came fitted, and that fitting again would change."""
        return {name: step for name, step in self._kept_transformers() if _has_learned(step)}

    @property
    def _trains_transformers(self) -> bool:
        return len(self._kept_transformers()) < len(self._transformers())

    def _with_own_transformers(self) -> Self:
        """A copy that shares only the last step."""
        twin = copy.copy(self)
        twin.steps = [*copy.deepcopy(self.steps[:-1]), self.steps[-1]]
        return twin

    def _features(self, X: Any) -> Any:
        for _, step in self._transformers():
            X = step.transform(X)
        return X

    def _features_if_ready(self, X: Any) -> Any:
        """None if some step must first be fitted. One that keeps no state never looks fitted."""
        if all(map(_is_fitted, self._learners())):
            return self._features(X)
        try:
            return self._with_own_transformers()._features(X)  # as trying can leave traces
        except (NotFittedError, AttributeError):
            return None

    def _trial_features(self, rows: TrainingRows, classes: Any = None) -> Any:
        """Those that the rows would have if the transformers were to learn from them."""
        return self._with_own_transformers()._teach_transformers(rows, classes, warns=False)

    def _teach_transformers(
        self, rows: TrainingRows, classes: Any = None, warns: bool = True
    ) -> Any:
        """Returns the rows' features, for the last step to learn from."""
        kept = dict(self._kept_transformers())
        for name, step in self._transformers():
            is_new = name not in self._own_steps
            if name in kept or not (is_new or hasattr(step, "partial_fit")):
                features = step.transform(rows.X)
            else:
                features = _teach(step, rows, classes)
                if is_new and _is_fitted(step):
                    self._own_steps += (name,)
                    if warns:
                        self._warn_of_first_batch(name, count_rows(rows.X))
            rows = rows._replace(X=features)
        return rows.X

    def _warn_of_first_batch(self, name: str, n_rows: int | None) -> None:
        keeps_learning = hasattr(self[name], "partial_fit")
        self._warn_of_frozen_experts(name, keeps_learning=keeps_learning)
        if not keeps_learning and n_rows is not None and n_rows < _FEWEST_ROWS_TO_FIT:
            _warn(
                f"Step {name!r} has no partial_fit, so it was fitted for good on the first batch, "
                f"which has only {n_rows} row(s). Fit it on earlier rows yourself, or start with a "
                "larger batch or block_size."
            )

    def _warn_of_frozen_experts(self, name: str, *, keeps_learning: bool) -> None:
        last = self[-1]
        training = getattr(last, "expert_training", None)
        is_frozen = training == "frozen" or (training == "holdout" and keeps_learning)
        if is_frozen and last.experts is not None:
            _warn(
                f"Step {name!r} learns from the stream, but the experts after it are frozen, so "
                "their features will not be those that they were fitted on. Give the pipeline the "
                "fitted transformer that the experts were trained with."
            )

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        """Transformers learn in place, as in any pipeline, so their attributes are put back."""
        with _LOCKS.setdefault(self, threading.RLock()):
            before = [(step, _copy_of_attributes(step)) for step in (self, *self._learners())]
            try:
                yield
            except BaseException:
                for step, attributes in before:
                    step.__dict__.clear()
                    step.__dict__.update(attributes)
                raise

    def _learners(self) -> list[Any]:
        kept = dict(self._kept_transformers())
        return [step for name, step in self._transformers() if name not in kept]

    @contextmanager
    def _keeping_fitted_steps(self) -> Iterator[None]:
        kept = self._fitted_transformers()
        self.steps = [
            (name, FrozenEstimator(step) if name in kept else step) for name, step in self.steps
        ]
        try:
            yield
        finally:
            self.steps = [(name, kept.get(name, step)) for name, step in self.steps]
        trained = [(name, step) for name, step in self._transformers() if name not in kept]
        self._own_steps = tuple(name for name, step in trained if _has_learned(step))
        for name in self._own_steps:
            self._warn_of_frozen_experts(name, keeps_learning=False)


def _is_fitted(step: Any) -> bool:
    """A transformer that needs no fitting counts as fitted, but a new aggregator does not."""
    if isinstance(step, FrozenEstimator):
        return True
    if isinstance(step, Pipeline):  # whose own answer is that of its last step
        return all(_is_fitted(inner) for _, inner in step.steps if hasattr(inner, "fit"))
    if hasattr(step, "__sklearn_is_fitted__"):
        with suppress(NotFittedError):
            return step.__sklearn_is_fitted__()
        return False
    return not is_unfitted(step)


def _has_learned(step: Any) -> bool:
    """Whether fitting it again could change it."""
    tags = tags_of(step)
    is_stateless = tags is not None and not tags.requires_fit and not hasattr(step, "partial_fit")
    return is_trainable(step) and _is_fitted(step) and not is_stateless


def _copy_of_attributes(step: Any) -> dict[str, Any]:
    attributes = vars(step).items()
    return {name: v.copy() if isinstance(v, np.ndarray) else v for name, v in attributes}


def _training_rows(X: Any, y: Any, sample_weight: Any) -> TrainingRows:
    n_rows = count_rows(X) or count_rows(y) or 0
    return TrainingRows(X, y, read_sample_weight(sample_weight, n_rows, X))


def _keywords(step: Any, rows: TrainingRows, classes: Any) -> dict[str, Any]:
    keywords: dict[str, Any] = rows.weights_for(step, "partial_fit")
    if classes is not None and "classes" in keywords_of(step.partial_fit)[0]:
        keywords["classes"] = classes
    return keywords


def _teach(step: Any, rows: TrainingRows, classes: Any) -> Any:
    """Train a transformer on a batch, and return the batch's features."""
    if not hasattr(step, "partial_fit"):
        if hasattr(step, "fit_transform"):  # which a target encoder does without leaking y
            return step.fit_transform(rows.X, rows.y)
        return step.fit(rows.X, rows.y).transform(rows.X)
    tags = tags_of(step)
    if tags is None or not tags.target_tags.required:
        step.partial_fit(rows.X, rows.y)
        return step.transform(rows.X)
    features = None
    with suppress(NotFittedError):
        features = step.transform(rows.X)
    step.partial_fit(
        rows.X, rows.y, **_keywords(step, rows, classes if is_classifier(step) else None)
    )
    return step.transform(rows.X) if features is None else features
