"""What a backtest issued, and how it scores."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from .._aggregator.estimator import OnlineExpertAggregator
from .._confidence.intervals import (
    compare_losses,
    comparison_history,
    declared_top_weight,
    warn_of_infinite_intervals,
)
from .._engine.jit import Array
from .._game.scoring import Scorer
from .._input.labels import likeliest_labels
from .._input.parameters import check_count
from .._saving import check_format, pack, unpack
from ..exceptions import _warn
from ..oracles import _best
from ..oracles._best import OracleResult
from ..oracles._hindsight import Hindsight
from .guarantee import Guarantee

_FORMAT = 3
_BLENDS = {"best convex blend": True, "best linear blend": False}


@dataclass(frozen=True, eq=False, repr=False)
class BacktestResult:
    """What :func:`backtest` returns.

    Attributes
    ----------
    predictions : ndarray of shape (n_rows,) or (n_rows, n_outputs)
        Values or labels, as they were issued. Where every expert was asleep, or not trained yet,
        there is NaN, or None among labels that are not numbers.
    probabilities : ndarray of shape (n_rows, n_classes) or None
        For classification, in the order of ``estimator.classes_``.
    weights : DataFrame of shape (n_rows, n_experts)
        The weights behind each prediction, on X's index. A sleeper has 0, unless all sleep.
    estimator : OnlineExpertAggregator
        The clone, which has learned from every row and can carry on. Its own ``regret_`` is that
        of a stream with no delay; :meth:`summary` scores what was issued.

    Examples
    --------
    >>> from skaggregate import OnlineExpertAggregator, backtest
    >>> result = backtest(OnlineExpertAggregator(), [[1.0, 3.0], [2.0, 4.0]], [1.0, 2.0])
    >>> result.weights.round(2)
         x0    x1
    0  0.50  0.50
    1  0.74  0.26
    """

    predictions: np.ndarray
    probabilities: Array | None
    weights: pd.DataFrame
    estimator: OnlineExpertAggregator
    _hindsight: Hindsight = field(kw_only=True)
    _issued: Array = field(kw_only=True)
    _guarantee: Guarantee = field(kw_only=True)
    # The first release did not save these, so its results take the defaults.
    _block_size: int = field(default=1, kw_only=True)
    _delay: int = field(default=0, kw_only=True)
    _contenders: np.ndarray | None = field(default=None, kw_only=True)

    @classmethod
    def _of(
        cls,
        estimator: OnlineExpertAggregator,
        weights: pd.DataFrame,
        forecasts: Array,
        issued: Array,
        outcomes: Array,
        sample_weight: Array | None,
        block_size: int,
        delay: int,
    ) -> Self:
        stream = estimator._started()
        scorer = stream.game.terms.scorer
        classes = stream.schema.classes
        assert scorer is not None
        probabilities = None
        if classes is not None:
            predictions = likeliest_labels(issued, classes)
            probabilities = issued.copy()
        elif stream.schema.n_outputs == 1:
            predictions = issued[:, 0].copy()
        else:
            predictions = issued.copy()
        if sample_weight is not None:
            sample_weight = sample_weight.copy()
        past = Hindsight(
            forecasts,
            outcomes,
            names=list(stream.game.names),
            scorer=scorer,
            sample_weight=sample_weight,
            has_stack=bool(estimator.stack),
        )
        if stream.contest:  # it steers nothing, so it can take all the rows at the end
            stream.contest = stream.contest.after(past.losses, sample_weight)
        return cls(
            predictions=predictions,
            probabilities=probabilities,
            weights=weights,
            estimator=estimator,
            _hindsight=past,
            _issued=issued,
            _guarantee=Guarantee.of(stream.game, delay == 0 and block_size == 1, sample_weight),
            _block_size=block_size,
            _delay=delay,
            _contenders=stream.contenders(),  # as of now, though the estimator may carry on
        )

    def __getstate__(self) -> dict[str, Any]:
        """Plain values and public classes only, so that the private ones are free to change."""
        past = self._hindsight
        state = vars(self) | {
            "_format_version": _FORMAT,
            "_hindsight": (past.forecasts, past.outcomes, past.names),
            "_sample_weight": past.sample_weight,
            "_has_stack": past.has_stack,
            "_loss": (past.scorer.loss, past.scorer.task),
            "_guarantee": vars(self._guarantee),
        }
        return pack(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(unpack(state))
        if "_format_version" in state:  # the first release pickled the objects themselves
            check_format("result", state.pop("_format_version"), _FORMAT)
            forecasts, outcomes, names = state["_hindsight"]
            state["_hindsight"] = Hindsight(
                forecasts,
                outcomes,
                names=names,
                scorer=Scorer.resolve(*state.pop("_loss")),
                sample_weight=state.pop("_sample_weight"),
                has_stack=state.pop("_has_stack", False),  # from format 3 on
            )
            state["_guarantee"] = Guarantee(**state["_guarantee"])
        vars(self).update(state)

    def __repr__(self) -> str:
        n_rows, n_experts = self.weights.shape
        return f"<{type(self).__name__} of {n_rows} rows and {n_experts} experts>"

    @property
    def forecasts(self) -> Array:
        """The experts' forecasts as issued, shaped as by ``predict_experts``; NaN where asleep."""
        stacked = self._hindsight.forecasts.transpose(0, 2, 1)
        if stacked.shape[2] == 1:
            return stacked[:, :, 0].copy()
        return stacked.copy()

    @property
    def losses(self) -> pd.DataFrame:
        """Each row's loss for the aggregate, the plain average and each expert; NaN if asleep.

        They are not multiplied by a sample weight, but are NaN where that is 0. The plain average
        is that of your own models, without a stack.
        """
        own = self._own_losses()
        values = np.column_stack([*own.values(), self._hindsight.losses])
        return pd.DataFrame(values, self.weights.index, [*own, *self._hindsight.names], copy=False)

    def oracles(self, n_switches: int = 5) -> dict[str, OracleResult]:
        """Return the :mod:`~skaggregate.oracles` that exist for this loss, by their summary label.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator, backtest
        >>> result = backtest(OnlineExpertAggregator(), [[0.0, 4.0], [1.0, 5.0]], [1.0, 2.0])
        >>> result.oracles()["best convex blend"].weights.round(6).tolist()
        [0.75, 0.25]
        """
        past = self._hindsight
        n_switches = check_count("n_switches", n_switches, least=0)
        if _best.why_undefined(past):
            return {}
        found = {"best expert": _best.best_sequence(past, 0)}
        for label, convex in _BLENDS.items():
            if not _best.why_undefined(past, convex=convex):
                found[label] = _best.best_blend(past, convex=convex)
        label = f"best with {n_switches} switch{'es' * (n_switches != 1)}"
        found[label] = _best.best_sequence(past, n_switches)
        return {self._unlike_experts(label): oracle for label, oracle in found.items()}

    def summary(self, *, n_switches: int = 5, oracles: bool = True) -> pd.DataFrame:
        """Score the aggregate beside the plain average, each expert and the oracles, in that order.

        Parameters
        ----------
        n_switches : int, default=5
            How often the best sequence of experts may change expert.
        oracles : bool, default=True
            Whether to solve for the oracles, which is most of the work. A blend that does not exist
            for the loss has no row, and the frame's ``attrs["undefined"]`` says why.

        Returns
        -------
        DataFrame
            ``mean_loss`` covers the same rows for all, so it is the column to rank by: a sleeper is
            charged as :mod:`skaggregate.oracles` describes. ``mean_loss_awake`` and ``regret`` (the
            aggregate's total loss minus this one's) cover only its ``rounds_awake``. If an expert
            has the name of another row, that row's label is put in brackets. If the estimator has a
            `confidence`, ``contender`` says which experts are among its ``contenders_``. With
            sample weights, the means and the regret are weighted, and the oracles minimise that.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator, backtest
        >>> forecasts, y = [[1.0, 3.0], [2.0, 4.0], [3.0, 1.0]], [1.0, 2.0, 2.0]
        >>> backtest(OnlineExpertAggregator(), forecasts, y).summary(n_switches=1).round(2)
                            mean_loss  mean_loss_awake  regret  rounds_awake
        aggregate                0.57             0.57    0.00             3
        plain average            0.67             0.67   -0.29             3
        x0                       0.33             0.33    0.71             3
        x1                       3.00             3.00   -7.29             3
        best expert              0.33             0.33    0.71             3
        best convex blend        0.22             0.22    1.04             3
        best linear blend        0.01             0.01    1.69             3
        best with 1 switch       0.33             0.33    0.71             3
        """
        past = self._hindsight
        own = self._own_losses()
        ours = next(iter(own.values()))
        found = self.oracles(n_switches) if oracles else {}
        tables = [tabulate(past, [label], losses[:, None], ours) for label, losses in own.items()]
        tables.append(tabulate(past, past.names, past.losses, ours, charges=past.charges))
        for label, best in found.items():
            tables.append(tabulate(past, [label], best.losses[:, None], ours))
        table = pd.concat(tables)
        if self._contenders is not None:
            table["contender"] = pd.Series(self._contenders, past.names, dtype="boolean")
        reasons = {label: _best.why_undefined(past, convex=c) for label, c in _BLENDS.items()}
        table.attrs["undefined"] = {label: why for label, why in reasons.items() if why}
        return table

    def compare(
        self, reference: str, confidence: float = 0.95, *, anytime: bool = True
    ) -> pd.DataFrame:
        """Say how far each column of :attr:`losses` lies above the reference, and how sure that is.

        It is :func:`skaggregate.compare`, given what the backtest knows. A block, or all that a
        combiner issued at one time, counts as one observation, as its rows may share their luck.
        A delay, or horizons that overlap, widen the intervals for the same reason.

        Parameters
        ----------
        reference : str
            "aggregate", "plain average", a combiner's "plain median", or an expert's name.
        confidence : float, default=0.95
            The level of each interval by itself.
        anytime : bool, default=True
            True gives intervals that hold however often you look. Their level is exact if the loss
            has a bound of its own, and `loss_bound` allows for any sample weights. False gives the
            narrower ones of Diebold and Mariano's test, for a single look.

        Returns
        -------
        DataFrame
            A row for each other column: ``difference`` (its mean loss minus the reference's, on
            the rows that both forecast), ``lower`` and ``upper``.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator, backtest
        >>> forecasts, y = [[0.9, 0.5], [0.2, 0.5]] * 200, [1, 0] * 200
        >>> result = backtest(OnlineExpertAggregator(loss="brier"), forecasts, y)
        >>> result.compare("x0").round(2)
                       difference  lower  upper
        aggregate            0.01  -0.01   0.02
        plain average        0.08   0.06   0.10
        x1                   0.22   0.18   0.27
        """
        table = self._comparison(reference, confidence, anytime=anytime)
        warn_of_infinite_intervals(table)
        return table

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """Say on one HTML page whether combining helped, and show the evidence.

        The page leads with the verdict of :meth:`compare` for a single look. Then come the scores,
        the loss and weights over time and, where they apply, the best and worst series, the
        horizons and calibration. It holds its own pictures and no script, so it opens offline. It
        needs matplotlib, which is the ``plot`` extra.

        Parameters
        ----------
        path : str, path-like or None, default=None
            A file to write the page to, in place of any that is there.

        Returns
        -------
        str
            The page, which a notebook shows.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator, backtest
        >>> result = backtest(OnlineExpertAggregator(), [[1.0, 3.0]] * 50, [1.0] * 50)
        >>> "Combining does not help" in result.report()
        True
        """
        from .._report.page import write_report  # it draws with `plot`, which imports this file

        return write_report(self, path)

    def _comparison(self, reference: str, confidence: float, *, anytime: bool) -> pd.DataFrame:
        return self._compare_by(partial(compare_losses, anytime=anytime), reference, confidence)

    def _comparison_history(self, reference: str, confidence: float) -> pd.DataFrame:
        return self._compare_by(comparison_history, reference, confidence)

    def _compare_by(
        self, method: Callable[..., pd.DataFrame], reference: str, confidence: float
    ) -> pd.DataFrame:
        if "_block_size" not in vars(self) and self._guarantee.obstacle:
            _warn(
                "This result was saved without its delay and block_size. If it had either, these "
                "intervals are too narrow: run the backtest again."
            )
        steps = np.arange(len(self.weights)) // self._block_size
        delay = math.ceil(self._delay / self._block_size)
        bound = self._hindsight.scorer.bound
        return method(
            self.losses,
            reference,
            confidence,
            bound,
            steps=steps,
            delay=delay,
            weights=self._hindsight.sample_weight,
            top_weight=declared_top_weight(bound, self._guarantee.loss_bound),
        )

    def _made(self) -> dict[str, Array]:
        """Our predictions and the plain ones, by their labels."""
        made = {"aggregate": self._issued, "plain average": self._hindsight.plain_average}
        return {self._unlike_experts(label): values for label, values in made.items()}

    def _own_losses(self) -> dict[str, Array]:
        score = self._hindsight.score
        return {label: score(values, f"the {label}") for label, values in self._made().items()}

    def _over_time(self, values: pd.DataFrame, *, are_losses: bool) -> pd.DataFrame:
        """Each row's losses or weights, as a history to draw."""
        sample_weight = self._hindsight.sample_weight
        if are_losses and sample_weight is not None:
            return values.mul(sample_weight, axis=0)
        return values

    def _unlike_experts(self, label: str) -> str:
        while label in self._hindsight.names:
            label = f"({label})"
        return label


def tabulate(
    past: Hindsight, labels: list[str], losses: Array, ours: Array, charges: Array | None = None
) -> pd.DataFrame:
    """Rows of a summary, from (rows × labels) losses. With `charges`, the mean is of those."""
    awake = ~np.isnan(losses)
    mean_loss_awake = past.mean_over_rows(losses, awake)
    mean_loss = mean_loss_awake
    if charges is not None:
        mean_loss = past.mean_over_rows(charges, ~np.isnan(ours[:, None]))
    mean_regret = past.mean_over_rows(ours[:, None] - losses, awake)
    columns = {
        "mean_loss": mean_loss,
        "mean_loss_awake": mean_loss_awake,
        "regret": past.weighted(awake).sum(axis=0) * mean_regret,
        "rounds_awake": awake.sum(axis=0),
    }
    return pd.DataFrame(columns, index=labels)
