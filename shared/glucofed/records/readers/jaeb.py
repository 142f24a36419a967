"""The device tables of the Jaeb Center's public studies. Each study has titles of its own, and the month first."""

import numpy as np

from glucofed.records.channels import Channel, Event
from glucofed.records.options import DateOrder
from glucofed.records.readers.doses import EXCHANGES, EXTENDED, add_carbs, warn_of_no_duration
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import add_coded_readings, add_glucose
from glucofed.records.readers.unread import NOT_OF_DOSES
from glucofed.records.tables.stamps import Stamps
from glucofed.records.tables.table import Header
from glucofed.records.units import MINUTE_S
from glucofed.utils.arrays import Floats

TIME = "(?:device|data|utc)dttm"
SENSOR, METER = "cgm(?:val|value)?|gluc(?:ose)?value", "(?:bgm?|meter)val(?:ue)?"
BOLUS, BASAL, CARBS = "bolus(?:amount|deliv)|normal", "(?:commanded)?basal(?:rate|rt)", "carbs?(?:amount|net|input)"
# The iLet reports at each step what it gave at the step before.
STEP_BOLUSES, STEP_BASAL, STEP_S = ("bolusdelivprev", "mealbolusdelivprev"), "basaldelivprev", 5 * MINUTE_S
ANY_DOSE = "|".join([BOLUS, BASAL, CARBS, *STEP_BOLUSES, STEP_BASAL, "basaltype"])


def _is_header(header: Header) -> bool:
    is_keyed = has_columns("ptid", TIME)(header)
    return is_keyed and (has_columns(f"{SENSOR}|{METER}|{ANY_DOSE}")(header) or {"recordtype", "value"} <= set(header))


def _read(file: Extractor) -> None:
    file.patient_column, stamps = "ptid", _stamps(file)
    sensor, units = file.find(SENSOR) or (file.find("recordtype") and file.find("value")), file.find("units")
    pricked = file.matches(file.find("recordtype"), "cal.*|bgm?|smbg|meter")
    is_sensor_row = file.matches(file.find("recordtype"), "|cgm|cbg|egv")
    if sensor:
        add_coded_readings(file, stamps, sensor, is_sensor_row, unit=None, unit_column=units)
        add_glucose(file, Channel.FINGERSTICK, stamps, sensor, pricked, unit_column=units)
    add_glucose(file, Channel.FINGERSTICK, stamps, file.find(METER), ~file.matches(file.find("recordtype"), "ketone"))
    if file.find(ANY_DOSE):
        _doses(file, stamps)


def _stamps(file: Extractor) -> Stamps:
    def column(pattern: str) -> Stamps:
        return file.stamps(file.find(pattern), order=DateOrder.MONTH_FIRST)

    local = column("datadttm_adj.*").otherwise(column("devicedttm")).otherwise(column("datadttm"))
    return Stamps(local.wall_s, column("utcdttm").either_s) if file.find("utcdttm") else local


def _doses(file: Extractor, stamps: Stamps) -> None:
    def number(pattern: str) -> Floats:
        return file.numbers(file.find(pattern))

    before = stamps.later(-STEP_S)
    file.add(Channel.BOLUS, before, np.nansum([number(title) for title in STEP_BOLUSES], axis=0))
    file.add(Event.BASAL_DOSE, before, number(STEP_BASAL))
    file.add(Channel.BASAL, stamps, number(BASAL))
    file.add(Channel.BOLUS, stamps, units := number(BOLUS))
    add_carbs(file, stamps, number(CARBS), file.matches(file.find("carbunits"), EXCHANGES), corrects=False)
    if not file.find("normal|basaltype"):
        extended = file.matches(file.find("bolustype"), EXTENDED)
        warn_of_no_duration(file, extended & (units > 0))
        return
    # Tables that came through Tidepool have its fields, with durations in milliseconds.
    duration_s = number("duration") / 1000
    file.add(Channel.BOLUS, stamps, number("extended"), duration_s=duration_s)
    rate = np.where(file.matches(file.find("basaltype"), "suspend"), 0, number("rate"))
    file.add(Event.BASAL_SEGMENT, stamps, rate, duration_s=duration_s)


FORMAT = Format("Jaeb", _is_header, _read, unused=NOT_OF_DOSES)
