"""`glucofed forecast`."""

import json
from math import isnan
from textwrap import fill
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from glucofed.cli.options import Json, ModelFolder, Paths, Patient, with_read_options
from glucofed.records.options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd

    from glucofed.forecasting import Forecast
    from glucofed.records.units import GlucoseUnit


@with_read_options()
def forecast(
    paths: Paths,
    model_folder: ModelFolder = None,
    at: Annotated[str | None, Option(metavar="TIME", help="Forecast from this time, such as 2024-03-31T14:05.")] = None,
    insulin_sensitivity_mg_dl_per_u: Annotated[
        float | None, Option(metavar="N", help="For the path if nothing is done. Estimated if left out.")
    ] = None,
    carb_ratio_g_per_u: Annotated[float | None, Option(metavar="N", help="The same.")] = None,
    as_json: Json = False,
    patient: Patient = None,
    *,
    options: ReadOptions,
) -> None:
    """Forecast one patient's next three hours."""
    import glucofed
    from glucofed.cli.patients import read_one, warn_of_model, warn_of_notes
    from glucofed.clinical.needs import is_low_expected
    from glucofed.records.channels import HIGH_MG_DL, LOW_MG_DL
    from glucofed.reports.phrases import night_risk_words, show_probability
    from glucofed.utils.notices import RESEARCH_NOTICE, STARTER_NOTICE, SYNTHETIC_NOTICE, TREATED_NOTICE
    from glucofed.utils.terminal import print_table, printable

    model = glucofed.load_model(model_folder)
    warn_of_model(model)
    timeline = read_one(paths, patient, options)
    result = glucofed.forecast(
        model,
        timeline,
        at=at,
        insulin_sensitivity_mg_dl_per_u=insulin_sensitivity_mg_dl_per_u,
        carb_ratio_g_per_u=carb_ratio_g_per_u,
    )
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
            "forecast": _records(result.path),
            "risk": _records(result.risk),
            "night_low_risk": result.night_low_risk,
            "insulin_on_board_u": result.insulin_on_board_u,
            "carbs_on_board_g": result.carbs_on_board_g,
            "if_nothing_is_done": _records(result.if_nothing_is_done),
            "unusual_insulin": result.unusual_insulin,
        }
        print(json.dumps(fields, indent=2))
        return

    unit = timeline.unit
    now = f"{unit.show(result.current_mg_dl)} {unit}{', which is low' * (result.current_mg_dl < LOW_MG_DL)}"
    print(f"{printable(timeline.patient)} at {result.origin}: {now}")
    print(f"Forecast by the {'starter' if model_folder is None else f'{model.variant} {model.name}'} model\n")
    _print_paths(result, unit)
    if model.tails is not None:
        print()
        risks = [[f"{within:3.0f} min", *map(show_probability, risks)] for within, *risks in result.risk.to_numpy()]
        print_table(["Risk within", f"Under {unit.show(LOW_MG_DL)}", f"Over {unit.show(HIGH_MG_DL)}"], risks)
    if result.night_low_risk is not None:
        lowest_mg_dl = min(result.current_mg_dl, result.path.glucose_mg_dl.min())
        has_low = is_low_expected(lowest_mg_dl, result.risk.under_70.tolist())
        words = night_risk_words(result.night_low_risk, result.unusual_insulin, has_low)
        print(f"\nThe risk of a low within 7 hours: {words.level.lower()}, {words.chance}.")
    print(f"\n{fill(TREATED_NOTICE, 120)}\n{RESEARCH_NOTICE}")
    if model_folder is None:
        print(STARTER_NOTICE)
    if synthetic:
        print(SYNTHETIC_NOTICE)


def _records(table: "pd.DataFrame | None") -> Any:
    return None if table is None else json.loads(table.to_json(orient="records"))


def _print_paths(result: "Forecast", unit: "GlucoseUnit") -> None:
    from glucofed.reports.phrases import SHOWN_HORIZONS_MIN, show_untreated
    from glucofed.utils.terminal import print_table

    is_shown, rows = result.path.horizon_min.isin(SHOWN_HORIZONS_MIN).to_numpy(), []
    for horizon_min, glucose, lower, upper in result.path[is_shown].to_numpy():
        bounds = "-" if isnan(lower) else f"{unit.show(lower)} to {unit.show(upper)}"
        rows.append([f"{horizon_min:3.0f} min", unit.show(glucose), bounds])
    print_table(["Ahead", unit, "90% interval"], rows)
    if untreated := result.untreated:
        print()
        path = zip(rows, untreated.glucose_mg_dl[is_shown], strict=True)
        print_table(["Ahead", "If nothing is done"], [[row[0], show_untreated(glucose, unit)] for row, glucose in path])
        carbs = "" if untreated.carbs_on_board_g is None else f", and {untreated.carbs_on_board_g:.0f} g of carbs"
        print(f"\nOn board: {untreated.insulin_on_board_u:.1f} U of insulin{carbs}.")
    if result.unusual_insulin:
        print("Unusual insulin: this is far more than usual, so the forecast and its risks may be far too hopeful.")
