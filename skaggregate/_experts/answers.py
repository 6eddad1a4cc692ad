"""What the models returned for one batch, brought into a common shape."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from statistics import multimode
from typing import Any

import numpy as np
import pandas as pd

from .._engine.jit import Array
from .._game.game import blocks
from .._input.outcomes import CLASSIFICATION, find_labels, normalise_probabilities, sorted_labels
from .._input.parameters import shortlist
from .._input.table import are_positions, as_floats, as_table, column_labels, count_rows, index_of
from ..exceptions import _warn
from .alignment import column_orders, row_order, warn_of_differing_rows


class Guesses(list[dict[Any, float]]):
    """The even probabilities of a classifier with no training, to be used only for lack of any."""


@dataclass(slots=True)
class Answer:
    """One expert's output: values, a matrix of probabilities, or a vector of votes."""

    values: np.ndarray
    labels: np.ndarray | None = None  # the classes it knows, in the order of its columns
    index: pd.Index | None = None
    headings: list[Any] | None = None  # of a frame with several outputs
    is_guess: bool = False

    @classmethod
    def read(cls, name: str, output: Any, task: str, labels: np.ndarray | None) -> "Answer":
        is_vector = type(output) is np.ndarray and output.ndim == 1 and output.dtype.kind == "f"
        if is_vector and task != CLASSIFICATION:  # the usual answer, which needs no other check
            return cls(output.astype(np.float64)[:, None])
        what = f"The output of expert {name!r}"
        if task == CLASSIFICATION and isinstance(output, list) and output and _all_dicts(output):
            return cls._from_dicts(output, what)
        table = as_table(output, what)
        if isinstance(table, np.ndarray):
            table = table.copy()  # the next expert may write into the same buffer
        shape = table.shape
        index = index_of(output)
        if len(shape) not in (1, 2):
            raise ValueError(f"Expert {name!r} must return a row per row of X, got shape {shape}.")
        if task != CLASSIFICATION:
            width = shape[1] if shape[1:] else 1
            values = as_floats(table, what).reshape(shape[0], width)
            headings = column_labels(table) if width > 1 else None
            return cls(values, index=index, headings=headings)
        headings = column_labels(table)
        is_matrix = len(shape) == 2 and (shape[1] != 1 or (labels is not None and len(labels) == 1))
        if not is_matrix:
            return cls(np.asarray(table).reshape(-1), labels, index)
        # A frame's headings are its labels, unless they only count or rename known columns.
        if not are_positions(headings) and (labels is None or set(headings or ()) == set(labels)):
            labels = np.array(headings)
        return cls(as_floats(table, what), labels, index)

    @classmethod
    def _from_dicts(cls, rows: list[dict[Any, float]], what: str) -> "Answer":
        """Probabilities keyed by label, as river gives them. No probability at all means asleep."""
        labels = sorted_labels(label for row in rows for label in row)
        keys = labels.tolist()
        asleep = [np.nan] * len(keys)
        values = [[row.get(k, 0.0) for k in keys] if any(row.values()) else asleep for row in rows]
        return cls(as_floats(values, what), labels, is_guess=isinstance(rows, Guesses))

    def spread_over(self, classes: np.ndarray, name: str) -> Array:
        """(rows × classes) probabilities, aligned by label."""
        if self.values.ndim == 1:
            return _read_votes(self.values, classes, name)
        labels = classes if self.labels is None else self.labels
        if self.values.shape[1] != len(labels):
            raise ValueError(
                f"Expert {name!r} returned probabilities of shape {self.values.shape}, but there "
                f"are {len(labels)} classes: {shortlist(labels.tolist())}."
            )
        columns = find_labels(labels, classes)
        if columns.min(initial=0) < 0:
            raise _unknown_label(name, labels[columns < 0], classes)
        probabilities = np.full((len(self.values), len(classes)), 0.0 if len(labels) else np.nan)
        probabilities[:, columns] = self.values
        return probabilities


def reconcile(answers: dict[str, Answer], X: Any, outputs: list[Any] | None) -> list[Any] | None:
    """In place, put the answers in the order of X's rows and of the outputs, and silence guesses.

    Returns the outputs' labels, if they are known by now.
    """
    asked = index_of(X)
    indexes = {}
    headings = {}
    guessing = []
    for name, answer in answers.items():
        if answer.index is not None:
            indexes[name] = answer.index
        if answer.index is not None and asked is not None:
            order = row_order(name, answer.index, asked)
            if order is not None:
                answer.values = answer.values[order]
        if answer.headings:
            headings[name] = answer.headings
        if answer.is_guess:
            guessing.append(answer)
    if indexes:
        warn_of_differing_rows(indexes, asked)
    if guessing:
        _silence_guesses(guessing, answers.values())
    if headings:
        orders, outputs = column_orders(headings, outputs)
        for name, columns in orders.items():
            answers[name].values = answers[name].values[:, columns]
    return outputs


def _silence_guesses(guesses: list[Answer], answers: Iterable[Answer]) -> None:
    """A guess sleeps on each row for which another expert has an answer."""
    n_rows = len(guesses[0].values)
    informed = np.zeros(n_rows, dtype=bool)
    for answer in answers:
        if not answer.is_guess and answer.values.size and len(answer.values) == n_rows:
            informed |= ~pd.isna(answer.values).reshape(n_rows, -1).any(axis=1)
    for guess in guesses:
        guess.values[informed] = np.nan


