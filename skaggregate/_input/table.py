"""The one reader of tables, whatever holds them: pandas, polars, Arrow, arrays or lists.

`Table` gives columns by label or position. The functions beside it serve data that need not be a
table, such as y, or an X that goes to the experts untouched.

Wrapping a frame takes narwhals about 50 µs, which is more than a whole round. So what one row of
numbers needs, its labels and its values, is taken directly from pandas, polars and Arrow.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals.exceptions import DuplicateError
from scipy import sparse

from .._engine.jit import Array
from ..exceptions import _warn
from .parameters import shortlist
from .text import describe_text

_OTHER_TYPES: set[type] = set()  # that turned out not to be frames, and need not be tried again


class Table:
    """Rows and columns. An array's labels are its positions, and `own_labels` is then None."""

    def __init__(self, data: Any, name: str = "X") -> None:
        table = as_table(data, name)
        check_shape(table.shape, name)
        if isinstance(data, (list, tuple)):
            table = np.array(data, dtype=object)  # or numbers beside a name would become text
        self._hold(table, name)
        if len(self.places) < len(self.labels):
            check_unique(self.labels, "Column")

    @classmethod
    def of_features(cls, X: Any, keys: Sequence[Any] | None = None) -> Self | None:
        """What the experts are given, or None if that is no table, as with raw text.

        It may be sparse, or repeat a label. It may also be a list of dicts, whose columns are
        `keys`, or else the first row's.
        """
        labels = column_labels(X)
        if holds_dicts(X):
            labels = list(X[0] if keys is None else keys)
            cells = np.fromiter((row.get(key) for row in X for key in labels), dtype=object)
            X = cells.reshape(len(X), len(labels))
        elif isinstance(X, (list, tuple)):
            is_table = all(isinstance(row, (list, tuple, np.ndarray)) for row in X)
            if not is_table or len(set(map(len, X))) != 1:
                return None
            X = np.array(X, dtype=object)
        elif hasattr(X, "__array__") and not hasattr(X, "shape"):
            X = np.asarray(X)
        is_array = isinstance(X, np.ndarray) or sparse.issparse(X)
        if labels is None and not (is_array and X.ndim == 2):
            return None
        table = cls.__new__(cls)
        table._hold(X, "X", labels)
        return table

    def _hold(self, data: Any, name: str, labels: list[Any] | None = None) -> None:
        self.data = data
        self.name = name
        self.shape = data.shape
        self.n_rows = self.shape[0]
        self.own_labels = labels or column_labels(data)
        self._label(self.own_labels or list(range(self.shape[1])))

    def _label(self, labels: list[Any]) -> None:
        self.labels = labels
        self.places = dict(zip(labels, range(len(labels)), strict=True))

    @property
    def index(self) -> pd.Index | None:
        return index_of(self.data)

    def follow(self, first: list[Any], who: str) -> None:
        """Where this table or the stream's first has no names, match the columns by position."""
        is_bare = are_positions(self.labels)
        was_bare = are_positions(first)
        if not (is_bare or was_bare) or (was_bare and set(self.labels) == set(first)):
            return
        if len(self.labels) != len(first):
            raise ValueError(
                f"X has {len(self.labels)} features, but {who} is expecting {len(first)} features "
                "as input. Only named columns can come and go."
            )
        _warn_of_names(are_lost=is_bare)
        self._label(first)

    def column(self, label: Any, role: str) -> Any:
        """A column by its label, which may also name a level of a pandas index."""
        if label in self.places:
            return self.column_at(self.places[label])
        if self.index is not None and label in self.index.names:
            return _values_of(self.index.get_level_values(label))
        if self.own_labels:
            found = f"Its columns are {shortlist(self.labels)}."
        else:
            found = f"It is an array of {self.shape[1]} columns: pass a frame, or give a position."
        raise ValueError(f"{self.name} is missing the {role} column {label!r}. {found}")

    def column_at(self, place: int) -> Any:
        """A NumPy or pandas array, which keeps a time zone and the order of categories."""
        if isinstance(self.data, pd.DataFrame):
            if len(self.places) < len(self.labels):  # a label is faster, unless it is repeated
                return _values_of(self.data.iloc[:, place])
            return _values_of(self.data[self.data.columns[place]])
        if (frame := as_frame(self.data)) is None:
            return self.cells([place])[:, 0]
        column = frame[:, place]
        if isinstance(column.dtype, nw.Datetime) and column.dtype.time_zone:
            moments = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
            return pd.DatetimeIndex(moments, tz="UTC").tz_convert(column.dtype.time_zone).array
        if isinstance(column.dtype, nw.Enum):
            return pd.Categorical(column.to_numpy(), list(column.dtype.categories), ordered=True)
        return column.to_numpy()

    def categorical_places(self) -> set[int]:
        """Of the columns whose type says that they are categories."""
        if isinstance(self.data, pd.DataFrame):
            return {i for i, dtype in enumerate(self.data.dtypes) if dtype.name == "category"}
        frame = as_frame(self.data)
        dtypes = [] if frame is None else frame.schema.dtypes()
        return {i for i, dtype in enumerate(dtypes) if dtype in (nw.Categorical, nw.Enum)}

    def cells(self, places: Sequence[int], *, exact: bool = True) -> np.ndarray:
        """Rows × places, unchecked. Unless `exact`, a long integer beside floats loses digits."""
        data = self.data
        if isinstance(data, pd.DataFrame):
            data = data.to_numpy(object if exact else None)
        elif isinstance(data, np.ma.MaskedArray):
            data = np.where(np.ma.getmaskarray(data), np.nan, data.data.astype(object))
        elif not isinstance(data, np.ndarray):
            if (frame := as_frame(data)) is None:
                return data.tocsr()[:, places].toarray()
            return np.column_stack([_cells_of(frame[:, place]) for place in places])
        return np.asarray(data).take(places, axis=1)

    def rows(self, rows: slice | np.ndarray) -> Self:
        table = type(self).__new__(type(self))
        table._hold(take_rows(self.data, rows), self.name, self.own_labels)
        table._label(self.labels)
        return table

    def select(self, labels: list[Any]) -> Any:
        """Those columns, in the same kind of container."""
        places = [self.places[label] for label in labels]
        if places == list(range(len(self.labels))):
            return self.data
        if isinstance(self.data, pd.DataFrame):
            return self.data.take(places, axis=1)
        frame = as_frame(self.data)
        return self.data[:, places] if frame is None else frame[:, places].to_native()

    def floats(self, labels: list[Any]) -> Array:
        """Rows × labels, and NaN for a column that is absent. It may be the caller's own array."""
        if labels == self.labels:
            return as_floats(self.data, self.name)
        present = [label for label in labels if label in self.places]
        values = as_floats(self.select(present), self.name)
        if len(present) == len(labels):
            return values
        padded = np.full((self.n_rows, len(labels)), np.nan)
        padded[:, [label in self.places for label in labels]] = values
        return padded


