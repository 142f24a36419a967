"""`glucofed backtest`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from glucofed.commands.options import DateOrder, ModelFolder, Overwrite, Paths, Patient, Timezone, Units
from glucofed.errors import GlucofedError, NoUsablePatientError


def backtest(
    paths: Paths,
    model_folder: ModelFolder,
    out: Annotated[Path, Option(metavar="FILE.parquet", help="Where to write the forecasts.")],
    cohort: Annotated[bool, Option("--cohort", help="PATH is a cohort: backtest each patient.")] = False,
    test_only: Annotated[bool, Option("--test-only", help="Use only the last 20% of each record.")] = False,
    overwrite: Overwrite = False,
    patient: Patient = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    units: Units = None,
) -> None:
    """Score a model on past readings."""
    import pandas as pd

    import glucofed
    from glucofed.commands.summaries import print_mean_rmse, warn_of_notes
    from glucofed.commands.terminal import SYNTHETIC_NOTICE, warn
    from glucofed.evaluation.predictions import write_predictions
    from glucofed.evaluation.scores import rmse_by_patient
    from glucofed.models.catalogue.persistence import Persistence
    from glucofed.records.cohort import Cohort
    from glucofed.settings import Settings

    if out.is_dir() or (out.exists() and not overwrite):
        raise GlucofedError(
            f"{out} exists. Choose a new file name" + ("." if out.is_dir() else ", or give --overwrite.")
        )
    model = glucofed.load_model(model_folder)
    if cohort and patient is None:
        if len(paths) > 1:
            raise GlucofedError("--cohort takes one PATH: a folder of patients, or a table with a patient column.")
        found = glucofed.read_cohort(paths[0], timezone=timezone, date_order=date_order, units=units)
    else:
        timeline = glucofed.read_patient(*paths, patient=patient, timezone=timezone, date_order=date_order, units=units)
        warn_of_notes(timeline)
        found = Cohort({timeline.patient: timeline})

    tables: list[pd.DataFrame] = []
    errors = []
    for name, timeline in found.timelines.items():
        try:
            tables.append(glucofed.backtest(model, timeline, test_only=test_only))
        except GlucofedError as error:
            found.left_out[name] = str(error)
            continue
        unchanged = glucofed.backtest(Persistence(Settings(), {}, variant="local"), timeline, test_only=test_only)
        errors += [rmse_by_patient(unchanged), rmse_by_patient(tables[-1])]
    if not tables:
        raise NoUsablePatientError(found.left_out)
    write_predictions(tables, out)

    for name, reason in found.left_out.items():
        warn(f"Left out {name}: {reason}")
    print_mean_rmse(errors)
    print(f"\n{sum(map(len, tables)):,} forecasts for {len(tables)} patient{'s' * (len(tables) > 1)} are in {out}")
    if not test_only:
        print(
            "They cover the whole record. For a patient who helped train the model, only --test-only is a fair score."
        )
    if model.synthetic or any(timeline.synthetic for timeline in found.timelines.values()):
        print(SYNTHETIC_NOTICE)
