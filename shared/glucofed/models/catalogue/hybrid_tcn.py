"""`tcn`, with the physiological states as further inputs."""

from glucofed.models.convolutions import TemporalConvolutions
from glucofed.models.hybrid import Hybrid


class HybridTcn(Hybrid):
    name = "hybrid_tcn"
    core = TemporalConvolutions
