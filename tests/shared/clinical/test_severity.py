import numpy as np
import pytest

from glucofed.clinical.severity import RULES, severity


def test_the_twenty_rules_say_yes_where_table_ii_does():
    assert len({(glucose, weight) for glucose, weight, _ in RULES}) == len(RULES) == 20
    assert [(glucose, weight) for glucose, weight, yes in RULES if yes] == [
        ("high", "overweight"),
        ("high", "obese"),
        *(("very high", weight) for weight in ("underweight", "normal", "overweight", "obese")),
    ]


def test_a_rule_is_as_strong_as_its_weaker_premise():
    fired = {(rule.glucose, rule.weight): rule.strength for rule in severity(185, 76).rules}
    assert fired == pytest.approx(
        {
            ("high", "normal"): 15 / 51.25,
            ("high", "overweight"): 15 / 51.25,
            ("very high", "normal"): 0.4,
            ("very high", "overweight"): 0.4,
        }
    )


@pytest.mark.parametrize(
    ("glucose", "weight", "centroid"),
    [
        (220, 70, 1 - 0.2 / 3),  # The whole of the half triangle.
        (220, 65, (0.025 * (0.8 + 0.2 / 3) + 0.05 * 0.95) / 0.075),  # The same, cut at 0.5.
        (45, 70, (0.2 * 0.1 + 0.1 * (0.2 + 0.2 / 3)) / 0.3),
    ],
)
def test_the_score_is_the_centroid(glucose, weight, centroid):
    assert severity(glucose, weight).score == pytest.approx(centroid, abs=1e-4)


def test_levels_follow_the_papers_thresholds_and_never_fall_as_glucose_rises():
    for weight in (30, 60, 65, 70, 80, 100, 180):
        found = [severity(glucose, weight) for glucose in range(20, 600, 3)]
        levels = [["very low", "low", "medium", "high", "very high"].index(each.level) for each in found]
        assert levels == np.digitize([each.score for each in found], [0.3, 0.5, 0.7, 0.9]).tolist() == sorted(levels)
        assert set(levels) == set(range(5))


def test_over_250_is_very_high_by_a_rule_of_its_own():
    assert [severity(glucose, 70).over_250 for glucose in (250, 13.9 * 18.016, 251)] == [False, False, True]
    assert severity(251, 61).level == "very high"
