"""Lets a river model be an expert. river itself is never imported."""

import copyreg
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.metaestimators import available_if

from .._input.parameters import shortlist
from .._input.table import as_frame, refuse_lazy_frame
from .._input.weights import read_sample_weight
from ..exceptions import _warn
from .answers import Guesses
from .models import refuse_forecaster
from .river_state import constant_answer, has_false_as_key, is_untrained, last_step, learned_keys
from .training_rows import keywords_of

_ROWS_TO_TRY = 20
# `as_river` makes a frame for the other experts, and keeps its dicts under this key of `attrs`.
ORIGINAL_ROWS = "skaggregate.original_rows"


def _as_dicts(X: Any) -> list[Any]:
    if isinstance(X, pd.DataFrame) and ORIGINAL_ROWS in X.attrs:
        return X.attrs[ORIGINAL_ROWS]
    if isinstance(X, pd.DataFrame):
        labels = X.columns.tolist()
        return [dict(zip(labels, row, strict=True)) for row in X.itertuples(index=False)]
    if (frame := as_frame(X)) is not None:
        return frame.rows(named=True)
    if sparse.issparse(X):
        lists = X.tolil()
        return [dict(zip(*row, strict=True)) for row in zip(lists.rows, lists.data, strict=True)]
    if isinstance(X, Mapping):
        raise TypeError("X is a single dict. Pass a list of dicts, one for each row: [x].")
    if not isinstance(X, (list, np.ndarray)):
        refuse_lazy_frame(X, "X")
    rows = X.tolist() if hasattr(X, "tolist") else X
    return [row if isinstance(row, (dict, str)) else dict(enumerate(row)) for row in rows]


def _has_names(row: Any) -> bool:
    return isinstance(row, str) or any(isinstance(key, str) for key in row)


def _is_classifier(expert: "RiverExpert") -> bool:
    return hasattr(last_step(expert.model), "predict_proba_one")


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


class RiverExpert:
    """Wrap a river regressor or classifier as an expert.

    Each row reaches the model as a dict, keyed by column name or position. X may also be a list of
    dicts or of texts; give it in the form that the model was trained on, or it is refused. A
    model that has learned nothing yet is asleep, and so is one whose probabilities are all zero.
    river's binary classifiers need labels that are booleans, or 0 and 1.

    Parameters
    ----------
    model : river regressor or classifier
        With ``expert_training="online"``, a copy of it goes on learning.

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

    def __init__(self, model: Any) -> None:
        final = last_step(model)
        refuse_forecaster(type(final).__name__, final)
        if not (hasattr(final, "predict_one") or hasattr(final, "predict_proba_one")):
            raise TypeError(
                "RiverExpert needs a river regressor or classifier, with predict_one, but got "
                f"{type(final).__name__}."
            )
        self.model = model
        self._learned_names: bool | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_is_ready", "_accepted_keys")}

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """The default, written out so that pickle and copy do not go through `__reduce__`."""
        return copyreg.__newobj__, (type(self),), self.__getstate__()  # type: ignore[attr-defined]

    def __reduce__(self) -> tuple[Any, ...]:
        """skops comes this way. It reads the dict key False back as True, without a word."""
        if has_false_as_key(self.model):
            raise TypeError(
                f"{self!r} keeps the label False as a dict key, which skops would load as True. "
                "Use pickle, or train it on the labels 0 and 1."
            )
        return self.__reduce_ex__(2)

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
        learned = learned_keys(self.model)
        # Models have numbers for keys of their own, so a shared position proves nothing.
        misfit = learned.isdisjoint(given) or (_has_names(learned) and not _has_names(given))
        if learned and misfit and (answer := constant_answer(self.model, rows)) is not None:
            labels = set(answer) if isinstance(answer, dict) else set()
            labels = {label for label in labels if not isinstance(label, bool)}  # False == 0
            _object_to_features(learned - labels, given)
        self._accepted_keys = given

    def _is_untrained(self, row: Any, outcome: Any) -> bool:
        if self._is_ready or self._learned_names is not None:
            return False
        self._is_ready = not is_untrained(self.model, row, outcome)
        return not self._is_ready

    def __repr__(self) -> str:
        return f"RiverExpert({self.model})"

    def predict(self, X: Any) -> np.ndarray:
        """Return the model's prediction for each row; NaN from a regressor with no training."""
        rows = self._rows(X)
        predictions = [self.model.predict_one(row) for row in rows]
        all_zero = rows and not any(predictions)
        if all_zero and not _is_classifier(self) and self._is_untrained(rows[0], 1.0):
            return np.full(len(predictions), np.nan)
        return np.array(predictions)

    @available_if(_is_classifier)
    def predict_proba(self, X: Any) -> list[dict[Any, float]]:
        """Return each row's probabilities by label, for the labels that the model has seen."""
        rows = self._rows(X)
        try:
            answers = [dict(self.model.predict_proba_one(row)) for row in rows]
        except NotImplementedError:  # such a classifier only votes
            return [{} if vote is None else {vote: 1.0} for vote in self.predict(X).tolist()]
        all_even = rows and all(map(_is_uniform, answers))
        if all_even and self._is_untrained(rows[0], next(iter(answers[0]))):
            return Guesses(answers)
        return answers

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Have the model learn from each row in turn.

        A weight of 0 skips its row. Other weights reach a model whose ``learn_one`` takes ``w``.
        """
        rows = self._rows(X)
        given = read_sample_weight(sample_weight, len(rows))
        weights = [1.0] * len(rows) if given is None else given.tolist()
        takes_w = given is not None and "w" in keywords_of(last_step(self.model).learn_one)[0]
        for row, outcome, weight in zip(rows, np.asarray(y).tolist(), weights, strict=True):
            if not weight:
                continue
            self.model.learn_one(row, outcome, **({"w": weight} if takes_w else {}))
            if row and self._learned_names is None:
                self._learned_names = _has_names(row)
        return self
