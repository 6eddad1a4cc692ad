"""Forecasts that the user made earlier, and hands in as a table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._engine.jit import Array
from .._game.game import BLOCK_CELLS, blocks
from .._input.doubts import ROWS_TO_INSPECT, warn_of_doubtful_columns
from .._input.outcomes import CLASSIFICATION, normalise_probabilities
from .._input.table import are_positions, as_floats, as_table, check_shape, column_labels, take_rows


class StoredForecasts:
    """(rows × experts) or (rows × experts × outputs), converted a block at a time."""

    def __init__(self, table: Any, task: str, what: str = "X") -> None:
        self.table = table = as_table(table, what)
        self.what = what
        shape = table.shape
        check_shape(shape, what, most_axes=3)
        self.n_rows, self.n_experts = shape[:2]
        self.is_binary = task == CLASSIFICATION and shape[2:] in [(), (1,)]
        self.width = shape[2] if len(shape) == 3 else 1
        if self.is_binary:
            self.width = 2
        self.known_labels: dict[str, np.ndarray] = {}
        self.is_positional = True

    def votes(self) -> np.ndarray:
        return np.empty(0)

    def count_classes(self) -> int:
        return self.width

    def warn_of_strays(self, outcomes: Array | None = None, y_name: Any = None) -> None:
        if len(self.table.shape) == 2:
            n_rows = max(min(ROWS_TO_INSPECT, BLOCK_CELLS // self.n_experts), 32)
            head = slice(0, n_rows)
            labels = column_labels(self.table)
            names = None if are_positions(labels) else labels
            y = None if outcomes is None else outcomes[head, 0]
            warn_of_doubtful_columns(names, self._floats(head), y, y_name)

    def check_width(self, n_outputs: int) -> None:
        if self.width != n_outputs:
            raise ValueError(
                f"y has {n_outputs} output(s), but {self.what} has shape {self.table.shape}. "
                "Several outputs need the shape (n_rows, n_experts, n_outputs)."
            )

    def read(self, names: list[str], classes: np.ndarray | None) -> Iterator[tuple[slice, Array]]:
        """Yield the rows of each block, and its (rows × outputs × experts) forecasts."""
        if classes is not None and len(classes) != self.width:
            raise ValueError(
                f"There are {len(classes)} classes, but {self.what} of shape {self.table.shape} "
                f"covers {self.width}. Pass an array of shape (n_rows, n_experts, n_classes)."
            )
        for rows in blocks(self.n_rows, self.n_experts * self.width):
            values = self._floats(rows)
            if values.ndim == 2:
                block = values[:, None, :]
            else:
                block = np.ascontiguousarray(values.transpose(0, 2, 1))
            if self.is_binary:
                block = np.concatenate([1 - block, block], axis=1)
            if classes is not None:
                block = normalise_probabilities(block, names)
            yield rows, block

    def _floats(self, rows: slice) -> Array:
        """If a block cannot be read, the whole table is searched for the cause."""
        if rows.start == 0 and rows.stop >= self.n_rows:
            return as_floats(self.table, self.what)
        try:
            return as_floats(take_rows(self.table, rows), self.what)
        except ValueError as error:
            failure = error
        as_floats(self.table, self.what)
        raise failure
