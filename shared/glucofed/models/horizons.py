"""Values fitted horizon by horizon, for data that does not reach every horizon."""

import numpy as np

from glucofed.arrays import Floats, Mask
from glucofed.features.windows import HORIZONS_MIN

# A 15-minute sensor has targets between its steps only where an extra reading happens to fall.
MIN_SHARE_OF_TARGETS = 0.25
# The horizons that every sensor has targets for.
IS_KNOT = HORIZONS_MIN % 15 == 0
TYPICAL_CHANGE_MG_DL = 60 * (1 - np.exp(-HORIZONS_MIN / 70)) + 3


def well_covered(target_count: Floats) -> Mask:
    return (target_count > 0) & (target_count >= MIN_SHARE_OF_TARGETS * target_count.max())


def fill_horizons(fitted: Floats, covered: Mask, at_origin: Floats | float = 0.0) -> Floats:
    """Interpolate rows fitted at the covered horizons to all horizons."""
    known_min = np.concatenate([[0], HORIZONS_MIN[covered]])
    known = np.vstack([np.broadcast_to(at_origin, fitted.shape[1:]), fitted])
    return np.column_stack([np.interp(HORIZONS_MIN, known_min, column) for column in known.T])