def _values_of(column: pd.Series | pd.Index) -> Any:
    """A plain NumPy array comes unwrapped, since pandas 2 warns when it factorizes the wrapper."""
    values = column.array
    arrow_type = getattr(values.dtype, "pyarrow_dtype", None)
    if getattr(arrow_type, "ordered", False):
        return values.__arrow_array__().to_pandas().array
    return np.asarray(values) if type(values) is pd.arrays.NumpyExtensionArray else values


def _cells_of(column: "nw.Series[Any]") -> np.ndarray:
    if column.dtype.is_float():
        return column.to_numpy()
    return np.fromiter(column.to_list(), dtype=object)


def check_shape(shape: tuple[int, ...], what: str, most_axes: int = 2) -> None:
    if not 2 <= len(shape) <= most_axes:
        raise ValueError(
            f"{what} must be a table, with a column per expert, but has shape {shape}. Reshape "
            "your data with reshape(1, -1) if it is one row, or reshape(-1, 1) if it is one expert."
        )
    if 0 in shape[1:]:
        raise ValueError(
            f"{what} has 0 feature(s) (shape={shape}) while a minimum of 1 is required."
        )


# Containers


def _is_polars_frame(data: Any) -> bool:
    polars = nw.dependencies.get_polars()
    return polars is not None and isinstance(data, polars.DataFrame)


