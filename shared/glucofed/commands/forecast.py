"""`glucofed forecast`."""

import json
from typing import Annotated

from typer import Option

from glucofed.commands.options import (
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

SHOWN_HORIZONS_MIN = (15, 30, 45, 60, 90, 120, 150, 180)


def forecast(
    paths: Paths,
    model_folder: ModelFolder,
    at: Annotated[str | None, Option(metavar="TIME", help="Forecast from this time, as 2024-03-31T14:05.")] = None,
    as_json: Json = False,
    patient: Patient = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    units: Units = None,
    columns: Columns = None,
) -> None:
    """Forecast one patient's next three hours."""
    import glucofed
    from glucofed.commands.reading import warn_of_notes
    from glucofed.commands.terminal import SYNTHETIC_NOTICE, print_table, printable
    from glucofed.records.units import MG_DL_PER_MMOL_L

    model = glucofed.load_model(model_folder)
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
        }
        print(json.dumps(fields, indent=2))
        return

    print(f"{printable(timeline.patient)} at {result.origin}: {result.current_mg_dl:.0f} mg/dL")
    print(f"Forecast by the {model.variant} {model.name} model\n")
    rows = []
    for horizon_min, glucose, lower, upper in result.path[result.path.horizon_min.isin(SHOWN_HORIZONS_MIN)].to_numpy():
        bounds = "-" if model.interval_mg_dl is None else f"{lower:.0f} to {upper:.0f}"
        rows.append([f"{horizon_min:3.0f} min", f"{glucose:.0f}", bounds, f"{glucose / MG_DL_PER_MMOL_L:.1f}"])
    print_table(["Ahead", "mg/dL", "90% interval", "mmol/L"], rows)
    print("\nResearch software, never dosing advice.")
    if synthetic:
        print(SYNTHETIC_NOTICE)
