"""Signing in and out. These routes are open to anyone.

The site holds nothing for a visitor. A form that was not saved waits in hidden fields of the sign-in page.
"""

import re
from typing import NamedTuple, Self
from urllib.parse import parse_qsl, quote, urlencode

from fastapi import APIRouter, Request
from fastapi.responses import RedirectResponse, Response

from glucofed_client.ward.access import Access, Unsaved
from glucofed_client.ward.guard import MAX_OPEN_BODY_BYTES, SIGN_IN, SIGN_OUT
from glucofed_client.ward.pages.rendering import Renderer, address
from glucofed_client.ward.visit import FORM_KEY, WARD, Form

# The forms that are shown again with what was typed. Any other names the page that it is on, in its field `page`.
REFILLED = ("/enter", "/correct", "/details", "/review/limits")
# A browser takes a second slash or a backslash for the start of a host's name, and drops tabs and line breaks.
OWN_ADDRESS = re.compile(r"/(?![/\\])[!-~]*")
# The rest is for the token.
MAX_RETURN_BYTES = MAX_OPEN_BODY_BYTES - 600


class Return(NamedTuple):
    """Where signing in leads, and the form to fill in there, as a query."""

    next: str = WARD
    unsaved: str = ""

    @classmethod
    def checked(cls, wanted: str, unsaved: str = "") -> Self:
        if not OWN_ADDRESS.fullmatch(wanted) or wanted.startswith((SIGN_IN, SIGN_OUT)):
            return cls()
        choices = (cls(wanted, unsaved), cls(wanted), cls())
        return next(choice for choice in choices if len(urlencode(choice._asdict())) <= MAX_RETURN_BYTES)


def routes(access: Access, renderer: Renderer) -> APIRouter:
    router = APIRouter(include_in_schema=False)

    @router.get(SIGN_IN)
    def sign_in_form(request: Request, next: str = WARD) -> Response:
        return _page(request, renderer, 200, Return.checked(next))

    @router.post(SIGN_IN)
    async def sign_in(request: Request, form: Form, next: str = WARD) -> Response:
        back = Return.checked(form.get("next", next), form.get("unsaved", ""))
        unsaved = Unsaved(back.next, dict(parse_qsl(back.unsaved, keep_blank_values=True))) if back.unsaved else None
        response, visit = RedirectResponse(back.next, 303), request.state.visit
        visit.caller, visit.action = access.sign_in(request, form.get("token", ""), response, unsaved), "sign in"
        if visit.caller is None:
            return _page(request, renderer, 401, back, fault="That is not one of this site's tokens.")
        if not visit.caller.may_read:
            return _page(request, renderer, 403, back, fault="That token may only send data.")
        return response

    @router.post(SIGN_OUT)
    async def sign_out(request: Request) -> Response:
        request.state.visit.action = "sign out"
        access.sign_out(request, response := RedirectResponse(SIGN_IN, 303))
        return response

    return router


def ask_to_sign_in(request: Request, renderer: Renderer, body: bytes | None) -> Response:
    """The answer to a browser that is not signed in. `body` is None if it was too large to be read."""
    path, query = request.scope["path"], request.url.query
    wanted = quote(path) + (f"?{query}" if query else "")
    typed = dict(parse_qsl((body or b"").decode(errors="replace"), keep_blank_values=True))
    # Only the forms that change something have a key.
    if request.method == "GET" or (body is not None and path not in REFILLED and FORM_KEY not in typed):
        back = Return.checked(wanted)
        return RedirectResponse(address(SIGN_IN, next=None if back.next == WARD else back.next), 303)
    if path not in REFILLED:
        back = Return.checked(typed.get("page") or "/".join(quote(path).split("/")[:2]))
    else:
        back = Return.checked(wanted, urlencode(typed) if typed.pop(FORM_KEY, "") else "")
    return _page(request, renderer, 401, back, is_unsaved=True)


def _page(
    request: Request, renderer: Renderer, status: int, back: Return, fault: str = "", is_unsaved: bool = False
) -> Response:
    content = {"back": back, "fault": fault, "is_unsaved": is_unsaved or bool(back.unsaved)}
    return renderer.page(request, "sign_in.html", status, title="sign in", **content)
