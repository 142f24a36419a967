"""The routes for a hospital's own systems."""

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
from glucofed_client.storage.readings import BadRowError, ConflictError
from glucofed_client.ward import fhir
from glucofed_client.ward.batch import KEYS, MAX_ROWS, Batch, check_id
from glucofed_client.ward.guard import API
from glucofed_client.ward.registry import PatientRegistry, UnknownPatientError

STATUS = {UnknownPatientError: 404, ConflictError: 409, DatabaseError: 503}
# An id may hold a slash.
PATIENT = "/patients/{patient:path}"


class Patients(Settings):
    patients: list[Situation] = Field(description="Each patient, with only the 30- and 60-minute forecasts.")
    left_out: dict[str, str] = Field(description="Exports that cannot be read, and why.")


class Stored(Settings):
    stored: int = Field(description="The number of new values, which are now saved on disk.")
    duplicates: int = Field(description="The number of values that had been posted before.")


class Refusal(Settings):
    detail: str
    row: int | None = Field(None, description="The first bad row of a batch, counted from 1.")


class FhirResponse(Response):
    media_type = "application/fhir+json"


class CsvResponse(Response):
    media_type = "text/csv"


async def _patient(patient: Annotated[str, Path(description="The patient's id.")]) -> str:
    check_id(patient)
    return patient


Patient = Annotated[str, Depends(_patient)]
At = Annotated[str | None, Query(description="Forecast from this past time, such as 2024-03-31T14:05.")]


def routes(registry: PatientRegistry) -> APIRouter:
    router = APIRouter(
        prefix=API,
        tags=["Patients"],
        # This only documents the token in the schema. `Guard` checks it, before any body is read.
        dependencies=[
            Security(HTTPBearer(auto_error=False, description="The text of the file `token` in the site's folder."))
        ],
        responses={"4XX": {"model": Refusal, "description": "The request was refused. `detail` says why."}},
    )

    @router.get("/patients")
    def list_patients() -> Patients:
        """Patients with low glucose come first, then the rest by risk of a low, and last those with stale data."""
        return Patients(patients=[_brief(view.situation) for view in registry.views()], left_out=registry.left_out)

    @router.post(f"{PATIENT}/readings")
    def add_readings(patient: Patient, batch: Batch) -> Stored:
        """The whole batch is stored, or none of it. Posting it again is harmless. A new id creates a patient."""
        stored, duplicates = registry.add(patient, batch)
        return Stored(stored=stored, duplicates=duplicates)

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
        """The forecast for the next three hours, as a FHIR R4 Bundle of Observations."""
        return FhirResponse(to_json(fhir.bundle(registry.situation(patient, at))))

    return router


def status_of(error: Exception) -> int:
    return STATUS.get(type(error), 422)


def refusal(_: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        error = _first_fault(error.errors()[0])
    if isinstance(error, DatabaseError):
        LOGGER.error("%s", error)
    answer = Refusal(detail=printable(str(error)), row=error.row if isinstance(error, BadRowError) else None)
    return JSONResponse(answer.model_dump(exclude_none=True), status_of(error))


def _first_fault(fault: dict[str, Any]) -> GlucofedError:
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
        case "body", *_:
            return GlucofedError(
                f'Send {{"readings": [...]}} with at most {MAX_ROWS:,} rows, as Content-Type: application/json.'
            )
    return GlucofedError(f"{fault['loc'][-1]}: {cause}.")


def _brief(now: Situation) -> Situation:
    points = now.forecast and [point for point in now.forecast if point.horizon_min in RISK_WITHIN_MIN]
    return now.model_copy(update={"forecast": points})
