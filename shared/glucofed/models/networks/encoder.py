"""A network of which only the encoder is written."""

from abc import abstractmethod
from typing import cast

import torch
from torch import nn

from glucofed.features.inputs import INPUT_COUNT
from glucofed.models.networks.head_forecaster import HeadForecaster
from glucofed.models.networks.headed import Headed
from glucofed.utils.arrays import Floats


class EncoderForecaster(HeadForecaster):
    """A neural network with glucofed's inputs and head, and an encoder of your own between them.

    A subclass gives `name` and `encoder`. glucofed makes the instances, as it does those of `NetworkForecaster`.
    """

    @abstractmethod
    def encoder(self) -> nn.Module:
        """A new torch module from windows x `INPUT_COUNT` to windows x any number of units.

        The inputs for boluses and carbs reach it as zeros, since they take the head's sign-bound path.
        """

    def build(self) -> Headed:
        encoder = self.encoder()
        units = encoder.eval()(torch.zeros(2, INPUT_COUNT)).shape[-1]
        network = Headed(self.input_signs, self.settings.input_dropout, units)
        network.encoder = encoder.train()
        return network

    def units(self, rows: Floats) -> Floats:
        with torch.inference_mode():
            return cast(Headed, self._frozen_network).encode(torch.tensor(rows)).numpy()
