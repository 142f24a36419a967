"""`model.loss`, `model.optimizer` and `device`."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from glucofed import GlucofedError, load_model, save_model
from glucofed.features.split import split_in_time
from glucofed.features.windows import HORIZONS_MIN
from glucofed.models.networks.device import find_device
from glucofed.models.networks.losses import CHANGE_SCALE_MG_DL, Criterion
from glucofed_simulations.config import SimulationConfig
from tests.support.models import untrained
from tests.support.tiny import bowl, pair


@pytest.fixture(scope="module")
def data(timelines):
    return split_in_time(timelines[0]).training_data


def loss_of(name, actual_mg_dl, forecast_mg_dl):
    """At 30 minutes, as a multiple of the squared error."""
    error = (actual_mg_dl - forecast_mg_dl) / CHANGE_SCALE_MG_DL[None, 5:6]
    return (Criterion(name, torch.full((1, 36), float(actual_mg_dl)))(error, slice(5, 6)) / error**2).item()


@pytest.mark.parametrize(
    ("actual", "forecast", "penalty"),
    [(120, 200, 1), (50, 40, 1), (300, 350, 1), (50, 70, 2.5), (300, 250, 2), (70, 75, 1.375), (205, 195, 1.25)],
)
def test_the_glucose_weighted_error_penalises_a_missed_low_or_high(actual, forecast, penalty):
    assert loss_of("gmse", actual, forecast) == pytest.approx(penalty, rel=1e-5)


def test_the_other_losses():
    error = torch.tensor([[0.5, -3.0]])
    found = {name: Criterion(name, error)(error).tolist() for name in ("mse", "mae", "huber")}
    assert found == {"mse": [[0.25, 9]], "mae": [[0.5, 3]], "huber": [[0.25, 5]]}


@pytest.mark.parametrize("name", ["mlp", "lstm", "munoz"])
def test_the_loss_reaches_the_training(name, data):
    trained = [untrained(name, f"model.loss={loss}").train_round(data.train, 0, 1) for loss in ("mse", "mae", "gmse")]
    assert len({each.predict(data.validation).tobytes() for each in trained}) == 3


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"optimizer": "sgd"}, 4.5),
        ({"optimizer": "sgd", "weight_decay": 1}, 4),
        # Adam's first step is the learning rate. Its decay enters the gradient, and that of AdamW does not.
        ({"optimizer": "adam", "weight_decay": 1}, 1.5),
        ({"optimizer": "adamw", "weight_decay": 1}, 1),
    ],
)
def test_one_step_of_each_optimizer(settings, expected, data):
    trained = bowl(8, (1, 1), local_steps=1, **settings).train_round(data.train, 0, 1)
    assert pair(trained.parameters) == pytest.approx((expected, expected))


def test_a_choice_is_stored(tmp_path):
    save_model(untrained("lstm", "model.loss=gmse"), tmp_path)
    assert load_model(tmp_path).settings.loss == "gmse"


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["model.loss=rmse"], "'mse', 'mae', 'huber' or 'gmse'"),
        (["model=meijner", "model.loss=mae"], "has a loss of its own"),
        (["device=tpu"], "'cpu', 'cuda' or 'auto'"),
    ],
)
def test_a_wrong_choice_is_named(overrides, cause):
    with pytest.raises(GlucofedError, match=cause):
        SimulationConfig.compose(["data=d", "out=o", *overrides])


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
def test_without_a_gpu_auto_is_the_cpu_and_cuda_is_refused_before_any_work():
    assert find_device("auto") == "cpu"
    with pytest.raises(GlucofedError, match="finds no GPU"):
        SimulationConfig.compose(["data=d", "out=o", "device=cuda"])


class OneDevice(TorchDispatchMode):
    """A GPU refuses an operation on tensors of two devices, except for a copy, a scalar or an index."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor) and each.dim()]
        assert len({each.device for each in tensors}) < 2 or function.__name__ in ("copy_.default", "index.Tensor")
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("name", ["mlp", "seq2seq", "tcn", "aiello", "meijner", "munoz", "floris_ffnn", "biswas_mlp"])
def test_a_networks_loss_stays_on_the_device_of_its_weights(name, data):
    """torch's `meta` device, which computes only shapes, stands in for a GPU."""
    model, windows = untrained(name), data.train.select(slice(6))
    network, target = model.build().to("meta"), torch.zeros(6, len(HORIZONS_MIN), device="meta")
    network.criterion = Criterion("gmse", target)
    with OneDevice():
        inputs = [torch.from_numpy(windows.feature(feature)).to("meta") for feature in model.features()]
        network.loss(inputs, target).backward()
    assert all(weight.grad.is_meta for weight in network.parameters())
