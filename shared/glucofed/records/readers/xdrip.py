"""The CSV that xDrip+ writes for SiDiary. Its dates are day-first and its glucose is mg/dL, whatever the app shows."""

import numpy as np

from glucofed.records.channels import Channel
from glucofed.records.options import DateOrder
from glucofed.records.readers.doses import add_carbs, add_insulin, labelled_share
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import add_coded_readings, add_glucose
from glucofed.records.units import GlucoseUnit


def _read(file: Extractor) -> None:
    stamps = file.stamps("day", "time", DateOrder.DAY_FIRST)
    add_coded_readings(file, stamps, "udt_cgms", capped=True)
    add_glucose(file, Channel.FINGERSTICK, stamps, file.find("bg_level"), unit=GlucoseUnit.MG_DL)
    add_carbs(file, stamps, file.numbers(file.find("ch_gr")))
    units = file.numbers(file.find("bolus"))
    add_insulin(file, stamps, units, labelled_share(file, file.find("remark"), units > 0, np.ones(len(units))))


FORMAT = Format("xDrip+", has_columns("day", "time", "udt_cgms"), _read)
