"""The one table of scores, behind every summary.

A forecaster is scored on the rows that it forecast, and is set beside the loss that was served on
those same rows. So one that slept, or joined late, gains nothing from having had easy rows.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.sparse import csc_array

from ._engine.jit import Array


@dataclass(frozen=True)
class Scores:
    """Totals over the rows that each forecaster forecast, in four arrays of one shape.

    A live estimator passes its running totals, and a finished stream uses `of_rows`.
    """

    rounds: Array  # the number of those rows
    mass: Array  # the sum of their sample weights
    loss: Array  # the forecaster's loss on them, times the sample weights
    served: Array  # the loss of the combined prediction on them, likewise

    @classmethod
    def of_rows(
        cls,
        losses: Array,
        served: Array,
        sample_weight: Array | None = None,
        groups: np.ndarray | None = None,
    ) -> Self:
        """From (rows × forecasters) losses, NaN where asleep, and the loss served on each row.

        A row counts for no one if its served loss is NaN or its weight is 0. With `groups`, which
        numbers each row's group from 0, the totals are (groups × forecasters).
        """
        weights = np.ones(len(served)) if sample_weight is None else sample_weight
        is_scored = ~np.isnan(served) & (weights > 0)
        awake = ~np.isnan(losses) & is_scored[:, None]
        weighted = np.zeros(losses.shape)
        np.multiply(losses, weights[:, None], out=weighted, where=awake)
        return cls(
            rounds=sum_rows(awake, None, groups),
            mass=sum_rows(awake, weights, groups),
            loss=sum_rows(weighted, None, groups),
            served=sum_rows(awake, np.where(is_scored, weights * served, 0.0), groups),
        )

    @property
    def rounds_awake(self) -> np.ndarray:
        return self.rounds.astype(np.int64)

    @property
    def mean_loss(self) -> Array:
        return self._if_awake(ratio(self.loss, self.mass))

    @property
    def mean_served(self) -> Array:
        return self._if_awake(ratio(self.served, self.mass))

    @property
    def regret(self) -> Array:
        """The total loss served minus the forecaster's."""
        return self._if_awake(self.served - self.loss)

    @property
    def relative_loss(self) -> Array:
        """The forecaster's loss over the loss served.

        Where the loss served is 0, it is 1 for a forecaster that is perfect too, and infinite for
        any other. It is NaN if a loss of the user's own makes either total negative.
        """
        beside_perfect = np.where(self.loss > 0, np.inf, 1.0)
        relative = np.where(self.served == 0, beside_perfect, ratio(self.loss, self.served))
        return self._if_awake(np.where(self.loss < 0, np.nan, relative))

    def frame(self, index: pd.Index) -> pd.DataFrame:
        """The columns that all summaries by expert share."""
        columns = "mean_loss", "regret", "rounds_awake", "relative_loss"
        return pd.DataFrame({name: getattr(self, name) for name in columns}, index)

    def _if_awake(self, values: Array) -> Array:
        return np.where(self.rounds > 0, values, np.nan)


def ratio(values: Array, divisors: Array) -> Array:
    """NaN, with no warning, where the divisor is not above 0."""
    with np.errstate(over="ignore", invalid="ignore"):
        return values / np.where(divisors > 0, divisors, np.nan)


def sum_rows(
    values: np.ndarray, weights: Array | None = None, groups: np.ndarray | None = None
) -> Array:
    """The weighted sum of the rows, or one such sum for each group."""
    n_rows = len(values)
    if weights is None:
        weights = np.ones(n_rows)
    if groups is None:
        return np.einsum("i,i...->...", weights, values)
    shape = groups.max(initial=-1) + 1, n_rows
    members = csc_array((weights, groups, np.arange(n_rows + 1)), shape)
    return members @ values


def mean_rows(
    values: Array, weights: Array | None = None, groups: np.ndarray | None = None
) -> Array:
    """As `sum_rows`, but a mean that leaves out NaN. It is NaN where nothing is left."""
    counted = ~np.isnan(values)
    totals = sum_rows(np.where(counted, values, 0.0), weights, groups)
    return ratio(totals, sum_rows(counted, weights, groups))
