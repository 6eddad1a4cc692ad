"""The estimator, which only wires the parts together."""

from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.metaestimators import available_if

from .._engine.jit import Array
from .._experts.pool import ONLINE
from .._game.notices import warn_of_gaps
from .._input.order import follow_dates, warn_if_y_is_reordered
from .._input.outcomes import CLASSIFICATION, refuse_all_zeros
from .._types import ColumnName, Expert, Experts, Features, Prior, Seed, Values
from ..exceptions import NoForecastWarning, _warn
from ..losses import LossBound, LossLike
from ..rules._names import RuleLike
from . import learning, predicting
from .base import AggregatorBase
from .membership import with_expert, without_expert
from .record import IssuedRecord, issue_in
from .settings import Settings, infer_task, read_parameters
from .stream import Stream


def _is_classifier(aggregator: "OnlineExpertAggregator") -> bool:
    stream = aggregator._stream
    same_experts = stream and stream.settings.given("experts") is aggregator.experts
    if stream and same_experts and stream.schema.classes is not None:
        return True  # saves reading every expert's tags on each call
    return infer_task(aggregator.loss, aggregator.experts) == CLASSIFICATION


def _stacks(aggregator: "OnlineExpertAggregator") -> bool:
    if not aggregator.stack:
        raise AttributeError("stack_weights needs stack=True.")
    return True


