"""A patient's report: one file that opens offline."""

from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from glucofed.clinical.exploration import ACTS_FOR_S, isolated, spectrum
from glucofed.clinical.review import ReportScope, Review, review
from glucofed.models.base import Forecaster
from glucofed.models.storage import load_model
from glucofed.records.options import find_unit
from glucofed.records.timeline import Timeline
from glucofed.records.units import GlucoseUnit
from glucofed.reports import patient_charts as charts
from glucofed.reports.course_charts import course
from glucofed.reports.figure import chart_style, data_url
from glucofed.reports.rendering import TEMPLATES
from glucofed.utils.files import PathLike, check_new_file, write_text


def report(
    timeline: Timeline,
    out: PathLike | None = None,
    *,
    model: Forecaster | None = None,
    days: float | None = None,
    at: datetime | str | None = None,
    weight_kg: float | None = None,
    display_units: str | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Work out the figures of a patient's report, and write it as an HTML page if asked.

    Args:
        timeline: The patient's records, from `read_patient` or `read_cohort`.
        out: The HTML file to write. Without one, nothing is written.
        model: The model that makes the report's forecast. By default it is the starter model.
        days: The length of the period to report on. By default it is the whole record.
        at: The end of that period, as "2024-03-31T14:05". By default it is the last reading.
        weight_kg: The patient's weight, for the severity scale. By default it is the one on record.
        display_units: "mg/dL" or "mmol/L", for the page. By default it is the unit of the patient's files.
        overwrite: Whether to replace an existing file at `out`.

    Returns:
        What `glucofed report --json` prints, with glucose always in mg/dL.
    """
    scope = ReportScope.checked({"at": at, "days": days, "weight_kg": weight_kg})
    unit = find_unit(display_units) or timeline.unit
    if out is not None:
        check_new_file(Path(out), overwrite)
    found = review(model or load_model(), model is None, timeline, scope)
    if out is not None:
        write_text(Path(out), TEMPLATES.get_template("patient.html").render(report_content(found, unit)))
    return found.figures()


def report_content(found: Review, unit: GlucoseUnit) -> dict[str, Any]:
    """What the template `patient.html` needs. It also shows a `label`, if given one."""
    period, synthetic = found.period, found.period.synthetic
    drawings = {
        "profile": partial(charts.profile, found.glycaemia, unit),
        "daily": partial(charts.daily, period, unit),
        "course": partial(course, period, found.situation, unit),
    }
    if waves := spectrum(period):
        drawings["periodicity"] = partial(charts.periodicity, *waves, unit)
    responses = {"After a meal alone": found.exploration.meals, "After a dose alone": found.exploration.doses}
    with chart_style():
        response_charts = {
            title: data_url(charts.response(isolated(period, channel), title, unit), synthetic)
            for channel, (title, rows) in zip(ACTS_FOR_S, responses.items(), strict=True)
            if rows and rows[-1].events
        }
    return {
        "title": period.patient,
        "synthetic": synthetic,
        "review": found,
        "unit": unit,
        "pictures": {name: charts.picture(draw, synthetic) for name, draw in drawings.items()},
        "response_charts": response_charts,
    }
