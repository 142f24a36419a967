"""The pages on which staff enter, correct and delete. None of them reloads itself, which would lose what was typed."""

import math
from collections.abc import Mapping
from datetime import datetime
from functools import partial
from typing import Any

from fastapi import APIRouter, Depends, Request
from fastapi.responses import RedirectResponse, Response
from pydantic import AwareDatetime

from glucofed.errors import GlucofedError
from glucofed.physiology.habit import EnteredFactors
from glucofed.records.channels import Channel
from glucofed.records.merging.future import latest_present_s
from glucofed_client.records.clock import SiteClock
from glucofed_client.storage.posted import MAX_LABEL_CHARACTERS, Details, Record, Timing
from glucofed_client.ward import editing
from glucofed_client.ward.api import status_of
from glucofed_client.ward.batch import FIRST_YEAR, utc_and_offset_s
from glucofed_client.ward.changes import past_changes
from glucofed_client.ward.pages.kinds import ENTERED_BY_HAND, kinds_in
from glucofed_client.ward.pages.rendering import Renderer, address
from glucofed_client.ward.registry import PatientRegistry
from glucofed_client.ward.visit import CheckedCaller, ForbiddenError, Form

FACTORS = tuple(EnteredFactors.model_fields)


def routes(registry: PatientRegistry, renderer: Renderer) -> APIRouter:
    router, kinds = APIRouter(include_in_schema=False, dependencies=[Depends(_editor)]), kinds_in(renderer.unit)

    def form_page(
        request: Request, name: str, patient: str, error: Exception | None = None, **content: Any
    ) -> Response:
        status = 200 if error is None else status_of(error)
        content["passes"] = _passes(content["typed"], registry.clock)
        return renderer.patient_page(request, name, registry.view(patient), status, kinds=kinds, fault=error, **content)

    def saved(patient: str, moment: datetime) -> Response:
        is_listed = not registry.patients.record(patient).is_empty
        return RedirectResponse(address("/day", id=patient, date=moment.date(), saved=1) if is_listed else "/", 303)

    @router.get("/enter")
    def open_entry_form(request: Request, id: str) -> Response:
        return form_page(request, "enter.html", id, typed=_as_typed(registry.clock.now()), channels=ENTERED_BY_HAND)

    @router.post("/enter")
    def enter_record(request: Request, id: str, form: Form, caller: CheckedCaller) -> Response:
        """One form can hold a meal, its bolus and a finger stick. All are stored, or none."""
        registry.patients.state(id)
        try:
            moment = _read_time(form, registry.clock)
            values = {each: kinds[each].read(form[each]) for each in ENTERED_BY_HAND if form.get(each, "").strip()}
            if not values:
                raise GlucofedError("Fill in at least one amount.")
            new = [_typed_record(channel, moment, value) for channel, value in values.items()]
            registry.patients.edit(id, caller.actor.who, partial(editing.enter, new=new))
        except GlucofedError as error:
            return form_page(request, "enter.html", id, error, typed=form, channels=ENTERED_BY_HAND)
        return saved(id, moment)

    def shown(column: Channel, time: datetime, value: float) -> dict[str, str]:
        if column not in kinds or not math.isfinite(value):
            raise editing.NoSuchRecordError("This record cannot be corrected here.")
        return _as_typed(time.astimezone(registry.clock.zone)) | {"value": kinds[column].show(value)}

    @router.get("/correct")
    def open_correction_form(request: Request, id: str, column: Channel, time: AwareDatetime, value: float) -> Response:
        typed = shown(column, time, value)
        return form_page(request, "correct.html", id, typed=typed, wrong=(column, time, value))

    @router.post("/correct")
    def correct_record(
        request: Request, id: str, column: Channel, time: AwareDatetime, value: float, form: Form, caller: CheckedCaller
    ) -> Response:
        """A field that was not touched keeps its seconds and decimals."""
        before, wrong = shown(column, time, value), Record(column, *utc_and_offset_s(time), value)
        moment, right = time.astimezone(registry.clock.zone), None
        try:
            if "delete" in form:
                request.state.visit.action = "delete record"
            else:
                if form.get("time") != before["time"] or form.get("pass", before["pass"]) != before["pass"]:
                    moment = _read_time(form, registry.clock)
                amount = value if form.get("value") == before["value"] else kinds[column].read(form.get("value", ""))
                right = _typed_record(column, moment, amount)
            registry.patients.edit(id, caller.actor.who, partial(editing.correct, wrong=wrong, right=right))
        except GlucofedError as error:
            return form_page(request, "correct.html", id, error, typed=before | form, wrong=(column, time, value))
        return saved(id, moment)

    @router.post("/second")
    def count_as_second(id: str, column: Channel, time: AwareDatetime, caller: CheckedCaller) -> Response:
        plan = partial(editing.count_as_second, channel=column, copy_s=int(time.timestamp()))
        registry.patients.edit(id, caller.actor.who, plan)
        return saved(id, time.astimezone(registry.clock.zone))

    def details_as_typed(patient: str) -> dict[str, str]:
        details = dict(registry.patients.state(patient).record.posted.details)
        factors = {name: kinds[name].show(details[name]) if details[name] else "" for name in FACTORS}
        return {"label": details["label"] or "", **factors}

    def details_page(request: Request, patient: str, typed: dict[str, str], error: Exception | None = None) -> Response:
        every = past_changes(registry.site.posted, registry.patients.record(patient))
        changes = [change for change in every if change.time is None]
        return form_page(request, "details.html", patient, error, typed=typed, factors=FACTORS, changes=changes)

    @router.get("/details")
    def open_details_form(request: Request, id: str) -> Response:
        return details_page(request, id, details_as_typed(id))

    @router.post("/details")
    def change_details(request: Request, id: str, form: Form, caller: CheckedCaller) -> Response:
        before = details_as_typed(id)
        touched = {name: form[name].strip() for name in before if form.get(name, before[name]) != before[name]}
        try:
            given: dict[str, Any] = {
                name: _read_label(typed) if name == "label" else kinds[name].read(typed) if typed else None
                for name, typed in touched.items()
            }
            registry.patients.edit_details(id, caller.actor.who, given)
        except GlucofedError as error:
            return details_page(request, id, before | form, error)
        return RedirectResponse(address("/patient", id=id), 303)

    return router


