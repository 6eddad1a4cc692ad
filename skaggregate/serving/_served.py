"""What was served for some requests: as stored rows, as one table, and as a result."""

import json
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._aggregator.record import Form, align
from .._aggregator.stream import Rounds, Schema, Stream
from .._backtest.result import BacktestResult
from .._engine.jit import Array
from .._game.terms import Scorer
from .._input.outcomes import encode_outcomes, merge_classes
from .._played import Live
from .._saving.text import from_json, to_json
from .._stack.stack import NAME as STACK
from ._log import Rows

# Comparisons allow for the delay of this share of the labels. The very slowest are so few that
# they cannot matter, and allowing for them would leave nothing to conclude.
_SHARE_OF_DELAYS = 0.99
_LARGEST_FORECAST = 1e150  # beyond which a loss could not be computed


class Layout(NamedTuple):
    """What a stored row's numbers stand for."""

    form: Form
    shadows: list[str]
    shapes: list[tuple[int, ...] | None]  # of one row of each of `Served.arrays`

    def dump(self) -> str:
        return to_json(self._asdict() | {"form": self.form.dump()})

    @classmethod
    def load(cls, text: str) -> "Layout":
        saved = from_json(text)
        return cls(Form.load(saved["form"]), saved["shadows"], saved["shapes"])


class Served(NamedTuple):
    form: Form
    rounds: Rounds
    weights: Array  # rows × experts
    shadows: list[str]
    shadow_forecasts: Array  # rows × outputs × shadows

    @property
    def arrays(self) -> list[Any]:
        return [*self.rounds, self.weights, self.shadow_forecasts]

    def layout(self) -> Layout:
        shapes = [None if array is None else array.shape[1:] for array in self.arrays]
        return Layout(self.form, self.shadows, shapes)

    def to_bytes(self) -> list[bytes]:
        """The numbers of each row."""
        n_rows = len(self.weights)
        parts = [array.reshape(n_rows, -1) for array in self.arrays if array is not None]
        return [row.tobytes() for row in np.concatenate(parts, axis=1, dtype="<f8")]

    @classmethod
    def from_bytes(cls, layout: Layout, rows: list[bytes]) -> "Served":
        table = np.frombuffer(b"".join(rows), "<f8").reshape(len(rows), -1)
        arrays: list[Any] = []
        start = 0
        for shape in layout.shapes:
            if shape is None:
                arrays.append(None)
                continue
            stop = start + math.prod(shape)
            arrays.append(table[:, start:stop].astype(float, order="C").reshape(len(rows), *shape))
            start = stop
        rounds = Rounds._make(arrays[:-2])
        if rounds.called is not None:
            rounds = rounds._replace(called=rounds.called > 0)
        return cls(layout.form, rounds, arrays[-2], layout.shadows, arrays[-1])


def gather(rows: Rows, layout_of: Callable[[int], Layout], schema: Schema) -> Served:
    """Rows of any layouts as one table, with every expert, shadow and class that they have."""
    places = defaultdict(list)
    for place, row in enumerate(rows):
        places[row.layout].append(place)
    parts = [
        Served.from_bytes(layout_of(layout), [rows[place].numbers for place in chosen])
        for layout, chosen in places.items()
    ]
    forms = [part.form for part in parts]
    if schema.classes is None and schema.n_outputs is None:  # no label has settled them yet
        listed = {f"request {i}": f.classes for i, f in enumerate(forms) if f.classes is not None}
        width = max(part.rounds.forecasts.shape[1] for part in parts)
        schema = Schema(None, merge_classes(listed), width, forms[-1].output_labels)
    names = list(dict.fromkeys(name for form in forms for name in form.given_names))
    if forms[0].feature_columns is not None:
        names.append(STACK)
    shadows = list(dict.fromkeys(name for part in parts for name in part.shadows))
    form = forms[-1]._replace(
        names=names, classes=schema.classes, output_labels=schema.output_labels
    )

    order = np.argsort(np.concatenate(list(places.values())))
    by_array = zip(*(_widened(part, form, shadows, schema).arrays for part in parts), strict=True)
    *rounds, weights, of_shadows = (
        None if arrays[0] is None else np.concatenate(arrays)[order] for arrays in by_array
    )
    return Served(form, Rounds._make(rounds), np.asarray(weights), shadows, np.asarray(of_shadows))


