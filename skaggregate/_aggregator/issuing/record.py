"""The public face of an issue, and its saved form."""

from typing import Any

import numpy as np
import pandas as pd

from ..._engine.jit import Array
from ..._input.columns import Columns
from ..._input.labels import likeliest_labels
from ..._input.parameters import shortlist
from ..._saving import check_format, pack, unpack
from ..._stack.features import FeatureColumns
from .issue import Issue

FORMAT = 2


class IssuedRecord:
    """What :meth:`OnlineExpertAggregator.issue` served, to keep until the outcomes are known.

    ``len(record)`` is its number of rows. ``record[rows]`` is a record of some of them, chosen by
    a slice, a position, a list of positions or a boolean mask. It pickles, and holds no model and
    no weights. It holds a copy of X only if online experts are to be trained on it.

    Examples
    --------
    >>> from skaggregate import OnlineExpertAggregator
    >>> agg = OnlineExpertAggregator({"low": lambda X: [1.0, 2.0], "high": lambda X: [5.0, 8.0]})
    >>> record = agg.issue([[0.0], [1.0]])
    >>> record.predictions
    array([3., 5.])
    >>> record[[1]].forecasts
    expert  low  high
    0       2.0   8.0
    """

    __slots__ = ("_issue",)

    def __init__(self, issue: Issue) -> None:
        if not isinstance(issue, Issue):
            raise TypeError("A record is made by OnlineExpertAggregator.issue(X).")
        self._issue = issue

    @property
    def predictions(self) -> np.ndarray:
        """Values or labels. Where all experts slept there is NaN, or None among other labels.

        Until experts of several outputs have been trained, the number of those is unknown. There
        is then one column of NaN, which broadcasts against any number.
        """
        served = self._issue.served
        classes = self._issue.classes
        if classes is not None:
            return likeliest_labels(served, classes)
        is_single = served.shape[1] == 1 and not self._issue.has_several_outputs
        if is_single:
            return served[:, 0].copy()
        return served.copy()

    @property
    def probabilities(self) -> Array | None:
        """(rows × classes) in the order of :attr:`classes`, or None for regression."""
        if self._issue.classes is None:
            return None
        return self._issue.served.copy()

    @property
    def classes(self) -> np.ndarray | None:
        """The labels that were known at the time, or None for regression."""
        if self._issue.classes is None:
            return None
        return self._issue.classes.copy()

    @property
    def forecasts(self) -> pd.DataFrame:
        """A column for each expert, on X's index, with NaN where it slept.

        For classification or several outputs, each expert has a column for each class or output.
        """
        issue = self._issue
        n_rows, width, n_experts = issue.forecasts.shape
        columns = pd.Index(issue.names, name="expert")
        if issue.classes is not None:
            columns = pd.MultiIndex.from_product([columns, pd.Index(issue.classes, name="class")])
        elif width > 1:
            outputs = pd.Index(issue.output_labels or range(width), tupleize_cols=False)
            columns = pd.MultiIndex.from_product([columns, outputs.rename("output")])
        values = issue.forecasts.transpose(0, 2, 1).reshape(n_rows, n_experts * width)
        return pd.DataFrame(np.where(np.isinf(values), np.nan, values), issue.row_labels, columns)

    def __len__(self) -> int:
        return len(self._issue.served)

    def __getitem__(self, rows: Any) -> "IssuedRecord":
        return IssuedRecord(self._issue.take(_positions(rows, len(self))))

    def __repr__(self) -> str:
        return f"<IssuedRecord of {len(self)} rows from {shortlist(self._issue.names)}>"

    def __getstate__(self) -> dict[str, Any]:
        columns = self._issue.columns and (self._issue.columns.count, self._issue.columns.labels)
        features = self._issue.feature_columns and self._issue.feature_columns._asdict()
        plain = {"columns": columns, "feature_columns": features, "_format_version": FORMAT}
        return pack(self._issue._asdict() | plain)

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format("record", state["_format_version"], FORMAT)
        state = dict(unpack(state))  # format 1 was not packed, and had no stack
        del state["_format_version"]
        state["columns"] = state["columns"] and Columns(*state["columns"])
        if state.get("feature_columns"):
            state["feature_columns"] = FeatureColumns(**state["feature_columns"])
        self._issue = Issue(**state)


def _positions(rows: Any, n_rows: int) -> np.ndarray:
    if isinstance(rows, slice):
        return np.arange(*rows.indices(n_rows))
    chosen = np.atleast_1d(rows)
    if chosen.dtype.kind == "b" and chosen.shape == (n_rows,):
        return np.flatnonzero(chosen)
    if (
        isinstance(rows, tuple)
        or chosen.ndim > 1
        or (chosen.size and chosen.dtype.kind not in "iu")
    ):
        raise TypeError(
            f"A record is cut by a slice, positions or a mask of its {n_rows} rows, got {rows!r}. "
            "For what an expert said, see record.forecasts."
        )
    chosen = chosen.astype(np.intp)
    outside = (chosen < -n_rows) | (chosen >= n_rows)
    if outside.any():
        raise IndexError(f"A record of {n_rows} rows has no position {chosen[outside][0]}.")
    return np.where(chosen < 0, chosen + n_rows, chosen)
