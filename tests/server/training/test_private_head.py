"""With noise, a run moves the head of a public model, and only as far as the noise lets it see."""

import numpy as np
import pytest

from glucofed import GlucofedError, load_model
from glucofed.features.split import split_in_time
from glucofed.models.accuracy import relative_error
from glucofed.models.head_prior import FILE_NAME, HeadPrior
from glucofed.models.nn.mlp_inputs import INTAKE_INPUTS, INTAKE_SIGNS
from glucofed.models.storage import STARTER
from glucofed_server.training.head_descent import _keeping_signs, denoised
from glucofed_server.training.start import choose_start
from glucofed_simulations.sites import call_clients
from tests.support.runs import step_of
from tests.support.simulated_sites import Sites, run_config_of

pytestmark = pytest.mark.usefixtures("seeded_noise")


def start_of(model):
    return choose_start(run_config_of(f"model={model}", "privacy=dp")).model


@pytest.mark.parametrize("model", ["mlp", "arx"])
def test_drowned_gradients_leave_the_public_start_as_it_is(timelines, tmp_path, model):
    fitted = Sites(timelines, tmp_path, count=2).fit(f"model={model}", "privacy=dp", "privacy.epsilon=0.5")
    np.testing.assert_equal(fitted.parameters, start_of(model).parameters)
    assert all(array.any() for array in fitted.parameters.values())


@pytest.mark.parametrize(("model", "head"), [("mlp", {"linear", "last", "last_bias"}), ("arx", {"coefficients"})])
def test_with_little_noise_the_head_alone_learns_even_through_a_resume(timelines, tmp_path, model, head):
    def failing_once(jobs, timeout_s):
        replies = call_clients(jobs, timeout_s)
        steps.append(step_of(jobs))
        if steps.count("gradient") == 3 and steps[-1] == "gradient":
            raise KeyboardInterrupt
        return replies

    steps, sites, start = [], Sites(timelines, tmp_path, count=2), start_of(model)
    settings = (f"model={model}", "privacy=dp", "privacy.epsilon=10000")
    with pytest.raises(KeyboardInterrupt):
        sites.fit(*settings, dispatch=failing_once)
    fitted = sites.fit(*settings, dispatch=failing_once)
    assert {*steps} == {"keys", "count", "gradient", "unmask"} and steps.count("gradient") == 9
    assert {name for name, array in start.parameters.items() if (array != fitted.parameters[name]).any()} == head
    assert np.mean([relative_error(fitted, start, split_in_time(each).test) for each in timelines]) < 0.99


def test_denoising_removes_pure_noise_and_keeps_a_clear_signal():
    rng, signal = np.random.default_rng(0), np.zeros((511, 12))
    assert not any(denoised(rng.normal(0, 3, signal.shape), 3).any() for _ in range(2000))
    signal[:16] = 10
    assert np.linalg.norm(denoised(signal + rng.normal(size=signal.shape), 1) - signal) < 0.05 * np.linalg.norm(signal)


def test_a_step_keeps_the_signs_of_insulin_and_carbs_and_an_allowed_one_is_not_changed():
    whitening, (signs, present) = HeadPrior.read(STARTER).whitenings["mlp"].astype(float), load_model().head_signs()
    wild = np.random.default_rng(0).normal(size=present.shape)
    kept = _keeping_signs(wild, whitening, signs, present)
    wrong = [((present + whitening @ step)[INTAKE_INPUTS] * INTAKE_SIGNS[:, None]).min() for step in (wild, kept)]
    assert wrong[0] < -1 and wrong[1] > -1e-4
    np.testing.assert_allclose(_keeping_signs(kept / 2, whitening, signs, present), kept / 2, atol=1e-4)


@pytest.mark.parametrize("setting", ["start=random", "head_steps=null", "model.hidden_size=64", "model=lstm"])
def test_without_a_public_start_or_head_steps_a_run_trains_in_rounds(setting):
    assert not choose_start(run_config_of("privacy=dp", setting)).whitenings


def test_in_an_ensemble_arx_starts_from_the_public_one():
    start = choose_start(run_config_of("privacy=dp", "model=ensemble"))
    assert (start.source, start.warm, list(start.whitenings)) == ("starter", ("arx",), ["arx"])


def test_a_model_that_has_seen_the_patients_is_refused_as_a_start(simulate, default_run_folder):
    with pytest.raises(GlucofedError, match="has learnt from these patients"):
        simulate("privacy=dp", f"start={default_run_folder}")


@pytest.mark.parametrize("cut", [0, 100, -1])
def test_a_damaged_prior_is_named(tmp_path, cut):
    (tmp_path / FILE_NAME).write_bytes((STARTER / FILE_NAME).read_bytes()[:cut])
    with pytest.raises(GlucofedError, match=f"{FILE_NAME} is damaged"):
        HeadPrior.read(tmp_path)
