"""Mayo's network, as Tena et al. 2021 build it: a classifier over 100 even bins of Kovatchev's risk scale.

Its scores are added to those of a bell around the current reading, so that it starts from persistence like the other
networks. The forecast is the mean over the bins, where the paper takes the likeliest.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import batch_norm

from glucofed.features.recent import present_mg_dl
from glucofed.features.steps import CHANNELS, STEPS
from glucofed.models.networks.losses import CHANGE_SCALE_MG_DL
from glucofed.models.networks.training import KNOT_COLUMNS, KnotNetwork, mean_where_known
from glucofed.models.published.tena.base import LstmLayer, TenaNetwork

BINS = 100
_RISK_EDGES = torch.linspace(-2.0, 2.4, BINS + 1)
_EDGES_MG_DL = ((_RISK_EDGES / 1.509 + 5.381) ** (1 / 1.084)).exp()
_CENTRES_MG_DL = (_EDGES_MG_DL[:-1] + _EDGES_MG_DL[1:]) / 2
_KNOT_SCALE_MG_DL = CHANGE_SCALE_MG_DL[KNOT_COLUMNS]


class BatchNorm(nn.Module):
    """Its running statistics are averaged with the weights, so a server's momentum may carry a variance past zero."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight, self.bias = nn.Parameter(torch.ones(width)), nn.Parameter(torch.zeros(width))
        self.mean, self.variance = nn.Buffer(torch.zeros(width)), nn.Buffer(torch.ones(width))

    def forward(self, inputs: Tensor) -> Tensor:
        self.variance.data.abs_()
        return batch_norm(inputs, self.mean, self.variance, self.weight, self.bias, self.training, eps=1e-3)


class MayoNetwork(KnotNetwork):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.lstm = LstmLayer(CHANNELS, 12)
        dense = (nn.Linear(12 * STEPS, 50), nn.ReLU(), BatchNorm(50), nn.Linear(50, outputs * BINS))
        self.head = nn.Sequential(nn.Flatten(), BatchNorm(12 * STEPS), *dense)

    def knots(self, inputs: Tensor) -> Tensor:
        scores, changes = self._bins(inputs)
        return (scores.softmax(dim=-1) * changes).sum(dim=-1)

    def loss(self, inputs: Sequence[Tensor], target: Tensor) -> Tensor:
        (scores, changes), target = self._bins(*inputs), target[:, KNOT_COLUMNS]
        nearest = (changes - target.nan_to_num()[..., None]).abs().argmin(dim=-1, keepdim=True)
        return mean_where_known(-scores.log_softmax(dim=-1).gather(-1, nearest)[..., 0], target)

    def _bins(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The score of each bin, and the scaled change that it stands for: windows x knots x bins."""
        now_mg_dl = torch.from_numpy(present_mg_dl(inputs[:, -1, 0].numpy(force=True)))
        changes = (_CENTRES_MG_DL - now_mg_dl[:, None, None]) / _KNOT_SCALE_MG_DL[:, None]
        bell = _EDGES_MG_DL.diff().log() - (changes.square() / 2).clamp(max=30)
        return self.head(self.lstm.steps(inputs)).view(changes.shape) + bell.to(inputs), changes.to(inputs)


class Mayo(TenaNetwork):
    name = "mayo"
    architecture = MayoNetwork
    has_own_loss = True
