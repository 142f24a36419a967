"""How quickly `site serve` answers many callers, and how long a patient's report takes."""

import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path

import httpx
import numpy as np

import glucofed
from benchmarks.commands import Variables, glucofed_command, measure
from benchmarks.versions import versions_to_run
from glucofed.errors import RunFailedError
from glucofed.features.windows import HISTORY_MIN, unbroken_history_min
from glucofed.records.timeline import EPOCH, SYNTHETIC_PREFIX, Series, Timeline
from glucofed.records.units import DAY_S
from glucofed.utils.terminal import print_table
from glucofed_client.storage.folder import SiteFolder
from glucofed_simulations.local.ward import LocalWard, local_ward
from glucofed_simulations.synthetic import START_S, generate_cohort

PATIENTS, DAYS, CALLERS, TURNS = 200, 90, 10, 8
REPORT_RUNS, PAGE_TURNS, RESTARTS = 5, 11, 3
LARGE_WARD, LARGE_START_WAIT_S = 2000, 900
# Two periods of the review's default length. Generating a record takes longer than serving it, so they repeat.
REVIEW_DAYS, REVIEW_RECORDS, REVIEW_TURNS = 28, 50, 5
REVIEW_PAGES = {"Ward page": "/", "Review page": "/review", "Review by the API": "/v1/review"}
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
# By what is measured, and then by version.
Samples = dict[str, list[float]]
Figures = dict[str, Samples]


def time_service(against: Path | None) -> None:
    """Every caller asks again as soon as it has its answer. They share the cores with the service."""
    _print_medians(PATIENTS, versions_to_run(against), with_callers=True)


def time_large_ward() -> None:
    _print_medians(LARGE_WARD, versions_to_run(None), with_callers=False)


def time_review(patients: int = LARGE_WARD) -> None:
    """The pages take turns on one service, which also works ahead for both while readings arrive."""
    records = _with_forecasts(cohort_until_now(REVIEW_RECORDS, REVIEW_DAYS, seed=0))
    timelines = [replace(records[n % len(records)], patient=f"{SYNTHETIC_PREFIX}{n:04}") for n in range(patients)]
    times_ms: Figures = defaultdict(lambda: defaultdict(list))
    with tempfile.TemporaryDirectory() as scratch:
        for timeline in timelines:
            glucofed.write_plain_table([timeline], Path(scratch, "data", f"{timeline.patient}.csv"))
        options = "--data", Path(scratch, "data"), "--no-refresh"
        with local_ward(Path(scratch, "site"), *options, wait_s=LARGE_START_WAIT_S) as ward:

            def time_pages(case: str, *titles: str) -> None:
                for title in titles:
                    times_ms[case][title].append(_page_ms(ward, REVIEW_PAGES[title]))

            for step, review in enumerate(("Review page", "Review by the API")):
                _call("readings", step, ward.client, timelines)
                # The ward page waits for the last forecasts, which would otherwise be made during the review.
                time_pages("After a reading for everyone", "Ward page", review)
            for _ in range(REVIEW_TURNS):
                time_pages("Again", *REVIEW_PAGES)
            listed = len(ward.client.get("/v1/review").json()["patients"])
            if listed != patients:
                raise RunFailedError(f"The review lists {listed} of {patients} patients.")
    rows = [
        [f"{case}: {title}", f"{np.median(own):.0f}", f"{np.median(own) / np.median(by_page['Ward page']):.2f}"]
        for case, by_page in times_ms.items()
        for title, own in by_page.items()
    ]
    print_table([f"{patients:,} synthetic patients of {REVIEW_DAYS} days", "ms", "Of the ward page's"], rows)


def _print_medians(patients: int, versions: dict[str, Variables], with_callers: bool) -> None:
    rows = [
        [title, *(f"{np.median(samples[version]):.1f}" for version in versions)]
        for title, samples in _figures(patients, versions, with_callers).items()
    ]
    print_table([f"{patients:,} synthetic patients of {DAYS} days", *versions], rows)


