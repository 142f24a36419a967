"""`make soak`: three sites with followed patients and scheduled runs, while every process is killed at random.

It fails if an acknowledged reading is missing, a damaged export changes a record, a ward gets a worse model, or memory
grows. All patients are generated.
"""

import io
import random
import sys
import tempfile
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import psutil

from glucofed import GlucofedError, backtest, load_model
from glucofed.errors import RunFailedError
from glucofed.records.timeline import Series
from glucofed_client import Site, Ward
from glucofed_client.storage.folder import SiteFolder
from glucofed_simulations.local.federation import COORDINATOR, LocalFederation
from glucofed_simulations.local.ward import local_ward
from glucofed_simulations.synthetic import START_S, generate_cohort
from tests.release.editing import lower_floors
from tests.soak.exports import TroubledExport
from tests.support.nightscout import documents_of, entry, real_nightscouts
from tests.support.records import write
from tests.support.served import post, url_of

SITES, FOLLOWED_PER_SITE = ("north", "south", "west"), 2
# Its processes are killed only at the very end, since a kill hides a leak.
SPARED = "west"
DAY_S, HISTORY_DAYS, UNSEEN_DAYS = 86_400, 10, 10
KILL_EVERY_S, POST_EVERY_S, SAMPLE_EVERY_S = (15, 35), 2, 5
CHILDREN = ("superlink", "scheduled_run", "supernode", "executor")
KINDS = ("coordinator", "site", "ward", "nightscout", *CHILDREN)
# On days that no model has seen. Two models of equal worth differ by a little on any such days.
WORSE_PERCENT, MAX_GROWTH_PERCENT = 3, 15
MIN_FINISHED_PER_HOUR = 6


class Hospital:
    """It keeps its ward running, as a service manager would, and feeds its patients."""

    def __init__(self, name, root, servers, timelines):
        self.name, self.site, self.ward = name, SiteFolder(root / name), None
        self.start_s = int(time.time()) // 300 * 300
        later_s = self.start_s - START_S - HISTORY_DAYS * DAY_S
        self.timelines = {each.patient: _moved(each, later_s) for each in timelines}
        self.export = TroubledExport(root / f"{name}-data", self.start_s)
        self.posted, *followed = self.timelines
        self.servers = dict(zip(followed, servers, strict=True))
        self.acknowledged, self.models = defaultdict(dict), {patient: [] for patient in self.timelines}
        for patient, server in self.servers.items():
            for collection, documents in zip(
                ("entries", "treatments"), documents_of(self.timelines[patient].until(self.start_s)), strict=True
            ):
                server.add(collection, documents)
            Ward(self.site.path).follow(patient, server.url, token_file=write(root / "token", server.token))

    def serve(self, stopped):
        glucose = self.timelines[self.posted].glucose.until(self.start_s)
        waiting = list(zip(glucose.time_s.tolist(), glucose.value.tolist(), strict=True))
        while not stopped.is_set():
            with suppress(RunFailedError), local_ward(self.site.path) as self.ward:
                while self.ward.process.poll() is None and not stopped.wait(POST_EVERY_S):
                    # The older part comes at once, and the rest one at a time.
                    sent = waiting[: max(len(waiting) - 1000, 1)]
                    rows = [
                        {"time": pd.Timestamp(at_s, unit="s", tz="UTC").isoformat(), "glucose_mg_dl": value}
                        for at_s, value in sent
                    ]
                    with suppress(httpx.TransportError):
                        post(self.ward, self.posted, rows).raise_for_status()
                        self.acknowledged[self.posted] |= dict(sent)
                        waiting = waiting[len(sent) :]
                        self.export.compare(self.ward)
                        self.export.disturb()

    def has_data(self):
        return self.acknowledged[self.posted] and all(each["reconciled"] for each in Ward(self.site.path).feeds())

    def upload(self):
        """A reading each minute, to each Nightscout."""
        at_s = int(time.time()) // 60 * 60
        for patient, server in self.servers.items():
            if at_s > self.start_s + 60 and at_s not in self.acknowledged[patient]:
                value = round(self.timelines[patient].glucose.held_at(at_s))
                with suppress(httpx.HTTPError):
                    server.add("entries", [entry(at_s, value)])
                    self.acknowledged[patient][at_s] = value

    def note_models(self):
        for patient, seen in self.models.items():
            with suppress(GlucofedError, OSError):
                manifest = (self.site.personal_model(patient) / "manifest.json").read_bytes()
                if not seen or seen[-1][0] != manifest:
                    seen.append((manifest, load_model(self.site.personal_model(patient))))

    def missing(self, ward):
        lacking = self.export.compare(ward)
        for patient, acknowledged in self.acknowledged.items():
            table = pd.read_csv(io.StringIO(ward.client.get(url_of(patient, "readings")).text))
            held = dict(zip((pd.Timestamp(each).timestamp() for each in table.time), table.glucose_mg_dl, strict=True))
            lacking += sum(not np.isclose(held.get(at_s, np.nan), value) for at_s, value in acknowledged.items())
        return lacking

    def changes_percent(self):
        """Of the error, at each change of a patient's model. The first model replaces the starter model."""
        for patient, seen in self.models.items():
            errors = [self._error(model, patient) for model in (load_model(), *(model for _, model in seen))]
            yield from (100 * (new / old - 1) for old, new in pairwise(errors))

    def _error(self, model, patient):
        table = backtest(model, self.timelines[patient])
        table = table[table.origin > pd.Timestamp(self.start_s + DAY_S, unit="s")]
        return np.exp(np.log(((table.forecast - table.actual) ** 2).groupby(table.horizon_min).mean()).mean() / 2)


