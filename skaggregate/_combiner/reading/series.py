# forwarder
from ..series import choose_series as choose_series
