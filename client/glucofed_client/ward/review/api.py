"""The review for a hospital's own systems."""

from datetime import datetime
from typing import Any

from fastapi import APIRouter, Request
from pydantic import Field

from glucofed.clinical.triage import Group, Limits
from glucofed.config.settings import Settings
from glucofed_client.storage.review import Mark
from glucofed_client.ward.api import api_router
from glucofed_client.ward.review.listing import DEFAULT_DAYS, Days, Row, WeeklyReview


class PeriodFigures(Settings):
    time_very_low_percent: float = Field(description="Under 54 mg/dL.")
    time_below_range_percent: float = Field(description="Under 70 mg/dL.")
    time_in_range_percent: float
    time_above_range_percent: float = Field(description="Over 180 mg/dL.")
    time_very_high_percent: float = Field(description="Over 250 mg/dL.")
    mean_mg_dl: float
    wear_percent: float = Field(description="Of the whole period.")


class ListedPatient(Settings):
    patient: str
    synthetic: bool
    last_reading: datetime | None
    reviewed: Mark | None = Field(description="Who last marked the patient as reviewed, and when.")


class TriagedPatient(PeriodFigures, ListedPatient):
    group: Group = Field(description="The first that fits.")
    change: PeriodFigures | None = Field(description="Each figure minus that of the period before, if that has data.")
    flagged_twice: bool = Field(description="Whether a limit was passed in this period and in the one before.")


class Review(Settings):
    days: int
    start: datetime
    end: datetime
    limits: Limits
    limits_changed: Mark | None
    patients: list[TriagedPatient] = Field(description="The worst first.")
    without_data: list[ListedPatient] = Field(description="Those with no sensor reading in the period.")
    left_out: dict[str, str] = Field(description="Exports that cannot be read or are cut off, and why.")


def routes(review: WeeklyReview) -> APIRouter:
    router = api_router()

    @router.get("/review")
    def get_review(request: Request, days: Days = DEFAULT_DAYS) -> Review:
        """The patients by group, for the days up to now."""
        listing = review.now(days)
        request.state.visit.patients = listing.patients
        return Review(
            days=days,
            start=listing.start,
            end=listing.end,
            limits=listing.clinic.limits,
            limits_changed=listing.clinic.changed,
            patients=[TriagedPatient(**_fields(row)) for row in listing.triaged],
            without_data=[ListedPatient(**_fields(row)) for row in listing.without_data],
            left_out=listing.left_out,
        )

    return router


def _fields(row: Row) -> dict[str, Any]:
    listed = {name: getattr(row, name) for name in ListedPatient.model_fields}
    if row.triage is None:
        return listed
    return listed | {
        "group": row.triage.group,
        **row.triage.figures._asdict(),
        "change": row.triage.change and row.triage.change._asdict(),
        "flagged_twice": row.triage.is_flagged_twice,
    }
