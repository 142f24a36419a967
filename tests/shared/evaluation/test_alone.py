"""A run's model, as a patient would have it without a federation."""

import numpy as np
import pytest

from glucofed.evaluation.alone import alone_kind, batches_alone, model_alone
from glucofed.features.split import split_in_time
from glucofed.models.spec import ModelSpec
from glucofed.personalization.adapt import local_model
from glucofed.protocol.requests.scoring import Evaluate, Extras
from glucofed_simulations.config import SimulationConfig


def untrained(*overrides):
    return SimulationConfig.compose(["synthetic.patients=1", "out=unused", *overrides]).run.model.untrained(0)


@pytest.fixture(scope="module")
def data(timelines):
    return split_in_time(timelines[0]).training_data


@pytest.mark.parametrize(
    ("overrides", "kind", "batches"),
    [
        (["model=mlp"], "staying_out", 0),
        (["model=arx"], "starter", 0),
        (["model.hidden_size=8", "model.networks=2"], "own_data", 2000),
        (["model.hidden_size=8", "model.networks=3"], "over_limit", 3000),
    ],
)
def test_what_a_model_is_alone_and_what_that_costs(overrides, kind, batches):
    model = untrained(*overrides)
    assert (alone_kind(model, has_noise=False), batches_alone(model)) == (kind, batches)
    assert alone_kind(model, has_noise=True) == ("staying_out" if kind == "staying_out" else "hidden")


def test_a_request_for_too_much_training_alone_is_malformed():
    model, baseline = untrained("model.hidden_size=8", "alone_steps=100000"), ModelSpec.of(untrained("model=arx"))
    request = Evaluate(run="run", model=ModelSpec.of(model), seed=0, baseline=baseline, extras=Extras(alone=True))
    with pytest.raises(ValueError, match="too many batches"):
        request.reply_shapes(model)


def test_a_model_without_a_starter_is_trained_on_the_patients_own_data(data):
    model = untrained("model.hidden_size=8", "model.networks=1", "alone_steps=5")
    np.testing.assert_equal(model_alone(model, data, 0).parameters, local_model(model, data, 0).parameters)


def test_an_ensemble_weighs_its_members_alone_by_the_patients_own_data(data):
    arx = untrained("model=arx")
    ensemble = ModelSpec(name="ensemble", members=(ModelSpec(name="persistence"), ModelSpec.of(arx))).untrained(0)
    alone = model_alone(ensemble, data, 0)
    np.testing.assert_equal(alone.members[1].parameters, model_alone(arx, data, 0).parameters)
    assert alone.parameters["weights"][:, 1].mean() > 0.6
