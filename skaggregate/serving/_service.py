"""The service: it serves from a stream, and keeps that stream in step with the log."""

import copy
import json
import os
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import sqlalchemy as sa
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline
from sklearn.utils import Bunch

from .._aggregator import learning, predicting
from .._aggregator.batch import read_weights, read_y, refuse_untrained
from .._aggregator.estimator import OnlineExpertAggregator
from .._aggregator.membership import with_expert, without_expert
from .._aggregator.record import Issue, IssuedRecord
from .._aggregator.settings import Settings, check_tasks, read_parameters
from .._aggregator.stream import Stream
from .._backtest.evaluation import split_pipeline
from .._backtest.result import BacktestResult
from .._engine.jit import Array
from .._experts.models import check_model
from .._experts.pipeline import OnlinePipeline
from .._experts.pool import ONLINE, Pool
from .._input.outcomes import check_lengths
from .._input.parameters import check_count, shortlist
from .._input.table import Columns, count_rows, index_of, rows_of
from .._types import Duration, Expert, Features, Values
from ..exceptions import BrokenExpertWarning, _warn
from ._arguments import check_text, read_duration, read_ids
from ._log import Log, Rows
from ._replica import Lesson, Replica
from ._served import Served, as_result, gather, write_labels

_MICROSECONDS_BETWEEN_SWEEPS = 60_000_000


class _Labels(NamedTuple):
    requests: list[Any]  # the stored row for each, or None
    y: np.ndarray
    weights: Array | None
    classes: Any


