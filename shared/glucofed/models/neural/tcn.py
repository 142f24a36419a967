"""The `lstm` model with temporal convolutions in place of recurrence."""

from glucofed.models.nn.convolutions import TemporalConvolutions
from glucofed.models.nn.recurrent import RecurrentForecaster


class Tcn(RecurrentForecaster):
    name = "tcn"
    core = TemporalConvolutions
