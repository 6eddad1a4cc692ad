"""The one record of what was played, in a backtest or by a live service.

Summaries, comparisons, plots and the report all follow from it. The names of the fields in this
file are part of a result's saved form.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from .._confidence.compare import Comparison
from .._confidence.contest import declared_top_weight
from .._engine.jit import Array
from .._game.game import Game
from .._game.standings import Standings
from .._input.outcomes import only_skip_rows
from .._scores import mean_rows
from ..exceptions import _warn
from ..oracles._hindsight import Hindsight, mean_over_experts
from ..rules import Rule
from ..rules._names import PAPER_RULES
from ..theory import worst_case_bound


@dataclass(frozen=True)
class Replay:
    """The arguments of an aggregator's backtest."""

    delay: int
    block_size: int


@dataclass(frozen=True)
class Live:
    """How a live service's requests and labels came."""

    steps: np.ndarray  # the number of the call in which each row was issued
    delay: int  # the most later calls that were issued before a label was learned
    typical_lateness: pd.Timedelta
    longest_lateness: pd.Timedelta
    n_awaited: int


@dataclass(frozen=True)
class Panel:
    """Where each row of a combiner's backtest belongs."""

    steps: np.ndarray  # places in `times`
    delay: int  # the most later steps that were issued before an outcome was known
    series: np.ndarray  # places in `keys`
    keys: pd.Index | None  # None without a series column
    times: pd.Index | None  # None without a time column
    levels: Array  # in rising order; empty for point forecasts alone
    level_places: np.ndarray | None  # places in `levels`, if each row has a level of its own
    # With `target_time`:
    target_times: pd.Index | None = None
    targets: np.ndarray | None = None  # places in `target_times`
    horizons: np.ndarray | None = None

    def take(self, rows: np.ndarray | slice) -> Self:
        names = "steps", "series", "level_places", "targets", "horizons"
        by_row = {name: getattr(self, name) for name in names}
        return replace(self, **{name: v[rows] for name, v in by_row.items() if v is not None})

    def step_labels(self, steps: np.ndarray) -> pd.Index:
        return pd.Index(steps + 1, name="step") if self.times is None else self.times[steps]

    def places_in_time(self) -> tuple[np.ndarray, pd.Index]:
        """Each row's place among the times that the forecasts are for, and those times."""
        if self.targets is None:
            return self.steps, self.step_labels(np.arange(self.steps.max() + 1))
        return self.targets, self.target_times


@dataclass(frozen=True)
class Guarantee:
    """Whether the paper's worst-case regret bound covers the game that was played."""

    obstacle: str | None  # why no theorem applies
    rule: Rule | None = None
    n_experts: float = 0.0  # with the prior's copies
    loss_bound: float | None = None
    in_expectation: bool = False

    @classmethod
    def of(cls, game: Game, schedule: Replay | Live, sample_weight: Array | None) -> Self:
        terms = game.terms
        obstacle = _obstacle(game, schedule, is_weighted=not only_skip_rows(sample_weight))
        return cls(obstacle, terms.rule, game.n_copies, terms.bound, terms.combine == "sample")

    def bound(self, n_rounds: np.ndarray) -> Array | None:
        if self.obstacle or self.rule is None or self.loss_bound is None:
            return None
        return self.loss_bound * np.asarray(worst_case_bound(self.rule, n_rounds, self.n_experts))


def _obstacle(game: Game, schedule: Replay | Live, is_weighted: bool) -> str | None:
    terms = game.terms
    standings = Standings(game)
    if isinstance(schedule, Live):
        return "the theorems do not cover a live service's log"
    if type(terms.rule) not in PAPER_RULES:
        return "the rule is not Hedge, FTRL-CARE or Meta-CARE"
    if terms.bound is None:
        return "the theorems need a fixed loss_bound"
    if is_weighted and terms.bound_is_own:
        return "with sample weights, the theorems need a number as loss_bound"
    if game.n_clipped:
        return "losses were clipped"
    if schedule != Replay(delay=0, block_size=1):
        return "outcomes came late or in blocks"
    if standings.some_slept:
        return "some experts slept"
    if terms.combine not in ("average", "sample"):
        return f"combine={terms.combine!r} does not play the weights"
    if terms.combine == "average" and terms.scorer:
        # The log loss has a gradient, but is convex only above its floor.
        averaging_hurt = standings.averaging_cost > 1e-9 * terms.bound * game.n_rounds
        if averaging_hurt or not terms.scorer.has_gradient:
            return "the loss is not known to be convex"
    return None


