"""What a reader takes out of one table, before any merging."""

from dataclasses import dataclass
from datetime import tzinfo

import pandas as pd

from glucofed.records.channels import Channel, Event
from glucofed.records.notes import FileRead, Note
from glucofed.records.tables.table import TextEnd

KINDS = pd.CategoricalDtype([kind.value for kind in (*Channel, *Event)])
# `kind` is one of `KINDS`, held as its code. `wall_s` and `utc_s` are as in `Stamps`.
# `duration_s` is that of an extended bolus or meal, or of a basal rate. `uploader` numbers the apps within a file.
RECORD_COLUMNS = {
    "row": "int64",
    "kind": "int64",
    "wall_s": "float64",
    "utc_s": "float64",
    "value": "float64",
    "duration_s": "float64",
    "flags": "int64",
    "uploader": "int64",
}


@dataclass(frozen=True)
class BasalSchedule:
    """A pump's daily programme: the rate from each of its times of day, in seconds."""

    zone: tzinfo | None
    rates_u_per_h: dict[int, float]


@dataclass(frozen=True)
class Profile:
    """The schedules that are stored from a moment on."""

    start_utc_s: int
    default: BasalSchedule
    named: dict[str, BasalSchedule]


@dataclass(frozen=True)
class ProfileSwitch:
    """A change to the schedule that it carries, or else to the named one. Without a duration, it is for good."""

    row: int
    start_utc_s: int
    duration_s: int
    name: str
    schedule: BasalSchedule | None
    factor: float
    shift_s: int
    # Of the phone's clock, if the record states it.
    utc_offset_s: int | None = None


@dataclass(frozen=True)
class Extract:
    """`records` has `RECORD_COLUMNS`."""

    origin: FileRead
    records: pd.DataFrame
    notes: tuple[Note, ...] = ()
    profiles: tuple[Profile, ...] = ()
    switches: tuple[ProfileSwitch, ...] = ()
    # For a format whose makers filled the sensor's gaps.
    resampled: bool = False
    # For a table that does not say whether its glucose is a sensor's or a meter's.
    may_be_meter: bool = False
    # For a data set whose makers moved its dates, some into the future.
    has_shifted_dates: bool = False
    # For a table with a column for basal rates, even an empty one.
    has_basal_column: bool = False
    text_end: TextEnd | None = None
    # Digests of what shows whose the records are. Each begins with its `Sign`.
    signs: tuple[str, ...] = ()
