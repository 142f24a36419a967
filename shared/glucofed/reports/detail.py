"""The data for a report's charts of single patients, taken from their predictions. Only a simulation has it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from glucofed.evaluation.metrics import Metrics
from glucofed.evaluation.scores import coverage_by_horizon, rmse_by_patient
from glucofed.records.notes import Note
from glucofed.records.timeline import Timeline
from glucofed.reports.verdict import HEADLINE_HORIZON_MIN

GRID_HORIZONS_MIN = (30, 60)
GRID_POINTS = 6000
DAY_HORIZON_MIN = 30


@dataclass(frozen=True, eq=False)
class PatientDetail:
    name: str
    rmse: dict[tuple[str, str, int], float]
    # The coverage of the personal model's interval, by horizon.
    coverage_percent: dict[int, float]
    # Rows of the personal model's predictions: an even sample, and one day's rows indexed by target time.
    grid_points: pd.DataFrame
    day: pd.DataFrame
    day_readings: "pd.Series[float]"
    notes: tuple[Note, ...]

    @classmethod
    def of(cls, timeline: Timeline, predictions: pd.DataFrame, model: str, share_of_points: float) -> Self:
        rmse = rmse_by_patient(predictions).droplevel("patient")
        is_personal = (predictions.model == model) & (predictions.variant == "personal")
        personal = predictions[["origin", "horizon_min", "forecast", "actual", "lower", "upper"]][is_personal]
        wanted = max(1, round(GRID_POINTS * share_of_points))
        samples = [personal[personal.horizon_min == horizon] for horizon in GRID_HORIZONS_MIN]
        grid_points = pd.concat(rows.iloc[:: max(1, len(rows) // wanted)] for rows in samples)

        rows = personal[personal.horizon_min == DAY_HORIZON_MIN]
        rows = rows.set_index(rows.origin + pd.Timedelta(minutes=DAY_HORIZON_MIN)).sort_index()
        date = _first_fullest_day(pd.DatetimeIndex(rows.index))
        local = timeline.local_s(timeline.glucose.time_s).astype("datetime64[s]")
        readings = pd.Series(timeline.glucose.value, local).sort_index()
        by_model = dict(zip(rmse.index, rmse, strict=True))
        day = (rows.loc[date:date], readings.loc[date:date])
        return cls(timeline.patient, by_model, coverage_by_horizon(personal), grid_points, *day, timeline.notes)

    def gain_mg_dl(self, metrics: Metrics) -> float:
        alone, personal = metrics.reference, (metrics.model, "personal")
        return self.rmse[*alone, HEADLINE_HORIZON_MIN] - self.rmse[*personal, HEADLINE_HORIZON_MIN]


def _first_fullest_day(times: pd.DatetimeIndex) -> str:
    """The day is chosen only by the hours that it covers, so that a low error cannot influence the choice."""
    dates, hours = np.unique(times.floor("h").unique().to_numpy().astype("datetime64[D]"), return_counts=True)
    return str(dates[hours.argmax()])
