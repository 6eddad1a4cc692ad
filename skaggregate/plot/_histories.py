"""The weights, the losses and the regret over time."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._engine.jit import Array
from .._game.game import blocks
from .._input.parameters import check_choice, check_count
from .._played import Result
from .._scores import ratio
from .._types import Values
from ._drawing import (
    OWN_STYLES,
    Axes,
    Display,
    checkpoints,
    colour_at,
    others,
    record_of,
    time_axis,
)

Kind: TypeAlias = Literal["cumulative", "average", "excess"]

_MOST_BANDS = 100  # thinner ones would be under a pixel or two
_N_PERIODS = 20
_GREYS = "0.78", "0.88"
_TITLES = {
    "cumulative": "Cumulative loss",
    "average": "Average loss so far",
    "excess": "Cumulative loss above the aggregate's",
}
# Total losses, as multiples of the aggregate's or the best expert's, whichever is larger.
_CLOSE = 1.5  # a line within this is always in view
_BROKEN = 20  # a second-best expert beyond this does not set the scale
_FURTHEST = 8  # any other line is in view if it goes at most this many times as far as those two


@dataclass(eq=False, repr=False)
class WeightsDisplay(Display):
    """The experts' weights over time, as a stacked area chart.

    The experts whose weight rose highest are coloured and named, and the others are grey. On a
    long stream each step shows the mean over a run of rounds. The early runs are short, so
    ``display.ax_.set_xscale("log")`` reveals the start.

    Parameters
    ----------
    weights : DataFrame or array of shape (n_rounds, n_experts)
        Such as the ``weights`` of :func:`~skaggregate.backtest` or :func:`~skaggregate.play`. An
        index of dates in order becomes the x axis.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
    areas_ : dict
        Each named expert's area.

    Examples
    --------
    >>> from skaggregate import OnlineExpertAggregator, backtest
    >>> from skaggregate.plot import WeightsDisplay
    >>> result = backtest(OnlineExpertAggregator(), [[1.0, 3.0]] * 20, [1.5] * 20)
    >>> list(WeightsDisplay.from_backtest(result).areas_)
    ['x0', 'x1']
    """

    weights: Values

    @classmethod
    def from_backtest(cls, result: Result, *, max_experts: int = 9, ax: Axes | None = None) -> Self:
        """Draw the weights behind each prediction of a result.

        For a combiner, this is their mean over the rows of each step. Shadows have no weight, and
        are left out.

        Parameters
        ----------
        result : BacktestResult
        max_experts : int, default=9
            How many experts to name. The others are grey.
        ax : matplotlib Axes, default=None
            The axis to draw on. By default, that of a new figure.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from skaggregate import OnlineExpertAggregator, backtest
        >>> from skaggregate.plot import WeightsDisplay
        >>> ax = Figure().subplots()
        >>> result = backtest(OnlineExpertAggregator(), [[1.0, 3.0]] * 20, [1.0] * 20)
        >>> list(WeightsDisplay.from_backtest(result, max_experts=1, ax=ax).areas_)
        ['x0']
        """
        played = record_of(result)
        display = cls(played.weight_history())
        display._experts = played.names
        return display.plot(ax, max_experts=max_experts)

    def plot(self, ax: Axes | None = None, *, max_experts: int = 9) -> Self:
        """Draw the weights.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            The axis to draw on. By default, that of a new figure.
        max_experts : int, default=9
            How many experts to name. The others are grey.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from skaggregate.plot import WeightsDisplay
        >>> ax = Figure().subplots()
        >>> WeightsDisplay([[0.5, 0.5], [0.8, 0.2]]).plot(ax).ax_.get_ylabel()
        'Weight'
        """
        frame = _as_history(self.weights, "weights")
        values = frame.to_numpy(dtype=float)
        n_rounds = len(frame)
        ends = checkpoints(n_rounds, 300)
        starts = np.append(0, ends[:-1])
        means = np.add.reduceat(values, starts, axis=0) / (ends - starts)[:, None]
        # By its best period, so that whoever led for a while is named.
        periods = np.array_split(values, min(_N_PERIODS, n_rounds))
        peaks = np.max([run.mean(axis=0) for run in periods], axis=0)
        named, unnamed = _choose_named(-peaks, max_experts)
        rest = means[:, unnamed]
        if len(unnamed) > _MOST_BANDS:
            rest = rest.sum(axis=1, keepdims=True)
        bands = np.column_stack([means[:, named], rest])

        axes = self._open(ax)
        edges = time_axis(axes, frame.index, np.append(starts, n_rounds) + 1)
        experts = list(self._experts or frame.columns)
        colours = [colour_at(experts.index(name)) for name in frame.columns[named]]
        colours += [_GREYS[i % 2] for i in range(rest.shape[1])]
        heights = np.vstack([bands, bands[-1]]).T
        areas = axes.stackplot(edges, heights, colors=colours, step="post", linewidth=0)
        axes.set(xlim=(edges[0], edges[-1]), ylim=(0, 1), ylabel="Weight")
        entries = list(zip(map(str, frame.columns[named]), areas, strict=False))
        self.areas_ = dict(entries)
        if len(unnamed):
            entries.append((others(len(unnamed)), areas[len(named)]))
        self._add_legend(entries[::-1])
        return self


@dataclass(eq=False, repr=False)
class LossDisplay(Display):
    """Each expert's loss over time, beside the aggregate's and the plain average's.

    The experts with the least loss are coloured and named, and the others are grey. The y axis fits
    the best lines. Lines that are too far from these to fit are marked "off the scale".

    Parameters
    ----------
    losses : DataFrame or array of shape (n_rounds, n_experts)
        Each round's losses. An index of dates in order becomes the x axis. Use NaN only for a round
        in which no expert is scored.
    aggregate, plain_average, plain_median : array of shape (n_rounds,) or None, default=None
        Their losses in each round.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
    lines_ : dict
        Each named expert's line.
    aggregate_line_, plain_average_line_, plain_median_line_ : matplotlib Line2D or None

    Examples
    --------
    >>> from skaggregate import OnlineExpertAggregator, backtest
    >>> from skaggregate.plot import LossDisplay
    >>> result = backtest(OnlineExpertAggregator(), [[1.0, 3.0]] * 3, [1.0] * 3)
    >>> LossDisplay.from_backtest(result).lines_["x1"].get_ydata()
    array([ 4.,  8., 12.])
    """

    losses: Values
    _: KW_ONLY
    aggregate: ArrayLike | None = None
    plain_average: ArrayLike | None = None
    plain_median: ArrayLike | None = None

    @classmethod
    def from_backtest(
        cls,
        result: Result,
        *,
        kind: Kind = "cumulative",
        max_experts: int = 9,
        ax: Axes | None = None,
    ) -> Self:
        """Draw the losses of a result.

        On a row that an expert missed, its loss is estimated as in the summary. In a live result,
        it is given the aggregate's loss instead. For a combiner, all the rows of one step are drawn
        as one round.

        Parameters
        ----------
        result : BacktestResult
        kind : {"cumulative", "average", "excess"}, default="cumulative"
            The total so far, the mean so far, or the total minus the aggregate's, which separates
            lines that lie close together.
        max_experts : int, default=9
            How many experts to name. The others are grey.
        ax : matplotlib Axes, default=None
            The axis to draw on. By default, that of a new figure.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from skaggregate import OnlineExpertAggregator, backtest
        >>> from skaggregate.plot import LossDisplay
        >>> ax = Figure().subplots()
        >>> result = backtest(OnlineExpertAggregator(), [[1.0, 3.0]] * 20, [1.0] * 20)
        >>> display = LossDisplay.from_backtest(result, kind="average", ax=ax)
        >>> float(display.lines_["x1"].get_ydata()[-1])
        4.0
        """
        played = record_of(result)
        if not played.scored.any():
            raise ValueError("There are no losses to draw: every expert was asleep on every row.")
        charges = played.charges
        if played.is_live:
            charges = np.where(played.awake, played.losses, played.served[:, None])
        losses = played.loss_history(charges, played.names).loc[:, played.awake.any(axis=0)]
        own = played.loss_history(np.column_stack([*played.own_losses.values()])).to_numpy().T
        keywords = "aggregate", "plain_average", "plain_median"  # only a combiner has the last
        display = cls(losses.copy(), **dict(zip(keywords, own, strict=False)))
        display._experts = played.names
        display._shadows = played.shadows
        return display.plot(ax, kind=kind, max_experts=max_experts)

    def plot(
        self, ax: Axes | None = None, *, kind: Kind = "cumulative", max_experts: int = 9
    ) -> Self:
        """Draw the losses.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            The axis to draw on. By default, that of a new figure.
        kind : {"cumulative", "average", "excess"}, default="cumulative"
            The total so far, the mean so far, or the total minus the aggregate's, which separates
            lines that lie close together.
        max_experts : int, default=9
            How many experts to name. The others are grey.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from skaggregate.plot import LossDisplay
        >>> ax = Figure().subplots()
        >>> display = LossDisplay([[1.0, 2.0]] * 3, aggregate=[1.5] * 3)
        >>> display.plot(ax, kind="excess").lines_["1"].get_ydata()
        array([0.5, 1. , 1.5])
        """
        check_choice("kind", kind, _TITLES)
        frame = _as_history(self.losses, "losses")
        given = zip(
            OWN_STYLES, [self.aggregate, self.plain_average, self.plain_median], strict=True
        )
        own = {name: np.asarray(v, dtype=float) for name, v in given if v is not None}
        if kind == "excess" and "aggregate" not in own:
            raise ValueError("kind='excess' needs the aggregate's losses.")
        rounds = checkpoints(len(frame), 1000)
        curves, n_counted = _totals([*own.values(), frame.to_numpy(dtype=float)], rounds)
        named, unnamed = _choose_named(curves[-1, len(own) :], max_experts)
        shown = np.append(np.arange(len(own)), named + len(own))
        totals = curves[-1, shown]
        if kind == "excess":
            curves = curves - curves[:, :1]
        if kind == "average":
            curves = ratio(curves, n_counted[:, None])

        axes = self._open(ax)
        x = time_axis(axes, frame.index, rounds)
        styles = self._line_styles(frame.columns)
        styles = [*(OWN_STYLES[name] for name in own), *styles]
        lines = [axes.plot(x, curves[:, i], **styles[i])[0] for i in shown]
        # The first few averages swing widely, and would flatten all that follows.
        settled = curves[rounds > (len(frame) // 20 if kind == "average" else 0)][:, shown]
        in_view = _fit_axis(axes, settled, totals, n_own=len(own))
        axes.set_ylabel(_TITLES[kind])

        names = [str(name) for name in frame.columns[named]]
        self.lines_ = dict(zip(names, lines[len(own) :], strict=True))
        own_lines = dict(zip(own, lines, strict=False))
        self.aggregate_line_ = own_lines.get("aggregate")
        self.plain_average_line_ = own_lines.get("plain average")
        self.plain_median_line_ = own_lines.get("plain median")

        labels = [f"({name})" if name in names else name for name in own]
        labels += [f"{name} (shadow)" if name in self._shadows else name for name in names]
        for place in np.flatnonzero(~in_view):
            labels[place] += " (off the scale)"
        if len(unnamed):
            grey = axes.plot(x, curves[:, unnamed + len(own)], color="0.8", linewidth=0.6, zorder=1)
            lines.append(grey[0])
            labels.append(others(len(unnamed)))
        self._add_legend(zip(labels, lines, strict=True))
        return self


@dataclass(eq=False, repr=False)
class RegretDisplay(Display):
    """The regret over time, and its worst-case bound.

    The regret is the aggregate's total loss minus that of the best expert so far.

    Parameters
    ----------
    regret : array or Series of shape (n_rounds,)
        After each round. An index of dates in order becomes the x axis.
    bound : array of shape (n_rounds,) or None, default=None
        For the result of :func:`~skaggregate.play`, take it from
        :func:`skaggregate.theory.worst_case_bound`.
    note : str or None, default=None
        A remark for the legend, such as why there is no bound.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
    line_, bound_line_ : matplotlib Line2D
        The second is None without a bound.

    Examples
    --------
    >>> from skaggregate import OnlineExpertAggregator, backtest
    >>> from skaggregate.plot import RegretDisplay
    >>> forecasts, y = [[1.0, 3.0]] * 20, [1.5] * 20
    >>> result = backtest(OnlineExpertAggregator(loss_bound=4.0), forecasts, y)
    >>> display = RegretDisplay.from_backtest(result)
    >>> bool((display.regret < display.bound).all())
    True
    >>> RegretDisplay.from_backtest(backtest(OnlineExpertAggregator(), forecasts, y)).note
    'No bound: the theorems need a fixed loss_bound.'
    """

    regret: ArrayLike
    _: KW_ONLY
    bound: ArrayLike | None = None
    note: str | None = None

    @classmethod
    def from_backtest(cls, result: Result, *, ax: Axes | None = None) -> Self:
        """Draw the regret of the predictions that were issued, in the loss's own units.

        The bound is drawn only where the paper's theorems give it: in a backtest of Hedge,
        FTRL-CARE or Meta-CARE under a fixed ``loss_bound`` that clipped nothing, with no delay,
        blocks or missing forecasts, and with either ``combine="average"`` and a convex loss, or
        ``combine="sample"``. Otherwise `note` says why there is no bound.

        Parameters
        ----------
        result : BacktestResult
        ax : matplotlib Axes, default=None
            The axis to draw on. By default, that of a new figure.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from skaggregate import OnlineExpertAggregator, backtest
        >>> from skaggregate.plot import RegretDisplay
        >>> ax = Figure().subplots()
        >>> aggregator = OnlineExpertAggregator(loss_bound=4.0)
        >>> result = backtest(aggregator, [[1.0, 3.0]] * 20, [1.0] * 20, delay=2)
        >>> RegretDisplay.from_backtest(result, ax=ax).note
        'No bound: outcomes came late or in blocks.'
        """
        played = record_of(result)
        ours = played.loss_history(played.served)
        theirs = played.loss_history(played.charges).to_numpy()
        regret = pd.Series(_regret(ours.to_numpy(), theirs, played.candidates), ours.index)
        guarantee = played.guarantee
        note = None
        if guarantee.in_expectation:
            note = "The bound is on the mean over draws."
        if guarantee.obstacle:
            note = f"No bound: {guarantee.obstacle}."
        bound = guarantee.bound(np.arange(1, len(regret) + 1))
        return cls(regret, bound=bound, note=note).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the regret, and its bound if there is one.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            The axis to draw on. By default, that of a new figure.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from skaggregate.plot import RegretDisplay
        >>> ax = Figure().subplots()
        >>> RegretDisplay([0.5, 0.7], bound=[1.0, 1.4]).plot(ax).bound_line_.get_ydata()
        array([1. , 1.4])
        """
        regret = np.asarray(self.regret, dtype=float)
        if regret.ndim != 1 or not len(regret):
            raise ValueError(f"regret must have a value per round, got shape {regret.shape}.")
        if self.bound is not None and np.shape(self.bound) != regret.shape:
            raise ValueError(f"bound has shape {np.shape(self.bound)}, but regret {regret.shape}.")
        axes = self._open(ax)
        rounds = _with_extremes(regret, checkpoints(len(regret), 1000))
        x = time_axis(axes, pd.Series(self.regret).index, rounds)
        self.bound_line_ = None
        # A second regret on one axis takes the next colour, so that the two can be told apart.
        colour = None if axes.lines else OWN_STYLES["aggregate"]["color"]
        (self.line_,) = axes.plot(x, regret[rounds - 1], color=colour)
        lines = {"regret": self.line_}
        if self.bound is not None:
            bound = np.asarray(self.bound)[rounds - 1]
            (self.bound_line_,) = axes.plot(x, bound, "--", color=self.line_.get_color())
            lines["worst-case bound"] = self.bound_line_
        axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        axes.set_ylabel("Regret")
        self._add_legend(lines.items(), beside=False, title=self.note)
        return self


