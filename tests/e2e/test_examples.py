"""The examples whose code has to reach Ray's workers, run as a notebook would run them. tests/manual has the rest."""

import re
import subprocess
import sys

import pytest

from tests.support.paths import ROOT

ON_RAY = ("model", "strategy")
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
def printed(tmp_path_factory):
    arguments = [sys.executable, "-c", NOTEBOOK, *(ROOT / "examples" / f"{name}.py" for name in ON_RAY)]
    home = tmp_path_factory.mktemp("notebook")
    result = subprocess.run(arguments, cwd=home, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stderr
    return dict(part.split("\n", 1) for part in result.stdout.split("\0")[1:])


def figures(text):
    return {name: float(figure) for name, figure in re.findall(r"^(.+): ([\d.]+) mg/dL", text, re.M)}


def test_the_registered_model_learns_on_ray(printed):
    rmse = figures(printed["model"])
    assert rmse["personal glu"] < 0.8 * rmse["local persistence"]


def test_the_registered_strategies_each_give_a_model_of_their_own(printed):
    rmse = figures(printed["strategy"])
    assert [*rmse] == ["fedavg", "sparse", "krum"] and len({*rmse.values()}) > 1
