"""`glucofed simulate`, `study` and `demo`."""

import os
import shlex
import sys
import webbrowser
from itertools import count
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from glucofed.cli.options import Overrides, Overwrite, with_read_options
from glucofed.errors import GlucofedError, RunFailedError
from glucofed.records.options import ReadOptions
from glucofed.strategies.registry import STRATEGIES

MAX_NAMED_FAILURES = 20
DEMO_PATIENTS = 8
DEMO_FOLDER = Path("runs/demo")


@with_read_options(one_patient=False)
def simulate(
    overrides: Overrides = None,
    multirun: Annotated[
        bool, Option("--multirun", "-m", help="Run every combination of settings such as seed=0,1 model=arx,lstm.")
    ] = False,
    *,
    options: ReadOptions,
) -> None:
    """Train and compare forecasters on a cohort.

    \b
    data=PATH         a folder of patients, or a table with a patient column
    out=DIR           the run folder to write; overwrite=true replaces it
    model=NAME        mlp (default), lstm, seq2seq, arx, persistence,
                      ensemble, or a published one such as sun
    strategy=NAME     fedavgm (default), or another of those below
    privacy=MODE      none (default), secure, or dp with privacy.epsilon=E
    preset=NAME       standard (default) or fast
    start=FROM        auto (default), starter, random, or a model's folder
    attributes=FILE   a table with a row for each patient: site, sex, ...
    sites=N           group the patients into N hospitals, or sites=site
                      to take the hospitals from that attribute
    hold_out=[SITE]   keep sites out of training, and score them apart
    by=[ATTRIBUTE]    the subgroups to report, such as [site,sex]
    ray.address=ADDR  join the Ray cluster at HOST:PORT
    tensorboard=DIR   log each round for TensorBoard; mlflow=DIR for MLflow
    model.loss=NAME  model.optimizer=NAME  device=cpu|cuda|auto
    rounds=N  seed=N  strategy.fraction_train=F  synthetic.patients=N

    Strategies: {strategies}.
    """
    settings = [*(overrides or []), *_as_overrides(options)]
    (_run_sweep if multirun else _run)(settings)


simulate.__doc__ = (simulate.__doc__ or "").format(strategies=", ".join(STRATEGIES))


@with_read_options(one_patient=False)
def study(
    name: Annotated[str, Argument(metavar="NAME", help="One of the studies above.")],
    overrides: Overrides = None,
    *,
    options: ReadOptions,
) -> None:
    """Compare many models or federations on one cohort.

    \b
    compare          compare any models: study.models=[arx,lstm]
    personalization  how the error falls as a patient has more days of data
    loso             leave one subject out, or with sites=site one hospital
    strategies       compare strategies: study.strategies=[fedavg,ditto]
    tune             search a model's settings: study.space.NAME=[A,B]
    privacy          the cost and benefit of noise: study.epsilons=[1,8]
    hybrid           a physiological model, networks, and hybrids of the two
    delay            a sensor's delay; data= is a table of its raw currents
    saiti, tena, floris, biswas
                     repeat a paper's tables, next to its published figures

    The settings are those of simulate, with preset=quick (default) or paper, study.seeds=N and study.federated=false.
    After an interruption, the same command continues where it stopped.
    """
    from glucofed.cli.summaries import print_study
    from glucofed.utils.terminal import showing_progress
    from glucofed_simulations.studies.launch import run_study

    with showing_progress():
        findings, config = run_study(name, [*(overrides or []), *_as_overrides(options)])
    print_study(findings, config.simulation.out.expanduser())
    if failed := [f"  {task}: {cause}" for task, cause in findings.failed.items()]:
        opening = f"{len(failed)} of the tasks failed. With overwrite=true, the same command tries only those again."
        raise RunFailedError("\n".join([opening, *failed[:MAX_NAMED_FAILURES]]))


