"""The figures that follow from a group's sums, beside those of the values themselves."""

import numpy as np
import pytest
from scipy import stats

from glucofed.errors import GlucofedError
from glucofed.groups.characteristics import CHARACTERISTICS
from glucofed.groups.grouping import STANDARD, groupings, memberships
from glucofed.groups.measures import BINS, Measure, noise_bounds, patient_terms
from glucofed.groups.tables import noised_tables, pooled_tables
from glucofed.privacy.noise import bounded, l2_norm

MEAN = next(measure for measure in CHARACTERISTICS if measure.name == "mean_mg_dl")


def summary(measure, amounts, bases=1):
    values = np.column_stack(np.broadcast_arrays(amounts, bases)).astype(float)[:, None]
    return pooled_tables((), [measure], [{}] * len(values), values).groups[0].measures[measure.name]


def test_the_mean_its_interval_and_the_quartiles_are_those_of_the_values():
    values = np.random.default_rng(0).normal(160, 30, 41)
    found = summary(MEAN, values)
    assert (found.mean, found.sd) == pytest.approx((values.mean(), values.std(ddof=1)))
    assert (found.lower, found.upper) == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())
    assert (found.q1, found.median, found.q3) == pytest.approx(np.percentile(values, [25, 50, 75]), rel=0.03)


def test_equal_values_have_exact_quartiles_and_an_extreme_one_falls_in_an_open_bin():
    found = summary(MEAN, [143.0] * 12)
    assert (found.q1, found.median, found.q3) == pytest.approx((143, 143, 143))
    assert summary(MEAN, [*range(140, 152), 900]).median == pytest.approx(146, rel=0.03)
    assert all(len(measure.edges) == BINS + 1 for measure in CHARACTERISTICS if measure.edges is not None)


def test_lows_are_pooled_and_their_interval_is_over_patients():
    lows = Measure("lows_found_percent", "", is_pooled=True)
    assert summary(lows, [1, 8, 0], [2, 8, 0]).mean == pytest.approx(90)
    assert summary(lows, [0, 0], [0, 0]).mean is None
    assert summary(lows, [3, 0], [4, 0]).lower is None
    alike, unlike = summary(lows, [5] * 12, [10] * 12), summary(lows, [0, 10] * 6, [10] * 12)
    assert (alike.lower, unlike.mean) == pytest.approx((41.2, 50), abs=0.05)
    assert summary(lows, [1] * 12, [1] * 12).lower == pytest.approx(75.7, abs=0.1)
    assert unlike.lower < 20


def test_with_noise_nobody_is_clipped_twice_and_the_interval_holds_the_mean():
    rng, by = np.random.default_rng(0), [STANDARD["sex"]]
    patients = [{"sex": "female" if number % 40 else "male"} for number in range(200)]
    values, bounds = rng.normal(160, 25, len(patients)).clip(90, 250), noise_bounds([MEAN], 4, 2)
    terms = [
        patient_terms([MEAN], np.array([[value, 1]]), is_member)
        for value, is_member in zip([*values, 1e9], memberships(by, [*patients, {}]), strict=True)
    ]
    assert max(l2_norm({name: own[name] / bounds[name].scale for name in own}) for own in terms) <= 1 + 1e-12
    total = {name: sum(bounded(own, bounds)[name] for own in terms[:-1]) for name in bounds}
    covered = 0
    for _ in range(100):
        tables = noised_tables(by, [MEAN], {name: rng.normal(array, 2) for name, array in total.items()}, 2)
        found = tables.groups[0].measures[MEAN.name]
        covered += found.lower < values.mean() < found.upper
        assert "male" not in [group.group for group in tables.groups]
    assert covered >= 92


def test_groups_come_from_the_request():
    age, ward = groupings(["Age years:30:50", "ward:East:West"])
    assert age.names == ["under 30", "30 to under 50", "50 or more", "other or unknown"]
    assert [age.place({"age_years": text}) for text in ("29.9", "30", "50", "old", "nan")] == [0, 1, 2, 3, 3]
    assert [ward.place(own) for own in ({"ward": "WEST"}, {"ward": "Zebedee"}, {})] == [1, 2, 2]


@pytest.mark.parametrize(
    ("by", "cause"),
    [
        (["ward"], "Name the groups"),
        (["theraphy"], "Did you mean 'therapy'"),
        (["age_years:50:30"], "must rise"),
        (["age_years:young"], "number"),
        (["sex", "sex:female"], "each once"),
    ],
)
def test_a_wrong_grouping_names_its_cause(by, cause):
    with pytest.raises(GlucofedError, match=cause):
        groupings(by)
