"""How to take dates, time zones, columns, indexes and frames apart into plain values and arrays.

The names of the kinds and of their parts belong to every saved form: add kinds, but change none.
Polars and Arrow use Arrow's stream format.
"""

import datetime
import io
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd


class Kind(NamedTuple):
    """How to take one kind of value apart. The parts are packed in their turn."""

    name: str
    matches: Callable[[Any], bool]
    split: Callable[[Any], dict[str, Any]]
    join: Callable[..., Any]  # takes the parts as keywords


def is_exactly(*types: type) -> Callable[[Any], bool]:
    """A subclass may hold more than its parts say, so it is left to pickle."""
    return lambda value: type(value) in types


def attributes(*names: str) -> Callable[[Any], dict[str, Any]]:
    return lambda value: {name: getattr(value, name) for name in names}


def zone_of(value: Any) -> Any:
    """A zone of pytz, the default before pandas 3, goes by its name."""
    return getattr(value.tz, "zone", None) or value.tz


def _join_timestamp(utc: Any, zone: Any) -> pd.Timestamp:
    if zone is None:
        return pd.Timestamp(utc)
    return pd.Timestamp(utc).tz_localize("UTC").tz_convert(zone)


def _split_offset(offset: pd.offsets.BaseOffset) -> dict[str, Any]:
    # The calendar follows from the holidays and the week mask.
    keywords = {name: value for name, value in offset.kwds.items() if name != "calendar"}
    return {
        "name": type(offset).__name__,
        "keywords": keywords | {"n": offset.n, "normalize": offset.normalize},
    }


_OFFSETS = {
    name: member
    for name, member in vars(pd.offsets).items()
    if isinstance(member, type) and pd.offsets.BaseOffset in member.__mro__
}


def _join_offset(name: str, keywords: dict[str, Any]) -> pd.offsets.BaseOffset:
    return _OFFSETS[name](**keywords)


def _is_known_offset(value: Any) -> bool:
    if type(value) is not _OFFSETS.get(type(value).__name__):
        return False
    try:
        return _join_offset(**_split_offset(value)) == value
    except (TypeError, ValueError):
        return False


_DAY = "year", "month", "day"
_TIME_OF_DAY = "hour", "minute", "second", "microsecond", "tzinfo", "fold"

_SCALAR_KINDS = (
    Kind("date", is_exactly(datetime.date), attributes(*_DAY), datetime.date),
    Kind("time", is_exactly(datetime.time), attributes(*_TIME_OF_DAY), datetime.time),
    Kind(
        name="datetime",
        matches=is_exactly(datetime.datetime),
        split=attributes(*_DAY, *_TIME_OF_DAY),
        join=datetime.datetime,
    ),
    Kind(
        name="timedelta",
        matches=is_exactly(datetime.timedelta),
        split=attributes("days", "seconds", "microseconds"),
        join=datetime.timedelta,
    ),
    Kind(
        name="fixed time zone",
        matches=is_exactly(datetime.timezone),
        split=lambda zone: {"offset": zone.utcoffset(None)},
        join=datetime.timezone,
    ),
    Kind(
        name="named time zone",
        matches=lambda value: type(value) is ZoneInfo and value.key is not None,
        split=attributes("key"),
        join=ZoneInfo,
    ),
    Kind(
        name="pandas timestamp",
        matches=is_exactly(pd.Timestamp),
        split=lambda stamp: {"utc": stamp.to_datetime64(), "zone": zone_of(stamp)},
        join=_join_timestamp,
    ),
    Kind(
        name="pandas timedelta",
        matches=is_exactly(pd.Timedelta),
        split=lambda duration: {"value": duration.to_timedelta64()},
        join=pd.Timedelta,
    ),
    Kind("pandas period", is_exactly(pd.Period), attributes("ordinal", "freq"), pd.Period),
    Kind("pandas offset", _is_known_offset, _split_offset, _join_offset),
    Kind(
        name="pandas interval",
        matches=is_exactly(pd.Interval),
        split=attributes("left", "right", "closed"),
        join=pd.Interval,
    ),
    Kind("pandas NaT", lambda value: value is pd.NaT, attributes(), lambda: pd.NaT),
    Kind("pandas NA", lambda value: value is pd.NA, attributes(), lambda: pd.NA),
)


