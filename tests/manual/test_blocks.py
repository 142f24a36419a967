"""What the manual shows keeps working. Every Python block and every command is found here, without being listed."""

import os
import re
from importlib import import_module
from unittest.mock import create_autospec, patch

import pytest
import typer
import typer.main

from glucofed.cli.main import build_app
from glucofed.config.compose import compose_settings
from glucofed.config.plugins import REGISTERED
from glucofed.config.sweep import sweep
from glucofed.errors import GlucofedError
from glucofed_server.config import RunConfig
from glucofed_server.hosting.describing import DescriptionConfig
from glucofed_server.hosting.validation import validation_settings
from glucofed_simulations.config import SimulationConfig
from tests.manual.blocks import MANUAL, Command, commands_in, steps
from tests.support.commands import glucofed_cli
from tests.support.runs import NO_EXTRAS, simulate_in_process, study_in_process

TINY = ("rounds=1", "local_steps=1", "tune_steps=1", "alone_steps=1", "synthetic.days=4", *NO_EXTRAS)
# These need a server, a cluster, files elsewhere on the machine, or a long study.
ONLY_CHECKED = re.compile(
    r"^(?!glucofed )|^glucofed (site|coordinator|study (?!compare|loso))|--ward|--deployed|ray\.|[ =]/"
)
TAKES_SECONDS = re.compile(r"simulate|study|demo|physiology|report|personalize|check_model")
DEPLOYMENT_CLASSES = {"glucofed_server": ("Coordinator",), "glucofed_client": ("Site", "Ward")}


class FirstTaskError(Exception):
    """A study has accepted its settings, and wants to begin."""


def parsed(arguments):
    """The names of the command, and the values of its parameters."""
    command = typer.main.get_command(build_app())
    names = []
    while hasattr(command, "commands") and arguments[0] in command.commands:
        name, *arguments = arguments
        names.append(name)
        command = command.commands[name]
    try:
        context = command.make_context(" ".join(names), list(arguments))
    except typer.Exit as stop:  # After --help or --version.
        assert stop.exit_code == 0
        return names, {}
    assert not hasattr(command, "commands"), f"There is no command {arguments[0]}"
    return names, context.params


def check(command):
    """Raise what the real command would for a wrong flag or setting."""
    names, values = parsed(command.arguments)
    overrides = list(values.get("overrides") or ())
    if names == ["simulate"]:
        shared, runs = sweep(overrides) if values["multirun"] else (overrides, [{}])
        for swept in runs:
            SimulationConfig.compose([*shared, *(f"{key}={value}" for key, value in swept.items())])
    elif names == ["study"]:
        with pytest.raises(FirstTaskError):
            study_in_process(values["name"], *overrides, workers=stop_at_first_task)
    elif names == ["coordinator", "validate"]:
        validation_settings(overrides, ["north", "south"], None)
    elif names == ["coordinator", "describe"]:
        DescriptionConfig.checked(compose_settings("description", overrides))
    elif overrides:
        RunConfig.from_config(compose_settings("deployment", overrides))


def stop_at_first_task(orders):
    raise FirstTaskError


def runnable_steps(page):
    return [step for step in steps(page) if isinstance(step, str) or not ONLY_CHECKED.search(step.line)]


def all_commands():
    for page in MANUAL:
        for step in steps(page):
            if isinstance(step, Command):
                yield pytest.param(step, id=f"{page.stem}: {' '.join(step.arguments[:3])}")


def pages_to_run():
    for page in filter(runnable_steps, MANUAL):
        is_slow = TAKES_SECONDS.search(str(runnable_steps(page)))
        yield pytest.param(page, id=page.stem, marks=[pytest.mark.slow] if is_slow else [])


@pytest.fixture
def tiny_runs(monkeypatch, without_ray):
    def compose(file, overrides, *others):
        return compose_settings(file, [*overrides, *TINY], *others)

    monkeypatch.setattr("glucofed_simulations.config.compose_settings", compose)


@pytest.fixture
def signatures_for_servers(monkeypatch):
    """The deployment's classes need servers, so stand-ins check only the names and arguments that they are given."""
    for package, names in DEPLOYMENT_CLASSES.items():
        for name in names:
            stand_in = create_autospec(getattr(import_module(package), name))
            for constructor in {"init", "join"} & {*dir(stand_in)}:
                getattr(stand_in, constructor).return_value = stand_in.return_value
            monkeypatch.setattr(f"{package}.{name}", stand_in)
    monkeypatch.setattr("glucofed_client.serve", create_autospec(import_module("glucofed_client").serve))


@pytest.mark.parametrize("command", list(all_commands()))
def test_a_command_has_only_flags_and_settings_that_exist(command, home):
    with patch.dict(os.environ, command.environment):
        check(command)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("glucofed forecast my-export.csv --modle mine", "No such option"),
        ("sudo -u glucofed /opt/glucofed/bin/glucofed site stat", "no command stat"),
        ("docker compose run --rm north site join \\\n  north.json", "Missing"),
        ("docker compose exec hub glucofed coordinator run privacy.epsilon=3", "Unknown setting"),
        ("glucofed simulate -m data=cohort out=run model=arx,lstn", "Unknown model"),
        ("glucofed study tune data=cohort out=run study.trails=2", "Unknown setting"),
    ],
)
def test_a_wrong_command_would_be_noticed(line, cause, home):
    (command,) = commands_in(line)
    with pytest.raises((GlucofedError, AssertionError, *typer.BadParameter.__bases__), match=cause):
        check(command)


@pytest.mark.parametrize("page", list(pages_to_run()))
def test_a_page_runs_from_top_to_bottom(page, home, tiny_runs, signatures_for_servers):
    if re.search(r'--model run\b|"run/', str(runnable_steps(page))):
        simulate_in_process("data=cohort", "out=run")
    notebook = {"__name__": "__main__"}
    for step in runnable_steps(page):
        if isinstance(step, str):
            exec(compile(step, page.name, "exec"), notebook)
            continue
        # A command knows nothing of what the notebook has registered.
        with patch.dict(os.environ, step.environment), patch.dict(REGISTERED, clear=True):
            result = glucofed_cli(*step.arguments)
        assert result.returncode == 0, f"{step.line}\n{result.stderr}"
    # In Python, a study raises nothing for a failed task.
    assert not notebook.get("results", {}).get("failed")
