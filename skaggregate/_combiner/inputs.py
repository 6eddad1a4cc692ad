"""Reads a call's forecasts and outcomes, in one pass that changes nothing."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._engine.jit import Array
from .._engine.loss_kernels import PERCENTAGE
from .._experts.alignment import warn_of_differing_rows
from .._experts.pool import FROZEN, Pool
from .._game.notices import warn_of_infinite_forecasts
from .._input.outcomes import REGRESSION, read_outcomes
from .._input.parameters import shortlist, tidy_levels
from .._input.table import Table, as_floats, column_labels, index_of
from .._input.text import Spellings
from ..exceptions import _warn
from .method import Indices
from .series import ONLY_SERIES, read_series
from .settings import MAX_LEVELS, CombinerSettings
from .tables import Outcomes, changes, number_rows
from .times import TimeColumn, TimeScale, read_times

# Larger numbers could not be squared and summed. A forecast beyond it counts as infinite.
LARGEST = 1e120


@dataclass(frozen=True, slots=True)
class Layout:
    """What the tables so far have shown. Experts and levels are only ever added at the end."""

    columns: list[Any] | None = None  # of the first table
    has_names: bool = False
    experts: list[Any] = field(default_factory=list)
    levels: tuple[float, ...] = ()
    scale: TimeScale | None = None
    has_blocks: bool = False  # whether a series has several point forecasts at one time
    outcome: Any = "y"  # with `target_time`: the column of outcomes, which never joins the experts
    has_outcome_table: bool = False  # until there has been one, that column is read as outcomes

    @property
    def names(self) -> list[str]:
        bare = not self.has_names
        return [
            f"x{label}" if bare and type(label) is int else str(label) for label in self.experts
        ]


@dataclass(slots=True)
class SortedRows:
    """Sorted by step, series, target time and level. Row i is row `order[i]` of X."""

    table: Table | None  # None if X went to the models untouched
    layout: Layout  # with what these rows have shown
    order: Indices
    steps: Indices  # counted from 0 in this call
    time: TimeColumn | None
    target: TimeColumn | None
    series: Indices  # places in `keys`
    keys: list[Any]
    levels: Indices  # places in the layout's levels
    starts_case: np.ndarray  # a case is one forecast, at all its levels
    forecasts: Array
    y: Array
    sample_weight: Array | None = None

    def __len__(self) -> int:
        return len(self.order)

    def describe(self, row: int | np.integer) -> str:
        where = f"time {self.time.describe(row)}" if self.time else f"step {self.steps[row]}"
        if self.target:
            where += f" and target time {self.target.describe(row)}"
        key = self.keys[self.series[row]]
        return where if self.keys == [ONLY_SERIES] else f"series {key!r} at {where}"

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Back in the order of X."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored


class GivenOutcomes(NamedTuple):
    keys: list[Any]
    table: Outcomes  # its series are places in `keys`


def read_rows(
    settings: CombinerSettings, layout: Layout, X: Any, table: Table | None, who: str
) -> SortedRows:
    """Their outcomes are NaN. `table` is None if X goes to the models untouched."""
    layout = _note_columns(settings, layout, X, table, who)
    if table is None or not settings.keys:
        return _in_given_order(table, layout, _read_forecasts(settings, X, table, layout))

    # The keys come first, since a missing one explains more than text among the forecasts.
    series, keys = read_series(table, settings.series)
    time = target = None
    if settings.target_time is not None and table.n_rows:
        layout, target = _read_time_column(settings, layout, table, "target_time")
    if settings.time is not None and table.n_rows:
        layout, time = _read_time_column(settings, layout, table, "time")
    ranks = levels = np.zeros(table.n_rows, dtype=np.int64)
    if settings.level is not None:
        layout, ranks, levels = _read_levels(settings.level, layout, table)
    forecasts = _read_forecasts(settings, X, table, layout)

    steps = time.places if time else _count_earlier(series * (len(layout.levels) or 1) + ranks)
    case_keys = [steps, series, target.places] if target else [steps, series]
    order = _sort_by([*case_keys, ranks])
    return SortedRows(
        table=table,
        layout=layout,
        order=order,
        steps=steps[order],
        time=time and replace(time, places=time.places[order]),
        target=target and replace(target, places=target.places[order]),
        series=series[order],
        keys=keys,
        levels=levels[order],
        starts_case=np.logical_or.reduce([changes(key[order]) for key in case_keys]),
        forecasts=forecasts.take(order, axis=0),
        y=np.full(table.n_rows, np.nan),
    )


def _in_given_order(table: Table | None, layout: Layout, forecasts: Array) -> SortedRows:
    """With no keys, each row is the next step of the only series."""
    n_rows = len(forecasts)
    order = np.arange(n_rows)
    zeros = np.zeros(n_rows, dtype=np.int64)
    return SortedRows(
        table=table,
        layout=layout,
        order=order,
        steps=order,
        time=None,
        target=None,
        series=zeros,
        keys=[ONLY_SERIES],
        levels=zeros,
        starts_case=order >= 0,
        forecasts=forecasts,
        y=np.full(n_rows, np.nan),
    )


def _note_columns(
    settings: CombinerSettings, layout: Layout, X: Any, table: Table | None, who: str
) -> Layout:
    if table is None:
        shape: Any = getattr(X, "shape", ())
        labels = column_labels(X)
        columns = labels or (list(range(shape[1])) if len(shape) == 2 else None)
        first = Layout(columns, labels is not None, list(settings.models or ()))
        return layout if layout.experts else first
    if layout.columns is None:
        layout = replace(layout, columns=table.labels, has_names=table.own_labels is not None)
    elif table.labels == layout.columns:
        return layout  # as in most calls
    else:
        table.follow(layout.columns, who)
    return replace(layout, experts=_list_experts(settings, table, layout.experts, layout.outcome))


def _read_time_column(
    settings: CombinerSettings, layout: Layout, table: Table, role: str
) -> tuple[Layout, TimeColumn]:
    is_spaced = settings.target_time is not None
    column = read_times(table, getattr(settings, role), role, layout.scale, is_spaced)
    return layout if layout.scale else replace(layout, scale=column.scale), column


def _read_levels(label: Any, layout: Layout, table: Table) -> tuple[Layout, Indices, Indices]:
    """Each row's rank among this table's levels, and its place among the stream's."""
    given = as_floats(np.asarray(table.column(label, "level")), f"The level column {label!r}")
    ranks, distinct = pd.factorize(tidy_levels(given, f"column {label!r}"), sort=True)
    levels = tuple(dict.fromkeys([*layout.levels, *distinct.tolist()]))
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"The level column {label!r} has brought {len(levels):,} different levels, and the "
            f"limit is {MAX_LEVELS:,}. It must hold each row's quantile level, such as 0.1 or 0.9, "
            "and not a score or a forecast."
        )
    places = np.array([levels.index(level) for level in distinct.tolist()], dtype=np.int64)
    return replace(layout, levels=levels), ranks, places[ranks]


