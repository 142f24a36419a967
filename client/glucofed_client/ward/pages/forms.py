"""The pages on which staff enter, correct and delete. None of them reloads itself, which would lose what was typed."""

import math
from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Depends, Request
from fastapi.responses import Response
from pydantic import AwareDatetime

from glucofed.errors import GlucofedError
from glucofed.records.channels import Channel
from glucofed_client.records.patient import PatientRecord
from glucofed_client.storage.posted import Record, Timing
from glucofed_client.ward import deletions, editing
from glucofed_client.ward.batch import utc_and_offset_s
from glucofed_client.ward.changes import past_changes
from glucofed_client.ward.pages import details_form
from glucofed_client.ward.pages.kinds import ENTERED_BY_HAND, kinds_in
from glucofed_client.ward.pages.rendering import Renderer, address
from glucofed_client.ward.pages.saving import Forms, editor
from glucofed_client.ward.pages.typed_time import as_typed, read_time
from glucofed_client.ward.registry import PatientRegistry
from glucofed_client.ward.visit import WARD, Form, checked_caller


def routes(registry: PatientRegistry, renderer: Renderer) -> APIRouter:
    """Every route that changes anything does so through `Forms.save`, which checks the form's key."""
    router = APIRouter(include_in_schema=False, dependencies=[Depends(editor)])
    forms, kinds, clock = Forms(registry, renderer), kinds_in(renderer.unit), registry.clock
    router.include_router(details_form.routes(registry, forms))

    def edited(request: Request, patient: str, utc_s: int, plan: Callable[[PatientRecord], editing.Edit]) -> str:
        """Returns the address of the day that shows the change."""
        registry.patients.edit_in(request.state.visit, patient, plan)
        is_listed = not registry.patients.record(patient).is_empty
        return address("/day", id=patient, date=clock.moment(utc_s).date(), saved=1) if is_listed else WARD

    @router.get("/enter")
    def open_entry_form(request: Request, id: str) -> Response:
        return forms.page(request, "enter.html", id, as_typed(clock.now()), channels=ENTERED_BY_HAND)

    @router.post("/enter")
    def enter_record(request: Request, id: str, form: Form) -> Response:
        """One form can hold a meal, its bolus and a finger stick. All are stored, or none."""

        def store() -> str:
            registry.patients.state(id)
            moment, filled = read_time(form, clock), [name for name in ENTERED_BY_HAND if form.get(name, "").strip()]
            if not filled:
                raise GlucofedError("Fill in at least one amount.")
            new = [_typed_record(channel, moment, kinds[channel].read(form, channel)) for channel in filled]
            return edited(request, id, new[0].utc_s, partial(editing.enter, new=new))

        try:
            return forms.save(request, id, form, store)
        except GlucofedError as error:
            return forms.page(request, "enter.html", id, form, error, channels=ENTERED_BY_HAND)

    def of_address(column: Channel, time: AwareDatetime, value: float) -> Record:
        if column not in kinds or not math.isfinite(value) or not 1970 < time.year <= clock.now().year + 1:
            raise editing.NoSuchRecordError("This record cannot be corrected here.")
        return Record(column, *utc_and_offset_s(time), value)

    def shown(record: Record) -> dict[str, str]:
        return as_typed(clock.moment(record.utc_s)) | {"value": kinds[record.channel].show(record.value)}

    def correction_page(
        request: Request, patient: str, wrong: Record, typed: Mapping[str, str], error: GlucofedError | None = None
    ) -> Response:
        about = (wrong.channel, clock.moment(wrong.utc_s), wrong.value)
        return forms.page(request, "correct.html", patient, {**shown(wrong), **typed}, error, wrong=about)

    def overtaken_page(request: Request, patient: str, wrong: Record, form: Mapping[str, str]) -> Response:
        """A record that has another value by now is offered with that, and with the fields that this user changed."""
        changes = past_changes(registry.site.posted, registry.patients.record(patient))
        own = [
            old for old in changes if old.column == wrong.channel and old.time and old.time.timestamp() == wrong.utc_s
        ]
        if not own or not isinstance(own[-1].after, float) or math.isclose(own[-1].after, wrong.value):
            return correction_page(request, patient, wrong, form, editing.NoSuchRecordError(editing.GONE))
        present, kind, seen = wrong._replace(value=own[-1].after), kinds[wrong.channel], shown(wrong)
        error = editing.OvertakenError(
            f"{own[-1].who} has changed this record to {kind.show(present.value)} {kind.unit} in the meantime. "
            "What you changed is still here. Check it, and repeat it if it is still right."
        )
        touched = {name: typed for name, typed in form.items() if typed != seen.get(name)}
        return correction_page(request, patient, present, touched, error)

    @router.get("/correct")
    def open_correction_form(request: Request, id: str, wrong: Annotated[Record, Depends(of_address)]) -> Response:
        return correction_page(request, id, wrong, {})

    @router.post("/correct")
    def correct_record(
        request: Request, id: str, wrong: Annotated[Record, Depends(of_address)], form: Form
    ) -> Response:
        """A field that was not touched keeps its seconds and decimals."""
        if "ask" in form:
            request.state.visit.action = "open deletion form"
            return correction_page(request, id, wrong, form)

        def store() -> str:
            seen, moment, right = shown(wrong), clock.moment(wrong.utc_s), None
            if "delete" not in form:
                if form.get("time") != seen["time"] or form.get("pass", seen["pass"]) != seen["pass"]:
                    moment = read_time(form, clock)
                amount = wrong.value if form.get("value") == seen["value"] else kinds[wrong.channel].read(form, "value")
                right = _typed_record(wrong.channel, moment, amount)
            return edited(request, id, (right or wrong).utc_s, partial(editing.correct, wrong=wrong, right=right))

        if "delete" in form:
            request.state.visit.action = "delete record"
        try:
            return forms.save(request, id, form, store)
        except editing.NoSuchRecordError:
            return overtaken_page(request, id, wrong, form)
        except GlucofedError as error:
            return correction_page(request, id, wrong, form, error)

    # These two are only buttons, so there is no form to show again.
    @router.post("/bring-back", dependencies=[Depends(checked_caller)])
    def bring_back_record(
        request: Request, id: str, deleted: Annotated[Record, Depends(of_address)], form: Form
    ) -> Response:
        plan = partial(deletions.bring_back, stored=registry.site.posted, deleted=deleted)
        return forms.save(request, id, form, partial(edited, request, id, deleted.utc_s, plan))

    @router.post("/second", dependencies=[Depends(checked_caller)])
    def count_as_second(request: Request, id: str, column: Channel, time: AwareDatetime, form: Form) -> Response:
        copy_s = int(time.timestamp())
        plan = partial(editing.count_as_second, channel=column, copy_s=copy_s)
        return forms.save(request, id, form, partial(edited, request, id, copy_s, plan))

    return router


def _typed_record(channel: Channel, moment: datetime, value: float) -> Record:
    return Record(channel, *utc_and_offset_s(moment), value, timing=Timing.BY_HAND)
