"""What a site says of its glucofed in each call. Only the protocol decides whether it can federate."""

import re
from collections.abc import Mapping
from importlib import metadata
from typing import NamedTuple, Self

from glucofed.deployment.enrolment import VERSION
from glucofed.protocol.wire import PROTOCOL

VERSION_HEADER, PROTOCOL_HEADER = "glucofed-version", "glucofed-protocol"


class Release(NamedTuple):
    """None stands for what was not stated, or was not valid. Releases before 0.3.0 state neither."""

    version: str | None
    protocol: int | None

    @classmethod
    def own(cls) -> Self:
        return cls(metadata.version("glucofed"), PROTOCOL)

    @classmethod
    def stated_in(cls, headers: Mapping[str, str]) -> Self:
        """The text comes from another machine, and goes into logs and terminals."""
        version, protocol = headers.get(VERSION_HEADER, ""), headers.get(PROTOCOL_HEADER, "")
        return cls(
            version if VERSION.fullmatch(version) else None,
            int(protocol) if re.fullmatch(r"[0-9]{1,6}", protocol) else None,
        )

    def headers(self) -> dict[str, str]:
        return {VERSION_HEADER: str(self.version), PROTOCOL_HEADER: str(self.protocol)}

    def mismatch(self, site: str) -> str | None:
        """For a coordinator: why a site with this release cannot federate, and the remedy. None if it can."""
        if self.protocol == PROTOCOL:
            return None
        has = f"protocol {self.protocol}, and the coordinator {PROTOCOL}" if self.protocol else "a version before 0.3.0"
        remedy = (
            "Upgrade glucofed at the coordinator."
            if (self.protocol or 0) > PROTOCOL
            else f"Ask it to install glucofed {self.own().version}, and to restart `glucofed site start`."
        )
        return f"{site} cannot take part in runs: it has {has}. {remedy}"
