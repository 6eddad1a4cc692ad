"""An aggregator as a live service, whose workers share a database. It needs the `serving` extra."""

from .._saving.paths import publish as _publish

try:
    from ._database import DatabaseError
except ModuleNotFoundError as error:
    if error.name != "sqlalchemy":
        raise
    raise ImportError(
        "skaggregate.serving needs SQLAlchemy. Install the extra skaggregate[serving]."
    ) from error
from ._service import Service

__all__ = ["DatabaseError", "Service"]

_publish(__name__)
