"""The `lstm` model with gated recurrent units."""

from torch import nn

from glucofed.models.nn.recurrent import RecurrentForecaster


class Gru(RecurrentForecaster):
    name = "gru"
    core = nn.GRU
