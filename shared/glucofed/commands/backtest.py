"""`glucofed backtest`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from glucofed.commands.options import (
    Columns,
    DateOrder,
    IsCohort,
    ModelFolder,
    Overwrite,
    Paths,
    Patient,
    Timezone,
    Units,
    check_new_file,
    read_options,
)
from glucofed.errors import GlucofedError, NoUsablePatientError


def backtest(
    paths: Paths,
    model_folder: ModelFolder,
    out: Annotated[Path, Option(metavar="FILE.parquet", help="Where to write the forecasts.")],
    cohort: IsCohort = False,
    test_only: Annotated[bool, Option("--test-only", help="Use only the test part of each record.")] = False,
    overwrite: Overwrite = False,
    patient: Patient = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    units: Units = None,
    columns: Columns = None,
) -> None:
    """Score a model on past readings."""
    import pandas as pd

    import glucofed
    from glucofed.commands.reading import read, warn_of_left_out, warn_of_notes
    from glucofed.commands.summaries import print_mean_rmse
    from glucofed.commands.terminal import SYNTHETIC_NOTICE
    from glucofed.evaluation.predictions import write_predictions
    from glucofed.evaluation.scores import rmse_by_patient
    from glucofed.models.catalogue.persistence import Persistence
    from glucofed.settings import Settings

    check_new_file(out, overwrite)
    model = glucofed.load_model(model_folder)
    found = read(paths, cohort, patient, read_options(timezone, date_order, units, columns))

    tables: list[pd.DataFrame] = []
    errors = []
    for name, timeline in found.timelines.items():
        warn_of_notes(timeline)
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

    warn_of_left_out(found)
    print_mean_rmse(errors)
    print(f"\n{sum(map(len, tables)):,} forecasts for {len(tables)} patient{'s' * (len(tables) > 1)} are in {out}")
    if not test_only:
        print(
            "They cover the whole record. For a patient who helped train the model, only --test-only is a fair score."
        )
    if model.synthetic or any(timeline.synthetic for timeline in found.timelines.values()):
        print(SYNTHETIC_NOTICE)
