# forwarder
# ruff: noqa: F401
from .outcomes import normalise_probabilities
