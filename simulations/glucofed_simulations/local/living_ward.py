"""`glucofed demo --ward`: a real `site serve`, to which generated patients' records are posted as their time comes."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from glucofed.errors import RunFailedError
from glucofed.features.windows import unbroken_history_min
from glucofed.records.channels import Channel
from glucofed.records.plain_table import write_plain_table
from glucofed.records.timeline import Series, Timeline
from glucofed.records.units import DAY_S
from glucofed_simulations.local.ward import LocalWard, local_ward
from glucofed_simulations.synthetic import START_S, generate_cohort

# The glucose at which each patient is met, so that the ward has some of every kind.
OPENING_MG_DL = (64, 80, 105, 150, 320, 130, 190, 115)
# The history holds the two periods that the review compares.
HISTORY_DAYS, CHOICE_DAYS, FUTURE_DAYS = 28, 14, 7
# The patients' readings come at different times, so that something changes every minute.
STAGGER_S = 30
POST_EVERY_S = 2
# One patient wore no sensor between so many days ago, for the review to find.
UNWORN_DAYS_AGO = (9, 4)


@dataclass
class LivingWard:
    ward: LocalWard
    timelines: list[Timeline]
    posted_until_s: int

    def post_until(self, time_s: int) -> None:
        for timeline in self.timelines:
            rows = [
                {"time": timeline.to_datetime(at_s).isoformat(), channel.value: value}
                for channel, series in timeline.until(time_s).channels.items()
                for at_s, value in zip(series.time_s.tolist(), series.value.tolist(), strict=True)
                if at_s > self.posted_until_s
            ]
            for row in rows:
                # A visitor may have entered another value for this very time, which then stays.
                self.ward.client.post(f"/v1/patients/{timeline.patient}/readings", json={"readings": [row]})
        self.posted_until_s = time_s

    def live(self) -> None:
        """Returns when the generated days have run out."""
        while self.posted_until_s < min(timeline.period_s[1] for timeline in self.timelines):
            time.sleep(POST_EVERY_S)
            if self.ward.process.poll() is not None:
                raise RunFailedError("The ward's service has ended.")
            self.post_until(int(time.time()))


@contextmanager
def living_ward() -> Iterator[LivingWard]:
    cohort, now_s = (
        generate_cohort(len(OPENING_MG_DL), HISTORY_DAYS + CHOICE_DAYS + FUTURE_DAYS, seed=0),
        int(time.time()),
    )
    timelines = [_met_at(each, OPENING_MG_DL[number], now_s - number * STAGGER_S) for number, each in enumerate(cohort)]
    timelines[-1] = _with_sensor_off(timelines[-1], now_s)
    with tempfile.TemporaryDirectory(prefix="glucofed-") as root:
        write_plain_table([each.until(now_s) for each in timelines], data := Path(root, "patients.csv"))
        with local_ward(Path(root, "site"), "--data", data) as ward:
            for number, timeline in enumerate(timelines, start=1):
                ward.client.patch(f"/v1/patients/{timeline.patient}/details", json={"label": f"Bed {number}"})
            yield LivingWard(ward, timelines, now_s)


def _met_at(timeline: Timeline, glucose_mg_dl: float, time_s: int) -> Timeline:
    """Moved so that the falling reading nearest to this value lies at that time."""
    glucose = timeline.glucose
    day = (glucose.time_s - START_S) // DAY_S - HISTORY_DAYS
    is_usable = (day >= 0) & (day < CHOICE_DAYS) & (unbroken_history_min(timeline) >= 180)
    is_usable &= np.diff(glucose.value, prepend=0) < -2
    later_s = time_s - int(glucose.time_s[np.where(is_usable, np.abs(glucose.value - glucose_mg_dl), np.inf).argmin()])
    channels = {channel: Series(each.time_s + later_s, each.value) for channel, each in timeline.channels.items()}
    offset = Series(np.array([START_S + later_s]), np.array([float(time.localtime().tm_gmtoff)]))
    return replace(timeline, channels=channels, utc_offset_s=offset)


def _with_sensor_off(timeline: Timeline, now_s: int) -> Timeline:
    (off_s, on_s), glucose = (now_s - days * DAY_S for days in UNWORN_DAYS_AGO), timeline.glucose
    worn = glucose.select((glucose.time_s < off_s) | (glucose.time_s > on_s))
    return replace(timeline, channels={**timeline.channels, Channel.GLUCOSE: worn})
