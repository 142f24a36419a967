"""Juggluco: a table of readings, and one of amounts under labels that its user chooses."""

import numpy as np

from glucofed.records.channels import Channel
from glucofed.records.insulins import rapid_share
from glucofed.records.readers.doses import add_carbs, add_insulin
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import UNIT, add_glucose
from glucofed.records.readers.libre import RANGE_MG_DL
from glucofed.records.tables.stamps import Stamps
from glucofed.records.units import HOUR_S

TIME = "unix_?time"
# The app cuts its labels off after 11 characters.
CARBS = "carb.*|kh|cho|koolh.*|kohlenh.*|glucid.*"
METER = "blood.*|bg|finger.*|blut.*|bloed.*|prik.*"
EXERCISE = "bike|walk|run.*|sport|cycl.*|swim.*|fiets.*|loop|lopen|rad.*|gehen|laufen"


def _stamps(file: Extractor) -> Stamps:
    offset_h = file.numbers("tz", of_doses=False)
    return file.stamps(file.find(TIME)).in_utc(np.where(np.abs(offset_h) < 24, offset_h * HOUR_S, np.nan))


def _readings(file: Extractor) -> None:
    add_glucose(file, Channel.GLUCOSE, _stamps(file), file.find(UNIT), clipped_to_mg_dl=RANGE_MG_DL)


def _amounts(file: Extractor) -> None:
    stamps, (carbs, meter, exercise) = _stamps(file), (file.matches("label", each) for each in (CARBS, METER, EXERCISE))
    amounts, other = file.numbers("value", ~meter & ~exercise), ~carbs & ~meter & ~exercise
    add_carbs(file, stamps, np.where(carbs, amounts, np.nan))
    add_glucose(file, Channel.FINGERSTICK, stamps, "value", meter)
    add_insulin(file, stamps, amounts, share := file.mapped("label", rapid_share, other))
    file.drop_doses("the label is neither carbs nor in the list of insulins", other & np.isnan(share) & (amounts > 0))


FORMATS = (
    Format("Juggluco", has_columns(TIME, "tz", UNIT), _readings),
    Format("Juggluco", has_columns(TIME, "tz", "value", "label"), _amounts),
)
