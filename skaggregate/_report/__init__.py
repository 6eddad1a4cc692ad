"""The HTML report: the order of its parts, and its file."""

import os
from importlib import resources
from pathlib import Path
from typing import Any

from .._played import Result
from .._played.summaries import by_expert
from ..plot._drawing import import_matplotlib
from . import sections, verdict
from .markup import note, tag

_DOCUMENT = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
{title}
<style>
{style}</style>
</head>
<body>
{article}
</body>
</html>
"""
# The last two keep a notebook from reading dollar signs in a name as mathematics.
_CLASSES = "skaggregate-report tex2jax_ignore mathjax_ignore"
_METHOD = (
    "Made by skaggregate. Each row was predicted before its outcome was learned. “More than "
    f"luck” means that the {verdict.CONFIDENCE:.0%} interval of a Diebold-Mariano test leaves "
    "out 0. It counts all that was forecast at one time as one observation, and allows for "
    "the delay of outcomes. It is for a single look: the best of many backtests looks better "
    "than it is."
)


class Page(str):
    """The text of the page, which a notebook shows and a console does not spell out."""

    def _repr_html_(self) -> str:
        return str(self)

    def __repr__(self) -> str:
        return f"<HTML report of {len(self):,} characters>"

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)  # a pickle names no private class


def write_report(result: Result, path: str | os.PathLike[str] | None) -> Page:
    if not isinstance(path, (str, os.PathLike, type(None))):
        raise TypeError(f"path must be the name of a file, or None, got {type(path).__name__}.")
    import_matplotlib("figure", needed_by="A report")
    played = result._played
    if not played.awake[:, played.is_model].any():
        raise ValueError("There is nothing to report: no row has both a forecast and an outcome.")

    summary = by_expert(played, oracles={})
    gains = verdict.measure_gains(played, summary)
    parts = [
        verdict.opening(played, gains),
        sections.scores(played, summary, estimator=type(result.estimator).__name__),
        sections.over_time(result),
    ]
    if panel := played.panel:
        parts += [sections.by_series(played, panel, summary), sections.by_horizon(played, panel)]
    parts += [sections.calibration(result, summary), tag("footer", note(_METHOD))]
    kind = "Live results" if played.is_live else "Backtest"
    text = _DOCUMENT.format(
        title=tag("title", f"{kind}: {verdict.headline(played, gains).lower()}"),
        style=resources.files(__package__).joinpath("style.css").read_text("utf-8"),
        article=tag("article", *parts, class_=_CLASSES),
    )
    content = text.encode("utf-8", errors="replace")  # a name may hold half a character
    if path is not None:
        Path(path).expanduser().write_bytes(content)
    return Page(content.decode("utf-8"))
