from ..record import IssuedRecord  # forwarder # noqa: F401
