"""The form for a patient's label and factors. It saves only what its user changed, as others may have it open too."""

from collections.abc import Mapping

from fastapi import APIRouter, Request
from fastapi.responses import Response

from glucofed.errors import GlucofedError
from glucofed.physiology.habit import EnteredFactors
from glucofed_client.storage.posted import MAX_LABEL_CHARACTERS, Details
from glucofed_client.ward.changes import past_changes
from glucofed_client.ward.editing import OvertakenError
from glucofed_client.ward.pages.rendering import address
from glucofed_client.ward.pages.saving import Forms
from glucofed_client.ward.registry import PatientRegistry
from glucofed_client.ward.visit import Form

FACTORS = tuple(EnteredFactors.model_fields)


def routes(registry: PatientRegistry, forms: Forms) -> APIRouter:
    router, kinds = APIRouter(), forms.kinds

    def stored(patient: str) -> dict[str, str]:
        details = dict(registry.patients.state(patient).record.posted.details)
        factors = {name: kinds[name].show(details[name]) if details[name] else "" for name in FACTORS}
        return {"label": details["label"] or "", **factors}

    def page(
        request: Request,
        patient: str,
        typed: Mapping[str, str],
        error: GlucofedError | None = None,
        saved: bool = False,
    ) -> Response:
        every = past_changes(registry.site.posted, registry.patients.record(patient))
        changes = [change for change in every if change.time is None]
        return forms.page(request, "details.html", patient, typed, error, factors=FACTORS, changes=changes, saved=saved)

    def clash(name: str, now: str) -> str:
        title, unit = ("label", "") if name == "label" else (kinds[name].name.lower(), f" {kinds[name].unit}")
        return f"changed the {title} to “{now}{unit}”" if now else f"cleared the {title}"

    @router.get("/details")
    def open_details_form(request: Request, id: str, saved: bool = False) -> Response:
        now = stored(id)
        return page(request, id, now | _as_seen(now), saved=saved)

    @router.post("/details")
    def change_details(request: Request, id: str, form: Form) -> Response:
        def store() -> str:
            now, visit = stored(id), request.state.visit
            seen, touched = _seen_and_touched(form, now)
            clashes = [
                clash(name, now[name]) for name, typed in touched.items() if now[name] not in (seen[name], typed)
            ]
            if clashes:
                raise OvertakenError(
                    f"Someone has {' and '.join(clashes)} since you opened this form. "
                    "What you typed is still here. Save again if it should replace that."
                )
            given = {
                name: _read_label(typed) if name == "label" else kinds[name].read(form, name) if typed else None
                for name, typed in touched.items()
                if typed != now[name]
            }
            visit.note_details(id, registry.patients.edit_details(id, visit.caller.actor.who, given))
            return address("/details", id=id, saved=1)

        try:
            return forms.save(request, id, form, store)
        except OvertakenError as error:
            now = stored(id)
            return page(request, id, form | now | _seen_and_touched(form, now)[1] | _as_seen(now), error)
        except GlucofedError as error:
            now = stored(id)
            return page(request, id, now | _as_seen(now) | form, error)

    return router


def _as_seen(details: Mapping[str, str]) -> dict[str, str]:
    """The hidden fields that say what the form held when it was opened."""
    return {f"seen_{name}": value for name, value in details.items()}


def _seen_and_touched(form: Mapping[str, str], now: Mapping[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    seen = {name: form.get(f"seen_{name}", value) for name, value in now.items()}
    return seen, {name: form[name].strip() for name in now if form.get(name, seen[name]).strip() != seen[name]}


def _read_label(typed: str) -> str | None:
    try:
        return Details(label=typed).label
    except ValueError:
        raise GlucofedError(f"A label is one line of at most {MAX_LABEL_CHARACTERS} characters.") from None
