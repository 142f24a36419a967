"""`glucofed backtest`."""

from collections import defaultdict
from pathlib import Path
from typing import Annotated

from typer import Option

from glucofed.cli.options import IsCohort, ModelFolder, Overwrite, Paths, Patient, with_read_options
from glucofed.errors import GlucofedError, NoUsablePatientError
from glucofed.records.options import ReadOptions
from glucofed.utils.files import check_new_file


@with_read_options()
def backtest(
    paths: Paths,
    out: Annotated[Path, Option(metavar="FILE.parquet", help="Where to write the forecasts.")],
    model_folder: ModelFolder = None,
    cohort: IsCohort = False,
    test_only: Annotated[
        bool, Option("--test-only", help="Use only the test part, at the end of each record.")
    ] = False,
    refresh: Annotated[
        bool, Option("--refresh", help="Also score the model as `site serve` refreshes it, day by day.")
    ] = False,
    overwrite: Overwrite = False,
    patient: Patient = None,
    *,
    options: ReadOptions,
) -> None:
    """Score a model on past readings."""
    import glucofed
    from glucofed.cli.backtest_summary import BacktestSummary
    from glucofed.cli.patients import read, warn_of_model, warn_of_notes
    from glucofed.evaluation.predictions import predictions_table, write_predictions
    from glucofed.forecasting import REFRESHED, backtest_predictions
    from glucofed.records.overlap import copies
    from glucofed.utils.notices import STARTER_NOTICE, SYNTHETIC_NOTICE
    from glucofed.utils.progress import warn_of_left_out
    from glucofed.utils.terminal import warn

    check_new_file(out, overwrite)
    model = glucofed.load_model(model_folder)
    warn_of_model(model)
    found = read(paths, cohort, patient, options)
    found = found.without(copies(found.timelines))

    tables, summaries = [], defaultdict[str, BacktestSummary](BacktestSummary)
    for name, timeline in found.timelines.items():
        warn_of_notes(timeline)
        try:
            predictions = backtest_predictions(model, timeline, test_only, refresh)
        except GlucofedError as error:
            found.left_out[name] = str(error)
            continue
        for label, prediction in predictions.items():
            tables.append(predictions_table(prediction, label))
            summaries[label[1]].add(prediction, tables[-1])
    if not tables:
        raise NoUsablePatientError(found.left_out)
    write_predictions(tables, out)

    warn_of_left_out(found.left_out, warn)
    for variant, summary in summaries.items():
        if variant == REFRESHED:
            print("\nRefreshed daily. It learns from all earlier days, so do not compare it with a model fitted once.")
        summary.print()
    patients = len(tables) // len(summaries)
    print(f"\n{sum(map(len, tables)):,} forecasts for {patients} patient{'s' * (patients > 1)} are in {out}")
    if not test_only:
        print(
            "They cover the whole record. For a patient who helped train the model, only --test-only is a fair score."
        )
    if model_folder is None:
        print(STARTER_NOTICE)
    if model.synthetic or any(timeline.synthetic for timeline in found.timelines.values()):
        print(SYNTHETIC_NOTICE)
