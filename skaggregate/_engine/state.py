"""The state of a game, and the names by which kernels and Python reach it.

Three plain arrays describe a game: `table` has a column for each expert, `scalars` holds the rest
of the state, and `options` the settings. A view gives names to an array's entries, and copies
nothing::

    experts, s = PerExpert(table), Scalars(scalars)
    experts.strikes[i] += 1
    s.n_rounds += 1

A rule adds its own state by subclassing these two. The order of the names is the saved layout.
Only an inlined helper takes a view as an argument. A kernel that Python may call takes the arrays.

All that is kept for each expert shares one array, so that its rows are a fixed distance apart. The
compiler picks vector or scalar code by such distances, and the two round their sums differently.
"""

import operator
from collections import namedtuple
from collections.abc import Callable
from itertools import takewhile
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numba import extending, from_dtype, types

from .jit import Array


def several(count: int) -> Any:
    """As the value of a name in a view, it makes the name stand for so many rows or scalars."""
    return count


class View:
    """Names the entries along an array's first axis, in the order of a subclass's annotations."""

    places: ClassVar[dict[str, int | slice]] = {}
    size: ClassVar[int] = 0

    def __init__(self, array: Array) -> None:
        self.array = array

    def __init_subclass__(cls) -> None:
        cls.places = dict(cls.places)
        for name in cls.__annotations__:
            count = vars(cls).get(name)
            place = cls.size if count is None else slice(cls.size, cls.size + count)
            setattr(cls, name, _entry_at(place))
            cls.places[name] = place
            cls.size += count or 1
        _teach_numba(cls)


def _entry_at(place: int | slice) -> property:
    def write(view: View, value: Any) -> None:
        view.array[place] = value

    return property(lambda view: view.array[place], write)


def _teach_numba(view: type[View]) -> None:
    """Let kernels call the class, which costs nothing once they are compiled.

    There a view of the table is a named tuple of its rows, and any other is a record that lies
    over the array's memory.
    """
    shapes = [np.empty(view.size)[place].shape for place in view.places.values()]
    fields = [(name, float, shape) for name, shape in zip(view.places, shapes, strict=True)]
    record = from_dtype(np.dtype(fields, align=True))
    row_types = [types.Array(types.float64, 1 + len(shape), "C") for shape in shapes]
    rows = types.NamedTuple(row_types, namedtuple(view.__name__, view.places))  # type: ignore[misc]

    @extending.type_callable(view)
    def find_type(context: Any) -> Any:
        return lambda array: rows if array.ndim == 2 else record

    @extending.lower_builtin(view, types.Array)
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (array_type,), (array,) = signature.args, values
        if array_type.ndim == 1:
            data = context.make_array(array_type)(context, builder, array).data
            return builder.bitcast(data, context.get_value_type(record))
        taken = []
        for place, row_type in zip(view.places.values(), row_types, strict=True):
            index_type = types.intp if isinstance(place, int) else types.slice2_type
            index = context.get_constant_generic(builder, index_type, place)
            take = context.get_function(operator.getitem, row_type(array_type, index_type))
            taken.append(take(builder, (array, index)))
        return context.make_tuple(builder, rows, taken)


class PerExpert(View):
    """The rows of the table."""

    weights: Array  # for the next round
    copies: Array  # the prior, divided by its least entry
    loss_awake: Array  # the expert's loss, summed over the rounds it was awake
    rounds_asleep: Array
    charged_asleep: Array  # the weighted mean loss of those awake, summed over the rounds it slept
    our_loss_asleep: Array  # the loss of our predictions, summed over the rounds it slept
    strikes: Array  # rounds in which its loss was an outlier
    pace_asleep: Array  # how far the least standing of those awake rose, over the rounds it slept
    reported: Array  # 1 once the user has been warned that it looks broken
    # The rest last for one round, and are not saved.
    losses: Array  # in the loss's own units, times the row's sample weight
    seen: Array  # the losses as the rule sees them: never negative
    outlier_excess: Array  # how far an outlier lies above the least, and 0 for the other experts
    scratch: Array  # free for a rule to use while it learns


SAVED_ROWS = list(takewhile(lambda name: name != "losses", PerExpert.places))


class Scalars(View):
    """The rest of the state."""

    n_rows: float  # rows seen, with the skipped ones
    n_rounds: float
    n_clipped: float
    our_loss: float  # of our predictions
    mixed_loss: float  # the sum of <weights, losses>
    log_n: float  # ln of the number of experts, copies counted
    elapsed: float  # S of the adaptive bound; the rounds so far under a fixed one with no weights
    widest: float  # M of the adaptive bound; 1 under a fixed one with no weights
    unit: float  # what the adaptive bound divides losses by, which keeps S and M from overflowing
    typical: float  # the largest median loss so far


class Options(View):
    """The settings."""

    loss_kind: float  # one of those in `loss_kernels`
    loss_parameter: float
    own_bound: float  # the loss's own, or 0 if it has none
    scaling: float  # FIXED, ADAPTIVE or UNSCALED
    bound: float  # the fixed one in force
    linearize: float
    combine: float  # AVERAGE, LEADER, SAMPLE or MEDIAN
    seed: float
    probabilities: float  # 1 if the forecasts are class probabilities
    bound_is_own: float  # 1 if `bound` is for the loss before its sample weight, not the product
    doubts_first_rounds: float  # 1 if a wild outcome early on must not set the scale for good
    draws_before_asking: float  # 1 if a draw can save calls of models


FIXED, ADAPTIVE, UNSCALED = range(3)
AVERAGE, LEADER, SAMPLE, MEDIAN = range(4)


class Work(NamedTuple):
    """The loop's working space. It is no part of the state, so threads can predict at once."""

    present: Array  # 1 for each expert who takes part in the round, and 0 for the rest
    shares: Array  # stands for the weights while an expert sits out
    filled: Array  # outputs × experts; stands for the forecasts while an expert sits out
    spare: Array  # a number for each expert
    mean: Array  # outputs × 1: the weighted mean of the forecasts
    slope: Array  # outputs × 1: the loss's gradient


class Kernels(NamedTuple):
    """What the round loop needs of a rule. Each function's first arguments are table and scalars.

    A rule made of several learners may ask for *tangents*: the loss linearised at each one's blend.
    They are scaled together with `seen`, which then holds the plain losses, so that all the
    learners agree on the unit, on damping and on what an outlier is charged.
    """

    name: str
    update: Callable[..., None]  # learns from `seen`
    weigh: Callable[..., None]  # writes `weights`
    # (table, scalars, present, out), for when those present have almost no weight. It may write
    # only to `out`, since several threads may be predicting from one table.
    log_weights: Callable[..., None]
    leap: float = 2.0  # a round is damped to this multiple of the widest spread so far
    n_tangents: int = 0
    tangent_rows: Any = None  # (table, k) -> the k-th blend's weights, and the row for its tangent
    update_with_tangents: Any = None


# Bits of the loop's report.
SOME_SLEPT = 1
SOME_CLIPPED = 2
SOME_OUTLIERS = 4
BAD_LOSS = 8
BAD_WEIGHTS = 16
NO_UPDATE = 32  # only diverged experts were awake, so the rule was not shown the round
