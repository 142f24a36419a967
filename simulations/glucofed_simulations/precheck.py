"""What can be refused before a cohort is read."""

from glucofed.errors import GlucofedError
from glucofed.groups.grouping import groupings
from glucofed.records.attributes import SITE
from glucofed_simulations.assignment import by_attribute, checked_for, numbered_sites
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.grouped import possible_tables


def check_sites_and_groups(config: SimulationConfig) -> None:
    wanted, table = config.simulation.sites, config.attributes
    groupings(possible_tables(config.run.by or (), list(table.values())), list(table.values()))
    if wanted == "site":
        placed = [patient for patient in table if SITE in table[patient]]
        if not placed:
            raise GlucofedError("sites=site needs attributes=FILE, with the columns `patient` and `site`.")
        checked_for(by_attribute(placed, table), config.run)
    elif config.run.hold_out:
        if wanted is None:
            raise GlucofedError("hold_out names hospitals. Give sites=site with attributes=FILE, or sites=N.")
        checked_for(numbered_sites(wanted), config.run)
