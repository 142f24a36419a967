"""What a study's module gives as `STUDY`: its settings under `study.`, which know how to run it."""

from abc import abstractmethod
from pathlib import Path

from glucofed.reports.findings import Findings
from glucofed.settings import Settings
from glucofed_simulations.config import Config
from glucofed_simulations.sites import Engine


class Study(Settings):
    @abstractmethod
    def run(self, config: Config, engine: Engine, scratch: Path) -> Findings:
        """The scratch folder is removed afterwards, since it holds the patients' data."""
