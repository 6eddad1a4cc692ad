"""What the two combiners share: learning, predicting, reporting and saving."""

import copy
import operator
from collections.abc import Callable, Hashable, Iterable
from dataclasses import fields, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from .._engine.jit import Array
from .._experts.ensemble import EnsembleOfExperts
from .._game.notices import warn_of_gaps
from .._input.order import follow_dates
from .._input.outcomes import check_lengths, read_sample_weight
from .._input.parameters import check_choice, shortlist
from .._input.table import Table, index_of
from .._saving import SavedForm
from .._types import ColumnName, Features, Values
from ..exceptions import _warn
from . import checks, inputs, playing, saving, summaries
from .arriving import warn_if_outcomes_have_stopped
from .inputs import Layout, SortedRows
from .memory import Memory
from .playing import Issued
from .series import choose_series, warn_if_none_recurs
from .settings import CombinerSettings

_PARAMETERS = (
    *("experts", "level", "series", "time", "target_time", "delay"),
    *("loss", "quantiles", "correct", "bounds"),
)
_IMMUTABLE = {type(None), bool, int, float, str}
_PARAMETER_OF = {"columns": "experts", "models": "experts"} | dict.fromkeys(
    ["loss_kind", "loss_parameter"], "loss"
)


class Combiner(RegressorMixin, EnsembleOfExperts[Memory]):
    _HOW_TO_START = "Call fit or partial_fit first, or update with forecasts."
    _UPGRADES = saving.UPGRADES
    _memory: Memory | None = None

    def fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        """Start afresh, and learn from a history of forecasts in order of time.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            The key columns and the forecasts, from pandas, polars or Arrow. An array's columns are
            given by position. A forecast that is NaN is left out of its row.
        y : array-like of shape (n_rows,)
            The outcomes. NaN marks one that is still to come.
        sample_weight : array-like of shape (n_rows,), default=None
            It scales a row's losses, and 0 skips the row. A weight of 2 is not the same as giving
            the row twice, which would make two steps of it.

        Examples
        --------
        >>> from skaggregate import ForecastCombiner
        >>> combiner = ForecastCombiner().fit([[9.0, 13.0]] * 50, [10.0] * 50)
        >>> combiner.predict([[9.0, 13.0]]).round(1)
        array([10.])
        """
        self._fit(X, y, sample_weight, afresh=True)
        return self

    def partial_fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        """Learn from more rows. After an error, nothing has changed.

        With `target_time`, this is :meth:`update` with the outcomes taken from y. Without it, you
        get an error if a series has already learned from a row's time or a later one. There are two
        exceptions. A row whose outcome was NaN may be sent again. And if a series was given a time
        far in the future by mistake, it may return to its usual times, with a warning.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            The key columns and the forecasts, as in :meth:`fit`.
        y : array-like of shape (n_rows,)
            The outcomes. NaN marks one that is still to come.
        sample_weight : array-like of shape (n_rows,), default=None
            As in :meth:`fit`.

        Examples
        --------
        >>> from skaggregate import ForecastCombiner
        >>> combiner = ForecastCombiner()
        >>> for outcome in [10.0, 10.5, 9.5]:
        ...     combiner = combiner.partial_fit([[9.0, 13.0]], [outcome])
        >>> combiner.summary()["rounds_awake"].tolist()
        [3, 3]
        """
        self._fit(X, y, sample_weight, afresh=False)
        return self

    def update(
        self,
        forecasts: Features | None = None,
        outcomes: Values | None = None,
        outcome: ColumnName = "y",
    ) -> Any:
        """Take in outcomes, then combine the forecasts and remember them until their outcomes come.

        It needs `target_time`. After an error, nothing has changed.

        Parameters
        ----------
        forecasts : DataFrame or None, default=None
            A table like X. A job may safely run twice: if you send a series' newest rows again,
            they replace the earlier copies. Older rows that you have sent before are ignored, and
            left out of the result. Older rows that you have not sent before are combined, with a
            warning.

            To tell the two apart, the combiner remembers the keys of the forecasts of the last 100
            steps, or with very many series, of the last 100,000 to a million forecasts. It assumes
            that still older rows were sent before. That gives a warning, unless the table also has
            rows that it remembers, and no series has more past rows in it than it ever sent.
        outcomes : DataFrame or None, default=None
            The `series` and `target_time` columns, and the column `outcome`. They may come in any
            order and any number of times, but two different values in one call are an error. A
            revised value replaces the old one, as long as the combiner has not learned from it.
            After that, a revision changes no weights. It is counted in ``summary(by="series")``, if
            its forecast is still remembered. A revision of several times the range of its series'
            recent outcomes also gets a warning.

            There is a warning too if a series has outcomes overdue and gets none in ten updates.
        outcome : column name, default="y"
            The column of outcomes, which is never treated as an expert. If `forecasts` has this
            column and you have never passed `outcomes`, the outcomes are read from there.

        Returns
        -------
        DataFrame, or None without `forecasts`
            The same kind of data frame as `forecasts`, with the rows in the same order. It has the
            key columns and ``combined``. With `quantiles`, it also has columns such as
            ``combined-lo-80``, ``combined-median``, ``combined-hi-80``.

        Examples
        --------
        >>> import pandas as pd
        >>> from skaggregate import ForecastCombiner
        >>> combiner = ForecastCombiner(time="made", target_time="day")
        >>> for today in range(50):
        ...     forecasts = pd.DataFrame({"made": [today], "day": today + 1, "a": 9.0, "b": 13.0})
        ...     combined = combiner.update(forecasts, pd.DataFrame({"day": [today], "y": 10.0}))
        >>> combined.round(1)
           made  day  combined
        0    49   50      10.0
        """
        with self._lock:
            memory = self._current()
            settings = memory.settings
            if settings.target_time is None:
                raise ValueError(
                    "update needs target_time, the column that says what time each forecast is "
                    "for, as in time='cutoff', target_time='ds'. Without it, use predict and "
                    "partial_fit."
                )
            layout = memory.layout
            if outcomes is not None:
                layout = replace(layout, outcome=outcome, has_outcome_table=True)
            elif outcome != "y":
                layout = replace(layout, outcome=outcome)
            rows = issued = given = result = None
            if forecasts is not None:
                rows = self._read(settings, layout, forecasts)
                given = inputs.outcomes_among_forecasts(settings, rows)
                checks.check_rows(settings, layout, rows)
                checks.check_series(settings, rows)
                issued = Issued.blank(memory, rows)
                layout = rows.layout
            if outcomes is not None:
                layout, given = inputs.read_outcome_table(settings, layout, outcomes, outcome)
            draft = memory.draft(layout)
            playing.advance(draft, rows, given, issued)

            if rows is not None and issued is not None:
                warn_if_outcomes_have_stopped(draft, memory)
                warn_of_gaps(issued.predictions[issued.was_issued])
                result = summaries.frame_of_issued(settings, forecasts, rows, issued)
            self._adopt(draft)
        return result

    def predict(self, X: Features) -> Array:
        """Combine each row's forecasts, and change nothing. It works before any outcome has come.

        With `target_time`, it gives what :meth:`update` would with no new outcome. Without it, each
        row is taken to lie in the next step, and every outcome of an earlier step is used, whatever
        the `delay`. A row that has no forecast at all gets NaN, with a warning.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            The key columns and the forecasts, as in :meth:`fit`.

        Examples
        --------
        >>> from skaggregate import ForecastCombiner
        >>> ForecastCombiner().predict([[9.0, 10.0, 14.0]])  # it starts on the median
        array([10.])
        """
        rows, issued = self._issue(X)
        return rows.restore(issued.predictions)

    def explain(self, X: Features) -> pd.DataFrame:
        """Split each prediction into a share for each expert and a last column, ``correction``.

        A share is the expert's weight on that row times its forecast, or 0 if that forecast is
        missing or was set aside. Each row sums to the prediction.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            The key columns and the forecasts, as in :meth:`fit`.

        Examples
        --------
        >>> import pandas as pd
        >>> from skaggregate import ForecastCombiner
        >>> ForecastCombiner().explain(pd.DataFrame({"ets": [9.0], "arima": [13.0]}))
           ets  arima  correction
        0  4.5    6.5         0.0
        """
        rows, issued = self._issue(X, explain=True)
        names = rows.layout.names
        last = "correction"
        while last in names:
            last = f"({last})"
        shares = np.nan_to_num(issued.guarded) * issued.shares
        parts = np.column_stack([shares, issued.predictions - shares.sum(axis=1)])
        return pd.DataFrame(rows.restore(parts), index_of(X), [*names, last])

    def summary(self, by: Literal["expert", "series", "horizon"] = "expert") -> pd.DataFrame:
        """Score the combined forecasts on every outcome given so far. A round is a row.

        Parameters
        ----------
        by : {"expert", "series", "horizon"}, default="expert"
            What a row of the summary stands for.

        Returns
        -------
        DataFrame
            By expert, it has the expert's ``weight``, averaged over the series, and its
            ``mean_loss`` over its ``rounds_awake``. On those rows, ``regret`` is the combiner's
            loss minus the expert's, and ``relative_loss`` is the expert's loss divided by the
            combiner's. Rank the experts by that, as they may have forecast different rows.
            ``rounds_guarded`` counts its forecasts that were set aside.

            By series or horizon, it has the combiner's ``mean_loss``, the ``plain_median_loss``,
            their ``ratio``, the ``rounds`` scored, and a series' ``heaviest_expert``.

            With `target_time`, ``rounds_pending`` counts the forecasts that are waiting for their
            outcomes. A forecast waits for 100 steps, or 10 times the longest horizon if that is
            more, and is then counted in ``rounds_dropped``. ``outcomes_revised`` counts the
            outcomes of a series that changed after the combiner had learned from them.

        Examples
        --------
        >>> import pandas as pd
        >>> from skaggregate import ForecastCombiner
        >>> table = pd.DataFrame({"ets": [9.0] * 50, "arima": 13.0})
        >>> ForecastCombiner().fit(table, [10.0] * 50).summary()[["mean_loss", "rounds_awake"]]
                mean_loss  rounds_awake
        expert
        ets           1.0            50
        arima         9.0            50
        """
        check_choice("by", by, ("expert", "series", "horizon"))
        return summaries.summarise(self._started(), by)

    def forget(self, series: Hashable | Iterable[Hashable]) -> Self:
        """Drop series that have ended, to free their memory. The shared weights are kept.

        Parameters
        ----------
        series : key, or list of keys
            A key is a tuple if several columns name the series. One that comes back starts anew.

        Examples
        --------
        >>> import pandas as pd
        >>> from skaggregate import ForecastCombiner
        >>> table = pd.DataFrame({"shop": ["a", "b"], "ets": 9.0, "arima": 13.0})
        >>> combiner = ForecastCombiner(series="shop").fit(table, [10.0, 12.0])
        >>> combiner.forget("a").weights_.index.tolist()
        ['b']
        """
        with self._lock:
            draft = self._started().draft()
            n_parts = len(draft.settings.series)
            if not n_parts:
                raise ValueError(
                    "There is no series to forget, as series=None. Call fit to restart."
                )
            playing.forget(draft, choose_series(series, draft.places, n_parts))
            self._adopt(draft)
        return self

    @property
    def weights_(self) -> pd.DataFrame:
        """The weights for the next step, with a row for each series and a column for each expert.

        They apply when no forecast is missing, and each row sums to 1. With `target_time`, they
        reflect the outcomes that were known at the time of the newest forecast.
        """
        return summaries.current_weights(self._started())

    @property
    def expert_names_(self) -> list[str]:
        """The experts' names, in the order of the weights."""
        return self._started().layout.names

    def _fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        afresh: bool,
        keep_issued: bool = False,
        on_progress: Callable[[int], object] | None = None,
    ) -> tuple[SortedRows, Issued | None]:
        """It can keep what the live loop would have issued, which is all that a backtest needs."""
        with self._lock:
            if afresh:
                memory = Memory.empty(CombinerSettings.resolve(vars(self)))
            else:
                memory = self._current()
            settings = memory.settings
            rows = self._read_with_y(settings, memory.layout, X, y, sample_weight)
            if not len(rows) and not memory.layout.experts:
                raise ValueError("Found 0 sample(s), but the first batch needs at least 1.")
            if afresh:
                _check_history(settings, rows)
            issued = Issued.blank(memory, rows, shares=afresh) if keep_issued else None
            if len(rows):
                draft = memory.draft(rows.layout)
                if settings.time is None:
                    draft.last_date = follow_dates(X, y, memory.last_date)
                playing.advance(draft, rows, inputs.outcomes_of_rows(rows), issued, on_progress)
                self._adopt(draft)
        return rows, issued

    def _adopt(self, draft: Memory) -> None:
        draft.tidy()
        self._memory = draft

    def _read(self, settings: CombinerSettings, layout: Layout, X: Any) -> SortedRows:
        # Models with no keys get X untouched, so it may be text or sparse.
        table = None if settings.models and not settings.keys else Table(X)
        is_first = not layout.experts and settings.target_time is None
        if is_first and table and table.own_labels and table.n_rows:
            checks.warn_of_second_time(settings, table)
        return inputs.read_rows(settings, layout, X, table, type(self).__name__)

    def _read_with_y(
        self, settings: CombinerSettings, layout: Layout, X: Any, y: Any, sample_weight: Any
    ) -> SortedRows:
        """A row of weight 0 has no outcome."""
        outcomes = inputs.read_y(y, type(self).__name__)
        rows = self._read(settings, layout, X)
        check_lengths("X", len(rows), outcomes)
        weights = read_sample_weight(sample_weight, len(outcomes), X)
        counted = outcomes if weights is None else np.where(weights > 0, outcomes, np.nan)
        inputs.refuse_undefined_losses(settings, counted)
        rows.y = outcomes[rows.order]
        checks.check_series(settings, rows)
        checks.check_rows(settings, layout, rows, getattr(y, "name", None))
        checks.check_outcomes(settings, rows, X, y)
        if weights is not None:
            rows.y = counted[rows.order]
            rows.sample_weight = weights[rows.order]
        return rows

    def _issue(self, X: Any, explain: bool = False) -> tuple[SortedRows, Issued]:
        memory = self._current()
        rows = self._read(memory.settings, memory.layout, X)
        checks.check_rows(memory.settings, memory.layout, rows)
        if 0 < (n_learned := len(memory.layout.experts)) < len(rows.layout.experts):
            # With no outcome at hand, a new forecaster cannot be told from a stray column.
            _warn(
                f"Column {shortlist(rows.layout.names[n_learned:])} was in no table that was "
                "learned from, and is taken for a new expert. If it is no forecast, drop it, or "
                "list the forecast columns in `experts`."
            )
        issued = playing.predict(memory, rows, explain)
        warn_of_gaps(issued.predictions)
        return rows, issued

    def _scored(self, X: Any, y: Any, sample_weight: Any) -> tuple[Array, Array, Array, Array]:
        """Outcome, prediction, weight and level, for each row that has the first two."""
        outcomes = inputs.read_y(y, type(self).__name__)
        rows, issued = self._issue(X)
        check_lengths("X", len(rows), outcomes)
        weights = read_sample_weight(sample_weight, len(outcomes), X)
        weights = np.ones(len(rows)) if weights is None else weights[rows.order]
        outcomes = outcomes[rows.order]
        known = ~np.isnan(outcomes + issued.predictions)
        if not known.any():
            raise ValueError("No row has both an outcome and a forecast, so none can be scored.")
        levels = np.array(rows.layout.levels or [np.nan])[rows.levels]
        return outcomes[known], issued.predictions[known], weights[known], levels[known]

    def _learned(self) -> Memory | None:
        memory = self._memory
        if memory is None or not memory.layout.experts:
            return None
        return memory

    def _columns_in(self) -> tuple[int | None, list[Any] | None]:
        columns = self._started().layout.columns
        if columns is None:
            return None, None
        return len(columns), list(columns)

    def _current(self) -> Memory:
        """The memory so far, if the parameters still fit it, or a new one. It stores nothing."""
        memory = self._memory
        parameters = list(map(vars(self).get, _PARAMETERS))
        if memory and memory.parameters and all(map(operator.is_, parameters, memory.parameters)):
            return memory
        settings = CombinerSettings.resolve(vars(self))
        if memory is None:
            return Memory.empty(settings)
        if settings != memory.settings:
            changed = dict.fromkeys(
                _PARAMETER_OF.get(field.name, field.name)
                for field in fields(settings)
                if getattr(settings, field.name) != getattr(memory.settings, field.name)
            )
            raise ValueError(
                f"{', '.join(changed)} changed after the stream began, which needs a new fit. Call "
                "fit to start afresh, or set the old value again to carry on."
            )
        if _IMMUTABLE.issuperset(map(type, parameters)):  # a list may be changed in place
            memory.parameters = parameters
        return memory

    def set_params(self, **params: object) -> Self:
        """Set the combiner's parameters.

        Parameters
        ----------
        **params
            The new values, by name. A nested one, such as ``loss__quantile``, is set on a copy of
            the object that you passed in.

        Examples
        --------
        >>> from skaggregate import ForecastCombiner
        >>> ForecastCombiner().set_params(correct=False)
        ForecastCombiner(correct=False)
        """
        if any(name.startswith("loss__") for name in params) and hasattr(self, "loss"):
            params["loss"] = copy.deepcopy(params.get("loss", self.loss))
        return super().set_params(**params)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags

    def _dump(self) -> SavedForm:
        saved = super()._dump()
        memory = saved.pop("_memory", None)
        return saved | {"_saved_memory": memory and saving.dump(memory)}

    def _load(self, saved: SavedForm) -> None:
        if (memory := saved.pop("_saved_memory")) is not None:
            saved["_memory"] = saving.load(memory)
        super()._load(saved)


def _check_history(settings: CombinerSettings, rows: SortedRows) -> None:
    is_skipped = rows.sample_weight is not None and not rows.sample_weight.any()
    if is_skipped or (rows.target is None and np.isnan(rows.y).all()):
        raise ValueError(
            "Input y contains NaN, or sample_weight is zero, on every row, but fit needs at "
            "least 1 outcome."
        )
    if rows.time and not rows.target:
        warn_if_none_recurs(settings.series, rows.series, rows.steps)
