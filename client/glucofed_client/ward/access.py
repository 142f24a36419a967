"""Who is calling: a program with a token, a browser that has signed in with one, or a user of the hospital's proxy."""

import hmac
import secrets
import time
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

from starlette.requests import Request
from starlette.responses import Response

from glucofed.utils.watching import WatchedFiles
from glucofed_client.storage.access_log import Actor, Via
from glucofed_client.storage.tokens import NamedToken, Role, TokenStore, token_hash
from glucofed_client.ward.proxy import Proxy

SESSION_S = 12 * 3600
MAX_SESSIONS = 1000


class Caller(NamedTuple):
    actor: Actor
    # None for a user of the proxy who is in none of the site's groups.
    role: Role | None
    # What each form of a browser must send back. Another web site cannot read it.
    form_key: str = ""

    @property
    def may_read(self) -> bool:
        return self.role in ("viewer", "editor", "admin")

    @property
    def may_write(self) -> bool:
        return self.role in ("feed", "editor", "admin")


class Unsaved(NamedTuple):
    """A form that arrived when nobody was signed in."""

    address: str
    typed: dict[str, str]


class _Session(NamedTuple):
    token_sha256: str
    ends_at: float


class Access:
    def __init__(self, tokens: TokenStore, port: int, proxy: Proxy | None) -> None:
        if not tokens.site_file.exists():
            tokens.renew_site_token()
        self._files = WatchedFiles(tokens.of_site, tokens.site_file), WatchedFiles(tokens.named, tokens.named_file)
        self.check()
        self._proxy, self._secret = proxy, secrets.token_bytes(32)
        # Browsers share cookies between the ports of a host, so the name includes the port.
        self._cookie = f"glucofed-{port}"
        self._sessions: dict[str, _Session] = {}
        # By session, from signing in until the browser has followed the redirect to the form.
        self._unsaved: dict[str, Unsaved] = {}

    def check(self) -> None:
        """Raises if a file of tokens cannot be used."""
        for file in self._files:
            file.content()

    def caller(self, request: Request) -> Caller | None:
        """The token is looked up at every request, so revoking it ends its sessions at once."""
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and (token := self._token(token_hash(given))):
            return Caller(_actor(request, token.name, "token"), token.role)
        # A proxy may pass on an Authorization header that was meant for itself.
        if self._proxy and (user := self._proxy.user(request)):
            return Caller(_actor(request, user, "proxy"), self._proxy.role(request), self._form_key(f"user {user}"))
        session = self._sessions.get(cookie := request.cookies.get(self._cookie, ""))
        if scheme.lower() == "bearer" or session is None or time.time() >= session.ends_at:
            return None
        if (token := self._token(session.token_sha256)) is None:
            return None
        return Caller(_actor(request, token.name, "sign-in"), token.role, self._form_key(f"session {cookie}"))

    def sign_in(self, request: Request, given: str, response: Response, unsaved: Unsaved | None) -> Caller | None:
        """None if there is no such token. A feed gets no session."""
        if (token := self._token(token_hash(given))) is None:
            return None
        if (caller := Caller(_actor(request, token.name, "sign-in"), token.role)).may_read:
            self._end(request.cookies.get(self._cookie, ""))
            self._sessions[cookie := secrets.token_urlsafe(32)] = _Session(token.sha256, time.time() + SESSION_S)
            if unsaved:
                self._unsaved[cookie] = unsaved
            if len(self._sessions) > MAX_SESSIONS:
                self._end(next(iter(self._sessions)))
            is_tls = "https" in (request.scope["scheme"], request.headers.get("x-forwarded-proto"))
            response.set_cookie(self._cookie, cookie, secure=is_tls, httponly=True, samesite="strict")
        return caller

    def take_unsaved(self, request: Request) -> dict[str, str] | None:
        """Only once, and only for that very form. A dose must not turn up again later, or for another patient."""
        cookie = request.cookies.get(self._cookie, "")
        if cookie not in self._unsaved or request.method != "GET":
            return None
        address = urlsplit(self._unsaved[cookie].address)
        is_that_form = address.path == request.url.path and parse_qsl(address.query) == parse_qsl(request.url.query)
        return self._unsaved.pop(cookie).typed if is_that_form else None

    def sign_out(self, request: Request, response: Response) -> None:
        self._end(request.cookies.get(self._cookie, ""))
        response.delete_cookie(self._cookie)

    def _end(self, cookie: str) -> None:
        self._sessions.pop(cookie, None)
        self._unsaved.pop(cookie, None)

    def _token(self, sha256: str) -> NamedToken | None:
        tokens = (token for file in self._files for token in file.content())
        return next((token for token in tokens if secrets.compare_digest(token.sha256, sha256)), None)

    def _form_key(self, holder: str) -> str:
        return hmac.new(self._secret, holder.encode(), "sha256").hexdigest()


def _actor(request: Request, who: str, via: Via) -> Actor:
    return Actor(who, via, request.client.host if request.client else None)
