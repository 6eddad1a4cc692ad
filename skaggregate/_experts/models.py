"""Names the user's models, and finds out what they are without calling them."""

import inspect
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from .._input.outcomes import CLASSIFICATION, REGRESSION
from .._input.table import check_unique

FORECASTER_ADVICE = (
    "A forecaster predicts by horizon and not by row, so it cannot be an expert itself. Make its "
    "forecasts first, and pass them as a column of X: to ForecastCombiner, or with experts=None."
)
# What sktime, darts, Nixtla, skforecast, pmdarima, statsmodels and GluonTS first ask for.
_HORIZON_PARAMETERS = {"fh", "n", "h", "horizon", "steps", "n_periods", "start", "dataset"}
_FORECASTER_ATTRIBUTES = "forecast", "make_future_dataframe", "prediction_length"


def last_step(model: Any) -> Any:
    """Of a river pipeline, which has every method, so that only its last step tells what it is."""
    while isinstance(getattr(model, "steps", None), dict) and model.steps:
        model = list(model.steps.values())[-1]
    return model


def _is_pair(item: Any) -> bool:
    return isinstance(item, (tuple, list)) and len(item) == 2


def _default_name(model: Any) -> str:
    if isinstance(model, FrozenEstimator):
        return _default_name(model.estimator)
    name = getattr(model, "__name__", None)
    if isinstance(name, str):
        return name.strip("<>")
    return type(model).__name__.lower()


def name_experts(experts: Any) -> list[tuple[Any, Any]]:
    """(name, model) pairs. It never raises, since get_params must work on any parameters."""
    if isinstance(experts, Mapping):
        return list(experts.items())
    if not isinstance(experts, (list, tuple)):
        return []
    totals = Counter(_default_name(item) for item in experts if not _is_pair(item))
    seen: Counter[str] = Counter()
    pairs = []
    for item in experts:
        if _is_pair(item):
            pairs.append((item[0], item[1]))
        else:
            name = _default_name(item)
            seen[name] += 1
            if totals[name] > 1:
                name = f"{name}-{seen[name]}"
            pairs.append((name, item))
    return pairs


def with_models(experts: Any, models: list[Any]) -> Any:
    """A new container like `experts`, in which the given models have the same names."""
    old = name_experts(experts)
    new = [(name, model) for (name, _), model in zip(old, models, strict=True)]
    if isinstance(experts, Mapping):
        return dict(new)
    renamed = any(
        _default_name(a) != _default_name(b) for (_, a), (_, b) in zip(old, new, strict=True)
    )
    items = [
        pair if renamed or _is_pair(item) else pair[1]
        for item, pair in zip(experts, new, strict=True)
    ]
    if isinstance(experts, tuple):
        return tuple(items)
    return items


def check_experts(experts: Any, reserved: Any) -> dict[str, Any]:
    pairs = name_experts(experts)
    if not pairs:
        raise ValueError(
            "experts must be a non-empty list of models, list of (name, model) or dict, or None "
            f"if X holds the forecasts, got {experts!r}."
        )
    for name, model in pairs:
        check_model(name, model)
        if "__" in name or name in reserved:
            raise ValueError(
                f"The expert name {name!r} would be ambiguous in set_params: it must not contain "
                "'__' or be the name of a parameter."
            )
    check_unique([name for name, _ in pairs])
    return dict(pairs)


def check_model(name: Any, model: Any) -> None:
    if not isinstance(name, str):
        raise ValueError(f"Expert names must be text, got {name!r}.")
    if isinstance(model, type):
        raise TypeError(f"Expert {name!r} is a class. Pass a fitted {model.__name__}() instead.")
    if _is_sktime_forecaster(model):
        raise TypeError(f"Expert {name!r} is a time-series forecaster. {FORECASTER_ADVICE}")
    if hasattr(model, "predict") or hasattr(model, "predict_proba"):
        return
    if hasattr(model, "final_estimator") and hasattr(type(model), "predict"):
        return  # scikit-learn's Stacking shows predict only once it is fitted
    refuse_forecaster(f"Expert {name!r}", last_step(model))
    if hasattr(model, "predict_one"):
        raise TypeError(f"Expert {name!r} is a river model. Wrap it in skaggregate.RiverExpert.")
    if not callable(model):
        raise TypeError(
            f"Expert {name!r} must have predict or predict_proba, or be callable, got {model!r}."
        )


def refuse_forecaster(who: str, model: Any) -> None:
    if hasattr(model, "forecast") and hasattr(model, "learn_one"):
        raise TypeError(
            f"{who} is a river forecaster, which predicts by horizon and not by row, so it cannot "
            "be an expert. Call its forecast(horizon) and learn_one(y) yourself, and pass the "
            "forecasts as a column of X, with experts=None."
        )


def _first_parameter(model: Any) -> str | None:
    try:
        parameters = inspect.signature(getattr(model, "predict", model)).parameters
    except (TypeError, ValueError):
        return None
    return next(iter(parameters), None)


def _is_sktime_forecaster(model: Any) -> bool:
    """Its predict_proba gives a distribution, and would have it taken for a classifier."""
    if not hasattr(model, "predict_proba") or hasattr(model, "classes_"):
        return False
    return _first_parameter(model) == "fh"


def looks_like_forecaster(model: Any) -> bool:
    """Enough to explain a failure, but not to refuse: X may well hold the horizons."""
    if any(hasattr(model, name) for name in _FORECASTER_ATTRIBUTES):
        return True
    return _first_parameter(model) in _HORIZON_PARAMETERS


def tags_of(model: Any) -> Tags | None:
    if isinstance(model, type) or not hasattr(model, "__sklearn_tags__"):
        return None
    try:
        return get_tags(model)
    except AttributeError:  # a model written for scikit-learn before 1.6
        return None


def task_of(model: Any) -> str | None:
    tags = tags_of(model)
    kind = tags.estimator_type if tags else None
    if kind == "regressor":
        return REGRESSION
    if kind == "classifier" or hasattr(model, "predict_proba") or hasattr(model, "classes_"):
        return CLASSIFICATION
    return None


def labels_of(name: str, model: Any) -> np.ndarray | None:
    classes = getattr(model, "classes_", None)
    if classes is None:
        return None
    if len(classes) and np.ndim(classes[0]):
        raise ValueError(f"Expert {name!r} has several outputs, which only regression supports.")
    return np.array(classes)


def is_unfitted(model: Any) -> bool:
    """True only where scikit-learn can tell. Other objects are taken to be ready."""
    if not hasattr(model, "fit") or tags_of(model) is None:
        return False
    try:
        check_is_fitted(model)
    except NotFittedError:
        return True
    return False


def is_trainable(model: Any) -> bool:
    # A FrozenEstimator forwards partial_fit to the model that it is meant to protect.
    can_learn = hasattr(model, "fit") or hasattr(model, "partial_fit")
    return can_learn and not isinstance(model, (FrozenEstimator, type))
