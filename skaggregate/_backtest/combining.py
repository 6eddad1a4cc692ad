"""A combiner's backtest is its `fit`, which already works out what each row would have got."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from tqdm import tqdm

from .._combiner.base import Combiner
from .._combiner.inputs import SortedRows
from .._combiner.memory import Memory, new_clock
from .._combiner.series import series_index
from .._combiner.settings import resolve_loss
from .._combiner.summaries import select_keys
from .._combiner.tables import NOT_YET, Forecasts
from .._engine.jit import Array
from .._input.table import count_rows, index_of
from .result import CombinerBacktestResult


def backtest_combiner(
    combiner: Combiner, X: Any, y: Any, sample_weight: Any, progress: bool, **for_aggregators: Any
) -> CombinerBacktestResult:
    _refuse_aggregator_arguments(combiner, **for_aggregators)
    twin = clone(combiner)
    with tqdm(total=count_rows(X), unit="row", disable=not progress) as bar:
        rows, issued = twin._fit(
            X, y, sample_weight, afresh=True, keep_issued=True, on_progress=bar.update
        )
    assert issued is not None
    memory = twin._started()
    settings = memory.settings

    levels = np.sort(rows.layout.levels or settings.quantiles)
    by_row = {
        "forecasts": rows.forecasts if settings.keys else rows.forecasts.copy(),
        "predictions": issued.predictions,
        "weights": issued.shares,
        "y": issued.y,
        "sample_weight": np.ones(len(rows)) if rows.sample_weight is None else rows.sample_weight,
        "steps": rows.steps,
        "series": rows.series,
    }
    facts: dict[str, Any] = {"quantiles": None, "level_places": None, "loss": None}
    if settings.level is None:
        facts["loss"] = resolve_loss(twin.loss).loss
    else:
        by_row["level_places"] = levels.searchsorted(rows.layout.levels)[rows.levels]
    if settings.quantiles:
        by_row["quantiles"] = issued.quantiles[:, levels.searchsorted(settings.quantiles)]
    if rows.time and rows.target and (calendar := memory.clock.calendar):
        by_row["targets"] = rows.target.places
        times = rows.time.by_row(), rows.target.by_row()
        by_row["horizons"] = calendar.seeing(*times).horizons(*times)
        facts["target_times"] = rows.target.as_index(settings.target_time)
    delay = _longest_wait(memory, rows, np.where(by_row["sample_weight"] > 0, issued.y, np.nan))
    if (np.diff(rows.order) < 0).any():
        places = rows.restore(np.arange(len(rows)))
        by_row = {name: values.take(places, axis=0) for name, values in by_row.items()}
    facts |= by_row
    facts["weights"] = pd.DataFrame(by_row["weights"], index_of(X), rows.layout.names, copy=False)
    return CombinerBacktestResult._from_panel(
        twin,
        select_keys(settings, rows.layout.columns, X),
        names=rows.layout.names,
        keys=series_index(rows.keys, settings.series) if settings.series else None,
        times=rows.time.as_index(settings.time) if rows.time else None,
        levels=levels,
        delay=delay,
        **facts,
    )


def served_loss(
    combiner: Combiner, X: Any, y: Any, *, delay: Any, block_size: Any, sample_weight: Any
) -> float:
    """The mean loss that a copy of the combiner would have served, predicting and then learning."""
    _refuse_aggregator_arguments(combiner, delay, block_size, classes=None)
    twin = copy.copy(combiner)
    rows, issued = twin._fit(X, y, sample_weight, afresh=False, keep_issued=True)
    assert issued is not None
    weights = np.ones(len(rows)) if rows.sample_weight is None else rows.sample_weight
    is_scored = issued.was_issued & ~np.isnan(issued.y) & ~np.isnan(issued.predictions)
    is_scored &= weights > 0
    if not is_scored.any():
        raise ValueError("No new row has both an outcome and a forecast, so none can be scored.")
    outcomes, predictions = issued.y[is_scored], issued.predictions[is_scored]
    if rows.layout.levels:
        levels = np.array(rows.layout.levels)[rows.levels[is_scored]]
        losses = (outcomes - predictions) * (levels - (outcomes < predictions))
    else:
        losses = resolve_loss(vars(twin)["loss"]).loss(outcomes, predictions)
    return float(np.average(losses, weights=weights[is_scored]))


def _longest_wait(memory: Memory, rows: SortedRows, y: Array) -> int:
    """The most later steps that were issued before a row's outcome was known."""
    if rows.time is None:
        return memory.settings.delay
    # The clock runs again from the start. The series' places are those of `rows`, as it was new.
    clock = new_clock(memory.settings, memory.layout)
    time = rows.time.by_row()
    target = rows.target.by_row() if rows.target else time
    played = replace(Forecasts.empty(), series=rows.series, time=time, target=target)
    clock.advance(played)
    _, due = clock.due(Forecasts.empty(), played)
    is_counted = ~np.isnan(y) if rows.target else due < NOT_YET
    steps_between = rows.time.ticks.searchsorted(due) - rows.steps - 1
    return int(steps_between[is_counted].max(initial=0 if rows.target else clock.delay))


def _refuse_aggregator_arguments(
    combiner: Combiner, delay: Any, block_size: Any, classes: Any
) -> None:
    kind = type(combiner).__name__
    if delay not in (0, vars(combiner)["delay"]):
        raise ValueError(
            f"A combiner brings its own delay, as it learns differently under one. Set "
            f"{kind}(delay={delay!r}), and leave it out of backtest."
        )
    if block_size != 1:
        raise ValueError(
            "A combiner takes its steps from a column, and not from block_size. Give the rows of "
            f"a block one time, and name that column in {kind}(time=...)."
        )
    if classes is not None:
        raise ValueError(f"classes is for classification, which {kind} does not do.")
