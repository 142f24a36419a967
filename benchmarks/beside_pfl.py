"""One patient's round of `mlp`, here and in pfl-research, with the same network, loss, optimiser and batch size."""

import os
import statistics
import timeit
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any

import numpy as np

from glucofed.features.inputs import inputs
from glucofed.features.windows import Windows, all_windows
from glucofed.models.horizons import TYPICAL_CHANGE_MG_DL
from glucofed.models.networks.mlp import Mlp
from glucofed.models.storage import load_model
from glucofed.utils.terminal import print_table
from glucofed_simulations.synthetic import generate_cohort

TURNS = 100


def time_beside_pfl() -> None:
    if not find_spec("pfl"):
        print("Skipped the comparison with pfl-research, which needs `pip install pfl==0.6.0`.")
        return
    import torch

    torch.set_num_threads(1)
    model, windows = load_model(), all_windows(generate_cohort(1, 14, seed=0)[0])
    assert isinstance(model, Mlp)
    rounds: dict[str, Callable[[], object]] = {
        "glucofed": partial(model.train_round, windows, 0, 1.0),
        "pfl-research": _round_in_pfl(model, windows),
    }
    turns = [[timeit.timeit(each, number=1) for each in rounds.values()] for _ in range(TURNS)]
    medians_ms = [1000 * statistics.median(seconds) for seconds in zip(*turns, strict=True)]
    print_table(["One round, median", "ms"], [[name, f"{ms:.1f}"] for name, ms in zip(rounds, medians_ms, strict=True)])


def _round_in_pfl(model: Mlp, windows: Windows) -> Callable[[], object]:
    """Its batches are drawn beforehand, and it keeps no signs. Both spare it work."""
    import torch

    from glucofed.models.networks.losses import Criterion
    from glucofed.models.networks.training import load_network

    os.environ["PFL_PYTORCH_DEVICE"] = "cpu"
    settings, batch_size = model.settings, model.windows_per_step()
    network: Any = load_network(model.build, model.parameters)
    # pfl calls these two, and passes the inputs as one tensor.
    network.criterion, own_loss = Criterion("mse", torch.empty(0)), network.loss
    network.loss, network.metrics = lambda rows, target, **_: own_loss([rows], target), lambda *_, **__: {}
    optimizer = partial(torch.optim.AdamW, weight_decay=settings.weight_decay, fused=True)
    held = import_module("pfl.model.pytorch").PyTorchModel(network, optimizer, torch.optim.SGD(network.parameters()))
    rows = np.random.default_rng(0).integers(len(windows), size=settings.local_steps * batch_size)
    arrays = (windows.feature(inputs), windows.actual_change_mg_dl() / TYPICAL_CHANGE_MG_DL)
    dataset = import_module("pfl.data.dataset").Dataset([torch.tensor(each[rows]).float() for each in arrays])
    training = import_module("pfl.hyperparam").NNTrainHyperParams(
        local_num_epochs=1, local_learning_rate=settings.learning_rate, local_batch_size=batch_size
    )
    algorithm, start = import_module("pfl.algorithm").FederatedAveraging(), held.get_parameters()

    def one_round() -> object:
        held.set_parameters(start)
        return algorithm.train_one_user(start, held, dataset, SimpleNamespace(model_train_params=training))

    return one_round
