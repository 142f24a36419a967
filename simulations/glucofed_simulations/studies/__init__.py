"""Studies: many federations on one cohort. Each is a file in conf/study, and a module of the same name here."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

from glucofed.configuration import group_options
from glucofed.errors import GlucofedError, suggest
from glucofed.files import absolute, remove, write_text
from glucofed.reports.findings import Findings
from glucofed.reports.page import render_study
from glucofed_server.plan import config_yaml
from glucofed_server.run_folder import STUDY_RESULTS, run_folder
from glucofed_simulations.config import Config
from glucofed_simulations.engine import ray_dispatch
from glucofed_simulations.sites import SITES, Engine
from glucofed_simulations.studies.contract import Study


def study(name: str, *overrides: str) -> dict[str, Any]:
    """Run `glucofed study` with the same arguments, and return the content of results.json."""
    return run_study(name, overrides)[0].model_dump(mode="json")


def run_study(name: str, overrides: Sequence[str], engine: Engine = ray_dispatch) -> tuple[Findings, Config]:
    if name not in (names := group_options("study")):
        raise GlucofedError(f"Unknown study '{name}'. {suggest(name, names)}")
    config = Config.compose(overrides, f"study/{name}")
    design: Study = import_module(f"{__name__}.{name}").STUDY.checked(config.resolved["study"], "study.")
    with run_folder(absolute(config.simulation.out), config.simulation.overwrite) as folder:
        write_text(folder / "config.yaml", config_yaml(config.resolved))
        try:
            findings = design.run(config, engine, folder / SITES)
        finally:
            remove(folder / SITES)
        write_text(folder / STUDY_RESULTS, findings.model_dump_json(indent=2) + "\n")
        write_text(folder / "report.html", render_study(findings, config_yaml(config.resolved)))
    return findings, config
