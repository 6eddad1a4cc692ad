# forwarder
# ruff: noqa: F401
from .table import as_floats, as_table, count_rows, refuse_column_name, rows_of, take_rows
