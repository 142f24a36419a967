"""The commands and paths of the images and the systemd units are real. `make images` builds and runs the images."""

import json
import re
import shlex
import shutil
import subprocess

import pytest
import typer
import yaml

from glucofed.cli.main import build_app
from tests.support.paths import ROOT

DOCKERFILE = (ROOT / "docker" / "Dockerfile").read_text()
SERVICES = yaml.safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"]


def health_checks():
    in_images = [json.loads(line)[1:] for line in re.findall(r'^ +CMD (\["glucofed".*)', DOCKERFILE, re.MULTILINE)]
    in_compose = [service["healthcheck"]["test"][2:] for service in SERVICES.values() if "healthcheck" in service]
    return sorted({tuple(arguments) for arguments in in_images + in_compose})


def folder_of(arguments):
    group, *rest = arguments
    command = typer.main.get_command(build_app()).commands[group]
    while hasattr(command, "commands"):
        command = command.commands[rest.pop(0)]
    return str(command.make_context("glucofed", rest).params["folder"])


def commands():
    starts = [json.loads(line) for line in re.findall(r"^CMD (\[.*)", DOCKERFILE, re.MULTILINE)]
    guide = re.findall(
        r"compose (?:run --rm|exec) ([\w-]+) (?:glucofed )?(.*)", (ROOT / "docs" / "coordinator.md").read_text()
    )
    assert len(starts) == 3 and {service for service, _ in guide} == SERVICES.keys()
    return [*starts, *map(list, health_checks()), *(shlex.split(line) for _, line in guide)]


@pytest.mark.parametrize("arguments", commands(), ids=" ".join)
def test_glucofed_accepts_the_command(arguments):
    assert folder_of(arguments) == "/state"


@pytest.mark.parametrize("unit", sorted((ROOT / "systemd").glob("*.service")), ids=lambda unit: unit.stem)
def test_a_unit_starts_a_real_command_in_its_own_folder_and_systemd_accepts_it(unit):
    settings = dict(re.findall(r"^(\w+)=(.*)", unit.read_text(), re.MULTILINE))
    assert folder_of(settings["ExecStart"].split()[2:-1]) == f"/var/lib/{settings['StateDirectory']}"
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd is not installed")
    result = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert result.returncode == 0 and unit.name not in result.stderr, result.stderr


def test_the_images_copy_what_exists_and_run_as_no_root():
    copied = {path for line in re.findall(r"^COPY (?!--)(.*) \S+$", DOCKERFILE, re.MULTILINE) for path in line.split()}
    sent = set(re.findall(r"^!(.*)", (ROOT / "docker" / "Dockerfile.dockerignore").read_text(), re.MULTILINE))
    assert copied == sent and all((ROOT / path).exists() for path in copied)
    assert re.findall(r"^USER (.*)", DOCKERFILE, re.MULTILINE) == ["10001"]
    for service in SERVICES.values():
        assert f"FROM $RUNTIME AS {service['build']['target']}" in DOCKERFILE
        assert ("ports" in service) == (service["build"]["target"] == "ward") and service["volumes"][0].endswith(
            ":/state"
        )
