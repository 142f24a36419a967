"""What the `glucofed site` commands do, for Python."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, Self

from glucofed.errors import GlucofedError
from glucofed.utils.files import PathLike, absolute, close_to_others
from glucofed_client.adoption import by_hand
from glucofed_client.adoption.listing import model_statuses
from glucofed_client.node.attributes import use_attributes
from glucofed_client.node.check import check
from glucofed_client.node.join import join
from glucofed_client.node.service import keep_connected
from glucofed_client.policy_upgrade import upgrade_policy
from glucofed_client.storage.folder import SiteFolder


class Site:
    """A hospital's part in a federation, with a method for each of the `glucofed site` commands that federate.

    Args:
        folder: The folder that `Site.join` made.
    """

    def __init__(self, folder: PathLike) -> None:
        self._folder = SiteFolder(absolute(folder))
        self.name: str = self._folder.membership().site

    @classmethod
    def join(
        cls,
        folder: PathLike,
        invitation: PathLike,
        *,
        data: PathLike,
        attributes: PathLike | None = None,
        replace: bool = False,
        timezone: str | None = None,
        date_order: str | None = None,
        units: str | None = None,
        columns: Mapping[str, str] | None = None,
    ) -> Self:
        """Make the site's key, and enrol it with the coordinator that wrote the invitation.

        Args:
            folder: Where the site keeps its key, policy, models and audit log. It must lie outside `data`.
            invitation: The file that the coordinator sent.
            data: The patients' exports: a folder with one file or sub-folder for each patient.
            attributes: A table with a row for each `patient`, and columns such as `age_years` and `sex`.
            replace: Whether a site that has already joined joins again with a new key. It keeps everything else.
            timezone: The site's time zone, as "Europe/London". By default it is the one that the site has stored, or
                else this machine's.
            date_order: "day-first" or "month-first", for files whose dates could be either.
            units: "mg/dL" or "mmol/L", for files that do not state the unit of glucose.
            columns: Which column holds which kind of record, as {"glucose": "Value"}, for an unknown layout.
        """
        options = {"timezone": timezone, "date_order": date_order, "units": units, "columns": columns}
        table = None if attributes is None else absolute(attributes)
        join(SiteFolder(absolute(folder)), absolute(invitation), absolute(data), table, replace, options)
        return cls(folder)

    def attributes(self, file: PathLike | None = None, *, remove: bool = False) -> dict[str, Any] | None:
        """Say what the site makes of its table of attributes, after any change. Nothing needs a restart.

        Args:
            file: The table to use from now on. The site keeps its path, and reads it anew for each request.
            remove: Whether to go on without a table. The file itself stays.

        Returns:
            What `glucofed site attributes --json` prints, or `None` if the site has no table.
        """
        if remove and file is not None:
            raise GlucofedError("Either name a table of attributes or remove it, but not both.")
        table = None if remove else self._folder.membership().attributes if file is None else absolute(file)
        if (found := use_attributes(self._folder, table)) is None:
            return None
        return {"file": str(table), **asdict(found), "summary": found.summary(), "warnings": list(found.warnings())}

    def check(self, *, data: bool = True, health: bool = False) -> list[dict[str, str]]:
        """Test everything that could keep the site out of a run.

        Args:
            data: Whether to read the patients' exports too, which is the slow part.
            health: Whether it is also a failure if `start` is not running, or is not connected.

        Returns:
            The findings, each with a `topic`, a `text`, and a `result` of "ok", "warning", "failed" or "untested".
        """
        return [asdict(finding) for finding in check(self._folder, data, health)]

    def start(self) -> None:
        """Stay connected to the coordinator and answer its requests. The call returns only on Ctrl-C or SIGTERM."""
        if self._folder.exists():
            close_to_others(self._folder.path)
        upgrade_policy(self._folder)
        keep_connected(self._folder)

    def models(self) -> list[dict[str, Any]]:
        """What each patient uses and why, as `glucofed site models --json` prints it. The global model comes first."""
        return [status.model_dump(mode="json") for status in model_statuses(self._folder)]

    def adopt(self, *, patient: str | None = None, run: str | None = None, if_better: bool = False) -> list[str | None]:
        """Put the newest delivered models in use, whatever the policy. Nothing needs a restart.

        Args:
            patient: The id of the one patient whose model changes. By default all do, and so does the global model.
            run: The id of the run whose models to take, instead of the newest.
            if_better: Whether to take only the models that won their comparison.

        Returns:
            The ids of the patients whose model changed, with `None` for the global model.
        """
        return by_hand.adopt(self._folder, patient, run, if_better)

    def rollback(self, *, patient: str | None = None) -> list[str | None]:
        """Undo the last change of models. Nothing needs a restart.

        Args:
            patient: The id of the one patient who goes back to their previous model.

        Returns:
            The ids of the patients whose model changed, with `None` for the global model.
        """
        return by_hand.roll_back(self._folder, patient)

    def report(self, out: PathLike, *, overwrite: bool = False) -> None:
        """Write the site's own page: its patients, the quality of its data, its gains, and what it has sent.

        Args:
            out: The HTML file to write. It names patients by their ids, so keep it at the site.
            overwrite: Whether to replace an existing file.
        """
        # Charts take long to load, and no other command needs them.
        from glucofed_client.reporting.page import write_report

        write_report(self._folder, absolute(out), overwrite)

    def audit(self) -> list[dict[str, Any]]:
        """The entries of the audit log. If the log was altered, `GlucofedError` is raised."""
        return list(self._folder.audit.entries())
