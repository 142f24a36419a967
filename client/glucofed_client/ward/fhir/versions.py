"""Which of the Observations that were submitted for a patient still stand, in whatever order they arrived."""

import math
from collections import defaultdict
from collections.abc import Sequence

from glucofed_client.storage.posted import MAX_TIMES_OF_READING, Observation, Status


def standing(observations: Sequence[Observation]) -> dict[int, list[Observation]]:
    """By time, those with a value that nothing has replaced or retracted. The one that counts comes first."""
    observations = _without_shared_identifiers(observations)
    groups: dict[object, list[Observation]] = defaultdict(list)
    for observation in observations:
        for key in (observation.utc_s, *observation.identifiers):
            groups[key].append(observation)

    def related(to: Observation) -> set[Observation]:
        return {other for key in (to.utc_s, *to.identifiers) for other in groups[key]} - {to}

    retracted, replaced = set[Observation](), set[Observation]()
    for retraction in observations:
        if retraction.status is Status.RETRACTED:
            retracted.update(_retracted(retraction, related(retraction)))
    for newer in observations:
        if Status.PRELIMINARY < newer.status < Status.RETRACTED:
            replaced.update(older for older in related(newer) if _replaces(newer, older, newer in retracted))
    found, gone = defaultdict(list), retracted | replaced
    for observation in sorted(observations, key=lambda observation: (-observation.status, observation.received_ns)):
        if observation.status < Status.RETRACTED and observation.value is not None and observation not in gone:
            found[observation.utc_s].append(observation)
    return dict(found)


def _retracted(retraction: Observation, related: set[Observation]) -> list[Observation]:
    """Some senders make the identifier from the time, so the right value may come under that of the wrong one."""
    named = [other for other in related if other.status < Status.RETRACTED and _names(retraction, other)]
    has_found_its_value = any(_have_same_value(other, retraction) and _is_later(retraction, other) for other in named)

    def is_spared(other: Observation) -> bool:
        is_other_value = not _have_same_value(other, retraction)
        if other.status is Status.CORRECTED:
            return _is_later(other, retraction) and (is_other_value or has_found_its_value)
        return other.status is Status.FINAL and is_other_value and has_found_its_value

    return [other for other in named if not is_spared(other)]


def _names(retraction: Observation, other: Observation) -> bool:
    if retraction.identifiers and other.identifiers:
        return bool(retraction.identifiers & other.identifiers)
    return _have_same_value(retraction, other)


def _replaces(newer: Observation, older: Observation, is_retracted: bool) -> bool:
    is_same_reading = bool(newer.identifiers & older.identifiers)
    if not is_same_reading:
        is_other_reading = bool(newer.identifiers and older.identifiers)
        if newer.value is None and is_other_reading:
            return False
        # What was retracted leaves room for the right value.
        if is_retracted and _is_later(older, newer) and (is_other_reading or older.status > Status.PRELIMINARY):
            return False
    if newer.status is older.status is Status.CORRECTED:
        return _is_later(newer, older)
    return newer.status > older.status


def _is_later(one: Observation, other: Observation) -> bool:
    if one.issued_s and other.issued_s and one.issued_s != other.issued_s:
        return one.issued_s > other.issued_s
    return one.received_ns > other.received_ns


def _have_same_value(one: Observation, other: Observation) -> bool:
    return one.value is not None and other.value is not None and math.isclose(one.value, other.value)


def _without_shared_identifiers(observations: Sequence[Observation]) -> list[Observation]:
    """An identifier that several readings share names none of them."""
    times_s: dict[tuple[str, Status | None], set[int]] = defaultdict(set)
    for observation in observations:
        for identifier in observation.identifiers:
            times_s[identifier, None].add(observation.utc_s)
            if observation.status < Status.CORRECTED:
                times_s[identifier, observation.status].add(observation.utc_s)
    shared = {
        identifier
        for (identifier, status), own_s in times_s.items()
        if len(own_s) > (MAX_TIMES_OF_READING if status is None else 1)
    }
    return [observation._replace(identifiers=observation.identifiers - shared) for observation in observations]
