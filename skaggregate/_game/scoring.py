# forwarder
from .terms import LOSSES, Scorer, task_of_loss  # noqa: F401
