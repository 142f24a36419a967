"""One kind of a patient's records, put together: exports, then the feed, then corrections, then what was posted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glucofed.records.channels import Channel
from glucofed.records.merging.logs import SAME_ENTRY_WITHIN_S
from glucofed.records.timeline import Period, Series
from glucofed.utils.arrays import Floats, Ints
from glucofed_client.records.clock import SiteClock
from glucofed_client.records.matching import NO_COPY, are_equal, free_times_s, joined, originals
from glucofed_client.storage.posted import Record, Records, Timing


class ChannelSources(NamedTuple):
    exported: Series
    followed: Series
    posted: Records
    struck: Records
    # That of the exports, and that of the exports and the feed together, over all channels.
    export_period: Period
    device_period: Period
    # Whether the exports give these records' times by a clock alone.
    is_local: bool


class Matches(NamedTuple):
    """What a patient already has for some record."""

    # At its very time.
    posted: Record | None = None
    # The record of an export or the feed that is used in its place, and the posted records for which that stands.
    exported: Record | None = None
    hidden: tuple[Record, ...] = ()
    is_exported_at_same_time: bool = False
    # `exported` again, if it has been corrected.
    correction: Record | None = None

    def all(self) -> list[Record]:
        return list(dict.fromkeys(record for record in (self.exported, self.posted, *self.hidden) if record))


class Merge(NamedTuple):
    """A dose, meal or measurement that is taken for a copy of an equal one, and so counts once."""

    copy: Record
    copy_s: int
    counted_s: int
    is_from_feed: bool


class ChannelRecord:
    def __init__(self, channel: Channel, sources: ChannelSources, clock: SiteClock) -> None:
        self.channel, self._sources, self._clock = channel, sources, clock
        exported, followed = sources.exported, sources.followed
        self._original_of_followed = originals(
            channel, exported, sources.export_period, followed.time_s, followed.value
        )
        is_new = self._original_of_followed == NO_COPY
        devices = joined(exported, free_times_s(channel, exported, followed.time_s[is_new]), followed.value[is_new])
        # By time, the corrections that stand in for a device's record.
        self._corrections: dict[int, Record] = {}
        self.devices, posted = self._corrected(devices) if len(sources.struck) else (devices, sources.posted)

        time_s = self.placed_s(posted)
        order = np.argsort(time_s, kind="stable")
        self._posted, self._posted_s = posted[order], time_s[order]
        self._original_of_posted = self._originals(self._posted_s, self._posted["value"], self._posted["second_to_s"])
        self._is_used = self._original_of_posted == NO_COPY
        self._shown_s = self._posted_s.copy()
        self._shown_s[self._is_used] = free_times_s(channel, self.devices, self._posted_s[self._is_used])

    def series(self) -> Series:
        return joined(self.devices, self._shown_s[self._is_used], self._posted["value"][self._is_used])

    def posted_s(self) -> Ints:
        """The times of the posted records that count."""
        return self._shown_s[self._is_used]

    def posted_flags(self) -> tuple[Ints, Floats]:
        is_flagged = self._is_used & (self._posted["flags"] > 0)
        flags = dict(zip(self._shown_s[is_flagged].tolist(), self._posted["flags"][is_flagged].tolist(), strict=True))
        flags |= {time_s: record.flags for time_s, record in self._corrections.items() if record.flags}
        return np.array(list(flags), np.int64), np.array(list(flags.values()), np.float64)

    def placed_s(self, records: Records) -> Ints:
        """Where records stand on the site's present clock."""
        moves = records["timing"] >= Timing.LOCAL if self._sources.is_local else records["timing"] == Timing.LOCAL
        time_s = records["utc_s"].copy()
        if moves.any():
            time_s[moves] = self._clock.by_wall(time_s[moves], records["offset_s"][moves])
        return time_s

    def struck(self) -> set[tuple[int, float]]:
        struck = self._sources.struck
        return set(zip(self.placed_s(struck).tolist(), struck["value"].tolist(), strict=True))

    def matches(self, wanted: Sequence[Record]) -> list[Matches]:
        """Where a posted record and another one of a device share a time, the posted one is meant."""
        time_s, value = np.array([record.utc_s for record in wanted]), np.array([record.value for record in wanted])
        near = np.full(len(wanted), NO_COPY) if self.channel in SAME_ENTRY_WITHIN_S else self._originals(time_s, value)
        near = np.where(self.devices.has(time_s), self.devices.count_until(time_s) - 1, near)
        rows = _rows_at(self._posted_s, time_s) | _rows_at(self._shown_s, time_s)
        found = []
        for wanted_s, position in zip(time_s.tolist(), near.tolist(), strict=True):
            row = rows.get(wanted_s)
            posted = None if row is None else Record.of(self._posted[row])
            matches = self._of_device(position if row is None else self._original_of_posted[row], wanted_s)
            found.append(matches._replace(posted=posted))
        return found

    def of_device_at(self, time_s: int) -> Matches:
        position = int(self.devices.count_until(time_s)) - 1 if self.devices.has(np.array(time_s)) else NO_COPY
        return self._of_device(position, time_s)

    def merges(self) -> list[Merge]:
        if self.channel not in SAME_ENTRY_WITHIN_S:
            return []
        found = [
            Merge(Record.of(self._posted[row]), int(self._posted_s[row]), int(self.devices.time_s[position]), False)
            for row, position in enumerate(self._original_of_posted.tolist())
            if position != NO_COPY
        ]
        exported, followed = self._sources.exported, self._sources.followed
        confirmed_s = set(self._posted_s[np.isfinite(self._posted["second_to_s"])].tolist())
        for row in np.flatnonzero(self._original_of_followed != NO_COPY):
            copy_s, counted_s = int(followed.time_s[row]), exported.time_s[self._original_of_followed[row]]
            if copy_s not in confirmed_s and self.devices.has(counted_s) and counted_s not in self._corrections:
                found.append(Merge(self._record_at(copy_s, followed.value[row]), copy_s, int(counted_s), True))
        return found

    def _originals(self, time_s: Ints, value: Floats, second_to_s: Floats | float = np.nan) -> Ints:
        return originals(self.channel, self.devices, self._sources.device_period, time_s, value, second_to_s)

    def _record_at(self, time_s: int, value: float) -> Record:
        return Record(self.channel, time_s, int(self._clock.offsets_s.held_at(np.array(time_s))), float(value))

    def _of_device(self, position: int, wanted_s: int) -> Matches:
        if position == NO_COPY:
            return Matches()
        time_s = int(self.devices.time_s[position])
        own = self._record_at(time_s, self.devices.value[position])._replace(
            timing=Timing.OF_EXPORT, is_correction=True
        )
        hidden = tuple(map(Record.of, self._posted[self._original_of_posted == position]))
        correction = self._corrections.get(time_s)
        return Matches(None, correction or own, hidden, time_s == wanted_s, correction)

    def _corrected(self, devices: Series) -> tuple[Series, Records]:
        """The devices' records less the struck ones, and the posted records less those that stand in for one."""
        struck, posted = self._sources.struck, self._sources.posted
        positions = self._positions(devices, self.placed_s(struck), struck["value"])
        # A patient's files may differ in whether they name a zone.
        for time_s in (struck["utc_s"], self._clock.by_wall(struck["utc_s"], struck["offset_s"])):
            is_sought = (positions == NO_COPY) & (struck["timing"] == Timing.OF_EXPORT)
            positions = np.where(is_sought, self._positions(devices, time_s, struck["value"]), positions)
        is_found = positions != NO_COPY
        position_of = dict(zip(struck[is_found][["utc_s", "offset_s"]].tolist(), positions[is_found], strict=True))

        value = devices.value.copy()
        value[positions[is_found]] = np.nan
        # A correction gives way to another value in a later export, and stands alone if its export is gone.
        is_alone = ~posted["is_correction"] | ~devices.has(self.placed_s(posted))
        for row in np.flatnonzero(posted["is_correction"]):
            correction = Record.of(posted[row])
            position = position_of.get((correction.utc_s, correction.offset_s))
            if position is not None:
                value[position], is_alone[row] = correction.value, False
                self._corrections[int(devices.time_s[position])] = correction
        return Series(devices.time_s, value).select(~np.isnan(value)), posted[is_alone]

    def _positions(self, devices: Series, time_s: Ints, value: Floats) -> Ints:
        """Of the devices' records with these times and values. One that the feed has too is found by either time."""
        exported, followed = self._sources.exported, self._sources.followed
        in_feed = _position_in(self.channel, followed, time_s, value)
        original = np.append(self._original_of_followed, NO_COPY)[in_feed]
        counted_s = np.where(original == NO_COPY, time_s, np.append(exported.time_s, 0)[original])
        counted = np.where(original == NO_COPY, value, np.append(exported.value, 0)[original])
        return _position_in(self.channel, devices, counted_s, counted)


def _position_in(channel: Channel, series: Series, time_s: Ints, value: Floats) -> Ints:
    if not len(series):
        return np.full(len(time_s), NO_COPY)
    is_there = series.has(time_s) & are_equal(channel, series.held_at(time_s), value)
    return np.where(is_there, series.count_until(time_s) - 1, NO_COPY)


def _rows_at(time_s: Ints, wanted_s: Ints) -> dict[int, int]:
    rows = np.flatnonzero((wanted_s.min() <= time_s) & (time_s <= wanted_s.max()))
    return dict(zip(time_s[rows].tolist(), rows.tolist(), strict=True))
