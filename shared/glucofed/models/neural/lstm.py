"""An LSTM (Hochreiter and Schmidhuber 1997) with a dense head that gives the whole path at once."""

from torch import nn

from glucofed.models.nn.recurrent import RecurrentForecaster


class Lstm(RecurrentForecaster):
    name = "lstm"
    core = nn.LSTM
