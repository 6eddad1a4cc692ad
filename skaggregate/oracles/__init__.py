"""The best that could have been done with the same forecasts, had the outcomes been known.

An oracle is fitted and scored on the same rows, so it is a yardstick and cannot be used to predict.

A NaN or infinite forecast means that the expert is asleep, and a row on which all sleep is left
out. To compare all experts on the same rows, a sleeper is charged an estimate: the mean loss of
those awake, plus the margin by which it trails that mean when it is awake itself. In a blend, the
plain average of those awake stands in for its forecast. These means leave out a broken expert,
which is one whose mean loss is over 100 times the median expert's. An expert that never wakes is
never chosen.
"""

from .._saving.paths import publish as _publish
from ._best import OracleResult, best_convex_blend, best_expert, best_linear_blend, best_sequence

__all__ = ["OracleResult", "best_convex_blend", "best_expert", "best_linear_blend", "best_sequence"]

_publish(__name__)
