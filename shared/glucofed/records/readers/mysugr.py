"""The mySugr diary. Its blood sugar comes from a meter, never from a sensor."""

import re

import numpy as np

from glucofed.records.channels import Channel, Event
from glucofed.records.readers.doses import EXCHANGES, add_carbs
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import add_glucose
from glucofed.records.tables.stamps import Stamps, parse_offsets_s
from glucofed.records.units import MINUTE_S
from glucofed.utils.arrays import Floats

BLOOD_SUGAR = "blood_sugar_measurement.*"
UNUSED = "activity_.*|blood_pressure|body_weight.*|hba1c.*|note|location|latitude|longitude|medication"
# A meal's description can be just its glycaemic index, on the scale of Floriš 2022.
GLYCAEMIC_INDEX = {"low": 15, "medium": 45, "high": 75, "very high": 95}


def _read(file: Extractor) -> None:
    wall_s = file.stamps("date", "time").wall_s
    stamps = Stamps(wall_s, wall_s - parse_offsets_s(file.text(file.find("timezone"))))

    def total(*titles: str) -> Floats:
        return np.nansum([file.numbers(file.find(title)) for title in titles], axis=0)

    add_glucose(file, Channel.FINGERSTICK, stamps, file.find(BLOOD_SUGAR))
    # A row can state one dose twice: by device, and by purpose.
    by_device = total("insulin_injection_units_pen", "insulin_injection_units_pump")
    file.add(Channel.BOLUS, stamps, np.maximum(by_device, total("insulin_meal", "insulin_correction")))
    file.add(Channel.LONG_INSULIN, stamps, total("basal_injection_units"))
    if carbs := file.find("meal_carbohydrates.*"):
        factor = re.search(r"factor_(\d{1,2})(?:_(\d))?$", carbs)
        grams = file.numbers(carbs) * (float(".".join(factor.groups("0"))) if factor else 1)
        add_carbs(file, stamps, grams, not factor and bool(re.fullmatch(EXCHANGES, carbs)), corrects=False)
        index = [
            GLYCAEMIC_INDEX.get(text.strip().lower(), np.nan) for text in file.text(file.find("meal_descriptions"))
        ]
        file.add(Channel.GLYCAEMIC_LOAD, stamps, grams * index / 100)
    percent = file.numbers(file.find("temporary_basal_percentage"))
    duration_s = file.numbers(file.find("temporary_basal_duration.*")) * MINUTE_S
    file.add(Event.TEMPORARY_FACTOR, stamps, percent / 100, duration_s=duration_s)
    file.add(Channel.KETONE, stamps, file.numbers(file.find("ketones"), of_doses=False))
    file.add(Channel.STEPS, stamps, file.numbers(file.find("steps"), of_doses=False))


FORMAT = Format("mySugr", has_columns("date", "time", BLOOD_SUGAR), _read, unused=UNUSED)
