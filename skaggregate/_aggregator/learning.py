"""The three ways to learn: from rows, from a table of forecasts, and from a record.

Each returns the next stream, and leaves the one that it was given as it was.
"""

from typing import Any

import numpy as np

from .._engine.jit import Array
from .._experts.pool import ONLINE
from .._experts.stored import StoredForecasts
from .._experts.training_rows import TrainingRows
from .._game.notices import warn_of_skipped_rows
from .._input.order import warn_if_dates_run_backwards
from .._input.outcomes import CLASSIFICATION, check_lengths
from .._input.parameters import shortlist
from .._input.table import (
    are_positions,
    as_floats,
    column_labels,
    count_rows,
    index_of,
    name_columns,
    rows_of,
    take_rows,
)
from .._stack.stack import NAME as STACK
from ..exceptions import _warn
from .batch import (
    Batch,
    ask,
    feature_columns,
    inspect_first_batch,
    match_outcomes,
    plain_outcome,
    plain_rounds,
    plain_row,
    read_features,
    read_request,
    read_weights,
    read_y,
    refuse_before_holdout,
)
from .record import Issue, Recalled
from .stream import Rounds, Stream

_ROWS_TO_TELL_SORTING = 30


def learn_rows(
    stream: Stream, X: Any, y: Any, classes: Any = None, sample_weight: Any = None
) -> Stream:
    """Ask the experts about the rows, and learn."""
    draft = stream.draft()
    if classes is None and sample_weight is None:
        row = plain_row(stream, X)
        if row is not None and (outcome := plain_outcome(y)) is not None:
            _learn_unissued(draft, plain_rounds(stream, row), outcome, None)
            return report(stream, draft, 1)

    values = read_y(draft, y, X, "X")
    warn_if_dates_run_backwards(X, y)
    rows = TrainingRows(X, values, read_weights(sample_weight, len(values), X))
    if not len(values):
        return stream
    if draft.awaits_holdout:
        rows = _train_on_first_rows(draft, rows)
    called = _ask_and_learn(draft, rows, classes, y)
    report(stream, draft, len(rows.y), rows.weights)
    return train_experts(draft, rows, called)


def _train_on_first_rows(draft: Stream, rows: TrainingRows) -> TrainingRows:
    """Returns the rows that are held out."""
    assert draft.pool is not None
    settings = draft.settings
    feature_columns(draft, rows.X)  # so that a wrong list is refused before the training
    draft.pool, held_out = draft.pool.held_out(
        rows, settings.task, settings.holdout_size, settings.n_jobs, settings.on_error
    )
    return held_out


def _ask_and_learn(draft: Stream, rows: TrainingRows, classes: Any, y: Any) -> np.ndarray | None:
    """Under a budget, the batch is cut where the choice may change. Returns who got each row."""
    n_rows = len(rows.y)
    settings = draft.settings
    masks = []
    start = 0
    while start < n_rows:
        stop = n_rows
        if draft.schedule:
            stop = min(start + draft.schedule.n_until_choice, n_rows)
        X = rows.X if stop - start == n_rows else take_rows(cuttable(rows.X), slice(start, stop))
        is_first = draft.schema.columns is None
        called = draft.called()
        source, draft.schema = ask(settings, draft.schema, draft.pool, X, called)
        check_lengths("X", source.n_rows, rows.y[start:stop])
        # The first part settles the classes from all of y, so that the cuts do not matter.
        values = rows.y[start:stop] if start else rows.y
        outcomes, draft.schema = match_outcomes(
            settings.task, draft.schema, source, values, classes
        )
        if is_first:
            inspect_first_batch(source, outcomes, y)
        weights = rows_of(rows.weights, slice(start, stop))
        batch = Batch(source, read_features(draft, X, stop - start), called)
        for block, rounds in batch.blocks(draft):
            _learn_unissued(draft, rounds, outcomes[block], rows_of(weights, block))
        if called is not None:
            masks.append(np.tile(called, (stop - start, 1)))
        start = stop
    return np.concatenate(masks) if masks else None


def cuttable(X: Any) -> Any:
    if count_rows(X) is None:
        raise TypeError(
            "Online experts and a budget need an X that can be cut into rows, such as an array, a "
            f"DataFrame or a list, got {type(X).__name__}."
        )
    return X


def _learn_unissued(draft: Stream, rounds: Rounds, outcomes: Array, weights: Array | None) -> None:
    if rounds.features is not None:
        draft.predicted.warn_if_late(rounds.forecasts, rounds.features, draft.game.n_rows)
    draft.learn(rounds, outcomes, weights)


def warn_if_predicted(stream: Stream, X: Any) -> None:
    view = stream.view()
    for rows, rounds in read_request(view, X).blocks(view):
        assert rounds.features is not None
        view.predicted.warn_if_late(
            rounds.forecasts, rounds.features, view.game.n_rows + rows.start
        )


