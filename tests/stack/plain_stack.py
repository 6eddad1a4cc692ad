"""The stack in plain NumPy, one row at a time. It shares no code with the package.

A row's forecasts are experts × outputs, where the outputs are the classes or one number, and a
sleeping expert's are NaN. Its features are a dict of numbers and words, with NaN where missing.

Left out are the guards that sound data never meets: against absurd forecasts, counters, free text,
copies of y, and more features or categories than there is room for.
"""

import numpy as np

N_INPUTS = 65  # the constant, and room for 64 features
RANDOM = np.random.RandomState(0)
PHASES = RANDOM.uniform(0, 2 * np.pi, 32)
DIRECTIONS = RANDOM.normal(size=(32, 64))

# For each corrector: the frequency of its waves, or 0 if it is linear; the prior variances of its
# constant and of its inputs, and their drift; that of its weights on the terms, and their drift.
FOR_NUMBERS = [
    (0.0, 1, 1, 0, 1, 0),
    (2.0, 1, 1, 0, 1, 0),
    (0.0, 1, 1, 3e-4, 1, 3e-4),
    (0.5, 1, 1, 3e-2, 1, 3e-2),
]
FOR_CLASSES = [
    (0.0, 1, 1, 0, 0.3, 0),
    (2.0, 1, 3, 0, 0.3, 0),
    (0.0, 10, 100, 3e-4, 0.3, 1e-4),
    (0.5, 10, 30, 3e-3, 0.3, 1e-4),
]
LINEAR_SHARES = 1 / np.maximum(np.arange(1, N_INPUTS), 8)


def softmax(scores):
    weights = np.exp(np.maximum(scores - scores.max(), -30))
    return weights / weights.sum()


class Moments:
    """A running mean and variance, which one value can pull by ten deviations at most."""

    def __init__(self, n_zeros=0):
        self.n, self.mean, self.variance = n_zeros, 0.0, 0.0
        self.previous, self.n_tiny_changes = 0.0, 0

    def observe(self, value):
        self.n += 1
        reach = 10 * np.sqrt(self.variance) or np.inf
        gap = np.clip(value - self.mean, -reach, reach)
        self.mean += gap / self.n
        self.variance = (1 - 1 / self.n) * (self.variance + gap**2 / self.n)

    def standardise(self, value):
        if np.isnan(value) or not self.variance:
            return 0.0
        return np.clip((value - self.mean) / np.sqrt(self.variance), -4, 4)

    def is_swamped(self, value):
        """Whether the last eight changes were all tiny beside the deviation."""
        change, self.previous = abs(value - self.previous), value
        is_tiny = change < 0.03 * np.sqrt(self.variance)
        self.n_tiny_changes = self.n_tiny_changes + (change > 0) if is_tiny else 0
        return self.n_tiny_changes >= 8


class Candidate:
    """A column's numbers, or the indicator of one word or of a missing value."""

    def __init__(self, column, code, n_zeros):
        self.column, self.code = column, code
        self.moments, self.distances = Moments(n_zeros), Moments()
        self.squares, self.products = 0.0, 0.0
        self.first, self.sign = np.nan, 0.0

    def value(self, features):
        cell = features[self.column]
        return cell if self.code == "numbers" else float(code_of(cell) == self.code)

    def input(self, features):
        """A number's first change counts as a rise, so that even its sign is only a unit."""
        sign = self.sign if self.code == "numbers" else 1
        return sign * self.moments.standardise(self.value(features))

    def learn(self, value, targets, mean_squares):
        """Whether n r² has passed 24 with a target, for the value or its distance from the mean."""
        self.first = value if np.isnan(self.first) else self.first
        self.sign = self.sign or np.sign(value - self.first)
        self.moments.observe(value)
        score = self.moments.standardise(value)
        self.distances.observe(abs(score))
        forms = np.array([score, self.distances.standardise(abs(score))])
        self.squares += forms**2
        self.products += np.outer(forms, targets)
        return (self.products**2 > 24 * np.outer(self.squares, mean_squares)).any()


def code_of(cell):
    if isinstance(cell, str):
        return f"word {cell}"
    return "missing" if np.isnan(cell) else "numbers"


