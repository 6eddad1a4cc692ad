"""Lets a river model be an expert. river itself is never imported."""

import contextlib
import copy
import copyreg
import io
import math
import pickle
import random
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.metaestimators import available_if

from .._input.outcomes import read_sample_weight
from .._input.parameters import shortlist
from .._input.table import as_frame, refuse_lazy_frame
from .._saving import Saved, SavedForm
from .._types import Features, Values
from ..exceptions import _warn
from .answers import Guesses
from .models import last_step, refuse_forecaster
from .training_rows import keywords_of

_ROWS_TO_TRY = 20
_IMMUTABLE = frozenset({float, int, bool, str, type(None)})
# `as_river` makes a frame for the other experts, and keeps its dicts under this key of `attrs`.
ORIGINAL_ROWS = "skaggregate.original_rows"


class RiverModel(Protocol):
    """A regressor or classifier of river's."""

    def predict_one(self, x: Any, /) -> Any: ...


class KeywordRow(dict[Any, Any]):
    """A row that `as_river` was given with keywords, such as the time `t`."""

    keywords: dict[str, Any]


def _is_classifier(expert: "RiverExpert") -> bool:
    return hasattr(last_step(expert.model), "predict_proba_one")


class RiverExpert(Saved):
    """Use a river regressor or classifier as an expert.

    The model gets each row of X as a dict of its own, whose keys are the columns' names or
    positions. ``pandas.NA`` becomes None. X may also be a list of dicts or of texts.

    A model that has learned nothing yet is asleep, and so is a classifier whose probabilities are
    all zero. If the model was trained on named features, an X without names is refused, because
    the model would predict a constant. The same holds the other way round.

    Parameters
    ----------
    model : river regressor or classifier
        With ``expert_training="online"``, a copy of it goes on learning. river's binary
        classifiers need labels that are booleans, or 0 and 1. A forecaster such as ``SNARIMAX``
        predicts by horizon and not by row, so it cannot be an expert. Store its forecasts instead.

    See Also
    --------
    as_river : Use an aggregator as a river model.

    Examples
    --------
    >>> from river.linear_model import LinearRegression
    >>> from skaggregate import OnlineExpertAggregator, RiverExpert
    >>> experts = {"linear": RiverExpert(LinearRegression())}
    >>> agg = OnlineExpertAggregator(experts, expert_training="online")
    >>> agg.partial_fit([{"x": 1.0}], [2.0]).predict([{"x": 1.0}])
    array([0.08])
    """

    # What looking into the model has shown. It is not saved, since it can be found again.
    _is_ready = False
    _accepted_keys: frozenset[Any] | None = None

    def __init__(self, model: RiverModel) -> None:
        final = last_step(model)
        refuse_forecaster(type(final).__name__, final)
        if not (hasattr(final, "predict_one") or hasattr(final, "predict_proba_one")):
            raise TypeError(
                "RiverExpert needs a river regressor or classifier, with predict_one, but got "
                f"{type(final).__name__}."
            )
        self.model: Any = model
        self._learned_names: bool | None = None

    def predict(self, X: Features) -> np.ndarray:
        """Return the model's prediction for each row.

        Parameters
        ----------
        X : array, data frame, sparse matrix, or list of dicts or texts
            The rows.

        Returns
        -------
        ndarray of shape (n_rows,)
            Values or labels. A regressor that has learned nothing yet gives NaN.

        Examples
        --------
        >>> from river.linear_model import LinearRegression
        >>> from skaggregate import RiverExpert
        >>> RiverExpert(LinearRegression()).predict([{"x": 1.0}])
        array([nan])
        """
        rows = self._rows(X)
        predictions = self._ask("predict_one", rows)
        all_zero = rows and not any(predictions)
        if all_zero and not _is_classifier(self) and self._is_untrained(X, 1.0):
            return np.full(len(predictions), np.nan)
        return np.array(predictions)

    @available_if(_is_classifier)
    def predict_proba(self, X: Features) -> list[dict[Hashable, float]]:
        """Return a classifier's probabilities for each row.

        Parameters
        ----------
        X : array, data frame, sparse matrix, or list of dicts or texts
            The rows.

        Returns
        -------
        list of dict
            The probability of each label that the model has seen. A model that only votes gives
            its vote a probability of 1.

        Examples
        --------
        >>> from river.dummy import PriorClassifier
        >>> from skaggregate import RiverExpert
        >>> expert = RiverExpert(PriorClassifier()).partial_fit([{}] * 4, ["a", "a", "a", "b"])
        >>> expert.predict_proba([{}])
        [{'a': 0.75, 'b': 0.25}]
        """
        rows = self._rows(X)
        try:
            answers = list(map(dict, self._ask("predict_proba_one", rows)))
        except NotImplementedError:  # such a classifier only votes
            return [{} if vote is None else {vote: 1.0} for vote in self.predict(X).tolist()]
        all_even = rows and all(map(_is_uniform, answers))
        if all_even and self._is_untrained(X, next(iter(answers[0]))):
            return Guesses(answers)
        return answers

    def partial_fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        """Have the model learn from each row in turn.

        Parameters
        ----------
        X : array, data frame, sparse matrix, or list of dicts or texts
            The rows.
        y : array-like of shape (n_rows,)
            Their outcomes.
        sample_weight : array-like of shape (n_rows,) or None, default=None
            A weight of 0 skips its row. Other weights are passed as ``w`` to a model that takes
            it, either for itself or for the models inside it, as bagging does.

        Returns
        -------
        self

        Examples
        --------
        >>> from river.linear_model import LinearRegression
        >>> from skaggregate import RiverExpert
        >>> RiverExpert(LinearRegression()).partial_fit([{"x": 1.0}], [2.0]).model.weights
        {'x': 0.04}
        """
        rows = self._rows(X)
        given = read_sample_weight(sample_weight, len(rows))
        weights = [1.0] * len(rows) if given is None else given.tolist()
        takes_w = given is not None and _takes(self.model, "learn_one", "w")
        for row, outcome, weight in zip(rows, np.asarray(y).tolist(), weights, strict=True):
            if not weight:
                continue
            has_names = self._learned_names
            if row and has_names is None:
                has_names = _has_names(row)  # before the model can edit the row
            keywords = self._keywords("learn_one", row) if type(row) is KeywordRow else {}
            if takes_w:
                keywords["w"] = weight
            self.model.learn_one(row, outcome, **keywords)
            self._learned_names = has_names
        return self

    def _ask(self, method: str, rows: list[Any]) -> list[Any]:
        ask = getattr(self.model, method)
        if rows and type(rows[0]) is KeywordRow:
            return [ask(row, **self._keywords(method, row)) for row in rows]
        return list(map(ask, rows))

    def _keywords(self, method: str, row: KeywordRow) -> dict[str, Any]:
        return {k: value for k, value in row.keywords.items() if _takes(self.model, method, k)}

    def _rows(self, X: Any) -> list[Any]:
        rows = _as_dicts(X)
        # river would take the features that it knows to be missing, and say nothing.
        if rows and rows[0] and self._learned_names not in (None, _has_names(rows[0])):
            learned, given = ("names", "positions")[:: 1 if self._learned_names else -1]
            raise ValueError(f"The model learned its features by {learned}, but X has {given}.")
        if rows and self._learned_names is None and isinstance(rows[0], dict):
            self._check_earlier_training(rows[:_ROWS_TO_TRY])
        return rows

    def _check_earlier_training(self, rows: list[dict[Any, Any]]) -> None:
        """Object if the model was trained, before it was wrapped, on features that X lacks."""
        given = frozenset(key for row in rows for key in row)
        if not given or not given.isdisjoint(self._accepted_keys or ()):
            return
        learned = _learned_keys(self.model)
        # Models have numbers for keys of their own, so a shared position proves nothing.
        misfit = learned.isdisjoint(given) or (_has_names(learned) and not _has_names(given))
        answer = None
        if learned and misfit:
            answer = _or_else(None, lambda: _constant_answer(self.model, rows))
        if answer is not None:
            labels = set(answer) if isinstance(answer, dict) else set()
            labels = {label for label in labels if not isinstance(label, bool)}  # False == 0
            _object_to_features(learned - labels, given)
        self._accepted_keys = given

    def _is_untrained(self, X: Any, outcome: Any) -> bool:
        if self._is_ready or self._learned_names is not None:
            return False
        self._is_ready = not _is_untrained(self.model, _as_dicts(X)[0], outcome)
        return not self._is_ready

    def __repr__(self) -> str:
        return f"RiverExpert({self.model})"

    def _dump(self) -> SavedForm:
        return {k: v for k, v in vars(self).items() if k not in ("_is_ready", "_accepted_keys")}

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """The default, written out so that pickle and copy do not go through `__reduce__`."""
        return copyreg.__newobj__, (type(self),), self.__getstate__()  # type: ignore[attr-defined]

    def __reduce__(self) -> tuple[Any, ...]:
        """skops comes this way. It reads the dict key False back as True, without a word."""
        if _or_else(False, lambda: _Contents(self.model).has_false_as_key):
            raise TypeError(
                f"{self!r} keeps the label False as a dict key, which skops would load as True. "
                "Use pickle, or train it on the labels 0 and 1."
            )
        return self.__reduce_ex__(2)


