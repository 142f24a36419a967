"""The run folder. A run works in a sub-folder, so an earlier run stands untouched until the new one is whole."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from glucofed.errors import GlucofedError, NoUsablePatientError
from glucofed.models import trained_on
from glucofed.reports.folder import FIGURES, TABLES
from glucofed.utils.files import is_occupied, locked, make_folder, remove
from glucofed.utils.progress import LOGGER
from glucofed_server.exchange.journal import FOLDER as JOURNAL_FOLDER

DRAFT = "in-progress"
SYNTHETIC_COHORT = "synthetic-cohort"
STUDY_RESULTS, TASKS = "results.json", "tasks"
RESULTS = (
    "metrics.json",
    STUDY_RESULTS,
    "config.yaml",
    "model",
    trained_on.FILE_NAME,
    "patients",
    "predictions.parquet",
    "report.html",
    "checkpoints",
    SYNTHETIC_COHORT,
    TABLES,
    FIGURES,
    TASKS,
)
MARKS_OF_FINISHED = (
    ("config.yaml", "metrics.json", "model/manifest.json"),
    ("config.yaml", STUDY_RESULTS, "report.html"),
)


@contextmanager
def run_folder(out: Path, overwrite: bool, resume: bool = False) -> Iterator[Path]:
    """Yield a folder to work in. If the block succeeds, its results move up into `out`."""
    if out.is_file():
        raise GlucofedError(f"{out} is a file. Choose a new folder for the run.")
    existed, draft = out.exists(), out / DRAFT
    make_folder(out)
    with locked(out, f"Another run is writing to {out}. Wait for it, or choose a new folder."):
        if not (resume and draft.is_dir()):
            check_replaceable(out, overwrite)
            remove(draft)
            make_folder(draft)
        try:
            yield draft
        except BaseException as error:
            if any(draft.glob("checkpoints/[!.]*")) and not isinstance(error, NoUsablePatientError):
                LOGGER.warning("The run did not finish. Its latest global models are in %s", draft / "checkpoints")
            elif isinstance(error, OSError) and any(draft.glob(f"{JOURNAL_FOLDER}/*/*-masked.*")):
                # The sites send no sum twice, and one with noise has cost them budget.
                LOGGER.warning("The run did not finish. What the sites have sent is kept in %s", draft)
            elif any(draft.glob(f"{TASKS}/[!.]*")):
                LOGGER.warning("The study did not finish. Repeat the command to continue it.")
            else:
                _discard(draft, keep_out=existed)
            raise
        _publish(draft, out)


def is_finished(out: Path) -> bool:
    return any(all((out / name).exists() for name in marks) for marks in MARKS_OF_FINISHED)


def check_replaceable(out: Path, overwrite: bool) -> None:
    if not is_occupied(out):
        return
    unfinished = (out / DRAFT / "config.yaml").exists() and not any((out / name).exists() for name in RESULTS)
    if not (is_finished(out) or unfinished):
        raise GlucofedError(f"{out} exists and is not a run folder. Choose a new or empty folder.")
    if not overwrite:
        raise GlucofedError(f"{out} already holds a run. Choose a new folder, or give overwrite=true to replace it.")
    for file in added_files(out):
        raise GlucofedError(f"Replacing the run would delete {file}, which it did not write. Move that elsewhere.")


def added_files(out: Path) -> list[Path]:
    """Somebody's own, among the tables and figures. A run of version 0.2.0 or before wrote none."""
    wrote_none = (out / "metrics.json").exists() and not any(out.glob(f"{TABLES}/*scores.csv"))
    kinds = ((TABLES, ".csv"), (FIGURES, ".svg"))
    return [file for name, kind in kinds for file in out.glob(f"{name}/[!.]*") if wrote_none or file.suffix != kind]


def _publish(draft: Path, out: Path) -> None:
    """Move the results into `out`. The results' JSON is removed first and added last, so it marks a complete run."""
    remove(retired := draft / "retired")
    make_folder(retired)
    for name in RESULTS:
        if (out / name).exists():
            (out / name).rename(retired / name)
    for name in reversed(RESULTS):
        if (draft / name).exists():
            (draft / name).rename(out / name)
    remove(draft)


def _discard(draft: Path, keep_out: bool) -> None:
    remove(draft)
    if not keep_out:
        with suppress(OSError):
            draft.parent.rmdir()
