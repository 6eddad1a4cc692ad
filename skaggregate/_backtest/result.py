"""What a backtest or a live service issued, and how it scores."""

import os
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import fields, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from .._combiner.series import choose_series
from .._combiner.summaries import beside_keys, name_columns
from .._confidence.compare import warn_if_infinite
from .._engine.jit import Array
from .._game.game import Game
from .._game.terms import Scorer
from .._input.outcomes import REGRESSION, likeliest_labels, unless_all_ones
from .._input.parameters import check_choice, check_count
from .._input.table import rows_of, take_rows
from .._played import Guarantee, Live, Panel, Played, Replay, summaries
from .._report import write_report
from .._saving import Saved, SavedForm, with_defaults
from .._types import Frame
from ..exceptions import _warn
from ..oracles._best import OracleResult, find_blend, find_sequence, why_undefined

_BLENDS = {"best convex blend": True, "best linear blend": False}
_SCHEDULES: dict[str, Callable[..., Any]] = {"Replay": Replay, "Live": Live, "Panel": Panel}


def _pinball_at_own_level(y_and_level: Array, values: Array) -> Array:
    return summaries.pinball(y_and_level[:, 0], values[:, 0], y_and_level[:, 1])


def _from_pickled_objects(saved: SavedForm) -> SavedForm:
    """Format 1 pickled private classes, and had no delay or block size."""
    past = saved["_hindsight"]
    return saved | {
        "_hindsight": (past.forecasts, past.outcomes, past.names),
        "_sample_weight": None,
        "_loss": (past.scorer.loss, past.scorer.task),
        "_guarantee": vars(saved["_guarantee"]),
    }


def _to_one_record(saved: SavedForm) -> SavedForm:
    """Format 4 holds the fields of `Played`."""
    forecasts, outcomes, names = saved["_hindsight"]
    schedule = {"delay": saved.get("_delay", 0), "block_size": saved.get("_block_size", 1)}
    # A bound that held shows that there was neither, even where they were not saved.
    is_known = "_delay" in saved or not saved["_guarantee"]["obstacle"]
    contenders = saved.get("_contenders")
    record = {
        "forecasts": forecasts,
        "outcomes": outcomes,
        "names": names,
        "scorer": saved["_loss"],
        "sample_weight": saved["_sample_weight"],
        "issued": saved["_issued"],
        "weights": saved["weights"],
        "guarantee": saved["_guarantee"],
        "schedule": ("Replay", schedule) if is_known else None,
        "classes": None if saved["probabilities"] is None else saved["estimator"].classes_,
        "stack": names[-1] if saved["_has_stack"] else None,
        "contenders": _by_name(names, contenders),
    }
    return {"estimator": saved["estimator"], "played": record}


def _by_name(names: list[str], mask: np.ndarray | None) -> dict[str, bool] | None:
    return None if mask is None else dict(zip(names, mask.tolist(), strict=True))


