"""A site's ward with its files open, before any port is. Tests drive it in process."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from threading import Event

from glucofed.errors import GlucofedError
from glucofed.records.units import GlucoseUnit
from glucofed.utils.files import has_room, locked
from glucofed.utils.progress import LOGGER
from glucofed_client.erasure import finish_erasures
from glucofed_client.records.clock import with_zone
from glucofed_client.storage.folder import SiteFolder, Source
from glucofed_client.ward.access import Access
from glucofed_client.ward.app import build_app
from glucofed_client.ward.guard import Guard
from glucofed_client.ward.monitoring import Checks
from glucofed_client.ward.proxy import Proxy
from glucofed_client.ward.registry import PatientRegistry


@dataclass(frozen=True)
class WardOptions:
    port: int = 8080
    unit: GlucoseUnit | None = None
    refresh: bool = True
    proxy: Proxy | None = None
    fhir_identifier_system: str | None = None


@dataclass(frozen=True)
class OpenWard:
    app: Guard
    registry: PatientRegistry
    has_failed: Event = field(repr=False)

    def catch_up(self) -> None:
        try:
            self.registry.catch_up()
            self.has_failed.clear()
        except Exception as error:
            if not self.has_failed.is_set():
                is_bug = not isinstance(error, GlucofedError)
                LOGGER.error("Loading new exports and models failed: %s", error, exc_info=is_bug)
            self.has_failed.set()


@contextmanager
def serve_lock(site: SiteFolder) -> Iterator[None]:
    if not has_room(site.path):
        raise GlucofedError(f"The disk of {site.path} is full. Free some space on it, and start again.")
    site.inventory.take_stock()
    with locked(site.serve_lock_file, f"The site in {site.path} is already being served."):
        yield


@contextmanager
def opened_ward(site: SiteFolder, source: Source, options: WardOptions) -> Iterator[OpenWard]:
    """The caller holds `serve_lock`."""
    site.forgotten.read()
    with site.posted.kept_open(), site.access_log() as log:
        access, source = Access(site.tokens, options.port, options.proxy), _with_stored_zone(site, source)
        finish_erasures(site)
        LOGGER.info("Reading the patients in %s", source.data)
        registry, has_failed = PatientRegistry(site, source.data, source.read_options(), options.refresh), Event()
        # This makes every patient's first forecast, so that none is due once the service answers.
        usual_unit = _usual_unit({view.recent.unit for view in registry.views() if view.recent.files})
        checks: Checks = {
            "disk": partial(has_room, site.path),
            "readings": site.posted.check,
            "erasures": site.forgotten.read,
            "policy": site.policy,
            "access log": log.check,
            "tokens": access.check,
            "exports": registry.patients.has_data_folder,
            "forecasts": lambda: not has_failed.is_set(),
            "feeds": registry.follower.is_working,
        }
        unit = options.unit or source.read_options().units or usual_unit
        app = build_app(registry, access, log, unit, options.fhir_identifier_system, checks)
        with registry.follower.running():
            yield OpenWard(app, registry, has_failed)


def _with_stored_zone(site: SiteFolder, source: Source) -> Source:
    stored, source = site.source(), with_zone(site, source)
    if stored and stored.timezone not in (None, source.timezone):
        LOGGER.warning("The site's time zone changes from %s to %s.", stored.timezone, source.timezone)
    else:
        LOGGER.info("The site's time zone is %s.", source.timezone)
    site.store_source(source)
    return source


def _usual_unit(of_exports: set[GlucoseUnit]) -> GlucoseUnit:
    """The whole ward page uses one unit, so that its rows can be compared."""
    return of_exports.pop() if len(of_exports) == 1 else GlucoseUnit.MG_DL
