"""One patient's records, in fixed units and in time order."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta, timezone
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from glucofed.records.channels import Channel, Flag
from glucofed.records.notes import FileRead, Note
from glucofed.records.units import DAY_S, MINUTE_S, GlucoseUnit
from glucofed.utils.arrays import Floats, Ints, Mask

if TYPE_CHECKING:
    import pandas as pd

EPOCH = datetime(1970, 1, 1)
SYNTHETIC_PREFIX = "synthetic-"
# Readings further apart than this have a gap between them.
MAX_GAP_MIN = 30
# Two clocks may differ by this much. A record that is dated later lies in the future.
MAX_AHEAD_MIN = 5
FLAGS_COLUMN, OFFSET_COLUMN = "flags", "utc_offset_min"
BASAL_END_FLAG = "basal_end"


@dataclass(frozen=True, eq=False)
class Series:
    """Values at strictly increasing times, in seconds since 1970."""

    time_s: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    value: Floats = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if len(self.time_s) != len(self.value) or (self.time_s[1:] <= self.time_s[:-1]).any():
            raise ValueError("A series needs one value for each time, and strictly increasing times.")

    def __len__(self) -> int:
        return len(self.time_s)

    def count_until(self, time_s: Ints | int) -> Ints:
        """How many records lie at or before each time."""
        return np.asarray(self.time_s.searchsorted(time_s, side="right"))

    def has(self, time_s: Ints) -> Mask:
        """Whether there is a record at each time."""
        return self.count_until(time_s) > self.count_until(time_s - 1)

    def total_until(self, time_s: Ints) -> Floats:
        return np.concatenate([[0.0], np.cumsum(self.value)])[self.count_until(time_s)]

    def integral_until(self, time_s: Ints) -> Floats:
        """The integral of a rate that holds until the next record, in the rate's unit times seconds."""
        latest = np.maximum(self.count_until(time_s) - 1, 0)
        until_change = np.concatenate([[0.0], np.cumsum(self.value[:-1] * np.diff(self.time_s))])
        return until_change[latest] + self.value[latest] * np.maximum(time_s - self.time_s[latest], 0)

    def held_at(self, time_s: Ints) -> Floats:
        """The latest value at each time. Times before the first record get the first value."""
        return self.value[np.maximum(self.count_until(time_s) - 1, 0)]

    def select(self, rows: Mask | slice) -> "Series":
        return Series(self.time_s[rows], self.value[rows])

    def until(self, time_s: int) -> "Series":
        return self.select(slice(int(self.count_until(time_s))))

    def after(self, time_s: int) -> "Series":
        return self.select(slice(int(self.count_until(time_s)), None))

    def since(self, time_s: int) -> "Series":
        """The records from a time on, and the last one before it, since a rate holds until the next record."""
        return self.select(slice(max(int(self.count_until(time_s)) - 1, 0), None))


_NO_RECORDS = Series()


def flagged_at(flags: Series, time_s: Ints, flag: Flag) -> Series:
    """The flags, with one more at each of these times."""
    if not len(time_s):
        return flags
    all_s = np.union1d(flags.time_s, time_s)
    bits = np.isin(all_s, time_s) * int(flag)
    bits[np.searchsorted(all_s, flags.time_s)] |= flags.value.astype(np.int64)
    return Series(all_s, bits.astype(np.float64))


class Period(NamedTuple):
    start_s: int
    end_s: int

    def of(self, series: Series) -> Series:
        return series.select((self.start_s <= series.time_s) & (series.time_s < self.end_s))


class Future(NamedTuple):
    """What is known of the records that are dated in the future. They are set aside, unless there are no others."""

    first_s: int
    # The sensor's readings run on through the present, so those before it are older than they look.
    is_clock_ahead: bool = False


