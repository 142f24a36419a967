"""The rows of a paper's Table 1, for one patient."""

import numpy as np

from glucofed.clinical.glycaemia import glucose_summary
from glucofed.groups.grouping import logs_insulin
from glucofed.groups.measures import BINS, Measure
from glucofed.records.channels import Channel
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Floats

_EVEN = np.linspace(0, 1, BINS + 1)
# Bins are narrow where most people lie.
_PERCENT, _MOSTLY_SMALL, _MOSTLY_TINY = 100 * _EVEN, 100 * _EVEN**2, 100 * _EVEN**3
CHARACTERISTICS = (
    Measure("days", "Days of record", np.geomspace(2, 2000, BINS + 1)),
    Measure("wear_percent", "Sensor worn, %", 100 - _MOSTLY_SMALL[::-1], (40, 100)),
    Measure("logs_insulin_percent", "People who log insulin, %", is_pooled=True),
    Measure("logs_carbs_percent", "People who log carbs, %", is_pooled=True),
    Measure("mean_mg_dl", "Mean glucose, mg/dL", np.geomspace(70, 400, BINS + 1), (90, 250)),
    Measure("gmi_percent", "Glucose management indicator, %", np.geomspace(5, 13, BINS + 1)),
    Measure("sd_mg_dl", "SD of glucose, mg/dL", np.geomspace(10, 150, BINS + 1)),
    Measure("cv_percent", "Coefficient of variation, %", 10 + 60 * _EVEN, (15, 55)),
    Measure("gri", "Glycaemia risk index", _PERCENT),
    Measure("time_very_low_percent", "Time under 54 mg/dL, %", _MOSTLY_TINY, decimals=2),
    Measure("time_low_percent", "Time at 54 to 69 mg/dL, %", _MOSTLY_TINY, decimals=2),
    Measure("time_below_range_percent", "Time under 70 mg/dL, %", _MOSTLY_TINY, (0, 15), decimals=2),
    Measure("time_in_range_percent", "Time at 70 to 180 mg/dL, %", _PERCENT, (0, 100)),
    Measure("time_in_tight_range_percent", "Time at 70 to 140 mg/dL, %", _PERCENT),
    Measure("time_above_range_percent", "Time over 180 mg/dL, %", _PERCENT),
    Measure("time_high_percent", "Time at 181 to 250 mg/dL, %", _PERCENT),
    Measure("time_very_high_percent", "Time over 250 mg/dL, %", _MOSTLY_SMALL),
)


def characteristics(timeline: Timeline) -> Floats:
    """In the order of `CHARACTERISTICS`. The glucose figures are those of the patient's own report."""
    logs = {"logs_insulin_percent": logs_insulin(timeline), "logs_carbs_percent": timeline[Channel.CARBS].value.any()}
    figures = dict(glucose_summary(timeline)) | logs
    return np.array([(figures[measure.name], 1) for measure in CHARACTERISTICS], float)
