"""The sequence models as formats 1 and 2 stored them, without the shared head. They keep their forecasts."""

from torch import Tensor, nn

from glucofed.models.networks.recurrent import CONTEXT_WIDTH, Encoder, RecurrentForecaster
from glucofed.models.networks.sequences import Decoding, TemporalConvolutions
from glucofed.models.networks.training import Network, join_knots


class EarlierLstm(RecurrentForecaster):
    name, core = "lstm", nn.LSTM


class EarlierGru(RecurrentForecaster):
    name, core = "gru", nn.GRU


class EarlierTcn(RecurrentForecaster):
    name, core = "tcn", TemporalConvolutions


class DecodedPath(Decoding, Network):
    def forward(self, steps: Tensor, context: Tensor) -> Tensor:  # type: ignore[override]
        return join_knots(self.decoded(*self.encoder(steps, context)))


class EarlierSeq2Seq(RecurrentForecaster):
    name = "seq2seq"

    def build(self) -> Network:
        encoder = Encoder(self.settings, nn.LSTM, CONTEXT_WIDTH)
        return DecodedPath(encoder, self.settings.hidden_size, self.settings.dense_size, units_per_knot=1)
