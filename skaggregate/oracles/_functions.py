from ._best import read_hindsight  # noqa: F401  # forwarder
