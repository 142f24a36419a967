"""`coordinator describe`: the federation's Table 1."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from glucofed.config.compose import compose_settings
from glucofed.errors import GlucofedError
from glucofed.groups.description import Description
from glucofed.groups.grouping import groupings
from glucofed.models.provenance import Privacy
from glucofed.protocol.requests.tables import Describe
from glucofed.records.digest import summed_digest
from glucofed.records.left_out import LEFT_OUT
from glucofed.reports.description import check_description_folder, write_description
from glucofed.utils.files import absolute
from glucofed.utils.progress import report_progress
from glucofed_server.config import QuorumConfig
from glucofed_server.exchange.federation import Federation
from glucofed_server.exchange.journal import Journal
from glucofed_server.exchange.tabulation import UNASKED_NOISE, Tabulated, Tabulation, conclude, whole_budget
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.hosting.launch import Destination, names_privacy, new_id

STAGE = "Describing the patients"


class DescriptionConfig(QuorumConfig, Destination):
    privacy: Privacy


def describe(folder: CoordinatorFolder, by: Sequence[str], overrides: Sequence[str]) -> Description:
    config, asked = DescriptionConfig.checked(compose_settings("description", overrides)), groupings(by)
    sites, run = sorted(folder.state.enrolled_sites().values()), f"describe-{new_id()}"
    fewest = config.min_sites or len(sites) // 2 + 1
    if config.privacy.mode == "none":
        raise GlucofedError("Tables by group are always masked. Give privacy=secure or privacy=dp.")
    if len(sites) < fewest:
        raise GlucofedError(f"Too few sites: {len(sites)} have joined, and Table 1 needs {fewest} (min_sites).")
    if config.out:
        check_description_folder(absolute(config.out), config.overwrite)
    with _connected(folder, sites, config) as (federation, journal):
        federation.wait_for_sites()
        report_progress(STAGE, 0)
        tabulation = Tabulation(Describe, run, federation, journal, asked, whole_budget(config.privacy), fewest)
        try:
            found = tabulation.tabulated() if names_privacy(overrides) else tabulation.with_noise_if_needed()
        except Exception:
            conclude(federation, run)
            raise
        description = _description(found, UNASKED_NOISE if found.has_unasked_noise else config.privacy)
        conclude(federation, run, description)
        report_progress(STAGE, 1)
    folder.audit.record("description", run=run, sites=found.sites, by=[grouping.attribute for grouping in asked])
    if config.out:
        write_description(absolute(config.out), description, config.overwrite)
    return description


@contextmanager
def _connected(
    folder: CoordinatorFolder, sites: Sequence[str], config: QuorumConfig
) -> Iterator[tuple[Federation, Journal]]:
    """A description is not resumed, so its journal does not last."""
    with (
        folder.one_run_at_a_time(),
        folder.link() as link,
        link.run(folder.state.enrolled_sites, {}) as (grid, _),
        TemporaryDirectory(prefix="glucofed-") as journal,
    ):
        yield Federation(grid, sites, config, folder.audit), Journal(Path(journal))


def _description(found: Tabulated, privacy: Privacy) -> Description:
    arrays, is_exact = found.total.arrays, privacy.mode != "dp"
    return Description(
        **found.tables.fields(),
        synthetic=found.total.synthetic_patients > 0,
        left_out=dict(zip(LEFT_OUT, map(round, arrays["left_out"].tolist()), strict=True)) if is_exact else None,
        data_sha256=summed_digest(arrays["digest"]) if is_exact else None,
        sites=found.sites,
        privacy=privacy,
    )
