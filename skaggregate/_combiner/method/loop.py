"""The compiled loop, which follows a schedule: it learns from a group of rows, and issues others.

Issuing only reads what has been learned. Learning takes a whole group, whose order changes nothing
but rounding. First each series' running means take in its rows, and then the panel's. That gives
every row its weight in the regressions, which take their step once they have seen the whole group.
"""

import math

from ..._engine.jit import inner, kernel, macro
from ..._engine.vector import fill
from . import guard, points, quantiles
from .guard import FAST_RATE, LONG_RATE, SLOW_RATE, moved
from .layout import N_BANDS, Group, History, Indices, Job, Note, Panel, Schedule
from .regression import MIXING, Convex, RowLoss, Totals, clip, ratio, step_convex, step_ridge

# Errors grow as the horizon to this power, until that has been measured. The guess counts as so
# many squared leads, since the first groups have only the shortest horizons.
FIRST_GROWTH = 1 / 3
_GROWTH_PRIOR = 3.0
# So that no holiday rules what the series share, a group counts as if its mean squared error were
# at most this many units, with an allowance for chance that is divided among its series.
_WORST_GROUP = 2.0
_CHANCE_ALLOWANCE = 100.0
# Calm spells must count too, or given tails would be fitted to the peaks alone. So a row's unit
# follows its own scale to this power, within this factor of the usual one.
_CALM_POWER = 0.75
_CALMEST = 10.0
# The log of a mean of n errors is too low on average, by about this over n.
_LOG_BIAS = 0.5
# A corner this small, in units, stands for a kink, so that rounding takes no side.
_KINK = 1e-9


@kernel()
def play(job: Job, schedule: Schedule) -> None:
    learned = 0
    issued = 0
    for moment in range(schedule.learn_ends.size):
        due = schedule.learn[learned : schedule.learn_ends[moment]]
        new = schedule.issue[issued : schedule.issue_ends[moment]]
        learned += due.size
        issued += new.size
        _learn(job, due)
        if new.size and job.options.levels.size:
            levels = job.options.levels
            quantiles.read_histogram(job.histogram, levels, job.error_quantiles, job.spare[0])
        end = 0
        while end < new.size:
            start = end
            end = _run_end(new, job.rows.cases, start) if job.options.has_levels else start + 1
            _issue(job, new[start:end])


@inner()
def _run_end(rows: Indices, keys: Indices, start: int) -> int:
    """The end of the run of rows that have the same key as the one at `start`."""
    end = start + 1
    while end < rows.size and keys[rows[end]] == keys[rows[start]]:
        end += 1
    return end


@inner()
def _band_of(steps_ahead: int) -> int:
    band = 0
    while band < N_BANDS - 1 and 1 << band < steps_ahead:
        band += 1
    return band


@macro
def _issue(job: Job, case: Indices) -> None:
    """A point forecast's row, or the rows of all the levels of one forecast."""
    rows = job.rows
    history = History(job.history[job.rows.series[case[0]]])
    strikes = job.strikes[rows.series[case[0]]]
    steps_ahead = rows.steps_ahead[case[0]]
    growth = float(steps_ahead) ** (FIRST_GROWTH + Panel(job.panel).extra_growth)
    band = _band_of(steps_ahead)
    while band > 0 and not Totals(Convex(job.weights[band]).totals).groups:
        band -= 1  # a band with no outcome yet borrows from the nearest shorter one

    central = -1
    for row in case:
        fill(rows.notes[row], 0.0)
        fill(rows.quantiles[row], math.nan)
        if rows.shares.size:
            fill(rows.shares[row], 0.0)
        note = Note(job.rows.notes[row])
        note.growth = growth
        guard.guard(note, rows.forecasts[row], strikes, history, job.spare[0])
        rows.predictions[row] = math.nan
        if guard.has_forecast(note):
            rows.predictions[row] = points.blend(job, row, band)
            central = row
    if central < 0:
        return

    scale = 0.0
    if job.options.has_levels:
        central = quantiles.choose_central(job, case)
        scale = quantiles.foresee_scale(job, central)[0]
        quantiles.fill_missing_levels(job, case, scale)
        quantiles.sort_case(case, rows.predictions)
    floor, ceiling = guard.bounds_of(job, case)
    point = points.correct(job, central, band, floor, ceiling)
    if job.options.has_levels:
        quantiles.reshape(job, case, central, point, scale)
        for row in case:
            rows.predictions[row] = clip(rows.predictions[row], floor, ceiling)
        quantiles.sort_case(case, rows.predictions)
    else:
        rows.predictions[central] = point
        if job.options.levels.size:
            quantiles.place_quantiles(job, central, floor, ceiling)


@macro
def _is_central(job: Job, row: int) -> bool:
    return not job.options.has_levels or Note(job.rows.notes[row]).is_central > 0


