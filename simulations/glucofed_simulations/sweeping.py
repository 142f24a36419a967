"""`glucofed simulate --multirun`: a simulation for each combination of settings, on one Ray."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from glucofed.config.settings import Settings
from glucofed.config.sweep import sweep
from glucofed.deployment.children import cores
from glucofed.errors import GlucofedError, RunFailedError
from glucofed.metrics import Metrics
from glucofed.records.layout import Data
from glucofed.records.tables.table import as_spreadsheet_text
from glucofed.utils.files import absolute, is_occupied, locked, make_folder, write_text
from glucofed.utils.progress import LOGGER, report_progress
from glucofed_server.training.start import choose_start
from glucofed_simulations.callbacks.base import Callback
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.engine.dispatch import ray_dispatch
from glucofed_simulations.precheck import check_sites_and_groups
from glucofed_simulations.simulation import run_simulation
from glucofed_simulations.sites import Engine

RECORD, TABLE = "multirun.json", "runs.csv"
FIGURES = ["horizon_min", "rmse", "mae", "mard_percent", "coverage_percent", "patients", "points"]


class SweepRecord(Settings):
    format: Literal[1] = 1
    # The swept values of each run, whose folder has the number of its place here.
    runs: list[dict[str, str]]


@dataclass(frozen=True)
class SweepResult:
    folder: Path
    swept: list[str]
    table: pd.DataFrame


def multirun(
    *overrides: str, data: Data | None = None, attributes: Data | None = None, callbacks: Sequence[Callback] = ()
) -> pd.DataFrame:
    """Simulate every combination of some settings, as `glucofed simulate --multirun` does.

    Args:
        *overrides: Settings as for `simulate`. One such as "seed=0,1", "seed=range(5)" or "strategy=glob(fed*)" is
            swept. The runs are written to the folders 0, 1, ... of "out=DIR".
        data: The cohort as a DataFrame with a `patient` column, or as a path.
        attributes: The table of the patients' attributes, likewise, in place of "attributes=FILE".
        callbacks: Instances of `Callback`, which are called for each run in turn.

    Returns:
        The content of runs.csv: a row for each run, scored model and horizon. A run that failed has one row, with the
        cause in `error`.
    """
    return run_sweep(overrides, data=data, callbacks=callbacks, attributes=attributes).table


def run_sweep(
    overrides: Sequence[str],
    engine: Engine = ray_dispatch,
    data: Data | None = None,
    callbacks: Sequence[Callback] = (),
    attributes: Data | None = None,
) -> SweepResult:
    shared, runs = sweep(overrides)
    out, configs = _configs(shared, runs, partial(SimulationConfig.compose, data=data, attributes=attributes))
    if is_occupied(out) and not (out / RECORD).exists():
        raise GlucofedError(f"{out} exists and is not the folder of a sweep. Choose a new or empty folder.")
    if (out / RECORD).exists() and not configs[0].simulation.overwrite:
        raise GlucofedError(f"{out} already holds a sweep. Choose a new folder, or give overwrite=true to replace it.")
    make_folder(out)
    rows: list[dict[str, Any]] = []
    with (
        locked(out, f"Another run is writing to {out}. Wait for it, or choose a new folder."),
        engine(configs[0].simulation.ray, cores()) as dispatch,
    ):
        SweepRecord(runs=runs).write_json(out / RECORD)
        for number, (values, config) in enumerate(zip(runs, configs, strict=True)):
            report_progress("Sweep", number, len(runs), f"#{number}: {' '.join(_overrides(values))}")
            try:
                found = _scores(run_simulation(config, lambda *_: nullcontext(dispatch), callbacks))
            except (GlucofedError, RunFailedError) as error:
                LOGGER.warning("Run %d failed. %s", number, error)
                found = [{"error": " ".join(str(error).split())}]
            rows += [{"run": number, **values, **each} for each in found]
            table = pd.DataFrame(
                rows, columns=["run", *values, "synthetic", "forecaster", "variant", *FIGURES, "error"]
            )
            write_text(out / TABLE, table.map(_as_text).to_csv(index=False, lineterminator="\n"))
        report_progress("Sweep", len(runs), len(runs))
    return SweepResult(out, list(runs[0]), table)


def _configs(
    shared: list[str], runs: list[dict[str, str]], compose: Callable[[list[str]], SimulationConfig]
) -> tuple[Path, list[SimulationConfig]]:
    """Every run's settings are checked before the first one starts."""
    if fixed := [key for key in runs[0] if key.partition(".")[0] in ("overwrite", "ray")]:
        raise GlucofedError(f"{fixed[0]} cannot be swept, since the runs share one folder and one Ray.")
    out = absolute(compose([*shared, *_overrides(runs[0])]).simulation.out)
    configs = [
        compose([*shared, *_overrides(values), f"out={out / str(number)}"]) for number, values in enumerate(runs)
    ]
    for config in configs:
        choose_start(config.run)
        check_sites_and_groups(config)
    return out, configs


def _overrides(values: dict[str, str]) -> list[str]:
    return [f"{key}={value}" for key, value in values.items()]


def _scores(metrics: Metrics) -> list[dict[str, Any]]:
    """The column is `forecaster`, since a sweep over `model` has a column of that name."""
    scores = (score.model_dump() for score in metrics.exact_scores or metrics.scores)
    return [
        {"synthetic": metrics.synthetic, "forecaster": each["model"], "variant": each["variant"]}
        | {name: each[name] for name in FIGURES}
        for each in scores
    ]


def _as_text(cell: Any) -> Any:
    is_number = isinstance(cell, str) and cell.lstrip("-").replace(".", "", 1).isdigit()
    return as_spreadsheet_text(cell) if isinstance(cell, str) and not is_number else cell
