"""The routes for a hospital's own systems."""

from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Path, Query, Request, Security
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, Response
from fastapi.security import HTTPBearer
from pydantic import Field
from pydantic_core import to_json

from glucofed.clinical.situation import Situation
from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError, suggest
from glucofed.models.prediction import RISK_WITHIN_MIN
from glucofed.records.plain_table import plain_table
from glucofed.utils.database import DatabaseError
from glucofed.utils.progress import LOGGER
from glucofed.utils.terminal import printable
from glucofed_client.storage.folder import check_id
from glucofed_client.storage.forgotten import ForgottenError
from glucofed_client.storage.inventory import LostStateError
from glucofed_client.storage.posted import Details
from glucofed_client.ward import editing
from glucofed_client.ward.batch import KEYS, MAX_ROWS, BadRowError, Batch, Deletion
from glucofed_client.ward.changes import Merged, PastChange, merged_records, past_changes
from glucofed_client.ward.fhir.codes import FhirResponse
from glucofed_client.ward.fhir.elements import FhirError
from glucofed_client.ward.fhir.forecast import bundle
from glucofed_client.ward.guard import API
from glucofed_client.ward.patients import UnknownPatientError
from glucofed_client.ward.registry import PatientRegistry
from glucofed_client.ward.visit import CheckedCaller, ForbiddenError, checked_caller

STATUS = {
    ForbiddenError: 403,
    UnknownPatientError: 404,
    editing.NoSuchRecordError: 404,
    editing.ConflictError: 409,
    editing.OvertakenError: 409,
    ForgottenError: 410,
    DatabaseError: 503,
    LostStateError: 503,
}
# An id may hold a slash.
PATIENT = "/patients/{patient:path}"


class Patients(Settings):
    patients: list[Situation] = Field(description="Each patient, with only the 30- and 60-minute forecasts.")
    left_out: dict[str, str] = Field(description="Exports that cannot be read or are cut off, and why.")
    failing_feeds: dict[str, str] = Field(description="Followed patients whose Nightscout cannot be fetched, and why.")


class Stored(Settings):
    stored: int = Field(description="The number of new values, which are now saved on disk.")
    duplicates: int = Field(description="The number of values that had been posted before.")


class Replaced(Stored):
    replaced: int = Field(description="The number of values that took the place of another.")


class Deleted(Settings):
    deleted: int


class Changes(Settings):
    changes: list[PastChange]
    merged: list[Merged]


class Refusal(Settings):
    detail: str
    row: int | None = Field(None, description="The first bad row of a batch, counted from 1.")


class CsvResponse(Response):
    media_type = "text/csv"


async def _patient(patient: Annotated[str, Path(description="The patient's id.")]) -> str:
    check_id(patient)
    return patient


Patient = Annotated[str, Depends(_patient)]
At = Annotated[str | None, Query(description="Forecast from this past time, such as 2024-03-31T14:05.")]


def api_router() -> APIRouter:
    return APIRouter(
        prefix=API,
        tags=["Patients"],
        dependencies=[
            # This only documents the token in the schema. `Guard` checks it, before any body is read.
            Security(HTTPBearer(auto_error=False, description="A token from `glucofed site token add`.")),
            Depends(checked_caller),
        ],
        responses={"4XX": {"model": Refusal, "description": "The request was refused. `detail` says why."}},
    )


