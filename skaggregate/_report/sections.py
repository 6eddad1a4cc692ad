"""The evidence under the verdict: the scores, then by time, series and horizon, and calibration.

A section that does not apply to a result is empty.
"""

from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
import pandas as pd

from .. import losses
from .._engine.jit import Array
from .._input.table import rows_of
from .._played import Live, Panel, PanelResult, Played, Result, summaries
from .._scores import mean_rows, ratio
from ..plot import CalibrationDisplay, LossDisplay, SeriesDisplay, WeightsDisplay
from .markup import (
    MISSING,
    Html,
    counted,
    figure,
    join,
    name_of,
    note,
    number,
    percent,
    row,
    section,
    side_by_side,
    table,
    tag,
)
from .verdict import loss_name

_MOST_SHOWN = 8
_MOST_LISTED = 500
_MOST_EXPERTS_DRAWN = 7
_N_EXTREMES = 5
_MOST_HORIZONS = 24
_N_BINS = 10
_ROWS_PER_BIN = 30
_NOTHING = Html()
_FORMATS: dict[str, Callable[[float], str]] = {
    "WAPE": percent,
    "Accuracy": percent,
    "Called": percent,
    "Rows": "{:,.0f}".format,
}
# A familiar score is left out where it would repeat the loss that was learned.
_SAME_AS_LOSS = {losses.Brier: "Brier", losses.AbsoluteError: "MAE"}


def scores(played: Played, summary: pd.DataFrame, estimator: str) -> Html:
    """The aggregate and the plain forecasts, then the experts from the best down."""
    own = list(played.own_losses)
    # One that never forecast is charged the others' loss, and would seem to rank among them.
    learned = rank = summary["mean_loss"].where(summary["rounds_awake"] > 0)
    if played.called is not None:  # most of a model's mean loss would be filled in
        learned = summary["mean_loss_awake"]
        rank = -summary["called"]
    ranked = rank[played.names].sort_values(kind="stable").index.tolist()
    values = _familiar_scores(played, own + ranked[:_MOST_LISTED])
    values.insert(0, f"Mean {loss_name(played)} (learned)", learned)
    if summary["rounds_awake"].nunique() > 1:
        if isinstance(played.schedule, Live) or played.called is not None:  # models come and go
            values["Relative loss"] = summary["relative_loss"]
        values["Rows"] = summary["rounds_awake"]
    if played.called is not None:
        values["Called"] = summary["called"]
    leaders = _leaders(played, values)

    kinds = dict.fromkeys(own, "plain") | {own[0]: "aggregate"}
    rows = []
    for label, found in values.iterrows():
        cells = []
        for column, value in found.items():
            text = _FORMATS.get(column, number)(value)
            cells.append(tag("strong", text) if value == leaders.get(column) else text)
        mark = tag("span", "shadow", class_="mark") if label in played.shadows else _NOTHING
        rows.append(row(join(name_of(label), mark), cells, class_=kinds.get(label, "expert")))

    headings = ["Forecast", *values.columns]
    n_shown = len(own) + _MOST_SHOWN
    if len(rows) <= n_shown + 2:  # not worth folding away
        n_shown = len(rows)
    parts = [tag("p", _extent(played, estimator)), table(headings, rows[:n_shown])]
    if rest := rows[n_shown:]:
        title = f"The next {counted(len(rest), 'model')}"
        parts.append(tag("details", tag("summary", title), table(headings, rest)))
    return section("Scores", *parts, note(*_explanations(played, values)))


def _extent(played: Played, estimator: str) -> str:
    kind = "Live results" if isinstance(played.schedule, Live) else "A backtest"
    models = counted(played.is_model.sum(), "model")
    if played.shadows:
        models += f" and {counted(len(played.shadows), 'shadow')}"
    rows = counted(played.scored.sum(), "row")
    if panel := played.panel:
        if panel.keys is not None:
            rows += f" of {counted(len(np.unique(panel.series[played.scored])), 'series')}"
        rows += f", forecast at {counted(len(np.unique(panel.steps[played.scored])), 'time')}"
    words = f"{kind} of {estimator} with {models}, on {rows}."
    if n_left_out := (~played.scored).sum():
        words += (
            f" Not scored, for want of a label, forecast or weight: {counted(n_left_out, 'row')}."
        )
    return words


