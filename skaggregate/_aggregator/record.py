"""What was served for some rows, kept until their outcomes come, and how it is read back."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._engine.jit import Array
from .._game.game import blocks
from .._input.outcomes import CLASSIFICATION, REGRESSION, find_labels, likeliest_labels
from .._input.parameters import shortlist
from .._input.table import Columns, count_rows, name_columns, rows_of, take_rows
from .._saving import Saved, SavedForm, with_defaults
from .._stack.features import FeatureColumns
from .._stack.upgrade import upgrade_record
from .stream import Rounds, Schema, Stream

# What the classes of an issue rest on, if the stream had none yet: a list that an expert keeps, the
# labels that were voted for, or nothing but the number of probabilities.
LISTED = "listed"
VOTED = "voted"
COUNTED = "counted"


class Form(NamedTuple):
    """What the numbers of an issue stand for."""

    names: list[str]
    classes: np.ndarray | None
    output_labels: list[Any] | None
    n_removals: int  # of the stream so far, which tells an expert from a later one of its name
    feature_columns: FeatureColumns | None  # with a stack, whose name is then the last
    # These are set only while the stream has yet to settle them.
    columns: Columns | None = None  # of X
    basis: str = LISTED  # of the classes
    has_several_outputs: bool = False  # is known of the experts, though not yet how many

    @property
    def given_names(self) -> list[str]:
        return self.names if self.feature_columns is None else self.names[:-1]

    def dump(self) -> SavedForm:
        return self._asdict() | {
            "names": list(self.names),
            "columns": self.columns and (self.columns.count, self.columns.labels),
            "feature_columns": self.feature_columns and self.feature_columns.dump(),
        }

    @classmethod
    def load(cls, saved: SavedForm) -> "Form":
        form = cls(*(saved[name] for name in cls._fields))
        return form._replace(
            columns=saved["columns"] and Columns(*saved["columns"]),
            feature_columns=saved["feature_columns"]
            and FeatureColumns.load(saved["feature_columns"]),
        )


class Issue(NamedTuple):
    form: Form
    rounds: Rounds
    row_labels: pd.Index | None = None  # the index of X
    X: Any = None  # only if something is still to be trained on it

    @property
    def served(self) -> Array:
        assert self.rounds.served is not None
        return self.rounds.served

    def take(self, rows: np.ndarray) -> "Issue":
        if self.X is not None and count_rows(self.X) is None:
            raise TypeError(
                f"This record holds X for the online experts, and a {type(self.X).__name__} cannot "
                "be cut into rows. Issue an array, a DataFrame or a list."
            )
        index = None if self.row_labels is None else self.row_labels[rows]
        X = None if self.X is None else take_rows(self.X, rows)
        return Issue(self.form, self.rounds.take(rows), index, X)

    def is_plain_row_of(self, stream: Stream) -> bool:
        """Whether it is one row of one number, which this stream can learn as it stands."""
        form = self.form
        columns, _, n_outputs, _ = stream.schema
        return (
            n_outputs == 1
            and columns is not None
            and form.names is stream.game.names  # which a change of experts replaces
            and form.feature_columns is (stream.stack.columns if stream.stack else None)
            and self.served.shape == (1, 1)
            and self.X is None
            and not np.isnan(self.served[0, 0])
        )

    def frame(self) -> pd.DataFrame:
        names, classes, output_labels = self.form[:3]
        n_rows, width, n_experts = self.rounds.forecasts.shape
        columns = pd.Index(names, name="expert")
        if classes is not None:
            columns = pd.MultiIndex.from_product([columns, pd.Index(classes, name="class")])
        elif width > 1:
            outputs = pd.Index(output_labels or range(width), tupleize_cols=False)
            columns = pd.MultiIndex.from_product([columns, outputs.rename("output")])
        values = self.rounds.forecasts.transpose(0, 2, 1).reshape(n_rows, n_experts * width)
        return pd.DataFrame(values, self.row_labels, columns, copy=True)


def _to_format_3(saved: SavedForm) -> SavedForm:
    forecasts = saved["forecasts"]
    forecasts = np.where(np.isinf(forecasts), np.nan, forecasts)
    return upgrade_record(saved) | {"called": None, "forecasts": forecasts}


class IssuedRecord(Saved):
    """What :meth:`OnlineExpertAggregator.issue` served, to keep until the labels arrive.

    ``len(record)`` is its number of rows. ``record[rows]`` is a record of some of them, chosen by
    a slice, a position, a list of positions or a boolean mask. A record can be pickled, and holds
    no model and no weights. It holds a copy of X only if online experts are to be trained on it.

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

    _UPGRADES = (
        with_defaults(
            features=None, feature_columns=None, proposals=None, has_several_outputs=False
        ),
        _to_format_3,
    )

    def __init__(self, issue: Issue) -> None:
        if not isinstance(issue, Issue):
            raise TypeError("A record is made by OnlineExpertAggregator.issue(X).")
        self._issue = issue

    @property
    def predictions(self) -> np.ndarray:
        """The predicted values or labels.

        A row that no expert forecast has NaN, or None if the labels are not numbers. In
        multi-output regression, the number of outputs is unknown until the experts have been
        trained. Until then there is one column of NaN, which broadcasts against any number of
        outputs.
        """
        form = self._issue.form
        served = self._issue.served
        if form.classes is not None:
            return likeliest_labels(served, form.classes)
        if served.shape[1] == 1 and not form.has_several_outputs:
            return served[:, 0].copy()
        return served.copy()

    @property
    def probabilities(self) -> Array | None:
        """An array with a column for each of :attr:`classes`, or None for regression."""
        if self._issue.form.classes is None:
            return None
        return self._issue.served.copy()

    @property
    def classes(self) -> np.ndarray | None:
        """The labels that were known at the time, or None for regression."""
        classes = self._issue.form.classes
        return None if classes is None else classes.copy()

    @property
    def forecasts(self) -> pd.DataFrame:
        """A frame with X's index and a column for each expert, with NaN where it had no forecast.

        For classification or several outputs, each expert has a column for each class or output.
        """
        return self._issue.frame()

    def __len__(self) -> int:
        return len(self._issue.served)

    def __getitem__(self, rows: int | slice | Sequence[int] | np.ndarray) -> "IssuedRecord":
        return IssuedRecord(self._issue.take(_positions(rows, len(self))))

    def __repr__(self) -> str:
        return f"<IssuedRecord of {len(self)} rows from {shortlist(self._issue.form.names)}>"

    @property
    def _X(self) -> Any:
        return self._issue.X

    def _holding(self, X: Any, is_trial: bool = False) -> "IssuedRecord":
        """For a pipeline, whose records hold its own X until its transformers have seen it.

        The features of a trial do not show what columns the stream will have.
        """
        form = self._issue.form._replace(columns=None) if is_trial else self._issue.form
        return IssuedRecord(self._issue._replace(form=form, X=X))

    def _dump(self) -> SavedForm:
        form, rounds, index, X = self._issue
        return form.dump() | rounds._asdict() | {"row_labels": index, "X": X}

    def _load(self, saved: SavedForm) -> None:
        rounds = Rounds._make(saved[name] for name in Rounds._fields)
        self._issue = Issue(Form.load(saved), rounds, saved["row_labels"], saved["X"])


