"""Arithmetic on the rows of the table, all written so that the compiler can vectorise it."""

import math
from typing import Any

import numpy as np
from numba import float64
from numba.extending import intrinsic

from .jit import NO_NAN, SUMS, Array, inner
from .plain import stand_for

# Relative differences that count as none: after one sum, and after the many behind a weight.
# Rounding differs between processors and from plain Python, so it must not break a tie: the
# adaptive bound takes its unit from the first spread, however small, and some gradients jump at 0.
ROUNDING = 2e-15
TIED = 1e-13

# Past this, exp(-z) is taken as 0, which keeps subnormal numbers out of the loop.
UNDERFLOW = 700.0

_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_LOG2_E = 1 / math.log(2)
_LN2_HIGH = 0.6931471803691238  # 32 bits, so its product with the exponent is exact
_LN2_LOW = 1.9082149292705877e-10
# Chebyshev fit of (exp(r) - 1) / r on |r| <= ln(2) / 2, lowest power first.
_EXP = (
    1.0000000000000013,
    0.5000000000000001,
    0.16666666666615607,
    0.04166666666662413,
    0.008333333367332009,
    0.0013888888917213717,
    0.0001984119061583585,
    2.4801521295954376e-05,
    2.763265575933203e-06,
    2.7620088445409746e-07,
)
# Chebyshev fit of atanh(z) / z in powers of z², on |z| <= 1/3.
_ATANH = (
    1.0,
    0.33333333333341464,
    0.1999999999760066,
    0.142857145598293,
    0.11111095244928297,
    0.09091434742190317,
    0.07681764008993425,
    0.06796313734910157,
    0.04937216353009925,
    0.08896747832144307,
)


def _choice(comparison: str, in_python: Any) -> Any:
    """A minimum or a maximum, for numbers known not to be NaN.

    Numba's fast-math flags do not reach the instruction that selects, so a running minimum written
    with `min` or `if` stays scalar.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = "nnan", "nsz"
        first_wins = builder.fcmp_ordered(comparison, *values, flags=flags)
        return builder.select(first_wins, *values, flags=flags)

    def choose(context: Any, first: Any, second: Any) -> Any:
        return float64(float64, float64), emit

    compiled = intrinsic(choose)
    stand_for(compiled, in_python)
    return compiled


lesser = _choice("<", lambda first, second: first if first < second else second)
greater = _choice(">", lambda first, second: first if first > second else second)


@inner(SUMS)
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(left.size):
        total += left[i] * right[i]
    return total


@inner()
def extent(values: Array) -> tuple[float, float]:
    """The least and the greatest of values that hold no NaN."""
    least = greatest = values[0]
    for i in range(values.size):
        least = lesser(values[i], least)
        greatest = greater(values[i], greatest)
    return least, greatest


@inner()
def fill(out: Array, value: float) -> None:
    for i in range(out.size):
        out[i] = value


@inner()
def rescale(values: Array, origin: float, factor: float, out: Array) -> None:
    """out = (values - origin) * factor. Not in place, which would take the scalar path."""
    for i in range(out.size):
        out[i] = (values[i] - origin) * factor


@inner()
def multiply(values: Array, factor: float) -> None:
    for i in range(values.size):
        values[i] *= factor


@inner()
def add(totals: Array, values: Array) -> None:
    for i in range(totals.size):
        totals[i] += values[i]


@inner()
def subtract(values: Array, amount: float) -> None:
    for i in range(values.size):
        values[i] -= amount


@inner()
def subtract_least(values: Array) -> float:
    """Subtract the least of values that hold no NaN, and return their spread."""
    least, greatest = extent(values)
    subtract(values, least)
    return greatest - least


@inner()
def accumulate(behind: Array, losses: Array) -> None:
    """Add losses to running totals, kept relative to the least so that they never lose digits."""
    least = math.inf
    for i in range(behind.size):
        total = behind[i] + losses[i]
        behind[i] = total
        least = lesser(total, least)
    subtract(behind, least)


@inner()
def exp_negative(z: float) -> float:
    """exp(-z) for 0 <= z <= UNDERFLOW, to a relative 1e-15. Unlike math.exp, it vectorises."""
    rounded = _ROUNDER - z * _LOG2_E
    exponent = rounded - _ROUNDER
    r = (-z - exponent * _LN2_HIGH) - exponent * _LN2_LOW
    r2 = r * r
    even = _EXP[0] + r2 * (_EXP[2] + r2 * (_EXP[4] + r2 * (_EXP[6] + r2 * _EXP[8])))
    odd = _EXP[1] + r2 * (_EXP[3] + r2 * (_EXP[5] + r2 * (_EXP[7] + r2 * _EXP[9])))
    mantissa = np.float64(1.0 + r * (even + r * odd))
    bits = mantissa.view(np.int64) + (np.float64(rounded).view(np.int64) << 52)
    return np.int64(bits).view(np.float64) if z < UNDERFLOW else 0.0


@inner()
def log1p_ratio(x: float) -> float:
    """ln(1 + x) / x for |x| <= 1/2, to a relative 1e-15. Beyond, it keeps its value at the end."""
    x = lesser(greater(x, -0.5), 0.5)
    inverse = 1.0 / (2.0 + x)
    s = (x * inverse) * (x * inverse)
    s2 = s * s
    even = _ATANH[0] + s2 * (_ATANH[2] + s2 * (_ATANH[4] + s2 * (_ATANH[6] + s2 * _ATANH[8])))
    odd = _ATANH[1] + s2 * (_ATANH[3] + s2 * (_ATANH[5] + s2 * (_ATANH[7] + s2 * _ATANH[9])))
    return 2.0 * inverse * (even + s * odd)


@inner(NO_NAN)
def exponentiate(behind: Array, copies: Array, rate: float, out: Array) -> float:
    """out = copies * exp(-rate * behind), where the least of `behind` is 0. Returns the sum."""
    total = 0.0
    for i in range(out.size):
        term = copies[i] * exp_negative(rate * behind[i])
        out[i] = term
        total += term
    return total


@inner()
def log_exponentiate(behind: Array, copies: Array, rate: float, out: Array) -> None:
    """The logs of what `exponentiate` gives, which never underflow."""
    for i in range(out.size):
        out[i] = math.log(copies[i]) - rate * behind[i]
