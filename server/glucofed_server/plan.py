"""What a run is to do."""

from typing import Any, Self

import yaml
from pydantic import Field

from glucofed.errors import GlucofedError
from glucofed.evaluation.metrics import Privacy
from glucofed.models.spec import ModelSpec
from glucofed.protocol.requests import MAX_ROUNDS, Seed
from glucofed.settings import Settings
from glucofed_server.strategies import StrategySettings

CONFIG_FORMAT = 1
WEEK_S = 7 * 86_400
# Models take these by reference, and check them.
PRESET_SETTINGS = ("local_steps", "tune_steps")


class Patience(Settings):
    # The quorum of each exchange. Without one, every site that has patients must answer.
    min_sites: int | None = Field(default=None, ge=1)
    # The longest wait for sites to connect, and for their replies to one request.
    wait_s: float = Field(default=0, ge=0, le=WEEK_S)
    timeout_s: float = Field(gt=0, le=WEEK_S)


class Plan(Patience):
    model: ModelSpec
    strategy: StrategySettings
    privacy: Privacy
    # The settings of the ARX that each patient fits alone, for comparison.
    baseline: ModelSpec
    seed: Seed
    rounds: int = Field(ge=1, le=MAX_ROUNDS)

    @classmethod
    def take(cls, resolved: dict[str, Any]) -> tuple[Self, dict[str, Any]]:
        """The plan within composed settings, and the settings that are no part of it."""
        rest = {key: value for key, value in resolved.items() if key not in PRESET_SETTINGS}
        planned = {key: rest.pop(key) for key in cls.model_fields if key in rest}
        models = {key: ModelSpec.from_entry(planned.get(key), f"{key}.") for key in ("model", "baseline")}
        plan = cls.checked(planned | models)
        if plan.baseline.name != "arx":
            raise GlucofedError("The baseline is always each patient's own arx. Only its settings can be changed.")
        return plan, rest


def config_yaml(resolved: dict[str, Any]) -> str:
    return yaml.safe_dump({"format": CONFIG_FORMAT, **resolved}, sort_keys=False, allow_unicode=True)
