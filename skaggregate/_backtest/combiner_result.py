from .result import CombinerBacktestResult  # noqa: F401  # forwarder
