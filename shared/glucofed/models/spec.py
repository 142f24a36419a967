"""A model as plain data, in the form in which it is stored and sent: its name, settings and arrays."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError
from glucofed.features.windows import HORIZONS_MIN
from glucofed.models.base import Forecaster
from glucofed.models.registry import stored_model_type
from glucofed.utils.arrays import Arrays, all_finite, nest, shapes, unnest
from glucofed.utils.seeds import derive_seed

MAX_MEMBERS = 32
TAILS, NIGHT = "tails", "night_calibration"


class ModelSpec(Settings):
    name: str
    settings: dict[str, Any] = Field(default_factory=dict)
    members: tuple["ModelSpec", ...] = Field(default=(), max_length=MAX_MEMBERS)

    @classmethod
    def of(cls, model: Forecaster) -> Self:
        members = tuple(map(cls.of, model.members))
        return cls(name=model.name, settings=model.settings.model_dump(mode="json"), members=members)

    @classmethod
    def from_entry(cls, entry: Any, prefix: str = "model.") -> Self:
        """Check an entry of conf/model, which has the settings at the same level as `name` and `members`."""
        if not isinstance(entry, dict) or not isinstance(entry.get("members", {}), dict):
            raise GlucofedError(f"{prefix[:-1]} needs a model's name and settings, with any members listed by name.")
        settings = dict(entry)
        name, members = str(settings.pop("name", None)), settings.pop("members", {})
        stored_model_type(name, settings).settings_type.checked(settings, prefix)
        specs = tuple(cls.from_entry(member, f"{prefix}members.{key}.") for key, member in members.items())
        spec = cls(name=name, settings=settings, members=specs)
        spec.untrained(seed=0)
        return spec

    def family(self) -> Iterator["ModelSpec"]:
        """In the order of `Forecaster.family`."""
        for member in self.members:
            yield from member.family()
        yield self

    def changed(self, **settings: Any) -> "ModelSpec":
        """A copy with new values for these settings, in this model and in any member that has them."""
        own = {name: settings.get(name, value) for name, value in self.settings.items()}
        return ModelSpec(name=self.name, settings=own, members=tuple(m.changed(**settings) for m in self.members))

    def untrained(self, seed: int) -> Forecaster:
        kind = stored_model_type(self.name, self.settings)
        names = [each.name for each in self.family()]
        if kind.has_members != bool(self.members) or len(set(names)) < len(names):
            wanted = "one or more members, each a different model" if kind.has_members else "no members"
            raise GlucofedError(f"The model '{self.name}' takes {wanted}.")
        blank = kind(kind.settings_type.checked(self.settings), {}, tuple(m.untrained(seed) for m in self.members))
        return blank.with_parameters(blank.initial_parameters(derive_seed(seed, "initial", self.name)))

    def with_arrays(self, arrays: Arrays) -> Forecaster:
        """The inverse of `model_arrays`."""
        return _filled(self.untrained(seed=0), arrays)


def model_arrays(model: Forecaster) -> Arrays:
    groups = {"parameters": model.parameters} | {f"members/{m.name}": model_arrays(m) for m in model.members}
    calibrations = {TAILS: model.tails, NIGHT: model.night_calibration}
    return nest(groups) | {name: array for name, array in calibrations.items() if array is not None}


def _filled(blank: Forecaster, arrays: Arrays) -> Forecaster:
    parameters, tails, night = blank.migrated(unnest(arrays, "parameters")), arrays.get(TAILS), arrays.get(NIGHT)
    tails_fit = tails is None or tails.shape == (len(HORIZONS_MIN), 2)
    night_fits = night is None or (night.shape == (2,) and night[1] > 0)
    if shapes(parameters) != shapes(blank.parameters) or not tails_fit or not night_fits:
        raise GlucofedError(f"The arrays do not fit the settings of the model '{blank.name}'.")
    if not all_finite(arrays):
        raise GlucofedError(f"The model '{blank.name}' holds NaN or infinite values.")
    members = tuple(_filled(member, unnest(arrays, f"members/{member.name}")) for member in blank.members)
    return replace(blank, parameters=parameters, members=members, tails=tails, night_calibration=night)
