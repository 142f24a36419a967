"""Whose reading an entry is. An id of another server or another system may be another person's here."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any
from urllib.parse import unquote

from glucofed.errors import GlucofedError
from glucofed_client.storage.folder import check_id
from glucofed_client.ward.fhir.elements import FhirError, at, list_at, text_at

RESOURCE_URL = re.compile(
    r"(?P<base>(?i:https?)://[^?#]+?/)?(?P<type>[A-Z][A-Za-z]+)/(?P<id>[^/?#]+)(?:/_history/[^/]+)?"
)
CONDITIONAL = re.compile(r"Patient\?identifier=([^|&,]+)\|([^|&,]+)")
# The system and the value. Without a system, the value is meant as the site's id.
Identifier = tuple[str, str]
# In place of a system.
UNKNOWN, OTHER_SERVER = "unknown", "other server"


class Subjects:
    """Those of one Bundle, which was sent to `base_url`."""

    def __init__(self, entries: Sequence[Any], base_url: str, own_system: str | None) -> None:
        self._server, self._own_system = _server(base_url), own_system
        # What the Bundle's Patients say of themselves, by each reference that may mean them.
        self._bundled: dict[str, set[Identifier]] = defaultdict(set)
        for entry in entries:
            if at(entry, "resource", "resourceType") == "Patient":
                url, identifiers = text_at(entry, "fullUrl"), _of_patient(entry["resource"])
                parts = RESOURCE_URL.fullmatch(url)
                if parts and not self._is_here(parts["base"]):
                    identifiers.add((OTHER_SERVER, parts["id"]))
                relative = f"Patient/{parts['id'] if parts else text_at(entry, 'resource', 'id')}"
                for reference in {url, relative} - {""}:
                    self._bundled[reference] |= identifiers

    def patient_of(self, entry: Any) -> str:
        subject = at(entry, "resource", "subject")
        reference = text_at(subject, "reference")
        parts = RESOURCE_URL.fullmatch(reference)
        if {text_at(subject, "type").rpartition("/")[2], parts["type"] if parts else ""} - {"", "Patient"}:
            raise self._refusal("The subject is no Patient.")
        identifiers = _identifiers([at(subject, "identifier")], "")
        if parts:
            # A relative reference is to the server that the entry is from.
            source = RESOURCE_URL.fullmatch(text_at(entry, "fullUrl"))
            base = parts["base"] or (source["base"] if source else None)
            identifiers |= self._bundled.get(f"{base or ''}Patient/{parts['id']}", set())
            own_id = parts["id"] if self._is_here(base) else None
        else:
            identifiers, own_id = identifiers | self._of_target(entry, reference), None

        ids = {value for system, value in identifiers if system == self._own_system}
        if not ids:
            if reference and not own_id:
                raise self._refusal("The subject's reference is not to a patient of this site.")
            systems = {system for system, _ in identifiers} - {""}
            if systems and (self._own_system or not own_id or OTHER_SERVER in systems):
                raise self._refusal("The subject has an id that is not known to be this site's.")
            ids = {value for _, value in identifiers if not systems} | ({own_id} if own_id else set())
        if len(ids) != 1:
            raise self._refusal(f"The subject names {'more than one' if ids else 'no'} patient.")
        (patient,) = ids
        try:
            check_id(patient)
        except GlucofedError as error:
            raise FhirError(str(error)) from None
        return patient

    def _of_target(self, entry: Any, reference: str) -> set[Identifier]:
        condition = CONDITIONAL.fullmatch(unquote(reference))
        if condition:
            return {(condition[1], condition[2])}
        for resource in list_at(entry, "resource", "contained"):
            if (at(resource, "resourceType"), f"#{text_at(resource, 'id')}") == ("Patient", reference):
                return _of_patient(resource)
        return self._bundled.get(reference, set())

    def _is_here(self, base_url: str | None) -> bool:
        return base_url is None or _server(base_url) == self._server

    def _refusal(self, cause: str) -> FhirError:
        ways = "Give the site's id as the reference Patient/ID, in an entry without another server's fullUrl"
        if self._own_system:
            return FhirError(f"{cause} {ways}, or as an identifier of the system {self._own_system}.")
        return FhirError(
            f"{cause} {ways}, or as an identifier, whose system the site must name with --fhir-identifier-system."
        )


def _server(base_url: str) -> str:
    """Behind a proxy, the site cannot tell the scheme."""
    host, _, path = base_url.partition("://")[2].partition("/")
    return f"{re.sub(':(80|443)$', '', host.lower())}/{path}"


def _of_patient(patient: Any) -> set[Identifier]:
    """Only an identifier with a system is proof here, since a Patient lists any number that they have anywhere."""
    return _identifiers(list_at(patient, "identifier"), UNKNOWN)


def _identifiers(given: Iterable[Any], default_system: str) -> set[Identifier]:
    """An old number may have passed to someone else."""
    found = set()
    for identifier in given:
        system = text_at(identifier, "system") or (UNKNOWN if at(identifier, "assigner") else default_system)
        if text_at(identifier, "value"):
            found.add((UNKNOWN if at(identifier, "use") == "old" else system, identifier["value"]))
    return found
