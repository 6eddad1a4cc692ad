"""Turns river's dict for a row into the X that the aggregator takes.

A dict's keys may come, go or move, whereas a table's columns are fixed. Each reader here holds only
plain values, which are part of the saved form.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._aggregator.estimator import OnlineExpertAggregator
from .._experts.models import is_trainable, name_experts, tags_of
from .._experts.pool import ONLINE
from .._experts.river import ORIGINAL_ROWS, RiverExpert
from .._input.columns import are_positions
from .._input.doubts import warn_of_doubtful_columns
from .._input.parameters import shortlist
from .._input.probabilities import normalise_probabilities
from .._stack.features import with_listed_keys
from ..exceptions import _warn
from .pending import Row, is_missing


def models_of(aggregator: OnlineExpertAggregator) -> list[Any]:
    """The user's models, as they are by now."""
    stream = aggregator._stream
    if stream and stream.pool:
        return list(stream.pool.models.values())
    return [model for _, model in name_experts(aggregator.experts)]


def table_models_of(aggregator: OnlineExpertAggregator) -> list[Any]:
    """Those that need fixed columns, which is all but river's."""
    return [model for model in models_of(aggregator) if not isinstance(model, RiverExpert)]


def is_learner(model: Any, aggregator: OnlineExpertAggregator) -> bool:
    return aggregator.expert_training == ONLINE and is_trainable(model)


def _stack_awaits_columns(aggregator: OnlineExpertAggregator) -> bool:
    """All the rows that wait must show it the same ones. Afterwards it finds them in a dict."""
    stream = aggregator._stream
    return bool(aggregator.stack) and (stream is None or stream.stack is None)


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


def _column_names(estimator: Any) -> list[Any] | None:
    names = list(getattr(estimator, "feature_names_in_", []))
    made_up = [f"Column_{i}" for i in range(len(names))]  # by LightGBM, for an array
    return None if names == made_up else names


@dataclass
class FeatureReader:
    """For an aggregator of models."""

    keys: list[Any] = field(default_factory=list)  # of each column
    has_names: bool = True  # False if the models were fitted on arrays
    can_grow: bool = True  # until something has been fitted on these columns
    warns_of_new_keys: bool = False

    def read(self, row: Row, aggregator: OnlineExpertAggregator) -> Any:
        table_models = table_models_of(aggregator)
        if isinstance(row, str) or not (table_models or _stack_awaits_columns(aggregator)):
            return [row]
        self._take_keys(row, aggregator)
        absent = 0.0 if self._absent_is_zero(aggregator) else np.nan
        values = [row.get(key, absent) for key in self.keys]
        values = [np.nan if value is None else value for value in values]
        table = pd.DataFrame([values], columns=self.keys if self.has_names else None)
        if len(table_models) < len(models_of(aggregator)):
            table.attrs[ORIGINAL_ROWS] = [row]
            return table
        if self.has_names:
            return table
        return table.to_numpy()

    def fix_columns(self) -> None:
        if self.can_grow and self.keys:
            self.can_grow = False
            self.warns_of_new_keys = True

    def has_gaps(self, row: Row, aggregator: OnlineExpertAggregator) -> bool:
        """Whether the table has NaN in place of a key, or of None."""
        if isinstance(row, str) or not table_models_of(aggregator):
            return False
        absent = 0.0 if self._absent_is_zero(aggregator) else None
        return any(row.get(key, absent) is None for key in self.keys)

    def _absent_is_zero(self, aggregator: OnlineExpertAggregator) -> bool:
        """That is river's convention, but a model that was fitted elsewhere has not learned it."""
        models = table_models_of(aggregator)
        if not all(is_learner(model, aggregator) for model in models):
            return False
        return not all(tags and tags.input_tags.allow_nan for tags in map(tags_of, models))

    def _take_keys(self, row: Mapping[Any, Any], aggregator: OnlineExpertAggregator) -> None:
        if not self.keys:
            self._take_fitted_columns(row, aggregator)
        known = set(self.keys)
        new = [key for key in row if key not in known]
        if self.can_grow:
            self.keys = self.keys + new
        elif new and self.warns_of_new_keys:
            _warn(
                f"The keys {shortlist(new)} came after the first outcome, which fixed the columns. "
                "Only river's models see them, or any later ones. To use them in other experts, "
                "put them in the first row."
            )
            self.warns_of_new_keys = False

    def _take_fitted_columns(
        self, row: Mapping[Any, Any], aggregator: OnlineExpertAggregator
    ) -> None:
        estimators = [aggregator, *table_models_of(aggregator)]
        names = next(filter(None, map(_column_names, estimators)), None)
        counts = [getattr(estimator, "n_features_in_", 0) for estimator in estimators]
        if names and row and row.keys().isdisjoint(names):
            raise ValueError(
                f"The experts were fitted on the columns {shortlist(names)}, but the row has "
                f"{shortlist(list(row))}."
            )
        if names:
            self.keys = names
        elif any(counts):
            self.keys = _keys_by_position(row, next(filter(None, counts)))
            self.has_names = False
        self.can_grow = not self.keys
        listed = aggregator.stack_features
        if self.can_grow and aggregator.stack and not (listed is None or isinstance(listed, str)):
            self.keys = with_listed_keys(row, listed)


