"""The arrays that answer each request. Their shapes depend only on the request, so they reveal no patient data."""

import numpy as np

from glucofed.evaluation.alerts import ALERT_SHAPES
from glucofed.evaluation.dose_response import RESPONSE_SHAPES
from glucofed.evaluation.gain import GAIN_SHAPES
from glucofed.evaluation.noised import score_bounds
from glucofed.evaluation.risks import RISK_SHAPES
from glucofed.evaluation.scores import scored_models, total_shapes
from glucofed.evaluation.subgroups import subgroup_shapes
from glucofed.evaluation.validation import LOSSES, validation_shapes
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.models.base import Forecaster, HeadForecaster, LinearHead, StatisticsForecaster, UpdateForecaster
from glucofed.models.bound import Bound
from glucofed.models.calibration import HISTOGRAM_SHAPE
from glucofed.models.private_head import GRADIENT_CLIP_NORM, HORIZON_SHAPES
from glucofed.privacy import fixed_point
from glucofed.privacy.masking import ADVERT_BYTES, SEALED_BYTES, SEALED_COUNT_BYTES
from glucofed.privacy.shamir import SHARE_BYTES
from glucofed.protocol.requests import (
    AggregateRequest,
    Compare,
    Count,
    Deliver,
    Evaluate,
    Floor,
    Gradient,
    Keys,
    Personalize,
    Request,
    Statistics,
    Train,
    Unmask,
    Validate,
)
from glucofed.utils.arrays import Floats, Shapes, nest, shapes

PROBE: Shapes = {"probe_rmse": (len(SCORED_HORIZONS_MIN),)}
# The arrays of masking. All others are float64.
RAW_TYPES = {"masked": np.uint64} | dict.fromkeys(("sealed", "counts", "shares", "unreadable", "advert"), np.uint8)
# A sum with noise says how much the site added: its variance, as a share of what the whole aggregate needs.
NOISE_SHARE = "noise_share"
# With noise, a patient's loss against the previous model counts up to this: a tenth of the error.
COMPARED_LOSS = 0.1

# The fraction by which a patient may differ from usual values unclipped.
USUAL_SPREAD = 0.35
USUAL_TAILS = np.tile([-1.0, 1.0], (len(SCORED_HORIZONS_MIN), 1))


def reply_shapes(request: Request, model: Forecaster) -> Shapes:
    """Raises ValueError if the model has no such step."""
    match request:
        case Deliver() | Floor():
            return {}
        case Keys():
            return {"advert": (ADVERT_BYTES,)}
        case Unmask():
            return {"shares": (request.members, SHARE_BYTES), "unreadable": (request.members,)}
    layout = sum_shapes(request, model)
    if request.masking is None:
        return layout
    members = len(request.masking.group)
    counts = {"counts": (members, SEALED_COUNT_BYTES)} if isinstance(request, Count) and request.noise is None else {}
    return {"masked": (fixed_point.length(layout),), "sealed": (members, SEALED_BYTES), **counts}


def sum_shapes(request: AggregateRequest, model: Forecaster) -> Shapes:
    if request.noise is not None:
        return {name: bound.centre.shape for name, bound in bounds(request, model).items()} | {NOISE_SHARE: ()}
    match request, model:
        case Count(), _:
            return {"patients": ()}
        case Statistics(), StatisticsForecaster() as solvable:
            return solvable.statistics_shapes()
        case Statistics(), HeadForecaster() as network:
            return network.head_shapes()
        case Validate(candidates=count), UpdateForecaster():
            return validation_shapes(count) | PROBE
        case Compare(), _:
            return validation_shapes(1)
        case Train(), UpdateForecaster():
            return shapes(nest({"change": model.parameters})) | PROBE
        case Personalize(), _:
            return {"error_histogram": HISTOGRAM_SHAPE, "fell_back": ()} | PROBE
        case Evaluate(extras=extras), _:
            return (
                total_shapes(scored_models(model, extras.staying_out))
                | subgroup_shapes(scored_models(model, extras.staying_out))
                | ALERT_SHAPES
                | RISK_SHAPES
                | (GAIN_SHAPES if extras.staying_out else {})
                | (RESPONSE_SHAPES if extras.dose_response else {})
            )
    raise ValueError(f"the model '{model.name}' has no step '{request.step}'")


def bounds(request: AggregateRequest, model: Forecaster) -> dict[str, Bound]:
    """With noise, each further number adds noise to all the others, so only those that matter most are sent."""
    match request, model:
        case Count(), _:
            return {"patients": Bound(np.zeros(()), 1.0)}
        case Statistics(), StatisticsForecaster() as solvable if solvable.private_bounds():
            return solvable.private_bounds()
        case Train(clip_norm=float(clip_norm)), UpdateForecaster():
            change = nest({"change": model.parameters})
            return {name: Bound(np.zeros(array.shape), clip_norm) for name, array in change.items()}
        case Gradient(directions=directions), LinearHead():
            return {"gradient": Bound(np.zeros((directions, len(HORIZON_SHAPES))), GRADIENT_CLIP_NORM)}
        case Compare(), _:
            return {LOSSES: Bound(np.zeros(1), COMPARED_LOSS)}
        case Personalize(), _:
            return {"error_tails": around(USUAL_TAILS)}
        case Evaluate(extras=extras, widening=widening), _:
            return score_bounds(scored_models(model, extras.staying_out), widening)
    raise ValueError(f"the model '{model.name}' has no step '{request.step}' with noise")


def around(usual: Floats) -> Bound:
    return Bound(usual, USUAL_SPREAD * np.abs(usual) * np.sqrt(usual.size))
