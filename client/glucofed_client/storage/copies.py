"""One dose or reading may stand both in an export and among the posted records, at slightly different times."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from glucofed.records.channels import Channel
from glucofed.records.merging.live import NOT_EXPORTED, PlacedExport
from glucofed.records.timeline import Series
from glucofed.utils.arrays import Ints
from glucofed_client.storage.patient_records import PatientRecords
from glucofed_client.storage.posted import Record, Records, as_records, of_channel


class Copies(NamedTuple):
    """What a patient already has for some record."""

    # At its very time.
    posted: Record | None
    # The export's record that is used in its place, and the posted records for which that stands.
    exported: Record | None = None
    hidden: tuple[Record, ...] = ()
    is_exported_at_same_time: bool = False

    def all(self) -> set[Record]:
        return {each for each in (self.posted, self.exported, *self.hidden) if each}


def find_copies(records: PatientRecords, wanted: Sequence[Record]) -> list[Copies]:
    placed, found = None, dict[Record, Copies]()
    if records.corrected is not None:
        both = np.concatenate([records.posted, as_records(wanted)])
        placed = PlacedExport.of(records.corrected, both["utc_s"], both["utc_s"] + both["offset_s"])
    for channel in {record.channel for record in wanted}:
        own = [record for record in wanted if record.channel is channel]
        copies = _in_channel(channel, as_records(own), of_channel(records.posted, channel), placed)
        found |= dict(zip(own, copies, strict=True))
    return [found[record] for record in wanted]


def _in_channel(channel: Channel, wanted: Records, posted: Records, placed: PlacedExport | None) -> Iterator[Copies]:
    def posted_at(row: int) -> Record:
        return Record(channel, *posted[row].item()[1:])

    if placed is None:
        yield from (Copies(None if row is None else posted_at(row)) for row in _rows(posted["utc_s"], wanted["utc_s"]))
        return
    both, exported = np.concatenate([wanted, posted]), placed.timeline[channel]
    wanted_s, posted_s = np.split(placed.time_s(both["utc_s"], both["utc_s"] + both["offset_s"]), [len(wanted)])
    # A new reading, which is the usual case, needs only the first.
    of_wanted, of_posted = _positions(channel, both, placed), cache(partial(_positions, channel, posted, placed))
    rows = zip(_rows(posted["utc_s"], wanted["utc_s"]), _rows(posted_s, wanted_s), strict=True)
    for number, (by_utc, by_place) in enumerate(rows):
        row = by_place if by_utc is None else by_utc
        own = None if row is None else posted_at(row)
        at = of_wanted[number] if row is None or of_posted()[row] == NOT_EXPORTED else of_posted()[row]
        if at == NOT_EXPORTED:
            yield Copies(own)
            continue
        time_s = int(exported.time_s[at])
        copy = Record(
            channel, time_s, int(placed.timeline.local_s(np.array(time_s))) - time_s, exported.value[at].item()
        )
        hidden = tuple(map(posted_at, np.flatnonzero(of_posted() == at).tolist()))
        yield Copies(own, copy, hidden, time_s == wanted_s[number])


def _rows(time_s: Ints, wanted_s: Ints) -> list[int | None]:
    rows = np.flatnonzero(np.isin(time_s, wanted_s))
    return list(map(dict(zip(time_s[rows].tolist(), rows.tolist(), strict=True)).get, wanted_s.tolist()))


def _positions(channel: Channel, records: Records, placed: PlacedExport) -> Ints:
    time_s = placed.time_s(records["utc_s"], records["utc_s"] + records["offset_s"])
    distinct_s, first, inverse = np.unique(time_s, return_index=True, return_inverse=True)
    return placed.copies(channel, Series(distinct_s, records["value"][first]))[inverse]
