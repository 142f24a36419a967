"""Studies on real Ray processes on loopback, with the model of one's own that the docs show."""

import json
import os
import re
import shlex
import subprocess
import sys
import time

import pytest

from tests.support.commands import command, glucofed_process
from tests.support.paths import ROOT
from tests.support.records import write

PAGE = (ROOT / "docs" / "own-model.md").read_text()
CODE, ENTRY, SHELL = (re.search(rf"```{kind}\n(.*?)```", PAGE, re.S)[1] for kind in ("python", "yaml", "sh"))
# Each node has one core, so two workers at a time are one on each.
TWO_NODES = """
import sys, time
from glucofed_simulations.engine.ray_session import OBJECT_STORE_BYTES, ray_session
with ray_session(None, 1):
    import ray
    from ray._private.node import Node
    from ray._private.parameter import RayParams
    address = ray.get_runtime_context().gcs_address
    resources = {"num_cpus": 1, "num_gpus": 0, "resources": {"TPU": 0}, "object_store_memory": OBJECT_STORE_BYTES}
    ports = {"dashboard_agent_listen_port": 0, "min_worker_port": 0, "max_worker_port": 0}
    node = Node(RayParams(gcs_address=address, node_ip_address="127.0.0.1", **resources, **ports), head=False)
    while len(ray.nodes()) < 2:
        time.sleep(0.1)
    print(address, flush=True)
    sys.stdin.read()
    node.kill_all_processes(check_alive=False, wait=True)
"""


@pytest.fixture(scope="module")
def home(cohort_folder, tmp_path_factory):
    folder = tmp_path_factory.mktemp("researcher")
    write(folder / "mine" / "tiny.py", CODE)
    write(folder / "mine" / "tiny.yaml", ENTRY)
    (folder / "cohort").symlink_to(cohort_folder)
    return folder


def as_documented(home):
    export, study = map(shlex.split, SHELL.splitlines())
    return [*study[1:], "rounds=4", "local_steps=16"], {"cwd": home, "env": os.environ | dict([export[1].split("=")])}


@pytest.fixture(scope="module")
def embedded(home):
    arguments, options = as_documented(home)
    result = glucofed_process(*arguments, **options)
    assert result.returncode == 0, result.stderr
    assert "Personal tiny" in result.stdout and re.search(r"about \d+ s left", result.stderr)
    return json.loads((home / "study" / "results.json").read_text())


def test_the_documented_model_is_short_and_learns(embedded):
    assert len((CODE + ENTRY).splitlines()) < 40
    rmse = {(s["model"], s["variant"]): s["rmse"] for s in embedded["scores"] if s["horizon_min"] == 30}
    assert rmse["tiny", "personal"] < rmse["tiny", "global"] < 0.8 * rmse["persistence", "local"]


def test_a_cluster_of_two_nodes_gives_the_embedded_result(home, embedded):
    arguments, options = as_documented(home)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", TWO_NODES], **pipes, **options) as cluster:
        address = next(line.strip() for line in cluster.stdout if line.startswith("127.0.0.1:"))
        workers = set()
        with subprocess.Popen(command(*arguments, "out=cluster", f"ray.address={address}"), **options) as run:
            while run.poll() is None:
                workers |= {path.name for path in home.glob("cluster/in-progress/sites/*/worker-*")}
                time.sleep(0.1)
    assert run.returncode == 0 and len(workers) == 2
    assert json.loads((home / "cluster" / "results.json").read_text()) == embedded


@pytest.mark.parametrize(("file", "cause"), [("arx.py", "has a model 'arx' already"), ("tiny.yaml", "Cannot read")])
def test_a_mistake_in_the_folder_is_named(tmp_path, file, cause):
    write(tmp_path / "mine" / file, "name: [")
    result = glucofed_process("simulate", "synthetic.patients=2", "out=run", **as_documented(tmp_path)[1])
    assert result.returncode == 2 and cause in result.stderr and "Traceback" not in result.stderr
