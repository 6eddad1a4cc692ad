"""A combiner's parameters, checked and resolved once at the start of a stream."""

import datetime
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.offsets import BaseOffset

from .._engine.loss_kernels import GIVEN, PINBALL
from .._experts.models import check_experts, task_of
from .._game.terms import LOSSES, Scorer, task_of_loss
from .._input.outcomes import CLASSIFICATION, REGRESSION
from .._input.parameters import check_count, check_number, shortlist, tidy_levels
from .._input.table import check_unique
from .method import Method

Label = str | int
_SEQUENCES = (list, tuple, np.ndarray, pd.Index, range)

MAX_DELAY = 1_000_000  # steps
MAX_LEVELS = 1000


@dataclass(frozen=True)
class CombinerSettings:
    """Plain values, which are saved as they are. Models compare by identity."""

    columns: tuple[Label, ...] | None  # the forecast columns, if they were named
    models: dict[str, Any] | None
    series: tuple[Label, ...]
    time: Label | None
    target_time: Label | None
    level: Label | None  # None for point forecasts
    delay: Any  # steps; or with `target_time` a number or a Timedelta
    loss_kind: int
    loss_parameter: float
    quantiles: tuple[float, ...]  # as they were asked for
    correct: bool | str
    bounds: tuple[float, float] | None  # None for "auto"

    @classmethod
    def resolve(cls, given: Mapping[str, Any]) -> "CombinerSettings":
        if "level" in given:
            level = _read_label("level", given["level"])
            kind = PINBALL
            parameter = 0.5
        else:
            scorer = resolve_loss(given["loss"])
            level = None
            kind = scorer.kind
            parameter = scorer.parameter
        columns, models = _read_experts(given["experts"])
        settings = cls(
            columns=columns,
            models=models,
            series=_read_series(given["series"]),
            time=_read_optional_label("time", given["time"]),
            target_time=_read_optional_label("target_time", given["target_time"]),
            level=level,
            delay=_read_delay(given["delay"], counts_steps=given["target_time"] is None),
            loss_kind=kind,
            loss_parameter=parameter,
            quantiles=_read_quantiles(given.get("quantiles")),
            correct=_read_correct(given.get("correct", True)),
            bounds=_read_bounds(given["bounds"]),
        )
        if settings.target_time is not None and settings.time is None:
            raise ValueError(
                "target_time needs time, the column that says when each forecast was made, as in "
                "time='cutoff', target_time='ds'."
            )
        used = [*settings.keys, *(settings.columns or ())]
        if twice := [label for label in settings.keys if used.count(label) > 1]:
            raise ValueError(
                f"Column {twice[0]!r} is named twice among experts, series, time, target_time and "
                "level."
            )
        return settings

    @functools.cached_property
    def keys(self) -> tuple[Label, ...]:
        others = self.time, self.target_time, self.level
        return *self.series, *(key for key in others if key is not None)

    def method(self, n_experts: int, levels: tuple[float, ...]) -> Method:
        """`levels` are those that the forecasters have given so far."""
        return Method(
            n_experts=n_experts,
            levels=levels,
            quantiles=tuple(sorted(self.quantiles)),
            loss_kind=self.loss_kind,
            loss_parameter=self.loss_parameter,
            correct=self.correct,
            bounds=self.bounds,
        )


def resolve_loss(loss: Any) -> Scorer:
    is_known = loss in ("auto", *LOSSES) if isinstance(loss, str) else callable(loss)
    if is_known and not isinstance(loss, type) and task_of_loss(loss) != CLASSIFICATION:
        scorer = Scorer.resolve(loss, REGRESSION)
        if scorer.kind != GIVEN:
            return scorer
    raise ValueError(
        "loss must be a built-in regression loss: 'squared_error', 'absolute_error', "
        f"'absolute_percentage_error', Pinball(...) or Huber(...), got {loss!r}. For classes, "
        "or a loss of your own, use OnlineExpertAggregator."
    )


def _read_delay(delay: Any, counts_steps: bool) -> Any:
    is_duration = isinstance(delay, (str, datetime.timedelta, np.timedelta64, BaseOffset))
    if counts_steps:
        if is_duration:
            raise ValueError(
                f"delay must be an integer, a count of steps, got {delay!r}. A duration needs "
                "target_time, the column that says what time each forecast is for."
            )
        if check_count("delay", delay, least=0) > MAX_DELAY:
            raise ValueError(f"delay must be at most {MAX_DELAY:,} steps, got {delay:,}.")
        return int(delay)
    if is_duration:
        duration = _read_duration(delay)
        if duration >= pd.Timedelta(0):
            return duration
    elif isinstance(delay, Real) and not isinstance(delay, bool) and 0 <= float(delay) < 2**62:
        return int(float(delay)) if delay == math.floor(delay) else float(delay)
    raise ValueError(
        "With target_time, delay must be a duration such as '2D' or pandas.Timedelta(hours=6), or "
        f"a number if the times are numbers, and not negative; got {delay!r}. Months have no "
        "fixed length: in monthly data, '28D' holds an outcome back for one."
    )


