"""Tandem Source: a table for each kind of record, in files of their own or one below the other."""

import numpy as np

from glucofed.records.channels import SENSOR_RANGE_MG_DL, Channel, Event
from glucofed.records.readers.doses import warn_of_no_duration
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import UNIT, add_glucose
from glucofed.records.tables.stamps import Stamps
from glucofed.records.units import MINUTE_S
from glucofed.utils.arrays import Floats

NAME = "Tandem Source"
# Some exports write the titles without spaces.
SERIAL, TIME, COMPLETED = "serial_?number", "event_?date_?time", "completion_?date_?time"
SENSOR, METER, BASAL = "readings.*", f"bg(?:_{UNIT})?", "commanded_?basal_?dose.*"
SHARE_TOLERANCE = 0.05


def _sensor(file: Extractor) -> None:
    stamps, column = file.stamps(file.find(TIME)), file.find(SENSOR)
    pricked = file.matches(file.find("description"), "bg.*|calibration.*")
    add_glucose(file, Channel.GLUCOSE, stamps, column, ~pricked, clipped_to_mg_dl=SENSOR_RANGE_MG_DL)
    add_glucose(file, Channel.FINGERSTICK, stamps, column, pricked)


def _meter(file: Extractor) -> None:
    add_glucose(file, Channel.FINGERSTICK, file.stamps(file.find(TIME)), file.find(METER))


def _basal(file: Extractor) -> None:
    file.add(Event.BASAL_DOSE, file.stamps(file.find(TIME)), file.numbers(file.find(BASAL)))


def _boluses(file: Extractor) -> None:
    """A "bolex" is the extended part. The glucose in this table is the calculator's input."""

    def number(title: str) -> Floats:
        return file.numbers(file.find(title.replace(" ", "_?")))

    def times(title: str) -> Stamps:
        return file.stamps(file.find(title.replace(" ", "_?")))

    began, total, extended = (
        times("bolex start date time"),
        number("insulin delivered"),
        number("bolex insulin delivered"),
    )
    stamps, extended = began.otherwise(times(COMPLETED)), np.nan_to_num(extended)
    # The delivered insulin includes the extended part, unless the share that was asked for at once rules that out.
    asked_share = np.nan_to_num(number("standard percent")) / 100
    includes = total - extended >= np.maximum(asked_share - SHARE_TOLERANCE, 0) * total - 1e-9
    file.add(Channel.BOLUS, stamps, np.where(includes, np.maximum(total - extended, 0).round(6), total))
    duration_s = times("bolex completion date time").either_s - began.either_s
    duration_s = np.where(duration_s > 0, duration_s, np.nan_to_num(number("duration mins")) * MINUTE_S)
    file.add(Channel.BOLUS, stamps, extended, duration_s=duration_s)
    warn_of_no_duration(file, (extended > 0) & (duration_s == 0))
    file.add(Channel.CARBS, stamps, number("carb size"))
    file.is_from_pump = True


def _hourly_basal(file: Extractor) -> None:
    file.note("skipped", "the hourly sums repeat the file of basal doses", np.ones(len(file.table.rows), bool))


FORMATS = (
    Format(NAME, has_columns(SERIAL, TIME, SENSOR), _sensor),
    Format(NAME, has_columns(SERIAL, TIME, BASAL), _basal),
    Format(NAME, has_columns(SERIAL, TIME, METER, "description"), _meter),
    Format(NAME, has_columns(COMPLETED, "insulin_?delivered"), _boluses),
    Format(NAME, has_columns(SERIAL, "event_?date", "12_?am|00?", "11_?pm|23"), _hourly_basal),
)
