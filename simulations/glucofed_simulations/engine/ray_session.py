"""Starting or joining Ray with its calls to the outside switched off, and leaving no process behind."""

import logging
import os
import signal
import site
import socket
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import psutil
from tenacity import retry, retry_if_exception_type, stop_after_attempt

from glucofed.deployment.children import FLOWER_OFFLINE, signal_handled
from glucofed.errors import GlucofedError, RunFailedError
from glucofed.utils.progress import LOGGER, report_progress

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
# Ray adds about 70 characters to this path for its sockets, and a socket's path is limited to 104.
MAX_TEMP_PATH_CHARACTERS = 16


@contextmanager
def ray_session(address: str | None, workers: int) -> Iterator[None]:
    """Keep Ray running during the block. If the caller is already connected, that connection is used and kept."""
    with _environment(OFFLINE_ENVIRONMENT), ExitStack() as session:
        import ray

        if not ray.is_initialized():
            report_progress("Starting Ray", 0)
            _connect(address, workers, session)
            report_progress("Starting Ray", 1)
        yield


def cluster_cores() -> int:
    import ray

    return max(int(ray.cluster_resources().get("CPU", 1)), 1)


@retry(
    retry=retry_if_exception_type(RunFailedError),
    stop=stop_after_attempt(START_ATTEMPTS),
    before_sleep=lambda state: LOGGER.warning("%s Trying again.", state.outcome and state.outcome.exception()),
    reraise=True,
)
def _connect(address: str | None, workers: int, session: ExitStack) -> None:
    from ray._private import ray_constants

    ray_constants.ENABLE_RAY_CLUSTER = False  # Ray read its variable already if the caller imported it first.
    session.enter_context(_connection(address, workers))


@contextmanager
def _connection(address: str | None, workers: int) -> Iterator[None]:
    import ray

    short_temp = None if len(tempfile.gettempdir()) <= MAX_TEMP_PATH_CHARACTERS else "/tmp"
    with (
        tempfile.TemporaryDirectory(prefix="gf", dir=short_temp, ignore_cleanup_errors=True) as home,
        # Ray sets a handler of its own, and leaves it in place.
        signal_handled(signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL),
    ):
        try:
            if address is None:
                _start(Path(home), workers)
            else:
                _join(address)
            yield
        finally:
            with signal_handled(signal.SIGINT, signal.SIG_IGN):
                started = _processes_at(home)
                ray.shutdown()
                end_processes(started)
                # Stopped while it was starting, Ray may have launched a process that has now lost its parent.
                end_processes(_processes_at(home))


def _start(home: Path, workers: int) -> None:
    import ray

    # Without this file in its home, Ray's head asks the metadata addresses of three clouds where it is running.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    # Packages installed with `pip --user` must stay importable when HOME changes.
    with _environment({"HOME": str(home), "PYTHONUSERBASE": site.getuserbase()}):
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


def _processes_at(home: str) -> set[psutil.Process]:
    """Those of the embedded Ray. Its workers write a title over their environment, so they are found as children."""
    found = set()
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.pid != os.getpid() and process.environ().get("HOME") == home:
                found |= {process, *process.children(recursive=True)}
    return found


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
