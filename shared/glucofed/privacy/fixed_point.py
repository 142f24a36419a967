"""A sum as one vector of 64-bit fixed-point numbers, in which masks cancel exactly."""

import math

import numpy as np
from numpy.typing import NDArray

from glucofed.privacy.sums import Sum
from glucofed.utils.arrays import Shapes

Words = NDArray[np.uint64]
FRACTION_BITS = 24
# The most by which one site's value is rounded.
PRECISION = 2.0 ** -(FRACTION_BITS + 1)
# The largest total over all sites, which leaves one bit spare.
RANGE = 2.0 ** (62 - FRACTION_BITS)
# After the arrays come the two counts, and a zero by which to tell that the masks have cancelled.
TAIL = 3


def length(layout: Shapes) -> int:
    return sum(map(math.prod, layout.values())) + TAIL


def encode(total: Sum, sites: int) -> Words:
    """Raises OverflowError for a value that could overflow when added to those of the other sites."""
    arrays = [total.arrays[name].ravel() for name in sorted(total.arrays)]
    values = np.concatenate([*arrays, [total.patients, total.synthetic_patients, 0]], dtype=np.float64)
    if not (np.abs(values) <= RANGE / sites).all():
        raise OverflowError(f"a value of {np.abs(values).max():.3g} is over the limit of {RANGE / sites:.3g}.")
    return np.rint(values * 2.0**FRACTION_BITS).astype(np.int64).view(np.uint64)


def decode(words: Words, layout: Shapes) -> Sum:
    """Raises ValueError if the words are not a sum of encoded vectors."""
    values = words.view(np.int64) / 2.0**FRACTION_BITS
    patients, synthetic_patients, zero = values[-TAIL:]
    if zero or any(count < 0 or count % 1 for count in (patients, synthetic_patients)):
        raise ValueError("the masks did not cancel")
    names = sorted(layout)
    parts = np.split(values[:-TAIL], np.cumsum([math.prod(layout[name]) for name in names])[:-1])
    arrays = {name: part.reshape(layout[name]) for name, part in zip(names, parts, strict=True)}
    return Sum(arrays, int(patients), int(synthetic_patients))
