"""Reads a call's X and y into the arrays that the core takes."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from .._engine.jit import Array
from .._experts.answers import Answers
from .._experts.pool import Pool
from .._experts.stored import StoredForecasts
from .._input.order import warn_if_y_is_reordered
from .._input.outcomes import (
    CLASSIFICATION,
    check_lengths,
    choose_classes,
    encode_outcomes,
    read_outcomes,
    read_sample_weight,
    unless_all_ones,
)
from .._input.parameters import shortlist
from .._input.table import are_positions, column_labels, count_rows
from .._stack.features import FeatureColumns
from ..exceptions import _warn
from .settings import Settings
from .stream import ForecastSource, Rounds, Schema, ShownForecasts, Stream, refuse_several_outputs

_FLOAT64 = np.dtype(np.float64)
_NO_FEATURES = np.empty((1, 0))


class Batch(NamedTuple):
    """What the experts said of some rows, before it is brought into one array."""

    source: ForecastSource
    features: Array | None  # for a stack
    called: np.ndarray | None  # a mask of the experts, under a budget

    def blocks(self, stream: Stream) -> Iterator[tuple[slice, Rounds]]:
        """Converted a block at a time, so that working memory does not grow with the batch."""
        for rows, forecasts in self.source.read(stream.given_names, stream.schema.classes):
            features = None if self.features is None else self.features[rows]
            called = None if self.called is None else np.tile(self.called, (len(forecasts), 1))
            yield rows, Rounds(forecasts, features, called)


def read_request(stream: Stream, X: Any) -> Batch:
    """On a view: ask about rows with no outcome yet, and settle enough to read the answers."""
    is_first = stream.schema.columns is None
    called = stream.called()
    source, stream.schema = ask(stream.settings, stream.schema, stream.pool, X, called)
    if is_first and isinstance(source, StoredForecasts):
        source.warn_of_strays()
    stream.schema = settle_request(stream.settings.task, stream.schema, source)
    return Batch(source, read_features(stream, X, source.n_rows), called)


def settle_request(task: str, schema: Schema, source: ForecastSource) -> Schema:
    if task != CLASSIFICATION:
        return schema.with_outputs(source, schema.n_outputs or source.width or 1)
    if schema.classes is None:
        return schema.with_classes(choose_classes(source, None, None, None))
    return schema


def ask(
    settings: Settings, schema: Schema, pool: Pool | None, X: Any, called: np.ndarray | None = None
) -> tuple[ForecastSource, Schema]:
    """The pool's forecasts for X, or those that X holds, and the schema with what they show."""
    if pool is None:
        stored = StoredForecasts(X, settings.task)
        return stored, schema.with_columns_of(stored.table, are_forecasts=True)
    schema = schema.with_columns_of(X, are_forecasts=False)
    answers = pool.ask(
        X,
        task=settings.task,
        n_jobs=settings.n_jobs,
        on_error=settings.on_error,
        output_labels=schema.output_labels,
        called=called,
    )
    if answers.output_labels and not schema.output_labels:
        schema = schema._replace(output_labels=answers.output_labels)
    return answers, schema


def feature_columns(stream: Stream, X: Any) -> FeatureColumns:
    """The stack's, or those that it would choose from X."""
    if stream.stack:
        return stream.stack.columns
    setting = stream.settings.given("stack_features") if stream.pool else None
    return FeatureColumns.choose(setting, X)


def read_features(stream: Stream, X: Any, n_rows: int) -> Array | None:
    """On a view, whose schema is settled. It leaves the stack ready for these rows."""
    if not stream.settings.stacks:
        return None
    columns = feature_columns(stream, X)
    features = columns.read(X, n_rows)
    stream.prepare_stack(columns)
    return features