@dataclass
class ForecastReader:
    """For stored forecasts. A new key is a new expert, and an absent one is asleep."""

    keys_by_name: dict[str, Any] = field(default_factory=dict)  # also of experts that have left

    def read(self, row: Row, aggregator: OnlineExpertAggregator, classes: list[Any] | None) -> Any:
        if isinstance(row, str):
            raise TypeError(f"With experts=None, a row must be a dict of forecasts, got {row!r}.")
        forecasts = {key: _read_forecast(key, value, classes) for key, value in row.items()}
        if not self.keys_by_name:
            self._start(forecasts, aggregator)
        known = set(self.keys_by_name.values())
        for key in [key for key in row if key not in known]:
            if str(key) not in _forecasters_of(aggregator):
                aggregator.add_expert(str(key))
            self.keys_by_name[str(key)] = key
        keys = [self.keys_by_name.get(name, name) for name in _forecasters_of(aggregator)]
        asleep = _read_forecast(None, None, classes)
        values = np.array([[forecasts.get(key, asleep) for key in keys]])
        columns = aggregator._started().schema.columns
        if columns and not are_positions(columns.labels):
            return pd.DataFrame(values, columns=columns.labels)
        return values

    def _start(self, forecasts: dict[Any, Any], aggregator: OnlineExpertAggregator) -> None:
        if aggregator._stream is None:
            names = _first_names(forecasts, aggregator.prior)
            # An array has no names, and a frame no room for several classes: so name them here.
            aggregator._stream = aggregator._current(None, names)
            return
        names = _forecasters_of(aggregator)
        columns = aggregator._stream.schema.columns
        if not forecasts or not set(map(str, forecasts)).isdisjoint(names):
            return
        if columns and not are_positions(columns.labels):
            raise ValueError(
                f"The experts are {shortlist(names)}, but the row has {shortlist(list(forecasts))}."
            )
        keys = _keys_by_position(forecasts, len(names))
        self.keys_by_name = dict(zip(names, keys, strict=True))


def _forecasters_of(aggregator: OnlineExpertAggregator) -> list[str]:
    return aggregator._started().given_names


def _first_names(forecasts: dict[Any, Any], prior: Any) -> list[str]:
    names = [str(key) for key in forecasts]
    values = np.array([[np.ravel(forecast)[-1] for forecast in forecasts.values()]])
    warn_of_doubtful_columns(names, values)
    if isinstance(prior, pd.Series) and not isinstance(prior.index, pd.RangeIndex):
        prior = prior.to_dict()
    if isinstance(prior, Mapping):
        names += [str(name) for name in prior if str(name) not in names]
    if not names:
        raise ValueError("With experts=None, the first row must hold at least 1 forecast.")
    return names


def _read_forecast(key: Any, value: Any, classes: list[Any] | None) -> float | list[float]:
    """A number, or for more than two classes a probability for each."""
    is_number = classes is None or len(classes) == 2
    if is_missing(value):
        if is_number:
            return np.nan
        return [np.nan] * len(classes or ())
    if classes is not None and isinstance(value, Mapping):
        if unknown := [label for label in value if label not in classes]:
            raise ValueError(
                f"Expert {key!r} gives a probability to {shortlist(unknown)}, but the classes are "
                f"{shortlist(classes)}. Name them all with as_river(aggregator, classes=...)."
            )
        if not value:
            return _read_forecast(key, None, classes)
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
