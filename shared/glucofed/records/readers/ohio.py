"""OhioT1DM's XML: a training and a testing file for each person, with a section for each kind of event."""

import re
from pathlib import PurePath

import numpy as np

from glucofed.records.channels import DOSE_KINDS, SENSOR_RANGE_MG_DL, Channel, Event, Flag
from glucofed.records.options import DateOrder
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import add_glucose
from glucofed.records.readers.unread import NOT_OF_DOSES
from glucofed.records.units import GlucoseUnit
from glucofed.utils.arrays import Mask

VALUES = {"basal": Channel.BASAL, "basis_heart_rate": Channel.HEART_RATE, "basis_steps": Channel.STEPS}


def _read(file: Extractor) -> None:
    file.has_shifted_dates = True

    def section(name: str) -> Mask:
        return file.matches("section", name)

    file.patient_column, value = "patient_id", file.find("value")
    at, begin, end = (file.stamps(file.find(key), order=DateOrder.DAY_FIRST) for key in ("ts", "ts_begin", "ts_end"))
    duration_s = end.wall_s - begin.wall_s
    # Nothing inside a file says which part it is. Merging keeps this flag on the first reading alone.
    testing = "test" in PurePath(file.table.source.name).name.lower()
    add_glucose(
        file,
        Channel.GLUCOSE,
        at,
        value,
        section("glucose_level"),
        unit=GlucoseUnit.MG_DL,
        clipped_to_mg_dl=SENSOR_RANGE_MG_DL,
        flags=Flag.TEST_START if testing else 0,
    )
    add_glucose(file, Channel.FINGERSTICK, at, value, section("finger_stick"), unit=GlucoseUnit.MG_DL)
    for name, channel in VALUES.items():
        file.add(channel, at, file.numbers(value, section(name), of_doses=channel in DOSE_KINDS))
    file.add(Event.TEMPORARY_RATE, begin, file.numbers(value, section("temp_basal")), duration_s=duration_s)
    dose = file.numbers(file.find("dose"), section("bolus"))
    file.add(Channel.BOLUS, begin.otherwise(at), dose, duration_s=np.nan_to_num(duration_s))
    file.add(Channel.CARBS, at, file.numbers(file.find("carbs"), section("meal")))


FILE_NAME = re.compile(r"(?P<patient>\d+)-ws-(?:training|testing)\.xml", re.IGNORECASE)
FORMAT = Format(
    "OhioT1DM", has_columns("section", "patient_id", "ts|ts_begin"), _read, FILE_NAME, f"{NOT_OF_DOSES}|bwz_carb_input"
)
