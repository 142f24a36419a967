"""The only port that sites reach. It offers enrolment, and passes the fleet calls of enrolled sites to the SuperLink.

Flower serves its Control and Runtime APIs on the same port as the fleet, and whoever reaches them can submit code.
The gateway therefore forwards only the calls that are listed here.
"""

import asyncio
import time
from collections import Counter
from contextlib import suppress
from importlib.metadata import version

import httpx
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.types import Receive, Scope, Send

from glucofed.deployment.enrolment import ENROL_PATH, STATUS_PATH, Denial, DeniedError, EnrolmentStatus
from glucofed.deployment.listening import bounded_body
from glucofed.deployment.releases import Release
from glucofed.errors import GlucofedError
from glucofed.flower import messages, signatures
from glucofed.flower.link import Link
from glucofed.flower.superlink import WAIT_FOR_REQUESTS
from glucofed.privacy.identity import pem_fingerprint
from glucofed.protocol.wire import PROTOCOL
from glucofed.utils.progress import LOGGER
from glucofed_server.hosting import certificates
from glucofed_server.hosting.folder import CoordinatorFolder

FLEET = "/v1/fleet/"
SMALL_BODY_BYTES = 2**13
# The calls that a site may make, with the largest body of each. Registering a node is not among them.
FLEET_CALLS = {
    f"{FLEET}activate-node": SMALL_BODY_BYTES,
    f"{FLEET}deactivate-node": SMALL_BODY_BYTES,
    f"{FLEET}send-node-heartbeat": SMALL_BODY_BYTES,
    f"{FLEET}pull-messages": SMALL_BODY_BYTES,
    f"{FLEET}push-messages": SMALL_BODY_BYTES,
    f"{FLEET}get-run": SMALL_BODY_BYTES,
    f"{FLEET}get-fab": SMALL_BODY_BYTES,
    f"{FLEET}pull-object": SMALL_BODY_BYTES,
    f"{FLEET}push-object": messages.MAX_OBJECT_BYTES,
    f"{FLEET}confirm-message-received": SMALL_BODY_BYTES,
}
# Flower reads 401 as a rejected node, and 403 as a finished run.
STATUS = {Denial.NOT_OFFERED: 404, Denial.TOO_LARGE: 413, Denial.NOT_A_REPLY: 400}
PROTOBUF = "application/protobuf"
# A call for messages is held open until there is one. Flower's client gives up after 30 s.
HOLD_S = 20
# Repeated denials are counted rather than logged. Anyone can cause a stranger's, and the audit log is kept for good.
LOG_DENIAL_EVERY_S, LOG_STRANGER_EVERY_S = 60, 3600


