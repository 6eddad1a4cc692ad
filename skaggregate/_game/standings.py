"""How each expert has done, in terms that sleeping does not flatter."""

import numpy as np
import pandas as pd

from .._engine.jit import Array
from .._engine.state import PerExpert, Scalars
from .._scores import Scores
from .game import Game


class Standings:
    def __init__(self, game: Game) -> None:
        self.game = game
        self._experts = PerExpert(game.table)
        self._totals = Scalars(game.scalars)

    @property
    def scores(self) -> Scores:
        rounds = mass = self._totals.n_rounds - self._experts.rounds_asleep
        if self.game.weighted_rounds is not None:
            count, total = self.game.weighted_rounds
            mass = rounds - count + total
        served = self._totals.our_loss - self._experts.our_loss_asleep
        return Scores(rounds=rounds, mass=mass, loss=self._experts.loss_awake.copy(), served=served)

    @property
    def cumulative_losses(self) -> Array:
        """A sleeper is charged the weighted mean loss of those awake."""
        return self._experts.loss_awake + self._experts.charged_asleep

    @property
    def some_slept(self) -> bool:
        return bool(self._experts.rounds_asleep.any())

    @property
    def our_loss(self) -> float:
        """The total loss of our predictions."""
        return float(self._totals.our_loss)

    @property
    def mixed_loss(self) -> float:
        """The total of the experts' weighted mean loss, which the paper's player suffers."""
        return float(self._totals.mixed_loss)

    @property
    def averaging_cost(self) -> float:
        """The loss of our predictions minus the weighted mean of the experts' losses."""
        return self.our_loss - self.mixed_loss

    @property
    def regrets(self) -> Array:
        """Our loss minus each expert's, over the rounds in which it was awake, or 0 if none."""
        scores = self.scores
        return np.where(scores.rounds > 0, scores.served - scores.loss, 0.0)

    @property
    def best(self) -> int | None:
        """The position of the expert with the least total loss, or None if none was ever scored.

        In these totals a sleeper keeps its distance from the leader of those awake. Charging it
        their weighted mean would not do here: on drifting data that beats every expert.
        """
        was_scored = self._experts.rounds_asleep < self._totals.n_rounds
        if not was_scored.any():
            return None
        totals = self._experts.loss_awake + self._experts.pace_asleep
        return int(np.where(was_scored, totals, np.inf).argmin())

    def frame(self) -> pd.DataFrame:
        table = self.scores.frame(pd.Index(self.game.names, name="expert"))
        table.insert(0, "weight", self.game.weights)
        table.insert(2, "cumulative_loss", self.cumulative_losses)
        return table