# Rows, as river takes them


def _as_dicts(X: Any) -> list[Any]:
    """They are new at each call, since a river model may edit its row."""
    if isinstance(X, pd.DataFrame) and ORIGINAL_ROWS in X.attrs:
        X = X.attrs[ORIGINAL_ROWS]
    if isinstance(X, pd.DataFrame):
        labels = X.columns.tolist()
        rows = X.itertuples(index=False, name=None)
        return [_own(dict(zip(labels, row, strict=True))) for row in rows]
    if sparse.issparse(X):
        lists = X.tolil()
        return [dict(zip(*row, strict=True)) for row in zip(lists.rows, lists.data, strict=True)]
    if isinstance(X, Mapping):
        raise TypeError("X is a single dict. Pass a list of dicts, one for each row: [x].")
    if isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype != object:
        return [dict(enumerate(row)) for row in X.tolist()]
    if not isinstance(X, list):
        if (frame := as_frame(X)) is not None:
            return frame.rows(named=True)
        refuse_lazy_frame(X, "X")
    return list(map(_own, X.tolist() if hasattr(X, "tolist") else X))


def _own(row: Any) -> Any:
    if isinstance(row, str):
        return row
    if type(row) is dict:
        own = row.copy()
    else:
        own = copy.copy(row) if isinstance(row, dict) else dict(enumerate(row))
    if not _IMMUTABLE.issuperset(map(type, own.values())):
        for key, value in own.items():
            if value is pd.NA:
                own[key] = None
            elif isinstance(value, (list, dict, set, np.ndarray)):
                own[key] = copy.deepcopy(value)
    return own


