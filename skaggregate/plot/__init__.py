"""Pictures of backtests and sweeps. They need matplotlib, which is the ``plot`` extra.

As in scikit-learn, a display holds its data, its ``from_...`` methods build and draw one, and
``plot`` draws it again on any axis.
"""

from .._saving.paths import publish as _publish
from ._calibration import CalibrationDisplay
from ._confidence import ConfidenceDisplay
from ._fan import FanDisplay
from ._loss import LossDisplay
from ._regret import RegretDisplay
from ._series import SeriesDisplay
from ._sweep import SweepDisplay
from ._weights import WeightsDisplay

__all__ = [
    "CalibrationDisplay",
    "ConfidenceDisplay",
    "FanDisplay",
    "LossDisplay",
    "RegretDisplay",
    "SeriesDisplay",
    "SweepDisplay",
    "WeightsDisplay",
]

_publish(__name__)
