"""The options with which a user supplies what a file does not state, such as its time zone."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Self, TypeVar
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from glucofed.errors import GlucofedError, suggest
from glucofed.records.channels import SHORT_NAMES, Channel
from glucofed.records.units import GlucoseUnit

Choice = TypeVar("Choice", bound=StrEnum)
COLUMN_ROLES = ("time", "date", "patient", *SHORT_NAMES)


class DateOrder(StrEnum):
    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"


@dataclass(frozen=True)
class ReadOptions:
    timezone: ZoneInfo | None = None
    date_order: DateOrder | None = None
    units: GlucoseUnit | None = None
    # The title of the column for each of `COLUMN_ROLES` that the user named.
    columns: Mapping[str, str] = field(default_factory=dict)
    # Whether the user vouches that the files which are given for a patient are all theirs.
    one_patient: bool = False

    @classmethod
    def parse(
        cls,
        timezone: str | None,
        date_order: str | None,
        units: str | None,
        columns: Mapping[str, str] | None,
        one_patient: bool = False,
    ) -> Self:
        return cls(
            find_zone(timezone),
            _choice(DateOrder, "date order", date_order),
            find_unit(units),
            {_role(role): title for role, title in (columns or {}).items()},
            one_patient,
        )

    def as_settings(self) -> dict[str, Any]:
        """As a site and a simulation take and store them. Neither has `one_patient`."""
        named = {"timezone": self.timezone, "date_order": self.date_order, "units": self.units}
        return {name: value and str(value) for name, value in named.items()} | {"columns": dict(self.columns)}


def find_zone(name: str | None) -> ZoneInfo | None:
    try:
        return ZoneInfo(name) if name else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise GlucofedError(f"Unknown time zone '{name}'. Give an IANA name, such as Europe/London.") from None


def find_unit(name: str | None) -> GlucoseUnit | None:
    return _choice(GlucoseUnit, "units", name)


def _role(given: str) -> str:
    role = given.strip().lower()
    if role in list(Channel):
        return Channel(role).name.lower()
    if role not in COLUMN_ROLES:
        raise GlucofedError(f"Unknown kind of column '{given}'. {suggest(role, COLUMN_ROLES)}")
    return role


def _choice(choices: type[Choice], what: str, given: str | None) -> Choice | None:
    if given is None:
        return None
    for choice in choices:
        if choice.lower() == given.lower():
            return choice
    raise GlucofedError(f"Unknown {what} '{given}'. Choose {' or '.join(choices)}.")
