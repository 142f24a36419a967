"""What people search for. It stays out of addresses, which a browser's history and a proxy's log would keep."""

import secrets
import threading
from collections import OrderedDict

from fastapi.responses import RedirectResponse, Response
from starlette.requests import Request

from glucofed_client.ward.pages.rendering import address

KEY = "search"
MAX_SEARCHES, MAX_CHARACTERS = 1000, 500


class Searches:
    """A form posts its fields, and the page's address gets a random key to them. So each tab keeps its own search."""

    def __init__(self, fields: tuple[str, ...] = ("search",), beside: tuple[str, ...] = ()) -> None:
        """`beside` names what the address may hold beside the key, such as an order or a page."""
        self._fields, self._beside = fields, beside
        self._searches: OrderedDict[tuple[str, ...], dict[str, str]] = OrderedDict()
        self._using = threading.Lock()

    def start(self, request: Request, form: dict[str, str]) -> Response:
        """What the form's own address holds beside the key is passed on."""
        typed = {name: form.get(name, "").strip()[:MAX_CHARACTERS] for name in self._fields}
        query = {name: request.query_params.get(name) for name in self._beside}
        if any(typed.values()):
            key = query[KEY] = secrets.token_urlsafe(12)
            with self._using:
                self._searches[_place(request, key)] = typed
                if len(self._searches) > MAX_SEARCHES:
                    self._searches.popitem(last=False)
        return RedirectResponse(address(request.scope["path"], **query), 303)

    def fields(self, request: Request) -> dict[str, str] | None:
        """Every field, empty if nothing was typed.

        None if the address holds a key that is not this caller's, or anything unknown. Such a page must not reload.
        """
        if set(request.query_params) - {KEY, *self._beside}:
            return None
        if KEY not in request.query_params:
            return dict.fromkeys(self._fields, "")
        place = _place(request, request.query_params[KEY])
        with self._using:
            if place in self._searches:
                self._searches.move_to_end(place)
            return self._searches.get(place)


def with_same_search(request: Request, **beside: object) -> str:
    """The address of this page and its search, in another order or at another place."""
    return address(request.scope["path"], **{KEY: request.query_params.get(KEY)}, **beside)


def without_search(request: Request) -> Response:
    return RedirectResponse(request.scope["path"], 303)


def _place(request: Request, key: str) -> tuple[str, ...]:
    """The next person to sign in at the same browser finds the key in its history, and must learn nothing from it."""
    caller = request.state.visit.caller
    return caller.actor.who, caller.form_key, key
