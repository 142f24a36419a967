"""`site report`: one page that stays at the site. A part that cannot be read gives its cause, and costs no other."""

from collections.abc import Callable
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

from glucofed.errors import GlucofedError
from glucofed.groups.attribute_coverage import attribute_coverage
from glucofed.groups.characteristics import CHARACTERISTICS
from glucofed.groups.measures import Summary
from glucofed.groups.performance import PERFORMANCE
from glucofed.groups.suppression import MIN_PEOPLE
from glucofed.records.left_out import LEFT_OUT
from glucofed.reports.figure import chart_style, data_url
from glucofed.reports.rendering import with_templates_of
from glucofed.utils.files import check_new_file, write_text
from glucofed.utils.progress import LOGGER
from glucofed_client.records.clock import SiteClock, with_zone
from glucofed_client.reporting.audit_summary import summarise_audit, together
from glucofed_client.reporting.chart import beside_federation
from glucofed_client.reporting.patients import OwnPatients
from glucofed_client.storage.folder import SiteFolder

Part = TypeVar("Part")
SITE_TEMPLATES = with_templates_of("glucofed_client.reporting")


def write_report(site: SiteFolder, out: Path, overwrite: bool) -> None:
    membership = with_zone(site, site.membership())
    if out.resolve().is_relative_to(membership.data.resolve()):
        raise GlucofedError(f"{out} lies inside the data folder, and would be read as a patient. Give another --out.")
    check_new_file(out, overwrite)
    write_text(out, _render(site, SiteClock.of(membership.read_options()).now()))


def _render(site: SiteFolder, now: datetime) -> str:
    faults: dict[str, str] = {}

    def read(name: str, part: Callable[[], Part]) -> Part | None:
        try:
            return part()
        except GlucofedError as error:
            LOGGER.warning("The report lacks the %s: %s", name, error)
            faults[name] = str(error)
            return None

    policy, log = read("policy", site.policy), summarise_audit(site.audit)
    own, table = read("patients", lambda: OwnPatients.of(site)), read("attributes", site.attributes)
    runs, benchmark = read("results", site.results.runs) or [], read("benchmark", site.results.benchmark)
    accounts = read("ledger", site.ledger.accounts) or {}
    noised_runs = sum(bool(account.releases) for account in accounts.values())
    sources = [*runs, benchmark, *(own.cohort.timelines.values() if own else ())]
    synthetic = any(source.synthetic for source in sources if source)
    with chart_style():
        figures = beside_federation(own.values, benchmark) if own and own.everyone else []
        charts = {"patients": [data_url(figure, synthetic) for figure in figures]}
    return SITE_TEMPLATES.get_template("site.html").render(
        title=site.membership().site,
        data=site.membership().data,
        version=version("glucofed"),
        now=now,
        synthetic=synthetic,
        faults=faults,
        own=own,
        coverage=attribute_coverage(table, own.cohort) if table and own else None,
        benchmark=benchmark,
        charts=charts,
        runs=runs,
        log=log,
        total=together([*log.runs.values()]) if log.runs else None,
        policy=policy,
        noised_runs=noised_runs,
        has_sent_without_noise=any(account.sent_without_noise for account in accounts.values()),
        epsilon=site.ledger.spent(policy.delta) if policy and noised_runs else 0,
        characteristics=CHARACTERISTICS,
        performance={measure.name: measure for measure in PERFORMANCE},
        causes=LEFT_OUT,
        min_people=MIN_PEOPLE,
        unknown=Summary(),
    )
