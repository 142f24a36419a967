"""How quickly `site serve` answers many callers, and how long a patient's report takes."""

import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import httpx
import numpy as np

import glucofed
from glucofed.errors import RunFailedError
from glucofed.features.windows import HISTORY_MIN, unbroken_history_min
from glucofed.records.timeline import Timeline
from glucofed.utils.terminal import print_table
from glucofed_client.storage.folder import SiteFolder
from glucofed_simulations.benchmarks.commands import Variables, glucofed_command, measure
from glucofed_simulations.benchmarks.release import both_versions
from glucofed_simulations.local.ward import LocalWard, cohort_until_now, local_ward
from glucofed_simulations.synthetic import generate_cohort

PATIENTS, DAYS, CALLERS, TURNS = 200, 90, 10, 3
REPORT_RUNS = 5
LARGE_WARD, LARGE_START_WAIT_S = 2000, 900
# The route that all callers ask, and whether one more posts readings meanwhile, as fast as it can.
STEPS = {
    "Posting a reading": ("readings", False),
    "The first forecast after it": ("forecast", False),
    "The same forecast again": ("forecast", False),
    "Forecast as FHIR": ("forecast/fhir", False),
    "Forecast, while an eleventh posts": ("forecast", True),
}
# Each version stores the models in its own format. A copy of the starter costs as much as a fine-tuned model.
SAVE_MODELS = """
import dataclasses, pathlib, sys, glucofed
model = dataclasses.replace(glucofed.load_model(), variant="personal")
for export in pathlib.Path(sys.argv[1]).iterdir():
    glucofed.save_model(model, pathlib.Path(sys.argv[2], export.stem))
"""
# Text that a correct answer contains: a stored reading, or a live forecast by the patient's own model.
MARKS = {
    "readings": ['"stored":1'],
    "forecast": ['"live"', '"personal"', '"horizon_min":180'],
    "forecast/fhir": ["personal mlp model"],
}


def time_service() -> None:
    """Every caller asks again as soon as it has its answer. They share the cores with the service."""
    with both_versions() as versions:
        for version, variables in versions.items():
            with _ward(PATIENTS, variables) as (ward, timelines, start_s):
                first = _calls_until_refreshed(ward, timelines)
                rows = [_row("One caller, during the first refresh", first), *_rows(ward, timelines)]
                header = [
                    f"{version}, {CALLERS} callers",
                    "Calls",
                    "Errors",
                    "Median, ms",
                    "95th percentile",
                    "Slowest",
                ]
                print_table(header, rows)
                _print_costs(ward, timelines, start_s, first)


def time_large_ward() -> None:
    with _ward(LARGE_WARD, {}) as (ward, timelines, start_s):
        first = _calls_until_refreshed(ward, timelines)
        for route in ("readings", "forecast"):
            _call(route, 0, ward.client, timelines)
        _print_costs(ward, timelines, start_s, first)


