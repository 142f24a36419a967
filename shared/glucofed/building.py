"""The public names from which to build a model of one's own."""

from glucofed.features.logs import recent_intakes
from glucofed.features.recent import recent_course, time_of_day
from glucofed.features.windows import HORIZONS_MIN
from glucofed.models.forecaster import LocalForecaster
from glucofed.models.horizons import KNOT_COUNT
from glucofed.models.network import NetworkForecaster, NetworkSettings
from glucofed.models.training import KnotNetwork
from glucofed.settings import Settings

__all__ = [
    "HORIZONS_MIN",
    "KNOT_COUNT",
    "KnotNetwork",
    "LocalForecaster",
    "NetworkForecaster",
    "NetworkSettings",
    "Settings",
    "recent_course",
    "recent_intakes",
    "time_of_day",
]
