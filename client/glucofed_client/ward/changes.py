"""What has been done to a patient's record, as the API and the pages tell it."""

from datetime import UTC, datetime
from typing import Literal

from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.records.channels import Channel
from glucofed_client.records.patient import PatientRecord
from glucofed_client.storage.posted import Timing, as_records
from glucofed_client.storage.readings import PostedRecords
from glucofed_client.ward.deletions import standing_deletions


class PastChange(Settings):
    changed: datetime
    who: str
    column: str = Field(description="A column of the plain table, or one of the patient's details.")
    time: datetime | None = Field(description="The time of the record. A detail has none.")
    before: float | str | None
    after: float | str | None = Field(description="It equals `before` where staff said that it was a second one.")
    # For the day's page.
    can_be_brought_back: bool = Field(False, exclude=True)
    is_brought_back: bool = Field(False, exclude=True)


class Merged(Settings):
    """A dose, meal or measurement that is taken for a copy of an equal one in an export or a feed, and counts once."""

    column: Channel
    value: float
    time: datetime
    source: Literal["entered", "posted", "nightscout"]
    counted_at: datetime = Field(description="The time of the record that counts.")


def past_changes(stored: PostedRecords, patient: PatientRecord) -> list[PastChange]:
    """The oldest first, each at the time where its record stands now."""
    logged, times = stored.changes(patient.patient), dict[int, datetime]()
    for name in {change.name for change in logged if change.utc_s is not None}:
        own = {number: change for number, change in enumerate(logged) if change.name == name}
        records = as_records((name, row.utc_s, row.offset_s, 0, 0, row.timing, False, None) for row in own.values())
        placed_s = patient.channel(Channel(name)).placed_s(records).tolist()
        times |= dict(zip(own, map(patient.clock.moment, placed_s), strict=True))
    deletions = standing_deletions(logged)
    # Backwards, so that the first deletion of each value stands.
    deleted_at = {
        (old.name, old.utc_s, old.before): number
        for number, old in reversed(list(enumerate(logged)))
        if old.after is None
    }
    return [
        PastChange(
            changed=datetime.fromtimestamp(int(change.changed_s), UTC),
            who=change.who,
            column=change.name,
            time=times.get(number),
            before=change.before,
            after=change.after,
            can_be_brought_back=number in deletions,
            is_brought_back=number in times
            and deleted_at.get((change.name, change.utc_s, change.after), number) < number,
        )
        for number, change in enumerate(logged)
    ]


def merged_records(patient: PatientRecord) -> list[Merged]:
    return [
        Merged(
            column=merge.copy.channel,
            value=merge.copy.value,
            time=patient.clock.moment(merge.copy_s),
            source="nightscout"
            if merge.is_from_feed
            else "entered"
            if merge.copy.timing is Timing.BY_HAND
            else "posted",
            counted_at=patient.clock.moment(merge.counted_s),
        )
        for merge in patient.merges()
    ]
