"""Three generated hospitals, on which to try a study across sites."""

import numpy as np
import pandas as pd

from glucofed.errors import GlucofedError
from glucofed.records.attributes import SITE
from glucofed.records.plain_table import write_plain_table
from glucofed.utils.files import PathLike, absolute, atomic_folder, is_occupied, write_text
from glucofed.utils.seeds import derive_seed
from glucofed_simulations.synthetic import generate_cohort

HOSPITALS = ("north", "south", "west")
POOLED = "pooled"
MAX_PATIENTS, MAX_DAYS = 1000, 365


def generate_hospitals(folder: PathLike, patients: int = 25, days: int = 5, seed: int = 0) -> None:
    """Write the files of three synthetic hospitals, as `glucofed demo --hospitals` does.

    The folders `north`, `south` and `west` each get `exports/` and `attributes.csv`, and `pooled` gets those of all
    three. The attributes are invented, and are unrelated to the glucose.

    Args:
        folder: A new or empty folder.
        patients: How many each hospital has, up to 1,000. With 25, any two reach the initial policy's floor of 50.
        days: The days of each patient's record, up to 365.
        seed: The same seed gives the same files.
    """
    if not (1 <= patients <= MAX_PATIENTS and 1 <= days <= MAX_DAYS):
        raise GlucofedError(f"Give 1 to {MAX_PATIENTS:,} patients for each hospital, and 1 to {MAX_DAYS} days.")
    if is_occupied(absolute(folder)):
        raise GlucofedError(f"{folder} exists. Choose a new or empty folder.")
    timelines = {timeline.patient: timeline for timeline in generate_cohort(len(HOSPITALS) * patients, days, seed)}
    rng = np.random.default_rng(derive_seed(seed, "attributes"))
    table = pd.DataFrame(
        {
            "patient": list(timelines),
            SITE: np.repeat(HOSPITALS, patients),
            "age_years": rng.integers(18, 65, len(timelines)),
            "sex": rng.permutation(np.resize(["female", "male"], len(timelines))),
            "diabetes_type": rng.choice([1, 2], len(timelines), p=[0.85, 0.15]),
            "therapy": rng.choice(["injections", "pump"], len(timelines)),
        }
    )
    with atomic_folder(absolute(folder)) as draft:
        for name, rows in [*table.groupby(SITE), (POOLED, table)]:
            write_text(draft / str(name) / "attributes.csv", rows.to_csv(index=False, lineterminator="\n"))
            for patient in rows["patient"]:
                write_plain_table([timelines[patient]], draft / str(name) / "exports" / f"{patient}.csv")
