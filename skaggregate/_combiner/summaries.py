"""The tables that a combiner hands back: combined forecasts, weights and scores."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .._engine.jit import Array
from .._input.table import Table, as_frame
from .._scores import Scores, ratio, sum_rows
from . import memory as at
from .inputs import SortedRows
from .memory import Memory
from .method import Indices
from .playing import Issued
from .series import series_index, sorted_places
from .settings import CombinerSettings
from .tables import NEVER

COMBINED = "combined"
NO_HORIZONS = (
    "A horizon needs target_time, the column that says what time each forecast is for, as in "
    "time='cutoff', target_time='ds'."
)


def current_weights(memory: Memory) -> pd.DataFrame:
    index, places = _list_series(memory)
    draft = memory.draft()
    draft.learn(draft.clock.knows(draft.pending))
    weights = memory.method.weights(draft.whole_state())
    return pd.DataFrame(weights[places], index, pd.Index(memory.layout.names, name="expert"))


def summarise(memory: Memory, by: str) -> pd.DataFrame:
    """On every outcome that was given, due or not."""
    draft = memory.draft()
    is_missing = np.isnan(memory.pending.y)
    draft.score(memory.pending.where(~is_missing))
    if by == "expert":
        weights = current_weights(memory)
        table = _scores(draft.by_expert).frame(weights.columns)
        table.insert(0, "weight", weights.mean())
        table.insert(4, "rounds_guarded", draft.by_expert[:, at.N_GUARDED].astype(np.int64))
        return table

    calendar = memory.clock.calendar
    counts = {}
    if calendar is not None:
        draft.count(memory.pending.where(is_missing), at.N_PENDING)
        counts = {"rounds_pending": at.N_PENDING, "rounds_dropped": at.N_DROPPED}
    if by == "horizon":
        if calendar is None:
            raise ValueError(NO_HORIZONS)
        rows = draft.by_horizon
        groups, horizons = pd.factorize(
            calendar.horizons(rows.time, rows.target, rows.steps), sort=True
        )
        totals = sum_rows(rows.totals, groups=groups)
        return _summarise_groups(totals, pd.Index(horizons, name="horizon"), counts)

    if calendar is not None:
        counts["outcomes_revised"] = at.N_REVISED
    index, places = _list_series(memory)
    table = _summarise_groups(draft.series.totals[places], index, counts)
    weights = current_weights(memory)
    table.insert(3, "heaviest_expert", weights.columns[weights.to_numpy().argmax(axis=1)])
    return table


def _list_series(memory: Memory) -> tuple[pd.Index, Indices]:
    """Sorted, and without those that have only been mentioned so far."""
    has_begun = (memory.series.last_time > NEVER).tolist()
    keys = [key for key, place in memory.places.items() if has_begun[place]]
    keys = [keys[i] for i in sorted_places(keys)]
    return series_index(keys, memory.settings.series), memory.find(keys)


def _scores(totals: Array) -> Scores:
    rounds, mass, loss, served = totals[:, [at.N_ROWS, at.MASS, at.RIVAL_LOSS, at.OUR_LOSS]].T
    return Scores(rounds=rounds, mass=mass, loss=loss, served=served)


def _summarise_groups(totals: Array, index: pd.Index, counts: dict[str, int]) -> pd.DataFrame:
    median = _scores(totals)
    columns = {
        "mean_loss": median.mean_served,
        "plain_median_loss": median.mean_loss,
        "ratio": ratio(median.served, median.loss),
        "rounds": median.rounds_awake,
    }
    columns |= {name: totals[:, column].astype(np.int64) for name, column in counts.items()}
    return pd.DataFrame(columns, index)


# Combined forecasts, in the user's own kind of frame, and named as Nixtla's libraries name them


def frame_of_issued(settings: CombinerSettings, X: Any, rows: SortedRows, issued: Issued) -> Any:
    """What `update` returns: X's keys and the combined forecasts, without the rows of history."""
    columns = name_columns(
        predictions=rows.restore(issued.predictions),
        quantiles=rows.restore(issued.quantiles),
        levels=sorted(settings.quantiles),
    )
    keys = select_keys(settings, rows.layout.columns, X)
    return beside_keys(keys, columns, chosen=rows.restore(issued.was_issued))


def name_columns(
    predictions: Array, quantiles: Array | None, levels: list[float]
) -> dict[str, Array]:
    """`quantiles` has a column for each of `levels`. They come out in rising order."""
    columns = {COMBINED: predictions}
    for place in np.argsort(levels).tolist():
        assert quantiles is not None
        columns[_name_level(levels[place])] = quantiles[:, place]
    return columns


def _name_level(level: float) -> str:
    if level == 0.5:
        return f"{COMBINED}-median"
    side = "lo" if level < 0.5 else "hi"
    return f"{COMBINED}-{side}-{round(abs(200 * level - 100), 5):.7g}"


def select_keys(settings: CombinerSettings, columns: list[Any] | None, X: Any) -> Any:
    """A frame of X's key columns, in X's order and with its index. An array gives a pandas one.

    `columns` are those of the stream's first table, which name an array's.
    """
    if not settings.keys:
        return None
    frame = None if isinstance(X, pd.DataFrame) else as_frame(X)
    if frame is not None and set(settings.keys) <= set(frame.columns):
        return frame.select(name for name in frame.columns if name in settings.keys).to_native()
    data = (
        X
        if isinstance(X, pd.DataFrame)
        else pd.DataFrame(np.asarray(Table(X).data)).infer_objects()
    )
    if columns and not set(settings.keys) <= {*data.columns, *data.index.names}:
        data = data.set_axis(columns, axis=1)
    return data.take(
        [i for i, label in enumerate(data.columns.tolist()) if label in settings.keys], axis=1
    )


def beside_keys(keys: Any, columns: dict[str, Array], chosen: np.ndarray | None = None) -> Any:
    """The keys with these columns added, and only the `chosen` rows."""
    frame = None if isinstance(keys, pd.DataFrame) else as_frame(keys)
    labels = list(keys.columns if frame is None else frame.columns)
    if taken := [name for name in columns if name in labels]:
        raise ValueError(f"The key column {taken[0]!r} has the name of a result. Rename it.")
    if frame is None:
        result = pd.concat([keys, pd.DataFrame(columns, keys.index)], axis=1)
        return result if chosen is None or chosen.all() else result[chosen]
    backend = frame.implementation
    added = [nw.new_series(name, values, backend=backend) for name, values in columns.items()]
    frame = frame.with_columns(added)
    if chosen is not None:
        frame = frame.filter(nw.new_series("chosen", chosen, backend=backend))
    return frame.to_native()