def read_y(stream: Stream, y: Any, rows: Any, what: str) -> np.ndarray:
    """On a view: y with its outputs in the stream's order. `rows` are what it must match."""
    settings = stream.settings
    values = read_outcomes(y, settings.task, multi_output=settings.multi_output)
    check_lengths(what, count_rows(rows), values)
    if settings.stacks and values.ndim == 2:
        refuse_several_outputs(values.shape[1])
    if len(values) > 1:
        warn_if_y_is_reordered(rows, y, what)
    elif not len(values) and not stream.game.n_rows:
        raise ValueError("Found 0 sample(s), but the first batch needs at least 1.")
    labels = column_labels(y) if values.ndim == 2 else None
    if labels is None or are_positions(labels) or len(set(labels)) < len(labels):
        return values
    settled = stream.schema.output_labels
    if settled is None:
        stream.schema = stream.schema._replace(output_labels=labels)
    elif set(labels) == set(settled):
        return np.ascontiguousarray(values[:, [labels.index(label) for label in settled]])
    return values


def read_weights(sample_weight: Any, n_rows: int, X: Any) -> Array | None:
    return unless_all_ones(read_sample_weight(sample_weight, n_rows, X))


def match_outcomes(
    task: str, schema: Schema, forecasts: ShownForecasts, y: np.ndarray, declared: Any
) -> tuple[Array, Schema]:
    """y as the round loop reads it, and the schema with its classes or number of outputs."""
    if task == CLASSIFICATION:
        classes = choose_classes(forecasts, schema.classes, declared, y)
        return encode_outcomes(y, classes).astype(float)[:, None], schema.with_classes(classes)
    if declared is not None:
        raise ValueError(
            "classes was given, but this aggregator is a regressor. "
            "Choose a classification loss, such as loss='brier'."
        )
    outcomes = y.reshape(len(y), -1)
    return outcomes, schema.with_outputs(forecasts, outcomes.shape[1])


def inspect_first_batch(forecasts: ForecastSource, outcomes: Array, y: Any) -> None:
    """Warn of what is probably a mistake in setting the stream up. `y` is as the user gave it."""
    if isinstance(forecasts, StoredForecasts):
        forecasts.warn_of_strays(outcomes, getattr(y, "name", None))
    elif (
        isinstance(forecasts, Answers)
        and forecasts.disagree_on_outputs()
        and are_positions(column_labels(y))
    ):
        _warn(
            "The experts return their columns in different orders, and y does not name its own. "
            f"It is taken to be in the first expert's order: {forecasts.output_labels}. "
            "Pass y as a frame to be sure."
        )


def refuse_before_holdout(stream: Stream) -> None:
    if stream.awaits_holdout:
        raise NotFittedError("The experts are not fitted yet. Call fit first.")


def refuse_untrained(stream: Stream) -> None:
    pool = stream.pool
    if pool and (stream.awaits_holdout or len(pool.untrained) == len(pool.models)):
        raise NotFittedError(
            f"Expert {shortlist(sorted(pool.untrained))} is not fitted yet. "
            "Call fit or partial_fit first."
        )


# On one row of numbers, the reading above costs more than the round. So these two take the usual
# forms directly. Anything else gets None, and is left to the full reader and its messages.


def plain_row(stream: Stream, X: Any) -> Array | None:
    """1 × 1 × experts, which may be the caller's own array."""
    columns, _, n_outputs, _ = stream.schema
    if stream.pool is not None or n_outputs != 1 or columns is None:
        return None
    if type(X) is pd.DataFrame:
        if len(X.index) != 1 or not columns.are(X.columns):
            return None
        X = X.values
    elif type(X) is not np.ndarray or columns.labels is not None:
        return None
    if X.shape != (1, columns.count):
        return None
    if X.dtype is not _FLOAT64:
        if X.dtype.kind not in "fiu":
            return None
        X = X.astype(_FLOAT64)
    return X[None]


def plain_rounds(stream: Stream, row: Array) -> Rounds:
    return Rounds(row, _NO_FEATURES if stream.stack else None)


def plain_outcome(y: Any) -> Array | None:
    if type(y) is pd.Series:
        y = y.values
    elif type(y) is list and len(y) == 1 and isinstance(y[0], float):
        y = np.array(y)
    if type(y) is not np.ndarray or y.shape != (1,):
        return None
    if y.dtype is not _FLOAT64:
        if y.dtype.kind not in "fiu":
            return None
        y = y.astype(_FLOAT64)
    if not math.isfinite(y[0]):
        return None
    return y[None]
