"""Apple Health, in which any app may write glucose, insulin and carbs, and several may write the same record."""

import numpy as np
import pandas as pd

from glucofed.records.channels import SENSOR_RANGE_MG_DL, Channel, Event
from glucofed.records.readers.doses import MIN_EXTENDED_S, add_carbs
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format
from glucofed.records.readers.glucose import add_glucose
from glucofed.records.tables.health_xml import TITLES
from glucofed.records.tables.stamps import Stamps
from glucofed.records.timeline import MAX_GAP_MIN
from glucofed.records.units import HOUR_S, MINUTE_S

# A pump gives less than this in an instant. More basal insulin at once is an injection.
MIN_INJECTED_U = 1


def _read(file: Extractor) -> None:
    stamps = file.stamps("start")
    file.set_uploaders("app")
    _glucose(file, stamps)
    is_carbs, in_grams = file.matches("health_type", "carbs"), file.matches("unit", "g")
    add_carbs(file, stamps, file.numbers("value", is_carbs & in_grams))
    file.drop_doses("carbs are not in grams", is_carbs & ~in_grams)

    units = file.numbers("value", file.matches("health_type", "insulin"))
    duration_s = np.nan_to_num(file.stamps("end").either_s - stamps.either_s)
    basal, bolus = (file.matches("reason", reason) for reason in ("1|.*basal", "2|.*bolus"))
    file.add(Channel.BOLUS, stamps, units, bolus, duration_s=np.where(duration_s >= MIN_EXTENDED_S, duration_s, 0))
    injected = (duration_s <= MINUTE_S) & (units >= MIN_INJECTED_U)
    file.add(Channel.LONG_INSULIN, stamps, units, basal & injected)
    file.add(Event.BASAL_DOSE, stamps, units, basal & ~injected & (duration_s == 0))
    rate = units * HOUR_S / np.where(duration_s == 0, np.nan, duration_s)
    file.add(Event.BASAL_SEGMENT, stamps, rate, basal & ~injected, duration_s=duration_s)
    file.drop_doses("the insulin is marked as neither basal nor bolus", (units > 0) & ~basal & ~bolus)


def _glucose(file: Extractor, stamps: Stamps) -> None:
    """Meters and sensors write the same type of record. An app is a sensor's if its values mostly follow closely."""
    is_glucose, apps = file.matches("health_type", "glucose"), file.distinct("app")[0]
    measured = is_glucose & ~file.matches("typed", "1|true")
    times = pd.DataFrame({"app": apps, "time_s": stamps.either_s})[measured].drop_duplicates().sort_values("time_s")
    is_close = (times.groupby("app").time_s.diff() <= MAX_GAP_MIN * MINUTE_S).groupby(times.app).mean()
    sensed = measured & np.isin(apps, is_close.index[is_close > 0.5])
    add_glucose(file, Channel.GLUCOSE, stamps, "value", sensed, unit_column="unit", clipped_to_mg_dl=SENSOR_RANGE_MG_DL)
    add_glucose(file, Channel.FINGERSTICK, stamps, "value", is_glucose & ~sensed, unit_column="unit")


FORMAT = Format("Apple Health", lambda header: tuple(header) == TITLES, _read)
