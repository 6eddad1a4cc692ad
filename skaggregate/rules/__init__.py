"""Rules turn each round's losses into weights. A built-in one is a file of three kernels and a
class, and a line in `_names`."""

from .._saving.paths import publish as _publish
from ._adahedge import AdaHedge
from ._base import Rule
from ._boa import BOA
from ._fixed_share import FixedShare
from ._ftrl_care import FTRLCARE
from ._hedge import Hedge
from ._leader import Leader
from ._meta_care import MetaCARE
from ._ml_poly import MLPoly
from ._ml_prod import MLProd
from ._prod import Prod
from ._tracking import Tracking

__all__ = [
    "BOA",
    "FTRLCARE",
    "AdaHedge",
    "FixedShare",
    "Hedge",
    "Leader",
    "MLPoly",
    "MLProd",
    "MetaCARE",
    "Prod",
    "Rule",
    "Tracking",
]

_publish(__name__)
