"""How a model does for one patient, in the measures that are reported by group."""

from collections.abc import Sequence

import numpy as np

from glucofed.evaluation.alerts import ALERT_THRESHOLD_INDEX
from glucofed.evaluation.noised import HEADLINE
from glucofed.evaluation.scores import HEADLINE_HORIZON_MIN, OWN_ARX, PERSISTENCE, STAYING_OUT, Scored
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.groups.measures import Measure
from glucofed.utils.arrays import Arrays, Floats

ADAPTED, UNTOUCHED = -1, -2
OTHER_HORIZONS = [(column, minutes) for column, minutes in enumerate(SCORED_HORIZONS_MIN) if column != HEADLINE]
AT = f"at {HEADLINE_HORIZON_MIN} min"
PERFORMANCE = (
    Measure("rmse_mg_dl", f"RMSE {AT}, mg/dL", noised_range=(5, 65)),
    Measure("untouched_rmse_mg_dl", f"RMSE {AT} without adapting, mg/dL", noised_range=(5, 65)),
    Measure("persistence_rmse_mg_dl", f"RMSE of persistence {AT}, mg/dL"),
    Measure("gain_mg_dl", f"Gain {AT}, mg/dL", noised_range=(-3, 3), is_signed=True, decimals=2),
    Measure("coverage_percent", f"Inside the 90% interval {AT}, %", noised_range=(70, 100)),
    Measure("untouched_coverage_percent", f"Inside the 90% interval {AT} without adapting, %"),
    Measure("mard_percent", f"MARD {AT}, %"),
    Measure("lows_found_percent", "Lows found, %", is_pooled=True),
    Measure("false_alerts_per_day", "False alerts a day", is_pooled=True, decimals=2),
    *(Measure(f"rmse_{minutes}_min_mg_dl", f"RMSE at {minutes} min, mg/dL") for _, minutes in OTHER_HORIZONS),
)


def performance(totals: Arrays, scored: Sequence[Scored]) -> Floats:
    """In the order of `PERFORMANCE`, from a patient's totals. The gain is over the run's reference."""
    rmse, coverage = totals["rmse"][:, HEADLINE], totals["coverage_percent"][:, HEADLINE]
    reference = scored.index(STAYING_OUT if STAYING_OUT in scored else OWN_ARX)
    found, false, _ = totals["alert_counts"][0, ALERT_THRESHOLD_INDEX]
    return np.array(
        [
            (rmse[ADAPTED], 1),
            (rmse[UNTOUCHED], 1),
            (rmse[scored.index(PERSISTENCE)], 1),
            (rmse[reference] - rmse[ADAPTED], 1),
            (coverage[ADAPTED], 1),
            (coverage[UNTOUCHED], 1),
            (totals["mard_percent"][ADAPTED, HEADLINE], 1),
            (found, totals["low_events"]),
            (false, totals["alert_days"]),
            *((totals["rmse"][ADAPTED, column], 1) for column, _ in OTHER_HORIZONS),
        ],
        float,
    )