class BacktestResult(Saved):
    """What was predicted on a stream and how it scores, from :func:`backtest` or a live service.

    A row whose outcome is NaN is one whose label never came. It was predicted, and is not scored.

    Attributes
    ----------
    predictions : ndarray of shape (n_rows,) or (n_rows, n_outputs)
        The values or labels that were predicted at the time. A row that no expert forecast, perhaps
        because none was trained yet, has NaN, or None if the labels are not numbers.
    probabilities : ndarray of shape (n_rows, n_classes) or None
        For classification, in the order of ``estimator.classes_``.
    weights : DataFrame of shape (n_rows, n_experts)
        The weights behind each prediction. The index is that of X, or holds the times at which a
        service issued the rows. A service's shadow models have a weight of 0. So has an expert with
        no forecast for the row, unless no expert has one.
    estimator : OnlineExpertAggregator or Pipeline
        After a backtest this is the clone, which has learned from every row and can carry on. Its
        own ``regret_`` ignores the delay, so read the regret from :meth:`summary`.

    Examples
    --------
    >>> from skaggregate import OnlineExpertAggregator, backtest
    >>> result = backtest(OnlineExpertAggregator(), [[1.0, 3.0], [2.0, 4.0]], [1.0, 2.0])
    >>> result.weights.round(2)
         x0    x1
    0  0.50  0.50
    1  0.74  0.26
    """

    _UPGRADES: ClassVar[tuple[Callable[[SavedForm], SavedForm], ...]] = (
        _from_pickled_objects,
        with_defaults(_has_stack=False),
        _to_one_record,
    )

    def __init__(self, estimator: BaseEstimator, played: Played) -> None:
        self.estimator = estimator
        self.weights = played.weights
        self._played = played
        # These are copies, so that a change to them leaves the scores as they were.
        self.probabilities = None
        if played.classes is None:
            self.predictions = _without_lone_output(played.issued)
        else:
            self.predictions = likeliest_labels(played.issued, played.classes)
            self.probabilities = played.issued.copy()

    @classmethod
    def _from_arrays(
        cls,
        estimator: BaseEstimator,
        game: Game,
        *,
        names: Sequence[str],
        forecasts: Array,
        issued: Array,
        weights: Array,
        outcomes: Array,
        schedule: Replay | Live,
        index: pd.Index | None = None,
        classes: np.ndarray | None = None,
        sample_weight: Array | None = None,
        stack: str | None = None,
        shadows: Collection[str] = (),
        called: Array | None = None,
        contenders: np.ndarray | None = None,
    ) -> Self:
        """The result of an aggregator. It keeps the arrays, which are as `Played` describes them.

        The `game` gives the loss and the guarantee, and `contenders` is a mask over its experts.
        Those need not be the `names`, since a live log also has shadows and retired experts.
        """
        assert game.terms.scorer is not None
        played = Played(
            forecasts,
            outcomes,
            names=list(names),
            scorer=game.terms.scorer,
            sample_weight=None if sample_weight is None else sample_weight.copy(),
            shadows=tuple(shadows),
            issued=issued,
            weights=pd.DataFrame(weights, index, list(names), copy=False),
            guarantee=Guarantee.of(game, schedule, sample_weight),
            schedule=schedule,
            classes=classes,
            stack=stack,
            called=called,
            contenders=_by_name(game.names, contenders),
        )
        return cls(estimator, played)

    def _dump(self) -> SavedForm:
        played = self._played
        record = {field.name: getattr(played, field.name) for field in fields(played)}
        record["scorer"] = None if played.has_levels else played.scorer.loss, played.scorer.task
        record["guarantee"] = vars(played.guarantee)
        if played.schedule:
            record["schedule"] = type(played.schedule).__name__, vars(played.schedule)
        return {"estimator": self.estimator, "played": record}

    def _load(self, saved: SavedForm) -> None:
        record = dict(saved.pop("played"))
        loss, task = record["scorer"]
        record["scorer"] = Scorer.resolve(_pinball_at_own_level if loss is None else loss, task)
        record["guarantee"] = Guarantee(**record["guarantee"])
        if record["schedule"]:
            kind, parts = record["schedule"]
            record["schedule"] = _SCHEDULES[kind](**parts)
        type(self).__init__(self, played=Played(**record), **saved)

    def __repr__(self) -> str:
        n_rows, n_experts = self.weights.shape
        return f"<{type(self).__name__} of {n_rows} rows and {n_experts} experts>"

    @property
    def forecasts(self) -> Array:
        """The experts' forecasts as they were issued, with NaN where an expert was asleep.

        The shape is (n_rows, n_experts), with one more axis for several outputs or for classes.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator, backtest
        >>> result = backtest(OnlineExpertAggregator(), [[1.0, 3.0]], [1.0])
        >>> result.forecasts
        array([[1., 3.]])
        """
        return _without_lone_output(self._played.forecasts.transpose(0, 2, 1))

    @property
    def losses(self) -> pd.DataFrame:
        """Each row's loss for the aggregate, the plain average and each expert.

        A loss is NaN where its expert was asleep, and on a row with no label or a sample weight of
        0. It is not multiplied by the sample weight. The plain average is that of your own models
        that forecast the row, without a stack or shadows. Under a `budget`, those are the models
        that the aggregator chose to call.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator, backtest
        >>> result = backtest(OnlineExpertAggregator(), [[1.0, 3.0]], [1.0])
        >>> result.losses
           aggregate  plain average   x0   x1
        0        1.0            1.0  0.0  4.0
        """
        return self._played.loss_table()

    def oracles(self, n_switches: int = 5) -> dict[str, OracleResult]:
        """Return the :mod:`~skaggregate.oracles` that exist for this loss.

        An oracle never chooses a shadow. For a combiner it makes one choice for all series.

        Parameters
        ----------
        n_switches : int, default=5
            How often the best sequence of experts may change expert. For a combiner there is such
            a sequence only if X is one series in the order of its steps.

        Returns
        -------
        dict
            Each :class:`~skaggregate.oracles.OracleResult`, by its label in :meth:`summary`.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator, backtest
        >>> result = backtest(OnlineExpertAggregator(), [[0.0, 4.0], [1.0, 5.0]], [1.0, 2.0])
        >>> result.oracles()["best convex blend"].weights.round(6).tolist()
        [0.75, 0.25]
        """
        played = self._played
        panel = played.panel
        n_switches = check_count("n_switches", n_switches, least=0)
        if why_undefined(played):
            return {}
        found = {"best expert": find_sequence(played, 0)}
        for label, convex in _BLENDS.items():
            if not why_undefined(played, convex=convex):
                found[label] = find_blend(played, convex=convex)
        if panel is None or ((np.diff(panel.steps) > 0).all() and not np.ptp(panel.series)):
            label = f"best with {n_switches} switch{'es' * (n_switches != 1)}"
            found[label] = find_sequence(played, n_switches)
        return {played.unlike_experts(label): oracle for label, oracle in found.items()}

    def summary(self, *, n_switches: int = 5, oracles: bool = True) -> pd.DataFrame:
        """Score the aggregate beside the plain average, each expert and the oracles, in that order.

        If an expert has the name of another row, that row's label is put in brackets. With sample
        weights, the means and the regret are weighted, and the oracles minimise the weighted loss.

        Parameters
        ----------
        n_switches : int, default=5
            How often the best sequence of experts may change expert.
        oracles : bool, default=True
            Whether to solve for the oracles, which is most of the work. A blend that does not exist
            for the loss has no row, and the frame's ``attrs["undefined"]`` says why.

        Returns
        -------
        DataFrame
            ``mean_loss``
                The mean over all the scored rows. On a row that an expert missed, its loss is
                estimated as :mod:`skaggregate.oracles` describes. Under a `budget`, the estimate is
                at least the loss of the most called model, plus the amount by which this expert
                usually trails that model.
            ``mean_loss_awake``, ``regret``, ``rounds_awake``
                The mean loss on the rows that it forecast, the aggregate's total loss minus its own
                on those rows, and their number.
            ``contender``
                If the estimator has a `confidence`, whether it is among the ``contenders_``.
            ``relative_loss``
                Its loss divided by the aggregate's, on the rows that it forecast. Rank by this if
                experts joined late, left early or were seldom called.
            ``called``
                If the estimator has a `budget`, the share of the rows on which it was called.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator, backtest
        >>> forecasts, y = [[1.0, 3.0], [2.0, 4.0], [3.0, 1.0]], [1.0, 2.0, 2.0]
        >>> summary = backtest(OnlineExpertAggregator(), forecasts, y).summary(n_switches=1)
        >>> summary[["mean_loss", "regret", "relative_loss"]].round(2)
                            mean_loss  regret  relative_loss
        aggregate                0.57    0.00           1.00
        plain average            0.67   -0.29           1.17
        x0                       0.33    0.71           0.59
        x1                       3.00   -7.29           5.27
        best expert              0.33    0.71           0.59
        best convex blend        0.22    1.04           0.39
        best linear blend        0.01    1.69           0.01
        best with 1 switch       0.33    0.71           0.59
        """
        table = summaries.by_expert(self._played, self.oracles(n_switches) if oracles else {})
        reasons = {label: why_undefined(self._played, convex=c) for label, c in _BLENDS.items()}
        table.attrs["undefined"] = {label: why for label, why in reasons.items() if why}
        return table

    def compare(
        self, reference: str, confidence: float = 0.95, *, anytime: bool = True
    ) -> pd.DataFrame:
        """Compare each column of :attr:`losses` with a reference, with confidence intervals.

        This is :func:`skaggregate.compare`, with the result's own delay and loss bound. Rows that
        were forecast together may have correlated errors, so they count as one observation. That
        applies to a block, to one call to a service, and to all that a combiner issued at one time.
        Late labels and overlapping horizons widen the intervals for the same reason.

        Parameters
        ----------
        reference : str
            "aggregate", "plain average", a combiner's "plain median", or an expert's name.
        confidence : float, default=0.95
            The confidence level of each interval, with no correction for their number.
        anytime : bool, default=True
            True gives intervals that hold however often you look. Their level is exact if the loss
            is bounded, and `loss_bound` is large enough for any sample weights. False gives the
            narrower ones of Diebold and Mariano's test, for a single look.

        Returns
        -------
        DataFrame
            A row for each other column: ``difference`` (its mean loss minus the reference's, on
            the rows that both forecast), ``lower`` and ``upper``.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator, backtest
        >>> forecasts, y = [[0.9, 0.5], [0.2, 0.5]] * 200, [1, 0] * 200
        >>> result = backtest(OnlineExpertAggregator(loss="brier"), forecasts, y)
        >>> result.compare("x0").round(2)
                       difference  lower  upper
        aggregate            0.01  -0.01   0.02
        plain average        0.08   0.06   0.10
        x1                   0.22   0.18   0.27
        """
        comparison = self._played.comparison()
        return warn_if_infinite(comparison.table(reference, confidence, anytime=anytime))

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """Say on one HTML page whether combining helped, and show the evidence.

        The page starts with a verdict, based on :meth:`compare` with ``anytime=False``, and states
        the delay that it assumed. The scores follow, then the loss and the weights over time and,
        where they apply, the best and worst series, the horizons and calibration. The page holds
        its own pictures and no script, so it opens offline. It needs matplotlib, which is the
        ``plot`` extra.

        The scores for regression are RMSE, MAE, WAPE and bias, which for quantile forecasts are
        those of the 0.5 quantile. The scores for classification are accuracy, log loss and Brier,
        as scikit-learn defines them.

        Parameters
        ----------
        path : str, path-like or None, default=None
            A file to write the page to, in place of any that is there.

        Returns
        -------
        str
            The page, which a notebook shows.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator, backtest
        >>> result = backtest(OnlineExpertAggregator(), [[1.0, 3.0]] * 50, [1.0] * 50)
        >>> "Combining does not help" in result.report()
        True
        """
        return write_report(self, path)


