# forwarder
# ruff: noqa: F401
from .table import Columns, are_positions, check_unique, column_labels, name_columns
