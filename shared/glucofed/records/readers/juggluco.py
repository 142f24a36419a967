"""Juggluco: a table of readings, and one of amounts under labels that its user chooses. JugglucoNG's insulin too."""

import numpy as np

from glucofed.records.channels import Channel
from glucofed.records.insulins import rapid_share
from glucofed.records.readers.doses import TYPED_UNITS, add_carbs, add_insulin, drop_unlisted, is_fill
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
UNUSED = "sensorid|source|min|rate|changelabel"
# No rapid insulin acts for longer, and no long-acting one for less.
MAX_RAPID_MIN = 10 * 60


def _stamps(file: Extractor) -> Stamps:
    offset_h = file.numbers("tz", of_doses=False)
    return file.stamps(file.find(TIME)).in_utc(np.where(np.abs(offset_h) < 24, offset_h * HOUR_S, np.nan))


def _readings(file: Extractor) -> None:
    file.set_uploaders(file.find("sensorid"))
    add_glucose(file, Channel.GLUCOSE, _stamps(file), file.find(UNIT), clipped_to_mg_dl=RANGE_MG_DL)


def _amounts(file: Extractor) -> None:
    stamps, (carbs, meter, exercise) = _stamps(file), (file.matches("label", each) for each in (CARBS, METER, EXERCISE))
    amounts = file.numbers("value", ~meter & ~exercise)
    other = ~carbs & ~meter & ~exercise & ~is_fill(file, amounts > 0, "label")
    add_carbs(file, stamps, np.where(carbs, amounts, np.nan))
    add_glucose(file, Channel.FINGERSTICK, stamps, "value", meter)
    add_insulin(file, stamps, amounts, share := file.mapped("label", rapid_share, other))
    file.drop_doses("the label is neither carbs nor in the list of insulins", other & np.isnan(share) & (amounts > 0))


def add_journal_insulin(file: Extractor, stamps: Stamps) -> None:
    """JugglucoNG names a dose's insulin by its preset, which has a row of its own and a name in the user's language."""
    is_insulin = file.matches(file.find("journal_?type"), "insulin")
    units = file.numbers(file.find("journal_?amount"), is_insulin, TYPED_UNITS[Channel.BOLUS])
    title, note, preset = (file.find(f"journal_?{key}") for key in ("title", "note", "insulin_?preset_?id"))
    units[is_fill(file, units > 0, title, note)] = np.nan
    is_preset = file.filled(file.find("preset_?id"))
    acts_min = file.numbers(file.find("preset_?duration_?minutes"), is_preset, of_doses=False)
    is_left_out_of_iob = file.matches(file.find("preset_?counts_?toward_?iob"), "false")
    by_action = np.select([acts_min <= MAX_RAPID_MIN, (acts_min > MAX_RAPID_MIN) & is_left_out_of_iob], [1, 0], np.nan)
    by_name = file.mapped(file.find("preset_?name"), rapid_share, is_preset)
    of_preset = np.where(np.isnan(by_name), by_action, by_name)[is_preset]
    shares = dict(zip(file.text(file.find("preset_?id"))[is_preset], of_preset, strict=True))
    share = file.mapped(preset, lambda number: shares.get(number, np.nan), units > 0)
    share = np.where(np.isnan(share), file.mapped(title, rapid_share, units > 0), share)
    is_nameless = ~file.filled(preset) & file.matches(title, "|insulin")
    share[is_nameless] = 1
    unlisted = (units > 0) & np.isnan(share)
    drop_unlisted(file, file.text(title)[unlisted], unlisted)
    add_insulin(file, stamps, units, share)


FORMATS = (
    Format("Juggluco", has_columns(TIME, "tz", UNIT), _readings, unused=UNUSED),
    Format("Juggluco", has_columns(TIME, "tz", "value", "label"), _amounts, unused=UNUSED),
)
