"""Turns what the round loop reports into errors and warnings that name the expert."""

import numpy as np
from numpy.typing import ArrayLike

from .._engine.jit import Array
from .._engine.outliers import OUTLIER_FACTOR
from .._engine.state import BAD_LOSS, BAD_WEIGHTS, PerExpert
from .._input.parameters import shortlist
from ..exceptions import BrokenExpertWarning, LossClippedWarning, NoForecastWarning, _warn
from .terms import Scorer

# Early in a stream a sound expert can have outliers by chance, but not this often.
_STRIKES_TO_WARN = 10
_SUSPECT_FACTOR = 10.0  # times the largest |y|
# Fewer strikes will do for an expert that has had nothing else, and whose forecasts are this large.
_FEWEST_STRIKES = 2
_GLARING_FACTOR = 1e6


def named(names: list[str], chosen: ArrayLike) -> str:
    return shortlist([names[i] for i in np.flatnonzero(chosen)])


def raise_for(
    report: int,
    scorer: Scorer | None,
    experts: PerExpert,
    names: list[str],
    forecasts: Array,
    outcomes: Array,
    predictions: Array,
) -> None:
    """Raise if the loop failed. The last three arguments hold the row where it stopped."""
    if report & BAD_LOSS and scorer:  # these name the usual causes
        scorer.score_experts(outcomes, forecasts, names)
        scorer.score(outcomes, predictions, "the combined prediction")
    if report & (BAD_LOSS | BAD_WEIGHTS):
        worst = names[np.argmax(np.abs(experts.loss_awake))]
        raise ValueError(
            f"The rule's arithmetic overflowed; expert {worst!r} has the largest losses. "
            "Check its forecasts, or rescale y and the forecasts."
        )


def refuse_negative_losses(losses: Array, names: list[str]) -> None:
    negative = losses < 0
    if negative.any():
        raise ValueError(
            f"The loss is negative ({losses[negative][0]:g}) for expert "
            f"{named(names, negative.any(axis=0))}, but a fixed loss_bound needs losses of 0 or "
            "more. Shift the loss, or use loss_bound='adaptive'."
        )


def warn_of_infinite_forecasts(forecasts: Array, names: list[str]) -> None:
    infinite = np.isinf(forecasts)
    if infinite.any():
        _warn(
            f"Expert {named(names, infinite.any(axis=(0, 1)))} gave an infinite forecast, "
            "and counts as asleep on those rows.",
            BrokenExpertWarning,
        )


def warn_of_gaps(predictions: Array) -> Array:
    if np.count_nonzero(np.isnan(predictions)):
        _warn("Every expert is asleep on some rows, so they are NaN.", NoForecastWarning)
    return predictions


def warn_of_skipped_rows(n_skipped: int) -> None:
    if n_skipped:
        message = f"Every expert was asleep on {n_skipped} row(s), which were skipped."
        _warn(message, NoForecastWarning)


def warn_of_clipping(n_clipped: int, bound: float | None, *, is_weighted: bool) -> None:
    losses = "weighted losses" if is_weighted else "losses"
    _warn(
        f"{n_clipped} {losses} were above loss_bound={bound:g} and were clipped to it. Further "
        "ones are only counted, in n_clipped_. Raise the bound, or use loss_bound='adaptive'.",
        LossClippedWarning,
    )


def warn_of_broken_experts(names: list[str], broken: np.ndarray) -> None:
    if broken.any():
        _warn(
            f"Expert {named(names, broken)} may be broken: its forecasts are far larger than y, "
            f"and its loss keeps exceeding {OUTLIER_FACTOR:g} times the median loss of the sound "
            "experts. Check it, or remove it.",
            BrokenExpertWarning,
        )


def mark_broken(experts: PerExpert, n_rounds: int, forecasts: Array, outcomes: Array) -> None:
    """Mark the experts that have had many outliers, and make absurd forecasts on these rows.

    Outliers alone prove no fault: beside nearly perfect experts, an ordinary one has them.
    """
    strikes = experts.strikes
    size = np.abs(outcomes).max()
    often = strikes >= _STRIKES_TO_WARN
    always = (strikes >= max(n_rounds, _FEWEST_STRIKES)) & (size > 0)
    suspects = np.flatnonzero((often | always) & (experts.reported == 0))
    if len(suspects):
        limits = size * np.where(often[suspects], _SUSPECT_FACTOR, _GLARING_FACTOR)
        experts.reported[suspects] = (np.abs(forecasts[:, :, suspects]) > limits).any(axis=(0, 1))