class Service:
    """Serve an aggregator live, and learn from labels that come back by id.

    The database is a log of what was served and of the labels. Every process that opens it replays
    the labels in the same order, so all of them reach the same weights, and a crash loses nothing
    that a call has acknowledged. A service may be shared by threads.

    Parameters
    ----------
    aggregator : OnlineExpertAggregator, or a Pipeline that ends in one
        It is left as it is. If the database is new, the service starts from what the aggregator has
        learned. Its models must be fitted, as must a pipeline's steps, and it must have the
        settings that the service began with, apart from `experts`, `n_jobs` and `on_error`.

        Models are matched by name. A new name joins at this process's first request. An expert that
        this process lacks is left out of its requests, so old and new workers can run side by side.
    url : str, path-like or sqlalchemy.URL
        A path for SQLite, or a SQLAlchemy URL of SQLite or PostgreSQL. The database holds plain
        values and no pickle. If it is locked or out of reach, a call raises :class:`DatabaseError`
        after 10 seconds. SQLite's URL can change that with ``?timeout=SECONDS``.
    name : str, default="default"
        Services with different names share a database, and nothing else.
    shadows : dict of models or None, default=None
        Models to try without risk. They get the same X as the experts, and their forecasts are
        stored and scored, but never served or shown to the stack. If one fails, you get a warning
        once, and the request still succeeds.
    keep : duration or None, default="90D"
        Requests older than this are deleted, labelled or not, within about a minute. The weights
        keep what was learned from them. None keeps them all.

    Examples
    --------
    >>> import tempfile
    >>> from skaggregate import OnlineExpertAggregator
    >>> from skaggregate.serving import Service
    >>> models = {"low": lambda X: [1.0] * len(X), "high": lambda X: [5.0] * len(X)}
    >>> folder = tempfile.TemporaryDirectory()
    >>> service = Service(OnlineExpertAggregator(models), f"{folder.name}/scores.db")
    >>> service.issue([[0.0], [0.0]], ["a", "b"]).predictions
    array([3., 3.])
    >>> service.learn(["b"], [4.5])
    {'learned': 1, 'repeated': 0, 'corrected': 0, 'unknown': 0}
    >>> service.aggregator_.best_expert_, service.status().waiting
    ('high', 1)
    >>> service.close()
    >>> folder.cleanup()
    """

    def __init__(
        self,
        aggregator: OnlineExpertAggregator | Pipeline,
        url: str | os.PathLike[str] | sa.URL,
        *,
        name: str = "default",
        shadows: Mapping[str, Expert] | None = None,
        keep: Duration | None = "90D",
    ) -> None:
        self._pipeline, last = split_pipeline(aggregator)
        self._estimator = copy.copy(last)
        start = None
        if last.experts is not None or last._stream is not None:
            start = last._current(None)
        settings = start.settings if start else Settings.resolve(read_parameters(last))
        trains_steps = isinstance(aggregator, OnlinePipeline) and aggregator._trains_transformers
        if settings.training == ONLINE or trains_steps:
            raise ValueError(
                "A service cannot train online experts or a pipeline's steps, since its workers "
                "share no models. Refit them elsewhere, and deploy them frozen."
            )
        if start:
            refuse_untrained(start)
        self._shadows = _Shadows(shadows, settings, start.game.names if start else [])
        self._keep = None if keep is None else read_duration("keep", keep)
        self._replica = Replica(url, check_text("name", name), settings, start)
        self._replica.caught_up()
        self._last_issued_at = 0
        self._next_sweep = 0

    def issue(self, X: Features, ids: Iterable[str | int]) -> IssuedRecord:
        """Predict the rows with every label learned so far, and store them under their ids.

        They are safely stored when this returns. An id that comes again gets its first answer, so
        a request may be retried.

        Parameters
        ----------
        X : array-like, DataFrame, sparse matrix or list
            Whatever the experts take, with 100,000 rows at most. It is not stored, apart from the
            features that a stack takes from it. A frame must have the same columns as earlier ones,
            but may add more at the end for a new model.
        ids : sequence of str or int
            One for each row, of 255 characters at most. They are kept as text, so 7 is "7", but
            "007" is another id.

        Returns
        -------
        IssuedRecord
            Serve its ``predictions`` or ``probabilities``. There is no need to keep it.

        Examples
        --------
        >>> import tempfile
        >>> from skaggregate import OnlineExpertAggregator
        >>> from skaggregate.serving import Service
        >>> folder = tempfile.TemporaryDirectory()
        >>> service = Service(OnlineExpertAggregator(), f"{folder.name}/scores.db")
        >>> service.issue([[1.0, 3.0]], ["a"]).predictions
        array([2.])
        >>> service.close()
        >>> folder.cleanup()
        """
        texts = read_ids(ids)
        if count_rows(X) != len(texts):
            raise ValueError(
                f"X must be a table or a list with a row for each of the {len(texts)} ids, but it "
                f"has {count_rows(X)} rows."
            )
        self._sweep()
        features = X if self._pipeline is None else self._pipeline._features(X)
        check_lengths("The pipeline's output", count_rows(features), np.empty(len(texts)))
        stream = _with_room_for(self._stream_for(features), features)
        weights = np.empty((len(texts), len(stream.game.names)))
        issue = predicting.issue(stream, features, weights)
        if not texts:
            return IssuedRecord(issue)
        of_shadows = self._shadows.ask(features, issue)
        served = Served(issue.form, issue.rounds, weights, list(self._shadows.models), of_shadows)
        with self._replica.connect(in_transaction=len(texts) > 1) as log:
            if earlier := self._store(log, texts, served):
                served = gather(earlier, partial(self._replica.layout, log), stream.schema)
        self._shadows.warn_of_failures()
        return IssuedRecord(Issue(served.form, served.rounds, index_of(X)))

    def learn(
        self,
        ids: Iterable[str | int],
        y: Values,
        sample_weight: Values | None = None,
        *,
        classes: ArrayLike | None = None,
    ) -> Bunch:
        """Learn the labels of earlier requests, in any order and in any worker.

        They are safely stored when this returns. After an error, none of them is.

        Parameters
        ----------
        ids : sequence of str or int
            As they were given to :meth:`issue`.
        y : array-like
            A label for each id.
        sample_weight, classes
            As in :meth:`~skaggregate.OnlineExpertAggregator.partial_fit`. If the experts do not
            list their classes, give them all as `classes` with the first labels.

        Returns
        -------
        Bunch
            Four counts of labels. ``learned`` counts the new ones, and ``repeated`` those that were
            sent before, which change nothing. ``corrected`` counts those that differ from the id's
            latest label. They change :meth:`result`, but not the weights. ``unknown`` counts those
            whose ids were never issued or have expired, which also give a warning.

        Examples
        --------
        >>> import tempfile
        >>> from skaggregate import OnlineExpertAggregator
        >>> from skaggregate.serving import Service
        >>> folder = tempfile.TemporaryDirectory()
        >>> service = Service(OnlineExpertAggregator(), f"{folder.name}/scores.db")
        >>> record = service.issue([[1.0, 3.0]], ["a"])
        >>> service.learn(["a"], [1.0]).learned
        1
        >>> service.learn(["a"], [1.0]).repeated
        1
        >>> service.close()
        >>> folder.cleanup()
        """
        texts = read_ids(ids)
        self._sweep()
        now = _now()
        n_learned = n_corrected = 0
        with self._replica.lesson(labelled_at=now) as lesson:
            found = lesson.log.find(texts)
            if lesson.stream is not None and (texts or count_rows(y) != 0):
                draft = lesson.stream.draft()
                rows = texts if index_of(ids) is None else ids
                values = read_y(draft, y, rows, "ids")
                weights = read_weights(sample_weight, len(values), rows)
                labels = _Labels([found.get(text) for text in texts], values, weights, classes)
                n_learned, n_corrected = self._learn(lesson, draft, labels, now)
        if unknown := [text for text in texts if text not in found]:
            _warn(
                f"No request has the id {shortlist(unknown)}, so nothing was learned from it. It "
                "was never issued, or is older than `keep`."
            )
        return Bunch(
            learned=n_learned,
            repeated=len(found) - n_learned - n_corrected,
            corrected=n_corrected,
            unknown=len(unknown),
        )

    def _learn(self, lesson: Lesson, draft: Stream, labels: _Labels, now: int) -> tuple[int, int]:
        """Nothing is stored until it has been learned once, so no replay can fail."""
        assert lesson.stream is not None
        log = lesson.log
        requests, y, weights, classes = labels
        texts = write_labels(y)
        new = []
        corrected = []
        repeated = []
        for i, request in enumerate(requests):
            if request is None:
                continue
            if (known := request.label) is None:
                new.append(i)
            elif json.loads(known) != json.loads(texts[i]):
                corrected.append(i)
            elif classes is not None:  # which may be news
                repeated.append(i)
        if not (new or corrected or repeated):
            return 0, 0

        taught = [requests[i] for i in new]
        self._replica.teach(
            log, draft, taught, y[new], rows_of(weights, np.array(new, int)), classes
        )
        if tried := corrected + repeated:  # on a copy, since `result` must be able to score them
            trial = draft.draft()
            revised = [requests[i] for i in tried]
            self._replica.teach(log, trial, revised, y[tried], None, classes)
            draft.schema = trial.schema
        if corrected:
            log.correct([(requests[i].id, texts[i]) for i in corrected])
        learning.report(lesson.stream, draft, n_rows=0)
        each_weight = [None] * len(y) if weights is None else weights.tolist()
        log.label(lesson.number, now, [(requests[i].id, texts[i], each_weight[i]) for i in new])
        # New classes depend on the call's arguments, which a replay would not have.
        can_replay = draft.schema is lesson.stream.schema
        self._replica.commit(lesson, draft, n_labels=len(new) if can_replay else None)
        return len(new), len(corrected)

    @property
    def aggregator_(self) -> OnlineExpertAggregator:
        """A copy of the aggregator that has learned every label so far.

        Changing it does not change the service. Among its ``experts_``, one that this process
        lacks is None.
        """
        return self._estimator_of(self._replica.caught_up())

    def retire(self, name: str) -> Self:
        """Remove an expert for every worker, and for good. Its past stays in :meth:`result`.

        A worker that still has a model of that name stops calling it. Retiring it again changes
        nothing.

        Parameters
        ----------
        name : str
            The expert's name.

        Examples
        --------
        >>> import tempfile
        >>> from skaggregate import OnlineExpertAggregator
        >>> from skaggregate.serving import Service
        >>> folder = tempfile.TemporaryDirectory()
        >>> service = Service(OnlineExpertAggregator(), f"{folder.name}/scores.db")
        >>> record = service.issue([[1.0, 3.0]], ["a"])
        >>> service.retire("x1").aggregator_.expert_names_
        ['x0']
        >>> service.close()
        >>> folder.cleanup()
        """
        with self._replica.lesson() as lesson:
            stream = lesson.stream
            if stream is None:
                raise ValueError(f"There is no expert {name!r}, as no request has been served yet.")
            if name in stream.given_names or name not in stream.removals:
                self._replica.commit(lesson, without_expert(stream, name))
        return self

    def result(self, last: Duration | int | None = None) -> BacktestResult:
        """Return the labelled requests, in the order issued and as they were served.

        The result has the scores, comparisons, plots and report of any backtest, and includes the
        shadows. Its index holds the times of issue, in UTC. Its comparisons allow for the delay
        within which 99% of the labels came.

        Parameters
        ----------
        last : duration, int or None, default=None
            Only the requests of the last such period, as in "7D", or the last so many labelled
            ones. None takes all that are kept.

        Examples
        --------
        >>> import tempfile
        >>> from skaggregate import OnlineExpertAggregator
        >>> from skaggregate.serving import Service
        >>> folder = tempfile.TemporaryDirectory()
        >>> service = Service(OnlineExpertAggregator(), f"{folder.name}/scores.db")
        >>> record = service.issue([[1.0, 3.0]], ["a"])
        >>> service.learn(["a"], [1.0]).learned
        1
        >>> service.result(last="7D").predictions
        array([2.])
        >>> service.close()
        >>> folder.cleanup()
        """
        since = 0
        most = None
        if isinstance(last, Integral) and not isinstance(last, np.timedelta64):
            most = check_count("last", last, least=1)
        elif last is not None:
            since = _now() - read_duration("last", last)
        self._sweep(to_the_end=True)
        with self._replica.connect() as log:
            rows = log.read_labelled(since, most)
            _, n_awaited = log.count(since=rows[0].issued_at if len(rows) == most else since)
        stream = self._replica.caught_up()  # after the reading, so that it knows all their classes
        if not rows or stream is None:
            raise ValueError("No request of that period has a label yet. See status().")
        with self._replica.connect() as log:
            served = gather(rows, partial(self._replica.layout, log), stream.schema)
        return as_result(rows, served, n_awaited, stream, self._estimator_of(stream))

    def status(self) -> Bunch:
        """Return what a health check needs.

        Returns
        -------
        Bunch
            The counts of stored requests that are ``labelled`` and ``waiting``, the count of those
            that have ``expired``, and the ``newest_label_age``, which is None before any label.

        Examples
        --------
        >>> import tempfile
        >>> from skaggregate import OnlineExpertAggregator
        >>> from skaggregate.serving import Service
        >>> folder = tempfile.TemporaryDirectory()
        >>> service = Service(OnlineExpertAggregator(), f"{folder.name}/scores.db")
        >>> record = service.issue([[1.0, 3.0]], ["a"])
        >>> service.status().waiting
        1
        >>> service.close()
        >>> folder.cleanup()
        """
        self._replica.caught_up()
        self._sweep(to_the_end=True)
        with self._replica.connect() as log:
            n_labelled, n_waiting = log.count()
            service = log.read_service()
        age = None
        if service.labelled_at is not None:
            age = pd.Timedelta(max(_now() - service.labelled_at, 0), unit="us")
        return Bunch(
            labelled=n_labelled, waiting=n_waiting, expired=service.n_expired, newest_label_age=age
        )

    def close(self) -> None:
        """Close the connections. Nothing is lost without this, and a later call opens new ones."""
        self._replica.database.close()

    def __repr__(self) -> str:
        return f"<Service {self._replica.name!r} on {self._replica.database.label}>"

    def _estimator_of(self, stream: Stream | None) -> OnlineExpertAggregator:
        estimator = copy.copy(self._estimator)
        estimator._stream = stream
        return estimator

    def _stream_for(self, X: Any) -> Stream:
        """The stream up to now, which this process's new models have joined."""
        stream = self._replica.caught_up()
        if stream is not None and not self._newcomers(stream):
            return stream
        with self._replica.lesson() as lesson:
            stream = lesson.stream
            if stream is None:  # the first table of stored forecasts names the experts, if sound
                stream = Stream.open(self._replica.settings, X)
                columns = predicting.issue(stream, X).form.columns
                stream.schema = stream.schema._replace(columns=columns)
            for name, model in self._newcomers(stream).items():
                stream = with_expert(stream, name, model, share=None)
            if stream is not lesson.stream:
                self._replica.commit(lesson, stream)
        return stream

    def _newcomers(self, stream: Stream) -> dict[str, Any]:
        own = self._replica.own_pool
        if own is None or stream.pool is None:
            return {}
        known = stream.pool.models.keys() | stream.removals.keys()
        return {name: model for name, model in own.models.items() if name not in known}

    def _store(self, log: Log, ids: list[str], served: Served) -> Rows:
        """Store the requests that are new. If any was not, returns the stored rows of all."""
        layout = self._replica.key_of(log, served.layout())
        # No two calls of a process share a time, however coarse its clock.
        issued_at = self._last_issued_at = max(_now(), self._last_issued_at + 1)
        requests = list(zip(ids, range(len(ids)), served.to_bytes(), strict=True))
        if log.add(issued_at, layout, requests):
            return []
        while len(found := log.find(ids)) < len(ids):
            log.add(issued_at, layout, [request for request in requests if request[0] not in found])
        return [found[text] for text in ids]

    def _sweep(self, to_the_end: bool = False) -> None:
        """Delete the requests that are older than `keep`. Serving does so a part at a time."""
        now = _now()
        if self._keep is None or (now < self._next_sweep and not to_the_end):
            return
        while True:
            with self._replica.connect() as log:
                end, has_more = log.end_of_expired(cutoff=now - self._keep)
            if end is not None:
                with self._replica.lesson() as lesson:
                    lesson.log.delete_until(end)
                    self._replica.commit(lesson, lesson.stream)
            if not has_more:
                self._next_sweep = now + min(_MICROSECONDS_BETWEEN_SWEEPS, self._keep // 100)
            if not (has_more and to_the_end):
                return


class _Shadows:
    def __init__(self, models: Any, settings: Settings, experts: list[str]) -> None:
        if models is not None and not isinstance(models, Mapping):
            raise TypeError(f"shadows must be a dict of models by name, got {models!r}.")
        self.models = dict(models or {})
        self.task = settings.task
        for name, model in self.models.items():
            check_model(name, model)
            if name in experts:
                raise ValueError(f"{name!r} is an expert, so it cannot also be a shadow.")
        check_tasks(self.models, settings.task, settings.given("loss"))
        self.failures: dict[str, str | None] = {}  # the first of each, and None once it is told

    def ask(self, X: Any, issue: Issue) -> Array:
        """Rows × outputs × shadows, in the issue's classes or outputs, and NaN where one failed."""
        n_rows, width = issue.served.shape
        _, classes, output_labels = issue.form[:3]
        forecasts = np.full((n_rows, width, len(self.models)), np.nan)
        for i, (name, model) in enumerate(self.models.items()):
            try:
                pool = Pool({name: model}, frozenset())
                answers = pool.ask(X, self.task, n_jobs=None, output_labels=output_labels)
                if classes is None:
                    answers.check_width(width)
                for rows, block in answers.read([name], classes):
                    forecasts[rows, :, i] = block[:, :, 0]
            except Exception as error:
                self.failures.setdefault(name, str(error))
        return forecasts

    def warn_of_failures(self) -> None:
        for name, cause in list(self.failures.items()):
            if cause is not None:
                self.failures[name] = None
                message = f"Shadow {name!r} sleeps on the requests where it fails. {cause}"
                _warn(message, BrokenExpertWarning)


def _with_room_for(stream: Stream, X: Any) -> Stream:
    """A new model may need new columns. At the end of a frame, they move none of the others."""
    known = stream.schema.columns
    if stream.pool is None or known is None or not known.labels:
        return stream
    columns = Columns.of(X)
    if columns.count == known.count or (columns.labels or [])[: known.count] != known.labels:
        return stream
    return replace(stream, schema=stream.schema._replace(columns=columns))


def _now() -> int:
    return int(1e6 * time.time())
