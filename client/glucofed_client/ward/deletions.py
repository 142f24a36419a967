"""Bringing back a deleted record, from the list of a patient's changes.

Its value stays struck out of exports and feeds. A device's record returns as a correction that has the same value.
"""

import math
from collections.abc import Sequence
from itertools import groupby

from glucofed.errors import GlucofedError
from glucofed.records.channels import Channel
from glucofed.records.merging.logs import SAME_ENTRY_WITHIN_S
from glucofed_client.records.patient import PatientRecord
from glucofed_client.storage.posted import Change, Observation, Record, Status, Timing, as_records
from glucofed_client.storage.readings import LoggedChange, PostedRecords
from glucofed_client.ward.editing import Edit, NoSuchRecordError, count_as_second

# Half the interval of most sensors.
SAME_READING_WITHIN_S = 150


def standing_deletions(logged: Sequence[LoggedChange]) -> dict[int, list[LoggedChange]]:
    """By its place in the list, each deletion that nothing has followed, with the copies that went with it.

    A record that was moved to another time is not among them, since bringing it back would count it twice.
    """
    entered_at = {(row.name, row.utc_s): place for place, row in enumerate(logged) if row.after is not None}
    found: dict[int, list[LoggedChange]] = {}
    for _, of_edit in groupby(enumerate(logged), lambda pair: (pair[1].changed_s, pair[1].name)):
        rows, copies = dict(of_edit), list[LoggedChange]()
        if any(row.before is None and row.timing == Timing.BY_HAND for row in rows.values()):
            continue
        for place, row in rows.items():
            if row.utc_s is None or row.after is not None:
                continue
            if copies and _is_copy(row, copies[0]):
                copies.append(row)
            else:
                copies = [row]
                if entered_at.get((row.name, row.utc_s), -1) < place:
                    found[place] = copies
    return found


def bring_back(patient: PatientRecord, stored: PostedRecords, deleted: Record) -> Edit:
    """`deleted` has the time and value that the day's page shows."""
    logged, own = stored.changes(patient.patient), patient.channel(deleted.channel)
    for rows in reversed(standing_deletions(logged).values()):
        if rows[0].name == deleted.channel and math.isclose(_record(rows[0]).value, deleted.value):
            records = [_record(row) for row in rows]
            if own.placed_s(as_records(records))[0] == deleted.utc_s:
                break
    else:
        raise NoSuchRecordError("This record has been brought back or replaced in the meantime.")

    (matches,) = own.matches([deleted])
    is_posted, is_exported = bool(matches.posted), bool(matches.exported)
    same, other = (
        (matches.is_exported_at_same_time, is_posted) if records[0].is_correction else (is_posted, is_exported)
    )
    # A dose may be given beside a pump's, but a sensor has one reading at a time.
    if same or (other and deleted.channel not in SAME_ENTRY_WITHIN_S):
        raise GlucofedError("Another record now stands at this time. If that one is wrong, correct it.")
    changes = [Change(_with_flags(record, patient, stored), is_brought_back=True) for record in records]
    if any(row.before == row.after and (row.name, row.utc_s) == records[0][:2] for row in logged):
        after = patient.changed(changes)
        if any(merge.copy_s == deleted.utc_s for merge in after.channel(deleted.channel).merges()):
            changes += count_as_second(after, deleted.channel, deleted.utc_s).changes
    return Edit(changes)


def _is_copy(row: LoggedChange, first: LoggedChange) -> bool:
    """A deletion takes a device's record first, and then what was posted of it."""
    within_s = SAME_ENTRY_WITHIN_S.get(Channel(row.name), SAME_READING_WITHIN_S)
    return first.timing == Timing.OF_EXPORT != row.timing and abs(_record(row).utc_s - _record(first).utc_s) <= within_s


def _record(row: LoggedChange) -> Record:
    assert row.utc_s is not None and row.offset_s is not None and row.before is not None
    timing = Timing(row.timing)
    return Record(Channel(row.name), row.utc_s, row.offset_s, float(row.before), 0, timing, timing is Timing.OF_EXPORT)


def _with_flags(record: Record, patient: PatientRecord, stored: PostedRecords) -> Record:
    """Only an Observation can have said of a posted reading that it was beyond the sensor's range."""
    if record.channel is not Channel.GLUCOSE:
        return record
    like = Observation(record.utc_s, record.offset_s, record.value, 0, Status.FINAL, None, frozenset())
    known = sorted(stored.observations(patient.patient, [like]), key=lambda observation: observation.received_ns)
    flags = [old.flags for old in known if (old.utc_s, old.value) == (record.utc_s, record.value)]
    return record._replace(flags=flags[-1]) if flags else record
