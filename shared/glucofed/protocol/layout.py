"""The arrays that answer each request. They follow from the request alone, so they cannot tell of any patient."""

from glucofed.arrays import Shapes, nest, shapes
from glucofed.evaluation.scores import scored_models, total_shapes
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.models.calibration import HISTOGRAM_SHAPE
from glucofed.models.forecaster import Forecaster, StatisticsForecaster, UpdateForecaster
from glucofed.protocol.requests import Deliver, Evaluate, Personalize, Request, Statistics, Train

PROBE: Shapes = {"probe_rmse": (len(SCORED_HORIZONS_MIN),)}


def sum_shapes(request: Request, model: Forecaster) -> Shapes:
    match request, model:
        case Statistics(), StatisticsForecaster() as solvable:
            return solvable.statistics_shapes()
        case Train(), UpdateForecaster():
            return shapes(nest({"change": model.parameters})) | PROBE
        case Personalize(), _:
            return {"error_histogram": HISTOGRAM_SHAPE, "fell_back": ()} | PROBE
        case Evaluate(), _:
            return total_shapes(scored_models(model))
        case Deliver(), _:
            return {}
    raise ValueError(f"the model '{model.name}' has no step '{request.step}'")
