# forwarder
from .state import SAVED_ROWS, Options, PerExpert, Scalars  # noqa: F401

SAVED_SCALARS = list(Scalars.places)
RULE_ROW, RULE_SCALAR, N_OPTIONS = PerExpert.size, Scalars.size, Options.size
LOSS_KIND, LOSS_PARAMETER = range(2)
