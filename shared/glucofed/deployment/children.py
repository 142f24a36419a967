"""Child processes that end with their parent, even when it is killed."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import IO, Any

PARENT_VARIABLE = "GLUCOFED_PARENT"
FLOWER_OFFLINE = {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1"}
EXIT_WAIT_S = 5
LOOK_AT_PARENT_EVERY_S = 0.2

Child = subprocess.Popen[bytes]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def spawn(
    module: str,
    *arguments: object,
    handles: Sequence[int] = (),
    variables: Mapping[str, str] | None = None,
    output: IO[bytes] | int | None = None,
    errors: IO[bytes] | int | None = None,
) -> Child:
    """Run an installed module, which must call `exit_with_parent`. It does not inherit the FLWR_* variables."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("FLWR_")}
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *map(str, arguments)],
        env={**inherited, **FLOWER_OFFLINE, PARENT_VARIABLE: str(os.getpid()), **(variables or {})},
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=errors,
        pass_fds=handles,
        umask=0o077,  # Flower writes files of its own into the site's or the coordinator's folder.
    )


def exit_with_parent() -> None:
    """If `spawn` started this process, end it once the parent is gone."""

    def watch(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(LOOK_AT_PARENT_EVERY_S)
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(EXIT_WAIT_S)
        os._exit(1)

    if parent := os.environ.pop(PARENT_VARIABLE, None):
        threading.Thread(target=watch, args=(int(parent),), daemon=True).start()


def end(*children: Child) -> None:
    for child in children:
        child.terminate()
    for child in children:
        try:
            child.wait(2 * EXIT_WAIT_S)
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()


@contextmanager
def until_stopped() -> Iterator[None]:
    """Treat Ctrl-C and SIGTERM as a normal end of the block, so that a service shuts down cleanly."""
    with signal_handled(signal.SIGTERM, signal.default_int_handler), suppress(KeyboardInterrupt):
        yield


@contextmanager
def signal_handled(number: signal.Signals, handler: Any) -> Iterator[None]:
    """Set a handler for the block, if this is the main thread, which alone may do so."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    earlier = signal.signal(number, handler) if in_main_thread else None
    try:
        yield
    finally:
        if earlier is not None:
            signal.signal(number, earlier)
