"""`glucofed forecast`."""

import json
from typing import Annotated

from typer import Option

from glucofed.cli.options import (
    Columns,
    DateOrder,
    Json,
    ModelFolder,
    Paths,
    Patient,
    Timezone,
    Units,
    read_options,
)


def forecast(
    paths: Paths,
    model_folder: ModelFolder = None,
    at: Annotated[str | None, Option(metavar="TIME", help="Forecast from this time, such as 2024-03-31T14:05.")] = None,
    as_json: Json = False,
    patient: Patient = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    units: Units = None,
    columns: Columns = None,
) -> None:
    """Forecast one patient's next three hours."""
    import glucofed
    from glucofed.cli.patients import warn_of_model, warn_of_notes
    from glucofed.records.channels import HIGH_MG_DL, LOW_MG_DL
    from glucofed.reports.phrases import SHOWN_HORIZONS_MIN, show_probability
    from glucofed.utils.notices import RESEARCH_NOTICE, STARTER_NOTICE, SYNTHETIC_NOTICE
    from glucofed.utils.terminal import print_table, printable

    model = glucofed.load_model(model_folder)
    warn_of_model(model)
    timeline = glucofed.read_patient(*paths, patient=patient, **read_options(timezone, date_order, units, columns))
    result = glucofed.forecast(model, timeline, at=at)
    warn_of_notes(timeline)
    synthetic = model.synthetic or timeline.synthetic
    if as_json:
        fields = {
            "patient": timeline.patient,
            "model": model.name,
            "variant": model.variant,
            "synthetic": synthetic,
            "origin": result.origin.isoformat(),
            "current_mg_dl": result.current_mg_dl,
            "forecast": json.loads(result.path.to_json(orient="records")),
            "risk": json.loads(result.risk.to_json(orient="records")),
        }
        print(json.dumps(fields, indent=2))
        return

    unit = timeline.unit
    now = f"{unit.show(result.current_mg_dl)} {unit}{', which is low' * (result.current_mg_dl < LOW_MG_DL)}"
    print(f"{printable(timeline.patient)} at {result.origin}: {now}")
    print(f"Forecast by the {'starter' if model_folder is None else f'{model.variant} {model.name}'} model\n")
    rows = []
    for horizon_min, glucose, lower, upper in result.path[result.path.horizon_min.isin(SHOWN_HORIZONS_MIN)].to_numpy():
        bounds = "-" if model.tails is None else f"{unit.show(lower)} to {unit.show(upper)}"
        rows.append([f"{horizon_min:3.0f} min", unit.show(glucose), bounds])
    print_table(["Ahead", unit, "90% interval"], rows)
    if model.tails is not None:
        print()
        risks = [[f"{within:3.0f} min", *map(show_probability, risks)] for within, *risks in result.risk.to_numpy()]
        print_table(["Risk within", f"Under {unit.show(LOW_MG_DL)}", f"Over {unit.show(HIGH_MG_DL)}"], risks)
    print(f"\n{RESEARCH_NOTICE}")
    if model_folder is None:
        print(STARTER_NOTICE)
    if synthetic:
        print(SYNTHETIC_NOTICE)
