"""Benchmarks of the default model: against plain Flower, over seeds, at scale, and once loaded."""

import re
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import glucofed
from glucofed.evaluation.metrics import Metrics
from glucofed.evaluation.scores import coverage_by_horizon
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.utils.terminal import print_table
from glucofed_simulations.benchmarks.commands import RMSE_TITLES, glucofed_command, measure, personal_rmse
from glucofed_simulations.synthetic import generate_cohort

SEEDS = (0, 1, 2)
COHORT_SIZES = (100, 1000)
WARM_DAYS, WARM_FORECASTS = (14, 365), 300


def time_beside_stock(data: Path | None, reference: Path, start: str) -> None:
    """The short run goes before, between and after the long ones, since a machine's speed drifts."""
    recipe = reference / "stock_flower.py"
    if data is None or not recipe.exists():
        print(f"Skipped the comparison with plain Flower, which needs --data and {recipe}.")
        return
    with tempfile.TemporaryDirectory() as scratch:

        def simulate(preset: str) -> float:
            settings = (f"data={data}", f"out={scratch}/{preset}", f"preset={preset}", f"start={start}")
            return measure(glucofed_command("simulate", *settings, "overwrite=true")).seconds

        fast_s = [simulate("fast")]
        stock = measure(["bash", str(reference / "offline.sh"), sys.executable, str(recipe), str(data)])
        fast_s.append(simulate("fast"))
        standard_s = simulate("standard")
        fast_s.append(simulate("fast"))
        runs = [
            ("Plain Flower", stock.seconds, re.findall(r"RESULT fine-tuned \[(.*)\]", stock.output)[-1].split()),
            ("preset=standard", standard_s, personal_rmse(Path(scratch, "standard"))),
            ("preset=fast", statistics.median(fast_s), personal_rmse(Path(scratch, "fast"))),
        ]
    rows = [[name, f"{seconds:.1f}", f"{stock.seconds / seconds:.1f}", *rmse] for name, seconds, rmse in runs]
    print_table(["Whole process", "Seconds", "Times faster", *RMSE_TITLES], rows)
    print("preset=fast is the median of", ", ".join(f"{seconds:.1f}" for seconds in fast_s))


def score_seeds(data: Path | None, start: str) -> None:
    if data is None:
        print("Skipped the comparison of seeds, which needs --data.")
        return
    runs, least_coverage = [], []
    for seed in SEEDS:
        with tempfile.TemporaryDirectory() as out:
            measure(glucofed_command("simulate", f"data={data}", f"out={out}", f"seed={seed}", f"start={start}"))
            runs.append(Metrics.read(Path(out)))
            personal = pd.read_parquet(Path(out, "predictions.parquet")).query("variant == 'personal'")
        by_patient = [coverage_by_horizon(rows) for _, rows in personal.groupby("patient")]
        least_coverage.append(pd.DataFrame(by_patient).min().to_numpy())

    def figures(variant: str, name: str) -> list[list[float]]:
        return [[getattr(run.score(run.model, variant, h), name) for h in SCORED_HORIZONS_MIN] for run in runs]

    rows = {
        "Global RMSE, mean": np.mean(figures("global", "rmse"), axis=0),
        "Personal RMSE, mean": np.mean(figures("personal", "rmse"), axis=0),
        "Personal RMSE, worst seed": np.max(figures("personal", "rmse"), axis=0),
        "Beat their own ARX, worst seed": np.min(figures("personal", "patients_beating_own_arx"), axis=0),
        "Coverage %, mean": np.mean(figures("personal", "coverage_percent"), axis=0),
        "Coverage %, worst patient and seed": np.min(least_coverage, axis=0),
    }
    header = [f"{len(SEEDS)} seeds", *(f"{horizon} min" for horizon in SCORED_HORIZONS_MIN)]
    print_table(header, [[title, *(f"{figure:.2f}" for figure in row)] for title, row in rows.items()])


def time_scale() -> None:
    costs = []
    for patients in COHORT_SIZES:
        with tempfile.TemporaryDirectory() as out:
            costs.append(measure(glucofed_command("simulate", f"synthetic.patients={patients}", f"out={out}")))
    rows = [
        [
            f"{patients:,}",
            f"{cost.seconds:.0f}",
            f"{cost.seconds / costs[0].seconds:.1f}",
            f"{cost.all_bytes / 1e9:.2f}",
        ]
        for patients, cost in zip(COHORT_SIZES, costs, strict=True)
    ]
    print_table(["Synthetic patients", "Seconds", "Ratio", "All processes, GB"], rows)


def time_warm_forecast() -> None:
    model, rows = glucofed.load_model(), []
    for days in WARM_DAYS:
        (timeline,) = generate_cohort(patients=1, days=days, seed=0)
        times_ms = []
        for _ in range(WARM_FORECASTS + 1):
            started = time.perf_counter()
            glucofed.forecast(model, timeline)
            times_ms.append(1000 * (time.perf_counter() - started))
        rows.append([str(days), *(f"{each:.1f}" for each in np.percentile(times_ms[1:], [50, 95]))])
    print_table(["Synthetic days", "Warm forecast, median ms", "95th percentile"], rows)
