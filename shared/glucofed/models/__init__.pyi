from .base import LocalForecaster as LocalForecaster
from .base import Settings as Settings
from .horizons import KNOT_COUNT as KNOT_COUNT
from .nn.network import NetworkForecaster as NetworkForecaster
from .nn.network import NetworkSettings as NetworkSettings
from .nn.training import KnotNetwork as KnotNetwork
