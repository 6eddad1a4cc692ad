# forwarder
# ruff: noqa: F401
from .order import (
    are_reordered,
    counts_from_zero,
    follow_dates,
    label_codes,
    warn_if_dates_contradict_steps,
    warn_if_dates_run_backwards,
    warn_if_y_is_reordered,
    with_levels_of,
)
from .table import index_of
from .text import MONTH_NAME, as_dates
