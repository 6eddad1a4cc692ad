"""The river regressor and classifier that `as_river` returns."""

import copy
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from river import base
from sklearn.exceptions import NotFittedError

from .._aggregator.estimator import OnlineExpertAggregator
from .._aggregator.learning import learn_issue
from .._aggregator.predicting import issue
from .._aggregator.record import COUNTED, Issue, IssuedRecord
from .._aggregator.stream import Stream
from .._experts.models import name_experts
from .._experts.pool import SLEEP
from .._experts.river import KeywordRow, RiverExpert
from .._input.outcomes import sorted_labels
from .._input.parameters import check_count, prior_by_name, shortlist
from .._saving import Saved, SavedForm
from .rows import (
    ASK_FOR_CLASSES,
    Arrivals,
    FeatureReader,
    ForecastReader,
    PendingPredictions,
    Prediction,
    Row,
    fingerprint,
    is_learner,
    read_forecast,
    table_models_of,
    with_newcomers,
)

MAX_PENDING = 10_000
Reader = FeatureReader | ForecastReader


def _to_format_2(saved: SavedForm) -> SavedForm:
    pending: list[Any] = [(i, row, {}, record) for i, (row, record) in enumerate(saved["_pending"])]
    arrivals = Arrivals(len(pending), len(pending), saved.pop("_has_forgotten"))
    return saved | {"_pending": pending, "_arrivals": vars(arrivals)}


def _read_features(
    reader: FeatureReader, row: Row, keywords: dict[str, Any], stream: Stream
) -> tuple[Any, Stream]:
    """X, and a stream in which an expert that cannot do without a key sits the row out."""
    if keywords and not isinstance(row, str):
        row = KeywordRow(row)
        row.keywords = keywords
    X, has_gaps = reader.read(row, stream)
    if has_gaps:
        return X, stream.under(replace(stream.settings, on_error=SLEEP))
    return X, stream


