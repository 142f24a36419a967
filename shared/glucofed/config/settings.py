"""The base of every typed setting, request and stored record."""

import json
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from glucofed.errors import GlucofedError
from glucofed.utils.files import write_text

MAX_JSON_BYTES = 2**24


class Settings(BaseModel):
    """A pydantic model that is immutable and refuses unknown names. Subclass it for the settings of a model."""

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
                cause = fault["msg"].removeprefix("Value error, ")
                if fault["type"] == "extra_forbidden":
                    faults.append(f"there is no setting '{name}'")
                elif fault["type"] == "missing":
                    faults.append(f"'{name}' is missing")
                elif not name:
                    faults.append("there are none" if fault["input"] is None else cause)
                else:
                    faults.append(f"{name}={fault['input']!r}: {cause}")
            raise GlucofedError(f"Invalid settings: {'; '.join(faults)}.") from None

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """The value of each setting that has a default."""
        fields = cls.model_fields.items()
        return {name: each.get_default(call_default_factory=True) for name, each in fields if not each.is_required()}

    @classmethod
    def read_json(cls, file: Path) -> Self:
        """Read a small stored record, which has a `format`."""
        try:
            with file.open("rb") as stream:
                fields = json.loads(text := stream.read(MAX_JSON_BYTES))
            if fields["format"] not in range(1, cls.model_fields["format"].default + 1):
                raise GlucofedError(f"{file} has format {fields['format']!r}, which needs a later glucofed.")
            return cls.model_validate_json(text)
        except OSError as error:
            raise GlucofedError(f"{file}: {error.strerror}.") from None
        except ValidationError as error:
            # The message leaves out the value, which may be a secret.
            cause = f"'{'.'.join(map(str, error.errors()[0]['loc']))}' is wrong or missing"
        except (ValueError, KeyError, TypeError, RecursionError):
            cause = "it is not JSON with a format number"
        raise GlucofedError(f"{file} is not a valid {cls.__name__.lower()} file: {cause}.")

    def write_json(self, file: Path) -> None:
        write_text(file, self.model_dump_json(indent=2) + "\n")
