"""The order of the ward: by need. The path if nothing is done ranks nobody."""

from glucofed.clinical.needs import NEEDS
from glucofed.clinical.situation import Situation


def urgency(now: Situation) -> tuple[bool, int, float, str]:
    """Patients without a live reading come last, the most recently measured first."""
    if now.status == "stale":
        measured = now.last_measurement
        return True, int(not now.needs), -measured.time.timestamp() if measured else float("inf"), now.patient
    risk = now.risk[-1].under_70 if now.risk else None
    if not now.needs:
        if risk is None:
            return False, len(NEEDS) + 1, now.current_mg_dl or 0, now.patient
        return False, len(NEEDS), -risk, now.patient
    within = {
        "low": now.low and now.low.glucose_mg_dl,
        "forecast_low": -(risk or 0),
        "ketones": now.ketone and -now.ketone.ketone_mmol_l,
        "unusual_insulin": -(now.insulin_on_board_u or 0),
        "high": now.high and -now.high.glucose_mg_dl,
    }
    return False, NEEDS.index(now.needs[0]), within[now.needs[0]] or 0, now.patient
