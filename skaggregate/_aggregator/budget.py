"""Chooses whom to call under `budget=k`. The method is ours, and carries no guarantee.

An expert's gap is the fading mean of its loss minus a reference, on the n rows that it was called
for, as a share of the reference's loss. The reference is a mean over those called on the same row,
so that an expert is not judged by how hard its rows were.

Half of the k are champions, with the least  gap + 1 / √n.  The others are challengers, with the
least  gap - OPTIMISM / √n.  As n fades, a neglected expert is tried again.
"""

import math
from typing import NamedTuple

import numpy as np

from .._engine.jit import Array

_WARM_UP = 200  # outcomes for which all are called
_PERIOD = 32  # outcomes between two choices
_FADE = math.exp(-_PERIOD / 2000)  # at each choice, for a memory of 2,000 outcomes
_OPTIMISM = 1.5
_SHARPNESS = 10.0  # in the reference, a loss that is a tenth higher gets 1/e of the weight
_TINY = 1e-9

# The rows of `Schedule.sums`.
_EXCESS, _REFERENCE, _COUNT = range(3)


class Schedule(NamedTuple):
    """It depends only on the outcomes learned, and no method changes it."""

    budget: int
    sums: Array  # fading, over the rows that each expert was called for
    gap: Array  # as of the last choice
    doubt: Array  # 1 / √n, likewise
    n_calls: Array  # of each expert
    n_rows: int = 0
    n_outcomes: int = 0  # as n_rows, but in the warm-up only those that someone forecast
    next_choice: int = _WARM_UP

    @classmethod
    def start(cls, budget: int, n_experts: int) -> "Schedule":
        zeros = np.zeros(n_experts)
        return cls(budget, np.zeros((3, n_experts)), gap=zeros, doubt=zeros, n_calls=zeros)

    @property
    def is_warming_up(self) -> bool:
        return self.next_choice == _WARM_UP

    @property
    def n_until_choice(self) -> int:
        """The choice stands for at least so many more rows."""
        return self.next_choice - self.n_outcomes

    @property
    def shares_called(self) -> Array:
        return self.n_calls / max(self.n_rows, 1)

    def choose(self, at_hand: np.ndarray) -> np.ndarray:
        """A mask of those to call, among the experts in the mask `at_hand`."""
        if self.is_warming_up:
            return at_hand
        called = np.zeros(len(at_hand), dtype=bool)
        n_challengers = self.budget // 2
        cautious = np.argsort(self.gap + self.doubt, kind="stable")
        called[cautious[at_hand[cautious]][: self.budget - n_challengers]] = True
        hopeful = np.argsort(self.gap - _OPTIMISM * self.doubt, kind="stable")
        called[hopeful[(at_hand & ~called)[hopeful]][:n_challengers]] = True
        return called

    def after(self, losses: Array, called: np.ndarray | None, weights: Array | None) -> "Schedule":
        """With rows × experts of losses, NaN where asleep. By default those awake were called."""
        if called is None:
            called = ~np.isnan(losses)
        if weights is not None:
            losses = (losses * weights[:, None])[weights > 0]
            called = called[weights > 0]
        schedule = self
        while len(losses):
            n_rows = schedule.n_until_choice
            schedule = schedule._adding(losses[:n_rows], called[:n_rows])
            if not schedule.n_until_choice:
                schedule = schedule._with_new_choice()
            losses = losses[n_rows:]
            called = called[n_rows:]
        return schedule

    def _adding(self, losses: Array, called: np.ndarray) -> "Schedule":
        awake = ~np.isnan(losses)
        was_forecast = awake.any(axis=1)
        reference = self._reference(losses, awake)[:, None]
        # A call that brings no forecast is wasted, and counts as twice the reference's loss.
        excess = np.where(awake, losses - reference, np.abs(reference))
        counted = called & (was_forecast[:, None] | (not self.is_warming_up))
        by_row = np.stack(np.broadcast_arrays(excess, np.abs(reference), 1.0), axis=1)
        by_row = np.where(counted[:, None], by_row, 0.0)
        return self._replace(
            sums=np.cumsum([self.sums, *by_row], axis=0)[-1],  # in order, whatever the chunks
            n_calls=self.n_calls + called.sum(axis=0),
            n_rows=self.n_rows + len(losses),
            n_outcomes=self.n_outcomes + int((was_forecast | (not self.is_warming_up)).sum()),
        )

    def _reference(self, losses: Array, awake: np.ndarray) -> Array:
        """The mean loss of those awake, led by the champions. If none is, the usual one."""
        standing = np.where(awake, self.gap + self.doubt, np.inf)
        has_forecast = awake.any(axis=1, keepdims=True)
        behind = standing - np.where(has_forecast, standing.min(axis=1, keepdims=True), 0.0)
        weights = np.exp(-_SHARPNESS * behind)
        total = np.where(weights > 0, weights * losses, 0.0).sum(axis=1)
        usual = self.sums[_REFERENCE].sum() / (self.sums[_COUNT].sum() + _TINY)
        return np.where(has_forecast[:, 0], total / np.maximum(weights.sum(axis=1), 1.0), usual)

    def _with_new_choice(self) -> "Schedule":
        # Choices fall on multiples of the period, so that batches of that size are not cut.
        next_choice = _PERIOD * math.ceil((self.next_choice + _PERIOD) / _PERIOD)
        return self._replace(sums=_FADE * self.sums, next_choice=next_choice)._ranked()

    def _ranked(self) -> "Schedule":
        excess, reference, count = self.sums
        usual = reference.sum() / (count.sum() + _TINY) or 1.0
        return self._replace(gap=excess / (count + _TINY) / usual, doubt=(count + _TINY) ** -0.5)

    def regrouped(self, sources: np.ndarray) -> "Schedule":
        """`sources` has each expert's position so far, or -1 for a newcomer, who is tried next."""
        is_kept = sources >= 0
        return self._replace(
            sums=self.sums[:, sources] * is_kept,
            gap=self.gap[sources] * is_kept,
            doubt=np.where(is_kept, self.doubt[sources], 0 if self.is_warming_up else _TINY**-0.5),
            n_calls=self.n_calls[sources] * is_kept,
        )