class Screen:
    def __init__(self, n_targets):
        self.targets = [Moments() for _ in range(n_targets)]
        self.squares, self.n_rows = 0.0, 0
        self.candidates, self.admitted = {}, []

    def inputs(self, features):
        return np.array([1.0, *(candidate.input(features) for candidate in self.admitted)])

    def learn(self, features, values):
        for m, value in enumerate(values):
            if not np.isnan(value):
                if self.targets[m].is_swamped(value):
                    self.targets[m] = Moments()
                self.targets[m].observe(value)
        targets = np.array([m.standardise(v) for m, v in zip(self.targets, values, strict=True)])
        self.squares += targets**2
        self.n_rows += 1
        for column, cell in features.items():
            known, code = self.candidates.setdefault(column, {}), code_of(cell)
            if code not in known:
                known[code] = Candidate(column, code, 0 if code == "numbers" else self.n_rows - 1)
            for candidate in known.values():
                value = candidate.value(features)
                if np.isnan(value):
                    continue
                is_linked = candidate.learn(value, targets, self.squares / self.n_rows)
                if is_linked and candidate not in self.admitted:
                    self.admitted.append(candidate)


class Gaussian:
    """A belief about the coefficients of several scores, each linear in the same inputs."""

    def __init__(self, n_scores, prior, drift):
        self.prior, self.drift = np.array(prior, dtype=float), drift
        self.mean = np.zeros((n_scores, len(prior)))
        self.covariance = np.array([np.diag(self.prior)] * n_scores)

    def scores(self, inputs):
        return self.mean[:, : len(inputs)] @ inputs

    def project(self, slopes, inputs):
        """The direction in which each score's mean will move, and the observation's variance."""
        slopes = np.where(np.abs(slopes) < 1e-4, 0.0, slopes)
        n = len(inputs)
        directions = slopes[:, None] * (self.covariance[:, :n, :n] @ inputs)
        return directions, slopes @ directions @ inputs

    def update(self, directions, move, shrink):
        n = directions.shape[1]
        self.mean[:, :n] += move * directions
        for covariance, g in zip(self.covariance[:, :n, :n], directions, strict=True):
            covariance -= shrink * np.outer(g, g)
            is_narrow = covariance.diagonal() < 100 * self.prior[:n]
            covariance += np.diag(is_narrow * self.drift * self.prior[:n])


def kalman_step(parts, observed, weight, is_label):
    """One observation teaches each (belief, slopes, inputs): a residual, or a label's log odds."""
    projected = [belief.project(slopes, inputs) for belief, slopes, inputs in parts]
    variance = sum(variance for _, variance in projected)
    if is_label:
        kappa = 1 / np.sqrt(1 + np.pi * variance / 8)
        p = 1 / (1 + np.exp(-kappa * observed))
        move, shrink = kappa * (1 - p), kappa**2 * p * (1 - p)
    else:
        move, shrink = observed / (1 + variance), 1 / (1 + variance)
    factor = weight / (1 + (weight - 1) * shrink * variance)  # as if the row had come so often
    for (belief, _, _), (directions, _) in zip(parts, projected, strict=True):
        belief.update(directions, factor * move, factor * shrink)


