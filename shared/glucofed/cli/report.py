"""`glucofed report`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Option

from glucofed.cli.options import (
    Columns,
    DateOrder,
    DisplayUnits,
    Json,
    ModelFolder,
    OnePatient,
    Overwrite,
    Paths,
    Patient,
    Timezone,
    Units,
    read_options,
)
from glucofed.errors import GlucofedError
from glucofed.utils.files import check_new_file


def report(
    paths: Paths,
    out: Annotated[Path | None, Option(metavar="FILE.html", help="Where to write the report.")] = None,
    as_json: Json = False,
    model_folder: ModelFolder = None,
    days: Annotated[
        float | None, Option(metavar="N", help="Cover only the last N days. Default: the whole record.")
    ] = None,
    at: Annotated[
        str | None, Option(metavar="TIME", help="End the report at this time, such as 2024-03-31T14:05.")
    ] = None,
    weight_kg: Annotated[
        float | None,
        Option(metavar="KG", help="The patient's weight, for the severity score. Default: the recorded weight."),
    ] = None,
    display_units: DisplayUnits = None,
    overwrite: Overwrite = False,
    patient: Patient = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    units: Units = None,
    columns: Columns = None,
    one_patient: OnePatient = False,
) -> None:
    """Write one patient's glucose report."""
    import glucofed
    from glucofed.cli.patients import warn_of_model, warn_of_notes
    from glucofed.utils.notices import RESEARCH_NOTICE, SYNTHETIC_NOTICE
    from glucofed.utils.terminal import printable, warn

    if out is not None:
        check_new_file(out, overwrite)
    elif not as_json:
        raise GlucofedError("Give --out FILE.html for the report, or --json for its figures.")
    if model := None if model_folder is None else glucofed.load_model(model_folder):
        warn_of_model(model)
    timeline = glucofed.read_patient(
        *paths, patient=patient, **read_options(timezone, date_order, units, columns, one_patient)
    )
    figures = glucofed.report(
        timeline,
        out,
        model=model,
        days=days,
        at=at,
        weight_kg=weight_kg,
        display_units=display_units or units,
        overwrite=overwrite,
    )
    warn_of_notes(timeline)
    if figures["thin_data"]:
        warn(figures["thin_data"])
    if as_json:
        print(json.dumps(figures, indent=2))
        return
    print(printable(f"The report on {timeline.patient} is in {out}"), RESEARCH_NOTICE, sep="\n")
    if figures["synthetic"]:
        print(SYNTHETIC_NOTICE)
