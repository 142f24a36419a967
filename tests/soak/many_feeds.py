"""How soon a new reading is on the ward, when many patients are followed.

All feeds follow one real Nightscout, so every reading is new for all of them at once, which is the worst case.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from glucofed_client import Ward
from glucofed_simulations.local.ward import local_ward
from glucofed_simulations.synthetic import generate_cohort
from tests.support.nightscout import documents_of, entry, real_nightscouts
from tests.support.records import write

DAYS, TARGET_S, ROUNDS = 30, 60, 3


def delays_s(ward, server, patients, time_s, value):
    server.add("entries", [entry(time_s, value)])
    started, found = time.monotonic(), {}
    while len(found) < patients and time.monotonic() - started < 5 * TARGET_S:
        listed = ward.client.get("/v1/patients").json()["patients"]
        found = {
            each["patient"]: time.monotonic() - started for each in listed if each["current_mg_dl"] == value
        } | found
        time.sleep(1)
    return [*found.values(), *[np.inf] * (patients - len(found))]


def main(patients):
    (timeline,), first_s = generate_cohort(1, DAYS, seed=0), int(time.time()) - 900
    with tempfile.TemporaryDirectory() as root, real_nightscouts(1) as (server,):
        entries, treatments = documents_of(timeline, first_s - timeline.period_s[1])
        server.add("entries", entries)
        server.add("treatments", treatments)
        site, data, token = Path(root, "site"), Path(root, "data"), write(Path(root, "token"), server.token)
        data.mkdir()
        for number in range(patients):
            Ward(site).follow(f"synthetic-{number}", server.url, token_file=token)
        values, rounds = iter(range(201, 300)), {}
        with local_ward(site, "--data", data) as ward:
            started = time.monotonic()

            def measure(title):
                value = next(values)
                found = delays_s(ward, server, patients, first_s + 60 * (value - 200), value)
                rounds[value] = max(found)
                print(f"{title}: median {np.median(found):.0f} s, slowest {max(found):.0f} s", flush=True)

            measure("At the start, with nothing fetched yet")
            measure("While the histories are fetched")
            while not all(each["reconciled"] for each in Ward(site).feeds()):
                time.sleep(3)
            print(f"All histories were there after {time.monotonic() - started:.0f} s.")
            for _ in range(ROUNDS):
                measure("Afterwards")
            print(f"The service uses {psutil.Process(ward.process.pid).memory_info().rss / 1e6:.0f} MB.")
        started = time.monotonic()
        with local_ward(site, "--data", data):
            print(f"A restart takes {time.monotonic() - started:.0f} s.")
    return max(rounds.values()) > TARGET_S


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1])))
