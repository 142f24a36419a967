"""The wall time and peak memory of whole commands, run as a user would run them."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.metrics import FILE_NAME, Metrics
from glucofed.utils.terminal import print_table

Variables = Mapping[str, str]
SAMPLE_EVERY_S = 0.5
TIMED_MODELS = ("persistence", "arx", "mlp", "lstm", "seq2seq", "ensemble")
RMSE_TITLES = [f"RMSE {horizon} min" for horizon in SCORED_HORIZONS_MIN]


@dataclass(frozen=True)
class Cost:
    seconds: float
    largest_process_bytes: int
    # The most that all of its processes held at one time. Pages that they share count for each.
    all_bytes: int
    output: str

    def cells(self) -> list[str]:
        return [f"{self.seconds:.2f}", f"{self.largest_process_bytes / 1e6:.0f}"]


def time_commands(data: Path | None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        commands = {"--help": ["--help"], "demo": ["demo", "--out", str(out / "demo")]}
        for name in TIMED_MODELS if data else []:
            commands[name] = ["simulate", f"data={data}", f"model={name}", f"out={out / name}"]
        rows = [
            [name, *measure(glucofed_command(*arguments)).cells(), *personal_rmse(out / name)]
            for name, arguments in commands.items()
        ]
    print_table(["Command", "Seconds", "Largest process, MB", *RMSE_TITLES], rows)
    print("RMSE is that of the personal model, in mg/dL. The demo's patients are synthetic.")


def glucofed_command(*arguments: str) -> list[str]:
    return [sys.executable, "-m", "glucofed", *arguments]


def measure(command: list[str], variables: Variables | None = None) -> Cost:
    print(*command, file=sys.stderr)
    started, largest_bytes, all_bytes = time.perf_counter(), 0, 0
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, env={**os.environ, **(variables or {})})
        while process.poll() is None:
            with suppress(psutil.Error):
                parent = psutil.Process(process.pid)
                family = [parent, *parent.children(recursive=True)]
                largest_bytes = max(largest_bytes, *map(_peak_bytes, family))
                all_bytes = max(all_bytes, sum(member.memory_info().rss for member in family))
            with suppress(subprocess.TimeoutExpired):
                process.wait(min(SAMPLE_EVERY_S, (time.perf_counter() - started) / 20))
        seconds = time.perf_counter() - started
        log.seek(0)
        output = log.read()
    if process.returncode:
        sys.exit(output)
    return Cost(seconds, largest_bytes, all_bytes, output)


def _peak_bytes(process: psutil.Process) -> int:
    """Linux keeps a high-water mark, which also catches the peaks between samples."""
    with suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return process.memory_info().rss


def personal_rmse(run: Path) -> list[str]:
    if not (run / FILE_NAME).exists():
        return ["-"] * len(SCORED_HORIZONS_MIN)
    metrics = Metrics.read(run)
    return [f"{metrics.score(metrics.model, 'personal', horizon).rmse:.2f}" for horizon in SCORED_HORIZONS_MIN]
