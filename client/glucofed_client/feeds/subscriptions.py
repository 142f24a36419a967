"""`site follow add`, `list` and `remove`. None of them calls anything: `site serve` does the fetching."""

import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from glucofed.errors import GlucofedError, suggest
from glucofed.records.tables.source import Source
from glucofed_client.feeds.nightscout import checked_url
from glucofed_client.storage.access_log import Actor
from glucofed_client.storage.feed import FeedAddress, FeedFolder
from glucofed_client.storage.folder import SiteFolder, check_id

NIGHTSCOUT_TOKEN = re.compile(r"[!-~]{1,500}")
MAX_TOKEN_FILE_BYTES = 4096


def checked_address(patient: str, url: str, token_file: Path) -> FeedAddress:
    check_id(patient)
    url = checked_url(url)
    with token_file.open("rb") as stream:
        text = Source(token_file.name, stream.read(MAX_TOKEN_FILE_BYTES)).text
    if not NIGHTSCOUT_TOKEN.fullmatch(token := text.strip()):
        raise GlucofedError(f"{token_file} must hold the token alone, on one line.")
    return FeedAddress(url=url, token=token, added=datetime.now(UTC))


def follow(site: SiteFolder, patient: str, address: FeedAddress) -> None:
    """Adding the same address again replaces its token, and fetches the whole history again."""
    with site.erasing(), site.access_log() as log:
        if patient in site.forgotten.read():
            raise GlucofedError(f"'{patient}' was erased. If they have consented again, run `glucofed site readmit`.")
        for other in list_feeds(site):
            if other["patient"] == patient and other["url"] not in (None, address.url):
                raise GlucofedError(f"'{patient}' is followed at {other['url']}. Remove that first.")
        site.feed(patient).follow(address)
        log.record(Actor.of_command(), "follow", [patient])


def list_feeds(site: SiteFolder) -> list[dict[str, Any]]:
    return [_listed(feed) for feed in site.feeds() if feed.address_file.exists()]


def unfollow(site: SiteFolder, patient: str, delete_records: bool) -> None:
    known = [feed.patient for feed in site.feeds() if delete_records or feed.address_file.exists()]
    if patient not in known:
        raise GlucofedError(f"'{patient}' is not followed. {suggest(patient, known) if known else ''}".strip())
    with site.access_log() as log:
        site.feed(patient).address_file.unlink(missing_ok=True)
        if delete_records:
            site.feed(patient).delete()
        log.record(Actor.of_command(), "stop following", [patient])


def _listed(feed: FeedFolder) -> dict[str, Any]:
    listed: dict[str, Any] = dict.fromkeys(("url", "added", "reconciled", "fault", "failing_since"))
    try:
        if (address := feed.address()) is not None:
            listed |= {"url": address.url, **feed.state(address).model_dump(mode="json", include=set(listed))}
    except GlucofedError as error:
        listed["fault"] = str(error)
    return {"patient": feed.patient, **listed}
