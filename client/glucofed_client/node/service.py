"""`site start`: keep a SuperNode connected, whatever happens to it or to the coordinator."""

import subprocess
import time
from contextlib import suppress

from cryptography import x509

from glucofed.deployment.children import end, spawn, until_stopped
from glucofed.deployment.enrolment import expiry_warning
from glucofed.utils.files import locked, write_text
from glucofed.utils.progress import LOGGER
from glucofed_client.erasure import finish_erasures
from glucofed_client.node.check import check_version
from glucofed_client.node.connection import ContactError, contact
from glucofed_client.records.clock import with_zone
from glucofed_client.storage.folder import SiteFolder

FIRST_RETRY_S, LONGEST_RETRY_S = 0.5, 10.0
CHECK_ENROLMENT_EVERY_S = 86_400


def keep_connected(site: SiteFolder) -> None:
    """Returns when stopped. Raises when trying again could not help, as after a revocation."""
    site.store_source(with_zone(site, site.membership()))
    site.inventory.take_stock()
    site.policy()
    with locked(site.lock_file, f"The site in {site.path} is already running."), until_stopped():
        finish_erasures(site)
        pause_s = FIRST_RETRY_S
        while True:
            site.heartbeat_file.unlink(missing_ok=True)
            _await_coordinator(site)
            started = time.monotonic()
            _run_supernode(site)
            was_steady = time.monotonic() - started > LONGEST_RETRY_S
            pause_s = FIRST_RETRY_S if was_steady else min(2 * pause_s, LONGEST_RETRY_S)
            time.sleep(pause_s)


def _run_supernode(site: SiteFolder) -> None:
    # Flower writes an id for its telemetry even when that is off, and would put it in the user's home.
    node = spawn("glucofed_client.node.supernode", site.path, variables={"FLWR_HOME": str(site.path / ".flwr")})
    try:
        while node.poll() is None:
            try:
                node.wait(CHECK_ENROLMENT_EVERY_S)
            except subprocess.TimeoutExpired:
                with suppress(ContactError):
                    _check_enrolment(site)
    finally:
        end(node)


def _await_coordinator(site: SiteFolder) -> None:
    pause_s, told = FIRST_RETRY_S, None
    while True:
        try:
            return _check_enrolment(site)
        except ContactError as error:
            if error.topic == "enrolment":
                raise
            if error.topic != told:
                LOGGER.warning("%s The site keeps trying.", error)
            told = error.topic
        time.sleep(pause_s)
        pause_s = min(2 * pause_s, LONGEST_RETRY_S)


def _check_enrolment(site: SiteFolder) -> None:
    authority = site.authority_file.read_text(errors="replace")
    status, _ = contact(site.membership().coordinator, authority, site.identity())
    if warning := expiry_warning(status.certificate_expires):
        LOGGER.warning("%s", warning)
    if (finding := check_version(status)).result != "ok":
        LOGGER.warning("%s", finding.text)
    if status.authority != authority and _is_renewal(status.authority, authority):
        write_text(site.authority_file, status.authority)


def _is_renewal(offered: str, trusted: str) -> bool:
    """A site accepts a newer CA certificate only if it has the key that the site already trusts."""
    with suppress(ValueError):
        (new,), (old, *_) = (x509.load_pem_x509_certificates(pem.encode()) for pem in (offered, trusted))
        return new.public_key() == old.public_key() and new.not_valid_after_utc >= old.not_valid_after_utc
    return False
