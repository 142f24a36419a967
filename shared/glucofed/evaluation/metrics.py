"""metrics.json: the results of a run, all of them from sums."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field

from glucofed.evaluation.scores import Score
from glucofed.files import write_text
from glucofed.settings import Settings

FILE_NAME = "metrics.json"


class Privacy(Settings):
    mode: Literal["none"]
    epsilon: None = None
    delta: None = None


class CurvePoint(Settings):
    """The global model's validation RMSE by horizon after a number of rounds."""

    round: int
    patients: int
    rmse: dict[int, float]


class Attendance(Settings):
    """A site's part in a run: the exchanges that it answered, the causes of those it missed, and the delivery."""

    answered: int
    missed: dict[str, int]
    has_model: bool


class Metrics(Settings):
    format: Literal[1] = 1
    model: str
    synthetic: bool
    patients: int
    scores: list[Score]
    privacy: Privacy
    learning_curves: dict[str, list[CurvePoint]]
    # For each model, the patients for whom validation preferred the global weights.
    fell_back_to_global: dict[str, int]
    # By the site's name. A simulation leaves this empty.
    sites: dict[str, Attendance]
    # Patients' names and reasons, which only a simulation knows.
    left_out: dict[str, str] = Field(default_factory=dict)

    def score(self, model: str, variant: str, horizon_min: int) -> Score:
        return next(s for s in self.scores if (s.model, s.variant, s.horizon_min) == (model, variant, horizon_min))

    def write(self, folder: Path) -> None:
        write_text(folder / FILE_NAME, self.model_dump_json(indent=2) + "\n")

    @classmethod
    def read(cls, folder: Path) -> Self:
        return cls.model_validate_json((folder / FILE_NAME).read_bytes())
