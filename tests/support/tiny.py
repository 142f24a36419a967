"""A network of two weights, whose training can be worked out by hand."""

import numpy as np
import torch
from torch import nn

from glucofed.features import time_of_day
from glucofed.models import KNOT_COUNT, KnotNetwork, NetworkForecaster, NetworkSettings

SETTINGS = {
    "batch_size": 1,
    "momentum": 0,
    "weight_decay": 0,
    "learning_rate": 0.5,
    "local_steps": 2,
    "optimizer": "sgd",
    "tune_learning_rate": 0.5,
    "tune_steps": 0,
    "tune_share": 1,
    "alone_steps": 1,
}


class Bowl(KnotNetwork):
    """Its loss is half the squared distance of its weights from `centre`, whatever the data."""

    def __init__(self, centre):
        super().__init__()
        self.base, self.head, self.centre = nn.Linear(1, 1, bias=False), nn.Linear(1, 1, bias=False), centre

    def knots(self, inputs):
        return torch.zeros(len(inputs), KNOT_COUNT)

    def loss(self, inputs, target):
        return sum((weight - self.centre).square().sum() for weight in self.parameters()) / 2


def weights(base, head):
    return {"base.weight": np.full((1, 1), base, np.float32), "head.weight": np.full((1, 1), head, np.float32)}


def pair(arrays):
    return tuple(arrays[name].item() if name in arrays else None for name in ("base.weight", "head.weight"))


def bowl(centre, start=(0, 0), **settings):
    class Tiny(NetworkForecaster):
        name = "tiny"

        def features(self):
            return (time_of_day,)

        def build(self):
            return Bowl(centre)

    return Tiny(NetworkSettings(**SETTINGS | settings), weights(*start))
