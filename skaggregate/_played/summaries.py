"""The scores of what was played: by expert, and for a combiner by series, horizon or level."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from .._combiner.summaries import NO_HORIZONS
from .._engine.jit import Array
from .._input.table import rows_of
from .._scores import Scores, mean_rows, ratio, sum_rows
from ..oracles import OracleResult
from . import Panel, Played

# A summary shows the central intervals nearest to these, as a hub's eleven would not fit.
_USUAL_COVERAGES = 0.5, 0.8, 0.95


def by_expert(played: Played, oracles: dict[str, OracleResult]) -> pd.DataFrame:
    """The aggregate, the plain forecasts, each expert and then the oracles."""
    labels = pd.Index([*played.own_losses, *played.names, *oracles])
    of_oracles = [oracle.losses for oracle in oracles.values()]
    losses = np.column_stack([*played.own_losses.values(), played.losses, *of_oracles])
    scores = Scores.of_rows(losses, played.served, played.sample_weight)
    columns = {
        "mean_loss": scores.mean_loss,
        "mean_loss_awake": scores.mean_loss,
        "regret": scores.regret,
        "rounds_awake": scores.rounds_awake,
    }
    table = pd.DataFrame(columns, labels)
    if played.charges is not played.losses:
        table.loc[played.names, "mean_loss"] = mean_rows(played.charges, played.sample_weight)
    if played.contenders is not None:
        table["contender"] = pd.Series(played.contenders, dtype="boolean")
    if panel := played.panel:
        table["ratio"] = _typical_ratios(losses, played.sample_weight, panel.series)
        if len(panel.levels):
            table = table.join(_quantile_scores(played, panel))
    table["relative_loss"] = scores.relative_loss
    if played.called is not None:
        table["called"] = pd.Series(played.called, played.names)
    return table


def _typical_ratios(losses: Array, sample_weight: Array | None, series: np.ndarray) -> Array:
    """Each column's loss over that of the third, the plain median: the geometric mean over the
    series on which neither is 0. It is 0 if only the column's ever is."""
    scores = Scores.of_rows(losses, losses[:, 2], sample_weight, series)
    counted = (scores.loss > 0) & (scores.served > 0)
    own, median = np.log(np.where(counted, [scores.loss, scores.served], np.nan))
    is_perfect = ~counted.any(axis=0) & (scores.served > 0).any(axis=0)
    return np.where(is_perfect, 0.0, np.exp(mean_rows(own - median)))


def _quantile_scores(played: Played, panel: Panel) -> pd.DataFrame:
    """A row for each forecaster that has quantiles."""
    if not played.has_levels:
        return Quantiles.of(played, panel).scores().set_axis(list(played.own_forecasts)[:1])
    scores = [Quantiles.of(played, panel, made).scores() for made in played.all_forecasts.values()]
    return pd.concat(scores).set_axis(list(played.all_forecasts))


def by_series(played: Played, panel: Panel) -> pd.DataFrame:
    table = _by_group(played, panel, panel.series)
    return table if panel.keys is None else table.set_axis(panel.keys[table.index])


def by_horizon(played: Played, panel: Panel) -> pd.DataFrame:
    return _by_group(played, panel, horizons_of(panel)).rename_axis("horizon")


def horizons_of(panel: Panel) -> np.ndarray:
    if panel.horizons is None:
        raise ValueError(NO_HORIZONS)
    return panel.horizons


def _by_group(played: Played, panel: Panel, labels: np.ndarray) -> pd.DataFrame:
    present, groups = np.unique(labels, return_inverse=True)
    *_, of_median = played.own_losses.values()
    median = Scores.of_rows(of_median[:, None], played.served, played.sample_weight, groups)
    # Only those who forecast in a group can be its best expert.
    has_woken = sum_rows(played.awake, groups=groups) > 0
    charges = np.where(has_woken, mean_rows(played.charges, played.sample_weight, groups), np.inf)
    is_scored = has_woken.any(axis=1)
    names = np.array(played.names, dtype=object)
    columns = {
        "mean_loss": median.mean_served[:, 0],
        "plain_median_loss": median.mean_loss[:, 0],
        "ratio": ratio(median.served, median.loss)[:, 0],
        "best_expert": np.where(is_scored, names[charges.argmin(axis=1)], np.array(None)),
        "best_expert_loss": np.where(is_scored, charges.min(axis=1), np.nan),
        "rounds": median.rounds_awake[:, 0],
    }
    table = pd.DataFrame(columns)
    if len(panel.levels):
        table = table.join(Quantiles.of(played, panel).scores(groups))
    return table.set_axis(present)


