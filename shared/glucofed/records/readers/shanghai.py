"""ShanghaiT1DM and ShanghaiT2DM (Zhao et al. 2023): a workbook for each stay, with injections and meals as text."""

import re

import numpy as np

from glucofed.records.channels import Channel
from glucofed.records.readers.doses import TYPED_UNITS, add_injections
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import UNIT, add_glucose
from glucofed.records.tables.stamps import Stamps

SENSOR = f"cgm(?:_{UNIT})?"
UNUSED = "饮食|进食量|non_insulin.*"
# The sensor's limits of 2.2 and 27.8 mmol/L.
RANGE_MG_DL = (39.6, 500)
# As in "Novolin 30R, 12 IU; insulin degludec, 8 IU".
DOSE = re.compile(r"(\d{1,3}(?:\.\d{1,3})?) ?(?:iu|u)\b", re.IGNORECASE)


def _read(file: Extractor) -> None:
    stamps = file.stamps("date")
    add_glucose(file, Channel.GLUCOSE, stamps, file.find(SENSOR), clipped_to_mg_dl=RANGE_MG_DL)
    add_glucose(file, Channel.FINGERSTICK, stamps, file.find("cbg.*"))
    file.add(Channel.KETONE, stamps, file.numbers(file.find("blood_ketone.*"), of_doses=False))

    bolus, basal = file.find("csii_bolus.*"), file.find("csii_basal.*|胰岛素泵基础量.*")
    suspended = file.matches(bolus, ".*suspend.*") | file.matches(basal, ".*suspend.*")
    units = file.numbers(bolus, ~file.matches(bolus, ".*suspend.*"), TYPED_UNITS[Channel.BOLUS])
    file.add(Channel.BOLUS, stamps, units)
    file.add(Channel.BASAL, stamps, np.where(suspended, 0, file.numbers(basal, ~suspended, TYPED_UNITS[Channel.BASAL])))
    _injections(file, stamps)
    file.drop_doses("insulin given into a vein is not read", file.filled(file.find("insulin_dose_i_v")))
    if file.filled(file.find("dietary_intake")).any():
        file.warn("meals are described in words, so no carbs are read", is_about_doses=True)


def _injections(file: Extractor, stamps: Stamps) -> None:
    column = file.find("insulin_dose_s_c")
    rows = np.flatnonzero(file.filled(column))
    add_injections(file, stamps, dict(zip(rows, map(_doses, file.text(column).iloc[rows]), strict=True)))


def _doses(cell: str) -> list[tuple[str, float]]:
    parts = DOSE.split(cell)
    return [(name.strip(" ,;"), float(units)) for name, units in zip(parts[::2], parts[1::2], strict=False)]


FORMAT = Format("Shanghai", has_columns("date", SENSOR, "csii_.*|insulin_dose_s_c"), _read, unused=UNUSED)
