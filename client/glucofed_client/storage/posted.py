"""Posted records and changes to records, as values in memory."""

import math
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field

from glucofed.physiology.habit import EnteredFactors
from glucofed.records.channels import ACTIVITY, Channel

CHANNELS = tuple(Channel)
CHANNEL_CODES = {channel.value: code for code, channel in enumerate(CHANNELS)}
FIELDS = np.dtype(
    [
        *(("channel", np.int8), ("utc_s", np.int64), ("offset_s", np.int32), ("value", np.float64)),
        *(("flags", np.int8), ("timing", np.int8), ("is_correction", np.bool_), ("second_to_s", np.float32)),
    ]
)
Records = NDArray[np.void]
# Devices send these all day. Only the access log says who added them.
STREAMS = ACTIVITY | {Channel.GLUCOSE, Channel.BASAL}
MAX_LABEL_CHARACTERS = 80
# A reading's time may be corrected, but an identifier at more times than this is that of a sensor or an upload.
MAX_TIMES_OF_READING = 3


class Timing(IntEnum):
    """How a record got its time. That decides where it stands once the site's zone has been changed."""

    WITH_OFFSET = 0  # It keeps its moment.
    LOCAL = 1  # It keeps what the clock showed.
    # These two do as the patient's exports do, so that they stay beside the same readings.
    OF_EXPORT = 2
    BY_HAND = 3


class Record(NamedTuple):
    channel: Channel
    utc_s: int
    # That of the site's zone when the record was stored.
    offset_s: int
    value: float
    # A sensor reading's `Flag`s.
    flags: int = 0
    timing: Timing = Timing.WITH_OFFSET
    # Whether it stands in for the record of an export or a feed.
    is_correction: bool = False
    # Staff have said that it is no copy of the equal record that lies this much later.
    second_to_s: int | None = None

    @classmethod
    def of(cls, row: np.void) -> Self:
        code, utc_s, offset_s, value, flags, timing, is_correction, second_to_s = row.item()
        second_to_s = None if math.isnan(second_to_s) else int(second_to_s)
        return cls(CHANNELS[code], utc_s, offset_s, value, flags, Timing(timing), bool(is_correction), second_to_s)


class Change(NamedTuple):
    """`record` is as it stands afterwards, or as it stood if it is deleted. A new one has no `before`."""

    record: Record
    before: float | None = None
    is_deleted: bool = False
    is_brought_back: bool = False

    @property
    def is_routine(self) -> bool:
        """Whether it only adds a value that a device has sent, of a kind that comes all day."""
        is_sent = not self.is_brought_back and self.record.timing is not Timing.BY_HAND
        return is_sent and self.before is None and self.record.channel in STREAMS

    @property
    def after(self) -> float | None:
        return None if self.is_deleted else self.record.value

    @property
    def strikes(self) -> bool:
        """Whether the old value is wrong in an export too. What staff have typed says nothing of a device's record."""
        is_own = self.record.timing is Timing.BY_HAND or self.record.second_to_s is not None
        return self.before is not None and not is_own


class Status(IntEnum):
    """That of a submitted Observation. Each may follow those before it."""

    PRELIMINARY = 0
    FINAL = 1
    CORRECTED = 2
    RETRACTED = 3


class Observation(NamedTuple):
    """One version of a sensor reading, as it was submitted by FHIR."""

    utc_s: int
    offset_s: int
    value: float | None
    flags: int
    status: Status
    issued_s: float | None
    identifiers: frozenset[str]
    # It gives the order of arrival, also within a Bundle.
    received_ns: int = 0


def _plain_text(label: str) -> str | None:
    if any(unicodedata.category(char) in ("Cc", "Cs") for char in label):
        raise ValueError("it cannot hold control characters")
    return label.strip() or None


class Details(EnteredFactors):
    """What staff have entered about a patient."""

    label: Annotated[str, Field(max_length=MAX_LABEL_CHARACTERS), AfterValidator(_plain_text)] | None = Field(
        None, description="A name or a bed, for the ward's pages and its review. No forecast or message holds it."
    )


def as_records(rows: Iterable[Sequence[Any]]) -> Records:
    """Each row has the fields of a `Record`."""
    return np.array([(CHANNEL_CODES[channel], *rest) for channel, *rest in rows], FIELDS)


def of_channel(records: Records, channel: Channel) -> Records:
    return records[records["channel"] == CHANNEL_CODES[channel]]


@dataclass(frozen=True, eq=False)
class Posted:
    """All that readings.db holds of one patient, but for who changed it."""

    records: Records = field(default_factory=lambda: as_records([]))
    # The values that were deleted or replaced.
    struck: Records = field(default_factory=lambda: as_records([]))
    details: Details = field(default_factory=Details)

    def changed(self, changes: Sequence[Change]) -> Self:
        latest = {(*change.record[:3], change.record.is_correction): change for change in changes}
        rows = np.flatnonzero(np.isin(self.records["utc_s"], [change.record.utc_s for change in changes]))
        keys = self.records[rows][["channel", "utc_s", "offset_s", "is_correction"]].tolist()
        gone = [row for row, (code, *key) in zip(rows, keys, strict=True) if (CHANNELS[code], *key) in latest]
        new = as_records(change.record for change in latest.values() if not change.is_deleted)
        struck = as_records(change.record._replace(value=change.before or 0) for change in changes if change.strikes)
        kept = np.delete(self.records, gone) if gone else self.records
        return replace(self, records=np.concatenate([kept, new]), struck=np.concatenate([self.struck, struck]))