def _read_duration(delay: Any) -> Any:
    """NaT if it has no fixed length, or no unit, which pandas would take for nanoseconds."""
    if isinstance(delay, str) and delay.strip().replace(".", "").isdigit():
        return pd.NaT
    if isinstance(delay, str) and delay.strip().endswith("MS"):  # month starts, not milliseconds
        return pd.NaT
    if isinstance(delay, np.timedelta64) and np.datetime_data(delay.dtype)[0] == "generic":
        return pd.NaT
    try:
        return pd.Timedelta(delay.nanos if isinstance(delay, BaseOffset) else delay)
    except (ValueError, OverflowError):
        return pd.NaT


def _is_label(value: Any) -> bool:
    return isinstance(value, (str, Integral)) and not isinstance(value, bool)


def _read_label(name: str, value: Any) -> Label:
    if not _is_label(value):
        raise ValueError(
            f"{name} must name a column of X, or give its position in an array, got {value!r:.80}."
        )
    return str(value) if isinstance(value, str) else int(value)


def _read_optional_label(name: str, value: Any) -> Label | None:
    return None if value is None else _read_label(name, value)


def _read_series(series: Any) -> tuple[Label, ...]:
    if series is None:
        return ()
    labels = series if isinstance(series, _SEQUENCES) else [series]
    return tuple(_read_label("series", label) for label in labels)


def _read_experts(experts: Any) -> tuple[tuple[Label, ...] | None, dict[str, Any] | None]:
    if experts is None:
        return None, None
    if isinstance(experts, _SEQUENCES) and len(experts) and all(map(_is_label, experts)):
        columns = tuple(_read_label("experts", label) for label in experts)
        check_unique([str(label) for label in columns])
        return columns, None
    if not isinstance(experts, (list, tuple, Mapping)) or not experts or _has_label(experts):
        raise ValueError(
            "experts must be a list of the names of X's forecast columns, a list or dict of fitted "
            f"regressors, or None for every column that is not a key, got {experts!r:.200}."
        )
    models = check_experts(experts, ())
    if classifiers := [name for name, m in models.items() if task_of(m) == CLASSIFICATION]:
        raise ValueError(
            f"Expert {shortlist(classifiers)} is a classifier, but a combiner takes regressors. "
            "Use OnlineExpertAggregator, or put its probabilities in a column."
        )
    return None, models


def _has_label(experts: Any) -> bool:
    return not isinstance(experts, Mapping) and any(map(_is_label, experts))


def _read_quantiles(quantiles: Any) -> tuple[float, ...]:
    if quantiles is None:
        return ()
    if not isinstance(quantiles, _SEQUENCES) or not len(quantiles):
        raise ValueError(
            f"quantiles must be None or a list of levels such as [0.1, 0.9], got {quantiles!r}."
        )
    if len(quantiles) > MAX_LEVELS:
        raise ValueError(
            f"quantiles may have at most {MAX_LEVELS:,} levels, got {len(quantiles):,}."
        )
    checked = [check_number("Each level in quantiles", q, above=0, below=1) for q in quantiles]
    levels = tidy_levels(np.array(checked), "quantiles").tolist()
    if repeated := [level for level in levels if levels.count(level) > 1]:
        raise ValueError(f"quantiles has a repeated level: {repeated[0]:g}.")
    return tuple(levels)


def _read_correct(correct: Any) -> bool | str:
    if isinstance(correct, (bool, np.bool_)):
        return bool(correct)
    if not isinstance(correct, str) or correct != "lasting":
        raise ValueError(f"correct must be True, False or 'lasting', got {correct!r}.")
    return "lasting"


def _read_bounds(bounds: Any) -> tuple[float, float] | None:
    if isinstance(bounds, str) and bounds == "auto":
        return None
    pair = (None, None) if bounds is None else bounds
    if isinstance(pair, _SEQUENCES) and len(pair) == 2:
        low = -math.inf if pair[0] is None else pair[0]
        high = math.inf if pair[1] is None else pair[1]
        if isinstance(low, Real) and isinstance(high, Real) and low < high:
            return float(low), float(high)
    raise ValueError(
        "bounds must be 'auto', None, or (low, high) with low < high, of which either may be "
        f"None; got {bounds!r}."
    )
