"""The combiners' method in plain NumPy, for reading and to test the compiled one against.

It states all that happens on ordinary data with `bounds=None`. It leaves out what only odd data
meet, which has tests of its own: experts who are excluded, outcomes that are mostly 0, yes or no,
series that fall dormant or wake, and levels that nobody gave.

A *case* is one forecast: an array of levels × experts, with one row for a point forecast. A *group*
is all the cases for one target time.
"""

from collections import defaultdict
from types import SimpleNamespace

import numpy as np
from scipy import optimize, stats

EDGES = np.sinh(np.linspace(-6, 6, 121))  # of the histogram of errors over their scale
FIRST_COUNTS = 30 * np.diff(stats.t(3).cdf(EDGES))


class Regression:
    """Discounted least squares, kept as the slope and curvature of past losses."""

    def __init__(self, size, discount, feature_penalty, flat_penalty):
        self.discount = discount
        self.feature_penalty = feature_penalty
        self.flat_penalty = flat_penalty
        self.coefficients = np.zeros(size)
        self.slope = np.zeros(size)
        self.curvature = np.zeros((size, size))
        self.groups = self.mass = self.residual_squares = 0.0
        self.rows = []

    def add(self, features, target, weight, level=None):
        """Under a pinball loss, a squared error that pulls as hard takes its place."""
        residual = target - features @ self.coefficients
        if level is not None:
            curvature = 4 * level * (1 - level) / max(abs(residual), 0.5)
            weight *= curvature
            residual = 2 * (level - (residual < 0)) / curvature
        self.rows.append((features, residual, weight))

    def step(self, doubt=1.0):
        """Take in a group's rows. `doubt` is 1 if they are worth one independent row."""
        if not self.rows:
            return
        X, residuals, weights = map(np.array, zip(*self.rows, strict=True))
        self.rows = []
        keep = self.discount
        self.groups = keep * self.groups + 1
        self.mass = keep * self.mass + weights.sum()
        self.residual_squares = keep * self.residual_squares + weights @ residuals**2
        self.slope = keep * self.slope + (weights * residuals) @ X
        self.curvature = keep * self.curvature + self.curvature_of(X, weights)

        unexplained = np.clip(self.residual_squares / self.mass, 0.05, 1)
        sizes = self.feature_penalty * self.curvature.diagonal() + self.flat_penalty * self.mass
        change = self.change(penalty=doubt * unexplained * sizes / self.groups)
        self.coefficients = self.coefficients + change
        self.slope = self.slope - self.curvature @ change


class Ridge(Regression):
    def curvature_of(self, X, weights):
        return X.T @ (weights[:, None] * X)

    def change(self, penalty):
        """One sweep of coordinate descent."""
        force = self.slope - penalty * self.coefficients
        return np.linalg.solve(np.tril(self.curvature) + np.diag(penalty), force)


class Convex(Regression):
    """Its coefficients are at least 0, and sum to at most 1."""

    def __init__(self, *tuning, caution=1):
        super().__init__(*tuning)
        self.caution = caution

    def add(self, features, *rest):
        super().add(np.clip(features, -6, 6), *rest)

    def curvature_of(self, X, weights):
        overlap = 0.1 * abs(X.sum(axis=1, keepdims=True))
        return np.diag(weights @ (abs(X) * (self.caution * abs(X) + overlap)))

    def change(self, penalty):
        """To the exact minimum. The price is the Lagrange multiplier of the sum."""
        force = self.slope - penalty * self.coefficients
        stiffness = self.curvature.diagonal() + penalty

        def at(price):
            return np.maximum(self.coefficients + (force - price) / stiffness, 0)

        price = 0
        if at(0).sum() > 1:
            price = optimize.brentq(lambda p: at(p).sum() - 1, 0, max(force + stiffness))
        return at(price) - self.coefficients


