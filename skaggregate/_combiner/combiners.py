"""The combiner of point forecasts, and that of forecasters' own quantiles."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import mean_pinball_loss, r2_score

from .._engine.jit import Array
from .._input.parameters import check_number
from .._types import ColumnName, Duration, Experts, Features, Values
from ..losses import LossLike
from .base import Combiner
from .settings import CombinerSettings

Bounds: TypeAlias = Literal["auto"] | tuple[float | None, float | None] | None


class ForecastCombiner(Combiner):
    """Combine a table of point forecasts, of one series or of many, with nothing to tune.

    The combiner sets aside forecasts that are clearly broken, and blends the rest with weights that
    it learns for each series and across all of them. It then corrects the blend for bias, as far as
    that has helped before. The method is ours, and has no regret theorem.

    Parameters
    ----------
    experts : list of column names, list or dict of fitted regressors, or None, default=None
        The columns of X that hold forecasts. Other columns are ignored. If a column is absent, or
        a forecast is NaN, that expert is left out of those rows.

        With None, every column is an expert except the *keys*, which are `series`, `time` and
        `target_time`. With `target_time`, the column of outcomes is left out too. A new column
        joins as if it had been NaN so far. You get a warning if a column looks like the bound of an
        interval, a key or a part of a date.

        If you pass regressors, they are never trained, and get the columns that they were fitted
        on.
    series : column name, list of them or None, default=None
        The columns that name a series, such as a shop and a product. A new series starts from what
        was learned on the others. You get a warning if a name changes its spelling, as from "01" to
        "1". A name that is missing or changes its type is an error.

        A call may have 500,000 series. If every series appears only once, the column is probably a
        row id, so the limit is lower. It is then 20,000 if the call covers several times, and
        200,000 with ``time=None``.
    time : column name or None, default=None
        When each forecast was made: numbers, dates, ordered categories, or text such as
        "2024-01-31". Text whose order would be a guess is an error. The rows of one time are a
        *step*, and all are predicted before any is learned from. Within a call they may come in any
        order. With None, a call's first row of each series is its first step, and so on. You get a
        warning if X has an index of dates that contradicts this.

        Without `target_time`, the combiner counts steps to decide when an outcome is known. If the
        series do not share their times, each counts only its own steps. An outcome is then learned
        when the next row of its own series comes, so nothing is learned from a series that appears
        only once. A weekly series among daily ones also counts its own steps, if the call has nine
        or more of its rows.

        Without `target_time`, it is also an error for a series to have two rows at one time. The
        exception is a table in which most series and times have several rows, which are then
        learned together. You get a warning if X has a second column of times.
    target_time : column name or None, default=None
        What time each forecast is for. A forecast made at `time` then draws on every outcome given
        so far with ``target_time + delay <= time``, of any series, and :meth:`update` keeps
        forecasts until their outcomes come.

        A row that is sent late is combined with everything that has been learned by then. But if
        its own outcome has already been given, that could leak the answer. The row is then combined
        as a new combiner would combine it, with a warning.

        A horizon is the number of steps from `time` to the target, rounded up. Steps are counted
        in the period of the target times, which may be months or business days and allows for
        clock changes. Where no period fits, as with holidays or twice a month, the steps are the
        target times that have been seen. The first few times may not be enough to work out the
        calendar, so their results can depend on how the rows are split into calls. The same is true
        at any time if the calendar has no period and the forecasts skip some horizons.
    delay : int, duration or float, default=0
        With `target_time`, how long after that time an outcome is known. Give a duration such as
        ``"2D"``, which is 48 hours, or a number if the times are numbers.

        Without `target_time`, it is a number of steps, up to a million. Step t is predicted from
        the outcomes of the steps before ``t - delay``, so 0 means that outcomes arrive before the
        next step. :meth:`predict` ignores the delay and uses all earlier outcomes that you have
        given, so pass them to :meth:`partial_fit` only when they really arrive.
    loss : str or Loss, default="squared_error"
        Any built-in regression loss.
    quantiles : list of float or None, default=None
        Up to 1,000 levels to learn around the point forecast, for :meth:`predict_quantiles`.
    correct : bool or "lasting", default=True
        Whether to correct the blend. With False, the prediction is a weighted average of the
        forecasts. "lasting" ignores the latest errors and never forgets old ones, which suits a
        combiner that is fitted once and then used for a long time.
    bounds : "auto", (low, high) or None, default="auto"
        Limits for the combined forecasts and quantiles, of which either may be None. With "auto"
        they never go below 0, or above 1, unless one of the row's forecasts or an outcome of its
        series has.

    Notes
    -----
    Threads may share a combiner. The calls that learn take turns, and the others never wait.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skaggregate import ForecastCombiner
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame({"shop": ["a", "b"] * 200, "day": np.arange(400) // 2})
    >>> y = rng.normal(100, 10, 400)
    >>> table["ets"], table["arima"] = y + rng.normal(5, 1, 400), y + rng.normal(5, 3, 400)
    >>> combiner = ForecastCombiner(series="shop", time="day", quantiles=[0.1, 0.9]).fit(table, y)
    >>> tomorrow = pd.DataFrame({"shop": ["a"], "day": [200], "ets": [105.0], "arima": [105.0]})
    >>> combiner.predict(tomorrow).round()  # both experts run 5 too high
    array([100.])
    >>> combiner.predict_interval(tomorrow, 0.8).round()
    array([[ 99., 101.]])
    """

    def __init__(
        self,
        experts: Sequence[ColumnName] | Experts | None = None,
        *,
        series: ColumnName | Sequence[ColumnName] | None = None,
        time: ColumnName | None = None,
        target_time: ColumnName | None = None,
        delay: float | Duration = 0,
        loss: LossLike = "squared_error",
        quantiles: ArrayLike | None = None,
        correct: bool | Literal["lasting"] = True,
        bounds: Bounds = "auto",
    ) -> None:
        self.experts = experts
        self.series = series
        self.time = time
        self.target_time = target_time
        self.delay = delay
        self.loss = loss
        self.quantiles = quantiles
        self.correct = correct
        self.bounds = bounds

    def predict_quantiles(self, X: Features) -> Array:
        """Return each row's quantiles, as an array of shape (n_rows, n_levels).

        The columns are in the order of `quantiles`. A higher quantile is never below a lower one.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            The key columns and the forecasts, as in :meth:`fit`.

        Examples
        --------
        >>> import numpy as np
        >>> from skaggregate import ForecastCombiner
        >>> y = np.random.default_rng(0).normal(100, 10, 2000)
        >>> combiner = ForecastCombiner(quantiles=[0.1, 0.9]).fit(np.full((2000, 1), 100.0), y)
        >>> combiner.predict_quantiles([[100.0]]).round(-1)
        array([[ 90., 110.]])
        """
        levels = self._levels()
        rows, issued = self._issue(X)
        return rows.restore(issued.quantiles)[:, np.argsort(np.argsort(levels))]

    def predict_interval(self, X: Features, coverage: float) -> Array:
        """Return a prediction interval for each row, as an array of shape (n_rows, 2).

        The share of outcomes that fall inside is an average over time for each series, and says
        nothing of any one row.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            The key columns and the forecasts, as in :meth:`fit`.
        coverage : float
            The share of outcomes that should fall inside, such as 0.8. The ends of the interval are
            the quantiles at ``(1 - coverage) / 2`` and ``(1 + coverage) / 2``, and both levels must
            be among `quantiles`.

        Examples
        --------
        >>> import numpy as np
        >>> from skaggregate import ForecastCombiner
        >>> y = np.random.default_rng(0).normal(100, 10, 2000)
        >>> combiner = ForecastCombiner(quantiles=[0.1, 0.9]).fit(np.full((2000, 1), 100.0), y)
        >>> combiner.predict_interval([[100.0]], coverage=0.8).round(-1)
        array([[ 90., 110.]])
        """
        tail = (1 - check_number("coverage", coverage, above=0, below=1)) / 2
        levels = self._levels()
        matches = np.abs(np.subtract.outer([tail, 1 - tail], levels)) < 1e-7
        if not matches.any(axis=1).all():
            raise ValueError(
                f"coverage={coverage:g} needs the levels {tail:g} and {1 - tail:g}, but quantiles "
                f"is {list(levels)}. Add them, and fit again."
            )
        return self.predict_quantiles(X)[:, matches.argmax(axis=1)]

    def score(self, X: Features, y: Values, sample_weight: Values | None = None) -> float:
        """Return the R² of :meth:`predict`, on the rows with an outcome. It learns nothing.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            The key columns and the forecasts, as in :meth:`fit`.
        y : array-like of shape (n_rows,)
            The outcomes. NaN marks one that is still to come.
        sample_weight : array-like of shape (n_rows,), default=None
            Each row's weight in the score.

        Examples
        --------
        >>> from skaggregate import ForecastCombiner
        >>> ForecastCombiner().score([[1.0], [2.0], [4.0]], [1.0, 2.0, 3.0])
        0.5
        """
        outcomes, predictions, weights, _ = self._scored(X, y, sample_weight)
        return float(r2_score(outcomes, predictions, sample_weight=weights))

    def _levels(self) -> tuple[float, ...]:
        levels = CombinerSettings.resolve(vars(self)).quantiles
        if not levels:
            raise ValueError(
                "No quantiles were asked for. Set them before fitting, as in "
                "ForecastCombiner(quantiles=[0.1, 0.9])."
            )
        return levels


class QuantileCombiner(Combiner):
    """Combine forecasters who each give quantiles, in pinball loss, with nothing to tune.

    X has a row for each forecast and level, and a column for each forecaster. The outcome in y
    repeats over the levels. :meth:`predict` and :meth:`update` give a value for each row. Pass all
    the levels of a forecast in one call, so that they can be kept in increasing order. A level that
    no forecaster gave is filled in from the others. The method is ours, and has no theorem.

    Parameters
    ----------
    experts : list of column names, list or dict of fitted regressors, or None, default=None
        As in :class:`ForecastCombiner`. A forecaster may lack some levels, or give quantiles that
        are out of order.
    level : column name, default="level"
        The column with each row's level, strictly between 0 and 1. There may be 1,000 different
        levels, but no more than 100 times as many as a forecast has on average.
    series, time, target_time, delay, bounds
        As in :class:`ForecastCombiner`. With ``time=None``, a call's first row of each series and
        level belongs to its first step, and so on.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skaggregate import QuantileCombiner
    >>> table = pd.DataFrame({"week": np.arange(900) // 3, "level": [0.1, 0.5, 0.9] * 300})
    >>> table["sound"], table["biased"] = [8.7, 10.0, 11.3] * 300, [14.0, 15.0, 16.0] * 300
    >>> y = np.repeat(np.random.default_rng(0).normal(10, 1, 300), 3)
    >>> combiner = QuantileCombiner(time="week").fit(table, y)
    >>> combiner.predict(table.tail(3).assign(week=300)).round()
    array([ 9., 10., 11.])
    """

    def __init__(
        self,
        experts: Sequence[ColumnName] | Experts | None = None,
        *,
        level: ColumnName = "level",
        series: ColumnName | Sequence[ColumnName] | None = None,
        time: ColumnName | None = None,
        target_time: ColumnName | None = None,
        delay: float | Duration = 0,
        bounds: Bounds = "auto",
    ) -> None:
        self.experts = experts
        self.level = level
        self.series = series
        self.time = time
        self.target_time = target_time
        self.delay = delay
        self.bounds = bounds

    def score(self, X: Features, y: Values, sample_weight: Values | None = None) -> float:
        """Return a score like R², but for the pinball loss. It learns nothing.

        The score is ``1 - loss / baseline``, where the baseline is the loss of the best constant
        forecast for each level. It covers the rows that have an outcome, and is 1 at best.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            The key columns and the forecasts, as in :meth:`fit`.
        y : array-like of shape (n_rows,)
            The outcomes. NaN marks one that is still to come.
        sample_weight : array-like of shape (n_rows,), default=None
            Each row's weight in the score.

        Examples
        --------
        >>> import pandas as pd
        >>> from skaggregate import QuantileCombiner
        >>> table = pd.DataFrame({"level": 0.5, "ets": [1.0, 2.0, 4.0]})
        >>> round(QuantileCombiner().score(table, [1.0, 2.0, 3.0]), 2)
        0.5
        """
        outcomes, predictions, weights, levels = self._scored(X, y, sample_weight)
        if not weights.any():
            raise ValueError("score needs at least 1 row with an outcome and a weight above 0.")
        losses = np.zeros(2)
        for level in np.unique(levels[weights > 0]):
            rows = levels == level
            truth = outcomes[rows]
            mass = weights[rows]
            order = np.argsort(truth)
            best = truth[order][np.searchsorted(mass[order].cumsum(), level * mass.sum())]
            for k, values in enumerate([predictions[rows], np.full(len(truth), best)]):
                loss = mean_pinball_loss(truth, values, sample_weight=mass, alpha=level)
                losses[k] += mass.sum() * loss
        return float(1 - losses[0] / losses[1] if losses[1] else not losses[0])
