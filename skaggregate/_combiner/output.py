# forwarder
from .summaries import beside_keys as beside_keys
from .summaries import name_columns as name_columns
