"""The tables of a run's report. The page, the CSV files and the terminal all show these."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product

import pandas as pd

from glucofed.evaluation.gain import Gain
from glucofed.evaluation.grids import ZONES
from glucofed.evaluation.scores import ALONE, HEADLINE_HORIZON_MIN, OWN_ARX, STAYING_OUT, NoisedScore, Score
from glucofed.evaluation.subgroups import SUBGROUPS
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.groups.grouping import EVERYONE
from glucofed.groups.measures import Measure
from glucofed.groups.performance import PERFORMANCE
from glucofed.metrics import Metrics
from glucofed.reports.cells import Cell, cell, worded
from glucofed.reports.detail import GRID_HORIZONS_MIN, PatientDetail
from glucofed.reports.findings import ResultTable, left_out_table
from glucofed.reports.group_words import group_label, heading, summary_of, tidy_groups, with_interval
from glucofed.reports.night_table import night_table
from glucofed.reports.verdict import (
    ALERT_HEADER,
    REFERENCE_WORDS,
    Compared,
    alert_rows,
    compared_models,
    headline_models,
    interval_words,
    is_drowned,
    personal_word,
    reference_words,
    rmse_words,
    run_label,
)

HORIZONS = [f"{horizon} min" for horizon in SCORED_HORIZONS_MIN]
GRID_NAMES = ("Clarke", "Parkes", "DTS")


def run_tables(metrics: Metrics, ranked: Sequence[PatientDetail]) -> dict[str, ResultTable]:
    """By name. A table without rows is left out."""
    tables = [_tidy_scores(metrics), tidy_groups(metrics), by_group(metrics), *_gains(metrics)]
    if metrics.privacy.mode == "dp":
        tables.append(_noised_rmse(metrics))
    if is_exact(metrics):
        tables += [_rmse(metrics), _more(metrics, ranked), _low_readings(metrics), _grids(metrics)]
    tables += [_by_situation(metrics), *_alerts(metrics), _responses(metrics), _sites(metrics)]
    tables += [*_by_patient(metrics, ranked), left_out_table("run", metrics.left_out), _cleaning(ranked)]
    return {table.name: table for table in tables if table.rows}


def is_exact(metrics: Metrics) -> bool:
    return metrics.privacy.mode != "dp" or bool(metrics.exact_scores)


def group_measures(metrics: Metrics) -> dict[str, Measure]:
    """Those that are shown by group, under the names of their figures."""
    known = {measure.name: measure for measure in PERFORMANCE}
    gain = f"Gain over {REFERENCE_WORDS[metrics.reference]}, mg/dL"
    return {
        **({"untouched-rmse": known["untouched_rmse_mg_dl"]} if metrics.is_validation else {}),
        "rmse": known["rmse_mg_dl"],
        "gain": replace(known["gain_mg_dl"], title=gain),
        "coverage": known["coverage_percent"],
        "lows-found": known["lows_found_percent"],
    }


def by_group(metrics: Metrics) -> ResultTable:
    titles = {
        "untouched-rmse": "Untouched RMSE",
        "rmse": "Adapted RMSE" if metrics.is_validation else "RMSE",
        "gain": "Gain",
        "coverage": "Coverage, %",
        "lows-found": "Lows found, %",
    }
    shown = {
        titles[name]: measure
        for name, measure in group_measures(metrics).items()
        if any(summary_of(group, measure).mean is not None for group in metrics.groups)
    }
    rows = [
        [
            "Everyone" if group.by == EVERYONE else f"{heading(group)}: {group_label(group)}",
            cell("{:,}", group.patients),
            *(with_interval(group, measure) for measure in shown.values()),
        ]
        for group in metrics.groups
    ]
    caption = (
        f"By site and subgroup, with 95% intervals. RMSE, and its gain over {REFERENCE_WORDS[metrics.reference]}, "
        f"are in mg/dL at {HEADLINE_HORIZON_MIN} minutes."
    )
    header = ["Group", "People" if is_exact(metrics) else "People, estimated", *shown]
    main = [place for place, group in enumerate(metrics.groups) if group.group == EVERYONE]
    return ResultTable("by-group", caption, header, rows, main_rows=main)


def _exact_score(metrics: Metrics, compared: Compared, horizon: int) -> Score:
    score = metrics.score(*compared, horizon)
    assert isinstance(score, Score)
    return score


def _by_horizon(metrics: Metrics, compared: Compared, show: Callable[[Score], Cell]) -> list[Cell]:
    return [show(_exact_score(metrics, compared, horizon)) for horizon in SCORED_HORIZONS_MIN]


def _out_of(count: int | None, patients: int) -> Cell:
    return cell("{} of {patients}", count, patients=patients)


def _tidy_scores(metrics: Metrics) -> ResultTable:
    frame = pd.json_normalize([score.model_dump() for score in metrics.exact_scores or metrics.scores], sep="_")
    rows = [[own if isinstance(own, str) else cell("{}", own) for own in row] for row in frame.itertuples(index=False)]
    return ResultTable("scores", "Every score", list(frame.columns), rows, shown="file")


def _rmse(metrics: Metrics) -> ResultTable:
    rows = []
    for compared in compared_models(metrics):
        score = _exact_score(metrics, compared, HEADLINE_HORIZON_MIN)
        beating = _out_of(None if compared == OWN_ARX else score.patients_beating_own_arx, score.patients)
        errors = _by_horizon(metrics, compared, lambda score: cell("{:.2f}", score.rmse))
        rows.append([run_label(metrics, compared), *errors, beating])
    header = ["Model", *HORIZONS, f"Beats own ARX at {HEADLINE_HORIZON_MIN} min"]
    caption = "RMSE in mg/dL at each horizon: the mean over patients"
    return ResultTable("rmse", caption, header, rows, main_rows=[len(rows) - 1])


def _noised_rmse(metrics: Metrics) -> ResultTable:
    cells: dict[Compared, list[Cell]] = {compared: [] for compared in compared_models(metrics)}
    for score in metrics.scores:
        if isinstance(score, NoisedScore) and (score.model, score.variant) in cells:
            shown = worded(rmse_words(score), score.rmse if score.is_known else None, noise_sd=score.rmse_noise_sd)
            cells[score.model, score.variant].append(shown)
    caption = "RMSE in mg/dL as the coordinator received it, plus or minus two standard deviations of the noise"
    rows = [[run_label(metrics, compared), *own] for compared, own in cells.items() if own]
    return ResultTable("rmse-with-noise", caption, ["Model", *HORIZONS], rows)


def _gains(metrics: Metrics) -> Iterator[ResultTable]:
    def row(gain: Gain) -> list[str]:
        interval = "" if is_drowned(gain) else f" ({interval_words(gain)})"
        is_known = is_exact(metrics) or not is_drowned(gain)
        words = f"{gain.gain_mg_dl:z.2f}{interval}" if is_known else "unknown"
        fall = worded(words, gain.gain_mg_dl if is_known else None, lower=gain.lower, upper=gain.upper)
        return [str(gain.horizon_min), fall, *[_out_of(gain.patients_gaining, metrics.patients)] * is_exact(metrics)]

    over = "patients" if is_exact(metrics) else "patients and noise"
    header = ["Minutes ahead", f"Mean fall in RMSE, mg/dL (95% interval over {over})"]
    header += ["Patients who gained"] * is_exact(metrics)
    for name, against, gains in (
        ("gain-over-alone", ALONE, metrics.gain_over_alone),
        ("gain-over-staying-out", STAYING_OUT, metrics.gain_over_staying_out),
    ):
        if against in metrics.scored:
            caption = f"What the {personal_word(metrics)} model gained over {reference_words(metrics, against)}"
            main = [place for place, gain in enumerate(gains) if gain.horizon_min == HEADLINE_HORIZON_MIN]
            yield ResultTable(name, caption, header, list(map(row, gains)), main_rows=main)


def _more(metrics: Metrics, ranked: Sequence[PatientDetail]) -> ResultTable:
    shown: dict[str, Callable[[Score], Cell]] = {
        "Mean absolute error, mg/dL": lambda score: cell("{:.1f}", score.mae),
        "Mean absolute relative difference, %": lambda score: cell("{:.1f}", score.mard_percent),
        "Readings inside the 90% interval, %": lambda score: cell("{:.1f}", score.coverage_percent),
    }
    if ranked:
        shown["The same, for the patient with the lowest coverage"] = lambda score: cell(
            "{:.1f}", min(detail.coverage_percent[score.horizon_min] for detail in ranked)
        )
    shown["Forecasts scored"] = lambda score: cell("{:,}", score.points)
    rows = [[title, *_by_horizon(metrics, (metrics.model, "personal"), show)] for title, show in shown.items()]
    caption = f"More on the {personal_word(metrics)} {metrics.model} model"
    return ResultTable("other-measures", caption, ["Figure", *HORIZONS], rows)


def _by_situation(metrics: Metrics) -> ResultTable:
    found = {(score.subgroup, score.model, score.variant, score.horizon_min): score for score in metrics.subgroups}
    rows: list[list[str]] = []
    main: list[int] = []
    for (subgroup, title), compared in product(SUBGROUPS.items(), (metrics.reference, (metrics.model, "personal"))):
        scores = {horizon: found.get((subgroup, *compared, horizon)) for horizon in SCORED_HORIZONS_MIN}
        if any(scores.values()):
            errors = (
                cell("{:.1f} ({bias:+z.0f})", score.rmse if score else None, bias=score.bias if score else None)
                for score in scores.values()
            )
            headline = scores[HEADLINE_HORIZON_MIN]
            main += [len(rows)] * (compared != metrics.reference)
            rows.append(
                [title, run_label(metrics, compared), *errors, cell("{:,}", headline.points if headline else 0)]
            )
    caption = (
        "RMSE in mg/dL (and the mean of forecast minus reading), pooled over patients. "
        f"The count is that at {HEADLINE_HORIZON_MIN} minutes."
    )
    header = ["Forecasts", "Model", *HORIZONS, "Count"]
    return ResultTable("by-range-and-event", caption, header, rows, text_columns=2, main_rows=main)


def _low_readings(metrics: Metrics) -> ResultTable:
    def error(score: Score) -> Cell:
        return cell("{:.1f} ({bias:+.1f})", score.low_rmse, bias=score.low_bias)

    rows = [[run_label(metrics, shown), *_by_horizon(metrics, shown, error)] for shown in headline_models(metrics)]
    counts = _by_horizon(metrics, (metrics.model, "personal"), lambda score: cell("{:,}", score.low_points))
    rows = [*rows, ["Forecasts scored", *counts]] if any(count.numbers[""] for count in counts) else []
    caption = (
        "Where the reading was under 70 mg/dL: RMSE (and the mean of forecast minus reading), pooled over patients"
    )
    return ResultTable("low-readings", caption, ["Model", *HORIZONS], rows, main_rows=[len(rows) - 2])


def _alerts(metrics: Metrics) -> Iterator[ResultTable]:
    if metrics.alerts:
        lows, days = metrics.alerts.low_events, metrics.alerts.days
        caption = f"{lows:,} low{'s' * (lows != 1)} in {days:,.1f} days"
        yield ResultTable("alerts", caption, list(ALERT_HEADER), alert_rows(metrics.alerts), main_rows=[0])
    if metrics.night_lows:
        yield night_table(metrics.night_lows)


def _responses(metrics: Metrics) -> ResultTable:
    cells: dict[tuple[str, str], list[Cell]] = {}
    for response in metrics.dose_response:
        added = f"{response.amount:g} {'U of insulin' if response.added == 'bolus_u' else 'g of carbs'}"
        change = cell(
            "{:+.1f} ({wrong_percent:.0f}%)", response.mean_change_mg_dl, wrong_percent=response.wrong_percent
        )
        cells.setdefault((response.variant, added), []).append(change)
    rows = [[run_label(metrics, (metrics.model, variant)), added, *own] for (variant, added), own in cells.items()]
    caption = (
        "Mean change of the forecast in mg/dL (and the share of moments at which it went the wrong way by over 1 mg/dL)"
    )
    main = [place for place, (variant, _) in enumerate(cells) if variant == "personal"]
    return ResultTable("dose-response", caption, ["Model", "Added", *HORIZONS], rows, text_columns=2, main_rows=main)


def _sites(metrics: Metrics) -> ResultTable:
    delivers = not metrics.is_validation
    rows = [
        [
            name + " (held out)" * (name in metrics.held_out),
            "; ".join(f"{count}: {cause}" for cause, count in site.missed.items()) or "None",
            *["Yes" if site.has_model else "No"] * delivers,
            str(site.answered),
        ]
        for name, site in metrics.sites.items()
    ]
    header = ["Site", "Exchanges missed", *["Received the model"] * delivers, "Exchanges answered"]
    return ResultTable("sites", "Each site's part in the run", header, rows, text_columns=len(header) - 1)


def _by_patient(metrics: Metrics, ranked: Sequence[PatientDetail]) -> Iterator[ResultTable]:
    models = headline_models(metrics)
    header = ["Patient", *(run_label(metrics, compared) for compared in models)]
    for horizon in SCORED_HORIZONS_MIN:
        rows = [[own.name, *(cell("{:.2f}", own.rmse[*compared, horizon]) for compared in models)] for own in ranked]
        yield ResultTable(f"rmse-by-patient-{horizon}-min", f"RMSE in mg/dL at {horizon} minutes", header, rows)


def _grids(metrics: Metrics) -> ResultTable:
    rows = []
    for grid, horizon, shown in product(
        GRID_NAMES, GRID_HORIZONS_MIN, (metrics.reference, (metrics.model, "personal"))
    ):
        shares = getattr(metrics.score(*shown, horizon), f"{grid.lower()}_percent").values()
        if shares:
            rows.append([f"{grid}, {horizon} min", run_label(metrics, shown), *(cell("{:.2f}", own) for own in shares)])
    caption, header = "Percent of forecasts in each zone: the mean over patients", ["Grid", "Model", *ZONES]
    return ResultTable("error-grids", caption, header, rows, text_columns=2, main_rows=range(1, len(rows), 2))


def _cleaning(details: Sequence[PatientDetail]) -> ResultTable:
    counts: Counter[tuple[str, str]] = Counter()
    patients: Counter[tuple[str, str]] = Counter()
    for detail in details:
        patients.update({(note.action, note.reason) for note in detail.timeline.notes})
        for note in detail.timeline.notes:
            counts[note.action, note.reason] += len(note.rows)
    rows = [
        [action.capitalize(), reason, cell("{:,}", count or None), str(patients[action, reason])]
        for (action, reason), count in counts.most_common()
    ]
    header = ["Action", "Reason", "Rows", "Patients"]
    return ResultTable("cleaning", "Changes made while reading the files", header, rows, text_columns=2)
