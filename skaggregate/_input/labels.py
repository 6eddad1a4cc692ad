# forwarder
# ruff: noqa: F401
from .outcomes import (
    LabelledForecasts,
    choose_classes,
    classes_of_outcomes,
    encode_outcomes,
    find_labels,
    likeliest_labels,
    merge_classes,
    sorted_labels,
)