def _sort_by(keys: list[Indices]) -> Indices:
    """The first key counts most. One combined key sorts several times as fast, if it fits."""
    sizes = [int(key.max(initial=0)) + 1 for key in keys]
    if math.prod(sizes) >= 2**62:
        return np.lexsort(keys[::-1])
    return np.ravel_multi_index(keys, sizes).argsort(kind="stable")


def _count_earlier(values: Indices) -> Indices:
    """For each row, how many rows before it have the same value."""
    order = values.argsort(kind="stable")
    places = np.arange(len(values))
    counts = np.empty_like(values)
    counts[order] = places - np.maximum.accumulate(places * changes(values[order]))
    return counts


# The experts' forecasts, from their columns or from their models


def _list_experts(
    settings: CombinerSettings, table: Table, earlier: list[Any], outcome: Any
) -> list[Any]:
    """The labels of the experts so far, and of those that join."""
    if settings.models is not None:
        return list(settings.models)
    others = [label for label in table.labels if label not in settings.keys]
    if settings.target_time is not None and outcome in others:
        others.remove(outcome)
    experts = list(settings.columns or dict.fromkeys([*earlier, *others]))
    if not any(label in table.places for label in experts):
        wanted = f"of the experts {shortlist(experts)}" if experts else "that is not a key"
        raise ValueError(f"X has no column {wanted}. Its columns are {shortlist(table.labels)}.")
    absent = [label for label in experts if label not in table.places]
    named = set(settings.columns or earlier)
    unknown = [label for label in others if label not in named]
    if absent:
        _warn_of_absent_experts(absent, unknown, table, is_first=not earlier)
    return experts


def _warn_of_absent_experts(
    absent: list[Any], unknown: list[Any], table: Table, is_first: bool
) -> None:
    unexplained = dict.fromkeys(absent)
    for label, meant in Spellings().find_twins(unknown, unexplained):
        unexplained.pop(meant, None)
        _warn(f"Expert {meant!r} is absent from X, so it sleeps. Is it the column {label!r}?")
    if unexplained and is_first:  # later on it has only gone to sleep, but now it may be misspelt
        _warn(
            f"Expert {shortlist(unexplained)} is absent from the first table, so it sleeps "
            f"until it comes. The columns are {shortlist(table.labels)}."
        )


def _read_forecasts(
    settings: CombinerSettings, X: Any, table: Table | None, layout: Layout
) -> Array:
    """Rows × experts, and NaN where one is asleep. It may be the caller's own array."""
    if settings.models or table is None:
        forecasts = _ask_models(settings, X, table)
    else:
        try:
            forecasts = table.floats(layout.experts)
        except ValueError as error:
            if settings.columns or not table.own_labels:
                raise
            raise ValueError(
                f"{error} If that column is no forecast, name it in `series`, `time` or "
                "`target_time`, or list the forecast columns in `experts`."
            ) from error
    infinite = (forecasts > LARGEST) | (forecasts < -LARGEST)
    if not np.count_nonzero(infinite):
        return forecasts
    warn_of_infinite_forecasts(np.where(infinite, np.inf, 0.0)[:, None], layout.names)
    return np.where(infinite, np.nan, forecasts)


