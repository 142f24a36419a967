"""Posted records and changes to records, as values in memory."""

import unicodedata
from collections.abc import Iterable
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field

from glucofed.physiology.habit import EnteredFactors
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series, Timeline

CHANNEL_CODES = {channel.value: code for code, channel in enumerate(Channel)}
FIELDS = np.dtype(
    [("channel", np.int8), ("utc_s", np.int64), ("offset_s", np.int32), ("value", np.float64), ("flags", np.int8)]
)
Records = NDArray[np.void]
MAX_LABEL_CHARACTERS = 80


class Record(NamedTuple):
    channel: Channel
    utc_s: int
    offset_s: int
    value: float
    # A sensor reading's `Flag`s.
    flags: int = 0


class Change(NamedTuple):
    """A new record has no `before`, and a deleted one no `after`."""

    channel: Channel
    utc_s: int
    offset_s: int
    before: float | None
    after: float | None
    flags: int = 0


def _plain_text(label: str) -> str | None:
    if any(unicodedata.category(char) in ("Cc", "Cs") for char in label):
        raise ValueError("it cannot hold control characters")
    return label.strip() or None


class Details(EnteredFactors):
    """What staff have entered about a patient."""

    label: Annotated[str, Field(max_length=MAX_LABEL_CHARACTERS), AfterValidator(_plain_text)] | None = Field(
        None, description="A name or a bed, for the ward's pages. No forecast, table or message holds it."
    )


def as_records(rows: Iterable[tuple[str, int, int, float, int]]) -> Records:
    return np.array([(CHANNEL_CODES[channel], *rest) for channel, *rest in rows], FIELDS)


def of_channel(records: Records, channel: Channel) -> Records:
    return records[records["channel"] == CHANNEL_CODES[channel]]


def as_timeline(patient: str, records: Records) -> Timeline:
    order = np.argsort(records["utc_s"], kind="stable")
    codes, utc_s, offset_s, value, flags = (records[name][order] for name in FIELDS.names or ())
    channels = {
        Channel(name): Series(utc_s[own], value[own])
        for name, code in CHANNEL_CODES.items()
        if (own := codes == code).any()
    }
    is_first = np.append(True, np.diff(utc_s) > 0)
    offsets = Series(utc_s[is_first], offset_s[is_first].astype(np.float64))
    return Timeline(
        patient,
        channels,
        offsets.select(np.append(True, np.diff(offsets.value) != 0)),
        Series(utc_s[flags > 0], flags[flags > 0].astype(np.float64)),
    )