@dataclass(frozen=True, kw_only=True)
class Played(Hindsight):
    """The forecasts and outcomes, with what was served on each row.

    Where each row has a quantile level of its own, that is a second column of the outcomes.
    """

    issued: Array  # rows × outputs
    weights: pd.DataFrame  # rows × experts, on the rows' own index
    guarantee: Guarantee
    schedule: Replay | Live | Panel | None  # None in a result of the first release
    quantiles: Array | None = None  # rows × levels, of a ForecastCombiner
    classes: np.ndarray | None = None
    stack: str | None = None
    called: Array | None = None  # under a budget, the share of the rows that went to each expert
    contenders: dict[str, bool] | None = None

    @property
    def panel(self) -> Panel | None:
        return self.schedule if isinstance(self.schedule, Panel) else None

    @property
    def is_live(self) -> bool:
        return isinstance(self.schedule, Live)

    @property
    def has_levels(self) -> bool:
        """Whether each row is one level of a quantile forecast."""
        return self.panel is not None and self.panel.level_places is not None

    @property
    def y(self) -> Array:
        return self.outcomes[:, : self.issued.shape[1]]

    @cached_property
    def is_model(self) -> np.ndarray:
        """A mask of the user's own experts in play, which is all but the shadows and the stack."""
        return self.in_play & [name != self.stack for name in self.names]

    @cached_property
    def cases(self) -> tuple[np.ndarray, np.ndarray]:
        """A case is one outcome with all its levels. Each case's first row, and each row's case."""
        panel = self.panel
        assert panel is not None
        slots = panel.steps * (panel.series.max() + 1) + panel.series
        if panel.targets is not None:
            slots = pd.factorize(slots)[0] * (panel.targets.max() + 1) + panel.targets
        order = np.lexsort([np.isnan(self.y[:, 0]), slots])  # a row with an outcome comes first
        _, firsts, cases = np.unique(slots[order], return_index=True, return_inverse=True)
        return order[firsts], cases[np.argsort(order)]

    def unlike_experts(self, label: str) -> str:
        while label in self.names:
            label = f"({label})"
        return label

    @cached_property
    def own_forecasts(self) -> dict[str, Array]:
        """What was served and then the plain forecasts, by their labels."""
        models_awake = (self.awake & self.is_model)[:, None]
        made = {
            "aggregate": self.issued,
            "plain average": mean_over_experts(self.forecasts, models_awake),
        }
        if self.panel:
            made["plain median"] = _plain_median(self.forecasts[:, 0])[:, None]
        return {self.unlike_experts(label): values for label, values in made.items()}

    @cached_property
    def all_forecasts(self) -> dict[str, Array]:
        """Those, and then each expert's."""
        of_experts = zip(self.names, self.forecasts.transpose(2, 0, 1), strict=True)
        return self.own_forecasts | dict(of_experts)

    @cached_property
    def own_losses(self) -> dict[str, Array]:
        made = self.own_forecasts
        return {label: self.score(values, f"the {label}") for label, values in made.items()}

    @property
    def served(self) -> Array:
        """Each row's loss of the aggregate."""
        return next(iter(self.own_losses.values()))

    @cached_property
    def charges(self) -> Array:
        """Under a budget only the best are called, so their mean loss would flatter the rest.

        A model that was not called pays at least the loss of the most called one awake, plus the
        margin by which it trails such favourites when it is called itself.
        """
        charges = super().charges
        if self.called is None:
            return charges
        favourites = np.where(self.awake & self.is_model, self.called, -1).argmax(axis=1)
        theirs = np.take_along_axis(self.losses, favourites[:, None], axis=1)
        estimate = theirs + mean_rows(self.losses - theirs, self.sample_weight)
        return np.where(self.awake, charges, np.fmax(charges, estimate))

    def loss_table(self) -> pd.DataFrame:
        values = np.column_stack([*self.own_losses.values(), self.losses])
        return pd.DataFrame(values, self.weights.index, [*self.own_losses, *self.names], copy=False)

    def comparison(self) -> Comparison:
        """A step is all that was forecast at once: a block, a call, or one time of a panel."""
        schedule = self.schedule
        if schedule is None:
            _warn(
                "This result was saved without its delay and block_size. If it had either, these "
                "intervals are too narrow: run the backtest again."
            )
            schedule = Replay(delay=0, block_size=1)
        losses = self.loss_table()
        if isinstance(schedule, Replay):
            steps = np.arange(len(losses)) // schedule.block_size
            delay = math.ceil(schedule.delay / schedule.block_size)
        else:
            steps = np.unique(schedule.steps, return_inverse=True)[1]
            delay = schedule.delay
            losses.index = self._row_times()
        bound = self.scorer.bound
        top_weight = declared_top_weight(bound, self.guarantee.loss_bound)
        return Comparison(losses, bound, steps, delay, self.sample_weight, top_weight)

    def loss_history(self, losses: Array, labels: list[str] | None = None) -> pd.DataFrame:
        """Weighted losses to draw: for each row, or the total for each time of a panel."""
        frame = pd.DataFrame(self.weighted(losses), self._row_times(), labels, copy=False)
        if self.panel is None:
            return frame
        places, times = self.panel.places_in_time()
        totals = frame.groupby(places).sum(min_count=1)
        return totals.set_axis(times[totals.index])

    def weight_history(self) -> pd.DataFrame:
        """Weights to draw: for each row, or the mean for each time of a panel."""
        if self.panel is None:
            return self.weights.loc[:, self.in_play].set_axis(self._row_times())
        places, times = self.panel.places_in_time()
        was_issued = self.weights.to_numpy().any(axis=1)
        means = self.weights[was_issued].groupby(places[was_issued]).mean()
        return means.set_axis(times[means.index])

    def _row_times(self) -> pd.Index:
        if self.panel:
            return self.panel.step_labels(self.panel.steps)
        if self.is_live:  # the workers' clocks may differ a little
            return pd.Index(self.weights.index.to_series().cummax())
        return self.weights.index


class Result(Protocol):
    """A `BacktestResult`, to the plots that its own report draws."""

    estimator: Any
    _played: Played


class PanelResult(Result, Protocol):
    """A `CombinerBacktestResult`, likewise."""

    def for_series(self, series: Hashable) -> Result: ...


def _plain_median(forecasts: Array) -> Array:
    """As np.nanmedian, which is slower, and warns of a row on which all sleep."""
    ordered = np.sort(forecasts, axis=1)
    counts = np.count_nonzero(~np.isnan(ordered), axis=1)
    rows = np.arange(len(ordered))
    return 0.5 * (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2])
