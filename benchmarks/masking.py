"""What masking costs: the time of a simulation with three sites, and the exchanges of a deployed run."""

import tempfile
from pathlib import Path
from statistics import median

from benchmarks.commands import glucofed_command, measure
from benchmarks.exchange import DAYS, ROUNDS, requests_of_run, seconds_per_round
from glucofed.utils.terminal import print_table
from glucofed_simulations.local.federation import LocalFederation
from glucofed_simulations.synthetic import generate_cohort

SITES = ("north", "south", "west")
MODES = ("none", "secure")
PATIENTS, REPEATS = 9, 3


def time_masking(data: Path | None) -> None:
    simulated, deployed = _simulated_seconds(data), _deployed()
    rows = [[mode, f"{simulated[mode]:.1f}", *deployed[mode]] for mode in MODES]
    print_table(["privacy", "Simulation, s", "Deployed round, s", "Exchanges in a round", "For keys"], rows)
    print(f"Masking adds {simulated['secure'] / simulated['none'] - 1:.1%} to a simulation of lstm with three sites.")
    print(f"The deployed sites{'' if data else ' and the simulation'} have {PATIENTS} synthetic patients.")


def _simulated_seconds(data: Path | None) -> dict[str, float]:
    """The modes take turns, so that a busy machine slows both."""
    cohort = f"data={data}" if data else f"synthetic.patients={PATIENTS}"
    seconds: dict[str, list[float]] = {mode: [] for mode in MODES}
    for mode in MODES * REPEATS:
        with tempfile.TemporaryDirectory() as out:
            settings = [cohort, f"out={out}", "model=lstm", f"sites={len(SITES)}", f"privacy={mode}"]
            seconds[mode].append(measure(glucofed_command("simulate", *settings)).seconds)
    return {mode: median(each) for mode, each in seconds.items()}


def _deployed() -> dict[str, list[str]]:
    """The figures come from the coordinator's audit log."""
    figures, patients = {}, generate_cohort(PATIENTS, DAYS, seed=0)
    with tempfile.TemporaryDirectory() as root, LocalFederation(Path(root)) as federation:
        for number, name in enumerate(SITES):
            federation.add_site(name, patients[number :: len(SITES)])
        federation.start(*SITES)
        for mode in MODES:
            requests = requests_of_run(federation, f"privacy={mode}")
            training, keys = (sum(step in each["request"] for each in requests) for step in ("-train-", "-keys"))
            figures[mode] = [f"{median(seconds_per_round(requests)):.2f}", f"{training / ROUNDS:g}", str(keys)]
    return figures