def _widened(part: Served, form: Form, shadows: list[str], schema: Schema) -> Served:
    forecasts, features, called, proposals, served = part.rounds
    names = form.names
    if features is not None and form.feature_columns and part.form.feature_columns:
        features = form.feature_columns.adopt(features, part.form.feature_columns)
    assert served is not None
    is_blank = bool(np.isnan(served).all())

    def aligned(values: Array) -> Array:
        values = align(values, part.form, schema, is_blank)
        return np.where(np.isfinite(values).all(axis=1, keepdims=True), values, np.nan)

    own = part.form.names
    rounds = Rounds(
        forecasts=_spread(aligned(forecasts), own, names, np.nan),
        features=features,
        called=None if called is None else _spread(called, own, names, False),
        proposals=None if proposals is None else aligned(proposals),
        served=aligned(served[:, :, None])[:, :, 0],
    )
    of_shadows = _spread(aligned(part.shadow_forecasts), part.shadows, shadows, np.nan)
    return Served(part.form, rounds, _spread(part.weights, own, names, 0.0), shadows, of_shadows)


def _spread(values: np.ndarray, own: list[str], names: list[str], absent: float) -> np.ndarray:
    """With a last axis for all the `names`, in place of one for its `own`."""
    wide = np.full((*values.shape[:-1], len(names)), absent, dtype=values.dtype)
    places = {name: place for place, name in enumerate(names)}
    wide[..., [places[name] for name in own]] = values
    return wide


def write_labels(y: np.ndarray) -> list[str]:
    if y.dtype.kind == "f" and y.ndim == 1:
        return list(map(repr, y.tolist()))  # as json would, since they are finite, but quicker
    try:
        return list(map(json.dumps, y.tolist()))
    except TypeError:
        raise TypeError(f"A service's labels must be numbers or text, got {y[0]!r}.") from None


def read_labels(rows: Rows) -> tuple[np.ndarray, Array | None]:
    """With their sample weights, if any has one."""
    y = np.array(json.loads(f"[{','.join(row.label for row in rows)}]"))
    weights = np.array([row.sample_weight for row in rows], dtype=float)
    is_plain = np.isnan(weights)
    return y, None if is_plain.all() else np.where(is_plain, 1.0, weights)


def _sleep_where_unscorable(forecasts: Array, outcomes: Array, scorer: Scorer) -> None:
    """In place. A shadow was not scored when its labels came, and a user's loss may refuse it."""
    try:
        scorer.score(outcomes, forecasts, "a shadow")
    except Exception:
        if len(forecasts) == 1:
            forecasts[:] = np.nan
            return
        for half in (slice(len(forecasts) // 2), slice(len(forecasts) // 2, None)):
            _sleep_where_unscorable(forecasts[half], outcomes[half], scorer)


def as_result(
    rows: Rows, served: Served, n_awaited: int, stream: Stream, estimator: Any
) -> BacktestResult:
    """A stretch of the log is a backtest whose schedule was set by the real world."""
    y, sample_weight = read_labels(rows)
    classes = stream.schema.classes
    outcomes = y if classes is None else encode_outcomes(y, classes)

    # A shadow that has been promoted keeps one column, with what it said in either role.
    experts = served.form.names
    names = list(dict.fromkeys([*experts, *served.shadows]))
    forecasts = _spread(served.rounds.forecasts, experts, names, np.nan)
    of_shadows = _spread(served.shadow_forecasts, served.shadows, names, np.nan)
    forecasts = np.where(np.isnan(forecasts), of_shadows, forecasts)
    is_sound = (np.abs(forecasts) < _LARGEST_FORECAST).all(axis=1, keepdims=True)
    forecasts = np.where(is_sound, forecasts, np.nan)
    outcomes = outcomes.astype(float).reshape(len(rows), -1)
    for name in served.shadows:
        _sleep_where_unscorable(
            forecasts[:, :, names.index(name)], outcomes, stream.settings.scorer
        )
    called = served.rounds.called
    assert served.rounds.served is not None

    issued_at, labelled_at = np.array([(row.issued_at, row.labelled_at) for row in rows]).T
    calls, steps = np.unique(issued_at, return_inverse=True)
    n_calls_late = np.maximum(calls.searchsorted(labelled_at) - steps - 1, 0)
    lateness = pd.to_timedelta(np.maximum(labelled_at - issued_at, 0), unit="us")
    return BacktestResult._from_arrays(
        estimator,
        stream.game,
        names=names,
        forecasts=forecasts,
        issued=served.rounds.served,
        weights=_spread(served.weights, experts, names, 0.0),
        outcomes=outcomes,
        index=pd.to_datetime(issued_at, unit="us", utc=True).rename("issued_at"),
        schedule=Live(
            steps=steps,
            delay=int(np.quantile(n_calls_late, _SHARE_OF_DELAYS, method="higher")),
            typical_lateness=lateness.median(),
            longest_lateness=lateness.max(),
            n_awaited=n_awaited,
        ),
        classes=classes,
        sample_weight=sample_weight,
        stack=STACK if stream.settings.stacks else None,
        shadows=names[len(experts) :],
        called=None if called is None else _spread(called.mean(axis=0), experts, names, 1.0),
        contenders=stream.contenders(),
    )
