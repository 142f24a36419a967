"""`glucofed report`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Option

from glucofed.cli.options import DisplayUnits, Json, ModelFolder, Overwrite, Paths, Patient, with_read_options
from glucofed.errors import GlucofedError
from glucofed.records.options import ReadOptions
from glucofed.utils.files import check_new_file


@with_read_options()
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
    *,
    options: ReadOptions,
) -> None:
    """Write one patient's glucose report."""
    import glucofed
    from glucofed.cli.patients import read_one, warn_of_model, warn_of_notes
    from glucofed.utils.notices import RESEARCH_NOTICE, SYNTHETIC_NOTICE
    from glucofed.utils.terminal import printable, warn

    if out is not None:
        check_new_file(out, overwrite)
    elif not as_json:
        raise GlucofedError("Give --out FILE.html for the report, or --json for its figures.")
    if model := None if model_folder is None else glucofed.load_model(model_folder):
        warn_of_model(model)
    timeline = read_one(paths, patient, options)
    figures = glucofed.report(
        timeline,
        out,
        model=model,
        days=days,
        at=at,
        weight_kg=weight_kg,
        display_units=display_units or options.units,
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
