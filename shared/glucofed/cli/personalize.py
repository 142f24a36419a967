"""`glucofed personalize`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from glucofed.cli.options import ModelFolder, Overwrite, Paths, Patient, with_read_options
from glucofed.records.options import ReadOptions


@with_read_options()
def personalize(
    paths: Paths,
    out: Annotated[Path, Option(metavar="DIR", help="Where to write the personal model.")],
    model_folder: ModelFolder = None,
    seed: Annotated[int, Option(help="The random seed for fine-tuning.")] = 0,
    overwrite: Overwrite = False,
    patient: Patient = None,
    *,
    options: ReadOptions,
) -> None:
    """Adapt a global model to one patient."""
    import glucofed
    from glucofed.cli.patients import read_one, warn_of_model, warn_of_notes
    from glucofed.cli.summaries import print_mean_rmse
    from glucofed.evaluation.predictions import predictions_table
    from glucofed.evaluation.scores import rmse_by_patient
    from glucofed.features.split import split_in_time
    from glucofed.models.prediction import predict
    from glucofed.models.storage import check_destination
    from glucofed.personalization.adapt import adapt
    from glucofed.utils.notices import STARTER_NOTICE, SYNTHETIC_NOTICE

    check_destination(out, overwrite)
    model = glucofed.load_model(model_folder)
    if model.variant != "global":
        raise glucofed.GlucofedError(f"{model_folder} is already one patient's model. Start from a run's model/.")
    timeline = read_one(paths, patient, options)
    split = split_in_time(timeline)
    warn_of_notes(timeline)
    personal = adapt(model, split.training_data, seed)
    warn_of_model(personal.model)
    glucofed.save_model(personal.model, out, overwrite=overwrite)

    print("On the test part at the end of the record, which the personal model did not learn from:")
    tables = (predictions_table(predict(each, split.test)) for each in (model, personal.model))
    print_mean_rmse(list(map(rmse_by_patient, tables)), timeline.unit)
    if personal.fell_back:
        print("\nAdapting did not help on validation data, so the global weights were kept.")
    print(f"\nThe personal model, with this patient's own intervals, is in {out}")
    if model_folder is None:
        print(STARTER_NOTICE)
    if personal.model.synthetic:
        print(SYNTHETIC_NOTICE)