def _figures(patients: int, versions: dict[str, Variables], with_callers: bool) -> Figures:
    """The versions take turns at each step, so that a busy machine slows both."""
    figures: Figures = defaultdict(lambda: defaultdict(list))
    timelines, wards = _with_forecasts(cohort_until_now(patients * 7 // 4, DAYS, seed=0))[:patients], {}
    with tempfile.TemporaryDirectory() as scratch:
        data, sites = Path(scratch, "data"), {version: SiteFolder(Path(scratch, version)) for version in versions}
        for timeline in timelines:
            glucofed.write_plain_table([timeline], data / f"{timeline.patient}.csv")
        with ExitStack() as running:
            for version, variables in versions.items():
                measure([sys.executable, "-c", SAVE_MODELS, str(data), str(sites[version].personal_models)], variables)
                wards[version], start_s = running.enter_context(
                    _started(sites[version], data, variables, len(timelines))
                )
                figures["First start, s"][version].append(start_s)
                figures["Refreshing everyone, s"][version].append(_seconds_until_refreshed(wards[version], timelines))
            for number, step in enumerate(_steps(timelines, with_callers)):
                for version, ward in [*wards.items()][:: -1 if number % 2 else 1]:
                    for title, found in step(ward).items():
                        figures[title][version] += found
        for version, variables in [*versions.items()] * (RESTARTS if with_callers else 1):
            with _started(sites[version], data, variables, len(timelines)) as (_, restart_s):
                figures["Restart, s"][version].append(restart_s)
    return figures


def _steps(timelines: list[Timeline], with_callers: bool) -> Iterator[Callable[[LocalWard], Samples]]:
    for turn in range(TURNS * with_callers):
        yield partial(_call_times, timelines=timelines, first_step=turn * len(STEPS))
    for turn in range(PAGE_TURNS if with_callers else 1):
        yield partial(_ward_page_times, timelines=timelines, step=TURNS * len(STEPS) + turn)
    yield lambda ward: {"Memory, MB": [_memory_mb(ward, "VmRSS")]}
    for timeline in timelines[:PAGE_TURNS]:
        yield partial(_chart_times, patient=timeline.patient)
    yield lambda ward: {
        "Memory after pages with charts, MB": [_memory_mb(ward, "VmRSS")],
        "Memory at its peak, MB": [_memory_mb(ward, "VmHWM")],
    }


@contextmanager
def _started(site: SiteFolder, data: Path, variables: Variables, patients: int) -> Iterator[tuple[LocalWard, float]]:
    started = time.perf_counter()
    with local_ward(site.path, "--data", data, variables=variables, wait_s=LARGE_START_WAIT_S) as ward:
        if (listed := len(ward.client.get("/v1/patients").json()["patients"])) != patients:
            raise RunFailedError(f"The service lists {listed} of {patients} patients.")
        yield ward, time.perf_counter() - started


def _ward_page_times(ward: LocalWard, timelines: list[Timeline], step: int) -> Samples:
    _call("readings", step, ward.client, timelines)
    return {
        title: [_page_ms(ward, "/")] for title in ("Ward page after a reading for everyone, ms", "Ward page again, ms")
    }


def _chart_times(ward: LocalWard, patient: str) -> Samples:
    pages = {"A patient's page, ms": "/patient", "A day's page, ms": "/day"}
    return {title: [_page_ms(ward, f"{path}?id={patient}")] for title, path in pages.items()}


def _page_ms(ward: LocalWard, address: str) -> float:
    return 1000 * ward.client.get(address).raise_for_status().elapsed.total_seconds()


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


def _seconds_until_refreshed(ward: LocalWard, timelines: list[Timeline]) -> float:
    """One caller asks for each patient in turn, and again if the answer came from the delivered model."""
    started = time.perf_counter()
    for timeline in timelines:
        while not ward.client.get(f"/v1/patients/{timeline.patient}/forecast").raise_for_status().json()["refreshed"]:
            pass
    return time.perf_counter() - started


def _call_times(ward: LocalWard, timelines: list[Timeline], first_step: int) -> Samples:
    calls_ms: defaultdict[str, list[float]] = defaultdict(list)
    shares = [timelines[caller::CALLERS] for caller in range(CALLERS)]
    with ExitStack() as stack, ThreadPoolExecutor(CALLERS + 1) as callers:
        url, headers = ward.url, ward.client.headers
        feeder, *clients = (
            stack.enter_context(httpx.Client(base_url=url, headers=headers, trust_env=False))
            for _ in range(CALLERS + 1)
        )
        for step, (title, (route, is_fed)) in enumerate(STEPS.items(), first_step):
            feeding = callers.submit(_call, "readings", step, feeder, timelines if is_fed else [])
            for own_ms in callers.map(partial(_call, route, step), clients, shares):
                calls_ms[title] += own_ms
            feeding.result()
    _page_ms(ward, "/")  # Or its forecasts would be made in the background, during the other version's turn.
    return {f"{title}, ms": own_ms for title, own_ms in calls_ms.items()}


def _call(route: str, step: int, client: httpx.Client, timelines: list[Timeline]) -> list[float]:
    """The milliseconds for each patient."""
    calls_ms = []
    for timeline in timelines:
        moment = timeline.to_datetime(timeline.glucose.time_s[-1] + 200 + step)
        batch = {"readings": [{"time": moment.isoformat(), "glucose_mg_dl": timeline.glucose.value[-1]}]}
        url, started = f"/v1/patients/{timeline.patient}/{route}", time.perf_counter()
        answer = client.post(url, json=batch) if route == "readings" else client.get(url)
        calls_ms.append(1000 * (time.perf_counter() - started))
        if not (answer.is_success and all(mark in answer.text for mark in MARKS[route])):
            raise RunFailedError(f"{url} gave a wrong answer: {answer.text[:300]}")
    return calls_ms


def cohort_until_now(patients: int, days: int, seed: int) -> list[Timeline]:
    """The patients use this machine's clock. Their records are shifted by whole days, so meals keep their hours."""
    now_s = int((datetime.now() - EPOCH).total_seconds())
    later_s = (now_s // DAY_S - days) * DAY_S - START_S
    return [
        replace(
            timeline,
            channels={key: Series(each.time_s + later_s, each.value) for key, each in timeline.channels.items()},
        ).until(now_s)
        for timeline in generate_cohort(patients, days + 1, seed)
    ]
