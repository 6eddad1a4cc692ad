"""The two kinds of learner in the stack, and the Kalman step by which both learn.

A **gate** blends forecasts with the weights ``softmax(v · inputs)``, so it learns which of them to
trust on which kind of row. A **corrector** adds to the gate's blend a linear function of the
experts' forecasts and of its own inputs. For classes it adds to the logarithms, as in a
logarithmic pool. A row's `forecasts` are outputs × experts: the classes, or one number.

Each learner holds a Gaussian belief about its coefficients, and its score k is
``mean[k] · inputs``. An outcome is one observation of a combination of the scores, whose gradient
in score k is ``slopes[k]``. With the direction g = slope × covariance × inputs::

    mean       += move × g
    covariance += drift × prior - shrink × g gᵀ

`move` and `shrink` come from the outcome's likelihood, so there is no learning rate. Covariances
between scores are dropped, which keeps the cost linear in their number.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._engine.jit import SUMS, Array, Function, inner, kernel, macro
from .._engine.vector import dot, fill

# Drift stops at this many times the prior variance, or an input that stays 0 would pile it up.
_WIDEST_DRIFT = 100.0
# A score with a smaller slope learns next to nothing. Skipping it makes many classes affordable.
_LEAST_SLOPE = 1e-4
# No class or expert falls further behind the first than this, in nats, so each can come back.
_WIDEST_GAP = 30.0
_LEAST_PROBABILITY = 1e-4  # that a gate's step takes the label to have had
# The noise is the mean squared residual of about this many rows.
_NOISE_MEMORY = 200.0
_FURTHEST_RESIDUAL = 20.0  # in standard deviations of the noise, once that is well known


class Memory(NamedTuple):
    """One flat array that is cut into named ones, so that a whole stack is copied at once."""

    cells: Array
    n_taken: np.ndarray  # one integer


# Macros, since a compiled function may return an array only inside a tuple.
@macro
def take(memory: Memory, size: int) -> Array:
    start = memory.n_taken[0]
    memory.n_taken[0] = start + size
    return memory.cells[start : start + size]


@macro
def take_table(memory: Memory, n_rows: int, n_columns: int) -> Array:
    return take(memory, n_rows * n_columns).reshape(n_rows, n_columns)


class Gaussian(NamedTuple):
    mean: Array  # scores × inputs
    covariance: Array  # scores × inputs × inputs
    prior: Array  # the variance of each input's coefficient at the start
    drift: Array  # one number: the share of the prior variance that each row adds back
    slopes: Array  # of each score, in the latest step
    directions: Array  # scores × inputs: each one's g in that step

    def start(self, prior: Array, drift: float) -> None:
        self.covariance[:] = np.diag(prior)
        self.prior[:] = prior
        self.drift[:] = drift

    def take_scores(self, old: "Gaussian", sources: np.ndarray) -> None:
        """Take over score `sources[k]` of `old` as score k. Where that is -1, k stays as it is."""
        kept = sources >= 0
        self.mean[kept] = old.mean[sources[kept]]
        self.covariance[kept] = old.covariance[sources[kept]]

    def take_inputs(self, old: "Gaussian", sources: np.ndarray) -> None:
        """The same for the inputs."""
        here = np.flatnonzero(sources >= 0)
        there = sources[here]
        self.mean[:, here] = old.mean[:, there]
        self.covariance[:, here[:, None], here] = old.covariance[:, there[:, None], there]


@kernel()
def take_gaussian(memory: Memory, n_scores: int, n_inputs: int) -> Gaussian:
    return Gaussian(
        mean=take_table(memory, n_scores, n_inputs),
        covariance=take(memory, n_scores * n_inputs**2).reshape(n_scores, n_inputs, n_inputs),
        prior=take(memory, n_inputs),
        drift=take(memory, 1),
        slopes=take(memory, n_scores),
        directions=take_table(memory, n_scores, n_inputs),
    )


class Corrector(NamedTuple):
    weights: Gaussian  # one score, shared by the outputs: a weight for each expert and the blend
    offsets: Gaussian  # a score for each output


class Outcome(NamedTuple):
    value: float  # or the position of the label
    weight: float  # over the mean weight so far
    n_learned: float  # how many rows have been learned from, with this one
    is_label: bool
    quantile: float  # that is to be learned in place of the mean, or NaN


# Until the kernels are compiled, their inner loops would be nearly all of a small job's time. So
# each has a NumPy form too.


def in_plain_python(numpy_form: Callable[..., Any]) -> Callable[[Function], Function]:
    def replace(compiled_form: Any) -> Any:
        compiled_form.entry.plain = numpy_form
        return compiled_form

    return replace


def _multiply_in_numpy(matrix: Array, vector: Array, out: Array) -> None:
    out[:] = matrix[:, : vector.size] @ vector


@in_plain_python(_multiply_in_numpy)
@kernel(SUMS)
def multiply(matrix: Array, vector: Array, out: Array) -> None:
    """The matrix may be wider than the vector."""
    for i in range(out.size):
        out[i] = dot(vector, matrix[i])


def _project_in_numpy(belief: Gaussian, inputs: Array) -> float:
    slopes = np.where(np.abs(belief.slopes) >= _LEAST_SLOPE, belief.slopes, 0.0)
    directions = slopes[:, None] * (belief.covariance[:, : inputs.size, : inputs.size] @ inputs)
    belief.directions[:, : inputs.size] = directions
    variance: Any = slopes @ directions @ inputs
    return max(variance, 0.0)


@in_plain_python(_project_in_numpy)
@kernel(SUMS)
def _project(belief: Gaussian, inputs: Array) -> float:
    """Find each score's g from its slope, and return the variance of the observation."""
    variance = 0.0
    for k, slope in enumerate(belief.slopes):
        if abs(slope) >= _LEAST_SLOPE:
            for i in range(inputs.size):
                belief.directions[k, i] = slope * dot(inputs, belief.covariance[k, i])
            variance += slope * dot(inputs, belief.directions[k])
    return max(variance, 0.0)


