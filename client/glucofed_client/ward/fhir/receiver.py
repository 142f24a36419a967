"""The routes by which the site receives readings as FHIR."""

from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial
from http import HTTPStatus
from importlib.metadata import version
from typing import Annotated

from fastapi import APIRouter, Depends, Request
from fastapi.responses import Response
from pydantic_core import to_json

from glucofed_client.records.patient import PatientRecord
from glucofed_client.storage.forgotten import ForgottenError
from glucofed_client.storage.posted import Change
from glucofed_client.ward import editing
from glucofed_client.ward.fhir.codes import GUIDE, FhirResponse, Resource, outcome, refusal
from glucofed_client.ward.fhir.submission import EntryError, Reading, entries_of, reading_of
from glucofed_client.ward.guard import FHIR_METADATA, FHIR_SUBMIT
from glucofed_client.ward.registry import PatientRegistry
from glucofed_client.ward.visit import CheckedCaller

CONFLICT = "The site has another value for this time, or this one was deleted. The status `corrected` replaces it."
NumberedReadings = Sequence[tuple[int, Reading]]


async def _body(request: Request) -> bytes:
    return await request.body()


def routes(registry: PatientRegistry, identifier_system: str | None) -> APIRouter:
    router, statement = APIRouter(tags=["FHIR"], default_response_class=FhirResponse), to_json(_capabilities())

    @router.get(FHIR_METADATA)
    async def get_capabilities() -> Response:
        """The CapabilityStatement. It needs no token."""
        return FhirResponse(statement)

    @router.post(FHIR_SUBMIT)
    def submit_cgm_bundle(request: Request, caller: CheckedCaller, body: Annotated[bytes, Depends(_body)]) -> Response:
        """Takes a transaction Bundle of HL7's CGM guide, and answers with each entry's status, in order."""
        answers, by_patient = dict[int, Resource](), dict[str, list[tuple[int, Reading]]]()
        for number, entry in enumerate(entries_of(body)):
            try:
                reading = reading_of(entry, identifier_system, registry.clock)
                by_patient.setdefault(reading.patient, []).append((number, reading))
            except EntryError as error:
                answers[number] = _refused(error.status, str(error))
        for patient, readings in by_patient.items():
            try:
                request.state.visit.patients.append(patient)
                registry.patients.edit(patient, caller.actor.who, partial(_plan, readings=readings, answers=answers))
            except ForgottenError as error:
                answers |= {number: _refused(410, str(error)) for number, _ in readings}
        entries = {"entry": [{"response": answers[number]} for number in sorted(answers)]} if answers else {}
        return FhirResponse(to_json({"resourceType": "Bundle", "type": "transaction-response", **entries}))

    return router


def _plan(patient: PatientRecord, readings: NumberedReadings, answers: dict[int, Resource]) -> editing.Edit:
    """New readings go first, and then corrections in their order. Each entry's answer is put in `answers`."""
    new = [(number, each.record) for number, each in readings if each.intent == "add"]
    added, stored, conflicts = editing.add_each(patient, new)
    answers |= {number: _status(201 if number in stored else 200) for number, _ in new}
    answers |= {each.row: _refused(409, CONFLICT) for each in conflicts}
    changes: list[Change] = list(added.changes)
    patient = patient.changed(changes)
    for number, (_, intent, record) in readings:
        if intent == "replace":
            edit = editing.put(patient, [(number, record)])
            answers[number] = _status(201 if edit.stored else 200)
        elif intent == "delete":
            try:
                edit, answers[number] = editing.delete(patient, record.utc_s, record.channel), _status(200)
            except editing.NoSuchRecordError:
                edit, answers[number] = editing.Edit([]), _noted("The site has no reading at this time.")
        else:
            if intent == "nothing":
                answers[number] = _noted("The reading has no value, so nothing is stored.")
            continue
        changes, patient = changes + edit.changes, patient.changed(edit.changes)
    return editing.Edit(changes)


def _status(status: int) -> Resource:
    return {"status": f"{status} {HTTPStatus(status).phrase}"}


def _refused(status: int, cause: str) -> Resource:
    return _status(status) | {"outcome": refusal(status, cause)}


def _noted(remark: str) -> Resource:
    return _status(200) | {"outcome": outcome("information", "informational", remark)}


def _capabilities() -> Resource:
    operation = {"name": "submit-cgm-bundle", "definition": f"{GUIDE}/OperationDefinition/submit-cgm-bundle"}
    duplicates = (
        "Only sensor readings are stored. A reading is a duplicate if its patient and time are those of a stored one, "
        "whatever its identifier and ifNoneExist say."
    )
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
                "documentation": duplicates,
                "security": {"description": "Send one of the site's tokens as `Authorization: Bearer TOKEN`."},
                "operation": [operation],
            }
        ],
    }
