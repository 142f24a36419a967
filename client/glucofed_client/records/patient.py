"""All that a site knows of one patient, and the one timeline that follows from it. Pages and runs both use it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from glucofed.records.channels import Channel, Flag
from glucofed.records.merging.basal_ends import LONGEST_HOLD_S, basal_periods, pauses_between
from glucofed.records.merging.future import IN_THE_FUTURE, latest_present_s
from glucofed.records.merging.logs import SAME_ENTRY_WITHIN_S
from glucofed.records.notes import Note
from glucofed.records.timeline import MAX_GAP_MIN, Future, Period, Series, Timeline, flagged_at
from glucofed.records.units import DAY_S, MINUTE_S
from glucofed.utils.arrays import Ints
from glucofed_client.records.channel import ChannelRecord, ChannelSources, Merge
from glucofed_client.records.clock import SiteClock
from glucofed_client.records.matching import joined
from glucofed_client.storage.posted import CHANNELS, Change, Posted, Records, Timing, of_channel

# A timeline knows the zone's offsets for this long around its records, so that every day near them has its true hours.
OFFSETS_BEYOND_S = 370 * DAY_S


@dataclass(frozen=True, eq=False)
class PatientRecord:
    patient: str
    clock: SiteClock
    exported: Timeline | None = None
    # From their Nightscout.
    followed: Timeline | None = None
    posted: Posted = field(default_factory=Posted)

    @cached_property
    def is_empty(self) -> bool:
        if len(self.posted.records) or (self._devices and not len(self.posted.struck)):
            return False
        return not self._channels()[0]

    def changed(self, changes: Sequence[Change]) -> Self:
        return replace(self, posted=self.posted.changed(changes))

    def channel(self, channel: Channel) -> ChannelRecord:
        exported, followed = (Series() if source is None else source[channel] for source in self._sources)
        posted, struck = (of_channel(records, channel) for records in (self.posted.records, self.posted.struck))
        sources = ChannelSources(exported, followed, posted, struck, *self._periods, self._is_local(channel))
        return ChannelRecord(channel, sources, self.clock)

    def merges(self) -> list[Merge]:
        found = (merge for channel in SAME_ENTRY_WITHIN_S for merge in self.channel(channel).merges())
        return sorted(found, key=lambda merge: merge.copy_s)

    def timeline(self) -> Timeline:
        """Of a record that is not empty."""
        channels, put_together = self._channels()
        timeline = Timeline(
            self.patient,
            channels,
            flags=self._flags(put_together.get(Channel.GLUCOSE)),
            notes=tuple(note for source in self._devices for note in source.notes),
            files=tuple(file for source in self._devices for file in source.files),
            basal_ends_s=self._basal_ends_s(put_together.get(Channel.BASAL)),
        )
        first_s, last_s = timeline.period_s
        offsets_s = self.clock.offsets_s.since(first_s - OFFSETS_BEYOND_S)
        offsets_s = offsets_s.until(max(last_s, latest_present_s()) + OFFSETS_BEYOND_S)
        posted_s = np.concatenate([np.zeros(0, np.int64), *(own.posted_s() for own in put_together.values())])
        return self._without_future(replace(timeline, utc_offset_s=offsets_s), posted_s)

    @property
    def _sources(self) -> tuple[Timeline | None, Timeline | None]:
        return self.exported, self.followed

    @property
    def _devices(self) -> list[Timeline]:
        return [source for source in self._sources if source is not None]

    @cached_property
    def _periods(self) -> tuple[Period, Period]:
        periods = [source.period_s for source in self._devices] or [(0, 0)]
        return Period(*periods[0]), Period(min(start_s for start_s, _ in periods), max(end_s for _, end_s in periods))

    def _is_local(self, channel: Channel) -> bool:
        """A channel that no export has does as the patient's other records do."""
        files = self.exported.files if self.exported else ()
        local = {name for file in files for name in file.local_channels}
        if self.exported is not None and len(self.exported[channel]):
            return channel in local
        return bool(local) or bool((self.posted.records["timing"] == Timing.LOCAL).any())

    def _channels(self) -> tuple[dict[Channel, Series], dict[Channel, ChannelRecord]]:
        """Most channels have one source, and need no putting together."""
        codes = np.union1d(self.posted.records["channel"], self.posted.struck["channel"])
        changed, channels, put_together = {CHANNELS[code] for code in codes}, {}, {}
        for channel in Channel:
            recorded = [source.channels[channel] for source in self._devices if channel in source.channels]
            if channel in changed or len(recorded) > 1:
                put_together[channel] = self.channel(channel)
                recorded = [put_together[channel].series()]
            if recorded and len(recorded[0]):
                channels[channel] = recorded[0]
        return channels, put_together

    def _flags(self, glucose: ChannelRecord | None) -> Series:
        with_readings = [source for source in self._devices if len(source.glucose)]
        if glucose is None:
            flags = with_readings[0].flags if with_readings else Series()
        else:
            flags = joined(Series(), *glucose.posted_flags())
            for source in with_readings:
                kept = _kept_flags(source, glucose.devices)
                flags = joined(flags, kept.time_s, kept.value)
        for source in self._devices:
            flags = flagged_at(flags, source.flagged_s(Flag.DAY_TOTAL), Flag.DAY_TOTAL)
        return flags

    def _basal_ends_s(self, basal: ChannelRecord | None) -> Ints:
        pumps = [source for source in self._devices if Channel.BASAL in source.channels]
        if basal is None:
            return pumps[0].basal_ends_s if pumps else np.zeros(0, np.int64)
        posted = _posted_pump_periods(basal.posted_s(), of_channel(self.posted.records, Channel.BOLUS))
        return pauses_between([*(period for pump in pumps for period in basal_periods(pump)), *posted]).start_s

    def _without_future(self, timeline: Timeline, posted_s: Ints) -> Timeline:
        """Posted records lie there after the machine's clock or the site's zone has been put back."""
        latest_s = latest_present_s()
        ahead_s, with_future = posted_s[posted_s > latest_s], [source for source in self._devices if source.future]
        if not (len(ahead_s) or with_future) or timeline.period_s[0] > latest_s:
            return timeline
        present, names = timeline.until(latest_s), ["posted records"] * bool(len(ahead_s))
        names += [source.files[0].file for source in with_future if source.period_s[0] > latest_s]
        notes = (Note(name, "set aside", IN_THE_FUTURE) for name in names)
        first_s = min([*ahead_s.tolist(), *(source.future.first_s for source in with_future if source.future)])
        is_clock_ahead = any(_is_ahead_until(source, present) for source in with_future)
        return replace(present, notes=(*present.notes, *notes), future=Future(first_s, is_clock_ahead))


