"""Rows to train experts on, and how a model is told their weights."""

import inspect
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.base import MetaEstimatorMixin
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from .._engine.jit import Array
from .._input.outcomes import unless_all_ones
from .._input.table import count_rows, take_rows

_WEIGHT = "sample_weight"


class TrainingRows(NamedTuple):
    X: Any
    y: Any
    weights: Array | None = None

    def take(self, rows: slice | np.ndarray) -> "TrainingRows":
        weights = None if self.weights is None else unless_all_ones(self.weights[rows])
        return TrainingRows(take_rows(self.X, rows), self.y[rows], weights)

    def where(self, mask: np.ndarray) -> "TrainingRows":
        """The rows in the mask that are not skipped."""
        rows = self if mask.all() else self.take(np.flatnonzero(mask))
        return rows.without_skipped_rows()

    def without_skipped_rows(self) -> "TrainingRows":
        if self.weights is None or self.weights.all():
            return self
        if count_rows(self.X) is None:
            raise TypeError(
                "A sample_weight of 0 must be kept from the experts' training, but a "
                f"{type(self.X).__name__} cannot be cut into rows. Leave those rows out of X."
            )
        return self.take(np.flatnonzero(self.weights))

    def weights_for(self, model: Any, method: str) -> dict[str, Array]:
        """The keyword argument for this method of the model, if it takes weights."""
        if self.weights is None or (keyword := _weight_keyword(model, method)) is None:
            return {}
        return {keyword: self.weights.copy()}


def keywords_of(method: Any) -> tuple[set[str], bool]:
    """The names of a method's parameters, and whether it takes others too."""
    try:
        parameters = inspect.signature(method).parameters
    except ValueError:  # compiled code need not say
        return set(), False
    return set(parameters), any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def _weight_keyword(model: Any, method: str) -> str | None:
    names, takes_others = keywords_of(getattr(model, method))
    is_named = _WEIGHT in names
    if not (is_named or takes_others):
        return None
    if isinstance(model, Pipeline) and is_named:  # an OnlinePipeline, which hands them on itself
        return _WEIGHT
    if get_config()["enable_metadata_routing"] and hasattr(model, "get_metadata_routing"):
        return _WEIGHT if _requests_weights(model, method, is_named=is_named) else None
    # Listing the inner models is slow, and an online expert comes here on every batch.
    if not isinstance(model, MetaEstimatorMixin) and (is_named or not _inner_models(model)):
        return _WEIGHT
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        keyword = _weight_keyword(last, method)
        return keyword and f"{name}__{keyword}"
    return _keyword_through_wrapper(model, method, is_named=is_named)


def _requests_weights(model: Any, method: str, *, is_named: bool) -> bool:
    """Under metadata routing. A composite model whose parts have not said raises, as usual."""
    mapping = MethodMapping().add(caller=method, callee=method)
    router = MetadataRouter(owner="OnlineExpertAggregator").add(
        method_mapping=mapping, expert=model
    )
    try:
        return (
            _WEIGHT in router.route_params(caller=method, params={_WEIGHT: 1.0})["expert"][method]
        )
    except UnsetMetadataPassedError:
        if is_named:  # it gets them as it does with routing off
            return True
        raise


def _inner_models(model: Any) -> list[Any]:
    values = model.get_params().values() if hasattr(model, "get_params") else ()
    return [value for value in values if hasattr(value, "fit") and hasattr(value, "predict")]


def _keyword_through_wrapper(model: Any, method: str, *, is_named: bool) -> str | None:
    """Without metadata routing, each of scikit-learn's wrappers has its own way with keywords."""
    # Slow to import, and seldom needed.
    from sklearn import compose, ensemble, linear_model, model_selection, multioutput

    searches = model_selection.GridSearchCV, model_selection.RandomizedSearchCV
    by_output = multioutput.MultiOutputRegressor, multioutput.MultiOutputClassifier
    committees = (
        *(ensemble.VotingClassifier, ensemble.VotingRegressor),
        *(ensemble.StackingClassifier, ensemble.StackingRegressor),
        linear_model.RANSACRegressor,
    )
    if isinstance(model, (*searches, *by_output)):
        return _weight_keyword(model.estimator, method)
    if isinstance(model, compose.TransformedTargetRegressor):
        if model.regressor is None:
            return _WEIGHT
        return _weight_keyword(model.regressor, method)
    if isinstance(model, committees):
        takes_it = all(_weight_keyword(inner, method) == _WEIGHT for inner in _inner_models(model))
    else:
        takes_it = is_named or not type(model).__module__.startswith("sklearn.")
    return _WEIGHT if takes_it else None
