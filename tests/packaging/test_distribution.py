"""The product as it is installed, away from the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv

import psutil
import pytest

from tests.support.paths import ROOT

# Whatever the product tried, in this namespace it could reach nothing but its own loopback.
ISOLATED = ["unshare", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
LOOPBACK = {"127.0.0.1", "::1", "::ffff:127.0.0.1"}

pytestmark = pytest.mark.slow


def run(*arguments, **options):
    result = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, timeout=900, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def install(requirement, folder):
    """A new environment that borrows the dependencies of this one, but not its link to the checkout."""
    venv.create(folder)
    packages = next(folder.glob("lib/python*/site-packages"))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    options = ("--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed")
    run(folder / "bin" / "python", "-m", "pip", "install", *options, requirement)
    return packages


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    copy = tmp_path_factory.mktemp("source") / "glucofed"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "runs", "build", "__pycache__", "*.egg-info"))
    return copy


@pytest.fixture(scope="module")
def from_wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, source)
    return folder / "env" / "bin" / "glucofed", install(next(folder.glob("*.whl")), folder / "env")


@pytest.mark.long
def test_a_git_url_installs_the_same_files_as_the_wheel(source, from_wheel, tmp_path):
    def files(packages):
        found = (path for path in packages.glob("glucofed*/**/*.*") if path.suffix in (".py", ".yaml", ".html", ".css"))
        return {str(path.relative_to(packages)): path.read_bytes() for path in found}

    run("git", "init", "--quiet", cwd=source)
    run("git", "add", "--all", cwd=source)
    run("git", "-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "--message=test", cwd=source)
    installed = files(install(f"git+{source.as_uri()}", tmp_path / "env"))
    assert installed == files(from_wheel[1])
    assert {"glucofed_conf/preset/for_model/fast_mlp.yaml", "glucofed/reports/templates/run.html"} <= installed.keys()
    assert "demo" in run(tmp_path / "env" / "bin" / "glucofed", "--help", cwd=tmp_path)


def test_the_wheel_forecasts_with_its_own_starter_model(from_wheel, cohort_folder, tmp_path):
    assert "starter model" in run(from_wheel[0], "forecast", cohort_folder / "synthetic-01.csv", cwd=tmp_path)
    assert (from_wheel[1] / "glucofed" / "starter" / "MODEL_CARD.md").exists()


def test_the_wheel_knows_whom_its_starter_model_has_learnt_from(from_wheel):
    file = "glucofed/starter/trained-on.safetensors"
    assert (from_wheel[1] / file).read_bytes() == (ROOT / "shared" / file).read_bytes()


def test_the_wheel_has_every_template(from_wheel):
    templates = [
        *ROOT.glob("shared/glucofed/reports/templates/*"),
        *ROOT.glob("client/glucofed_client/ward/pages/templates/*"),
    ]
    assert len(templates) > 10
    assert all(from_wheel[1].joinpath(*file.relative_to(ROOT).parts[1:]).exists() for file in templates)


def can_trace():
    tools = all(map(shutil.which, ("strace", "unshare", "ip")))
    return tools and subprocess.run([*ISOLATED, "strace", "-qq", "true"], capture_output=True).returncode == 0


@pytest.fixture(
    scope="module", params=[[], pytest.param(["--deployed"], marks=pytest.mark.long)], ids=["simulated", "deployed"]
)
def demo_folder(from_wheel, tmp_path_factory, request):
    """Where the installed demo ran with a bare environment, its network calls traced if this machine allows."""
    folder = tmp_path_factory.mktemp("elsewhere")
    tracer = [*ISOLATED, "strace", "-f", "--seccomp-bpf", "-qq", "-e", "trace=connect,sendto,bind", "-o", "calls.txt"]
    environment = {"PATH": os.environ["PATH"], "HOME": str(folder), "TMPDIR": str(folder / "tmp")}
    (folder / "tmp").mkdir()
    run(*(tracer if can_trace() else []), from_wheel[0], "demo", *request.param, cwd=folder, env=environment)
    return folder


def test_the_installed_demo_runs_and_is_labelled_synthetic(demo_folder):
    metrics = json.loads((demo_folder / "runs" / "demo" / "metrics.json").read_text())
    assert (metrics["model"], metrics["synthetic"]) == ("mlp", True) and metrics["patients"] >= 8
    assert "Synthetic data" in (demo_folder / "runs" / "demo" / "report.html").read_text()
    assert not (demo_folder / "ray_bootstrap_config.yaml").exists()


def test_the_demo_leaves_no_process_and_no_key_behind(demo_folder):
    homes = [process.info["environ"].get("HOME") for process in psutil.process_iter(["environ"], ad_value={})]
    assert str(demo_folder) not in homes
    assert not list(demo_folder.rglob("*.key")) and not (demo_folder / ".flwr").exists()


def test_the_demo_connects_to_and_listens_on_loopback_alone(demo_folder):
    if not (demo_folder / "calls.txt").exists():
        pytest.skip("needs strace, iproute2 and network namespaces")
    calls = (demo_folder / "calls.txt").read_text()
    addresses = set(re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', calls))
    assert addresses and addresses <= LOOPBACK
    assert "htons(53)" not in calls
