"""The method's arrays, and the names of what they hold.

Every array is of plain floats, and a `View` gives names to its entries. The order of those names
is part of the saved format.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._engine.jit import Array
from ..._engine.state import View, several

Indices = NDArray[np.int64]


class History(View):
    """Running means of one series. Errors and spreads are scaled to a horizon of 1."""

    count: float  # of the target times learned
    lowest: float  # of 0 and the outcomes
    highest: float
    zero_share: float
    other_share: float  # of the steps that were not a yes or no, forecast by a probability
    sample_weight: float
    median_square: float  # the squared error of the median
    first_square: float  # its first value
    wild_square: float  # what the outcomes that were set aside would have added to it
    error: float  # the absolute error of what was issued
    recent_error: float
    spread: float
    magnitude: float  # the absolute value of the median
    magnitude_square: float
    size_square: float
    recent_size: float
    last_outcome: float
    mean_blend: float
    mean_gap_square: float  # of the blend's distance from its mean
    last_gap_square: float  # and from the last outcome
    last_residual: float  # of the blend
    recent_residual: float
    mean_residual: float
    unit: float  # of the newest group's errors, or 0 if the regressions must skip that group
    nonzero_chance: float  # as it stood before the newest group


class Panel(View):
    """Running means and discounted sums over all the series."""

    count: float  # of the groups learned
    sample_weight: float
    log_error_ratio: float  # of a series' error to its size
    ratio_count: float
    extra_growth: float  # the exponent of the errors' growth with the horizon, less its first guess
    growth_evidence: float
    shock: float  # the series' mean residual in the newest group, each in its own units
    common_square: float  # of a group's mean error
    total_square: float  # of its series' errors
    has_terms: float  # whether `Job.terms` is in use
    evidence: float  # the log likelihood ratio of corrected to plain probabilities


class Group(View):
    """Sums over the series of the group that is being learned, and then what they imply."""

    n_series: float  # that have a unit
    shocks: float
    errors: float  # of what was issued, in units
    error_squares: float
    severity: float  # the median's squared errors, in units
    leads_by_error: float  # a lead is a row's log horizon, less the mean of its series' rows
    lead_squares: float
    n_ratios: float
    log_error_ratios: float
    damping: float  # of what the group teaches the shared regressions
    independent_rows: float  # what it is worth, since its rows err together
    row_worth: float  # the same, for each row


class Note(View):
    """What learning needs of the moment when a row was issued.

    Millions of rows may wait for their outcomes, so a note ends after the last part in use.
    """

    low: float  # forecasts outside low and high are set aside, and all are if low is above high
    high: float
    median: float
    spread: float  # the forecasts' mean distance from the median
    reach: float  # how far from the median a clipped forecast may lie
    growth: float  # of errors, from a horizon of 1 to this one
    blends: Array = several(2)  # by the shared weights, and by the series' own
    features: Array = several(8)  # all but three, which follow from the blends
    fading: float  # of the features
    corrections: Array = several(4)  # the blend as each ridge corrects it, and then as it is
    # Where there are quantiles:
    own_scale: float  # the mean absolute error foreseen is this + the panel's ratio × size_part
    size_part: float
    scales: Array = several(4)
    # Where forecasters give them:
    is_central: float  # whether the level is its case's nearest to 0.5
    centre: float  # that level's corrected blend
    given: float  # this level's distance from it, by the blends
    empirical: float  # and by the histogram of errors
    unsorted: float  # its value, before the bounds and the other levels move it


# The mixers, which all the horizons share.
BLEND_MIXER, CORRECTION_MIXER, SCALE_MIXER, SHAPE_MIXER = range(4)
# Horizons share weights and ridges within a band: 1, 2, 3 to 4, 5 to 8, and so on.
N_BANDS = 8


class Rows(NamedTuple):
    """Forecasts that are pending or new. Every array is C-contiguous and writable.

    Issuing a row fills its prediction, quantiles and notes. Learning from it reads them again.
    """

    forecasts: Array  # rows × experts, NaN where asleep
    series: Indices  # each row's place in the arrays of `State.series`
    steps_ahead: Indices  # periods from the newest outcome that could be known to the target
    cases: Indices  # equal for the levels of one forecast; not read for point forecasts
    levels: Indices  # places in `Method.levels`; not read for point forecasts
    y: Array  # read only when the row is learned from; NaN teaches nothing
    sample_weight: Array  # likewise; 0 teaches nothing
    predictions: Array  # NaN where no expert is awake
    quantiles: Array  # rows × `Method.quantiles`
    notes: Array  # rows × `Method.note_width`
    shares: Array  # rows × experts of convex weights, or 0 × experts to do without


class Schedule(NamedTuple):
    """Moments in order. Each learns from one group of rows, and then issues some rows.

    Moment m learns `learn[learn_ends[m - 1]:learn_ends[m]]`, and likewise for `issue`. Either may
    be empty. In a group, the rows of a series are adjacent. In both lists, the rows of a case are
    adjacent, in rising order of level.
    """

    learn: Indices
    learn_ends: Indices
    issue: Indices
    issue_ends: Indices


class State(NamedTuple):
    """Arrays of floats, by name. Each of `series` has a row for each series."""

    series: dict[str, Array]
    shared: dict[str, Array]


class Options(NamedTuple):
    loss_level: float  # 0.5 but for the pinball loss
    loss_corner: float  # the error at which the loss turns from quadratic to linear
    is_percentage: bool
    has_levels: bool
    corrects: bool
    is_lasting: bool
    has_bounds: bool  # or else they are automatic
    floor: float
    ceiling: float
    levels: Array  # those given by the forecasters, or those asked for around a point
    normal_scores: Array  # of the levels


class Job(NamedTuple):
    """All that the kernels work on."""

    rows: Rows
    options: Options
    # `State.series`
    history: Array
    mean_errors: Array  # of each expert
    strikes: Array
    own_weights: Array
    own_ridge: Array
    own_offsets: Array  # of the quantiles around a point forecast
    # `State.shared`
    panel: Array
    has_woken: Array
    weights: Array  # for each band
    ridges: Array  # for each band, with a short and with a long memory
    terms: Array  # a correction's coefficient for each expert, if it was saved in format 1
    mixers: Array
    histogram: Array  # of errors over their scale
    offsets: Array  # of the levels that forecasters give
    offset_steps: Array
    # Scratch
    group: Array
    spare: Array  # two vectors, each as long as the widest regression
    error_quantiles: Array  # of the histogram, at each level
    chosen: Indices  # 2 × rows: those of a group that teach, and the central ones among them