class _RiverModel(Saved, base.Estimator):
    """Serves each row through `issue`, and learns from that when the label comes.

    A call holds the aggregator's lock, and stores nothing until all that can fail is done.
    """

    _UPGRADES = (_to_format_2,)

    def __init__(self, aggregator: OnlineExpertAggregator, max_pending: int = MAX_PENDING) -> None:
        if aggregator.experts is not None and aggregator._current(None).awaits_holdout:
            raise NotFittedError(
                "expert_training='holdout' trains on a first batch, and river gives one row at a "
                "time. Call fit before as_river, or use expert_training='online'."
            )
        self.aggregator = aggregator
        self.max_pending = max_pending
        self.aggregator_ = copy.copy(aggregator)  # it shares only the models that it never trains
        self._reader: Reader = ForecastReader() if aggregator.experts is None else FeatureReader()
        self._pending = PendingPredictions(Arrivals())
        self._latest: Row | None = None  # the caller's own object for the row just predicted

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        loss = "brier" if issubclass(cls, base.Classifier) else "squared_error"
        yield {"aggregator": OnlineExpertAggregator(loss=loss)}

    def _known_classes(self) -> list[Any] | None:
        return None

    def _stream_for(self, x: Row) -> Stream:
        aggregator = self.aggregator_
        if not isinstance(x, Mapping) and (aggregator.experts is None or not isinstance(x, str)):
            raise TypeError(f"A row must be a dict, got {type(x).__name__}.")
        if aggregator.experts is not None or aggregator._stream is not None:
            return aggregator._current(None)
        # An array has no names, and a frame no room for several classes: so name them here.
        names = list(dict.fromkeys([*map(str, x), *(prior_by_name(aggregator.prior) or ())]))
        if not names:
            raise ValueError("With experts=None, the first row must hold at least 1 forecast.")
        return aggregator._current(None, names)

    def _predict(
        self, stream: Stream, reader: Reader, x: Any, keywords: dict[str, Any], y: float = math.nan
    ) -> tuple[Prediction, Reader]:
        row = x if isinstance(x, str) else copy.deepcopy(dict(x))
        if isinstance(reader, ForecastReader):
            classes = self._known_classes()
            forecasts = {key: read_forecast(key, value, classes) for key, value in x.items()}
            reader = reader.after(forecasts, stream, y)
            X, stream = reader.read(forecasts, stream, read_forecast(None, None, classes))
        else:
            reader = reader.after(row, stream, self.aggregator_)
            X, stream = _read_features(reader, row, keywords, stream)
        # X is made again with the label, which may bring other keywords.
        return Prediction(row, keywords, issue(stream, X)._replace(X=None)), reader

    def _serve(self, x: Row, keywords: dict[str, Any]) -> Issue:
        """Asking twice about one object, as for a label and then probabilities, is one request."""
        with self.aggregator_._lock:
            ticket = self._pending.newest(fingerprint(x), keywords) if x is self._latest else None
            if ticket is not None:
                return self._pending.predictions[ticket].issue
            limit = check_count("max_pending", self.max_pending, least=1)
            stream = self._stream_for(x)
            prediction, self._reader = self._predict(stream, self._reader, x, keywords)
            if stream.pool is None:  # the first row names the experts
                self.aggregator_._stream = stream
            self._pending.add(prediction, limit)
            self._latest = x
            return prediction.issue

    def _learn(
        self, x: Row, y: Any, w: float, keywords: dict[str, Any], classes: list[Any] | None = None
    ) -> None:
        stream = draft = self._stream_for(x)
        reader = self._reader
        key = fingerprint(x)
        ticket = self._pending.newest(key, keywords) if x is self._latest else None
        if ticket is None:
            ticket = self._pending.find(key, keywords, self.max_pending)
        if ticket is None:
            number = float(y) if isinstance(y, Real) else math.nan
            prediction, reader = self._predict(stream, reader, x, keywords, number)
        reissued = self._with_all_columns(stream, reader)
        if ticket is not None:
            prediction = reissued.get(ticket, self._pending.predictions[ticket])

        issued = prediction.issue
        if isinstance(reader, ForecastReader):
            draft = with_newcomers(stream, issued.form.given_names)
        else:
            reader = reader.fixed()
            if stream.has_learners:
                X, draft = _read_features(reader, prediction.row, keywords, stream)
                issued = issued._replace(X=X)
        learned = learn_issue(draft, issued, [y], classes, None if w == 1 else [w])

        if learned.settings is not stream.settings:
            learned = learned.under(stream.settings)
        self.aggregator_._stream = learned
        self._reader = reader
        self._pending.predictions.update(reissued)
        self._pending.close(key, ticket)
        self._latest = None

    def _with_all_columns(self, stream: Stream, reader: Reader) -> dict[int, Prediction]:
        """Issue again what lacks a column that a later row brought, before the first label.

        Nothing has been learned since, so the experts' forecasts are the same.
        """
        if not (isinstance(reader, FeatureReader) and reader.can_grow and reader.keys):
            return {}
        return {
            ticket: self._predict(stream, reader, row, keywords)[0]
            for ticket, (row, keywords, issued) in self._pending.predictions.items()
            if issued.form.columns and issued.form.columns.count != len(reader.keys)
        }

    def _dump(self) -> SavedForm:
        with self.aggregator_._lock:
            saved = {name: value for name, value in vars(self).items() if name != "_latest"}
            saved["_reader"] = dict(vars(self._reader))
            saved["_arrivals"] = dict(vars(self._pending.arrivals))
            saved["_pending"] = [
                (ticket, row, keywords, IssuedRecord(issued))
                for ticket, (row, keywords, issued) in self._pending.predictions.items()
            ]
            return saved

    def _load(self, saved: SavedForm) -> None:
        pending = PendingPredictions(Arrivals(**saved.pop("_arrivals")))
        for ticket, row, keywords, record in saved["_pending"]:
            pending.put(ticket, Prediction(row, keywords, record._issue))
        reader = ForecastReader if saved["aggregator_"].experts is None else FeatureReader
        vars(self).update(saved, _reader=reader(**saved["_reader"]), _pending=pending, _latest=None)


