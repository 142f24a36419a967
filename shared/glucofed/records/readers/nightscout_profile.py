"""Nightscout's profiles, which hold the pump's basal schedules, and the treatments that switch between them."""

import json
import re
from datetime import timedelta, timezone, tzinfo
from typing import Any

import numpy as np

from glucofed.errors import GlucofedError
from glucofed.records.channels import PLAUSIBLE_RANGE, Channel
from glucofed.records.extract import BasalSchedule, Profile, ProfileSwitch
from glucofed.records.options import find_zone
from glucofed.records.readers.extractor import TIME_RANGE_S, Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.tables.stamps import Stamps
from glucofed.records.tables.table import Header
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S
from glucofed.utils.arrays import Floats, Mask

# As Java writes it, GMT+01:00 is east of Greenwich. The zone Etc/GMT+1 is west.
OFFSET = re.compile(r"(?:gmt|utc)? ?([+-])(1[0-4]|0?\d)(?::?([0-5]\d))?")
MAX_RATES = 288
MAX_FACTOR = 5
MAX_SWITCH_S = 366 * DAY_S
UNREADABLE = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)

has_store = has_columns("store", "defaultprofile|startdate")
# Before profiles had names, the one schedule stood at the top.
is_old_profile = has_columns("basal", "dia|carbratio|sens|startdate")


def _is_header(header: Header) -> bool:
    return has_store(header) or (is_old_profile(header) and not {"time", "date", "timestamp"} & set(header))


def _read(file: Extractor) -> None:
    starts_s = file.first_time_s(*map(file.find, ("startdate", "created_at", "mills")))
    # A lone profile needs no start.
    starts_s = np.nan_to_num(starts_s) if len(starts_s) == 1 else starts_s
    cells = (file.text(file.find(key)) for key in ("store", "defaultprofile", "basal", "timezone"))
    profiles = [_profile(file, *row) for row in zip(starts_s, *cells, strict=True)]
    readable = np.array([profile is not None for profile in profiles], bool)
    file.profiles += filter(None, profiles)
    file.account_for(readable)
    file.drop_doses("the profile's start or basal rates cannot be read", ~readable)


def _profile(file: Extractor, start_s: float, store: str, default: str, basal: str, zone: str) -> Profile | None:
    try:
        stored = json.loads(store) if store else {default: {"basal": json.loads(basal), "timezone": zone}}
        schedules = {name: found for name, fields in stored.items() if (found := _schedule(file, fields))}
        name = next(iter(stored)) if len(stored) == 1 else default
        return Profile(int(start_s), schedules[name], schedules) if start_s < TIME_RANGE_S[1] and start_s >= 0 else None
    except UNREADABLE:
        return None


def add_switches(file: Extractor, stamps: Stamps, duration_s: Floats, rows: Mask) -> None:
    """AndroidAPS sends the schedule along, as it is before the percentage and the shift in time."""
    factors = np.nan_to_num(file.numbers(file.find("percentage"), rows), nan=100) / 100
    shifts = np.nan_to_num(file.numbers(file.find("timeshift"), rows))
    # Older versions give the shift in hours, and newer ones in milliseconds.
    shifts_s = np.where(np.abs(shifts) <= 24, shifts * HOUR_S, shifts / 1000)
    readable = rows & (stamps.utc_s >= 0) & (stamps.utc_s < TIME_RANGE_S[1]) & (np.abs(shifts_s) <= DAY_S)
    readable &= (factors > 0) & (factors <= MAX_FACTOR) & (duration_s >= 0) & (duration_s <= MAX_SWITCH_S)
    places = np.flatnonzero(readable)
    cells = (file.text(file.find(key)).iloc[places] for key in ("originalprofilename", "profile", "profilejson"))
    for at, original_name, name, carried in zip(places, *cells, strict=True) if len(places) else ():
        try:
            schedule = _schedule(file, json.loads(carried))
        except UNREADABLE:
            schedule = None
        switch = ProfileSwitch(
            row=int(file.table.rows[at]),
            start_utc_s=int(stamps.utc_s[at]),
            duration_s=int(duration_s[at]),
            name=original_name or name,
            schedule=schedule,
            factor=float(factors[at]),
            shift_s=int(shifts_s[at]),
            utc_offset_s=None if np.isnan(stamps.wall_s[at]) else round(stamps.wall_s[at] - stamps.utc_s[at]),
        )
        file.switches.append(switch)
    file.account_for(readable)
    file.drop_doses("the profile switch cannot be read", rows & ~readable)


def _schedule(file: Extractor, fields: Any) -> BasalSchedule | None:
    low, high = PLAUSIBLE_RANGE[Channel.BASAL]
    try:
        basal, zone_name = fields["basal"], str(fields.get("timezone") or "")
        entries = basal if isinstance(basal, list) else [{"time": "00:00", "value": basal}]
        rates = {_second_of_day(entry): float(str(entry["value"]).replace(",", ".")) for entry in entries}
    except UNREADABLE:
        return None
    if not 0 < len(rates) <= MAX_RATES or not all(0 <= at < DAY_S and low <= rates[at] <= high for at in rates):
        return None
    if (zone := _zone(zone_name)) is None and zone_name:
        file.warn("a profile's time zone is not known, so its basal rates follow the clock of the records", True)
    return BasalSchedule(zone, rates)


def _second_of_day(entry: dict[str, Any]) -> int:
    if "time" not in entry:
        return int(entry["timeAsSeconds"])
    hour, minute, *_ = entry["time"].split(":")
    return int(hour) * HOUR_S + int(minute) * MINUTE_S


def _zone(name: str) -> tzinfo | None:
    if offset := OFFSET.fullmatch(name.strip().lower()):
        return timezone(int(f"{offset[1]}1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    try:
        # Loop spells the zones of fixed offset in capitals.
        return find_zone(name.strip().replace("ETC/", "Etc/"))
    except GlucofedError:
        return None


FORMAT = Format("Nightscout profile", _is_header, _read)
