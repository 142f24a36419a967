"""How well the risk of a low tonight did, as a run's report and `backtest` show it."""

from glucofed.evaluation.nights import NightScore
from glucofed.reports.cells import cell
from glucofed.reports.findings import ResultTable

HEADER = ["Asked at", "Nights", "With a low", "Their share", "Mean stated risk", "AUC"]


def night_table(score: NightScore) -> ResultTable:
    figures = (score.nights, score.lows, score.observed_percent, score.stated_percent, score.auc)
    row = ["23:00", *map(cell, ("{:,}", "{:,}", "{:.1f}%", "{:.1f}%", "{:.2f}"), figures)]
    return ResultTable("night-lows", "The risk of a low tonight, on nights that did not begin low", HEADER, [row])
