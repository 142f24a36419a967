"""Medtronic CareLink and iPro: sections for the pump and the sensor under one header, newest first."""

import numpy as np
import pandas as pd

from glucofed.records.channels import IN_CALCULATOR, PLAUSIBLE_RANGE, SENSOR_RANGE_MG_DL, Channel, Event, Flag
from glucofed.records.readers.carelink_schedule import add_raw_rates
from glucofed.records.readers.carelink_titles import positions
from glucofed.records.readers.doses import MIN_EXTENDED_S, warn_of_no_duration, warn_of_unread_doses
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format, retitle
from glucofed.records.readers.glucose import add_glucose
from glucofed.records.tables.stamps import Stamps, parse_durations_s
from glucofed.records.units import DAY_S
from glucofed.utils.arrays import Floats, Mask

SENSOR = "sensor_glucose.*"
SQUARE = r"(?:.*[(/] ?)?(?:square|verl.ng|vierkant|carr|cuadr|quadr|prolong|f.rl.ng).*"
# A full export has at least this many columns that are not needed, and iPro's has fewer.
MANY_COLUMNS = 15
PERCENT, ABSOLUTE = r"p(?:er|ro|our|or)[csz]ent.*|.*%.*", r"|a[bs]sol.*|.*(?:rate|insul|snelheid|taux|tasa|/h).*"
RESUMED = "normal_pumping|resum.*|fortse.*|hervat.*|repri.*|reanud.*|ripre.*|retom.*|.terupp.*"
SUSPENDED = "[a-z]+(?:_[a-z]+)+|.*(?:susp|sosp|unterbr|onderbr|arr.t|stop|pau[sz]).*"
UNUSED = (
    ".*(?:bwz|wizard|expert|assist|ayuda|select|ausgew|gew.hlt|estimate|prim[ei]|f.ll|vul|raw|roh|onbewerkt|brut|total"
    "|gesamt|step_size|curve|alarm|alert|preset|transmitter|reason).*"
)


def _read(file: Extractor) -> None:
    found = positions(header := file.table.header)
    # The calculator's many columns are no doses, so only a kind of which no column was found is warned of.
    lacking = {"bol": "bolus_volume_delivered", "basa": "temp_basal_amount", "gram": "carb_grams"}
    unread = [title for at, title in enumerate(header) if at not in found.values()]
    for word in (word for word, name in lacking.items() if name not in found):
        warn_of_unread_doses(file, [title for title in unread if word in title])
    if "carb_grams" not in found and "carb_exchanges" not in found and len(header) > len(found) + MANY_COLUMNS:
        file.warn("no column of carbs is recognised, so meals may be missing", is_about_doses=True)
    retitle(file, found)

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
    excluded, meter = file.matches(file.find("excluded"), "true|yes"), file.find("bg_reading.*")
    file.note("dropped", "the finger stick was excluded in the software", excluded & file.filled(meter))
    add_glucose(file, Channel.FINGERSTICK, stamps, meter, ~excluded)


def _boluses(file: Extractor, stamps: Stamps) -> None:
    """A bolus has a row for when it was selected and one for what was delivered. Only the second is insulin."""
    units, source = file.numbers(file.find("bolus_volume_delivered")), file.find("bolus_source")
    if not np.isfinite(units).any():
        return
    file.is_from_pump = True
    automatic = file.matches(source, "closed_loop_auto_insulin")
    # Under this name, most exports give each day's total at midnight, and a few the doses themselves.
    is_total = automatic & (stamps.either_s % DAY_S == 0)
    is_total &= is_total.sum() > automatic.sum() / 2 or units > PLAUSIBLE_RANGE[Event.BASAL_DOSE][1]
    is_basal = (automatic & ~is_total) | file.matches(source, "closed_loop_(?:micro_bolus|auto_basal)")
    file.add(Event.BASAL_TOTAL, stamps, units, is_total & (units > 0))
    file.add(Event.BASAL_DOSE, stamps, units, is_basal)

    programmed_s = np.nan_to_num(parse_durations_s(file.text(file.find("bolus_duration"))))
    kind = file.find("bolus_type")
    is_immediate = file.matches(kind, r"(?:.*[(/] ?)?norma.*")
    square = file.matches(kind, SQUARE) | ((programmed_s >= MIN_EXTENDED_S) & ~is_immediate)
    since_selected_s = _since_selected_s(file, stamps, square, np.isfinite(units))
    duration_s = np.where(since_selected_s > 0, since_selected_s, np.where(square, programmed_s, 0))
    warn_of_no_duration(file, square & (units > 0) & (duration_s == 0))
    file.add(Channel.BOLUS, stamps.later(-since_selected_s), units, ~is_total & ~is_basal, duration_s=duration_s)


def _since_selected_s(file: Extractor, stamps: Stamps, square: Mask, delivered: Mask) -> Floats:
    """A square wave's delivery is logged when it ends, under the number that it had when it began."""
    rows = pd.DataFrame({"number": file.text(file.find("bolus_number")).to_numpy(), "time_s": stamps.either_s})
    rows = rows[square & stamps.readable & (rows.number != "")].sort_values("time_s")
    selected_s = rows.time_s.mask(delivered[rows.index]).groupby(rows.number).ffill()
    elapsed_s = (rows.time_s - selected_s).reindex(range(len(square))).to_numpy()
    return np.where(elapsed_s <= DAY_S, elapsed_s, 0)


def _basal(file: Extractor, stamps: Stamps) -> None:
    file.add(Channel.BASAL, stamps, file.numbers(file.find("basal_rate")))
    add_raw_rates(file, stamps)

    if np.isfinite(amount := file.numbers(file.find("temp_basal_amount"))).any():
        percent, absolute = (file.matches(file.find("temp_basal_type"), words) for words in (PERCENT, ABSOLUTE))
        duration_s = parse_durations_s(file.text(file.find("temp_basal_duration")))
        file.add(Event.TEMPORARY_FACTOR, stamps, amount / 100, percent, duration_s=duration_s)
        file.add(Event.TEMPORARY_RATE, stamps, amount, absolute & ~percent, duration_s=duration_s)
        file.drop_doses("a temporary basal is of an unknown type", np.isfinite(amount) & ~percent & ~absolute)

    state = file.find("suspend")
    resumed, suspended = (file.matches(state, words) for words in (RESUMED, SUSPENDED))
    file.add(Event.SUSPENSION, stamps, 0, resumed | suspended, duration_s=np.where(resumed, 0, DAY_S))
    file.drop_doses("it is unclear whether the pump stopped or resumed", file.filled(state) & ~resumed & ~suspended)


def _diary(file: Extractor, stamps: Stamps) -> None:
    marker = file.find("event_marker")
    file.add(Channel.CARBS, stamps, file.numbers(file.find("carb_grams")), flags=IN_CALCULATOR)
    file.add(Channel.CARBS, stamps, file.numbers_within(marker, r"meal: *([\d.,]+) *g"))
    exchanges = (file.numbers(file.find("carb_exchanges")) > 0) | file.matches(marker, r"meal: *[\d.,]+ *ex.*")
    file.drop_doses("carbs are in exchanges of an unknown size", exchanges)

    injected = file.numbers_within(marker, r"insulin: *([\d.,]+)")
    file.add(Channel.BOLUS, stamps, injected)
    if (injected > 0).any():
        reason = "insulin markers do not say which insulin it was, so long-acting doses among them count as boluses"
        file.warn(reason, is_about_doses=True)


FORMAT = Format("Medtronic CareLink", lambda header: bool(positions(header)), _read, unused=UNUSED)
