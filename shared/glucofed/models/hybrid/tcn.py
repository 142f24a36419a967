"""`tcn`, with the physiological states as further inputs."""

from glucofed.models.hybrid.base import Hybrid
from glucofed.models.nn.convolutions import TemporalConvolutions


class HybridTcn(Hybrid):
    name = "hybrid_tcn"
    core = TemporalConvolutions
