"""What the `glucofed coordinator` commands do, for Python."""

from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, Self

from glucofed.utils.files import PathLike, absolute, check_new_file, close_to_others
from glucofed_server.defaults import CERTIFICATE_DAYS, INVITATION_HOURS, PORT
from glucofed_server.hosting import administration
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.hosting.status import list_schedules, status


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

    def start(self, *, listen: str | None = None, monitor_port: int | None = None) -> None:
        """Serve the sites, and launch the scheduled runs. The call returns only on Ctrl-C or SIGTERM.

        Args:
            listen: The address to listen on. By default it is all addresses, or loopback if every host is loopback.
            monitor_port: A port on loopback at which to serve /healthz and /metrics. By default there is none.
        """
        from glucofed_server.hosting.service import serve

        if self._folder.state_file.exists():
            close_to_others(self._folder.path)
        serve(self._folder, listen, monitor_port)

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
        from glucofed_server.hosting.retention import remove_old_runs

        out = launch(self._folder, overrides, resume)
        remove_old_runs(self._folder)
        return out

    def describe(self, *overrides: str, by: Sequence[str] = ()) -> dict[str, Any]:
        """Table 1 of the sites' patients. `start` must be running in another process.

        Args:
            *overrides: Settings as on the command line, such as "out=DIR" or "privacy=dp".
            by: The attributes by which to divide the patients, such as "sex" or "age_years:30:50".

        Returns:
            What `glucofed coordinator describe --json` prints.

        Raises:
            RuntimeError: There is no table, for example because too few sites answered.
        """
        from glucofed_server.hosting.describing import describe

        return describe(self._folder, [by] if isinstance(by, str) else by, overrides).model_dump(mode="json")

    def validate(self, *overrides: str) -> Path:
        """Score a model at the sites, without training or delivering it. `start` must be running in another process.

        Args:
            *overrides: Settings as on the command line, such as "model=starter". "out=DIR" is required.

        Returns:
            The folder of the results, which is laid out as a run's.

        Raises:
            RuntimeError: The validation failed, for example because too few sites answered.
        """
        from glucofed_server.hosting.validation import validate

        return validate(self._folder, overrides)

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

        run = LatestModels(self._folder).roll_back()
        self.list_runs()
        return run

    def schedule(self, name: str, cron: str, *overrides: str, timezone: str = "UTC") -> None:
        """Store a recurring run, which `start` launches.

        Args:
            name: A name for the schedule, such as "weekly".
            cron: A cron expression of five fields, such as "0 2 * * 0" for Sundays at 02:00.
            *overrides: The settings of each run, as for `run`, but without `out`.
            timezone: The time zone of the cron expression, such as "Europe/London".
        """
        from glucofed_server.hosting.scheduled_run import add_schedule

        add_schedule(self._folder, name, cron, overrides, timezone)

    def schedules(self) -> list[dict[str, Any]]:
        """The schedules, as `glucofed coordinator schedule list --json` prints them."""
        return list_schedules(self._folder)

    def unschedule(self, name: str) -> None:
        """Remove a schedule. A run in progress goes on.

        Args:
            name: The schedule's name.
        """
        self._folder.schedules.remove(name)
        self._folder.audit.record("unscheduled", schedule=name)

    def list_runs(self, *, out: PathLike | None = None, overwrite: bool = False) -> Path:
        """Write an HTML page that lists all runs, and opens offline.

        Args:
            out: The file to write. By default it is `runs.html` in the coordinator's folder, which runs keep current.
            overwrite: Whether to replace an existing file at `out`.

        Returns:
            The page's path.
        """
        from glucofed_server.hosting.run_list import write_run_list

        if out is not None:
            check_new_file(absolute(out), overwrite)
        return write_run_list(self._folder, None if out is None else absolute(out))

    def backup(self, file: PathLike, *, overwrite: bool = False) -> None:
        """Copy the coordinator's state into one file. The service may be running, and so may a run.

        Args:
            file: The zip file to write, outside the coordinator's folder.
            overwrite: Whether to replace an existing file.
        """
        from glucofed_server.hosting.backup import back_up

        back_up(self._folder, absolute(file), overwrite)

    @staticmethod
    def restore(
        folder: PathLike,
        file: PathLike,
        *,
        later: PathLike | None = None,
        confirm: Callable[[list[str]], bool] | None = None,
    ) -> dict[str, Any]:
        """Make a coordinator's folder from a backup.

        Args:
            folder: The folder to make. One that is there is renamed, and not deleted.
            file: The backup.
            later: The coordinator's folder as it was last, from which revocations are carried over. By default it is
                the folder that is replaced, or else the one that was backed up.
            confirm: Called with sentences on what could not be carried over, if anything. Unless it is given and
                returns true, `GlucofedError` is then raised.

        Returns:
            When the backup was `created`, those sentences as `lost`, and where the old folder was `set_aside`.
        """
        from glucofed_server.hosting.backup import restore

        return restore(
            absolute(file), CoordinatorFolder(absolute(folder)), None if later is None else absolute(later), confirm
        )

    def status(self) -> dict[str, Any]:
        """The sites, runs and schedules, as `glucofed coordinator status --json` prints them."""
        return status(self._folder)

    def audit(self) -> list[dict[str, Any]]:
        """The entries of the audit log. If the log was altered, `GlucofedError` is raised."""
        return list(self._folder.audit.entries())
