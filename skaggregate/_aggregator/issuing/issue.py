from ..record import COUNTED, Issue  # forwarder # noqa: F401
