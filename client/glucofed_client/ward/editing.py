"""The changes that adding, replacing or deleting records comes to. Nothing is stored here.

A change applies to all copies of a record, or one that was hidden would take the place of the one that was deleted.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glucofed.errors import GlucofedError
from glucofed.records.channels import INTAKES, Channel
from glucofed.records.merging.live import ROUNDING_MG_DL
from glucofed_client.storage.copies import Copies, find_copies
from glucofed_client.storage.patient_records import SAME_VALUE_SHARE, PatientRecords
from glucofed_client.storage.posted import CHANNEL_CODES, Change, Record
from glucofed_client.ward.batch import BadRowError, NumberedRecord

# Two read-outs of one sensor, up to a few minutes apart, differ by up to this.
SAME_READING_MG_DL = 15


class ConflictError(BadRowError):
    pass


class NoSuchRecordError(GlucofedError):
    pass


class Edit(NamedTuple):
    changes: list[Change]
    stored: int = 0
    duplicates: int = 0
    replaced: int = 0
    deleted: int = 0


def add(records: PatientRecords, batch: Sequence[NumberedRecord]) -> Edit:
    """All of the batch or none of it."""
    edit, _, conflicts = add_each(records, batch)
    if conflicts:
        raise min(conflicts, key=lambda each: each.row)
    return edit


def add_each(records: PatientRecords, batch: Sequence[NumberedRecord]) -> tuple[Edit, set[int], list[ConflictError]]:
    """The edit, the rows that it stores, and the rows that it refuses.

    A value that would not be used is refused. So is one that was deleted, or a feed's retry would bring it back.
    """
    (rows, duplicates, conflicts), rows_of = _with_copies(records, batch), defaultdict(list)
    for row, record in batch:
        rows_of[record[:2]].append(row)
    struck = records.struck[np.isin(records.struck["utc_s"], [record.utc_s for _, record in batch])]
    deleted, changes, stored = set(struck[["channel", "utc_s", "value"]].tolist()), [], set()
    for row, record, (posted, exported, _, is_same_time) in rows:
        cause = None
        if posted and math.isclose(posted.value, record.value):
            duplicates += 1
        elif posted:
            cause = f"another {record.channel} was already given for this time. PUT replaces it"
        elif exported and not _is_same_value(record, exported, is_same_time):
            cause = f"an export has another {record.channel} for this time. PUT replaces it"
        elif (CHANNEL_CODES[record.channel], record.utc_s, record.value) in deleted:
            cause = f"this {record.channel} was deleted as wrong. PUT brings it back"
        elif not _is_nothing(record):
            changes.append(Change(*record[:3], None, record.value, record.flags))
            stored.add(row)
        if cause:
            conflicts += [ConflictError(number, cause) for number in rows_of[record[:2]]]
    return Edit(changes, stored=len(changes), duplicates=duplicates), stored, conflicts


def put(records: PatientRecords, batch: Sequence[NumberedRecord]) -> Edit:
    """A dose or meal of zero deletes the one at its time."""
    (rows, duplicates, conflicts), changes = _with_copies(records, batch), []
    if conflicts:
        raise conflicts[0]
    stored, replaced, changed = 0, 0, set[Record]()
    for row, record, copies in rows:
        after, held = None if _is_nothing(record) else record.value, copies.all()
        other = {each for each in held if not math.isclose(each.value, record.value)}
        if other & changed:
            raise ConflictError(row, f"an earlier row replaces the same {record.channel} of an export")
        if other:
            changes += [Change(*each[:3], each.value, after, record.flags) for each in sorted(other)]
            replaced, changed = replaced + 1, changed | other
        elif held:
            duplicates += 1
        elif after is not None:
            changes.append(Change(*record[:3], None, after, record.flags))
            stored += 1
    return Edit(changes, stored, duplicates, replaced)


def delete(records: PatientRecords, utc_s: int, offset_s: int, channel: Channel | None) -> Edit:
    """Without a channel, every record at that time."""
    wanted = [Record(each, utc_s, offset_s, math.nan) for each in Channel if channel in (None, each)]
    found = [each.all() for each in find_copies(records, wanted) if each.posted or each.is_exported_at_same_time]
    if not found:
        raise NoSuchRecordError(f"There is no {channel or 'record'} at this time. The time must match to the second.")
    return Edit([Change(*each[:3], each.value, None) for held in found for each in sorted(held)], deleted=len(found))


def enter(records: PatientRecords, new: Sequence[Record]) -> Edit:
    """By hand. That may bring back a deleted value, but replaces none. Sending the same form twice is harmless."""
    for record, copies in zip(new, find_copies(records, new), strict=True):
        if copies.all() and not (copies.posted and math.isclose(copies.posted.value, record.value)):
            raise GlucofedError("Such a record is already there, at or near this time. If it is wrong, correct it.")
    return put(records, list(enumerate(new, start=1)))


def correct(records: PatientRecords, wrong: Record, right: Record | None) -> Edit:
    """By hand. `wrong` is what the person saw, and without `right` it is deleted."""
    (copies,) = find_copies(records, [wrong])
    if not any(math.isclose(each.value, wrong.value) for each in copies.all()):
        raise NoSuchRecordError("This record has been changed or deleted in the meantime.")
    if right is not None and right.utc_s == wrong.utc_s:
        return put(records, [(1, right)])
    deletion = delete(records, wrong.utc_s, wrong.offset_s, wrong.channel).changes
    return Edit(deletion + (enter(records.changed(deletion), [right]).changes if right else []))


def _with_copies(
    records: PatientRecords, batch: Sequence[NumberedRecord]
) -> tuple[list[tuple[int, Record, Copies]], int, list[ConflictError]]:
    """The batch's first value for each time, the number of repeats, and the rows that contradict an earlier one."""
    first, repeats, conflicts = dict[tuple[Channel, int], NumberedRecord](), 0, []
    for row, record in batch:
        if (earlier := first.get(record[:2])) is None:
            first[record[:2]] = row, record
        elif math.isclose(earlier[1].value, record.value):
            repeats += not _is_nothing(record)
        else:
            conflicts.append(ConflictError(row, f"another {record.channel} was already given for this time"))
    copies = find_copies(records, [record for _, record in first.values()])
    return [(*numbered, own) for numbered, own in zip(first.values(), copies, strict=True)], repeats, conflicts


def _is_nothing(record: Record) -> bool:
    return record.channel in INTAKES and not record.value


def _is_same_value(record: Record, exported: Record, is_same_time: bool) -> bool:
    margin = 0
    if record.channel in (Channel.GLUCOSE, Channel.FINGERSTICK):
        margin = ROUNDING_MG_DL if is_same_time else SAME_READING_MG_DL
    return math.isclose(record.value, exported.value, rel_tol=SAME_VALUE_SHARE, abs_tol=margin)
