"""The optimisers that `model.optimizer` names."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

# Takes the gradient of each weight and a learning rate, and moves the weights.
Optimizer = Callable[[Sequence[Tensor], float], None]
BETA_2 = 0.999


def create(name: str, weights: Sequence[Tensor], momentum: float, weight_decay: float) -> Optimizer:
    if name == "adamw":
        return _AdamW(weights, momentum, weight_decay)
    optimizer = (
        torch.optim.SGD(weights, momentum=momentum, weight_decay=weight_decay)
        if name == "sgd"
        else torch.optim.Adam(weights, betas=(momentum, BETA_2), weight_decay=weight_decay)
    )

    def step(gradients: Sequence[Tensor], rate: float) -> None:
        for weight, gradient in zip(weights, gradients, strict=True):
            weight.grad = gradient
        optimizer.param_groups[0]["lr"] = rate
        optimizer.step()

    return step


class _AdamW:
    """torch's fused kernel. Its class spends 2 s importing the compiler, and its function doubles a step's time."""

    def __init__(self, weights: Sequence[Tensor], momentum: float, weight_decay: float) -> None:
        self._weights = list(weights)
        self._means, self._squares = ([torch.zeros_like(weight) for weight in weights] for _ in range(2))
        self._step = weights[0].new_zeros(())
        self._constants: dict[str, Any] = {"beta1": momentum, "beta2": BETA_2, "weight_decay": weight_decay}
        self._constants |= {"eps": 1e-8, "amsgrad": False, "maximize": False}

    def __call__(self, gradients: Sequence[Tensor], rate: float) -> None:
        # The fused kernel reads each gradient in the memory order of its weight.
        ordered = [gradient.contiguous() for gradient in gradients]
        steps = [self._step.add_(1)] * len(ordered)
        torch._fused_adamw_(self._weights, ordered, self._means, self._squares, [], steps, lr=rate, **self._constants)
