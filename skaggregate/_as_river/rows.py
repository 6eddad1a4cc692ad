"""river's rows: how a dict becomes the aggregator's X, and how it is found again with its label.

A dict's keys may come, go or move, whereas a table's columns are fixed. The readers here never
change, and hold only plain values, which are part of the saved form.
"""

from collections import OrderedDict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._aggregator.estimator import OnlineExpertAggregator
from .._aggregator.membership import with_expert
from .._aggregator.record import Issue
from .._aggregator.stream import Stream
from .._experts.models import is_trainable, tags_of
from .._experts.pool import ONLINE
from .._experts.river import ORIGINAL_ROWS, RiverExpert
from .._input.doubts import warn_of_doubtful_columns
from .._input.outcomes import normalise_probabilities
from .._input.parameters import shortlist
from .._input.table import are_positions
from .._input.text import Spellings
from .._stack.features import with_listed_keys
from ..exceptions import _warn

# river's rows are dicts, but its text models also take a bare string.
Row = Mapping[Any, Any] | str
ASK_FOR_CLASSES = "Name them all with as_river(aggregator, classes=...)."


def _is_missing(value: Any) -> bool:
    return pd.isna(value) is True or (isinstance(value, np.floating) and bool(np.isnan(value)))


def _keys_by_position(row: Mapping[Any, Any], n_columns: int) -> list[Any]:
    """For columns with no names, the keys are their positions, or else are in their order."""
    if row.keys() <= set(range(n_columns)):
        return list(range(n_columns))
    if len(row) != n_columns:
        raise ValueError(
            f"The first row has the keys {shortlist(list(row))}, but there are {n_columns} columns "
            "with no names. Give a key for each, in their order, or fit on a DataFrame."
        )
    return list(row)


# Features, for an aggregator of models


def table_models_of(stream: Stream) -> list[Any]:
    """The models that need fixed columns, which is all but river's."""
    models = stream.pool.models.values() if stream.pool else ()
    return [model for model in models if not isinstance(model, RiverExpert)]


def is_learner(model: Any, stream: Stream) -> bool:
    return stream.settings.training == ONLINE and is_trainable(model)


def _needs_table(row: Row, stream: Stream) -> bool:
    """A new stack must be shown the same columns by all rows. Later it finds them in a dict."""
    is_stack_new = stream.settings.stacks and stream.stack is None
    return not isinstance(row, str) and (is_stack_new or bool(table_models_of(stream)))


def _column_names(estimator: Any) -> list[Any] | None:
    names = list(getattr(estimator, "feature_names_in_", []))
    made_up = [f"Column_{i}" for i in range(len(names))]  # by LightGBM, for an array
    return None if names == made_up else names