class RiverRegressor(_RiverModel, base.Regressor):
    """An aggregator as a river regressor. Make one with :func:`skaggregate.as_river`.

    Parameters
    ----------
    aggregator : OnlineExpertAggregator
        It is copied, and left as it is.
    max_pending : int, default=10_000
        The most predictions that wait for a label. Beyond that, the oldest are forgotten.

    Attributes
    ----------
    aggregator_ : OnlineExpertAggregator
        The copy that learns.

    Examples
    --------
    >>> from skaggregate import OnlineExpertAggregator, as_river
    >>> model = as_river(OnlineExpertAggregator())
    >>> model.learn_one({"low": 1.0, "high": 3.0}, 1.0)
    >>> model.aggregator_.best_expert_
    'low'
    """

    __module__ = "skaggregate"  # for pickles, which name only public paths

    def __init__(self, aggregator: OnlineExpertAggregator, max_pending: int = MAX_PENDING) -> None:
        super().__init__(aggregator, max_pending)
        self._total_outcome = 0.0
        self._total_weight = 0.0

    def predict_one(self, x: Row, **keywords: object) -> float:
        """Predict one row, and remember the prediction until its outcome comes.

        Parameters
        ----------
        x : dict or str
            The features, or each expert's forecast if the aggregator has no models.
        **keywords
            They go to the river experts that take them, and tell equal rows apart.

        Returns
        -------
        float
            If no expert has a forecast, this is the mean outcome so far, or 0 before the first.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator, as_river
        >>> as_river(OnlineExpertAggregator()).predict_one({"low": 1.0, "high": 3.0})
        2.0
        """
        issued = self._serve(x, keywords)
        if issued.served.size > 1 or issued.form.has_several_outputs:
            raise ValueError("as_river serves 1 output, but the experts give several.")
        prediction = issued.served.item()
        if not math.isnan(prediction):
            return prediction
        # river's regressors always answer with a number.
        if self._total_weight:
            return self._total_outcome / self._total_weight
        return 0.0

    def learn_one(self, x: Row, y: float, w: float = 1.0, **keywords: object) -> None:
        """Learn from the outcome of one row.

        After an error the model is as it was. The one exception is an online expert that had
        already learned the row when another expert failed to.

        Parameters
        ----------
        x : dict or str
            The row as `predict_one` got it. A row that was not predicted is forecast now.
        y : float
            The outcome.
        w : float, default=1.0
            The sample weight.
        **keywords
            As for `predict_one`.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator, as_river
        >>> model = as_river(OnlineExpertAggregator())
        >>> model.learn_one({"low": 1.0, "high": 3.0}, 1.0, w=2.0)
        >>> model.aggregator_.cumulative_losses_
        array([0., 8.])
        """
        if isinstance(y, Mapping) or np.ndim(y):
            raise ValueError(f"as_river serves 1 output, so y must be a number, got {y!r}.")
        with self.aggregator_._lock:
            self._learn(x, y, w, keywords)
            self._total_outcome += float(w) * float(y)
            self._total_weight += float(w)


