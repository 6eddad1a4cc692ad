"""Combines the experts' forecasts with the weights as they stand. Nothing here learns."""

import copy
import math
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from .._engine.jit import Array
from .._experts.answers import Answer, Answers
from .._experts.models import tags_of
from .._experts.pool import ONLINE
from .._game.game import NO_ROWS, Game, blocks
from .._game.notices import warn_of_gaps
from .._input.outcomes import CLASSIFICATION, merge_classes
from .._input.table import count_rows, index_of
from .batch import (
    Batch,
    ask,
    plain_rounds,
    plain_row,
    read_request,
    refuse_untrained,
    settle_request,
)
from .record import COUNTED, LISTED, VOTED, Form, Issue
from .stream import ForecastSource, Rounds, Schema, Stream

# After so many rounds of asking, the search for the next in line costs more than it can save.
_MOST_ROUNDS = 12


def predict(stream: Stream, X: Any) -> np.ndarray:
    if (row := plain_row(stream, X)) is not None:
        if stream.stack:
            values = _serve(stream, plain_rounds(stream, row))[0]
        else:
            values = stream.game.predict(row)[0]
        if math.isnan(values[0]):
            warn_of_gaps(values)
        return values
    values, schema = combine(stream, X)
    if schema.classes is None:
        return warn_of_gaps(values[:, 0] if schema.n_outputs == 1 else values)
    if np.isnan(values).any():
        raise ValueError(
            f"Every expert is asleep on row {np.isnan(values[:, 0]).argmax()}, so there is no "
            "label to predict. predict_proba gives NaN for such rows."
        )
    return schema.classes[values.argmax(axis=1)]


def combine(stream: Stream, X: Any) -> tuple[Array, Schema]:
    """Rows × outputs or classes, and the schema that says which."""
    refuse_untrained(stream)
    view = stream.view()
    batch = _ask_only_those_needed(view, X) or read_request(view, X)
    served = np.empty((batch.source.n_rows, view.schema.width))
    for rows, rounds in batch.blocks(view):
        served[rows] = _serve(view, rounds, offset=rows.start)
    return served, view.schema


def _serve(stream: Stream, rounds: Rounds, offset: int = 0) -> Array:
    if rounds.features is not None:
        stream.predicted.note(rounds.forecasts, rounds.features, stream.game.n_rows)
    served = stream.forecast(rounds, offset).served
    assert served is not None
    return served


def issue(stream: Stream, X: Any, played: Array = NO_ROWS) -> Issue:
    """Forecast the rows, and keep all that learning needs. `played` receives the weights used."""
    if (row := plain_row(stream, X)) is not None:
        rounds = stream.forecast(plain_rounds(stream, row.copy()), 0, played)
        return Issue(form_of(stream), _settled(stream, rounds), index_of(X))
    if stream.settings.training != ONLINE:  # online experts may be first trained from a record
        refuse_untrained(stream)
    view = stream.view()
    batch = read_request(view, X)
    rounds = _settled(stream, _forecast_all(view, batch, played))
    form = form_of(view)
    if stream.schema.columns is None:
        form = form._replace(columns=view.schema.columns)
    if stream.schema.classes is None and form.classes is not None:
        form = form._replace(basis=_basis(batch.source))
    if stream.schema.n_outputs is None:
        form = form._replace(has_several_outputs=_awaits_several_outputs(stream))
    # A copy, as the caller may reuse its buffer.
    return Issue(form, rounds, index_of(X), copy.deepcopy(X) if stream.has_learners else None)


def form_of(stream: Stream) -> Form:
    _, classes, _, output_labels = stream.schema
    columns = stream.stack.columns if stream.stack else None
    return Form(stream.game.names, classes, output_labels, stream.n_removals, columns)


def _forecast_all(view: Stream, batch: Batch, played: Array = NO_ROWS) -> Rounds:
    n_rows = batch.source.n_rows
    parts = [view.forecast(rounds, rows.start, played[rows]) for rows, rounds in batch.blocks(view)]
    if not n_rows:
        nothing = np.empty((0, view.schema.width, len(view.given_names)))
        parts = [view.forecast(Rounds(nothing, batch.features))]
    return Rounds.joined(parts)


def _settled(stream: Stream, rounds: Rounds) -> Rounds:
    """With a warning of gaps, and NaN for infinity, so that learning does not warn of it again."""
    forecasts = rounds.forecasts
    if math.isfinite(np.vdot(forecasts, forecasts)):
        return rounds
    if rounds.served is not None and not stream.awaits_first_training:
        warn_of_gaps(rounds.served)
    return rounds._replace(forecasts=np.where(np.isinf(forecasts), np.nan, forecasts))


def _awaits_several_outputs(stream: Stream) -> bool:
    """Whether no expert is trained yet, and one of them refuses a single output."""
    pool = stream.pool
    if pool is None or len(pool.untrained) < len(pool.models):
        return False
    all_tags = filter(None, map(tags_of, pool.models.values()))
    return any(not tags.target_tags.single_output for tags in all_tags)


def _basis(source: ForecastSource) -> str:
    if any(map(len, source.known_labels.values())):
        return LISTED
    if len(source.votes()):
        return VOTED
    return COUNTED


