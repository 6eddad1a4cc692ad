"""The results of a sweep, as a mean and a band over seeds."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from .._input.parameters import shortlist
from ..rules._names import PAPER_CONSTANTS
from ._drawing import Axes, Display, colour_at, literal

_SETTINGS = "rule", *PAPER_CONSTANTS, "n_experts", "n_sources"
_AXIS_TITLES = {
    "n_rounds": "Rounds",
    "n_experts": "Experts",
    "n_sources": "Sources",
    "regret": "Regret",
}
_LINE_STYLES = "-", "--", ":", "-."


@dataclass(eq=False, repr=False)
class SweepDisplay(Display):
    """A line for each setting of a sweep: the mean over seeds, with one standard deviation shaded.

    Build one with :meth:`from_results`.

    Parameters
    ----------
    curves : DataFrame
        A row per point, with the columns ``label`` (of its line), ``hue`` (lines with the same one
        share a colour), ``x``, ``mean`` and ``std``.
    x_name, y_name : str
        The titles of the axes.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
    lines_ : dict
        Each label's line.

    Examples
    --------
    >>> import pandas as pd
    >>> from skaggregate.plot import SweepDisplay
    >>> results = pd.DataFrame(
    ...     {"rule": "hedge", "seed": [0, 0, 1, 1], "n_rounds": [5, 9] * 2, "regret": [1, 2, 3, 6]}
    ... )
    >>> SweepDisplay.from_results(results).curves["mean"].tolist()
    [2.0, 4.0]
    """

    curves: pd.DataFrame
    _: KW_ONLY
    x_name: str
    y_name: str

    @classmethod
    def from_results(
        cls,
        frame: pd.DataFrame,
        x: str = "n_rounds",
        y: str = "regret",
        hue: str | Sequence[str] | None = "rule",
        ax: Axes | None = None,
    ) -> Self:
        """Draw the frame that :func:`skaggregate.simulate.sweep` returns.

        Only seeds are averaged. Any other setting that varies gets lines of its own, and unless
        ``n_rounds`` is `x` or `hue`, each run is read at its last round.

        Parameters
        ----------
        frame : DataFrame
        x, y : str, default="n_rounds" and "regret"
            Columns. A positive `x` that spans a factor of 50 or more gets a logarithmic axis.
        hue : str, list of str or None, default="rule"
            The columns that decide the colour.
        ax : matplotlib Axes, default=None
            By default, a new figure's.

        Examples
        --------
        >>> import pandas as pd
        >>> from matplotlib.figure import Figure
        >>> from skaggregate.plot import SweepDisplay
        >>> ax = Figure().subplots()
        >>> runs = {"rule": ["hedge", "meta-care"], "n_experts": 8, "regret": [3.0, 2.0]}
        >>> list(SweepDisplay.from_results(pd.DataFrame(runs), x="n_experts", ax=ax).lines_)
        ['hedge', 'meta-care']
        """
        if isinstance(hue, str):
            hue = [hue]
        hues = [] if hue is None else list(hue)
        if missing := [name for name in (x, y, *hues) if name not in frame.columns]:
            raise ValueError(
                f"frame has no column {shortlist(missing)}; it has {shortlist(frame.columns, 20)}."
            )
        frame = frame[frame[x].notna()].reset_index(drop=True)
        if frame.empty:
            raise ValueError(f"frame has no row with a value of {x!r} to draw.")
        if all(isinstance(value, Real) for value in frame[x].unique()):
            frame = frame.astype({x: float})  # a count such as 2**128 comes as a Python int
        others = [name for name in _settings(frame) if name not in (x, y, *hues)]
        if "n_rounds" in frame.columns and "n_rounds" not in (x, y, *hues):
            last = _grouped(frame, [x, *hues, *others])["n_rounds"].transform("max")
            frame = frame[frame["n_rounds"] == last]
        splits: list[str] = []
        for name in others:
            if _grouped(frame, [x, *hues, *splits])[name].nunique(dropna=False).max() > 1:
                splits.append(name)
        if "seed" in frame.columns and frame.duplicated([x, *hues, *splits, "seed"]).any():
            raise ValueError(
                f"frame has several rows for one seed at the same {shortlist([x, *hues])}. "
                "Select one of them, or add the column that tells them apart to hue."
            )
        curves = []
        for _, rows in _grouped(frame, [*hues, *splits]):
            is_numeric = rows[x].dtype == float
            points = rows[y].astype(float).groupby(rows[x], sort=is_numeric, observed=True)
            curve = points.agg(["mean", "std"]).rename_axis("x").reset_index()
            label = _describe(rows, [*hues, *splits]) or y
            curves.append(curve.assign(label=label, hue=_describe(rows, hues) or label))
        display = cls(
            pd.concat(curves, ignore_index=True),
            x_name=_AXIS_TITLES.get(x, x),
            y_name=_AXIS_TITLES.get(y, y),
        )
        return display.plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the curves.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            The axis to draw on. By default, that of a new figure.

        Examples
        --------
        >>> import pandas as pd
        >>> from matplotlib.figure import Figure
        >>> from skaggregate.plot import SweepDisplay
        >>> ax = Figure().subplots()
        >>> points = {"label": "a", "hue": "a", "x": [1.0, 100.0], "mean": [1, 9], "std": 0.5}
        >>> display = SweepDisplay(pd.DataFrame(points), x_name="Rounds", y_name="Regret")
        >>> display.plot(ax).ax_.get_xscale()
        'log'
        """
        axes = self._open(ax)
        self.lines_ = {}
        families = self.curves.groupby("hue", sort=False)
        for place, (_, family) in enumerate(families):
            colour = colour_at(place)
            for i, (label, curve) in enumerate(family.groupby("label", sort=False)):
                x, mean, std = (curve[name].to_numpy() for name in ("x", "mean", "std"))
                n_cycles, place_in_cycle = divmod(i, len(_LINE_STYLES))
                marker = "os^D"[n_cycles % 4] if len(x) <= 12 else ""
                look = marker + _LINE_STYLES[place_in_cycle]
                (self.lines_[label],) = axes.plot(x, mean, look, color=colour, markersize=4)
                if np.isfinite(std).any():
                    axes.fill_between(
                        x, mean - std, mean + std, color=colour, alpha=0.2, linewidth=0
                    )
        values = self.curves["x"]
        if values.dtype == float:
            if 0 < 50 * values.min() <= values.max():
                axes.set_xscale("log")
            elif values.nunique() <= 6:
                axes.set_xticks(values.unique())
        else:  # the ticks are the user's own words
            for tick in axes.get_xticklabels():
                literal(tick, tick.get_text())
        literal(axes.xaxis.label, self.x_name)
        literal(axes.yaxis.label, self.y_name)
        self._add_legend(self.lines_.items(), beside=len(self.lines_) > 5)
        return self


def _settings(frame: pd.DataFrame) -> list[str]:
    """The columns that describe a run: a sweep's own, and any text such as a scenario's name."""
    names = list(frame.columns)
    # A sweep puts the parameters of its scenario here.
    swept = []
    if {"n_sources", "seed"} <= set(names):
        swept = names[names.index("n_sources") : names.index("seed")]
    return [
        name
        for name, column in frame.items()
        if name in (*_SETTINGS, *swept) or (name != "seed" and isinstance(column.iloc[0], str))
    ]


def _grouped(frame: pd.DataFrame, names: list[str]) -> Any:
    return frame.groupby(names or np.zeros(len(frame)), sort=False, dropna=False, observed=True)


def _describe(rows: pd.DataFrame, names: list[str]) -> str:
    words = []
    for name in names:
        value = rows[name].iloc[0]
        if isinstance(value, Real) and not pd.isna(value):
            words.append(f"{name}={float(value):.7g}")
        elif not pd.isna(value):
            words.append(str(value))
    return ", ".join(words)
