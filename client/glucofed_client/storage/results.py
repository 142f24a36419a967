"""results/: what each run found for the site's patients, and the federation's distribution. It names no patient."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import AwareDatetime

from glucofed.config.settings import Settings
from glucofed.groups.tables import Group


class Result(Settings):
    format: Literal[1] = 1
    run: str
    time: AwareDatetime
    synthetic: bool
    everyone: Group


class RunResult(Result):
    """Of the site's own patients, exactly, whatever noise was added to what it sent."""

    model: str
    # Whether the gain is over staying out. Otherwise it is over each patient's own ARX.
    is_over_staying_out: bool


class Benchmark(Result):
    """The federation's latest Table 1 in which the site took part, as the coordinator stated it."""

    has_noise: bool


@dataclass(frozen=True)
class Results:
    folder: Path

    def runs(self) -> list[RunResult]:
        """Validations too, the oldest first."""
        return sorted(map(RunResult.read_json, self.folder.glob("runs/[!.]*.json")), key=lambda result: result.time)

    def benchmark(self) -> Benchmark | None:
        file = self.folder / "federation.json"
        return Benchmark.read_json(file) if file.exists() else None

    def keep(self, result: RunResult | Benchmark) -> None:
        result.write_json(
            self.folder / ("federation.json" if isinstance(result, Benchmark) else f"runs/{result.run}.json")
        )
