"""Classes that a notebook defines have to reach Ray's workers, which cannot import them."""

import subprocess
import sys

from tests.support.paths import ROOT
from tests.support.runs import NO_EXTRAS

# The model's classes are in `__main__`, and the strategy's in a module without a file.
NOTEBOOK = """
import sys
from pathlib import Path
from types import ModuleType
from glucofed_simulations import simulate

examples = Path(sys.argv[1])
sys.modules["beside"] = ModuleType("beside")
for name, module in (("model", sys.modules[__name__]), ("strategy", sys.modules["beside"])):
    exec((examples / f"{name}.py").read_text().replace('__name__ == "__main__"', "False"), vars(module))
glucofed.register_model(Glu)
glucofed.register_strategy(sys.modules["beside"].TopK, "sparse")
print([score["model"] for score in simulate("model=glu", "strategy=sparse", *sys.argv[2:])["scores"]])
"""


def test_a_notebooks_model_and_strategy_run_on_ray(cohort_folder, tmp_path):
    settings = (f"data={cohort_folder}", f"out={tmp_path}", "rounds=2", "tune_steps=2", "ray.workers=1", *NO_EXTRAS)
    arguments = [sys.executable, "-c", NOTEBOOK, ROOT / "examples", *settings]
    result = subprocess.run(arguments, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0 and "'glu'" in result.stdout, result.stderr
    assert "name: sparse" in (tmp_path / "config.yaml").read_text()
