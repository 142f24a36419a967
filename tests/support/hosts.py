"""Two Ray hosts in network namespaces of their own. One cable joins them, and nothing leads anywhere else."""

import os
import secrets
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil

from glucofed_simulations.engine.ray_session import OBJECT_STORE_BYTES, OFFLINE_ENVIRONMENT, end_processes

ADDRESSES = {"head": "10.201.0.1", "other": "10.201.0.2"}
ADDRESS = f"{ADDRESSES['head']}:6379"
IN_EMPTY_HOME = 'mount -t tmpfs scratch "$HOME" && echo {} >"$HOME/ray_bootstrap_config.yaml" && exec "$@"'
# `ray start` joins a head only with this switch. Set as a variable, it would have Ray's agents probe a public address.
RAY_COMMAND = """
import sys, ray._private.ray_constants, ray.scripts.scripts
ray._private.ray_constants.ENABLE_RAY_CLUSTER = "--head" not in sys.argv
ray.scripts.scripts.main()
"""
# By default, the head takes a quarter of a minute to notice that a host has died.
QUICK_HEALTH_CHECKS = {"RAY_health_check_period_ms": "200", "RAY_health_check_initial_delay_ms": "0"}
COUNT_CORES = f"""
import time
from glucofed_simulations.engine.ray_session import cluster_cores, ray_session
with ray_session("{ADDRESS}", 1):
    while cluster_cores() < 2:
        time.sleep(0.1)
"""


def can_make_hosts():
    probe = ["unshare", "--net", "--mount", "ip", "link", "add", "type", "veth"]
    return all(map(shutil.which, ("unshare", "ip"))) and subprocess.run(probe, capture_output=True).returncode == 0


class TwoHosts:
    """On the other host, an empty file system hides `root`. So it sees neither the data, nor `out`, nor the head's
    temporary folder. `root` must have a short path, for Ray's sockets."""

    def __init__(self, root, variables):
        self.root, self.work, self._started = root, root / "work", {}
        self._spaces = {host: f"glucofed-{host}-{secrets.token_hex(4)}" for host in ADDRESSES}
        own = {"HOME": str(root), "TMPDIR": str(root), "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/"}
        self.environment = os.environ | OFFLINE_ENVIRONMENT | QUICK_HEALTH_CHECKS | own | variables
        self.work.mkdir()
        # Without this file, Ray's head asks three clouds where it is running.
        (root / "ray_bootstrap_config.yaml").write_text("{}")

    def start(self):
        for space in self._spaces.values():
            _ip("netns", "add", space)
        head, other = self._spaces.values()
        _ip("-n", head, "link", "add", "cable", "type", "veth", "peer", "name", "cable", "netns", other)
        for host, space in self._spaces.items():
            _ip("-n", space, "address", "add", f"{ADDRESSES[host]}/30", "dev", "cable")
            for link in ("lo", "cable"):
                _ip("-n", space, "link", "set", link, "up")
        self._start_ray("head", [], "--head", "--include-dashboard=false", f"--temp-dir={self.root}/ray")
        self._start_ray("other", ["sh", "-c", IN_EMPTY_HOME, "sh"], f"--address={ADDRESS}")
        deadline = time.monotonic() + 300
        while (count := self.run([sys.executable, "-c", COUNT_CORES])).communicate(timeout=120) and count.returncode:
            assert time.monotonic() < deadline and all(self._started[host].poll() is None for host in ADDRESSES)

    def run(self, command):
        """Start a command on the head."""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        run = subprocess.Popen([*self._entering("head"), *command], cwd=self.work, env=self.environment, **pipes)
        return self._started.setdefault(run.pid, run)

    def root_on(self, host):
        """What that host sees at the path of `root`."""
        return Path(f"/proc/{self._started[host].pid}/root", *self.root.parts[1:])

    def kill(self, host):
        ray = self._started.pop(host)
        if ray.poll() is None:
            end_processes({psutil.Process(ray.pid), *psutil.Process(ray.pid).children(recursive=True)})
        ray.wait()

    def close(self):
        for host in list(self._started):
            self.kill(host)
        for space in self._spaces.values():
            subprocess.run(["ip", "netns", "delete", space], capture_output=True)

    def _entering(self, host):
        return ["ip", "netns", "exec", self._spaces[host]]

    def _start_ray(self, host, before, *options):
        # With its address and resources stated, Ray probes for neither.
        stated = [f"--node-ip-address={ADDRESSES[host]}", "--num-cpus=1", "--num-gpus=0", '--resources={"TPU": 0}']
        ray = [sys.executable, "-c", RAY_COMMAND, "start", "--block", "--disable-usage-stats"]
        command = [*self._entering(host), *before, *ray, *stated, f"--object-store-memory={OBJECT_STORE_BYTES}"]
        with (self.root / f"{host}.log").open("wb") as log:
            self._started[host] = subprocess.Popen(
                [*command, *options], cwd="/", env=self.environment, stdout=log, stderr=log
            )


def _ip(*arguments):
    subprocess.run(["ip", *arguments], check=True)
