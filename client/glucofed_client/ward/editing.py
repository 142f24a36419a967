"""The changes that adding, replacing or deleting records comes to. Nothing is stored here.

A change applies to every match of a record, or one that was hidden would take the place of the one that was deleted.
"""

import math
from collections import defaultdict
from collections.abc import Container, Sequence
from typing import NamedTuple

from glucofed.errors import GlucofedError
from glucofed.records.channels import INTAKES, Channel
from glucofed.records.merging.logs import SAME_ENTRY_WITHIN_S
from glucofed_client.records.channel import Matches
from glucofed_client.records.matching import are_equal
from glucofed_client.records.patient import PatientRecord
from glucofed_client.storage.posted import Change, Observation, Record, Timing
from glucofed_client.ward.batch import BadRowError, NumberedRecord

GONE = "This record has been changed or deleted in the meantime."
# Two read-outs of one sensor, up to a few minutes apart, differ by up to this.
SAME_READING_MG_DL = 15


class ConflictError(BadRowError):
    pass


class NoSuchRecordError(GlucofedError):
    pass


class OvertakenError(GlucofedError):
    """Someone else has changed what an open form is about."""


class Edit(NamedTuple):
    changes: list[Change]
    stored: int = 0
    duplicates: int = 0
    replaced: int = 0
    deleted: int = 0
    observations: Sequence[Observation] = ()


class Revision(NamedTuple):
    """A sender takes back what it has said of one time."""

    utc_s: int
    wrong_values: Sequence[float]
    right: Record | None = None
    # Whether `right` replaces every other value too.
    replaces_any: bool = False


class _Row(NamedTuple):
    number: int
    record: Record
    matches: Matches
    was_deleted: bool


def add(patient: PatientRecord, batch: Sequence[NumberedRecord]) -> Edit:
    """All of the batch or none of it."""
    edit, _, conflicts = add_each(patient, batch)
    if conflicts:
        raise min(conflicts, key=lambda conflict: conflict.row)
    return edit


def add_each(
    patient: PatientRecord, batch: Sequence[NumberedRecord], may_return: Container[int] = ()
) -> tuple[Edit, set[int], list[ConflictError]]:
    """The edit, the rows that it stores, and the rows that it refuses.

    A value that would not be used is refused. So is one that was deleted, or a feed's retry would bring it back.
    Only the rows in `may_return` are excepted from that.
    """
    (rows, duplicates, conflicts), numbers_of = _with_matches(patient, batch), defaultdict(list)
    for number, record in batch:
        numbers_of[record[:2]].append(number)
    changes, stored = [], set()
    for number, record, (posted, exported, _, is_same_time, correction), was_deleted in rows:
        cause, own = None, posted or correction
        if own and math.isclose(own.value, record.value):
            duplicates += 1
        elif posted:
            cause = f"another {record.channel} was already given for this time. PUT replaces it"
        elif exported and not _is_same_value(record, exported, is_same_time):
            cause = f"an export has another {record.channel} for this time. PUT replaces it"
        elif was_deleted and number not in may_return:
            cause = f"this {record.channel} was deleted as wrong. PUT brings it back"
        elif not _is_nothing(record):
            changes.append(Change(record))
            stored.add(number)
        if cause:
            conflicts += [ConflictError(repeat, cause) for repeat in numbers_of[record[:2]]]
    return Edit(changes, stored=len(changes), duplicates=duplicates), stored, conflicts


def put(patient: PatientRecord, batch: Sequence[NumberedRecord]) -> Edit:
    """A dose or meal of zero deletes the one at its time."""
    (rows, duplicates, conflicts), changes = _with_matches(patient, batch), []
    if conflicts:
        raise conflicts[0]
    stored, replaced, changed = 0, 0, set[Record]()
    for number, record, matches, _ in rows:
        others = [held for held in matches.all() if not math.isclose(held.value, record.value)]
        if changed.intersection(others):
            raise ConflictError(number, f"an earlier row replaces the same {record.channel} of an export")
        if others:
            changes += _deleted(others) if _is_nothing(record) else _replaced(others, record)
            replaced, changed = replaced + 1, changed.union(others)
        elif matches.all():
            duplicates += 1
        elif not _is_nothing(record):
            changes.append(Change(record))
            stored += 1
    return Edit(changes, stored, duplicates, replaced)


def delete(patient: PatientRecord, utc_s: int, channel: Channel | None, value: float | None = None) -> Edit:
    """Without a channel, every record at that time. With a value, only the one that has it."""
    if channel is not None and value is not None:
        return correct(patient, Record(channel, utc_s, 0, value), None)._replace(deleted=1)
    found: list[Matches] = []
    for own in map(patient.channel, Channel if channel is None else [channel]):
        (meant,) = own.matches([Record(own.channel, utc_s, 0, math.nan)])
        if meant.posted or meant.is_exported_at_same_time:
            found.append(meant)
        if channel is None and (of_device := own.of_device_at(utc_s)).exported not in (None, meant.exported):
            found.append(of_device)
    if not found:
        raise NoSuchRecordError(f"There is no {channel or 'record'} at this time. The time must match to the second.")
    return Edit([change for matches in found for change in _deleted(matches.all())], deleted=len(found))


