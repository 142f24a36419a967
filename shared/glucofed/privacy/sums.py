"""All that leaves a site: named arrays, added over patients."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from glucofed.utils.arrays import Arrays, shapes, unnest


@dataclass(frozen=True)
class Sum:
    arrays: Arrays = field(default_factory=dict)
    patients: int = 0
    synthetic_patients: int = 0

    def counts(self) -> dict[str, int]:
        """The patient count for an audit log. A masked reply has none, because its count is masked too."""
        return {"patients": self.patients} if self.patients else {}

    def mean(self, group: str) -> Arrays:
        """The mean over patients of each array that is named `group/...`."""
        return {name: array / self.patients for name, array in unnest(self.arrays, group).items()}

    def __add__(self, other: "Sum") -> "Sum":
        if not (self.patients and other.patients):
            return self if self.patients else other
        if shapes(self.arrays) != shapes(other.arrays):
            raise ValueError("the arrays to be summed differ in their names or shapes")
        arrays = {name: np.add(array, other.arrays[name], dtype=np.float64) for name, array in self.arrays.items()}
        return Sum(arrays, self.patients + other.patients, self.synthetic_patients + other.synthetic_patients)


def add_up(sums: Iterable[Sum]) -> Sum:
    return sum(sums, Sum())
