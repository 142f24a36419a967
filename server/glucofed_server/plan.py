"""What a run is to do."""

from typing import Any, Self

import yaml
from pydantic import Field

from glucofed.errors import GlucofedError
from glucofed.evaluation.metrics import Privacy
from glucofed.models.forecaster import UpdateForecaster
from glucofed.models.spec import ModelSpec
from glucofed.protocol.masking import MAX_GROUP
from glucofed.protocol.requests import MAX_ROUNDS, ClipNorm, Seed
from glucofed.settings import Settings
from glucofed_server import robust
from glucofed_server.strategies import StrategySettings

CONFIG_FORMAT = 1
WEEK_S = 7 * 86_400
# Models and strategies take these by reference, and check them.
PRESET_SETTINGS = (
    "local_steps",
    "tune_steps",
    "alone_steps",
    "epochs",
    "patience",
    "max_windows",
    "sweeps",
    "server_momentum",
)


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
    max_train_nodes: int | None = Field(ge=1)
    clip_norm: ClipNorm | None

    @property
    def fewest_sites(self) -> int:
        """Below which the run makes no sense. With noise, even one site's sum is protected."""
        return robust.MIN_SITES if robust.is_robust(self.strategy) else 2 if self.privacy.mode == "secure" else 1

    def check_sites(self, count: int, how_to_add: str) -> None:
        if self.privacy.mode != "none" and count > MAX_GROUP:
            raise GlucofedError(f"Masking works among at most {MAX_GROUP} sites, and there are {count}.")
        if count < self.fewest_sites and robust.is_robust(self.strategy):
            raise GlucofedError(
                f"strategy={self.strategy.name} needs {robust.MIN_SITES} sites to outvote one, and has {count}. "
                f"{how_to_add}, or choose another strategy."
            )
        if count < self.fewest_sites:
            raise GlucofedError(
                f"Too few sites: privacy=secure hides each site's sum among the others', which takes 2 sites, and the "
                f"run has {count}. {how_to_add}, or give privacy=dp, or privacy=none to show the coordinator the sums."
            )

    @classmethod
    def take(cls, resolved: dict[str, Any]) -> tuple[Self, dict[str, Any]]:
        """The plan within composed settings, and the settings that are no part of it."""
        rest = {key: value for key, value in resolved.items() if key not in PRESET_SETTINGS}
        planned = {key: rest.pop(key) for key in cls.model_fields if key in rest}
        models = {key: ModelSpec.from_entry(planned.get(key), f"{key}.") for key in ("model", "baseline")}
        plan = cls.checked(planned | models)
        if plan.baseline.name != "arx":
            raise GlucofedError("The baseline is always each patient's own arx. Only its settings can be changed.")
        plan._check_defences()
        return plan, rest

    def _check_defences(self) -> None:
        asked = f"strategy={self.strategy.name}" if robust.is_robust(self.strategy) else self.clip_norm and "clip_norm"
        if robust.is_robust(self.strategy) and self.privacy.mode != "none":
            raise GlucofedError(
                f"{asked} compares the sites' updates, which privacy={self.privacy.mode} hides from the coordinator. "
                "Give privacy=none, or another strategy with clip_norm=N."
            )
        if asked:
            model = self.model.untrained(seed=0)
            if not any(isinstance(each, UpdateForecaster) for each in model.family()):
                raise GlucofedError(f"{asked} acts on updates of weights, and {model.name} does not train by those.")


def config_yaml(resolved: dict[str, Any]) -> str:
    return yaml.safe_dump({"format": CONFIG_FORMAT, **resolved}, sort_keys=False, allow_unicode=True)
