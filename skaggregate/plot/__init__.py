"""Pictures of backtests and sweeps. They need matplotlib, which is the ``plot`` extra.

As in scikit-learn, a display holds its data, its ``from_...`` methods build and draw one, and
``plot`` draws it again on any axis.
"""

from .._saving.paths import publish as _publish
from ._confidence import ConfidenceDisplay
from ._histories import LossDisplay, RegretDisplay, WeightsDisplay
from ._panels import CalibrationDisplay, FanDisplay, SeriesDisplay
from ._sweep import SweepDisplay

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
