"""Medtronic CareLink: sections for the pump and the sensor under one header, newest first."""

import numpy as np
import pandas as pd

from glucofed.records.channels import SENSOR_RANGE_MG_DL, Channel, Event, Flag
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import add_glucose
from glucofed.records.tables.stamps import Stamps, parse_durations_s
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S
from glucofed.utils.arrays import Floats, Mask

SENSOR = "sensor_glucose.*"
AUTOMATIC_BASAL_EVERY_S = 5 * MINUTE_S


def _read(file: Extractor) -> None:
    stamps = file.stamps("date", "time")
    _glucose(file, stamps)
    _boluses(file, stamps)
    _basal(file, stamps)
    _diary(file, stamps)
    new_time = file.stamps(file.find("new_device_time"))
    file.add(Event.CLOCK_CHANGE, new_time, new_time.wall_s - stamps.wall_s)


def _glucose(file: Extractor, stamps: Stamps) -> None:
    add_glucose(file, Channel.GLUCOSE, stamps, file.find(SENSOR), clipped_to_mg_dl=SENSOR_RANGE_MG_DL)
    for word, limit, flag in zip(("below", "above"), SENSOR_RANGE_MG_DL, (Flag.LOW, Flag.HIGH), strict=True):
        beyond = file.matches(file.find("sensor_exception"), f".*{word}.*") & ~file.filled(file.find(SENSOR))
        file.note("repaired", "Low or High was set to the device's limit", beyond)
        file.add(Channel.GLUCOSE, stamps, limit, beyond, flags=flag)
    add_glucose(file, Channel.FINGERSTICK, stamps, file.find("bg_reading.*"))


def _boluses(file: Extractor, stamps: Stamps) -> None:
    """A bolus has a row for when it was selected and one for what was delivered. Only the second is insulin."""
    units, source = file.numbers(file.find("bolus_volume_delivered.*")), file.find("bolus_source")
    daily_total = file.matches(source, "closed_loop_auto_insulin")
    automatic_basal = file.matches(source, "closed_loop_(?:micro_bolus|auto_basal)")
    file.note("dropped", "a day's total of automatic insulin is not a dose", daily_total & (units > 0))
    rate = units * HOUR_S / AUTOMATIC_BASAL_EVERY_S
    file.add(Event.TEMPORARY_RATE, stamps, rate, automatic_basal, duration_s=AUTOMATIC_BASAL_EVERY_S)

    square = file.matches(file.find("bolus_type"), r"square.*|.*\(square.*")
    since_selected_s = _since_selected_s(file, stamps, square, np.isfinite(units))
    programmed_s = parse_durations_s(file.text(file.find("bolus_duration.*")))
    duration_s = np.where(since_selected_s > 0, since_selected_s, np.where(square, np.nan_to_num(programmed_s), 0))
    file.add(
        Channel.BOLUS, stamps.later(-since_selected_s), units, ~daily_total & ~automatic_basal, duration_s=duration_s
    )


def _since_selected_s(file: Extractor, stamps: Stamps, square: Mask, delivered: Mask) -> Floats:
    """A square wave's delivery is logged when it ends, under the number that it had when it began."""
    rows = pd.DataFrame({"number": file.text(file.find("bolus_number")).to_numpy(), "time_s": stamps.either_s})
    rows = rows[square & stamps.readable & (rows.number != "")].sort_values("time_s")
    selected_s = rows.time_s.mask(delivered[rows.index]).groupby(rows.number).ffill()
    elapsed_s = (rows.time_s - selected_s).reindex(range(len(square))).to_numpy()
    return np.where(elapsed_s <= DAY_S, elapsed_s, 0)


def _basal(file: Extractor, stamps: Stamps) -> None:
    file.add(Channel.BASAL, stamps, file.numbers(file.find("basal_rate.*")))
    amount, percent = file.numbers(file.find("temp_basal_amount")), file.matches(file.find("temp_basal_type"), "perc.*")
    duration_s = parse_durations_s(file.text(file.find("temp_basal_duration.*")))
    file.add(Event.TEMPORARY_FACTOR, stamps, amount / 100, percent, duration_s=duration_s)
    file.add(Event.TEMPORARY_RATE, stamps, amount, ~percent, duration_s=duration_s)
    state = file.find("suspend")
    resumed = file.matches(state, "normal_pumping")
    file.add(Event.TEMPORARY_RATE, stamps, 0, file.filled(state), duration_s=np.where(resumed, 0, DAY_S))


def _diary(file: Extractor, stamps: Stamps) -> None:
    file.add(Channel.CARBS, stamps, file.numbers(file.find("bwz_carb_input_grams")))
    exchanges = file.numbers(file.find("bwz_carb_input_exchanges"))
    file.note("dropped", "carbs are in servings of an unknown size", exchanges > 0)

    marker = file.find("event_marker")
    file.add(Channel.CARBS, stamps, file.numbers_within(marker, r"meal: *([\d.,]+) *g"))
    injected = file.numbers_within(marker, r"insulin: *([\d.,]+)")
    file.add(Channel.BOLUS, stamps, injected)
    if (injected > 0).any():
        file.warn("insulin markers do not say which insulin it was, so long-acting doses among them count as boluses")


FORMAT = Format("Medtronic CareLink", has_columns("date", "time", SENSOR, "bolus_volume_delivered.*"), _read)
