"""The processor on which networks train. It belongs to a process, and not to a model. Forecasts use the CPU."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

from glucofed.errors import GlucofedError

Device = Literal["cpu", "cuda", "auto"]
_device: ContextVar[str] = ContextVar("device", default="cpu")


def training_device() -> str:
    return _device.get()


@contextmanager
def training_on(device: Device) -> Iterator[None]:
    token = _device.set(find_device(device))
    try:
        yield
    finally:
        _device.reset(token)


def find_device(device: Device) -> str:
    if device == "cpu":
        return device
    import torch

    if device == "cuda" and not torch.cuda.is_available():
        raise GlucofedError(f"The device is cuda, but torch {torch.__version__} finds no GPU. Choose cpu or auto.")
    return "cuda" if torch.cuda.is_available() else "cpu"
