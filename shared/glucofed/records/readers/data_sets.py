"""Published data sets that come as tables of their own design."""

import re

import numpy as np

from glucofed.records.channels import Channel
from glucofed.records.options import DateOrder
from glucofed.records.readers.described import Step, Time, Values, described
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format
from glucofed.records.tables.stamps import Stamps
from glucofed.records.units import GlucoseUnit

HUPA_ROWS_PER_HOUR = 12
PUMP_MAX_BASAL_U_PER_H = 15
UOM_FILE_NAME = re.compile(r"UoM(?:Glucose|Bolus|Basal|Nutrition|Activity)(?P<patient>\d+)\.\w+", re.IGNORECASE)
UOM_ACTIVITY = {Channel.STEPS: "step_count", Channel.CALORIES: "active_kcal", Channel.DISTANCE: "distance_m"}


def _resampled(file: Extractor, _: Stamps) -> None:
    file.resampled = True


# Hidalgo et al. 2024: a table for each person, resampled by its makers to a row every 5 minutes.
HUPA_UCM = described(
    "HUPA-UCM",
    ["time", "glucose", "basal_rate", "bolus_volume_delivered|carb_input"],
    Time("time"),
    _resampled,
    Values(Channel.GLUCOSE, "glucose", unit=GlucoseUnit.MG_DL),
    # Despite its title, the column holds the units given during each row.
    Values(Channel.BASAL, "basal_rate", scale=HUPA_ROWS_PER_HOUR),
    Values(Channel.BOLUS, "bolus_volume_delivered"),
    Values(Channel.CARBS, "carb_input"),
    Values(Channel.HEART_RATE, "heart_rate"),
    Values(Channel.STEPS, "steps"),
    Values(Channel.CALORIES, "calories"),
)


def _azt1d_basal(file: Extractor, stamps: Stamps) -> None:
    basal = file.numbers("basal")
    lost_its_point = basal > PUMP_MAX_BASAL_U_PER_H
    file.note("repaired", "the basal rate was 1,000 times too large", lost_its_point)
    file.add(Channel.BASAL, stamps, np.where(lost_its_point, basal / 1000, basal))


# Khamesian et al. 2025: a table for each person, with a row for each sensor reading.
AZT1D = described(
    "AZT1D",
    ["event date time", "cgm|readings_cgm_bgm", "total bolus insulin delivered"],
    Time("event date time"),
    Values(Channel.GLUCOSE, "cgm|readings_cgm_bgm", unit=GlucoseUnit.MG_DL),
    Values(Channel.BOLUS, "total bolus insulin delivered"),
    Values(Channel.CARBS, "carb size"),
    _azt1d_basal,
    unused="(?:food|correction) delivered|device mode|bolus type",
    file_name=re.compile(r"(?P<patient>Subject \d+)\.\w+", re.IGNORECASE),
)


def _uom(time: str, *contents: Values | Step, unused: str = "") -> Format:
    # The dates are day-first, although the data set's own description says month-first.
    day_first = Time(time, order=DateOrder.DAY_FIRST)
    return described("T1D-UOM", [time], day_first, *contents, unused=unused, file_name=UOM_FILE_NAME)


def _uom_activity(file: Extractor, stamps: Stamps) -> None:
    # A row is stamped with the start of its interval, but its totals are known only at the end.
    ends = stamps.later(file.numbers("duration_s", of_doses=False))
    for channel, column in UOM_ACTIVITY.items():
        values = file.numbers(column, of_doses=False)
        # Each interval has a row for each type of activity, so a zero beside other rows adds nothing.
        idle = (values == 0) & file.text("activity_ts").duplicated().to_numpy()
        file.add(channel, ends, values, ~idle)


# Alsuhaymi et al. 2025: a table for each person and kind of record.
T1D_UOM = (
    _uom("bg_ts", Values(Channel.GLUCOSE, "value", unit=GlucoseUnit.MMOL_L)),
    _uom("bolus_ts", Values(Channel.BOLUS, "bolus_dose")),
    _uom(
        "basal_ts",
        Values(Channel.BASAL, "basal_dose", {"insulin_kind": "r"}),
        Values(Channel.LONG_INSULIN, "basal_dose", {"insulin_kind": "l"}),
        Values(None, "basal_dose"),
    ),
    _uom("meal_ts", Values(Channel.CARBS, "carbs_g"), unused="(?:prot|fat|fibre)_g|meal_tag"),
    _uom("activity_ts", _uom_activity, unused=".*_s|met|.*intensity.*"),
)

FORMATS = (HUPA_UCM, *T1D_UOM, AZT1D)