def _without_lone_output(values: Array) -> Array:
    """A copy, without its last axis if there is only one output."""
    return values[..., 0].copy() if values.shape[-1] == 1 else values.copy()


def _panel_record(
    *,
    names: list[str],
    forecasts: Array,
    predictions: Array,
    quantiles: Array | None,
    weights: pd.DataFrame,
    y: Array,
    sample_weight: Array,
    loss: Any,
    **panel: Any,
) -> SavedForm:
    """The saved form of a combiner's record. The other keywords are the fields of `Panel`."""
    outcomes = np.where(sample_weight > 0, y, np.nan)[:, None]
    if panel["level_places"] is not None:
        outcomes = np.column_stack([outcomes, panel["levels"][panel["level_places"]]])
    return {
        "forecasts": forecasts[:, None],
        "outcomes": outcomes,
        "names": names,
        "scorer": (loss, REGRESSION),
        "sample_weight": unless_all_ones(sample_weight),
        "issued": predictions[:, None],
        "weights": weights,
        "guarantee": {"obstacle": "the combiners have no regret theorem"},
        "schedule": ("Panel", panel),
        "quantiles": quantiles,
    }


def _panel_to_one_record(saved: SavedForm) -> SavedForm:
    """Format 3 holds the fields of `Played`."""
    served = {name: saved[name] for name in ("predictions", "quantiles", "weights")}
    record = _panel_record(**served, **saved["_played"])
    return {"estimator": saved["estimator"], "played": record, "keys": saved["_keys"]}


