"""The basal rate that a pump was programmed to give: its profiles and the switches between them, laid out in time."""

import re
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone, tzinfo
from itertools import pairwise

import numpy as np
import pandas as pd

from glucofed.records.extract import BasalSchedule, Profile, ProfileSwitch
from glucofed.records.merging.clock import Clock, to_utc
from glucofed.records.merging.merge_log import MergeLog
from glucofed.records.units import DAY_S

# AndroidAPS adds the percentage and the shift to a profile's name.
NAME_SUFFIX = re.compile(r" ?\(\d+%[^()]*\)$")


@dataclass(frozen=True)
class _Programme:
    schedule: BasalSchedule
    factor: float = 1
    shift_s: int = 0


def programmed_rates(period_s: tuple[int, int], clock: Clock, merge_log: MergeLog) -> "pd.Series[float]":
    """The rates by time, over a period that spans all the patient's records."""
    changes = list(_programmes(period_s, merge_log))
    parts = [
        _laid_out(programme, start_s, end_s, clock)
        for (start_s, programme), (end_s, _) in pairwise([*changes, (period_s[1] + 1, None)])
        if programme
    ]
    return pd.concat([pd.Series([], np.zeros(0, np.int64), dtype=np.float64), *parts])


def _programmes(period_s: tuple[int, int], merge_log: MergeLog) -> Iterator[tuple[int, _Programme | None]]:
    """Each change of programme. A switch lasts until the next, and a temporary one then gives way to the one before."""
    (first_s, last_s), sources = period_s, list(enumerate(merge_log.extracts))
    stored = sorted(((each, at) for at, own in sources for each in own.profiles), key=lambda pair: pair[0].start_utc_s)
    profiles, profiles_s = [each for each, _ in stored], [each.start_utc_s for each, _ in stored]
    if profiles and profiles_s[0] > first_s:
        merge_log.warn(stored[0][1], "the records begin before the oldest profile, which stands for that time too")

    def profile_at(time_s: int) -> Profile | None:
        return profiles[max(bisect_right(profiles_s, time_s) - 1, 0)] if profiles else None

    switches = []
    for source, switch in ((at, each) for at, own in sources for each in own.switches):
        if _schedule_of(switch, profile_at(switch.start_utc_s)):
            switches.append(switch)
        else:
            reason = "a switch names a profile that the files do not have, so the basal rates are not changed"
            merge_log.warn(source, reason, is_about_doses=True, rows=[switch.row])
    switches.sort(key=lambda each: (each.start_utc_s, each.duration_s))
    lasting = [each for each in switches if not each.duration_s]
    switches_s, lasting_s = ([each.start_utc_s for each in some] for some in (switches, lasting))
    ends_s = [each.start_utc_s + each.duration_s for each in switches]

    def switch_at(time_s: int) -> ProfileSwitch | None:
        if (count := bisect_right(switches_s, time_s)) and time_s < ends_s[count - 1]:
            return switches[count - 1]
        return lasting[count - 1] if (count := bisect_right(lasting_s, time_s)) else None

    before = None
    for time_s in sorted({first_s, *(at for at in (*profiles_s, *switches_s, *ends_s) if first_s < at <= last_s)}):
        profile, active = profile_at(time_s), switch_at(time_s)
        now = _Programme(profile.default) if profile else None
        if active and (schedule := _schedule_of(active, profile)):
            now = _Programme(schedule, active.factor, active.shift_s)
        if now != before:
            yield time_s, (before := now)


def _schedule_of(switch: ProfileSwitch, profile: Profile | None) -> BasalSchedule | None:
    if switch.schedule:
        return replace(
            switch.schedule, zone=_zone_of(switch, switch.schedule.zone, profile.default.zone if profile else None)
        )
    if profile is None:
        return None
    if not switch.name:
        return profile.default
    return profile.named.get(switch.name) or profile.named.get(NAME_SUFFIX.sub("", switch.name[:200]))


def _zone_of(switch: ProfileSwitch, named: tzinfo | None, stored: tzinfo | None) -> tzinfo | None:
    """AndroidAPS guesses the zone that it names. The phone's offset decides, as the patient may be travelling."""
    if switch.utc_offset_s is None:
        return stored or named
    offset = timedelta(seconds=switch.utc_offset_s)
    fitting = (
        zone
        for zone in filter(None, (stored, named))
        if datetime.fromtimestamp(switch.start_utc_s, zone).utcoffset() == offset
    )
    return next(fitting, timezone(offset))


def _laid_out(programme: _Programme, start_s: int, end_s: int, clock: Clock) -> "pd.Series[float]":
    seconds, rates = np.array(sorted(programme.schedule.rates_u_per_h.items())).T
    days = np.arange(start_s // DAY_S - 3, end_s // DAY_S + 3)
    wall_s = (days[:, None] * DAY_S + seconds + programme.shift_s).ravel().astype(np.int64)
    # Without a zone, the records' own clock is the axis.
    zone = (programme.schedule.zone or clock.zone) if clock.on_utc else None
    time_s = np.maximum(to_utc(wall_s, zone)[0] if zone else wall_s - clock.offsets_s(wall_s), start_s)
    laid_out = pd.Series(np.tile(rates * programme.factor, len(days)), time_s)[time_s < end_s]
    return laid_out[~laid_out.index.duplicated(keep="last")]
