"""A posted batch of readings, and the checks that each row must pass."""

import re
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, create_model

from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError, suggest
from glucofed.records.channels import PLAUSIBLE_RANGE, Channel
from glucofed.records.timeline import MAX_AHEAD_MIN
from glucofed.records.units import MG_DL_PER_MMOL_L
from glucofed_client.records.clock import SiteClock
from glucofed_client.storage.posted import Record, Timing

MAX_ROWS = 5000
# An earlier year means that the device's clock was never set.
FIRST_YEAR = 2001
# Each key's channel, and the factor that gives that channel's unit.
KEYS: dict[str, tuple[Channel, float]] = {
    **{channel.value: (channel, 1.0) for channel in Channel},
    "glucose_mmol_l": (Channel.GLUCOSE, MG_DL_PER_MMOL_L),
    "fingerstick_mmol_l": (Channel.FINGERSTICK, MG_DL_PER_MMOL_L),
}


# A record, after its row's number in the batch, which counts from 1.
NumberedRecord = tuple[int, Record]
UNCLEAR_TIME = "the clock repeats or skips this time, so it needs its offset from UTC"


class BadRowError(GlucofedError):
    def __init__(self, row: int, cause: str) -> None:
        super().__init__(f"Row {row}: {cause}. Nothing in this batch was stored.")
        self.row, self.cause = row, cause


def _moment(text: object) -> datetime:
    if not isinstance(text, str) or not re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d", text):
        raise ValueError("write it as 2024-03-31T14:05:00+01:00")
    moment = datetime.fromisoformat(text)
    if not FIRST_YEAR <= moment.year <= datetime.now(UTC).year + 1:
        raise ValueError(f"it must lie between {FIRST_YEAR} and now")
    return moment


def _moment_in_url(text: object) -> datetime:
    """A plus sign that was not escaped arrives as a space."""
    return _moment(re.sub(r"(?<=.{16}) (?=\d\d:?\d\d$)", "+", str(text)))


def _value(channel: Channel, factor: float) -> Any:
    low, high = (round(bound / factor, 1) for bound in PLAUSIBLE_RANGE[channel])
    return float | None, Field(None, ge=low, le=high, strict=True)


Row = create_model(
    "Row",
    __base__=Settings,
    __doc__="A time, and one or more values. Post only what was measured or given, never an interpolated value.",
    time=(
        Annotated[datetime, BeforeValidator(_moment)],
        Field(description="An ISO 8601 time. Without a UTC offset, it is read as the site's local time."),
    ),
    **{key: _value(*meaning) for key, meaning in KEYS.items()},
)


class Batch(Settings):
    readings: list[Row] = Field(
        max_length=MAX_ROWS, examples=[[{"time": "2026-03-31T14:05:00+01:00", "glucose_mg_dl": 112}]]
    )

    def records(self, clock: SiteClock) -> list[NumberedRecord]:
        records, latest = [], datetime.now(UTC) + timedelta(minutes=MAX_AHEAD_MIN)
        for number, row in enumerate(map(dict, self.readings), start=1):
            time = row.pop("time")
            moment, timing = _moment_on(clock, time), Timing.LOCAL if time.tzinfo is None else Timing.WITH_OFFSET
            if moment is None:
                raise BadRowError(number, UNCLEAR_TIME)
            if moment > latest:
                raise BadRowError(number, f"the time is over {MAX_AHEAD_MIN} minutes ahead of this machine's clock")
            if not (given := {key: value for key, value in row.items() if value is not None}):
                raise BadRowError(number, "it has a time and no value")
            for key, value in given.items():
                channel, factor = KEYS[key]
                records.append((number, Record(channel, *utc_and_offset_s(moment), value * factor, timing=timing)))
        return records


class Deletion(Settings):
    time: Annotated[datetime, BeforeValidator(_moment_in_url)] = Field(
        description="The records' time, as it was posted."
    )
    column: str | None = Field(None, description="Such as `bolus_u`. Without it, all records at that time are deleted.")
    value: float | None = Field(
        None, description="In the unit of `column`. With it, a retry cannot delete a value that was posted since."
    )

    def wanted(self, clock: SiteClock) -> tuple[int, Channel | None, float | None]:
        if self.value is not None and self.column is None:
            raise GlucofedError("value: it needs a `column`.")
        if self.column is not None and self.column not in KEYS:
            raise GlucofedError(f"column: '{self.column[:40]}' is not known. {suggest(self.column[:40], KEYS)}")
        if (moment := _moment_on(clock, self.time)) is None:
            raise GlucofedError(f"time: {UNCLEAR_TIME}.")
        channel, factor = (None, 1) if self.column is None else KEYS[self.column]
        return int(moment.timestamp()), channel, None if self.value is None else self.value * factor


def utc_and_offset_s(moment: datetime) -> tuple[int, int]:
    return int(moment.timestamp()), int((moment.utcoffset() or timedelta()).total_seconds())


def _moment_on(clock: SiteClock, time: datetime) -> datetime | None:
    """None if the time is unclear."""
    meanings = clock.meanings(time) if time.tzinfo is None else [time.astimezone(clock.zone)]
    return meanings[0] if len(meanings) == 1 else None
