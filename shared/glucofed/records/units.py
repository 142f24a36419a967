"""Units of time and glucose."""

from enum import StrEnum

MINUTE_S = 60
HOUR_S = 3600
DAY_S = 86_400
MG_DL_PER_MMOL_L = 18.016


class GlucoseUnit(StrEnum):
    MG_DL = "mg/dL"
    MMOL_L = "mmol/L"

    @property
    def in_mg_dl(self) -> float:
        return MG_DL_PER_MMOL_L if self is GlucoseUnit.MMOL_L else 1.0

    def show(self, glucose_mg_dl: float) -> str:
        """Format glucose with as many digits as a meter shows."""
        return f"{glucose_mg_dl / self.in_mg_dl:.{int(self is GlucoseUnit.MMOL_L)}f}"
