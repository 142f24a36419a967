"""A real `site serve` on loopback, and generated patients whose readings reach the present."""

import ssl
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx

from glucofed.deployment.children import Child, end, spawn
from glucofed.utils.files import open_file
from glucofed_client.storage.folder import SiteFolder
from glucofed_simulations.local.federation import HOST, START_WAIT_S, await_processes, free_port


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


def _answers(client: httpx.Client) -> bool:
    with suppress(httpx.TransportError):
        return client.get("/sign-in").is_success
    return False
