"""The changes that one patient's submitted Observations come to, and the answer to each."""

import time
from collections import Counter, defaultdict
from collections.abc import Container, Sequence
from itertools import zip_longest
from typing import NamedTuple

from glucofed.records.channels import Channel
from glucofed_client.records.patient import PatientRecord
from glucofed_client.storage.posted import Change, Observation, Record, Status
from glucofed_client.ward import editing
from glucofed_client.ward.fhir.versions import standing

# All those of one time are compared with each other.
MAX_VERSIONS = 30
ByTime = dict[int, list[Observation]]
TimeAndValue = tuple[int, float | None]


class EntryStatus(NamedTuple):
    status: int
    remark: str | None = None


CONFLICT = EntryStatus(
    409,
    "The site has another value for this time, or this one was replaced or deleted. "
    "The status `corrected` replaces it, with a later `issued` if this correction was sent before.",
)
TOO_MANY = EntryStatus(422, f"The site takes at most {MAX_VERSIONS} different Observations for one patient and time.")
NO_VALUE = EntryStatus(200, "The reading has no value, so none is stored.")
NOT_FOUND = EntryStatus(200, "The site does not have this reading. Any other one at its time stays.")
OVERTAKEN = EntryStatus(200, "A later entry replaces or retracts this reading.")


def filed(
    patient: PatientRecord, known: Sequence[Observation], submitted: Sequence[Observation]
) -> tuple[editing.Edit, list[EntryStatus]]:
    """`known` has the earlier Observations that bear on the submitted ones."""
    new, refused = _new(known, submitted)
    before, after = standing(known), standing([*known, *new])
    times_s = {observation.utc_s for observation in submitted}
    times_s |= {time_s for time_s in {*before, *after} if before.get(time_s) != after.get(time_s)}
    revisions = _revisions(times_s, before, after, new)
    revised = editing.revise(patient, Channel.GLUCOSE, revisions)

    # The sender may give again what the sender took back, but only a correction undoes what staff have deleted.
    may_return = _values(known) - _values([observation for own in before.values() for observation in own])
    may_return |= {(own.utc_s, own.right.value) for own in revisions if own.right and own.replaces_any}
    added, answers = _added(patient.changed(revised), [after[time_s] for time_s in times_s & after.keys()], may_return)

    last_at = {observation.utc_s: observation for observation in new}
    for observation in new:
        if observation is not last_at[observation.utc_s]:
            answers.setdefault((observation.utc_s, observation.value), OVERTAKEN)
    revised_s = {change.record.utc_s for change in revised}
    revised_names = {name for time_s in revised_s for old in before.get(time_s, []) for name in old.identifiers}

    def answer(observation: Observation) -> EntryStatus:
        if observation in refused:
            return TOO_MANY
        if observation.status is Status.RETRACTED:
            was_found = observation.utc_s in revised_s or observation.identifiers & revised_names
            return EntryStatus(200) if was_found else NOT_FOUND
        if observation.value is None:
            return NO_VALUE
        found = answers.get((observation.utc_s, observation.value), CONFLICT)
        if found.status == 201:
            answers[observation.utc_s, observation.value] = EntryStatus(200)
        return found

    return editing.Edit(revised + added, observations=new), list(map(answer, submitted))


def _new(known: Sequence[Observation], submitted: Sequence[Observation]) -> tuple[list[Observation], set[Observation]]:
    """Those that the site takes for the first time, in order, and those that it refuses. A retry is neither."""
    seen, counts = {old._replace(received_ns=0) for old in known}, Counter(old.utc_s for old in known)
    # The machine's clock may have been put back.
    first_ns = max([time.time_ns(), *(old.received_ns + 1 for old in known)])
    new, refused = list[Observation](), set()
    for observation in dict.fromkeys(submitted):
        if observation not in seen:
            counts[observation.utc_s] += 1
            if counts[observation.utc_s] > MAX_VERSIONS:
                refused.add(observation)
            else:
                new.append(observation._replace(received_ns=first_ns + len(new)))
    return new, refused


def _revisions(times_s: set[int], before: ByTime, after: ByTime, new: Sequence[Observation]) -> list[editing.Revision]:
    # A retraction may also name a reading that came by another way.
    retractions: ByTime = defaultdict(list)
    for observation in new:
        if observation.status is Status.RETRACTED:
            retractions[observation.utc_s].append(observation)
    revisions, arrived_ns = [], {observation.received_ns for observation in new}
    for time_s in sorted(times_s):
        olds, left = [*before.get(time_s, []), *retractions[time_s]], after.get(time_s, [])
        kept = {(observation.value, observation.flags) for observation in left}
        wrong = [old.value for old in olds if old.value is not None and (old.value, old.flags) not in kept]
        if left and left[0].status is Status.CORRECTED and left[0].received_ns in arrived_ns:
            revisions.append(editing.Revision(time_s, wrong, _record(left[0]), replaces_any=True))
        elif wrong:
            is_replaced = left and (left[0].value in wrong or not retractions[time_s])
            revisions.append(editing.Revision(time_s, wrong, _record(left[0]) if is_replaced else None))
    return revisions


def _added(
    patient: PatientRecord, by_time: Sequence[list[Observation]], may_return: Container[TimeAndValue]
) -> tuple[list[Change], dict[TimeAndValue, EntryStatus]]:
    """At each time, the first one that the patient's record can take."""
    changes, answers = list[Change](), dict[TimeAndValue, EntryStatus]()
    for observations in zip_longest(*by_time):
        batch = list(enumerate(map(_record, filter(None, observations))))
        returning = {row for row, record in batch if (record.utc_s, record.value) in may_return}
        edit, stored, conflicts = editing.add_each(patient.changed(changes), batch, returning)
        changes += edit.changes
        found = dict.fromkeys(stored, EntryStatus(201)) | {conflict.row: CONFLICT for conflict in conflicts}
        answers = {(record.utc_s, record.value): found.get(row, EntryStatus(200)) for row, record in batch} | answers
    return changes, answers


def _values(observations: Sequence[Observation]) -> set[TimeAndValue]:
    return {(observation.utc_s, observation.value) for observation in observations}


def _record(observation: Observation) -> Record:
    assert observation.value is not None
    return Record(Channel.GLUCOSE, observation.utc_s, observation.offset_s, observation.value, observation.flags)
