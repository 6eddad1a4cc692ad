"""What the aggregator and the combiners have in common, as scikit-learn estimators."""

import functools
import threading
from typing import Any, Generic, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import InputTags, Tags

from .._saving import Saved, SavedForm
from .models import name_experts, tags_of

Learned = TypeVar("Learned")


class EnsembleOfExperts(Saved, BaseEstimator, Generic[Learned]):
    """An estimator over `experts`, which keeps all that it learns in one value.

    That value never changes once the estimator holds it. A call that learns takes `_lock`, works
    on the value's `draft()`, and assigns the draft as its last act. So the call is all or nothing,
    no thread's rows are lost, and other threads may predict meanwhile with no lock.
    """

    experts: Any
    _HOW_TO_START = "Call fit or partial_fit first."

    def _learned(self) -> Learned | None:
        """None until there has been data."""
        raise NotImplementedError

    def _columns_in(self) -> tuple[int | None, list[Any] | None]:
        """The number of X's columns and their labels. Each is None if X has shown none."""
        raise NotImplementedError

    def _clone_experts(self) -> Any:
        """Frozen models are shared as they were fitted, where `clone` would unfit them."""
        return self.experts

    @functools.cached_property
    def _lock(self) -> threading.RLock:
        """Made at first use, since scikit-learn lets a constructor set only the parameters."""
        return self.__dict__.setdefault("_lock", threading.RLock())  # the same one, in any race

    def _dump(self) -> SavedForm:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def _started(self) -> Learned:
        learned = self._learned()
        if learned is None:
            raise NotFittedError(
                f"This {type(self).__name__} has seen no data yet. {self._HOW_TO_START}"
            )
        return learned

    @property
    def n_features_in_(self) -> int:
        """The number of columns of X, if it has columns."""
        count, _ = self._columns_in()
        if count is None:
            raise AttributeError("n_features_in_ exists only if X has columns.")
        return count

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The column names of X, if they are all text."""
        _, labels = self._columns_in()
        if not (labels and all(isinstance(label, str) for label in labels)):
            raise AttributeError("feature_names_in_ exists only if X has text column names.")
        return np.array(labels, dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return self._learned() is not None

    def __sklearn_clone__(self) -> Self:
        without_experts = object.__new__(type(self))
        without_experts.__dict__.update(vars(self), experts=None)
        twin = BaseEstimator.__sklearn_clone__(without_experts)
        twin.experts = self._clone_experts()
        return twin

    def __sklearn_tags__(self) -> Tags:
        """X goes to the models untouched, so we take what they all take."""
        tags = super().__sklearn_tags__()
        inputs = self._input_tags_of_experts()
        tags.input_tags.allow_nan = all(accepted.allow_nan for accepted in inputs)
        tags.input_tags.sparse = bool(inputs) and all(accepted.sparse for accepted in inputs)
        return tags

    def _input_tags_of_experts(self) -> list[InputTags]:
        all_tags = [tags_of(model) for _, model in name_experts(self.experts)]
        return [tags.input_tags for tags in all_tags if tags]
