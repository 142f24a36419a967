"""Measuring how a forecast responds to an added bolus or meal."""

from dataclasses import dataclass

import numpy as np
import pytest

from glucofed.evaluation.dose_response import RESPONSE_SHAPES, dose_responses, response_totals, with_added
from glucofed.features.split import split_in_time
from glucofed.features.windows import HORIZONS_MIN
from glucofed.privacy.sums import Sum, add_up
from glucofed.records.channels import Channel
from glucofed.records.units import HOUR_S
from glucofed.utils.arrays import shapes


@dataclass
class Proportional:
    """After an hour, its forecast has moved by so much for each unit and each gram of the last six hours."""

    mg_dl_per_u: float
    mg_dl_per_g: float

    def predict(self, windows):
        bolus_u, carbs_g = (
            log.total_until(windows.origin_s) - log.total_until(windows.origin_s - 6 * HOUR_S)
            for log in (windows.timeline[Channel.BOLUS], windows.timeline[Channel.CARBS])
        )
        return 100 + np.outer(self.mg_dl_per_u * bolus_u + self.mg_dl_per_g * carbs_g, HORIZONS_MIN / 60)


def test_it_finds_a_known_response_and_counts_what_goes_the_wrong_way_by_over_one_mg_dl(timelines):
    models = [Proportional(0.3, 0.5), Proportional(-2, -0.02)]
    total = add_up(Sum(response_totals(models, split_in_time(each).test), 1) for each in timelines)
    assert shapes(total.arrays) == RESPONSE_SHAPES
    found = {(each.variant, each.added, each.horizon_min): each for each in dose_responses(total.arrays)}
    expected = {
        ("global", "bolus_u", 30): (0.75, 0),
        ("global", "bolus_u", 60): (1.5, 100),
        ("global", "carbs_g", 60): (20, 0),
        ("personal", "bolus_u", 60): (-10, 0),
        ("personal", "carbs_g", 60): (-0.8, 0),
        ("personal", "carbs_g", 120): (-1.6, 100),
    }
    for cell, figures in expected.items():
        assert (found[cell].mean_change_mg_dl, found[cell].wrong_percent) == pytest.approx(figures), cell


def test_a_single_window_gives_a_single_moment(timelines):
    windows = split_in_time(timelines[0]).test.select(slice(1))
    assert response_totals([Proportional(-1, 1)] * 2, windows)["response_moments"] == 1


def test_an_addition_at_the_time_of_a_real_dose_adds_to_it(timelines):
    before = timelines[0][Channel.BOLUS]
    after = with_added(timelines[0], Channel.BOLUS, before.time_s[0] + np.array([0, 1]), 5)[Channel.BOLUS]
    np.testing.assert_allclose(after.value, [before.value[0] + 5, 5, *before.value[1:]])