class RiverClassifier(_RiverModel, base.Classifier):
    """An aggregator as a river classifier. Make one with :func:`skaggregate.as_river`.

    Parameters
    ----------
    aggregator : OnlineExpertAggregator
        It is copied, and left as it is.
    classes : sequence or None, default=None
        All the labels, as for :func:`skaggregate.as_river`.
    max_pending : int, default=10_000
        The most predictions that wait for a label. Beyond that, the oldest are forgotten.

    Attributes
    ----------
    aggregator_ : OnlineExpertAggregator
        The copy that learns.

    Examples
    --------
    >>> from skaggregate import OnlineExpertAggregator, as_river
    >>> model = as_river(OnlineExpertAggregator(loss="brier"), classes=["no", "yes"])
    >>> model.predict_one({"bold": 0.9, "timid": 0.4})
    'yes'
    """

    __module__ = "skaggregate"

    def __init__(
        self,
        aggregator: OnlineExpertAggregator,
        classes: Sequence[Hashable] | np.ndarray | None = None,
        max_pending: int = MAX_PENDING,
    ) -> None:
        super().__init__(aggregator, max_pending)
        self.classes = classes
        if classes is not None and len(set(classes)) < 2:
            raise ValueError(f"classes must hold at least 2 labels, got {classes!r}.")

    def predict_proba_one(self, x: Row, **keywords: object) -> dict[Any, float]:
        """Predict one row's probabilities, and remember them until its label comes.

        Parameters
        ----------
        x : dict or str
            The features, or each expert's forecast if the aggregator has no models.
        **keywords
            They go to the river experts that take them, and tell equal rows apart.

        Returns
        -------
        dict
            The probability of each label. If no expert has a forecast, they are all equal.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator, as_river
        >>> model = as_river(OnlineExpertAggregator(loss="brier"))
        >>> model.predict_proba_one({"bold": 1.0, "timid": 0.5})
        {False: 0.25, True: 0.75}
        """
        issued = self._serve(x, keywords)
        assert issued.form.classes is not None
        probabilities = issued.served[0]
        listed = self._listed_classes()
        if np.isnan(probabilities).any():
            labels = listed if self._multiclass else self._known_classes()
            if len(labels) == 1 and labels[0] in (False, True):
                labels = [False, True]
            return {label: 1 / len(labels) for label in labels}
        labels = issued.form.classes.tolist()
        if issued.form.basis == COUNTED:
            labels = self._known_classes()
        if len(labels) != len(probabilities):
            raise ValueError(
                f"The experts give {len(probabilities)} probabilities with no labels, but the "
                f"classes are {shortlist(labels)}. {ASK_FOR_CLASSES}"
            )
        return dict.fromkeys(listed, 0.0) | dict(zip(labels, probabilities.tolist(), strict=True))

    def learn_one(self, x: Row, y: Hashable, w: float = 1.0, **keywords: object) -> None:
        """Learn from the label of one row.

        After an error the model is as it was. The one exception is an online expert that had
        already learned the row when another expert failed to.

        Parameters
        ----------
        x : dict or str
            The row as it was predicted. A row that was not predicted is forecast now.
        y : bool, int or str
            The label.
        w : float, default=1.0
            The sample weight.
        **keywords
            As for `predict_proba_one`.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator, as_river
        >>> model = as_river(OnlineExpertAggregator(loss="brier"))
        >>> model.learn_one({"bold": 0.9, "timid": 0.4}, True)
        >>> model.aggregator_.best_expert_
        'bold'
        """
        with self.aggregator_._lock:
            self._learn(x, y, w, keywords, self._classes_to_declare(y))

    def _models(self) -> list[Any]:
        """The user's, as they are by now."""
        stream = self.aggregator_._stream
        if stream and stream.pool:
            return list(stream.pool.models.values())
        return [model for _, model in name_experts(self.aggregator_.experts)]

    @property
    def _multiclass(self) -> bool:
        models = self._models()
        if self._finds_new_classes() and all(isinstance(model, RiverExpert) for model in models):
            return all(getattr(expert.model, "_multiclass", False) for expert in models)
        return len(self._known_classes()) > 2

    def _finds_new_classes(self) -> bool:
        """Stored forecasts and scikit-learn's learners must know all the classes from the start."""
        if self.classes is not None or self.aggregator_.experts is None:
            return False
        stream = self.aggregator_._current(None)
        models = table_models_of(stream)
        return all(hasattr(model, "classes_") and not is_learner(model, stream) for model in models)

    def _listed_classes(self) -> list[Any]:
        """Those of the stream, the experts and the user, in the aggregator's order."""
        sources = [self.aggregator_, *self._models()]
        labels = [label for source in sources for label in getattr(source, "classes_", [])]
        if self.classes is not None:
            labels += list(self.classes)
        return sorted_labels(labels).tolist()

    def _known_classes(self) -> list[Any]:
        return self._listed_classes() or [False, True]

    def _classes_to_declare(self, y: Any) -> list[Any]:
        listed = self._listed_classes()
        if y in listed:
            return listed
        if self._finds_new_classes():
            return sorted_labels([*listed, y]).tolist()
        if not listed and y in (0, 1):
            return [type(y)(0), type(y)(1)]
        raise ValueError(
            f"The label {y!r} is not among the classes {shortlist(self._known_classes())}. "
            + ASK_FOR_CLASSES
        )
