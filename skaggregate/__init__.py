"""Combine models on a stream, with a regret guarantee, as a scikit-learn estimator."""

import importlib
from typing import TYPE_CHECKING, Any

from . import exceptions, losses, rules
from ._aggregator.estimator import OnlineExpertAggregator
from ._aggregator.record import IssuedRecord
from ._as_river import as_river
from ._backtest.evaluation import backtest, prequential_scorer
from ._backtest.result import BacktestResult, CombinerBacktestResult
from ._combiner.combiners import ForecastCombiner, QuantileCombiner
from ._confidence.compare import compare
from ._experts.pipeline import OnlinePipeline
from ._experts.river import RiverExpert
from ._game.play import PlayResult, play
from ._saving import paths as _paths

__version__ = "0.2.0"

__all__ = [
    "BacktestResult",
    "CombinerBacktestResult",
    "ForecastCombiner",
    "IssuedRecord",
    "OnlineExpertAggregator",
    "OnlinePipeline",
    "PlayResult",
    "QuantileCombiner",
    "RiverExpert",
    "as_river",
    "backtest",
    "compare",
    "exceptions",
    "losses",
    "play",
    "prequential_scorer",
    "rules",
]

_paths.publish(__name__)
_paths.keep_old_paths()

# Imported at first use, so that a process that only aggregates does not pay for them.
_LAZY_MODULES = "oracles", "plot", "serving", "simulate", "theory"
# What `as_river` returns. Its pickles look for the classes here, and they import river.
_RIVER_CLASSES = "RiverClassifier", "RiverRegressor"

if not TYPE_CHECKING:  # a type checker would take any misspelt name for a module

    def __getattr__(name: str) -> Any:
        if name in _LAZY_MODULES:
            return importlib.import_module(f"{__name__}.{name}")
        if name in _RIVER_CLASSES:
            return getattr(importlib.import_module(f"{__name__}._as_river.models"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *_LAZY_MODULES})
