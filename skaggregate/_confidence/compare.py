"""Intervals for each column of losses against one of them, for one look or for many."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.fft import dct
from scipy.linalg import norm
from scipy.special import stdtrit

from .._engine.jit import Array
from .._input.outcomes import only_skip_rows
from .._input.parameters import check_count, check_number, shortlist
from .._input.table import as_floats, as_table, column_labels
from .._types import ColumnName, Values
from ..exceptions import _warn
from .contest import FEWEST_ROWS, Tally

# A row for each outcome, and a column for each forecaster.
LossTable: TypeAlias = Values | Mapping[ColumnName, ArrayLike]

_COLUMNS = ["difference", "lower", "upper"]
_DATES = pd.DatetimeIndex, pd.PeriodIndex
_NOTHING_SHARED = "no row has both losses. Choose a reference that forecast the same rows"
_FEWEST_WAVES = 4
_LEAST_RELATIVE_DEVIATION = 1e-12


def compare(
    losses: LossTable,
    reference: ColumnName,
    confidence: float = 0.95,
    *,
    loss_bound: float | None = None,
    anytime: bool = True,
    delay: int = 0,
) -> pd.DataFrame:
    """Give a confidence interval for each column's mean loss minus that of a reference.

    Parameters
    ----------
    losses : DataFrame or array of shape (n_rows, n_columns)
        A row per outcome, in order. NaN marks a missing forecast, and a column is compared with the
        reference on the rows that both have. Rows with correlated errors, such as the series of one
        day, should be summed first; :meth:`BacktestResult.compare` does so.
    reference : column label
        For an array, a position.
    confidence : float, default=0.95
        The confidence level of each interval, with no correction for their number. To pick among
        many columns, use the aggregator's ``contenders_``, which allows for their number.
    loss_bound : float or None, default=None
        A number B such that every loss is known beforehand to lie in [0, B], as with 1 for the
        Brier loss. The level of an anytime interval is then exact. With None the scale is
        estimated, in any units, and the level is asymptotic: it needs a finite variance, and can
        fail while rare, large losses have yet to show.
    anytime : bool, default=True
        True gives confidence sequences: call this after every row, and stop when you like. With
        probability `confidence`, a column's interval holds at all those times at once. The quantity
        that it estimates is the expected difference on each row, given the earlier rows, averaged
        over the rows so far. So the rows need not be i.i.d., but the interval says nothing about
        later rows.

        False gives a narrower interval for a single look, as after a backtest: Diebold and
        Mariano's test. Its level is asymptotic. If the index holds dates, it allows for correlation
        between the rows of one date.
    delay : int, default=0
        How many rows late each outcome came: h - 1 for forecasts made h rows ahead.

    Returns
    -------
    DataFrame
        A row for each other column: ``difference`` (its mean loss minus the reference's),
        ``lower`` and ``upper``. A column is shown to be worse if ``lower`` is above 0.
        ``attrs["guarantee"]`` is "exact" or "asymptotic".

    Warns
    -----
    UserWarning
        If an interval is infinite, with the reason, which is also in ``attrs["infinite"]``. With no
        bound, an anytime interval needs 10 rows, or ``19 * delay + 1`` under a delay.

    Notes
    -----
    With a bound, the sequence is the empirical Bernstein one of Choe and Ramdas, *Comparing
    Sequential Forecasters* (arXiv:2110.00115). Putting an estimate in the bound's place is our
    extension, in the spirit of Waudby-Smith et al. (arXiv:2103.06476). The single look takes its
    long-run variance from Lazarus, Lewis, Stock and Watson, *HAR Inference: Recommendations for
    Practice* (2018), with our own allowance for the delay.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skaggregate import compare
    >>> errors = np.random.default_rng(0).normal(size=(2000, 3)) * [1.0, 1.0, 1.3]
    >>> losses = pd.DataFrame(errors**2, columns=["current", "as good", "worse"])
    >>> compare(losses, "current").round(2)
             difference  lower  upper
    as good       -0.06  -0.26   0.15
    worse          0.67   0.40   0.94
    >>> compare(losses, "current", anytime=False).round(2)
             difference  lower  upper
    as good       -0.06  -0.14   0.03
    worse          0.67   0.54   0.79
    """
    frame = read_losses(losses, loss_bound)
    delay = check_count("delay", delay, least=0)
    if anytime is False and isinstance(frame.index, _DATES):  # a panel may come series by series
        frame = frame.sort_index(kind="stable")
    comparison = Comparison(frame, loss_bound, steps=np.arange(len(frame)), delay=delay)
    return warn_if_infinite(comparison.table(reference, confidence, anytime=anytime))


def read_losses(losses: LossTable, bound: float | None) -> pd.DataFrame:
    if bound is not None:
        check_number("loss_bound", bound, above=0)
    if isinstance(losses, Mapping):
        losses = pd.DataFrame(dict(losses))
    table = as_table(losses, "losses")
    values = as_floats(table, "losses")
    if values.ndim != 2 or not len(values) or values.shape[1] < 2:
        raise ValueError(
            "losses must have a row per outcome and at least two columns, got shape "
            f"{values.shape}."
        )
    if isinstance(table, pd.DataFrame):
        frame = pd.DataFrame(values, index=table.index, columns=table.columns)
    else:
        frame = pd.DataFrame(values, columns=column_labels(table))
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique().tolist()
        raise ValueError(f"Column names must be unique; duplicate names: {shortlist(repeated)}.")
    if bound is None:
        bad = np.isinf(values)
        rule = "be finite, or NaN where asleep"
    else:
        bad = (values < 0) | (values > bound)
        rule = f"lie between 0 and loss_bound={bound:g}"
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"Losses must {rule}, but column {frame.columns.tolist()[column]!r} has "
            f"{values[row, column]} in row {row}."
        )
    return frame


def warn_if_infinite(table: pd.DataFrame) -> pd.DataFrame:
    reasons = table.attrs["infinite"]
    for reason in dict.fromkeys(reasons.values()):
        names = [name for name in reasons if reasons[name] == reason]
        _warn(f"The interval is infinite for {shortlist(names, limit=4)}: {reason}.")
    return table


@dataclass(frozen=True)
class Comparison:
    """A table of losses, with all that is known of how its rows came about."""

    losses: pd.DataFrame
    bound: float | None
    steps: np.ndarray  # numbers each row's step from 0, in any order of rows
    delay: int = 0  # step t was forecast from the steps before t - delay
    weights: Array | None = None  # a weight scales a row, and 0 skips it
    # The weights seen so far are no bound on later ones, so only this keeps the level exact.
    top_weight: float = 0.0

    def table(self, reference: ColumnName, confidence: float, *, anytime: bool) -> pd.DataFrame:
        """What `compare` returns."""
        if not isinstance(anytime, (bool, np.bool_)):
            raise ValueError(f"anytime must be True or False, got {anytime!r}.")
        names, confidence = self._check(reference, confidence)
        if anytime:
            rows = self._sequences(reference, confidence, n_looks=1)[1][:, :, 0]
            reasons = [self._why_no_sequence()] * len(names)
        else:
            rows, reasons = self._single_look(reference, confidence)
        table = pd.DataFrame(rows, names, _COLUMNS)
        table.attrs = {
            "reference": reference,
            "confidence": confidence,
            "guarantee": "exact" if anytime and self._is_exact() else "asymptotic",
            "infinite": {
                name: _NOTHING_SHARED if np.isnan(row[0]) else reason
                for name, row, reason in zip(names, rows, reasons, strict=True)
                if np.isinf(row[1:]).any()
            },
        }
        return table

    def history(
        self, reference: ColumnName, confidence: float, n_looks: int = 600
    ) -> list[pd.DataFrame]:
        """The differences, the lower limits and the upper limits, at up to `n_looks` moments.

        Their index is that of the losses if it holds dates, and else the number of rows so far.
        """
        names, confidence = self._check(reference, confidence)
        index, limits = self._sequences(reference, confidence, n_looks)
        if isinstance(self.losses.index, _DATES):
            index = self.losses.index[np.argsort(self.steps, kind="stable")[index - 1]]
        return [
            pd.DataFrame(part, index, names.to_flat_index()) for part in limits.T.swapaxes(0, 1)
        ]

    def _check(self, reference: ColumnName, confidence: float) -> tuple[pd.Index, float]:
        """Return the names of the other columns, and the confidence as a float."""
        confidence = check_number("confidence", confidence, above=0, below=1)
        if not len(self.losses):
            raise ValueError("There is nothing to compare: the result has no rows.")
        names = self.losses.columns.tolist()
        if not isinstance(reference, ColumnName) or reference not in names:
            raise ValueError(f"reference must be one of {shortlist(names)}, got {reference!r}.")
        return self.losses.columns.drop([reference]), confidence

    def _sums(self, reference: ColumnName, runs: np.ndarray) -> Iterator[list[np.ndarray]]:
        """For each other column, on the rows that it shares with the reference: each run's sum of
        the weights, of its loss, and of the reference's. A run shares its luck, so it counts once.
        """
        weights = np.ones(len(runs)) if self.weights is None else self.weights
        columns = list(self.losses.to_numpy(dtype=float).T)
        base = weights * columns.pop(self.losses.columns.tolist().index(reference))
        n_runs = runs.max() + 1
        for column in columns:
            own = weights * column
            # The other rows go to one more run, which is dropped.
            places = np.where(np.isnan(own) | np.isnan(base), n_runs, runs)
            yield [np.bincount(places, terms, n_runs + 1)[:-1] for terms in (weights, own, base)]

    def _single_look(self, reference: ColumnName, confidence: float) -> tuple[Array, list[str]]:
        delay = self.delay + self._steps_within_one_date()
        rows = []
        reasons = []
        for mass, theirs, base in self._sums(reference, self.steps):
            totals = (theirs - base)[mass > 0]
            mean, margin, reason = _diebold_mariano(totals, mass[mass > 0], delay, confidence)
            rows.append(self._with_limits(mean, margin, margin))
            reasons.append(reason)
        return np.array(rows), reasons

    def _steps_within_one_date(self) -> int:
        """The furthest apart that two rows of one date lie, as a panel's share their shocks."""
        index = self.losses.index
        if not isinstance(index, _DATES) or index.is_unique:
            return 0
        by_date = pd.Series(self.steps, index).groupby(level=0)
        return int((by_date.max() - by_date.min()).to_numpy().max(initial=0))

    def _sequences(
        self, reference: ColumnName, confidence: float, n_looks: int
    ) -> tuple[np.ndarray, Array]:
        """The number of rows at each look, and (columns × difference, lower and upper × looks)."""
        # Under a delay, neighbouring runs of `delay` steps may share their luck. But a run is
        # forecast with the last but one known, so the odd and the even runs each get a sequence.
        runs = self.steps // max(self.delay, 1)
        n_turns = 2 if self.delay else 1
        sizes = np.bincount(runs)
        on_turn = np.arange(len(sizes))[:, None] % n_turns == np.arange(n_turns)
        looks = _spread_out(len(sizes), n_looks)
        heaviest = max(np.bincount(runs, self.weights).max(), self.top_weight * sizes.max())
        limit = self.bound and self.bound * heaviest
        risk = (1 - confidence) / (2 * n_turns)
        found = []
        with np.errstate(all="ignore"):  # with no rows yet, the mean is NaN
            for mass, *pair in self._sums(reference, runs):
                by_turn = np.where(on_turn & (mass > 0)[:, None], np.array(pair)[..., None], np.nan)
                tally = Tally(*(part[looks] for part in Tally.of_each_row(*by_turn).running()))
                sums = np.array([tally.total, *tally.margins(limit, risk)]).sum(axis=2)
                found.append(self._with_limits(*sums / mass.cumsum()[looks]))
        return sizes.cumsum()[looks], np.array(found)

    def _is_exact(self) -> bool:
        values = self.losses.to_numpy(dtype=float)
        if self.bound is None or ((values < 0) | (values > self.bound * (1 + 1e-9))).any():
            return False
        if self.weights is None or only_skip_rows(self.weights):
            return True
        return bool(self.weights.max() <= self.top_weight * (1 + 1e-9))

    def _why_no_sequence(self) -> str:
        needed = f"{FEWEST_ROWS} steps"
        if self.delay:  # the odd and the even runs each need the fewest
            needed = f"{(2 * FEWEST_ROWS - 1) * self.delay + 1} steps under a delay of {self.delay}"
        return (
            f"to hold however often you look, it needs at least {needed}, with losses that vary. "
            "For a single look, as after a backtest, use compare(..., anytime=False)"
        )

    def _with_limits(self, mean: Any, below: Any, above: Any) -> tuple[Any, Any, Any]:
        """The mean and its interval, which reaches no further than a bound on the loss allows."""
        widest = np.inf if self.bound is None else np.fmax(self.bound, np.abs(mean))
        return mean, np.fmax(mean - below, -widest), np.fmin(mean + above, widest)


def _spread_out(n_runs: int, n_looks: int) -> np.ndarray:
    """Positions that end with the last, dense enough for a linear or a logarithmic axis."""
    if n_runs <= n_looks:
        return np.arange(n_runs)
    count = max(n_looks // 2, 1)
    ends = np.append(np.linspace(n_runs, 1, count), np.geomspace(n_runs, 1, count))
    return np.unique(ends.round().astype(int)) - 1


def _diebold_mariano(
    totals: Array, mass: Array, delay: int, confidence: float
) -> tuple[float, float, str]:
    """From each step's weighted sum of differences and its sum of weights, in order of time: the
    mean difference, its margin, and the reason if that is infinite.

    The long-run variance is the equal-weighted cosine estimate of Lazarus, Lewis, Stock and Watson
    (*HAR Inference: Recommendations for Practice*, 2018). For n differences, it is the mean square
    of their first k = 0.4 n^⅔ cosine coefficients, and the critical value is Student's t with k
    degrees of freedom. Two limits on k are our own. It is raised to 4 on a short backtest, which
    could otherwise show almost nothing. Then it is held to n / (2 (delay + 1)), as faster waves
    average out the luck that neighbouring steps share, and would hide it.
    """
    n_steps = len(totals)
    mean = totals.sum() / mass.sum() if n_steps else math.nan
    if n_steps < delay + 2:
        reason = (
            f"a single look needs at least {delay + 2} steps, so that two do not share their "
            "luck. Backtest over a longer time"
        )
        return mean, math.inf, reason

    # Steps may differ in size, so the mean is a ratio, and these are its first-order errors.
    residuals = (totals - mean * mass) / mass.mean()
    deviation = norm(residuals, check_finite=False) / math.sqrt(n_steps - 1)
    if deviation < _LEAST_RELATIVE_DEVIATION * abs(mean) and n_steps < FEWEST_ROWS:
        reason = (
            f"every step has the same difference, and under {FEWEST_ROWS} steps may agree by "
            "chance. Backtest over a longer time"
        )
        return mean, math.inf, reason

    wanted = max(int(0.4 * n_steps ** (2 / 3)), _FEWEST_WAVES)
    allowed = max(n_steps // (2 * (delay + 1)), 1)
    n_waves = min(wanted, allowed)
    coefficients = dct(residuals, norm="ortho")[1 : n_waves + 1]
    long_run_deviation = norm(coefficients, check_finite=False) / math.sqrt(n_waves)
    if long_run_deviation < _LEAST_RELATIVE_DEVIATION * deviation:
        long_run_deviation = deviation  # a few 0/1 losses can cancel exactly
    critical_value = stdtrit(n_waves, (1 + confidence) / 2)
    return mean, critical_value * long_run_deviation / math.sqrt(n_steps), ""
