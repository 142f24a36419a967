"""What a reader takes out of one table, before any merging."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo

import pandas as pd

from glucofed.records.channels import Channel, Event
from glucofed.records.notes import FileRead, Note

KINDS = pd.CategoricalDtype([kind.value for kind in (*Channel, *Event)])
# `kind` is one of `KINDS`, held as its code. `wall_s` and `utc_s` are as in `Stamps`.
# `duration_s` is that of an extended bolus or a temporary basal.
RECORD_COLUMNS = {
    "row": "int64",
    "kind": "int64",
    "wall_s": "float64",
    "utc_s": "float64",
    "value": "float64",
    "duration_s": "float64",
    "flags": "int64",
}


@dataclass(frozen=True)
class BasalSchedule:
    """A pump's daily programme from a moment on: the rate at each of its times of day."""

    start_utc_s: int
    zone: ZoneInfo | None
    rates_u_per_h: dict[int, float]


@dataclass(frozen=True)
class Extract:
    """`records` has `RECORD_COLUMNS`. `resampled` is for a format whose makers filled the sensor's gaps."""

    origin: FileRead
    records: pd.DataFrame
    notes: tuple[Note, ...] = ()
    schedules: tuple[BasalSchedule, ...] = ()
    resampled: bool = False
