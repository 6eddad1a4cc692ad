"""One process's copy of a service's stream, kept in step with the log."""

import itertools
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from operator import attrgetter, is_
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

from .._aggregator import learning
from .._aggregator.record import Issue
from .._aggregator.settings import Settings
from .._aggregator.stream import Stream
from .._engine.jit import Array
from .._input.table import rows_of
from .._saving.text import from_json, to_json
from ._arguments import describe, refuse_other_settings
from ._database import Database
from ._log import Log, Row, Rows, digest, stamp_of
from ._served import Layout, Served, read_labels

# A checkpoint is written after so many lessons or labels, which bounds the time to open.
_LESSONS_TO_CHECKPOINT = 200
_LABELS_TO_CHECKPOINT = 5000


class _State(NamedTuple):
    """It never changes, so threads share it with no lock."""

    lesson: int
    stream: Stream | None  # None until a request has shown the columns of stored forecasts
    # Since the checkpoint:
    stamp: int = 0
    n_labels: int = 0


@dataclass
class Lesson:
    """A change in the making. No other writer runs until it ends."""

    log: Log
    number: int
    stream: Stream | None  # up to the lesson before
    stamp: int
    n_labels: int  # since the checkpoint
    checkpoint: int


class Replica:
    def __init__(
        self,
        url: str | os.PathLike[str] | sa.URL,
        name: str,
        settings: Settings,
        start: Stream | None,
    ) -> None:
        self.name = name
        self.settings = settings
        self.own_pool = start.pool if start else None
        self.database = Database(url)
        described = describe(settings)
        state = to_json(start and start.dump())
        with self.database.connect() as connection:
            self.key, stored = Log.open(connection, name, json.dumps(described), state)
        refuse_other_settings(json.loads(stored), described)
        self._state = _State(-1, None)
        self._layouts: dict[int, Layout] = {}
        self._last_layout: tuple[Layout, int] | None = None

    @contextmanager
    def connect(self, *, in_transaction: bool = False) -> Iterator[Log]:
        with self.database.connect(in_transaction=in_transaction) as connection:
            yield Log(connection, self.key)

    def caught_up(self) -> Stream | None:
        """The stream after every lesson so far."""
        with self.connect() as log:
            while True:
                state = self._state  # before the head is read, so that it cannot be newer
                lesson, stamp, checkpoint = self._present(log.head())
                if (state.lesson, state.stamp) == (lesson, stamp):
                    return state.stream
                state = self._brought_to(log, state, lesson, stamp, checkpoint)
                # A new checkpoint lets requests expire, so some that were needed may be gone.
                if self._present(log.head()).checkpoint == checkpoint:
                    self._state = state
                    return state.stream

    @contextmanager
    def lesson(self, labelled_at: int | None = None) -> Iterator[Lesson]:
        """Without a `commit`, it leaves no trace."""
        with self.connect(in_transaction=True) as log:
            state = self._state
            number, stamp, checkpoint = self._present(log.begin_lesson(labelled_at))
            before = number - 1, stamp - stamp_of(labelled_at)
            if (state.lesson, state.stamp) != before:
                state = self._state = self._brought_to(log, state, *before, checkpoint)
            yield Lesson(log, number, state.stream, stamp, state.n_labels, checkpoint)

    def commit(self, lesson: Lesson, stream: Stream | None, n_labels: int | None = None) -> None:
        """Give `n_labels` if replaying that many stored labels leads to the same stream."""
        state = _State(lesson.number, stream, lesson.stamp, lesson.n_labels + (n_labels or 0))
        if (
            not n_labels
            or state.n_labels >= _LABELS_TO_CHECKPOINT
            or lesson.number - lesson.checkpoint >= _LESSONS_TO_CHECKPOINT
        ):
            lesson.log.write_checkpoint(lesson.number, to_json(stream and stream.dump()))
            state = _State(lesson.number, stream)
        lesson.log.connection.commit()
        self._state = state

    def _present(self, head: Row | None) -> Row:
        if head is None:
            raise self.database.failure(f"it no longer holds the service {self.name!r}")
        return head

    def _brought_to(
        self, log: Log, state: _State, lesson: int, stamp: int, checkpoint: int
    ) -> _State:
        if checkpoint <= state.lesson < lesson:
            state = self._replayed(log, state, lesson)
            if state.stamp == stamp:
                return state
        self._layouts = {}  # a restored backup may lack some
        self._last_layout = None
        saved = log.read_checkpoint()
        return self._replayed(log, _State(saved.lesson, self._load(from_json(saved.state))), lesson)

    def _replayed(self, log: Log, state: _State, lesson: int) -> _State:
        if state.lesson >= lesson or state.stream is None:
            return state
        draft = state.stream.draft()
        stamp = state.stamp
        rows = log.read_lessons(after=state.lesson, last=lesson)
        for _, group in itertools.groupby(rows, attrgetter("lesson")):
            taught = list(group)
            self.teach(log, draft, taught, *read_labels(taught), classes=None)
            stamp += stamp_of(taught[0].labelled_at)
        return _State(lesson, draft, stamp, state.n_labels + len(rows))

    def teach(
        self,
        log: Log,
        draft: Stream,
        rows: Rows,
        y: np.ndarray,
        weights: Array | None,
        classes: Any,
    ) -> None:
        start = 0
        for layout, group in itertools.groupby(rows, attrgetter("layout")):
            numbers = [row.numbers for row in group]
            served = Served.from_bytes(self.layout(log, layout), numbers)
            run = slice(start, start + len(numbers))
            issue = Issue(served.form, served.rounds)
            learning.teach(draft, issue, y[run], rows_of(weights, run), classes)
            start = run.stop

    def _load(self, saved: dict[str, Any] | None) -> Stream | None:
        """A checkpoint, with this process's models."""
        if saved is None:
            return None
        stream = Stream.load(saved, self.settings.with_seed(saved["seed"]), pool=None)
        if own := self.own_pool:
            stream.pool = replace(
                own, models={name: own.models.get(name) for name in stream.given_names}
            )
        return stream

    def key_of(self, log: Log, layout: Layout) -> int:
        """It stores the layout if that is new."""
        if self._last_layout:
            last, key = self._last_layout
            if all(map(is_, layout.form, last.form)) and layout.shapes == last.shapes:
                return key
        text = layout.dump()
        key = digest(text)
        if key not in self._layouts:
            log.write_layout(text)
            self._layouts[key] = Layout.load(text)
        self._last_layout = layout, key
        return key

    def layout(self, log: Log, key: int) -> Layout:
        layout = self._layouts.get(key)
        if layout is None:
            layout = self._layouts[key] = Layout.load(log.read_layout(key))
        return layout
