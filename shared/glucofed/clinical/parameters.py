"""A patient's physiological parameters, with all that is needed to judge them."""

from typing import Any

from glucofed.errors import GlucofedError
from glucofed.features.windows import require_readings
from glucofed.models.hybrid.physiology import PhysiologySettings
from glucofed.physiology import fitting
from glucofed.records.channels import Channel
from glucofed.records.timeline import Timeline
from glucofed.utils.seeds import derive_seed

MIN_READINGS = 96


def fit_physiology(
    timeline: Timeline, *, weight_kg: float | None = None, days: float = 7, sweeps: int = 5000, seed: int = 0
) -> dict[str, Any]:
    """Fit the compartment model of glucose and insulin to one patient.

    Args:
        timeline: The patient's records, which need an insulin log.
        weight_kg: The patient's weight. By default it is the one on record, or else a typical one.
        days: How many days at the end of the insulin log to fit.
        sweeps: How many times the sampler updates every parameter. More take longer, and converge more often.
        seed: The same seed gives the same fit.

    Returns:
        What `glucofed physiology --json` prints: each parameter with its interval, and any warnings.
    """
    require_readings(timeline)
    used_kg = fitting.recorded_weight_kg(timeline, fitting.DEFAULT_WEIGHT_KG) if weight_kg is None else weight_kg
    PhysiologySettings.checked({"weight_kg": used_kg, "days": days, "sweeps": sweeps})
    if not fitting.has_insulin_log(timeline):
        raise GlucofedError(
            f"For {timeline.patient}, {fitting.NO_INSULIN}. Add the export of the pump, the pen or the diary."
        )
    fitted = fitting.last_logged_days(timeline, days)
    first_s, last_s = fitted.glucose.time_s[[0, -1]]
    if not (doses_s := fitted[Channel.BOLUS].time_s)[doses_s >= first_s].size or len(fitted.glucose) < MIN_READINGS:
        raise GlucofedError(
            f"Too little data: the last {days:g} days of the insulin log need a bolus and {MIN_READINGS} readings. "
            "Check that the log and the sensor cover the same days, or give more days."
        )
    posterior = fitting.fit(fitted, used_kg, sweeps, derive_seed(seed, "physiology"))
    columns = {name: figures.tolist() for name, figures in vars(posterior).items()} | {
        "identified": posterior.identified
    }
    doubts = [posterior.convergence_warning()]
    if not (fitted[Channel.CARBS].time_s >= first_s).any():
        doubts.append(
            "no meal is logged in these days, so the gut parameters are unreliable and the insulin ones are biased"
        )
    return {
        "patient": timeline.patient,
        "synthetic": timeline.synthetic,
        "weight_kg": used_kg,
        "weight_is_default": weight_kg is None and not len(timeline[Channel.WEIGHT]),
        "readings": len(fitted.glucose),
        "end": timeline.to_datetime(last_s).isoformat(),
        "converged": posterior.convergence_warning() is None,
        "warnings": [f"{doubt}." for doubt in doubts if doubt],
        "parameters": {
            name: {key: each[row] for key, each in columns.items()} for row, name in enumerate(fitting.PRIORS)
        },
    }
