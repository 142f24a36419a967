"""A situation as a FHIR R4 Bundle of Observations.

Only what was measured has a LOINC code and a category, so that no system files a forecast as a measurement.
"""

import math
import uuid
from datetime import datetime, timedelta

from pydantic_core import to_json

from glucofed.clinical.glycaemia import GlucoseSummary
from glucofed.clinical.situation import Point, Risk, Situation
from glucofed.records.channels import SENSOR_RANGE_MG_DL, Channel, Flag
from glucofed.utils.notices import STARTER_NOTICE, SYNTHETIC_NOTICE
from glucofed_client.records.patient import PatientRecord
from glucofed_client.storage.posted import Record
from glucofed_client.ward.fhir.codes import (
    FIXED_UNITS,
    LABORATORY,
    READING_MG_DL,
    READING_PROFILE,
    Resource,
    loinc,
    outcome,
    profile,
    quantity,
)

OWN_CODES = "urn:glucofed:forecast"
READING = {"status": "final", "code": loinc(READING_MG_DL, "Sensor glucose")}
TEST_DATA = {"system": "http://terminology.hl7.org/CodeSystem/v3-ActReason", "code": "HTEST"}
RANGES = {
    "time_very_low_percent": loinc("104642-4", "Time under 54 mg/dL"),
    "time_low_percent": loinc("104641-6", "Time from 54 to 69 mg/dL"),
    "time_in_range_percent": loinc("97510-2", "Time from 70 to 180 mg/dL"),
    "time_high_percent": loinc("104640-8", "Time from 181 to 250 mg/dL"),
    "time_very_high_percent": loinc("104639-0", "Time over 250 mg/dL"),
}
PANEL = "cgm-summary"


def bundle(now: Situation, summary: GlucoseSummary | None, identifier_system: str | None) -> Resource:
    """The last reading, what follows from it, an OperationOutcome if there is no live forecast, and the summary."""
    resources, subject = [], _subject(now.patient, identifier_system)
    if now.origin is not None and now.current_mg_dl is not None:
        measured = _measured(now.origin, now.current_mg_dl, now.sensor_shows)
        (reading,) = _observations(now, [measured], subject | READING, [])
        derived = {
            "status": "preliminary",
            "method": {"text": f"Forecast by glucofed's {now.variant} {now.model} model"},
            "derivedFrom": [_reference(reading)],
        }
        notes = [now.notice, *[STARTER_NOTICE] * (now.model == "starter")]
        forecasts = [*map(_point, now.forecast or []), *(part for risk in now.risk or [] for part in _risks(now, risk))]
        resources += [
            _of_guide(reading, READING_PROFILE),
            *_observations(now, forecasts, subject | derived, notes),
        ]
    if reason := now.reason or (now.status == "past" and "This forecast is from a past reading, and is not live."):
        code = "expired" if now.status == "stale" else "informational"
        resources.append(outcome("warning", code, reason) | {"id": str(uuid.uuid4())})
    if summary is not None:
        resources += _summary(now, summary, subject)
    entries = [{"fullUrl": f"urn:uuid:{each['id']}", "resource": each} for each in resources]
    return {"resourceType": "Bundle", "type": "collection", "entry": entries}


def stored_reading(
    patient: PatientRecord, utc_s: int, resource_id: str, identifier_system: str | None
) -> Resource | None:
    """The one that the site uses for this time. That may be an exported one beside it."""
    (matches,) = patient.channel(Channel.GLUCOSE).matches([Record(Channel.GLUCOSE, utc_s, 0, math.nan)])
    used = matches.exported or matches.posted
    if used is None:
        return None
    timeline = patient.timeline()
    bits = int(timeline.flags.value[timeline.flags.time_s == used.utc_s].sum())
    shows = "low" if bits & Flag.LOW else "high" if bits & Flag.HIGH else None
    blank = {"resourceType": "Observation", "id": resource_id} | _subject(patient.patient, identifier_system)
    blank |= {"meta": {"security": [TEST_DATA]}} if timeline.synthetic else {}
    return _profiled(blank | READING | _measured(patient.clock.moment(used.utc_s), used.value, shows), READING_PROFILE)


def _subject(patient: str, identifier_system: str | None) -> Resource:
    system = {"system": identifier_system} if identifier_system else {}
    return {"subject": {"identifier": {**system, "value": patient}}}


