"""The checked settings of a simulation."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import Field

from glucofed.config.compose import compose_settings
from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError
from glucofed.models.spec import ModelSpec
from glucofed_server.config import RunConfig


class SyntheticSettings(Settings):
    patients: int | None = Field(ge=1, le=10_000)
    days: int = Field(ge=1, le=365)


class RaySettings(Settings):
    address: str | None
    workers: int | None = Field(ge=1, le=1024)


class SimulationSettings(Settings):
    data: Path | None
    out: Path
    overwrite: bool
    sites: int | None = Field(ge=1)
    timezone: str | None
    date_order: str | None
    units: str | None
    columns: dict[str, str]
    synthetic: SyntheticSettings
    ray: RaySettings


@dataclass(frozen=True)
class SimulationConfig:
    """The run's settings, the simulation's settings, and both together as config.yaml records them."""

    run: RunConfig
    simulation: SimulationSettings
    resolved: dict[str, Any]

    @classmethod
    def compose(
        cls, overrides: Sequence[str], file: str = "simulation", models: Sequence[str] = (), has_cohort: bool = True
    ) -> Self:
        resolved = compose_settings(file, overrides, models)
        run_config, rest = RunConfig.from_config(resolved)
        if file != "simulation":
            # Each study checks these two keys itself.
            rest = {key: value for key, value in rest.items() if key not in ("study", "models")}
        if rest.get("out") is None:
            raise GlucofedError("Name the run folder with out=DIR.")
        simulation = SimulationSettings.checked(rest)
        if has_cohort and (simulation.data is None) == (simulation.synthetic.patients is None):
            raise GlucofedError("Give either data=PATH for a cohort, or synthetic.patients=N for a generated one.")
        return cls(run_config, simulation, resolved)

    def run_config_for(self, model: str) -> RunConfig:
        """The run's settings with another model, which must be one of the `models` given to `compose`."""
        spec = ModelSpec.from_entry(self.resolved["models"][model], f"models.{model}.")
        return self.run.model_copy(update={"model": spec})