def _moved(timeline, later_s):
    return replace(
        timeline, channels={key: Series(each.time_s + later_s, each.value) for key, each in timeline.channels.items()}
    )


def processes(federation, hospitals):
    """By kind and party. Each is one that this program started, or a descendant of one."""
    found = {}
    for party, child in federation.processes.items():
        with suppress(psutil.Error):
            found["coordinator" if party == COORDINATOR else "site", party] = parent = psutil.Process(child.pid)
            for each in parent.children(recursive=True):
                found |= {
                    (kind, party): each
                    for kind in CHILDREN
                    if any(word.endswith(f".{kind}") for word in each.cmdline())
                }
    for hospital in hospitals:
        children = {
            "nightscout": random.choice([*hospital.servers.values()]).process,
            "ward": hospital.ward and hospital.ward.process,
        }
        for kind, child in children.items():
            with suppress(psutil.Error):
                if child and child.poll() is None:
                    found[kind, hospital.name] = psutil.Process(child.pid)
    return found


def disturb(federation, hospitals, servers, minutes):
    """Returns the kills by kind, and each process's memory over time."""
    kills, memory, waiting, started = Counter(), defaultdict(list), [], time.monotonic()
    kill_at = started + 60
    while (elapsed := (time.monotonic() - started) / (60 * minutes)) < 1:
        for name in [name for name, child in federation.processes.items() if child.poll() is not None]:
            federation.start(name)
        for server in (each for each in servers if each.process.poll() is not None):
            server.start()
        for hospital in hospitals:
            hospital.upload()
            hospital.note_models()
        running = processes(federation, hospitals)
        for key, process in running.items():
            with suppress(psutil.Error):
                if time.time() - process.create_time() > 30:  # Before that it is still starting.
                    memory[key].append((elapsed, process.memory_info().rss / 1e6))
        waiting = waiting or random.sample(KINDS, len(KINDS))
        victims = [
            key
            for kind in waiting
            for key in random.sample([*running], len(running))
            if key[0] == kind and key[1] != SPARED
        ]
        if time.monotonic() > kill_at and victims:
            with suppress(psutil.Error):
                running[victims[0]].kill()
                waiting.remove(kind := victims[0][0])
                kills[kind] += 1
                print(f"{elapsed * minutes:4.1f} min: killed {kind} of {victims[0][1]}", flush=True)
            kill_at = time.monotonic() + random.uniform(*KILL_EVERY_S)
        time.sleep(SAMPLE_EVERY_S)
    for (_, party), process in processes(federation, hospitals).items():
        with suppress(psutil.Error):
            if party == SPARED and "glucofed" in " ".join(process.cmdline()):
                process.kill()
    return kills, memory


def growths_percent(memory):
    """The last third against the middle third. The first is for warming up."""
    for (kind, party), samples in sorted(memory.items()):
        thirds = [[size for at, size in samples if low <= at < low + 1 / 3] for low in (1 / 3, 2 / 3)]
        if kind not in ("nightscout", "scheduled_run") and party in (SPARED, COORDINATOR) and all(thirds):
            middle, last = map(np.median, thirds)
            print(f"Memory of {kind} of {party}: {middle:.0f} MB, then {last:.0f} MB")
            yield 100 * (last / middle - 1)


