"""Single sign-on: a reverse proxy signs people in, and names the user and their groups in headers."""

import secrets
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, IPvAnyNetwork
from starlette.requests import Request

from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError
from glucofed_client.policy import read_yaml
from glucofed_client.storage.tokens import TOKEN, is_name

SECRET_HEADER = "X-Glucofed-Proxy-Secret"
StaffRole = Literal["viewer", "editor", "admin"]
MOST_RIGHTS_FIRST: tuple[StaffRole, ...] = ("admin", "editor", "viewer")
HeaderName = Annotated[str, Field(pattern=r"^[A-Za-z0-9-]+$")]


class Proxy(Settings):
    format: int = Field(ge=1, le=1)
    addresses: tuple[IPvAnyNetwork, ...] = Field(min_length=1)
    # An address alone would trust every program on the proxy's machine.
    secret: str
    user_header: HeaderName = "X-Forwarded-User"
    groups_header: HeaderName = "X-Forwarded-Groups"
    # By group.
    roles: dict[str, StaffRole] = Field(min_length=1)

    @classmethod
    def read(cls, file: Path) -> Self:
        proxy = read_yaml(file, cls)
        if not TOKEN.fullmatch(proxy.secret):
            raise GlucofedError(f"The secret in {file} must have 32 to 500 letters and digits.")
        if file.stat().st_mode & 0o007:
            raise GlucofedError(f"Other users can read the proxy's secret. Run: chmod 600 {file}")
        return proxy

    def has_sent(self, request: Request) -> bool:
        """The address is the socket's, and never one from a header."""
        if request.client is None or not any(ip_address(request.client.host) in each for each in self.addresses):
            return False
        return secrets.compare_digest(_only(request, SECRET_HEADER).encode(), self.secret.encode())

    def user(self, request: Request) -> str | None:
        return name if self.has_sent(request) and is_name(name := _only(request, self.user_header)) else None

    def role(self, request: Request) -> StaffRole | None:
        given = {self.roles.get(group.strip()) for group in _only(request, self.groups_header).split(",")}
        return next((role for role in MOST_RIGHTS_FIRST if role in given), None)


def _only(request: Request, header: str) -> str:
    """A header that comes twice counts for nothing: the proxy has then passed on the browser's own."""
    values = request.headers.getlist(header)
    return values[0].encode("latin-1").decode(errors="replace").strip() if len(values) == 1 else ""
