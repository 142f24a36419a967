"""The review as it stands now. It needs no forecast."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Final, Literal, NamedTuple, Self
from weakref import WeakKeyDictionary

from fastapi import Query
from pydantic import BeforeValidator

from glucofed.clinical.triage import Limits, Triage, triage, unchanged_until_s
from glucofed.errors import GlucofedError
from glucofed.records.channels import Channel
from glucofed.records.timeline import SYNTHETIC_PREFIX
from glucofed.records.units import DAY_S
from glucofed_client.records.patient import PatientRecord
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.review import ClinicLimits, Mark
from glucofed_client.ward.patients import PatientStates

PERIODS_DAYS = (7, 14, 30)
DEFAULT_DAYS: Final = 14


def _days(given: object) -> int:
    if str(given) not in map(str, PERIODS_DAYS):
        raise GlucofedError("The review covers 7, 14 or 30 days. Give one of these as `days`.")
    return int(str(given))


Days = Annotated[Literal[7, 14, 30], BeforeValidator(_days), Query(description="The length of the period.")]


class Row(NamedTuple):
    patient: str
    label: str | None
    # None without a reading in the period.
    triage: Triage | None
    last_reading: datetime | None
    reviewed: Mark | None

    @property
    def synthetic(self) -> bool:
        return self.patient.startswith(SYNTHETIC_PREFIX)


@dataclass(frozen=True)
class Listing:
    days: int
    start: datetime
    end: datetime
    clinic: ClinicLimits
    # The worst first.
    triaged: list[Row]
    # Whoever had a reading most recently comes first.
    without_data: list[Row]
    left_out: dict[str, str]

    @property
    def rows(self) -> list[Row]:
        return self.triaged + self.without_data

    @property
    def patients(self) -> list[str]:
        return [row.patient for row in self.rows]

    @property
    def synthetic(self) -> bool:
        return {row.synthetic for row in self.rows} == {True}


class _Kept(NamedTuple):
    limits: Limits
    since_s: int
    until_s: float
    triage: Triage | None
    last_reading: datetime | None

    @classmethod
    def of(cls, record: PatientRecord, now_s: int, days: int, limits: Limits) -> Self:
        glucose = record.channel(Channel.GLUCOSE).series()
        known = int(glucose.count_until(now_s))
        last_reading = record.clock.moment(int(glucose.time_s[known - 1])) if known else None
        until_s = unchanged_until_s(glucose, now_s, days)
        return cls(limits, now_s, until_s, triage(glucose, now_s, days, limits), last_reading)


class WeeklyReview:
    """Safe to call from several threads."""

    def __init__(self, site: SiteFolder, patients: PatientStates) -> None:
        self.site, self.patients = site, patients
        # By the period's days. Any change or erasure replaces a patient's record, and so drops what is kept of it.
        self._kept = {days: WeakKeyDictionary[PatientRecord, _Kept]() for days in PERIODS_DAYS}
        self._last_days: int = DEFAULT_DAYS

    def catch_up(self) -> None:
        """Work out the usual period and the one last asked for, ahead of callers. A fault is theirs to be told."""
        with suppress(GlucofedError):
            for days in {DEFAULT_DAYS, self._last_days}:
                self._current(int(self.patients.clock.now().timestamp()), days, self.site.review_limits.read().limits)

    def now(self, days: int) -> Listing:
        clock, clinic, marks = self.patients.clock, self.site.review_limits.read(), self.site.reviewed.latest()
        now_s, rows = int(clock.now().timestamp()), []
        self._last_days = days
        for record, kept in self._current(now_s, days, clinic.limits):
            label = record.posted.details.label
            rows.append(Row(record.patient, label, kept.triage, kept.last_reading, marks.get(record.patient)))
        rows.sort(key=_rank)
        return Listing(
            days,
            clock.moment(now_s - days * DAY_S),
            clock.moment(now_s),
            clinic,
            [row for row in rows if row.triage],
            [row for row in rows if not row.triage],
            self.patients.left_out(),
        )

    def mark_by(self, who: str) -> Mark:
        return Mark(who=who, time=self.patients.clock.now().replace(microsecond=0))

    def _current(self, now_s: int, days: int, limits: Limits) -> list[tuple[PatientRecord, _Kept]]:
        found = []
        for record in (state.record for state in self.patients.states()):
            kept = self._kept[days].get(record)
            if not (kept and kept.since_s <= now_s < kept.until_s and kept.limits == limits):
                kept = self._kept[days][record] = _Kept.of(record, now_s, days, limits)
            found.append((record, kept))
        return found


def _rank(row: Row) -> tuple[int, float, str]:
    if row.triage:
        return *row.triage.rank, row.patient
    return 0, -row.last_reading.timestamp() if row.last_reading else 0, row.patient
