"""One request as the access log will have it, and the check of the caller's role that every route passes."""

import secrets
from dataclasses import dataclass, field
from typing import Annotated

from fastapi import Depends, Request

from glucofed.errors import GlucofedError
from glucofed_client.ward.access import Caller

FORM_KEY = "form_key"
WARD, ACCESS_LOG = "/", "/access-log"


class ForbiddenError(GlucofedError):
    pass


@dataclass
class Visit:
    caller: Caller | None = None
    # The name of the route. Without one, no route was reached, and nothing is logged.
    action: str | None = None
    patients: list[str] = field(default_factory=list)


async def form_of(request: Request) -> dict[str, str]:
    """Only of the kind that the pages send, which holds no file. `Guard` has limited its size."""
    if request.headers.get("content-type", "").partition(";")[0] != "application/x-www-form-urlencoded":
        return {}
    form = await request.form()
    return {name: str(value) for name, value in form.items()}


Form = Annotated[dict[str, str], Depends(form_of)]


async def checked_caller(request: Request) -> Caller:
    """A route that shows several patients adds them to the visit itself."""
    visit: Visit = request.state.visit
    caller = visit.caller
    assert caller is not None
    visit.action = request.scope["route"].name.replace("_", " ")
    if (patient := request.path_params.get("patient", request.query_params.get("id"))) is not None:
        visit.patients = [patient]
    if caller.role is None:
        raise ForbiddenError("You are signed in, but are in no group that may use these pages.")
    # These two pages are posted to only for a search, which changes nothing.
    if request.method == "GET" or request.scope["route"].path in (WARD, ACCESS_LOG):
        if not caller.may_read:
            raise ForbiddenError("A feed's token may only write.")
    elif not caller.may_write:
        raise ForbiddenError("You may look at records, but not change them.")
    elif caller.form_key:
        given = (await form_of(request)).get(FORM_KEY, "")
        if not secrets.compare_digest(given.encode(), caller.form_key.encode()):
            raise ForbiddenError("This form is out of date, so nothing was saved. Open the page again, and repeat it.")
    return caller


CheckedCaller = Annotated[Caller, Depends(checked_caller)]
