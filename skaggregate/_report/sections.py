"""The evidence under the verdict: the scores, then by time, series and horizon, and calibration.

A section that does not apply to a result is empty.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from .. import losses
from .._engine.jit import Array
from .._input.table import rows_of
from .._played import Panel, PanelResult, Played, Result, summaries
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
    section,
    side_by_side,
    table,
    tag,
)
from .verdict import loss_name

_MOST_SHOWN = 8
_MOST_LISTED = 500
_MOST_DRAWN = 7
_N_EXTREMES = 5
_MOST_HORIZONS = 24
_N_BINS = 10
_ROWS_PER_BIN = 30
_NOTHING = Html()
_whole = "{:,.0f}".format
_FORMATS: dict[str, Any] = {"WAPE": percent, "Accuracy": percent, "Called": percent, "Rows": _whole}
# A familiar score is left out where it would repeat the loss that was learned.
_SAME_AS_LOSS = {losses.Brier: "Brier", losses.AbsoluteError: "MAE"}


def scores(played: Played, summary: pd.DataFrame, estimator: str) -> Html:
    """The aggregate and the plain forecasts, then the experts from the best down."""
    learned = f"Mean {loss_name(played)} (learned)"
    some_slept = summary["rounds_awake"].nunique() > 1
    # One that never forecast is charged the others' loss, and would seem to rank among them.
    first = {learned: summary["mean_loss"].where(summary["rounds_awake"] > 0)}
    if some_slept and (played.is_live or played.called is not None):
        # Models come and go, so that column would be mostly an estimate.
        first = {"Relative loss": summary["relative_loss"], learned: summary["mean_loss_awake"]}
    if played.called is not None:
        first["Called"] = summary["called"]
    own = list(played.own_losses)
    ranked = next(iter(first.values()))[played.names].sort_values(kind="stable")
    labels = [*own, *ranked.index[:_MOST_LISTED]]
    values = pd.DataFrame(first).loc[labels].join(_familiar_scores(played, labels))
    if some_slept:
        values["Rows"] = summary["rounds_awake"]

    mark = tag("span", "shadow", class_="mark")
    cells = {"Forecast": [join(name_of(n), mark if n in played.shadows else "") for n in labels]}
    # Only the first column can be compared between models that forecast different rows.
    comparable = values.columns[:1] if some_slept else values.columns.difference(["Bias", "Called"])
    for name, column in values.items():
        best = column.max() if name == "Accuracy" else column.min()
        texts = zip(map(_FORMATS.get(name, number), column), column == best, strict=True)
        cells[name] = [
            tag("strong", t) if is_best and name in comparable else t for t, is_best in texts
        ]

    n_shown = len(own) + _MOST_SHOWN
    if len(labels) <= n_shown + 2:  # not worth folding away
        n_shown = len(labels)
    kinds = ["aggregate"] + ["plain"] * (len(own) - 1)
    shown = table({name: column[:n_shown] for name, column in cells.items()}, kinds)
    folded = _NOTHING
    if len(labels) > n_shown:
        title = tag("summary", f"The next {counted(len(labels) - n_shown, 'model')}")
        rest = table({name: column[n_shown:] for name, column in cells.items()})
        folded = tag("details", title, rest)
    explained = note(*_explanations(played, values))
    return section("Scores", tag("p", _extent(played, estimator)), shown, folded, explained)


def _extent(played: Played, estimator: str) -> str:
    kind = "Live results" if played.is_live else "A backtest"
    models = counted(played.is_model.sum(), "model")
    if played.shadows:
        models += f" and {counted(len(played.shadows), 'shadow')}"
    rows = counted(played.scored.sum(), "row")
    if panel := played.panel:
        if panel.keys is not None:
            rows += f" of {counted(len(np.unique(panel.series[played.scored])), 'series')}"
        rows += f", forecast at {counted(len(np.unique(panel.steps[played.scored])), 'time')}"
    left_out = ""
    if n_left_out := (~played.scored).sum():
        left_out = f" Not scored, for want of a label, a forecast or a weight: {n_left_out:,} more."
    return f"{kind} of {estimator} with {models}, on {rows}.{left_out}"


def _familiar_scores(played: Played, labels: list[str]) -> pd.DataFrame:
    """A row for each label, over the rows that it forecast. Of quantiles, the median is scored."""
    score = _scores_of_numbers if played.classes is None else _scores_of_classes
    usable = played.scored
    if played.has_levels:
        usable = usable & np.isclose(played.outcomes[:, 1], 0.5)
    found = {}
    for label in labels:
        predictions = played.all_forecasts[label]
        rows = usable & np.isfinite(predictions).all(axis=1)
        if rows.any():
            weights = rows_of(played.sample_weight, rows)
            found[label] = score(played.y[rows], predictions[rows], weights)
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


def _explanations(played: Played, values: pd.DataFrame) -> Iterator[str]:
    yield "The aggregate is the combination. Bold marks the best. "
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
    if "Rows" in values:
        yield "A model that missed rows is scored on the rest, which may be easier. "
    if "Relative loss" in values:
        yield "Rank by relative loss: a model's loss over the aggregate's, on the same rows. "
    elif "Rows" in values:
        yield "Rank by the learned loss, which fills its gaps with an estimate. "
    if "Called" in values:
        yield "Called is the share of the rows that went to a model. "
    if played.sample_weight is not None:
        yield "All scores use the sample weights."


def over_time(result: Result) -> Html:
    played = result._played
    caption = f"Running {loss_name(played)}, minus the aggregate's. A line that climbs is losing."
    if played.charges is not played.losses:
        caption += f" Where a model missed rows, it is {'flat' if played.is_live else 'estimated'}."
    draw = partial(LossDisplay.from_backtest, result, kind="excess", max_experts=_MOST_DRAWN)
    excess = figure(draw, "Loss", caption, ylabel="Total loss above the aggregate's")
    caption = "How much the aggregate leaned on each model, as it learned from the outcomes."
    draw_weights = partial(WeightsDisplay.from_backtest, result, max_experts=_MOST_DRAWN)
    return section("Over time", side_by_side(excess, figure(draw_weights, "Weights", caption)))


def by_series(played: Played, panel: Panel, summary: pd.DataFrame) -> Html:
    scores = summaries.by_series(played, panel)
    scores = scores[scores["rounds"] > 0]
    if len(scores) < 2:
        return _NOTHING
    n_ahead = (scores["mean_loss"] < scores["plain_median_loss"]).sum()
    n_ahead_of_all = (scores["mean_loss"] < scores["best_expert_loss"]).sum()
    out_of = f"of {len(scores):,} series"
    tallies = {
        "Better than the plain median": f"{n_ahead:,} {out_of}",
        "Better than the series' best model": f"{n_ahead_of_all:,} {out_of}",
        "Typically, against the plain median": _change(summary["ratio"].iloc[0]),
    }
    overview = join(
        tag("p", "In the verdict, large errors count for more. Here each series counts once."),
        table({"The aggregate is": tallies, "": tallies.values()}),
        note("A series' best model is picked in hindsight. “Typically” is a geometric mean."),
    )

    ratios = _ratios(scores)
    ranked = scores.iloc[np.argsort(ratios.to_numpy(), kind="stable")]
    if len(ranked) <= 2 * _N_EXTREMES:
        return section("By series", overview, _breakdown("Series, best first", ranked))

    spread = _NOTHING
    if ((ratios > 0) & np.isfinite(ratios)).any():
        draw = SeriesDisplay(ratios.to_numpy()).plot
        axis = {"xticks": [], "xlabel": "Series, from best to worst"}
        spread = figure(draw, "All series", "Below 1, combining did better.", **axis)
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
    best_experts = scores["best_expert"].where(scores["rounds"] > 0, MISSING)
    columns: dict[str, Iterable[str]] = {
        heading: map(name_of, scores.index),
        "Against the plain median": map(_change, _ratios(scores)),
        "Aggregate's loss": map(number, scores["mean_loss"]),
        "Plain median's": map(number, scores["plain_median_loss"]),
        "Best model's": map(number, scores["best_expert_loss"]),
        "Best model": map(name_of, best_experts),
    }
    for name, shares in _coverages(scores).items():
        columns[f"Inside {name}"] = map(percent, shares)
    return table(columns | {"Rows": map(_whole, scores["rounds"])})


def _change(ratio: float) -> str:
    if np.isnan(ratio):
        return MISSING
    if ratio == 1:
        return "the same"
    side = "better" if ratio < 1 else "worse"
    if np.isinf(ratio):
        return tag("span", side, class_=side)
    return tag("span", f"{percent(abs(ratio - 1))} {side}", class_=side)


def _coverages(scores: pd.DataFrame) -> dict[str, pd.Series]:
    """Each column such as coverage_80, by the name of its interval."""
    found = scores.filter(like="coverage_").items()
    return {name.removeprefix("coverage_").replace("_", " ") + "%": v for name, v in found}


def _coverage(result: PanelResult, summary: pd.DataFrame) -> Html:
    scores = summary.drop(index=result._played.names).dropna(subset="pinball_loss")
    coverages = _coverages(scores)
    columns = {"Interval": [*coverages, "Pinball loss"]}
    for label, loss in scores["pinball_loss"].items():
        shares = [percent(coverage[label]) for coverage in coverages.values()]
        columns[label.capitalize()] = [*shares, number(loss)]
    words = "The share of outcomes that fell inside each interval should match its level."
    draw = partial(CalibrationDisplay.from_backtest, result)
    caption = "On the diagonal, outcomes fall below a quantile as often as its level says."
    levels = figure(draw, "Calibration", caption, aspect="auto", ylabel="Share of outcomes below")
    return section("Coverage", side_by_side(tag("div", tag("p", words), table(columns)), levels))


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
    said, happened = mean_rows(np.column_stack([stated, came_true]), weights, bins).T
    gap = np.average(np.abs(said - happened), weights=np.bincount(bins, weights))

    explanation = tag(
        "p",
        "Rows are grouped by the probability that the aggregate gave to ",
        what,
        f". On average, the share that came true is {100 * gap:.1f} percentage points from it. "
        "Some of that gap is chance, and more so with few rows.",
    )
    axis = {"xlabel": "Stated probability", "ylabel": "Share that came true", "aspect": "auto"}
    display = CalibrationDisplay(pd.DataFrame({"aggregate": happened}, said.clip(1e-9, 1 - 1e-9)))
    caption = "On the diagonal, a probability can be taken at its word."
    curve = figure(display.plot, "Reliability", caption, **axis)
    columns = {
        "Stated probability": map(percent, said),
        "Came true": map(percent, happened),
        "Rows": map(_whole, np.bincount(bins)),
    }
    return section("Calibration", explanation, side_by_side(table(columns), curve))


def _one_quantile(played: Played, level: float) -> Html:
    covered = np.where(played.scored, (played.y <= played.issued).mean(axis=1), np.nan)
    share = float(mean_rows(covered, played.sample_weight))
    words = (
        f"The aggregate forecasts the {level:g} quantile. {percent(share)} of the outcomes were "
        f"at or below it, where {percent(level)} should be."
    )
    return section("Coverage", tag("p", words))
