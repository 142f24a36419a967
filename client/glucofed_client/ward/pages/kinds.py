"""The names and units by which staff know each kind of record and detail."""

import math
import re
from typing import NamedTuple

from glucofed.errors import GlucofedError
from glucofed.physiology.habit import CARB_RATIO_RANGE_G_PER_U, SENSITIVITY_RANGE_MG_DL_PER_U
from glucofed.records.channels import INTAKES, PLAUSIBLE_RANGE, Channel
from glucofed.records.units import GlucoseUnit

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


class Kind(NamedTuple):
    name: str
    unit: str
    # In the stored unit, of which one shown unit is `scale`.
    bounds: tuple[float, float]
    scale: float = 1
    decimals: int = 2

    def show(self, stored: float) -> str:
        return f"{round(stored / self.scale, self.decimals):g}"

    def read(self, typed: str) -> float:
        """The value in the stored unit."""
        low, high = (bound / self.scale for bound in self.bounds)
        value = float(typed.replace(",", ".")) if NUMBER.fullmatch(typed.strip()) else math.nan
        if not low <= value <= high:
            steps = 10**self.decimals
            limits = f"{math.ceil(low * steps) / steps:g} to {math.floor(high * steps) / steps:g}"
            raise GlucofedError(f"{self.name} must be a number from {limits} {self.unit}.")
        return value * self.scale


def kinds_in(unit: GlucoseUnit) -> dict[str, Kind]:
    """By the name of the column or detail."""
    glucose = (unit.in_mg_dl, int(unit is GlucoseUnit.MMOL_L))

    def kind(channel: Channel, name: str, shown_in: str) -> tuple[str, Kind]:
        low, high = PLAUSIBLE_RANGE[channel]
        bounds = (LEAST_INTAKE if channel in INTAKES else low, high)
        return channel, Kind(name, shown_in, bounds, *glucose) if shown_in is unit else Kind(name, shown_in, bounds)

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
            "Correction factor", f"{unit} per U", SENSITIVITY_RANGE_MG_DL_PER_U, *glucose
        ),
        "carb_ratio_g_per_u": Kind("Carb ratio", "g per U", CARB_RATIO_RANGE_G_PER_U),
    }