def routes(registry: PatientRegistry, identifier_system: str | None) -> APIRouter:
    router = api_router()

    @router.get("/patients")
    def list_patients(request: Request) -> Patients:
        """In the ward's order: by need, then by risk of a low, and last those with stale data."""
        patients, left_out = [_brief(view.situation) for view in registry.views()], registry.patients.left_out()
        failing = {patient: state.fault for patient, state in registry.follower.failing().items()}
        request.state.visit.patients = [*(each.patient for each in patients), *failing]
        return Patients(patients=patients, left_out=left_out, failing_feeds=failing)

    @router.post(f"{PATIENT}/readings")
    def add_readings(request: Request, patient: Patient, batch: Batch) -> Stored:
        """The whole batch is stored, or none of it. Posting it again is harmless. A new id creates a patient."""
        plan = partial(editing.add, batch=batch.records(registry.clock))
        edit = registry.patients.edit_in(request.state.visit, patient, plan)
        return Stored(stored=edit.stored, duplicates=edit.duplicates)

    @router.put(f"{PATIENT}/readings")
    def replace_readings(request: Request, patient: Patient, batch: Batch) -> Replaced:
        """Each value replaces the one of its kind at its time, also in an export. A dose or meal of 0 deletes it."""
        plan = partial(editing.put, batch=batch.records(registry.clock))
        edit = registry.patients.edit_in(request.state.visit, patient, plan)
        return Replaced(stored=edit.stored, duplicates=edit.duplicates, replaced=edit.replaced)

    @router.delete(f"{PATIENT}/readings")
    def delete_readings(request: Request, patient: Patient, deletion: Annotated[Deletion, Query()]) -> Deleted:
        """A value in an export is struck out: the file stays as it is, but the site no longer uses that value."""
        wanted = deletion.wanted(registry.clock)
        edit = registry.patients.edit_in(request.state.visit, patient, lambda record: editing.delete(record, *wanted))
        return Deleted(deleted=edit.deleted)

    @router.get(f"{PATIENT}/changes")
    def get_changes(patient: Patient) -> Changes:
        """Who entered, corrected or deleted what, and when. New values of sensors, basal and trackers are left out."""
        record = registry.patients.record(patient)
        changes = past_changes(registry.site.posted, record)
        if not changes or patient in registry.site.forgotten.read():
            registry.patients.state(patient)
        return Changes(changes=changes, merged=merged_records(record))

    @router.get(f"{PATIENT}/details")
    def get_details(patient: Patient) -> Details:
        """The patient's label, and the factors that were entered for the path if nothing is done."""
        return registry.patients.state(patient).record.posted.details

    @router.patch(f"{PATIENT}/details", status_code=204)
    def change_details(request: Request, patient: Patient, details: Details, caller: CheckedCaller) -> None:
        """Only the keys that are given change. `null` clears one."""
        changed = registry.patients.edit_details(patient, caller.actor.who, details.model_dump(exclude_unset=True))
        request.state.visit.note_details(patient, changed)

    @router.get(f"{PATIENT}/readings", response_class=CsvResponse)
    def get_readings(patient: Patient) -> Response:
        """All of the patient's records, from exports and posted readings, as one CSV table."""
        table = b"".join(plain_table([registry.view(patient).timeline], name_patients=True))
        return CsvResponse(table, headers={"content-disposition": 'attachment; filename="records.csv"'})

    @router.get(f"{PATIENT}/forecast")
    def get_forecast(patient: Patient, at: At = None) -> Situation:
        """The forecast for the next three hours, in mg/dL. If the data is stale, there is a `reason` instead."""
        return registry.situation(patient, at)

    @router.get(f"{PATIENT}/forecast/fhir", response_class=FhirResponse)
    def get_forecast_as_fhir(patient: Patient, at: At = None) -> Response:
        """The last reading, its forecast and a summary of two weeks, as a FHIR R4 Bundle of Observations."""
        return FhirResponse(
            to_json(bundle(registry.situation(patient, at), registry.summary(patient, at), identifier_system))
        )

    return router


def status_of(error: Exception) -> int:
    if isinstance(error, FhirError):
        return error.status
    return next((status for kind, status in STATUS.items() if isinstance(error, kind)), 422)


def refusal(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        error = _first_fault(error.errors()[0], is_details=request.method == "PATCH")
    if isinstance(error, DatabaseError | LostStateError):
        LOGGER.error("%s", error)
    answer = Refusal(detail=printable(str(error)), row=error.row if isinstance(error, BadRowError) else None)
    return JSONResponse(answer.model_dump(exclude_none=True), status_of(error))


def _first_fault(fault: dict[str, Any], is_details: bool) -> GlucofedError:
    cause = fault["msg"].removeprefix("Value error, ").replace("Input", "it").replace("Field", "it is")
    match fault["loc"]:
        case "body", "readings", int(index), str(key) if fault["type"] == "extra_forbidden":
            return BadRowError(index + 1, f"'{key[:40]}' is not a known key. {suggest(key[:40], KEYS).rstrip('.')}")
        case "body", "readings", int(index), str(key):
            return BadRowError(index + 1, f"{key}: {cause[:100]}")
        case "body", "readings", int(index), *_:
            return BadRowError(index + 1, "it must be an object with a time and values")
        case "body", int(position) if fault["type"] == "json_invalid":
            return GlucofedError(f"The body is not JSON: {fault['ctx']['error']}, at character {position + 1}.")
        case "body", str(key) if is_details:
            return GlucofedError(f"{key[:40]}: {cause[:100]}.")
        case "body", *_ if is_details:
            return GlucofedError("Send an object, as Content-Type: application/json.")
        case "body", *_:
            return GlucofedError(
                f'Send {{"readings": [...]}} with at most {MAX_ROWS:,} rows, as Content-Type: application/json.'
            )
    return GlucofedError(f"{fault['loc'][-1]}: {cause}.")


def _brief(now: Situation) -> Situation:
    paths = {"forecast": now.forecast, "if_nothing_is_done": now.if_nothing_is_done}
    shown = {
        name: path and [each for each in path if each.horizon_min in RISK_WITHIN_MIN] for name, path in paths.items()
    }
    return now.model_copy(update=shown)
