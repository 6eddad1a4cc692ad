"""The built-in losses, on one round's (outputs × experts) forecasts.

`outcome` holds a value per output, or for classification the index of the class. The classes in
`skaggregate.losses` state the same formulas in NumPy, and a test keeps the two equal.
"""

import math

from .jit import Array, inner, kernel
from .vector import fill, multiply

# GIVEN: the losses were computed outside the loop.
SQUARED, ABSOLUTE, PERCENTAGE, PINBALL, HUBER, BRIER, LOG, ZERO_ONE, GIVEN = range(9)


@inner()
def squared_errors(
    kind: float, parameter: float, outcome: Array, forecasts: Array, out: Array
) -> None:
    """The default loss on its own, so that a loop for the default settings compiles no other."""
    share = 1 / forecasts.shape[0]
    for output in range(forecasts.shape[0]):
        row = forecasts[output]
        target = outcome[output]
        for i in range(out.size):
            error = row[i] - target
            out[i] = share * error * error + (out[i] if output else 0.0)


@inner()
def _add_half_squares(forecasts: Array, target: float, out: Array) -> None:
    for i in range(out.size):
        error = forecasts[i] - target
        out[i] += 0.5 * error * error


@inner()
def _add_slopes(forecasts: Array, target: float, below: float, above: float, out: Array) -> None:
    for i in range(out.size):
        error = forecasts[i] - target
        out[i] += error * (above if error > 0 else -below)


@inner()
def _add_huber(forecasts: Array, target: float, delta: float, out: Array) -> None:
    for i in range(out.size):
        distance = abs(forecasts[i] - target)
        quadratic = distance if distance < delta else delta
        out[i] += quadratic * (distance - 0.5 * quadratic)


@inner()
def _slopes(kind: float, parameter: float, target: float) -> tuple[float, float]:
    """How steeply a piecewise linear loss rises below and above its target."""
    if kind == PINBALL:
        return parameter, 1 - parameter
    slope = 1 / abs(target) if kind == PERCENTAGE else 1.0
    return slope, slope


@inner()
def _mark_misses(probabilities: Array, label: int, out: Array) -> None:
    for other in range(probabilities.shape[0]):
        for i in range(out.size):
            lead = probabilities[other, i] - probabilities[label, i]
            if lead > 0 or (lead == 0 and other < label):  # a tie goes to the first class
                out[i] = 1.0


@inner()
def losses_of(kind: float, parameter: float, outcome: Array, forecasts: Array, out: Array) -> None:
    """Write each expert's loss. One of the kind GIVEN is 0."""
    if kind == SQUARED:
        squared_errors(kind, parameter, outcome, forecasts, out)
    else:
        _other_losses(kind, parameter, outcome, forecasts, out)


@kernel()
def _other_losses(
    kind: float, parameter: float, outcome: Array, forecasts: Array, out: Array
) -> None:
    n_outputs = forecasts.shape[0]
    fill(out, 0.0)
    if kind == LOG:
        for i in range(out.size):
            out[i] -= math.log(max(forecasts[int(outcome[0]), i], parameter))
    elif kind == ZERO_ONE:
        _mark_misses(forecasts, int(outcome[0]), out)
    elif kind == BRIER:
        for label in range(n_outputs):
            _add_half_squares(forecasts[label], 1.0 if label == outcome[0] else 0.0, out)
    elif kind != GIVEN:
        for output in range(n_outputs):
            target = outcome[output]
            if kind == HUBER:
                _add_huber(forecasts[output], target, parameter, out)
            else:
                below, above = _slopes(kind, parameter, target)
                _add_slopes(forecasts[output], target, below, above, out)
        if n_outputs > 1:
            multiply(out, 1 / n_outputs)


@kernel()
def gradient(kind: float, parameter: float, outcome: Array, point: Array, out: Array) -> None:
    """The gradient at one prediction. `point` and `out` are (outputs × 1)."""
    n_outputs = point.shape[0]
    for output in range(n_outputs):
        value = point[output, 0]
        if kind == BRIER:
            slope = value - (1.0 if output == outcome[0] else 0.0)
        elif kind == LOG:
            slope = -1 / max(value, parameter) if output == outcome[0] else 0.0
        else:
            error = value - outcome[output]
            if kind == SQUARED:
                slope = 2 * error
            elif kind == HUBER:
                slope = min(max(error, -parameter), parameter)
            else:
                below, above = _slopes(kind, parameter, outcome[output])
                slope = 0.0
                if error > 0:
                    slope = above
                elif error < 0:
                    slope = -below
            slope /= n_outputs
        out[output, 0] = slope


@kernel()
def linearize(slope: Array, point: Array, forecasts: Array, out: Array) -> None:
    """out[i] = <slope, forecast i - point>."""
    fill(out, 0.0)
    for output in range(forecasts.shape[0]):
        gain = slope[output, 0]
        origin = point[output, 0]
        row = forecasts[output]
        for i in range(out.size):
            out[i] += gain * (row[i] - origin)
