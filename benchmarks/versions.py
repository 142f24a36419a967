"""This version beside another, which `pip install --no-deps --target PATH` has installed."""

import statistics
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks.commands import Variables, glucofed_command, measure, personal_rmse
from glucofed.records.plain_table import write_plain_table
from glucofed.utils.terminal import print_table
from glucofed_simulations.synthetic import generate_cohort

SHORT_REPEATS = 5
# It prints the median milliseconds of one patient's round, in either version.
ROUND = """
import statistics, sys, timeit
import glucofed
from glucofed.features.windows import all_windows
model, train = glucofed.load_model(), all_windows(glucofed.read_patient(sys.argv[1]))
print(1000 * statistics.median(timeit.repeat(lambda: model.train_round(train, 0, 0.5, 0), number=1, repeat=40)))
"""


def versions_to_run(against: Path | None) -> dict[str, Variables]:
    """By the name of each version, the variables under which Python runs it. Both use today's libraries."""
    other = {"Other": {"PYTHONPATH": str(against.resolve())}} if against else {}
    return {**other, "This": {}}


def time_versions(data: Path | None, against: Path | None) -> None:
    """The versions take turns, so that a busy machine slows both."""
    if against is None:
        print("Skipped the comparison with another version, which needs --against.")
        return
    versions = versions_to_run(against)
    cohort = f"data={data}" if data else "synthetic.patients=16"
    with tempfile.TemporaryDirectory() as scratch:
        write_plain_table(generate_cohort(1, 14, seed=0), export := Path(scratch, "patient.csv"))

        def row(title: str, figure: Callable[[str], float], repeats: int = 1) -> list[str]:
            turns = [[figure(version) for version in versions] for _ in range(repeats)]
            then, now = map(statistics.median, zip(*turns, strict=True))
            return [title, f"{then:.1f}", f"{now:.1f}", f"{then / now:.2f}"]

        def round_ms(version: str) -> float:
            variables = {**versions[version], "OMP_NUM_THREADS": "1"}
            return float(measure([sys.executable, "-c", ROUND, str(export)], variables).output)

        def seconds(*arguments: str) -> Callable[[str], float]:
            return lambda version: (
                measure(
                    glucofed_command(*(each.replace("VERSION", version) for each in arguments)), versions[version]
                ).seconds
            )

        rows = [
            row("One patient's round of mlp, ms", round_ms, SHORT_REPEATS),
            row("forecast, s", seconds("forecast", str(export)), SHORT_REPEATS),
            row("simulate model=lstm, s", seconds("simulate", cohort, "model=lstm", f"out={scratch}/VERSION")),
            row("study loso, s", seconds("study", "loso", cohort, f"out={scratch}/loso-VERSION")),
        ]
        errors = ", ".join(f"{version}: {' '.join(personal_rmse(Path(scratch, version)))}" for version in versions)
    print_table(["Work", *versions, "Times faster"], rows)
    print(f"Personal RMSE of lstm in mg/dL{' on synthetic patients' * (not data)}. {errors}")
