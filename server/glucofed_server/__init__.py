"""The coordinator: the Flower ServerApp, which sees only sums. `Coordinator` is the public interface."""

from typing import TYPE_CHECKING

from glucofed.lazy import loader

if TYPE_CHECKING:
    from glucofed_server.coordinator import Coordinator

__all__ = ["Coordinator"]
__getattr__ = loader(__name__, {"Coordinator": "coordinator"})
