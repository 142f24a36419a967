"""`site attributes`: which table of attributes the site uses, and what it makes of it."""

from pathlib import Path

from glucofed.groups.attribute_coverage import AttributeCoverage, attribute_coverage
from glucofed.records.attribute_table import read_attributes
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.training.snapshot import site_cohort


def use_attributes(site: SiteFolder, file: Path | None) -> AttributeCoverage | None:
    """A table that cannot be read changes nothing."""
    membership, coverage = site.membership().model_copy(update={"attributes": file}), None
    if file is not None:
        table = read_attributes(file)
        coverage = attribute_coverage(table, site_cohort(site, membership), site.policy().excluded_patients)
    site.store_source(membership)
    return coverage
