"""Simulated streams, and sweeps of rules over them."""

from .._saving.paths import publish as _publish
from ._choosers import IID, Adversary, Chooser, Regimes, RoundRobin
from ._loss_sources import (
    LossSources,
    adversarial_with_gap,
    alternating,
    convex_hull,
    stochastic_with_gap,
)
from ._mixture import MixtureOfSources
from ._scenario import Scenario
from ._sweep import sweep

__all__ = [
    "IID",
    "Adversary",
    "Chooser",
    "LossSources",
    "MixtureOfSources",
    "Regimes",
    "RoundRobin",
    "Scenario",
    "adversarial_with_gap",
    "alternating",
    "convex_hull",
    "stochastic_with_gap",
    "sweep",
]

_publish(__name__)
