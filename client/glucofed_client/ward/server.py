"""Starting and stopping `site serve`."""

import re
import ssl
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import uvicorn

from glucofed.deployment.children import until_stopped
from glucofed.deployment.enrolment import Address, is_loopback
from glucofed.deployment.listening import UVICORN_OPTIONS, listen
from glucofed.errors import GlucofedError
from glucofed.records.options import find_unit
from glucofed.utils.files import PathLike, absolute, close_to_others, make_private_folder
from glucofed.utils.progress import LOGGER
from glucofed_client.storage.folder import DataSource, SiteFolder
from glucofed_client.ward.proxy import Proxy
from glucofed_client.ward.service import OpenWard, WardOptions, opened_ward, serve_lock

CATCH_UP_EVERY_S = 5
URI = re.compile(r"[a-z][a-z0-9+.-]*:[!-~]{1,500}")


def serve(
    folder: PathLike,
    *,
    data: PathLike | None = None,
    host: str = "127.0.0.1",
    port: int = 8080,
    tls_cert: PathLike | None = None,
    tls_key: PathLike | None = None,
    display_units: str | None = None,
    refresh: bool = True,
    proxy: PathLike | None = None,
    fhir_identifier_system: str | None = None,
    timezone: str | None = None,
    date_order: str | None = None,
    units: str | None = None,
    columns: Mapping[str, str] | None = None,
) -> None:
    """Serve the ward's pages and the forecast API. The call returns only on Ctrl-C or SIGTERM.

    A site that has joined a federation already knows `data` and the last four arguments, so leave them out there.

    Args:
        folder: The site's folder. It need not have joined a federation, and is made if it does not exist.
        data: The patients' exports: a folder with one file or sub-folder for each patient.
        host: The address to listen on. Any address other than loopback needs TLS.
        port: The TCP port to listen on.
        tls_cert: The server's certificate, as a PEM file.
        tls_key: Its private key, as a PEM file, unless `tls_cert` holds that too.
        display_units: "mg/dL" or "mmol/L", for the pages. By default it is `units`, or the unit of the exports.
        refresh: Whether to refit each patient's head and intervals every day, to their own readings.
        proxy: A YAML file that says which reverse proxy may name users and their groups, for single sign-on.
        fhir_identifier_system: The URI of the system in which the patients' ids are identifiers, for FHIR.
        timezone: The site's time zone, as "Europe/London". It is stored. At the first start, the default is this
            machine's.
        date_order: "day-first" or "month-first", for files whose dates could be either.
        units: "mg/dL" or "mmol/L", for files that do not state the unit of glucose.
        columns: Which column holds which kind of record, as {"glucose": "Value"}, for an unknown layout.
    """
    site, address = SiteFolder(absolute(folder)), Address.checked({"host": host, "port": port}, "--")
    tls, unit = _tls(address.host, tls_cert, tls_key), find_unit(display_units)
    if fhir_identifier_system is not None and not URI.fullmatch(fhir_identifier_system):
        raise GlucofedError("--fhir-identifier-system must be a URI, such as https://hospital.example/patient-number.")
    given = {"timezone": timezone, "date_order": date_order, "units": units, "columns": columns}
    source = _source(site, None if data is None else absolute(data), given)
    source.read_options()
    trusted = None if proxy is None else Proxy.read(absolute(proxy))
    if site.exists():
        close_to_others(site.path)
    make_private_folder(site.path)
    with (
        until_stopped(),
        serve_lock(site),
        listen(address.host, port) as listener,
        opened_ward(site, source, WardOptions(port, unit, refresh, trusted, fhir_identifier_system)) as ward,
    ):
        config = uvicorn.Config(ward.app, lifespan="off", **UVICORN_OPTIONS)
        config.load()
        config.ssl = tls
        url, count = f"{'https' if tls else 'http'}://{address}", len(ward.registry.patients.states())
        LOGGER.info("Serving %d patients at %s, and the API's page at %s/docs", count, url, url)
        LOGGER.info(
            "The site's token is in %s. `glucofed site token add` gives each person their own.", site.tokens.site_file
        )
        with _catching_up(ward):
            uvicorn.Server(config).run([listener])


def _source(site: SiteFolder, data: Path | None, given: dict[str, Any]) -> DataSource:
    """The pages must show the patients as a run will read them."""
    if site.membership_file.exists():
        membership = site.membership()
        # A site that joined before it had to name a zone can still be given one.
        membership = membership.model_copy(update={"timezone": membership.timezone or given["timezone"]})
        is_other_data = data is not None and data.resolve() != membership.data.resolve()
        if is_other_data or any(value and value != getattr(membership, name) for name, value in given.items()):
            raise GlucofedError(
                f"This site has joined a federation, and reads its data as {site.membership_file} says. "
                "Leave out --data and the options for reading exports, or edit that file."
            )
        source: DataSource = membership
    elif data is None:
        raise GlucofedError(f"{site.path} has joined no federation. Give --data PATH, the folder of exports, or --dir.")
    else:
        source = DataSource.checked({"data": data, **given}, "--")
    if not source.data.exists():
        raise GlucofedError(f"{source.data}: no such file or folder.")
    site.check_outside(source.data)
    return source


def _tls(host: str, certificate: PathLike | None, key: PathLike | None) -> ssl.SSLContext | None:
    if certificate is None:
        if key is not None:
            raise GlucofedError("--tls-key needs its certificate. Give --tls-cert.")
        if not is_loopback(host):
            raise GlucofedError(f"On {host}, patient data would cross the network. Give --tls-cert and --tls-key.")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(absolute(certificate), key and absolute(key), password="")
    except OSError as error:
        cause = "they must be PEM, match each other and have no password" if isinstance(error, ssl.SSLError) else None
        raise GlucofedError(f"Cannot use {certificate} and its key: {cause or error.strerror}.") from None
    return context


@contextmanager
def _catching_up(ward: OpenWard) -> Iterator[None]:
    stopped = threading.Event()

    def follow() -> None:
        while not stopped.wait(CATCH_UP_EVERY_S):
            ward.catch_up()

    threading.Thread(target=follow, daemon=True).start()
    try:
        yield
    finally:
        stopped.set()
