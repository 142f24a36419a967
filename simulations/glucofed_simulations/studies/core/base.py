"""The base class of a study's `STUDY`. It holds the settings under `study.`, and runs the study."""

from abc import abstractmethod
from typing import Any, ClassVar

from glucofed.config.settings import Settings
from glucofed.records.timeline import Timeline
from glucofed.reports.findings import Findings
from glucofed_server.config import RunConfig
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.studies.core.runner import Runner


class Study(Settings):
    findings_type: ClassVar[type[Findings]]
    min_patients: ClassVar[int] = 1
    # The libraries that the study needs from the `studies` extra.
    libraries: ClassVar[tuple[str, ...]] = ()
    # A study without a cohort reads `data` itself, and reports its subjects in its findings.
    has_cohort: ClassVar[bool] = True
    # Whether it reports by the attributes of `by`.
    has_groups: ClassVar[bool] = False

    def check(self, config: SimulationConfig) -> None:
        """Refuse settings that make no sense together, before any work."""

    def reason_to_leave_out(self, timeline: Timeline) -> str | None:
        return None

    def part_of(self, timeline: Timeline) -> Timeline:
        return timeline

    def site_config(self, config: SimulationConfig) -> RunConfig:
        """The run settings that decide whether the simulated sites need keys."""
        return config.run

    @abstractmethod
    def run(self, config: SimulationConfig, timelines: dict[str, Timeline], runner: Runner) -> dict[str, Any]:
        """Run the study, and return the fields of its findings, except those that all studies share."""
