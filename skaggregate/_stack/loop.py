"""The stack's pass over rows: forecast each one, and then learn from its outcome.

The gate blends the experts. Each corrector adjusts that blend. The blend and the corrected ones are
the *proposals*, and the mixer, a gate with no features, blends those into the stack's forecast.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._engine.jit import Array, Budget, compile_entry, inner, kernel, macro
from .._engine.vector import fill
from . import learners, screening
from .learners import Corrector, Gaussian, Memory, Outcome, multiply, take, take_table, teach_gate
from .screening import MOST_FEATURES, Layout, Moments, Screen

# Of the waves that each corrector reads, or 0 if it reads the features themselves. The first two
# are for a steady stream, and the others for a drifting one.
FREQUENCIES = (0.0, 2.0, 0.0, 0.5)
N_PROPOSALS = 1 + len(FREQUENCIES)
N_WAVES = 32
_ADDED_PROBABILITY = 1e-3  # before its logarithm is taken
# A number this many times further from the outcomes than their range, and than the nearest other
# forecast, is taken for a fault.
_FURTHEST_FORECAST = 10.0
_ONE: Any = np.int64(1)  # for a literal 1, Numba would compile the callee anew

# Saved stacks rely on these, and RandomState's draws are the same in every NumPy.
_RANDOM = np.random.RandomState(0)
_PHASES = _RANDOM.uniform(0, 2 * math.pi, N_WAVES)
_DIRECTIONS = _RANDOM.normal(size=(N_WAVES, MOST_FEATURES))


class Task(NamedTuple):
    n_experts: int
    n_outputs: int
    is_classifier: bool
    quantile: float  # that is learned in place of the mean, or NaN


class Past(NamedTuple):
    """What the rows so far were like. Each array but `noise` holds one number."""

    n_rows: Array
    mean_weight: Array
    lowest: Array  # outcome
    highest: Array
    disagreement: Array  # the mean squared distance of the forecasts from their blend
    blend: Moments
    noise: Array  # of each proposal, and last of the mixer


class State(NamedTuple):
    gate: Gaussian
    correctors: tuple[Corrector, ...]
    mixer: Gaussian
    past: Past
    screen: Screen


class Work(NamedTuple):
    """What is worked out for the row at hand."""

    inputs: Array  # 1, and then the admitted features
    waves: Array  # correctors × inputs
    awake: Array  # 1 or 0 for each expert
    terms: Array  # outputs × (experts + 1): what the correctors see of the forecasts and the blend
    proposed: Array  # proposals × outputs, before they are held in range
    mix: Array  # the mixer's weights
    mixed: Array  # its blend of the proposals, which is the stack's forecast
    targets: Array  # that the features are screened against
    term_slopes: Array


@macro
def take_state(memory: Memory, task: Task, layout: Layout) -> State:
    """The order in which the arrays are taken is that of a saved stack."""
    n_linear = 1 + min(layout.starts[-1], MOST_FEATURES)
    n_local = 1 + N_WAVES if n_linear > 1 else 1
    gate = learners.take_gaussian(memory, task.n_experts, n_linear)
    correctors = (
        _take_corrector(memory, task, n_linear),
        _take_corrector(memory, task, n_local),
        _take_corrector(memory, task, n_linear),
        _take_corrector(memory, task, n_local),
    )
    mixer = learners.take_gaussian(memory, _ONE * N_PROPOSALS, _ONE)
    rows = take_table(memory, 5, 1)
    blend = screening.take_moments(memory, 1)
    past = Past(rows[0], rows[1], rows[2], rows[3], rows[4], blend, take(memory, N_PROPOSALS + 1))
    screen = screening.take_screen(memory, layout, 2 * task.n_outputs + task.n_experts)
    return State(gate, correctors, mixer, past, screen)


@kernel()
def _take_corrector(memory: Memory, task: Task, n_inputs: int) -> Corrector:
    weights = learners.take_gaussian(memory, _ONE, task.n_experts + 1)
    return Corrector(weights, learners.take_gaussian(memory, task.n_outputs, n_inputs))


@macro
def take_work(memory: Memory, n_experts: int, n_outputs: int) -> Work:
    return Work(
        inputs=take(memory, 1 + MOST_FEATURES),
        waves=take_table(memory, len(FREQUENCIES), 1 + N_WAVES),
        awake=take(memory, n_experts),
        terms=take_table(memory, n_outputs, n_experts + 1),
        proposed=take_table(memory, N_PROPOSALS, n_outputs),
        mix=take(memory, N_PROPOSALS),
        mixed=take(memory, n_outputs),
        targets=take(memory, 2 * n_outputs + n_experts),
        term_slopes=take(memory, n_experts + 1),
    )


def _play_rows(
    task: Task,
    layout: Layout,
    cells: Array,  # of the state
    work_cells: Array,
    n_taken: np.ndarray,  # two zeros, to count the cells of those
    forecasts: Array,  # rows × outputs × (experts + 1); the last is the stack's own
    features: Array,  # rows × columns
    proposals: Array,  # rows × outputs × proposals
    trust: Array,  # rows × experts, for the gate's weights
    outcomes: Array,  # no rows to forecast only, which writes to no state
    sample_weight: Array,  # one for each row, or none
    were_issued: bool,  # if so, the proposals are given, and nothing is forecast
) -> bool:
    """Returns whether a column has newly shown itself to be a copy of y."""
    state = take_state(Memory(cells, n_taken[:1]), task, layout)
    work = take_work(Memory(work_cells, n_taken[1:]), task.n_experts, task.n_outputs)
    past = state.past
    screen = state.screen
    found_copy = False
    for t in range(forecasts.shape[0]):
        row = forecasts[t]
        for k in range(task.n_outputs):
            row[k, -1] = math.nan
        if not _find_awake(task, past, row, work.awake):
            fill(trust[t], math.nan)
            for k in range(task.n_outputs):
                fill(proposals[t, k], math.nan)
            continue
        n_inputs = screening.read_inputs(screen, layout, features[t], work.inputs)
        _propose(task, state, work, row, n_inputs, trust[t])
        if not were_issued:
            _hold_in_range(task, past, work, row, proposals[t])
        multiply(state.mixer.mean, work.inputs[:1], work.mix)
        learners.softmax(work.mix)
        learners.blend(work.mix, proposals[t], work.mixed)
        if not were_issued:
            for k in range(task.n_outputs):  # rounding may have carried a probability past 1
                row[k, -1] = min(work.mixed[k], 1.0) if task.is_classifier else work.mixed[k]

        weight = sample_weight[t] if sample_weight.size else 1.0
        if not outcomes.size or weight == 0:
            continue
        outcome = _count_outcome(task, past, outcomes[t], weight)
        _teach(state, work, row, n_inputs, trust[t], proposals[t], outcome)
        if features.shape[1]:
            found_copy |= screening.compare_with_y(
                screen.likeness, features[t], outcome, past.noise[-1]
            )
            _list_targets(work, row, outcome)
            screening.standardise_targets(screen.targets, work.targets)
            screening.screen_row(screen, layout, features[t], work.targets, n_inputs)
    return found_copy


play_rows = compile_entry(_play_rows, budget=Budget(patience=7.0))


@inner()
def _find_awake(task: Task, past: Past, row: Array, awake: Array) -> bool:
    """Mark the experts that have a usable forecast, and say whether any has."""
    any_awake = False
    for i in range(awake.size):
        total = 0.0
        for k in range(row.shape[0]):
            total += row[k, i]
        awake[i] = math.isfinite(total)
        any_awake |= math.isfinite(total)
    if past.n_rows[0] and not task.is_classifier:
        _drop_outliers(past.lowest[0], past.highest[0], row[0], awake)
    return any_awake


@kernel()
def _drop_outliers(lowest: float, highest: float, forecasts: Array, awake: Array) -> None:
    """The forecast nearest to the outcomes always stays awake."""
    middle = lowest + (highest - lowest) / 2
    nearest = math.inf
    for i in range(awake.size):
        if awake[i]:
            nearest = min(nearest, abs(forecasts[i] - middle))
    for i in range(awake.size):
        if abs(forecasts[i] - middle) > _FURTHEST_FORECAST * max(highest - lowest, nearest):
            awake[i] = 0.0


@macro
def _propose(task: Task, state: State, work: Work, row: Array, n_inputs: int, trust: Array) -> None:
    """Fill `work.proposed`: first the gate's blend, and then each corrector's change of it."""
    multiply(state.gate.mean, work.inputs[:n_inputs], trust)
    for i in range(trust.size):
        if not work.awake[i]:
            trust[i] = -math.inf
    learners.softmax(trust)
    blended = work.proposed[0]
    learners.blend(trust, row, blended)
    if task.is_classifier:
        _list_logarithms(row, work.awake, blended, work.terms)
    else:
        _list_differences(state.past, row[0], work.awake, blended[0], work.terms[0])
    weighted_terms = work.mixed  # which is free until the proposals are mixed
    for m in range(len(FREQUENCIES)):
        corrector = state.correctors[m]
        if _reads_waves(m, n_inputs):
            _make_waves(FREQUENCIES[m], work.inputs[1:n_inputs], work.waves[m])
        out = work.proposed[1 + m]
        multiply(work.terms, corrector.weights.mean[0], weighted_terms)
        multiply(corrector.offsets.mean, _inputs_of(work, m, n_inputs), out)
        for k in range(out.size):
            base = work.terms[k, -1] if task.is_classifier else blended[k]
            out[k] += base + weighted_terms[k]
        if task.is_classifier:
            learners.softmax(out)


@inner()
def _reads_waves(corrector: int, n_inputs: int) -> bool:
    """Until a feature is admitted, the only input is the constant, which makes no waves."""
    return FREQUENCIES[corrector] > 0 and n_inputs > 1


@macro
def _inputs_of(work: Work, corrector: int, n_inputs: int) -> Array:
    return work.waves[corrector] if _reads_waves(corrector, n_inputs) else work.inputs[:n_inputs]


@kernel()
def _make_waves(frequency: float, features: Array, waves: Array) -> None:
    """Random Fourier features, so that what a row teaches carries over only to rows like it."""
    multiply(_DIRECTIONS, features, waves[1:])
    frequency /= math.sqrt(features.size)
    waves[0] = 1.0
    for m in range(N_WAVES):
        waves[1 + m] = math.sqrt(2.0) * math.cos(_PHASES[m] + frequency * waves[1 + m])


@kernel()
def _list_logarithms(row: Array, awake: Array, blended: Array, terms: Array) -> None:
    """The terms for classes: centred log probabilities. The blend stands in for a sleeper."""
    n_outputs, n_terms = terms.shape
    for i in range(n_terms):
        is_own = i < awake.size and awake[i] > 0
        total = 0.0
        for k in range(n_outputs):
            terms[k, i] = math.log((row[k, i] if is_own else blended[k]) + _ADDED_PROBABILITY)
            total += terms[k, i]
        for k in range(n_outputs):
            terms[k, i] -= total / n_outputs


@inner()
def _list_differences(past: Past, row: Array, awake: Array, blended: float, terms: Array) -> None:
    """The terms for numbers: each forecast's distance from the blend, and the blend's own level."""
    usual = math.sqrt(past.disagreement[0])
    for i in range(awake.size):
        terms[i] = (row[i] - blended) / usual if awake[i] and usual else 0.0
    terms[-1] = screening.standardise(past.blend, 0, blended)


@inner()
def _hold_in_range(task: Task, past: Past, work: Work, row: Array, proposals: Array) -> None:
    """A number is held within the range of the past outcomes and of the row's own forecasts."""
    low = 0.0 if task.is_classifier else past.lowest[0]
    high = 1.0 if task.is_classifier else past.highest[0]
    for i in range(work.awake.size):
        if work.awake[i]:
            low = min(low, row[0, i])
            high = max(high, row[0, i])
    for m in range(N_PROPOSALS):
        proposed = work.proposed[m if past.n_rows[0] else 0]  # so it starts as the plain mean
        for k in range(proposed.size):
            proposals[k, m] = min(max(proposed[k], low), high)