def predict_experts(stream: Stream, X: Any) -> Array:
    refuse_untrained(stream)
    view = stream.view()
    batch = read_request(view, X)
    is_guess = stream.schema.classes is None and view.schema.classes is not None
    if is_guess and _basis(batch.source) == VOTED:
        raise NotFittedError(
            "The experts do not list their classes, so these forecasts could not be matched "
            "to labels later. Call partial_fit(X, y, classes=...) first."
        )
    forecasts = np.empty((batch.source.n_rows, len(view.game.names), view.schema.width))
    for rows, rounds in batch.blocks(view):
        if view.stack:
            rounds = view.forecast(rounds)
        forecasts[rows] = rounds.forecasts.transpose(0, 2, 1)
    return forecasts[:, :, 0] if view.schema.n_outputs == 1 else forecasts


def transform(stream: Stream, X: Any) -> Array:
    """Each expert's forecast and then ours, each as a column for every class or output."""
    refuse_untrained(stream)
    issued = issue(stream, X)
    together = np.concatenate([issued.rounds.forecasts, issued.served[:, :, None]], axis=2)
    n_rows, width, n_columns = together.shape
    return together.transpose(0, 2, 1).reshape(n_rows, n_columns * width)


def name_transformed(stream: Stream, input_features: Any) -> np.ndarray:
    columns, classes, n_outputs, output_labels = stream.schema
    if input_features is not None and columns is not None:
        given = list(input_features)
        if columns.labels and set(map(type, columns.labels)) == {str} and given != columns.labels:
            raise ValueError("input_features is not equal to feature_names_in_.")
        if columns.count not in (None, len(given)):
            raise ValueError(
                "input_features should have length equal to number of features "
                f"({columns.count}), got {len(given)}."
            )
    ours = "aggregate"
    while ours in stream.game.names:
        ours = f"({ours})"
    names = [*stream.game.names, ours]
    if stream.schema.width > 1 or classes is not None:
        parts = classes if classes is not None else output_labels or range(n_outputs or 1)
        names = [f"{name}_{part}" for name in names for part in parts]
    return np.array(names, dtype=object)


def stack_weights(stream: Stream, X: Any) -> pd.DataFrame:
    refuse_untrained(stream)
    view = stream.view()
    batch = read_request(view, X)
    names = view.given_names
    trust = np.empty((batch.source.n_rows, len(names)))
    for rows, rounds in batch.blocks(view):
        assert view.stack is not None and rounds.features is not None
        trust[rows] = view.stack.predict(rounds.forecasts, rounds.features).trust
    return pd.DataFrame(warn_of_gaps(trust), index_of(X), pd.Index(names, name="expert"))


def _ask_only_those_needed(view: Stream, X: Any) -> Batch | None:
    """Under "leader" or "sample": answers in which those who cannot matter are asleep.

    None if it takes every expert. An expert always gets all of X, since its forecast for one row
    may draw on the others.
    """
    settings, pool, schema = view.settings, view.pool, view.schema
    if settings.given("combine") not in ("leader", "sample") or settings.stacks:
        return None
    if pool is None or not (n_rows := count_rows(X)):
        return None
    if settings.task == CLASSIFICATION and schema.classes is None:
        listed = pool.known_labels()
        if len(listed) < len(pool.models):
            return None
        schema = schema.with_classes(merge_classes(listed))

    names = view.game.names
    given: list[Answer | None] = [None] * len(names)
    unasked = np.array(pool.ready(view.called()))
    awake = np.tile(unasked, (n_rows, 1))  # as far as is known
    for n_rounds in range(_MOST_ROUNDS + 1):
        wanted = _wanted(view.game, awake) if n_rounds < _MOST_ROUNDS else unasked
        columns = np.flatnonzero(wanted & unasked)
        if not len(columns):
            break
        some = [names[i] for i in columns]
        answers, _ = ask(settings, schema, pool.only(some), X)
        assert isinstance(answers, Answers)
        if any(answer and _needs_the_others(answer, schema) for answer in answers.answers):
            return None
        if schema.classes is None:
            answers.check_width(schema.n_outputs or answers.width or 1)
        for rows, block in answers.read(some, schema.classes):
            awake[rows, columns] = np.isfinite(block).all(axis=1)
        unasked[columns] = False
        for column, answer in zip(columns, answers.answers, strict=True):
            given[column] = answer
    answers = Answers(names, given, n_rows)
    view.schema = settle_request(settings.task, schema, answers)
    return Batch(answers, None, None)


def _needs_the_others(answer: Answer, schema: Schema) -> bool:
    """A guess counts only if no one knows better, and unsettled outputs follow the first expert."""
    has_new_headings = answer.headings and set(answer.headings) != set(schema.output_labels or ())
    return bool(answer.is_guess or has_new_headings)


def _wanted(game: Game, awake: np.ndarray) -> np.ndarray:
    """A mask of the experts that the rows follow, if those not known to sleep are awake."""
    n_rows, n_experts = awake.shape
    is_drawn = game.terms.combine == "sample"
    wanted = np.zeros(n_experts, dtype=bool)
    for rows in blocks(n_rows, n_experts):
        # The choice is the round loop's own, on forecasts that are the experts' positions.
        positions = np.where(awake[rows] | is_drawn, np.arange(float(n_experts)), np.nan)
        followed = game.predict(positions[:, None], rows.start)[:, 0]
        has_choice = np.flatnonzero(~np.isnan(followed))
        chosen = followed[has_choice].astype(np.intp)
        if not awake[rows][has_choice, chosen].all():  # a second draw is among all those awake
            return np.ones(n_experts, dtype=bool)
        wanted[chosen] = True
    return wanted
