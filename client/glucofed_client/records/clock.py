"""A site's one clock. Every local time goes through the rules of its zone."""

from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from typing import Self, TypeVar
from zoneinfo import ZoneInfo

import numpy as np
import tzlocal

from glucofed.errors import GlucofedError
from glucofed.records.merging.clock import to_utc, zone_offsets
from glucofed.records.options import ReadOptions, find_zone
from glucofed.records.timeline import Series
from glucofed.records.units import DAY_S
from glucofed.utils.arrays import Ints
from glucofed_client.storage.folder import DataSource, SiteFolder

# From 1970 to 2100.
KNOWN_DAYS = 47_500
AnySource = TypeVar("AnySource", bound=DataSource)


@dataclass(frozen=True)
class SiteClock:
    zone: ZoneInfo

    @classmethod
    def of(cls, options: ReadOptions) -> Self:
        assert options.timezone is not None, "The options come from `with_zone`."
        return cls(options.timezone)

    def now(self) -> datetime:
        return datetime.now(self.zone)

    def moment(self, utc_s: float) -> datetime:
        return datetime.fromtimestamp(utc_s, self.zone)

    def meanings(self, wall: datetime) -> list[datetime]:
        """The moments at which the clock shows this time: none if it skips it, and two if it repeats it."""
        passes = {wall.replace(tzinfo=self.zone, fold=fold).astimezone(UTC) for fold in (0, 1)}
        shown = (moment.astimezone(self.zone) for moment in sorted(passes))
        return [moment for moment in shown if moment.replace(tzinfo=None) == wall]

    @property
    def offsets_s(self) -> Series:
        """The zone's offset from each moment at which it changes."""
        return _offsets_s(self.zone)

    def by_wall(self, utc_s: Ints, offset_s: Ints) -> Ints:
        """The moments at which this clock shows what a clock with these offsets did."""
        time_s, is_other = utc_s.copy(), self.offsets_s.held_at(utc_s) != offset_s
        if is_other.any():
            time_s[is_other] = to_utc((utc_s + offset_s)[is_other], self.zone)[0]
        return time_s


def with_zone(site: SiteFolder, source: AnySource) -> AnySource:
    """A source that names no zone gets the one that the site has stored, and at its first start this machine's."""
    stored = site.source() if source.timezone is None else None
    name = source.timezone or (stored and stored.timezone) or _machine_zone()
    return source.model_copy(update={"timezone": name})


def _machine_zone() -> str:
    try:
        name = getattr(tzlocal.reload_localzone(), "key", None) or "UTC"
        find_zone(name)
    except (GlucofedError, LookupError, ValueError):
        raise GlucofedError("This machine's time zone has no name. Give --timezone, such as Europe/London.") from None
    return name


@cache
def _offsets_s(zone: ZoneInfo) -> Series:
    days_s = np.arange(KNOWN_DAYS) * DAY_S
    before_s = days_s[:-1][np.diff(zone_offsets(days_s, zone)) != 0]
    after_s, earlier_offsets_s = before_s + DAY_S, zone_offsets(before_s, zone)
    while (after_s - before_s > 1).any():
        middle_s = (before_s + after_s) // 2
        has_changed = zone_offsets(middle_s, zone) != earlier_offsets_s
        before_s, after_s = np.where(has_changed, before_s, middle_s), np.where(has_changed, middle_s, after_s)
    time_s = np.append(0, after_s)
    return Series(time_s, zone_offsets(time_s, zone).astype(np.float64))
