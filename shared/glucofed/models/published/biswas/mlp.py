"""The perceptron among the baselines of Biswas 2024: one hidden layer on the filtered history."""

from dataclasses import dataclass

from pydantic import Field
from torch import Tensor, nn

from glucofed.features.decomposition import LONG_STEPS, filtered_history
from glucofed.features.windows import Feature
from glucofed.models.horizons import KNOT_COUNT
from glucofed.models.nn.network import NetworkForecaster, NetworkSettings
from glucofed.models.nn.training import KnotNetwork, Network


class PerceptronSettings(NetworkSettings):
    hidden_size: int = Field(ge=1, le=1024)


class Perceptron(KnotNetwork):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(LONG_STEPS, width), nn.ReLU(), nn.Linear(width, KNOT_COUNT))

    def knots(self, inputs: Tensor) -> Tensor:
        return self.layers(inputs)


@dataclass(frozen=True, eq=False)
class BiswasMlp(NetworkForecaster):
    name = "biswas_mlp"
    settings_type = PerceptronSettings
    settings: PerceptronSettings

    def features(self) -> tuple[Feature, ...]:
        return (filtered_history,)

    def build(self) -> Network:
        return Perceptron(self.settings.hidden_size)
