"""The checked settings of a simulation."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import pandas as pd
from pydantic import Field, field_validator

from glucofed.config.compose import LISTS, Listed, compose_settings
from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError
from glucofed.models.networks.device import Device, find_device
from glucofed.models.spec import ModelSpec
from glucofed.records.attribute_table import read_attributes
from glucofed.records.attributes import SITE, Attributes
from glucofed.records.layout import FRAME_NAME, Data
from glucofed.utils.files import absolute
from glucofed_server.config import RunConfig

# What config.yaml says in place of a path.
FRAME = f"<{FRAME_NAME}>"


class SyntheticSettings(Settings):
    patients: int | None = Field(ge=1, le=10_000)
    days: int = Field(ge=1, le=365)


class RaySettings(Settings):
    address: str | None
    workers: int | None = Field(ge=1, le=1024)


class SimulationSettings(Settings):
    data: Path | None
    attributes: Path | None
    out: Path
    overwrite: bool
    sites: int | Literal["site"] | None
    device: Device
    tensorboard: Path | None
    mlflow: Path | None
    timezone: str | None
    date_order: str | None
    units: str | None
    columns: dict[str, str]
    synthetic: SyntheticSettings
    ray: RaySettings

    @field_validator("sites", mode="before")
    @classmethod
    def _number_or_attribute(cls, sites: Any) -> Any:
        if sites in (None, SITE) or (str(sites).isdecimal() and int(sites) > 0):
            return sites
        raise ValueError("give a number of hospitals, or `site` to take them from that column of the attributes")


@dataclass(frozen=True)
class SimulationConfig:
    """The run's settings, the simulation's settings, and both together as config.yaml records them."""

    run: RunConfig
    simulation: SimulationSettings
    resolved: dict[str, Any]
    # The cohort, or None for a generated one.
    data: Data | None
    attribute_table: Data | None
    overrides: tuple[str, ...]

    @classmethod
    def compose(
        cls,
        overrides: Sequence[str],
        file: str = "simulation",
        listed: Listed | None = None,
        has_cohort: bool = True,
        data: Data | None = None,
        attributes: Data | None = None,
    ) -> Self:
        resolved = compose_settings(file, overrides, listed)
        for key, argument in (("data", data), ("attributes", attributes)):
            resolved[key] = _source(key, argument, resolved[key])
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
        # With absolute paths, config.yaml repeats the run from any folder. Ray also changes HOME while it starts.
        sources: dict[str, Data | None] = {"data": data, "attributes": attributes}
        for key in sources:
            if resolved[key] not in (None, FRAME):
                sources[key] = absolute(resolved[key])
                resolved[key] = str(sources[key])
        resolved["start"] = run_config.start
        return cls(run_config, simulation, resolved, sources["data"], sources["attributes"], tuple(overrides))

    @cached_property
    def attributes(self) -> Mapping[str, Attributes]:
        """By the patient's id."""
        return {} if self.attribute_table is None else read_attributes(self.attribute_table)

    def run_config_for(self, model: str) -> RunConfig:
        """The run's settings with another model, which must be one of those `listed` for `compose`."""
        spec = ModelSpec.from_entry(self.resolved["models"][model], f"models.{model}.")
        return self.run.model_copy(update={"model": spec})

    def run_config_with(self, strategy: str) -> RunConfig:
        """The same for another strategy."""
        return RunConfig.from_config(self.resolved | {"strategy": self.resolved["strategies"][strategy]})[0]


def _source(key: str, argument: Data | None, setting: str | None) -> str | None:
    if argument is None:
        if setting == FRAME:
            raise GlucofedError(f"That run's `{key}` was a DataFrame. Give it again, or give {key}=PATH.")
        return setting
    if setting not in (None, FRAME):
        what = "cohort" if key == "data" else key
        raise GlucofedError(f"Give the {what} once: as the argument `{key}`, or as the setting {key}=PATH.")
    if not isinstance(argument, pd.DataFrame | str | os.PathLike):
        raise GlucofedError(f"`{key}` is a path or a pandas DataFrame, and not a {type(argument).__name__}.")
    return FRAME if isinstance(argument, pd.DataFrame) else str(argument)
