"""The SuperNode's process: it hands each request to the executor, and records what comes and goes."""

import sys
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import httpx
from flwr.app import Message

from glucofed.deployment.children import exit_with_parent
from glucofed.flower.supernode import ConnectionLost, run_supernode
from glucofed.protocol.faults import Fault, fault_of
from glucofed.protocol.requests.base import AggregateRequest
from glucofed.protocol.requests.tables import ByGroup
from glucofed.protocol.wire import Packet, decode_request, decode_sum
from glucofed.utils.progress import LOGGER
from glucofed.utils.terminal import log_to_stderr
from glucofed_client.node.connection import https_client
from glucofed_client.node.executor import Executor
from glucofed_client.storage.folder import SiteFolder

MAX_NAME_CHARACTERS = 80


def serve(site: SiteFolder) -> None:
    membership = site.membership()

    def handle(message: Message, foreign: bool) -> Message:
        """Nothing is done or sent unless the audit log has it first."""
        try:
            asked = _request_details(message, membership.site)
            site.audit.record("request", **asked)
            reply = Fault.FOREIGN_APP.reply_to(message) if foreign else executor.reply(message)
            answered = _reply_details(reply)
            site.audit.record("reply", run=asked["run"], request=asked["request"], **answered)
        except OSError as error:
            LOGGER.error("Cannot write the audit log, so nothing is sent: %s", error)
            return Fault.SITE_FAILED.reply_to(message)
        LOGGER.info("%s: %s", asked["request"] or "A request", answered.get("code", "answered"))
        return reply

    with closing(Executor(site)) as executor:
        http = https_client(membership.coordinator, site.authority_file.read_text())
        http.event_hooks["response"].append(partial(_note_answer, site))
        LOGGER.info("Connecting to %s as %s.", membership.coordinator, membership.site)
        try:
            run_supernode(http, site.identity(), handle)
        except ConnectionLost as lost:
            LOGGER.warning("The connection to the coordinator was lost (%s).", lost)


def _note_answer(site: SiteFolder, response: httpx.Response) -> None:
    if response.is_success:
        with suppress(OSError):
            site.heartbeat_file.touch()


def _request_details(message: Message, site: str) -> dict[str, Any]:
    """Describe a request for the audit log. The coordinator controls these values, so their length is limited."""
    details: dict[str, Any] = {"run": None, "request": None}
    with suppress(ValueError):
        packet = Packet.of(message.content)
        request = decode_request(packet)
        details = {"run": request.run, "request": ascii(request.title)[1:-1][:MAX_NAME_CHARACTERS]}
        if isinstance(request, AggregateRequest):
            details["masked_among"] = len(request.masking.group) if request.masking else None
            details["noise_multiplier"] = request.noise.multiplier if request.noise else None
        if isinstance(request, ByGroup):
            details |= {"by": [grouping.attribute for grouping in request.by], "own_row": request.has_row_for(site)}
        details |= packet.audit_details()
    return details


def _reply_details(reply: Message) -> dict[str, Any]:
    if reply.has_error():
        return {"decision": "refused", "code": fault_of(reply).name}
    packet = Packet.of(reply.content)
    return {"decision": "sent", **decode_sum(packet).counts(), **packet.audit_details()}


if __name__ == "__main__":
    exit_with_parent()
    log_to_stderr()
    with suppress(KeyboardInterrupt):
        serve(SiteFolder(Path(sys.argv[1])))
