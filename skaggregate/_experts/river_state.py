# forwarder: `last_step` belongs in models.py

from typing import Any


def last_step(model: Any) -> Any:
    """A pipeline has every method, so only its last step tells what it is."""
    while isinstance(getattr(model, "steps", None), dict) and model.steps:
        model = list(model.steps.values())[-1]
    return model
