"""Replays a stream, and gives each outcome to the estimator only once it is due."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from tqdm import tqdm

from .._aggregator.batch import (
    ask,
    inspect_first_batch,
    match_outcomes,
    read_features,
    read_weights,
    read_y,
)
from .._aggregator.estimator import OnlineExpertAggregator
from .._aggregator.learning import cuttable, train_experts
from .._aggregator.stream import ForecastSource, Rounds
from .._engine.jit import Array
from .._experts.answers import Answers
from .._experts.pipeline import OnlinePipeline
from .._experts.pool import ONLINE
from .._experts.training_rows import TrainingRows
from .._game.game import NO_ROWS, blocks
from .._game.notices import warn_of_infinite_forecasts
from .._input.order import warn_if_dates_run_backwards
from .._input.outcomes import (
    CLASSIFICATION,
    asleep_where_skipped,
    check_lengths,
    classes_of_outcomes,
    refuse_all_zeros,
)
from .._input.parameters import check_count
from .._input.table import as_table, count_rows, index_of, rows_of, take_rows
from .._stack.loop import N_PROPOSALS
from ..exceptions import NoForecastWarning, _warn


class Replayer:
    """Plays the rows on a draft of an aggregator's stream, and keeps all that was issued.

    The experts are asked as far ahead as they can be: for all rows if nothing can change their
    answers, until a budget's next choice, or for one block if they or their features learn.
    """

    rounds: Rounds  # of all the rows
    custom_losses: Array | None = None

    def __init__(
        self,
        aggregator: OnlineExpertAggregator,
        pipeline: OnlinePipeline | None,
        X: Any,
        y: Any,
        delay: int,
        block_size: int,
        sample_weight: Any,
        classes: Any,
    ) -> None:
        self.delay = check_count("delay", delay, least=0)
        self.block_size = check_count("block_size", block_size, least=1)
        if count_rows(X) == 0 and count_rows(y) == 0:
            raise ValueError("Found 0 sample(s), but a backtest needs at least 1.")
        warn_if_dates_run_backwards(X, y)
        self.raw_y = y
        self.classes = classes
        y, self.has_label = _with_gaps_filled(y)
        self.n_learned = 0
        self.n_asked = 0
        self.n_unpredictable = 0

        if pipeline and not pipeline._trains_transformers:
            X = pipeline._features(X)
            pipeline = None
        self.pipeline = pipeline
        self.first_features = self._try_pipeline(X, y) if pipeline else X
        self.start = aggregator._current(self.first_features)
        stream = self.stream = self.start.draft()
        self.is_online = bool(pipeline) or stream.settings.training == ONLINE

        values = read_y(stream, y, X, "X")
        weights = self.sample_weight = read_weights(sample_weight, len(values), X)
        if self.has_label is not None:
            weights = self.has_label * (1.0 if weights is None else weights)
        refuse_all_zeros("backtest", weights)
        if self.is_online or stream.schedule:
            X = cuttable(X.tocsr() if sparse.issparse(X) else X)
        self.rows = TrainingRows(X, values, weights)
        self.n_rows = len(values)

    def _try_pipeline(self, X: Any, y: Any) -> Any:
        """Some features, to show their form. Unfitted steps give none until outcomes are due."""
        assert self.pipeline is not None
        features = self.pipeline._features_if_ready(take_rows(cuttable(X), slice(self.block_size)))
        if features is not None:
            return features
        has_label = np.ones(count_rows(X) or 0, bool) if self.has_label is None else self.has_label
        self.n_unpredictable = self._block_start_from(int(has_label.argmax()) + 1 + self.delay)
        due = np.flatnonzero(has_label[: self.n_unpredictable - self.delay])
        rows = TrainingRows(take_rows(X, due), take_rows(y, due))
        return self.pipeline._trial_features(rows, self.classes)

    def _block_start_from(self, row: int) -> int:
        return row + -row % self.block_size

    def run(self, progress: bool) -> None:
        with _each_warning_once(), tqdm(total=self.n_rows, unit="row", disable=not progress) as bar:
            self._ask_first()
            # The contest steers nothing, so it is quicker to give it all the rows at the end.
            self.stream.contest = None
            is_prompt = not (self.is_online or self.delay or self.block_size > 1)
            for n_played in self._play_promptly() if is_prompt else self._play_block_by_block():
                bar.update(n_played)
            self._hold_contest()
        self._warn()

    def _hold_contest(self) -> None:
        stream = self.stream
        if contest := self.start.contest:
            counted = asleep_where_skipped(self.rounds.forecasts, self.rows.weights)
            losses = stream.settings.scorer.score_experts(self.outcomes, counted, stream.game.names)
            stream.contest = contest.after(losses, self.rows.weights)

    def known_outcomes(self) -> Array:
        """With NaN where the label never came."""
        if self.has_label is None:
            return self.outcomes
        return np.where(self.has_label[:, None], self.outcomes, np.nan)

    def _play_promptly(self) -> Iterator[int]:
        """Each outcome comes at once, and learning already predicts each row before it is seen."""
        while (start := self.n_learned) < self.n_rows:
            if start >= self.n_asked:
                self._ask_from(start)
            for block in blocks(self.n_asked - start, self.rounds.forecasts[0].size):
                rows = slice(start + block.start, start + block.stop)
                forecasts, self.predictions[rows] = self.stream.learn(
                    self._unissued(rows),
                    self.outcomes[rows],
                    rows_of(self.rows.weights, rows),
                    played=self.weights[rows],
                )
                if self.stream.stack:
                    self.rounds.forecasts[rows] = forecasts
                yield rows.stop - rows.start
            self.n_learned = self.n_asked

    def _play_block_by_block(self) -> Iterator[int]:
        """Learn from the outcomes that are due, then predict the next block."""
        stream = self.stream
        scorer = stream.settings.scorer
        if stream.stack:
            proposals = np.full((*self.predictions.shape, N_PROPOSALS), np.nan)
            self.rounds = self.rounds._replace(proposals=proposals)
        elif scorer.is_custom and self.n_asked == self.n_rows:  # it is slow to call row by row
            counted = asleep_where_skipped(self.rounds.forecasts, self.rows.weights)
            self.custom_losses = scorer.score_experts(self.outcomes, counted, stream.game.names)

        for start in range(0, self.n_rows, self.block_size):
            rows = slice(start, min(start + self.block_size, self.n_rows))
            self._learn_until(start - self.delay)
            if start >= self.n_asked:
                self._ask_from(start)
            issued = stream.forecast(
                self._unissued(rows), start - self.n_learned, self.weights[rows]
            )
            self.predictions[rows] = issued.served
            if self.rounds.proposals is not None:
                self.rounds.forecasts[rows] = issued.forecasts
                self.rounds.proposals[rows] = issued.proposals
            yield rows.stop - start

        # The outcomes still owed arrive at the same pace, as an expert may learn by the batch.
        for stop in range(-self.delay % self.block_size, self.n_rows, self.block_size):
            self._learn_until(stop)
        self._learn_until(self.n_rows)

    def _unissued(self, rows: slice) -> Rounds:
        forecasts, features, called, _, _ = self.rounds
        if features is not None:
            return Rounds(forecasts[rows, :, : self.n_given], features[rows])
        return Rounds(forecasts[rows], None, None if called is None else called[rows])

    def _learn_until(self, stop: int) -> None:
        """Every expert, the stack too, is judged on the forecasts that it issued."""
        if stop <= self.n_learned:
            return
        rows = slice(self.n_learned, stop)
        rounds = self.rounds.take(rows) if self.stream.stack else self._unissued(rows)
        losses = NO_ROWS if self.custom_losses is None else self.custom_losses[rows]
        weights = rows_of(self.rows.weights, rows)
        self.stream.learn(rounds, self.outcomes[rows], weights, NO_ROWS, losses)
        self.n_learned = stop
        if not self.is_online:
            return
        lesson = self.rows.take(rows)
        called = rounds.called
        if self.pipeline and self.has_label is not None:
            lesson = lesson.where(self.has_label[rows])
            called = rows_of(called, self.has_label[rows])
        if self.pipeline and len(lesson.y):
            features = self.pipeline._teach_transformers(lesson, self.stream.schema.classes)
            lesson = lesson._replace(X=features)
        train_experts(self.stream, lesson, called)

    def _ask_first(self) -> None:
        """The first forecasts settle the classes or outputs, and so the shape of what is kept."""
        stream = self.stream
        task = stream.settings.task
        y = self.rows.y
        classes = self.classes
        if stream.settings.training == ONLINE and classes is None and task == CLASSIFICATION:
            classes = classes_of_outcomes(y, None)  # partial_fit needs them all at the start
        rows = self._next_rows(0)
        X = self.first_features if self.pipeline else self._features_of(rows)
        is_first = stream.schema.columns is None
        called = stream.called()
        source, stream.schema = ask(stream.settings, stream.schema, stream.pool, X, called)
        if not self.pipeline:
            check_lengths("X", source.n_rows, y[rows])
        outcomes, stream.schema = match_outcomes(task, stream.schema, source, y, classes)
        self.outcomes = outcomes.copy()
        if is_first and not self.n_unpredictable:
            inspect_first_batch(source, self.known_outcomes()[: source.n_rows], self.raw_y)

        n_experts = len(stream.game.names)
        self.n_given = len(stream.given_names)
        self.predictions = np.empty((self.n_rows, stream.schema.width))
        self.weights = np.empty((self.n_rows, n_experts))
        self.gave_infinity = np.zeros(self.n_given, dtype=bool)
        if self.pipeline:  # the stack's features come a block at a time
            features = read_features(stream, X, source.n_rows)
            if features is not None:
                features = np.full((self.n_rows, features.shape[1]), np.nan)
        else:
            features = read_features(stream, self.rows.X, self.n_rows)
        self.rounds = Rounds(
            forecasts=np.empty((*self.predictions.shape, n_experts)),
            features=features,
            called=None if called is None else np.ones((self.n_rows, n_experts), dtype=bool),
        )
        if self.n_unpredictable:
            self.rounds.forecasts[: self.n_unpredictable] = np.nan
            self.n_asked = self.n_unpredictable
        else:
            self._keep(rows, X, source, called)

    def _next_rows(self, start: int) -> slice:
        """Those that can be asked about now, as no outcome due before them changes the answers."""
        stop = self.n_rows
        if self.is_online:
            stop = start + self.block_size
        elif schedule := self.stream.schedule:
            stop = self._block_start_from(self.n_learned + schedule.n_until_choice + self.delay)
        return slice(start, min(stop, self.n_rows))

    def _features_of(self, rows: slice) -> Any:
        X = self.rows.X
        if rows.stop - rows.start < self.n_rows:
            X = take_rows(X, rows)
        return self.pipeline._features(X) if self.pipeline else X

    def _ask_from(self, start: int) -> None:
        stream = self.stream
        rows = self._next_rows(start)
        X = self._features_of(rows)
        called = stream.called()
        source, stream.schema = ask(stream.settings, stream.schema, stream.pool, X, called)
        self._keep(rows, X, source, called)

    def _keep(self, rows: slice, X: Any, source: ForecastSource, called: np.ndarray | None) -> None:
        self.n_asked = rows.stop
        self._keep_forecasts(source, rows.start)
        if self.rounds.called is not None:
            self.rounds.called[rows] = called
        if self.pipeline and self.rounds.features is not None:
            self.rounds.features[rows] = read_features(self.stream, X, source.n_rows)
        has_failed = isinstance(source, Answers) and source.failed
        if has_failed and source.n_rows > self.block_size and count_rows(X) is not None:
            self._ask_again(np.isin(self.stream.given_names, has_failed), X, rows.start)

    def _ask_again(self, failed: np.ndarray, X: Any, start: int) -> None:
        """A block at a time, so that one bad row does not cost an expert all the others."""
        stream = self.stream
        X = X.tocsr() if sparse.issparse(X) else X
        for first in range(0, count_rows(X) or 0, self.block_size):
            block = take_rows(X, slice(first, first + self.block_size))
            source, stream.schema = ask(stream.settings, stream.schema, stream.pool, block, failed)
            self._keep_forecasts(source, start + first, columns=failed)

    def _keep_forecasts(
        self, source: ForecastSource, start: int, columns: np.ndarray | slice = slice(None)
    ) -> None:
        schema = self.stream.schema
        if schema.classes is None:
            source.check_width(schema.width)  # of those who had not answered before
        for rows, block in source.read(self.stream.given_names, schema.classes):
            if not np.isfinite(block).all():  # asleep in every output, and warned of only once
                self.gave_infinity |= np.isinf(block).any(axis=(0, 1))
                block = np.where(np.isfinite(block).all(axis=1, keepdims=True), block, np.nan)
            kept = self.rounds.forecasts[start + rows.start : start + rows.stop, :, : self.n_given]
            kept[:, :, columns] = block[:, :, columns]

    def _warn(self) -> None:
        game = self.stream.game
        warn_of_infinite_forecasts(np.where(self.gave_infinity, np.inf, 0)[None, None], game.names)
        game.warn_of_changes_since(self.start.game)
        if self.stream.stack:
            self.stream.stack.warn_of_changes_since(self.start.stack)
        gaps = np.flatnonzero(np.isnan(self.predictions[:, 0]))
        if self.is_online:  # that learners have nothing to say before any outcome is no news
            weights = self.rows.weights
            first_trained = 0 if weights is None else int((weights > 0).argmax())
            block_starts = gaps - gaps % self.block_size
            gaps = gaps[block_starts > first_trained + self.delay]
        if len(gaps):
            _warn(
                f"Every expert was asleep on {len(gaps)} row(s), first on row {gaps[0]}. These "
                "have no prediction, and are not scored.",
                NoForecastWarning,
            )

    def mean_loss(self) -> float:
        counted = asleep_where_skipped(self.predictions, self.rows.weights)
        losses = self.stream.settings.scorer.score(self.outcomes, counted, "the prediction")
        is_scored = ~np.isnan(losses)
        if not is_scored.any():
            raise ValueError("No row has both a label and a prediction, so none can be scored.")
        return float(np.average(losses[is_scored], weights=rows_of(self.rows.weights, is_scored)))


def _with_gaps_filled(y: Any) -> tuple[Any, np.ndarray | None]:
    """y with some label in place of each missing one, and if so, a mask of the true ones."""
    if y is None or isinstance(y, str):
        return y, None
    table = np.array(y, dtype=object) if isinstance(y, (list, tuple)) else as_table(y, "y")
    is_missing = pd.isna(np.asarray(table)) | np.ma.getmask(table)
    if not is_missing.ndim or not is_missing.any():
        return y, None
    has_label = ~is_missing.reshape(len(is_missing), -1).any(axis=1)
    if not has_label.any():
        raise ValueError(
            "Input y contains NaN on every row, but a backtest needs at least 1 label."
        )
    filled = take_rows(table, np.where(has_label, np.arange(len(has_label)), has_label.argmax()))
    if index_of(filled) is not None:
        filled = filled.set_axis(y.index)
    return filled, has_label


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Drop repeats of the experts' warnings. The user's filters still apply first."""
    show = warnings.showwarning
    shown = set()
    active = True

    def show_once(message: Any, category: type[Warning], *where: Any) -> None:
        key = category, str(message)
        if not (active and key in shown):
            shown.add(key)
            show(message, category, *where)

    warnings.showwarning = show_once  # type: ignore[assignment]
    try:
        yield
    finally:
        active = False  # another thread's backtest may put this function back
        warnings.showwarning = show
