# forwarder
# ruff: noqa: F401
from .order import find_misordered_layout, may_start_again