@dataclass(frozen=True)
class FeatureReader:
    keys: list[Any] = field(default_factory=list)  # of each column
    has_names: bool = True  # False if the models were fitted on arrays
    can_grow: bool = True  # until something has been fitted on these columns
    warns_of_new_keys: bool = False

    def after(self, row: Any, stream: Stream, aggregator: OnlineExpertAggregator) -> Self:
        """The reader that has seen this row's keys."""
        if not _needs_table(row, stream):
            return self
        reader = self if self.keys else self._start(row, stream, aggregator)
        known = set(reader.keys)
        new = [key for key in row if key not in known]
        if new and reader.can_grow:
            return replace(reader, keys=reader.keys + new)
        if new and reader.warns_of_new_keys:
            _warn(
                f"The keys {shortlist(new)} came after the first outcome, which fixed the columns. "
                "Only river's models see them, or any later ones. To use them in other experts, "
                "put them in the first row."
            )
            return replace(reader, warns_of_new_keys=False)
        return reader

    def _start(self, row: Any, stream: Stream, aggregator: OnlineExpertAggregator) -> Self:
        estimators = [aggregator, *table_models_of(stream)]
        if names := next(filter(None, map(_column_names, estimators)), None):
            if row and row.keys().isdisjoint(names):
                raise ValueError(
                    f"The experts were fitted on the columns {shortlist(names)}, but the row has "
                    f"{shortlist(list(row))}."
                )
            return type(self)(names, can_grow=False)
        counts = [getattr(estimator, "n_features_in_", 0) for estimator in estimators]
        if count := next(filter(None, counts), 0):
            return type(self)(_keys_by_position(row, count), has_names=False, can_grow=False)
        listed = aggregator.stack_features
        if aggregator.stack and not (listed is None or isinstance(listed, str)):
            return type(self)(with_listed_keys(row, listed))
        return self

    def fixed(self) -> Self:
        if self.can_grow and self.keys:
            return replace(self, can_grow=False, warns_of_new_keys=True)
        return self

    def read(self, row: Any, stream: Stream) -> tuple[Any, bool]:
        """X, and whether some model finds NaN there in place of a key or of None."""
        if not _needs_table(row, stream):
            return [row], False
        models = table_models_of(stream)
        # 0 is river's convention, but a model that was fitted elsewhere has not learned it.
        all_learn = all(is_learner(model, stream) for model in models)
        takes_nan = (tags and tags.input_tags.allow_nan for tags in map(tags_of, models))
        absent = 0.0 if all_learn and not all(takes_nan) else None
        given = [row.get(key, absent) for key in self.keys]
        gaps = [value is None or value is pd.NA for value in given]
        values = [np.nan if is_gap else value for value, is_gap in zip(given, gaps, strict=True)]
        table = pd.DataFrame([values], columns=self.keys if self.has_names else None)
        if stream.pool and len(models) < len(stream.pool.models):
            table.attrs[ORIGINAL_ROWS] = [row]
        elif not self.has_names:
            table = table.to_numpy()
        return table, bool(models) and any(gaps)


# Stored forecasts


def with_newcomers(stream: Stream, names: list[str]) -> Stream:
    """An expert that was removed stays so, though its key may still come."""
    present = {*stream.given_names, *stream.removals}
    for name in names:
        if name not in present:
            stream = with_expert(stream, name, None, None)
    return stream


@dataclass(frozen=True)
class ForecastReader:
    """A new key is a new expert, and an absent one is asleep."""

    keys_by_name: dict[str, Any] = field(default_factory=dict)  # of all that have been seen

    def after(self, forecasts: dict[Any, Any], stream: Stream, y: float) -> Self:
        """The reader that has seen this row's keys. y is NaN unless it is a known number."""
        known = set(self.keys_by_name.values())
        new = [key for key in forecasts if key not in known]
        if not new:
            return self
        names = stream.given_names
        if not known and set(map(str, new)).isdisjoint(names):
            if stream.schema.columns and not are_positions(stream.schema.columns.labels):
                raise ValueError(
                    f"The experts are {shortlist(names)}, but the row has {shortlist(new)}."
                )
            keys = _keys_by_position(forecasts, len(names))
            return type(self)(dict(zip(names, keys, strict=True)))
        # Those that the aggregator was fitted on have been looked at.
        unseen = [key for key in new if not (stream.game.n_rows and str(key) in names)]
        keys = [key for key in forecasts if key not in unseen] + unseen
        values = np.array([[np.ravel(forecasts[key])[-1] for key in keys]])
        n_known = len(keys) - len(unseen)
        warn_of_doubtful_columns(list(map(str, keys)), values, np.array([y]), n_known=n_known)
        absent = dict.fromkeys(set(names) - set(map(str, keys)))
        for key, meant in Spellings().find_twins(unseen, absent):
            _warn(f"The key {key!r} is taken for a new expert. Is it {meant!r}, which is absent?")
        return type(self)(self.keys_by_name | {str(key): key for key in new})

    def read(self, forecasts: dict[Any, Any], stream: Stream, asleep: Any) -> tuple[Any, Stream]:
        """X, and the stream with an expert for each of the row's keys."""
        names = [name for name, key in self.keys_by_name.items() if key in forecasts]
        stream = with_newcomers(stream, names)
        keys = [self.keys_by_name.get(name, name) for name in stream.given_names]
        values = np.array([[forecasts.get(key, asleep) for key in keys]])
        columns = stream.schema.columns
        if columns and not are_positions(columns.labels):
            return pd.DataFrame(values, columns=columns.labels), stream
        return values, stream


