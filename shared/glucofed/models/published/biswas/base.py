"""The networks of Biswas 2024, chapter 3, which see glucose alone."""

from dataclasses import dataclass
from typing import Literal

from pydantic import Field

from glucofed.features.decomposition import long_history
from glucofed.features.windows import Feature
from glucofed.models.nn.network import NetworkForecaster, NetworkSettings


class SequenceSettings(NetworkSettings):
    hidden_size: int = Field(ge=1, le=256)
    dense_size: int = Field(ge=1, le=1024)
    # The readings that make one step of a sequence. The thesis has 1, which is several times slower.
    patch_steps: Literal[1, 2, 3, 5, 10]


@dataclass(frozen=True, eq=False)
class SequenceNetwork(NetworkForecaster):
    settings_type = SequenceSettings
    settings: SequenceSettings

    def features(self) -> tuple[Feature, ...]:
        return (long_history,)