def _measured(time: datetime, glucose_mg_dl: float, sensor_shows: str | None) -> Resource:
    """Some devices write Low as 39 and High as 401, one step beyond what they can measure."""
    value, (lowest, highest) = quantity(glucose_mg_dl, "mg/dL"), SENSOR_RANGE_MG_DL
    if sensor_shows is not None:
        limit = {lowest - 1: lowest, highest + 1: highest}.get(round(glucose_mg_dl), glucose_mg_dl)
        value = quantity(float(limit), "mg/dL") | {"comparator": "<" if sensor_shows == "low" else ">"}
    return {"effectiveDateTime": time.isoformat(), "valueQuantity": value}


def _summary(now: Situation, summary: GlucoseSummary, subject: Resource) -> list[Resource]:
    """The ids follow from the period and not from the values, so that a system that polls updates the day's summary."""
    contents = _summary_contents(summary)
    periods = [{"effectivePeriod": each["effectivePeriod"]} for each in contents.values()]
    blanks = _observations(now, periods, subject | {"status": "final"}, [])
    panel, *members = (
        _of_guide(blank | own, name) for blank, (name, own) in zip(blanks, contents.items(), strict=True)
    )
    thin = {"note": [*panel.get("note", []), {"text": summary.thin_data}]} if summary.thin_data else {}
    return [panel | thin | {"hasMember": list(map(_reference, members))}, *members]


def _summary_contents(found: GlucoseSummary) -> dict[str, Resource]:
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


def _of_guide(observation: Resource, name: str) -> Resource:
    identifier = {"system": "urn:ietf:rfc:3986", "value": f"urn:uuid:{observation['id']}"}
    return _profiled(observation, name) | {"identifier": [identifier]}


def _profiled(observation: Resource, name: str) -> Resource:
    value = observation.get("valueQuantity")
    fixed = {"valueQuantity": value | {"unit": FIXED_UNITS.get(value["code"], value["code"])}} if value else {}
    meta = observation.get("meta", {}) | {"profile": [profile(name)]}
    return observation | fixed | {"meta": meta, "category": [LABORATORY]}


def _reference(observation: Resource) -> Resource:
    return {"reference": f"urn:uuid:{observation['id']}"}


def _observations(now: Situation, contents: list[Resource], common: Resource, notes: list[str]) -> list[Resource]:
    """The same contents always have the same ids, so that a system that polls stores them once."""
    if now.synthetic:
        common, notes = common | {"meta": {"security": [TEST_DATA]}}, [*notes, SYNTHETIC_NOTICE]
    if notes:
        common["note"] = [{"text": " ".join(notes)}]
    first = uuid.uuid5(uuid.NAMESPACE_URL, to_json([common, contents]).decode()).int
    return [
        {"resourceType": "Observation", "id": str(uuid.UUID(int=first ^ number)), **common, **content}
        for number, content in enumerate(contents)
    ]


def _point(point: Point) -> Resource:
    components = [
        {
            "code": _code(f"{side}-90", f"{side.title()} end of the 90% interval"),
            "valueQuantity": quantity(end, "mg/dL"),
        }
        for side, end in (("lower", point.lower), ("upper", point.upper))
        if end is not None
    ]
    return {
        "code": _code("glucose", f"Forecast glucose, {point.horizon_min} minutes ahead"),
        "effectiveDateTime": point.time.isoformat(),
        "valueQuantity": quantity(point.glucose_mg_dl, "mg/dL"),
        **({"component": components} if components else {}),
    }


def _risks(now: Situation, risk: Risk) -> list[Resource]:
    assert now.origin is not None
    period = {"start": now.origin.isoformat(), "end": (now.origin + timedelta(minutes=risk.within_min)).isoformat()}
    return [
        {
            "code": _code(f"risk-{event.replace(' ', '-')}", f"Risk of a reading {event} mg/dL"),
            "effectivePeriod": period,
            "valueQuantity": quantity(100 * probability, "%"),
        }
        for event, probability in (("under 70", risk.under_70), ("over 180", risk.over_180))
        if probability is not None
    ]


def _code(code: str, text: str) -> Resource:
    return {"coding": [{"system": OWN_CODES, "code": code}], "text": text}
