"""AZT1D (Khamesian et al. 2025): a table for each person, with a row for each sensor reading."""

import re

import numpy as np

from glucofed.records.channels import Channel
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import add_glucose
from glucofed.records.units import GlucoseUnit

GLUCOSE = "cgm|readings_cgm_bgm"
PUMP_MAX_BASAL_U_PER_H = 15


def _read(file: Extractor) -> None:
    stamps = file.stamps("eventdatetime")
    add_glucose(file, Channel.GLUCOSE, stamps, file.find(GLUCOSE), unit=GlucoseUnit.MG_DL)
    file.add(Channel.BOLUS, stamps, file.numbers("totalbolusinsulindelivered"))
    file.add(Channel.CARBS, stamps, file.numbers("carbsize"))
    basal = file.numbers("basal")
    lost_its_point = basal > PUMP_MAX_BASAL_U_PER_H
    file.note("repaired", "the basal rate was 1,000 times too large", lost_its_point)
    file.add(Channel.BASAL, stamps, np.where(lost_its_point, basal / 1000, basal))


FILE_NAME = re.compile(r"(?P<patient>Subject \d+)\.\w+", re.IGNORECASE)
FORMAT = Format("AZT1D", has_columns("eventdatetime", GLUCOSE, "totalbolusinsulindelivered"), _read, FILE_NAME)
