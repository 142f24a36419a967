"""AZT1D (Khamesian et al. 2025): a table for each person, with a row for each sensor reading."""

import re

import numpy as np

from glucofed.records.channels import Channel
from glucofed.records.extract import Extractor
from glucofed.records.readers.format import Format
from glucofed.records.table import Header
from glucofed.records.units import GlucoseUnit

GLUCOSE_COLUMNS = ("cgm", "readings_cgm_bgm")
PUMP_MAX_BASAL_U_PER_H = 15


def _is_header(header: Header) -> bool:
    return "eventdatetime" in header and any(column in header for column in GLUCOSE_COLUMNS)


def _read(file: Extractor) -> None:
    stamps = file.stamps("eventdatetime")
    file.add(Channel.GLUCOSE, stamps, file.glucose_mg_dl(next(filter(file.has, GLUCOSE_COLUMNS)), GlucoseUnit.MG_DL))
    file.add(Channel.BOLUS, stamps, file.numbers("totalbolusinsulindelivered"))
    file.add(Channel.CARBS, stamps, file.numbers("carbsize"))
    basal = file.numbers("basal")
    lost_its_point = basal > PUMP_MAX_BASAL_U_PER_H
    file.note("repaired", "the basal rate was 1,000 times too large", lost_its_point)
    file.add(Channel.BASAL, stamps, np.where(lost_its_point, basal / 1000, basal))


FORMAT = Format("AZT1D", _is_header, _read, re.compile(r"(?P<patient>Subject \d+)\.\w+", re.IGNORECASE))
