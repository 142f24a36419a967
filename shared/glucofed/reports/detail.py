"""The data for a report's charts of single patients, taken from their predictions. Only a simulation has it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glucofed.evaluation.predictions import read_predictions
from glucofed.evaluation.scores import HEADLINE_HORIZON_MIN, Scored
from glucofed.features.windows import SCORED_HORIZONS_MIN, by_scored_horizon
from glucofed.metrics import Metrics
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Arrays, Floats

GRID_HORIZONS_MIN = (30, 60)
GRID_POINTS = 6000
DAY_HORIZON_MIN = 30


@dataclass(frozen=True, eq=False)
class PatientDetail:
    timeline: Timeline
    rmse: dict[tuple[str, str, int], float]
    # The rest is of the personal model, which is the last of those that were scored.
    personal: Scored
    coverage_percent: dict[int, float]
    # For each of `GRID_HORIZONS_MIN`, an even sample of (reading, forecast).
    grid_points: list[Floats]
    # It is read again for the few patients whose day is shown.
    predictions_file: Path

    @classmethod
    def of(
        cls, timeline: Timeline, totals: Arrays, scored: Sequence[Scored], table: pa.Table, file: Path, patients: int
    ) -> Self:
        """`totals` are the patient's share of the scores, and `table` is the content of their predictions' `file`."""
        keys = ((*each, horizon) for each, horizon in product(scored, SCORED_HORIZONS_MIN))
        personal, wanted = _rows_of(table, scored[-1]), max(1, round(GRID_POINTS / patients))
        pairs = np.column_stack([personal["actual"], personal["forecast"]])
        samples = (pairs[personal["horizon_min"].to_numpy() == horizon] for horizon in GRID_HORIZONS_MIN)
        return cls(
            timeline,
            dict(zip(keys, totals["rmse"].ravel().tolist(), strict=True)),
            scored[-1],
            by_scored_horizon(totals["coverage_percent"][-1]),
            [rows[:: max(1, len(rows) // wanted)].copy() for rows in samples],
            file,
        )

    @property
    def name(self) -> str:
        return self.timeline.patient

    def day(self) -> tuple[pd.DataFrame, "pd.Series[float]"]:
        """One day's forecasts, indexed by the time of their target, and its readings."""
        rows = _rows_of(read_predictions(self.predictions_file), self.personal).to_pandas()
        rows = rows[rows.horizon_min == DAY_HORIZON_MIN]
        rows = rows.set_index(rows.origin + pd.Timedelta(minutes=DAY_HORIZON_MIN)).sort_index()
        date, glucose = _first_fullest_day(pd.DatetimeIndex(rows.index)), self.timeline.glucose
        readings = pd.Series(glucose.value, self.timeline.local_s(glucose.time_s).astype("datetime64[s]")).sort_index()
        return rows.loc[date:date], readings.loc[date:date]

    def gain_mg_dl(self, metrics: Metrics) -> float:
        alone, personal = metrics.reference, (metrics.model, "personal")
        return self.rmse[*alone, HEADLINE_HORIZON_MIN] - self.rmse[*personal, HEADLINE_HORIZON_MIN]


def _rows_of(table: pa.Table, scored: Scored) -> pa.Table:
    return table.filter(pc.and_(pc.equal(table["model"], scored[0]), pc.equal(table["variant"], scored[1])))


def _first_fullest_day(times: pd.DatetimeIndex) -> str:
    """The day is chosen only by the hours that it covers, so that a low error cannot influence the choice."""
    dates, hours = np.unique(times.floor("h").unique().to_numpy().astype("datetime64[D]"), return_counts=True)
    return str(dates[hours.argmax()])
