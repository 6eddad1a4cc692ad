"""Comparisons that hold however often you look: of two experts, and of all pairs at once.

A `Tally` keeps the running sums that decide between two experts. Its evidence is the
gamma-exponential mixture of Howard et al. (arXiv:1810.08240), in units of the bound. For terms of
at least -1, let S be their sum less its conditional expectation, and V the sum of their squares.
Then exp(λS - ψ(λ)V), with ψ(λ) = -ln(1 - λ) - λ, is a supermartingale for each λ in [0, 1), and so
is a mixture over λ. It ever reaches 1 / risk with probability at most `risk`. This is Theorem 2 of
Choe and Ramdas (arXiv:2110.00115) with the squares centred on 0, where they centre on the running
mean. That halves the scale they need, and leaves only plain sums to keep.

A `Contest` tallies every pair, and says who is still in the running. That is the set of weakly
superior models of Arnold et al. (arXiv:2404.18678), with the risk split over the ordered pairs. The
handling of sleepers and of newcomers is our own.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import gammainc, gammaln

from .._engine.jit import Array

# Makes a 95% interval tightest near V = 10, which is the default of Choe and Ramdas's code.
RHO = 10 / (2 * math.log(20) + math.log(1 + 2 * math.log(20)))
# Without a bound on the loss, the data must supply a scale. These two guards are our own.
FEWEST_ROWS = 10
_HEADROOM = 3
# The share of the risk that is held back, so that the level covers experts who are added later.
_RESERVE = 0.1
_BLOCK_CELLS = 2**15
_MOST_EXPERTS = 5000  # whose pairs take gigabytes

# The quantities of `sums`, of `norms` and of `peaks`.
_N_ROWS, _DIFFERENCE, _LEVEL = range(3)
_DIFFERENCE_NORM, _LEVEL_NORM = range(2)
_LARGEST_LEAD, _LARGEST_DEFICIT = range(2)


def _log_integral(shape: Array | float, rate: Array | float) -> Array:
    """Of u ** (shape - 1) * exp(rate * (1 - u)) over u = 1 - λ in (0, 1]."""
    return gammaln(shape) + np.log(gammainc(shape, rate)) - shape * np.log(rate) + rate


def log_evidence(total: Array, squares: Array) -> Array:
    """The log of the mixture, at S = `total` (0 or more) and V = `squares`."""
    return _log_integral(squares + RHO, total + squares + RHO) - _log_integral(RHO, RHO)


def boundary(squares: Array, risk: float) -> Array:
    """The S at which the mixture reaches 1 / risk."""
    goal = -math.log(risk)
    low = np.zeros_like(squares)
    high = np.sqrt(squares + RHO)
    while (short := log_evidence(high, squares) < goal).any():
        low = np.where(short, high, low)
        high = np.where(short, 2 * high, high)
    for _ in range(44):
        middle = (low + high) / 2
        short = log_evidence(middle, squares) < goal
        low = np.where(short, middle, low)
        high = np.where(short, high, middle)
    return high


def declared_top_weight(own_bound: float | None, loss_bound: float | None) -> float:
    """The largest sample weight that a `loss_bound` above the loss's own foretells, or 0."""
    if own_bound and loss_bound and loss_bound > own_bound:
        return loss_bound / own_bound
    return 0.0


