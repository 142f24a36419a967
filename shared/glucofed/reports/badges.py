"""Each of a patient's needs in words, with the figures that it rests on."""

from datetime import date, datetime, timedelta
from typing import NamedTuple

from glucofed.clinical.needs import EXTREME_MG_DL, FORESEEN, LONG_HIGH_MIN, Need, is_low
from glucofed.clinical.situation import Situation
from glucofed.records.channels import VERY_HIGH_MG_DL, VERY_LOW_MG_DL
from glucofed.records.units import GlucoseUnit
from glucofed.reports.phrases import NightRisk, night_risk_words, show_duration, show_probability, show_time

MEASURED_BY = {"sensor": "sensor", "fingerstick": "finger stick"}
MEASURED_HOLDS, FORESEEN_HOLDS = timedelta(days=1), timedelta(hours=3)


class Badge(NamedTuple):
    need: Need
    title: str
    reason: str
    # When the figures were measured.
    time: datetime


def badges(now: Situation, unit: GlucoseUnit, today: date) -> list[Badge]:
    return [Badge(need, *_WORDS[need](now, unit, today)) for need in now.needs]


def lasting_badges(last: Situation, unit: GlucoseUnit, at: datetime) -> list[Badge]:
    """Those that still matter at a later time, for a patient whose readings have stopped."""
    today = at.date()
    return [
        badge._replace(reason=f"{badge.reason}, as of {show_time(badge.time, today)}")
        if badge.need in FORESEEN
        else badge
        for badge in badges(last, unit, today)
        if at - badge.time < (FORESEEN_HOLDS if badge.need in FORESEEN else MEASURED_HOLDS)
    ]


def tonight_of(now: Situation) -> NightRisk | None:
    """It is no badge, but must not contradict one."""
    if now.night_low_risk is None:
        return None
    return night_risk_words(now.night_low_risk, now.unusual_insulin, now.low is not None)


def _low(now: Situation, unit: GlucoseUnit, today: date) -> tuple[str, str, datetime]:
    assert now.low is not None
    reason = (
        f"{_amount(now.low.glucose_mg_dl, unit)} by {MEASURED_BY[now.low.source]} at {show_time(now.low.time, today)}"
    )
    return "Low now" if now.status == "live" else "Low when last measured", reason, now.low.time


def _forecast_low(now: Situation, unit: GlucoseUnit, today: date) -> tuple[str, str, datetime]:
    assert now.low is not None and now.risk is not None and now.origin is not None
    if is_low(now.low.glucose_mg_dl):
        return "Low forecast", f"{_amount(now.low.glucose_mg_dl, unit)} by {show_time(now.low.time, today)}", now.origin
    risk = now.risk[-1]
    return "Risk of a low", f"{show_probability(risk.under_70 or 0)} within {risk.within_min} min", now.origin


def _ketones(now: Situation, _: GlucoseUnit, today: date) -> tuple[str, str, datetime]:
    assert now.ketone is not None
    return "Ketones", f"{now.ketone.ketone_mmol_l:g} mmol/L at {show_time(now.ketone.time, today)}", now.ketone.time


def _unusual_insulin(now: Situation, unit: GlucoseUnit, today: date) -> tuple[str, str, datetime]:
    assert now.if_nothing_is_done is not None and now.untreated_origin is not None
    very_low = next(each for each in now.if_nothing_is_done if round(each.glucose_mg_dl) < VERY_LOW_MG_DL)
    peak_u = now.usual_peak_insulin_u
    habit = "no earlier doses to compare" if peak_u is None else f"usually at most {peak_u:.1f} U"
    reason = (
        f"{now.insulin_on_board_u:.1f} U on board, and {habit}. If nothing is done, under "
        f"{_amount(VERY_LOW_MG_DL, unit)} by {show_time(very_low.time, today)}"
    )
    return "Unusual insulin", reason, now.untreated_origin


def _high(now: Situation, unit: GlucoseUnit, today: date) -> tuple[str, str, datetime]:
    high = now.high
    assert high is not None
    reason = f"{_amount(high.glucose_mg_dl, unit)} by {MEASURED_BY[high.source]} at {show_time(high.time, today)}"
    if high.over_250_for_min >= LONG_HIGH_MIN:
        reason += f", and over {unit.show(VERY_HIGH_MG_DL)} for {show_duration(high.over_250_for_min)}"
    return "Very high" if round(high.glucose_mg_dl) > EXTREME_MG_DL else "High for hours", reason, high.time


def _amount(glucose_mg_dl: float, unit: GlucoseUnit) -> str:
    return f"{unit.show(glucose_mg_dl)} {unit}"


_WORDS = {
    "low": _low,
    "forecast_low": _forecast_low,
    "ketones": _ketones,
    "unusual_insulin": _unusual_insulin,
    "high": _high,
}
