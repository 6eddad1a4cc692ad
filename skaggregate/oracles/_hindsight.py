"""A finished stream: every forecast and outcome, and what each expert is charged for them.

Nothing here depends on an aggregator's weights, so all rules are held against the same figures.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._engine.jit import Array
from .._engine.outliers import OUTLIER_FACTOR
from .._game.game import blocks
from .._game.terms import Scorer
from .._scores import mean_rows, ratio


@dataclass(frozen=True)
class Hindsight:
    forecasts: Array  # rows × outputs × experts; NaN in every output where asleep
    outcomes: Array  # as the round loop reads them; NaN where the label never came
    names: list[str]
    scorer: Scorer
    sample_weight: Array | None = None
    shadows: tuple[str, ...] = ()  # they are scored, and change no one else's figures

    @cached_property
    def in_play(self) -> np.ndarray:
        """A mask of the experts that are not shadows."""
        return np.array([name not in self.shadows for name in self.names])

    @cached_property
    def scored(self) -> np.ndarray:
        """The rows that have a label, a weight and an expert awake. No other counts, for anyone."""
        has_forecast = (~np.isnan(self.forecasts[:, 0]) & self.in_play).any(axis=1)
        scored = has_forecast & ~np.isnan(self.outcomes).any(axis=1)
        return scored if self.sample_weight is None else scored & (self.sample_weight > 0)

    @cached_property
    def awake(self) -> np.ndarray:
        """(rows × experts): who forecast each scored row."""
        return ~np.isnan(self.forecasts[:, 0]) & self.scored[:, None]

    @cached_property
    def candidates(self) -> np.ndarray:
        """A mask of the experts that an oracle may choose."""
        return self.awake.any(axis=0) & self.in_play

    @cached_property
    def losses(self) -> Array:
        """(rows × experts), NaN where asleep."""
        losses = np.empty(self.awake.shape)
        counted = self._where_scored(self.forecasts)
        for rows in blocks(len(losses), self.forecasts[:1].size):
            losses[rows] = self.scorer.score_experts(self.outcomes[rows], counted[rows], self.names)
        return losses

    @cached_property
    def stand_ins(self) -> np.ndarray:
        """(rows × experts): who stands in for a sleeper. These are the experts awake, but for a
        broken one, which would otherwise spoil the total of every expert that ever sleeps."""
        means = mean_rows(self.losses, self.sample_weight)
        typical = np.quantile(means[self.candidates], 0.5, method="higher")
        limit = OUTLIER_FACTOR * typical if typical > 0 else np.inf
        present = self.awake & self.in_play
        sound = present & (means <= limit)
        return np.where(sound.any(axis=1, keepdims=True), sound, present)

    @cached_property
    def charges(self) -> Array:
        """`losses`, with a sleeper charged so that all are compared on the same rows.

        It pays the mean loss of its stand-ins, plus the margin by which it trails that mean when it
        is awake itself. So it gains neither from missing hard rows nor from hiding among them.
        """
        if (self.awake == self.scored[:, None]).all():
            return self.losses
        mean = mean_over_experts(self.losses, self.stand_ins)[:, None]
        shortfall = np.maximum(mean_rows(self.losses - mean, self.sample_weight), 0.0)
        return np.where(self.awake, self.losses, mean + shortfall)

    def score(self, predictions: Array, whose: str) -> Array:
        return self.scorer.score(self.outcomes, self._where_scored(predictions), whose)

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """Each row of the values times its sample weight."""
        if self.sample_weight is None:
            return values
        return (values.T * self.sample_weight).T

    def _where_scored(self, values: Array) -> Array:
        """With NaN on the other rows, so that no loss is ever computed for them."""
        if self.scored.all():
            return values
        return np.where(self.scored, values.T, np.nan).T


def put_to_sleep(forecasts: Array) -> None:
    """In place, make NaN all outputs of a forecast that has one which is not finite."""
    np.copyto(forecasts, np.nan, where=~np.isfinite(forecasts).all(axis=1, keepdims=True))


def mean_over_experts(values: Array, counted: np.ndarray) -> Array:
    """The mean of the counted values along the last axis, and NaN where there are none."""
    return ratio(values.sum(axis=-1, where=counted), counted.sum(axis=-1))
