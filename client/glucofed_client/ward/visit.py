"""One request as the access log will have it, and the check of the caller's role that every route passes."""

import secrets
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated

from fastapi import Depends, Request

from glucofed.errors import GlucofedError
from glucofed_client.storage.access_log import Touched
from glucofed_client.storage.posted import Change
from glucofed_client.ward.access import Caller

FORM_KEY = "form_key"
OUT_OF_DATE = "This form is out of date, so nothing was saved. Open the page again, and repeat it."
WARD, ACCESS_LOG = "/", "/access-log"
# More records of one kind are named by their first and last time.
NAMED_RECORDS = 5


class ForbiddenError(GlucofedError):
    pass


@dataclass
class Visit:
    caller: Caller | None = None
    # The name of the route. Without one, no route was reached, and nothing is logged.
    action: str | None = None
    patients: list[str] = field(default_factory=list)
    touched: list[Touched] = field(default_factory=list)
    # What was typed into this page's form before signing in, and is not saved.
    unsaved: dict[str, str] | None = None

    def note_changes(self, patient: str, changes: Sequence[Change]) -> None:
        by_kind = defaultdict[tuple[str, bool], set[int]](set)
        for change in changes:
            by_kind[change.record.channel.value, change.is_routine].add(change.record.utc_s)
        for (kind, is_routine), times_s in by_kind.items():
            if is_routine or len(times_s) > NAMED_RECORDS:
                self.touched.append(Touched(patient, kind, min(times_s), max(times_s), len(times_s), is_routine))
            else:
                self.touched += [Touched(patient, kind, time_s, time_s) for time_s in times_s]

    def note_details(self, patient: str, names: Iterable[str]) -> None:
        self.touched += [Touched(patient, name) for name in names]


async def form_of(request: Request) -> dict[str, str]:
    """Only of the kind that the pages send, which holds no file. `Guard` has limited its size."""
    if request.headers.get("content-type", "").partition(";")[0] != "application/x-www-form-urlencoded":
        return {}
    form = await request.form()
    return {name: str(value) for name, value in form.items()}


Form = Annotated[dict[str, str], Depends(form_of)]


async def permitted_caller(request: Request) -> Caller:
    """Checks only the role. A route that shows several patients adds them to the visit itself."""
    visit: Visit = request.state.visit
    caller = visit.caller
    assert caller is not None
    visit.action = request.scope["route"].name.replace("_", " ")
    if (patient := request.path_params.get("patient", request.query_params.get("id"))) is not None:
        visit.patients = [patient]
    if caller.role is None:
        raise ForbiddenError("You are signed in, but are in no group that may use these pages.")
    if _only_reads(request):
        if not caller.may_read:
            raise ForbiddenError("A feed's token may only write.")
    elif not caller.may_write:
        raise ForbiddenError("You may look at records, but not change them.")
    return caller


async def checked_caller(request: Request) -> Caller:
    """Checks the role, and the key of a form that changes anything."""
    caller = await permitted_caller(request)
    if not _only_reads(request) and not has_own_key(await form_of(request), caller):
        raise ForbiddenError(OUT_OF_DATE)
    return caller


def has_own_key(form: Mapping[str, str], caller: Caller) -> bool:
    """A caller with a token needs none."""
    return not caller.form_key or secrets.compare_digest(form.get(FORM_KEY, "").encode(), caller.form_key.encode())


def _only_reads(request: Request) -> bool:
    """These two pages are posted to only for a search, which changes nothing."""
    return request.method == "GET" or request.scope["route"].path in (WARD, ACCESS_LOG)


CheckedCaller = Annotated[Caller, Depends(checked_caller)]
