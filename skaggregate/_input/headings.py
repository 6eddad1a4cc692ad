# forwarder
from typing import Any

import numpy as np

from .doubts import warn_of_doubtful_columns


def warn_of_headings(labels: Any, read: Any, advice: str, among: Any) -> None:
    places = sorted(range(len(labels)), key=lambda place: labels[place] in among)
    values = np.column_stack([read(place) for place in places])
    warn_of_doubtful_columns([labels[i] for i in places], values, n_known=len(labels) - len(among))
