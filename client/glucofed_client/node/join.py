"""`site join`: create the site's key, and enrol it with an invitation."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from glucofed.deployment.enrolment import Invitation
from glucofed.errors import GlucofedError
from glucofed.privacy.identity import new_identity
from glucofed.records.attribute_table import read_attributes
from glucofed.utils.files import locked, make_private_folder, write_bytes, write_text
from glucofed.utils.progress import LOGGER
from glucofed_client.node.check import check_attributes, check_data
from glucofed_client.node.connection import contact
from glucofed_client.policy import DEFAULT_POLICY
from glucofed_client.records.clock import with_zone
from glucofed_client.storage.folder import Membership, SiteFolder, read_key
from glucofed_client.training.snapshot import site_cohort


def join(
    site: SiteFolder,
    invitation_file: Path,
    data: Path,
    attributes: Path | None,
    replace: bool,
    read_options: dict[str, Any],
) -> None:
    """All local checks come first, because the invitation works only once."""
    if site.membership_file.exists() and not replace:
        raise GlucofedError(
            f"{site.path} has already joined a federation. To join again with a new key, give --replace."
        )
    site.check_outside(data)
    invitation = Invitation.read_json(invitation_file)
    membership = Membership(site=invitation.site, coordinator=invitation.coordinator, data=data, **read_options)
    membership = with_zone(site, membership).model_copy(update={"attributes": attributes or _stored_attributes(site)})
    table = read_attributes(attributes) if attributes else membership.attribute_table()
    policy, cohort = site.policy(), site_cohort(site, membership)
    findings = [*check_data(cohort, policy), *check_attributes(table, cohort, policy)]

    make_private_folder(site.path)
    with locked(site.lock_file, f"The site in {site.path} is running. Stop it first."):
        # If the coordinator's answer is lost, a retry with this same key can use the invitation again.
        pending = site.key_file.with_name("pending.key")
        if not pending.exists():
            write_bytes(pending, new_identity())
        status, _ = contact(invitation.coordinator, invitation.authority, read_key(pending), invitation.token)
        site.audit.record("joined", site=status.site, coordinator=str(invitation.coordinator))
        write_bytes(site.key_file, pending.read_bytes())
        write_text(site.authority_file, invitation.authority)
        if not site.policy_file.exists():
            write_text(site.policy_file, DEFAULT_POLICY)
        membership.model_copy(update={"site": status.site}).write_json(site.membership_file)
        site.inventory.take_stock()
        pending.unlink()
    LOGGER.info("The site's time zone is %s.", membership.timezone)
    for finding in (finding for finding in findings if finding.result != "ok"):
        LOGGER.warning("%s", finding.text)


def _stored_attributes(site: SiteFolder) -> Path | None:
    """Joining again also replaces a site.json that is damaged."""
    with suppress(GlucofedError):
        return site.membership().attributes
    return None
