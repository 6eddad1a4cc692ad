"""Rules turn each round's losses into weights for the next round."""

from .._saving.paths import publish as _publish
from ._base import Rule
from ._care import FTRLCARE, Hedge, MetaCARE
from ._classic import AdaHedge, FixedShare, Leader, Prod
from ._second_order import BOA, MLPoly, MLProd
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
