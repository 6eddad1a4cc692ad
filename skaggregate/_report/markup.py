"""The parts of a page.

HTML is built by escaping everything else, so a name from the data can only be text. A figure is a
PNG, whose size does not grow with the data. Its legend is HTML, which wraps on a phone and shows a
name in any script, so no name from the data is ever drawn.
"""

import base64
import html
import io
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

_LONGEST_NAME = 100
MISSING = "–"

_INCHES = 4.8, 3.2
_DOTS_PER_INCH = 200
_STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "0.6",
    "axes.labelcolor": "0.25",
    "xtick.color": "0.35",
    "ytick.color": "0.35",
    "axes.formatter.limits": (-4, 5),
}
_BORDERS = {"--": "dashed", ":": "dotted"}
_WIDEST_LINE = 3  # points; a wider one is a bar


class Html(str):
    """Markup that is not to be escaped again."""


def join(*parts: Any) -> Html:
    return Html("".join(p if isinstance(p, Html) else html.escape(str(p)) for p in parts))


def start_tag(name: str, **attributes: str) -> Html:
    """`class_` stands for `class`."""
    pairs = (f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{''.join(pairs)}>")


def tag(name: str, *children: Any, **attributes: str) -> Html:
    return Html(f"{start_tag(name, **attributes)}{join(*children)}</{name}>")


def note(*children: Any) -> Html:
    return tag("p", *children, class_="note")


def section(title: str, *children: Any) -> Html:
    return join(tag("section", tag("h2", title), *children), Html("\n"))


def name_of(key: Any) -> Html:
    """Of a model or a series. In `bdi`, a right-to-left name does not reorder its neighbours."""
    parts = key if isinstance(key, tuple) else (key,)
    text = ", ".join(map(str, parts))
    if len(text) > _LONGEST_NAME:  # names that share their start often differ at the end
        text = f"{text[: _LONGEST_NAME // 2]}…{text[-_LONGEST_NAME // 2 :]}"
    return tag("bdi", text)


def table(columns: Mapping[str, Iterable[Any]], kinds: Sequence[str] = ()) -> Html:
    """The first column labels the rows. `kinds` are the CSS classes of the first few rows."""
    head = tag("tr", *(tag("th", heading, scope="col") for heading in columns))
    rows = []
    for place, (label, *cells) in enumerate(zip(*columns.values(), strict=True)):
        kind = kinds[place] if place < len(kinds) else ""
        data = (tag("td", cell) for cell in cells)
        rows.append(tag("tr", tag("th", label, scope="row"), *data, class_=kind))
    whole = tag("table", tag("thead", head), tag("tbody", *rows))
    return tag("div", whole, class_="scroll", tabindex="0")


def number(value: float) -> str:
    """To four significant figures, or to the unit."""
    if math.isnan(value):
        return MISSING
    if value == 0:
        return "0"
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.3e}"
    decimals = max(3 - math.floor(math.log10(abs(value))), 0)
    return f"{value:,.{decimals}f}"


def percent(share: float) -> str:
    if math.isnan(share):
        return MISSING
    if abs(share) >= 1e4:
        return f"{100 * share:.1e}%"
    if 0 < abs(share) < 0.00095:
        return f"{100 * share:.1g}%"
    return f"{share:,.1%}"


def counted(count: float, noun: str) -> str:
    if count != 1 and not noun.endswith("s"):
        noun += "s"
    return f"{count:,} {noun}"


def duration(seconds: float) -> str:
    """In the largest unit of which there are at least two."""
    units = {"day": 86400, "hour": 3600, "minute": 60}
    unit = next((name for name, size in units.items() if seconds >= 2 * size), "second")
    return counted(round(seconds / units.get(unit, 1), 1), unit).replace(".0 ", " ")


def figure(draw: Callable[..., Any], title: str, caption: str, **settings: Any) -> Html:
    """`draw` is given the keyword `ax`, and leaves a legend. The axis then gets the `settings`."""
    from matplotlib import style
    from matplotlib.figure import Figure

    picture = io.BytesIO()
    with style.context(["default", _STYLE]):  # the user's own style may be dark, or need LaTeX
        canvas = Figure(figsize=_INCHES, layout="constrained")
        ax: Any = canvas.subplots()
        draw(ax=ax)
        ax.set(**settings)
        legend = _legend(ax.get_legend())
        ax.get_legend().remove()
        canvas.savefig(picture, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
    return tag(
        "figure",
        tag("figcaption", tag("h3", title), tag("p", caption, class_="note")),
        start_tag("img", src=source, alt=f"{title}. {caption}"),
        legend,
    )


def side_by_side(*parts: Html) -> Html:
    return tag("div", *parts, class_="columns")


def _legend(legend: Any) -> Html:
    entries = [
        tag("li", _swatch(handle), name_of(text.get_label()))
        for handle, text in zip(legend.legend_handles, legend.get_texts(), strict=True)
    ]
    if remark := legend.get_title().get_text():
        entries.append(tag("li", remark))
    return tag("ul", *entries, class_="legend")


def _swatch(handle: Any) -> Html:
    from matplotlib.colors import to_hex
    from matplotlib.lines import Line2D

    if not isinstance(handle, Line2D):
        look = f"height: 10px; background: {to_hex(handle.get_facecolor(), keep_alpha=True)}"
    elif handle.get_linewidth() > _WIDEST_LINE:
        look = f"height: 10px; background: {to_hex(handle.get_color())}"
    else:
        border = _BORDERS.get(str(handle.get_linestyle()), "solid")
        look = f"border-top: 3px {border} {to_hex(handle.get_color())}"
    return tag("span", class_="swatch", style=look)