def issue_in(record: Any) -> Issue:
    if not isinstance(record, IssuedRecord):
        raise TypeError(
            f"record must be what issue(X) returned, got {type(record).__name__}. Give records one "
            "at a time, and the array from predict_experts to partial_fit_forecasts."
        )
    return record._issue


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


class Recalled:
    """An issue as a source of forecasts, for a stream whose experts or classes may have changed."""

    def __init__(self, issue: Issue, stream: Stream) -> None:
        _refuse_other_kind(issue, stream)
        form = issue.form
        self.issue = issue
        self.sources = _sources(form, stream)
        self.n_rows, self.width = issue.served.shape
        # If all slept, the issue's width was a guess, and binds no one.
        self.is_blank = bool(np.isnan(issue.served).all())
        self.is_positional = form.basis == COUNTED and not self.is_blank

        self.known_labels: dict[str, np.ndarray] = {}
        if form.classes is not None and form.basis == LISTED:
            self.known_labels["the record"] = form.classes
        if stream.pool and form.classes is not None and stream.schema.classes is None:
            self.known_labels |= stream.pool.known_labels()

        self.called = issue.rounds.called
        if self.called is not None and self.sources is not None:
            self.called = self.called[:, self.sources] & (self.sources >= 0)

        # What X and the experts showed at the time, if the stream has yet to see it.
        schema = stream.schema
        if schema.output_labels is None and form.output_labels is not None:
            schema = schema._replace(output_labels=form.output_labels)
        if schema.columns is None and form.columns is None and stream.pool is None:
            schema = schema.with_columns_for(stream.given_names)
        elif schema.columns is None:
            schema = schema._replace(columns=form.columns)
        self.schema = schema

    def votes(self) -> np.ndarray:
        form = self.issue.form
        if form.classes is not None and form.basis == VOTED:
            return form.classes
        return np.empty(0)

    def count_classes(self) -> int | None:
        return self.width if self.is_positional else None

    def check_width(self, n_outputs: int) -> None:
        if self.width != n_outputs and not self.is_blank:
            raise ValueError(f"y has {n_outputs} output(s), but the record has {self.width}.")
        self.width = n_outputs

    def blocks(self, draft: Stream) -> Iterator[tuple[slice, Rounds]]:
        """The rounds as a draft takes them, once its schema is settled. Its stack is made ready."""
        form, rounds = self.issue[:2]
        features = None
        columns = form.feature_columns
        if draft.settings.stacks and columns and rounds.features is not None:
            features = rounds.features
            if draft.stack:
                features = draft.stack.columns.adopt(features, columns)
            draft.prepare_stack(columns)

        def aligned(values: Array) -> Array:
            return align(values, form, draft.schema, self.is_blank)

        for rows in blocks(self.n_rows, len(draft.game.names) * draft.schema.width):
            forecasts = rounds.forecasts[rows, :, : len(form.given_names)]
            if self.sources is not None:
                forecasts = np.where(self.sources < 0, np.nan, forecasts[:, :, self.sources])
            proposals = None
            if features is not None and rounds.proposals is not None:
                forecasts = np.concatenate([forecasts, rounds.forecasts[rows, :, -1:]], axis=2)
                proposals = aligned(rounds.proposals[rows])
            served = aligned(self.issue.served[rows, :, None])[:, :, 0]
            called = rows_of(self.called, rows)
            yield (
                rows,
                Rounds(aligned(forecasts), rows_of(features, rows), called, proposals, served),
            )


