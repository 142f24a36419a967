"""One day of a patient's records, by the site's clock."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from glucofed.clinical.glycaemia import Glycaemia, glycaemia
from glucofed.features.windows import HORIZONS_MIN, Windows
from glucofed.models.prediction import RISK_WITHIN_MIN, Prediction
from glucofed.records.channels import Channel
from glucofed.records.timeline import Period, Timeline
from glucofed.records.units import HOUR_S
from glucofed_client.ward.pages.kinds import ENTERED_BY_HAND

ONE_DAY = dt.timedelta(days=1)


class RecordRow(NamedTuple):
    time: dt.datetime
    channel: Channel
    value: float


class ForecastRow(NamedTuple):
    time: dt.datetime
    reading_mg_dl: float
    # For 30 and 60 minutes: the forecast, and the reading that followed, if there was one.
    ahead_mg_dl: list[tuple[float, float | None]]
    low_risk: float | None


@dataclass(frozen=True)
class Day:
    timeline: Timeline
    date: dt.date
    period: Period
    # Those of the patient's first and last record.
    first: dt.date
    last: dt.date

    @classmethod
    def of(cls, timeline: Timeline, wanted: dt.date | None) -> Self:
        """By default, the last day. A day long before the first or after the last gives way to the nearest."""
        first, last = (timeline.to_datetime(each).date() for each in timeline.period_s)
        # The day of a record that has just been deleted may lie a little outside.
        day = last if wanted is None else min(max(wanted, first - 366 * ONE_DAY), last + 366 * ONE_DAY)
        midnights_s = (timeline.to_seconds(dt.datetime.combine(each, dt.time())) for each in (day, day + ONE_DAY))
        return cls(timeline, day, Period(*midnights_s), first, last)

    @property
    def before(self) -> dt.date | None:
        return min(self.date - ONE_DAY, self.last) if self.date > self.first else None

    @property
    def after(self) -> dt.date | None:
        return max(self.date + ONE_DAY, self.first) if self.date < self.last else None

    @property
    def hours(self) -> float:
        return (self.period.end_s - self.period.start_s) / HOUR_S

    @property
    def basal_ends(self) -> list[dt.datetime]:
        """Where the pump's records stop before the patient's do."""
        ends_s = self.timeline.basal_ends_s
        is_shown = (self.period.start_s <= ends_s) & (
            ends_s < min(self.period.end_s, self.timeline.period_s[1] - HOUR_S)
        )
        return self.timeline.to_datetimes(ends_s[is_shown])

    @property
    def has_records(self) -> bool:
        return any(len(self.period.of(series)) for series in self.timeline.channels.values())

    def rows(self, channels: Iterable[str] = ENTERED_BY_HAND) -> list[RecordRow]:
        found = []
        for channel in map(Channel, channels):
            own = self.period.of(self.timeline[channel])
            pairs = zip(own.time_s.tolist(), own.value.tolist(), strict=True)
            found += [RecordRow(self.timeline.to_datetime(time_s), channel, value) for time_s, value in pairs]
        return sorted(found)

    def total(self, channel: str) -> float:
        return float(self.period.of(self.timeline[channel]).value.sum())

    @property
    def basal_u(self) -> float:
        if not len(basal := self.timeline.recorded_basal):
            return 0
        return float(np.ptp(basal.integral_until(np.minimum(self.period, self.timeline.period_s[1])))) / HOUR_S

    @property
    def glycaemia(self) -> Glycaemia | None:
        own = self.period.of(self.timeline.glucose)
        return glycaemia(Timeline("", {Channel.GLUCOSE: own}, self.timeline.utc_offset_s)) if len(own) else None

    def forecast_rows(self, past: Prediction) -> list[ForecastRow]:
        horizons_min, origin_s = np.array(RISK_WITHIN_MIN), past.windows.origin_s
        forecast = past.glucose_mg_dl[:, np.searchsorted(HORIZONS_MIN, horizons_min)]
        actual = Windows(self.timeline, origin_s).actual_at(horizons_min)
        return [
            ForecastRow(
                self.timeline.to_datetime(time_s),
                past.windows.now_mg_dl[row],
                list(zip(forecast[row], map(_known, actual[row]), strict=True)),
                _known(past.low_risk[row, -1]),
            )
            for row, time_s in enumerate(origin_s)
        ]


def _known(value: float) -> float | None:
    return None if np.isnan(value) else float(value)
