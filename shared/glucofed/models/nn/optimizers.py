"""The optimisers that `model.optimizer` names."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

# Takes the gradient of each weight and a learning rate, and moves the weights.
Optimizer = Callable[[Sequence[Tensor], float], None]
BETA_2 = 0.999


def create(name: str, weights: Sequence[Tensor], momentum: float, weight_decay: float) -> Optimizer:
    optimizer: torch.optim.Optimizer
    if name == "adamw":
        optimizer = torch.optim.AdamW(weights, betas=(momentum, BETA_2), weight_decay=weight_decay, fused=True)
    elif name == "adam":
        optimizer = torch.optim.Adam(weights, betas=(momentum, BETA_2), weight_decay=weight_decay)
    else:
        optimizer = torch.optim.SGD(weights, momentum=momentum, weight_decay=weight_decay)

    def step(gradients: Sequence[Tensor], rate: float) -> None:
        for weight, gradient in zip(weights, gradients, strict=True):
            # The fused kernel reads each gradient in the memory order of its weight.
            weight.grad = gradient.contiguous()
        optimizer.param_groups[0]["lr"] = rate
        optimizer.step()

    return step