class OnlineExpertAggregator(TransformerMixin, AggregatorBase):
    """Combine models on a stream, and predict nearly as well as the best of them.

    Each row is one round: the experts forecast, their weighted forecasts are the prediction, and
    the outcome moves the weights. It is a classifier or a regressor according to `loss` if that is
    given, else according to the experts, else a regressor.

    The guarantee and ``regret_`` assume an update after every row. ``partial_fit`` scores each row
    with the weights that the rows before it have left, whereas ``predict`` gives a whole batch the
    same weights. So if you predict many rows before you learn from them, the predictions that you
    served can have far more regret than ``regret_``. With :meth:`issue` and
    :meth:`partial_fit_issued` it counts what was served, as does a :func:`backtest`.

    Parameters
    ----------
    experts : list of models, list of (name, model), dict or None, default=None
        A model has ``predict`` or ``predict_proba``, or is a callable. With None, X holds the
        forecasts, a column per expert: for two classes the probability of ``classes_[1]``, and for
        more classes or outputs an array of shape (rows, experts, classes or outputs). A NaN
        forecast means that the expert is asleep. A pandas answer is put in the order of X's index,
        and a frame of several outputs in the order of y's columns. y's rows match by position.
    rule : str or Rule, default="meta-care"
        "meta-care", "ftrl-care", "hedge", "adahedge", "prod", "ml-prod", "ml-poly", "boa",
        "fixed-share", "leader", "tracking", or an object from :mod:`skaggregate.rules`.
    c_hedge, c_care1, c_care2, c_meta : float, default=1.0
        The constants of the first three named rules; see :class:`~skaggregate.rules.MetaCARE`.
        A rule object carries its own, reached as ``rule__NAME``.
    loss : str, Loss or callable, default="auto"
        "squared_error" (the default for regression), "absolute_error",
        "absolute_percentage_error", "brier" (the default for classification), "log_loss",
        "zero_one", an object from :mod:`skaggregate.losses`, or ``f(y_true, y_pred)`` that returns
        a loss per row. For classification, ``f`` gets positions in ``classes_`` and probabilities.
    loss_bound : float, "adaptive" or "auto", default="auto"
        With a number B the rule sees ``min(loss, B) / B``, which is the setting of the theorems;
        clipping is counted in ``n_clipped_`` and warned of once. "adaptive" learns the scale from
        the stream. "auto" is the loss's own bound if it has one and nothing is linearised, else
        "adaptive". With sample weights, a number bounds the weighted loss, and the theorems hold
        for the weighted regret. Otherwise only the weights' ratios matter and none is clipped,
        which is our extension and has no theorem.
    prior : sequence, dict or None, default=None
        Positive starting weights. Expert i stands for ``prior[i] / min(prior)`` identical experts.
    linearize : bool, default=False
        Learn from the loss's gradient, to compete with the best blend of experts and not only the
        best single one.
    combine : {"average", "median", "leader", "sample"}, default="average"
        Predict the weighted average, the weighted median (for regression only), the heaviest
        expert's forecast, or that of an expert drawn by weight for each row. With the last two,
        ``predict`` calls only the experts on whom the result depends.
    expert_training : {"frozen", "holdout", "online"}, default="frozen"
        "frozen" only asks the experts to predict. "holdout" fits clones on the first rows of the
        first batch and weighs them on the rest. "online" has copies forecast each batch and then
        ``partial_fit`` on it. Callables and each ``FrozenEstimator`` are never trained.
    holdout_size : float, default=0.5
        The share of rows that "holdout" weighs on; for classification, of each class.
    n_jobs : int or None, default=None
        How many experts to call at once, in threads.
    random_state : int, RandomState or None, default=None
        Seeds ``combine="sample"``. A row's draw depends on the seed and its place in the stream.
    on_error : {"raise", "sleep"}, default="raise"
        What an expert's exception does. With "sleep", the expert sleeps on all the rows of that
        call, or is not trained on them, and its first failure gives a ``BrokenExpertWarning``. An
        answer of the wrong shape or type is always an error.
    confidence : float or None, default=None
        A level such as 0.95 turns on ``contenders_``, and changes no prediction. Every pair of the
        N experts is then followed, which takes O(N²) memory, and as much time for each row.
    stack : bool, default=False
        Add one more expert, last and named "stack", with half the prior. It learns the outcome
        online from the others' forecasts and the row's features, so it can recalibrate them, see
        which of them knows a row, and beat them all. The rule weighs it like any expert, so the
        guarantee against each of yours still holds. It serves classes or a single output.
        If outcomes come late or in batches, use :meth:`issue`: ``partial_fit`` judges the stack as
        if each had come at once, and would trust it more than it has earned.
    stack_features : "auto", None or list, default="auto"
        The columns of X that the stack may use. "auto" takes numbers, booleans and categories,
        and leaves out free text, ids and dates. With stored forecasts, or an X that is raw text,
        sparse or wider than 256 columns, it takes none, as does None. See ``stack_features_``.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.dummy import DummyRegressor
    >>> from sklearn.linear_model import LinearRegression
    >>> from skaggregate import OnlineExpertAggregator
    >>> X, y = load_diabetes(return_X_y=True)
    >>> models = {"mean": DummyRegressor(), "linear": LinearRegression()}
    >>> agg = OnlineExpertAggregator({k: m.fit(X[:100], y[:100]) for k, m in models.items()})
    >>> for start in range(100, 440, 20):
    ...     prediction = agg.predict(X[start : start + 20])
    ...     agg = agg.partial_fit(X[start : start + 20], y[start : start + 20])
    >>> agg.best_expert_, agg.weights_.round(2)
    ('linear', array([0., 1.]))
    """

    _n_shown: int | None = None  # the columns that predict_experts gave before there was a stream

    def __init__(
        self,
        experts: Experts | None = None,
        *,
        rule: RuleLike = "meta-care",
        c_hedge: float = 1.0,
        c_care1: float = 1.0,
        c_care2: float = 1.0,
        c_meta: float = 1.0,
        loss: LossLike = "auto",
        loss_bound: LossBound = "auto",
        prior: Prior | None = None,
        linearize: bool = False,
        combine: str = "average",
        expert_training: str = "frozen",
        holdout_size: float = 0.5,
        n_jobs: int | None = None,
        random_state: Seed = None,
        on_error: str = "raise",
        confidence: float | None = None,
        stack: bool = False,
        stack_features: Literal["auto"] | Sequence[ColumnName] | None = "auto",
        budget: int | None = None,
    ) -> None:
        self.experts = experts
        self.rule = rule
        self.c_hedge = c_hedge
        self.c_care1 = c_care1
        self.c_care2 = c_care2
        self.c_meta = c_meta
        self.loss = loss
        self.loss_bound = loss_bound
        self.prior = prior
        self.linearize = linearize
        self.combine = combine
        self.expert_training = expert_training
        self.holdout_size = holdout_size
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.on_error = on_error
        self.confidence = confidence
        self.stack = stack
        self.stack_features = stack_features
        self.budget = budget

    def fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        """Start afresh, then learn from the rows in order.

        `sample_weight` is as in :meth:`partial_fit`.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> OnlineExpertAggregator().fit([[1.0, 3.0], [2.0, 4.0]], [1.0, 2.0]).best_expert_
        'x0'
        """
        refuse_all_zeros("fit", sample_weight)
        start = Stream.open(Settings.resolve(read_parameters(self)), X)
        stream = learning.learn_rows(start, X, y, sample_weight=sample_weight)
        if start.settings.stacks:
            learning.warn_if_sorted_by_outcome(y)
        if start.settings.training == ONLINE and not stream.game.n_rounds:
            _warn(
                "The experts were not trained yet, so fit trained them on this batch and left the "
                "weights at the prior. Use partial_fit on smaller batches to learn the weights.",
                NoForecastWarning,
            )
        with self._lock:
            self._last_date = follow_dates(X, y, None)
            self._stream = stream
        return self

    def partial_fit(
        self,
        X: Features,
        y: Values,
        classes: ArrayLike | None = None,
        sample_weight: Values | None = None,
    ) -> Self:
        """Learn from more rows, in order. After an error, the weights and counters are as before.

        `classes` declares labels that the experts do not know.

        `sample_weight` multiplies each row's losses, for the rule and in all that is reported, and
        0 skips the row. It is not the same as repeating a row; see also `loss_bound`. An expert in
        training gets the weights if it takes them, as ``sample_weight`` or as river's ``w``, and is
        otherwise trained on the rows that are not skipped, all alike.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> agg = OnlineExpertAggregator(loss="brier")
        >>> agg.partial_fit([[0.9, 0.4]], ["yes"], classes=["no", "yes"]).weights_.round(2)
        array([0.6, 0.4])
        """
        with self._lock:
            last_date = follow_dates(X, y, self._last_date)
            self._stream = learning.learn_rows(self._current(X), X, y, classes, sample_weight)
            self._last_date = last_date
        return self

    def partial_fit_forecasts(
        self, forecasts: Values, y: Values, sample_weight: Values | None = None
    ) -> Self:
        """Learn from forecasts that :meth:`predict_experts` gave earlier, once y is known.

        The columns are matched to the experts by position, and online experts are not trained,
        which gives a warning. A stack that uses features is refused, as there is no X.
        :meth:`partial_fit_issued` has none of these limits.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> agg = OnlineExpertAggregator({"low": lambda X: [1.0], "high": lambda X: [5.0]})
        >>> issued = agg.predict_experts([[0.0]])
        >>> agg.partial_fit_forecasts(issued, [4.5]).best_expert_
        'high'
        """
        with self._lock:
            names = None
            if self.stack and self.experts is None and self._stream is None:
                task = infer_task(self.loss, None)
                names = learning.names_before_stack(forecasts, task, self._n_shown)
            stream = self._current(forecasts, names)
            learned = learning.learn_forecasts(stream, forecasts, y, sample_weight)
            if stream.settings.training == ONLINE:
                _warn(
                    "partial_fit_forecasts has no X, so it does not train the online experts. Use "
                    "issue(X) and then partial_fit_issued(record, y)."
                )
            self._stream = learned
        return self

    def issue(self, X: Features) -> IssuedRecord:
        """Predict, and return a record to learn from once the outcomes are known.

        It calls each expert once, and changes nothing. Unlike :meth:`predict` it has an answer
        where every expert sleeps or has yet to be trained online: NaN, or None among labels.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> record = OnlineExpertAggregator(loss="brier").issue([[0.9, 0.5]])
        >>> record.predictions, record.probabilities
        (array([1]), array([[0.3, 0.7]]))
        """
        return IssuedRecord(predicting.issue(self._current(X), X))

    def partial_fit_issued(
        self,
        record: IssuedRecord,
        y: Values,
        sample_weight: Values | None = None,
        *,
        classes: ArrayLike | None = None,
    ) -> Self:
        """Learn from a record that :meth:`issue` gave, at any later time and in any order.

        No expert is asked again, online experts are trained, and ``regret_`` counts the predictions
        that were served. Experts are matched by name. One that was added since sleeps on these
        rows, even if it has the name of one that was removed. A record that is given twice is
        learned from twice. The rest is as for :meth:`partial_fit`.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> agg = OnlineExpertAggregator()
        >>> record = agg.issue([[0.0, 10.0]] * 100)
        >>> agg = agg.partial_fit_issued(record[60:], [0.0] * 40)
        >>> agg.partial_fit_issued(record[:60], [0.0] * 60).regret_
        2500.0
        """
        issue = issue_in(record)
        with self._lock:
            stream = self._current(None, issue.form.given_names)
            self._stream = learning.learn_issue(stream, issue, y, classes, sample_weight)
        return self

    def predict(self, X: Features) -> np.ndarray:
        """Predict every row with the current weights, or with the prior before any outcome.

        Where every expert is asleep, a regressor predicts NaN and a classifier raises an error.

        Under ``combine="leader"`` it calls only the leader, and the next in line if that sleeps on
        some row. Under "sample" it calls those drawn, and any whose sleeping would change a draw.
        An expert that is called gets all of X. With a stack, all are called.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> OnlineExpertAggregator(prior=[3, 1]).predict([[10.0, 20.0]])
        array([12.5])
        """
        return predicting.predict(self._current(X), X)

    @available_if(_is_classifier)
    def predict_proba(self, X: Features) -> Array:
        """Return probabilities in the order of ``classes_``; NaN where every expert is asleep.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> OnlineExpertAggregator(loss="brier").predict_proba([[0.9, 0.5]])
        array([[0.3, 0.7]])
        """
        probabilities, _ = predicting.combine(self._current(X), X)
        return warn_of_gaps(probabilities)

    def predict_experts(self, X: Features) -> Array:
        """Return each expert's forecasts, to keep for :meth:`partial_fit_forecasts`.

        The shape is (rows, experts), with a last axis for the classes or for several outputs.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> agg = OnlineExpertAggregator([lambda X: [1.0], lambda X: [5.0]])
        >>> agg.predict_experts([[0.0]])
        array([[1., 5.]])
        """
        forecasts = predicting.predict_experts(self._current(X), X)
        if self.stack and self.experts is None and self._stream is None:
            self._n_shown = forecasts.shape[1]
        return forecasts

    def transform(self, X: Features) -> Array:
        """Return each expert's forecasts and, last, the combined one.

        This lets the aggregator be a middle step of a pipeline. For classification or several
        outputs, each has a column for every class or output. A missing forecast is NaN.

        Examples
        --------
        >>> import pandas as pd
        >>> from skaggregate import OnlineExpertAggregator
        >>> X = pd.DataFrame({"low": [1.0], "high": [3.0]})
        >>> OnlineExpertAggregator().fit(X, [2.0]).set_output(transform="pandas").transform(X)
           low  high  aggregate
        0  1.0   3.0        2.0
        """
        return predicting.transform(self._current(X), X)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Return the names of the columns of :meth:`transform`.

        They are the experts' names and "aggregate". A class or an output is appended, as in
        "forest_yes". `input_features` is only checked against the columns seen so far.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> agg = OnlineExpertAggregator(loss="brier").fit([[0.9], [0.2]], ["yes", "no"])
        >>> agg.get_feature_names_out().tolist()
        ['x0_no', 'x0_yes', 'aggregate_no', 'aggregate_yes']
        """
        return predicting.name_transformed(self._started(), input_features)

    @available_if(_stacks)
    def stack_weights(self, X: Features) -> pd.DataFrame:
        """Return how far the stack trusts each of your experts on each row. It needs `stack`.

        These are the weights of its first blend, before that is corrected. Each row sums to 1,
        and a sleeper has 0.

        Examples
        --------
        >>> import pandas as pd
        >>> from skaggregate import OnlineExpertAggregator
        >>> experts = {"low": lambda X: [1.0] * len(X), "high": lambda X: [5.0] * len(X)}
        >>> X = pd.DataFrame({"shop": ["small", "large"] * 100})
        >>> agg = OnlineExpertAggregator(experts, stack=True).fit(X, [1.0, 5.0] * 100)
        >>> agg.stack_weights(X[:2]).idxmax(axis=1).tolist()
        ['low', 'high']
        """
        return predicting.stack_weights(self._current(X), X)

    def score(self, X: Features, y: Values, sample_weight: Values | None = None) -> float:
        """Return the accuracy or R² of :meth:`predict`. It learns nothing from y.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> OnlineExpertAggregator().score([[0.0, 2.0], [1.0, 5.0]], [1.0, 3.0])
        1.0
        """
        warn_if_y_is_reordered(X, y)
        metric = accuracy_score if _is_classifier(self) else r2_score
        return float(metric(y, self.predict(X), sample_weight=sample_weight))

    def add_expert(
        self, name: str, model: Expert | None = None, share: float | None = None
    ) -> Self:
        """Add an expert with weight `share`, by default 1 / (N + 1).

        The others keep their relative weights, as nearly as the rule allows. If X holds the
        forecasts, leave `model` as None and give X a new last column from now on. The change lasts
        for this stream: ``fit`` and ``clone`` start from the `experts` parameter again.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> agg = OnlineExpertAggregator().fit([[1.0, 3.0]], [2.0])
        >>> agg.add_expert("new", share=0.2).weights_
        array([0.4, 0.4, 0.2])
        """
        with self._lock:
            self._stream = with_expert(self._with_pool(), name, model, share)
        return self

    def remove_expert(self, name: str) -> Self:
        """Remove an expert. The others keep their relative weights, as nearly as the rule allows.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> agg = OnlineExpertAggregator().fit([[1.0, 3.0, 7.0]], [2.0])
        >>> agg.remove_expert("x2").weights_
        array([0.5, 0.5])
        """
        with self._lock:
            self._stream = without_expert(self._with_pool(), name)
        return self

    def _with_pool(self) -> Stream:
        if self.experts is None:
            self._started()  # only data can tell what the experts are
        return self._current(None)