def _familiar_scores(played: Played, labels: list[str]) -> pd.DataFrame:
    """A row for each label, over the rows that it forecast. Of quantiles, the median is scored."""
    given = played.own_forecasts | dict(
        zip(played.names, played.forecasts.transpose(2, 0, 1), strict=True)
    )
    score = _scores_of_numbers if played.classes is None else _scores_of_classes
    usable = played.scored
    if played.has_levels:
        usable = usable & np.isclose(played.outcomes[:, 1], 0.5)
    found = {}
    for label in labels:
        rows = usable & np.isfinite(given[label]).all(axis=1)
        if rows.any():
            found[label] = score(
                played.y[rows], given[label][rows], rows_of(played.sample_weight, rows)
            )
    values = pd.DataFrame.from_dict(found, orient="index").reindex(labels)
    return values.drop(columns=_SAME_AS_LOSS.get(type(played.scorer.loss), []), errors="ignore")


def _scores_of_numbers(y: Array, predictions: Array, weights: Array | None) -> dict[str, Any]:
    """Several outputs are scored together, each value as an outcome."""
    with np.errstate(over="ignore"):
        errors = predictions - y
        terms = errors**2, np.abs(errors), np.abs(y), errors
        mse, mae, size, bias = (mean_rows(term, weights).mean() for term in terms)
    return {"RMSE": np.sqrt(mse), "MAE": mae, "WAPE": ratio(mae, size), "Bias": bias}


def _scores_of_classes(y: Array, probabilities: Array, weights: Array | None) -> dict[str, Any]:
    """As scikit-learn defines them. Its functions differ between the versions that we support."""
    is_true = y == np.arange(probabilities.shape[1])
    squares = ((probabilities - is_true) ** 2).sum(axis=1)
    terms = {
        "Accuracy": probabilities.argmax(axis=1) == y[:, 0],
        "Log loss": -np.log(probabilities[is_true].clip(np.finfo(float).eps, 1)),
        "Brier": squares if probabilities.shape[1] > 2 else squares / 2,
    }
    return {name: mean_rows(term, weights) for name, term in terms.items()}


def _leaders(played: Played, values: pd.DataFrame) -> pd.Series:
    """The best value of each score that covers the same rows for all."""
    if played.called is not None:
        return pd.Series()
    if "Rows" in values:
        return values.iloc[:, :1].min()
    leaders = values.drop(columns="Bias", errors="ignore").min()
    if "Accuracy" in values:
        leaders["Accuracy"] = values["Accuracy"].max()
    return leaders


def _explanations(played: Played, values: pd.DataFrame) -> Iterator[str]:
    yield "The aggregate is the combination. "
    if played.called is None:
        yield "Bold marks the best. "
    if played.stack is not None:
        yield "The stack is learned from the models, and is not one of them. "
    if played.shadows:
        yield "A shadow is scored, but has no weight and is not in the plain average. "
    if "WAPE" in values:
        yield "WAPE is the total absolute error over the total absolute outcome. "
        yield "Bias is the mean of forecast minus outcome. "
        if played.has_levels:
            yield "RMSE, MAE, WAPE and bias are those of the 0.5 quantile. "
    if "Brier" in values and played.issued.shape[1] > 2:
        yield "Brier is summed over the classes. "
    if isinstance(loss := played.scorer.loss, losses.LogLoss):
        yield f"The learned log loss counts no probability as under {loss.floor:g}. "
    if played.called is not None:
        yield "Each model is scored on the rows on which it was called, which may be easier. "
        yield "The plain average is that of the models called on each row. "
    elif "Rows" in values:
        yield "A model that missed rows is scored on the rest, which may be easier. "
        yield "Its learned loss covers all rows, with an estimate for those that it missed. "
    if "Relative loss" in values:
        yield "Relative loss is a model's loss over the aggregate's, on the same rows. "
    if played.sample_weight is not None:
        yield "All scores use the sample weights."


