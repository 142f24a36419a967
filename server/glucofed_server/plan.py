"""What a run is to do."""

from pydantic import Field

from glucofed.evaluation.metrics import Privacy
from glucofed.models.spec import ModelSpec
from glucofed.settings import Settings
from glucofed_server.strategies import StrategySettings


class Plan(Settings):
    model: ModelSpec
    strategy: StrategySettings
    privacy: Privacy
    # The settings of the ARX that each patient fits alone, for comparison.
    baseline: ModelSpec
    seed: int
    rounds: int = Field(ge=1, le=10_000)
    timeout_s: float = Field(gt=0, le=7 * 86_400)
