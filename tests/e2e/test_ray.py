"""Real Ray processes on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
import uuid
from contextlib import suppress

import pandas as pd
import psutil
import pytest

from tests.support.commands import command, glucofed_cli, glucofed_process
from tests.support.deployed import is_alive
from tests.support.runs import QUICK, SMALL_MLP, simulate_in_process

# Each worker takes seconds to start, and these tests need only one.
ONE_WORKER = "ray.workers=1"
# Its worker dies once in the first round, and every time in the second.
DYING = """
import os, pathlib, sys
import glucofed
from glucofed.strategies import FedAvg
from glucofed_simulations import simulate
from glucofed_simulations.engine import pool
data, folder = sys.argv[1], pathlib.Path(sys.argv[2])
pool.MAX_ATTEMPTS = 2

class Dying(FedAvg):
    def client_update(self, client):
        if client.state or not (folder / "deaths").exists():
            with (folder / "deaths").open("a") as deaths:
                deaths.write("2" if client.state else "1")
            os._exit(1)
        client.state = client.weights
        return super().client_update(client)

glucofed.register_strategy(Dying, "dying")
simulate(f"data={data}", f"out={folder / 'run'}", "strategy=dying", *sys.argv[3:])
"""
# Its workers import nothing, and so start at once.
POOL = """
import json, os, pathlib, signal, sys, time
from glucofed_simulations.config import RaySettings
from glucofed_simulations.engine import pool

class BareWorker:
    def __init__(self, folders): pass
    def prepare(self, plugins): pass
    def call(self, job):
        if job == "fatal":
            os._exit(1)
        if job == "endless":
            signal.pause()
        return os.getpid()

def run(*jobs, **options):
    return dict(workers.run(lambda job, worker: (job,), jobs, **options))

def process_ids():
    own = {worker: [number] for number, worker in enumerate(workers.ready_workers(float("inf")))}
    return list(run(placed_jobs=own).values())

pool.RayWorker, pool.MAX_ATTEMPTS = BareWorker, 2
with pool.ray_pool(RaySettings(address=None, workers=2), 1) as workers:
    seen = {"killed": process_ids()}
    for process_id in seen["killed"]:
        os.kill(process_id, signal.SIGKILL)
    seen["after"] = run("plain")
    seen["fatal"] = run("first", "fatal", "last")
    seen["late"] = run("endless", deadline=time.monotonic() + 0.1)
