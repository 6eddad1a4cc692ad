"""The saved form of a combiner's memory: plain values and arrays, and the user's own models.

The names of the fields are part of it. A change to what is saved, the method's state and notes
included, needs one more step in `UPGRADES`.
"""

import math
from dataclasses import fields, replace
from typing import Any

import numpy as np

from .._saving import SavedForm, own_arrays
from .calendar import Calendar, Period
from .inputs import Layout
from .memory import (
    N_CLOSED,
    N_COLUMNS,
    N_DROPPED,
    N_ROWS,
    HorizonTable,
    Memory,
    SeriesTable,
    new_clock,
)
from .method import State
from .settings import CombinerSettings
from .tables import NEVER, NO_ROWS, Closed, Forecasts, Outcomes
from .times import DATES, DURATIONS, MICROSECOND, ZONED, TimeScale

_TABLES = {
    "series": SeriesTable,
    "pending": Forecasts,
    "early": Outcomes,
    "closed": Closed,
    "by_horizon": HorizonTable,
}


def _fields_of(value: Any) -> SavedForm:
    return {field.name: getattr(value, field.name) for field in fields(value)}


def dump(memory: Memory) -> SavedForm:
    scale = memory.layout.scale
    clock = _fields_of(memory.clock)
    calendar = clock.pop("calendar")
    saved = {name: own_arrays(_fields_of(getattr(memory, name))) for name in _TABLES}
    # The stores are saved in the order of their tables.
    saved["series"]["state"] = saved["pending"]["place"] = NO_ROWS
    return saved | {
        "settings": _fields_of(memory.settings),
        "layout": _fields_of(memory.layout) | {"scale": scale and _fields_of(scale)},
        "clock": {name: np.array(value) for name, value in clock.items()},
        "calendar": calendar and _fields_of(calendar) | {"period": _fields_of(calendar.period)},
        "keys": list(memory.places),
        "places": np.array(list(memory.places.values()), dtype=np.int64),
        "state": memory.whole_state()._asdict() if memory.states.blocks else None,
        "issued": memory.issued.take(memory.pending.place) if memory.issued.blocks else None,
        "closed_after": np.array(memory.closed_after),
        "by_expert": memory.by_expert,
    }


def load(saved: SavedForm) -> Memory:
    settings = CombinerSettings(**saved["settings"])
    layout = _layout_of(saved["layout"])
    if calendar := saved["calendar"]:
        calendar = Calendar(**calendar | {"period": Period(**calendar["period"])})
    clock: SavedForm = {
        name: np.array(a) if a.ndim else a.item() for name, a in saved["clock"].items()
    }
    memory = Memory(
        settings=settings,
        layout=layout,
        clock=replace(new_clock(settings, layout), **clock, calendar=calendar),
        method=settings.method(len(layout.experts), layout.levels),
        places=dict(zip(saved["keys"], saved["places"].tolist(), strict=True)),
        closed_after=saved["closed_after"].item(),
        by_expert=np.array(saved["by_expert"]),
        **{name: table(**own_arrays(saved[name])) for name, table in _TABLES.items()},
    )
    if saved["state"]:
        memory.set_state(State(**own_arrays(saved["state"])))
    if saved["issued"]:
        memory.issued, places = memory.issued.add(own_arrays(saved["issued"]))
        memory.pending = memory.pending.having(place=places)
    return memory


def _layout_of(saved: SavedForm) -> Layout:
    return replace(Layout(**saved), scale=saved["scale"] and TimeScale(**saved["scale"]))


