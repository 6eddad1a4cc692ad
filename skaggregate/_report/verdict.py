"""The top of the page: whether combining helped, and what that verdict rests on."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .. import losses
from .._played import Live, Panel, Played, Replay
from .markup import Html, counted, duration, join, name_of, note, number, percent, tag

CONFIDENCE = 0.95
_TIE_TOLERANCE = 1e-9
_MOST_OF_THE_LOSS = 0.7
_IF_LATER = "If yours will come later, backtest again: the verdict can change."
_LOSS_NAMES = {
    losses.SquaredError: "squared error",
    losses.AbsoluteError: "absolute error",
    losses.AbsolutePercentageError: "absolute percentage error",
    losses.Pinball: "pinball loss",
    losses.Huber: "Huber loss",
    losses.Brier: "Brier loss",
    losses.LogLoss: "log loss",
    losses.ZeroOne: "error rate",
}


@dataclass(frozen=True)
class Gain:
    """A rival's mean loss minus the aggregate's, on the rows that both forecast."""

    rival: str
    model: str | None  # its name, if the rival is a model
    rival_loss: float
    mean: float
    lower: float
    upper: float
    n_rows: int

    @property
    def is_tie(self) -> bool:
        return not abs(self.mean) > _TIE_TOLERANCE * abs(self.rival_loss)

    @property
    def is_better(self) -> bool:
        return self.mean > 0 and not self.is_tie

    @property
    def is_clear(self) -> bool:
        return (self.lower > 0 or self.upper < 0) and not self.is_tie

    @property
    def is_ruled_out(self) -> bool:
        """Whether the evidence excludes a gain, which is more than failing to show one."""
        is_unbeatable = self.rival_loss == 0 and not self.is_better
        return is_unbeatable or self.upper <= _TIE_TOLERANCE * abs(self.rival_loss)

    @property
    def is_tested(self) -> bool:
        return math.isfinite(self.upper - self.lower)

    def in_words(self, difference: float) -> str:
        """As a share of the rival's loss, unless that is 0 or may be negative."""
        side = "better" if difference > 0 else "worse"
        if self.rival_loss <= 0 or self.mean > self.rival_loss * (1 + _TIE_TOLERANCE):
            return f"{number(abs(difference))} {side}"
        return f"{percent(abs(min(difference / self.rival_loss, 1.0)))} {side}"

    def interval(self) -> str:
        if not self.is_clear:
            return f"{self.in_words(self.lower)} to {self.in_words(self.upper)}"
        near, far = sorted([self.lower, self.upper], key=abs)
        return f"{self.in_words(near).split()[0]} to {self.in_words(far)}"

    def luck(self) -> str:
        if self.is_clear:
            return "more than luck"
        if self.is_tested:
            return "could be luck"
        return "too little data to rule out luck"


def loss_name(played: Played) -> str:
    kind = losses.Pinball if played.has_levels else type(played.scorer.loss)
    return _LOSS_NAMES.get(kind, "custom loss")


def measure_gains(played: Played, summary: pd.DataFrame) -> list[Gain]:
    """Against the best model, and then against each plain forecast."""
    aggregate, *plain = played.own_losses
    comparison = played.comparison().table(aggregate, CONFIDENCE, anytime=False)

    def gain(label: str, rival: str, model: str | None) -> Gain:
        rival_loss, n_rows = summary.loc[label, ["mean_loss_awake", "rounds_awake"]]
        mean, lower, upper = comparison.loc[label]
        return Gain(rival, model, rival_loss, mean, lower, upper, int(n_rows))

    # This column is fair to the models that never sleep.
    best = summary.loc[played.names, "mean_loss"][played.is_model & played.candidates].idxmin()
    of_whom = "" if played.called is None else " of the models called"
    gains = [gain(label, f"the {label.strip('()')}{of_whom}", None) for label in plain]
    return [gain(best, "the best single model", best), *gains]


def headline(played: Played, gains: list[Gain]) -> str:
    if played.called is not None:  # nobody could have that plain average without the aggregator
        gains = gains[:1]
    best, *plain = gains
    if any(gain.is_ruled_out for gain in plain):
        return "Combining does not help here"
    if best.is_ruled_out:
        return "Combining does not help over the best model"
    if all(gain.is_better and gain.is_clear for gain in gains):
        return "Combining helps"
    if all(gain.is_better for gain in gains):
        return "Combining may help, but the evidence is inconclusive"
    if all(gain.is_better and gain.is_clear for gain in plain):
        return "Against the best model, the evidence is inconclusive"
    return "The evidence is inconclusive"


