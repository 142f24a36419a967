"""Federations simulated on one machine or a Ray cluster. `simulate` is the public interface."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from glucofed_simulations.simulation import simulate

__all__ = ["simulate"]


def __getattr__(name: str) -> Any:
    if name != "simulate":
        raise AttributeError(f"module 'glucofed_simulations' has no attribute '{name}'")
    from glucofed_simulations.simulation import simulate

    return simulate