@macro
def _learn(job: Job, due: Indices) -> None:
    rows = job.rows
    n_usable = 0
    n_central = 0
    for row in due:
        if rows.sample_weight[row] > 0 and not math.isnan(rows.y[row] + rows.predictions[row]):
            job.chosen[0, n_usable] = row
            job.chosen[1, n_central] = row
            n_usable += 1
            n_central += _is_central(job, row)
    if not n_central:
        return
    usable = job.chosen[0][:n_usable]
    central = job.chosen[1][:n_central]

    fill(job.group, 0.0)
    mean_weight = 0.0
    end = 0
    while end < n_central:
        start = end
        end = _run_end(central, rows.series, start)
        mean_weight += _take_in(job, central[start:end]) / n_central
    _close_group(Panel(job.panel), Group(job.group), n_central, mean_weight)
    if job.options.levels.size:
        quantiles.count_errors(job, central)
    if job.options.has_levels:
        quantiles.track_levels(job, usable)
    _teach(job, usable)


@macro
def _take_in(job: Job, run: Indices) -> float:
    """One series' central rows of a group. Returns the sum of their sample weights."""
    rows = job.rows
    history = History(job.history[job.rows.series[run[0]]])
    square = guard.screen(job, run)
    weight = 0.0
    for row in run:
        history.lowest = min(history.lowest, rows.y[row])
        history.highest = max(history.highest, rows.y[row])
        weight += rows.sample_weight[row]
    count = history.count + 1
    history.sample_weight = moved(history.sample_weight, weight / run.size, LONG_RATE, count)
    history.unit = 0.0
    if not math.isnan(square):
        _update_history(job, run, square)
    if history.unit > 0:
        _add_to_group(job, run, square)
    return weight


@inner()
def _update_history(job: Job, run: Indices, square: float) -> None:
    rows = job.rows
    history = History(job.history[job.rows.series[run[0]]])
    share = 1 / run.size
    error = 0.0
    zeros = 0.0
    others = 0.0
    spread = 0.0
    magnitude = 0.0
    size_square = 0.0
    for row in run:
        note = Note(job.rows.notes[row])
        error += share * abs(rows.y[row] - rows.predictions[row]) / note.growth
        zeros += share * (rows.y[row] == 0)
        is_yes_or_no = rows.y[row] == 0 or rows.y[row] == 1
        others += share * (not (is_yes_or_no and 0 <= note.median <= 1))
        spread += share * note.spread / note.growth
        magnitude += share * abs(note.median)
        size_square += share * guard.size_of(note) ** 2

    nonzero = guard.nonzero_chance(history)
    before = guard.allowing_for_zeros(history.median_square, history, nonzero)
    history.count += 1
    count = history.count
    if count == 1:
        history.first_square = square
    history.median_square = moved(history.median_square, square, LONG_RATE, count)
    history.error = moved(history.error, error, SLOW_RATE, count)
    history.recent_error = moved(history.recent_error, error, FAST_RATE, count)
    history.zero_share = moved(history.zero_share, zeros, SLOW_RATE, count)
    history.other_share = moved(history.other_share, others, 0.0, count)
    history.spread = moved(history.spread, spread, SLOW_RATE, count)
    history.magnitude = moved(history.magnitude, magnitude, SLOW_RATE, count)
    history.magnitude_square = moved(history.magnitude_square, magnitude**2, LONG_RATE, count)
    history.size_square = moved(history.size_square, size_square, LONG_RATE, count)
    size = spread + guard.MAGNITUDE_SHARE * magnitude
    history.recent_size = moved(history.recent_size, size, FAST_RATE, count)

    # A unit that includes the new errors damps outliers. For rare sales that would be a bias.
    if before > 0:
        square = before + (history.median_square - before) * nonzero**2
    history.unit = math.sqrt(guard.allowing_for_zeros(square, history, nonzero))
    history.nonzero_chance = nonzero
    points.update_residuals(job, run)


@inner()
def _add_to_group(job: Job, run: Indices, square: float) -> None:
    rows = job.rows
    history = History(job.history[job.rows.series[run[0]]])
    group = Group(job.group)
    mean_log = 0.0
    for row in run:
        mean_log += math.log(rows.steps_ahead[row]) / run.size
    mean_error = 0.0
    for row in run:
        lead = math.log(rows.steps_ahead[row]) - mean_log
        unit = history.unit * Note(rows.notes[row]).growth
        error = (rows.y[row] - rows.predictions[row]) / unit
        error = clip(error, -guard.LARGEST_RISE, guard.LARGEST_RISE) / run.size
        mean_error += error
        group.leads_by_error += lead * abs(error)
        group.lead_squares += lead * lead / run.size
    group.n_series += 1
    group.errors += mean_error
    group.error_squares += mean_error**2
    group.shocks += ratio(history.last_residual, math.sqrt(history.median_square), 0.0)
    group.severity += history.nonzero_chance * square / history.unit**2
    size = history.spread + guard.MAGNITUDE_SHARE * history.magnitude
    if size > 0 and history.error > 0:
        group.log_error_ratios += math.log(history.error / size * (1 + _LOG_BIAS / history.count))
        group.n_ratios += 1


