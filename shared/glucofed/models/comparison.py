"""Whether one model is better than another. Each caller says by what margin it has to be."""

import math
from dataclasses import dataclass

from glucofed.features.windows import Windows
from glucofed.models.accuracy import relative_error
from glucofed.models.base import Forecaster


@dataclass(frozen=True)
class Comparison:
    # The logarithm of the other model's error over the candidate's. A NaN is never better.
    gain: float
    standard_error: float = 0.0

    def is_better(self, margin: float = 0.0, standard_errors: float = 0.0) -> bool:
        """The gain has to exceed the margin, which may be negative, by so many of its standard errors."""
        return self.gain > margin + standard_errors * self.standard_error


def compare(candidate: Forecaster, other: Forecaster, windows: Windows) -> Comparison:
    return Comparison(-math.log(relative_error(candidate, other, windows)))
