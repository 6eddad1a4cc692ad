# forwarder: pickles of format 1 name this module, so it needs a place in `_MOVED` before it goes
from ._second_order import MLPoly  # noqa: F401
