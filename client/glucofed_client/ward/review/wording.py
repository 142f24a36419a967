"""The review's groups and figures, as its pages put them."""

from glucofed.clinical.triage import Triage
from glucofed.records.channels import HIGH_MG_DL, LOW_MG_DL, VERY_HIGH_MG_DL, VERY_LOW_MG_DL
from glucofed.records.units import GlucoseUnit

GROUP_NAMES = {
    "very_low": "Very low",
    "low": "Low",
    "very_high": "Very high",
    "high": "High",
    "falling_range": "Falling time in range",
    "little_wear": "Little sensor wear",
    "meeting_targets": "Meeting targets",
}


def rules(unit: GlucoseUnit) -> dict[str, str]:
    """Each has a place for its limit."""
    return {
        "very_low": f"Under {unit.show(VERY_LOW_MG_DL)} {unit} for over {{:g}}% of the time",
        "low": f"Under {unit.show(LOW_MG_DL)} {unit} for over {{:g}}% of the time",
        "very_high": f"Over {unit.show(VERY_HIGH_MG_DL)} {unit} for over {{:g}}% of the time",
        "high": f"Over {unit.show(HIGH_MG_DL)} {unit} for over {{:g}}% of the time",
        "falling_range": "Time in range fell by over {:g} points since the period before",
        "little_wear": "The sensor was worn for under {:g}% of the time",
    }


def cells(triage: Triage, unit: GlucoseUnit) -> str:
    """A row's figures as HTML, each with its change. A template would be slow over a large ward."""
    found = []
    for column, name in enumerate(triage.figures._fields):
        scale, decimals, sign = (
            (unit.in_mg_dl, int(unit is GlucoseUnit.MMOL_L), "") if name == "mean_mg_dl" else (1, 1, "%")
        )
        change = ""
        if triage.change:
            step = round(triage.change[column] / scale, decimals)
            change = f"<small>{'+' if step > 0 else '&minus;' if step < 0 else '±'}{abs(step):.{decimals}f}</small>"
        found.append(f"<td>{triage.figures[column] / scale:.{decimals}f}{sign}{change}</td>")
    return "".join(found)
