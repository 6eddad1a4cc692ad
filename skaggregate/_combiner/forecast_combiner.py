# forwarder
from .combiners import ForecastCombiner as ForecastCombiner
