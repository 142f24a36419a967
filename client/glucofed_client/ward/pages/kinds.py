"""The names and units by which staff know each kind of record and detail."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from glucofed.errors import GlucofedError
from glucofed.physiology.habit import CARB_RATIO_RANGE_G_PER_U, SENSITIVITY_RANGE_MG_DL_PER_U
from glucofed.records.channels import INTAKES, PLAUSIBLE_RANGE, Channel
from glucofed.records.units import MG_DL_PER_MMOL_L, GlucoseUnit

ENTERED_BY_HAND = (
    Channel.BOLUS,
    Channel.LONG_INSULIN,
    Channel.CARBS,
    Channel.FINGERSTICK,
    Channel.KETONE,
    Channel.WEIGHT,
)
LEAST_INTAKE = 0.01
NUMBER = re.compile(r"\d{0,9}[.,]?\d{1,9}")


class DoubtError(GlucofedError):
    """The number may be right, and is taken once the user has ticked that it is."""

    def __init__(self, message: str, field: str) -> None:
        super().__init__(message)
        self.field = field


class Slip(NamedTuple):
    """Another unit in which staff may know a number."""

    unit: str
    # The numbers that are likelier to be in that unit, when they are typed without decimals and with them.
    whole: tuple[float, float]
    decimal: tuple[float, float] = (0, 0)
    # One of that unit in the field's own, where that is fixed.
    worth: float | None = None
    # Whether no device shows the field's own unit with decimals, so that there is nothing to ask.
    decimals_decide: bool = False


# By the ward's unit. A meter shows from 20 to 600 mg/dL in whole numbers, or from 1.1 to 33.3 mmol/L.
GLUCOSE_SLIPS = {
    GlucoseUnit.MG_DL: Slip("mmol/L", (0, 20), (0, 56), MG_DL_PER_MMOL_L, decimals_decide=True),
    GlucoseUnit.MMOL_L: Slip("mg/dL", (33.3, 1001), (33.3, 1001), 1 / MG_DL_PER_MMOL_L),
}
SENSITIVITY_SLIPS = {
    GlucoseUnit.MG_DL: Slip("mmol/L per U", (0, 10), (0, 28), MG_DL_PER_MMOL_L),
    GlucoseUnit.MMOL_L: Slip("mg/dL per U", (14, 501), (28, 501), 1 / MG_DL_PER_MMOL_L),
}
SLIPS = {
    Channel.CARBS: Slip("bread units or servings", (0, 0), (0, 10)),
    # A blood meter shows up to 8 mmol/L.
    Channel.KETONE: Slip("mg/dL, as on a urine strip", (8, 161), (8, 161)),
    Channel.WEIGHT: Slip("pounds", (200, 900), (200, 900), 0.45359237),
}
CARB_RATIO_SLIP = Slip("U per bread unit or serving", (0, 3), (0, 3))


class Kind(NamedTuple):
    name: str
    unit: str
    # In the stored unit, of which one shown unit is `scale`.
    bounds: tuple[float, float]
    slip: Slip | None = None
    scale: float = 1
    decimals: int = 2

    def show(self, stored: float) -> str:
        return f"{round(stored / self.scale, self.decimals):g}"

    def read(self, form: Mapping[str, str], field: str) -> float:
        """The value in the stored unit."""
        typed, (low, high) = form.get(field, "").strip(), (bound / self.scale for bound in self.bounds)
        value = float(typed.replace(",", ".")) if NUMBER.fullmatch(typed) else math.nan
        doubt, is_plausible = self._doubt(typed, value), low <= value <= high
        if doubt and self.slip and (not is_plausible or (self.slip.decimals_decide and not typed.isdecimal())):
            raise GlucofedError(doubt)
        if not is_plausible:
            steps = 10**self.decimals
            limits = f"{math.ceil(low * steps) / steps:g} to {math.floor(high * steps) / steps:g}"
            raise GlucofedError(f"{self.name} must be a number from {limits} {self.unit}.")
        if doubt and form.get(f"sure_{field}") != typed:
            raise DoubtError(f"{doubt} If {typed} {self.unit} is right, tick the box under it.", field)
        return value * self.scale

    def _doubt(self, typed: str, value: float) -> str | None:
        if self.slip is None:
            return None
        unit, whole, decimal, worth, _ = self.slip
        low, high = whole if typed.isdecimal() else decimal
        if not low < value < high:
            return None
        converted = f" That would be {self.show(value * worth * self.scale)} {self.unit}." if worth else ""
        return f"{self.name}: {typed} looks like {unit}, but this field takes {self.unit}.{converted}"


def kinds_in(unit: GlucoseUnit) -> dict[str, Kind]:
    """By the name of the column or detail."""
    glucose = (unit.in_mg_dl, int(unit is GlucoseUnit.MMOL_L))

    def kind(channel: Channel, name: str, shown_in: str) -> tuple[str, Kind]:
        low, high = PLAUSIBLE_RANGE[channel]
        bounds = (LEAST_INTAKE if channel in INTAKES else low, high)
        if shown_in is unit:
            return channel, Kind(name, shown_in, bounds, GLUCOSE_SLIPS[unit], *glucose)
        return channel, Kind(name, shown_in, bounds, SLIPS.get(channel))

    records = [
        kind(Channel.BOLUS, "Bolus", "U"),
        kind(Channel.LONG_INSULIN, "Long-acting insulin", "U"),
        kind(Channel.CARBS, "Carbs", "g"),
        kind(Channel.FINGERSTICK, "Finger stick", unit),
        kind(Channel.KETONE, "Ketones", "mmol/L"),
        kind(Channel.WEIGHT, "Weight", "kg"),
        kind(Channel.GLUCOSE, "Sensor reading", unit),
        kind(Channel.BASAL, "Basal rate", "U/h"),
    ]
    return dict(records) | {
        "insulin_sensitivity_mg_dl_per_u": Kind(
            "Correction factor", f"{unit} per U", SENSITIVITY_RANGE_MG_DL_PER_U, SENSITIVITY_SLIPS[unit], *glucose
        ),
        "carb_ratio_g_per_u": Kind("Carb ratio", "g per U", CARB_RATIO_RANGE_G_PER_U, CARB_RATIO_SLIP),
    }
