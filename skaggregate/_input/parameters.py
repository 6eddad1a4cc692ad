"""Checks of parameters, shared by every public entry point: numbers, priors and quantile levels."""

import math
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from .._engine.jit import Array

# Leaves room to multiply an expert's copies by losses without overflow.
_MOST_COPIES = 1e200
# So that 1 - 0.9, and 0.1 stored in 32 bits, are both the level 0.1.
_LEVEL_DECIMALS = 7


def check_number(
    name: str, value: Any, *, above: float = -math.inf, below: float = math.inf
) -> float:
    """Return `value` as a float, if it is a finite number strictly between the limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        limits = []
        if above > -math.inf:
            limits.append(f" above {above:g}")
        if below < math.inf:
            limits.append(f" below {below:g}")
        raise ValueError(f"{name} must be a finite number{' and'.join(limits)}, got {value!r}.")
    return float(value)


def check_count(name: str, value: Any, *, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, got {value!r}.")
    return value


def shortlist(items: Collection[Any], limit: int = 8) -> str:
    """The first few items, for a message."""
    shown = ", ".join(repr(item) for item in list(items)[:limit])
    if len(items) <= limit:
        return shown
    return f"{shown} and {len(items) - limit} more"


def prior_by_name(prior: Any) -> dict[str, Any] | None:
    """None for a prior that does not name the experts."""
    is_labelled = isinstance(prior, pd.Series) and not isinstance(prior.index, pd.RangeIndex)
    if is_labelled or isinstance(prior, Mapping):
        return {str(name): weight for name, weight in prior.items()}
    return None


def count_copies(prior: Any, names: list[str]) -> Array:
    """A prior as a number of copies of each expert, the least of which is 1."""
    if prior is None:
        return np.ones(len(names))
    if (by_name := prior_by_name(prior)) is not None:
        if unknown := sorted(by_name.keys() - set(names)):
            raise ValueError(
                f"prior names {shortlist(unknown)}, but the experts are {shortlist(names)}."
            )
        if missing := [name for name in names if name not in by_name]:
            raise ValueError(f"prior has no weight for {shortlist(missing)}.")
        prior = [by_name[name] for name in names]
    try:
        weights = np.array(prior, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"prior must be a sequence or dict of numbers, got {prior!r}.") from error
    if weights.shape != (len(names),):
        raise ValueError(
            f"prior must have one weight for each of {len(names)} experts, "
            f"got shape {weights.shape}."
        )
    usable = np.isfinite(weights) & (weights > 0)
    if not usable.all():
        i = usable.argmin()
        raise ValueError(f"prior must be positive and finite, got {weights[i]} for {names[i]!r}.")
    if weights.max() / _MOST_COPIES > weights.min():
        raise ValueError(f"prior's weights may differ by a factor of {_MOST_COPIES:g} at most.")
    return weights / weights.min()


def as_copies(weights: Array) -> Array:
    """As `count_copies`, but weights too small to represent are raised, not refused."""
    raised = np.maximum(weights, weights.max() / _MOST_COPIES)
    return raised / raised.min()


def tidy_levels(levels: Array, what: str) -> Array:
    tidy = np.round(levels, _LEVEL_DECIMALS)
    inside = (tidy > 0) & (tidy < 1)
    if not inside.all():
        row = inside.argmin()
        hint = ""
        if 1 < levels[row] < 100:
            hint = " Divide percentages by 100."
        raise ValueError(
            f"Each level must lie strictly between 0 and 1, but {what} has {levels[row]:g} in "
            f"row {row}.{hint}"
        )
    return tidy
