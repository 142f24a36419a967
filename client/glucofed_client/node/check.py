"""`site check`: tests everything that could keep a site out of a run, and says how to fix each failure."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from typing import Literal

from glucofed.deployment.enrolment import EnrolmentStatus, expiry_warning
from glucofed.errors import GlucofedError
from glucofed.groups.attribute_coverage import attribute_coverage
from glucofed.models.networks.device import find_device
from glucofed.privacy.identity import fingerprint
from glucofed.protocol.wire import PROTOCOL
from glucofed.records.attribute_table import AttributeTable
from glucofed.records.cohort import Cohort
from glucofed.records.quality import dose_warnings
from glucofed.utils.files import is_locked
from glucofed_client.node.connection import ContactError, Topic, contact
from glucofed_client.policy import Policy
from glucofed_client.policy_upgrade import upgrade_policy
from glucofed_client.storage.folder import Membership, SiteFolder
from glucofed_client.training.snapshot import site_cohort

# A call to the coordinator tests these in this order, so a failure leaves the later ones untested.
CONTACT_TOPICS: tuple[Topic, ...] = ("reachability", "certificates", "clock", "enrolment")
LISTED_PATIENTS = 20
# A connected site hears from its coordinator several times within this, also during a long request.
MAX_SILENCE_S = 60


@dataclass(frozen=True)
class Finding:
    topic: str
    result: Literal["ok", "warning", "failed", "untested"]
    text: str


def check(site: SiteFolder, data: bool, health: bool) -> Iterator[Finding]:
    membership = site.membership()
    if health:
        yield _check_service(site)
    try:
        upgrade_policy(site)
        yield _check_policy(policy := Policy.read(site.policy_file))
    except GlucofedError as error:
        policy = Policy.default()
        yield Finding("policy", "failed", str(error))
    yield _check_ledger(site, policy)
    try:
        site.forgotten.read()
        site.posted.require()
        site.summed.read()
    except GlucofedError as error:
        yield Finding("records", "failed", str(error))
        data = False
    if data:
        yield from _check_files(site, membership, policy)
    yield from _check_coordinator(site, membership)


def _check_files(site: SiteFolder, membership: Membership, policy: Policy) -> Iterator[Finding]:
    try:
        table = membership.attribute_table()
    except GlucofedError as error:
        table = AttributeTable({})
        yield Finding("attributes", "failed", str(error))
    try:
        cohort = site_cohort(site, membership)
    except GlucofedError as error:
        yield Finding("data", "failed", f"{error} The data's path and options are in {site.membership_file}.")
        return
    yield from check_data(cohort, policy)
    yield from check_attributes(table, cohort, policy)


def check_data(cohort: Cohort, policy: Policy) -> list[Finding]:
    names = [name for name in cohort.timelines if name not in policy.excluded_patients]
    if len(names) >= policy.min_patients:
        listed = ", ".join(names[:LISTED_PATIENTS]) + (", ..." if len(names) > LISTED_PATIENTS else "")
        findings = [Finding("data", "ok", f"Usable patients: {len(names)} ({listed}).")]
    else:
        text = f"Usable patients: {len(names)}. The policy requires at least {policy.min_patients}."
        findings = [Finding("data", "failed", f"{text} Add exports, or lower min_patients in policy.yaml.")]
    findings += [Finding("data", "warning", f"Left out {name}: {reason}") for name, reason in cohort.left_out.items()]
    for name in names:
        findings += [Finding("data", "warning", f"{name}: {each}") for each in dose_warnings(cohort.timelines[name])]
    for name in sorted({*policy.excluded_patients} - {*cohort.timelines, *cohort.left_out}):
        findings.append(
            Finding("data", "warning", f"The policy excludes '{name}', who is not in the data. Check the id.")
        )
    return findings


def check_attributes(table: AttributeTable, cohort: Cohort, policy: Policy) -> Iterator[Finding]:
    if table:
        coverage = attribute_coverage(table, cohort, policy.excluded_patients)
        yield Finding("attributes", "ok", coverage.summary())
        yield from (Finding("attributes", "warning", warning) for warning in coverage.warnings())


def check_version(status: EnrolmentStatus) -> Finding:
    own = version("glucofed")
    both = f"This site has glucofed {own}, and the coordinator {status.version}."
    if status.protocol != PROTOCOL:
        remedy = "Upgrade glucofed at this site" if status.protocol > PROTOCOL else "Ask the coordinator to upgrade"
        return Finding("version", "failed", f"{both} They cannot work together. {remedy}.")
    if status.version != own:
        return Finding("version", "ok", f"{both} They work together, since both have protocol {PROTOCOL}.")
    return Finding("version", "ok", f"Both sides have glucofed {own}.")


def _check_service(site: SiteFolder) -> Finding:
    if not is_locked(site.lock_file):
        return Finding("service", "failed", "`glucofed site start` is not running.")
    with suppress(FileNotFoundError):
        if time.time() - site.heartbeat_file.stat().st_mtime <= MAX_SILENCE_S:
            return Finding("service", "ok", "`glucofed site start` is running, and is connected.")
    return Finding("service", "failed", "`glucofed site start` is running, but is not connected. Its log says why.")


def _check_policy(policy: Policy) -> Finding:
    try:
        if policy.device == "cuda":  # The others cannot fail, and looking imports torch.
            find_device(policy.device)
    except GlucofedError as error:
        return Finding("policy", "failed", f"{error} The setting is in policy.yaml.")
    return Finding("policy", "ok", f"The policy allows the models {', '.join(policy.models) or '(none)'}.")


def _check_ledger(site: SiteFolder, policy: Policy) -> Finding:
    try:
        accounts = site.ledger.accounts().values()
        spent = site.ledger.spent(policy.delta) if any(account.releases for account in accounts) else 0
    except GlucofedError as error:
        return Finding("ledger", "failed", f"{error} Restore it from a backup.")
    budget = "" if policy.max_epsilon is None else f" of {policy.max_epsilon:g}"
    text = f"Runs with differential privacy have spent epsilon {spent:.3g}{budget} at delta {policy.delta:g}."
    if plain := sum(account.sent_without_noise for account in accounts):
        text += f" Runs without noise, which this epsilon does not cover: {plain}."
    return Finding("ledger", "ok", text)


def _check_coordinator(site: SiteFolder, membership: Membership) -> Iterator[Finding]:
    try:
        key, authority = site.identity(), site.authority_file.read_text(errors="replace")
    except (GlucofedError, OSError) as error:
        remedy = ". Copy ca.crt from the coordinator." if isinstance(error, OSError) else ""
        yield Finding("certificates", "failed", f"{error}{remedy}")
        return
    if site.key_file.stat().st_mode & 0o077:
        yield Finding("certificates", "failed", f"Other users can read the site's key. Run: chmod 600 {site.key_file}")
    try:
        status, ahead_s = contact(membership.coordinator, authority, key)
    except ContactError as error:
        yield Finding(error.topic, "failed", str(error))
        for topic in (*CONTACT_TOPICS[CONTACT_TOPICS.index(error.topic) + 1 :], "version"):
            yield Finding(topic, "untested", "Fix the failure above first.")
        return
    yield Finding("reachability", "ok", f"{membership.coordinator} answers.")
    if warning := expiry_warning(status.certificate_expires):
        yield Finding("certificates", "warning", warning)
    else:
        yield Finding(
            "certificates", "ok", f"The coordinator's certificate is valid until {status.certificate_expires:%Y-%m-%d}."
        )
    yield Finding("clock", "ok", f"This machine's clock is within {abs(ahead_s) + 1:.0f} s of the coordinator's.")
    yield Finding(
        "enrolment", "ok", f"Enrolled as {status.site}, with the fingerprint {fingerprint(key.public_key())}."
    )
    yield check_version(status)
