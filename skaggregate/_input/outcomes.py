"""Reads what a row's outcome comes with: y, its sample weight, and the classes that y is among."""

from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from .._engine.combine import normalise
from .._engine.jit import Array
from ..exceptions import _warn
from .order import warn_if_y_is_reordered
from .parameters import shortlist
from .table import as_floats, as_table, refuse_column_name

REGRESSION = "regression"
CLASSIFICATION = "classification"


def read_outcomes(y: Any, task: str, *, multi_output: bool = False) -> np.ndarray:
    """Labels as a 1-D array, or finite floats with one axis, or two for several outputs.

    `multi_output` says that the experts take a 2-D y, so that a single column is no surprise.
    """
    if y is None:
        raise ValueError(
            "OnlineExpertAggregator requires y to be passed, but the target y is None."
        )
    values = _read_labels(y) if task == CLASSIFICATION else as_floats(y, "y")
    if values.ndim != 1:
        values = _drop_single_column(values, task, multi_output)
    if values.dtype.kind == "f":
        finite = np.isfinite(values)
        if np.count_nonzero(finite) < finite.size:
            where = tuple(np.argwhere(~finite)[0])
            found = "NaN" if np.isnan(values[where]) else "infinity"
            raise ValueError(
                f"Input y contains {found}, first in row {where[0]}. Leave out the rows whose "
                "outcome is not known."
            )
    return values


def _read_labels(y: Any) -> np.ndarray:
    refuse_column_name(y, "y")
    # Left to itself, NumPy would turn a list such as ["a", nan] into text.
    table = np.array(y, dtype=object) if isinstance(y, (list, tuple)) else as_table(y, "y")
    labels = np.asarray(table)
    if labels.dtype.kind == "c":
        raise ValueError("Complex data not supported, in y.")
    if labels.dtype.kind == "O" or np.ma.is_masked(table):
        missing = pd.isna(labels) | (np.ma.is_masked(table) and np.ma.getmaskarray(table))
        if missing.any():
            row = np.argwhere(np.atleast_1d(missing))[0, 0]
            raise ValueError(f"Input y contains NaN or None, first in row {row}.")
        if not any(isinstance(label, str) for label in labels.flat):
            labels = np.array(labels.tolist())
    return labels


def _drop_single_column(values: np.ndarray, task: str, multi_output: bool) -> np.ndarray:
    if values.ndim == 2 and values.shape[1] == 1:
        if not multi_output:
            _warn(
                "A column-vector y was passed when a 1d array was expected. "
                "It is read as y.ravel().",
                DataConversionWarning,
            )
        return values[:, 0]
    if values.ndim != 2 or task == CLASSIFICATION or values.shape[1] == 0:
        raise ValueError(
            f"y should be a 1d array with an outcome per row, got shape {values.shape}. "
            "For a single row, pass [y]."
        )
    return values


def check_lengths(what: str, n_rows: int | None, y: np.ndarray) -> None:
    if n_rows is not None and n_rows != len(y):
        raise ValueError(
            f"Found inconsistent numbers of samples: {what} has {n_rows} rows and y has {len(y)}. "
            "Reshape your data with reshape(1, -1) if it is a single row."
        )


# Sample weights


def read_sample_weight(sample_weight: Any, n_rows: int, X: Any = None) -> Array | None:
    if sample_weight is None:
        return None
    warn_if_y_is_reordered(X, sample_weight, name="sample_weight")
    weights = as_floats(sample_weight, "sample_weight")
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight must have one value for each of {n_rows} rows, "
            f"got shape {weights.shape}."
        )
    usable = np.isfinite(weights) & (weights >= 0)
    if not usable.all():
        row = usable.argmin()
        raise ValueError(
            f"sample_weight must be finite and not negative, got {weights[row]} in row {row}."
        )
    return weights