def _values_of(column: pd.Series | pd.Index) -> Any:
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    return column.array


def _split_zoned_dates(dates: pd.arrays.DatetimeArray) -> dict[str, Any]:
    return {"utc": dates.tz_convert(None).to_numpy(), "zone": zone_of(dates)}


def _join_zoned_dates(utc: np.ndarray, zone: Any) -> pd.arrays.DatetimeArray:
    return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone).array


def _split_nullable(numbers: Any) -> dict[str, Any]:
    dtype = numbers.dtype.numpy_dtype
    return {"values": numbers.to_numpy(dtype, na_value=dtype.type(0)), "missing": numbers.isna()}


def _join_nullable(values: np.ndarray, missing: np.ndarray) -> Any:
    arrays = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
    return arrays.get(values.dtype.kind, pd.arrays.IntegerArray)(values, missing)


def _is_text(value: Any) -> bool:
    is_array = isinstance(value, pd.api.extensions.ExtensionArray)
    return is_array and isinstance(value.dtype, pd.StringDtype)


def _split_text(text: Any) -> dict[str, Any]:
    storage = text.dtype.storage if text.dtype.na_value is pd.NA else None
    return {"values": text.to_numpy(object, na_value=None), "storage": storage}


def _join_text(values: np.ndarray, storage: str | None) -> Any:
    if storage is not None:
        return pd.array(values, dtype=pd.StringDtype(storage))
    return _values_of(pd.Series(values, dtype="str"))  # objects, before pandas 3


_COLUMN_KINDS = (
    Kind(
        name="pandas categories",
        matches=is_exactly(pd.Categorical),
        split=attributes("codes", "categories", "ordered"),
        join=pd.Categorical.from_codes,
    ),
    Kind(
        name="pandas zoned dates",
        matches=lambda value: type(value) is pd.arrays.DatetimeArray and value.tz is not None,
        split=_split_zoned_dates,
        join=_join_zoned_dates,
    ),
    Kind(
        name="pandas periods",
        matches=is_exactly(pd.arrays.PeriodArray),
        split=lambda periods: {"ordinals": periods.astype(np.int64), "freq": periods.freq},
        join=lambda ordinals, freq: pd.PeriodIndex.from_ordinals(ordinals, freq=freq).array,
    ),
    Kind(
        name="pandas intervals",
        matches=is_exactly(pd.arrays.IntervalArray),
        split=attributes("left", "right", "closed"),
        join=pd.arrays.IntervalArray.from_arrays,
    ),
    Kind(
        name="pandas nullable numbers",
        matches=is_exactly(pd.arrays.BooleanArray, pd.arrays.IntegerArray, pd.arrays.FloatingArray),
        split=_split_nullable,
        join=_join_nullable,
    ),
    Kind(
        name="pandas sparse numbers",
        matches=is_exactly(pd.arrays.SparseArray),
        split=lambda sparse: {"data": sparse.to_dense(), "fill_value": sparse.fill_value},
        join=pd.arrays.SparseArray,
    ),
    Kind("pandas text", _is_text, _split_text, _join_text),
    Kind(
        name="pandas arrow column",
        matches=is_exactly(pd.arrays.ArrowExtensionArray),
        split=lambda values: {"table": nw.dependencies.get_pyarrow().table({"values": values})},
        join=lambda table: pd.arrays.ArrowExtensionArray(table["values"]),
    ),
)


def _split_index(index: pd.Index) -> dict[str, Any]:
    has_freq = isinstance(index, (pd.DatetimeIndex, pd.TimedeltaIndex))
    freq = index.freq if has_freq else None
    return {"values": _values_of(index), "name": index.name, "freq": freq}


