"""What `glucofed backtest` prints: errors beside those of persistence, coverage, the low range, alerts and nights."""

from dataclasses import dataclass, field

import pandas as pd

from glucofed.cli.summaries import print_alerts, print_mean_rmse, print_result
from glucofed.clinical.track_record import PERSISTENCE
from glucofed.evaluation.alerts import alert_scores, alert_totals
from glucofed.evaluation.nights import night_score, night_totals
from glucofed.evaluation.predictions import predictions_table
from glucofed.evaluation.scores import coverage_by_horizon, rmse_by_patient
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.models.prediction import Prediction, predict
from glucofed.privacy.sums import Sum
from glucofed.records.channels import LOW_MG_DL
from glucofed.records.units import GlucoseUnit
from glucofed.reports.night_table import night_table
from glucofed.reports.verdict import figure_or_dash


@dataclass
class BacktestSummary:
    _rmse: "list[pd.Series[float]]" = field(default_factory=list)
    _coverage: list[dict[int, float]] = field(default_factory=list)
    _lows: list[pd.DataFrame] = field(default_factory=list)
    _alerts: Sum = field(default_factory=Sum)
    _nights: Sum = field(default_factory=Sum)
    _units: set[GlucoseUnit] = field(default_factory=set)

    def add(self, prediction: Prediction, table: pd.DataFrame) -> None:
        self._rmse += map(rmse_by_patient, (predictions_table(predict(PERSISTENCE, prediction.windows)), table))
        self._lows.append(table[table.actual < LOW_MG_DL])
        self._units.add(prediction.windows.timeline.unit)
        self._nights += Sum(night_totals(prediction.windows, prediction.model.night_calibration), patients=1)
        if table.lower.notna().all():
            self._coverage.append(coverage_by_horizon(table))
            self._alerts += Sum(alert_totals(prediction), patients=1)

    def print(self) -> None:
        unit = next(iter(self._units)) if len(self._units) == 1 else GlucoseUnit.MG_DL
        lows = pd.concat(self._lows)
        low_rmse = ((lows.forecast - lows.actual) ** 2).groupby(lows.horizon_min).mean() ** 0.5 / unit.in_mg_dl
        more = [
            _row(f"  for readings under {unit.show(LOW_MG_DL)}", "{:.2f}", low_rmse),
            _row("Inside the 90% interval", "{:.1f}%", pd.DataFrame(self._coverage).mean()),
        ]
        print_mean_rmse(self._rmse, unit, more)
        if self._alerts.patients:
            print_alerts(alert_scores(self._alerts.arrays))
        nights = night_score(self._nights.arrays)
        if nights:
            print_result(night_table(nights))


def _row(title: str, form: str, by_horizon: "pd.Series[float]") -> list[str]:
    return [title, *(figure_or_dash(form, by_horizon.get(horizon)) for horizon in SCORED_HORIZONS_MIN)]
