"""Checks a service's ids, durations and settings."""

import datetime
import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from .._aggregator.settings import Settings
from .._input.parameters import count_copies, shortlist

_LONGEST_ID = 255
_LARGEST_BATCH = 100_000
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")


def read_duration(name: str, duration: Any) -> int:
    """In microseconds."""
    is_duration = isinstance(duration, (datetime.timedelta, np.timedelta64))
    has_unit = isinstance(duration, str) and not duration.strip().isdigit()
    try:
        if (is_duration or has_unit) and pd.Timedelta(duration) > pd.Timedelta(0):
            return pd.Timedelta(duration) // pd.Timedelta(microseconds=1)
    except ValueError:
        pass
    raise ValueError(f"{name} must be a positive duration, such as '7D', got {duration!r}.")


def check_text(what: str, text: Any) -> str:
    if not isinstance(text, str) or not 0 < len(text) <= _LONGEST_ID:
        raise ValueError(f"{what} must be text of 1 to {_LONGEST_ID} characters, got {text!r:.80}.")
    if _UNSTORABLE.search(text):
        raise ValueError(f"{what} holds a character that no database can store: {text!r}.")
    return text


def read_ids(ids: Any) -> list[str]:
    is_other = isinstance(ids, (str, bytes, set, frozenset, Mapping)) or hasattr(ids, "columns")
    if is_other or not isinstance(ids, Iterable):
        raise TypeError(f"ids must be a list with an id for each row, as in [id], got {ids!r:.80}.")
    given = ids.to_pylist() if hasattr(ids, "to_pylist") else list(ids)  # Arrow wraps each value
    if len(given) > _LARGEST_BATCH:
        raise ValueError(f"A call takes {_LARGEST_BATCH:,} ids at most, got {len(given):,}.")
    texts = []
    for row, value in enumerate(given):
        if not isinstance(value, (str, int, np.integer)) or isinstance(value, bool):
            raise ValueError(f"An id must be text or an integer, but row {row} has {value!r:.80}.")
        texts.append(check_text("An id", str(value)))
    if len(set(texts)) < len(texts):
        doubled = [text for text, count in Counter(texts).items() if count > 1]
        raise ValueError(f"An id may come once in a call, but {shortlist(doubled)} came twice.")
    return texts


def describe(settings: Settings) -> dict[str, Any]:
    """The settings that decide what is served and learned, as plain values."""
    terms = settings.terms
    features = settings.given("stack_features") if settings.stacks else None
    seed = settings.given("random_state") if terms.combine == "sample" else None
    names = list(settings.models or ())
    copies = count_copies(settings.prior, names).tolist() if names else []
    described = {
        "experts": "stored forecasts" if settings.models is None else "models",
        "task": settings.task,
        "rule": _describe_object(terms.rule),
        "loss": _describe_object(settings.scorer.loss),
        "loss_bound": terms.bound,
        "linearize": bool(settings.given("linearize")),
        "combine": terms.combine,
        "random_state": int(seed) if isinstance(seed, Integral) else None,
        "confidence": settings.confidence,
        "stack": settings.stacks,
        "stack_features": features
        if isinstance(features, str | None)
        else list(map(str, features)),
        "budget": settings.budget,
        "prior": dict(zip(names, copies, strict=True)),
    }
    return json.loads(json.dumps(described))


def _describe_object(value: Any) -> Any:
    """A rule or a loss, by its name and its parameters."""
    if isinstance(value, Real):
        return float(value)
    if isinstance(value, (list, tuple, np.ndarray)):
        return [_describe_object(item) for item in value]
    if isinstance(value, str | None):
        return value
    if isinstance(value, partial):
        return _describe_object([value.func, value.args, sorted(value.keywords.items())])
    name = getattr(value, "__name__", type(value).__name__)
    parameters = value.get_params(deep=False) if hasattr(value, "get_params") else {}
    return [name, {key: _describe_object(item) for key, item in parameters.items()}]


def refuse_other_settings(stored: dict[str, Any], given: dict[str, Any]) -> None:
    if stored["prior"].keys() != given["prior"].keys():  # it only ever weighed the first experts
        given = given | {"prior": stored["prior"]}
    differences = [
        f"{name} is {given[name]!r}, but was {value!r}"
        for name, value in stored.items()
        if value != given[name]
    ]
    if differences:
        raise ValueError(
            f"The service began with other settings: {'; '.join(differences)}. "
            "Use the old ones, or start a new service under another name."
        )
