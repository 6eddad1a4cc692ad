"""The two ways to judge an estimator on past rows: a backtest, and a scorer for searches."""

import copy
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .._aggregator.estimator import OnlineExpertAggregator
from .._aggregator.stream import Stream
from .._combiner.base import Combiner
from .._experts.pipeline import OnlinePipeline
from .._experts.pool import HOLDOUT, ONLINE
from .._input.parameters import check_count, count_copies, shortlist
from .._input.table import index_of
from .._played import Replay
from .._types import Features, Values
from ..exceptions import _warn
from .combining import backtest_combiner, served_loss
from .replay import Replayer
from .result import BacktestResult, CombinerBacktestResult


@overload
def backtest(
    estimator: Combiner,
    X: Features,
    y: Values,
    *,
    progress: bool = ...,
    sample_weight: Values | None = ...,
) -> CombinerBacktestResult: ...


@overload
def backtest(
    estimator: OnlineExpertAggregator | Pipeline,
    X: Features,
    y: Values,
    *,
    delay: int = ...,
    block_size: int = ...,
    progress: bool = ...,
    classes: ArrayLike | None = ...,
    sample_weight: Values | None = ...,
) -> BacktestResult: ...


def backtest(
    estimator: OnlineExpertAggregator | Pipeline | Combiner,
    X: Features,
    y: Values,
    *,
    delay: int = 0,
    block_size: int = 1,
    progress: bool = False,
    classes: ArrayLike | None = None,
    sample_weight: Values | None = None,
) -> BacktestResult:
    """Replay a stream on a clone of an estimator, predicting each row before learning from it.

    For an aggregator, row t is predicted from the outcomes of the rows before
    ``block_size * (t // block_size) - delay``. A combiner uses its own `time` and `delay` instead,
    and its rows may come in any order.

    Frozen experts are called once for all rows, or under a `budget` once for each run of rows that
    they are chosen for. One that fails under ``on_error="sleep"`` is called again for each block.
    Online experts are scored on the forecasts that they gave for each block, and are trained on a
    row only once its outcome would have arrived.

    Parameters
    ----------
    estimator : OnlineExpertAggregator, Pipeline, ForecastCombiner or QuantileCombiner
        It is left as it is, and its learned weights are not used. If you have added or removed
        experts, the backtest uses the present ones. ``expert_training="holdout"`` is refused, since
        it would train the experts on rows that are yet to be predicted.

        A pipeline must end in an aggregator, and learns as an :class:`OnlinePipeline` does. Its
        unfitted steps learn from a row only once its outcome would have arrived, so there are no
        predictions until the first outcome does.
    X : array-like, DataFrame, sparse matrix or list
        Whatever the experts take, or their stored forecasts, with the rows in order of time.
    y : array-like of shape (n_rows,) or (n_rows, n_outputs)
        The outcomes, matched to X by position. NaN or None is a label that never came: that row is
        predicted, but neither scored nor learned from.
    delay : int, default=0
        How many rows late each outcome arrives.
    block_size : int, default=1
        How many rows are predicted at once, such as the 24 hours of a day.
    progress : bool, default=False
        Whether to show a progress bar.
    classes : array-like, default=None
        All the labels, if the experts and y do not show them all. For stored forecasts and online
        experts they are otherwise taken from y.
    sample_weight : array-like of shape (n_rows,), default=None
        Scales each row's losses, in learning and in the result. A row of weight 0 is predicted,
        and otherwise skipped.

    Returns
    -------
    BacktestResult
        For a combiner, a :class:`CombinerBacktestResult`.

    Examples
    --------
    >>> from skaggregate import OnlineExpertAggregator, backtest
    >>> forecasts, y = [[1.0, 3.0]] * 4, [1.0] * 4
    >>> backtest(OnlineExpertAggregator(), forecasts, y).predictions.round(2)
    array([2.  , 1.51, 1.33, 1.24])
    >>> backtest(OnlineExpertAggregator(), forecasts, y, delay=1).predictions.round(2)
    array([2.  , 2.  , 1.51, 1.33])
    """
    if isinstance(estimator, Combiner):
        unused = {"delay": delay, "block_size": block_size, "classes": classes}
        return backtest_combiner(estimator, X, y, sample_weight, progress, **unused)
    pipeline, aggregator = split_pipeline(estimator)
    twin = clone(aggregator)
    if twin.expert_training == HOLDOUT:
        raise ValueError(
            "backtest cannot use expert_training='holdout', which would train the experts on rows "
            "that are yet to be predicted. Fit them on earlier rows and leave them 'frozen', or "
            "use 'online'."
        )
    if pipeline is not None:
        if pipeline is not estimator and aggregator._stream is not None:
            _warn_of_fitted_steps(pipeline)
        pipeline = clone(pipeline)
        pipeline.steps[-1] = (pipeline.steps[-1][0], twin)
    _open_with_present_experts(twin, aggregator._stream)
    replay = Replayer(twin, pipeline, X, y, delay, block_size, sample_weight, classes)
    replay.run(progress)
    stream = twin._stream = replay.stream
    return BacktestResult._from_arrays(
        twin if pipeline is None else pipeline,
        stream.game,
        names=stream.game.names,
        forecasts=replay.rounds.forecasts,
        issued=replay.predictions,
        weights=replay.weights,
        outcomes=replay.known_outcomes(),
        schedule=Replay(replay.delay, replay.block_size),
        index=index_of(X),
        classes=stream.schema.classes,
        sample_weight=replay.sample_weight,
        stack=stream.game.names[-1] if stream.stack else None,
        called=None if replay.rounds.called is None else replay.rounds.called.mean(axis=0),
        contenders=stream.contenders(),
    )


