"""`site models` and the federation page: what each patient uses, and why."""

from datetime import datetime

from glucofed.config.settings import Settings
from glucofed.models.provenance import Provenance
from glucofed_client.adoption.comparison import ModelComparison, RecentScore
from glucofed_client.adoption.history import ModelHistory, Version, model_histories
from glucofed_client.storage.folder import SiteFolder

REASONS = {
    "comparison": "Beat the one before",
    "policy": "Policy adopts all",
    "hand": "Adopted by hand",
    "rollback": "Restored by a rollback",
    "default": "Nothing adopted yet",
    "found": "Found in the folder",
}
FINDINGS = {
    "better": "better",
    "insulin": "its forecast rises with insulin",
    "error": "its error is no lower",
    "chance": "its gain is too small or too uncertain",
    "coverage": "its intervals are clearly worse",
    "lows": "it is clearly worse before lows",
    None: "it could not be compared",
}
HEADER = ("Patient", "In use", "Why", "Newest delivery", "Verdict", "Error", "Coverage", "Before lows")
TEXT_COLUMNS = 5
LEGEND = (
    "Each pair of figures is the delivered model's, against that of the model in use when it came, on recent data that "
    "neither had learnt from. Errors are in mg/dL, and coverage should be near 90%. A patient who is not listed uses "
    "the global model."
)


class ListedModel(Settings):
    # "starter" for the starter model, also when it is personalised.
    model: str
    provenance: Provenance | None
    received: datetime

    def __str__(self) -> str:
        return f"{self.model}, {self.provenance.run}" if self.provenance and self.provenance.run else self.model


class ListedCandidate(ListedModel):
    is_in_use: bool
    verdict: str
    comparison: ModelComparison | None


class ModelStatus(Settings):
    # None for the global model.
    patient: str | None
    in_use: ListedModel | None
    reason: str
    # The newest delivered model.
    candidate: ListedCandidate | None
    versions: list[ListedModel]

    def row(self) -> list[str]:
        """The cells under `HEADER`."""
        cells = ["(global model)" if self.patient is None else self.patient, str(self.in_use or "-"), self.reason]
        if self.candidate is None:
            return [*cells, *["-"] * (len(HEADER) - len(cells))]
        figures = ["-"] * 3
        if comparison := self.candidate.comparison:
            pairs = zip(_figures(comparison.candidate), _figures(comparison.incumbent), strict=True)
            figures = ["-" if new is None else f"{new} vs {old}" for new, old in pairs]
        return [
            *cells,
            "The same" if self.candidate.is_in_use else str(self.candidate),
            self.candidate.verdict,
            *figures,
        ]


def model_statuses(site: SiteFolder) -> list[ModelStatus]:
    return [status for status in map(_status, model_histories(site)) if status.in_use or status.versions]


def _status(models: ModelHistory) -> ModelStatus:
    history, (in_use, adoption) = models.read(), models.in_use() or (None, None)
    candidate = None
    for newest in history.candidates[-1:]:
        is_in_use = newest == in_use
        outcome = newest.comparison.verdict if newest.comparison else None
        finding = FINDINGS[outcome]
        if newest.comparison and outcome == "better" and not newest.comparison.has_lower_error:
            finding = "likely better, going by all the site's patients"
        state = "Adopted" if is_in_use else "Rolled back" if newest.was_rolled_back else "Not adopted"
        is_expected = is_in_use == (outcome == "better")
        verdict = f"{state}: {finding}" if is_expected else f"{state}, though {finding}"
        candidate = ListedCandidate(
            **dict(_listed(newest)), is_in_use=is_in_use, verdict=verdict, comparison=newest.comparison
        )
    return ModelStatus(
        patient=models.patient,
        in_use=_listed(in_use) if in_use else None,
        reason=REASONS[adoption.cause] if adoption else "Its folder holds no model",
        candidate=candidate,
        versions=list(map(_listed, history.versions)),
    )


def _listed(version: Version) -> ListedModel:
    name = "starter" if version.provenance and not version.run else version.model
    return ListedModel(model=name, provenance=version.provenance, received=version.received)


def _figures(score: RecentScore) -> tuple[str | None, ...]:
    before_lows = None if score.low_rmse_mg_dl is None else f"{score.low_rmse_mg_dl:.1f}"
    return f"{score.error_mg_dl:.2f}", f"{score.coverage_percent:.0f}%", before_lows
