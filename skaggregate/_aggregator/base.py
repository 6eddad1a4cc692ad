"""What the aggregator shows of itself: learned attributes, parameters, tags and its saved form."""

import copy
from collections.abc import Callable
from contextlib import suppress
from itertools import compress
from operator import is_
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils import ClassifierTags, RegressorTags, Tags

from .._engine.jit import Array
from .._experts.ensemble import EnsembleOfExperts
from .._experts.models import is_trainable, is_unfitted, name_experts, with_models
from .._experts.pool import FROZEN, HOLDOUT, ONLINE, RAISE, Pool
from .._game.standings import Standings
from .._game.terms import Scorer
from .._input.outcomes import CLASSIFICATION, merge_classes
from .._saving import SavedForm
from .._stack.features import AUTO
from .._stack.upgrade import upgrade_stack
from .settings import (
    LATER_PARAMETERS,
    PARAMETERS,
    Settings,
    infer_task,
    read_parameters,
    takes_several_outputs,
)
from .stream import Stream


def _adding(parameters: SavedForm, entries: SavedForm) -> Callable[[SavedForm], SavedForm]:
    """The upgrade that adds parameters and entries of the stream, with harmless values."""

    def upgrade(saved: SavedForm) -> SavedForm:
        stream = saved["_saved_stream"]
        if stream is not None:
            stream = entries | stream | {"parameters": parameters | stream["parameters"]}
        return parameters | saved | {"_saved_stream": stream}

    return upgrade


def _to_format_4(saved: SavedForm) -> SavedForm:
    saved = _adding({"budget": None}, {"schedule": None})(saved)
    if (stream := saved["_saved_stream"]) and stream["stack"]:
        stream["stack"] = upgrade_stack(stream["stack"])
    return saved


def _has_params(value: Any) -> bool:
    return hasattr(value, "get_params") and not isinstance(value, type)


def _is_model(value: Any) -> bool:
    return callable(value) or hasattr(value, "predict") or hasattr(value, "fit")


def _differing(target: Any, params: dict[str, Any]) -> dict[str, Any]:
    current = target.get_params()
    return {
        key: value
        for key, value in params.items()
        if key not in current
        or not (
            value is current[key]
            or (isinstance(value, (str, int, float)) and value == current[key])
        )
    }


