"""What differential privacy must know of an array before any patient has been seen."""

from dataclasses import dataclass

import numpy as np

from glucofed.utils.arrays import Floats

# The fraction by which a patient may differ from usual values unclipped.
USUAL_SPREAD = 0.35


@dataclass(frozen=True)
class Bound:
    """A patient gives (array - centre) / scale. Over all arrays of a request, that is clipped to a length of one."""

    centre: Floats
    scale: Floats | float

    @staticmethod
    def around(usual: Floats) -> "Bound":
        return Bound(usual, USUAL_SPREAD * np.abs(usual) * np.sqrt(usual.size))


@dataclass(frozen=True)
class Estimate:
    """A mean over patients, from a noised sum."""

    mean: Floats
    noise_sd: Floats | float
    bound: Bound

    def shrunk(self) -> Floats:
        """The mean, shrunk towards the centre. The larger the noise is against the expected spread, the further."""
        spread = np.square(self.bound.scale) / self.mean.size
        return self.bound.centre + (self.mean - self.bound.centre) * spread / (spread + np.square(self.noise_sd))
