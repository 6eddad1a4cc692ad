"""Checks of the arguments that the bounds share."""

import math
from typing import Any

import numpy as np

from .._engine.jit import Array
from .._input.parameters import check_number
from .._input.table import as_floats
from ..rules import FTRLCARE, Hedge, MetaCARE
from ..rules._names import PAPER_RULES, resolve_rule

PaperRule = Hedge | FTRLCARE | MetaCARE


def check_rule(rule: Any) -> PaperRule:
    resolved = resolve_rule(rule)
    # A subclass may play differently, and so lose the guarantee.
    if type(resolved) not in PAPER_RULES:
        raise ValueError(
            f"The paper's bounds cover 'hedge', 'ftrl-care' and 'meta-care' only, got {rule!r}."
        )
    assert isinstance(resolved, PaperRule)
    resolved._constants()
    return resolved


def check_rounds(n_rounds: Any) -> Array:
    rounds = as_floats(n_rounds, "n_rounds")
    usable = np.isfinite(rounds) & (rounds >= 0)
    if not usable.all():
        raise ValueError(f"n_rounds must be finite and not negative, got {rounds[~usable][0]}.")
    return rounds


def check_size(name: str, value: Any) -> float:
    """A number of experts. A prior can make it fractional, or too large for an integer."""
    size = check_number(name, value)
    if size < 1:
        raise ValueError(f"{name} must be at least 1, got {value!r}.")
    return size


def check_sizes(n_experts: Any, n_effective: Any) -> tuple[float, float]:
    total = check_size("n_experts", n_experts)
    effective = check_size("n_effective", n_effective)
    if effective > total:
        raise ValueError(f"n_effective={n_effective!r} exceeds n_experts={n_experts!r}.")
    return total, effective


def check_gap(gap: Any, *, all_effective: bool = False) -> float:
    if all_effective and gap == math.inf:
        return math.inf
    if check_number("gap", gap, above=0) > 1:
        raise ValueError(
            f"gap must be at most 1, got {gap!r}: the bounds are for losses in [0, 1]. "
            "Divide it by the loss bound."
        )
    return float(gap)


def float_or_array(values: Any) -> Any:
    """A float for one horizon, an array for several."""
    if np.ndim(values) == 0:
        return float(values)
    return values
