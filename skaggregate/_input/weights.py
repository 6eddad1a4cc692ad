# forwarder
# ruff: noqa: F401
from .outcomes import (
    asleep_where_skipped,
    only_skip_rows,
    read_sample_weight,
    refuse_all_zeros,
    take_sample_weight,
    unless_all_ones,
)
