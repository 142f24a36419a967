"""Who may call: a program with the token, or a browser that has signed in with it."""

import re
import secrets
import time
from pathlib import Path

from starlette.requests import Request
from starlette.responses import Response

from glucofed.errors import GlucofedError
from glucofed.utils.files import write_text

TOKEN = re.compile(r"[\w.~+/=-]{32,500}", re.ASCII)
SESSION_S = 12 * 3600
MAX_SESSIONS = 1000


class Access:
    def __init__(self, token_file: Path, port: int) -> None:
        if not token_file.exists():
            write_text(token_file, f"glucofed1-{secrets.token_urlsafe(32)}\n", private=True)
        self._token = token_file.read_text("utf-8-sig", errors="replace").strip()
        if not TOKEN.fullmatch(self._token):
            raise GlucofedError(f"{token_file} must hold 32 to 500 letters and digits. Delete it to get a new token.")
        if token_file.stat().st_mode & 0o007:
            raise GlucofedError(f"Other users can read the token. Run: chmod 600 {token_file}")
        # Browsers share cookies between the ports of a host, so the name includes the port.
        self._cookie = f"glucofed-{port}"
        self._ends_at: dict[str, float] = {}

    def is_token(self, given: str) -> bool:
        return secrets.compare_digest(given.strip().encode(errors="replace"), self._token.encode())

    def admits(self, request: Request) -> bool:
        """A browser session allows only GET, so another web site cannot use it to write."""
        if (header := request.headers.get("authorization")) is not None:
            scheme, _, given = header.partition(" ")
            return scheme.lower() == "bearer" and self.is_token(given)
        return request.method == "GET" and time.time() < self._ends_at.get(request.cookies.get(self._cookie, ""), 0)

    def sign_in(self, request: Request, response: Response) -> None:
        session = secrets.token_urlsafe(32)
        self._ends_at[session] = time.time() + SESSION_S
        if len(self._ends_at) > MAX_SESSIONS:
            del self._ends_at[next(iter(self._ends_at))]
        is_tls = request.scope["scheme"] == "https"
        response.set_cookie(self._cookie, session, secure=is_tls, httponly=True, samesite="strict")

    def sign_out(self, request: Request, response: Response) -> None:
        self._ends_at.pop(request.cookies.get(self._cookie, ""), None)
        response.delete_cookie(self._cookie)
