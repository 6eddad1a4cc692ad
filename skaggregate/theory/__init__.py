"""Effective experts and regret bounds, after Bilodeau, Negrea and Roy (arXiv:2007.06552).

All bounds are for losses in [0, 1], and for the regret of a player who draws an expert by weight.
Under ``loss_bound=B``, divide the gap by B and multiply the bound by B.
"""

from .._saving.paths import publish as _publish
from ._bounds import (
    adaptation_time,
    expected_regret_bound,
    hedge_lower_bound,
    minimax_lower_bound,
    worst_case_bound,
)
from ._effective import EffectiveExperts, effective_experts

__all__ = [
    "EffectiveExperts",
    "adaptation_time",
    "effective_experts",
    "expected_regret_bound",
    "hedge_lower_bound",
    "minimax_lower_bound",
    "worst_case_bound",
]

_publish(__name__)