def _takes(model: Any, method: str, keyword: str) -> bool:
    """river's wrappers take any keyword, but fail unless the models inside them take it too."""
    function = getattr(model, method)
    names, takes_others = keywords_of(function)
    if keyword in names:
        return True
    if not (takes_others or hasattr(model, "transformers")):  # a pipeline looks into its unions
        return False
    if not function.__module__.startswith("river."):
        return True
    inner: list[Any] = []
    for value in vars(model).values():
        if isinstance(value, dict):
            inner += value.values()
        else:
            inner += value if isinstance(value, list) else [value]
    return any(_takes(part, method, keyword) for part in inner if hasattr(part, method))


def _has_names(row: Any) -> bool:
    return isinstance(row, str) or any(isinstance(key, str) for key in row)


def _object_to_features(learned: set[Any], given: frozenset[Any]) -> None:
    names = sorted(key for key in learned if isinstance(key, str))
    advice = "It would predict a constant. Give X in the form that the model was trained on."
    # An encoder derives names from X's, such as "0_red", and may have met none of these values.
    if any(name.startswith(f"{key}_") for key in given for name in names):
        return
    if names and not _has_names(given):
        raise ValueError(
            f"The model learned its features by names ({shortlist(names)}), but X has positions. "
            + advice
        )
    if learned and not names and _has_names(given):
        raise ValueError(f"The model learned its features by positions, but X has names. {advice}")
    if names:
        _warn(
            f"A river model learned the features {shortlist(names)}, but X has "
            f"{shortlist(sorted(given, key=str))}. {advice}"
        )


