"""examples/ and the tutorial, run as a notebook would run them, on one real Ray."""

import re
import subprocess
import sys

import pytest

from tests.support.paths import ROOT
from tests.support.records import write

EXAMPLES = sorted(ROOT.glob("examples/*.py"))
TUTORIAL = "".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.S))
# No worker can import these classes: the model's are in `__main__`, and the strategy's in a module without a file.
NOTEBOOK = """
import sys
from pathlib import Path
from types import ModuleType
from glucofed_simulations.engine.ray_session import ray_session

with ray_session(None, 1):
    for cell in map(Path, sys.argv[1:]):
        print("\\0", cell.stem, sep="")
        module = sys.modules.setdefault("beside" if cell.stem == "strategy" else "__main__", ModuleType("beside"))
        exec(cell.read_text().replace('__name__ == "__main__"', "True"), vars(module))
"""


@pytest.fixture(scope="module")
def home(cohort_folder, tmp_path_factory):
    folder = tmp_path_factory.mktemp("notebook")
    (folder / "demo").mkdir()
    (folder / "demo" / "synthetic-cohort").symlink_to(cohort_folder)
    return folder


@pytest.fixture(scope="module")
def printed(home):
    arguments = [sys.executable, "-c", NOTEBOOK, write(home / "tutorial.py", TUTORIAL), *EXAMPLES]
    result = subprocess.run(arguments, cwd=home, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stderr
    return dict(part.split("\n", 1) for part in result.stdout.split("\0")[1:])


def figures(text):
    return {name: float(figure) for name, figure in re.findall(r"^(.+): ([\d.]+) mg/dL", text, re.M)}


def test_the_tutorial_ends_with_a_model_and_two_plots(printed, home):
    assert "Left out: {}" in printed["tutorial"] and (home / "run" / "report.html").exists()
    assert all((home / name).stat().st_size > 10_000 for name in ("errors.png", "forecast.png"))


def test_the_registered_model_learns_on_ray(printed):
    rmse = figures(printed["model"])
    assert rmse["personal glu"] < 0.8 * rmse["local persistence"]


def test_the_registered_strategies_each_give_a_model_of_their_own(printed):
    rmse = figures(printed["strategy"])
    assert [*rmse] == ["fedavg", "sparse", "krum"] and len({*rmse.values()}) > 1


def test_the_reader_the_callback_and_the_sweep(printed):
    assert "2024-03-02 08:30:00" in printed["reader"] and "dropped row 5" in printed["reader"]
    assert [*figures(printed["callback"])] == [f"Round {number}" for number in (1, 2, 3, 4)]
    assert re.search(r"^gmse( +[\d.]+){4}\nmse( +[\d.]+){4}$", printed["sweep"], re.M)