def over_time(result: Result) -> Html:
    played = result._played

    def draw_losses(ax: Any) -> None:
        LossDisplay.from_backtest(result, kind="excess", max_experts=_MOST_EXPERTS_DRAWN, ax=ax)
        ax.set_ylabel("Total loss above the aggregate's")

    caption = (
        f"Running {loss_name(played)}, minus the aggregate's. A line that climbs is losing to it."
    )
    if played.charges is not played.losses:
        caption += " On the rows that a model missed, its line is an estimate."
    weights = figure(
        lambda ax: WeightsDisplay.from_backtest(result, max_experts=_MOST_EXPERTS_DRAWN, ax=ax),
        title="Weights",
        caption="How much the aggregate leaned on each model, as it learned from the outcomes.",
    )
    excess = figure(draw_losses, title="Loss", caption=caption)
    return section("Over time", side_by_side(excess, weights))


def by_series(played: Played, panel: Panel, summary: pd.DataFrame) -> Html:
    scores = summaries.by_series(played, panel)
    scores = scores[scores["rounds"] > 0]
    if len(scores) < 2:
        return _NOTHING
    n_ahead = (scores["mean_loss"] < scores["plain_median_loss"]).sum()
    n_ahead_of_all = (scores["mean_loss"] < scores["best_expert_loss"]).sum()
    out_of = f"of {len(scores):,} series"
    tallies = [
        row("Better than the plain median", [f"{n_ahead:,} {out_of}"]),
        row("Better than the series' best model", [f"{n_ahead_of_all:,} {out_of}"]),
        row("Typically, against the plain median", [_change(summary["ratio"].iloc[0])]),
    ]
    overview = join(
        tag("p", "In the verdict, large errors count for more. Here each series counts once."),
        table(["The aggregate is", ""], tallies),
        note("A series' best model is picked in hindsight. “Typically” is a geometric mean."),
    )

    ratios = _ratios(scores)
    ranked = scores.iloc[np.argsort(ratios.to_numpy(), kind="stable")]
    if len(ranked) <= 2 * _N_EXTREMES:
        return section("By series", overview, _breakdown("Series, best first", ranked))

    def draw_ratios(ax: Any) -> None:
        SeriesDisplay(ratios.to_numpy()).plot(ax)
        ax.set(xticks=[], xlabel="Series, from best to worst")

    spread = _NOTHING
    if ((ratios > 0) & np.isfinite(ratios)).any():
        spread = figure(draw_ratios, title="All series", caption="Below 1, combining did better.")
    return section(
        "By series",
        side_by_side(tag("div", overview), spread),
        _breakdown("Best series", ranked[:_N_EXTREMES]),
        _breakdown("Worst series", ranked[::-1][:_N_EXTREMES]),
    )


def by_horizon(played: Played, panel: Panel) -> Html:
    if panel.horizons is None:
        return _NOTHING
    scores = summaries.by_horizon(played, panel)
    remark = _NOTHING
    if len(scores) > _MOST_HORIZONS:
        remark = note(f"These are {_MOST_HORIZONS} of {len(scores):,} horizons, evenly spread.")
        scores = scores.iloc[np.linspace(0, len(scores) - 1, _MOST_HORIZONS).round().astype(int)]
    return section("By horizon", _breakdown("Horizon", scores), remark)


def calibration(result: Result, summary: pd.DataFrame) -> Html:
    played = result._played
    if played.panel and len(played.panel.levels):
        return _coverage(cast(PanelResult, result), summary)
    if played.classes is not None:
        return _reliability(played, played.classes)
    if isinstance(played.scorer.loss, losses.Pinball):
        return _one_quantile(played, level=played.scorer.loss.quantile)
    return _NOTHING


def _ratios(scores: pd.DataFrame) -> pd.Series:
    """Our loss over the plain median's: 1 if both are 0, and infinite if only theirs is."""
    ratios = scores["mean_loss"] / scores["plain_median_loss"]
    return ratios.mask(scores["mean_loss"] == scores["plain_median_loss"], 1.0)


def _breakdown(heading: str, scores: pd.DataFrame) -> Html:
    """A table of a summary by series or by horizon."""
    coverages = _coverage_columns(scores)
    rows = []
    for (key, found), relative in zip(scores.iterrows(), _ratios(scores), strict=True):
        cells = [
            _change(relative),
            number(found["mean_loss"]),
            number(found["plain_median_loss"]),
            number(found["best_expert_loss"]),
            name_of(found["best_expert"]) if found["rounds"] else MISSING,
            *(percent(found[column]) for column in coverages),
            f"{found['rounds']:,}",
        ]
        rows.append(row(name_of(key), cells))
    headings = [
        heading,
        "Against the plain median",
        "Aggregate's loss",
        "Plain median's",
        "Best model's",
        "Best model",
        *(f"Inside {name}" for name in coverages.values()),
        "Rows",
    ]
    return table(headings, rows)


