"""Brings a stack, and the features in a record, from the form in which they were first saved.

That form hashed a category as it was spelt, read a whole column by its first value, and kept its
entries in tables with unnamed columns.
"""

from typing import Any

import numpy as np

from .._engine.jit import Array
from .features import ID, TEXT, WORD, is_named_as_id
from .screening import MISSING, NUMBERS

_UNSEEN, _LEFT_OUT, _NUMBER, _CATEGORY, _TEXT = range(5)


def upgrade_stack(saved: dict[str, Any]) -> dict[str, Any]:
    screen = saved["screen"]
    codes = screen["codes"]
    codes = np.select([codes == 0, codes == -1], [NUMBERS, MISSING], WORD * codes)
    starts = np.append(screen["starts"], len(codes))
    n_seen, n_repeats, n_candidates, last_number, direction = screen["history"].T
    is_number = screen["kinds"] == _NUMBER
    n_outputs = 1 if saved["classes"] is None else len(saved["classes"])
    outcomes = np.arange(0, 3 * n_outputs, 3)  # which are no longer among the targets
    sample_weight, blend, disagreement = saved["moments"]
    correctors = [each[part] for each in saved["correctors"] for part in ("weights", "offsets")]
    # In the order of `take_state`.
    arrays = []
    for belief in (saved["gate"], *correctors, saved["mixer"]):
        mean = belief["mean"]
        arrays += [mean, belief["covariance"], belief["prior"], belief["drift"]]
        arrays += [np.zeros(len(mean)), np.zeros(mean.shape)]
    arrays += [sample_weight[:2], saved["outcome_range"], disagreement[1], blend, saved["noise"]]
    arrays += [n_seen, n_candidates, (n_seen - n_repeats) * ~is_number, n_seen * is_number]
    arrays += [last_number, direction, n_repeats * is_number]
    arrays += [np.zeros((3, len(n_seen))), np.full((len(n_seen), 4), np.nan)]
    n_rows, mean_squares = np.delete(screen["target_squares"], outcomes, axis=0).T[:2]
    arrays += [np.delete(screen["target_moments"], outcomes, axis=0).T, mean_squares, n_rows[0]]
    arrays += [codes, screen["last_seen"], screen["slots"], screen["moments"].transpose(1, 2, 0)]
    arrays += [screen["squares"], np.delete(screen["products"], outcomes, axis=2)]
    return {
        "columns": _upgrade_columns(saved["columns"], np.split(codes, starts[1:])[:-1]),
        "n_experts": len(saved["gate"]["mean"]),
        "classes": saved["classes"],
        "quantile": saved["quantile"],
        "rooms": np.diff(starts),
        "cells": np.concatenate(arrays, axis=None),
        "copies": [],
    }


def upgrade_record(saved: dict[str, Any]) -> dict[str, Any]:
    """Only its "features" and "feature_columns" change."""
    if not (columns := saved.get("feature_columns")):
        return saved
    are_words = np.isin(columns["kinds"], [_CATEGORY, _TEXT])
    features = saved["features"] * np.where(are_words, WORD, 1.0)
    columns = _upgrade_columns(columns, list(features.T))
    return saved | {"features": features, "feature_columns": columns}


def _upgrade_columns(saved: dict[str, Any], values: list[Array]) -> dict[str, Any]:
    kinds = saved["kinds"].tolist()
    for column, name in enumerate(saved["names"]):
        if kinds[column] in (_UNSEEN, _TEXT):
            kinds[column] = ID if is_named_as_id(name) else TEXT
    words = [np.unique(each[np.isfinite(each) & (each >= WORD)]).tolist() for each in values]
    return saved | {"kinds": kinds, "old_words": words}