def unless_all_ones(weights: Array | None) -> Array | None:
    """None for weights that change nothing, which some models would treat differently."""
    if weights is None or (weights == 1).all():
        return None
    return weights


def only_skip_rows(weights: Array | None) -> bool:
    """Whether all are 0 or 1, so that a bound on the loss holds for the weighted loss too."""
    return weights is None or bool(np.isin(weights, [0, 1]).all())


def refuse_all_zeros(method: str, sample_weight: Any) -> None:
    if sample_weight is not None:
        weights = as_floats(sample_weight, "sample_weight")
        if weights.size and not weights.any():
            raise ValueError(f"sample_weight is zero on every row, but {method} needs at least 1.")


def asleep_where_skipped(values: Array, weights: Array | None) -> Array:
    """With NaN on the rows of weight 0, so that no loss is ever computed for them."""
    if weights is None or weights.all():
        return values
    return np.where(weights > 0, values.T, np.nan).T.copy()


# Classes


class LabelledForecasts(Protocol):
    """What a batch of forecasts shows of the classes."""

    known_labels: dict[str, np.ndarray]
    is_positional: bool

    def count_classes(self) -> int | None: ...

    def votes(self) -> np.ndarray: ...


def sorted_labels(labels: Iterable[Any]) -> np.ndarray:
    distinct = set(labels)
    try:
        return np.array(sorted(distinct))
    except TypeError as error:
        raise ValueError(
            f"Labels must be all text or all numbers, got {shortlist(distinct)}."
        ) from error


def merge_classes(sources: dict[str, np.ndarray], hint: str = "") -> np.ndarray | None:
    """The sorted union of the labels that each source knows, or None if none knows any."""
    sources = {source: labels for source, labels in sources.items() if len(labels)}
    by_kind = {isinstance(labels[0], str): source for source, labels in sources.items()}
    if len(by_kind) > 1:
        text = by_kind[True]
        other = by_kind[False]
        raise ValueError(
            f"The labels of {text} ({shortlist(sources[text].tolist())}) cannot match those of "
            f"{other} ({shortlist(sources[other].tolist())}). Encode the labels in one way.{hint}"
        )
    if not sources:
        return None
    classes = np.unique(np.concatenate(list(sources.values())))
    for source, labels in sources.items():
        if labels.dtype.kind == "b" and not set(classes.tolist()) <= {0, 1}:
            raise ValueError(
                f"The labels of {source} are False and True, which cannot match "
                f"{shortlist(classes.tolist())}. Encode the labels as booleans, or as 0 and 1."
            )
    return classes


def choose_classes(
    forecasts: LabelledForecasts, earlier: np.ndarray | None, declared: Any, y: np.ndarray | None
) -> np.ndarray:
    """Those that the experts know, that were declared, or that were in use. Failing that, y's."""
    sources = dict(forecasts.known_labels)
    if earlier is not None:
        usual = set(earlier.tolist())
        if declared is None and all(usual.issuperset(x.tolist()) for x in sources.values()):
            return earlier
        sources["the stream so far"] = earlier
    if declared is not None:
        listed = np.asarray(as_table(declared, "classes")).reshape(-1).tolist()
        sources["`classes`"] = sorted_labels(listed)
        if earlier is None:
            _check_declared(listed, forecasts)
    classes = merge_classes(sources)
    if classes is not None:
        if classes.dtype.kind == "b" and y is not None and y.dtype.kind in "iuf":
            return classes.astype(y.dtype)
        return classes
    outcomes = sorted_labels([] if y is None else y.tolist())
    seen = merge_classes({"y": outcomes, "the experts": forecasts.votes()})
    if seen is None:
        return np.arange(forecasts.count_classes() or 2)
    return classes_of_outcomes(seen, forecasts.count_classes())


