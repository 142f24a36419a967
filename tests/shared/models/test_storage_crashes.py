"""A process that is killed at each point of saving a model."""

import signal
import subprocess
import sys
from itertools import count

import pytest

from glucofed import load_model, save_model
from tests.support.models import untrained

SAVE_AND_DIE = """
import os, signal, sys
from glucofed import load_model, save_model
folder, calls = sys.argv[1], iter(range(int(sys.argv[2]), -1, -1))
model = load_model(folder)

def fatal(call):
    return lambda *arguments, **options: call(*arguments, **options) if next(calls) else os.kill(os.getpid(), 9)

os.replace, os.unlink = fatal(os.replace), fatal(os.unlink)
save_model(model.with_parameters({"coefficients": model.parameters["coefficients"] + 1}), folder, overwrite=True)
"""


@pytest.mark.slow
def test_a_kill_leaves_the_old_model_or_the_new_one(tmp_path):
    found = []
    for calls in count():
        save_model(untrained("arx", "model.monotone=false"), tmp_path, overwrite=True)
        assert len(list(tmp_path.iterdir())) == 2
        code = subprocess.run([sys.executable, "-c", SAVE_AND_DIE, tmp_path, str(calls)]).returncode
        if code == 0:
            break
        assert code == -signal.SIGKILL
        found.append(load_model(tmp_path).parameters["coefficients"].mean())
    assert found == sorted(found) and set(found) == {0, 1}
