"""The wall time and peak memory of whole commands, run as a user would run them."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from glucofed.commands.terminal import print_table
from glucofed.evaluation.metrics import FILE_NAME, Metrics
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.models.catalogue import model_names

SAMPLE_EVERY_S = 0.2


@dataclass(frozen=True)
class Cost:
    seconds: float
    largest_process_bytes: int

    def cells(self) -> list[str]:
        return [f"{self.seconds:.2f}", f"{self.largest_process_bytes / 1e6:.0f}"]


def time_commands(data: Path | None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        commands = {"--help": ["--help"], "demo": ["demo", "--out", str(out / "demo")]}
        for name in model_names() if data else []:
            commands[name] = ["simulate", f"data={data}", f"model={name}", f"out={out / name}"]
        rows = [
            [name, *measure(arguments).cells(), *_personal_rmse(out / name)] for name, arguments in commands.items()
        ]
    print_table(["Command", "Seconds", "Largest process, MB", *(f"RMSE {h} min" for h in SCORED_HORIZONS_MIN)], rows)
    print("RMSE is that of the personal model, in mg/dL. The demo's patients are synthetic.")


def measure(arguments: list[str]) -> Cost:
    print("glucofed", *arguments, file=sys.stderr)
    started, peak_bytes = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen([sys.executable, "-m", "glucofed", *arguments], stdout=log, stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error):
                parent = psutil.Process(process.pid)
                peak_bytes = max(peak_bytes, *map(_peak_bytes, [parent, *parent.children(recursive=True)]))
            time.sleep(min(SAMPLE_EVERY_S, (time.perf_counter() - started) / 50))
        seconds = time.perf_counter() - started
        if process.returncode:
            log.seek(0)
            sys.exit(log.read())
    return Cost(seconds, peak_bytes)


def _peak_bytes(process: psutil.Process) -> int:
    """Linux keeps a high-water mark, which also catches the peaks between samples."""
    with suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return process.memory_info().rss


def _personal_rmse(run: Path) -> list[str]:
    if not (run / FILE_NAME).exists():
        return ["-"] * len(SCORED_HORIZONS_MIN)
    metrics = Metrics.read(run)
    return [f"{metrics.score(metrics.model, 'personal', horizon).rmse:.2f}" for horizon in SCORED_HORIZONS_MIN]
