"""How quickly `site serve` answers many callers, and how long a patient's report takes."""

import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import httpx
import numpy as np
import psutil

import glucofed
from glucofed.features.windows import HISTORY_MIN, unbroken_history_min
from glucofed.records.timeline import Timeline
from glucofed.utils.terminal import print_table
from glucofed_client.storage.folder import SiteFolder
from glucofed_simulations.benchmarks.commands import glucofed_command, measure
from glucofed_simulations.local.ward import LocalWard, cohort_until_now, local_ward
from glucofed_simulations.synthetic import generate_cohort

PATIENTS, DAYS, CALLERS, TURNS = 200, 90, 10, 10
REPORT_RUNS = 5
# The route that all callers ask, and whether one more posts readings meanwhile, as fast as it can.
STEPS = {
    "Posting a reading, which makes the forecast": ("readings", False),
    "Forecast as JSON": ("forecast", False),
    "Forecast as FHIR": ("forecast/fhir", False),
    "Forecast as JSON, while an eleventh posts": ("forecast", True),
}
# Text that a correct answer contains: a stored reading, or a live forecast by the patient's own model.
MARKS = {
    "readings": ['"stored":1'],
    "forecast": ['"live"', '"personal"', '"horizon_min":180'],
    "forecast/fhir": ["personal mlp model"],
}


def time_service() -> None:
    """Every caller asks again as soon as it has its answer. They share the cores with the service."""
    timelines = _with_forecasts(cohort_until_now(2 * PATIENTS, DAYS, seed=0))[:PATIENTS]
    with tempfile.TemporaryDirectory() as scratch:
        site, data = SiteFolder(Path(scratch, "site")), Path(scratch, "data")
        # A copy of the starter model costs as much to hold and to run as a fine-tuned one.
        model = replace(glucofed.load_model(), variant="personal")
        for timeline in timelines:
            glucofed.write_plain_table([timeline], data / f"{timeline.patient}.csv")
            glucofed.save_model(model, site.personal_model(timeline.patient))
        started = time.perf_counter()
        with local_ward(site.path, "--data", data) as ward:
            start_s = time.perf_counter() - started
            rows = [_row("One caller, during the first refresh", _calls_until_refreshed(ward, timelines))]
            refresh_s = time.perf_counter() - started - start_s
            rows += _rows(ward, timelines)
            page_s = ward.client.get("/").raise_for_status().elapsed.total_seconds()
            memory_bytes = psutil.Process(ward.process.pid).memory_info().rss
    print_table([f"{CALLERS} callers", "Calls", "Errors", "Median, ms", "95th percentile", "Slowest"], rows)
    print(
        f"With {len(timelines)} synthetic patients of {DAYS} days, the service starts in {start_s:.0f} s, has "
        f"refreshed them all {refresh_s:.0f} s later, uses {memory_bytes / 1e6:.0f} MB, and serves the patient list "
        f"in {page_s:.2f} s."
    )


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
        due = due[1:] if answer.json()["refreshed"] else due
    return calls


def _rows(ward: LocalWard, timelines: list[Timeline]) -> list[list[str]]:
    calls: defaultdict[str, list[tuple[float, bool]]] = defaultdict(list)
    shares = [timelines[caller::CALLERS] for caller in range(CALLERS)]
    with ExitStack() as stack, ThreadPoolExecutor(CALLERS + 1) as callers:
        url, headers = f"{ward.url}/v1/patients", ward.client.headers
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
        url, started = f"/{timeline.patient}/{route}", time.perf_counter()
        answer = client.post(url, json=batch) if route == "readings" else client.get(url)
        elapsed_ms = 1000 * (time.perf_counter() - started)
        calls.append((elapsed_ms, answer.is_success and all(mark in answer.text for mark in MARKS[route])))
    return calls
