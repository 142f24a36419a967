"""The base of every typed setting, request and stored record."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from glucofed.errors import GlucofedError


class Settings(BaseModel):
    """Immutable, and strict about names: an unknown one is a mistake, not something to pass over."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def checked(cls, values: Any, prefix: str = "") -> Self:
        """Validate `values`, naming each wrong setting as the user would type it."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            faults = []
            for fault in error.errors():
                name = prefix + ".".join(map(str, fault["loc"]))
                if fault["type"] == "extra_forbidden":
                    faults.append(f"there is no setting '{name}'")
                elif fault["type"] == "missing":
                    faults.append(f"'{name}' is missing")
                else:
                    faults.append(f"{name}={fault['input']!r}: {fault['msg'].removeprefix('Value error, ')}")
            raise GlucofedError(f"Invalid settings: {'; '.join(faults)}.") from None