pathlib.Path(sys.argv[1]).write_text(json.dumps(seen, default=vars))
"""


class Marked:
    """An environment by which the processes of one command are recognised, even once orphaned."""

    def __init__(self):
        self.mark = uuid.uuid4().hex
        self.environment = {**os.environ, "GLUCOFED_TEST_MARK": self.mark}
        self.seen = set()

    def alive(self):
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                # Ray's workers write their title over their environment, so they are found through their parent.
                if process.environ().get("GLUCOFED_TEST_MARK") == self.mark:
                    self.seen |= {process, *process.children(recursive=True)}
        return [process for process in self.seen if is_alive(process)]

    def wait_for(self, text, run=None):
        deadline = time.monotonic() + 300
        while time.monotonic() < deadline:
            assert run is None or run.poll() is None, run.stderr.read()
            for process in self.alive():
                with suppress(psutil.Error):
                    if text in " ".join(process.cmdline()):
                        return process
            time.sleep(0.05)
        raise TimeoutError(f"No {text} among {[process.name() for process in self.alive()]}")


@pytest.fixture
def marked():
    processes = Marked()
    yield processes
    for process in processes.alive():
        process.kill()


@pytest.fixture
def endless_run(marked, cohort_folder, tmp_path):
    arguments = command(
        "simulate",
        f"data={cohort_folder}",
        f"out={tmp_path / 'run'}",
        *SMALL_MLP,
        "rounds=5000",
        "patience_rounds=null",
        ONE_WORKER,
    )
    # A shell's background job, which this test run may be, would hand down an ignored SIGINT.
    return subprocess.Popen(
        arguments,
        env=marked.environment,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def await_training(run, out):
    deadline = time.monotonic() + 300
    while not (out / "in-progress" / "checkpoints" / "mlp").exists():
        assert run.poll() is None, run.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.05)


def forecasts(run):
    return pd.read_parquet(run / "predictions.parquet")


@pytest.mark.usefixtures("undrawn_charts")
def test_embedded_ray_gives_the_in_process_result(cohort_folder, tmp_path, marked):
    settings = (f"data={cohort_folder}", *SMALL_MLP, *QUICK)
    result = glucofed_process("simulate", *settings, f"out={tmp_path / 'ray'}", "ray.workers=2", env=marked.environment)
    assert result.returncode == 0, result.stderr
    assert result.stdout.startswith("On synthetic data") and "Training mlp: 3/3" in result.stderr
    assert "Warning" not in result.stderr and not marked.alive()
    simulate_in_process(*settings, f"out={tmp_path / 'here'}")
    pd.testing.assert_frame_equal(forecasts(tmp_path / "ray"), forecasts(tmp_path / "here"), check_exact=True)


def test_a_cluster_that_is_not_there_is_a_clear_error(cohort_folder, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    result = glucofed_cli(
        "simulate", f"data={cohort_folder}", f"out={tmp_path}", "model=arx", f"ray.address=127.0.0.1:{port}"
    )
    assert result.returncode == 2 and "Cannot join a Ray cluster" in result.stderr


@pytest.mark.parametrize("moment", [pytest.param("gcs_server", marks=pytest.mark.long), "raylet/raylet", "training"])
def test_ctrl_c_leaves_no_process_behind(endless_run, marked, moment, tmp_path):
    if moment == "training":
        await_training(endless_run, tmp_path / "run")
        marked.wait_for("raylet/raylet", endless_run)
    else:
        marked.wait_for(moment, endless_run)
    os.killpg(endless_run.pid, signal.SIGINT)
    errors = endless_run.communicate(timeout=60)[1]
    assert endless_run.returncode == 130 and "Traceback" not in errors
    assert not marked.alive()


@pytest.mark.long
def test_ray_is_started_again_when_a_busy_machine_makes_it_give_up(cohort_folder, tmp_path, marked):
    arguments = command("simulate", f"data={cohort_folder}", f"out={tmp_path}", "model=persistence", ONE_WORKER)
    with subprocess.Popen(arguments, env=marked.environment, stderr=subprocess.PIPE, text=True) as run:
        marked.wait_for("raylet/raylet", run).kill()
        errors = run.communicate(timeout=300)[1]
    assert run.returncode == 0 and "Traceback" not in errors, errors
    assert "Ray did not start" in errors and not marked.alive()


@pytest.mark.long
def test_a_lost_worker_is_replaced_until_it_has_been_lost_too_often_over_one_site(marked, cohort_folder, tmp_path):
    (script := tmp_path / "dying.py").write_text(DYING)
    arguments = [sys.executable, script, cohort_folder, tmp_path, *SMALL_MLP, "local_steps=1", ONE_WORKER]
    environment = marked.environment | {"TMPDIR": str(tmp_path)}
    result = subprocess.run(arguments, env=environment, capture_output=True, text=True, timeout=600)
    assert "RunFailedError: A Ray worker was lost 2 times" in result.stderr
    assert (tmp_path / "deaths").read_text() == "122"
    assert not marked.alive() and not list(tmp_path.glob("glucofed-*"))


@pytest.fixture(scope="module")
def pool_results(tmp_path_factory):
    file = tmp_path_factory.mktemp("pool") / "seen.json"
    result = subprocess.run([sys.executable, "-c", POOL, file], capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    return json.loads(file.read_text())


def test_idle_workers_that_were_lost_together_do_not_use_up_a_jobs_attempts(pool_results):
    assert len(set(pool_results["killed"])) == 2
    assert isinstance(pool_results["after"]["plain"], int)


def test_a_job_that_kills_each_worker_is_given_up_while_the_others_are_done(pool_results):
    results = pool_results["fatal"]
    assert results["fatal"]["attempts"] == 2 and all(isinstance(results[job], int) for job in ("first", "last"))


def test_the_pool_waits_for_no_job_beyond_the_deadline(pool_results):
    assert pool_results["late"] == {}
