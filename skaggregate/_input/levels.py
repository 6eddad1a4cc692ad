# forwarder
# ruff: noqa: F401
from .parameters import tidy_levels
