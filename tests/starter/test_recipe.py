"""The recipe of the starter model, with a few steps on generated patients."""

import numpy as np
import pytest

from glucofed import load_model
from glucofed.features.split import split_in_time
from glucofed.models.spec import model_arrays
from starter import recipe
from starter.head_prior import fit_head_prior
from tests.support.records import changed_from


@pytest.fixture(scope="module", autouse=True)
def few_steps():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(recipe.POOLED_TRAINING, "alone_steps", 10)
        patch.setattr(recipe, "WINDOWS_PER_ROOT", 5)
        yield


@pytest.fixture(scope="module")
def cohort(timelines):
    return timelines[1:3]


@pytest.fixture(scope="module")
def model(cohort):
    return recipe.train_starter(cohort)


def trained_with_changes_from(share, cohort):
    cuts_s = (each.glucose.time_s[int(share * len(each.glucose))] for each in cohort)
    return recipe.train_starter(list(map(changed_from, cohort, cuts_s)))


def test_the_last_fifth_of_each_record_changes_nothing(model, cohort):
    np.testing.assert_equal(model_arrays(trained_with_changes_from(0.8, cohort)), model_arrays(model))


def test_what_follows_the_first_70_percent_changes_the_intervals_and_no_weight(model, cohort):
    other = trained_with_changes_from(0.7, cohort)
    np.testing.assert_equal(other.parameters, model.parameters)
    assert not np.array_equal(other.tails, model.tails)


def test_what_comes_just_before_that_changes_the_weights(model, cohort):
    assert not np.array_equal(trained_with_changes_from(0.68, cohort).parameters["linear"], model.parameters["linear"])


def test_the_head_prior_comes_from_the_first_70_percent_too(model, cohort):
    def prior_with_changes_from(share):
        changed = [changed_from(each, each.glucose.time_s[int(share * len(each.glucose))]) for each in cohort]
        return vars(fit_head_prior(model, changed))

    np.testing.assert_equal(prior_with_changes_from(0.7), whole := vars(fit_head_prior(model, cohort)))
    earlier, same = (prior["parameters"]["arx"]["coefficients"] for prior in (prior_with_changes_from(0.6), whole))
    assert not np.array_equal(earlier, same)


def test_it_gives_a_global_model_of_the_size_and_kind_that_ships(model, cohort):
    assert model.variant == "global" and model.settings.monotone and model.can_continue(load_model())
    assert np.isfinite(model.predict(split_in_time(cohort[0]).test)).all()
