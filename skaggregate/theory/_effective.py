"""Which experts are best under some mixture of the sources."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog

from .._engine.jit import Array
from .._input.parameters import count_copies
from .._input.table import as_floats, as_table, column_labels, name_columns
from .._saving import Saved
from .._types import Prior, Values

# The solver cannot tell a smaller gap from 0, relative to the expert's least shortfall on a source.
_RESOLUTION = 1e-9
_SOLVER_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_FLOAT_ERROR = 4 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class EffectiveExperts(Saved):
    """What :func:`effective_experts` returns.

    Attributes
    ----------
    indices : ndarray of int
        The positions of the effective experts, in order.
    gap : float
        The least positive entry of `gaps`, the paper's Δ0. Infinite if all experts are effective.
    gaps : ndarray of shape (N,)
        How far each expert trails the best under the mixture that suits it most, in the units of
        the losses. Exactly 0 for the effective ones.
    copies : ndarray of shape (N,) or None
        ``prior / min(prior)``: how many identical experts each stands for. None without a prior.

    Examples
    --------
    >>> from skaggregate.theory import effective_experts
    >>> effective_experts([[0.5, 0.25, 1.0]]).gaps
    array([0.25, 0.  , 0.75])
    """

    indices: NDArray[np.intp]
    gap: float
    gaps: Array
    copies: Array | None = None

    @property
    def n_experts(self) -> float:
        """The N that the bounds take: the number of experts, with a prior's copies counted.

        Examples
        --------
        >>> from skaggregate.theory import effective_experts
        >>> effective_experts([0.1, 0.1, 0.9], prior=[5, 1, 1]).n_experts
        7.0
        """
        if self.copies is None:
            return float(len(self.gaps))
        return float(self.copies.sum())

    @property
    def n_effective(self) -> float:
        """The N0 that the bounds take: the number of effective experts, with their copies.

        Examples
        --------
        >>> from skaggregate.theory import effective_experts
        >>> effective_experts([0.1, 0.1, 0.9], prior=[5, 1, 1]).n_effective
        6.0
        """
        if self.copies is None:
            return float(len(self.indices))
        return min(float(self.copies[self.indices].sum()), self.n_experts)  # despite rounding


def effective_experts(mean_losses: Values, *, prior: Prior | None = None) -> EffectiveExperts:
    """Find the experts that are best under some mixture of the sources, and the others' gap.

    These are the *effective* experts, and the paper's bounds depend on their number, not on the
    size of the pool. An expert can be effective without being the best on any one source.

    Expert i's gap is ``min over α of max over j of α · (μ_i - μ_j)``, where α mixes the sources
    and μ_i holds the expert's mean losses. It is found by a linear program, and the result does not
    depend on the units. A gap counts as 0 if it is within rounding of the means, or if it is less
    than 1e-9 times the smallest margin by which the expert trails on any one source.

    Parameters
    ----------
    mean_losses : array-like of shape (K, N) or (N,)
        Each source's mean loss for each expert. A 1-D array is a single source.
    prior : sequence or dict, default=None
        The prior that the rule plays with. It changes no gap, but both `n_experts` and
        `n_effective` of the result then count copies, as the bounds require.

    Returns
    -------
    EffectiveExperts
        Their positions and their number, and every expert's gap.

    Examples
    --------
    >>> from skaggregate.theory import effective_experts
    >>> result = effective_experts([[0, 1, 0.6], [1, 0, 0.6]])
    >>> result.indices, round(result.gap, 9)
    (array([0, 1]), 0.1)
    """
    means = as_floats(mean_losses, "mean_losses")
    if means.ndim not in (1, 2) or not means.size:
        raise ValueError(f"mean_losses must have shape (n_sources, n_experts), got {means.shape}.")
    means = np.atleast_2d(means)
    if not np.isfinite(means).all():
        source, expert = np.argwhere(~np.isfinite(means))[0]
        raise ValueError(
            f"mean_losses must be finite, but expert {expert} has {means[source, expert]} "
            f"on source {source}."
        )
    copies = None
    if prior is not None:
        labels = column_labels(as_table(mean_losses, "mean_losses"))
        copies = count_copies(prior, name_columns(labels, means.shape[1]))
    rivals = _undominated(means)
    gaps = np.array([_gap(own, rivals) for own in means.T])
    return EffectiveExperts(
        indices=np.flatnonzero(gaps == 0),
        gap=float(gaps[gaps > 0].min(initial=np.inf)),
        gaps=gaps,
        copies=copies,
    )


def _undominated(means: Array) -> Array:
    """The columns that can set the least loss. Dropping the rest keeps the programs small."""
    left = means[:, np.lexsort(means)]
    kept = []
    while left.size:
        kept.append(left[:, 0].copy())
        left = left[:, (left < left[:, :1]).any(axis=0)]
    return np.column_stack(kept)


def _gap(own: Array, rivals: Array) -> float:
    behind = own[:, None] - rivals
    shortfalls = behind.max(axis=1)
    if (shortfalls <= _FLOAT_ERROR * np.abs(own)).any():
        return 0.0
    least = shortfalls.min()
    if behind.min(axis=0).max() >= least:  # one rival is that far ahead on every source
        return float(least)

    # The solver's tolerances are absolute, so measure each source in units of the shortfall there.
    # The variables are the mixture in those units, then the gap as a share of the least shortfall.
    n_sources, n_rivals = behind.shape
    scaled = np.maximum(behind / shortfalls[:, None], -1 / _RESOLUTION)
    mass = least / shortfalls
    solution = linprog(
        np.append(np.zeros(n_sources), 1.0),
        A_ub=np.column_stack([scaled.T, -np.ones(n_rivals)]),
        b_ub=np.zeros(n_rivals),
        A_eq=[np.append(mass, 0.0)],
        b_eq=[1.0],
        options=_SOLVER_OPTIONS,
    )
    if not solution.success:
        raise RuntimeError(f"No gap was found for the mean losses {own}: {solution.message}")
    gap = solution.fun * least
    mixture = solution.x[:-1] * mass
    tolerance = _RESOLUTION * least + _FLOAT_ERROR * (mixture @ np.abs(own))
    return float(gap) if gap > tolerance else 0.0