def _check_declared(listed: list[Any], forecasts: LabelledForecasts) -> None:
    known = {label for labels in forecasts.known_labels.values() for label in labels.tolist()}
    if known and len(listed) > 1 and known.isdisjoint(listed):
        raise ValueError(
            f"The labels of {next(iter(forecasts.known_labels))} and of the rest of the pool "
            f"({shortlist(known)}) cannot match those of `classes` ({shortlist(listed)}). "
            "Encode the labels in one way."
        )
    if forecasts.is_positional and listed != sorted(listed):
        _warn(
            "`classes` is not sorted, but probabilities without labels are read in the sorted "
            f"order of classes_: {shortlist(sorted(listed))}."
        )


def classes_of_outcomes(labels: np.ndarray, width: int | None) -> np.ndarray:
    """The classes when only y shows them. `width` is how many the forecasts cover, if they say."""
    classes = sorted_labels(labels.tolist())
    _refuse_continuous(classes)
    if width is None or len(classes) == width:
        return classes
    if set(classes.tolist()) <= set(range(width)):
        if width > 2 and classes[0] != 0:  # they might as well count from 1
            _warn(
                f"y holds only {shortlist(classes.tolist())}, so the classes are taken to be 0 to "
                f"{width - 1}. If they are not, start again with partial_fit(X, y, classes=...)."
            )
        return np.arange(width).astype(classes.dtype if width == 2 else np.result_type(classes, 0))
    raise ValueError(
        f"The forecasts cover {width} classes, but y holds {shortlist(classes.tolist())}. "
        "Name them all with partial_fit(X, y, classes=...)."
    )


def _refuse_continuous(labels: np.ndarray) -> None:
    if labels.dtype.kind == "f" and (labels != np.round(labels)).any():
        raise ValueError(
            "Unknown label type: y is continuous, which does not fit a classification loss or "
            "classifiers as experts."
        )


def find_labels(labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Each label's position in `classes`, and -1 where it has none."""
    position = {label: i for i, label in enumerate(classes.tolist())}
    return np.array([position.get(label, -1) for label in labels.tolist()], dtype=np.intp)


def encode_outcomes(labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    positions = find_labels(labels, classes)
    if positions.min(initial=0) < 0:
        unknown = sorted_labels(labels[positions < 0].tolist())
        _refuse_continuous(unknown)
        hint = ""
        if set(labels.tolist()) <= set(range(len(classes))):
            hint = (
                " If your y has the experts' labels, then a wrapper has renumbered them, as "
                "cross_val_predict and StackingClassifier do. Under such a wrapper, fit the "
                f"experts on the labels 0 to {len(classes) - 1}."
            )
        merge_classes({"y": unknown, "the experts": classes}, hint)
        raise ValueError(
            f"y holds the label {shortlist(unknown.tolist())}, which no expert knows and `classes` "
            f"did not declare. The known labels are {shortlist(classes.tolist())}. "
            "Declare more with partial_fit(X, y, classes=...); on the first batch, if any "
            f"probabilities come without labels.{hint}"
        )
    return positions


def likeliest_labels(probabilities: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """For a row of NaN there is NaN, or None among labels that are not numbers."""
    labels = classes[probabilities.argmax(axis=1)]
    gaps = np.isnan(probabilities).any(axis=1)
    if not gaps.any():
        return labels
    if classes.dtype.kind in "iuf" and np.abs(classes).max() < 2**53:
        labels = labels.astype(float)
        labels[gaps] = np.nan
    else:
        labels = labels.astype(object)
        labels[gaps] = None
    return labels


def normalise_probabilities(forecasts: Array, names: list[str]) -> Array:
    """A copy of (rows × classes × experts) forecasts, in which each expert's sum to 1.

    Those with a value that is not finite stay as they are: the expert is asleep.
    """
    mended = np.array(forecasts, order="C")
    row, expert = normalise(mended)
    if row >= 0:
        raise ValueError(
            f"Expert {names[expert]!r} must give probabilities, between 0 and 1 and summing to 1, "
            f"but gave {forecasts[row, :, expert]}."
        )
    return mended
