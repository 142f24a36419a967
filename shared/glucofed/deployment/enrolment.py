"""What a coordinator and a site say to each other outside Flower: the invitation, and a site's status."""

import ipaddress
import re
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Annotated, Literal

from pydantic import AfterValidator, AwareDatetime, ConfigDict, Field

from glucofed.config.settings import Settings

ENROL_PATH, STATUS_PATH = "/v1/enrol", "/v1/standing"
SITE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}")
HOST_NAME = re.compile(r"(?=.{1,253}$)(?![0-9.]+$)[a-z0-9_]([a-z0-9_-]{0,62})(\.[a-z0-9_][a-z0-9_-]{0,62})*")
VERSION = re.compile(r"[0-9][A-Za-z0-9.+!_-]{0,39}")
WARN_BEFORE_EXPIRY = timedelta(days=30)


def ip_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    return host == "localhost" or bool((address := ip_address(host)) and address.is_loopback)


def _host(text: str) -> str:
    if not (ip_address(text) or HOST_NAME.fullmatch(text.lower())):
        raise ValueError("give a DNS name or an IP address, without https:// or a port")
    return text.lower()


Host = Annotated[str, AfterValidator(_host)]
Port = Annotated[int, Field(ge=1, le=65_535)]
SiteName = Annotated[str, Field(pattern=f"^{SITE_NAME.pattern}$")]


class Address(Settings):
    host: Host
    port: Port

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Invitation(Settings):
    """An invitation is secret until it is used. `authority` is the only CA certificate that the site trusts, as PEM."""

    format: Literal[1] = 1
    site: SiteName
    coordinator: Address
    authority: str
    token: str
    expires: AwareDatetime


class EnrolmentStatus(Settings):
    """What the gateway tells an enrolled site. Unknown fields are ignored, since a later version may add some."""

    model_config = ConfigDict(extra="ignore")

    site: SiteName
    protocol: int
    version: str = Field(pattern=f"^{VERSION.pattern}$")
    authority: str
    certificate_expires: AwareDatetime


class Denial(StrEnum):
    """Why the gateway turned a call away. It answers `{"denied": DENIAL}`."""

    NOT_OFFERED = "not-offered"
    UNSIGNED = "unsigned"
    CLOCK = "clock"
    UNKNOWN_SITE = "unknown-site"
    REVOKED = "revoked"
    UNKNOWN_INVITATION = "unknown-invitation"
    USED_INVITATION = "used-invitation"
    EXPIRED_INVITATION = "expired-invitation"
    USED_KEY = "used-key"
    TOO_LARGE = "too-large"
    NOT_A_REPLY = "not-a-reply"


class DeniedError(Exception):
    def __init__(self, denial: Denial, site: str | None = None) -> None:
        super().__init__(denial)
        self.denial, self.site = denial, site


def expiry_warning(expires: datetime) -> str | None:
    left = expires - datetime.now(UTC)
    if left > WARN_BEFORE_EXPIRY:
        return None
    when = f"expires on {expires:%Y-%m-%d}, in {left.days} days" if left.days >= 0 else f"expired on {expires:%Y-%m-%d}"
    return f"The coordinator's certificate {when}. `glucofed coordinator renew` makes a new one."
