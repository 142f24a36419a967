"""The report of a run or a study: a page that opens offline, with its tables and figures as files beside it."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from matplotlib.figure import Figure

from glucofed.evaluation.scores import HEADLINE_HORIZON_MIN, Score
from glucofed.metrics import Metrics
from glucofed.reports import forecast_charts, group_charts, score_charts, warning_charts
from glucofed.reports.detail import PatientDetail
from glucofed.reports.figure import chart_style
from glucofed.reports.findings import Findings, ResultTable, left_out_table
from glucofed.reports.folder import PAGE, write_figures, write_tables
from glucofed.reports.group_words import missing_groups
from glucofed.reports.rendering import TEMPLATES
from glucofed.reports.run_tables import group_measures, is_exact, run_tables
from glucofed.reports.training import held_out_notice, promotion_notice, seen_before_notices, training_summary
from glucofed.reports.verdict import REFERENCE_WORDS, answers, personal_word, privacy_notice, verdict, verdict_note
from glucofed.utils.files import write_text


def write_report(folder: Path, metrics: Metrics, details: Sequence[PatientDetail], run: str, date: datetime) -> None:
    """Beside the folder's config.yaml. Without `details`, it shows only what follows from the sites' sums."""
    ranked = sorted(details, key=lambda detail: -detail.gain_mg_dl(metrics))
    tables = run_tables(metrics, ranked)
    write_tables(folder, tables.values(), metrics.synthetic)
    with chart_style():
        charts = _charts(metrics, ranked)
        figures = {name: figure for panels in charts.values() for name, figure in panels.items()}
        urls = write_figures(folder, figures, metrics.synthetic)
    page = TEMPLATES.get_template("run.html").render(
        metrics=metrics,
        title=f"{metrics.model}, {'validation' if metrics.is_validation else 'run'} {run}",
        run=run,
        date=date.astimezone(UTC),
        synthetic=metrics.synthetic,
        verdict=verdict(metrics),
        verdict_note=verdict_note(metrics),
        answers=answers(metrics),
        reference=REFERENCE_WORDS[metrics.reference],
        personal=personal_word(metrics),
        training_summary=training_summary(metrics),
        promotion_notice=promotion_notice(metrics),
        held_out_notice=held_out_notice(metrics),
        seen_before_notices=seen_before_notices(metrics),
        privacy_notice=privacy_notice(metrics),
        missing_groups=missing_groups(metrics, not is_exact(metrics)),
        exact=is_exact(metrics),
        has_patients=bool(details),
        tables=tables,
        charts={chart: [urls[name] for name in panels] for chart, panels in charts.items()},
        headline_horizon=HEADLINE_HORIZON_MIN,
        config_yaml=(folder / "config.yaml").read_text("utf-8"),
    )
    write_text(folder / PAGE, page)


def write_study(folder: Path, findings: Findings) -> None:
    """Beside the folder's config.yaml."""
    caption = "These tasks failed, and the models that needed them are missing below"
    failed = ResultTable("failed", caption, ["Task", "Cause"], list(findings.failed.items()), text_columns=2)
    tables, left_out = findings.tables(), left_out_table("study", findings.left_out)
    write_tables(folder, [*tables, *(table for table in (failed, left_out) if table.rows)], findings.synthetic)
    with chart_style():
        charts = findings.charts()
        names = [f"{findings.study}-{number}" if number > 1 else findings.study for number in range(1, len(charts) + 1)]
        urls = write_figures(folder, dict(zip(names, charts.values(), strict=True)), findings.synthetic)
    page = TEMPLATES.get_template("study.html").render(
        findings=findings,
        title=f"{findings.study} study",
        synthetic=findings.synthetic,
        verdict=findings.verdict(),
        tables=tables,
        failed=failed,
        left_out=left_out,
        charts=dict(zip(charts, urls.values(), strict=True)),
        config_yaml=(folder / "config.yaml").read_text("utf-8"),
    )
    write_text(folder / PAGE, page)


def _charts(metrics: Metrics, ranked: Sequence[PatientDetail]) -> dict[str, dict[str, Figure]]:
    """Each chart's panels, by the names of their files."""
    charts = {}
    if all(isinstance(score, Score) or score.is_known for score in metrics.exact_scores or metrics.scores):
        charts["by_horizon"] = score_charts.by_horizon(metrics)
    if len(metrics.groups) > 1:
        measures = {f"forest-{name}": measure for name, measure in group_measures(metrics).items()}
        charts["forest"] = group_charts.forests(metrics, measures)
    if ranked:
        charts["by_patient"] = score_charts.by_patient(metrics, ranked)
        charts["grids"] = forecast_charts.error_grids(ranked)
        charts["days"] = forecast_charts.days(_examples(ranked))
    if metrics.alerts:
        charts["warnings"] = warning_charts.alerts_and_risks(metrics.alerts, metrics.risks)
    if metrics.learning_curves:
        charts["learning"] = score_charts.learning_curves(metrics)
    return charts


def _examples(ranked: Sequence[PatientDetail]) -> dict[str, PatientDetail]:
    if len(ranked) == 1:
        return {"only patient": ranked[0]}
    middle = {"median gain": ranked[len(ranked) // 2]} if len(ranked) > 2 else {}
    return {"best gain": ranked[0], **middle, "worst gain": ranked[-1]}
