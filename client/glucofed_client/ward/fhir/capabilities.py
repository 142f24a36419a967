"""The CapabilityStatement. It lists only what the site serves."""

from datetime import UTC, datetime
from importlib.metadata import version

from glucofed_client.ward.fhir.codes import GUIDE, READING_PROFILE, Resource, profile


def capabilities() -> Resource:
    readings = {
        "type": "Observation",
        "supportedProfile": [profile(READING_PROFILE), profile("cgm-sensor-reading-moles-per-volume")],
        "documentation": (
            "Only sensor readings are stored, by $submit-cgm-bundle. A reading is a duplicate if its patient, time and "
            "value are those of a stored one, whatever ifNoneExist says. Identifiers are kept only to tell which "
            "reading a later version or a retraction means."
        ),
        "interaction": [{"code": "read"}],
    }
    orders = {
        "type": "ServiceRequest",
        "supportedProfile": [profile("cgm-data-submission-standing-order")],
        "documentation": "The site has no standing orders, so none is found. Send each reading as it is measured.",
        "interaction": [{"code": "read"}, {"code": "search-type"}],
        "searchParam": [{"name": "patient", "type": "reference"}, {"name": "code", "type": "token"}],
    }
    return {
        "resourceType": "CapabilityStatement",
        "status": "active",
        "date": datetime.now(UTC).date().isoformat(),
        "kind": "instance",
        "instantiates": [f"{GUIDE}/CapabilityStatement/cgm-data-receiver"],
        "software": {"name": "glucofed", "version": version("glucofed")},
        "implementation": {"description": "A glucofed site"},
        "fhirVersion": "4.0.1",
        "format": ["json"],
        "rest": [
            {
                "mode": "server",
                "security": {"description": "Send one of the site's tokens as `Authorization: Bearer TOKEN`."},
                "resource": [readings, orders],
                "operation": [
                    {"name": "submit-cgm-bundle", "definition": f"{GUIDE}/OperationDefinition/submit-cgm-bundle"}
                ],
            }
        ],
    }
