"""A site's ward with its files open, before any port is. Tests drive it in process."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from threading import Event

from fastapi_offline import FastAPIOffline

from glucofed.errors import GlucofedError
from glucofed.records.units import GlucoseUnit
from glucofed.utils.files import has_room, locked
from glucofed.utils.notices import RESEARCH_NOTICE
from glucofed.utils.progress import LOGGER
from glucofed_client.erasure import finish_erasures
from glucofed_client.records.clock import with_zone
from glucofed_client.storage.access_log import AccessLog
from glucofed_client.storage.folder import DataSource, SiteFolder
from glucofed_client.ward import api, monitoring, refusals
from glucofed_client.ward.access import Access
from glucofed_client.ward.fhir import receiver
from glucofed_client.ward.guard import DOCS, DOCS_FILES, SCHEMA, Guard
from glucofed_client.ward.pages import access_log, forms, signing_in, viewing
from glucofed_client.ward.pages.rendering import Renderer
from glucofed_client.ward.proxy import Proxy
from glucofed_client.ward.registry import PatientRegistry
from glucofed_client.ward.review import api as review_api
from glucofed_client.ward.review import pages as review_pages
from glucofed_client.ward.review.listing import WeeklyReview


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
    review: WeeklyReview
    has_failed: Event = field(repr=False)

    def catch_up(self) -> None:
        try:
            self.registry.catch_up()
            self.review.catch_up()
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
def opened_ward(site: SiteFolder, source: DataSource, options: WardOptions) -> Iterator[OpenWard]:
    """The caller holds `serve_lock`."""
    site.forgotten.read()
    with site.posted.kept_open(), site.access_log() as log:
        access, source = Access(site.tokens, options.port, options.proxy), _with_stored_zone(site, source)
        finish_erasures(site)
        LOGGER.info("Reading the patients in %s", source.data)
        registry, has_failed = PatientRegistry(site, source.data, source.read_options(), options.refresh), Event()
        # This makes every patient's first forecast, so that none is due once the service answers.
        usual_unit = _usual_unit({view.recent.unit for view in registry.views() if view.recent.files})
        checks: monitoring.Checks = {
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
        review = WeeklyReview(site, registry.patients)
        review.catch_up()
        app = _build_app(registry, review, access, log, unit, options.fhir_identifier_system, checks)
        with registry.follower.running():
            yield OpenWard(app, registry, review, has_failed)


def _build_app(
    registry: PatientRegistry,
    review: WeeklyReview,
    access: Access,
    log: AccessLog,
    unit: GlucoseUnit,
    identifier_system: str | None,
    checks: monitoring.Checks,
) -> Guard:
    """The API, its OpenAPI page and the ward's pages, behind the guard."""
    renderer, answers = Renderer(unit, registry.clock), Counter[int]()

    app = FastAPIOffline(
        title="glucofed site",
        version=version("glucofed"),
        description=f"**{RESEARCH_NOTICE}** Post readings and get glucose forecasts. This API runs at the hospital.",
        docs_url=DOCS,
        redoc_url=None,
        openapi_url=SCHEMA,
        static_url=DOCS_FILES,
        # Otherwise Swagger UI would send the schema's address to an external validator.
        swagger_ui_parameters={"validatorUrl": None},
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        exception_handlers=refusals.handlers(renderer),
    )
    app.include_router(api.routes(registry, identifier_system))
    app.include_router(review_api.routes(review))
    app.include_router(receiver.routes(registry, identifier_system))
    app.include_router(monitoring.routes(registry, checks, answers))
    app.include_router(signing_in.routes(access, renderer))
    app.include_router(viewing.routes(registry, renderer))
    app.include_router(access_log.routes(registry, log, renderer))
    app.include_router(forms.routes(registry, renderer))
    app.include_router(review_pages.routes(review, renderer))
    return Guard(app, access, log, answers)


def _with_stored_zone(site: SiteFolder, source: DataSource) -> DataSource:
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
