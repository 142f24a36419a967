"""A temporal convolutional network: causal, dilated and residual."""

from torch import Tensor, nn
from torch.nn.functional import gelu, pad

# With two taps each, these reach all eight patches of the history.
DILATIONS = (1, 2, 4)


class TemporalConvolutions(nn.Module):
    """It is made and called as torch's recurrent layers are, with the batch first."""

    def __init__(self, inputs: int, width: int, batch_first: bool = True) -> None:
        super().__init__()
        self.embed = nn.Linear(inputs, width)
        self.layers = nn.ModuleList(nn.Conv1d(width, width, 2, dilation=each) for each in DILATIONS)

    def forward(self, steps: Tensor) -> tuple[Tensor, None]:
        states = self.embed(steps).mT
        for layer, dilation in zip(self.layers, DILATIONS, strict=True):
            states = states + gelu(layer(pad(states, (dilation, 0))))
        return states.mT, None
