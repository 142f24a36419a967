"""The recipe of the starter model, with a few steps on generated patients."""

import numpy as np
import pytest

from glucofed.features.split import split_in_time
from glucofed.models.spec import model_arrays
from glucofed.models.starters import fitting_weights
from starter import recipe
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


@pytest.fixture(scope="module", params=["mlp", "arx"])
def model(cohort, request):
    return recipe.train_starter(request.param, recipe.varied(cohort), cohort)


def with_changes_from(share, cohort):
    return [changed_from(timeline, timeline.glucose.time_s[int(share * len(timeline.glucose))]) for timeline in cohort]


def trained_with_changes_from(share, cohort, model):
    changed = with_changes_from(share, cohort)
    return recipe.train_starter(model.name, recipe.varied(changed), changed)


def test_the_last_fifth_of_each_record_changes_nothing(model, cohort):
    np.testing.assert_equal(model_arrays(trained_with_changes_from(0.8, cohort, model)), model_arrays(model))


def test_what_follows_the_first_70_percent_changes_the_intervals_and_no_weight(model, cohort):
    other = trained_with_changes_from(0.7, cohort, model)
    np.testing.assert_equal(other.parameters, model.parameters)
    assert not np.array_equal(other.tails, model.tails)


def test_what_comes_just_before_that_changes_the_weights_whoever_it_is_of(model, cohort):
    changed = [*with_changes_from(0.68, cohort[:1]), *cohort[1:]]
    other = recipe.train_starter(model.name, recipe.varied(changed), changed)
    assert not all(map(np.array_equal, other.parameters.values(), model.parameters.values()))


def test_the_moments_of_the_inputs_come_from_the_first_70_percent_too(cohort):
    whole, later = (recipe.moments_of(recipe.varied(records)) for records in (cohort, with_changes_from(0.7, cohort)))
    np.testing.assert_equal(later, whole)
    assert whole["mean"].any() and whole["root"].any()


def test_it_gives_a_global_model_of_the_size_and_kind_that_ships(model, cohort):
    assert model.variant == "global" and model.settings.monotone and fitting_weights(model).keys() == {model.name}
    assert np.isfinite(model.predict(split_in_time(cohort[0]).test)).all()
