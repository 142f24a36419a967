"""The images cannot be built here, so this checks what can be: that their commands and paths are real."""

import json
import re
import shlex

import pytest
import typer
import yaml

from glucofed.cli.main import build_app
from tests.support.paths import ROOT

DOCKERFILE = (ROOT / "docker" / "Dockerfile").read_text()
SERVICES = yaml.safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"]


def health_checks():
    in_images = [json.loads(line)[1:] for line in re.findall(r"^ +CMD (\[.*)", DOCKERFILE, re.MULTILINE)]
    in_compose = [service["healthcheck"]["test"][2:] for service in SERVICES.values()]
    return sorted({tuple(arguments) for arguments in in_images + in_compose})


def commands():
    starts = [json.loads(line) for line in re.findall(r"^CMD (\[.*)", DOCKERFILE, re.MULTILINE)]
    guide = re.findall(r"compose (?:run --rm|exec) (\w+) (?:glucofed )?(.*)", (ROOT / "docs" / "docker.md").read_text())
    assert len(starts) == 2 and {service for service, _ in guide} == SERVICES.keys()
    return [*starts, *map(list, health_checks()), *(shlex.split(line) for _, line in guide)]


@pytest.mark.parametrize("arguments", commands(), ids=" ".join)
def test_glucofed_accepts_the_command(arguments):
    group, name, *rest = arguments
    context = typer.main.get_command(build_app()).commands[group].commands[name].make_context(name, rest)
    assert str(context.params["folder"]) == "/state"


def test_the_images_copy_what_exists_and_run_as_no_root():
    copied = {path for line in re.findall(r"^COPY (?!--)(.*) \S+$", DOCKERFILE, re.MULTILINE) for path in line.split()}
    sent = set(re.findall(r"^!(.*)", (ROOT / "docker" / "Dockerfile.dockerignore").read_text(), re.MULTILINE))
    assert copied == sent and all((ROOT / path).exists() for path in copied)
    assert re.findall(r"^USER (.*)", DOCKERFILE, re.MULTILINE) == ["10001"]
    for service in SERVICES.values():
        assert f"FROM runtime AS {service['build']['target']}" in DOCKERFILE
        assert "ports" not in service and service["volumes"][0].endswith(":/state")