def _from_format_1(estimator: SavedForm) -> SavedForm:
    """It counted steps, kept no forecasts, and had learned from every outcome it was given."""
    estimator = estimator | {"target_time": None}
    if (saved := estimator["_saved_memory"]) is None:
        return estimator
    layout = dict(saved["schema"], scale=None)
    kind = layout.pop("time_kind")
    n_series = len(saved["series"])
    times = np.full(n_series + 1, saved["n_steps"] - 1)
    if kind is not None:
        # Dates and durations were Python's integers, in nanoseconds.
        moments = [*saved["last_moments"], saved["last_moment"]]
        unit = 0
        if kind in (DATES, ZONED, DURATIONS):
            unit = 1 if any(moment % MICROSECOND for moment in moments) else MICROSECOND
        times = np.array([moment // unit for moment in moments] if unit else moments)
        layout["scale"] = {"kind": kind, "unit": unit}
    records = saved["records"]
    numbers = {"now": times.max(), "steps_learned_early": saved["settings"]["delay"]}
    memory = {
        "settings": saved["settings"] | {"target_time": None},
        "layout": layout,
        "series": saved["series"],
        "places": np.arange(n_series),
        "times": {"last_time": times[:-1], "first_target": np.full(n_series, NEVER)},
        "records": records,  # the method takes these straight to its present state
        "totals": {
            "by_series": records["series' totals"],
            "by_expert": records["experts' totals"].reshape(5, -1).T,
        },
        "pending": _fields_of(Forecasts.empty()),
        "early_outcomes": _fields_of(Outcomes.empty()),
        "calendar": None,
        "spacing": {"within_series": math.inf, "overall": math.inf},
        "numbers": {name: np.array([value]) for name, value in numbers.items()},
    }
    return estimator | {"_saved_memory": memory}


def _from_format_2(estimator: SavedForm) -> SavedForm:
    """It kept no forecast once its outcome was learned, and knew only calendars with a period."""
    if (saved := estimator["_saved_memory"]) is None:
        return estimator
    settings = CombinerSettings(**saved["settings"])
    layout = _layout_of(saved["layout"])
    method = settings.method(len(layout.experts), layout.levels)
    old = own_arrays(saved["pending"])
    state = issued = None
    if "records" in saved:
        state = method.from_format_1(own_arrays(saved["records"]), settings.delay)
    elif layout.experts:
        state, notes = method.from_format_2(State(**own_arrays(saved["state"])), old["notes"])
        issued = {name: old[name] for name in ("forecasts", "predictions", "quantiles")}
        issued["notes"] = notes
    else:
        state = method.new_state(len(saved["times"]["last_time"]))

    pending = {field.name: old.get(field.name, NO_ROWS) for field in fields(Forecasts)}
    clock = {name: value[0] for name, value in saved["numbers"].items() if name != "n_cases"}
    clock["recent"] = np.unique(old["time"])
    totals = saved["totals"]
    memory = {
        "settings": saved["settings"],
        "layout": saved["layout"] | {"has_outcome_table": bool(totals["by_expert"].any())},
        "clock": clock,
        "calendar": None,
        "keys": saved["series"],
        "places": saved["places"],
        "state": state._asdict(),
        "issued": issued,
        "series": saved["times"] | {"state": NO_ROWS, "totals": _widened(totals["by_series"])},
        "pending": pending,
        "early": saved["early_outcomes"],
        "closed": _fields_of(Closed.empty()),
        "closed_after": np.array(NEVER),
        "by_expert": _widened(totals["by_expert"]),
        "by_horizon": _fields_of(HorizonTable.empty()),
    }
    if settings.target_time is None:
        # A row's target was its place in its block.
        pending["levels"] = old["levels"] + old["target"]
        pending["target"] = old["time"]
        clock["gap_within_series"], clock["gap_overall"] = np.array([*saved["spacing"].values()])
    elif layout.scale:
        memory |= _upgrade_calendar(saved, layout.scale, settings.delay)
    return estimator | {"_saved_memory": memory}


def _upgrade_calendar(saved: SavedForm, scale: TimeScale, delay: Any) -> SavedForm:
    if saved["calendar"] is None:  # only outcomes have come
        period = scale.new_calendar().period
        return {"calendar": {"period": _fields_of(period)}}
    totals = saved["totals"]
    time, target = totals["example_time"], totals["example_target"]
    period = Period(**saved["calendar"])
    targets = np.unique(saved["pending"]["target"])
    shortest = np.diff(targets).min() if len(targets) > 1 else period.length or 1
    period = replace(period, shortest=float(shortest))
    horizons = HorizonTable(
        time, target, period.count(time, target), _widened(totals["by_horizon"])
    )
    learned_until = saved["numbers"]["learned_until"].item()
    return {
        "calendar": {"period": _fields_of(period), "targets": targets, "earliest": NEVER},
        "by_horizon": _fields_of(horizons),
        "closed_after": np.array(max(learned_until - scale.delay_in_ticks(delay), NEVER)),
    }


def _widened(totals: np.ndarray) -> np.ndarray:
    totals = np.pad(totals, [(0, 0), (0, N_COLUMNS - totals.shape[1])])
    totals[:, N_CLOSED] = totals[:, N_ROWS] + totals[:, N_DROPPED]
    return totals


UPGRADES = _from_format_1, _from_format_2