def _is_arrow_table(data: Any) -> bool:
    """True also of a record batch, and of tables that wrap one of Arrow's."""
    return hasattr(data, "column_names")


def holds_dicts(data: Any) -> bool:
    return isinstance(data, (list, tuple)) and len(data) > 0 and isinstance(data[0], Mapping)


def as_frame(data: Any) -> "nw.DataFrame[Any] | None":
    """None for anything but an eager frame."""
    if type(data) in _OTHER_TYPES:
        return None
    arrow = nw.dependencies.get_pyarrow()
    if arrow and isinstance(data, arrow.RecordBatch):  # narwhals reads only whole tables
        data = arrow.Table.from_batches([data])
    try:
        frame = nw.from_native(data, eager_only=True, pass_through=True)
    except DuplicateError as error:
        raise ValueError(f"Column names must be unique; there are duplicates. {error}") from error
    if isinstance(frame, nw.DataFrame):
        return frame
    if not _is_arrow_table(data):
        _OTHER_TYPES.add(type(data))
    return None


def refuse_lazy_frame(data: Any, what: str) -> None:
    if isinstance(nw.from_native(data, pass_through=True), nw.LazyFrame):
        raise ValueError(
            f"{what} is a {type(data).__name__}, whose rows have not been computed yet. Collect "
            f"it first, as with {what}.collect() in polars."
        )


def column_labels(X: Any) -> list[Any] | None:
    if isinstance(X, pd.DataFrame):
        return X.columns.tolist()
    if type(X) in _OTHER_TYPES:
        return None
    if _is_arrow_table(X):
        return X.column_names
    frame = X if _is_polars_frame(X) else as_frame(X)
    return None if frame is None else frame.columns


def index_of(data: Any) -> pd.Index | None:
    if isinstance(data, (pd.Series, pd.DataFrame)):
        return data.index
    return None


def count_rows(data: Any) -> int | None:
    """None for containers that do not say, such as a dict of columns."""
    shape = getattr(data, "shape", None)
    if isinstance(shape, tuple):
        return shape[0] if shape else None
    if isinstance(data, (list, tuple)):
        return len(data)
    return None


def rows_of(values: Array | None, rows: slice | np.ndarray) -> Array | None:
    """Some rows of an array that may be absent, as sample weights often are."""
    if values is None:
        return None
    return values[rows]


def take_rows(data: Any, rows: Any) -> Any:
    """The rows at a slice or an array of positions, in the same kind of container."""
    if isinstance(data, (pd.DataFrame, pd.Series)):
        return data.iloc[rows]
    if sparse.issparse(data):
        return data.tocsr()[rows]
    if isinstance(data, (list, tuple)):
        if isinstance(rows, slice):
            return data[rows]
        return [data[i] for i in rows]
    if _is_polars_frame(data):
        return data[rows]
    if (frame := as_frame(data)) is not None:
        return frame[rows, :].to_native()
    if hasattr(data, "__getitem__"):
        return data[rows]
    return np.asarray(data)[rows]


def as_table(data: Any, what: str) -> Any:
    """Something with a shape that `take_rows` can cut, made without copying if it can be."""
    if type(data) is np.ndarray:
        return data
    if isinstance(data, (pd.DataFrame, pd.Series, np.ma.MaskedArray)) or _is_polars_frame(data):
        return data
    if _is_arrow_table(data):  # it may hold a pandas index, which only pandas sets apart
        return data.to_pandas()
    if as_frame(data) is not None:
        return data
    if sparse.issparse(data):
        raise TypeError(f"{what} must be dense, not sparse: a missing entry could mean 0 or NaN.")
    try:
        table = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{what} must have rows of equal length.") from error
    if table.ndim < 2 and table.dtype.kind == "O":
        _refuse_other_containers(data, table, what)
    return table


