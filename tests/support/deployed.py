"""Helpers for tests that drive real coordinator and site processes."""

import json
import shutil
import subprocess
from contextlib import contextmanager, suppress

import psutil
import yaml

from glucofed.metrics import Metrics
from glucofed.models.spec import ModelSpec, model_arrays
from glucofed.protocol.requests.fitting import Statistics
from glucofed.protocol.wire import Packet, encode_request
from glucofed_simulations.local.federation import COORDINATOR
from tests.support.commands import command, glucofed_cli
from tests.support.models import untrained
from tests.support.runs import NO_EXTRAS, QUICK

# As few as can mask their sums. The deployed demo has three.
SITES = ("north", "south")
MARKER = "Zebedee-Marker"
# Halves the exchanges of a run, for tests in which masks play no part.
UNMASKED = "privacy=none"
# Without `start`, each run would go on from the one before it.
LSTM = ("model=lstm", "start=random", *QUICK)


def run(federation, *overrides):
    return Metrics.read(federation.coordinator.run("model=arx", *NO_EXTRAS, *overrides))


def arx_request(**changes):
    model = untrained("arx")
    packet = encode_request(Statistics(run="test", model=ModelSpec.of(model), seed=0), model_arrays(model))
    return Packet(json.dumps(json.loads(packet.header) | changes), packet.payload).content()


def coordinator_cli(federation, *arguments, cli=glucofed_cli):
    return cli("coordinator", *arguments, "--dir", federation.root / COORDINATOR)


def site_cli(federation, name, *arguments):
    return glucofed_cli("site", *arguments, "--dir", federation.root / name)


@contextmanager
def running(federation, *arguments):
    """`coordinator run` in the background."""
    arguments = command("coordinator", "run", *arguments, "--dir", federation.root / COORDINATOR)
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        try:
            yield run
        finally:
            run.kill()


def family(process):
    parent = psutil.Process(process.pid)
    return [parent, *parent.children(recursive=True)]


def member(federation, name, module):
    return next(each for each in family(federation.processes[name]) if module in each.cmdline())


def pull_the_plug(federation, name):
    """Stopping all of them first leaves none a moment in which to say goodbye."""
    process = federation.processes.pop(name)
    members = family(process)
    for act in (psutil.Process.suspend, psutil.Process.kill):
        for each in members:
            with suppress(psutil.NoSuchProcess):
                act(each)
    process.wait()


def is_alive(process):
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def wait_for_sites(federation, *names):
    federation.wait_until(lambda: set(names) <= federation.online())


def enrol(federation, name, timelines):
    """The site takes any model, since most tests look at what a run delivers."""
    federation.add_site(name, timelines)
    file = federation.root / name / "policy.yaml"
    file.write_text(yaml.safe_dump(yaml.safe_load(file.read_text()) | {"adopt": "always"}))


def forget_latest(federation):
    """The next run then compares its model with none, and no process is started to offer a model to a site."""
    for name in ("model", "history"):
        shutil.rmtree(federation.root / COORDINATOR / name, ignore_errors=True)


def policy(folder, **changes):
    return _edited(folder / "policy.yaml", yaml.safe_load, yaml.safe_dump, changes)


def other_data(folder, data):
    return _edited(folder / "site.json", json.loads, json.dumps, {"data": str(data)})


@contextmanager
def _edited(file, load, dump, changes):
    original = file.read_text()
    file.write_text(dump(load(original) | changes))
    try:
        yield
    finally:
        file.write_text(original)