def _as_history(values: Values, what: str) -> pd.DataFrame:
    frame = pd.DataFrame(values, copy=False)
    if 0 in frame.shape:
        raise ValueError(f"{what} must have a row per round and a column per expert, got none.")
    return frame


def _choose_named(ranks: Array, max_experts: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of the experts to name, and of the rest. A lower rank comes first."""
    max_experts = check_count("max_experts", max_experts, least=1)
    ranking = np.argsort(ranks, kind="stable")
    named = ranking[:max_experts] if len(ranks) > max_experts else np.arange(len(ranks))
    return named, ranking[max_experts:]


def _totals(parts: list[Array], rounds: np.ndarray) -> tuple[Array, np.ndarray]:
    """(rounds × columns) totals so far of all the parts, and how many rounds have counted."""
    if any(len(part) != rounds[-1] for part in parts):
        raise ValueError("losses, aggregate and plain_average must cover the same rounds.")
    totals = []
    counts = []
    for start, stop in zip(np.append(0, rounds[:-1]), rounds, strict=True):
        run = np.column_stack([part[start:stop] for part in parts])
        missing = np.isnan(run)
        counted = ~missing.any(axis=1)
        if not missing[~counted].all():
            raise ValueError(
                "Some losses of a round are NaN and others are not, which would flatter the "
                "sleepers. Use LossDisplay.from_backtest, which charges them."
            )
        totals.append(run[counted].sum(axis=0))
        counts.append(counted.sum())
    return np.cumsum(totals, axis=0), np.cumsum(counts)


def _fit_axis(ax: Any, curves: Array, totals: Array, n_own: int) -> np.ndarray:
    """Set the y limits, and return which of the curves they were fitted to.

    The scale is that of the two best experts, however many bad ones there are. Our own lines come
    first among the curves and their total losses.
    """
    reach = np.nan_to_num(np.abs(curves)).max(axis=0)
    best, *runner_up = n_own + np.argsort(totals[n_own:], kind="stable")[:2]
    yardstick = max(abs(totals[best]), abs(totals[0]) if n_own else 0.0)
    leaders = [best, *(i for i in runner_up if totals[i] <= _BROKEN * yardstick)]
    is_close = totals <= _CLOSE * yardstick
    in_view = is_close | (reach <= _FURTHEST * reach[leaders].max())
    if not reach[in_view].any():  # there is nothing to flatten
        in_view[:] = True
    values = curves[:, in_view]
    values = values[np.isfinite(values)]
    if values.size and (margin := 0.05 * np.ptp(values)):
        ax.set_ylim(values.min() - margin, values.max() + margin)
    return in_view


def _regret(ours: Array, theirs: Array, candidates: np.ndarray) -> Array:
    """After each round, from a column of our losses and one for each expert."""
    regret = np.zeros(len(ours))
    if not candidates.any():
        return regret
    so_far = np.zeros(candidates.sum())
    for rows in blocks(*theirs.shape):
        behind = np.nan_to_num(ours[rows]) - np.nan_to_num(theirs[rows, candidates])
        totals = so_far + behind.cumsum(axis=0)
        regret[rows] = totals.max(axis=1)
        so_far = totals[-1]
    return regret


def _with_extremes(values: Array, rounds: np.ndarray) -> np.ndarray:
    """Add the highest and lowest round between each two, so that thinning hides no spike."""
    runs = zip(np.append(0, rounds[:-1]), rounds, strict=True)
    found = [a + 1 + np.array([values[a:b].argmin(), values[a:b].argmax()]) for a, b in runs]
    return np.union1d(rounds, found)
