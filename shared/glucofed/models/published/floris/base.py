"""The networks of Floriš 2022."""

from dataclasses import dataclass
from typing import ClassVar

from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.features.diary import Widths
from glucofed.features.windows import Feature
from glucofed.models.nn.network import NetworkForecaster, NetworkSettings


class FlorisSettings(NetworkSettings):
    widths: Widths
    hidden_size: int = Field(ge=1, le=512)
    dropout: float = Field(ge=0, le=0.9)


@dataclass(frozen=True, eq=False)
class FlorisNetwork(NetworkForecaster):
    settings_type: ClassVar[type[Settings]] = FlorisSettings
    settings: FlorisSettings

    def features(self) -> tuple[Feature, ...]:
        return (self.settings.widths,)