async def _editor(caller: CheckedCaller) -> None:
    """A form's answer shows the patient, so a feed may not send one."""
    if not (caller.may_read and caller.may_write):
        raise ForbiddenError("Only an editor may use this form.")


def _as_typed(moment: datetime) -> dict[str, str]:
    """The form's two fields. `pass` says which is meant where the clock shows a time twice."""
    return {"time": f"{moment:%Y-%m-%dT%H:%M}", "pass": moment.isoformat(timespec="minutes")}


def _passes(typed: Mapping[str, str], clock: SiteClock) -> list[datetime]:
    """Both meanings of a time that the clock repeats. Any other has none."""
    try:
        meanings = clock.meanings(_parsed_time(typed, clock).replace(tzinfo=None))
    except GlucofedError:
        return []
    return meanings if len(meanings) > 1 else []


def _read_time(typed: Mapping[str, str], clock: SiteClock) -> datetime:
    given, latest_s = _parsed_time(typed, clock), latest_present_s()
    meanings = clock.meanings(given) if given.tzinfo is None else [given.astimezone(clock.zone)]
    if not meanings:
        raise GlucofedError(f"{given:%H:%M} does not exist on that day, as the clocks went forward. Check the time.")
    chosen = [moment for moment in meanings if _as_typed(moment)["pass"] == typed.get("pass")]
    past = [moment for moment in chosen or meanings if moment.timestamp() <= latest_s]
    if not past:
        raise GlucofedError("This time has not come yet. Enter only what has been given or measured.")
    if len(past) > 1:
        raise GlucofedError(f"{given:%H:%M} came twice on that day, as the clocks went back. Choose which one it was.")
    return past[0]


def _parsed_time(typed: Mapping[str, str], clock: SiteClock) -> datetime:
    text = typed.get("time", "")
    try:
        given = datetime.fromisoformat(text if ":" in text else "")
    except ValueError:
        raise GlucofedError("Give a date and a time.") from None
    if not FIRST_YEAR <= given.year <= clock.now().year + 1:
        raise GlucofedError("Check the year.")
    return given.replace(second=0, microsecond=0)


def _typed_record(channel: Channel, moment: datetime, value: float) -> Record:
    return Record(channel, *utc_and_offset_s(moment), value, timing=Timing.BY_HAND)


def _read_label(typed: str) -> str | None:
    try:
        return Details(label=typed).label
    except ValueError:
        raise GlucofedError(f"A label is one line of at most {MAX_LABEL_CHARACTERS} characters.") from None
