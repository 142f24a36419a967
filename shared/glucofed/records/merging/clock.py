"""Putting the times of several files on one axis: UTC if the sensor's offset is known, or else its own clock."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from glucofed.errors import GlucofedError
from glucofed.records.channels import ACTIVITY, Channel, Flag
from glucofed.records.merging.merge_log import MergeLog
from glucofed.records.merging.summer_time import doubled_hour, second_pass
from glucofed.records.spacing import nearest
from glucofed.records.timeline import Series
from glucofed.records.units import HOUR_S, MINUTE_S
from glucofed.utils.arrays import Ints, Mask

NEIGHBOUR_ROWS = 3


@dataclass(frozen=True)
class Clock:
    """The patient's zone, or failing that the offsets that the files state."""

    on_utc: bool
    zone: tzinfo | None = None
    stated: Series | None = None

    def offsets_s(self, time_s: Ints) -> Ints:
        """What to add to times on the axis to get the patient's clock."""
        if self.zone is not None:
            return zone_offsets(time_s, self.zone)
        if self.on_utc and self.stated is not None:
            return self.stated.value[nearest(self.stated.time_s, time_s)].astype(np.int64)
        return np.zeros(len(time_s), np.int64)

    def changes(self, time_s: Ints) -> Series | None:
        """The offset at the first of these times in order, and at each where it changes."""
        offsets = self.offsets_s(time_s).astype(np.float64)
        changed = np.diff(offsets, prepend=np.nan) != 0
        return Series(time_s[changed], offsets[changed]) if self.on_utc else None


def on_one_axis(records: pd.DataFrame, zone: tzinfo | None, merge_log: MergeLog) -> tuple[pd.DataFrame, Clock]:
    """Give each record a `time_s`, and drop those for which none can be found."""
    if zone is not None:
        return _in_zone(records, zone, merge_log), Clock(True, zone)
    readings = records[records.kind == Channel.GLUCOSE]
    clock = Clock(bool((readings if len(readings) else records).utc_s.notna().any()), stated=_stated_offsets(records))
    own, other = ("utc_s", "wall_s") if clock.on_utc else ("wall_s", "utc_s")
    foreign = records[records[own].isna()]
    if clock.stated is None:
        records = _without_foreign(records, own, merge_log)
        if clock.on_utc:
            reason = "its times are UTC, so the local time of day is unknown. Give the patient's zone with --timezone"
            merge_log.warn((readings if len(readings) else records).source.iloc[0], reason)
    elif len(foreign):
        offsets_s = clock.stated.value[nearest(clock.stated.time_s, foreign[other].to_numpy(np.int64))]
        records.loc[foreign.index, own] = foreign[other] + (-offsets_s if clock.on_utc else offsets_s)
        for source in foreign.source.unique():
            merge_log.warn(
                source, "its offset from UTC was taken from other records. If that is wrong, give --timezone"
            )
    records = records.assign(time_s=records[own].astype(np.int64))
    return records if clock.on_utc else _without_doubled_hours(records, merge_log), clock


def zone_offsets(utc_s: Ints, zone: tzinfo) -> Ints:
    moments = pd.DatetimeIndex(utc_s.astype("datetime64[s]"), tz="UTC")
    return _seconds(moments.tz_convert(zone)) - utc_s


def to_utc(wall_s: Ints, zone: tzinfo) -> tuple[Ints, Ints]:
    """The earlier and the later moment that each time can mean. They differ in the repeated autumn hour."""
    wall = pd.DatetimeIndex(wall_s.astype("datetime64[s]"))
    # A clock that shows the skipped spring hour has not been put forward yet.
    summer, winter = (
        _seconds(wall.tz_localize(zone, np.full(len(wall), dst), pd.Timedelta(hours=1)).tz_convert("UTC"))
        for dst in (True, False)
    )
    return np.minimum(summer, winter), np.maximum(summer, winter)


def _stated_offsets(records: pd.DataFrame) -> Series | None:
    utc_s = records.utc_s.to_numpy()
    is_stated = ~np.isnan(offsets_s := records.wall_s.to_numpy() - utc_s)
    time_s, first = np.unique(utc_s[is_stated].astype(np.int64), return_index=True)
    return Series(time_s, offsets_s[is_stated][first]) if len(time_s) else None


