"""What the `glucofed coordinator` commands do, for Python."""

from datetime import datetime
from pathlib import Path
from typing import Any, Self

from glucofed.utils.files import PathLike, absolute
from glucofed_server.defaults import CERTIFICATE_DAYS, INVITATION_HOURS, PORT
from glucofed_server.hosting import administration
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.hosting.status import status


class Coordinator:
    """The coordinator of a federation, with a method for each `glucofed coordinator` command.

    Args:
        folder: The folder that `Coordinator.init` made.
    """

    def __init__(self, folder: PathLike) -> None:
        self._folder = CoordinatorFolder(absolute(folder))
        self._folder.state.address()

    @classmethod
    def init(cls, folder: PathLike, *hosts: str, port: int = PORT, days: float = CERTIFICATE_DAYS) -> Self:
        """Set up a new coordinator: its certificate authority, its certificate and its database.

        Args:
            folder: A new or empty folder, in which the coordinator keeps its keys and state.
            *hosts: The names or addresses by which sites reach this machine. Invitations give the first.
            port: The TCP port to which sites connect.
            days: How long the certificate is valid.
        """
        administration.initialise(CoordinatorFolder(absolute(folder)), hosts, port, days)
        return cls(folder)

    def invite(self, site: str, *, out: PathLike | None = None, hours: float = INVITATION_HOURS) -> Path:
        """Write an invitation, with which one site can join once.

        Args:
            site: A name for the site, such as "st-marys".
            out: The file to write. By default it goes in the coordinator's `invitations/`.
            hours: How long the invitation is valid.

        Returns:
            The path of the file to send to the hospital.
        """
        return administration.invite(self._folder, site, None if out is None else absolute(out), hours)

    def revoke(self, site: str) -> None:
        """Refuse a site from its next call on, or withdraw its unused invitation.

        Args:
            site: The name under which it was invited.
        """
        administration.revoke(self._folder, site)

    def renew(self, *hosts: str, days: float = CERTIFICATE_DAYS) -> datetime:
        """Replace the coordinator's certificate. Nothing needs a restart.

        Args:
            *hosts: Further names or addresses of this machine. The earlier ones are kept.
            days: How long the new certificate is valid.

        Returns:
            When the new certificate expires.
        """
        return administration.renew(self._folder, hosts, days)

    def start(self, *, listen: str | None = None) -> None:
        """Serve the sites. The call returns only on Ctrl-C or SIGTERM.

        Args:
            listen: The address to listen on. By default it is all addresses, or loopback if every host is loopback.
        """
        from glucofed_server.hosting.service import serve

        serve(self._folder, listen)

    def run(self, *overrides: str, resume: bool = False) -> Path:
        """Train and evaluate a model across the sites. `start` must be running in another process.

        Args:
            *overrides: Settings as on the command line, such as "model=lstm" or "privacy=dp".
            resume: Whether to continue the latest run, or the one in "out=DIR", from its last finished exchange.

        Returns:
            The run folder.

        Raises:
            RuntimeError: The run failed, for example because too few sites answered.
        """
        from glucofed_server.hosting.launch import launch

        return launch(self._folder, overrides, resume)

    def deliver(self, *sites: str) -> list[str]:
        """Send the latest model to sites. Each personalises it, and decides by its policy whether to use it.

        Args:
            *sites: The names of the sites. By default, all enrolled sites are asked.

        Returns:
            The names of the sites that received the model.
        """
        from glucofed_server.hosting.launch import deliver_latest

        return deliver_latest(self._folder, sites)

    def rollback(self) -> str:
        """Make the model before the latest one the latest again. Sites get it only through `deliver`.

        Returns:
            The id of the run that made that model.
        """
        from glucofed_server.hosting.latest import LatestModels

        return LatestModels(self._folder).roll_back()

    def status(self) -> dict[str, Any]:
        """The sites and the runs, as `glucofed coordinator status --json` prints them."""
        return status(self._folder)

    def audit(self) -> list[dict[str, Any]]:
        """The entries of the audit log. If the log was altered, `GlucofedError` is raised."""
        return list(self._folder.audit.entries())
