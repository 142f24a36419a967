"""`glucofed simulate` and `glucofed demo`."""

import shlex
from itertools import count
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from glucofed.commands.options import Columns, DateOrder, Overwrite, Timezone, Units, read_options

DEMO_PATIENTS = 8
DEMO_FOLDER = Path("runs/demo")


def simulate(
    overrides: Annotated[list[str] | None, Argument(metavar="KEY=VALUE...", help="Hydra overrides.")] = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    units: Units = None,
    columns: Columns = None,
) -> None:
    """Train and compare forecasters on a cohort.

    \b
    data=PATH         a folder of patients, or a table with a patient column
    out=DIR           the run folder to write; overwrite=true replaces a run
    model=NAME        ensemble (default), lstm, seq2seq, arx or persistence
    strategy=NAME     fedavgm (default), fedavg, fedprox, fedadam or fedyogi
    preset=NAME       standard (default) or fast
    sites=N           group the patients into N hospitals
    ray.address=ADDR  join the Ray cluster at HOST:PORT
    rounds=N  seed=N  strategy.fraction_train=F  synthetic.patients=N
    """
    _run([*(overrides or []), *_as_overrides(**read_options(timezone, date_order, units, columns))])


def demo(
    data: Annotated[Path | None, Option(metavar="PATH", help="A cohort to use instead of generated patients.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help=f"The run folder (a new {DEMO_FOLDER} otherwise).")] = None,
    overwrite: Overwrite = False,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    units: Units = None,
    columns: Columns = None,
) -> None:
    """Run a quick federation and write its report."""
    if out is None:
        folders = (DEMO_FOLDER.with_name(f"demo-{number}") if number > 1 else DEMO_FOLDER for number in count(1))
        out = next(folder for folder in folders if overwrite or not folder.exists())
    cohort = f"synthetic.patients={DEMO_PATIENTS}" if data is None else f"data={data}"
    reading = _as_overrides(**read_options(timezone, date_order, units, columns))
    _run([cohort, f"out={out}", f"overwrite={overwrite}", "preset=fast", *reading])
    if data is None:
        from glucofed_simulations.run_folder import SYNTHETIC_COHORT

        file = min((out / SYNTHETIC_COHORT).iterdir())
        print("Next:  ", shlex.join(["glucofed", "forecast", str(file), "--model", str(out / "patients" / file.stem)]))


def _as_overrides(columns: dict[str, str], **options: str | None) -> list[str]:
    options |= {f"columns.{role}": title for role, title in columns.items()}
    return [f"{key}={value}" for key, value in options.items() if value is not None]


def _run(overrides: list[str]) -> None:
    from glucofed.commands.summaries import print_rmse
    from glucofed.commands.terminal import showing_progress
    from glucofed.reports.verdict import compared_models, verdict
    from glucofed_simulations.config import Config
    from glucofed_simulations.simulation import run_simulation

    config = Config.compose(overrides)
    with showing_progress():
        metrics = run_simulation(config)
    print(verdict(metrics), end="\n\n")
    scores = {(score.model, score.variant, score.horizon_min): score.rmse for score in metrics.scores}
    print_rmse({key: rmse for shown in compared_models(metrics) for key, rmse in scores.items() if key[:2] == shown})
    print(f"\nReport: {config.simulation.out / 'report.html'}")
