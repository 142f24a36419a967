from .base import LocalForecaster as LocalForecaster
from .base import Settings as Settings
from .horizons import KNOT_COUNT as KNOT_COUNT
from .networks.encoder import EncoderForecaster as EncoderForecaster
from .networks.head_forecaster import EncoderSettings as EncoderSettings
from .networks.network import NetworkForecaster as NetworkForecaster
from .networks.network import NetworkSettings as NetworkSettings
from .networks.training import KnotNetwork as KnotNetwork
