"""`mlp` forecasts in NumPy, and learns in torch."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.nn.functional import gelu

from glucofed import load_model
from glucofed.features.inputs import inputs
from glucofed.features.split import split_in_time
from glucofed.models.networks import mlp, training
from glucofed.models.networks.headed import dropped_out


def test_numpy_gives_the_forecasts_of_torch(timelines):
    model, windows = load_model(), split_in_time(timelines[0]).training_data.train
    in_torch = training.predict(training.load_network(model.build, model.parameters), windows, [inputs])
    np.testing.assert_allclose(model.predict_change(windows), in_torch, atol=2e-3)


def test_gelu_is_right_for_any_size_of_input():
    values = np.float32([*np.linspace(-12, 12, 24_001), -1e4, 1e4, -1e30, 1e30])
    np.testing.assert_allclose(mlp.gelu(values), gelu(torch.tensor(values).double()), rtol=2e-7, atol=4e-6)


@pytest.mark.slow
def test_a_forecast_and_a_refresh_need_neither_torch_nor_flower(cohort_folder):
    script = """
import sys, glucofed, glucofed_client.ward.server
timeline, model = glucofed.read_patient(sys.argv[1]), glucofed.load_model()
glucofed.forecast(model, timeline), glucofed.backtest(model, timeline, test_only=True, refresh=True)
print(sorted({"torch", "flwr"} & sys.modules.keys()))
"""
    assert subprocess.check_output([sys.executable, "-c", script, min(cohort_folder.iterdir())], text=True) == "[]\n"


@pytest.mark.parametrize("share", [0.0, 0.1, 0.9])
def test_dropout_drops_its_share_and_keeps_the_mean(share):
    torch.manual_seed(0)
    batch = torch.ones(1000, 200)
    dropped = dropped_out(batch, share)
    assert (dropped == 0).float().mean() == pytest.approx(share, abs=0.005)
    assert dropped.mean() == pytest.approx(1, abs=0.02)
    assert batch.all()
