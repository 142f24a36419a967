"""An LSTM (Hochreiter and Schmidhuber 1997) with a dense head that gives the whole path at once."""

from torch import Tensor, nn

from glucofed.models.recurrent import KNOT_COUNT, KNOTS_TO_PATH, Encoder, RecurrentForecaster, RecurrentSettings


class LstmModule(nn.Module):
    def __init__(self, settings: RecurrentSettings) -> None:
        super().__init__()
        width = settings.dense_size
        self.encoder = Encoder(settings)
        self.head = nn.Sequential(nn.Linear(width, width), nn.GELU(), nn.Linear(width, KNOT_COUNT))

    def forward(self, steps: Tensor, context: Tensor) -> Tensor:
        _, summary = self.encoder(steps, context)
        return self.head(summary) @ KNOTS_TO_PATH


class Lstm(RecurrentForecaster):
    name = "lstm"

    def build(self) -> nn.Module:
        return LstmModule(self.settings)
