"""A posted batch of readings, and the checks that each row must pass."""

import re
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, create_model

from glucofed.clinical.situation import MAX_AHEAD_MIN
from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError
from glucofed.records.channels import INTAKES, PLAUSIBLE_RANGE, Channel
from glucofed.records.cohort import MAX_ID_CHARACTERS
from glucofed.records.units import MG_DL_PER_MMOL_L
from glucofed.utils.files import safe_name
from glucofed_client.storage.readings import BadRowError, Record

MAX_ROWS = 5000
# An earlier year means that the device's clock was never set.
FIRST_YEAR = 2001
# Each key's channel, and the factor that gives that channel's unit.
KEYS: dict[str, tuple[Channel, float]] = {
    **{channel.value: (channel, 1.0) for channel in Channel},
    "glucose_mmol_l": (Channel.GLUCOSE, MG_DL_PER_MMOL_L),
    "fingerstick_mmol_l": (Channel.FINGERSTICK, MG_DL_PER_MMOL_L),
}


def _moment(text: object) -> datetime:
    if not isinstance(text, str) or not re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d", text):
        raise ValueError("write it as 2024-03-31T14:05:00+01:00")
    moment = datetime.fromisoformat(text)
    if not FIRST_YEAR <= moment.year <= datetime.now(UTC).year + 1:
        raise ValueError(f"it must lie between {FIRST_YEAR} and now")
    return moment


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

    def records(self, zone: ZoneInfo | None) -> list[Record]:
        """`zone` is the site's time zone, if it has set one."""
        records, latest = [], datetime.now(UTC) + timedelta(minutes=MAX_AHEAD_MIN)
        for number, row in enumerate(map(dict, self.readings), start=1):
            if (moment := _local(row.pop("time"), zone)) is None:
                raise BadRowError(number, "the clock repeats or skips this time, so it needs its offset from UTC")
            if moment > latest:
                raise BadRowError(number, f"the time is over {MAX_AHEAD_MIN} minutes ahead of this machine's clock")
            if not (given := {key: value for key, value in row.items() if value is not None}):
                raise BadRowError(number, "it has a time and no value")
            offset_s = int((moment.utcoffset() or timedelta()).total_seconds())
            for key, value in given.items():
                channel, factor = KEYS[key]
                if value or channel not in INTAKES:
                    records.append(Record(number, channel.value, int(moment.timestamp()), offset_s, value * factor))
        return records


def check_id(patient: str) -> None:
    """Ids are percent-encoded in file names. As a second defence, an id that looks like a path is refused."""
    is_path = any(part in ("", ".", "..") for part in re.split(r"[/\\]", patient))
    if is_path or not patient.isprintable() or patient != patient.strip():
        raise GlucofedError("A patient's id cannot be a path, hold control characters, or begin or end with a space.")
    if len(safe_name(patient)) > MAX_ID_CHARACTERS:
        raise GlucofedError(f"A patient's id can have at most {MAX_ID_CHARACTERS} characters, once percent-encoded.")


def _local(moment: datetime, zone: ZoneInfo | None) -> datetime | None:
    """Use the site's zone, else a non-zero offset as given, else this machine's zone. None if the time is unclear."""
    if moment.tzinfo is not None:
        return moment if zone is None and moment.utcoffset() else moment.astimezone(zone)
    first, second = (moment.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
    return first.astimezone(zone) if first.timestamp() == second.timestamp() else None
