"""Setting a coordinator up, and deciding who belongs to its federation."""

import secrets
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from glucofed.deployment.enrolment import SITE_NAME, Address, Invitation, expiry_warning
from glucofed.errors import GlucofedError
from glucofed.utils.files import atomic, make_private_folder
from glucofed.utils.progress import LOGGER
from glucofed_server.hosting import certificates
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.hosting.state import timestamp

MAX_CERTIFICATE_DAYS = 825
MAX_INVITATION_HOURS = 30 * 24


def initialise(folder: CoordinatorFolder, hosts: Sequence[str], port: int, days: float) -> None:
    hosts, life = _checked_hosts(hosts, port), _certificate_life(days)
    for file in (folder.state_file, folder.authority_key_file, folder.authority_file, folder.audit.file):
        if file.exists():
            raise GlucofedError(f"{folder.path} already holds {file.name}. Choose a new folder with --dir.")
    make_private_folder(folder.path)
    certificates.make_authority_key(folder)
    certificates.issue(folder, hosts, life)
    folder.state.create(hosts, port)
    folder.audit.record("init", hosts=hosts, port=port)


def renew(folder: CoordinatorFolder, hosts: Sequence[str], days: float) -> datetime:
    """New hosts go first, and the old ones stay, since sites that have joined go on using them."""
    known, port = folder.state.address()
    hosts, life = _checked_hosts([*hosts, *known], port), _certificate_life(days)
    certificates.issue(folder, hosts, life)
    folder.state.set_hosts(hosts)
    folder.audit.record("renewed", hosts=hosts, expires=timestamp(expires := certificates.expiry(folder)))
    return expires


def invite(folder: CoordinatorFolder, site: str, out: Path | None, hours: float) -> Path:
    if not SITE_NAME.fullmatch(site):
        raise GlucofedError(
            f"'{site}' cannot name a site. Use up to 63 letters, digits, dots, hyphens and underscores."
        )
    if not 0 < hours <= MAX_INVITATION_HOURS:
        raise GlucofedError(f"An invitation lasts more than 0 and at most {MAX_INVITATION_HOURS} hours.")
    if out is not None and out.exists():
        raise GlucofedError(f"{out} exists. Choose a new file name.")
    (host, *_), port = folder.state.address()
    invitation = Invitation(
        site=site,
        coordinator=Address(host=host, port=port),
        authority=folder.authority_file.read_text(),
        token=secrets.token_urlsafe(32),
        expires=datetime.now(UTC) + timedelta(hours=hours),
    )
    file = out or folder.path / "invitations" / f"{site}.json"
    with atomic(file) as draft:
        invitation.write_json(draft)
        folder.state.invite(site, invitation.token, invitation.expires)
    folder.audit.record("invited", site=site, expires=timestamp(invitation.expires))
    warn_of_expiry(folder)
    return file


def revoke(folder: CoordinatorFolder, site: str) -> None:
    folder.state.revoke(site)
    folder.audit.record("revoked", site=site)


def warn_of_expiry(folder: CoordinatorFolder) -> None:
    if warning := expiry_warning(certificates.expiry(folder)):
        LOGGER.warning("%s", warning)


def _checked_hosts(hosts: Sequence[str], port: int) -> list[str]:
    if not hosts:
        raise GlucofedError("Give the name by which sites reach this machine, with --host.")
    return list(dict.fromkeys(Address.checked({"host": host, "port": port}).host for host in hosts))


def _certificate_life(days: float) -> timedelta:
    if not 0 < days <= MAX_CERTIFICATE_DAYS:
        raise GlucofedError(f"A certificate lasts more than 0 and at most {MAX_CERTIFICATE_DAYS} days.")
    return timedelta(days=days)
