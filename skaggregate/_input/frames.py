# forwarder
# ruff: noqa: F401
from .table import as_frame, column_labels
