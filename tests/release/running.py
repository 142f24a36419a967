"""Running the `glucofed` command: in this process, or as a service on loopback."""

import logging
import os
import socket
import subprocess
import sysconfig
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx

from glucofed_server import Coordinator
from tests.support.commands import glucofed_cli

HOST = "127.0.0.1"
OWN_MODELS_FOLDER = Path(__file__).parent / "own_models"
GLUCOFED = Path(sysconfig.get_path("scripts")) / "glucofed"
WAIT_S = 180


def printed(*arguments, exit_code=0):
    result = glucofed_cli(*arguments)
    assert result.returncode == exit_code, result
    return result.stdout


def environment():
    return os.environ | {"GLUCOFED_MODELS": str(OWN_MODELS_FOLDER), "no_proxy": HOST}


def output_of(*command):
    """Of a process that knows the models in own_models/, which this one cannot learn of once it has begun."""
    result = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=WAIT_S)
    assert result.returncode == 0, result.stderr
    return result.stdout


def free_port():
    with socket.create_server((HOST, 0)) as server:
        return server.getsockname()[1]


@contextmanager
def closed_port():
    """Held, so that nothing else can answer there."""
    with socket.socket() as held:
        held.bind((HOST, 0))
        yield held.getsockname()[1]


class Services(ExitStack):
    """Leaving the block ends them all."""

    def __init__(self):
        super().__init__()
        self._logs = {}

    def __exit__(self, *details):
        for process in self._logs:
            process.terminate()
        return super().__exit__(*details)

    def start(self, folder, *arguments):
        log = folder.with_suffix(".log")
        with log.open("ab") as stream:
            command = [GLUCOFED, *arguments, "--dir", folder]
            process = subprocess.Popen(command, env=environment(), stdout=stream, stderr=stream)
        self._logs[process] = log
        self.callback(process.kill)
        self.callback(process.wait, WAIT_S)

    def wait_until(self, done):
        deadline = time.monotonic() + WAIT_S
        while not done():
            is_hopeful = time.monotonic() < deadline and all(process.poll() is None for process in self._logs)
            assert is_hopeful, "\n".join(f"{log.name}:\n{log.read_text()}" for log in self._logs.values())
            time.sleep(0.1)

    def start_coordinator(self, folder):
        self.start(folder, "coordinator", "start")
        self.wait_until(lambda: Coordinator(folder).status()["started"])

    def start_sites(self, coordinator, *folders):
        def online():
            return {site["name"] for site in coordinator.status()["sites"] if site["state"] == "online"}

        for folder in folders:
            self.start(folder, "site", "start")
        self.wait_until(lambda: online() >= {folder.name for folder in folders})


@contextmanager
def serving(site, *options):
    """A client of `site serve`, with the site's token."""
    port = free_port()

    def answers():
        with socket.socket() as probe:
            return probe.connect_ex((HOST, port)) == 0 and (site / "token").exists()

    with Services() as services:
        services.start(site, "site", "serve", "--port", str(port), *options)
        services.wait_until(answers)
        headers = {"Authorization": f"Bearer {(site / 'token').read_text().strip()}"}
        with httpx.Client(base_url=f"http://{HOST}:{port}", headers=headers, timeout=WAIT_S, trust_env=False) as client:
            yield client


@contextmanager
def on_progress(act):
    """Calls `act` whenever the logger `glucofed` reports anything."""
    logger, handler = logging.getLogger("glucofed"), logging.Handler()
    handler.emit, level = lambda _: act(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
