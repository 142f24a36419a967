"""Seconds per exchange with `site start`, and with Flower's stock SuperNode on the same site and coordinator."""

import os
import subprocess
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from glucofed.deployment.children import FLOWER_OFFLINE
from glucofed.utils.terminal import print_table
from glucofed_client.storage.folder import SiteFolder
from glucofed_simulations.engine.ray_session import end_processes
from glucofed_simulations.local.federation import HOST, LocalFederation, free_port
from glucofed_simulations.synthetic import generate_cohort

SITE, PATIENTS, DAYS, ROUNDS = "site", 3, 14, 10


def time_exchanges() -> None:
    with tempfile.TemporaryDirectory() as root, LocalFederation(Path(root)) as federation:
        federation.add_site(SITE, generate_cohort(PATIENTS, DAYS, seed=0))
        federation.start(SITE)
        ours = seconds_per_round(requests_of_run(federation, "privacy=none"))
        federation.stop(SITE)
        with _stock_supernode(federation):
            stock = seconds_per_round(requests_of_run(federation, "privacy=none"))
    rows = [
        [name, *(f"{figure:.2f}" for figure in (np.median(seconds), min(seconds), max(seconds)))]
        for name, seconds in (("glucofed site start", ours), ("flower-supernode", stock))
    ]
    print_table(["Seconds per exchange", "Median", "Least", "Most"], rows)
    ratio = np.median(stock) / np.median(ours)
    print(f"The stock node takes {ratio:.1f} times as long over a round of lstm with {PATIENTS} synthetic patients.")


def requests_of_run(federation: LocalFederation, privacy: str) -> list[dict[str, Any]]:
    """Run lstm, and return its requests as the audit log has them."""
    federation.coordinator.run("model=lstm", f"rounds={ROUNDS}", privacy, "wait_s=120")
    run = federation.coordinator.status()["runs"][-1]["id"]
    return [entry for entry in federation.coordinator.audit() if entry["event"] == "request" and entry["run"] == run]


def seconds_per_round(requests: list[dict[str, Any]]) -> list[float]:
    """From each round's request to the next step's. The first round also builds the windows, and is left out."""
    times = {entry["request"]: datetime.fromisoformat(entry["time"]).timestamp() for entry in requests}
    steps = [*(f"lstm-train-{number}" for number in range(2, ROUNDS + 1)), "lstm-personalize"]
    return np.diff([times[step] for step in steps]).tolist()


@contextmanager
def _stock_supernode(federation: LocalFederation) -> Iterator[None]:
    site, scripts = SiteFolder(federation.root / SITE), sysconfig.get_path("scripts")
    options = {
        "--superlink": f"{HOST}:{federation.port}",
        "--root-certificates": site.authority_file,
        "--auth-supernode-private-key": site.key_file,
        "--host": HOST,
        "--port": free_port(),
        "--node-config": f"site='{site.path}'",
    }
    variables = {
        "FLWR_HOME": str(federation.root / "flwr"),
        "PATH": os.pathsep.join([scripts, os.environ["PATH"]]),
        "OMP_NUM_THREADS": "1",
        "NO_PROXY": HOST,
    }
    command = [f"{scripts}/flower-supernode", *(str(part) for option in options.items() for part in option)]
    with federation.log("stock").open("wb") as log:
        node = subprocess.Popen(command, env=os.environ | FLOWER_OFFLINE | variables, stdout=log, stderr=log)
    try:
        yield
    finally:
        process = psutil.Process(node.pid)
        end_processes({process, *process.children(recursive=True)})
        node.wait()
