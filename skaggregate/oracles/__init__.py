"""The best that could have been done with the same forecasts, had the outcomes been known.

An oracle is fitted and scored on the same rows, so it is a yardstick and cannot be used to predict.

A NaN or infinite forecast means that the expert is asleep, and a row on which all sleep is left
out. To compare all experts on the same rows, the loss of an expert that is asleep is estimated. The
estimate is the mean loss of those that did forecast, plus the amount by which this expert exceeds
that mean on the rows that it forecasts. In a blend, a missing forecast is replaced by the plain
average of the others. These means leave out any expert whose mean loss is over 100 times the median
expert's. An expert that never forecasts is never chosen.
"""

from .._saving.paths import publish as _publish
from ._best import OracleResult, best_convex_blend, best_expert, best_linear_blend, best_sequence

__all__ = ["OracleResult", "best_convex_blend", "best_expert", "best_linear_blend", "best_sequence"]

_publish(__name__)