def _join_index(values: Any, name: Any, freq: Any) -> pd.Index:
    index = pd.Index(values, dtype=values.dtype, name=name, copy=True, tupleize_cols=False)
    if freq is not None:
        with suppress(ValueError):  # pandas can leave a frequency on dates that do not keep it
            return type(index)(index, freq=freq)
    return index


def _split_series(series: pd.Series) -> dict[str, Any]:
    return {"values": _values_of(series)} | attributes("index", "name", "attrs")(series)


def _join_series(values: Any, index: pd.Index, name: Any, attrs: dict[Any, Any]) -> pd.Series:
    series = pd.Series(values, index=index, dtype=values.dtype, name=name, copy=True)
    series.attrs = attrs
    return series


def _split_frame(frame: pd.DataFrame) -> dict[str, Any]:
    """The values are one array if they are all floats, and otherwise a list of columns."""
    if all(dtype == np.float64 for dtype in frame.dtypes):
        values = frame.to_numpy(np.float64)
    else:
        values = [_values_of(column) for _, column in frame.items()]
    return {"values": values} | attributes("index", "columns", "attrs")(frame)


def _join_frame(
    values: Any, index: pd.Index, columns: pd.Index, attrs: dict[Any, Any]
) -> pd.DataFrame:
    if isinstance(values, list):
        values = {i: pd.Series(column, dtype=column.dtype) for i, column in enumerate(values)}
    frame = pd.DataFrame(values, copy=True)
    frame.index = index
    frame.columns = columns
    frame.attrs = attrs
    return frame


_LABELLED = (
    Kind(
        name="pandas range index",
        matches=is_exactly(pd.RangeIndex),
        split=attributes("start", "stop", "step", "name"),
        join=pd.RangeIndex,
    ),
    Kind(
        name="pandas multi-index",
        matches=is_exactly(pd.MultiIndex),
        split=lambda index: {
            key: list(getattr(index, key)) for key in ("levels", "codes", "names")
        },
        join=pd.MultiIndex,
    ),
    Kind(
        name="pandas index",
        matches=is_exactly(
            pd.Index,
            pd.CategoricalIndex,
            pd.DatetimeIndex,
            pd.IntervalIndex,
            pd.PeriodIndex,
            pd.TimedeltaIndex,
        ),
        split=_split_index,
        join=_join_index,
    ),
    Kind("pandas series", is_exactly(pd.Series), _split_series, _join_series),
    Kind("pandas frame", is_exactly(pd.DataFrame), _split_frame, _join_frame),
)


def _is_polars_frame(value: Any) -> bool:
    polars = nw.dependencies.get_polars()
    if polars is None or type(value) is not polars.DataFrame:
        return False
    return polars.Object not in value.dtypes  # which Arrow has no form for


def _join_polars_frame(stream: bytes) -> Any:
    import polars

    return polars.read_ipc_stream(io.BytesIO(stream))


def _split_arrow_table(table: Any) -> dict[str, Any]:
    stream = io.BytesIO()
    with nw.dependencies.get_pyarrow().ipc.new_stream(stream, table.schema) as writer:
        writer.write_table(table)
    return {"stream": stream.getvalue()}


def _join_arrow_table(stream: bytes) -> Any:
    import pyarrow

    return pyarrow.ipc.open_stream(stream).read_all()


_IN_ARROW = (
    Kind(
        name="polars frame",
        matches=_is_polars_frame,
        split=lambda frame: {"stream": frame.write_ipc_stream(None).getvalue()},
        join=_join_polars_frame,
    ),
    Kind(
        name="polars series",
        matches=nw.dependencies.is_polars_series,
        split=lambda series: {"frame": series.to_frame()},
        join=lambda frame: frame.to_series(),
    ),
    Kind("arrow table", nw.dependencies.is_pyarrow_table, _split_arrow_table, _join_arrow_table),
)

KINDS = (*_SCALAR_KINDS, *_COLUMN_KINDS, *_LABELLED, *_IN_ARROW)