class Tally(NamedTuple):
    """Each array has its quantities on the last axis but one, and the pairs on the last.

    A row's difference is the first expert's loss minus the second's, and its level their mean.
    """

    sums: Array  # of 1, the difference and the level
    norms: Array  # of the difference and the level: roots of sums of squares, safe in any units
    peaks: Array  # of minus the difference and of the difference, and at least 0

    @classmethod
    def empty(cls, n_pairs: int) -> "Tally":
        return cls(np.zeros((3, n_pairs)), np.zeros((2, n_pairs)), np.zeros((2, n_pairs)))

    @classmethod
    def of_each_row(cls, first: Array, second: Array) -> "Tally":
        """From two (rows × pairs) arrays of losses, with NaN where asleep."""
        terms = np.empty((len(first), 3, first.shape[1]))
        terms[:, _N_ROWS] = 1.0
        terms[:, _DIFFERENCE] = first - second
        terms[:, _LEVEL] = first / 2 + second / 2
        differences = terms[:, _DIFFERENCE, None]  # not a copy, so it is cleared too
        np.copyto(terms, 0.0, where=np.isnan(differences))
        return cls(
            sums=terms,
            norms=terms[:, _DIFFERENCE:],
            peaks=np.maximum(differences * [[-1.0], [1.0]], 0.0),
        )

    def running(self) -> "Tally":
        """From a tally of each row, the tally up to each row."""
        return Tally(*(join.accumulate(rows) for join, rows in self._with_joins()))

    def plus(self, rows: "Tally") -> "Tally":
        """Rows are taken up one by one, so that how they were chunked changes no bit."""
        joined = zip(self._with_joins(), rows, strict=True)
        return Tally(*(join.reduce(np.vstack([old[None], new])) for (join, old), new in joined))

    def _with_joins(self) -> list[tuple[np.ufunc, Array]]:
        return [(np.add, self.sums), (np.hypot, self.norms), (np.maximum, self.peaks)]

    @property
    def total(self) -> Array:
        return self.sums[..., _DIFFERENCE, :]

    def log_evidence(self, bound: float | None) -> Array:
        """That the expected total has the sign of the observed one."""
        lead = self.peaks[..., _LARGEST_LEAD, :]
        deficit = self.peaks[..., _LARGEST_DEFICIT, :]
        setback = np.where(self.total > 0, lead, deficit)
        scale, squares = self._standardised(bound, setback)
        return log_evidence(np.abs(self.total) / scale, squares)

    def margins(self, bound: float | None, risk: float) -> Array:
        """How far below the total its expectation can lie, and how far above, each at this risk."""
        scale, squares = self._standardised(bound, np.moveaxis(self.peaks, -2, 0))
        return scale * boundary(squares, risk)

    def _standardised(self, bound: float | None, setback: Array) -> tuple[Array, Array]:
        """The largest setback to allow for, and the sum of squares in that unit.

        A limit on one side needs a bound only on the differences that pull towards it, of which
        `setback` is the largest so far. With no bound we allow for a multiple of that, or of the
        losses' own deviation, since experts that have agreed so far may yet differ by as much as a
        loss varies. The scale is infinite while the data show none.
        """
        count = self.sums[..., _N_ROWS, :]
        norm = self.norms[..., _DIFFERENCE_NORM, :]
        with np.errstate(all="ignore"):
            if bound is None:
                mean = self.sums[..., _LEVEL, :] / count
                root = self.norms[..., _LEVEL_NORM, :] / np.sqrt(count)
                deviation = root * np.sqrt(np.fmax(1 - (mean / root) ** 2, 0))
                scale = np.fmax(_HEADROOM * np.fmax(setback, deviation), norm / np.sqrt(count))
                scale = np.where(count < FEWEST_ROWS, 0, scale)
            else:
                scale = np.maximum(setback, bound)
            scale = np.where(scale > 0, scale, np.inf)
            return scale, np.nan_to_num(norm / scale) ** 2


@lru_cache(maxsize=4)
def _pairs(n_experts: int) -> tuple[np.ndarray, ...]:
    """In an order in which a new last expert's pairs come last."""
    return np.tril_indices(n_experts, -1)


