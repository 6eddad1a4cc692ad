"""The base class of all rules, and that of the built-in ones, whose arithmetic is compiled."""

import math
from typing import ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

from .._engine.jit import Array, inner, kernel
from .._engine.state import Kernels, PerExpert, Scalars
from .._input.parameters import as_copies, check_number

State = TypeVar("State")


class Rule(BaseEstimator, Generic[State]):
    """Base class for a rule of your own, in plain NumPy.

    A rule is three functions of a state, which is best kept as a dict of arrays. The rule object
    holds only constants. Name them in ``__init__``, as for any scikit-learn estimator, and a grid
    search can reach them as ``rule__NAME``. Missing forecasts, the loss bound and linearised losses
    are all dealt with before the rule sees a round.

    Attributes
    ----------
    needs_bound : bool, default=True
        If True, the rule sees losses in [0, 1]. Under the adaptive bound they are divided by the
        widest spread so far, where a round's spread is its largest loss minus its smallest. Set it
        to False in a rule that finds its own scale. Without a fixed bound, that rule sees each loss
        minus the least loss of the round.

    Examples
    --------
    >>> import numpy as np
    >>> from skaggregate import play
    >>> from skaggregate.rules import Rule
    >>> class ConstantRate(Rule):
    ...     def __init__(self, rate=1.0):
    ...         self.rate = rate
    ...     def start(self, prior):
    ...         return {"score": np.log(prior)}
    ...     def update(self, state, losses):
    ...         return {"score": state["score"] - self.rate * losses}
    ...     def weights(self, state):
    ...         return np.exp(state["score"] - state["score"].max())
    >>> play([[0.0, 1.0]], ConstantRate(np.log(3))).final_weights
    array([0.75, 0.25])
    """

    needs_bound = True
    _linearizes_itself = False  # wherever the loss has a gradient and no number bounds it

    def start(self, prior: Array) -> State:
        """Return the state before any round.

        Parameters
        ----------
        prior : ndarray of shape (n_experts,)
            The starting weights, scaled so that the least is 1.

        Returns
        -------
        state : object
            Anything but None that can be copied and pickled.

        Examples
        --------
        >>> import numpy as np
        >>> from skaggregate.rules import Hedge
        >>> Hedge().weights(Hedge().start(np.array([3.0, 1.0])))
        array([0.75, 0.25])
        """
        raise NotImplementedError(f"{type(self).__name__} must define start(prior).")

    def update(self, state: State, losses: Array) -> State:
        """Return the state after one more round.

        Parameters
        ----------
        state : object
            The state so far. The method may change it in place.
        losses : ndarray of shape (n_experts,)
            Each expert's loss in this round.

        Returns
        -------
        state : object

        Examples
        --------
        >>> import numpy as np
        >>> from skaggregate.rules import Hedge
        >>> rule = Hedge()
        >>> state = rule.update(rule.start(np.ones(2)), np.array([0.0, 1.0]))
        >>> rule.weights(state).round(2)
        array([0.64, 0.36])
        """
        raise NotImplementedError(f"{type(self).__name__} must define update(state, losses).")

    def weights(self, state: State) -> Array:
        """Return the weights to play in the next round.

        Parameters
        ----------
        state : object
            The state so far.

        Returns
        -------
        ndarray of shape (n_experts,)
            Numbers that are not negative and not all 0. They need not sum to 1.

        Examples
        --------
        >>> import numpy as np
        >>> from skaggregate.rules import Hedge
        >>> Hedge().weights(Hedge().start(np.ones(2)))
        array([0.5, 0.5])
        """
        raise NotImplementedError(f"{type(self).__name__} must define weights(state).")

    def resize(self, state: State, kept: NDArray[np.intp], weights: Array) -> State:
        """Return the state after an expert has been added or removed.

        Only ``add_expert`` and ``remove_expert`` call it, and only on a rule of your own.

        Parameters
        ----------
        state : object
            The state so far.
        kept : ndarray of int
            The positions of the experts that stay.
        weights : ndarray
            What the rule should now play. It has an entry for each expert in `kept`, and then one
            for the newcomer if there is one.

        Returns
        -------
        state : object

        Examples
        --------
        >>> import numpy as np
        >>> from skaggregate import OnlineExpertAggregator
        >>> from skaggregate.rules import Rule
        >>> class Halving(Rule):
        ...     def start(self, prior):
        ...         return prior
        ...     def update(self, state, losses):
        ...         return state * 0.5**losses
        ...     def weights(self, state):
        ...         return state
        ...     def resize(self, state, kept, weights):
        ...         return weights
        >>> agg = OnlineExpertAggregator(rule=Halving()).fit([[0.0, 1.0, 1.0]], [0.0])
        >>> agg.remove_expert("x2").weights_.round(2)
        array([0.67, 0.33])
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define resize(state, kept, weights) "
            "before experts can be added or removed."
        )


class CompiledRule(Rule[dict[str, Array]]):
    """A rule whose arithmetic is three kernels, on a state that two views name.

    The state starts at 0, but for the constants and what `_prepare` sets.
    """

    _kernels: ClassVar[Kernels]
    _rows: ClassVar[type[PerExpert]] = PerExpert
    _scalars: ClassVar[type[Scalars]] = Scalars

    def _constants(self) -> dict[str, float]:
        """Check the parameters, and return them under their names among the scalars."""
        return {}

    def _optional(self, name: str, below: float = math.inf) -> float:
        """A positive constant, or 0 for None, which leaves the rule to choose it."""
        value = getattr(self, name)
        return 0.0 if value is None else check_number(name, value, above=0, below=below)

    def _prepare(self, table: Array, scalars: Array) -> None:
        """Set any starting state that is not 0."""

    def _adopt(self, table: Array, scalars: Array, log_target: Array, added: bool) -> None:
        """After the pool changed, move the state so that it plays exp(log_target), or nearly.

        A newcomer is the last column, and starts with the weighted mean of every row.
        """
        raise NotImplementedError

    def _miss(self, table: Array, scalars: Array, log_target: Array) -> Array:
        """How far the logs of the weights now lie above the target, up to a constant."""
        logs = np.empty(len(log_target))
        self._kernels.weigh(table, scalars)  # the rates depend on the pool
        self._kernels.log_weights(table, scalars, np.ones(len(logs)), logs)
        return logs - log_target

    def _new_state(self, copies: Array, fixed_bound: bool) -> tuple[Array, Array]:
        table, scalars = blank_state(copies, fixed_bound, self._rows, self._scalars)
        for name, value in self._constants().items():
            setattr(self._scalars(scalars), name, value)
        self._prepare(table, scalars)
        self._kernels.weigh(table, scalars)
        return table, scalars

    def start(self, prior: Array) -> dict[str, Array]:
        copies = np.asarray(prior, dtype=float)
        table, scalars = self._new_state(copies / copies.min(), fixed_bound=True)
        return {"table": table, "scalars": scalars}

    def update(self, state: dict[str, Array], losses: Array) -> dict[str, Array]:
        table = state["table"].copy()
        scalars = state["scalars"].copy()
        experts, s = PerExpert(table), Scalars(scalars)
        experts.seen = losses
        if not np.isfinite(experts.seen).all():
            raise ValueError(f"Losses must be finite, got {losses}.")
        s.elapsed += 1
        s.n_rounds += 1
        self._kernels.update(table, scalars)
        self._kernels.weigh(table, scalars)
        return {"table": table, "scalars": scalars}

    def weights(self, state: dict[str, Array]) -> Array:
        return np.minimum(PerExpert(state["table"]).weights, 1.0)


class ExponentialRows(PerExpert):
    behind: Array  # L, the expert's total loss, minus the least such total


class ExponentialWeights(CompiledRule):
    """A rule that plays ``softmax(-η L)``, or a mixture of that at several rates."""

    _rows: ClassVar[type[PerExpert]] = ExponentialRows
    _rates: ClassVar[tuple[str, ...]] = ("eta",)  # their names among the scalars

    def _adopt(self, table: Array, scalars: Array, log_target: Array, added: bool) -> None:
        # Move the totals until they fit. A rate may depend on them, so it takes several steps.
        experts, s = ExponentialRows(table), self._scalars(scalars)
        for _ in range(500):
            experts.behind -= experts.behind.min()
            miss = self._miss(table, scalars, log_target)
            miss -= miss[np.argmax(log_target)]
            rate = max(getattr(s, name) for name in self._rates)
            if not 0 < rate < math.inf or (np.abs(miss) <= 1e-13 * (1 + np.abs(log_target))).all():
                break
            experts.behind += miss / rate
        experts.behind -= experts.behind.min()


def runs_compiled(rule: Rule) -> bool:
    """Whether the kernels are the whole rule, and no subclass has changed a step."""
    steps = "start", "update", "weights"
    return all(getattr(type(rule), step) is getattr(CompiledRule, step) for step in steps)


def blank_state(
    copies: Array,
    fixed_bound: bool,
    rows: type[PerExpert] = PerExpert,
    scalars: type[Scalars] = Scalars,
) -> tuple[Array, Array]:
    experts = rows(np.zeros((rows.size, len(copies))))
    experts.copies = copies
    experts.weights = copies / copies.sum()
    s = scalars(np.zeros(scalars.size))
    s.log_n = math.log(copies.sum())
    s.widest = float(fixed_bound)
    return experts.array, s.array


def set_prior(table: Array, scalars: Array, prior: Array) -> None:
    """Replace the prior mid-stream. Among tied leaders, nothing else can move the weights."""
    experts, s = PerExpert(table), Scalars(scalars)
    experts.copies = as_copies(prior)
    s.log_n = math.log(experts.copies.sum())


@kernel()
def logs_of_weights(table: Array, scalars: Array, present: Array, out: Array) -> None:
    """The `log_weights` of a rule that knows no more of them than the weights themselves."""
    for i in range(out.size):
        out[i] = math.log(PerExpert(table).weights[i])


@inner()
def log_pool_size(log_n: float) -> float:
    """ln N, but not 0 for a lone expert: a rate of 0 could not be divided by."""
    return max(log_n, math.log(2.0))


@inner()
def loss_span(widest: float) -> float:
    """The width of the losses that a rule sees. The adaptive bound makes its first one 1."""
    return math.sqrt(widest) if widest > 0 else 1.0
