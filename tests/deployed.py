"""Helpers for tests that drive real coordinator and site processes."""

import subprocess
from contextlib import contextmanager, suppress

import psutil
import yaml

from glucofed_simulations.local_federation import COORDINATOR
from support import command, glucofed_cli


def coordinator_cli(federation, *arguments):
    return glucofed_cli("coordinator", *arguments, "--dir", federation.root / COORDINATOR)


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


@contextmanager
def policy(folder, **changes):
    file = folder / "policy.yaml"
    original = file.read_text()
    file.write_text(yaml.safe_dump(yaml.safe_load(original) | changes))
    try:
        yield
    finally:
        file.write_text(original)
