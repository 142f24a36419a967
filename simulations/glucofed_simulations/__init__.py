"""Federations simulated on one machine or a Ray cluster. `simulate` and `study` are the public interface."""

from typing import TYPE_CHECKING

from glucofed.lazy import loader

if TYPE_CHECKING:
    from glucofed_simulations.simulation import simulate
    from glucofed_simulations.studies import study

__all__ = ["simulate", "study"]
__getattr__ = loader(__name__, {"simulate": "simulation", "study": "studies"})
