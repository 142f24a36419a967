"""Glucose columns: their unit, and readings beyond what a sensor can measure."""

import re

import numpy as np

from glucofed.records.channels import SENSOR_RANGE_MG_DL, Channel, Flag
from glucofed.records.readers.extractor import Column, Extractor, Rows
from glucofed.records.tables.stamps import Stamps
from glucofed.records.units import GlucoseUnit
from glucofed.utils.arrays import Floats, Ints

UNIT_PATTERNS = {GlucoseUnit.MG_DL: r"mg[_/ ]?(?:per_)?dl", GlucoseUnit.MMOL_L: r"mmol(?:[_/ ]?(?:per_)?l)?"}
UNIT = f"(?:{'|'.join(UNIT_PATTERNS.values())})"
# A median below this must be in mmol/L, and one above it in mg/dL.
UNIT_BOUNDARY = 35

METER_RANGE_MG_DL = (20, 600)
LOW = r"lo|low|niedrig|bas|baj[oa]|bass[oa]|laag|l[åa]g|lav|< ?(?:39|40|2[.,]2+)"
HIGH = r"hi|high|hoch|haut|[ée]lev[ée]e?|alt[oa]|hoog|h[öøo][gjy]|> ?(?:40[01]|500|22[.,]2+|27[.,]8)"


def unit_in_title(column: Column) -> GlucoseUnit | None:
    return next((unit for unit, pattern in UNIT_PATTERNS.items() if re.search(pattern, column or "")), None)


def add_glucose(
    file: Extractor,
    channel: Channel,
    stamps: Stamps,
    column: Column,
    where: Rows = True,
    *,
    unit: GlucoseUnit | None = None,
    unit_column: Column = None,
    clipped_to_mg_dl: tuple[float, float] | None = None,
    flags: Ints | int = 0,
) -> None:
    """Add readings or finger sticks. The unit comes from the row, the column's title, the format or the values.

    `clipped_to_mg_dl` is for a device that writes its limit as a number where others write Low or High.
    """
    low, high = file.matches(column, LOW) & where, file.matches(column, HIGH) & where
    written = file.numbers(column, where & ~low & ~high)
    values, unstated = np.full(len(written), np.nan), np.isfinite(written)
    for stated, pattern in UNIT_PATTERNS.items():
        rows = file.matches(unit_column, pattern) & unstated
        values[rows], unstated = _in_mg_dl(file, column, written[rows], stated), unstated & ~rows
    values[unstated] = _in_mg_dl(file, column, written[unstated], unit_in_title(column) or unit)

    floor, ceiling = METER_RANGE_MG_DL if channel is Channel.FINGERSTICK else clipped_to_mg_dl or SENSOR_RANGE_MG_DL
    values[low], values[high] = floor, ceiling
    file.note("repaired", "Low or High was set to the device's limit", low | high)
    if clipped_to_mg_dl:
        low, high = values <= floor, values >= ceiling - 0.1
    file.add(channel, stamps, values, flags=flags | low * int(Flag.LOW) | high * int(Flag.HIGH))


def _in_mg_dl(file: Extractor, column: Column, values: Floats, stated: GlucoseUnit | None) -> Floats:
    if not (values > 0).any():
        return values
    median = np.median(values[values > 0])
    unit = GlucoseUnit.MMOL_L if median < UNIT_BOUNDARY else GlucoseUnit.MG_DL
    if (expected := stated or file.options.units) and unit not in (expected, file.options.units):
        raise file.error(
            f"'{column}' should be in {expected}, but its median of {median:g} looks like {unit}. "
            f"If it is, give --units {unit}."
        )
    if expected is None and abs(median - UNIT_BOUNDARY) < 5:
        raise file.error(f"'{column}' names no unit, and its median of {median:g} fits neither. Give --units.")
    file.units.add(unit)
    return values * unit.in_mg_dl
