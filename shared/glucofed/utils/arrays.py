"""Array types used across the library."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Arrays = dict[str, NDArray[Any]]
Shapes = dict[str, tuple[int, ...]]


def all_finite(arrays: Arrays) -> bool:
    return all(np.isfinite(array).all() for array in arrays.values())


def shapes(arrays: Arrays) -> Shapes:
    return {name: array.shape for name, array in arrays.items()}


def nest(groups: Mapping[str, Arrays]) -> Arrays:
    """Put several sets of arrays in one, as `group/name`."""
    return {f"{group}/{name}": array for group, arrays in groups.items() for name, array in arrays.items()}


def unnest(arrays: Arrays, group: str) -> Arrays:
    prefix = f"{group}/"
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def to_safetensors(arrays: Arrays) -> bytes:
    return safetensors.numpy.save({name: np.asarray(array, order="C") for name, array in arrays.items()})


def from_safetensors(data: bytes) -> Arrays:
    """Arrays of real numbers, in the order of their names. Anything else raises ValueError."""
    try:
        arrays = safetensors.numpy.load(data)
    except (safetensors.SafetensorError, KeyError, TypeError):
        raise ValueError("the arrays are damaged") from None
    if any(array.dtype.kind not in "fiub" for array in arrays.values()):
        raise ValueError("the arrays are not real numbers")
    return dict(sorted(arrays.items()))
