import numpy as np
import pytest

from glucofed.evaluation.grids import NO_ZONE, ZONES, clarke_zones, dts_zones, parkes_zones


def zones(grid, points):
    return "".join(ZONES[zone] for zone in grid(*np.array(points, float).T))


@pytest.mark.parametrize(
    ("zone", "points"),
    [
        ("A", [(100, 100), (20, 10), (140, 170), (590, 590)]),
        ("B", [(100, 130), (500, 395), (350, 470), (60, 20)]),
        ("C", [(100, 200), (500, 137), (130, 20)]),
        ("D", [(60, 200), (300, 50), (260, 20)]),
        ("E", [(40, 300)]),
    ],
)
def test_parkes_zones(zone, points):
    assert zones(parkes_zones, points) == zone * len(points)


@pytest.mark.parametrize(
    ("zone", "points"),
    [
        ("A", [(100, 120), (100, 80), (30, 69)]),
        ("B", [(100, 121), (100, 210), (240, 100), (70, 100)]),
        ("C", [(100, 211), (170, 50)]),
        ("D", [(50, 100), (241, 179)]),
        ("E", [(70, 180), (180, 70)]),
    ],
)
def test_clarke_zones(zone, points):
    assert zones(clarke_zones, points) == zone * len(points)


@pytest.mark.parametrize("grid", [clarke_zones, parkes_zones])
def test_nan_belongs_to_no_zone(grid):
    assert grid(np.array([np.nan, 100]), np.array([100, np.nan])).tolist() == [NO_ZONE] * 2


@pytest.mark.parametrize(
    ("zone", "points"),
    [
        ("A", [(100, 100), (100, 120), (100, 80), (10, 60), (62.5, 0), (500, 600)]),
        ("B", [(100, 121), (100, 79), (10, 61), (63, 0), (347, 600), (600, 307)]),
        ("C", [(50, 87), (98, 50), (346, 600), (600, 306), (50, 124), (153, 10)]),
        ("D", [(20, 125), (154, 50), (240, 600), (600, 196), (167, 600), (238, 50)]),
        ("E", [(50, 180), (239, 50), (166, 600), (600, 125)]),
    ],
)
def test_dts_zones_give_a_point_on_a_border_to_the_better_one(zone, points):
    assert zones(dts_zones, points) == zone * len(points)
