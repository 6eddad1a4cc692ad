"""Everything that an aggregator has learned, and the one core that forecasts and learns.

A row passes through a stream's parts in this order. The `pool` of models forecasts it, and the
`schema` checks its form. The `stack` adds a forecast of its own. The `game` combines them all, and
moves the weights once the outcome is known. The `contest` then compares the experts' losses, and
the `schedule` decides whom to call next.

`Stream.forecast` and `Stream.learn` work on arrays. Every route goes through them: `predict` and
`partial_fit`, records, backtests, river and the service.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._confidence.contest import Contest, declared_top_weight
from .._engine.jit import Array
from .._experts.pool import HOLDOUT, ONLINE, Pool
from .._experts.stored import StoredForecasts
from .._game.game import NO_ROWS, Game
from .._input.outcomes import LabelledForecasts, asleep_where_skipped
from .._input.parameters import count_copies
from .._input.table import Columns, column_labels, name_columns
from .._saving import SavedForm
from .._stack.features import FeatureColumns
from .._stack.stack import NAME as STACK
from .._stack.stack import Stack, check_size
from .budget import Schedule, blend_of_sound
from .lateness import PredictedRows
from .settings import Settings


class ShownForecasts(LabelledForecasts, Protocol):
    """What a batch of forecasts shows of the classes or outputs."""

    def check_width(self, n_outputs: int) -> None: ...


class ForecastSource(ShownForecasts, Protocol):
    """The experts' forecasts for a batch: their answers, or a table."""

    n_rows: int

    @property
    def width(self) -> int | None: ...

    def read(self, names: list[str], classes: np.ndarray | None) -> Iterator[tuple[slice, Array]]:
        """Yield the rows of each block, and its (rows × outputs × experts) forecasts."""


class Schema(NamedTuple):
    """The form of the data, which every later batch must keep. Each part is None until shown."""

    columns: Columns | None = None
    classes: np.ndarray | None = None
    n_outputs: int | None = None
    output_labels: list[Any] | None = None  # of several outputs, if y or an expert named them

    @property
    def width(self) -> int:
        """The number of values in one forecast."""
        if self.classes is not None:
            return len(self.classes)
        return self.n_outputs or 1

    def with_columns_of(self, X: Any, *, are_forecasts: bool) -> "Schema":
        if self.columns is None:
            return self._replace(columns=Columns.of(X))
        self.columns.check(X, are_forecasts=are_forecasts)
        return self

    def with_columns_for(self, names: list[str]) -> "Schema":
        """Those that a table of these experts' forecasts has, where no X has shown them."""
        labels = None
        if names != name_columns(None, len(names)):
            labels = list(names)
        return self._replace(columns=Columns(len(names), labels))

    def with_classes(self, classes: np.ndarray | None) -> "Schema":
        if classes is self.classes:
            return self
        return self._replace(classes=classes)

    def with_outputs(self, forecasts: ShownForecasts, n_outputs: int) -> "Schema":
        if self.n_outputs not in (None, n_outputs):
            raise ValueError(f"y has {n_outputs} output(s), but had {self.n_outputs} before.")
        forecasts.check_width(n_outputs)
        if self.n_outputs:
            return self
        return self._replace(n_outputs=n_outputs)


class Rounds(NamedTuple):
    """Some rows as the core takes them. Once forecast, they also hold what was made of them."""

    forecasts: Array  # rows × outputs × experts; the stack's are last, once it has given them
    features: Array | None = None  # rows × columns, for a stack
    called: np.ndarray | None = None  # rows × experts, under a budget
    proposals: Array | None = None  # on which the stack will judge its own parts
    served: Array | None = None  # rows × outputs

    def take(self, rows: slice | np.ndarray) -> "Rounds":
        return Rounds._make([None if part is None else part[rows] for part in self])

    @classmethod
    def joined(cls, blocks: list["Rounds"]) -> "Rounds":
        """In arrays of their own."""
        by_field = zip(*blocks, strict=True)
        return cls._make(None if parts[0] is None else np.concatenate(parts) for parts in by_field)


