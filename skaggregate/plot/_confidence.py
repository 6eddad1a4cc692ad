"""Intervals for the differences in mean loss, as they close over time."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._confidence.compare import Comparison, LossTable, read_losses
from .._engine.jit import Array
from .._input.parameters import check_count
from .._played import Result
from .._types import ColumnName
from ._drawing import OWN_STYLES, Axes, Display, literal, others, record_of, time_axis

_BAR_SPACING = 0.025  # as a share of the time axis


@dataclass(eq=False, repr=False)
class ConfidenceDisplay(Display):
    """Each column's mean loss so far minus a reference's, inside its confidence sequence.

    A band that lies above 0 shows its column to be worse than the reference, whenever you look.
    See :func:`~skaggregate.compare`. The y axis fits the later intervals, as the first are wide.

    Bands would hide one another, so where they overlap, only the band of the column that ends
    nearest to the reference is shaded. Every column's last interval stands as a bar on the right.

    Parameters
    ----------
    difference, lower, upper : DataFrame of shape (n_looks, n_columns)
        The index holds dates, or the number of rounds at each look.
    reference : column label or None, default=None
    confidence : float or None, default=None
        These two are for the labels.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
    lines_, bands_ : dict
        Each drawn column's line, and the area between its limits. To shade another, call its
        ``set_visible(True)``.
    bars_ : dict
        Each drawn column's last interval.

    Examples
    --------
    >>> import numpy as np
    >>> from skaggregate.plot import ConfidenceDisplay
    >>> losses = np.random.default_rng(0).random((1000, 2)) * [0.7, 1.0]
    >>> display = ConfidenceDisplay.from_losses(losses, reference=0, loss_bound=1.0)
    >>> (display.lower.loc[[10, 1000], 1] > 0).tolist()
    [False, True]
    """

    difference: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame
    _: KW_ONLY
    reference: ColumnName = None
    confidence: float | None = None

    @classmethod
    def from_backtest(
        cls,
        result: Result,
        reference: ColumnName,
        confidence: float = 0.95,
        *,
        max_experts: int = 6,
        ax: Axes | None = None,
    ) -> Self:
        """Draw what ``result.compare(reference)`` would have said along the way.

        Parameters
        ----------
        result : BacktestResult
        reference : column label
            The column that the others are compared with.
        confidence : float, default=0.95
            The confidence level of each band, with no correction for their number.
        max_experts : int, default=6
            How many columns to draw. Those that end with the least difference are chosen.
        ax : matplotlib Axes, default=None
            The axis to draw on. By default, that of a new figure.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from skaggregate import OnlineExpertAggregator, backtest
        >>> from skaggregate.plot import ConfidenceDisplay
        >>> ax = Figure().subplots()
        >>> result = backtest(OnlineExpertAggregator(), [[1.0, 3.0]] * 20, [1.0] * 20)
        >>> list(ConfidenceDisplay.from_backtest(result, "x0", ax=ax).lines_)
        ['aggregate', 'plain average', 'x1']
        """
        played = record_of(result, advice="For a table of losses, use from_losses.")
        history = played.comparison().history(reference, confidence)
        display = cls(*history, reference=reference, confidence=confidence)
        display._experts = played.names
        return display.plot(ax, max_experts=max_experts)

    @classmethod
    def from_losses(
        cls,
        losses: LossTable,
        reference: ColumnName,
        confidence: float = 0.95,
        *,
        loss_bound: float | None = None,
        max_experts: int = 6,
        ax: Axes | None = None,
    ) -> Self:
        """Draw what :func:`~skaggregate.compare` would have said along the way.

        Parameters
        ----------
        losses : DataFrame or array of shape (n_rows, n_columns)
            A row for each outcome, in order.
        reference : column label
            The column that the others are compared with.
        confidence : float, default=0.95
            The confidence level of each band, with no correction for their number.
        loss_bound : float or None, default=None
            A number that no loss can exceed, which makes the level exact.
        max_experts : int, default=6
            How many columns to draw. Those that end with the least difference are chosen.
        ax : matplotlib Axes, default=None
            The axis to draw on. By default, that of a new figure.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from skaggregate.plot import ConfidenceDisplay
        >>> ax = Figure().subplots()
        >>> losses = {"old": [0.5, 0.7] * 50, "new": [0.2, 0.1] * 50}
        >>> display = ConfidenceDisplay.from_losses(losses, "old", loss_bound=1.0, ax=ax)
        >>> bool(display.upper["new"].iloc[-1] < 0)
        True
        """
        frame = read_losses(losses, loss_bound)
        comparison = Comparison(frame, loss_bound, steps=np.arange(len(frame)))
        history = comparison.history(reference, confidence)
        display = cls(*history, reference=reference, confidence=confidence)
        display._experts = [name for name in frame if str(name).strip("()") not in OWN_STYLES]
        return display.plot(ax, max_experts=max_experts)

    def plot(self, ax: Axes | None = None, *, max_experts: int = 6) -> Self:
        """Draw the differences and their intervals.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            The axis to draw on. By default, that of a new figure.
        max_experts : int, default=6
            How many columns to draw. Those that end with the least difference are chosen.

        Examples
        --------
        >>> import pandas as pd
        >>> from matplotlib.figure import Figure
        >>> from skaggregate.plot import ConfidenceDisplay
        >>> ax = Figure().subplots()
        >>> middle = pd.DataFrame({"new": [-0.3, -0.2]}, index=[100, 200])
        >>> list(ConfidenceDisplay(middle, middle - 0.1, middle + 0.1).plot(ax).bars_)
        ['new']
        """
        max_experts = check_count("max_experts", max_experts, least=1)
        frame = pd.DataFrame(self.difference)
        parts = [np.asarray(part, dtype=float) for part in (frame, self.lower, self.upper)]
        if len({part.shape for part in parts}) > 1:
            shapes = [part.shape for part in parts]
            raise ValueError(f"difference, lower and upper must have one shape, got {shapes}.")
        if not np.isfinite(parts[0][-1:]).any():
            raise ValueError("There is nothing to draw: no column shares a row with the reference.")
        ranked = np.argsort(parts[0][-1], kind="stable")[: np.isfinite(parts[0][-1]).sum()]
        drawn = np.sort(ranked[:max_experts])
        middle, lower, upper = (part[:, drawn] for part in parts)

        axes = self._open(ax)
        x = time_axis(axes, frame.index, np.arange(1, len(frame) + 1))
        if pd.api.types.is_integer_dtype(frame.index):
            x = frame.index.to_numpy()
        bottom, top = _y_limits(middle, lower, upper, x)
        # Matplotlib would leave a gap at an infinite limit, where the band should fill the axis.
        far = 100 * (top - bottom)
        lower, upper = np.clip([lower, upper], bottom - far, top + far)
        names = frame.columns[drawn].tolist()
        styles = self._line_styles(frame.columns)
        shaded = _bands_that_stay_apart(middle, lower, upper)
        bar_positions = _after_the_end(axes, x, count=len(names))

        self.lines_ = {}
        self.bands_ = {}
        self.bars_ = {}
        for i, name in enumerate(names):
            style = styles[drawn[i]]
            colour = style["color"]
            (self.lines_[name],) = axes.plot(x, middle[:, i], **style)
            band = {"color": colour, "alpha": 0.16, "linewidth": 0, "visible": i in shaded}
            is_known = ~np.isnan(middle[:, i])
            self.bands_[name] = axes.fill_between(x, lower[:, i], upper[:, i], is_known, **band)
            bar = bar_positions[i], lower[-1, i], upper[-1, i]
            self.bars_[name] = axes.vlines(*bar, color=colour, linewidth=2.5)
            axes.scatter(bar[0], middle[-1, i], s=14, c="white", edgecolors=colour, zorder=3)
        axes.axhline(0, color="0.5", linewidth=0.8, zorder=0)
        axes.set_ylim(bottom, top)
        whose = "the reference" if self.reference is None else self.reference
        literal(axes.yaxis.label, f"Mean loss minus {whose}'s")

        notes = []
        if self.confidence:
            notes.append(f"{100 * self.confidence:g}% at all times")
        if len(ranked) > len(drawn):
            notes.append(f"{others(len(ranked) - len(drawn))} not drawn")
        entries = [(str(name), line) for name, line in self.lines_.items()]
        self._add_legend(entries, title="\n".join(notes) or None)
        return self


def _y_limits(middle: Array, lower: Array, upper: Array, x: Any) -> tuple[float, float]:
    """Limits that hold 0, the last intervals with room to spare, and all but the early means."""
    late = x >= x[0] + (x[-1] - x[0]) / 5
    reach = [middle[-1] + 2 * (limit[-1] - middle[-1]) for limit in (lower, upper)]
    values = np.concatenate([[0.0], middle[late].ravel(), *reach])
    low, high = np.sort(values[np.isfinite(values)])[[0, -1]]
    pad = (high - low) / 20 or 1.0
    return low - pad, high + pad


def _bands_that_stay_apart(middle: Array, lower: Array, upper: Array) -> list[int]:
    """Columns whose bands do not meet in the later half, taken from the nearest to 0 outwards."""
    late = slice(len(middle) // 2, None)
    chosen: list[int] = []
    for column in np.argsort(np.abs(middle[-1]), kind="stable"):
        reaches_up = upper[late, [column]] > lower[late, chosen]
        reaches_down = lower[late, [column]] < upper[late, chosen]
        if not (reaches_up & reaches_down).any():
            chosen.append(column)
    return chosen


def _after_the_end(ax: Any, x: Any, count: int) -> Array:
    """Positions side by side, in the axis's own numbers, which also stand for dates."""
    ax.xaxis.update_units(x)
    first, last = np.asarray(ax.xaxis.convert_units(x[[0, -1]]), dtype=float)
    spacing = _BAR_SPACING * (last - first or 1.0)
    return last + spacing * np.arange(1, count + 1)
