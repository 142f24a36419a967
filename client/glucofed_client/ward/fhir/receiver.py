"""The routes by which the site receives readings as FHIR."""

import hashlib
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from http import HTTPStatus
from importlib.metadata import version
from typing import Annotated

from fastapi import APIRouter, Depends, Request
from fastapi.responses import Response
from pydantic_core import to_json

from glucofed_client.records.patient import PatientRecord
from glucofed_client.storage.forgotten import ForgottenError
from glucofed_client.storage.posted import Observation
from glucofed_client.ward.editing import Edit
from glucofed_client.ward.fhir.codes import GUIDE, READING_PROFILE, FhirResponse, Resource, outcome, profile, refusal
from glucofed_client.ward.fhir.elements import FhirError
from glucofed_client.ward.fhir.filing import EntryStatus, filed
from glucofed_client.ward.fhir.forecast import stored_reading
from glucofed_client.ward.fhir.subjects import Subjects
from glucofed_client.ward.fhir.submission import entries_of, observation_of
from glucofed_client.ward.guard import FHIR, FHIR_METADATA, FHIR_SUBMIT
from glucofed_client.ward.registry import PatientRegistry
from glucofed_client.ward.visit import Visit, checked_caller

READING_ID = re.compile(r"[0-9a-f]{32}-([0-9]{1,10})")
REFUSED: dict[int | str, Resource] = {"4XX": {"description": "An OperationOutcome says why."}}


async def _body(request: Request) -> bytes:
    return await request.body()


def routes(registry: PatientRegistry, identifier_system: str | None) -> APIRouter:
    router, statement = APIRouter(tags=["FHIR"], default_response_class=FhirResponse), to_json(_capabilities())

    @router.get(FHIR_METADATA)
    async def get_capabilities() -> Response:
        """The CapabilityStatement. It needs no token."""
        return FhirResponse(statement)

    @router.post(FHIR_SUBMIT, dependencies=[Depends(checked_caller)])
    def submit_cgm_bundle(request: Request, body: Annotated[bytes, Depends(_body)]) -> Response:
        """Takes a transaction Bundle of HL7's CGM guide, and answers with each entry's status, in order."""
        entries = entries_of(body)
        subjects = Subjects(entries, f"{str(request.base_url).rstrip('/')}{FHIR}", identifier_system)
        responses, by_patient = dict[int, Resource](), dict[str, dict[int, Observation]]()
        for number, entry in enumerate(entries):
            try:
                observation = observation_of(entry, registry.clock)
                by_patient.setdefault(subjects.patient_of(entry), {})[number] = observation
            except FhirError as error:
                responses[number] = _response(EntryStatus(error.status, str(error)))
        for patient, own in by_patient.items():
            request.state.visit.patients.append(patient)
            responses |= zip(own, _submit(registry, request.state.visit, patient, [*own.values()]), strict=True)
        replies = {"entry": [{"response": responses[number]} for number in sorted(responses)]} if responses else {}
        return FhirResponse(to_json({"resourceType": "Bundle", "type": "transaction-response", **replies}))

    @router.get(f"{FHIR}Observation/{{reading}}", dependencies=[Depends(checked_caller)], responses=REFUSED)
    def read_observation(request: Request, reading: str) -> Response:
        """The reading that the site now has at the `location` of a submitted one."""
        parts = READING_ID.fullmatch(reading)
        utc_s = int(parts[1]) if parts else 0
        for record in (state.record for state in registry.patients.states()):
            if _reading_id(record.patient, utc_s) == reading:
                request.state.visit.patients.append(record.patient)
                found = stored_reading(record, utc_s, reading, identifier_system)
                if found:
                    return FhirResponse(to_json(found))
        raise FhirError("The site has no such reading.", 404)

    # These tell nothing of any patient, so a feed's token may ask too.
    @router.get(f"{FHIR}ServiceRequest")
    @router.post(f"{FHIR}ServiceRequest/_search", name="search_standing_orders_by_post")
    async def search_standing_orders(request: Request) -> Response:
        """The site has none, so every search has an empty result."""
        link = [{"relation": "self", "url": str(request.url)}]
        return FhirResponse(to_json({"resourceType": "Bundle", "type": "searchset", "total": 0, "link": link}))

    @router.get(f"{FHIR}ServiceRequest/{{order}}", responses=REFUSED)
    async def read_standing_order(order: str) -> Response:
        """The site has none."""
        raise FhirError("The site has no standing orders.", 404)

    return router


def _submit(registry: PatientRegistry, visit: Visit, patient: str, submitted: Sequence[Observation]) -> list[Resource]:
    answers: list[EntryStatus] = []

    def plan(record: PatientRecord) -> Edit:
        edit, answers[:] = filed(record, registry.site.posted.observations(patient, submitted), submitted)
        return edit

    try:
        registry.patients.edit_in(visit, patient, plan)
    except ForgottenError as error:
        return [_response(EntryStatus(410, str(error)))] * len(submitted)
    return [
        _response(answer) | {"location": f"Observation/{_reading_id(patient, observation.utc_s)}"}
        for observation, answer in zip(submitted, answers, strict=True)
    ]


def _response(answer: EntryStatus) -> Resource:
    status, remark = answer
    response: Resource = {"status": f"{status} {HTTPStatus(status).phrase}"}
    if remark:
        is_refused = status >= HTTPStatus.BAD_REQUEST
        response["outcome"] = refusal(status, remark) if is_refused else outcome("information", "informational", remark)
    return response


def _reading_id(patient: str, utc_s: int) -> str:
    """A patient's id may be longer than FHIR allows, and have other characters."""
    return f"{hashlib.sha256(patient.encode()).hexdigest()[:32]}-{utc_s}"


def _capabilities() -> Resource:
    """The CapabilityStatement. It lists only what the site serves."""
    readings = {
        "type": "Observation",
        "supportedProfile": [profile(READING_PROFILE), profile("cgm-sensor-reading-moles-per-volume")],
        "documentation": (
            "Only sensor readings are stored, by $submit-cgm-bundle. A reading is a duplicate if its patient, time and "
            "value are those of a stored one, whatever ifNoneExist says. Identifiers are kept only to tell which "
            "reading a later version or a retraction means."
        ),
        "interaction": [{"code": "read"}],
    }
    orders = {
        "type": "ServiceRequest",
        "supportedProfile": [profile("cgm-data-submission-standing-order")],
        "documentation": "The site has no standing orders, so none is found. Send each reading as it is measured.",
        "interaction": [{"code": "read"}, {"code": "search-type"}],
        "searchParam": [{"name": "patient", "type": "reference"}, {"name": "code", "type": "token"}],
    }
    return {
        "resourceType": "CapabilityStatement",
        "status": "active",
        "date": datetime.now(UTC).date().isoformat(),
        "kind": "instance",
        "instantiates": [f"{GUIDE}/CapabilityStatement/cgm-data-receiver"],
        "software": {"name": "glucofed", "version": version("glucofed")},
        "implementation": {"description": "A glucofed site"},
        "fhirVersion": "4.0.1",
        "format": ["json"],
        "rest": [
            {
                "mode": "server",
                "security": {"description": "Send one of the site's tokens as `Authorization: Bearer TOKEN`."},
                "resource": [readings, orders],
                "operation": [
                    {"name": "submit-cgm-bundle", "definition": f"{GUIDE}/OperationDefinition/submit-cgm-bundle"}
                ],
            }
        ],
    }
