"""`mlp` forecasts in NumPy, and has its gradients written out. Both are held to a plain network and autograd."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn.functional import gelu

from benchmarks.plain_mlp import PlainMlp
from glucofed import load_model
from glucofed.features.split import split_in_time
from glucofed.models.nn import mlp_outputs, training
from glucofed.models.nn.losses import CHANGE_SCALE_MG_DL, Criterion
from glucofed.models.nn.mlp_inputs import inputs
from glucofed.models.nn.perceptrons import dropped_out


@pytest.fixture(scope="module")
def windows(timelines):
    return split_in_time(timelines[0]).training_data.train.select(slice(300))


@pytest.fixture(scope="module")
def model():
    """Without dropout, and with two spreads beyond their bounds."""
    starter = load_model()
    bias = starter.parameters["last_bias"].copy()
    bias[..., -2:] = [-9, 9]
    plain = replace(starter, settings=starter.settings.model_copy(update={"input_dropout": 0.0}))
    return plain.with_parameters(starter.parameters | {"last_bias": bias})


@pytest.mark.parametrize("loss", ["mse", "mae", "huber", "gmse"])
def test_the_gradients_are_those_of_the_loss(loss, model, windows):
    network, rows = training.load_network(model.build, model.parameters), torch.tensor(windows.feature(inputs))
    actual = torch.tensor(windows.actual_mg_dl)
    actual[::7] = torch.nan
    target = (actual - torch.tensor(windows.now_mg_dl[:, None]).float()) / CHANGE_SCALE_MG_DL
    network.criterion = Criterion(loss, actual)

    plain = PlainMlp({name: model.parameters[name] for name, _ in network.named_parameters()}, network.criterion)
    expected = torch.autograd.grad(plain.loss(rows, target), list(plain.parameters()))
    torch.testing.assert_close(network.gradients([rows], target), list(expected), rtol=1e-4, atol=1e-6)


def test_numpy_gives_the_outputs_of_torch(model, windows):
    with torch.no_grad():
        change, log_spreads, hidden = PlainMlp(model.parameters, None)(torch.tensor(windows.feature(inputs)))
    found = mlp_outputs.outputs(model.parameters, windows.feature(inputs), hidden_units=5)
    np.testing.assert_allclose(found.change, change.mean(0), atol=2e-5)
    np.testing.assert_allclose(found.spreads.reshape(300, -1), log_spreads.mean(0).exp(), rtol=2e-5)
    np.testing.assert_allclose(found.hidden, hidden[..., :5].swapaxes(0, 1), atol=2e-5)


def test_gelu_is_right_for_any_size_of_input():
    values = np.float32([*np.linspace(-12, 12, 24_001), -1e4, 1e4, -1e30, 1e30])
    np.testing.assert_allclose(mlp_outputs.gelu(values), gelu(torch.tensor(values).double()), rtol=1e-7, atol=4e-6)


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