def _input_of(model: Any, table: Table, keys: tuple[Any, ...]) -> Any:
    """The columns that a model was fitted on. One that does not say gets them all."""
    names = getattr(model, "feature_names_in_", None)
    count = getattr(model, "n_features_in_", None)
    if names is not None and all(name in table.places for name in names):
        return table.select(list(names))
    if count in (None, len(table.labels)):
        return table.data
    return table.select([label for label in table.labels if label not in keys])


def _ask_models(settings: CombinerSettings, X: Any, table: Table | None) -> Array:
    columns = []
    indexes = {}
    for name, model in (settings.models or {}).items():
        given = X if table is None else _input_of(model, table, settings.keys)
        answers = Pool.gather({name: model}, FROZEN).ask(given, REGRESSION, None)
        answers.check_width(1)
        blocks = [block[:, 0, 0] for _, block in answers.read([name], None)]
        columns.append(np.concatenate([np.empty(0), *blocks]))
        indexes[name] = answers.answers[0].index if answers.answers[0] else None
    warn_of_differing_rows(indexes, index_of(X))
    return np.column_stack(columns)


# Outcomes: a y beside the forecasts, or a table of their own


def read_y(y: Any, who: str) -> Array:
    """NaN is allowed: it marks an outcome that is not known."""
    if y is None:
        raise ValueError(f"{who} requires y to be passed, but the target y is None.")
    values = as_floats(y, "y")
    if values.ndim == 1 and not np.count_nonzero(np.abs(values) > LARGEST):
        return values
    checked = read_outcomes(np.where(np.isnan(values), 0.0, values), REGRESSION)
    if checked.ndim != 1:
        raise ValueError(
            f"y should be a 1d array, got shape {checked.shape}. For several outputs, give each "
            "its own rows, and name the column that tells them apart in `series`."
        )
    if np.abs(checked).max(initial=0.0) > LARGEST:
        raise ValueError(f"y has a value above {LARGEST:g} in row {np.abs(checked).argmax()}.")
    return values.reshape(-1)


def outcomes_of_rows(rows: SortedRows) -> GivenOutcomes | None:
    if rows.target is None:
        return None
    return _without_repeats(rows.keys, rows.series, rows.target, rows.y)


def outcomes_among_forecasts(settings: CombinerSettings, rows: SortedRows) -> GivenOutcomes | None:
    """For `update`. Once outcomes have come by themselves, such a column may be a placeholder."""
    layout = rows.layout
    is_used = layout.has_outcome_table or layout.outcome in (*layout.experts, *settings.keys)
    if is_used or rows.table is None or layout.outcome not in rows.table.places:
        return None
    rows.y = read_outcome_column(settings, rows.table, layout.outcome)[rows.order]
    return outcomes_of_rows(rows)


def read_outcome_table(
    settings: CombinerSettings, layout: Layout, outcomes: Any, label: Any
) -> tuple[Layout, GivenOutcomes | None]:
    if len(getattr(outcomes, "shape", (0, 0))) == 1:
        columns = [*settings.series, settings.target_time, label]
        raise ValueError(
            f"outcomes must be a table with the columns {columns}, which say what each value is "
            "for. To pass y beside its forecasts, use partial_fit."
        )
    table = Table(outcomes, name="outcomes")
    if label in (*settings.series, settings.target_time):
        raise ValueError(f"outcome must name the column of values, but {label!r} is a key.")
    y = read_outcome_column(settings, table, label)
    series, keys = read_series(table, settings.series)
    if not table.n_rows:
        return layout, None
    layout, target = _read_time_column(settings, layout, table, "target_time")
    return layout, _without_repeats(keys, series, target, y)


def read_outcome_column(settings: CombinerSettings, table: Table, label: Any) -> Array:
    values = np.asarray(table.column(label, "outcome"))
    y = read_y(as_floats(values, f"Column {label!r} of {table.name}"), "update")
    refuse_undefined_losses(settings, y)
    return y


def _without_repeats(
    keys: list[Any], series: Indices, target: TimeColumn, y: Array
) -> GivenOutcomes:
    known = np.flatnonzero(~np.isnan(y))
    numbers = number_rows([series[known] * len(target.ticks) + target.places[known]])
    chosen = np.empty(numbers.max(initial=-1) + 1, dtype=np.int64)
    chosen[numbers] = known
    differs = y[known] != y[chosen][numbers]
    if differs.any():
        row = known[differs.argmax()]
        raise ValueError(
            f"Series {keys[series[row]]!r} has two different outcomes for the target time "
            f"{target.describe(row)}: {y[row]} and {y[chosen[numbers[differs.argmax()]]]}. Keep "
            "the newest revision only, or add what tells them apart to `series`."
        )
    ticks = target.ticks[target.places[chosen]]
    return GivenOutcomes(keys, Outcomes(series[chosen], ticks, y[chosen]))


def refuse_undefined_losses(settings: CombinerSettings, y: Array) -> None:
    if settings.loss_kind == PERCENTAGE and (y == 0).any():
        raise ValueError(
            "The absolute percentage error is undefined where y is 0, as in row "
            f"{(y == 0).argmax()}."
        )
