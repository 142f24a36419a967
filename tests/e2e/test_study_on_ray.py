"""Real Ray processes, on loopback and on two hosts. The studies use the model of one's own that the docs show."""

import json
import os
import re
import shlex
import shutil
import tempfile
import time
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

from tests.support.commands import command, glucofed_process
from tests.support.hosts import ADDRESS, ADDRESSES, TwoHosts, can_make_hosts
from tests.support.paths import ROOT
from tests.support.permissions import mode, open_to_others
from tests.support.records import write
from tests.support.runs import NO_EXTRAS, SMALL_MLP, simulate_in_process

PAGE = (ROOT / "docs" / "extending.md").read_text()
CODE, ENTRY, SHELL = (re.search(rf"```{kind}\n(.*?)```", PAGE, re.S)[1] for kind in ("python", "yaml", "sh"))
RUN = (*SMALL_MLP, "strategy=ditto", "privacy=secure", "sites=2", "rounds=15", "local_steps=2", "patience_rounds=null")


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
    result = glucofed_process(*arguments, "ray.workers=1", **options)
    assert result.returncode == 0, result.stderr
    assert "Personal tiny" in result.stdout and re.search(r": (\d+)/\1\n", result.stderr)
    return json.loads((home / "study" / "results.json").read_text())


def test_a_study_leaves_nothing_open_to_other_users(home, embedded):
    assert mode(home / "study") == 0o700 and not open_to_others(home / "study")


def test_the_documented_model_is_short_and_learns(embedded):
    assert len((CODE + ENTRY).splitlines()) < 40
    rmse = {(s["model"], s["variant"]): s["rmse"] for s in embedded["scores"] if s["horizon_min"] == 30}
    assert rmse["tiny", "personal"] < rmse["tiny", "global"] < 0.8 * rmse["persistence", "local"]


@pytest.fixture(scope="module")
def hosts(home, cohort_folder):
    if not can_make_hosts():
        pytest.skip("needs iproute2 and network namespaces")
    with (
        tempfile.TemporaryDirectory(prefix="gf", dir="/tmp") as root,
        closing(TwoHosts(Path(root), {"GLUCOFED_MODELS": str(home / "mine")})) as hosts,
    ):
        shutil.copytree(cohort_folder, hosts.work / "cohort")
        hosts.start()
        assert not (hosts.root_on("other") / "work").exists()
        yield hosts


def copies_on(hosts, host):
    return list(hosts.root_on(host).glob("glucofed-*/worker-*"))


@pytest.mark.long
def test_two_hosts_without_a_shared_folder_give_the_embedded_study(home, embedded, hosts):
    run, used = hosts.run(command(*as_documented(home)[0], f"ray.address={ADDRESS}")), set()
    while run.poll() is None:
        used |= {host for host in ADDRESSES if copies_on(hosts, host)}
        time.sleep(0.1)
    assert run.returncode == 0, run.stderr.read()
    assert json.loads((hosts.work / "study" / "results.json").read_text()) == embedded
    assert used == {*ADDRESSES} and not any(copies_on(hosts, host) for host in ADDRESSES)


@pytest.mark.usefixtures("undrawn_charts")
@pytest.mark.long
def test_a_host_that_dies_costs_a_retry_and_changes_no_forecast(hosts, tmp_path):
    """The sites have keys, used nonces and personal weights, which all have to reach the surviving host."""
    run = hosts.run(command("simulate", "data=cohort", "out=run", *RUN, *NO_EXTRAS, f"ray.address={ADDRESS}"))
    while not list(hosts.root_on("other").glob("glucofed-*/worker-*/*/runs/*/patients/*/strategy/mlp/[2-9]*")):
        assert run.poll() is None, run.stderr.read()
        time.sleep(0.02)
    hosts.kill("other")
    errors = run.communicate(timeout=600)[1]
    assert run.returncode == 0 and "A Ray worker was lost, so its work is done again" in errors, errors
    simulate_in_process(f"data={hosts.work / 'cohort'}", f"out={tmp_path}", *RUN, *NO_EXTRAS)
    on_cluster, in_process = (pd.read_parquet(each / "predictions.parquet") for each in (hosts.work / "run", tmp_path))
    pd.testing.assert_frame_equal(on_cluster, in_process, check_exact=True)
    assert not copies_on(hosts, "head")
