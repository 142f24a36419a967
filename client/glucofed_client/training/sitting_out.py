"""Who takes part in a sum without noise. Two sums that differ in few people would reveal them by subtraction."""

import hashlib
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from glucofed.records.digest import records_digest
from glucofed.utils.progress import LOGGER
from glucofed.utils.watching import FileVersion, file_version
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.store import PatientFolder, SiteStore
from glucofed_client.storage.summed import Member, PatientSet, Summed


class Digests(NamedTuple):
    readings: str
    records: str
    last_reading_s: int


def differing_people(one: PatientSet, other: PatientSet) -> int:
    """Those who left, joined or have other readings. Any other change may be too small to hide anybody."""
    return len({(one.get(readings) or other[readings]).person for readings in one.keys() ^ other.keys()})


def safe_subset(offered: PatientSet, earlier: Sequence[PatientSet], fewest: int) -> PatientSet:
    """It equals an earlier set, or differs from each in `fewest` people. The first of those offered sit out first."""
    kept = dict(offered)
    while kept:
        too_close = next((before for before in earlier if differing_people(kept, before) < fewest), None)
        if too_close is None or any(_are_same(kept, before) for before in earlier):
            break
        del kept[next((readings for readings in kept if readings in too_close), next(iter(kept)))]
    best = max([*_repeatable(offered, earlier), kept], key=len)
    return best if len(best) >= fewest else {}


def taking_part(site: SiteFolder, patients: Sequence[PatientFolder], fewest: int) -> list[PatientFolder]:
    """Empty if no set of them is safe."""
    if fewest == 1:
        return list(patients)
    summed = site.summed.read()
    in_turn = sorted(patients, key=lambda patient: summed.hashed(patient.name))
    offered = _as_set(summed, in_turn)
    chosen = safe_subset(offered, summed.sets, fewest)
    if summed.unknown_until_s is not None:
        newer = [patient for patient in patients if digests(patient).last_reading_s > summed.unknown_until_s]
        if len(_as_set(summed, newer).keys() & chosen.keys()) < fewest:
            chosen = max([{}, *_repeatable(offered, summed.sets)], key=len)
    people = {member.person for member in chosen.values()}
    return [patient for patient in patients if summed.hashed(patient.name) in people]


def remember(site: SiteFolder, patients: Sequence[PatientFolder], fewest: int) -> None:
    """Call this before their sum is sent."""
    if fewest > 1:
        summed = site.summed.read()
        members = _as_set(summed, patients)
        if not any(_are_same(members, before) for before in summed.sets):
            site.summed.write(summed, sets=(*summed.sets, members))


def begin_remembering(site: SiteFolder, fewest: int) -> None:
    """A site that has sent sums before it had this record may still have their snapshots."""
    if fewest == 1 or site.inventory.has(site.summed.file):
        return
    summed = Summed()
    stores = (SiteStore(run) for run in site.runs.glob("[!.]*") if site.ledger.account(run.name).sent_without_noise)
    earlier = ([patient for patient in store.patients() if patient.left_out_reason() is None] for store in stores)
    site.summed.write(summed, sets=tuple(_as_set(summed, patients) for patients in earlier))


@lru_cache(maxsize=1)
def tell_who_sits_out(run: str, names: tuple[str, ...]) -> None:
    """Once, and not for every request of the run."""
    if names:
        cause = "so that no two sums differ in fewer than min_patients people"
        LOGGER.warning("These patients sit out of run %s, %s: %s.", run, cause, ", ".join(names))


def _repeatable(offered: PatientSet, earlier: Sequence[PatientSet]) -> list[PatientSet]:
    subsets = ({readings: offered[readings] for readings in before if readings in offered} for before in earlier)
    return [subset for subset, before in zip(subsets, earlier, strict=True) if _are_same(subset, before)]


def _are_same(one: PatientSet, other: PatientSet) -> bool:
    return one.keys() == other.keys() and all(one[readings].records == other[readings].records for readings in one)


def _as_set(summed: Summed, patients: Sequence[PatientFolder]) -> PatientSet:
    found = ((patient.name, digests(patient)) for patient in patients)
    return {summed.hashed(own.readings): Member(summed.hashed(name), summed.hashed(own.records)) for name, own in found}


def digests(patient: PatientFolder) -> Digests:
    return _digests_of(patient, file_version(patient.timeline_file))


@lru_cache(maxsize=20_000)
def _digests_of(patient: PatientFolder, version: FileVersion | None) -> Digests:
    timeline = patient.load_timeline()
    # A clock that is corrected moves the readings, and leaves the figures as they were.
    readings = hashlib.sha256(timeline.glucose.value.tobytes()).hexdigest()
    return Digests(readings, records_digest(timeline), timeline.glucose.time_s[-1])