def _update_in_numpy(belief: Gaussian, move: float, shrink: float, size: int) -> None:
    directions = belief.directions[:, :size]  # which are 0 where the slope is too small
    belief.mean[:, :size] += move * directions
    belief.covariance[:, :size, :size] -= shrink * directions[:, :, None] * directions[:, None, :]
    if belief.drift[0]:
        variances = np.einsum("kii->ki", belief.covariance)[:, :size]
        prior = belief.prior[:size]
        variances += (variances < _WIDEST_DRIFT * prior) * (belief.drift * prior)


@in_plain_python(_update_in_numpy)
@kernel()
def _update(belief: Gaussian, move: float, shrink: float, size: int) -> None:
    """The Kalman step, for the first `size` inputs."""
    drift = belief.drift[0]
    for k, slope in enumerate(belief.slopes):
        covariance = belief.covariance[k]
        if abs(slope) >= _LEAST_SLOPE:
            direction = belief.directions[k]
            for i in range(size):
                belief.mean[k, i] += move * direction[i]
                factor = shrink * direction[i]
                row = covariance[i]
                for j in range(size):
                    row[j] -= factor * direction[j]
        if drift:
            for i in range(size):
                if covariance[i, i] < _WIDEST_DRIFT * belief.prior[i]:
                    covariance[i, i] += drift * belief.prior[i]


@inner()
def _step(outcome: Outcome, observed: float, variance: float) -> tuple[float, float]:
    """`move` and `shrink`, from a residual, or from the log odds of the label that came.

    For a number, the variance is in units of the noise's. For a label, κ is MacKay's allowance for
    uncertain log odds (Bishop 2006, section 4.5.2). With it, shrink × variance stays below 1, so
    the covariance stays positive definite.
    """
    weight = outcome.weight
    if not outcome.is_label:
        shrink = weight / (1 + weight * variance)
        return observed * shrink, shrink
    kappa = 1 / math.sqrt(1 + math.pi * variance / 8)
    probability = 1 / (1 + math.exp(-kappa * observed))
    move = kappa * (1 - probability)
    shrink = kappa * probability * move
    factor = weight / (1 + (weight - 1) * shrink * variance)
    return factor * move, factor * shrink


