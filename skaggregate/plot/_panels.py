"""What only a combiner's backtest has: quantiles, their calibration, and many series."""

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._input.parameters import check_count, shortlist
from .._played import Panel, PanelResult, Played, Result
from .._played.summaries import Quantiles, by_series, central_pairs, horizons_of
from ._drawing import OWN_STYLES, Axes, Display, colour_at, literal, time_axis

_MOST_NAMED = 4  # intervals; the others are drawn, but would fill the legend
# A band that reaches this many times the outcomes' range beyond them does not set the y axis.
_FAR_OUT = 1.0
_BY_TARGET = "indexed by target time"
_MOST_SERIES_NAMED = 30


@dataclass(eq=False, repr=False)
class FanDisplay(Display):
    """One series' central intervals as bands, darkest in the middle, and its outcomes as dots.

    A band needs two matching levels, such as 0.1 and 0.9. Any other level is drawn as a line.

    Parameters
    ----------
    quantiles : DataFrame of shape (n_rounds, n_levels)
        Its columns are the levels. An index of dates in order becomes the x axis.
    outcomes, predictions : array of shape (n_rounds,) or None, default=None
    title : str or None, default=None

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
    bands_ : dict
        Each central interval's area, by its coverage.

    Examples
    --------
    >>> from skaggregate import ForecastCombiner, backtest
    >>> from skaggregate.plot import FanDisplay
    >>> combiner = ForecastCombiner(quantiles=[0.025, 0.1, 0.9, 0.975])
    >>> result = backtest(combiner, [[1.0, 3.0]] * 20, [1.5, 2.5] * 10)
    >>> list(FanDisplay.from_backtest(result).bands_)
    [0.8, 0.95]
    """

    quantiles: pd.DataFrame
    _: KW_ONLY
    outcomes: ArrayLike | None = None
    predictions: ArrayLike | None = None
    title: str | None = None

    @classmethod
    def from_backtest(
        cls,
        result: PanelResult,
        *,
        series: Hashable = None,
        horizon: int | None = None,
        last: int | None = 200,
        ax: Axes | None = None,
    ) -> Self:
        """Draw the quantiles that were issued for one series.

        Parameters
        ----------
        result : CombinerBacktestResult
        series : key, default=None
            The series to draw, which is needed if there are several.
        horizon : int or None, default=None
            With `target_time`, each forecast stands at the time that it is for. This chooses the
            forecasts of one horizon. By default, the newest for each target time is drawn.
        last : int or None, default=200
            How many of the latest rounds to draw. None draws them all.
        ax : matplotlib Axes, default=None
            The axis to draw on. By default, that of a new figure.

        Examples
        --------
        >>> import pandas as pd
        >>> from matplotlib.figure import Figure
        >>> from skaggregate import ForecastCombiner, backtest
        >>> from skaggregate.plot import FanDisplay
        >>> ax = Figure().subplots()
        >>> table = pd.DataFrame({"shop": ["a", "b"] * 20, "low": 9.0, "high": 14.0})
        >>> combiner = ForecastCombiner(series="shop", quantiles=[0.1, 0.9])
        >>> result = backtest(combiner, table, [9.0, 13.0, 10.0, 15.0] * 10)
        >>> FanDisplay.from_backtest(result, series="a", ax=ax).title
        'Series a'
        """
        played, panel = _panel_of(result)
        if series is not None:
            played, panel = _panel_of(result.for_series(series))
        quantiles = Quantiles.of(played, panel)
        keys = [] if panel.keys is None else panel.keys[np.unique(panel.series)].tolist()
        if len(keys) > 1:
            raise ValueError(f"A fan chart shows one series. Pass series=, from {shortlist(keys)}.")
        title = [f"Series {keys[0]}"] if keys else []
        if horizon is not None:
            title.append(f"Horizon {horizon}")
        order, index = _choose_cases(panel.take(quantiles.rows), horizon)
        frame = pd.DataFrame(quantiles.values[order], index, quantiles.levels)
        frame.attrs[_BY_TARGET] = panel.targets is not None
        return cls(
            frame,
            outcomes=quantiles.y[order, 0],
            predictions=None if played.has_levels else played.issued[order, 0],
            title=". ".join(title) or None,
        ).plot(ax, last=last)

    def plot(self, ax: Axes | None = None, *, last: int | None = 200) -> Self:
        """Draw the bands and the outcomes.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            The axis to draw on. By default, that of a new figure.
        last : int or None, default=200
            How many of the latest rounds to draw. None draws them all.

        Examples
        --------
        >>> import pandas as pd
        >>> from matplotlib.figure import Figure
        >>> from skaggregate.plot import FanDisplay
        >>> ax = Figure().subplots()
        >>> quantiles = pd.DataFrame({0.25: [1.0, 2.0], 0.75: [3.0, 5.0]})
        >>> list(FanDisplay(quantiles, outcomes=[2.0, 6.0]).plot(ax).bands_)
        [0.5]
        """
        frame = pd.DataFrame(self.quantiles).sort_index(axis=1)
        levels = frame.columns.to_numpy(dtype=float)
        n_rounds = len(frame)
        if not frame.size or not ((levels > 0) & (levels < 1)).all():
            raise ValueError("quantiles must have a row per round, and levels for its columns.")
        if any(v is not None and np.size(v) != n_rounds for v in (self.outcomes, self.predictions)):
            raise ValueError("quantiles, outcomes and predictions must cover the same rounds.")
        first = 0 if last is None else max(n_rounds - check_count("last", last, least=1), 0)
        values = frame.to_numpy(dtype=float)[first:]
        pairs = central_pairs(levels)

        axes = self._open(ax)
        from matplotlib import colormaps

        x = time_axis(axes, frame.index, np.arange(first, n_rounds) + 1)
        if getattr(self.quantiles, "attrs", {}).get(_BY_TARGET) and frame.index.dtype.kind in "iuf":
            x = frame.index.to_numpy()[first:]
            axes.set_xlabel(str(frame.index.name))
        self.bands_ = {}
        for coverage, ends in pairs.items():
            blue = colormaps["Blues"](0.15 + 0.55 * (1 - coverage) ** 0.6)
            band = {"color": blue, "linewidth": 0, "zorder": 1 - coverage}
            self.bands_[coverage] = axes.fill_between(x, *values[:, ends].T, **band)
        every = -(-len(pairs) // _MOST_NAMED)
        named = list(pairs)[:: -max(every, 1)][::-1]
        artists = {f"{100 * coverage:g}% interval": self.bands_[coverage] for coverage in named}
        for place in sorted(set(range(len(levels))).difference(*pairs.values())):
            is_centre = levels[place] == 0.5 and self.predictions is None
            style = {"color": "black", "linewidth": 1, "linestyle": "-" if is_centre else ":"}
            artists[f"level {levels[place]:g}"] = axes.plot(x, values[:, place], **style)[0]
        if self.predictions is not None:
            centre = np.asarray(self.predictions, dtype=float)[first:]
            artists["prediction"] = axes.plot(x, centre, color="black", linewidth=1)[0]
        if self.outcomes is not None:
            outcomes = np.asarray(self.outcomes, dtype=float)[first:]
            size = 4 if len(x) <= 500 else 1
            artists["outcome"] = axes.plot(x, outcomes, ".", color="tab:red", markersize=size)[0]
            _keep_outcomes_in_view(axes, outcomes)
        literal(axes.title, self.title or axes.get_title())
        self._add_legend(reversed(artists.items()))
        return self


@dataclass(eq=False, repr=False)
class CalibrationDisplay(Display):
    """The share of outcomes below each quantile. Calibrated forecasts lie on the diagonal.

    An outcome that equals its quantile, such as a zero, counts on whichever side brings the share
    nearer the level, as the definition of a quantile allows.

    Parameters
    ----------
    shares : DataFrame of shape (n_levels, n_lines)
        Its index holds the levels. The first column is drawn in black.
    by_series : array of shape (n_series, n_levels) or None, default=None
        The same shares as in the first column, but for each series. A grey bar spans the middle 80%
        of the series.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
    lines_ : dict
        Each column's line.

    Examples
    --------
    >>> import numpy as np
    >>> from skaggregate import ForecastCombiner, backtest
    >>> from skaggregate.plot import CalibrationDisplay
    >>> y = np.random.default_rng(0).normal(size=300)
    >>> result = backtest(ForecastCombiner(quantiles=[0.1, 0.9]), [[-1.0, 1.0]] * 300, y)
    >>> CalibrationDisplay.from_backtest(result).lines_["aggregate"].get_ydata().round(1)
    array([0.1, 0.9])
    """

    shares: pd.DataFrame
    _: KW_ONLY
    by_series: ArrayLike | None = None

    @classmethod
    def from_backtest(cls, result: PanelResult, *, ax: Axes | None = None) -> Self:
        """Draw the calibration of the quantiles that were issued.

        For a :class:`~skaggregate.QuantileCombiner`, that of the plain median is drawn too.

        Parameters
        ----------
        result : CombinerBacktestResult
        ax : matplotlib Axes, default=None
            The axis to draw on. By default, that of a new figure.

        Examples
        --------
        >>> import pandas as pd
        >>> from matplotlib.figure import Figure
        >>> from skaggregate import ForecastCombiner, backtest
        >>> from skaggregate.plot import CalibrationDisplay
        >>> ax = Figure().subplots()
        >>> table = pd.DataFrame({"shop": ["a", "b"] * 20, "low": 9.0, "high": 14.0})
        >>> combiner = ForecastCombiner(series="shop", quantiles=[0.1, 0.9])
        >>> result = backtest(combiner, table, [9.0, 13.0, 10.0, 15.0] * 10)
        >>> CalibrationDisplay.from_backtest(result, ax=ax).by_series.shape
        (2, 2)
        """
        played, panel = _panel_of(result)
        ours = Quantiles.of(played, panel)
        lines = {"aggregate": ours}
        if played.has_levels:
            *_, median = played.own_forecasts.values()
            lines["plain median"] = Quantiles.of(played, panel, median)
        shares = {name: np.clip(ours.levels, *own.shares_below()) for name, own in lines.items()}
        series = np.unique(panel.series, return_inverse=True)[1]
        of_each = np.clip(ours.levels, *ours.shares_below(series)) if series.any() else None
        return cls(pd.DataFrame(shares, ours.levels), by_series=of_each).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the shares against their levels.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            The axis to draw on. By default, that of a new figure.

        Examples
        --------
        >>> import pandas as pd
        >>> from matplotlib.figure import Figure
        >>> from skaggregate.plot import CalibrationDisplay
        >>> ax = Figure().subplots()
        >>> shares = pd.DataFrame({"ours": [0.12, 0.87]}, index=[0.1, 0.9])
        >>> CalibrationDisplay(shares).plot(ax).lines_["ours"].get_ydata()
        array([0.12, 0.87])
        """
        frame = pd.DataFrame(self.shares).sort_index()
        levels = frame.index.to_numpy(dtype=float)
        if not frame.size or not ((levels > 0) & (levels < 1)).all():
            raise ValueError("shares must have at least one column, and levels for its index.")
        axes = self._open(ax, size=(7, 4.5))
        self.lines_ = {}
        for place, (name, shares) in enumerate(frame.items()):
            style = OWN_STYLES["aggregate"]
            if place:
                style = OWN_STYLES.get(str(name), {"color": colour_at(place)})
            (line,) = axes.plot(levels, shares.to_numpy(), marker="o", markersize=4, **style)
            self.lines_[str(name)] = line
        artists = list(self.lines_.items())
        if self.by_series is not None:
            ends = pd.DataFrame(self.by_series).quantile([0.1, 0.9]).to_numpy()
            bars = axes.vlines(levels, *ends, color="0.75", linewidth=5, zorder=1)
            artists.append(("middle 80% of the series", bars))
        (diagonal,) = axes.plot([0, 1], [0, 1], color="0.6", linewidth=0.8, zorder=0)
        artists.append(("calibrated", diagonal))
        axes.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
        axes.set(xlabel="Level", ylabel="Share of outcomes below the quantile")
        self._add_legend(artists)
        return self


@dataclass(eq=False, repr=False)
class SeriesDisplay(Display):
    """Each series' loss divided by the plain median's, sorted, on a logarithmic axis.

    Up to 30 series are named. One whose ratio is 0 or undefined is left out, and counted.

    Parameters
    ----------
    ratios : Series
        By series, such as ``result.summary(by="series")["ratio"]``.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
    line_ : matplotlib Line2D

    Examples
    --------
    >>> from skaggregate.plot import SeriesDisplay
    >>> SeriesDisplay({"north": 1.1, "south": 0.7}).plot().line_.get_ydata()
    array([0.7, 1.1])
    """

    ratios: ArrayLike | Mapping[Hashable, float]

    @classmethod
    def from_backtest(cls, result: PanelResult, *, ax: Axes | None = None) -> Self:
        """Draw the ratios of a combiner's backtest.

        Parameters
        ----------
        result : CombinerBacktestResult
        ax : matplotlib Axes, default=None
            The axis to draw on. By default, that of a new figure.

        Examples
        --------
        >>> import pandas as pd
        >>> from matplotlib.figure import Figure
        >>> from skaggregate import ForecastCombiner, backtest
        >>> from skaggregate.plot import SeriesDisplay
        >>> ax = Figure().subplots()
        >>> table = pd.DataFrame({"shop": ["a", "b"] * 20, "low": 9.0, "high": 14.0})
        >>> combiner = ForecastCombiner(series="shop", quantiles=[0.1, 0.9])
        >>> result = backtest(combiner, table, [9.0, 13.0, 10.0, 15.0] * 10)
        >>> SeriesDisplay.from_backtest(result, ax=ax).ratios.index.tolist()
        ['a', 'b']
        """
        return cls(by_series(*_panel_of(result))["ratio"]).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the ratios, from the best series to the worst.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            The axis to draw on. By default, that of a new figure.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from skaggregate.plot import SeriesDisplay
        >>> ax = Figure().subplots()
        >>> display = SeriesDisplay({"north": 1.1, "south": 0.7}).plot(ax)
        >>> [label.get_text() for label in display.ax_.get_xticklabels()]
        ['south', 'north']
        """
        given = pd.Series(self.ratios, dtype=float)
        ratios = given[(given > 0) & np.isfinite(given)].sort_values()
        if ratios.empty:
            raise ValueError("There is no ratio to draw: no series has two losses above 0.")
        axes = self._open(ax)
        from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

        ranks = np.arange(len(ratios)) + 1
        is_few = len(ratios) <= _MOST_SERIES_NAMED
        (self.line_,) = axes.plot(ranks, ratios.to_numpy(), "o" if is_few else "-", color="black")
        axes.axhline(1, color="0.5", linewidth=1, linestyle="--")
        sides = {"better": (ratios < 1, "tab:blue"), "worse": (ratios > 1, "tab:red")}
        entries = []
        for word, (side, colour) in sides.items():
            style = {"color": colour, "alpha": 0.3, "linewidth": 0}
            if is_few:
                area = axes.bar(ranks, (ratios - 1) * side, bottom=1, **style)
            else:
                area = axes.fill_between(ranks, ratios, 1, where=side, **style)
            entries.append((f"{word} than the plain median: {side.sum():,} series", area))
        if is_few:
            labels = [str(key)[:24] for key in ratios.index]
            axes.set_xticks(
                ranks, labels, rotation=90, fontsize="small", parse_math=False, usetex=False
            )
        else:
            axes.set(xlabel="Series, from best to worst", xlim=(1, len(ratios)))

        axes.set(yscale="log", ylabel="Loss over the plain median's")
        axes.set_ylim(min(ratios.iloc[0], 1) / 1.05, max(ratios.iloc[-1], 1) * 1.05)
        span = np.log10(np.divide(*axes.get_ylim()[::-1]))
        ticks: Any = MaxNLocator(7, steps=[1, 2, 5, 10])  # so that 1 is among them
        if span >= 1:
            ticks = LogLocator(subs=(1, 2, 5) if span < 3 else (1,))
        axes.yaxis.set(major_locator=ticks, minor_locator=NullLocator(), major_formatter="{x:g}")
        n_left_out = len(given) - len(ratios)
        note = f"{n_left_out:,} with no ratio left out" if n_left_out else None
        self._add_legend(entries, beside=False, title=note)
        return self


def _panel_of(result: Result) -> tuple[Played, Panel]:
    played = getattr(result, "_played", None)
    if played is None or played.panel is None:
        raise TypeError(
            "result must be what skaggregate.backtest returns for a ForecastCombiner or a "
            f"QuantileCombiner, got {type(result).__name__}."
        )
    return played, played.panel


def _choose_cases(cases: Panel, horizon: int | None) -> tuple[np.ndarray, pd.Index]:
    """The newest case for each time, from left to right, and those times."""
    places, times = cases.places_in_time()
    order = np.lexsort((-cases.steps, places))
    if horizon is not None:
        horizons = horizons_of(cases)
        order = order[horizons[order] == horizon]
        if not len(order):
            present = np.unique(horizons).tolist()
            raise ValueError(f"There is no horizon {horizon!r}, only {shortlist(present)}.")
    drawn, newest = np.unique(places[order], return_index=True)
    return order[newest], times[drawn]


def _keep_outcomes_in_view(ax: Any, outcomes: np.ndarray) -> None:
    known = outcomes[np.isfinite(outcomes)]
    if known.size and (reach := _FAR_OUT * np.ptp(known)):
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, known.min() - reach), min(top, known.max() + reach))