@kernel()
def _close_group(panel: Panel, group: Group, n_rows: int, mean_weight: float) -> None:
    panel.count += 1
    panel.sample_weight = moved(panel.sample_weight, mean_weight, LONG_RATE, panel.count)
    if group.n_ratios:
        panel.ratio_count = (1 - FAST_RATE) * panel.ratio_count + group.n_ratios
        surprise = group.log_error_ratios - group.n_ratios * panel.log_error_ratio
        panel.log_error_ratio += surprise / panel.ratio_count

    n_series = max(group.n_series, 1.0)
    panel.growth_evidence = (1 - SLOW_RATE) * panel.growth_evidence + group.lead_squares / n_series
    step = group.leads_by_error / n_series / (panel.growth_evidence + _GROWTH_PRIOR)
    panel.extra_growth = clip(panel.extra_growth + step, -FIRST_GROWTH, 1.0)

    panel.shock = group.shocks / n_series
    panel.evidence = clip(panel.evidence, -points.MOST_EVIDENCE, points.MOST_EVIDENCE)

    # The mean of n independent errors has 1 / n of their mean square.
    panel.common_square = (1 - SLOW_RATE) * panel.common_square + (group.errors / n_series) ** 2
    panel.total_square = (1 - SLOW_RATE) * panel.total_square + group.error_squares / n_series
    common_square = max(panel.common_square, panel.total_square / n_series)
    group.independent_rows = ratio(panel.total_square, common_square, 1.0)
    group.row_worth = group.independent_rows / n_rows
    worst = _WORST_GROUP + _CHANCE_ALLOWANCE / n_series
    group.damping = worst / max(group.severity / n_series, worst)


@macro
def _teach(job: Job, usable: Indices) -> None:
    """Show a group's rows to the regressions, and let each take its step."""
    rows = job.rows
    bands = 0  # a bit for each that has a row
    end = 0
    while end < usable.size:
        start = end
        end = _run_end(usable, rows.series, start)
        series = rows.series[usable[start]]
        if rows.quantiles.shape[1]:
            quantiles.track_quantiles(job, usable[start:end])
        overlap = 0.0  # errors of a longer horizon overlap in time, so they are less evidence
        for row in usable[start:end]:
            overlap += math.sqrt(min(rows.steps_ahead[row], 1 << N_BANDS - 1)) / (end - start)
            for i in range(job.has_woken.size):
                if not math.isnan(rows.forecasts[row, i]):
                    job.has_woken[i] = 1.0
            if History(job.history[job.rows.series[row]]).unit > 0:
                band = _band_of(rows.steps_ahead[row])
                bands |= 1 << band
                _teach_row(job, row, band)
        step_convex(job.own_weights[series], points.OWN_WEIGHTS, 1.0, job.spare)
        step_ridge(job.own_ridge[series], points.LONG_MEMORY, overlap)

    # Series that err independently are more evidence, so the penalties fade sooner.
    independent_rows = Group(job.group).independent_rows
    doubt = 1 / math.sqrt(independent_rows)
    for band in range(N_BANDS):
        if bands >> band & 1:
            step_convex(job.weights[band], points.SHARED_WEIGHTS, doubt, job.spare)
            ridge_doubt = (1 << band) / independent_rows  # errors h steps ahead overlap h times
            step_ridge(job.ridges[band, points.SHORT_RIDGE], points.SHORT_MEMORY, ridge_doubt)
            step_ridge(job.ridges[band, points.LONG_RIDGE], points.LONG_MEMORY, ridge_doubt)
    for k in range(len(job.mixers)):
        step_convex(job.mixers[k], MIXING, doubt, job.spare)


@macro
def _teach_row(job: Job, row: int, band: int) -> None:
    options = job.options
    note = Note(job.rows.notes[row])
    history = History(job.history[job.rows.series[row]])
    unit = history.unit * note.growth
    if options.has_levels:
        calm = ratio(quantiles.scale_of(job, row), history.error * note.growth, 0.0) or 1.0
        unit *= clip(calm, 1 / _CALMEST, _CALMEST) ** _CALM_POWER
    weight = job.rows.sample_weight[row]
    if options.is_percentage:
        weight *= max(history.magnitude, unit) / abs(job.rows.y[row])
    level = options.levels[job.rows.levels[row]] if options.has_levels else options.loss_level
    loss = RowLoss(1 / unit, level, max(options.loss_corner / unit, _KINK), not options.is_lasting)

    if guard.has_forecast(note):
        points.learn_blend(job, row, band, weight, loss)
    if options.has_levels:
        quantiles.learn_shape(job, row, weight, loss)
    if _is_central(job, row):
        if options.corrects:
            points.learn_correction(job, row, band, weight, loss)
        if options.levels.size:
            quantiles.learn_scale(job, row)
