"""The error grids of Clarke (1987), Parkes (type 1, as drawn by Pfützner et al. 2013) and the Diabetes Technology
Society (DTS, Klonoff et al. 2024). Values are mg/dL.
"""

import numpy as np

from glucofed.utils.arrays import Floats, Ints

ZONES = "ABCDE"
NO_ZONE = -1
A, B, C, D, E = range(5)

Line = tuple[tuple[float, float], ...]
# Points are (reference, forecast). The boundaries run outwards: A/B, B/C, C/D, D/E.
PARKES_UPPER: tuple[Line, ...] = (
    ((0, 50), (30, 50), (140, 170), (280, 380), (430, 550)),
    ((0, 60), (30, 60), (50, 80), (70, 110), (260, 550)),
    ((0, 100), (25, 100), (50, 125), (80, 215), (125, 550)),
    ((0, 150), (35, 155), (50, 550)),
)
PARKES_LOWER: tuple[Line, ...] = (
    ((50, 0), (50, 30), (170, 145), (385, 300), (550, 450)),
    ((120, 0), (120, 30), (260, 130), (550, 250)),
    ((250, 0), (250, 40), (550, 150)),
)
DTS_UPPER: tuple[Line, ...] = tuple(
    ((0, start), (50, start), (end, 600)) for start, end in ((60, 500), (86.5, 347), (124, 241), (179, 167))
)
DTS_LOWER: tuple[Line, ...] = tuple(
    ((start, 0), (start, 50), (600, end)) for start, end in ((62.5, 480), (97.5, 307), (153, 197), (238, 126))
)


def clarke_zones(reference: Floats, forecast: Floats) -> Ints:
    """An index into `ZONES` for each pair. The first rule that matches decides, also on a boundary."""
    r, p = reference, forecast
    rules = (
        (NO_ZONE, np.isnan(r) | np.isnan(p)),
        (A, (np.abs(p - r) <= 0.2 * r) | ((r < 70) & (p < 70))),
        (E, ((r <= 70) & (p >= 180)) | ((r >= 180) & (p <= 70))),
        (C, ((r > 70) & (p > r + 110)) | ((r >= 130) & (r <= 180) & (p < 1.4 * (r - 130)))),
        (D, (p >= 70) & (p < 180) & ((r < 70) | (r > 240))),
    )
    return np.select([holds for _, holds in rules], [zone for zone, _ in rules], B)


def parkes_zones(reference: Floats, forecast: Floats) -> Ints:
    return _zones_between(PARKES_UPPER, PARKES_LOWER, reference, forecast)


def dts_zones(reference: Floats, forecast: Floats) -> Ints:
    return _zones_between(DTS_UPPER, DTS_LOWER, reference, forecast)


GRIDS = {"clarke": clarke_zones, "parkes": parkes_zones, "dts": dts_zones}


def _zones_between(upper: tuple[Line, ...], lower: tuple[Line, ...], reference: Floats, forecast: Floats) -> Ints:
    """An index into `ZONES` for each pair. A point on a boundary belongs to the better zone."""
    above = [forecast > _height(line, reference) for line in upper]
    below = [(reference > line[0][0]) & (forecast < _height(line[1:], reference)) for line in lower]
    return np.where(np.isnan(reference) | np.isnan(forecast), NO_ZONE, np.sum([*above, *below], axis=0))


def zone_percent(zones: Ints) -> Floats:
    return 100 * np.bincount(zones[zones != NO_ZONE], minlength=len(ZONES)) / len(zones)


def _height(line: Line, reference: Floats) -> Floats:
    """The line at each reference value, its last segment continued beyond the drawn grid."""
    x, y = np.array(line).T
    return np.interp(reference, x, y) + np.maximum(reference - x[-1], 0) * (y[-1] - y[-2]) / (x[-1] - x[-2])
