"""A rule at play: its state in plain arrays, and the Python side of the round loop."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from .._engine import loss_kernels, state
from .._engine.jit import Array
from .._engine.loop import Loop, build_loop, estimate_steps, loop_entry
from .._engine.state import SAVED_ROWS, Kernels, Options, PerExpert, Scalars
from .._input.outcomes import REGRESSION, asleep_where_skipped
from .._input.parameters import as_copies
from .._saving import SavedForm
from ..rules._base import CompiledRule, blank_state, logs_of_weights, runs_compiled, set_prior
from . import notices
from .terms import Terms

NO_ROWS = np.empty((0, 0))
_NO_WEIGHTS = np.empty(0)

# Forecasts per call of the loop. It bounds working memory, and the wait for Ctrl-C.
BLOCK_CELLS = 2**18


def blocks(n_rows: int, cells_per_row: int) -> Iterator[slice]:
    step = max(BLOCK_CELLS // max(cells_per_row, 8), 8)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


@dataclass(slots=True)
class Game:
    """Only `learn` changes a game, so a caller that learns on a `draft` can always back out."""

    terms: Terms
    names: list[str]
    table: Array
    scalars: Array
    user_state: Any = None  # of a rule written in NumPy
    # For each expert: its waking rounds that came with a sample weight, and the sum of those.
    weighted_rounds: Array | None = None
    _compiled: Loop | None = None
    reports: int = 0  # the bits that the loop has reported since this draft was made

    @classmethod
    def start(cls, terms: Terms, names: list[str], copies: Array) -> "Game":
        rule = terms.rule
        fixed_bound = terms.bound is not None
        if isinstance(rule, CompiledRule) and runs_compiled(rule):
            return cls(terms, names, *rule._new_state(copies, fixed_bound))
        game = cls(terms, names, *blank_state(copies, fixed_bound), rule.start(copies.copy()))
        if game.user_state is None:
            raise TypeError(f"{type(rule).__name__}.start must return a state.")
        game._weigh_by_user(game.table, game.scalars)
        return game

    @classmethod
    def load(cls, saved: SavedForm, terms: Terms) -> "Game":
        """From the entries of `dump`, which may be among others. The arrays are copied."""
        table = np.zeros((PerExpert.size + len(saved["rule_rows"]), len(saved["names"])))
        table[: len(SAVED_ROWS)] = [saved["rows"][name] for name in SAVED_ROWS]
        table[PerExpert.size :] = saved["rule_rows"]
        scalars = [saved["scalars"][name] for name in Scalars.places]
        return cls(
            terms=terms,
            names=list(saved["names"]),
            table=table,
            scalars=np.array([*scalars, *saved["rule_scalars"]], dtype=float),
            user_state=saved["user_rule_state"],
            weighted_rounds=saved["weighted_rounds"],
        )

    def dump(self) -> SavedForm:
        """Plain values and arrays. A change here is a change to the aggregator's format."""
        return {
            "names": list(self.names),
            "rows": dict(zip(SAVED_ROWS, map(np.copy, self.table), strict=False)),
            "scalars": dict(zip(Scalars.places, self.scalars.tolist(), strict=False)),
            "rule_rows": self.table[PerExpert.size :].copy(),
            "rule_scalars": self.scalars[Scalars.size :].copy(),
            "user_rule_state": self.user_state,
            "weighted_rounds": self.weighted_rounds,
        }

    def draft(self) -> "Game":
        """A copy to learn on, which shares nothing that learning changes."""
        user_state = self.user_state
        if user_state is not None:
            user_state = copy.deepcopy(user_state)
        table = self.table.copy()
        scalars = self.scalars.copy()
        return Game(
            self.terms, self.names, table, scalars, user_state, self.weighted_rounds, self._compiled
        )

    def under(self, terms: Terms) -> "Game":
        return replace(self, terms=terms, _compiled=None)

    @property
    def weights(self) -> Array:
        """For the next round, as a copy in which rounding has taken none past 1."""
        return np.minimum(PerExpert(self.table).weights, 1.0)

    @property
    def n_copies(self) -> float:
        """The number of experts, with the prior's copies counted."""
        return float(PerExpert(self.table).copies.sum())

    @property
    def n_rows(self) -> int:
        """The rows seen, with those that were skipped."""
        return int(Scalars(self.scalars).n_rows)

    @property
    def n_rounds(self) -> int:
        return int(Scalars(self.scalars).n_rounds)

    @property
    def n_clipped(self) -> int:
        return int(Scalars(self.scalars).n_clipped)

    def predict(self, forecasts: Array, offset: int = 0, history: Array = NO_ROWS) -> Array:
        """Combine (rows × outputs × experts) forecasts that lie `offset` rows ahead."""
        report, _, predictions = self._run(forecasts, NO_ROWS, NO_ROWS, history, None, None, offset)
        if report:
            notices.warn_of_infinite_forecasts(forecasts, self.names)
        return predictions

    def learn(
        self,
        forecasts: Array,
        outcomes: Array,
        given: Array = NO_ROWS,
        history: Array = NO_ROWS,
        served: Array | None = None,
        sample_weight: Array | None = None,
    ) -> Array:
        """Play the rows in order, and return the (rows × outputs) predictions that were scored.

        Those are the ones that were `served`, or else the ones made on the way. `given` holds the
        experts' losses, if they are known already, and `history` receives the weights as played.
        """
        scorer = self.terms.scorer
        is_custom = scorer is not None and scorer.kind == loss_kernels.GIVEN
        counted = forecasts
        if sample_weight is not None:
            counted = asleep_where_skipped(forecasts, sample_weight)
        if is_custom and scorer and given is NO_ROWS:
            given = scorer.score_experts(outcomes, counted, self.names)
        if given is not NO_ROWS and self.terms.bound is not None:
            notices.refuse_negative_losses(given, self.names)
        report, row, predictions = self._run(
            forecasts, outcomes, given, history, sample_weight, served, 0
        )
        if report:
            last = slice(row, row + 1)
            stopped_at = forecasts[last], outcomes[last], predictions[last]
            notices.raise_for(report, scorer, PerExpert(self.table), self.names, *stopped_at)
            if report & state.SOME_SLEPT:
                notices.warn_of_infinite_forecasts(counted, self.names)
            if report & state.SOME_OUTLIERS and scorer and scorer.task == REGRESSION:
                notices.mark_broken(PerExpert(self.table), self.n_rounds, counted, outcomes)
            self.reports |= report
        if is_custom:
            self._charge(predictions, counted, outcomes, sample_weight)
        if sample_weight is not None:
            self._count_weighted(counted, sample_weight)
        return predictions

    def warn_of_changes_since(self, before: "Game") -> None:
        """Warn of clipping and of broken experts, each when it first happens in a stream."""
        if self.reports & state.SOME_CLIPPED and not before.n_clipped:
            is_weighted = self.weighted_rounds is not None
            notices.warn_of_clipping(self.n_clipped, self.terms.bound, is_weighted=is_weighted)
        if self.reports & state.SOME_OUTLIERS:
            newly_broken = PerExpert(self.table).reported > PerExpert(before.table).reported
            notices.warn_of_broken_experts(self.names, newly_broken)

    def joined_by(self, name: str, share: float, before_last: bool = False) -> "Game":
        """With one more expert, who takes `share` of the weight."""
        log_target = np.append(self._log_weights() + math.log1p(-share), math.log(share))
        n_before = len(self.names)
        joined = self._regrouped([*self.names, name], np.arange(n_before), log_target)
        if before_last:
            return joined._reordered(np.array([*range(n_before - 1), n_before, n_before - 1]))
        return joined

    def reduced_to(self, kept: np.ndarray) -> "Game":
        """With only the experts at these positions."""
        return self._regrouped([self.names[i] for i in kept], kept, self._log_weights(kept))

    def _charge(
        self, predictions: Array, forecasts: Array, outcomes: Array, sample_weight: Array | None
    ) -> None:
        """Add to our own loss, for predictions under a loss that the loop cannot compute."""
        assert self.terms.scorer is not None
        asleep = ~np.isfinite(forecasts).all(axis=1)
        counted = np.where(np.all(asleep, axis=1, keepdims=True), np.nan, predictions)
        ours = self.terms.scorer.score(outcomes, counted, "the combined prediction")
        ours[np.isnan(ours)] = 0.0
        if sample_weight is not None:
            ours *= sample_weight
        Scalars(self.scalars).our_loss += ours.sum()
        PerExpert(self.table).our_loss_asleep += ours @ asleep

    def _count_weighted(self, forecasts: Array, sample_weight: Array) -> None:
        awake = np.isfinite(forecasts).all(axis=1)
        added = np.array([awake.sum(axis=0), np.einsum("t,ti->i", sample_weight, awake)])
        if self.weighted_rounds is not None:
            added = self.weighted_rounds + added  # not in place, as copies of a game share it
        self.weighted_rounds = added

    def _run(
        self,
        forecasts: Array,
        outcomes: Array,
        given: Array,
        history: Array,
        sample_weight: Array | None,
        served: Array | None,
        offset: int,
    ) -> tuple[int, int, Array]:
        n_rows, n_outputs, n_experts = forecasts.shape
        if n_experts != len(self.names):  # the loop checks no index
            raise ValueError(f"Got forecasts of {n_experts} experts, not {len(self.names)}.")
        if served is None:
            predictions = np.empty((n_rows, n_outputs))
        elif served.shape == (n_rows, n_outputs):
            predictions = served if served.flags.carray else served.copy()
        else:
            raise ValueError(f"Got {served.shape} predictions for {forecasts.shape} forecasts.")
        loop = self._compiled or self._choose_loop()
        # Numba would compile the loop anew for read-only or unaligned arrays.
        report, row = loop(
            self.table,
            self.scalars,
            self.terms.options,
            forecasts if forecasts.flags.carray else forecasts.copy(),
            outcomes if outcomes is NO_ROWS or outcomes.flags.carray else outcomes.copy(),
            given if given is NO_ROWS or given.flags.carray else given.copy(),
            predictions,
            history,
            _NO_WEIGHTS if sample_weight is None else sample_weight.copy(),
            np.empty((n_outputs + 3) * (n_experts + 2)),
            offset,
            served is not None,
        )
        return report, row, predictions

    def _choose_loop(self) -> Loop:
        """With a user's gradient or a user's rule, the loop runs as Python."""
        scorer = self.terms.scorer
        options = Options(self.terms.options)
        if scorer and scorer.is_custom and options.linearize:
            return build_loop(self._kernels(), gradient=scorer.gradient)
        if self.user_state is not None:
            return build_loop(self._kernels())
        entry = loop_entry(self._kernels(), options)
        self._compiled = entry.compiled
        return entry.compiled or (lambda *args: entry.run(estimate_steps(*args), *args))

    def _kernels(self) -> Kernels:
        rule = self.terms.rule
        if self.user_state is None and isinstance(rule, CompiledRule):
            return rule._kernels
        return Kernels("user", self._update_by_user, self._weigh_by_user, logs_of_weights)

    def _update_by_user(self, table: Array, scalars: Array) -> None:
        rule = self.terms.rule
        losses = PerExpert(table).seen.copy()
        widest = Scalars(scalars).widest
        if rule.needs_bound and widest > 0:
            losses = np.minimum(losses / math.sqrt(widest), 1.0)
        self.user_state = rule.update(self.user_state, losses)
        if self.user_state is None:
            raise TypeError(f"{type(rule).__name__}.update must return the new state.")

    def _weigh_by_user(self, table: Array, scalars: Array) -> None:
        rule = self.terms.rule
        weights = np.asarray(rule.weights(self.user_state), dtype=float)
        usable = weights.shape == table.shape[1:] and (weights >= 0).all()
        if not (usable and 0 < weights.sum() < math.inf):
            raise ValueError(
                f"{type(rule).__name__}.weights must return {table.shape[1]} finite, "
                f"non-negative numbers that are not all 0, got {weights}."
            )
        PerExpert(table).weights = weights / weights.sum()

    def _reordered(self, order: np.ndarray) -> "Game":
        if self.user_state is not None:  # only the rule knows how its state is laid out
            return self.reduced_to(order)
        names = [self.names[i] for i in order]
        reordered = Game(self.terms, names, self.table.take(order, axis=1), self.scalars)
        if self.weighted_rounds is not None:
            reordered.weighted_rounds = self.weighted_rounds[:, order]
        return reordered

    def _log_weights(self, among: Any = slice(None)) -> Array:
        """In logs, so that experts whose weights have underflowed keep their order."""
        present = np.zeros(len(self.names))
        logs = np.empty(len(self.names))
        present[among] = 1.0
        self._kernels().log_weights(self.table, self.scalars, present, logs)
        logs = logs[among]
        if not np.isfinite(logs).any():
            logs = np.log(PerExpert(self.table).copies[among])
        return logs - logsumexp(logs)

    def _regrouped(self, names: list[str], kept: np.ndarray, log_target: Array) -> "Game":
        if not self.n_rounds:
            game = Game.start(self.terms, names, as_copies(np.exp(log_target)))
            Scalars(game.scalars).n_rows = self.n_rows
            return game
        table = self.table[:, kept]
        scalars = self.scalars.copy()
        added = len(names) > len(kept)
        if added:
            table = np.column_stack([table, self._newcomer()])
        table = np.ascontiguousarray(table)
        is_adaptive = Options(self.terms.options).scaling == state.ADAPTIVE
        all_tied = is_adaptive and Scalars(scalars).elapsed == 0
        set_prior(table, scalars, np.exp(log_target) if all_tied else PerExpert(table).copies)
        game = Game(self.terms, names, table, scalars)
        rule = self.terms.rule
        if self.weighted_rounds is not None:
            game.weighted_rounds = np.pad(self.weighted_rounds[:, kept], [(0, 0), (0, int(added))])
        if self.user_state is None and isinstance(rule, CompiledRule):
            rule._adopt(table, scalars, log_target, added)
        else:
            game.user_state = rule.resize(copy.deepcopy(self.user_state), kept, np.exp(log_target))
        game._kernels().weigh(table, scalars)
        return game

    def _newcomer(self) -> Array:
        """The column of an expert that has slept through every round so far."""
        experts, totals = PerExpert(self.table), Scalars(self.scalars)
        column = self.table @ experts.weights
        column[: PerExpert.size] = 0.0
        newcomer = PerExpert(column[:, None])
        newcomer.copies[0] = 1.0
        newcomer.rounds_asleep[0] = totals.n_rounds
        newcomer.charged_asleep[0] = totals.mixed_loss
        newcomer.our_loss_asleep[0] = totals.our_loss
        newcomer.pace_asleep[0] = (experts.loss_awake + experts.pace_asleep).min()
        return column
