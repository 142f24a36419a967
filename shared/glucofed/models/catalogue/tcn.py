"""The `lstm` model with temporal convolutions in place of recurrence."""

from glucofed.models.convolutions import TemporalConvolutions
from glucofed.models.recurrent import RecurrentForecaster


class Tcn(RecurrentForecaster):
    name = "tcn"
    core = TemporalConvolutions
