"""What people search for. It stays out of addresses, which a browser's history and a proxy's log would keep."""

import secrets
import threading
from collections import OrderedDict

from fastapi.responses import RedirectResponse, Response
from starlette.requests import Request

from glucofed_client.ward.pages.rendering import address

FIELD = "search"
MAX_SEARCHES, MAX_CHARACTERS = 1000, 500


class Searches:
    """A form posts the words, and the page's address gets a random key to them. So each tab reloads its own search."""

    def __init__(self) -> None:
        self._words: OrderedDict[tuple[str, ...], str] = OrderedDict()
        self._using = threading.Lock()

    def start(self, request: Request, form: dict[str, str]) -> Response:
        words, key = form.get(FIELD, "").strip()[:MAX_CHARACTERS], secrets.token_urlsafe(12)
        if not words:
            return without_search(request)
        with self._using:
            self._words[_place(request, key)] = words
            if len(self._words) > MAX_SEARCHES:
                self._words.popitem(last=False)
        return RedirectResponse(address(request.scope["path"], **{FIELD: key}), 303)

    def words(self, request: Request) -> str | None:
        """None if the address holds anything but the key to a search of this caller. Such a page must not reload."""
        if not request.url.query:
            return ""
        place = _place(request, request.url.query.removeprefix(f"{FIELD}="))
        with self._using:
            if place in self._words:
                self._words.move_to_end(place)
            return self._words.get(place)


def without_search(request: Request) -> Response:
    return RedirectResponse(request.scope["path"], 303)


def _place(request: Request, key: str) -> tuple[str, ...]:
    """The next person to sign in at the same browser finds the key in its history, and must learn nothing from it."""
    caller = request.state.visit.caller
    return caller.actor.who, caller.form_key, key
