"""Real models on a mixture of real data sets."""

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
from sklearn.base import clone, is_classifier

from .._aggregator.estimator import OnlineExpertAggregator
from .._aggregator.learning import report
from .._aggregator.stream import Rounds, Schema
from .._engine.jit import Array
from .._game.game import blocks
from .._game.standings import Standings
from .._input.order import warn_if_y_is_reordered
from .._input.parameters import check_count, count_copies
from .._input.table import count_rows, take_rows
from .._stack.features import FeatureColumns
from .._types import Features, Values
from ..oracles._best import read_hindsight
from ..oracles._hindsight import Hindsight
from ..rules import Rule
from ._choosers import ChooserLike, Indices, Weights, choose_sources, resolve_chooser
from ._scenario import Scenario, check_seed

Source: TypeAlias = tuple[Features, Values]


class MixtureOfSources(Scenario):
    """Fitted experts on K sources of (X, y), of which a chooser picks one each round.

    The round's row is drawn from that source with replacement, so `mean_losses` are the sources'
    exact means. The experts forecast each source up front. A run then plays those forecasts
    one row at a time, as a fresh :class:`~skaggregate.OnlineExpertAggregator` would.

    :meth:`run` and :func:`sweep` report two regrets. ``regret`` is the paper's, of a player who
    draws an expert by weight. ``prediction_regret`` is the aggregator's ``regret_``, of its
    combined predictions; it is negative when the blend beats every expert.

    With ``stack=True`` the stack learns afresh in each run, from the rows of X too. It has no fixed
    mean losses, so it is not among `expert_names`, and both regrets are against the best of the
    others.

    Parameters
    ----------
    aggregator : OnlineExpertAggregator
        Supplies the frozen experts, the loss and the other settings. Its rule is replaced by the
        one being run. It is not changed.
    sources : sequence or dict of (X, y)
        They may differ in length. Every expert must forecast every row.
    chooser : {"iid", "round-robin", "regimes", "adversary"} or Chooser, default="iid"
        How each round's source is picked.

    Attributes
    ----------
    mean_losses : ndarray of shape (K, N)
        Pass it to :func:`skaggregate.theory.effective_experts`.
    expert_names : list of str
        The experts' names, in the order of the columns.
    n_experts, n_sources : int
        N and K. Here N does not count a prior's copies.

    Examples
    --------
    >>> from skaggregate import OnlineExpertAggregator
    >>> from skaggregate.simulate import MixtureOfSources
    >>> experts = {"rising": lambda X: X, "falling": lambda X: [-x for x in X]}
    >>> sources = [([1, 2], [1, 2]), ([1, 2], [-1, -2])]
    >>> mixture = MixtureOfSources(OnlineExpertAggregator(experts), sources, "adversary")
    >>> mixture.mean_losses
    array([[ 0., 10.],
           [10.,  0.]])
    >>> mixture.run("meta-care", 100).columns.tolist()
    ['n_rounds', 'regret', 'prediction_regret']
    """

    prior: Array

    def __init__(
        self,
        aggregator: OnlineExpertAggregator,
        sources: Sequence[Source] | Mapping[Hashable, Source],
        chooser: ChooserLike = "iid",
    ) -> None:
        if not isinstance(aggregator, OnlineExpertAggregator):
            raise TypeError(f"aggregator must be an OnlineExpertAggregator, got {aggregator!r}.")
        if aggregator.expert_training != "frozen":
            raise ValueError(
                "A mixture needs expert_training='frozen': experts that learn have no fixed means."
            )
        if aggregator.budget is not None:
            raise ValueError("A mixture needs budget=None: every expert must forecast every row.")
        self.chooser = resolve_chooser(chooser)
        self.reads_weights = self.chooser.reads_weights
        named = _name_sources(sources)
        self._sources = list(named.values())
        self._outcomes = [np.asarray(y) for _, y in self._sources]

        # One row settles the names and the classes, so that all sources' forecasts line up.
        classifies = is_classifier(aggregator)
        labels = None
        if classifies:
            labels = np.unique(np.concatenate(self._outcomes))
        first = (take_rows(part, slice(1)) for part in self._sources[0])
        probe = clone(aggregator).partial_fit(*first, classes=labels)
        self.expert_names = list(probe._started().given_names)
        self.n_experts = len(self.expert_names)
        self.n_sources = len(named)
        self.prior = count_copies(aggregator.prior, self.expert_names)
        self._classes = probe.classes_ if classifies else None
        self._forecasts = [
            _forecast(probe, name, X)[:, : self.n_experts] for name, (X, _) in named.items()
        ]
        self._stacks_on_features = bool(aggregator.stack) and aggregator.experts is not None

        # Without the models, a job is cheap to send to a worker.
        loss = "brier" if classifies and aggregator.loss == "auto" else aggregator.loss
        self._template = clone(aggregator).set_params(
            experts=None, loss=loss, prior=self.prior, n_jobs=None, on_error="raise"
        )
        plain = clone(self._template).set_params(stack=False, stack_features="auto")
        self.mean_losses = np.array(
            [
                clone(plain).partial_fit(forecasts, y, self._classes).cumulative_losses_ / len(y)
                for forecasts, y in zip(self._forecasts, self._outcomes, strict=True)
            ]
        )

    def stream(
        self, n_rounds: int, seed: int = 0, aggregator: OnlineExpertAggregator | None = None
    ) -> Iterator[tuple[int, Features, np.ndarray]]:
        """Yield the rounds one at a time, for a loop of your own.

        Parameters
        ----------
        n_rounds : int
            The number of rounds.
        seed : int, default=0
            Seeds the random draws.
        aggregator : OnlineExpertAggregator, default=None
            The one that your loop updates. Only a chooser that reads the weights needs it.

        Yields
        ------
        source : int
            The position of the round's source.
        X, y : array-like
            A single row of that source.

        Examples
        --------
        >>> from skaggregate import OnlineExpertAggregator
        >>> from skaggregate.simulate import MixtureOfSources
        >>> agg = OnlineExpertAggregator()
        >>> mixture = MixtureOfSources(agg, [([[0, 1]], [0]), ([[0, 1]], [1])], "adversary")
        >>> for source, X, y in mixture.stream(3, aggregator=agg):
        ...     print(source, agg.partial_fit(X, y).weights_.round(2))
        0 [0.74 0.26]
        1 [0.5 0.5]
        0 [0.68 0.32]
        """
        if self.reads_weights and aggregator is None:
            raise ValueError("This chooser reads the weights, so stream needs the aggregator.")
        n_rounds = check_count("n_rounds", n_rounds, least=1)
        start = self._first_weights()
        picks = self._picks(
            n_rounds, check_seed(seed), lambda: getattr(aggregator, "weights_", start)
        )
        return (
            (source, take_rows(self._sources[source][0], row), self._outcomes[source][row])
            for source, row in picks
        )

    def draw(self, rounds: Indices, rng: np.random.Generator, weights: Weights) -> Array:
        chance, positions = rng.random((len(rounds), 2)).T
        sources = choose_sources(self.chooser, rounds, chance, np.array(self.mean_losses), weights)
        lengths = np.diff(self._starts)
        rows = self._starts[sources] + (positions * lengths[sources]).astype(np.intp)
        return self._all_rows.losses[rows]

    @cached_property
    def _all_rows(self) -> Hindsight:
        """The forecasts and outcomes of all sources, one source after another."""
        forecasts = np.concatenate(self._forecasts)
        y = np.concatenate(self._outcomes)
        return read_hindsight(forecasts, y, self._template.loss, self._classes)

    @property
    def _starts(self) -> Indices:
        """Where each source begins among all the rows, and where the last one ends."""
        return np.cumsum([0, *map(len, self._outcomes)])

    def _first_weights(self) -> Array:
        return self.prior / self.prior.sum()

    def _without_stack(self, weights: Array) -> Array:
        if len(weights) == self.n_experts:
            return weights
        others = weights[: self.n_experts]
        if not others.any():
            return self._first_weights()
        return others / others.sum()

    def _picks(
        self, n_rounds: int, seed: int, read_weights: Callable[[], Array]
    ) -> Iterator[tuple[int, slice]]:
        chooser = copy.deepcopy(self.chooser)
        rng = np.random.default_rng(seed)
        means = np.array(self.mean_losses)
        for block in blocks(n_rounds, 2):
            rounds = np.arange(block.start, block.stop)
            chance, positions = rng.random((len(rounds), 2)).T
            if not self.reads_weights:
                chosen = choose_sources(chooser, rounds, chance, means, None)
            for i, position in enumerate(positions.tolist()):
                if self.reads_weights:
                    now = slice(i, i + 1)
                    weights = self._without_stack(read_weights())
                    source = choose_sources(chooser, rounds[now], chance[now], means, weights)[0]
                else:
                    source = chosen[i]
                row = int(position * len(self._outcomes[source]))
                yield int(source), slice(row, row + 1)

    def _measure(self, rule: Rule, checkpoints: Indices, seed: int) -> dict[str, Array]:
        past = self._all_rows
        aggregator = clone(self._template)
        aggregator.set_params(rule=rule, stack_features="auto", confidence=None)
        if aggregator.random_state is None:  # combine="sample" must repeat too
            aggregator.set_params(random_state=seed % 2**32)
        start = aggregator._current(None, past.names)
        stream = start.draft()
        features = np.empty((len(past.outcomes), 0))
        if aggregator.stack:
            setting = self._template.stack_features if self._stacks_on_features else None
            columns = FeatureColumns.choose(setting, self._sources[0][0])
            features = np.concatenate([columns.read(X, len(y)) for X, y in self._sources])
            stream.schema = Schema(classes=self._classes, n_outputs=past.outcomes.shape[1])
            stream.prepare_stack(columns)

        starts = self._starts.tolist()
        picks = self._picks(checkpoints[-1], seed, lambda: stream.game.weights)
        regrets = np.empty((2, len(checkpoints)))
        for k, n_rounds in enumerate(np.diff(checkpoints, prepend=0)):
            for source, row in islice(picks, n_rounds):
                row = slice(starts[source] + row.start, starts[source] + row.stop)
                stream.learn(Rounds(past.forecasts[row], features[row]), past.outcomes[row])
            standings = Standings(stream.game)
            least = standings.cumulative_losses[: self.n_experts].min()
            regrets[:, k] = standings.mixed_loss - least, standings.our_loss - least
        report(start, stream, checkpoints[-1])
        return {"regret": regrets[0], "prediction_regret": regrets[1]}


def _name_sources(sources: Any) -> dict[Any, tuple[Any, Any]]:
    named = dict(sources) if isinstance(sources, Mapping) else dict(enumerate(sources))
    if not named:
        raise ValueError("sources must hold at least one pair (X, y).")
    for name, pair in named.items():
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise ValueError(f"Source {name!r} must be a pair (X, y), got a {type(pair).__name__}.")
        n_rows, n_outcomes = map(count_rows, pair)
        if not n_rows or n_rows != n_outcomes:
            raise ValueError(
                f"Source {name!r} needs one or more rows and an outcome for each, but X has "
                f"{n_rows} rows and y has {n_outcomes}."
            )
        warn_if_y_is_reordered(*pair)
    return named


def _forecast(aggregator: OnlineExpertAggregator, source: Any, X: Any) -> Array:
    forecasts = aggregator.predict_experts(X)
    if not np.isfinite(forecasts).all():
        row, expert = np.argwhere(~np.isfinite(forecasts))[0, :2]
        raise ValueError(
            f"Expert {aggregator.expert_names_[expert]!r} has no finite forecast for row {row} of "
            f"source {source!r}, so it has no mean loss there."
        )
    return forecasts
