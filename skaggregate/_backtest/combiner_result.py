"""What a combiner's backtest issued, and how it scores."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from .._combiner.base import Combiner
from .._combiner.ledger import ratio
from .._combiner.method import Indices
from .._combiner.output import beside_keys, name_columns
from .._combiner.reading.series import choose_series
from .._combiner.summaries import NO_HORIZONS
from .._engine.jit import Array
from .._input.parameters import check_choice
from .._input.tables import rows_of, take_rows
from .._saving import check_format, pack, unpack
from ..exceptions import _warn
from ..oracles._best import OracleResult
from ..oracles._hindsight import Hindsight
from .calibration import Quantiles, group_means
from .played import Played
from .result import BacktestResult, tabulate

_FORMAT = 2
_SAVED = "predictions", "quantiles", "weights", "estimator"


class CombinerBacktestResult(BacktestResult):
    """What :func:`backtest` returns for a combiner. Everything is in the order of X's rows.

    A row whose outcome is NaN is predicted, but not scored.

    Attributes
    ----------
    predictions : ndarray of shape (n_rows,)
        As they were issued, and NaN where every expert was asleep.
    quantiles : ndarray of shape (n_rows, n_levels) or None
        For a :class:`ForecastCombiner` with `quantiles`, in their order.
    weights : DataFrame of shape (n_rows, n_experts)
        The convex weights behind each row's blend, before its correction. A sleeper has 0.
    estimator : ForecastCombiner or QuantileCombiner
        The clone, which has learned from every row and can carry on.

    Examples
    --------
    >>> import pandas as pd
    >>> from skaggregate import ForecastCombiner, backtest
    >>> table = pd.DataFrame({"shop": ["a", "b"] * 50, "low": 9.0, "fair": 10.0, "high": 14.0})
    >>> result = backtest(ForecastCombiner(series="shop"), table, [9.0, 13.0] * 50)
    >>> result.summary(by="series")[["plain_median_loss", "best_expert", "rounds"]]
          plain_median_loss best_expert  rounds
    shop
    a                   1.0         low      50
    b                   9.0        high      50
    """

    estimator: Combiner  # type: ignore[assignment]
    quantiles: Array | None
    _played: Played
    _keys: Any  # X's key columns in X's kind of frame; None if it has none, and in format 1
    probabilities = None

    def __init__(
        self,
        predictions: Array,
        quantiles: Array | None,
        weights: pd.DataFrame,
        estimator: Combiner,
        played: Played,
        keys: Any = None,
    ) -> None:
        vars(self).update(zip(_SAVED, (predictions, quantiles, weights, estimator), strict=True))
        vars(self).update(_played=played, _keys=keys)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in (*_SAVED, "_keys")}
        return pack(state | {"_format_version": _FORMAT, "_played": vars(self._played)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = unpack(state)
        check_format("result", state["_format_version"], _FORMAT)
        vars(self).update({name: state[name] for name in _SAVED})
        vars(self).update(_played=Played(**state["_played"]), _keys=state.get("_keys"))

    @property
    def forecasts(self) -> Array:
        """Rows × experts, as they were given; NaN where asleep."""
        return self._played.forecasts.copy()

    def to_frame(self) -> Any:
        """Return the keys, ``y`` and the columns that ``update`` gives, in X's kind of frame.

        utilsforecast evaluates and plots it as it is.
        """
        played = self._played
        settings = self.estimator._started().settings
        keys = self._keys
        if keys is None:
            keys = pd.DataFrame(played.key_columns(settings.level), self.weights.index)
        combined = name_columns(self.predictions, self.quantiles, list(settings.quantiles))
        return beside_keys(keys, {"y": played.y} | combined)

    def for_series(self, series: Any) -> Self:
        """Return the part of this result that covers one series, or a list of them.

        Its summary and plots are theirs alone, and its `estimator` is still the whole one.
        """
        played = self._played
        if played.keys is None:
            raise ValueError("There are no series to choose from, as series=None.")
        present = {played.keys[place]: place for place in np.unique(played.series).tolist()}
        chosen = choose_series(series, present, played.keys.nlevels)
        if not chosen:
            raise ValueError("for_series needs at least 1 series, got none.")
        rows = np.isin(played.series, [present[key] for key in chosen])
        keys = None if self._keys is None else take_rows(self._keys, np.flatnonzero(rows))
        return type(self)(
            predictions=self.predictions[rows],
            quantiles=rows_of(self.quantiles, rows),
            weights=self.weights[rows],
            estimator=self.estimator,
            played=played.take(rows),
            keys=keys,
        )

    def oracles(self, n_switches: int = 5) -> dict[str, OracleResult]:
        """Return the :mod:`~skaggregate.oracles` that exist for this loss, by their summary label.

        Each holds one choice for all series. The best sequence is left out unless X is one series
        in the order of its steps.
        """
        played = self._played
        is_sequence = (np.diff(played.steps) > 0).all() and not np.ptp(played.series)
        found = super().oracles(n_switches if is_sequence else 0)
        return found if is_sequence else dict(list(found.items())[:-1])

    def summary(
        self, by: str = "expert", *, n_switches: int = 5, oracles: bool = False
    ) -> pd.DataFrame:
        """Score what was issued.

        Parameters
        ----------
        by : {"expert", "series", "horizon", "level"}, default="expert"
            What a row of the summary stands for.
        n_switches, oracles
            As in :meth:`BacktestResult.summary`, but the oracles are solved only if asked for.

        Returns
        -------
        DataFrame
            By expert: the aggregate, the plain average, the plain median and each expert, with the
            columns of :meth:`BacktestResult.summary`. ``regret`` is negative where we did better.
            ``ratio`` is the loss over the plain median's on the same rows: the geometric mean over
            the series, so that each counts once whatever its units.

            By series or horizon: our ``mean_loss``, the ``plain_median_loss``, their ``ratio``, the
            ``best_expert`` in hindsight with its loss, and the ``rounds`` scored.

            With quantiles, these also have the ``pinball_loss`` over all levels, and the share of
            outcomes inside up to three central intervals, such as ``coverage_80``.

            By level: the ``pinball_loss``, and the share of outcomes ``below`` the quantile and at
            or below it (``coverage``). The level should lie between these two.
        """
        check_choice("by", by, ("expert", "series", "horizon", "level"))
        if (oracles and by != "expert") or (n_switches != 5 and not oracles):
            _warn("oracles has no effect unless by='expert', and n_switches none without oracles.")
        played = self._played
        if by == "level":
            return self._quantiles().by_level()
        if by == "series":
            table = self._summary_by_group(played.series)
            return table if played.keys is None else table.set_axis(played.keys[table.index])
        if by == "horizon":
            if played.horizons is None:
                raise ValueError(NO_HORIZONS)
            return self._summary_by_group(played.horizons).rename_axis("horizon")
        found = self.oracles(n_switches) if oracles else {}
        return self._summary_by_expert({label: best.losses for label, best in found.items()})

    def _summary_by_expert(self, of_oracles: dict[str, Array]) -> pd.DataFrame:
        played = self._played
        past = self._hindsight
        losses = self.losses
        labels = [*losses.columns, *of_oracles]
        values = np.column_stack([losses.to_numpy(), *of_oracles.values()])
        charges = np.column_stack([values[:, :3], past.charges, *of_oracles.values()])
        table = tabulate(past, labels, values, values[:, 0], charges)
        by_series = played.sample_weight, played.series, played.series.max() + 1
        median_on_same_rows = np.where(np.isnan(values), np.nan, values[:, [2]])
        table["ratio"] = _typical_ratio(
            group_means(values, *by_series), group_means(median_on_same_rows, *by_series)
        )
        if not len(played.levels):
            return table
        if played.level_places is None:  # only we have quantiles
            rows = [self._quantiles()]
        else:
            rows = [self._quantiles(made) for made in (*self._made().values(), *played.forecasts.T)]
        scores = pd.concat([row.scores(np.zeros_like(row.series), 1) for row in rows])
        return table.join(scores.set_axis(labels[: len(rows)]))

    def _summary_by_group(self, labels: Indices) -> pd.DataFrame:
        played = self._played
        past = self._hindsight
        present, groups = np.unique(labels, return_inverse=True)
        by_group = played.sample_weight, groups, len(present)
        ours, _, median = group_means(np.column_stack([*self._own_losses().values()]), *by_group).T
        # Only those who forecast in a group can be its best expert.
        has_woken = ~np.isnan(group_means(past.losses, *by_group))
        charges = np.where(has_woken, group_means(past.charges, *by_group), np.inf)
        is_scored = has_woken.any(axis=1)
        names = np.array(played.names, dtype=object)
        columns = {
            "mean_loss": ours,
            "plain_median_loss": median,
            "ratio": ratio(ours, median),
            "best_expert": np.where(is_scored, names[charges.argmin(axis=1)], np.array(None)),
            "best_expert_loss": np.where(is_scored, charges.min(axis=1), np.nan),
            "rounds": np.bincount(groups[past.scored], minlength=len(present)),
        }
        table = pd.DataFrame(columns)
        if len(played.levels):
            firsts, _ = played.cases()
            table = table.join(self._quantiles().scores(groups[firsts], len(present)))
        return table.set_axis(present)

    @cached_property
    def _hindsight(self) -> Hindsight:  # type: ignore[override]
        return self._played.hindsight()

    def _made(self) -> dict[str, Array]:
        """Our predictions and the plain ones, by their labels."""
        played = self._played
        made = {
            "aggregate": self.predictions,
            "plain average": self._hindsight.plain_average[:, 0],
            "plain median": played.plain_median(),
        }
        return {self._unlike_experts(label): values for label, values in made.items()}

    def _own_losses(self) -> dict[str, Array]:
        past = self._hindsight
        return {
            label: past.score(np.where(past.scored, values, np.nan)[:, None], f"the {label}")
            for label, values in self._made().items()
        }

    def _quantiles(self, values: Array | None = None) -> Quantiles:
        """Ours, or those in a value for each row of a level."""
        played = self._played
        if not len(played.levels):
            raise ValueError(
                "This backtest has no quantiles. Ask for some, as in "
                "ForecastCombiner(quantiles=[0.1, 0.9])."
            )
        firsts, cases = played.cases()
        if self.quantiles is None:
            table = played.by_level(self.predictions if values is None else values, cases)
        else:
            table = np.sort(self.quantiles, axis=1)  # they never cross
        rows = played.take(firsts)
        return Quantiles(
            values=table,
            levels=rows.levels,
            y=rows.y,
            weights=rows.sample_weight,
            steps=rows.steps,
            series=rows.series,
        )

    def _compare_by(
        self, method: Callable[..., pd.DataFrame], reference: str, confidence: float
    ) -> pd.DataFrame:
        played = self._played
        steps = np.unique(played.steps, return_inverse=True)[1]
        layout = {"steps": steps, "delay": played.delay, "weights": played.sample_weight}
        losses = self.losses.set_axis(played.step_labels(played.steps))
        return method(losses, reference, confidence, self._hindsight.scorer.bound, **layout)

    def _over_time(self, values: pd.DataFrame, *, are_losses: bool) -> pd.DataFrame:
        played = self._played
        places = played.steps if played.targets is None else played.targets
        if are_losses:
            by_time = values.mul(played.sample_weight, axis=0).groupby(places).sum(min_count=1)
        else:
            issued = values.to_numpy().any(axis=1)
            by_time = values[issued].groupby(places[issued]).mean()
        if played.target_times is None:
            return by_time.set_axis(played.step_labels(by_time.index.to_numpy()))
        return by_time.set_axis(played.target_times[by_time.index.to_numpy()])


def _typical_ratio(losses: Array, references: Array) -> Array:
    """For each column, over the series on which neither loss is 0; 0 if only ours ever is."""
    counted = (losses > 0) & (references > 0)
    logs = np.log(np.where(counted, losses, np.nan)) - np.log(np.where(counted, references, 1.0))
    n_series = len(losses)
    means = np.exp(group_means(logs, np.ones(n_series), np.zeros(n_series, dtype=np.int64), 1)[0])
    return np.where(~counted.any(axis=0) & (references > 0).any(axis=0), 0.0, means)
