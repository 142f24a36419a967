"""A site's calls to its coordinator, and what to do about each way in which they fail."""

import ssl
from collections.abc import Iterator
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, Literal

import httpx
from cryptography.hazmat.primitives.asymmetric import ec

from glucofed.deployment.enrolment import ENROL_PATH, STATUS_PATH, Address, Denial, EnrolmentStatus, is_loopback
from glucofed.deployment.releases import Release
from glucofed.errors import GlucofedError
from glucofed.flower.messages import MAX_OBJECT_BYTES
from glucofed.flower.signatures import MAX_AHEAD_S, MAX_BEHIND_S, signed_headers

Topic = Literal["reachability", "certificates", "clock", "enrolment"]
TIMEOUT = httpx.Timeout(40, connect=10)
ASK_AGAIN = "Ask the coordinator for a new invitation"
REJOIN = f"{ASK_AGAIN}, and use it with `glucofed site join --replace`."
DENIALS = {
    Denial.UNKNOWN_SITE: (
        "The coordinator does not know this site's key. Ask the coordinator to revoke the site if it is still listed, "
        "and for a new invitation. Use that with `glucofed site join --replace`."
    ),
    Denial.REVOKED: f"The coordinator has revoked this site. {REJOIN}",
    Denial.UNKNOWN_INVITATION: f"The coordinator did not issue this invitation, or has withdrawn it. {ASK_AGAIN}.",
    Denial.USED_INVITATION: f"This invitation has already been used. If not by you, tell the coordinator. {ASK_AGAIN}.",
    Denial.EXPIRED_INVITATION: f"This invitation has expired. {ASK_AGAIN}.",
}
WRONG_NAME = "is not for that name. Ask the coordinator to add the name with `glucofed coordinator renew --host`."
# The keys are OpenSSL's codes for a failed verification.
BAD_CERTIFICATES = {
    9: "is not valid yet. Set this machine's clock.",
    10: "has expired. Check this machine's clock, or ask the coordinator to run `glucofed coordinator renew`.",
    62: WRONG_NAME,
    64: WRONG_NAME,
}
WRONG_AUTHORITY = (
    "is not signed by the invitation's authority. Another server answers at that address, or a proxy intercepts TLS. "
    "Check the address with the coordinator, and exempt it from TLS inspection."
)


class ContactError(GlucofedError):
    def __init__(self, topic: Topic, message: str) -> None:
        super().__init__(message)
        self.topic = topic


def https_client(coordinator: Address, authority: str) -> httpx.Client:
    """Trusts one authority, follows no redirect, and stops reading at the size limit. HTTPS_PROXY is honoured."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.load_verify_locations(cadata=authority)
    except (ssl.SSLError, ValueError, TypeError):
        raise ContactError("certificates", f"The coordinator's CA certificate is damaged. {ASK_AGAIN}.") from None
    return httpx.Client(
        base_url=f"https://{coordinator}",
        headers=Release.own().headers(),
        verify=context,
        timeout=TIMEOUT,
        trust_env=not is_loopback(coordinator.host),
        event_hooks={"response": [_limit_size]},
    )


def contact(
    coordinator: Address, authority: str, key: ec.EllipticCurvePrivateKey, token: str | None = None
) -> tuple[EnrolmentStatus, float]:
    """The site's status, and the seconds by which its clock is ahead. With an invitation's token, enrols it first."""
    call: dict[str, Any] = {"method": "POST", "url": ENROL_PATH, "content": token}
    try:
        with https_client(coordinator, authority) as client:
            call = call if token else {"method": "GET", "url": STATUS_PATH}
            response = client.request(**call, headers=signed_headers(key))
        ahead_s = (datetime.now(UTC) - parsedate_to_datetime(response.headers["date"])).total_seconds()
        if response.is_success:
            return EnrolmentStatus.model_validate_json(response.content), ahead_s
        denial = Denial(response.json()["denied"])
    except httpx.HTTPError as error:
        raise _unreachable(coordinator, error) from None
    except (ValueError, KeyError, TypeError):
        raise ContactError("reachability", f"{coordinator} gave no usable answer. Tell the coordinator.") from None
    if denial == Denial.CLOCK:
        side = "ahead of" if ahead_s > 0 else "behind"
        raise ContactError(
            "clock",
            f"This machine's clock is {abs(ahead_s):.0f} s {side} the coordinator's, "
            f"and may be at most {MAX_AHEAD_S} s ahead or {MAX_BEHIND_S} s behind. Set both clocks by NTP.",
        )
    raise ContactError("enrolment", DENIALS.get(denial, f"The coordinator refused this site ({denial})."))


def _unreachable(coordinator: Address, error: httpx.HTTPError) -> ContactError:
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, ssl.SSLCertVerificationError):
        cause = cause.__cause__ or cause.__context__
    if cause is not None:
        fault = BAD_CERTIFICATES.get(cause.verify_code, WRONG_AUTHORITY)
        return ContactError("certificates", f"The certificate of {coordinator} {fault}")
    return ContactError(
        "reachability",
        f"Cannot reach {coordinator}: {str(error).rstrip('.') or type(error).__name__}. Check that the coordinator is "
        "started, and that the firewall lets this machine connect out to that port. For a proxy, set HTTPS_PROXY.",
    )


def _limit_size(response: httpx.Response) -> None:
    if "content-encoding" in response.headers:
        raise httpx.DecodingError("a compressed response could be of any size")
    assert isinstance(response.stream, httpx.SyncByteStream)
    response.stream = _BoundedStream(response.stream)


class _BoundedStream(httpx.SyncByteStream):
    def __init__(self, stream: httpx.SyncByteStream) -> None:
        self._stream = stream

    def __iter__(self) -> Iterator[bytes]:
        size_bytes = 0
        for chunk in self._stream:
            size_bytes += len(chunk)
            if size_bytes > MAX_OBJECT_BYTES:
                raise httpx.DecodingError("the response is over the size limit")
            yield chunk

    def close(self) -> None:
        self._stream.close()