@contextmanager
def _ward(patients: int, variables: Variables) -> Iterator[tuple[LocalWard, list[Timeline], float]]:
    """Also gives the seconds that the first start took. At the end, the service is started once more."""
    timelines = _with_forecasts(cohort_until_now(patients * 7 // 4, DAYS, seed=0))[:patients]
    with tempfile.TemporaryDirectory() as scratch:
        site, data = SiteFolder(Path(scratch, "site")), Path(scratch, "data")
        for timeline in timelines:
            glucofed.write_plain_table([timeline], data / f"{timeline.patient}.csv")
        measure([sys.executable, "-c", SAVE_MODELS, str(data), str(site.personal_models)], variables)
        with _started(site, data, variables, len(timelines)) as (ward, start_s):
            yield ward, timelines, start_s
        with _started(site, data, variables, len(timelines)) as (_, restart_s):
            print(f"A restart on the same folder takes {restart_s:.1f} s.", flush=True)


@contextmanager
def _started(site: SiteFolder, data: Path, variables: Variables, patients: int) -> Iterator[tuple[LocalWard, float]]:
    """A start lasts until the service has listed every patient, which takes a forecast for each."""
    started = time.perf_counter()
    with local_ward(site.path, "--data", data, variables=variables, wait_s=LARGE_START_WAIT_S) as ward:
        if (listed := len(ward.client.get("/v1/patients").raise_for_status().json()["patients"])) != patients:
            raise RunFailedError(f"The service lists {listed} of {patients} patients.")
        yield ward, time.perf_counter() - started


def _print_costs(ward: LocalWard, timelines: list[Timeline], start_s: float, first: list[tuple[float, bool]]) -> None:
    page_s = ward.client.get("/").raise_for_status().elapsed.total_seconds()
    list_mb = _memory_mb(ward, "VmRSS")
    chart_s = (
        ward.client.get("/patient", params={"id": timelines[0].patient}).raise_for_status().elapsed.total_seconds()
    )
    print(
        f"With {len(timelines)} synthetic patients of {DAYS} days, the service first starts in {start_s:.1f} s, has "
        f"refreshed them all {sum(elapsed_ms for elapsed_ms, _ in first) / 1000:.0f} s later, uses {list_mb:.0f} MB, "
        f"and serves the list in {page_s:.2f} s. The first page with charts takes {chart_s:.1f} s, and memory is then "
        f"{_memory_mb(ward, 'VmRSS'):.0f} MB. At its peak it was {_memory_mb(ward, 'VmHWM'):.0f} MB.",
        flush=True,
    )


def _memory_mb(ward: LocalWard, figure: str) -> float:
    """From Linux, since psutil has no peak."""
    figures = dict(line.split(":", 1) for line in Path(f"/proc/{ward.process.pid}/status").read_text().splitlines())
    return int(figures[figure].split()[0]) * 1024 / 1e6


def time_report() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        glucofed.write_plain_table(generate_cohort(1, DAYS, seed=0), export := Path(scratch, "patient.csv"))
        command = glucofed_command("report", str(export), "--out", f"{scratch}/report.html", "--overwrite")
        seconds = [measure(command).seconds for _ in range(REPORT_RUNS)]
    figures = [f"{each:.1f}" for each in (np.median(seconds), min(seconds), max(seconds))]
    print_table(["Whole command, s", "Median", "Least", "Most"], [[f"report on {DAYS} synthetic days", *figures]])


def _with_forecasts(timelines: list[Timeline]) -> list[Timeline]:
    """An answer without a forecast would be quick for the wrong reason."""
    return [
        timeline
        for timeline in timelines
        if unbroken_history_min(timeline)[-1] >= HISTORY_MIN
        and time.time() - timeline.to_datetime(timeline.glucose.time_s[-1]).timestamp() <= 600
    ]


def _calls_until_refreshed(ward: LocalWard, timelines: list[Timeline]) -> list[tuple[float, bool]]:
    """One caller asks for each patient in turn, and again if the answer came from the delivered model."""
    calls, due = [], [timeline.patient for timeline in timelines]
    while due:
        answer = ward.client.get(f"/v1/patients/{due[0]}/forecast").raise_for_status()
        calls.append((1000 * answer.elapsed.total_seconds(), bool(answer.json()["forecast"])))
        due = due[1:] if answer.json().get("refreshed", "0.1.0 has no refresh") else due
    return calls


def _rows(ward: LocalWard, timelines: list[Timeline]) -> list[list[str]]:
    calls: defaultdict[str, list[tuple[float, bool]]] = defaultdict(list)
    shares = [timelines[caller::CALLERS] for caller in range(CALLERS)]
    with ExitStack() as stack, ThreadPoolExecutor(CALLERS + 1) as callers:
        url, headers = ward.url, ward.client.headers
        feeder, *clients = (
            stack.enter_context(httpx.Client(base_url=url, headers=headers, trust_env=False))
            for _ in range(CALLERS + 1)
        )
        for step, (title, (route, is_fed)) in enumerate(TURNS * [*STEPS.items()]):
            feeding = callers.submit(_call, "readings", step, feeder, timelines if is_fed else [])
            for own in callers.map(partial(_call, route, step), clients, shares):
                calls[title] += own
            feeding.result()
    return [_row(title, own) for title, own in calls.items()]


def _row(title: str, calls: list[tuple[float, bool]]) -> list[str]:
    percentiles_ms = np.percentile([elapsed_ms for elapsed_ms, _ in calls], [50, 95, 100])
    errors = sum(not is_sound for _, is_sound in calls)
    return [title, f"{len(calls):,}", str(errors), *(f"{each:.0f}" for each in percentiles_ms)]


def _call(route: str, step: int, client: httpx.Client, timelines: list[Timeline]) -> list[tuple[float, bool]]:
    """For each patient, the milliseconds, and whether the answer was what it should be."""
    calls = []
    for timeline in timelines:
        moment = timeline.to_datetime(timeline.glucose.time_s[-1] + 200 + step)
        batch = {"readings": [{"time": moment.isoformat(), "glucose_mg_dl": timeline.glucose.value[-1]}]}
        url, started = f"/v1/patients/{timeline.patient}/{route}", time.perf_counter()
        answer = client.post(url, json=batch) if route == "readings" else client.get(url)
        elapsed_ms = 1000 * (time.perf_counter() - started)
        calls.append((elapsed_ms, answer.is_success and all(mark in answer.text for mark in MARKS[route])))
    return calls
