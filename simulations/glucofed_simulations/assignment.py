"""Which patient is at which simulated site."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from glucofed.errors import GlucofedError, some_of
from glucofed.records.attributes import SITE, Attributes, level_key
from glucofed.reports.findings import ResultTable
from glucofed.reports.folder import write_table
from glucofed_server.config import RunConfig
from glucofed_simulations.config import SimulationConfig

# The patients of each site, by its name.
Assignment = Mapping[str, Sequence[str]]
# Masking costs time in the square of the number of sites, and the total is the same for any number.
DEFAULT_MASKED_SITES = 20
MAX_NAME_CHARACTERS = 80


def assign(patients: Sequence[str], config: SimulationConfig, run_config: RunConfig) -> Assignment:
    wanted = config.simulation.sites
    return by_attribute(patients, config.attributes) if wanted == "site" else dealt(patients, wanted, run_config)


def dealt(patients: Sequence[str], wanted: int | None, run_config: RunConfig) -> Assignment:
    """In turn."""
    if wanted is not None and wanted > len(patients):
        raise GlucofedError(f"sites={wanted} is more than the {len(patients)} usable patients. Give fewer sites.")
    count = wanted or (len(patients) if run_config.privacy.mode == "none" else min(len(patients), DEFAULT_MASKED_SITES))
    return {name: patients[place::count] for place, name in enumerate(numbered_sites(count))}


def numbered_sites(count: int) -> list[str]:
    return [f"site-{number + 1:0{len(str(count))}}" for number in range(count)]


def by_attribute(patients: Sequence[str], table: Mapping[str, Attributes]) -> Assignment:
    """A site keeps the first of its spellings. The order of the table's rows changes nothing."""
    members = defaultdict[str, list[str]](list)
    for patient in patients:
        members[level_key(SITE, table.get(patient, {}).get(SITE, ""))].append(patient)
    if "" in members:
        raise GlucofedError(
            f"sites=site needs each patient's site, and the attributes have none for {some_of(members[''])}. "
            "Fill in their `site`, or take them out of the data."
        )
    found = {table[own[0]][SITE]: own for _, own in sorted(members.items())}
    longest = max(found, key=len, default="")
    if len(longest) > MAX_NAME_CHARACTERS:
        raise GlucofedError(f"The site '{longest[:40]}...' needs a name of at most {MAX_NAME_CHARACTERS} characters.")
    return found


def checked_for(sites: Collection[str], run_config: RunConfig) -> RunConfig:
    """The same settings, with the held-out sites spelt as these are."""
    names = {level_key(SITE, name): name for name in sites}
    held_out = dict.fromkeys(names.get(level_key(SITE, name), name) for name in run_config.hold_out)
    run_config = run_config.model_copy(update={"hold_out": tuple(held_out)})
    run_config.training_sites(sites, "Give more patients or sites")
    return run_config


def write_assignment(assignment: Assignment, hold_out: Collection[str], synthetic: bool, folder: Path) -> None:
    """It tells apart the held-out patients' rows of predictions.parquet."""
    rows = [[name, site, str(site in hold_out).lower()] for site, members in assignment.items() for name in members]
    table = ResultTable("patient-sites", "", ["patient", "site", "held_out"], rows)
    write_table(folder, table, synthetic)