class CombinerBacktestResult(BacktestResult):
    """What :func:`backtest` returns for a combiner. Everything is in the order of X's rows.

    A row whose outcome is NaN is predicted, but not scored. The plain median stands beside the
    plain average in :attr:`losses`, in the summary and in comparisons.

    Attributes
    ----------
    predictions : ndarray of shape (n_rows,)
        As they were issued, and NaN where every expert was asleep.
    quantiles : ndarray of shape (n_rows, n_levels) or None
        For a :class:`ForecastCombiner` with `quantiles`, in their order.
    weights : DataFrame of shape (n_rows, n_experts)
        The weights of each row's blend, before its correction. They are not negative and sum to 1,
        and an expert with no forecast has 0.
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

    _UPGRADES = (with_defaults(_keys=None), _panel_to_one_record)

    def __init__(self, estimator: BaseEstimator, played: Played, keys: Frame | None) -> None:
        super().__init__(estimator, played)
        assert played.panel is not None
        self.quantiles = None if played.quantiles is None else played.quantiles.copy()
        self._panel = played.panel
        self._keys = keys  # X's key columns in X's kind of frame; None if it has none

    @classmethod
    def _from_panel(cls, estimator: BaseEstimator, key_columns: Frame | None, **rows: Any) -> Self:
        """From the keywords of `_panel_record`, with rows in the order of X. It keeps the arrays.

        `loss` is None if each row has a level of its own.
        """
        result = cls.__new__(cls)
        result._load({"estimator": estimator, "played": _panel_record(**rows), "keys": key_columns})
        return result

    def _dump(self) -> SavedForm:
        return super()._dump() | {"keys": self._keys}

    def to_frame(self) -> Any:
        """Return a table of the key columns, ``y`` and the combined forecasts.

        It is the same kind of data frame as X, and names its forecasts as ``update`` does.
        utilsforecast can evaluate and plot it as it is.

        Examples
        --------
        >>> import pandas as pd
        >>> from skaggregate import ForecastCombiner, backtest
        >>> table = pd.DataFrame({"shop": ["a", "b"], "low": 9.0, "high": 11.0})
        >>> backtest(ForecastCombiner(series="shop"), table, [9.0, 13.0]).to_frame()
          shop     y  combined
        0    a   9.0      10.0
        1    b  13.0      10.0
        """
        settings = self.estimator._started().settings
        keys = self._keys
        if keys is None:
            keys = pd.DataFrame(_key_columns(self._panel, settings.level), self.weights.index)
        combined = name_columns(self.predictions, self.quantiles, list(settings.quantiles))
        return beside_keys(keys, {"y": self._played.y[:, 0]} | combined)

    def for_series(self, series: Hashable | list[Hashable]) -> Self:
        """Return the part of this result that covers some of the series.

        Its summary and plots cover those series only. Its `estimator` still covers all series.

        Parameters
        ----------
        series : key, or list of keys
            A key is a tuple if several columns name the series.

        Examples
        --------
        >>> import pandas as pd
        >>> from skaggregate import ForecastCombiner, backtest
        >>> table = pd.DataFrame({"shop": ["a", "b"] * 50, "low": 9.0, "high": 11.0})
        >>> backtest(ForecastCombiner(series="shop"), table, [9.0, 13.0] * 50).for_series("b")
        <CombinerBacktestResult of 50 rows and 2 experts>
        """
        played = self._played
        panel = self._panel
        if panel.keys is None:
            raise ValueError("There are no series to choose from, as series=None.")
        present = {panel.keys[place]: place for place in np.unique(panel.series).tolist()}
        chosen = choose_series(series, present, panel.keys.nlevels)
        if not chosen:
            raise ValueError("for_series needs at least 1 series, got none.")
        rows = np.isin(panel.series, [present[key] for key in chosen])
        by_row = "forecasts", "outcomes", "sample_weight", "issued", "weights", "quantiles"
        parts: Any = {name: rows_of(getattr(played, name), rows) for name in by_row}
        keys = None if self._keys is None else take_rows(self._keys, np.flatnonzero(rows))
        return type(self)(self.estimator, replace(played, schedule=panel.take(rows), **parts), keys)

    def summary(
        self,
        by: Literal["expert", "series", "horizon", "level"] = "expert",
        *,
        n_switches: int = 5,
        oracles: bool = False,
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
            By expert, the rows are the aggregate, the plain average, the plain median and each
            expert, with the columns of :meth:`BacktestResult.summary`. One more column, ``ratio``,
            is the loss divided by the plain median's on the same rows. It is a geometric mean over
            the series, so that each counts once whatever its units.

            By series or by horizon, the columns are the aggregate's ``mean_loss``, the
            ``plain_median_loss``, their ``ratio``, the ``best_expert`` in hindsight with its loss,
            and the ``rounds`` that were scored.

            If there are quantiles, those tables also have the ``pinball_loss`` over all levels, and
            the share of outcomes inside up to three central intervals, such as ``coverage_80``.

            By level, the columns are the ``pinball_loss``, the share of outcomes ``below`` the
            quantile, and the share at or below it (``coverage``). For a calibrated forecast, the
            level lies between these two shares.

        Examples
        --------
        >>> from skaggregate import ForecastCombiner, backtest
        >>> result = backtest(ForecastCombiner(), [[9.0, 10.0, 14.0]] * 50, [9.0] * 50)
        >>> result.summary().loc["plain median":, ["mean_loss", "ratio"]]
                      mean_loss  ratio
        plain median        1.0    1.0
        x0                  0.0    0.0
        x1                  1.0    1.0
        x2                 25.0   25.0
        """
        check_choice("by", by, ("expert", "series", "horizon", "level"))
        if (oracles and by != "expert") or (n_switches != 5 and not oracles):
            _warn("oracles has no effect unless by='expert', and n_switches none without oracles.")
        if by == "series":
            return summaries.by_series(self._played, self._panel)
        if by == "horizon":
            return summaries.by_horizon(self._played, self._panel)
        if by == "level":
            return summaries.Quantiles.of(self._played, self._panel).by_level()
        return super().summary(n_switches=n_switches, oracles=oracles)


def _key_columns(panel: Panel, level: Hashable) -> dict[Hashable, Any]:
    """The series, time and level of each row, for a result that was saved without X's own."""
    columns = {}
    if panel.keys is not None:
        keys = panel.keys[panel.series]
        columns = {name: keys.get_level_values(i) for i, name in enumerate(keys.names)}
    if panel.times is not None:
        columns[panel.times.name] = panel.times[panel.steps]
    if panel.level_places is not None:
        columns[level] = panel.levels[panel.level_places]
    return columns