def _refuse_other_containers(data: Any, table: np.ndarray, what: str) -> None:
    """NumPy wraps what it cannot read as objects, and their shape would mislead."""
    if table.ndim:
        if len(table) and isinstance(table[0], Mapping):
            raise ValueError(
                f"{what} is a list of dicts, but must be an array or a frame. Convert it with "
                "pandas.DataFrame(rows)."
            )
    elif isinstance(data, Mapping):
        raise ValueError(
            f"{what} is a dict, but must be an array or a frame. Convert it with "
            "pandas.DataFrame(columns), or with pandas.DataFrame([row]) if it is one row."
        )
    elif isinstance(data, Iterator):
        raise ValueError(
            f"{what} is an iterator, but must be an array or a frame. Collect it with list(), or "
            "pass its batches to partial_fit one by one."
        )
    else:
        refuse_lazy_frame(data, what)


# Numbers


def refuse_column_name(data: Any, what: str) -> None:
    if isinstance(data, str) and what in ("y", "sample_weight"):
        raise ValueError(
            f"{what} must be the values themselves, not the name of a column. Pass "
            f"table[{data!r}], and keep that column out of the experts."
        )


def as_floats(data: Any, what: str) -> Array:
    """C-ordered float64 with NaN for missing values. It may be the caller's own array."""
    if type(data) is not np.ndarray:
        refuse_column_name(data, what)
        if what == "y" and isinstance(data, (list, tuple)) and _are_all_words(data):
            raise ValueError(
                f"y must hold numbers, but holds the text {shortlist(data, 4)}. If these name "
                "columns, pass their values, as in table[names]. Class labels need a "
                "classification loss."
            )
        data = _to_numpy(as_table(data, what), what)
    kind = data.dtype.kind
    if kind == "O":
        return _from_objects(data, what)
    if kind == "c":
        raise ValueError(f"Complex data not supported, in {what}.")
    if kind in "UST":
        texts = map(str, data.flat)
        raise ValueError(f"{what} must hold numbers, but holds {describe_text(texts)}.")
    if kind not in "fiub":
        raise ValueError(f"{what} must hold numbers, but holds values of type {data.dtype}.")
    return np.asarray(data, dtype=np.float64, order="C")


def _are_all_words(items: Sequence[object]) -> bool:
    return bool(items) and all(isinstance(x, str) and x.isidentifier() for x in items)


def _to_numpy(data: Any, what: str) -> np.ndarray:
    if isinstance(data, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(data), np.nan, as_floats(np.asarray(data), what))
    if isinstance(data, pd.DataFrame):
        values = data.to_numpy()
        if values.dtype.kind in "fiub" or not values.size:
            return values
        columns = list(data.items())
    elif _is_polars_frame(data) and all(t.is_float() or t.is_integer() for t in data.dtypes):
        return data.to_numpy()
    elif (frame := as_frame(data)) is not None:
        # Asked for one array, polars would turn dates into numbers.
        columns = [(column.name, column.to_native()) for column in frame.iter_columns()]
    else:
        return np.asarray(data)
    return np.column_stack(
        [as_floats(np.asarray(column), f"Column {name!r} of {what}") for name, column in columns]
    )


def _from_objects(values: np.ndarray, what: str) -> Array:
    if set(map(type, values.flat)) <= {float, int}:
        return values.astype(float, order="C")
    present = ~pd.isna(values)
    kinds = set(map(type, values[present]))
    if any(issubclass(kind, str) for kind in kinds):
        texts = (str(value) for value in values[present] if isinstance(value, str))
        raise ValueError(f"{what} must hold numbers, but holds {describe_text(texts)}.")
    for kind in kinds:
        if not issubclass(kind, (Real, Decimal, np.bool_)) or kind is np.timedelta64:
            example = next(value for value in values[present] if type(value) is kind)
            message = f"{what} must hold numbers, but holds {example!r}"
            if isinstance(example, (dict, list, tuple, set, np.ndarray)):
                # The wording is NumPy's, which scikit-learn expects for this mistake.
                raise TypeError(f"{message}: the argument must be a string or a real number.")
            raise ValueError(f"{message}, of type {kind.__name__}.")
    floats = np.full(values.shape, np.nan)
    floats[present] = values[present]
    return floats


