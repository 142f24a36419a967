"""T1D-UOM (Alsuhaymi et al. 2025): a table for each person and kind of record."""

import re

import numpy as np

from glucofed.records.channels import Channel
from glucofed.records.options import DateOrder
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import add_glucose
from glucofed.records.tables.stamps import Stamps
from glucofed.records.units import GlucoseUnit

ACTIVITY_COLUMNS = {Channel.STEPS: "step_count", Channel.CALORIES: "active_kcal", Channel.DISTANCE: "distance_m"}


def _glucose(file: Extractor, stamps: Stamps) -> None:
    add_glucose(file, Channel.GLUCOSE, stamps, "value", unit=GlucoseUnit.MMOL_L)


def _bolus(file: Extractor, stamps: Stamps) -> None:
    file.add(Channel.BOLUS, stamps, file.numbers("bolus_dose"))


def _basal(file: Extractor, stamps: Stamps) -> None:
    """One column holds both a pump's rate (kind R) and injected long-acting units (kind L)."""
    dose = file.numbers("basal_dose")
    pumped, injected = file.matches("insulin_kind", "r"), file.matches("insulin_kind", "l")
    file.add(Channel.BASAL, stamps, dose, pumped)
    file.add(Channel.LONG_INSULIN, stamps, dose, injected)
    file.drop_doses("insulin_kind is neither R nor L", np.isfinite(dose) & ~pumped & ~injected)


def _meals(file: Extractor, stamps: Stamps) -> None:
    file.add(Channel.CARBS, stamps, file.numbers("carbs_g"))


def _activity(file: Extractor, stamps: Stamps) -> None:
    # A row is stamped with the start of its interval, but its totals are known only at the end.
    ends = stamps.later(file.numbers("duration_s", of_doses=False))
    for channel, column in ACTIVITY_COLUMNS.items():
        values = file.numbers(column, of_doses=False)
        # Each interval has a row for each type of activity, so a zero beside other rows adds nothing.
        idle = (values == 0) & file.text("activity_ts").duplicated().to_numpy()
        file.add(channel, ends, values, ~idle)


TABLES = {"bg_ts": _glucose, "bolus_ts": _bolus, "basal_ts": _basal, "meal_ts": _meals, "activity_ts": _activity}


def _read(file: Extractor) -> None:
    time_column = next(filter(file.find, TABLES))
    # The dates are day-first, although the data set's own description says month-first.
    TABLES[time_column](file, file.stamps(time_column, order=DateOrder.DAY_FIRST))


FILE_NAME = re.compile(r"UoM(?:Glucose|Bolus|Basal|Nutrition|Activity)(?P<patient>\d+)\.\w+", re.IGNORECASE)
FORMAT = Format("T1D-UOM", has_columns("|".join(TABLES)), _read, FILE_NAME)
