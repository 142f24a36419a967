"""How long a physiological fit takes, and how often its intervals contain a generated patient's true values."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.commands import glucofed_command, measure
from glucofed.physiology import fitting
from glucofed.records.channels import Channel
from glucofed.records.plain_table import write_plain_table
from glucofed.utils.terminal import print_table
from glucofed_simulations.synthetic import generate_cohort, generated_person

DAYS, SWEEPS = 7, 5000
PATIENTS, COVERAGE_SWEEPS = 90, 700


def time_fit() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        write_plain_table(generate_cohort(1, DAYS, seed=0), file := Path(scratch, "patient.csv"))
        command = glucofed_command("physiology", str(file), "--days", str(DAYS), "--sweeps", str(SWEEPS))
        # An empty cache, so that compiling counts too.
        seconds = measure(["env", f"NUMBA_CACHE_DIR={scratch}", *command]).seconds
    print_table(["Whole command", "Seconds"], [[f"{DAYS} synthetic days, {SWEEPS:,} sweeps", f"{seconds:.1f}"]])


def score_intervals(seed: int = 1, patients: int = PATIENTS) -> None:
    """Only patients who log both insulin and meals are fitted, each with their true weight."""
    held, identified = [], []
    for number, timeline in enumerate(generate_cohort(patients, DAYS, seed), 1):
        if len(timeline[Channel.CARBS]):
            person = generated_person(number, DAYS, seed)
            posterior, count = (
                fitting.fit(timeline, person.weight_kg, COVERAGE_SWEEPS, number),
                len(fitting.BODY_PRIORS),
            )
            truth = np.array([getattr(person.body, name) for name in fitting.BODY_PRIORS])
            held.append((posterior.lower[:count] <= truth) & (truth <= posterior.upper[:count]))
            identified.append(posterior.identified[:count])
    shares = zip(fitting.BODY_PRIORS, np.mean(identified, axis=0), np.mean(held, axis=0), strict=True)
    rows = [[name, *(f"{share:.0%}" for share in both)] for name, *both in shares]
    rows.append(["Wherever one is identified", "", f"{np.array(held)[np.array(identified)].mean():.0%}"])
    print_table([f"{len(held)} synthetic patients", "Identified", "Truth in the 90% interval"], rows)
