import numpy as np
from torch import nn

from glucofed.features import glucose_history, time_of_day
from glucofed.models import KNOT_COUNT, KnotNetwork, NetworkForecaster


def inputs(timeline, origin_s):
    return np.column_stack([glucose_history(timeline, origin_s), time_of_day(timeline, origin_s)])


class Layers(KnotNetwork):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(31, 32), nn.Tanh(), nn.Linear(32, KNOT_COUNT))

    def knots(self, inputs):
        return self.layers(inputs)


class Tiny(NetworkForecaster):
    name = "tiny"

    def features(self):
        return (inputs,)

    def build(self):
        return Layers()
