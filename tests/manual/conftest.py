import shutil
import socket
from functools import partial

import pytest

from glucofed.records.plain_table import write_plain_table
from tests.manual.blocks import blocks
from tests.support.paths import ROOT
from tests.support.records import write


@pytest.fixture(scope="session")
def readers_files(timelines, tmp_path_factory):
    """The files that the manual's examples take for granted."""
    folder = tmp_path_factory.mktemp("reader")
    for number, timeline in enumerate(timelines, 2301):
        (folder / "cohort" / str(number)).mkdir(parents=True)
        write_plain_table([timeline], folder / "cohort" / str(number) / "export.csv", name_patients=False)
    for name in ("my-export.csv", "patient.csv"):
        shutil.copy(folder / "cohort" / "2301" / "export.csv", folder / name)
    first_blocks = dict(reversed(blocks(ROOT / "docs" / "extending.md")))
    write(folder / "mine" / "tiny.py", first_blocks["python"])
    write(folder / "mine" / "tiny.yaml", first_blocks["yaml"])
    return folder


@pytest.fixture
def home(readers_files, tmp_path, monkeypatch, registrations):
    """A working folder with those files, from which no connection can be made: the manual names made-up hosts."""
    shutil.copytree(readers_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(socket.socket, "connect", lambda _, address: pytest.fail(f"A connection to {address}"))
    monkeypatch.setattr(socket, "getaddrinfo", lambda host, *_, **__: pytest.fail(f"A look-up of {host}"))
    return tmp_path


@pytest.fixture
def without_ray(monkeypatch, undrawn_charts):
    """Simulations, sweeps and studies run in this process."""
    from glucofed_simulations import simulation, sweeping
    from glucofed_simulations.sites import call_clients
    from glucofed_simulations.studies import launch
    from tests.support.runs import engine_of, in_this_process

    for module, name, workers in (
        (simulation, "run_simulation", call_clients),
        (sweeping, "run_sweep", call_clients),
        (launch, "run_study", in_this_process),
    ):
        monkeypatch.setattr(module, name, partial(getattr(module, name), engine=engine_of(workers)))