class Gateway:
    def __init__(self, folder: CoordinatorFolder, link: Link) -> None:
        self._folder, self._state, self._link = folder, folder.state, link
        self._superlink = httpx.AsyncClient(**link.options, limits=httpx.Limits(max_connections=None))
        self._version = version("glucofed")
        self._registering = asyncio.Lock()
        self._denied_at: dict[tuple[Denial, str | None], float] = {}
        self._unlogged: Counter[tuple[Denial, str | None]] = Counter()
        # How often each site has connected.
        self.connections: Counter[str] = Counter()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        try:
            response = await self._answer(request)
        except DeniedError as denied:
            self._log_denial(denied, request)
            status = STATUS.get(denied.denial, 401)
            response = JSONResponse({"denied": denied.denial}, status, headers={"connection": "close"})
        except (httpx.HTTPError, ClientDisconnect, TimeoutError):
            response = Response(status_code=502)
        except (GlucofedError, OSError) as error:
            LOGGER.error("%s", error)
            response = Response(status_code=503)
        await response(scope, receive, send)

    async def _answer(self, request: Request) -> Response:
        call = request.method, request.scope["path"]
        if call == ("POST", ENROL_PATH):
            return await self._enrol(request, _signer(request))
        if call == ("GET", STATUS_PATH):
            return self._enrolment_status(self._state.site_of(_signer(request)))
        if request.method == "POST" and call[1] in FLEET_CALLS:
            return await self._fleet_call(request, call[1], _signer(request))
        raise DeniedError(Denial.NOT_OFFERED)

    async def _enrol(self, request: Request, key: bytes) -> Response:
        token = (await _body(request, SMALL_BODY_BYTES, None)).decode(errors="replace")
        site = self._state.enrol(token, key)
        self._state.site_of(key)
        self._folder.audit.record("enrolled", site=site, key=pem_fingerprint(key), peer=_peer(request))
        LOGGER.info("%s has joined.", site)
        self._note_seen(request, key)
        return self._enrolment_status(site)

    def _enrolment_status(self, site: str) -> Response:
        status = EnrolmentStatus(
            site=site,
            protocol=PROTOCOL,
            version=self._version,
            authority=self._folder.authority_file.read_text(),
            certificate_expires=certificates.expiry(self._folder),
        )
        return Response(status.model_dump_json(), media_type="application/json")

    async def _fleet_call(self, request: Request, path: str, key: bytes) -> Response:
        site = self._state.site_of(key)
        body = await _body(request, FLEET_CALLS[path], site)
        match path.removeprefix(FLEET):
            case "pull-messages":
                return await self._hold_for_message(request, body, site, key)
            case "push-messages" if not messages.is_plain_reply(body):
                raise DeniedError(Denial.NOT_A_REPLY, site)
            case "activate-node":
                self._note_seen(request, key)
                await self._prepare_node(request, site, key)
            case "send-node-heartbeat":
                self._note_seen(request, key)
        return await self._forward(request, path, body)

    async def _prepare_node(self, request: Request, site: str, key: bytes) -> None:
        """Deactivate the node first, or the SuperLink would refuse a restarted site until its heartbeat expired."""
        self.connections[site] += 1
        async with self._registering:
            node_id = await asyncio.to_thread(self._link.register, key)
        await self._forward(request, f"{FLEET}deactivate-node", messages.deactivation(node_id))
        LOGGER.info("%s is connected.", site)
        mismatch = Release.stated_in(request.headers).mismatch(site)
        if mismatch:
            LOGGER.warning("%s", mismatch)

    async def _hold_for_message(self, request: Request, body: bytes, site: str, key: bytes) -> Response:
        deadline, connection, seen = time.monotonic() + HOLD_S, self.connections[site], "-1"
        while (left_s := deadline - time.monotonic()) > 0:
            counted = await self._superlink.get(WAIT_FOR_REQUESTS, params={"seen": seen, "s": min(left_s, 2)})
            has_news, seen = counted.raise_for_status().text != seen, counted.text
            self._state.site_of(key)
            # The SuperLink hands a message out only once, so a caller that has gone must not take it.
            if await request.is_disconnected() or self.connections[site] != connection:
                break
            if has_news and (response := await self._forward(request, f"{FLEET}pull-messages", body)).body:
                return response
        return Response(media_type=PROTOBUF)

    async def _forward(self, request: Request, path: str, body: bytes) -> Response:
        headers = {name: request.headers[name] for name in signatures.HEADERS}
        answer = await self._superlink.post(path, content=body, headers=headers | {"content-type": PROTOBUF})
        return Response(answer.content, answer.status_code, media_type=answer.headers.get("content-type"))

    def _note_seen(self, request: Request, key: bytes) -> None:
        with suppress(GlucofedError):
            self._state.note_seen(key, Release.stated_in(request.headers))

    def _log_denial(self, denied: DeniedError, request: Request) -> None:
        kind = denied.denial, denied.site
        self._unlogged[kind] += 1
        pause_s = LOG_DENIAL_EVERY_S if denied.site else LOG_STRANGER_EVERY_S
        if time.monotonic() < self._denied_at.get(kind, -float("inf")) + pause_s:
            return
        self._denied_at[kind], calls = time.monotonic(), self._unlogged.pop(kind)
        LOGGER.warning("Denied a call from %s: %s.", denied.site or _peer(request), denied.denial)
        with suppress(OSError):
            self._folder.audit.record("denied", cause=denied.denial, site=denied.site, peer=_peer(request), calls=calls)


def _signer(request: Request) -> bytes:
    if (signed := signatures.signer(request.headers)) is None:
        raise DeniedError(Denial.UNSIGNED)
    key, ahead_s = signed
    if not -signatures.MAX_BEHIND_S < ahead_s < signatures.MAX_AHEAD_S:
        raise DeniedError(Denial.CLOCK)
    return key


async def _body(request: Request, limit_bytes: int, site: str | None) -> bytes:
    if (body := await bounded_body(request, limit_bytes, messages.UPLOAD_TIMEOUT_S if site else HOLD_S)) is None:
        raise DeniedError(Denial.TOO_LARGE, site)
    return body


def _peer(request: Request) -> str | None:
    return request.client.host if request.client else None