@dataclass(frozen=True, slots=True)
class Contest:
    """It takes O(N²) memory, and as much time for each row. No method changes it."""

    n_experts: int
    tally: Tally
    shares: Array  # of the risk, for each side of each pair. They are never raised.
    n_newcomers: int = 0
    heaviest: float = 0.0  # the largest weight of a row so far

    @classmethod
    def start(cls, n_experts: int) -> "Contest":
        if n_experts > _MOST_EXPERTS:
            raise ValueError(
                f"confidence follows every pair of experts, so it takes at most {_MOST_EXPERTS:,} "
                f"experts, got {n_experts:,}. Set confidence=None."
            )
        n_pairs = n_experts * (n_experts - 1) // 2
        shares = np.full(n_pairs, (1 - _RESERVE) / max(2 * n_pairs, 1))
        return cls(n_experts, Tally.empty(n_pairs), shares)

    def after(self, losses: Array, weights: Array | None = None) -> "Contest":
        """With (rows × experts) losses, NaN where asleep. A weight scales a row, and 0 skips it."""
        if weights is None:
            heaviest = float(not np.isnan(losses).all())
        else:
            counted = (weights > 0) & ~np.isnan(losses).all(axis=1)
            losses = (losses * weights[:, None])[counted]
            heaviest = float(weights[counted].max(initial=0))
        first, second = _pairs(self.n_experts)
        tally = self.tally
        block_size = max(_BLOCK_CELLS // max(len(first), 1), 1)
        with np.errstate(over="ignore", invalid="ignore"):  # such a pair is never told apart
            for start in range(0, len(losses), block_size):
                block = losses[start : start + block_size]
                tally = tally.plus(Tally.of_each_row(block[:, first], block[:, second]))
        heaviest = max(self.heaviest, heaviest)
        return Contest(self.n_experts, tally, self.shares, self.n_newcomers, heaviest)

    def with_newcomer(self, before_last: bool = False) -> "Contest":
        """The newcomer comes last, or just before an expert that must stay last, as a stack."""
        if not self.heaviest:  # nothing was seen, so no risk was spent
            return Contest.start(self.n_experts + 1)
        n_rivals = self.n_experts
        k = self.n_newcomers + 1
        share = _RESERVE / (k * (k + 1))  # over all k, these add up to the reserve
        tally = Tally(*map(np.hstack, zip(self.tally, Tally.empty(n_rivals), strict=True)))
        shares = np.append(self.shares, np.full(n_rivals, share / (2 * n_rivals)))
        if before_last:
            # The two trade their runs of pairs. Their own pair is empty, so it needs no new sign.
            n_old = len(self.shares)
            run = np.arange(n_old - (n_rivals - 1), n_old)
            order = np.arange(len(shares))
            order[run] = run + len(run)
            order[run + len(run)] = run
            tally = Tally(*(part.take(order, axis=1) for part in tally))
            shares = shares[order]
        return Contest(n_rivals + 1, tally, shares, n_newcomers=k, heaviest=self.heaviest)

    def without(self, position: int) -> "Contest":
        first, second = _pairs(self.n_experts)
        kept = (first != position) & (second != position)
        tally = Tally(*(part.compress(kept, axis=1) for part in self.tally))
        return replace(self, n_experts=self.n_experts - 1, tally=tally, shares=self.shares[kept])

    def contenders(
        self, confidence: float, bound: float | None, top_weight: float = 0.0
    ) -> np.ndarray:
        """A mask of the experts not shown to be worse than another. It is never all False.

        `top_weight` is the largest weight that a row may yet have, if that is known.
        """
        with np.errstate(invalid="ignore"):
            evidence = self.tally.log_evidence(bound and bound * max(self.heaviest, top_weight))
        shown = evidence >= -np.log((1 - confidence) * self.shares)
        first, second = (side[shown] for side in _pairs(self.n_experts))
        first_lost = self.tally.total[shown] > 0
        losers = np.where(first_lost, first, second)
        winners = np.where(first_lost, second, first)
        # Sleepers meet on different rows, so they can beat one another in a circle. A circle
        # stays until one of its members is beaten from outside it.
        circles = np.arange(self.n_experts)
        if np.isin(winners, losers).any():
            beats = np.zeros((self.n_experts, self.n_experts), dtype=bool)
            beats[winners, losers] = True
            _, circles = connected_components(beats, connection="strong")
        return ~np.isin(circles, circles[losers][circles[losers] != circles[winners]])

    def dump(self) -> dict[str, Any]:
        """Plain values and arrays, for a pickle."""
        rest = "n_experts", "shares", "n_newcomers", "heaviest"
        return {"tally": self.tally._asdict()} | {name: getattr(self, name) for name in rest}

    @classmethod
    def load(cls, saved: dict[str, Any]) -> "Contest":
        fields = dict(saved)
        return cls(tally=Tally(**fields.pop("tally")), **fields)