def _is_uniform(probabilities: dict[Any, float]) -> bool:
    return len(probabilities) > 1 and len(set(probabilities.values())) == 1


# What a model has learned. river has no way to ask, so the model is compared with its own
# `clone()`, which has the same parameters and no training.


def _may_be_feature(key: Any) -> bool:
    return type(key) is int or (isinstance(key, str) and not key.startswith("_"))


class _Contents(pickle.Pickler):
    """The numbers and dict keys in a model. Pickling reaches into its compiled parts as well."""

    def __init__(self, model: Any) -> None:
        super().__init__(io.BytesIO())
        self.numbers: Counter[Any] = Counter()
        self.keys: set[Any] = set()
        self.has_false_as_key = False
        self._attribute_names: set[str] = set()
        self._types: set[type] = {int, float, bool, str, tuple, list, dict}
        self.dump(model)

    def persistent_id(self, item: Any) -> str | None:
        """Note an item. A result other than None keeps pickle from looking inside it."""
        if isinstance(item, (random.Random, np.random.RandomState, np.random.Generator)):
            return "differs between clones"
        if isinstance(item, type) or type(item) is type(last_step):
            return "code, which may have no importable name"
        if isinstance(item, (int, float, np.number)):
            if item and item == item:  # predicting may leave zeros behind, in a defaultdict
                self.numbers[item] += 1
        elif isinstance(item, np.ndarray) and item.dtype.kind in "fiu":
            self.numbers.update(item[np.isfinite(item) & (item != 0)].tolist())
            return "noted"
        elif isinstance(item, dict):
            keys = {key for key in item if _may_be_feature(key)}
            if not keys <= self._attribute_names:
                self.keys |= keys
            self.has_false_as_key |= any(key is False or key is np.False_ for key in item)
        # An object is met before the dict of its attributes, which is not to count as data.
        self._attribute_names.update(getattr(item, "__dict__", ()))
        if type(item) not in self._types:
            self._types.add(type(item))
            self._attribute_names.update(dir(type(item)))
        return None


def _or_else(default: Any, find: Callable[[], Any]) -> Any:
    try:
        return find()
    except Exception:  # a model that cannot be cloned or looked into is taken at its word
        return default


def _is_untrained(model: Any, row: Any, outcome: Any) -> bool:
    """Whether the model is as new, though training on this outcome would change it."""

    def compare() -> bool:
        clone = model.clone()
        clone.predict_one(row)  # as the model has; a forest plants its trees then
        final = last_step(model)
        twin = last_step(clone)
        new = _Contents(twin).numbers
        if _Contents(final).numbers != new:
            return False
        for _ in range(20):  # bagging skips rows at random
            twin.learn_one({"x": 1.0}, outcome)
        return _Contents(twin).numbers != new

    return _or_else(False, compare)


def _learned_keys(model: Any) -> set[Any]:
    """The dict keys that training has left in the model: its features, and any labels."""
    return _or_else(set(), lambda: _Contents(model).keys - _Contents(model.clone()).keys)


def _agree(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(_agree(first[k], second[k]) for k in first)
    if isinstance(first, float):
        return math.isclose(first, second)
    return first == second


def _constant_answer(model: Any, rows: list[Any]) -> Any:
    """What the model says of an empty row, if it says the same of all these. Otherwise None."""

    def compare(method: str) -> Any:
        answer = getattr(copy.deepcopy(model), method)  # predicting may note the features
        blank = answer({})
        if all(_agree(answer(_own(row)), blank) for row in rows):
            return blank
        return None

    if hasattr(last_step(model), "predict_proba_one"):
        with contextlib.suppress(NotImplementedError):  # such a classifier only votes
            return compare("predict_proba_one")
    return compare("predict_one")
