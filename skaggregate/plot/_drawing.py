"""What the displays share: the axis, the legend, the colours, and thinning a long stream.

A model's colour depends on its place among the experts and on nothing else, so it is the same in
every display, whichever of the others are drawn. Black and the dark greys are for the aggregate and
the plain forecasts, and the light greys for experts with no name shown.
"""

import functools
import importlib
import itertools
import textwrap
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._played import Played, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:  # so that the annotations can be read without matplotlib
    Axes = type("Axes", (), {})

OWN_STYLES: dict[str, dict[str, Any]] = {
    "aggregate": {"color": "black", "linewidth": 2, "zorder": 3},
    "plain average": {"color": "0.3", "linewidth": 1.2, "linestyle": "--", "zorder": 3},
    "plain median": {"color": "0.45", "linewidth": 1.6, "linestyle": ":", "zorder": 3},
}
_FIRST_COLOURS = ["blue", "orange", "green", "red", "purple", "brown", "pink", "olive", "cyan"]
_N_COLOURS = 200  # then they repeat
_BRIGHTNESS = np.array([0.30, 0.59, 0.11])  # of red, green and blue
_WRAP_WIDTH = 40  # beyond this a name is wrapped, or the legend would crowd out the picture


class Display:
    """Holds its data in public fields, and sets `ax_` and `figure_` when it is drawn."""

    _experts: Sequence[Hashable] = ()  # all of a backtest's, whose order decides the colours
    _shadows: Sequence[str] = ()

    def _open(self, ax: Axes | None, size: tuple[float, float] = (8, 4)) -> Any:
        if ax is None:  # otherwise pyplot is not needed, and a server may have no window for it
            pyplot = import_matplotlib("pyplot", needed_by="skaggregate.plot")
            ax = pyplot.subplots(figsize=size, layout="constrained")[1]
        self.ax_ = ax
        self.figure_ = ax.figure
        return ax

    def _line_styles(self, columns: Iterable[Hashable]) -> list[dict[str, Any]]:
        """For each column, which is an expert or one of our own lines, perhaps in brackets."""
        own = {name: OWN_STYLES.get(str(name).strip("()")) for name in columns}
        experts = dict.fromkeys([*self._experts, *(name for name in own if not own[name])])
        styles = {name: {"color": colour_at(i), "linewidth": 1.2} for i, name in enumerate(experts)}
        return [styles.get(name) or own[name] or {} for name in columns]

    def _add_legend(
        self, entries: Iterable[tuple[str, Any]], *, beside: bool = True, title: str | None = None
    ) -> None:
        """From pairs of a name and an artist."""
        names, artists = zip(*entries, strict=True)
        options: dict[str, Any] = {"fontsize": "small", "title": title, "title_fontsize": "small"}
        if beside:
            options |= {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        # Some versions of matplotlib drop a label that starts with "_", so the names go in later.
        legend = self.ax_.legend(artists, ["name"] * len(names), **options)
        for artist, text, name in zip(artists, legend.get_texts(), names, strict=True):
            literal(text, textwrap.fill(name, _WRAP_WIDTH) if len(name) > _WRAP_WIDTH else name)
            text.set_label(name)  # unwrapped, for a report's own legend
            artist.set_label(name.replace("$", r"\$"))  # for a legend that the user draws anew


def import_matplotlib(module: str, needed_by: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError(
            f"{needed_by} needs the plot extra, skaggregate[plot]. Install it with: "
            "pip install matplotlib"
        ) from error


def record_of(result: Result, advice: str = "An aggregator itself keeps no history.") -> Played:
    if not hasattr(result, "_played"):
        raise TypeError(
            f"result must be what skaggregate.backtest returns, got {type(result).__name__}. "
            + advice
        )
    return result._played


def literal(text: Any, words: str) -> None:
    """Make a matplotlib Text show `words` as they are, even with dollar signs."""
    text.set(text=words, parse_math=False, usetex=False)


def others(count: int) -> str:
    return f"{count} other{'s' * (count > 1)}"


def checkpoints(n_rounds: int, count: int) -> np.ndarray:
    """Rounds from 1 to the last, dense enough for both a linear and a logarithmic axis."""
    if n_rounds <= count:
        return np.arange(1, n_rounds + 1)
    rounds = np.unique(np.linspace(1, n_rounds, count).round().astype(int))
    early = np.geomspace(1, rounds[10], count // 3).round().astype(int)
    return np.union1d(early, rounds[10:])


def time_axis(ax: Any, index: pd.Index, rounds: np.ndarray) -> Any:
    """Label the x axis, and place the rounds on it: by date if the index holds dates in order.

    One round past the last may be asked for, as the end of the last step.
    """
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    is_dated = isinstance(index, pd.DatetimeIndex) and index.is_monotonic_increasing
    if not (is_dated and index[0] < index[-1]):
        ax.set_xlabel("Round")
        return rounds
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=3, maxticks=8, tz=index.tz)
    formatter = dates.ConciseDateFormatter(locator, tz=index.tz)
    ax.xaxis.set(major_locator=locator, major_formatter=formatter)
    if index.tz:
        index = index.tz_convert(None)
    moments = index.to_numpy()
    return np.append(moments, moments[-1] + (moments[-1] - moments[-2]))[rounds - 1]


def colour_at(place: int) -> str:
    place %= _N_COLOURS
    if place < len(_FIRST_COLOURS):
        return f"tab:{_FIRST_COLOURS[place]}"
    return _further_colours()[place - len(_FIRST_COLOURS)]


@functools.cache
def _further_colours() -> list[str]:
    """Each is as far as it can be from all before it, and is not pale, dark, grey or garish."""
    from matplotlib.colors import to_hex, to_rgb

    grid = np.array(list(itertools.product(np.linspace(0, 0.95, 12), repeat=3)))
    brightness = grid @ _BRIGHTNESS
    chroma = np.ptp(grid, axis=1)
    candidates = grid[(brightness > 0.18) & (brightness < 0.75) & (chroma > 0.3) & (chroma < 0.6)]

    def distances_to(colour: Any) -> np.ndarray:
        return (candidates - colour) ** 2 @ np.sqrt(_BRIGHTNESS)

    nearest = np.min([distances_to(to_rgb(f"tab:{name}")) for name in _FIRST_COLOURS], axis=0)
    found = []
    for _ in range(_N_COLOURS - len(_FIRST_COLOURS)):
        colour = candidates[nearest.argmax()]
        found.append(to_hex(colour))
        nearest = np.minimum(nearest, distances_to(colour))
    return found