@dataclass(slots=True)
class Stream:
    """Once an estimator holds a stream, it never changes: learn on a `draft`."""

    settings: Settings
    game: Game
    pool: Pool | None  # None if X holds the forecasts
    schema: Schema
    removals: dict[str, int]  # for each name that has left, the number of its latest removal
    contest: Contest | None = None  # if `confidence` is set
    schedule: Schedule | None = None  # if `budget` is set
    stack: Stack | None = None  # if `stack` is set, once the first rows have been read
    predicted: PredictedRows = field(default_factory=PredictedRows)  # shared, and not saved

    @classmethod
    def open(cls, settings: Settings, X: Any = None, names: list[str] | None = None) -> "Stream":
        """A stream with no rounds. Without models, X's columns or `names` are the experts."""
        pool = None
        if settings.models is not None:
            names = list(settings.models)
            pool = Pool.gather(settings.models, settings.training)
        elif names is None:
            stored = StoredForecasts(X, settings.task)
            names = name_columns(column_labels(stored.table), stored.n_experts)
        copies = count_copies(settings.prior, names)
        if settings.stacks:
            check_stackable(names)
            names = [*names, STACK]
            copies = np.append(copies, copies.sum())
        stream = cls(settings, Game.start(settings.terms, names, copies), pool, Schema(), {})
        if settings.confidence is not None:
            stream.contest = Contest.start(len(names))
        if settings.budget is not None:
            stream.schedule = Schedule.start(settings.budget, len(names))
        return stream

    def view(self) -> "Stream":
        """A copy whose parts may be replaced, as when rows are read, but not taught."""
        return Stream(
            self.settings,
            self.game,
            self.pool,
            self.schema,
            self.removals,
            self.contest,
            self.schedule,
            self.stack,
            self.predicted,
        )

    def draft(self) -> "Stream":
        """A copy to learn on. It shares the online experts, which cost too much to copy."""
        draft = self.view()
        draft.game = self.game.draft()
        if self.stack:
            draft.stack = self.stack.draft()
        return draft

    def under(self, settings: Settings) -> "Stream":
        return replace(self, settings=settings, game=self.game.under(settings.terms))

    def forecast(self, rounds: Rounds, offset: int = 0, played: Array = NO_ROWS) -> Rounds:
        """Combine rows that lie `offset` rows ahead. `played` receives the weights used."""
        forecasts, features, called, proposals, _ = rounds
        if self.stack:
            assert features is not None
            forecasts, proposals, _ = self.stack.predict(forecasts, features)
        served = self.game.predict(forecasts, offset, played)
        return Rounds(forecasts, features, called, proposals, served)

    def learn(
        self,
        rounds: Rounds,
        outcomes: Array,
        sample_weight: Array | None = None,
        played: Array = NO_ROWS,
        losses: Array = NO_ROWS,
    ) -> tuple[Array, Array]:
        """On a draft: learn from the rows in order. `losses` are the experts', if they are known.

        Whatever the rounds hold is judged as it was issued. The rest is worked out just before each
        outcome. Returns all the experts' forecasts, and the predictions made on the way.
        """
        forecasts, features, called, proposals, served = rounds
        game = self.game
        if self.stack:
            assert features is not None
            n_given = self.stack.n_experts
            given = forecasts[:, :, :n_given]
            stacked = self.stack.learn(given, features, outcomes, sample_weight, proposals)
            if forecasts.shape[2] == n_given:
                forecasts = stacked.forecasts
        if not (self.contest or self.schedule):
            return forecasts, game.learn(forecasts, outcomes, losses, played, served, sample_weight)

        scorer = self.settings.scorer
        counted = asleep_where_skipped(forecasts, sample_weight)
        if scorer.is_custom and losses is NO_ROWS:  # the user's code is called once, for all
            losses = scorer.score_experts(outcomes, counted, game.names)
        predictions = game.learn(forecasts, outcomes, losses, played, served, sample_weight)
        if losses is NO_ROWS:
            losses = self._score_in_one_call(counted, outcomes)
        if self.contest:
            self.contest = self.contest.after(losses, sample_weight)
        if self.schedule:
            blend_losses = scorer.score(
                outcomes, blend_of_sound(counted, losses), "the mean forecast"
            )
            self.schedule = self.schedule.after(losses, blend_losses, called, sample_weight)
        return forecasts, predictions

    def _score_in_one_call(self, forecasts: Array, outcomes: Array) -> Array:
        """On one row, a call for each expert would be most of the work."""
        n_rows, n_outputs, n_experts = forecasts.shape
        stacked = forecasts.transpose(0, 2, 1).reshape(-1, n_outputs)
        repeated = outcomes.repeat(n_experts, axis=0)
        return self.settings.scorer.score(repeated, stacked, "an expert").reshape(n_rows, n_experts)

    def prepare_stack(self, columns: FeatureColumns) -> None:
        """On a view: start the stack, or make room in it for what the rows have shown."""
        classes = self.schema.classes
        if self.stack:
            self.stack = self.stack.with_classes(classes)
            return
        refuse_several_outputs(self.schema.n_outputs or 1)
        self.stack = Stack.start(columns, len(self.given_names), classes, self.settings.quantile)

    def contenders(self) -> np.ndarray | None:
        """A mask of the experts not shown to be worse than another, if `confidence` is set."""
        confidence = self.settings.confidence
        if self.contest is None or confidence is None:
            return None
        bound = self.settings.scorer.bound
        # `loss_bound` only clips what the rule sees, so it may widen the loss's own, but no more.
        top_weight = declared_top_weight(bound, self.game.terms.bound)
        return self.contest.contenders(confidence, bound, top_weight)

    def called(self) -> np.ndarray | None:
        """Under a budget, a mask of the experts that the next rows go to."""
        if self.schedule is None or self.pool is None:
            return None
        return self.schedule.choose(self.pool.at_hand())

    @property
    def given_names(self) -> list[str]:
        """Of the user's own experts, which is all but the stack."""
        if self.settings.stacks:
            return self.game.names[:-1]
        return self.game.names

    @property
    def awaits_holdout(self) -> bool:
        return bool(self.pool and self.pool.untrained and self.settings.training == HOLDOUT)

    @property
    def awaits_first_training(self) -> bool:
        """That online experts have nothing to say until then is no news."""
        return self.settings.training == ONLINE and not self.game.n_rows

    @property
    def has_learners(self) -> bool:
        return bool(self.settings.training == ONLINE and self.pool and self.pool.learners())

    @property
    def n_removals(self) -> int:
        return max(self.removals.values()) if self.removals else 0

    def dump(self) -> SavedForm:
        """What was learned, without the settings and the models."""
        columns = self.schema.columns
        return {
            **self.game.dump(),
            **self.schema._asdict(),
            "columns": columns and {"count": columns.count, "labels": columns.labels},
            "seed": self.game.terms.seed,
            "removals": self.removals,
            "contest": self.contest and self.contest.dump(),
            "schedule": self.schedule and self.schedule._asdict(),
            "stack": self.stack and self.stack.dump(),
        }

    @classmethod
    def load(cls, saved: SavedForm, settings: Settings, pool: Pool | None) -> "Stream":
        classes = saved["classes"]
        schema = Schema(
            columns=saved["columns"] and Columns(**saved["columns"]),
            classes=None if classes is None else np.array(classes),
            n_outputs=saved["n_outputs"],
            output_labels=saved["output_labels"],
        )
        return cls(
            settings=settings,
            game=Game.load(saved, settings.terms),
            pool=pool,
            schema=schema,
            removals=saved["removals"],
            contest=saved["contest"] and Contest.load(saved["contest"]),
            schedule=saved["schedule"] and Schedule(**saved["schedule"]),
            stack=saved["stack"] and Stack.load(saved["stack"]),
        )


def check_stackable(names: list[str]) -> None:
    check_size(len(names))
    if STACK in names:
        raise ValueError(f"stack=True adds an expert named {STACK!r}, so rename yours.")


def refuse_several_outputs(n_outputs: int) -> None:
    if n_outputs > 1:
        raise ValueError(
            f"stack=True serves classes or a single output, but there are {n_outputs} outputs. "
            "Use an aggregator for each output, or leave stack off."
        )
