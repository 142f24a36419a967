"""Anyone's predictions, scored by glucofed's protocol beside its baselines."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from glucofed.config.compose import compose_settings
from glucofed.errors import GlucofedError
from glucofed.features.patient_arrays import checked_horizons
from glucofed.features.split import Split, split_in_time
from glucofed.features.windows import SCORED_COLUMNS, SCORED_HORIZONS_MIN
from glucofed.models.accuracy import mae, mard_percent, rmse
from glucofed.models.spec import ModelSpec
from glucofed.models.storage import starter_model
from glucofed.personalization.adapt import adapt, fitted_alone
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Floats, Ints

FIGURES: dict[str, Callable[[Floats, Floats], Floats | float]] = {
    "rmse": rmse,
    "mae": mae,
    "mard_percent": mard_percent,
}


def score_predictions(
    predictions: ArrayLike | Mapping[str, ArrayLike],
    timelines: Timeline | Mapping[str, Timeline],
    *,
    horizons_min: Sequence[int] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Score your own predictions for the test rows of `patient_arrays`, and glucofed's baselines on the same points.

    Args:
        predictions: Glucose in mg/dL, shaped as `targets_mg_dl[test]`. For many patients, a dict of those by id.
        timelines: The patient's records, or a dict by the same ids, such as the `.timelines` of `read_cohort`.
        horizons_min: As given to `patient_arrays`. Of these, 30, 60, 120 and 180 minutes are scored.
        seed: For adapting the starter model.

    Returns:
        A row for each `horizon_min` and `model`: "yours", "persistence", the patient's own "arx", and the "starter"
        adapted to the patient. `rmse` and `mae` in mg/dL and `mard_percent` are means over patients. The other columns
        count the `patients` and `points`, and say whether any patient was `synthetic`.
    """
    horizons = checked_horizons(horizons_min)
    if not np.isin(horizons, SCORED_HORIZONS_MIN).any():
        raise GlucofedError(f"horizons_min needs at least one of the scored horizons, {SCORED_HORIZONS_MIN}.")
    if isinstance(timelines, Timeline) and not isinstance(predictions, Mapping):
        predictions, timelines = {timelines.patient: predictions}, {timelines.patient: timelines}
    if not (isinstance(predictions, Mapping) and isinstance(timelines, Mapping) and timelines):
        raise GlucofedError("Give one array with one timeline, or a dict of each by patient id.")
    unmatched = ", ".join(sorted(map(str, predictions.keys() ^ timelines.keys())))
    if unmatched:
        raise GlucofedError(f"Give predictions and a timeline for each id. These have only one of them: {unmatched}")
    checked = [_checked(patient, predictions[patient], timelines[patient], horizons) for patient in timelines]
    rows = pd.DataFrame(row for split, own in checked for row in _patient_scores(split, own, seed))
    totals = {"patients": "sum", "points": "sum", **dict.fromkeys(FIGURES, "mean"), "synthetic": "any"}
    return rows.groupby(["model", "horizon_min"], sort=False).agg(totals).reset_index()


def _checked(patient: str, given: ArrayLike, timeline: Timeline, horizons: Ints) -> tuple[Split, dict[int, Floats]]:
    try:
        split, forecast = split_in_time(timeline), np.asarray(given, float)
    except (GlucofedError, TypeError, ValueError) as error:
        raise GlucofedError(f"Cannot score the predictions for {patient}: {error}") from None
    known = np.isfinite(split.test.actual_at(horizons))
    # scikit-learn gives a single target without its column.
    forecast = forecast[:, None] if forecast.ndim == len(horizons) == 1 else forecast
    if forecast.shape != known.shape:
        raise GlucofedError(
            f"The predictions for {patient} have the shape {forecast.shape}, not {known.shape}. Give a row for each "
            "test row of patient_arrays, and a column for each of horizons_min."
        )
    missing = (known & ~np.isfinite(forecast)).sum()
    if missing:
        raise GlucofedError(
            f"The predictions for {patient} are NaN or infinite at {missing:,} targets. Predict every target, since "
            "all models are scored on the same points."
        )
    return split, dict(zip(horizons.tolist(), forecast.T, strict=True))


def _patient_scores(split: Split, own: dict[int, Floats], seed: int) -> Iterator[dict[str, object]]:
    data, test = split.training_data, split.test
    specs = (ModelSpec(name="persistence"), ModelSpec.from_entry(compose_settings("run", [])["baseline"]))
    baselines = {spec.name: fitted_alone(spec.untrained(seed), data, seed) for spec in specs}
    baselines["starter"] = adapt(starter_model(), data, seed).model
    for horizon, column, actual in zip(SCORED_HORIZONS_MIN, SCORED_COLUMNS, test.scored_actual_mg_dl.T, strict=True):
        if horizon in own:
            known = np.isfinite(actual)
            row = {"horizon_min": horizon, "patients": 1, "points": known.sum(), "synthetic": test.timeline.synthetic}
            forecasts = {name: model.predict(test)[:, column] for name, model in baselines.items()}
            for name, forecast in ({"yours": own[horizon]} | forecasts).items():
                figures = {key: float(figure(actual[known], forecast[known])) for key, figure in FIGURES.items()}
                yield {"model": name, **row, **figures}