def align(values: Array, form: Form, schema: Schema, is_blank: bool) -> Array:
    """Values of shape (rows, outputs, any), in the schema's classes or its order of outputs."""
    n_rows, width, n_columns = values.shape
    classes = schema.classes
    if is_blank:
        return np.full((n_rows, schema.width, n_columns), np.nan)
    if classes is None or form.classes is None:
        then = form.output_labels
        now = schema.output_labels
        if then and now and then != now and set(then) == set(now):
            return values[:, [then.index(label) for label in now]]
        return values
    if form.classes is classes:
        return values
    if form.basis == COUNTED:
        if width != len(classes):
            raise ValueError(
                f"There are {len(classes)} classes, but the record has {width} probabilities "
                "with no labels."
            )
        return values
    places = find_labels(form.classes, classes)
    if places.min() < 0:
        raise ValueError(
            f"The record has the labels {shortlist(form.classes.tolist())}, but the classes "
            f"are {shortlist(classes.tolist())}. Declare more with classes=..."
        )
    spread = np.zeros((n_rows, len(classes), n_columns))
    spread[:, places] = values
    return spread


def _refuse_other_kind(issue: Issue, stream: Stream) -> None:
    form = issue.form
    task = stream.settings.task
    issued_for = REGRESSION if form.classes is None else CLASSIFICATION
    if task != issued_for:
        raise ValueError(f"The record is for {issued_for}, but this aggregator is for {task}.")
    if stream.settings.stacks and form.feature_columns is None:
        raise ValueError(
            "The record holds nothing for the stack to learn from. It was issued by an aggregator "
            "with stack=False."
        )
    if stream.pool and stream.has_learners and issue.X is None:
        learners = stream.pool.learners()
        if any(name in learners and _is_still_there(name, form, stream) for name in form.names):
            raise ValueError(
                "The record holds no X to train the online experts on. It was issued by an "
                "aggregator whose experts do not learn."
            )


def _is_still_there(name: str, form: Form, stream: Stream) -> bool:
    return stream.removals.get(name, 0) <= form.n_removals


def _sources(form: Form, stream: Stream) -> np.ndarray | None:
    """Each present expert's column in the issue, or -1. None if the experts are as they were."""
    names = stream.given_names
    if names == form.given_names and stream.n_removals == form.n_removals:
        return None
    if {*names, *stream.removals}.isdisjoint(form.given_names):
        raise ValueError(
            f"The record is from the experts {shortlist(form.names)}, but this aggregator has "
            f"{shortlist(names)}."
        )
    if form.n_removals > stream.n_removals and names == name_columns(None, len(names)):
        raise ValueError(
            "The record was issued after a remove_expert that this aggregator has not had, as when "
            "fit was called since. Its experts have no names, so they cannot be matched."
        )
    then = enumerate(form.given_names)
    kept = {name: i for i, name in then if _is_still_there(name, form, stream)}
    return np.array([kept.get(name, -1) for name in names])
