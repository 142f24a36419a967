"""The time and bytes of a masked round, in a deployment on loopback to which more and more sites are added."""

import tempfile
from datetime import datetime
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil

from glucofed.utils.terminal import print_table
from glucofed_simulations.local.federation import LocalFederation
from glucofed_simulations.synthetic import generate_cohort

SITE_COUNTS = (5, 12, 25, 50)
PATIENTS_PER_SITE, DAYS, ROUNDS = 2, 5, 5
# A site grows to this size only once it trains, so the number that fit is worked out beforehand.
SITE_BYTES, SPARE_BYTES = 600 * 10**6, 3 * 10**9
STARTED_AT_ONCE = 4
RUN = (f"rounds={ROUNDS}", "privacy=secure", "patience_rounds=null", "tune_steps=1", "evaluate.staying_out=false")
HEADER = ("Sites", "Round, s", "To each site, kB", "From each site, kB", "All traffic, MB", "All processes, GB")


def time_many_sites() -> None:
    most = min(max(SITE_COUNTS), (psutil.virtual_memory().available - SPARE_BYTES) // SITE_BYTES)
    patients, names = generate_cohort(max(SITE_COUNTS) * PATIENTS_PER_SITE, DAYS, seed=0), list[str]()
    with tempfile.TemporaryDirectory() as root, LocalFederation(Path(root)) as federation:
        for count in (*(each for each in SITE_COUNTS if each < most), most):
            while len(names) < count:
                for number in range(len(names), min(len(names) + STARTED_AT_ONCE, count)):
                    names.append(name := f"site-{number + 1:02}")
                    federation.add_site(name, patients[number :: max(SITE_COUNTS)])
                    federation.start(name)
                federation.wait_until(lambda: federation.online() >= {*names})
            federation.coordinator.run(*RUN, f"min_sites={count}", "wait_s=300")
            print_table(HEADER, [_row(federation, count)])
    print(f"A round of mlp with its unmasking. Each site has {PATIENTS_PER_SITE} synthetic patients.")


def _row(federation: LocalFederation, sites: int) -> list[str]:
    """From the coordinator's audit log. The first round also builds the windows, and is left out."""
    run = federation.coordinator.status()["runs"][-1]["id"]
    entries = [each for each in federation.coordinator.audit() if each.get("run") == run and "request" in each]
    begun = {each["request"]: each["time"] for each in entries if each["event"] == "request"}
    steps = [*(f"mlp-train-{number}" for number in range(2, ROUNDS + 1)), "mlp-personalize"]
    seconds = np.diff([datetime.fromisoformat(begun[step]).timestamp() for step in steps])
    of_round: list[dict[str, Any]] = [each for each in entries if each["request"].removesuffix("-unmask") == steps[0]]
    sent, received = (sum(e["bytes"] for e in of_round if e["event"] == event) for event in ("request", "reply"))
    memory_bytes = sum(each.memory_full_info().pss for each in psutil.Process().children(recursive=True))
    traffic = [f"{sent / 1e3:.0f}", f"{received / sites / 1e3:.0f}", f"{(sent * sites + received) / 1e6:.1f}"]
    return [str(sites), f"{median(seconds):.1f}", *traffic, f"{memory_bytes / 1e9:.1f}"]
