"""`gru`, with the physiological states as further inputs."""

from torch import nn

from glucofed.models.hybrid.base import Hybrid


class HybridGru(Hybrid):
    name = "hybrid_gru"
    core = nn.GRU
