"""HUPA-UCM (Hidalgo et al. 2024): a table for each person, resampled by its makers to a row every 5 minutes."""

from glucofed.records.channels import DOSE_KINDS, Channel
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import add_glucose
from glucofed.records.units import GlucoseUnit

ROWS_PER_HOUR = 12
COLUMNS = {
    "bolus_volume_delivered": Channel.BOLUS,
    "carb_input": Channel.CARBS,
    "heart_rate": Channel.HEART_RATE,
    "steps": Channel.STEPS,
    "calories": Channel.CALORIES,
}


def _read(file: Extractor) -> None:
    stamps, file.resampled = file.stamps("time"), True
    add_glucose(file, Channel.GLUCOSE, stamps, "glucose", unit=GlucoseUnit.MG_DL)
    # Despite its title, the column holds the units given during each row.
    file.add(Channel.BASAL, stamps, file.numbers("basal_rate") * ROWS_PER_HOUR)
    for title, channel in COLUMNS.items():
        file.add(channel, stamps, file.numbers(file.find(title), of_doses=channel in DOSE_KINDS))


FORMAT = Format("HUPA-UCM", has_columns("time", "glucose", "basal_rate", "bolus_volume_delivered|carb_input"), _read)
