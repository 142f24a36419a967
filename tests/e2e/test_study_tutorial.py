"""The tutorial's commands, as they stand on its page, with real processes over TLS on loopback."""

import json
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import pytest

from glucofed_server import Coordinator
from glucofed_simulations import generate_hospitals
from glucofed_simulations.local.federation import free_port
from tests.manual.blocks import blocks
from tests.support.commands import glucofed_cli
from tests.support.paths import ROOT

pytestmark = pytest.mark.slow


def lines():
    shell = "".join(text for language, text in blocks(ROOT / "docs" / "study.md") if language == "sh")
    return shell.replace("\\\n", " ").replace("8443", str(free_port())).splitlines()


def wait_for_coordinator(home, process):
    while not Coordinator(home / "glucofed-coordinator").status()["started"]:
        assert process.poll() is None
        time.sleep(0.1)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home, services = tmp_path_factory.mktemp("tutorial"), []
    variables = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    try:
        generating, *commands, stopping = lines()
        assert generating == "glucofed demo --hospitals trial" and stopping.startswith("kill")
        generate_hospitals(home / "trial", patients=11, days=4, seed=1)  # Smaller ones than the command's.
        for line in commands:
            if line.endswith("&"):
                services.append(subprocess.Popen(shlex.split(line[:-1]), cwd=home, env=variables))
                wait_for_coordinator(home, services[0])
            elif line.startswith("glucofed "):
                result = glucofed_cli(*shlex.split(line)[1:], cwd=home)
                assert result.returncode == 0, f"{line}\n{result.stderr}"
            else:
                subprocess.run(line, shell=True, cwd=home, check=True)
    finally:
        for service in reversed(services):
            service.terminate()
            service.wait()
    return home


def by_name(found):
    return {(group["by"], group["group"]): group for group in found["groups"]}


def test_table_1_is_that_of_the_pooled_records(home):
    federated = by_name(json.loads((home / "paper/patients/description.json").read_text()))
    given = ("trial/pooled/exports", "--attributes", "trial/pooled/attributes.csv", "--by", "site", "--by", "sex")
    pooled = by_name(json.loads(glucofed_cli("describe", *given, "--json", cwd=home).stdout))
    assert list(federated) == list(pooled) and len(pooled) == 6
    for name, group in pooled.items():
        assert federated[name]["patients"] == group["patients"]
        for measure, figures in group["measures"].items():
            assert federated[name]["measures"][measure] == pytest.approx(figures, abs=1e-3)


def test_the_held_out_site_is_scored_apart_and_every_folder_has_tables_and_figures(home):
    metrics = json.loads((home / "paper/training/metrics.json").read_text())
    groups = by_name(metrics)
    assert metrics["patients"] == groups["site", "north"]["patients"] + groups["site", "south"]["patients"]
    assert groups["site", "west"]["held_out"] and groups["site", "west"]["measures"]["rmse_mg_dl"]["upper"]
    assert metrics["sites"]["west"]["answered"] == 0 and metrics["privacy"]["mode"] == "secure"
    for folder in ("patients", "training", "starter"):
        assert any((home / "paper" / folder).glob("tables/*.csv")) and any(
            (home / "paper" / folder).glob("figures/*.svg")
        )


def test_a_validation_changes_nothing_and_the_site_keeps_its_results(home):
    validation = json.loads((home / "paper/starter/metrics.json").read_text())
    assert [name for by, name in by_name(validation) if by == "site"] == ["north", "south", "west"]
    assert len(Coordinator(home / "glucofed-coordinator").status()["runs"]) == 1
    assert (home / "west/audit.jsonl").read_text().count('"event": "delivery"') == 1
    assert not any((home / "west/runs").glob("[dv]*")) and len([*(home / "west/results/runs").iterdir()]) == 2
    page = (home / "west-report.html").read_text()
    assert "validate-" in page and "a row of figures for this site alone" in page
