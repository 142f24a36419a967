"""The names of version 0.1.0 for a model of one's own. New code takes them from `models` and `features`."""

from glucofed.features import HORIZONS_MIN, time_of_day
from glucofed.features import glucose_history as recent_course
from glucofed.features import insulin_carb_history as recent_intakes
from glucofed.models import KNOT_COUNT, KnotNetwork, LocalForecaster, NetworkForecaster, NetworkSettings, Settings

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
