"""Using a saved model on one patient: forecast, backtest, personalise."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from glucofed.errors import GlucofedError
from glucofed.evaluation.predictions import predictions_table
from glucofed.features.split import split_in_time
from glucofed.features.windows import (
    HISTORY_MIN,
    HORIZONS_MIN,
    Windows,
    all_windows,
    require_readings,
    unbroken_history_min,
)
from glucofed.models.base import Forecaster
from glucofed.models.night import night_low_risk
from glucofed.models.past_forecasts import PastForecasts
from glucofed.models.prediction import RISK_WITHIN_MIN, Prediction, predict
from glucofed.personalization.adapt import adapt
from glucofed.personalization.refresh import predict_refreshed
from glucofed.physiology.habit import EnteredFactors
from glucofed.physiology.untreated import Untreated, untreated
from glucofed.records.timeline import MAX_GAP_MIN, Timeline
from glucofed.records.units import DAY_S, MINUTE_S
from glucofed.utils.arrays import Arrays

# Older records move a forecast by hundredths of a mg/dL at most, and would make it slow.
MEMORY_S = 100 * DAY_S
REFRESHED = "refreshed"


@dataclass(frozen=True, eq=False)
class Forecast:
    """`path` has the columns horizon_min, glucose_mg_dl, and lower and upper for the 90% interval.

    `risk` has within_min, and the probabilities under_70 and over_180.
    """

    origin: datetime
    current_mg_dl: float
    path: pd.DataFrame
    risk: pd.DataFrame
    untreated: Untreated | None
    night_low_risk: float | None = None

    @property
    def insulin_on_board_u(self) -> float | None:
        return self.untreated.insulin_on_board_u if self.untreated else None

    @property
    def carbs_on_board_g(self) -> float | None:
        return self.untreated.carbs_on_board_g if self.untreated else None

    @property
    def if_nothing_is_done(self) -> pd.DataFrame | None:
        """With the columns of `path`, but no interval."""
        if self.untreated is None:
            return None
        return self.path.assign(glucose_mg_dl=self.untreated.glucose_mg_dl, lower=np.nan, upper=np.nan)

    @property
    def unusual_insulin(self) -> bool:
        return self.untreated is not None and self.untreated.is_insulin_unusual


def forecast(
    model: Forecaster,
    timeline: Timeline,
    *,
    at: datetime | str | None = None,
    insulin_sensitivity_mg_dl_per_u: float | None = None,
    carb_ratio_g_per_u: float | None = None,
) -> Forecast:
    """Forecast a patient's glucose for the next 180 minutes.

    Args:
        model: A model from `load_model` or `personalize`.
        timeline: The patient's records, from `read_patient` or `read_cohort`.
        at: Forecast from the latest reading at or before this time, as "2024-03-31T14:05". A time without an offset
            is the patient's local time. By default, the forecast starts from the latest reading of all.
        insulin_sensitivity_mg_dl_per_u: How far one unit of insulin lowers this patient's glucose, for the path if
            nothing is done. By default it is estimated from their daily dose.
        carb_ratio_g_per_u: The grams of carbohydrate that one unit covers, for the same path and with the same default.

    Returns:
        A forecast, with `.origin`, `.current_mg_dl`, and the DataFrames `.path` and `.risk`. Where doses are logged, it
        also has `.insulin_on_board_u`, `.carbs_on_board_g`, the DataFrame `.if_nothing_is_done` and `.unusual_insulin`.
        From 21:00 to 02:00, after a day of readings, `.night_low_risk` is the probability of 15 minutes under 70 mg/dL
        within 7 hours. Otherwise it is `None`.
    """
    entered = EnteredFactors.checked(
        {"insulin_sensitivity_mg_dl_per_u": insulin_sensitivity_mg_dl_per_u, "carb_ratio_g_per_u": carb_ratio_g_per_u}
    )
    require_readings(timeline)
    known = timeline if at is None else known_at(timeline, at)
    origin_s = known.glucose.time_s[-1:]
    history_min = unbroken_history_min(known.since(int(origin_s[0]) - MEMORY_S))[-1]
    origin = known.to_datetime(origin_s[0])
    if history_min < HISTORY_MIN:
        usable_s = all_windows(known).origin_s
        raise GlucofedError(
            f"Too little recent history: a forecast needs {HISTORY_MIN} minutes of readings with no gap over "
            f"{MAX_GAP_MIN} minutes or jump of the clock, and the reading at {origin} has {history_min:.0f}."
            + (
                f" The latest that has enough is --at {known.to_datetime(usable_s[-1]).isoformat()}"
                if len(usable_s)
                else ""
            )
        )
    path, risk = map(pd.DataFrame, path_and_risk(model, known))
    return Forecast(
        origin, float(known.glucose.value[-1]), path, risk, untreated(known, entered), tonight(model, known)
    )


def path_and_risk(model: Forecaster, timeline: Timeline, past: PastForecasts | None = None) -> tuple[Arrays, Arrays]:
    """The columns of both, from the last reading, which must have enough history."""
    prediction = predict(model, _last_window(timeline), past)
    path: Arrays = {
        "horizon_min": HORIZONS_MIN,
        "glucose_mg_dl": prediction.glucose_mg_dl[0],
        "lower": prediction.lower_mg_dl[0],
        "upper": prediction.upper_mg_dl[0],
    }
    risk: Arrays = {
        "within_min": np.array(RISK_WITHIN_MIN),
        "under_70": prediction.low_risk[0],
        "over_180": prediction.high_risk[0],
    }
    return path, risk


def tonight(model: Forecaster, timeline: Timeline) -> float | None:
    """The risk of a low tonight, from the last reading, which must have enough history."""
    (risk,) = night_low_risk(model, _last_window(timeline))
    return None if np.isnan(risk) else float(risk)


def _last_window(timeline: Timeline) -> Windows:
    """From a midnight, so that the next reading finds the same records before it."""
    origin_s = timeline.glucose.time_s[-1:]
    return Windows(timeline.since((int(origin_s[0]) - MEMORY_S) // DAY_S * DAY_S), origin_s)


def backtest(model: Forecaster, timeline: Timeline, *, test_only: bool = False, refresh: bool = False) -> pd.DataFrame:
    """Forecast from every usable past reading, to compare the forecasts with what then happened.

    Args:
        model: A model from `load_model` or `personalize`.
        timeline: The patient's records, from `read_patient` or `read_cohort`.
        test_only: Whether to use only the last 20% of the record. That is the only fair score for a patient whose
            records helped to train the model.
        refresh: Whether to add the forecasts of the model as `site serve` refreshes it each day, with the variant
            "refreshed". It learns from all the days before each forecast, including those of the test part.

    Returns:
        A DataFrame with the columns of predictions.parquet, and a row for each origin and scored horizon.
    """
    predictions = backtest_predictions(model, timeline, test_only, refresh)
    return pd.concat([predictions_table(each, label) for label, each in predictions.items()], ignore_index=True)


def backtest_predictions(
    model: Forecaster, timeline: Timeline, test_only: bool, refresh: bool
) -> dict[tuple[str, str], Prediction]:
    """By the model and variant that label them."""
    windows = split_in_time(timeline).test if test_only else all_windows(timeline)
    if not np.isfinite(windows.scored_actual_mg_dl).any():
        raise GlucofedError(
            f"too little data: no reading has {HISTORY_MIN} minutes of unbroken history and a later one to score."
        )
    predictions: dict[tuple[str, str], Prediction] = {(model.name, model.variant): predict(model, windows)}
    if refresh:
        predictions[model.name, REFRESHED] = predict_refreshed(model, windows)
    return predictions


def personalize(model: Forecaster, timeline: Timeline, *, seed: int = 0) -> Forecaster:
    """Adapt a global model to one patient, and calibrate its prediction intervals for them.

    The first 70% of the record adapts the model. The next 10% decides whether to keep the result or the global
    weights, and calibrates the intervals. The last 20% is not used.

    Args:
        model: The global model to start from. It is not changed.
        timeline: The patient's records, from `read_patient` or `read_cohort`.
        seed: The same seed gives the same personal model.

    Returns:
        The personal model.
    """
    return adapt(model, split_in_time(timeline).training_data, seed).model


def known_at(timeline: Timeline, at: datetime | str) -> Timeline:
    try:
        moment = datetime.fromisoformat(at) if isinstance(at, str) else at
    except ValueError:
        raise GlucofedError(f"Cannot read the time '{at}'. Write it as 2024-03-31T14:05.") from None
    at_s = timeline.to_seconds(moment)
    known = timeline.until(at_s)
    if not len(known.glucose):
        raise GlucofedError(
            f"No reading at or before {at}. The first is at {timeline.to_datetime(timeline.glucose.time_s[0])}."
        )
    latest_s = int(known.glucose.time_s[-1])
    if at_s - latest_s > MAX_GAP_MIN * MINUTE_S:
        raise GlucofedError(
            f"No reading in the {MAX_GAP_MIN} minutes before {at}. The latest is at {known.to_datetime(latest_s)}."
        )
    return known
