"""The river regressor and classifier that `as_river` returns."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from river import base
from sklearn.exceptions import NotFittedError

from .._aggregator.estimator import OnlineExpertAggregator
from .._aggregator.issuing.issue import COUNTED
from .._aggregator.issuing.record import IssuedRecord
from .._experts.pool import SLEEP
from .._experts.river import RiverExpert
from .._input.labels import sorted_labels
from .._input.parameters import check_count, shortlist
from .._saving import check_format, pack, unpack
from ..exceptions import _warn
from .pending import PendingPredictions, Prediction, Row
from .rows import FeatureReader, ForecastReader, is_learner, models_of, table_models_of

FORMAT = 1
MAX_PENDING = 10_000
_ASK_FOR_CLASSES = "Name them all with as_river(aggregator, classes=...)."


class _RiverModel(base.Estimator):
    """Serves each row through `issue`, and learns from its record when the outcome comes."""

    def __init__(self, aggregator: OnlineExpertAggregator, max_pending: int = MAX_PENDING) -> None:
        if aggregator.experts is not None and aggregator._current(None).awaits_holdout:
            raise NotFittedError(
                "expert_training='holdout' trains on a first batch, and river gives one row at a "
                "time. Call fit before as_river, or use expert_training='online'."
            )
        self.aggregator = aggregator
        self.max_pending = max_pending
        self.aggregator_ = copy.copy(aggregator)  # it shares only the models that it never trains
        self._reader = ForecastReader() if aggregator.experts is None else FeatureReader()
        self._pending = PendingPredictions()
        self._has_forgotten = False
        # The caller's own object for the row that was predicted last, and that row's ticket.
        self._latest: tuple[Row, int] | None = None

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        loss = "brier" if issubclass(cls, base.Classifier) else "squared_error"
        yield {"aggregator": OnlineExpertAggregator(loss=loss)}

    def _known_classes(self) -> list[Any] | None:
        return None

    def _serve(self, x: Row) -> IssuedRecord:
        """Asking twice about one object, as for a label and then probabilities, is one request."""
        if self._latest and self._latest[0] is x and self._latest[1] in self._pending.tickets_of(x):
            return self._pending.predictions[self._latest[1]].record
        limit = check_count("max_pending", self.max_pending, least=1)
        prediction = self._issue(x)
        while len(self._pending) >= limit:
            self._pending.remove_oldest()
            self._has_forgotten = True
        self._latest = (x, self._pending.add(prediction))
        return prediction.record

    def _issue(self, x: Row) -> Prediction:
        if not isinstance(x, (Mapping, str)):
            raise TypeError(f"A row must be a dict, got {type(x).__name__}.")
        row = x if isinstance(x, str) else copy.deepcopy(dict(x))
        if isinstance(self._reader, ForecastReader):
            X = self._reader.read(row, self.aggregator_, self._known_classes())
        else:
            X = self._reader.read(row, self.aggregator_)
        with self._sleeping_on_gaps(row):
            return Prediction(row, self.aggregator_.issue(X))

    @contextmanager
    def _sleeping_on_gaps(self, row: Row) -> Iterator[None]:
        """An expert that cannot do without a key sits the row out, and the others carry on."""
        on_error = self.aggregator_.on_error
        if isinstance(self._reader, FeatureReader) and self._reader.has_gaps(row, self.aggregator_):
            self.aggregator_.on_error = SLEEP
        try:
            yield
        finally:
            self.aggregator_.on_error = on_error

    def _learn(self, x: Row, y: Any, w: float, classes: list[Any] | None = None) -> None:
        ticket = self._find_ticket(x)
        if ticket is None:
            self._warn_if_forgotten()
            prediction = self._issue(x)
        self._give_all_rows_the_same_columns()
        if ticket is not None:
            prediction = self._pending.predictions[ticket]
        with self._sleeping_on_gaps(prediction.row):
            self.aggregator_.partial_fit_issued(
                prediction.record,
                [y],
                sample_weight=None if w == 1 else [w],
                classes=classes,
            )
        if isinstance(self._reader, FeatureReader):
            self._reader.fix_columns()
        if ticket is not None:
            self._pending.remove(ticket)
        self._latest = None

    def _find_ticket(self, x: Row) -> int | None:
        tickets = self._pending.tickets_of(x)
        if self._latest and self._latest[0] is x and self._latest[1] in tickets:
            return self._latest[1]
        return tickets[0] if tickets else None

    def _give_all_rows_the_same_columns(self) -> None:
        """Issue again what lacks a column that a later row brought, before the first outcome.

        Nothing has been learned since, so the experts' forecasts are the same.
        """
        reader = self._reader
        if not (isinstance(reader, FeatureReader) and reader.can_grow and reader.keys):
            return
        for ticket, (row, record) in list(self._pending.predictions.items()):
            columns = record._issue.columns
            if columns is not None and columns.count != len(reader.keys):
                self._pending.predictions[ticket] = self._issue(row)

    def _warn_if_forgotten(self) -> None:
        if self._has_forgotten:
            _warn(
                f"More than max_pending={self.max_pending} predictions waited for an outcome, so "
                "the oldest were forgotten. An outcome whose row is not found is learned from "
                "fresh forecasts, and not from what was served. Raise max_pending, and give "
                "learn_one the same row as predict_one."
            )

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_latest"}
        state["_reader"] = vars(self._reader)
        state["_pending"] = [tuple(prediction) for prediction in self._pending]
        return pack(state | {"_format_version": FORMAT})

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format("river model", state["_format_version"], FORMAT)
        vars(self).update(unpack(state))
        saved = {name: vars(self).pop(name) for name in ("_format_version", "_reader", "_pending")}
        reader = ForecastReader if self.aggregator_.experts is None else FeatureReader
        self._reader = reader(**saved["_reader"])
        self._pending = PendingPredictions()
        for row, record in saved["_pending"]:
            self._pending.add(Prediction(row, record))
        self._latest = None


class RiverRegressor(_RiverModel, base.Regressor):
    """An aggregator as a river regressor; see :func:`skaggregate.as_river`."""

    __module__ = "skaggregate"  # for pickles, which name only public paths

    def __init__(self, aggregator: OnlineExpertAggregator, max_pending: int = MAX_PENDING) -> None:
        super().__init__(aggregator, max_pending)
        self._total_outcome = 0.0
        self._total_weight = 0.0

    def predict_one(self, x: Row) -> float:
        predictions = self._serve(x).predictions
        if predictions.ndim > 1:
            raise ValueError(f"as_river serves 1 output, but the experts give {predictions.size}.")
        if not np.isnan(predictions[0]):
            return float(predictions[0])
        # river's regressors always answer with a number.
        if self._total_weight:
            return self._total_outcome / self._total_weight
        return 0.0

    def learn_one(self, x: Row, y: Any, w: float = 1.0) -> None:
        if isinstance(y, Mapping) or np.ndim(y):
            raise ValueError(f"as_river serves 1 output, so y must be a number, got {y!r}.")
        self._learn(x, y, w)
        self._total_outcome += float(w) * float(y)
        self._total_weight += float(w)


class RiverClassifier(_RiverModel, base.Classifier):
    """An aggregator as a river classifier; see :func:`skaggregate.as_river`."""

    __module__ = "skaggregate"

    def __init__(
        self,
        aggregator: OnlineExpertAggregator,
        classes: Any = None,
        max_pending: int = MAX_PENDING,
    ) -> None:
        super().__init__(aggregator, max_pending)
        self.classes = classes
        if classes is not None and len(set(classes)) < 2:
            raise ValueError(f"classes must hold at least 2 labels, got {classes!r}.")

    @property
    def _multiclass(self) -> bool:
        if self._finds_new_classes() and not table_models_of(self.aggregator_):
            experts: list[RiverExpert] = models_of(self.aggregator_)
            return all(getattr(expert.model, "_multiclass", False) for expert in experts)
        return len(self._known_classes()) > 2

    def _finds_new_classes(self) -> bool:
        """Stored forecasts and scikit-learn's learners must know all the classes from the start."""
        if self.classes is not None or self.aggregator_.experts is None:
            return False
        return all(
            hasattr(model, "classes_") and not is_learner(model, self.aggregator_)
            for model in table_models_of(self.aggregator_)
        )

    def _listed_classes(self) -> list[Any]:
        """Those of the stream, the experts and the user, in the aggregator's order."""
        sources = [self.aggregator_, *table_models_of(self.aggregator_)]
        labels = [label for source in sources for label in getattr(source, "classes_", [])]
        if self.classes is not None:
            labels += list(self.classes)
        return sorted_labels(labels).tolist()

    def _known_classes(self) -> list[Any]:
        return self._listed_classes() or [False, True]

    def predict_proba_one(self, x: Row, **kwargs: Any) -> dict[Any, float]:
        record = self._serve(x)
        assert record.probabilities is not None and record.classes is not None
        probabilities = record.probabilities[0]
        listed = self._listed_classes()
        if np.isnan(probabilities).any():
            labels = listed if self._multiclass else self._known_classes()
            if len(labels) == 1 and labels[0] in (False, True):
                labels = [False, True]
            return {label: 1 / len(labels) for label in labels}
        labels = record.classes.tolist()
        if record._issue.basis == COUNTED:
            labels = self._label_positions(len(labels))
        return dict.fromkeys(listed, 0.0) | dict(zip(labels, probabilities.tolist(), strict=True))

    def _label_positions(self, n_probabilities: int) -> list[Any]:
        classes = self._known_classes()
        if len(classes) != n_probabilities:
            raise ValueError(
                f"The experts give {n_probabilities} probabilities with no labels, but the classes "
                f"are {shortlist(classes)}. {_ASK_FOR_CLASSES}"
            )
        return classes

    def learn_one(self, x: Row, y: Any, w: float = 1.0) -> None:
        self._learn(x, y, w, self._classes_to_declare(y))

    def _classes_to_declare(self, y: Any) -> list[Any] | None:
        listed = self._listed_classes()
        if y in listed:
            return listed
        if self._finds_new_classes():
            return sorted_labels([*listed, y]).tolist()
        if not listed and y in (0, 1):
            return [type(y)(0), type(y)(1)]
        raise ValueError(
            f"The label {y!r} is not among the classes {shortlist(self._known_classes())}. "
            + _ASK_FOR_CLASSES
        )
