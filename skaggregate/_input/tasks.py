# forwarder
# ruff: noqa: F401
from .outcomes import CLASSIFICATION, REGRESSION