def soak(root, minutes):
    per_site = FOLLOWED_PER_SITE + 1
    cohort = [each for each in generate_cohort(14, HISTORY_DAYS + UNSEEN_DAYS, seed=5) if int(each.patient[-2:]) % 3]
    with real_nightscouts(len(SITES) * FOLLOWED_PER_SITE) as servers, LocalFederation(root) as federation:
        hub, hospitals, stopped = federation.coordinator, [], threading.Event()
        federation.wait_until(lambda: hub.status()["started"])
        for number, name in enumerate(SITES):
            hospitals.append(
                Hospital(name, root, servers[number :: len(SITES)], cohort[number * per_site :][:per_site])
            )
            Site.join(root / name, hub.invite(name), data=root / f"{name}-data")
            lower_floors(root / name, min_patients=2)
        federation.start(*SITES)
        with ThreadPoolExecutor() as threads:
            serving = [threads.submit(each.serve, stopped) for each in hospitals]
            try:
                federation.wait_until(lambda: all(each.has_data() for each in hospitals))
                hub.schedule("good", "* * * * *", "preset=fast", "rounds=4", "wait_s=30", "timeout_s=180")
                hub.schedule(
                    "bad",
                    "*/5 * * * *",
                    "model=lstm",
                    "start=random",
                    "preset=fast",
                    "rounds=1",
                    "wait_s=30",
                    "timeout_s=180",
                )
                kills, memory = disturb(federation, hospitals, servers, minutes)
            finally:
                stopped.set()
        for each in serving:
            each.result()
        federation.stop(*federation.processes)
        for server in (each for each in servers if each.process.poll() is not None):
            server.start()
        missing = sum(missing_after_restart(hospitals))
        runs, log = Counter(run["status"] for run in hub.status()["runs"]), hub.audit()
    starts = Counter(each["run"] for each in log if each["event"] == "run" and each["status"] == "running")
    changes = [change for hospital in hospitals for change in hospital.changes_percent()]
    acknowledged = sum(len(own) for hospital in hospitals for own in hospital.acknowledged.values())
    print(f"Kills: {dict(kills)}")
    print(f"Runs: {dict(runs)}, of which {sum(count > 1 for count in starts.values())} were resumed")
    print(f"Skipped: {sum(each['event'] == 'skipped' for each in log)}")
    print(f"Audit entries that verify at the sites: {[len(Site(each.site.path).audit()) for each in hospitals]}")
    print(f"Acknowledged readings: {acknowledged:,}, of which {missing} are missing")
    print(f"{len(changes)} changes of model. Change in error on unseen days, %: {np.sort(changes).round(1).tolist()}")
    exports = Counter()
    for hospital in hospitals:
        exports.update(hospital.export.counts)
    print(f"Exports: {dict(exports)}")
    holds = {
        "every kind of process was killed": set(kills) == set(KINDS),
        "runs finished": runs["finished"] >= MIN_FINISHED_PER_HOUR * minutes / 60,
        "no reading is missing": not missing,
        "damaged exports changed no record": exports["emptied"] > 0 and not exports["invented"] + exports["vanished"],
        "no ward got a worse model": bool(changes) and max(changes) <= WORSE_PERCENT,
        "memory stays flat": max([*growths_percent(memory)], default=np.inf) <= MAX_GROWTH_PERCENT,
    }
    print(*(f"{'Passed' if is_true else 'FAILED'}: {claim}" for claim, is_true in holds.items()), sep="\n")
    return all(holds.values())


def missing_after_restart(hospitals):
    """Each ward is started once more, and has a minute to catch up with its feeds."""
    for hospital in hospitals:
        hospital.export.make_whole()
        with local_ward(hospital.site.path) as ward:
            deadline = time.monotonic() + 60
            while (missing := hospital.missing(ward)) and time.monotonic() < deadline:
                time.sleep(2)
        yield missing


if __name__ == "__main__":
    random.seed(0)
    print("The folders and logs are in", folder := Path(tempfile.mkdtemp(prefix="glucofed-soak-")), flush=True)
    sys.exit(not soak(folder, float(sys.argv[1])))
