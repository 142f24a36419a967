"""How long `describe` takes beside reading the same files, and how that grows with the patients."""

import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np

from glucofed.groups.describing import describe
from glucofed.records.cohort import read_cohort
from glucofed.records.plain_table import write_plain_table
from glucofed.utils.terminal import print_table
from glucofed_simulations.synthetic import generate_cohort

DAYS, REPEATS = 14, 3
BY = ("sensor_interval_min", "logs_doses")


def time_describing(data: Path | None, sizes: tuple[int, ...] = (50, 500)) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        cohorts = {f"{size} synthetic patients": Path(scratch, str(size)) for size in sizes}
        for place, timeline in enumerate(generate_cohort(max(sizes), DAYS, seed=0)):
            for size in (size for size in sizes if place < size):
                write_plain_table([timeline], Path(scratch, str(size), f"{timeline.patient}.csv"))
        rows = [[name, *_figures(folder)] for name, folder in (cohorts | ({data.name: data} if data else {})).items()]
    print_table(["Cohort", "Reading, CPU s", "Describing, CPU s", "Ratio", "Describing one patient, ms"], rows)


def _figures(folder: Path) -> list[str]:
    patients = describe(folder, by=BY)["groups"][0]["patients"]
    # The two take turns, so that changes in the machine's speed affect both alike.
    work = (partial(read_cohort, folder), partial(describe, folder, by=BY))
    reading_s, describing_s = np.median(
        [[timeit.timeit(call, timer=time.process_time, number=1) for call in work] for _ in range(REPEATS)], 0
    )
    figures = (reading_s, describing_s, describing_s / reading_s, 1000 * describing_s / patients)
    return [f"{figure:.2f}" for figure in figures]
