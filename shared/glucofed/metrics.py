"""metrics.json: the results of a run, all of them from sums."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.evaluation.alerts import Alerts, alert_scores
from glucofed.evaluation.alone import Alone
from glucofed.evaluation.dose_response import DoseResponse, dose_responses
from glucofed.evaluation.gain import OVER_ALONE, Gain, gains
from glucofed.evaluation.nights import NightScore, night_score
from glucofed.evaluation.risks import Reliability, reliabilities
from glucofed.evaluation.scores import ALONE, OWN_ARX, STAYING_OUT, NoisedScore, Score, Scored
from glucofed.evaluation.subgroups import SubgroupScore, subgroup_scores
from glucofed.groups.tables import GroupTables
from glucofed.models.provenance import Privacy
from glucofed.utils.arrays import Arrays
from glucofed.utils.files import write_text

FILE_NAME = "metrics.json"


class CurvePoint(Settings):
    """The global model's validation RMSE by horizon after a number of rounds."""

    round: int
    patients: int
    rmse: dict[int, float]


class Choice(Settings):
    """Which of a network's weights did best on the summed validation errors."""

    # 0 if only the head was fitted, under noise.
    rounds_trained: int
    # 0 if no round was kept.
    chosen_round: int
    # How far the chosen weights lie on the way from those that the rounds began with to that round's.
    share: float
    has_global_head: bool


class SeenBefore(Settings):
    """How many of the run's patients, or which of its sites, the starting model had already learnt from."""

    patients: int = 0
    sites: list[str] = Field(default_factory=list)
    # False if there may be more, because the model's history is not known, or noise hides the count.
    is_complete: bool = True


class Participation(Settings):
    """A site's part in a run: the exchanges that it answered, why it missed others, and whether it got the model."""

    answered: int
    missed: dict[str, int]
    has_model: bool


class Promotion(Settings):
    """Whether the run's global model became the coordinator's latest one."""

    is_latest: bool
    # The run that made the latest model before this one, if there was any.
    previous_run: str | None
    # The change in validation error against that model. None if it was not measured, or if noise hides it.
    change_percent: float | None = None


class Metrics(GroupTables):
    # Format 2 added the groups, `night_lows`, and the fields from `version` to `held_out`.
    format: Literal[1, 2] = 2
    version: str | None = None
    # Of the patients' records. A real federation's leaves out held-out sites, and with noise it has none.
    data_sha256: str | None = None
    # Whether the model of `start` was only scored, and not trained.
    is_validation: bool = False
    # The sites that had no part in training the model. Only `groups` has their scores.
    held_out: list[str] = Field(default_factory=list)
    model: str
    # False for a model that each patient fits alone.
    federated: bool = True
    synthetic: bool
    patients: int
    # "random", "starter", "latest", or the path of a model.
    start: str = "random"
    seen_by_start: SeenBefore = SeenBefore()
    # The scores as the coordinator received them.
    scores: list[Score] | list[NoisedScore]
    # If `scores` has noise, a simulation adds the exact scores, which the privacy guarantee does not cover.
    exact_scores: list[Score] = Field(default_factory=list)
    # By glucose range, and after meals and corrections. Under differential privacy only a simulation has them.
    subgroups: list[SubgroupScore] = Field(default_factory=list)
    # These describe the personal model. Under differential privacy only a simulation has them, without noise.
    alerts: Alerts | None = None
    risks: list[Reliability] = Field(default_factory=list)
    night_lows: NightScore | None = None
    gain_over_staying_out: list[Gain] = Field(default_factory=list)
    # What the run's own model is without a federation. None if that was not asked, or if the model does not federate.
    alone: Alone | None = None
    gain_over_alone: list[Gain] = Field(default_factory=list)
    # The patients whose records helped to train the starter model. That flatters staying out.
    seen_by_starter: int | None = None
    dose_response: list[DoseResponse] = Field(default_factory=list)
    privacy: Privacy
    learning_curves: dict[str, list[CurvePoint]]
    choices: dict[str, Choice] = Field(default_factory=dict)
    # For each model, the patients for whom validation preferred the global weights. None with noise.
    fell_back_to_global: dict[str, int | None]
    # A simulation has no latest model.
    promotion: Promotion | None = None
    # By the site's name. A simulation leaves this empty.
    sites: dict[str, Participation]
    # Patients' names and reasons, which only a simulation knows.
    left_out: dict[str, str] = Field(default_factory=dict)

    def score(self, model: str, variant: str, horizon_min: int) -> Score | NoisedScore:
        """Return the exact score if there is one, or else the noised one."""
        scores: Sequence[Score | NoisedScore] = self.exact_scores or self.scores
        return next(s for s in scores if (s.model, s.variant, s.horizon_min) == (model, variant, horizon_min))

    @property
    def scored(self) -> list[Scored]:
        """In the order of the evaluation's tables."""
        return list(dict.fromkeys((score.model, score.variant) for score in self.scores))

    @property
    def reference(self) -> Scored:
        """What the run's gain is measured against."""
        return STAYING_OUT if STAYING_OUT in self.scored else OWN_ARX

    def write(self, folder: Path) -> None:
        write_text(folder / FILE_NAME, self.model_dump_json(indent=2) + "\n")

    @classmethod
    def read(cls, folder: Path) -> Self:
        return cls.model_validate_json((folder / FILE_NAME).read_bytes())


def further_figures(totals: Arrays, patients: int, scored: Sequence[Scored], alone: Alone | None) -> dict[str, Any]:
    """The fields of `Metrics`, besides the scores, that follow from the exact sums of the evaluation."""
    figures: dict[str, Any] = {"patients": patients, "alerts": alert_scores(totals), "risks": reliabilities(totals)}
    figures["night_lows"] = night_score(totals)
    figures["subgroups"] = subgroup_scores(totals, scored)
    if "gain" in totals:
        figures["gain_over_staying_out"] = gains(totals, patients)
        figures["seen_by_starter"] = round(float(totals["seen_by_starter"]))
    if ALONE in scored or alone == "staying_out":
        figures["gain_over_alone"] = gains(totals, patients, OVER_ALONE if ALONE in scored else "")
    if "response" in totals:
        figures["dose_response"] = dose_responses(totals)
    return figures