def _without_foreign(records: pd.DataFrame, own: str, merge_log: MergeLog) -> pd.DataFrame:
    """Activity on another clock is dropped with a warning. For a dose or a reading, that is an error."""
    if not records[own].isna().any():
        return records
    activity = records[own].isna() & records.kind.isin(ACTIVITY)
    for source in records.source[activity].unique():
        merge_log.warn(source, "its activity is left out until the patient's zone is given with --timezone")
    records = merge_log.drop(records, activity, "UTC cannot be matched with local time without a zone")
    if records[own].isna().any():
        utc, local = (merge_log.place(records[records[column].notna()].iloc[0]) for column in ("utc_s", "wall_s"))
        raise GlucofedError(f"{utc} is in UTC but {local} is in local time. Give the patient's zone with --timezone.")
    return records


def _without_doubled_hours(records: pd.DataFrame, merge_log: MergeLog) -> pd.DataFrame:
    """Drop the second pass of the repeated autumn hour, which local time cannot tell from the first."""
    every = records[records.kind == Channel.GLUCOSE]
    for _, readings in every.groupby("source"):
        wall_s = readings.time_s.to_numpy()
        later = second_pass(wall_s, readings.value.to_numpy(), doubled_hour(wall_s))
        records = _cut_out(
            records, readings, later, "the clock repeats this hour: give --timezone to keep it", merge_log
        )
    return records


def _in_zone(records: pd.DataFrame, zone: tzinfo, merge_log: MergeLog) -> pd.DataFrame:
    local = records[records.utc_s.isna()]
    wall_s = local.wall_s.to_numpy(np.int64)
    first_s, second_s = to_utc(wall_s, zone)
    local = local.assign(repeated=first_s != second_s, skipped=first_s + zone_offsets(first_s, zone) != wall_s)
    later = pd.Series(False, local.index)
    for source in local.source[local.repeated].unique():
        later.update(_second_pass_in_file(local[local.source == source]))
    records.loc[local.index, "utc_s"] = np.where(later, second_s, first_s)
    records = records.assign(time_s=records.utc_s.astype(np.int64))

    for source in local.source[local.skipped].unique():
        readings = local[(local.source == source) & (local.kind == Channel.GLUCOSE)]
        # If the device ran on through the skipped hour, the next hour has readings of its own.
        crowded = readings.skipped & (readings.wall_s // HOUR_S + 1).isin(readings.wall_s // HOUR_S)
        records = _cut_out(records, readings, crowded.to_numpy(), "the zone skips this hour in spring", merge_log)
    moved = local[local.skipped & local.index.isin(records.index)]
    merge_log.note("repaired", "the zone skips this hour in spring, so the time was put an hour forward", moved)
    return records


def _second_pass_in_file(records: pd.DataFrame) -> "pd.Series[bool]":
    later = pd.Series(False, records.index)
    for _, own in records.sort_values("row", kind="stable").groupby("kind"):
        later[own.index] = second_pass(own.wall_s.to_numpy(np.int64), own.value.to_numpy(), own.repeated.to_numpy())
    # A lone dose shows no step back in time, but the readings in the rows around it do.
    is_reading = records.kind == Channel.GLUCOSE
    readings, others = (records[records.repeated & side].sort_values("row") for side in (is_reading, ~is_reading))
    if len(readings):
        beside = readings.iloc[nearest(readings.row.to_numpy(), others.row.to_numpy())]
        apart = np.abs(beside[["row", "wall_s"]].to_numpy() - others[["row", "wall_s"]].to_numpy())
        close = (apart <= [NEIGHBOUR_ROWS, 15 * MINUTE_S]).all(axis=1)
        later[others.index[close]] = later[beside.index[close]].to_numpy()
    return later


def _cut_out(
    records: pd.DataFrame, readings: pd.DataFrame, unwanted: Mask, reason: str, merge_log: MergeLog
) -> pd.DataFrame:
    """Drop some of a file's readings, and mark the jump at the first reading after each such hour."""
    if not unwanted.any():
        return records
    kept = readings[~unwanted].sort_values("wall_s")
    after = np.searchsorted(kept.wall_s, (readings.wall_s[unwanted] // HOUR_S + 1).unique() * HOUR_S)
    records.loc[kept.index[after[after < len(kept)]], "flags"] |= int(Flag.CLOCK_JUMP)
    return merge_log.drop(records, records.index.isin(readings.index[unwanted]), reason)


def _seconds(moments: pd.DatetimeIndex) -> Ints:
    return moments.tz_localize(None).as_unit("s").to_numpy().astype(np.int64)