@with_read_options(one_patient=False)
def demo(
    data: Annotated[Path | None, Option(metavar="PATH", help="A cohort to use instead of generated patients.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help=f"The run folder (default: a new {DEMO_FOLDER}).")] = None,
    deployed: Annotated[
        bool, Option("--deployed", help="Run a coordinator and three sites as processes, over TLS on loopback.")
    ] = False,
    ward: Annotated[bool, Option("--ward", help="Open a living ward of generated patients, until Ctrl-C.")] = False,
    hospitals: Annotated[
        Path | None, Option(metavar="DIR", help="Only write the exports and attributes of three generated hospitals.")
    ] = None,
    overwrite: Overwrite = False,
    *,
    options: ReadOptions,
) -> None:
    """Run a quick federation and write its report, or open a ward."""
    if hospitals:
        if data or out or deployed or ward or overwrite:
            raise GlucofedError("--hospitals only writes generated files to a new folder. Leave out the other options.")
        _write_hospitals(hospitals)
        return
    if ward:
        if data or out or deployed:
            raise GlucofedError(
                "--ward generates its patients and keeps nothing. Leave out --data, --out and --deployed."
            )
        _run_ward()
        return
    if out is None:
        folders = (DEMO_FOLDER.with_name(f"demo-{number}") if number > 1 else DEMO_FOLDER for number in count(1))
        out = next(folder for folder in folders if overwrite or not folder.exists())
    if deployed:
        _run_deployed(data, options, out, overwrite)
        return
    cohort = f"synthetic.patients={DEMO_PATIENTS}" if data is None else f"data={data}"
    _run([cohort, f"out={out}", f"overwrite={overwrite}", "preset=fast", *_as_overrides(options)])
    if data is None:
        from glucofed_server.training.run_folder import SYNTHETIC_COHORT

        file = min((out / SYNTHETIC_COHORT).iterdir())
        print("Next:  ", shlex.join(["glucofed", "forecast", str(file), "--model", str(out / "patients" / file.stem)]))


def _as_overrides(options: ReadOptions) -> list[str]:
    from glucofed.config.compose import flattened

    return [f"{key}={value}" for key, value in flattened(options.as_settings()).items() if value is not None]


def _run(overrides: list[str]) -> None:
    from glucofed.cli.summaries import print_run
    from glucofed.utils.terminal import showing_progress
    from glucofed_simulations.config import SimulationConfig
    from glucofed_simulations.simulation import run_simulation

    config = SimulationConfig.compose(overrides)
    with showing_progress():
        run_simulation(config)
    print_run(config.simulation.out.expanduser())


def _run_sweep(overrides: list[str]) -> None:
    from glucofed.cli.summaries import print_sweep
    from glucofed.utils.terminal import showing_progress
    from glucofed_simulations.sweeping import TABLE, run_sweep

    with showing_progress():
        result = run_sweep(overrides)
    print_sweep(result.table, result.swept, result.folder / TABLE)
    if failed := [f"  run {row.run}: {row.error}" for row in result.table.dropna(subset="error").itertuples()]:
        raise RunFailedError("\n".join([f"{len(failed)} of the runs failed.", *failed[:MAX_NAMED_FAILURES]]))


def _write_hospitals(folder: Path) -> None:
    from glucofed_simulations.synthetic.hospitals import HOSPITALS, POOLED, generate_hospitals

    generate_hospitals(folder)
    print(f"Wrote exports/ and attributes.csv for each of {', '.join(HOSPITALS)} and {POOLED} in {folder}.")
    print("The patients are synthetic. Their attributes are invented, and are unrelated to their glucose.")


def _run_ward() -> None:
    from glucofed.deployment.children import until_stopped
    from glucofed.utils.notices import SYNTHETIC_NOTICE
    from glucofed_simulations.local.living_ward import living_ward

    print("Generating the patients, and starting their ward.", file=sys.stderr)
    with until_stopped(), living_ward() as living:
        print(f"Open {living.ward.url}/ and sign in with this token: {living.ward.token}")
        print(f"New readings arrive until you press Ctrl-C, and nothing is kept.\n{SYNTHETIC_NOTICE}", flush=True)
        # Without a desktop, Python would start a text browser in this terminal.
        if sys.stdout.isatty() and (sys.platform == "darwin" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()):
            webbrowser.open(living.ward.url)
        living.live()


def _run_deployed(data: Path | None, options: ReadOptions, out: Path, overwrite: bool) -> None:
    from glucofed.cli.summaries import print_run
    from glucofed.utils.terminal import showing_progress
    from glucofed_simulations.local.demo import deployed_demo

    with showing_progress():
        lines = deployed_demo(data, options.as_settings(), out, overwrite)
    print_run(out)
    print("", *lines, "The processes have ended, and the sites' folders and all keys are deleted.", sep="\n")
