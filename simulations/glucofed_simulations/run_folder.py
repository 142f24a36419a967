"""The run folder. A run works in a sub-folder, so an earlier run stands untouched until the new one is whole."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from glucofed.errors import GlucofedError
from glucofed.files import is_occupied, remove
from glucofed.progress import LOGGER

DRAFT = "in-progress"
SITES = "sites"
SYNTHETIC_COHORT = "synthetic-cohort"
RESULTS = (
    "metrics.json",
    "config.yaml",
    "model",
    "patients",
    "predictions.parquet",
    "report.html",
    "checkpoints",
    SYNTHETIC_COHORT,
)


@contextmanager
def new_run_folder(out: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a folder to work in. If the block succeeds, its results move up into `out`."""
    if out.exists() and not out.is_dir():
        raise GlucofedError(f"{out} is a file. Choose a new folder for the run.")
    existed, draft = out.exists(), out / DRAFT
    out.mkdir(parents=True, exist_ok=True)
    with _locked(out):
        _check_replaceable(out, overwrite)
        remove(draft)
        draft.mkdir()
        try:
            yield draft
        except GlucofedError:
            _discard(draft, keep_out=existed)
            raise
        except BaseException:
            if any(draft.glob("checkpoints/[!.]*")):
                remove(draft / SITES)
                LOGGER.warning("The run did not finish. Its latest global models are in %s", draft / "checkpoints")
            else:
                _discard(draft, keep_out=existed)
            raise
        _publish(draft, out)


def _check_replaceable(out: Path, overwrite: bool) -> None:
    if not is_occupied(out):
        return
    finished = all((out / name).exists() for name in ("config.yaml", "metrics.json", "model/manifest.json"))
    unfinished = (out / DRAFT / "config.yaml").exists() and not any((out / name).exists() for name in RESULTS)
    if not (finished or unfinished):
        raise GlucofedError(f"{out} exists and is not a run folder. Choose a new or empty folder.")
    if not overwrite:
        raise GlucofedError(f"{out} already holds a run. Choose a new folder, or give overwrite=true to replace it.")


@contextmanager
def _locked(out: Path) -> Iterator[None]:
    handle = os.open(out, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise GlucofedError(f"Another run is writing to {out}. Wait for it, or choose a new folder.") from None
        except OSError:
            pass  # Some network file systems cannot lock a folder.
        yield
    finally:
        os.close(handle)


def _publish(draft: Path, out: Path) -> None:
    """Renames only, with metrics.json first out and last in: a folder that has it holds one whole run."""
    (retired := draft / "retired").mkdir()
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