def opening(played: Played, gains: list[Gain]) -> Html:
    return tag(
        "header",
        tag("h1", headline(played, gains)),
        tag("p", _lead_sentence(gains, loss_name(played)), class_="lead"),
        tag("div", *map(_card, gains), class_="cards"),
        tag("p", *_timing(played), class_="timing"),
        note(*_caveats(played, gains)),
    )


def _lead_sentence(gains: list[Gain], loss: str) -> Html:
    all_clear = all(gain.is_clear for gain in gains)
    clauses = []
    for gain in gains:
        rival = join(gain.rival)
        if gain.model is not None:
            rival = join(rival, ", ", tag("strong", name_of(gain.model)))
        if gain.is_tie:
            clauses.append(join("the same as ", rival))
            continue
        luck = "" if all_clear else f" ({gain.luck()})"
        clauses.append(join(gain.in_words(gain.mean), " than ", rival, luck))
    *first, last = clauses
    listed = [join(clause, ", ") for clause in first]
    ending = ". Each of these differences is more than luck." if all_clear else "."
    return join(f"In {loss}, the combination is ", *listed, "and ", last, ending)


def _card(gain: Gain) -> Html:
    tone = "unclear"
    if gain.is_clear:
        tone = "better" if gain.is_better else "worse"
    size = gain.in_words(gain.mean)
    interval = "No interval yet"
    if gain.is_tested:
        interval = f"{CONFIDENCE:.0%} interval: {gain.interval()}"
    luck = gain.luck().capitalize()
    if gain.is_tie:
        size = "The same"
        luck = "No difference"
    return tag(
        "div",
        tag("p", f"Against {gain.rival}", class_="rival"),
        tag("p", size, class_="size"),
        note(interval),
        tag("p", luck, class_="luck"),
        class_=f"card {tone}",
    )


def _timing(played: Played) -> tuple[str, str]:
    """When the labels came, which can decide the verdict."""
    match played.schedule:
        case Replay(delay, block_size):
            late = f"{counted(delay, 'row')} late" if delay else "at once"
            together = f"{block_size:,} at a time" if block_size > 1 else "one at a time"
            title = f"Assumed: delay={delay}, block_size={block_size}."
            words = f"Rows were predicted {together}, and each label arrived {late}. {_IF_LATER}"
        case Panel(delay=delay):
            title = f"Assumed: a delay of {counted(delay, 'step')}."
            late = f"up to {counted(delay, 'step')} late" if delay else "before the next step"
            words = (
                "The rows of each time were predicted together as one step, and their outcomes "
                f"arrived {late}. {_IF_LATER}"
            )
        case Live(typical_lateness=typical, longest_lateness=longest, n_awaited=n_awaited):
            first, last = played.weights.index.min(), played.weights.index.max()
            title = f"Live results, from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M %Z}"
            title = title.strip() + "."
            words = (
                f"Labels typically arrived {duration(typical.total_seconds())} after the "
                f"prediction, and at most {duration(longest.total_seconds())} after it. "
                f"Still awaited: {counted(n_awaited, 'label')}."
            )
        case _:
            title = "The delay and block size are unknown."
            words = "This result was saved without them."
    return tag("strong", title), f" {words}"


def _caveats(played: Played, gains: list[Gain]) -> list[str]:
    best, *plain = gains
    parts = ["The best single model is picked in hindsight, which flatters it. "]
    if best.n_rows < played.scored.sum():
        parts.append(f"It is compared on the {counted(best.n_rows, 'row')} that it forecast. ")
    if not best.is_better and all(gain.is_better for gain in plain):
        parts.append("If you could not have picked it in advance, combining may still serve you. ")
    if played.called is not None:
        parts.append(
            "Under a budget, the aggregator chose which models to call, and how the others would "
            "have done is unknown. The plain average gains from that choice, so the headline rests "
            "on the best model alone. "
        )
    if played.shadows:
        parts.append("Shadows are left out of this verdict. ")
    if played.panel:
        parts.append(_dominant_series(played, played.panel))
    return parts


def _dominant_series(played: Played, panel: Panel) -> str:
    """Says so if a tenth of the series decide the verdict."""
    series = np.unique(panel.series, return_inverse=True)[1]
    totals = np.sort(np.bincount(series, np.nan_to_num(played.weighted(played.served))))
    n_largest = math.ceil(len(totals) / 10)
    if len(totals) < 3 or totals[-n_largest:].sum() <= _MOST_OF_THE_LOSS * totals.sum():
        return ""
    return (
        f"{totals[-n_largest:].sum() / totals.sum():.0%} of the loss comes from {n_largest:,} of "
        f"the {len(totals):,} series, so see also the results by series."
    )
