# forwarder
from .combine import normalise  # noqa: F401
