# forwarder
import functools

from .doubts import ROWS_TO_INSPECT, warn_of_doubtful_columns  # noqa: F401

warn_of_stray_columns = functools.partial(warn_of_doubtful_columns, listed=True)
