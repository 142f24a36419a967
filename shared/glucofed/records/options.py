"""What the user can say to settle what a file leaves open."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Self, TypeVar
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from glucofed.errors import GlucofedError
from glucofed.records.units import GlucoseUnit

Choice = TypeVar("Choice", bound=StrEnum)


class DateOrder(StrEnum):
    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"


@dataclass(frozen=True)
class ReadOptions:
    timezone: ZoneInfo | None = None
    date_order: DateOrder | None = None
    units: GlucoseUnit | None = None

    @classmethod
    def parse(cls, timezone: str | None, date_order: str | None, units: str | None) -> Self:
        return cls(_zone(timezone), _choice(DateOrder, "date order", date_order), _choice(GlucoseUnit, "units", units))


def _zone(name: str | None) -> ZoneInfo | None:
    try:
        return ZoneInfo(name) if name else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise GlucofedError(f"Unknown time zone '{name}'. Give an IANA name, such as Europe/London.") from None


def _choice(choices: type[Choice], what: str, given: str | None) -> Choice | None:
    if given is None:
        return None
    for choice in choices:
        if choice.lower() == given.lower():
            return choice
    raise GlucofedError(f"Unknown {what} '{given}'. Choose {' or '.join(choices)}.")