@dataclass(frozen=True, eq=False)
class Timeline:
    """Times are UTC when `utc_offset_s` is known, and otherwise the wall clock of the files."""

    patient: str
    channels: Mapping[Channel, Series]
    utc_offset_s: Series | None = None
    # The sum of its `Flag`s, at each time that has any.
    flags: Series = field(default_factory=Series)
    notes: tuple[Note, ...] = ()
    files: tuple[FileRead, ...] = ()
    # Where a pump's records stop. From each of these times until the next rate, basal insulin is not known.
    basal_ends_s: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    future: Future | None = None

    def __getitem__(self, channel: Channel | str) -> Series:
        """A channel that was never recorded is empty, which is not the same as zero."""
        return self.channels.get(Channel(channel), _NO_RECORDS)

    @property
    def glucose(self) -> Series:
        return self[Channel.GLUCOSE]

    @property
    def recorded_basal(self) -> Series:
        """The basal rates for sums and charts: zero wherever they are not known."""
        basal = self[Channel.BASAL]
        if not len(basal) or not len(ends_s := self.basal_ends_s[self.basal_ends_s < self.period_s[1]]):
            return basal
        time_s = np.union1d(basal.time_s, ends_s)
        return Series(time_s, np.where(np.isin(time_s, ends_s), 0, basal.held_at(time_s)))

    def without_day_totals(self) -> Self:
        """For forecasts. A rate from a day's total would tell them of that day's later hours, so it is not known."""
        from_totals_s, basal = self.flagged_s(Flag.DAY_TOTAL), self[Channel.BASAL]
        if not len(from_totals_s):
            return self
        channels = {**self.channels, Channel.BASAL: basal.select(~np.isin(basal.time_s, from_totals_s))}
        return replace(self, channels=channels, basal_ends_s=np.union1d(self.basal_ends_s, from_totals_s))

    def has_basal_ended(self, time_s: Ints) -> Mask:
        """Whether the pump's records had stopped before each time, and have not gone on since."""
        basal, last_end = self[Channel.BASAL], np.searchsorted(self.basal_ends_s, time_s)
        return basal.count_until(time_s) == np.append(-1, basal.count_until(self.basal_ends_s))[last_end]

    @property
    def synthetic(self) -> bool:
        return self.patient.startswith(SYNTHETIC_PREFIX)

    @property
    def period_s(self) -> tuple[int, int]:
        """The times of the first and the last record of any kind."""
        kept = [series.time_s for series in self.channels.values() if len(series)]
        return int(min(each[0] for each in kept)), int(max(each[-1] for each in kept))

    def flagged_s(self, flag: Flag) -> Ints:
        return self.flags.time_s[self.flags.value.astype(np.int64) & flag != 0]

    def until(self, time_s: int) -> Self:
        """What was known at a time."""
        channels = {channel: series.until(time_s) for channel, series in self.channels.items()}
        return replace(self, channels=channels, flags=self.flags.until(time_s))

    def since(self, time_s: int) -> Self:
        channels = {channel: series.since(time_s) for channel, series in self.channels.items()}
        return replace(self, channels=channels, flags=self.flags.since(time_s))

    def fingerprint(self, until_s: int) -> tuple[object, ...]:
        """It is cheap, and changes with any late upload or correction up to that time."""
        known = (series.until(until_s) for series in self.channels.values())
        sums = [(len(own), int(own.time_s.sum()), float(own.value.sum())) for own in known if len(own)]
        return *sums, *self.basal_ends_s[self.basal_ends_s < until_s].tolist()

    def last_days(self, days: float) -> Self:
        """The records of so many days up to the last reading, and none from before."""
        start_s = math.floor(max(self.glucose.time_s[-1] - days * DAY_S, -(2**62)))
        channels = {channel: series.after(start_s) for channel, series in self.channels.items()}
        return replace(self, channels=channels, flags=self.flags.after(start_s))

    @property
    def unit(self) -> GlucoseUnit:
        """The unit in which to show this patient's glucose: that of their files, or else mg/dL."""
        given = {unit for file in self.files for unit in file.units}
        return GlucoseUnit.MMOL_L if given == {GlucoseUnit.MMOL_L} else GlucoseUnit.MG_DL

    def local_s(self, time_s: Ints) -> Ints:
        """What the patient's clock showed."""
        return time_s if self.utc_offset_s is None else time_s + self.utc_offset_s.held_at(time_s).astype(np.int64)

    def to_frame(self) -> "pd.DataFrame":
        """The records as a DataFrame, which `read_patient` reads back as the same timeline.

        It has a row for each time, and the columns of the plain table. `time` is the patient's local time. If its
        offset from UTC is known, that is in `utc_offset_min`.
        """
        import pandas as pd

        channels = {channel: self[channel] for channel in Channel} | {Channel.BASAL: self.recorded_basal}
        recorded = {channel.value: pd.Series(own.value, own.time_s) for channel, own in channels.items() if len(own)}
        rows = pd.DataFrame(recorded).sort_index()
        time_s = rows.index.to_numpy(np.int64)
        local_s = self.local_s(time_s)
        rows.insert(0, "patient", self.patient)
        rows.insert(1, "time", local_s.astype("datetime64[s]"))
        if self.utc_offset_s is not None:
            rows.insert(2, OFFSET_COLUMN, (local_s - time_s) // MINUTE_S)
        if words := self.flag_words():
            rows[FLAGS_COLUMN] = pd.Series(words, dtype="str")
        return rows.reset_index(drop=True)

    def flag_words(self) -> dict[int, str]:
        """The plain table's column of flags, by time."""
        words = {
            time_s: " ".join(str(flag.name).lower() for flag in Flag(int(bits)))
            for time_s, bits in zip(self.flags.time_s.tolist(), self.flags.value, strict=True)
        }
        for end_s in self.basal_ends_s[self.recorded_basal.has(self.basal_ends_s)].tolist():
            if end_s < self.period_s[1]:
                words[end_s] = f"{words.get(end_s, '')} {BASAL_END_FLAG}".strip()
        return words

    def to_datetime(self, time_s: int) -> datetime:
        """The patient's local time, with its offset when known."""
        local_s = int(self.local_s(np.array(time_s)))
        zone = None if self.utc_offset_s is None else timezone(timedelta(seconds=local_s - int(time_s)))
        return (EPOCH + timedelta(seconds=local_s)).replace(tzinfo=zone)

    def to_datetimes(self, time_s: Ints) -> list[datetime]:
        return [self.to_datetime(at_s) for at_s in time_s]

    def to_seconds(self, moment: datetime) -> int:
        """The inverse of `to_datetime`. A moment without an offset is the patient's local time."""
        wall_s = int((moment.replace(tzinfo=None) - EPOCH).total_seconds())
        if self.utc_offset_s is None:
            return wall_s
        if (offset := moment.utcoffset()) is not None:
            return wall_s - int(offset.total_seconds())
        # In a repeated autumn hour, take the first pass, so that a forecast never sees later data.
        candidates = wall_s - self.utc_offset_s.held_at(wall_s + np.array([-DAY_S, 0, DAY_S])).astype(np.int64)
        exact = candidates[self.local_s(candidates) == wall_s]
        # A time that the clock skips stands for the moment at which it does so.
        return int(exact.min() if len(exact) else self.utc_offset_s.until(candidates.max()).time_s[-1])