@inner()
def _count_outcome(task: Task, past: Past, value: float, weight: float) -> Outcome:
    past.n_rows[0] += 1
    past.mean_weight[0] += (weight - past.mean_weight[0]) / past.n_rows[0]
    past.lowest[0] = min(past.lowest[0], value)
    past.highest[0] = max(past.highest[0], value)
    # The first number teaches only its size, as no forecast could yet be checked against that.
    n_learned = past.n_rows[0] if task.is_classifier else past.n_rows[0] - 1
    weight /= past.mean_weight[0]
    return Outcome(value, weight, n_learned, task.is_classifier, task.quantile)


@macro
def _teach(
    state: State,
    work: Work,
    row: Array,
    n_inputs: int,
    trust: Array,
    proposals: Array,
    outcome: Outcome,
) -> None:
    """The mixer judges the proposals as they were issued. The others learn from where they are."""
    noise = state.past.noise
    blended = work.proposed[0]
    if outcome.is_label and row.shape[0] == 1:  # with one class there is nothing to learn
        return
    if outcome.n_learned == 0:
        fill(noise, _guess_noise(row[0], work.awake, blended[0], outcome.value))
        return
    inputs = work.inputs[:n_inputs]
    if math.isfinite(work.mixed[0]):  # or else the stack slept when the row was issued
        teach_gate(state.mixer, noise[-1:], inputs[:1], work.mix, proposals, work.mixed, outcome)
    teach_gate(state.gate, noise[:1], inputs, trust, row, blended, outcome)
    for m in range(len(FREQUENCIES)):
        corrector = state.correctors[m]
        inputs = _inputs_of(work, m, n_inputs)
        corrected = work.proposed[1 + m]
        learners.teach_corrector(
            corrector, noise[1 + m :], work.terms, inputs, corrected, outcome, work.term_slopes
        )
    if not outcome.is_label:
        _observe_forecasts(state.past, row[0], work.awake, blended[0])


