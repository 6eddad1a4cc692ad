"""What the public functions take, as types. Aliases that name a rule or a loss are beside those."""

import datetime
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import sparray, spmatrix


class Frame(Protocol):
    """A data frame of pandas, polars or Arrow."""

    @property
    def columns(self) -> Any: ...

    def __len__(self) -> int: ...


# Numbers or labels with a row for each case, such as y, sample weights or stored forecasts.
Values: TypeAlias = ArrayLike | Frame
# X goes to the experts untouched, so it may also be sparse, raw text, or dicts.
Features: TypeAlias = Values | sparray | spmatrix | Sequence[object] | Mapping[str, object]
ColumnName: TypeAlias = Hashable
# As pandas reads it, such as "7D".
Duration: TypeAlias = str | datetime.timedelta | np.timedelta64
Seed: TypeAlias = int | np.random.RandomState | None
# A starting weight for each expert, in their order or by name.
Prior: TypeAlias = ArrayLike | Mapping[str, float]


class Predictor(Protocol):
    def predict(self, X: Any, /) -> Any: ...


class ProbabilityPredictor(Protocol):
    def predict_proba(self, X: Any, /) -> Any: ...


class Record(Protocol):
    """An `IssuedRecord`, for the layers below that class."""

    @property
    def predictions(self) -> np.ndarray: ...

    @property
    def probabilities(self) -> np.ndarray | None: ...

    def __len__(self) -> int: ...

    def _holding(self, X: Any, is_trial: bool = False) -> "Record": ...


Expert: TypeAlias = Predictor | ProbabilityPredictor | Callable[[Any], Any]
Experts: TypeAlias = Sequence[Expert | tuple[str, Expert]] | Mapping[str, Expert]