def revise(patient: PatientRecord, channel: Channel, revisions: Sequence[Revision]) -> list[Change]:
    """Deletes or replaces the wrong values, and leaves any other at their time. It adds nothing."""
    if not revisions:
        return []
    wanted = [own.right or Record(channel, own.utc_s, 0, own.wrong_values[0]) for own in revisions]
    changes: dict[Record, Change] = {}
    for revision, matches in zip(revisions, patient.channel(channel).matches(wanted), strict=True):
        right, held = revision.right, matches.all()
        wrong = held if revision.replaces_any else _with_values(matches, revision.wrong_values)
        if right and wrong == held:
            wrong = [record for record in held if not _is_as_given(record, right, matches)]
            changes |= zip(wrong, _replaced(wrong, right), strict=True)
        else:
            changes |= zip(wrong, _deleted(wrong), strict=True)
    return list(changes.values())


def enter(patient: PatientRecord, new: Sequence[Record]) -> Edit:
    """By hand. That may bring back a deleted value, but replaces none. Sending the same form twice is harmless."""
    changes = []
    for record in new:
        (matches,) = patient.channel(record.channel).matches([record])
        # A dose may be given beside a pump's, but a sensor has one reading at a time.
        held = matches.posted or (None if record.channel in SAME_ENTRY_WITHIN_S else matches.exported)
        if held is None:
            changes.append(Change(record))
        elif not (matches.posted and math.isclose(held.value, record.value)):
            raise GlucofedError(
                "Such a record is already there for this time. If it is wrong, correct it. If this is a second one, "
                "give the next minute."
            )
    return Edit(changes)


def correct(patient: PatientRecord, wrong: Record, right: Record | None) -> Edit:
    """By hand. `wrong` is what the person saw, and without `right` it is deleted."""
    own = patient.channel(wrong.channel)
    candidates = (own.of_device_at(wrong.utc_s).all(), own.matches([wrong])[0].all())
    held = next((matches for matches in candidates if matches and math.isclose(matches[0].value, wrong.value)), None)
    if held is None:
        raise NoSuchRecordError(GONE)
    if right is not None and right.utc_s == wrong.utc_s:
        return Edit(_replaced([record for record in held if not math.isclose(record.value, right.value)], right))
    deletion = _deleted(held)
    return Edit(deletion + (enter(patient.changed(deletion), [right]).changes if right else []))


def count_as_second(patient: PatientRecord, channel: Channel, copy_s: int) -> Edit:
    """By hand, for a record that was taken for a copy of an equal one."""
    merge = next((merge for merge in patient.channel(channel).merges() if merge.copy_s == copy_s), None)
    if merge is None:
        raise NoSuchRecordError("This record is no longer counted as a copy of another.")
    second = merge.copy._replace(second_to_s=merge.counted_s - copy_s)
    return Edit([Change(second, before=second.value)])


def _with_values(matches: Matches, values: Sequence[float]) -> list[Record]:
    """An export may have rounded the value. What staff have typed is theirs, whatever its value."""

    def is_meant(record: Record) -> bool:
        if record is matches.exported and not matches.correction:
            return any(are_equal(record.channel, value, record.value) for value in values)
        return record.timing is not Timing.BY_HAND and any(math.isclose(value, record.value) for value in values)

    is_at_this_time = is_meant(matches.posted) if matches.posted else matches.is_exported_at_same_time
    return list(filter(is_meant, matches.all())) if is_at_this_time else []


def _is_as_given(held: Record, right: Record, matches: Matches) -> bool:
    """An export's Low or High is not in its record."""
    is_of_export = held is matches.exported and not matches.correction
    return math.isclose(held.value, right.value) and (is_of_export or held.flags == right.flags)


def _replaced(held: Sequence[Record], right: Record) -> list[Change]:
    return [Change(record._replace(value=right.value, flags=right.flags), record.value) for record in held]


def _deleted(held: Sequence[Record]) -> list[Change]:
    return [Change(record, record.value, is_deleted=True) for record in held]


def _with_matches(
    patient: PatientRecord, batch: Sequence[NumberedRecord]
) -> tuple[list[_Row], int, list[ConflictError]]:
    """The batch's first value for each time, the number of repeats, and the rows that contradict an earlier one."""
    first, repeats, conflicts = dict[tuple[Channel, int], NumberedRecord](), 0, []
    for number, record in batch:
        earlier = first.get(record[:2])
        if earlier is None:
            first[record[:2]] = number, record
        elif math.isclose(earlier[1].value, record.value):
            repeats += not _is_nothing(record)
        else:
            conflicts.append(ConflictError(number, f"another {record.channel} was already given for this time"))
    rows: list[_Row] = []
    for channel in dict.fromkeys(channel for channel, _ in first):
        own, numbered = patient.channel(channel), [pair for pair in first.values() if pair[1].channel is channel]
        struck, found = own.struck(), own.matches([record for _, record in numbered])
        for (number, record), matches in zip(numbered, found, strict=True):
            rows.append(_Row(number, record, matches, (record.utc_s, record.value) in struck))
    return sorted(rows, key=lambda row: row.number), repeats, conflicts


def _is_nothing(record: Record) -> bool:
    return record.channel in INTAKES and not record.value


def _is_same_value(record: Record, exported: Record, is_same_time: bool) -> bool:
    is_near_enough = not is_same_time and abs(record.value - exported.value) <= SAME_READING_MG_DL
    return bool(are_equal(record.channel, record.value, exported.value)) or (
        record.channel is Channel.GLUCOSE and is_near_enough
    )
