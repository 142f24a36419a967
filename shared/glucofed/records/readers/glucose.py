"""Glucose columns: their unit, and readings beyond what a sensor can measure."""

import re

import numpy as np
import pandas as pd

from glucofed.records.channels import PLAUSIBLE_RANGE, SENSOR_RANGE_MG_DL, Channel, Flag
from glucofed.records.notes import are_stray
from glucofed.records.readers.extractor import Column, Extractor, Rows
from glucofed.records.tables.numbers import parse_numbers
from glucofed.records.tables.stamps import Stamps
from glucofed.records.units import GlucoseUnit
from glucofed.utils.arrays import Floats, Ints, Mask

UNIT_PATTERNS = {GlucoseUnit.MG_DL: r"mg[_/ ]?(?:per_)?d_?l", GlucoseUnit.MMOL_L: r"mmol(?:[_/ ]?(?:per_)?l)?"}
UNIT = f"(?:{'|'.join(UNIT_PATTERNS.values())})"
# A median below this must be in mmol/L, and one above it in mg/dL.
UNIT_BOUNDARY = 35

METER_RANGE_MG_DL = (20, 600)
CODED_RANGE_MG_DL = (39, 401)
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
    beyond: tuple[str, str] = (LOW, HIGH),
    flags: Ints | int = 0,
) -> None:
    """Add readings or finger sticks. The unit comes from the cell, the row, the title, the format or the values.

    `clipped_to_mg_dl` is for a device that writes its limit as a number where others write Low or High, and `beyond`
    for one that has other words or codes for them.
    """
    if column is None or not np.any(where):
        return
    low, high = (file.matches(column, pattern) & where for pattern in beyond)
    written = file.numbers(column, where & ~low & ~high, UNIT, of_doses=False)
    values, unstated = file.nothing, np.isfinite(written)
    convert = _pricked_mg_dl if channel is Channel.FINGERSTICK else _sensed_mg_dl
    for states_unit, before in ((column, ".*"), (unit_column, "")):
        for stated, pattern in UNIT_PATTERNS.items():
            if (rows := file.matches(states_unit, before + pattern) & unstated).any():
                values[rows], unstated = convert(file, column, written, rows, stated), unstated & ~rows
    if unstated.any():
        values[unstated] = convert(file, column, written, unstated, unit_in_title(column) or unit)

    floor, ceiling = METER_RANGE_MG_DL if channel is Channel.FINGERSTICK else clipped_to_mg_dl or SENSOR_RANGE_MG_DL
    values[low], values[high] = floor, ceiling
    file.note("repaired", "Low or High was set to the device's limit", low | high)
    if clipped_to_mg_dl:
        low, high = values <= floor, values >= ceiling - 0.1
    file.add(channel, stamps, values, flags=flags | low * int(Flag.LOW) | high * int(Flag.HIGH))


def add_coded_readings(
    file: Extractor,
    stamps: Stamps,
    column: Column,
    where: Rows = True,
    *,
    capped: Rows = False,
    unit: GlucoseUnit | None = GlucoseUnit.MG_DL,
    unit_column: Column = None,
) -> None:
    """Readings in Dexcom's code, as apps pass it on: 39 is Low, 401 is High, and smaller values are errors.

    xDrip+ caps its readings at 400. `capped` marks its rows, and a plateau at that value shows it too.
    """
    codes, cells = file.distinct(column)
    written = np.where(where, parse_numbers(pd.Series(cells), file.table.commas_are_decimal)[codes], np.nan)
    is_small = written < CODED_RANGE_MG_DL[0]
    # Codes are whole numbers. A file in mmol/L is left to the check of its unit.
    if (written[is_small] % 1 != 0).sum() > np.isfinite(written).sum() / 2 or file.options.units is GlucoseUnit.MMOL_L:
        is_small &= np.isfinite(written).sum() > 2 * is_small.sum()
    is_code = is_small & ~file.matches(unit_column, UNIT_PATTERNS[GlucoseUnit.MMOL_L])
    file.note("dropped", f"a value under {CODED_RANGE_MG_DL[0]} is an error code, not glucose", is_code)
    at_cap = written == SENSOR_RANGE_MG_DL[1]
    has_plateau = (at_cap[1:] & at_cap[:-1]).any() and not (written > SENSOR_RANGE_MG_DL[1]).any()
    add_glucose(
        file,
        Channel.GLUCOSE,
        stamps,
        column,
        where & ~is_code,
        unit=unit,
        unit_column=unit_column,
        clipped_to_mg_dl=CODED_RANGE_MG_DL,
        flags=(at_cap & (capped | has_plateau)) * int(Flag.HIGH),
    )


def _sensed_mg_dl(file: Extractor, column: str, written: Floats, rows: Mask, stated: GlucoseUnit | None) -> Floats:
    values = written[rows]
    if not (values > 0).any():
        return values
    median = np.median(values[values > 0])
    unit = GlucoseUnit.MMOL_L if median < UNIT_BOUNDARY else GlucoseUnit.MG_DL
    expected = stated or file.options.units
    is_contradicted = expected and unit not in (expected, file.options.units)
    if not is_contradicted and (expected or abs(median - UNIT_BOUNDARY) >= 5):
        file.units.add(unit)
        return values * unit.in_mg_dl
    if are_stray(rows.sum(), np.isfinite(written).sum()):
        file.note("dropped", "the value does not fit its unit", rows)
        return np.full(len(values), np.nan)
    if is_contradicted:
        raise file.error(
            f"'{column}' should be in {expected}, but its median of {median:g} looks like {unit}. "
            f"If it is, give --units {unit}."
        )
    raise file.error(f"'{column}' names no unit, and its median of {median:g} fits neither. Give --units.")


def _pricked_mg_dl(file: Extractor, column: str, written: Floats, rows: Mask, stated: GlucoseUnit | None) -> Floats:
    """Finger sticks are few, and often extreme. Each is judged by itself, and none refuses the file."""
    is_mg_dl = rows & (written >= UNIT_BOUNDARY)
    has_one_decimal = (written % 1 != 0) & (written.round(1) == written)
    is_mmol_l = (written < PLAUSIBLE_RANGE[Channel.FINGERSTICK][0]) | has_one_decimal
    is_mmol_l &= (
        rows & (written > 0) & (written < (METER_RANGE_MG_DL[0] if stated is GlucoseUnit.MG_DL else UNIT_BOUNDARY))
    )
    certain = {GlucoseUnit.MG_DL: is_mg_dl, GlucoseUnit.MMOL_L: is_mmol_l}
    expected = stated or file.options.units or (next(iter(file.units)) if len(file.units) == 1 else None)
    unit = expected
    if is_mg_dl.sum() != is_mmol_l.sum():
        unit = GlucoseUnit.MG_DL if is_mg_dl.sum() > is_mmol_l.sum() else GlucoseUnit.MMOL_L
    unclear = rows & (is_mg_dl | is_mmol_l) & ~certain[unit] if unit else rows
    if stated and unit is not stated:
        # Some apps label every value with the unit that they display. One that fits either unit is then in doubt.
        unclear = rows & ~certain[unit or stated]
        file.note("repaired", f"a finger stick labelled {stated} can only be in {unit}", rows & ~unclear)
    file.note("dropped", "the unit of a finger stick is unclear", unclear)
    if unit and unit is (stated or unit):
        file.units.add(unit)
    return np.where(unclear, np.nan, written * (unit or GlucoseUnit.MG_DL).in_mg_dl)[rows]