class Mixer(Convex):
    """Weighs candidates by what they issued. It starts on the mean of the trusted ones."""

    def __init__(self, size, discount, trusted=slice(None)):
        super().__init__(size, discount, 3, 2)
        self.trusted = trusted

    def mix(self, candidates):
        start = candidates[self.trusted].mean()
        return start + self.coefficients @ (candidates - start)

    def judge(self, candidates, outcome, unit, *rest):
        start = candidates[self.trusted].mean()
        self.add((candidates - start) / unit, (outcome - start) / unit, *rest)


class Means(defaultdict):
    """Running means by name. Each is the plain mean until 1 / rate values have come."""

    def __init__(self):
        super().__init__(float)

    def take(self, rate, count, **values):
        for name, value in values.items():
            self[name] += max(rate, 1 / count) * (value - self[name])


def mean(cases, name):
    return np.mean([getattr(case, name) for case in cases])


def surprise(levels, quantiles, outcome):
    return (levels - (outcome < quantiles)) / np.sqrt(levels * (1 - levels))


class Reference:
    """`levels` are those that forecasters give, or else those to put around a point forecast."""

    def __init__(self, n_experts, levels, are_given=False, loss="squared_error", is_lasting=False):
        def discount(usual):
            return 1 if is_lasting else usual

        self.is_lasting = is_lasting
        self.is_percentage = loss == "absolute_percentage_error"
        loss_level = None if loss == "squared_error" else getattr(loss, "quantile", 0.5)
        self.levels = np.array(levels)
        self.are_given = are_given
        self.loss_levels = levels if are_given else [loss_level]  # None for the squared error
        self.central = np.argmin(abs(self.levels - 0.5)) if are_given else 0
        self.series = defaultdict(
            lambda: SimpleNamespace(
                count=0,
                means=Means(),
                weights=Convex(n_experts, discount(0.98), 8, 3, caution=3),
                ridge=Ridge(11, discount(0.999), 20, 4),
                offsets=np.zeros(len(levels)),
            )
        )
        self.bands = defaultdict(
            lambda: SimpleNamespace(
                weights=Convex(2 * n_experts, discount(0.998), 30, 5),
                ridges=[Ridge(11, discount(0.95), 8, 4), Ridge(11, discount(0.999), 20, 4)],
            )
        )
        self.blends = Mixer(2, discount(0.999))
        self.corrections = Mixer(4, discount(0.999))
        self.scales = Mixer(4, 0.999)
        self.shapes = Mixer(4, 0.999, trusted=slice(1))
        self.panel = Means()
        self.count = 0
        self.exponent = 1 / 3  # of the errors' growth with the horizon
        self.histogram = np.zeros(120)
        self.offsets = np.zeros(len(levels))

    def issue(self, key, steps_ahead, forecasts, sample_weight=1.0):
        """The case, whose `issued` are its point and quantiles, or a value for each level."""
        series = self.series[key]
        growth = steps_ahead**self.exponent
        band = (steps_ahead - 1).bit_length()
        known = max((k for k in range(band + 1) if self.bands[k].weights.groups), default=0)
        rows = [self.blend(series, self.bands[known], growth, row) for row in forecasts]
        case = SimpleNamespace(**vars(rows[self.central]), rows=rows, series=series, band=band)
        vars(case).update(growth=growth, steps_ahead=steps_ahead, weight=sample_weight)
        blends = np.sort([row.blend for row in rows])
        case.blend = blends[self.central]
        point = self.correct(case, self.bands[known])

        scale = self.foresee_scale(case)
        below = np.append(0, np.cumsum(self.histogram + FIRST_COUNTS))
        errors = np.interp(self.levels, below / below[-1], EDGES)
        if self.are_given:
            given = blends - case.blend
            empirical = scale * (errors - errors[self.central])
            case.shapes = point + np.column_stack([given, empirical, 2 * given, given / 2])
            width = abs(given).sum() / abs(stats.norm.ppf(self.levels)).sum()
            case.unsorted = [self.shapes.mix(one) for one in case.shapes] + width * self.offsets
            case.issued = np.sort(case.unsorted)
        else:
            case.issued = np.append(point, point + scale * (errors + series.offsets))
        case.point = case.issued[self.central]
        return case

    def blend(self, series, band, growth, forecasts):
        """Set aside what lies far from the median, and weigh the rest."""
        means = series.means
        awake = np.sort(forecasts[~np.isnan(forecasts)])
        lower, upper = awake[[(len(awake) - 1) // 2, len(awake) // 2]]
        median = (lower + upper) / 2
        unit = room = np.sort(abs(awake - median))[len(awake) // 2]
        if series.count:
            widening = growth * (1 + 2 / series.count)
            unit = widening * np.sqrt(means["square"])
            room = widening * np.sqrt(means["square"] + means["wild_square"])
        if upper - lower > 30 * room:
            median = lower if means["outcome"] < median else upper
        is_sound = abs(forecasts - median) <= 30 * room

        gaps = np.where(is_sound, forecasts - median, 0)
        spread = abs(gaps).sum() / len(awake)
        size = spread + 0.02 * abs(median)
        relative_size = size / np.sqrt(means["size_square"]) if series.count else 1
        reach = unit * min(relative_size, 8)
        from_median = np.append(gaps, np.clip(gaps, -reach, reach))
        shared = median + band.weights.coefficients @ from_median
        from_shared = np.where(is_sound, forecasts - shared, 0)
        blends = np.array([shared, shared + series.weights.coefficients @ from_shared])
        return SimpleNamespace(
            median=median,
            spread=spread,
            size=size,
            from_median=from_median,
            from_shared=from_shared,
            blends=blends,
            blend=self.blends.mix(blends),
        )

    def correct(self, case, band):
        means = case.series.means
        usual = np.sqrt(means["square"])
        case.features = np.zeros(11)
        if case.series.count:
            gaps = case.blend - np.array([means["blend"], means["outcome"]])
            widest = 3 * case.growth * np.maximum(np.sqrt(means["gap_squares"]), usual)
            by_size = case.size / np.sqrt(means["size_square"])
            by_magnitude = abs(case.median) / np.sqrt(means["magnitude_square"])
            fading = min(2.5 * max(by_size, by_magnitude), 1) ** 3
            case.features = fading * np.array(
                [
                    usual * case.growth,
                    min(case.spread, 8 * case.growth * means["spread"]),
                    *np.clip(gaps, -widest, widest),
                    means["last_residual"] * min(case.size / means["recent_size"], 3),
                    means["recent_residual"],
                    means["mean_residual"],
                    usual * self.panel["shock"],
                    case.blend,
                    case.blend - case.median,
                    case.blends[1] - case.blends[0],
                ]
            )
        if self.is_lasting:
            case.features[2:8] = 0  # those that come from the last few outcomes
        fits = [ridge.coefficients @ case.features for ridge in (*band.ridges, case.series.ridge)]
        most = 10 * usual * case.growth
        case.corrections = case.blend + np.clip([*fits, 0], -most, most)
        return self.corrections.mix(case.corrections)

    def foresee_scale(self, case):
        """The mean absolute error to expect. A young series borrows from the others."""
        means = case.series.means
        case.scales = np.zeros(4)
        if case.series.count:
            rises = (
                case.spread / case.growth / means["spread"],
                abs(case.median) / means["magnitude"],
            )
            recent = means["error" if self.is_lasting else "recent_error"]
            scales = np.append(means["error"] * np.minimum([1, *rises], 8), recent)
            case.scales = case.growth * (0.9 * scales + 0.1 * means["error"])
        borrowed = 3 / (3 + case.series.count)
        case.own_scale = (1 - borrowed) * self.scales.mix(case.scales)
        case.size_part = borrowed * (case.spread + 0.02 * abs(case.median) * case.growth)
        return self.scale(case) if self.count else 1.5 * case.size

    def scale(self, case):
        return case.own_scale + np.exp(self.panel["log_error_ratio"]) * case.size_part

    def learn(self, group):
        """From the cases of one target time, each of which has its outcome as `y`."""
        runs = defaultdict(list)
        for case in group:
            runs[id(case.series)].append(case)
        believed = [run for run in runs.values() if self.take_in(run)]
        self.count += 1
        self.panel.take(0.005, self.count, weight=mean(group, "weight"))
        damping, independent = self.measure(believed)
        self.calibrate(group, runs.values(), independent)

        for run in believed:
            for case in run:
                self.teach(case, damping)
            series = run[0].series
            series.weights.step()
            series.ridge.step(doubt=np.sqrt([case.steps_ahead for case in run]).mean())
        for k, band in self.bands.items():
            band.weights.step(doubt=independent**-0.5)
            for ridge in band.ridges:
                ridge.step(doubt=2**k / independent)
        for mixer in (self.blends, self.corrections, self.scales, self.shapes):
            mixer.step(doubt=independent**-0.5)

    def take_in(self, run):
        """Update the running means of one series, and say whether its outcome is believed."""
        series, y = run[0].series, run[0].y
        means = series.means
        growth = np.array([case.growth for case in run])
        square = np.mean(([y - case.median for case in run] / growth) ** 2)
        spread = np.mean([case.spread for case in run] / growth)
        room = (30 * (1 + 2 / max(series.count, 1))) ** 2  # in squared errors
        if series.count:
            others = means["square"] + (square - means["first_square"]) / series.count
            if means["first_square"] > room * others:  # the first outcome turns out to be wild
                series.count, room = 0, 90**2
        limit = room * ((means["square"] if series.count else spread**2) + means["wild_square"])
        count = series.count + 1
        means.take(0.005, count, wild_square=limit * (square > limit), weight=mean(run, "weight"))
        if square > limit:
            return False

        series.count = count
        series.square = square
        if count == 1:
            means["first_square"] = square
        error = np.mean([abs(y - case.point) for case in run] / growth)
        magnitude = np.mean([abs(case.median) for case in run])
        size_square = np.mean([case.size**2 for case in run])
        means.take(0.005, count, square=square, size_square=size_square)
        means.take(0.005, count, magnitude_square=magnitude**2)
        means.take(0.02, count, error=error, spread=spread, magnitude=magnitude)
        means.take(0.4, count, recent_error=error, recent_size=spread + 0.02 * magnitude)
        series.unit = np.sqrt(means["square"])

        nearness = [case.steps_ahead**-2 for case in run]
        blend = np.average([case.blend for case in run], weights=nearness)
        if count > 1:
            gaps = blend - np.array([means["blend"], means["outcome"]])
            means.take(0.02, count - 1, gap_squares=gaps**2)
        most = 2 * series.unit * np.average(growth, weights=nearness)
        residual = np.clip(y - blend, -most, most)
        means.take(1, count, outcome=y, last_residual=residual)
        means.take(0.4, count, blend=blend, recent_residual=residual)
        means.take(0.1, count, mean_residual=residual)
        return True

    def measure(self, runs):
        """Update what the panel knows. Returns the group's damping, and its worth in rows."""
        panel = self.panel
        found = defaultdict(list)
        for run in runs:
            series, means = run[0].series, run[0].series.means
            errors = [(case.y - case.point) / (series.unit * case.growth) for case in run]
            errors = np.clip(errors, -8, 8)
            leads = np.log([case.steps_ahead for case in run])
            leads -= leads.mean()
            size = means["spread"] + 0.02 * means["magnitude"]
            found["log_ratio"].append(np.log(means["error"] / size * (1 + 0.5 / series.count)))
            found["shock"].append(means["last_residual"] / series.unit)
            found["severity"].append(series.square / series.unit**2)
            found["error"].append(errors.mean())
            found["error_square"].append(errors.mean() ** 2)
            found["lead_by_error"].append(np.mean(leads * abs(errors)))
            found["lead_square"].append(np.mean(leads**2))
        found = defaultdict(float, {name: np.mean(values) for name, values in found.items()})

        if runs:
            panel["ratio_count"] = 0.6 * panel["ratio_count"] + len(runs)
            panel.take(0, panel["ratio_count"] / len(runs), log_error_ratio=found["log_ratio"])
        panel["shock"] = found["shock"]
        panel["leads"] = 0.98 * panel["leads"] + found["lead_square"]
        step = found["lead_by_error"] / (panel["leads"] + 3)
        self.exponent = np.clip(self.exponent + step, 0, 4 / 3)
        panel["common"] = 0.98 * panel["common"] + found["error"] ** 2
        panel["total"] = 0.98 * panel["total"] + found["error_square"]
        n_series = max(len(runs), 1)
        worst = 2 + 100 / n_series
        damping = worst / max(found["severity"], worst)
        return damping, panel["total"] / max(panel["common"], panel["total"] / n_series)

    def calibrate(self, group, runs, independent):
        """Count the errors in the histogram, and move the offsets by the misses."""
        errors = np.array([(case.y - case.point) / self.scale(case) for case in group])
        weights = np.array([case.weight for case in group]) / self.panel["weight"]
        counts = np.histogram(np.clip(errors, *EDGES[[0, -1]]), EDGES, weights=weights)[0]
        if len(group) > 10:
            counts /= max(np.minimum(abs(errors), 8).mean() / 1.2, 1)
        self.histogram = 0.995 * self.histogram + counts * independent / len(group)

        if self.are_given:
            surprises = [surprise(self.levels, case.unsorted, case.y) for case in group]
            step = max(0.063 / np.sqrt(1 + self.count / 10), 0.01)
            self.offsets += step * weights @ surprises / len(group)
            return
        for run in runs:
            for case in run:
                weight = case.weight / case.series.means["weight"] / len(run)
                case.series.offsets += (
                    0.01 * weight * surprise(self.levels, case.issued[1:], case.y)
                )

    def teach(self, case, damping):
        """Show one case to the regressions, in units of its series' error."""
        series, band, y = case.series, self.bands[case.band], case.y
        scale = self.scale(case)
        unit = series.unit * case.growth
        if self.are_given:
            unit *= np.clip(scale / (series.means["error"] * case.growth), 0.1, 10) ** 0.75
        weight = case.weight
        if self.is_percentage:
            weight *= max(series.means["magnitude"], unit) / abs(y)
        damped = weight * damping

        for k, (row, level) in enumerate(zip(case.rows, self.loss_levels, strict=True)):
            band.weights.add(row.from_median / unit, (y - row.median) / unit, damped, level)
            series.weights.add(row.from_shared / unit, (y - row.blends[0]) / unit, weight, level)
            self.blends.judge(row.blends, y, unit, damped, level)
            if self.are_given:
                self.shapes.judge(case.shapes[k], y, unit, damped, level)

        if case.scales.any():
            error = min(abs(y - case.point), 8 * scale)
            self.scales.judge(case.scales, error, scale, case.weight * damping)

        if case.features[0] > 8 * series.unit * case.growth:  # they came from a wild first outcome
            return
        level = self.loss_levels[self.central]
        residual = (y - case.blend) / unit
        if level is None:
            residual = np.clip(residual, -2, 2)
        for ridge in band.ridges:
            ridge.add(case.features / unit, residual, damped, level)
        series.ridge.add(case.features / unit, residual, weight, level)
        self.corrections.judge(case.corrections, y, unit, damped, level)

    def replay(self, forecasts, y, sample_weight, delay=0):
        """What is issued, by time, series and horizon.

        `forecasts` is times × series × horizons × levels × experts, and the other two are times ×
        series × horizons. Horizon h, counted from 0, is for the time t + h + 1, and its outcome is
        known `delay` steps after that.
        """
        waiting = defaultdict(list)
        issued = []
        for t in range(len(y)):
            if t in waiting:
                self.learn(waiting.pop(t))
            for key, h in np.ndindex(y.shape[1:]):
                case = self.issue(
                    key, h + 1 + delay, forecasts[t, key, h], sample_weight[t, key, h]
                )
                case.y = y[t, key, h]
                waiting[t + h + 1 + delay].append(case)
                issued.append(case.issued)
        return np.reshape(issued, (*y.shape, -1))
