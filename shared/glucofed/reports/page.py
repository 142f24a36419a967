"""report.html: one file that opens offline."""

from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from glucofed.evaluation.grids import ZONES
from glucofed.evaluation.scores import ALONE, HEADLINE_HORIZON_MIN, STAYING_OUT, Score
from glucofed.evaluation.subgroups import SUBGROUPS, SubgroupScore
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.metrics import Metrics
from glucofed.reports import forecast_charts, score_charts, warning_charts
from glucofed.reports.detail import GRID_HORIZONS_MIN, PatientDetail
from glucofed.reports.figure import chart_style, data_url
from glucofed.reports.findings import Findings
from glucofed.reports.rendering import TEMPLATES
from glucofed.reports.training import promotion_notice, seen_before_notices, training_summary
from glucofed.reports.verdict import (
    ALERT_HEADER,
    REFERENCE_WORDS,
    alert_rows,
    answers,
    compared_models,
    figure_or_dash,
    headline_models,
    interval_words,
    label,
    privacy_notice,
    reference_words,
    rmse_words,
    verdict,
    verdict_note,
)
from glucofed.utils.files import remove, write_text


def render_report(
    metrics: Metrics, config_yaml: str, details: Sequence[PatientDetail], run: str, date: datetime
) -> str:
    """Without `details`, as in a deployment, the report shows only what follows from the sites' sums."""
    ranked = sorted(details, key=lambda detail: -detail.gain_mg_dl(metrics))
    with chart_style():
        is_known = all(isinstance(score, Score) or score.is_known for score in metrics.exact_scores or metrics.scores)
        figures = {"by_horizon": score_charts.by_horizon(metrics)} if is_known else {}
        if details:
            figures["by_patient"] = score_charts.by_patient(metrics, details)
            figures["grids"] = forecast_charts.error_grids(details)
            figures["days"] = forecast_charts.days(_examples(ranked))
        if metrics.alerts:
            figures["warnings"] = warning_charts.alerts_and_risks(metrics.alerts, metrics.risks)
        if metrics.learning_curves:
            figures["learning"] = score_charts.learning_curves(metrics)
        charts = {name: [data_url(panel, metrics.synthetic) for panel in panels] for name, panels in figures.items()}
    gains = {ALONE: metrics.gain_over_alone, STAYING_OUT: metrics.gain_over_staying_out}
    return TEMPLATES.get_template("run.html").render(
        metrics=metrics,
        title=f"{metrics.model}, run {run}",
        run=run,
        date=date.astimezone(UTC),
        synthetic=metrics.synthetic,
        verdict=verdict(metrics),
        verdict_note=verdict_note(metrics),
        answers=answers(metrics),
        gains={reference_words(metrics, row): own for row, own in gains.items() if own and row in metrics.scored},
        reference=REFERENCE_WORDS[metrics.reference],
        training_summary=training_summary(metrics),
        promotion_notice=promotion_notice(metrics),
        seen_before_notices=seen_before_notices(metrics),
        privacy_notice=privacy_notice(metrics),
        exact=metrics.privacy.mode != "dp" or bool(metrics.exact_scores),
        charts=charts,
        compared=compared_models(metrics),
        headline=headline_models(metrics),
        label=label,
        rmse_words=rmse_words,
        interval_words=interval_words,
        figure_or_dash=figure_or_dash,
        alert_header=ALERT_HEADER,
        alert_rows=alert_rows,
        patients=ranked,
        cleaning=_cleaning(details),
        horizons=SCORED_HORIZONS_MIN,
        horizon_titles=[f"{horizon} min" for horizon in SCORED_HORIZONS_MIN],
        headline_titles=[label(*each) for each in headline_models(metrics)],
        headline_horizon=HEADLINE_HORIZON_MIN,
        grid_horizons=GRID_HORIZONS_MIN,
        zones=ZONES,
        subgroups=SUBGROUPS,
        subgroup_scores=_by_subgroup(metrics.subgroups),
        config_yaml=config_yaml,
    )


def render_study(findings: Findings, config_yaml: str) -> str:
    with chart_style():
        charts = {about: data_url(figure, findings.synthetic) for about, figure in findings.charts().items()}
    return TEMPLATES.get_template("study.html").render(
        findings=findings,
        title=f"{findings.study} study",
        synthetic=findings.synthetic,
        verdict=findings.verdict(),
        charts=charts,
        config_yaml=config_yaml,
    )


def _by_subgroup(scores: Sequence[SubgroupScore]) -> dict[tuple[str, str, str], dict[int, SubgroupScore]]:
    rows: dict[tuple[str, str, str], dict[int, SubgroupScore]] = {}
    for score in scores:
        rows.setdefault((score.model, score.variant, score.subgroup), {})[score.horizon_min] = score
    return rows


def _examples(ranked: Sequence[PatientDetail]) -> dict[str, PatientDetail]:
    if len(ranked) == 1:
        return {"the only patient": ranked[0]}
    middle = {"median gain": ranked[len(ranked) // 2]} if len(ranked) > 2 else {}
    return {"best gain": ranked[0], **middle, "worst gain": ranked[-1]}


def _cleaning(details: Sequence[PatientDetail]) -> list[tuple[str, str, int, int]]:
    """Each action and reason, with the rows and the patients that it touched."""
    rows: Counter[tuple[str, str]] = Counter()
    patients: Counter[tuple[str, str]] = Counter()
    for detail in details:
        patients.update({(note.action, note.reason) for note in detail.timeline.notes})
        for note in detail.timeline.notes:
            rows[note.action, note.reason] += len(note.rows)
    return [(*key, count, patients[key]) for key, count in rows.most_common()]


def write_report(folder: Path, metrics: Metrics, details: Sequence[PatientDetail], run: str, date: datetime) -> None:
    page = render_report(metrics, (folder / "config.yaml").read_text("utf-8"), details, run, date)
    write_text(folder / "report.html", page)


def write_study(folder: Path, findings: Findings) -> None:
    remove(folder / "tables")
    for table in findings.tables():
        write_text(folder / "tables" / f"{'synthetic-' * findings.synthetic}{table.name}.csv", table.csv())
    write_text(folder / "report.html", render_study(findings, (folder / "config.yaml").read_text("utf-8")))
