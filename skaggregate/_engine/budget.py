# forwarder
from .jit import Budget, shared_budget  # noqa: F401