def learn_forecasts(stream: Stream, table: Any, y: Any, sample_weight: Any) -> Stream:
    """Learn from what `predict_experts` gave, with or without the stack's column."""
    settings = stream.settings
    _refuse_rows_without_features(stream)
    names = stream.game.names
    stored = StoredForecasts(table, settings.task, "forecasts")
    labels = column_labels(stored.table)
    if stored.n_experts != len(names) or not (are_positions(labels) or labels == names):
        names = stream.given_names
    if stream.pool is None and labels is not None and names == stream.given_names:
        return learn_rows(stream, table, y, sample_weight=sample_weight)

    draft = stream.draft()
    values = read_y(draft, y, table, "forecasts")
    weights = read_weights(sample_weight, len(values), table)
    if not len(values):
        return stream
    refuse_before_holdout(stream)
    if stored.n_experts != len(names) or not (are_positions(labels) or labels == names):
        raise ValueError(
            f"forecasts must have a column for each expert, in the order {shortlist(names)}, "
            f"but has {shortlist(labels) if labels else f'{stored.n_experts} columns'}."
        )
    is_first = stream.pool is None and stream.schema.columns is None
    if is_first:
        draft.schema = draft.schema.with_columns_for(stream.given_names)
    if stream.pool and settings.task == CLASSIFICATION:
        stored.known_labels = stream.pool.known_labels()
    outcomes, draft.schema = match_outcomes(settings.task, draft.schema, stored, values, None)
    if is_first:
        inspect_first_batch(stored, outcomes, y)
    features = None
    if settings.stacks:
        columns = feature_columns(draft, None)
        draft.prepare_stack(columns)
        features = np.full((len(values), len(columns.names)), np.nan)
    for rows, forecasts in stored.read(names, draft.schema.classes):
        rounds = Rounds(forecasts, rows_of(features, rows))
        draft.learn(rounds, outcomes[rows], rows_of(weights, rows))
    return report(stream, draft, len(values), weights)


def _refuse_rows_without_features(stream: Stream) -> None:
    if stream.stack:
        needs_features = bool(stream.stack.feature_names)
    else:
        setting = stream.settings.given("stack_features")
        has_features = bool(stream.pool) and setting is not None and len(setting) > 0
        needs_features = stream.settings.stacks and has_features
    if needs_features:
        raise ValueError(
            "The stack learns from X's features, but partial_fit_forecasts has no X. Use issue(X) "
            "and then partial_fit_issued(record, y), or set stack_features=None."
        )


def names_before_stack(table: Any, task: str, n_shown: int | None) -> list[str] | None:
    """The others' names, if the table's last column is a new stack's.

    That is so if it has the stack's name, or if `predict_experts` has given `n_shown` columns.
    """
    stored = StoredForecasts(table, task, "forecasts")
    labels = column_labels(stored.table)
    if labels and len(labels) > 1 and labels[-1] == STACK:
        return name_columns(labels[:-1], 0)
    if are_positions(labels) and stored.n_experts == n_shown:
        return name_columns(None, stored.n_experts - 1)
    return None


def learn_issue(
    stream: Stream, issue: Issue, y: Any, classes: Any = None, sample_weight: Any = None
) -> Stream:
    """Learn from what was served."""
    draft = stream.draft()
    if classes is None and sample_weight is None and issue.is_plain_row_of(stream):
        outcome = plain_outcome(y)
        if outcome is not None:
            draft.learn(issue.rounds, outcome)
            return report(stream, draft, 1)

    served = issue.served
    has_index = any(index_of(given) is not None for given in (y, sample_weight))
    rows = (
        issue.frame() if has_index and len(served) > 1 and issue.row_labels is not None else served
    )
    values = read_y(draft, y, rows, "record.forecasts")
    weights = read_weights(sample_weight, len(values), rows)
    if not len(values):
        return stream
    refuse_before_holdout(stream)
    called = teach(draft, issue, values, weights, classes)
    report(stream, draft, len(values), weights, served)
    if issue.X is None:
        return draft
    return train_experts(draft, TrainingRows(issue.X, values, weights), called)


def teach(
    draft: Stream, issue: Issue, y: np.ndarray, weights: Array | None, classes: Any = None
) -> np.ndarray | None:
    """The part of `learn_issue` that gives no warning. Returns who was called for each row."""
    recalled = Recalled(issue, draft)
    outcomes, draft.schema = match_outcomes(
        draft.settings.task, recalled.schema, recalled, y, classes
    )
    for rows, rounds in recalled.blocks(draft):
        draft.learn(rounds, outcomes[rows], rows_of(weights, rows))
    return recalled.called


def report(
    before: Stream,
    draft: Stream,
    n_rows: int,
    weights: Array | None = None,
    served: Array | None = None,
) -> Stream:
    """Warn of what the rows have brought to light, and of those that no expert forecast."""
    game = draft.game
    if draft.stack:
        draft.stack.warn_of_changes_since(before.stack)
    if not game.reports:
        return draft
    game.warn_of_changes_since(before.game)
    if not before.awaits_first_training:
        counted = np.ones(n_rows, bool) if weights is None else weights > 0
        if served is not None:  # a gap there was warned of when it was issued
            counted &= np.isfinite(served).all(axis=1)
        n_played = game.n_rounds - before.game.n_rounds
        warn_of_skipped_rows(max(int(counted.sum()) - n_played, 0))
    return draft


def train_experts(draft: Stream, rows: TrainingRows, called: np.ndarray | None) -> Stream:
    """Training has no undo, so it comes after all else that can fail, warnings included."""
    settings = draft.settings
    if draft.pool and settings.training == ONLINE:
        draft.pool = draft.pool.updated(
            rows, draft.schema.classes, settings.n_jobs, settings.on_error, called
        )
    return draft


def warn_if_sorted_by_outcome(y: Any) -> None:
    values = np.asarray(y).ravel()
    if len(values) < _ROWS_TO_TELL_SORTING or values[0] == values[-1]:
        return
    n_runs = 1 + np.count_nonzero(values[1:] != values[:-1])
    if values.dtype.kind in "fiu":
        changes = np.diff(as_floats(values, "y"))
        is_sorted = bool((changes >= 0).all() or (changes <= 0).all())
    else:
        is_sorted = n_runs == len(set(values.tolist()))
    # A rare class may well come last by chance.
    if is_sorted and min((values != values[0]).sum(), (values != values[-1]).sum()) >= 10:
        _warn(
            "The rows are sorted by y, so the stack learns that the next outcome will be like the "
            "last. Shuffle them. If they really arrive in this order, use partial_fit."
        )
