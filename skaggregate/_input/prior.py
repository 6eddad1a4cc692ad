# forwarder
# ruff: noqa: F401
from .parameters import as_copies, count_copies
