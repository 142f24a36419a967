"""Federations simulated on one machine or a Ray cluster. `simulate` is the public interface."""

from typing import TYPE_CHECKING

from glucofed.lazy import loader

if TYPE_CHECKING:
    from glucofed_simulations.simulation import simulate

__all__ = ["simulate"]
__getattr__ = loader(__name__, {"simulate": "simulation"})