# Labels


def are_positions(labels: list[Any] | None) -> bool:
    """Whether the labels say no more than an array's positions do."""
    return labels is None or labels == list(range(len(labels)))


def check_unique(names: list[Any], of: str = "Expert") -> list[Any]:
    if len(set(names)) < len(names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise ValueError(f"{of} names must be unique; duplicate names: {shortlist(repeated)}.")
    return names


def name_columns(labels: list[Any] | None, n_columns: int) -> list[str]:
    if labels is None:
        return [f"x{i}" for i in range(n_columns)]
    return check_unique([str(label) for label in labels])


def _count_columns(X: Any) -> int | None:
    shape = getattr(X, "shape", None)
    if isinstance(shape, tuple) and len(shape) > 1:
        return shape[1]
    return None


def _are_equal_in_arrow(first: pd.Index, second: pd.Index) -> bool:
    """Text that Arrow holds is compared about three times as fast as it is listed."""
    in_arrow = getattr(first.dtype, "storage", None) == "pyarrow"
    return in_arrow and type(second) is pd.Index and first.array.equals(second.array)


@dataclass(frozen=True, slots=True)
class Columns:
    """Those of a stream's first X, so that a later batch cannot be misread."""

    count: int | None  # None where X is no table, as with raw text
    labels: list[Any] | None
    _matched: list[Any] = field(default_factory=lambda: [None], compare=False, repr=False)

    @classmethod
    def of(cls, X: Any) -> "Columns":
        return cls(_count_columns(X), column_labels(X))

    def are(self, index: pd.Index) -> bool:
        """Whether a frame has these labels. The last match is kept, as listing labels is slow."""
        last = self._matched[0]
        if last is not None and index.is_(last):
            return True
        if (last is not None and _are_equal_in_arrow(index, last)) or index.tolist() == self.labels:
            self._matched[0] = index
            return True
        return False

    def check(self, X: Any, *, are_forecasts: bool) -> None:
        labels = column_labels(X)
        if labels != self.labels:
            if labels is not None and self.labels is not None:
                raise ValueError(_describe_mismatch(self.labels, labels))
            if labels and set(labels) == set(range(len(labels))) and not are_positions(labels):
                raise ValueError(_describe_mismatch(sorted(labels), labels))
            # Models do their own checking, and would say this themselves.
            if are_forecasts and not are_positions(labels or self.labels):
                _warn_of_names(are_lost=labels is None)
        count = _count_columns(X)
        if count != self.count and count is not None and self.count is not None:
            raise ValueError(
                f"X has {count} features, but OnlineExpertAggregator is expecting "
                f"{self.count} features as input."
            )


def _describe_mismatch(expected: list[Any], found: list[Any]) -> str:
    """Worded as scikit-learn words it, for the sake of those who search for the message."""
    lines = ["The feature names should match those that were passed during fit."]
    expected_set = set(expected)
    found_set = set(found)
    for heading, labels in [
        ("unseen at fit time", [label for label in found if label not in expected_set]),
        ("seen at fit time, yet now missing", [x for x in expected if x not in found_set]),
    ]:
        if labels:
            lines += [f"Feature names {heading}:", *(f"- {label}" for label in labels[:5])]
        if len(labels) > 5:
            lines.append("- ...")
    if len(lines) == 1:
        lines += [
            "Feature names must be in the same order as they were in fit.",
            f"Expected {shortlist(expected)}, got {shortlist(found)}.",
        ]
    return "\n".join(lines) + "\n"


def _warn_of_names(are_lost: bool) -> None:
    if are_lost:
        _warn("X does not have valid feature names, but the stream began with them.")
    else:
        _warn("X has feature names, but the stream began without them.")
