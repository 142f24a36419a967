"""The requests that try a fitted model on each patient."""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.evaluation.alerts import ALERT_SHAPES
from glucofed.evaluation.alone import is_over_limit
from glucofed.evaluation.dose_response import RESPONSE_SHAPES
from glucofed.evaluation.gain import ALONE_GAIN_SHAPES, GAIN_SHAPES
from glucofed.evaluation.nights import NIGHT_SHAPES
from glucofed.evaluation.noised import MAX_WIDENING, score_bounds
from glucofed.evaluation.risks import RISK_SHAPES
from glucofed.evaluation.scores import ZONE_SHARES, OwnArx, Scored, scored_models, total_shapes
from glucofed.evaluation.subgroups import subgroup_shapes
from glucofed.evaluation.validation import LOSS_RANGE, LOSSES, validation_shapes
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.models.base import Forecaster
from glucofed.models.bound import Bound
from glucofed.models.calibration import HISTOGRAM_SHAPE
from glucofed.models.provenance import RunId
from glucofed.models.spec import ModelSpec, model_arrays
from glucofed.protocol.requests.base import PROBE, AggregateRequest, Request
from glucofed.records.channels import GLUCOSE_SPAN_MG_DL
from glucofed.records.digest import DIGEST_SHAPE
from glucofed.utils.arrays import Arrays, Shapes, nest, unnest

USUAL_TAILS = np.tile([-1.0, 1.0], (len(SCORED_HORIZONS_MIN), 1))
# With noise, a patient's loss against the previous model counts up to this: a tenth of the error.
COMPARED_LOSS = 0.1


class Personalize(AggregateRequest):
    """Fit a personal model for each patient, and sum the global model's validation errors."""

    step: Literal["personalize"] = "personalize"
    contents = "The model's errors on validation data, and counts of nights with a low, summed over patients"
    ranges = AggregateRequest.ranges | {
        "error_histogram": (0, math.inf),
        "night_bins": (0, math.inf),
        "fell_back": (0, 1),
    }

    def shapes(self, model: Forecaster) -> Shapes:
        return {"error_histogram": HISTOGRAM_SHAPE, "fell_back": ()} | PROBE | NIGHT_SHAPES

    def bounds(self, model: Forecaster) -> dict[str, Bound]:
        return {"error_tails": Bound.around(USUAL_TAILS)}


class Extras(Settings):
    """Parts of the evaluation that take time, and can be left out."""

    # The starter model, personalised by each patient alone.
    staying_out: bool = False
    # The run's own model, as each patient would have it alone.
    alone: bool = False
    # How the forecasts respond to an added bolus or meal.
    dose_response: bool = False


class Scoring(Request):
    """Score the global and personal models on the test part, beside persistence and each patient's own ARX."""

    baseline: OwnArx
    extras: Extras = Extras()

    def scored(self, model: Forecaster) -> list[Scored]:
        if self.extras.alone and is_over_limit(model):
            raise ValueError(f"the model '{model.name}' takes too many batches to train alone")
        return scored_models(model, self.extras.staying_out, self.extras.alone)


class Score(Scoring):
    """The scores stay at the site, which is held out of the run. Only `GroupScores` can sum them."""

    step: Literal["score"] = "score"
    contents = "A receipt for a model to score; no patient data"

    def reply_shapes(self, model: Forecaster) -> Shapes:
        self.scored(model)
        return {}


class Evaluate(AggregateRequest, Scoring):
    """The scores are summed."""

    step: Literal["evaluate"] = "evaluate"
    contents = "Scores on test data, summed over patients"
    ranges = (
        dict.fromkeys(("rmse", "mae"), (0, GLUCOSE_SPAN_MG_DL))
        | dict.fromkeys(("coverage_percent", *ZONE_SHARES), (0, 100))
        | dict.fromkeys(
            ("patients_beating_own_arx", "patients_gaining", "alone_patients_gaining", "seen_by_starter"), (0, 1)
        )
        | dict.fromkeys(
            ("points", "low_points", "subgroup_points", "subgroup_squared_error", "night_bins"), (0, math.inf)
        )
        | dict.fromkeys(("gain", "alone_gain"), (-GLUCOSE_SPAN_MG_DL, GLUCOSE_SPAN_MG_DL))
    )
    # With noise, how much wider a patient's scores are clipped than in the smallest federations.
    widening: float = Field(default=1.0, ge=1, le=MAX_WIDENING)

    def shapes(self, model: Forecaster) -> Shapes:
        scored = self.scored(model)
        return (
            total_shapes(scored)
            | subgroup_shapes(scored)
            | {"digest": DIGEST_SHAPE}
            | ALERT_SHAPES
            | RISK_SHAPES
            | NIGHT_SHAPES
            | (GAIN_SHAPES if self.extras.staying_out else {})
            | (ALONE_GAIN_SHAPES if self.extras.alone else {})
            | (RESPONSE_SHAPES if self.extras.dose_response else {})
        )

    def bounds(self, model: Forecaster) -> dict[str, Bound]:
        return score_bounds(self.scored(model), self.widening)


class Compare(AggregateRequest):
    """Sum the model's validation errors, relative to those of an earlier model, which is attached."""

    step: Literal["compare"] = "compare"
    contents = "Errors of the new and the previous model on validation data, summed over patients"
    ranges = LOSS_RANGE
    previous: ModelSpec
    previous_run: RunId

    @property
    def title(self) -> str:
        return f"{super().title}-{self.previous_run}"

    def models(self) -> list[ModelSpec]:
        return [*self.model.family(), *self.previous.family()]

    @staticmethod
    def attach(previous: Forecaster) -> Arrays:
        return nest({"previous": model_arrays(previous)})

    def attachment(self, model: Forecaster, arrays: Arrays) -> Forecaster:
        return self.previous.with_arrays(unnest(arrays, "previous"))

    def shapes(self, model: Forecaster) -> Shapes:
        return validation_shapes(1)

    def bounds(self, model: Forecaster) -> dict[str, Bound]:
        return {LOSSES: Bound(np.zeros(1), COMPARED_LOSS)}