@dataclass(frozen=True)
class prequential_scorer:
    """A scorer that judges an estimator as it is used on a stream: predict, and then learn.

    scikit-learn's usual scorers never update the weights during a test fold. This one lets a copy
    of the fitted estimator go on learning through the fold, and returns minus the mean loss of the
    predictions that it served. Pass it as ``scoring`` to ``GridSearchCV`` or ``cross_validate``,
    with folds that follow in time, such as those of ``TimeSeriesSplit``.

    It takes an aggregator, a combiner, or a pipeline that ends in an aggregator. The loss is the
    estimator's own, so settings with different losses cannot be compared. Rows with no prediction
    or no label are left out.

    Parameters
    ----------
    delay : int, default=0
        How many rows late each label arrives. Give ``TimeSeriesSplit`` the same number as its
        ``gap``. For a combiner, set the combiner's own `delay` instead.
    block_size : int, default=1
        How many rows are predicted at once.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
    >>> from skaggregate import OnlineExpertAggregator, prequential_scorer
    >>> forecasts, y = [[0.0, 1.0]] * 200, [0.0] * 120 + [1.0] * 80
    >>> search = GridSearchCV(
    ...     OnlineExpertAggregator(),
    ...     {"rule": ["meta-care", "tracking"]},
    ...     scoring=prequential_scorer(),
    ...     cv=TimeSeriesSplit(3),
    ... )
    >>> search.fit(forecasts, y).best_params_
    {'rule': 'tracking'}
    """

    delay: int = 0
    block_size: int = 1

    def __post_init__(self) -> None:
        check_count("delay", self.delay, least=0)
        check_count("block_size", self.block_size, least=1)

    def __call__(
        self,
        estimator: OnlineExpertAggregator | Pipeline | Combiner,
        X: Features,
        y: Values,
        sample_weight: Values | None = None,
    ) -> float:
        if isinstance(estimator, Combiner):
            return -served_loss(estimator, X, y, sample_weight=sample_weight, **vars(self))
        pipeline, aggregator = split_pipeline(estimator)
        twin = copy.copy(aggregator)  # it shares only the models that it never trains
        if pipeline:
            pipeline = pipeline._with_own_transformers()
        replay = Replayer(twin, pipeline, X, y, self.delay, self.block_size, sample_weight, None)
        replay.run(progress=False)
        return -replay.mean_loss()


def split_pipeline(estimator: Any) -> tuple[OnlinePipeline | None, OnlineExpertAggregator]:
    last = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    if not isinstance(last, OnlineExpertAggregator):
        raise TypeError(
            "estimator must be an OnlineExpertAggregator, a pipeline that ends in one, a "
            f"ForecastCombiner or a QuantileCombiner, got {type(last).__name__}."
        )
    return (None if last is estimator else OnlinePipeline._of(estimator)), last


def _warn_of_fitted_steps(pipeline: OnlinePipeline) -> None:
    """A plain pipeline does not record whether its steps came fitted, or were fitted with it."""
    if names := list(pipeline._fitted_transformers()):
        _warn(
            f"This pipeline has been fitted, and the backtest keeps its step {shortlist(names)} as "
            "it is. If that was fitted on these rows, the scores are too good: pass "
            "clone(pipeline). If it was fitted on earlier rows, wrap it in FrozenEstimator."
        )


def _open_with_present_experts(twin: OnlineExpertAggregator, live: Stream | None) -> None:
    """Start the clone's stream with the experts that `add_expert` and `remove_expert` have left."""
    if live is None or live.pool is None or live.settings.models is None:
        return
    first_names = list(live.settings.models)
    if live.given_names == first_names and not live.removals:
        return
    settings = twin._current(None).settings
    if list(settings.models or ()) != first_names:  # the parameter has been set anew since
        return
    first = {name: m for name, m in (settings.models or {}).items() if name not in live.removals}
    present = {name: model for name, model in live.pool.models.items() if model is not None}
    trained = [name for name in live.pool.learners() if name not in first]
    if trained and settings.training == ONLINE:
        _warn(
            f"Expert {shortlist(trained)} was added mid-stream, and enters the backtest as "
            "it has been trained since. If that was on these rows, its scores are too good: "
            "backtest a new aggregator of the untrained models instead."
        )
    copies = dict(zip(first_names, count_copies(settings.prior, first_names), strict=True))
    usual = np.median(list(copies.values()))
    models = {name: first.get(name, model) for name, model in present.items()}
    prior = [copies.get(name, usual) for name in models]
    twin._stream = Stream.open(replace(settings, models=models, prior=prior))
