"""The guide's summary Observations, without what all Observations of a patient share."""

from glucofed.clinical.glycaemia import GlucoseSummary
from glucofed_client.ward.fhir.codes import Resource, loinc, quantity

RANGES = {
    "time_very_low_percent": loinc("104642-4", "Time under 54 mg/dL"),
    "time_low_percent": loinc("104641-6", "Time from 54 to 69 mg/dL"),
    "time_in_range_percent": loinc("97510-2", "Time from 70 to 180 mg/dL"),
    "time_high_percent": loinc("104640-8", "Time from 181 to 250 mg/dL"),
    "time_very_high_percent": loinc("104639-0", "Time over 250 mg/dL"),
}
PANEL = "cgm-summary"


def summary_contents(found: GlucoseSummary) -> dict[str, Resource]:
    """By profile. The first is the panel, whose members are the others."""

    def valued(code: str, text: str, value: float, unit: str) -> Resource:
        return {"code": loinc(code, text), "valueQuantity": quantity(value, unit, 2)}

    ranges = [{"code": code, "valueQuantity": quantity(getattr(found, name), "%", 2)} for name, code in RANGES.items()]
    members = {
        "mean-glucose-mass-per-volume": valued("97507-8", "Mean glucose", found.mean_mg_dl, "mg/dL"),
        "times-in-ranges": {"code": loinc("106793-3", "Times in ranges"), "component": ranges},
        "gmi": valued("97506-0", "Glucose management indicator", found.gmi_percent, "%"),
        "coefficient-of-variation": valued("104638-2", "Coefficient of variation", found.cv_percent, "%"),
        "days-of-wear": valued("104636-6", "Days of wear", found.days * found.wear_percent / 100, "d"),
        "sensor-active-percentage": valued("104637-4", "Sensor active", found.wear_percent, "%"),
    }
    contents = {PANEL: {"code": loinc("107931-8", "CGM summary")}} | {
        f"{PANEL}-{name}": each for name, each in members.items()
    }
    period = {"start": found.start.date().isoformat(), "end": found.end.date().isoformat()}
    return {name: each | {"effectivePeriod": period} for name, each in contents.items()}