def _posted_pump_periods(rates_s: Ints, boluses: Records) -> Iterator[Period]:
    """A posted rate runs on for as long as the pump is heard from, by further rates or by boluses."""
    heard_s = np.union1d(rates_s, boluses["utc_s"][boluses["timing"] != Timing.BY_HAND])
    for own_s in np.split(heard_s, np.flatnonzero(np.diff(heard_s) > LONGEST_HOLD_S) + 1):
        for first_s in own_s[np.isin(own_s, rates_s)][:1].tolist():
            yield Period(first_s, int(own_s[-1]) + LONGEST_HOLD_S)


def _is_ahead_until(source: Timeline, present: Timeline) -> bool:
    """Whether the present readings come from a sensor whose clock is ahead."""
    if not (source.future and source.future.is_clock_ahead and len(present.glucose)):
        return False
    last_s = int(present.glucose.time_s[-1])
    return bool((source.glucose.until(last_s).time_s[-1:] >= last_s - MAX_GAP_MIN * MINUTE_S).any())


def _kept_flags(source: Timeline, glucose: Series) -> Series:
    """A reading that is not used takes its "low" or "high" with it. Its other flags pass to the next reading."""
    if not len(glucose) or not len(source.flags):
        return Series()
    time_s, bits = source.flags.time_s, source.flags.value.astype(np.int64) & ~int(Flag.DAY_TOTAL)
    is_kept = glucose.has(time_s) & (glucose.held_at(time_s) == source.glucose.held_at(time_s))
    by_reading = np.zeros(len(glucose) + 1, np.int64)
    kept_bits = np.where(is_kept, bits, bits & ~int(Flag.LOW | Flag.HIGH))
    np.bitwise_or.at(by_reading, np.searchsorted(glucose.time_s, time_s), kept_bits)
    return Series(glucose.time_s, by_reading[:-1].astype(np.float64)).select(by_reading[:-1] > 0)
