"""An LSTM encoder-decoder with dot-product attention over the history (Luong et al. 2015).

The decoder is fed the summary of the present and its place on the path, never a later reading, so it runs the same
way in training as in use.
"""

import torch
from torch import Tensor, nn

from glucofed.models.horizons import KNOT_COUNT
from glucofed.models.nn.recurrent import CONTEXT_WIDTH, Encoder, RecurrentForecaster, RecurrentSettings
from glucofed.models.nn.training import Network, join_knots


class Seq2SeqModule(Network):
    def __init__(self, settings: RecurrentSettings) -> None:
        super().__init__()
        width = settings.hidden_size
        self.encoder = Encoder(settings, nn.LSTM, CONTEXT_WIDTH)
        self.bridge = nn.Linear(settings.dense_size, 3 * width)
        self.places = nn.Parameter(0.3 * torch.randn(KNOT_COUNT, width))
        self.decoder = nn.LSTM(width, width, batch_first=True)
        self.head = nn.Linear(2 * width, 1)

    def forward(self, steps: Tensor, context: Tensor) -> Tensor:
        states, summary = self.encoder(steps, context)
        prompt, hidden, cell = self.bridge(summary).chunk(3, dim=1)
        decoded, _ = self.decoder(prompt[:, None] + self.places, (hidden[None].tanh(), cell[None].contiguous()))
        attention = torch.softmax(decoded @ states.mT, dim=-1)
        return join_knots(self.head(torch.cat([decoded, attention @ states], dim=-1)).squeeze(-1))


class Seq2Seq(RecurrentForecaster):
    name = "seq2seq"

    def build(self) -> Network:
        return Seq2SeqModule(self.settings)
