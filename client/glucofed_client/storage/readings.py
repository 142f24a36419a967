"""readings.db: the records that were posted to `site serve`. They are the only copy, so none is ever changed."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from glucofed.errors import GlucofedError
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series, Timeline
from glucofed.utils.database import new_database, open_database, transaction

FORMAT = 1
# With a write-ahead log, a run that reads the records does not hold up those that arrive.
SCHEMA = """
PRAGMA journal_mode = WAL;
CREATE TABLE records (
    patient TEXT NOT NULL, channel TEXT NOT NULL, utc_s INTEGER NOT NULL, offset_s INTEGER NOT NULL,
    value REAL NOT NULL, PRIMARY KEY (patient, channel, utc_s)
) WITHOUT ROWID;
"""
CHANNEL_CODES = {channel.value: code for code, channel in enumerate(Channel)}
FIELDS = np.dtype([("channel", np.int8), ("utc_s", np.int64), ("offset_s", np.int32), ("value", np.float64)])
Records = NDArray[np.void]


class Record(NamedTuple):
    """`row` counts from 1 within its batch, and is not stored."""

    row: int
    channel: str
    utc_s: int
    offset_s: int
    value: float


class BadRowError(GlucofedError):
    def __init__(self, row: int, cause: str) -> None:
        super().__init__(f"Row {row}: {cause}. Nothing in this batch was stored.")
        self.row = row


class ConflictError(BadRowError):
    pass


@dataclass(frozen=True)
class PostedRecords:
    file: Path

    def create(self) -> None:
        if not self.file.exists():
            with new_database(self.file, FORMAT, SCHEMA):
                pass

    def add(self, patient: str, batch: Sequence[Record]) -> Records:
        """Store the whole batch or none of it. Returns the records that were new, once they are on disk."""
        new = []
        with open_database(self.file, FORMAT) as database, transaction(database):
            for record in batch:
                query = "SELECT value FROM records WHERE patient = ? AND channel = ? AND utc_s = ?"
                if (held := database.execute(query, (patient, record.channel, record.utc_s)).fetchone()) is None:
                    database.execute("INSERT INTO records VALUES (?, ?, ?, ?, ?)", (patient, *record[1:]))
                    new.append(record[1:])
                elif not math.isclose(held[0], record.value):
                    raise ConflictError(record.row, f"another {record.channel} was already given for this time")
        return as_records(new)

    def patients(self) -> list[str]:
        return [name for (name,) in self._rows("SELECT DISTINCT patient FROM records")]

    def of(self, patient: str) -> Records:
        return as_records(self._rows("SELECT channel, utc_s, offset_s, value FROM records WHERE patient = ?", patient))

    def _rows(self, query: str, *values: object) -> list[Any]:
        if not self.file.exists():
            return []
        with open_database(self.file, FORMAT) as database:
            return database.execute(query, values).fetchall()


def as_records(rows: Iterable[tuple[str, int, int, float]]) -> Records:
    return np.array([(CHANNEL_CODES[channel], *rest) for channel, *rest in rows], FIELDS)


def as_timeline(patient: str, records: Records) -> Timeline:
    order = np.argsort(records["utc_s"], kind="stable")
    codes, utc_s, offset_s, value = (records[name][order] for name in FIELDS.names or ())
    channels = {
        Channel(name): Series(utc_s[own], value[own])
        for name, code in CHANNEL_CODES.items()
        if (own := codes == code).any()
    }
    is_first = np.append(True, np.diff(utc_s) > 0)
    offsets = Series(utc_s[is_first], offset_s[is_first].astype(np.float64))
    return Timeline(patient, channels, offsets.select(np.append(True, np.diff(offsets.value) != 0)))
