"""Tandem Source and t:connect: a table for each kind of record, in files of their own or one below the other."""

from functools import partial

import numpy as np

from glucofed.records.channels import IN_CALCULATOR, SENSOR_RANGE_MG_DL, Channel, Event
from glucofed.records.readers.described import Time, Values, described, find
from glucofed.records.readers.doses import is_fill, warn_of_no_duration
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.glucose import UNIT
from glucofed.records.tables.stamps import Stamps
from glucofed.records.units import MINUTE_S
from glucofed.utils.arrays import Floats

SOURCE, T_CONNECT = "Tandem Source", "Tandem t:connect"
SERIAL, TIME, COMPLETED = "serial number", Time("event date time"), Time("completion date time")
SENSOR, METER, BASAL = "readings.*", f"bg(?: {UNIT})?", "commanded basal dose.*"
READINGS = (
    Values(Channel.FINGERSTICK, SENSOR, {"description": "bg.*|calibration.*"}),
    Values(Channel.GLUCOSE, SENSOR, limits_mg_dl=SENSOR_RANGE_MG_DL),
)
# The calculator's inputs and results. In t:connect, an untitled cell shifts an id under `Note`.
CALCULATOR = (
    f"{METER}|.*id|.*iob|(?:food|correction|target) .*|carb ratio|user override|.*is .*|bolex size|actual total .*"
    "|event history .*|note"
)
SHARE_TOLERANCE = 0.05


def _boluses(file: Extractor, completed: Stamps) -> None:
    """A "bolex" is the extended part."""

    def number(title: str) -> Floats:
        return file.numbers(find(file, title))

    def times(title: str) -> Stamps:
        return file.stamps(find(file, title))

    began, total = times("bolex start date time"), number("insulin delivered")
    stamps, extended = began.otherwise(completed), np.nan_to_num(number("bolex insulin delivered"))
    stamps, total = stamps.otherwise(times("request date time")), np.nan_to_num(total)
    total[is_fill(file, total > 0, *(find(file, title) for title in ("type", "bolus type", "description")))] = 0
    # The delivered insulin includes the extended part, unless the share that was asked for at once rules that out.
    asked_share = np.nan_to_num(number("standard percent")) / 100
    includes = total - extended >= np.maximum(asked_share - SHARE_TOLERANCE, 0) * total - 1e-9
    file.add(Channel.BOLUS, stamps, np.where(includes, np.maximum(total - extended, 0).round(6), total))
    duration_s = times("bolex completion date time").either_s - began.either_s
    duration_s = np.where(duration_s > 0, duration_s, np.nan_to_num(number("duration(?: mins)?")) * MINUTE_S)
    file.add(Channel.BOLUS, stamps, extended, duration_s=duration_s)
    warn_of_no_duration(file, (extended > 0) & (duration_s == 0))
    file.add(Channel.CARBS, stamps, number("carb size"), flags=IN_CALCULATOR)


_pump = partial(described, is_from_pump=True)
FORMATS = (
    described(T_CONNECT, [SERIAL, TIME.title, "readings cgm bgm"], TIME, *READINGS, source=SERIAL),
    described(T_CONNECT, ["event id", TIME.title, "iob"], None, unused=".*"),
    _pump(T_CONNECT, ["type", TIME.title, "basal rate"], TIME, Values(Channel.BASAL, "basal rate")),
    _pump(T_CONNECT, [COMPLETED.title, "bolus request id"], COMPLETED, _boluses, unused=CALCULATOR),
    described(SOURCE, [SERIAL, TIME.title, SENSOR], TIME, *READINGS, source=SERIAL),
    _pump(SOURCE, [SERIAL, TIME.title, BASAL], TIME, Values(Event.BASAL_DOSE, BASAL), unused="device type|description"),
    described(SOURCE, [SERIAL, TIME.title, METER, "description"], TIME, Values(Channel.FINGERSTICK, METER)),
    _pump(SOURCE, [COMPLETED.title, "insulin delivered"], COMPLETED, _boluses, unused=CALCULATOR),
    # The hourly sums repeat the basal doses.
    described(
        SOURCE, [SERIAL, "event date", "12(?: 00)* am|00?(?: 00)*", "11(?: 00)* pm|23(?: 00)*"], None, unused=".*"
    ),
)
