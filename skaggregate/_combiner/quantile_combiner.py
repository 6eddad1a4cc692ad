# forwarder
from .combiners import QuantileCombiner as QuantileCombiner