class AggregatorBase(EnsembleOfExperts[Stream]):
    loss: Any
    expert_training: str
    stack: bool
    _stream: Stream | None = None
    _last_date: Any = None  # in the index of the latest batch, to notice one that goes back

    _UPGRADES = (
        _adding(
            {"on_error": RAISE, "confidence": None},
            {"output_labels": None, "contest": None, "weighted_rounds": None, "removals": {}},
        ),
        _adding({"stack": False, "stack_features": AUTO}, {"stack": None}),
        _to_format_4,
    )

    def _current(self, X: Any, names: list[str] | None = None) -> Stream:
        """The stream so far under the present parameters, or a new one. It stores nothing."""
        stream = self._stream
        values = read_parameters(self)
        if stream is None:
            return Stream.open(Settings.resolve(values), X, names)
        if all(map(is_, values, stream.settings.values)):  # no parameter was set since
            return stream
        return stream.under(stream.settings.follow(values))

    def _learned(self) -> Stream | None:
        return self._stream

    def _columns_in(self) -> tuple[int | None, list[Any] | None]:
        columns = self._started().schema.columns
        if columns is None:
            return None, None
        return columns.count, columns.labels

    @property
    def weights_(self) -> Array:
        """The experts' weights for the next round. They sum to 1."""
        return self._started().game.weights

    @property
    def expert_names_(self) -> list[str]:
        """The experts' names, in the order of the weights."""
        return list(self._started().game.names)

    @property
    def experts_(self) -> list[Any] | None:
        """The models, without the stack, or None if X holds the forecasts.

        Frozen experts are your own objects, and trained experts are copies of them.
        """
        pool = self._started().pool
        if pool is None:
            return None
        return list(pool.models.values())

    @property
    def best_expert_(self) -> str | None:
        """The name of the expert with the least loss so far, or None until one has been scored.

        When an expert misses a row, its total is adjusted so that it stays just as far ahead of, or
        behind, the best of the experts that did forecast. So it neither gains nor loses by missing
        rows. A backtest estimates the loss of missed rows in another way, and may name another
        expert.
        """
        game = self._started().game
        best = Standings(game).best if game.n_rounds else None
        return None if best is None else game.names[best]

    @property
    def called_(self) -> list[str]:
        """The names of the experts that the next rows go to: all, unless there is a `budget`."""
        stream = self._started()
        called = stream.called()
        return list(stream.given_names if called is None else compress(stream.given_names, called))

    @property
    def contenders_(self) -> list[str]:
        """The names of the experts not shown to be worse than another. It needs `confidence`.

        You may read it as often as you like. With probability `confidence`, an expert is only ever
        left out if another had a lower expected loss on the rows that both have forecast. That
        probability covers all pairs of experts at once, and a tenth of the allowed error is
        reserved for experts that are added later.

        The probability is exact if the loss is bounded, as those for classification are, and
        `loss_bound` is large enough for any sample weights. Otherwise it is asymptotic; see
        :func:`compare`.

        The list describes the rows so far, so an expert returns to it if it catches up, or if those
        that beat it are removed. Each row is treated as new evidence. If forecasts are made many
        rows ahead, their errors are correlated, and luck can be mistaken for a lead. In that case,
        use :meth:`BacktestResult.compare`.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> agg = OnlineExpertAggregator(loss="brier", confidence=0.95)
        >>> forecasts, y = [[0.9, 0.8, 0.5], [0.2, 0.1, 0.5]], [1, 0]
        >>> agg.fit(forecasts, y).contenders_
        ['x0', 'x1', 'x2']
        >>> agg.partial_fit(forecasts * 50, y * 50).contenders_
        ['x0', 'x1']
        """
        stream = self._started()
        if (contenders := stream.contenders()) is None:
            raise AttributeError(
                "contenders_ exists only if the stream began with a level such as confidence=0.95."
            )
        return list(compress(stream.game.names, contenders))

    @property
    def cumulative_losses_(self) -> Array:
        """Each expert's total loss. On a row that it missed, it gets the others' weighted mean."""
        return Standings(self._started().game).cumulative_losses

    @property
    def regret_(self) -> float:
        """The loss of our predictions minus the best expert's, over the rounds it was awake.

        ``partial_fit`` assumes an update after every row, so this is not the regret of a batch that
        was predicted at once. ``partial_fit_issued`` counts the predictions that were served.
        """
        standings = Standings(self._started().game)
        best = standings.best
        return 0.0 if best is None else float(standings.regrets[best])

    @property
    def n_rounds_(self) -> int:
        """The number of rows learned from. Rows of weight 0, or with no forecast, do not count."""
        return self._started().game.n_rounds

    @property
    def n_clipped_(self) -> int:
        """How many of the experts' losses were above a fixed ``loss_bound``."""
        return self._started().game.n_clipped

    @property
    def classes_(self) -> np.ndarray:
        """The sorted labels. Frozen classifiers supply them before any data arrives."""
        classes = None if self._stream is None else self._stream.schema.classes
        if classes is None and self.expert_training == FROZEN:
            pool = self._stream.pool if self._stream else None
            pool = pool or Pool(dict(name_experts(self.experts)), frozenset())
            classes = merge_classes(pool.known_labels())
        if classes is None:
            self._started()
            raise AttributeError("classes_ exists only for classification.")
        return classes.copy()

    @property
    def stack_features_(self) -> list[Any]:
        """The columns of X that the stack may use, by name or, for an array, by position.

        Counters and free text are recognised within ten rows, and a copy of y within about fifty.
        They are then left out of this list.
        """
        stream = self._started()
        if not stream.settings.stacks:
            raise AttributeError("stack_features_ exists only if the stream began with stack=True.")
        if stream.stack:
            return stream.stack.feature_names
        return []

    def summary(self) -> pd.DataFrame:
        """Return a row per expert, in the order of the weights.

        Returns
        -------
        DataFrame
            ``weight`` is the expert's weight for the next row, and ``cumulative_loss`` is as in
            ``cumulative_losses_``. ``rounds_awake`` is the number of rows that it forecast. On
            those rows, ``mean_loss`` is its mean loss, ``regret`` is the aggregator's total loss
            minus its own, and ``relative_loss`` is its loss divided by the aggregator's. Rank by
            ``relative_loss`` if the experts forecast different rows. All but ``rounds_awake`` use
            the sample weights.

            With `confidence`, ``contender`` says whether it is among ``contenders_``. With a
            `budget`, ``called`` is the share of the rows that it was called for.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> agg = OnlineExpertAggregator().fit([[1.0, 3.0], [2.0, 4.0]], [1.0, 2.0])
        >>> agg.summary().round(2)
                weight  mean_loss  cumulative_loss  regret  rounds_awake  relative_loss
        expert
        x0        0.83        0.0              0.0    1.26             2           0.00
        x1        0.17        4.0              8.0   -6.74             2           6.34
        """
        stream = self._started()
        table = Standings(stream.game).frame()
        if (contenders := stream.contenders()) is not None:
            table["contender"] = contenders
        if stream.schedule:
            table["called"] = stream.schedule.shares_called
        return table

    def _trains(self, *modes: str) -> bool:
        return isinstance(self.expert_training, str) and self.expert_training in modes

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the aggregator's parameters as a dict.

        Parameters
        ----------
        deep : bool, default=True
            Whether to include each expert's parameters, as ``name__parameter``.

        Examples
        --------
        >>> from sklearn.linear_model import Ridge
        >>> from skaggregate import OnlineExpertAggregator
        >>> OnlineExpertAggregator({"ridge": Ridge(0.1)}).get_params()["ridge__alpha"]
        0.1
        """
        params = super().get_params(deep)
        if not deep:
            return params
        for name, model in name_experts(self.experts):
            if isinstance(name, str) and (name not in params or name in LATER_PARAMETERS):
                params[name] = model
                if _has_params(model):
                    params |= {f"{name}__{key}": value for key, value in model.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters, also nested ones such as ``rule__c_meta`` or ``ridge__alpha``.

        A nested parameter is set on a copy, so the object that you passed in never changes.
        Mid-stream, ``combine``, ``on_error``, ``random_state`` and ``n_jobs`` take effect at once.
        After any other change, the next call says that a new ``fit`` is needed.

        Parameters
        ----------
        **params
            The new values, by name.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> OnlineExpertAggregator().set_params(combine="median").predict([[1.0, 2.0, 9.0]])
        array([2.])
        """
        own = self.get_params(deep=False)
        pairs = name_experts(params.get("experts", self.experts))
        # Where an expert has a parameter's name, a model or a nested key means the expert.
        for name in {name for name, _ in pairs if isinstance(name, str)} & {*LATER_PARAMETERS}:
            if name not in params or _is_model(params[name]):
                del own[name]
        values = own | {key: params[key] for key in params.keys() & own.keys()}
        models = {name: model for name, model in pairs if isinstance(name, str) and name not in own}
        targets = values | models
        nested: dict[str, dict[str, Any]] = {}
        for key, value in params.items():
            name, _, inner = key.partition("__")
            if name not in targets or (inner and not _has_params(params.get(name, targets[name]))):
                raise ValueError(
                    f"Invalid parameter {key!r} for estimator {type(self).__name__}. "
                    f"Valid parameters are {[*PARAMETERS, *models]}."
                )
            if inner:
                nested.setdefault(name, {})[inner] = value
            else:
                targets[name] = value
        frozen = isinstance(values["expert_training"], str) and values["expert_training"] == FROZEN
        for name, inner_params in nested.items():
            if changes := _differing(targets[name], inner_params):
                if name in models and frozen and not is_unfitted(targets[name]):
                    raise ValueError(
                        f"Cannot set {name}__{next(iter(changes))}: expert {name!r} is fitted and "
                        "frozen, so it would not be trained again. Use expert_training='holdout' "
                        "to tune experts."
                    )
                targets[name] = copy.deepcopy(targets[name]).set_params(**changes)
        if any(targets[name] is not model for name, model in models.items()):
            replaced = [targets[name] if name in models else model for name, model in pairs]
            targets["experts"] = with_models(values["experts"], replaced)
        for name in own:
            setattr(self, name, targets[name])
        return self

    def _clone_experts(self) -> Any:
        models = [self._clone_expert(model) for _, model in name_experts(self.experts)]
        if not models:
            return self.experts
        return with_models(self.experts, models)

    def _clone_expert(self, model: Any) -> Any:
        if not (self._trains(HOLDOUT, ONLINE) and is_trainable(model)):
            return model
        if self._trains(HOLDOUT):
            return clone(model, safe=False)
        return copy.deepcopy(model)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        models = [model for _, model in name_experts(self.experts)]
        tags.target_tags.required = True
        tags.requires_fit = self._trains(HOLDOUT) or (
            self._trains(ONLINE) and all(map(is_unfitted, models))
        )
        if infer_task(self.loss, self.experts) == CLASSIFICATION:
            tags.estimator_type = "classifier"
            tags.classifier_tags = ClassifierTags()
        else:
            tags.estimator_type = "regressor"
            tags.regressor_tags = RegressorTags()
            tags.target_tags.multi_output = takes_several_outputs(models) and not self.stack
        inputs = self._input_tags_of_experts()
        if models and not inputs:  # plain functions, which may take anything
            tags.input_tags.sparse = True
        tags.input_tags.positive_only = any(accepted.positive_only for accepted in inputs)
        tags.input_tags.three_d_array = not models
        return tags

    def _dump(self) -> SavedForm:
        saved = super()._dump()
        saved.pop("_last_date", None)
        stream = saved.pop("_stream", None)
        if stream is None:
            return saved | {"_saved_stream": None}
        settings = stream.settings
        around_stream = {
            "parameters": dict(zip(PARAMETERS, settings.values, strict=True)),
            # Our own copies: the user may have changed the objects among the parameters since.
            "rule": settings.terms.rule,
            "loss": settings.scorer.loss,
            "task": settings.task,
            "models": stream.pool and dict(stream.pool.models),
            "untrained": stream.pool and sorted(stream.pool.untrained),
        }
        return saved | {"_saved_stream": around_stream | stream.dump()}

    def _load(self, saved: SavedForm) -> None:
        stream = saved.pop("_saved_stream")
        super()._load(saved)
        if stream is None:
            return
        values = tuple(stream["parameters"][name] for name in PARAMETERS)
        scorer = Scorer.resolve(stream["loss"], stream["task"])
        settings = Settings.assemble(values, stream["rule"], scorer, stream["seed"])
        pool = stream["models"] and Pool(stream["models"], frozenset(stream["untrained"]))
        if pool and settings.training == ONLINE:
            pool = pool.with_own_learners()
        self._stream = Stream.load(stream, settings, pool)
        # Unpickling parts equal numbers, which would make each call compare them by value.
        with suppress(ValueError):
            self._stream = self._current(None)
