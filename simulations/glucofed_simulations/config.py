"""The checked settings of a simulation."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd
from pydantic import Field

from glucofed.config.compose import LISTS, Listed, compose_settings
from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError
from glucofed.models.networks.device import Device, find_device
from glucofed.models.spec import ModelSpec
from glucofed.records.layout import FRAME_NAME, Data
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
    device: Device
    tensorboard: Path | None
    mlflow: Path | None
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
    # The cohort, or None for a generated one.
    data: Data | None

    @classmethod
    def compose(
        cls,
        overrides: Sequence[str],
        file: str = "simulation",
        listed: Listed | None = None,
        has_cohort: bool = True,
        data: Data | None = None,
    ) -> Self:
        resolved = compose_settings(file, overrides, listed)
        if data is not None:
            resolved["data"] = _name_of(data, resolved["data"])
        run_config, rest = RunConfig.from_config(resolved)
        if file != "simulation":
            # Each study checks these keys itself.
            rest = {key: value for key, value in rest.items() if key not in ("study", *LISTS)}
        if rest.get("out") is None:
            raise GlucofedError("Name the run folder with out=DIR.")
        simulation = SimulationSettings.checked(rest)
        if has_cohort and (simulation.data is None) == (simulation.synthetic.patients is None):
            raise GlucofedError("Give either data=PATH for a cohort, or synthetic.patients=N for a generated one.")
        find_device(simulation.device)
        # Expand `~` now, because HOME is changed while Ray starts.
        path = simulation.data and simulation.data.expanduser()
        return cls(run_config, simulation, resolved, data if isinstance(data, pd.DataFrame) else path)

    def run_config_for(self, model: str) -> RunConfig:
        """The run's settings with another model, which must be one of those `listed` for `compose`."""
        spec = ModelSpec.from_entry(self.resolved["models"][model], f"models.{model}.")
        return self.run.model_copy(update={"model": spec})

    def run_config_with(self, strategy: str) -> RunConfig:
        """The same for another strategy."""
        return RunConfig.from_config(self.resolved | {"strategy": self.resolved["strategies"][strategy]})[0]


def _name_of(data: Data, setting: str | None) -> str:
    if setting is not None:
        raise GlucofedError("Give the cohort once: as the argument `data`, or as the setting data=PATH.")
    if not isinstance(data, pd.DataFrame | str | os.PathLike):
        raise GlucofedError(f"`data` is a path or a pandas DataFrame, and not a {type(data).__name__}.")
    return f"<{FRAME_NAME}>" if isinstance(data, pd.DataFrame) else str(data)