def read_forecast(key: Any, value: Any, classes: list[Any] | None) -> float | list[float]:
    """A number, or for more than two classes a probability for each."""
    is_number = classes is None or len(classes) == 2
    if _is_missing(value):
        if is_number:
            return np.nan
        return [np.nan] * len(classes or ())
    if classes is not None and isinstance(value, Mapping):
        if unknown := [label for label in value if label not in classes]:
            raise ValueError(
                f"Expert {key!r} gives a probability to {shortlist(unknown)}, but the classes are "
                f"{shortlist(classes)}. {ASK_FOR_CLASSES}"
            )
        if not value:
            return read_forecast(key, None, classes)
        value = [value.get(label, 0.0) for label in classes]
    try:
        if classes is None or (is_number and not np.ndim(value)):
            return float(value)
        probabilities = np.asarray(value, dtype=float).reshape(len(classes))
    except (TypeError, ValueError) as error:
        form = "a number" if is_number else "a dict of probabilities by label"
        raise ValueError(
            f"With experts=None every key is an expert, so {key!r} must be {form}, got {value!r}."
        ) from error
    if not is_number:
        return probabilities.tolist()
    return normalise_probabilities(probabilities[None, :, None], [str(key)])[0, 1, 0]


# Predictions that wait for their labels

# By chance, a wrong delay hardly fits so many labels running.
_LABELS_TO_TRUST_A_DELAY = 10
_UNMATCHED_TO_WARN = 10
# Under a steady delay, the queue of equal rows sets only a few records.
_RECORDS_TO_WARN = 50


def fingerprint(value: Any) -> Hashable:
    """The same for equal rows, whatever the order of their keys, and although NaN != NaN."""
    if type(value) in (str, int, float):
        return value if value == value else None
    if isinstance(value, Mapping):
        return frozenset((key, fingerprint(item)) for key, item in value.items())
    if isinstance(value, np.ndarray):
        return fingerprint(value.tolist())
    if isinstance(value, (list, tuple)):
        return tuple(map(fingerprint, value))
    if isinstance(value, set):
        return frozenset(value)
    if not isinstance(value, Hashable):
        return repr(value)
    return None if _is_missing(value) else value


class Prediction(NamedTuple):
    row: Row  # our own copy
    keywords: dict[str, Any]
    issue: Issue


@dataclass
class Arrivals:
    """How labels have come so far. It is part of the saved form."""

    n_predictions: int = 0  # which is also the next ticket
    n_open: int = 0  # predictions less labels
    has_forgotten: bool = False
    # The delays, counted in predictions, that fit the latest labels; and how many labels those are.
    delays: list[int] = field(default_factory=list)
    n_fitting: int = 0
    longest_queue: int = 0  # of equal rows, and how often that record was broken
    n_records: int = 0
    n_unmatched: int = 0  # labels that came between predictions, and for none of those that waited
    follows_prediction: bool = False


