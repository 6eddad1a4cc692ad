"""What the two combiners share: learning, predicting, reporting and saving."""

import copy
import operator
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from .._engine.jit import Array
from .._experts.ensemble import EnsembleOfExperts
from .._game.notices import warn_of_gaps
from .._input.index import follow_dates, index_of
from .._input.outcomes import check_lengths
from .._input.parameters import check_choice
from .._input.weights import read_sample_weight, take_sample_weight
from .._saving import check_format, pack, unpack
from . import output, saving
from .advancing import advance
from .issuing import Issued
from .memory import Memory
from .predicting import predict
from .reading.batch import SortedRows, read_rows
from .reading.forecasts import warn_of_unlearned_columns
from .reading.outcomes import (
    inspect_new_rows,
    outcomes_of_rows,
    read_outcome_table,
    read_rows_with_y,
    read_y,
)
from .reading.series import choose_series, warn_if_none_recurs
from .settings import CombinerSettings
from .summaries import current_weights, summarise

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
    _memory: Memory | None = None

    __metadata_request__fit: ClassVar = {"sample_weight": None}

    def fit(self, X: Any, y: Any, **fit_params: Any) -> Self:
        """Start afresh, then play the rows in order of time.

        It takes ``sample_weight`` as a keyword, as :meth:`partial_fit` does.
        """
        self._fit(X, y, take_sample_weight("fit", fit_params))
        return self

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn from more rows. After an error, nothing has changed.

        With `target_time` it is :meth:`update`, with the outcomes taken from y. Without it, a time
        at or before the last one learned for its series is refused. Either way, a NaN in y is an
        outcome still to come. `sample_weight` scales a row's losses, and 0 skips the row.
        """
        memory = self._current()
        rows = self._read(memory, X, y, sample_weight)
        if len(rows):
            self._memory = _after_rows(memory, rows, X, y)
        return self

    def update(self, forecasts: Any = None, outcomes: Any = None, outcome: Any = "y") -> Any:
        """Take in outcomes, then combine the forecasts and remember them until theirs come.

        It needs `target_time`. After an error, nothing has changed.

        Parameters
        ----------
        forecasts : DataFrame or None, default=None
            A table like X. Rows of a series' newest time replace any earlier copy, so a job may run
            twice. Older rows are history, and are left out of the result.
        outcomes : DataFrame or None, default=None
            The `series` and `target_time` columns, and the column `outcome`. They may come in any
            order, and again and again. A revision counts until the outcome is due, which is once
            there is a forecast made at or after ``target_time + delay``.
        outcome : column name, default="y"
            It is not taken for an expert, in this call or in later ones.

        Returns
        -------
        DataFrame, or None without `forecasts`
            Of the kind that was given, in the same order: the keys, ``combined``, and for
            `quantiles` columns such as ``combined-lo-80``, ``combined-median``, ``combined-hi-80``.
        """
        memory = self._current()
        settings = memory.settings
        if settings.target_time is None:
            raise ValueError(
                "update needs target_time, the column that says what time each forecast is for, "
                "as in time='cutoff', target_time='ds'. Without it, use predict and partial_fit."
            )
        layout = memory.layout
        if outcomes is not None or outcome != "y":
            layout = replace(layout, outcome=outcome)
        rows = issued = given = result = None
        if forecasts is not None:
            rows = read_rows(settings, layout, forecasts, type(self).__name__)
            issued = Issued.blank(memory, rows)
            if len(rows):
                inspect_new_rows(settings, layout, rows)
                layout = rows.layout
        if outcomes is not None:
            layout, given = read_outcome_table(settings, layout, outcomes, outcome)
        draft = memory.draft(layout)
        advance(draft, rows, given, issued)

        if rows is not None and issued is not None:
            warn_of_gaps(issued.predictions[issued.was_issued])
            result = output.frame_of_issued(settings, forecasts, rows, issued)
        self._memory = draft
        return result

    def predict(self, X: Any) -> Array:
        """Combine each row's forecasts, and change nothing. It works before any outcome.

        With `target_time` it gives what :meth:`update` would. Without it, each row is taken to lie
        in the step that is due. A row on which every expert is asleep gets NaN, with a warning.
        """
        rows, issued = self._issue(X)
        return rows.restore(issued.predictions)

    def explain(self, X: Any) -> pd.DataFrame:
        """Split each prediction into a share for each expert and a last column, ``correction``.

        A share is the expert's weight on that row times its forecast as the guard left it, and 0
        for a sleeper. Each row sums to the prediction.
        """
        rows, issued = self._issue(X, explain=True)
        names = rows.layout.names
        last = "correction"
        while last in names:
            last = f"({last})"
        shares = np.nan_to_num(issued.guarded) * issued.shares
        parts = np.column_stack([shares, issued.predictions - shares.sum(axis=1)])
        return pd.DataFrame(rows.restore(parts), index_of(X), [*names, last])

    def summary(self, by: str = "expert") -> pd.DataFrame:
        """Score what was issued, on every outcome given so far. A round is a row.

        Parameters
        ----------
        by : {"expert", "series", "horizon"}, default="expert"
            By expert: its ``weight`` averaged over the series; its ``mean_loss`` and ``regret``
            (our loss minus its own, so negative where we did better) over its ``rounds_awake``;
            and ``rounds_guarded``, on which its forecast was set aside.

            By series or horizon: our ``mean_loss``, ``plain_median_loss``, their ``ratio``, the
            ``rounds`` scored, and a series' ``heaviest_expert``. With `target_time` there are also
            ``rounds_pending``, which wait for their outcome, and ``rounds_dropped``, whose outcome
            was 100 periods overdue, or 10 times the longest horizon if that is more.
        """
        check_choice("by", by, ("expert", "series", "horizon"))
        return summarise(self._started(), by)

    def forget(self, series: Any) -> Self:
        """Drop one series, or a list of them. What they taught the others stays.

        With several `series` columns, a series is a tuple. One that comes back starts anew.
        """
        memory = self._started()
        n_parts = len(memory.settings.series)
        if not n_parts:
            raise ValueError("There is no series to forget, as series=None. Call fit to restart.")
        self._memory = memory.without(choose_series(series, memory.places, n_parts))
        return self

    @property
    def weights_(self) -> pd.DataFrame:
        """Series × experts: the convex weights of the next step, for a row that all forecast.

        With `target_time`, they draw on the outcomes that were due by the newest forecast.
        """
        return current_weights(self._started())

    @property
    def expert_names_(self) -> list[str]:
        """The experts' names, in the order of the weights."""
        return self._started().layout.names

    def _fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        keep_issued: bool = False,
        on_progress: Callable[[int], object] | None = None,
    ) -> tuple[SortedRows, Issued | None]:
        """It can keep what the live loop would have issued, which is all that a backtest needs."""
        memory = Memory.empty(CombinerSettings.resolve(vars(self)))
        rows = self._read(memory, X, y, sample_weight)
        is_skipped = rows.sample_weight is not None and not rows.sample_weight.any()
        if is_skipped or (rows.target is None and np.isnan(rows.y).all()):
            raise ValueError(
                "Input y contains NaN, or sample_weight is zero, on every row, but fit needs at "
                "least 1 outcome."
            )
        if rows.time and not rows.target:
            warn_if_none_recurs(memory.settings.series, rows.series, rows.steps)
        issued = Issued.blank(memory, rows, shares=True) if keep_issued else None
        self._memory = _after_rows(memory, rows, X, y, issued, on_progress)
        return rows, issued

    def _read(self, memory: Memory, X: Any, y: Any, sample_weight: Any) -> SortedRows:
        who = type(self).__name__
        rows = read_rows_with_y(memory.settings, memory.layout, X, y, sample_weight, who)
        if not len(rows) and not memory.layout.experts:
            raise ValueError("Found 0 sample(s), but the first batch needs at least 1.")
        return rows

    def _issue(self, X: Any, explain: bool = False) -> tuple[SortedRows, Issued]:
        memory = self._current()
        rows = read_rows(memory.settings, memory.layout, X, type(self).__name__)
        if 0 < (n_learned := len(memory.layout.experts)) < len(rows.layout.experts):
            warn_of_unlearned_columns(rows.layout.names[n_learned:])
        issued = predict(memory, rows, explain)
        warn_of_gaps(issued.predictions)
        return rows, issued

    def _scored(self, X: Any, y: Any, sample_weight: Any) -> tuple[Array, Array, Array, Array]:
        """Outcome, prediction, weight and level, for each row that has the first two."""
        outcomes = read_y(y, type(self).__name__)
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
        parameters = [getattr(self, name, None) for name in _PARAMETERS]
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

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A nested one, such as ``loss__quantile``, is set on a copy."""
        if any(name.startswith("loss__") for name in params) and hasattr(self, "loss"):
            params["loss"] = copy.deepcopy(params.get("loss", self.loss))
        return super().set_params(**params)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        memory = state.pop("_memory", None)
        saved = memory and saving.dump(memory)
        return pack(state | {"_format_version": saving.FORMAT, "_saved_memory": saved})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(unpack(state))
        version = state.pop("_format_version")
        check_format("combiner", version, saving.FORMAT)
        if (saved := state.pop("_saved_memory")) is not None:
            state["_memory"] = saving.load(saved, version)
        self.__dict__.update({"target_time": None} | state)


def _after_rows(
    memory: Memory,
    rows: SortedRows,
    X: Any,
    y: Any,
    issued: Issued | None = None,
    on_progress: Callable[[int], object] | None = None,
) -> Memory:
    """The memory to go on with, after rows that came with their y."""
    draft = memory.draft(rows.layout)
    if memory.settings.time is None:
        draft.last_date = follow_dates(X, y, memory.last_date)
    advance(draft, rows, outcomes_of_rows(rows), issued, on_progress)
    return draft
