"""The groups of the weekly review."""

import numpy as np
import pytest

from glucofed.clinical.glycaemia import glucose_summary
from glucofed.clinical.triage import Figures, Limits, triage, unchanged_until_s
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series, Timeline
from glucofed.records.units import DAY_S, MG_DL_PER_MMOL_L

END_S, PER_WEEK = 100 * DAY_S, 1000


def week(percent_at):
    values = [mg_dl for mg_dl, percent in percent_at.items() for _ in range(round(percent * PER_WEEK / 100))]
    return values + [120] * (PER_WEEK - len(values))


def triaged(values, limits=None):
    """The readings are 10 minutes apart, and each thousand of them lies in a week of its own."""
    back = np.arange(len(values))[::-1]
    time_s = END_S - back // PER_WEEK * 7 * DAY_S - back % PER_WEEK * 600
    return triage(Series(time_s, np.array(values, float)), END_S, 7, limits or Limits())


@pytest.mark.parametrize(
    ("percent_at", "group"),
    [
        ({53: 1.1, 60: 10, 300: 40}, "very_low"),
        ({53: 1, 69: 3.1, 300: 40}, "low"),
        ({53: 1, 69: 3, 251: 5.1, 200: 40}, "very_high"),
        ({251: 5, 181: 20.1}, "high"),
        ({53: 1, 69: 3, 251: 5, 181: 20}, "meeting_targets"),
        ({70: 50, 10 * MG_DL_PER_MMOL_L: 50}, "meeting_targets"),
    ],
)
def test_the_first_group_that_fits_and_a_share_at_its_limit_is_not_over_it(percent_at, group):
    assert triaged(week(percent_at)).group == group


def test_a_fall_needs_over_15_points_and_a_day_of_readings_in_both_periods():
    assert triaged(week({}) + week({200: 15.1})).group == "falling_range"
    assert triaged(week({}) + week({200: 15})).group == "meeting_targets"
    assert triaged([120] * 145 + week({200: 20})).group == "falling_range"
    thin = triaged([120] * 144 + week({200: 20}))
    assert thin.group == "meeting_targets" and thin.change.time_in_range_percent == pytest.approx(-20)
    assert triaged([120] * 600).group == "little_wear"
    assert triaged([120] * 600, Limits(little_wear=50)).group == "meeting_targets"


def test_flagged_twice_means_that_the_review_before_would_have_flagged_them():
    low = week({60: 10})
    assert triaged(week({300: 10}) + low).is_flagged_twice
    assert triaged(week({}) + week({200: 20}) + low).is_flagged_twice
    for values in (low, [50] * 10 + low, week({200: 20}) + low, low + week({})):
        assert not triaged(values).is_flagged_twice


@pytest.fixture
def uneven():
    """In tenths of mmol/L, with changing intervals and gaps."""
    rng = np.random.default_rng(0)
    time_s = np.cumsum(rng.choice([60, 300, 900, 7200], 6000, p=[0.2, 0.5, 0.29, 0.01]))
    return Series(time_s, rng.uniform(2.2, 18, len(time_s)).round(1) * MG_DL_PER_MMOL_L)


def test_the_figures_are_those_of_the_report_and_of_describe(uneven):
    summary = dict(glucose_summary(Timeline("p", {Channel.GLUCOSE: uneven}).last_days(14)))
    figures = Figures.of(uneven, int(uneven.time_s[-1]), 14 * DAY_S)._asdict()
    summary["wear_percent"] *= summary["days"] / 14
    assert figures == pytest.approx({name: summary[name] for name in figures}, rel=1e-12)


def test_nothing_changes_before_the_stated_time(uneven):
    for end_s in range(-DAY_S, 70 * DAY_S, 99_991):
        last_s = int(min(unchanged_until_s(uneven, end_s, 7), 2**40)) - 1
        assert last_s >= end_s and triage(uneven, last_s, 7, Limits()) == triage(uneven, end_s, 7, Limits())
