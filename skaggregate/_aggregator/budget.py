"""Chooses whom to call under `budget=k`. The method is ours, and carries no guarantee.

On each row, an expert that was called is compared with the plain mean of those called, so that it
is not judged by how hard its rows were. Its gap is the fading mean of its loss minus that blend's,
over its n rows, as a share of the blend's usual loss.

Half of the k are champions, with the least  gap + 1 / √n.  The others are challengers, with the
least  gap - 1 / √n.  As n fades, a neglected expert is tried again.
"""

import math
from typing import NamedTuple

import numpy as np

from .._engine.jit import Array

_WARM_UP = 200  # outcomes for which all are called
_PERIOD = 32  # outcomes between two choices
_FADE = math.exp(-_PERIOD / 2000)  # at each choice, for a memory of 2,000 outcomes
# A diverged expert would ruin the blend, so one that loses so many times the median is left out.
_MOST_OVER_MEDIAN = 100.0
# A wild outcome would drown all other rows, so none counts for more than so many ordinary ones.
_MOST_OVER_USUAL = 100.0
_TINY = 1e-9


class Schedule(NamedTuple):
    """It depends only on the outcomes learned, and no method changes it."""

    budget: int
    # The outcomes since the last choice. A loss is NaN if not called, and infinite if asleep.
    losses: Array  # rows × experts
    blend_losses: Array
    # Fading sums, as of the last choice.
    excess: Array  # of each expert over the blend
    counts: Array  # of each expert's rows
    total_loss: float  # of the blend
    total_count: float
    is_silent: np.ndarray  # whether it gave no forecast at all when it was last chosen
    # For the summary.
    n_calls: Array
    n_rows: int = 0
    next_choice: int = _WARM_UP  # counted in outcomes
    last_choice: int = 0

    @classmethod
    def start(cls, budget: int, n_experts: int) -> "Schedule":
        zeros = np.zeros(n_experts)
        return cls(
            budget,
            losses=np.empty((0, n_experts)),
            blend_losses=np.empty(0),
            excess=zeros,
            counts=zeros,
            total_loss=0.0,
            total_count=0.0,
            is_silent=zeros > 0,
            n_calls=zeros,
        )

    @property
    def n_until_choice(self) -> int:
        """The choice stands for at least so many more rows."""
        return self.next_choice - self.last_choice - len(self.losses)

    @property
    def shares_called(self) -> Array:
        return self.n_calls / max(self.n_rows, 1)

    @property
    def _usual_loss(self) -> float:
        return self.total_loss / (self.total_count + _TINY)

    def choose(self, at_hand: np.ndarray) -> np.ndarray:
        """A mask of those to call, among the experts in the mask `at_hand`."""
        if not self.last_choice:
            return at_hand
        counts = self.counts + _TINY
        gap = self.excess / counts / (self._usual_loss or 1.0)
        doubt = 1 / np.sqrt(counts)
        called = np.zeros(len(at_hand), dtype=bool)
        n_challengers = self.budget // 2
        cautious = np.lexsort((gap + doubt, self.is_silent))
        called[cautious[at_hand[cautious]][: self.budget - n_challengers]] = True
        hopeful = np.argsort(gap - doubt, kind="stable")
        called[hopeful[(at_hand & ~called)[hopeful]][:n_challengers]] = True
        return called

    def after(
        self, losses: Array, blend_losses: Array, called: np.ndarray | None, weights: Array | None
    ) -> "Schedule":
        """With rows × experts of losses, NaN where asleep. By default those awake were called."""
        asleep = np.isnan(losses)
        if called is None:
            called = ~asleep
        counted = np.ones(len(losses), dtype=bool)
        if weights is not None:
            losses = losses * weights[:, None]
            blend_losses = blend_losses * weights
            counted = weights > 0
        losses = np.where(asleep & called, np.inf, losses)
        schedule = self._replace(
            n_calls=self.n_calls + called[counted].sum(axis=0),
            n_rows=self.n_rows + int(counted.sum()),
        )
        rows = np.flatnonzero(counted)
        while len(rows):
            taken, rows = np.split(rows, [schedule.n_until_choice])
            if not schedule.last_choice:  # the warm-up waits for learners to have something to say
                taken = taken[~np.isnan(blend_losses[taken])]
            schedule = schedule._replace(
                losses=np.concatenate([schedule.losses, losses[taken]]),
                blend_losses=np.concatenate([schedule.blend_losses, blend_losses[taken]]),
            )
            if not schedule.n_until_choice:
                schedule = schedule._with_new_choice()
        return schedule

    def _with_new_choice(self) -> "Schedule":
        excess, blend = self._compare_with_blend()
        was_called = ~np.isnan(self.losses).all(axis=0)
        return self._replace(
            losses=self.losses[:0],
            blend_losses=self.blend_losses[:0],
            excess=_FADE * self.excess + np.nansum(excess, axis=0),
            counts=_FADE * self.counts + np.count_nonzero(~np.isnan(excess), axis=0),
            total_loss=_FADE * self.total_loss + float(blend.sum()),
            total_count=_FADE * self.total_count + len(blend),
            is_silent=np.where(was_called, ~np.isfinite(self.losses).any(axis=0), self.is_silent),
            last_choice=self.next_choice,
            # Later choices fall on multiples of the period, so batches of that size are not cut.
            next_choice=_PERIOD * math.ceil((self.next_choice + _PERIOD) / _PERIOD),
        )

    def _compare_with_blend(self) -> tuple[Array, Array]:
        """For the rows since the last choice: each expert's excess, and the blend's loss."""
        losses = self.losses
        blend = np.nan_to_num(self.blend_losses, nan=self._usual_loss)
        size = np.abs(blend)
        # A call that brings no forecast is wasted, and counts as twice the others' loss.
        others = np.nan_to_num(_mean_where(losses, _are_sound(losses)), nan=self._usual_loss)
        wasted = others + np.abs(others)
        excess = np.where(np.isinf(losses), wasted[:, None], losses) - blend[:, None]
        limit = _MOST_OVER_USUAL * max(self._usual_loss, np.quantile(size, 0.95, method="lower"))
        if limit:
            shrinkage = limit / np.maximum(size, limit)
            return excess * shrinkage[:, None], size * shrinkage
        return excess, size

    def regrouped(self, sources: np.ndarray) -> "Schedule":
        """`sources` has each expert's position so far, or -1 for a newcomer, who is tried next."""
        is_kept = sources >= 0
        return self._replace(
            losses=np.where(is_kept, self.losses[:, sources], np.nan),
            excess=self.excess[sources] * is_kept,
            counts=self.counts[sources] * is_kept,
            is_silent=self.is_silent[sources] & is_kept,
            n_calls=self.n_calls[sources] * is_kept,
        )


def blend_of_sound(forecasts: Array, losses: Array) -> Array:
    """Rows × outputs: the plain mean of the experts that are awake and have not diverged."""
    return _mean_where(forecasts, _are_sound(losses)[:, None])


def _are_sound(losses: Array) -> np.ndarray:
    is_awake = np.isfinite(losses)
    middle = (np.count_nonzero(is_awake, axis=1, keepdims=True) - 1) // 2
    median = np.take_along_axis(np.sort(losses, axis=1), middle, axis=1)
    return is_awake & (losses <= _MOST_OVER_MEDIAN * np.abs(median))


def _mean_where(values: Array, mask: np.ndarray) -> Array:
    counts = np.count_nonzero(mask, axis=-1)
    return np.where(mask, values, 0.0).sum(axis=-1) / np.where(counts, counts, np.nan)
