"""What the `glucofed coordinator` commands do, for Python."""

from datetime import datetime
from pathlib import Path
from typing import Any, Self

from glucofed.files import PathLike, absolute
from glucofed_server.defaults import CERTIFICATE_DAYS, INVITATION_HOURS, PORT
from glucofed_server.hosting import administration
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.hosting.status import status


class Coordinator:
    """The coordinator that lives in a folder."""

    def __init__(self, folder: PathLike) -> None:
        self._folder = CoordinatorFolder(absolute(folder))
        self._folder.state.address()

    @classmethod
    def init(cls, folder: PathLike, *hosts: str, port: int = PORT, days: float = CERTIFICATE_DAYS) -> Self:
        """Make a certificate authority, a certificate for the hosts, and the state. Sites are given the first host."""
        administration.initialise(CoordinatorFolder(absolute(folder)), hosts, port, days)
        return cls(folder)

    def invite(self, site: str, *, out: PathLike | None = None, hours: float = INVITATION_HOURS) -> Path:
        """Write an invitation, and return its path."""
        return administration.invite(self._folder, site, None if out is None else absolute(out), hours)

    def revoke(self, site: str) -> None:
        administration.revoke(self._folder, site)

    def renew(self, *hosts: str, days: float = CERTIFICATE_DAYS) -> datetime:
        """Replace the certificate, adding any hosts given. Returns when the new one expires."""
        return administration.renew(self._folder, hosts, days)

    def start(self, *, listen: str | None = None) -> None:
        """Serve the sites until Ctrl-C or SIGTERM."""
        from glucofed_server.hosting.service import serve

        serve(self._folder, listen)

    def run(self, *overrides: str, resume: bool = False) -> Path:
        """Train and evaluate with the `key=value` arguments of the command. Returns the run folder."""
        from glucofed_server.hosting.launch import launch

        return launch(self._folder, overrides, resume)

    def deliver(self, *sites: str) -> list[str]:
        """Have the sites, or all of them, personalise the latest model. Returns those that did."""
        from glucofed_server.hosting.launch import deliver_latest

        return deliver_latest(self._folder, sites)

    def status(self) -> dict[str, Any]:
        """What `status --json` prints."""
        return status(self._folder)

    def audit(self) -> list[dict[str, Any]]:
        """The entries of the audit log, verified."""
        return list(self._folder.audit.entries())
