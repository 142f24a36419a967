"""Starting or joining Ray with its calls to the outside switched off, and leaving no process behind."""

import logging
import os
import signal
import site
import socket
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import psutil

from glucofed.deployment.children import FLOWER_OFFLINE
from glucofed.errors import GlucofedError, RunFailedError
from glucofed.utils.progress import LOGGER, report_progress
from glucofed_simulations.engine.scratch import Scratch, local_scratch

OFFLINE_ENVIRONMENT = {
    **FLOWER_OFFLINE,
    "RAY_USAGE_STATS_ENABLED": "0",
    # Binds loopback, and skips the probe of a public address by which Ray learns its own.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    # Only silences a notice about GPUs, which no client asks for.
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
    # The time for which Ray's library looks for a node that has not come up, before Ray asks again or gives up.
    "RAY_raylet_start_wait_time_s": "1",
}
OBJECT_STORE_BYTES = 256 * 2**20
CONNECT_TIMEOUT_S = 5
EXIT_WAIT_S = 5
# Ray gives its agents a fixed 15 seconds to come up, which a busy machine can miss.
START_ATTEMPTS = 3
# How often a piece of work is tried, if its worker is lost each time.
MAX_ATTEMPTS = 3
# Ray adds about 70 characters to this path for its sockets, and a socket's path is limited to 104.
MAX_TEMP_PATH_CHARACTERS = 16


@contextmanager
def ray_session(address: str | None, workers: int) -> Iterator[Scratch]:
    """Keep Ray running during the block. If the caller is already connected, that connection is used and kept."""
    with _environment(OFFLINE_ENVIRONMENT), local_scratch() as scratch, ExitStack() as session:
        import ray

        if not ray.is_initialized():
            _connect(address, workers, session)
        session.callback(scratch.remove_from_cluster)
        yield scratch


def cluster_cores() -> int:
    import ray

    return max(int(ray.cluster_resources().get("CPU", 1)), 1)


def cause_of(error: Exception) -> str:
    """Ray's errors hold a traceback, whose last line names the cause."""
    return str(error).strip().splitlines()[-1]


def _connect(address: str | None, workers: int, session: ExitStack) -> None:
    from ray._private import ray_constants

    ray_constants.ENABLE_RAY_CLUSTER = False  # Ray read its variable already if the caller imported it first.
    report_progress("Starting Ray", 0)
    for attempts_left in reversed(range(START_ATTEMPTS)):
        try:
            session.enter_context(_connection(address, workers))
            break
        except RunFailedError as error:
            if not attempts_left:
                raise
            LOGGER.warning("%s Trying again.", error)
    report_progress("Starting Ray", 1)


@contextmanager
def _connection(address: str | None, workers: int) -> Iterator[None]:
    import ray

    short_temp = None if len(tempfile.gettempdir()) <= MAX_TEMP_PATH_CHARACTERS else "/tmp"
    with (
        tempfile.TemporaryDirectory(prefix="gf", dir=short_temp, ignore_cleanup_errors=True) as home,
        _handler_restored(signal.SIGTERM),
    ):
        before, started = _descendants(), set()
        try:
            if address is None:
                _start(Path(home), workers)
            else:
                _join(address)
            started = _descendants() - before
            yield
        finally:
            with _handler_restored(signal.SIGINT, signal.SIG_IGN):
                started |= {process for process in _descendants() - before if _is_ray(process, home)}
                ray.shutdown()
                end_processes(started)
                # Stopped while it was starting, Ray may have launched a process that has now lost its parent.
                end_processes({process for process in psutil.process_iter() if _has_home(process, home)})


def _start(home: Path, workers: int) -> None:
    import ray

    # Without this file in its home, Ray's head asks the metadata addresses of three clouds where it is running.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    # Packages installed with `pip --user` must stay importable when HOME changes.
    with _environment({"HOME": str(home), "PYTHONUSERBASE": site.getuserbase()}), _without_idle_services():
        try:
            ray.init(
                address="local",
                num_cpus=workers,
                num_gpus=0,
                # Stating this keeps Ray from asking a metadata address about TPUs.
                resources={"TPU": 0},
                object_store_memory=OBJECT_STORE_BYTES,
                include_dashboard=False,
                log_to_driver=False,
                logging_level=logging.ERROR,
                _temp_dir=str(home),
            )
        except Exception as error:  # Ray gives its time-outs no class of their own.
            raise RunFailedError(f"Ray did not start: {str(error).strip().partition(chr(10))[0]}") from None


@contextmanager
def _without_idle_services() -> Iterator[None]:
    """`ray.init` has no option for three Python processes that a run never uses, and which add 2 s to it."""
    from ray._private.node import Node

    starters = {name: vars(Node)[name] for name in ("start_monitor", "start_api_server", "start_log_monitor")}
    try:
        for name in starters:
            setattr(Node, name, lambda *_, **__: None)
        yield
    finally:
        for name, starter in starters.items():
            setattr(Node, name, starter)


def _join(address: str) -> None:
    import ray

    try:
        target = urlsplit(f"//{address}")
        if not target.hostname or not target.port or target.path:
            raise ValueError("write it as HOST:PORT")
        # Ray itself would retry for many minutes.
        with socket.create_connection((target.hostname, target.port), CONNECT_TIMEOUT_S) as connection:
            own_address = connection.getsockname()[0]
        # Other hosts' workers call back to this address. Ray would find it by a probe towards a public one.
        ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR, _node_ip_address=own_address)
    except (ValueError, OSError) as error:
        raise GlucofedError(
            f"Cannot join a Ray cluster at ray.address={address}: {error}. "
            "Run glucofed on one of the cluster's machines, or leave the setting out."
        ) from None


def _descendants() -> set[psutil.Process]:
    return set(psutil.Process().children(recursive=True))


def _is_ray(process: psutil.Process, home: str) -> bool:
    """Whether a process belongs to the embedded Ray, and not to something else that the calling program started."""
    try:
        command = " ".join(process.cmdline())
    except psutil.Error:
        return False
    return home in command or command.startswith("ray::")


def _has_home(process: psutil.Process, home: str) -> bool:
    try:
        return process.pid != os.getpid() and process.environ().get("HOME") == home
    except psutil.Error:
        return False


def end_processes(processes: set[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
    deadline = time.monotonic() + EXIT_WAIT_S
    while any(map(_is_alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.02)


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


@contextmanager
def _environment(values: Mapping[str, str]) -> Iterator[None]:
    earlier = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in earlier.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _handler_restored(number: signal.Signals, meanwhile: signal.Handlers | None = None) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.getsignal(number) if meanwhile is None else signal.signal(number, meanwhile)
    try:
        yield
    finally:
        signal.signal(number, earlier)
