"""Template filters that format a patient's figures for a page."""

from datetime import date, datetime
from typing import NamedTuple

from glucofed.clinical.glycaemia import show_wear
from glucofed.records.channels import SENSOR_RANGE_MG_DL
from glucofed.records.units import GlucoseUnit

SHOWN_HORIZONS_MIN = (15, 30, 45, 60, 90, 120, 150, 180)
# These are the thresholds of a sensor's own trend arrows.
MOVING_MG_DL_PER_MIN, FAST_MG_DL_PER_MIN = 1, 2
RAISED_NIGHT_RISK, HIGH_NIGHT_RISK = 0.15, 0.35
NOT_RELIABLE = "Not reliable"
# The risk of a low tonight is too rough for finer steps than these. Each is (nights with a low, out of nights).
ROUGH_CHANCES = ((1, 20), (1, 10), (1, 7), (1, 6), (1, 5), (1, 4), (1, 3), (2, 5), (1, 2), (2, 3), (3, 4), (9, 10))


def show_probability(probability: float) -> str:
    """Never show 0% or 100%, since no forecast is certain."""
    return "<1%" if probability < 0.01 else ">99%" if probability > 0.99 else f"{probability:.0%}"


class NightRisk(NamedTuple):
    level: str
    # Or else why it is not reliable.
    chance: str

    @property
    def is_reliable(self) -> bool:
        return self.level != NOT_RELIABLE


def night_risk_words(probability: float, unusual_insulin: bool = False, has_low: bool = False) -> NightRisk:
    """Such as "Raised" and "about 1 in 5". No chance is called negligible, and none is shown on two levels."""
    if unusual_insulin:
        return NightRisk(NOT_RELIABLE, "after so much insulin")
    level = _night_level(probability)
    if has_low and probability < RAISED_NIGHT_RISK:
        return NightRisk(NOT_RELIABLE, "while a low is measured or forecast")
    chances = [chance for chance in ROUGH_CHANCES if _night_level(chance[0] / chance[1]) == level]
    lows, nights = nearest = min(chances, key=lambda chance: abs(chance[0] / chance[1] - probability))
    is_off_the_scale = nearest == ROUGH_CHANCES[0] and probability < lows / nights
    return NightRisk(level, f"{'up to' if is_off_the_scale else 'about'} {lows} in {nights}")


def _night_level(probability: float) -> str:
    return "High" if probability >= HIGH_NIGHT_RISK else "Raised" if probability >= RAISED_NIGHT_RISK else "Usual"


def show_duration(minutes: float) -> str:
    hours, rest = divmod(round(minutes), 60)
    if hours >= 48:
        return f"{hours // 24:,} days"
    return f"{hours} h {rest} min".removeprefix("0 h ").removesuffix(" 0 min")


def show_age(age_min: float) -> str:
    return "just now" if abs(age_min) < 1 else f"{show_duration(abs(age_min))} {'ago' if age_min > 0 else 'ahead'}"


def show_date(moment: datetime) -> str:
    return f"{moment.day} {moment:%b %Y}"


def show_clock(moment: datetime) -> str:
    return f"{moment:%H:%M}"


def show_time(moment: datetime, today: date) -> str:
    return show_clock(moment) + ("" if moment.date() == today else f" on {moment.day} {moment:%b}")


def show_moment(moment: datetime) -> str:
    return f"{show_date(moment)}, {show_clock(moment)}"


def show_trend(mg_dl_per_min: float) -> str:
    if abs(mg_dl_per_min) < MOVING_MG_DL_PER_MIN:
        return "→ steady"
    if abs(mg_dl_per_min) < FAST_MG_DL_PER_MIN:
        return "↗ rising" if mg_dl_per_min > 0 else "↘ falling"
    return "↑ rising fast" if mg_dl_per_min > 0 else "↓ falling fast"


def show_untreated(glucose_mg_dl: float, unit: GlucoseUnit) -> str:
    """The path if nothing is done runs on where a body would not, so it has no figure beyond a sensor's range."""
    low, high = SENSOR_RANGE_MG_DL
    if low <= glucose_mg_dl <= high:
        return unit.show(glucose_mg_dl)
    return f"under {unit.show(low)}" if glucose_mg_dl < low else f"over {unit.show(high)}"


def css_string(text: str) -> str:
    """To go between quotes in a style sheet, where HTML's escapes mean nothing."""
    return "".join(char if char.isalnum() else f"\\{ord(char):x} " for char in text)


FILTERS = {
    "untreated": show_untreated,
    "probability": show_probability,
    "duration": show_duration,
    "age": show_age,
    "date": show_date,
    "clock": show_clock,
    "time": show_time,
    "moment": show_moment,
    "trend": show_trend,
    "wear": show_wear,
    "css_string": css_string,
}
