"""Notices when a stack learns, through `partial_fit`, from rows that were predicted long before.

`partial_fit` lets the stack forecast each row anew, knowing the outcomes just before it. If the row
was really served earlier, the stack is credited with forecasts that no one got.
"""

from collections import defaultdict

from .._engine.jit import Array
from ..exceptions import _warn

# A row counts as late once so many outcomes have come since its prediction.
_LATE = 8
_LATE_ROWS_TO_WARN = 20
# Only the last rows of a block are followed, and only so many in all.
_ROWS_OF_A_BLOCK = 256
_MOST_ROWS = 4096


class PredictedRows:
    """Recent predictions, known by their forecasts and features. No result depends on them."""

    def __init__(self) -> None:
        self.moments: dict[bytes, list[int]] = defaultdict(list)  # the rows learned by then
        self.n_noted = 0
        self.n_late = 0

    def note(self, forecasts: Array, features: Array, n_learned: int) -> None:
        if self.n_noted > _MOST_ROWS:
            self.moments.clear()
            self.n_noted = 0
        for key in _keys(forecasts, features):
            self.moments[key].append(n_learned)
            self.n_noted += 1

    def could_warn(self, n_rows: int) -> bool:
        """Whether a batch of this size is worth an extra call of the experts to find out."""
        return bool(self.n_noted) and n_rows > _LATE and self.n_late < _LATE_ROWS_TO_WARN

    def warn_if_late(self, forecasts: Array, features: Array, n_learned: int) -> None:
        """Call it just before these rows are learned."""
        if not self.n_noted or self.n_late >= _LATE_ROWS_TO_WARN:
            return
        keys = _keys(forecasts, features)
        n_late = 0
        for position, key in enumerate(keys, start=n_learned + len(forecasts) - len(keys)):
            moments = self.moments.get(key)
            if not moments:  # history, some of whose rows may resemble predicted ones
                return
            n_late += position - moments.pop() >= _LATE
        if self.n_late + n_late >= _LATE_ROWS_TO_WARN:
            _warn(
                "The stack is learning from rows that were predicted before the outcomes ahead of "
                "them were known. partial_fit judges it as if each had come at once, so it will be "
                "trusted too much, and summary() will understate the loss that you served. Use "
                "record = agg.issue(X), serve record.predictions, and later call "
                "agg.partial_fit_issued(record, y)."
            )
        self.n_late += n_late


def _keys(forecasts: Array, features: Array) -> list[bytes]:
    if len(forecasts) == 1:
        return [_key(forecasts, features)]
    last = slice(-_ROWS_OF_A_BLOCK, None)
    return list(map(_key, forecasts[last], features[last]))


def _key(forecasts: Array, features: Array) -> bytes:
    """Two leading bytes of each float, as a model's last digits depend on the size of a batch."""
    values = forecasts.tobytes() + features.tobytes()
    return values[5::8] + values[6::8]