def _change(ratio: float) -> Html:
    if np.isnan(ratio):
        return join(MISSING)
    if ratio == 1:
        return join("the same")
    side = "better" if ratio < 1 else "worse"
    if np.isinf(ratio):
        return tag("span", side, class_=side)
    return tag("span", f"{percent(abs(ratio - 1))} {side}", class_=side)


def _coverage_columns(scores: pd.DataFrame) -> dict[str, str]:
    """Each column such as coverage_80, and the name of its interval."""
    return {
        column: column.removeprefix("coverage_").replace("_", " ") + "%"
        for column in scores.columns
        if column.startswith("coverage_")
    }


def _coverage(result: PanelResult, summary: pd.DataFrame) -> Html:
    scores = summary.drop(index=result._played.names).dropna(subset="pinball_loss")
    rows = [
        row(name, map(percent, scores[column]))
        for column, name in _coverage_columns(scores).items()
    ]
    rows.append(row("Pinball loss", map(number, scores["pinball_loss"])))
    shares = join(
        tag("p", "The share of outcomes that fell inside each interval should match its level."),
        table(["Interval", *(label.capitalize() for label in scores.index)], rows),
    )

    def draw_levels(ax: Any) -> None:
        CalibrationDisplay.from_backtest(result, ax=ax)
        ax.set(aspect="auto", ylabel="Share of outcomes below")

    levels = figure(
        draw_levels,
        title="Calibration",
        caption="On the diagonal, outcomes fall below a quantile as often as its level says.",
    )
    return section("Coverage", side_by_side(tag("div", shares), levels))


def _reliability(played: Played, classes: np.ndarray) -> Html:
    """Of the second of two classes, or of the likeliest of more."""
    rows = ~np.isnan(played.served)
    probabilities = played.issued[rows]
    weights = rows_of(played.sample_weight, rows)
    chosen = probabilities.argmax(axis=1)
    what = join("its likeliest class")
    if probabilities.shape[1] == 2:
        chosen = np.ones_like(chosen)
        what = join("the class ", tag("strong", name_of(classes[1])))
    stated = probabilities[np.arange(len(chosen)), chosen]
    came_true = played.y[rows, 0] == chosen

    # scikit-learn's calibration_curve takes no sample weights.
    n_bins = min(_N_BINS, max(len(stated) // _ROWS_PER_BIN, 1))
    edges = np.quantile(stated, np.linspace(0, 1, n_bins + 1)[1:-1])
    bins = np.unique(np.searchsorted(edges, stated), return_inverse=True)[1]
    means = mean_rows(np.column_stack([stated, came_true]), weights, bins)
    gap = np.average(np.abs(means[:, 0] - means[:, 1]), weights=np.bincount(bins, weights))

    def draw_bins(ax: Any) -> None:
        levels = means[:, 0].clip(1e-9, 1 - 1e-9)
        CalibrationDisplay(pd.DataFrame({"aggregate": means[:, 1]}, index=levels)).plot(ax)
        ax.set(aspect="auto", xlabel="Stated probability", ylabel="Share that came true")

    explanation = tag(
        "p",
        "Rows are grouped by the probability that the aggregate gave to ",
        what,
        f". On average, the share that came true is {100 * gap:.1f} percentage points from it. "
        "Some of that gap is chance, and more so with few rows.",
    )
    curve = figure(
        draw_bins,
        title="Reliability",
        caption="On the diagonal, a probability can be taken at its word.",
    )
    groups = [
        row(percent(said), [percent(happened), f"{count:,}"])
        for (said, happened), count in zip(means, np.bincount(bins), strict=True)
    ]
    listing = table(["Stated probability", "Came true", "Rows"], groups)
    return section("Calibration", explanation, side_by_side(listing, curve))


def _one_quantile(played: Played, level: float) -> Html:
    covered = np.where(played.scored, (played.y <= played.issued).mean(axis=1), np.nan)
    share = float(mean_rows(covered, played.sample_weight))
    words = (
        f"The aggregate forecasts the {level:g} quantile. {percent(share)} of the outcomes were "
        f"at or below it, where {percent(level)} should be."
    )
    return section("Coverage", tag("p", words))
