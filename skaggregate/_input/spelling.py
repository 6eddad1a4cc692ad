# forwarder
# ruff: noqa: F401
from .text import Spellings, spelling