def pinball(y: Array, values: Array, levels: Array) -> Array:
    miss = y - values
    return np.maximum(levels * miss, (levels - 1) * miss)


def central_pairs(levels: Array) -> dict[float, tuple[int, int]]:
    """The coverage of each central interval, from the narrowest, and the places of its ends."""
    lows, highs = np.nonzero(np.triu(np.abs(np.add.outer(levels, levels) - 1) < 1e-7, k=1))
    pairs = zip(lows[::-1].tolist(), highs[::-1].tolist(), strict=True)
    return {round(float(levels[high] - levels[low]), 7): (low, high) for low, high in pairs}


@dataclass(frozen=True)
class Quantiles:
    """One forecaster's quantiles, by case. A case is one outcome with all its levels."""

    values: Array  # cases × levels, NaN where none was given
    levels: Array
    y: Array  # cases × 1
    sample_weight: Array | None
    rows: np.ndarray  # the row of the result that stands for each case

    @classmethod
    def of(cls, played: Played, panel: Panel, forecasts: Array | None = None) -> Self:
        """Ours, or those in a column of `forecasts` with a value for each row of a level."""
        if not len(panel.levels):
            raise ValueError(
                "This backtest has no quantiles. Ask for some, as in "
                "ForecastCombiner(quantiles=[0.1, 0.9])."
            )
        if played.quantiles is not None:
            rows = np.arange(len(played.y))
            values = np.sort(played.quantiles, axis=1)  # they never cross
        else:
            rows, cases = played.cases
            values = np.full((len(rows), len(panel.levels)), np.nan)
            given = played.issued if forecasts is None else forecasts
            values[cases, panel.level_places] = given[:, 0]
        return cls(values, panel.levels, played.y[rows], rows_of(played.sample_weight, rows), rows)

    def by_level(self) -> pd.DataFrame:
        losses = pinball(self.y, self.values, self.levels)
        below, covered = self.shares_below()
        columns = {
            "pinball_loss": self._mean(losses),
            "below": below,
            "coverage": covered,
            "rounds": np.count_nonzero(~np.isnan(losses), axis=0),
        }
        return pd.DataFrame(columns, pd.Index(self.levels, name="level"))

    def shares_below(self, groups: np.ndarray | None = None) -> tuple[Array, Array]:
        """By level, the share of outcomes below the quantile, and the share at or below it."""
        sides = np.sign(self.values - self.y)
        below = np.maximum(sides, 0)
        covered = np.minimum(sides + 1, 1)
        return self._mean(below, groups), self._mean(covered, groups)

    def scores(self, groups: np.ndarray | None = None) -> pd.DataFrame:
        """For each group: the pinball loss over all levels, and the coverage of a few intervals."""
        losses = pinball(self.y, self.values, self.levels)
        total = self._mean(np.nansum(losses, axis=1), groups)
        n_levels = self._mean(np.count_nonzero(~np.isnan(losses), axis=1), groups)
        columns = {"pinball_loss": np.atleast_1d(ratio(total, n_levels))}
        for label, (low, high) in self._intervals().items():
            margin = np.minimum(self.y[:, 0] - low, high - self.y[:, 0])
            columns[label] = self._mean(np.minimum(np.sign(margin) + 1, 1), groups)
        return pd.DataFrame(columns)

    def _mean(self, values: np.ndarray, groups: np.ndarray | None = None) -> Array:
        """Over the cases. `groups` has a number for each row of the result."""
        return mean_rows(values, self.sample_weight, rows_of(groups, self.rows))

    def _intervals(self) -> dict[str, tuple[Array | float, Array]]:
        """With no central interval among the levels, everything up to the highest."""
        pairs = central_pairs(self.levels)
        if not pairs:
            return {f"coverage_up_to_{100 * self.levels[-1]:g}": (-np.inf, self.values[:, -1])}
        if len(pairs) > len(_USUAL_COVERAGES):
            given = np.array(list(pairs))
            nearest = given[np.abs(np.subtract.outer(_USUAL_COVERAGES, given)).argmin(axis=1)]
            pairs = {coverage: pairs[coverage] for coverage in nearest.tolist()}
        return {
            f"coverage_{100 * coverage:g}": (self.values[:, low], self.values[:, high])
            for coverage, (low, high) in pairs.items()
        }
