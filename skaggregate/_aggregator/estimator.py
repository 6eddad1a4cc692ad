"""The estimator, which only wires the parts together."""

from collections.abc import Callable, Sequence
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
from .._input.table import count_rows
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

    The models are called experts. The prediction for a row is the weighted average of their
    forecasts, and the row's label then moves the weights. The aggregator is a classifier if `loss`
    is a classification loss. If the loss does not settle it, the experts do, and by default it is a
    regressor.

    The guarantee and ``regret_`` assume that each label arrives before the next row is predicted.
    If you predict many rows before you learn from them, use :meth:`issue` and
    :meth:`partial_fit_issued`, which count what you really served.

    Of the parameters, `combine`, `on_error`, `random_state` and `n_jobs` may be changed in the
    middle of a stream. Any other change needs a new ``fit``. A parameter that would have no effect
    gets a warning.

    Parameters
    ----------
    experts : list of models, list of (name, model), dict or None, default=None
        A model has ``predict`` or ``predict_proba``, or is a function of X. An expert whose
        forecast is NaN or infinite is *asleep* on that row, which means that the others share its
        weight.

        With None, X holds the forecasts, with a column for each expert. For two classes that is the
        probability of ``classes_[1]``. For more classes or several outputs, X has the shape (rows,
        experts, classes or outputs). A column that is later renamed, moved or missing is an error.

        If an expert returns a pandas object, its rows are put in the order of X's index, and its
        columns in the order of y's, unless they are labelled just 0, 1, 2 and so on. The rows of y
        are always matched by position. Probabilities must sum to within 0.05 of 1, and a classifier
        without ``predict_proba`` puts all of its probability on one label.

        A grid search can swap one frozen expert for another, but cannot change its parameters. Wrap
        each fitted model in the grid in ``FrozenEstimator``. Wrappers such as ``VotingClassifier``
        renumber the labels, so frozen classifiers under them must be fitted on the labels 0, 1, 2
        and so on.
    rule : str or Rule, default="meta-care"
        How losses become weights: "meta-care", "ftrl-care", "hedge", "adahedge", "prod", "ml-prod",
        "ml-poly", "boa", "fixed-share", "leader", "tracking", or an object from
        :mod:`skaggregate.rules`.
    c_hedge, c_care1, c_care2, c_meta : float, default=1.0
        The constants of the first three rules; see :class:`~skaggregate.rules.MetaCARE`. A rule
        object has its own constants, which a grid search can set as ``rule__NAME``.
    loss : str, Loss or callable, default="auto"
        "squared_error" (the default for regression), "absolute_error",
        "absolute_percentage_error", "brier" (the default for classification), "log_loss",
        "zero_one", an object from :mod:`skaggregate.losses`, or ``f(y_true, y_pred)`` that returns
        a loss for each row. For classification, ``f`` gets the labels' positions in ``classes_``,
        and probabilities.
    loss_bound : float, "adaptive" or "auto", default="auto"
        With a number B, the weights learn from ``min(loss, B) / B``, as in the theorems. Clipped
        losses are counted in ``n_clipped_``, and the first gives a warning. Reported losses are
        never clipped. "adaptive" learns the scale from the stream. "auto" is the loss's own bound
        if it has one and `linearize` is off, and otherwise "adaptive".

        With sample weights, a number bounds the weighted loss, so set 5 for the Brier loss with
        weights up to 5. Without a number, only the ratios of the sample weights matter. That is
        our extension, and has no theorem.
    prior : sequence, dict or None, default=None
        Positive starting weights. Expert i stands for ``prior[i] / min(prior)`` identical experts.
    linearize : bool, default=False
        Learn from the gradient of the loss, so as to compete with the best blend of the experts
        and not only with the best single one. Every built-in loss but "zero_one" has a gradient.
    combine : {"average", "median", "leader", "sample"}, default="average"
        Predict the weighted average, the weighted median, the forecast of the expert with the most
        weight, or that of an expert drawn by weight for each row. The median is for regression
        only, and lies midway if two values split the weight evenly. If several experts share the
        most weight, "leader" takes the first. It predicts a classifier's most probable class, so if
        the classifier has a tuned threshold, pass ``model.predict`` as the expert.
    expert_training : {"frozen", "holdout", "online"}, default="frozen"
        "frozen" only asks the experts to predict. "holdout" fits clones on the first rows of the
        first batch, learns the weights from the rest, and never trains the clones again. "online"
        has copies forecast each batch and then ``partial_fit`` on it, so the size of the batches
        matters, and an unfitted expert is asleep for its first one. A pipeline then learns as an
        :class:`OnlinePipeline` does. Functions and ``FrozenEstimator`` are never trained.
    holdout_size : float, default=0.5
        The share of the first batch that "holdout" keeps for learning the weights. For
        classification, that share is taken from each class.
    n_jobs : int or None, default=None
        How many experts to call at once, in threads.
    random_state : int, RandomState or None, default=None
        Seeds ``combine="sample"``. A row's draw depends on the seed and its place in the stream.
    on_error : {"raise", "sleep"}, default="raise"
        What happens when an expert raises an exception. With "sleep", it sleeps on all the rows of
        that call, or is not trained on them, and its first failure gives a ``BrokenExpertWarning``.
        An answer of the wrong shape or type is always an error.
    confidence : float or None, default=None
        A level such as 0.95 turns on ``contenders_``, and changes no prediction. Every pair of
        experts is then compared, so time and memory grow with the square of their number, which may
        be 5,000 at most.
    stack : bool, default=False
        Add one more expert, which learns the outcome from the other experts' forecasts and the
        columns of X. It can correct an error that they share, learn which of them suits which
        rows, and so beat them all. It comes last, is named "stack", and starts with half of the
        weight. The rule weighs it like any expert, so the guarantee against each of yours still
        holds.

        If labels arrive late or in batches, use :meth:`issue`. ``partial_fit`` scores the stack as
        if each label had come at once, and would trust it more than it has earned. ``fit`` warns
        if the rows are sorted by y, since the stack would learn that order.

        The stack starts as the plain mean and stores no rows. Neither the units of a feature nor
        the way in which rows are cut into calls changes what it learns. For numbers it learns the
        mean, or the quantile that an absolute or pinball loss rewards. Its forecast stays within
        the range of the past outcomes and the row's forecasts, and it ignores a forecast that lies
        ten times further out. With a stack, the adaptive loss bound can also recover from an
        extreme outcome in the first ten rows.

        It handles classification and single-output regression, with at most 500 experts and 500
        classes. It reads every expert, so ``combine="leader"`` saves no calls, and it cannot be
        removed from a running stream.
    stack_features : "auto", None or list, default="auto"
        The columns of X that the stack may use: a list of names or positions, None for none, or
        "auto". ``stack_features_`` lists those that were taken. A feature is put to use once it
        shows a clear correlation with the forecasts or their errors. At most 64 are used, of which
        48 may be numbers, and each category counts as one. A stack with features cannot learn
        through :meth:`partial_fit_forecasts`, which has no X.

        "auto" takes numbers, booleans and categories. It leaves out dates, numbers that only ever
        rise or fall, text of which fewer than half the values are repeats, and a column that
        looks like a copy of y in any units or coding. It takes about 50 rows to recognise such a
        copy. You then get a warning, even if you listed the column yourself. "auto" takes nothing
        if X holds stored forecasts, or is raw text, sparse or wider than 256 columns. If the rows
        are dicts, the columns are the first row's keys.

        Numbers may come as text, with a decimal point or a decimal comma. The comma in "1,234" is
        ambiguous. Unless the other rows of the call settle it, it is read as a thousands separator,
        with a warning. A missing number, or a word in a column of numbers, is replaced by the
        column's mean, and the stack can also learn from the fact that it is missing. Letter case
        and extra spaces make no difference to a category. Numbers are categories if their column
        has a categorical type or a name like ``shop_id``. Whole numbers that come as text are tried
        both as amounts and as categories.
    budget : int or None, default=None
        The most experts to call for each row. It must be at least 2. The others sleep on that row,
        and are not trained on it. Every expert is called until 200 labels have been learned. The
        choice is then made, and made again at the 256th label and at every 32nd after it. It
        depends only on the labels learned, and not on calls to ``predict``. With frozen experts, it
        does not depend on the size of the batches either. ``called_`` names the present choice.

        The method is ours, and has no guarantee. It needs models and not stored forecasts, and
        cannot be used with `stack`.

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
    ...     record = agg.issue(X[start : start + 20])
    ...     agg = agg.partial_fit_issued(record, y[start : start + 20])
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

        Parameters
        ----------
        X : array-like, DataFrame, sparse matrix or list
            Whatever the experts take, or their stored forecasts.
        y : array-like of shape (n_rows,) or (n_rows, n_outputs)
            The labels, matched to the rows by position.
        sample_weight : array-like of shape (n_rows,), default=None
            As in :meth:`partial_fit`.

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

        Parameters
        ----------
        X : array-like, DataFrame, sparse matrix or list
            Whatever the experts take, or their stored forecasts.
        y : array-like of shape (n_rows,) or (n_rows, n_outputs)
            The labels, matched to X by position. You are warned if a pandas index suggests another
            order, or holds dates that run backwards.
        classes : array-like, default=None
            Any labels that are not in the experts' ``classes_``. If you omit it and no expert has
            ``classes_``, the classes are those in the first batch's y, and any other label in a
            later batch is an error.
        sample_weight : array-like of shape (n_rows,), default=None
            Multiplies each row's losses, in learning and in all that is reported, and 0 skips the
            row. That is not the same as repeating the row; see also `loss_bound`. An expert that is
            being trained gets the sample weights if it accepts them or, under metadata routing, if
            it requests them. Otherwise it is trained without weights, on the rows that are not
            skipped.

        Returns
        -------
        self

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

        This method has no X, so it cannot train online experts, which gives a warning, or a stack
        that uses features, which is an error. :meth:`partial_fit_issued` can do both, and matches
        the experts by name and not by position.

        Parameters
        ----------
        forecasts : array-like
            What :meth:`predict_experts` returned for the rows.
        y : array-like of shape (n_rows,) or (n_rows, n_outputs)
            The labels, matched to the rows by position.
        sample_weight : array-like of shape (n_rows,), default=None
            As in :meth:`partial_fit`.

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

        It calls each expert once, and changes nothing. Where every expert is asleep or has yet to
        be trained, it does not raise an error, but predicts NaN, or None among text labels.

        Parameters
        ----------
        X : array-like, DataFrame, sparse matrix or list
            Whatever the experts take, or their stored forecasts.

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

        The experts are not asked to predict again, but online experts are trained. ``regret_``
        counts the predictions that were served. Experts are matched by name. One that was added
        since sleeps on these rows, even if it has the name of one that was removed. A record that
        is given twice is learned from twice.

        Parameters
        ----------
        record : IssuedRecord
            What :meth:`issue` returned, or some of its rows.
        y : array-like of shape (n_rows,) or (n_rows, n_outputs)
            The labels, matched to the rows by position.
        sample_weight : array-like of shape (n_rows,), default=None
            As in :meth:`partial_fit`.
        classes : array-like, default=None
            As in :meth:`partial_fit`.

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

        Under ``combine="leader"`` it calls only the expert with the most weight, and the next one
        if the first is asleep on some row. Under "sample" it calls those drawn, and the others only
        if one of those sleeps. An expert that is called gets all of X. With a stack, all are
        called.

        Parameters
        ----------
        X : array-like, DataFrame, sparse matrix or list
            Whatever the experts take, or their stored forecasts.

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

        Parameters
        ----------
        X : array-like, DataFrame, sparse matrix or list
            Whatever the experts take, or their stored forecasts.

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

        Parameters
        ----------
        X : array-like, DataFrame, sparse matrix or list
            Whatever the experts take, or their stored forecasts.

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

        Parameters
        ----------
        X : array-like, DataFrame, sparse matrix or list
            Whatever the experts take, or their stored forecasts.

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
        "forest_yes".

        Parameters
        ----------
        input_features : array-like of str, default=None
            It is only checked against the columns seen so far.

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
        """Return the weight that the stack gives each of your experts on each row.

        It needs ``stack=True``. The stack blends the experts with these weights, and then corrects
        the blend. Each row sums to 1, and an expert with no forecast has 0.

        Parameters
        ----------
        X : array-like, DataFrame, sparse matrix or list
            Whatever the experts take, or their stored forecasts.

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

        Parameters
        ----------
        X : array-like, DataFrame, sparse matrix or list
            Whatever the experts take, or their stored forecasts.
        y : array-like of shape (n_rows,) or (n_rows, n_outputs)
            The labels, matched to the rows by position.
        sample_weight : array-like of shape (n_rows,), default=None
            Each row's weight in the score.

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
        """Add an expert in the middle of a stream.

        The others keep their relative weights, as nearly as the rule allows. The change lasts for
        this stream only: ``fit`` and ``clone`` start from the `experts` parameter again.

        Parameters
        ----------
        name : str
            A name that no other expert has.
        model : model, function or None, default=None
            The new expert. If X holds the forecasts, leave this as None, and give X a new last
            column from now on.
        share : float or None, default=None
            Its starting weight, between 0 and 1. By default it is 1 / (N + 1), where N is the
            number of experts so far.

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

        Parameters
        ----------
        name : str
            One of ``expert_names_``.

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

    def _warn_if_predicted(self, X: Features, features_of: Callable[[Features], Features]) -> None:
        """For a pipeline, before its transformers learn from X."""
        if self._stream and self._stream.predicted.could_warn(count_rows(X) or 0):
            learning.warn_if_predicted(self._stream, features_of(X))

    def _with_pool(self) -> Stream:
        if self.experts is None:
            self._started()  # only data can tell what the experts are
        return self._current(None)