def check_tuple(name: str, output: tuple[Any, ...], n_rows: int | None) -> None:
    """On two rows, (mean, std) has the shape of two rows of two outputs."""
    lengths = {count_rows(part) for part in output}
    if len(output) < 2 or lengths != {n_rows or len(output)}:
        return
    message = (
        f"Expert {name!r} returned a tuple of {len(output)} parts, each as long as X, like "
        "(mean, std). It must return only the prediction, as with lambda X: model.predict(X)[0]. "
        "For several outputs, return one array with a row per row of X."
    )
    could_be_rows = lengths == {len(output)} and type(output) is tuple
    if not could_be_rows or any(hasattr(part, "shape") for part in output):
        raise ValueError(message)
    if any(isinstance(part, list) for part in output):
        _warn(f"{message} The parts are taken for rows.")


def _all_dicts(rows: list[Any]) -> bool:
    return all(isinstance(row, dict) for row in rows)


def _has_fractions(values: set[Any]) -> bool:
    return any(isinstance(value, float) and not value.is_integer() for value in values)


def _read_votes(votes: np.ndarray, classes: np.ndarray, name: str) -> Array:
    missing = pd.isna(votes)
    columns = np.full(len(votes), -1)
    columns[~missing] = find_labels(votes[~missing], classes)
    probabilities = (columns[:, None] == np.arange(len(classes))).astype(float)
    probabilities[missing] = np.nan
    other = (columns < 0) & ~missing
    if other.any():
        # With two classes, a number that is no label is the second one's probability. That
        # reading is safe unless a probability of exactly 0 or 1 would name the opposite class.
        labels = classes.tolist()
        if votes.dtype.kind != "f" or len(labels) != 2 or labels[0] == 1 or labels[1] == 0:
            raise _unknown_label(name, votes[other], classes)
        probabilities[other] = np.column_stack([1 - votes[other], votes[other]])
    return probabilities


def _unknown_label(name: str, labels: np.ndarray, classes: np.ndarray) -> ValueError:
    return ValueError(
        f"Expert {name!r} predicted {shortlist(dict.fromkeys(labels.tolist()))}, but the labels "
        f"are {shortlist(classes.tolist())}. It must return labels or a probability per class. "
        "Declare more labels with partial_fit(X, y, classes=...)."
    )


class Answers:
    """An answer from each expert, or None from one that is untrained or has failed."""

    def __init__(self, names: list[str], answers: list[Answer | None], n_rows: int | None) -> None:
        self.answers = answers
        self.failed: list[str] = []
        self.output_labels: list[Any] | None = None
        self.known_labels: dict[str, np.ndarray] = {}
        self.widths: dict[str, int] = {}
        self.is_positional = False
        if n_rows is None:
            n_rows = next((len(answer.values) for answer in answers if answer), 0)
        self.n_rows = n_rows
        for name, answer in zip(names, answers, strict=True):
            if answer is None:
                continue
            shape = answer.values.shape
            if shape[0] != n_rows:
                raise ValueError(
                    f"Expert {name!r} returned the wrong shape: {shape[0]} rows "
                    f"for {n_rows} rows of X."
                )
            if answer.labels is not None:
                self.known_labels[f"expert {name!r}"] = answer.labels
            if len(shape) == 2:
                self.widths[name] = shape[1]
                self.is_positional |= answer.labels is None
        # The commonest, so that an error names the odd one out.
        widths = [width for width in self.widths.values() if width]
        commonest = multimode(widths) if len(set(widths)) > 1 else widths
        self.width = min(commonest, default=None)

    def votes(self) -> np.ndarray:
        """The distinct labels that were voted for. Fractions are probabilities, not votes."""
        cast = self._distinct_values()
        if _has_fractions(cast):
            cast = {vote for vote in cast if not isinstance(vote, float)}
        return sorted_labels(cast)

    def count_classes(self) -> int | None:
        """How many classes the probabilities cover, if there are any."""
        return self.width or (2 if _has_fractions(self._distinct_values()) else None)

    def _distinct_values(self) -> set[Any]:
        vectors = [a.values for a in self.answers if a and a.values.ndim == 1]
        return {value for vector in vectors for value in vector[~pd.isna(vector)].tolist()}

    def disagree_on_outputs(self) -> bool:
        """Whether some frames came with the outputs in another order than `output_labels`."""
        labels = self.output_labels or []
        headings = (a.headings for a in self.answers if a and a.headings)
        return any(found != labels and set(found) == set(labels) for found in headings)

    def check_width(self, n_outputs: int) -> None:
        for name, width in self.widths.items():
            if width != n_outputs:
                raise ValueError(
                    f"Expert {name!r} returned the wrong shape: {(self.n_rows, width)}, where "
                    f"{n_outputs} value(s) per row were expected. If these are class "
                    "probabilities, choose a classification loss such as loss='brier'."
                )
        self.width = n_outputs

    def read(self, names: list[str], classes: np.ndarray | None) -> Iterator[tuple[slice, Array]]:
        """Yield the rows of each block, and its (rows × outputs × experts) forecasts."""
        width = (self.width or 1) if classes is None else len(classes)
        for rows in blocks(self.n_rows, len(names) * width):
            block = np.empty((rows.stop - rows.start, width, len(names)))
            for i, answer in enumerate(self.answers):
                if answer is None:
                    block[:, :, i] = np.nan
                elif classes is None:
                    block[:, :, i] = answer.values[rows]
                else:
                    part = Answer(answer.values[rows], answer.labels)
                    block[:, :, i] = part.spread_over(classes, names[i])
            if classes is not None:
                block = normalise_probabilities(block, names)
            yield rows, block
