"""An LSTM (Hochreiter and Schmidhuber 1997) with a dense head that gives the whole path at once."""

from torch import Tensor, nn

from glucofed.models.horizons import KNOT_COUNT
from glucofed.models.recurrent import Encoder, RecurrentForecaster, RecurrentSettings
from glucofed.models.training import JOIN_KNOTS, Network


class LstmModule(Network):
    def __init__(self, settings: RecurrentSettings) -> None:
        super().__init__()
        width = settings.dense_size
        self.encoder = Encoder(settings)
        self.head = nn.Sequential(nn.Linear(width, width), nn.GELU(), nn.Linear(width, KNOT_COUNT))

    def forward(self, steps: Tensor, context: Tensor) -> Tensor:
        _, summary = self.encoder(steps, context)
        return self.head(summary) @ JOIN_KNOTS


class Lstm(RecurrentForecaster):
    name = "lstm"

    def build(self) -> Network:
        return LstmModule(self.settings)