class Stack:
    def __init__(self, n_experts, n_classes=None, quantile=None):
        self.is_label, self.quantile = n_classes is not None, quantile
        n_outputs = n_classes or 1
        self.screen = Screen(2 * n_outputs + n_experts)
        self.gate = Gaussian(n_experts, [1, *3 * LINEAR_SHARES], 0)
        self.mixer = Gaussian(5, [1], 1e-4)
        self.correctors = []
        for prior in FOR_CLASSES if self.is_label else FOR_NUMBERS:
            frequency, constant, inputs, drift, weights, weights_drift = prior
            shares = np.full(32, 1 / 32) if frequency else LINEAR_SHARES
            on_inputs = Gaussian(n_outputs, [constant, *inputs * shares], drift)
            on_terms = Gaussian(1, [weights / n_experts] * n_experts + [weights / 3], weights_drift)
            self.correctors.append((frequency, on_inputs, on_terms))
        self.outcomes, self.sample_weights, self.disagreements = [], [], []
        self.blends, self.noise = Moments(), {}

    def propose(self, forecasts, features):
        """The gate's weights, what the correctors see, and the blend with its four corrections."""
        awake = ~np.isnan(forecasts[:, 0])
        inputs = self.screen.inputs(features)
        trust = np.zeros(len(forecasts))
        trust[awake] = softmax(self.gate.scores(inputs)[awake])
        blend = trust[awake] @ forecasts[awake]
        filled = np.vstack([np.where(awake[:, None], forecasts, blend), blend])
        if self.is_label:
            terms = np.log(filled + 1e-3)
            terms -= terms.mean(axis=1, keepdims=True)
        else:
            terms = (filled - blend) / np.sqrt(np.mean(self.disagreements or np.inf))
            terms[-1] = self.blends.standardise(blend[0])
        proposed, all_inputs = [blend], []
        for frequency, on_inputs, on_terms in self.correctors:
            own, n = inputs, len(inputs) - 1
            if frequency and n:
                angles = PHASES + frequency * DIRECTIONS[:, :n] @ inputs[1:] / np.sqrt(n)
                own = np.append(1, np.sqrt(2) * np.cos(angles))
            change = on_inputs.scores(own) + on_terms.scores(terms)[0]
            proposed.append(softmax(terms[-1] + change) if self.is_label else blend + change)
            all_inputs.append(own)
        return trust, terms, all_inputs, np.array(proposed)

    def forecast(self, forecasts, features):
        """The stack's forecast, and the proposals that it blends."""
        proposals = self.propose(forecasts, features)[-1]
        if not self.outcomes:
            proposals[1:] = proposals[0]
        if not self.is_label:
            known = np.append(self.outcomes, forecasts)
            proposals = proposals.clip(np.nanmin(known), np.nanmax(known))
        return softmax(self.mixer.mean[:, 0]) @ proposals, proposals

    def learn(self, forecasts, features, y, weight, issued):
        """The mixer judges the proposals as `issued`. The others learn from where they are now."""
        if weight == 0:
            return
        trust, terms, all_inputs, proposed = self.propose(forecasts, features)
        blend = proposed[0]
        self.outcomes.append(y)
        self.sample_weights.append(weight)
        weight /= np.mean(self.sample_weights)
        if not self.is_label and len(self.outcomes) == 1:  # the first number only sets the scale
            gaps = np.append(forecasts - y, forecasts - blend) ** 2
            self.first_noise = gaps[gaps > 0].min()
        else:
            mix = softmax(self.mixer.mean[:, 0])
            self.teach_gate(self.mixer, np.ones(1), mix, issued, y, weight)
            self.teach_gate(self.gate, self.screen.inputs(features), trust, forecasts, y, weight)
            for each in zip(self.correctors, all_inputs, proposed[1:], strict=True):
                self.teach_corrector(*each, terms, y, weight)
            self.blends.observe(blend[0])
            self.disagreements.append(np.nansum((forecasts - blend) ** 2) / len(forecasts))
        residual = (np.eye(len(blend))[y] if self.is_label else y) - blend
        advantages = (forecasts - blend) @ np.sign(residual)
        self.screen.learn(features, [*blend, *residual, *advantages])

    def teach_gate(self, gate, inputs, weights, forecasts, y, weight):
        said = np.nan_to_num(forecasts[:, y if self.is_label else 0])
        blend = weights @ said
        if self.is_label:
            p = np.clip(blend, 1e-4, 1 - 1e-4)
            observed, unit = np.log(p / (1 - p)), p * (1 - p)
        else:
            residual = self.residual(gate, y - blend)
            unit = np.sqrt(self.noise[gate])
            observed = residual / unit
        slopes = weights * (said - blend) / unit
        kalman_step([(gate, slopes, inputs)], observed, weight, self.is_label)

    def teach_corrector(self, corrector, inputs, said, terms, y, weight):
        _, on_inputs, on_terms = corrector
        if self.is_label:
            others = np.delete(said, y).sum()
            observed = np.log(said[y] / others)
            slopes = np.where(np.arange(len(said)) == y, 1, -said / others)
        else:
            observed, slopes = self.residual(on_inputs, y - said[0]), np.ones(1)
        parts = [(on_inputs, slopes, inputs), (on_terms, np.ones(1), terms @ slopes)]
        kalman_step(parts, observed, weight, self.is_label)

    def residual(self, learner, miss):
        """Held within reach of that learner's noise, which it updates."""
        n, noise = len(self.outcomes), self.noise.get(learner, self.first_noise)
        reach = min(1 + n, 20) * np.sqrt(noise)
        miss = np.clip(miss, -reach, reach)
        self.noise[learner] = noise + (miss**2 - noise) / min(n, 200)
        if (q := self.quantile) is None:
            return miss
        return (q - (miss <= 0)) * np.sqrt(self.noise[learner] / (q * (1 - q)))
