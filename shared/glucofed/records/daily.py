"""Each day's insulin and carbs, and the signs in them that doses were misread or are missing."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from glucofed.records.channels import Channel
from glucofed.records.spacing import nearest
from glucofed.records.timeline import Timeline
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S

MAX_INSULIN_U, MAX_CARBS_G = 200, 800
# The usual share of basal and long-acting insulin is about half.
BASAL_PERCENT_RANGE = (10, 90)
# A pattern has to show on this many days, and on half of those on which it could.
MIN_DAYS = 3
# The least "bolus" that is suspected of being long-acting, on a day without any basal insulin and on one with it.
SUSPECT_ALONE_U, SUSPECT_U = 8, 15
SAME_DOSE_SHARE = 0.2
MEAL_WITHIN_S = 45 * MINUTE_S


def daily_totals(timeline: Timeline) -> pd.DataFrame:
    """A row for each local day from the first dose or meal to the last, with its number since 1970 as the index."""
    (first_s, last_s), basal = timeline.period_s, timeline.recorded_basal
    intakes = (Channel.BOLUS, Channel.LONG_INSULIN, Channel.CARBS)
    ends_s = [log.time_s[[0, -1]] for log in (*(timeline[channel] for channel in intakes), basal) if len(log)]
    if len(basal) and basal.value[-1]:
        ends_s.append(np.array([last_s]))
    days = np.concatenate([np.zeros(0, np.int64), *(timeline.local_s(each) // DAY_S for each in ends_s)])
    days = np.arange(days.min(), days.max() + 2) if len(days) else np.zeros(1, np.int64)
    edges_s = days * DAY_S
    for _ in range(2):  # The offset at midnight is known only once midnight is.
        edges_s = edges_s + days * DAY_S - timeline.local_s(edges_s)

    table = pd.DataFrame({c.value: np.diff(timeline[c].total_until(edges_s - 1)) for c in intakes}, days[:-1])
    table["basal_u"] = np.diff(basal.integral_until(np.minimum(edges_s, last_s))) / HOUR_S if len(basal) else 0.0
    background = table.basal_u + table.long_insulin_u
    table["insulin_u"] = table.bolus_u + background
    table["basal_percent"] = 100 * background / table.insulin_u.where(table.insulin_u > 0)
    table["is_whole"] = (edges_s[:-1] >= first_s - HOUR_S) & (edges_s[1:] <= last_s + HOUR_S)
    return table


def date_of(day: int) -> str:
    return str(np.datetime64(int(day), "D"))


def implausibilities(timeline: Timeline, days: pd.DataFrame) -> Iterator[str]:
    def on(which: "pd.Series[bool]") -> str:
        first = date_of(days.index[which][0])
        return f"on {first}" if which.sum() == 1 else f"on {which.sum():,} days from {first} on"

    def is_usual(which: "pd.Series[bool]", among: "pd.Series[bool]") -> bool:
        return bool(which.sum() >= max(MIN_DAYS, among.sum() / 2))

    yield from _daily_injection(timeline, days)
    has_boluses, has_background = days.bolus_u > 0, days.basal_u + days.long_insulin_u > 0
    lacking = has_boluses & ~has_background & (days.is_whole | (not has_background.any()))
    if lacking.any() and _is_on_a_pump(timeline):
        yield f"there are a pump's boluses but no basal insulin {on(lacking)}. Add the export with the basal rates"
    if (too_much := days.insulin_u > MAX_INSULIN_U).any():
        yield f"insulin comes to over {MAX_INSULIN_U} U {on(too_much)}. Doses may be counted twice, or be rates"
    if (too_much := days.carbs_g > MAX_CARBS_G).any():
        yield f"carbs come to over {MAX_CARBS_G} g {on(too_much)}. Meals may be counted twice"
    counted, (low, high) = days.is_whole & has_background, BASAL_PERCENT_RANGE
    if is_usual(little := counted & (days.basal_percent < low), counted):
        yield f"basal insulin is under {low}% of all insulin {on(little)}. Rates may have been read as boluses"
    if is_usual(much := counted & (days.basal_percent > high), counted):
        yield f"basal insulin is over {high}% of all insulin {on(much)}. Boluses may be missing"
    if is_usual(both := (days.basal_u > 0) & (days.long_insulin_u > 0), has_background):
        yield f"there is both a pump's basal and long-acting insulin {on(both)}. One may be a copy of the other"


def _is_on_a_pump(timeline: Timeline) -> bool:
    """No pen gives less than half a unit."""
    units = timeline[Channel.BOLUS].value
    has_fine_doses = len(units) >= 10 and (np.abs(2 * units - (2 * units).round()) > 0.01).mean() > 0.5
    return has_fine_doses or len(timeline[Channel.BASAL]) > 0 or any(file.is_from_pump for file in timeline.files)


def _daily_injection(timeline: Timeline, days: pd.DataFrame) -> Iterator[str]:
    """Long-acting insulin that was taken for a bolus is large, much the same, and at the same hour each day."""
    bolus, meals_s = timeline[Channel.BOLUS], timeline[Channel.CARBS].time_s
    if not len(bolus):
        return
    day, clock_s = np.divmod(timeline.local_s(bolus.time_s), DAY_S)
    is_alone = (days.basal_u + days.long_insulin_u).reindex(day).to_numpy() == 0
    has_meal = np.zeros(len(bolus), bool)
    if len(meals_s):
        has_meal = np.abs(meals_s[nearest(meals_s, bolus.time_s)] - bolus.time_s) <= MEAL_WITHIN_S
    is_large = bolus.value >= np.where(is_alone, SUSPECT_ALONE_U, SUSPECT_U)
    suspect = is_large & (~has_meal | (is_alone & (bolus.value >= 2 * np.median(bolus.value))))
    best = np.zeros(len(bolus), bool)
    for hour in range(24):
        if (near := suspect & ((clock_s - hour * HOUR_S) % DAY_S < 2 * HOUR_S)).any():
            near &= np.abs(bolus.value / np.median(bolus.value[near]) - 1) <= SAME_DOSE_SHARE
            best = max(best, near, key=np.sum)
    found = np.unique(day[best])
    if len(found) >= MIN_DAYS and len(found) >= len(np.unique(day[(found[0] <= day) & (day <= found[-1])])) / 2:
        usual_h = pd.Series((clock_s[best] / HOUR_S).round() % 24).mode()[0]
        yield (
            f"a bolus of about {np.median(bolus.value[best]):.0f} U is given near {usual_h:02.0f}:00 on {len(found):,} "
            f"days from {date_of(found[0])} on. It may be long-acting insulin"
        )
