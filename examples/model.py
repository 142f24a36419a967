"""A network of your own: checked, registered, and federated on generated patients."""

import numpy as np
from torch import nn

import glucofed
from glucofed.features import glucose_history, insulin_carb_history
from glucofed.models import KNOT_COUNT, KnotNetwork, NetworkForecaster
from glucofed_simulations import simulate


def inputs(timeline, origin_s):
    """A row of 27 + 30 numbers for each origin, from the records up to that origin."""
    return np.column_stack([glucose_history(timeline, origin_s), insulin_carb_history(timeline, origin_s)])


class Gated(KnotNetwork):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(57, 64), nn.GLU(), nn.Linear(32, KNOT_COUNT))

    def knots(self, inputs):
        return self.layers(inputs)


class Glu(NetworkForecaster):
    name = "glu"

    def features(self):
        return (inputs,)

    def build(self):
        return Gated()


if __name__ == "__main__":
    glucofed.register_model(Glu, learning_rate=0.02)
    glucofed.check_model(Glu)
    cohort = ("synthetic.patients=3", "synthetic.days=7")
    metrics = simulate("model=glu", *cohort, "preset=fast", "out=runs/glu", "overwrite=true")
    for score in metrics["scores"]:
        if score["horizon_min"] == 30:
            print(f"{score['variant']} {score['model']}: {score['rmse']:.1f} mg/dL on synthetic data")