class PendingPredictions:
    """river gives no id with a late label, only an equal copy of the row.

    So a prediction is found by what its row holds. Equal rows are told apart by their keywords, or
    else by the delay, if that is steady. Failing that, the oldest is taken, which is wrong if it
    was never to get a label. Each prediction has a ticket, which counts up.
    """

    def __init__(self, arrivals: Arrivals) -> None:
        self.arrivals = arrivals
        self.predictions: OrderedDict[int, Prediction] = OrderedDict()
        self.tickets_by_row: dict[Hashable, list[int]] = {}
        self._last_labelled: Hashable = None

    def __len__(self) -> int:
        return len(self.predictions)

    def put(self, ticket: int, prediction: Prediction) -> None:
        self.tickets_by_row.setdefault(fingerprint(prediction.row), []).append(ticket)
        self.predictions[ticket] = prediction

    def add(self, prediction: Prediction, limit: int) -> None:
        arrivals = self.arrivals
        self.put(arrivals.n_predictions, prediction)
        arrivals.n_predictions += 1
        arrivals.n_open += 1
        arrivals.follows_prediction = True
        while len(self) > limit:
            oldest = next(iter(self.predictions))
            self._remove(fingerprint(self.predictions[oldest].row), oldest)
            arrivals.has_forgotten |= arrivals.n_open > limit

    def _remove(self, key: Hashable, ticket: int) -> None:
        del self.predictions[ticket]
        self.tickets_by_row[key].remove(ticket)
        if not self.tickets_by_row[key]:
            del self.tickets_by_row[key]

    def newest(self, key: Hashable, keywords: dict[str, Any]) -> int | None:
        """The ticket of the very last prediction, if it waits and is for this row."""
        ticket = self.arrivals.n_predictions - 1
        is_same_row = self.tickets_by_row.get(key, [None])[-1] == ticket
        return ticket if is_same_row and self._has_keywords(ticket, keywords) else None

    def _has_keywords(self, ticket: int, keywords: dict[str, Any]) -> bool:
        return fingerprint(self.predictions[ticket].keywords) == fingerprint(keywords)

    def find(self, key: Hashable, keywords: dict[str, Any], limit: int) -> int | None:
        """The ticket for a label, by its row's fingerprint. It may warn, but changes nothing."""
        arrivals = self.arrivals
        tickets = self.tickets_by_row.get(key)
        if not tickets:
            self._warn_of_unmatched_label(limit)
            return None
        for ticket in tickets if keywords else ():
            if self._has_keywords(ticket, keywords):
                return ticket
        if arrivals.n_fitting >= _LABELS_TO_TRUST_A_DELAY:
            steady = arrivals.n_predictions - arrivals.delays[0]
            if steady in tickets:
                return steady
        if arrivals.n_records == _RECORDS_TO_WARN and len(tickets) > arrivals.longest_queue:
            _warn(
                f"{len(tickets)} predictions for equal rows wait for a label, and ever more do. "
                "A label goes to the oldest, so if some never get one, the experts are judged on "
                "forecasts that are out of date. Tell the rows apart with a keyword, as in "
                "predict_one(x, id=7) and learn_one(x, y, id=7)."
            )
        return tickets[0]

    def _may_hide_delay(self) -> bool:
        """With no delay, fresh forecasts are as good as those that were served."""
        return self.arrivals.follows_prediction and self.arrivals.n_open > 1

    def _warn_of_unmatched_label(self, limit: int) -> None:
        effect = "Such labels are learned from fresh forecasts, and not from what was served."
        if self.arrivals.has_forgotten:
            _warn(
                f"More than max_pending={limit} predictions waited for a label, so the oldest were "
                f"forgotten. {effect} Raise max_pending, and give learn_one the same row as "
                "predict_one."
            )
        elif self._may_hide_delay() and self.arrivals.n_unmatched == _UNMATCHED_TO_WARN:
            _warn(
                f"Predictions wait for their labels, but learn_one gets other rows. {effect} That "
                "hides a delay. If a transformer stands before as_river and changes the rows, put "
                "it inside each expert instead."
            )

    def close(self, key: Hashable, ticket: int | None) -> None:
        """Note that a label was learned."""
        arrivals = self.arrivals
        if ticket is None:
            arrivals.n_unmatched += self._may_hide_delay()
        else:
            tickets = self.tickets_by_row[key]
            if ticket == tickets[0] and len(tickets) > arrivals.longest_queue:
                arrivals.longest_queue = len(tickets)
                arrivals.n_records += 1
            if key != self._last_labelled:  # a run of equal rows fits any delay
                possible = [arrivals.n_predictions - ticket for ticket in tickets]
                fitting = sorted(set(arrivals.delays).intersection(possible), reverse=True)
                arrivals.n_fitting = arrivals.n_fitting + 1 if fitting else 0
                arrivals.delays = fitting or possible
            self._remove(key, ticket)
        self._last_labelled = key
        arrivals.n_open = max(arrivals.n_open - 1, 0)
        arrivals.follows_prediction = False
