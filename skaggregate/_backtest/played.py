# forwarder: until combining.py uses CombinerBacktestResult._from_panel
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._engine.jit import Array

Indices = np.ndarray
_NOT_BY_ROW = "names", "keys", "times", "target_times", "levels", "loss", "delay"


@dataclass(frozen=True)
class Played:
    """The names of its fields are part of the saved form."""

    names: list[str]
    keys: pd.Index | None  # of the series, if there is a series column
    times: pd.Index | None  # of the steps, if there is a time column
    levels: Array  # in rising order; empty for point forecasts alone
    loss: Any  # None if each row has a level of its own
    delay: int  # the most later steps that were issued before an outcome was known
    forecasts: Array
    y: Array  # NaN where unknown, or where the weight is 0
    sample_weight: Array
    steps: Indices
    series: Indices  # places in `keys`
    level_places: Indices | None  # places in `levels`, if each row has a level of its own
    # With `target_time`:
    target_times: pd.Index | None = None
    targets: Indices | None = None  # places in `target_times`
    horizons: Indices | None = None

    def take(self, rows: np.ndarray | slice) -> Self:
        by_row = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _NOT_BY_ROW}
        return replace(self, **{name: v[rows] for name, v in by_row.items() if v is not None})
