"""`lstm`, with the physiological states as further inputs."""

from torch import nn

from glucofed.models.hybrid.base import Hybrid


class HybridLstm(Hybrid):
    name = "hybrid_lstm"
    core = nn.LSTM