@kernel()
def _guess_noise(forecasts: Array, awake: Array, blended: float, outcome: float) -> float:
    """The least miss or disagreement on the first row, so that no outlier sets the scale."""
    least = math.inf
    for i in range(awake.size):
        for gap in (forecasts[i] - outcome, forecasts[i] - blended):
            if awake[i] and gap:
                least = min(least, gap * gap)
    return least if least < math.inf else 0.0


@inner()
def _observe_forecasts(past: Past, forecasts: Array, awake: Array, blended: float) -> None:
    squares = 0.0
    for i in range(awake.size):
        if awake[i]:
            squares += (forecasts[i] - blended) ** 2
    screening.observe(past.blend, 0, blended)
    past.disagreement[0] += (squares / awake.size - past.disagreement[0]) / past.blend.n[0]


@inner()
def _list_targets(work: Work, row: Array, outcome: Outcome) -> None:
    """What a feature is tried against: the blend, its residual, and which expert did better."""
    n_outputs = row.shape[0]
    advantages = work.targets[2 * n_outputs :]
    for i in range(advantages.size):
        advantages[i] = 0.0 if work.awake[i] else math.nan
    for k in range(n_outputs):
        truth = outcome.value
        if outcome.is_label:
            truth = 1.0 if k == outcome.value else 0.0
        blended = work.proposed[0, k]
        work.targets[2 * k] = blended
        work.targets[2 * k + 1] = truth - blended
        side = math.copysign(1.0, truth - blended)
        for i in range(advantages.size):
            advantages[i] += side * (row[k, i] - blended)