@kernel()
def softmax(scores: Array) -> None:
    """In place. A score of -∞ gets exactly 0."""
    top = -math.inf
    for k in range(scores.size):
        top = max(top, scores[k])
    total = 0.0
    for k in range(scores.size):
        if scores[k] > -math.inf:
            scores[k] = math.exp(max(scores[k] - top, -_WIDEST_GAP))
        else:
            scores[k] = 0.0
        total += scores[k]
    for k in range(scores.size):
        scores[k] /= total


@kernel()
def blend(weights: Array, forecasts: Array, out: Array) -> None:
    for k in range(out.size):
        total = 0.0
        for i in range(weights.size):
            if weights[i]:  # a sleeper's forecast is NaN
                total += weights[i] * forecasts[k, i]
        out[k] = total


@kernel()
def teach_gate(
    gate: Gaussian,
    noise: Array,
    inputs: Array,
    weights: Array,
    forecasts: Array,
    blended: Array,
    outcome: Outcome,
) -> None:
    """One extended Kalman step, linearised at the weights that gave `blended`."""
    output = int(outcome.value) if outcome.is_label else 0
    issued = blended[output]
    if outcome.is_label:
        probability = min(max(issued, _LEAST_PROBABILITY), 1 - _LEAST_PROBABILITY)
        observed = math.log(probability / (1 - probability))
        unit = probability * (1 - probability)
    else:
        residual = _observe_residual(noise, outcome, issued)
        unit = math.sqrt(noise[0])
        if unit == 0:
            return
        observed = residual / unit

    for i, weight in enumerate(weights):
        gate.slopes[i] = weight * (forecasts[output, i] - issued) / unit if weight else 0.0
    move, shrink = _step(outcome, observed, _project(gate, inputs))
    _update(gate, move, shrink, inputs.size)


@kernel()
def teach_corrector(
    corrector: Corrector,
    noise: Array,
    terms: Array,
    inputs: Array,
    corrected: Array,
    outcome: Outcome,
    term_slopes: Array,  # working space
) -> None:
    """`terms` are outputs × (experts + 1): the forecasts and the blend, as `weights` sees them."""
    weights, offsets = corrector
    slopes = offsets.slopes
    if outcome.is_label:
        observed = _log_odds(corrected, int(outcome.value), slopes)
    else:
        observed = _observe_residual(noise, outcome, corrected[0])
        slopes[0] = 1.0

    fill(term_slopes, 0.0)
    for k in range(corrected.size):
        for i in range(term_slopes.size):
            term_slopes[i] += slopes[k] * terms[k, i]

    weights.slopes[0] = 1.0
    variance = _project(weights, term_slopes) + _project(offsets, inputs)
    move, shrink = _step(outcome, observed, variance)
    _update(weights, move, shrink, term_slopes.size)
    _update(offsets, move, shrink, inputs.size)


@inner()
def _log_odds(probabilities: Array, label: int, slopes: Array) -> float:
    """Of the label against all others. Their gradient in each class's score goes to `slopes`."""
    others = 0.0
    for k in range(probabilities.size):
        if k != label:
            others += probabilities[k]
    for k in range(probabilities.size):
        slopes[k] = -probabilities[k] / others
    slopes[label] = 1.0
    return math.log(probabilities[label] / others)


@kernel()
def _observe_residual(noise: Array, outcome: Outcome, forecast: float) -> float:
    """The residual to learn from. It also updates `noise[0]`, the mean of their squares."""
    residual = outcome.value - forecast
    if noise[0] > 0:
        reach = min(2 + outcome.n_learned, _FURTHEST_RESIDUAL) * math.sqrt(noise[0])
        residual = min(max(residual, -reach), reach)
    noise[0] += (residual * residual - noise[0]) / min(1 + outcome.n_learned, _NOISE_MEMORY)
    level = outcome.quantile
    if math.isnan(level):
        return residual
    # The pinball loss's slope, scaled to have the variance of the noise.
    slope = level if residual > 0 else level - 1
    return slope * math.sqrt(noise[0] / (level * (1 - level)))
