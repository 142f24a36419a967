"""What a study's module gives as `STUDY`: its settings under `study.`, which know how to run it."""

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
    # Those that it needs of the extra `studies`.
    libraries: ClassVar[tuple[str, ...]] = ()
    # Without one it reads `data` itself, and says in its findings whom it studied.
    has_cohort: ClassVar[bool] = True

    def check(self, config: SimulationConfig) -> None:
        """Refuse settings that make no sense together, before any work."""

    def reason_to_leave_out(self, timeline: Timeline) -> str | None:
        return None

    def part_of(self, timeline: Timeline) -> Timeline:
        return timeline

    def site_config(self, config: SimulationConfig) -> RunConfig:
        """The one that decides whether the sites need keys."""
        return config.run

    @abstractmethod
    def run(self, config: SimulationConfig, timelines: dict[str, Timeline], runner: Runner) -> dict[str, Any]:
        """The fields of its findings, but for those that all studies have."""
