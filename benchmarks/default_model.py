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
from benchmarks.commands import RMSE_TITLES, glucofed_command, measure, personal_rmse
from glucofed.evaluation.scores import coverage_by_horizon
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.metrics import Metrics
from glucofed.utils.terminal import print_table
from glucofed_simulations.synthetic import generate_cohort

SEEDS = (0, 1, 2)
COHORT_SIZES = (1000, 10_000)
WARM_DAYS, WARM_FORECASTS = (14, 365), 300


def time_beside_stock(data: Path | None, reference: Path, start: str) -> None:
    """Our runs go before and after the long one, since a machine's speed drifts. Each time is the mean of the two."""
    recipe = reference / "stock_flower.py"
    if data is None or not recipe.exists():
        print(f"Skipped the comparison with plain Flower, which needs --data and {recipe}.")
        return
    given = [f"start={start}"] * (start != "auto")
    variants = dict.fromkeys([(), tuple(given), ("start=random",), ("preset=fast", *given)])
    with tempfile.TemporaryDirectory() as out:

        def simulate(settings: tuple[str, ...]) -> tuple[float, list[str]]:
            cost = measure(glucofed_command("simulate", f"data={data}", f"out={out}", "overwrite=true", *settings))
            return cost.seconds, personal_rmse(Path(out))

        before = [*map(simulate, variants)]
        stock = measure(["bash", str(reference / "offline.sh"), sys.executable, str(recipe), str(data)])
        after = [*map(simulate, variants)]
    stock_rmse = re.findall(r"RESULT fine-tuned \[(.*)\]", stock.output)[-1].split()
    rows = [["Plain Flower", f"{stock.seconds:.1f}", "", *stock_rmse]]
    for settings, (first_s, rmse), (second_s, _) in zip(variants, before, after, strict=True):
        ratio = stock.seconds / statistics.mean([first_s, second_s])
        rows.append([" ".join(settings) or "Default", f"{first_s:.1f} and {second_s:.1f}", f"{ratio:.1f}", *rmse])
    print_table(["Whole process", "Seconds", "Times faster", *RMSE_TITLES], rows)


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
    for patients in COHORT_SIZES:
        with tempfile.TemporaryDirectory() as out:
            cost = measure(glucofed_command("simulate", f"synthetic.patients={patients}", f"out={out}"))
            row = [f"{patients:,}", f"{cost.seconds:.0f}", f"{cost.all_bytes / 1e9:.2f}", *personal_rmse(Path(out))]
        print_table(["Synthetic patients", "Seconds", "All processes, GB", *RMSE_TITLES], [row])
        print(*re.findall(r"^Training started.*", cost.output, re.MULTILINE), flush=True)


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
