"""A real `site serve` on loopback, and generated patients whose readings reach the present."""

import ssl
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import httpx

from glucofed.deployment.children import Child, end, spawn
from glucofed.records.timeline import EPOCH, Series, Timeline
from glucofed.records.units import DAY_S
from glucofed.utils.files import open_file
from glucofed_client.storage.folder import SiteFolder
from glucofed_simulations.local.federation import HOST, START_WAIT_S, await_processes, free_port
from glucofed_simulations.synthetic import START_S, generate_cohort


@dataclass(frozen=True)
class LocalWard:
    folder: Path
    process: Child
    url: str
    token: str
    # This client sends the token with every call.
    client: httpx.Client


@contextmanager
def local_ward(
    folder: Path,
    *options: object,
    authority: Path | None = None,
    variables: Mapping[str, str] | None = None,
    wait_s: float = START_WAIT_S,
) -> Iterator[LocalWard]:
    """The log is written next to `folder`. If the options enable TLS, `authority` is the certificate to trust."""
    port, log = free_port(), folder.with_name(f"{folder.name}-serve.log")
    url = f"{'https' if authority else 'http'}://{HOST}:{port}"
    with open_file(log, "ab") as output:
        process = spawn(
            "glucofed", "site", "serve", "--dir", folder, "--port", port, *options, variables=variables, errors=output
        )
    try:
        trusted = ssl.create_default_context(cafile=authority)
        with httpx.Client(base_url=url, verify=trusted, trust_env=False, timeout=START_WAIT_S) as client:
            await_processes(lambda: _answers(client), {log: process}, wait_s)
            token = SiteFolder(folder).tokens.site_file.read_text().strip()
            client.headers["authorization"] = f"Bearer {token}"
            yield LocalWard(folder, process, url, token, client)
    finally:
        end(process)


def cohort_until_now(patients: int, days: int, seed: int) -> list[Timeline]:
    """The patients use this machine's clock. Their records are shifted by whole days, so meals keep their hours."""
    now_s = int((datetime.now() - EPOCH).total_seconds())
    later_s = (now_s // DAY_S - days) * DAY_S - START_S
    return [
        replace(
            timeline,
            channels={key: Series(each.time_s + later_s, each.value) for key, each in timeline.channels.items()},
        ).until(now_s)
        for timeline in generate_cohort(patients, days + 1, seed)
    ]


def _answers(client: httpx.Client) -> bool:
    with suppress(httpx.TransportError):
        return client.get("/sign-in").is_success
    return False
