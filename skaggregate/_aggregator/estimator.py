"""The estimator, which only wires the parts together."""

from contextlib import suppress
from operator import is_
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.metaestimators import available_if

from .._engine.jit import Array
from .._experts.pool import ONLINE
from .._input.index import follow_dates, warn_if_y_is_reordered
from .._input.tasks import CLASSIFICATION
from .._input.weights import refuse_all_zeros, take_sample_weight
from .._saving import check_format, pack, unpack
from ..exceptions import NoForecastWarning, _warn
from . import predicting, saving
from .batch import read_batch_of_forecasts
from .fitted import FittedAttributes
from .issuing.issue import issue
from .issuing.reading import issue_in, read_record
from .issuing.record import IssuedRecord
from .learning import learn, learn_batch
from .membership import with_expert, without_expert
from .settings import Settings, infer_task, read_parameters
from .sklearn_protocol import SklearnProtocols
from .stacking import names_before_stack, warn_if_sorted_by_outcome
from .stream import Stream

_NOT_SAVED = "_stream", "_last_date"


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


class OnlineExpertAggregator(FittedAttributes, SklearnProtocols):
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

    __metadata_request__fit: ClassVar = {"sample_weight": None}
    _last_date: Any = None  # in the index of the latest batch, to notice one that goes back

    def __init__(
        self,
        experts: Any = None,
        *,
        rule: Any = "meta-care",
        c_hedge: float = 1.0,
        c_care1: float = 1.0,
        c_care2: float = 1.0,
        c_meta: float = 1.0,
        loss: Any = "auto",
        loss_bound: float | str = "auto",
        prior: Any = None,
        linearize: bool = False,
        combine: str = "average",
        expert_training: str = "frozen",
        holdout_size: float = 0.5,
        n_jobs: int | None = None,
        random_state: Any = None,
        on_error: str = "raise",
        confidence: float | None = None,
        stack: bool = False,
        stack_features: Any = "auto",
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

    def fit(self, X: Any, y: Any, **fit_params: Any) -> Self:
        """Start afresh, then learn from the rows in order.

        It takes ``sample_weight`` as a keyword, as :meth:`partial_fit` does.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> OnlineExpertAggregator().fit([[1.0, 3.0], [2.0, 4.0]], [1.0, 2.0]).best_expert_
        'x0'
        """
        sample_weight = take_sample_weight("fit", fit_params)
        refuse_all_zeros("fit", sample_weight)
        start = Stream.open(Settings.resolve(read_parameters(self)), X)
        stream = learn(start, X, y, sample_weight=sample_weight)
        if start.settings.stacks:
            warn_if_sorted_by_outcome(y)
        if start.settings.training == ONLINE and not stream.game.n_rounds:
            _warn(
                "The experts were not trained yet, so fit trained them on this batch and left the "
                "weights at the prior. Use partial_fit on smaller batches to learn the weights.",
                NoForecastWarning,
            )
        self._last_date = follow_dates(X, y, None)
        self._stream = stream
        return self

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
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
        last_date = follow_dates(X, y, self._last_date)
        self._stream = learn(self._current(X), X, y, classes, sample_weight)
        self._last_date = last_date
        return self

    def partial_fit_forecasts(self, forecasts: Any, y: Any, sample_weight: Any = None) -> Self:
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
        names = None
        if self.stack and self.experts is None and self._stream is None:
            names = names_before_stack(forecasts, infer_task(self.loss, None))
        stream = self._current(forecasts, names)
        batch = read_batch_of_forecasts(stream, forecasts, y, sample_weight)
        if stream.settings.training == ONLINE:
            _warn(
                "partial_fit_forecasts has no X, so it does not train the online experts. Use "
                "issue(X) and then partial_fit_issued(record, y)."
            )
        self._stream = learn_batch(stream, batch)
        return self

    def issue(self, X: Any) -> IssuedRecord:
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
        return IssuedRecord(issue(self._current(X), X))

    def partial_fit_issued(
        self, record: IssuedRecord, y: Any, sample_weight: Any = None, *, classes: Any = None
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
        stream = self._current(None, names=issue_in(record).given_names)
        batch = read_record(stream, record, y, classes=classes, sample_weight=sample_weight)
        self._stream = learn_batch(stream, batch)
        return self

    def predict(self, X: Any) -> np.ndarray:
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
    def predict_proba(self, X: Any) -> Array:
        """Return probabilities in the order of ``classes_``; NaN where every expert is asleep.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> OnlineExpertAggregator(loss="brier").predict_proba([[0.9, 0.5]])
        array([[0.3, 0.7]])
        """
        return predicting.predict_proba(self._current(X), X)

    def predict_experts(self, X: Any) -> Array:
        """Return each expert's forecasts, to keep for :meth:`partial_fit_forecasts`.

        The shape is (rows, experts), with a last axis for the classes or for several outputs.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> agg = OnlineExpertAggregator([lambda X: [1.0], lambda X: [5.0]])
        >>> agg.predict_experts([[0.0]])
        array([[1., 5.]])
        """
        return predicting.predict_experts(self._current(X), X)

    @available_if(_stacks)
    def stack_weights(self, X: Any) -> pd.DataFrame:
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

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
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

    def add_expert(self, name: str, model: Any = None, share: float | None = None) -> Self:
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
        self._stream = without_expert(self._with_pool(), name)
        return self

    def _current(self, X: Any, names: list[str] | None = None) -> Stream:
        """The stream so far under the present parameters, or a new one. It stores nothing."""
        stream = self._stream
        values = read_parameters(self)
        if stream is None:
            return Stream.open(Settings.resolve(values), X, names)
        if all(map(is_, values, stream.settings.values)):  # no parameter was set since
            return stream
        return stream.under(stream.settings.follow(values))

    def _with_pool(self) -> Stream:
        if self.experts is None:
            self._started()  # only data can tell what the experts are
        return self._current(None)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name not in _NOT_SAVED}
        stream = self._stream and saving.dump(self._stream)
        return pack(state | {"_format_version": saving.FORMAT, "_saved_stream": stream})

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format("aggregator", state["_format_version"], saving.FORMAT)
        state = dict(unpack(state))
        state = saving.upgrade(state, state.pop("_format_version"))
        saved = state.pop("_saved_stream")
        self.__dict__.update(state)
        if saved is not None:
            self._stream = saving.load(saved)
            # Unpickling parts equal numbers, which would make each call compare them by value.
            with suppress(ValueError):
                self._stream = self._current(None)
