"""Adds an expert to a stream, or removes one."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError

from .._experts.models import check_model, is_unfitted
from .._experts.pool import FROZEN, ONLINE, Pool
from .._input.outcomes import merge_classes
from .._input.parameters import check_number, shortlist
from .._input.table import Columns, check_unique
from .._stack.stack import NAME as STACK
from .settings import check_tasks
from .stream import Stream, check_stackable


def with_expert(stream: Stream, name: str, model: Any, share: float | None) -> Stream:
    names = stream.given_names
    settings = stream.settings
    if not isinstance(name, str):
        raise ValueError(f"Expert names must be text, got {name!r}.")
    check_unique([*names, name])
    if settings.stacks:
        check_stackable([*names, name])
    if share is None:
        share = 1 / (len(stream.game.names) + 1)
    share = check_number("share", share, above=0, below=1)
    pool = stream.pool
    schema = stream.schema
    if stream.pool is None:
        if model is not None:
            raise ValueError(
                "X holds the forecasts, so model must be None: add a last column to X."
            )
        labels = _labels_with(schema.columns, name)
        schema = schema._replace(columns=Columns(len(names) + 1, labels))
    else:
        check_model(name, model)
        check_tasks(stream.pool.models | {name: model}, settings.task, settings.given("loss"))
        trains = settings.training == ONLINE or stream.awaits_holdout
        newcomer = Pool.gather({name: model}, settings.training if trains else FROZEN)
        if not newcomer.untrained and is_unfitted(model) and hasattr(model, "get_params"):
            raise NotFittedError(f"Expert {name!r} is not fitted. Fit it before you add it.")
        pool = stream.pool.joined(newcomer)
        if schema.classes is not None:
            classes = merge_classes({"the pool": schema.classes} | newcomer.known_labels())
            all_listed = len(stream.pool.known_labels()) == stream.pool.at_hand().sum()
            if classes is not None and len(classes) > schema.width and not all_listed:
                raise ValueError(
                    f"Expert {name!r} brings new classes, but some experts have no classes_, so "
                    "their probabilities could no longer be matched to labels."
                )
            schema = schema.with_classes(classes)
    return replace(
        _regrouped(stream, np.append(np.arange(len(names)), -1)),
        game=stream.game.joined_by(name, share, before_last=settings.stacks),
        contest=stream.contest and stream.contest.with_newcomer(before_last=settings.stacks),
        pool=pool,
        schema=schema,
    )


def _regrouped(stream: Stream, sources: np.ndarray) -> Stream:
    """`sources` has each expert's position so far, or -1 for a newcomer."""
    stack = stream.stack and stream.stack.with_experts(sources)
    schedule = stream.schedule and stream.schedule.regrouped(sources)
    return replace(stream, stack=stack, schedule=schedule)


def _labels_with(columns: Columns | None, name: str) -> list[Any] | None:
    if columns is None or columns.labels is None:
        return None
    labels = columns.labels
    if name.isdecimal() and isinstance(labels[0], int):  # numbered columns go on counting
        return [*labels, int(name)]
    return [*labels, name]


def without_expert(stream: Stream, name: str) -> Stream:
    names = stream.given_names
    if stream.settings.stacks and name == STACK:
        raise ValueError("The stack cannot be removed. Set stack=False and call fit.")
    if name not in names:
        raise ValueError(f"There is no expert {name!r}. The experts are {shortlist(names)}.")
    if len(names) == 1:
        raise ValueError(f"Expert {name!r} is the last one, and cannot be removed.")
    position = names.index(name)
    kept = np.delete(np.arange(len(names)), position)
    game = stream.game.reduced_to(np.delete(np.arange(len(stream.game.names)), position))
    columns = stream.schema.columns
    contest = stream.contest and stream.contest.without(position)
    removals = stream.removals | {name: stream.n_removals + 1}
    stream = replace(_regrouped(stream, kept), game=game, contest=contest, removals=removals)
    if stream.pool:
        return replace(stream, pool=stream.pool.without(name))
    labels = columns.labels if columns else None
    columns = Columns(len(kept), labels and [labels[i] for i in kept])
    return replace(stream, schema=stream.schema._replace(columns=columns))
