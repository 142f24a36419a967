"""With noise, a run moves the head of a public model, and only as far as the noise lets it see."""

from unittest.mock import patch

import numpy as np
import pytest

from glucofed import GlucofedError, load_model, save_model
from glucofed.features.split import split_in_time
from glucofed.metrics import Metrics
from glucofed.models.accuracy import relative_error
from glucofed.models.spec import model_arrays
from glucofed.models.starters import WHITENING
from glucofed.models.storage import STARTER
from glucofed.privacy.sums import Sum
from glucofed.protocol.requests.base import NOISE_SHARE
from glucofed_server.exchange.journal import FOLDER, Journal
from glucofed_server.exchange.replies import ExchangeResult
from glucofed_server.training.budget import EARLIER_WEIGHTS, STEP_WEIGHTS
from glucofed_server.training.head_step import HeadPlan, _keeping_signs, shrunk
from glucofed_server.training.start import choose_start
from glucofed_simulations.sites import RUN, call_clients, federate
from tests.support.runs import step_of
from tests.support.simulated_sites import Sites, run_config_of

pytestmark = pytest.mark.usefixtures("seeded_noise")


def whitening_for(model):
    return choose_start(run_config_of(f"model={model}", "privacy=dp")).whitenings[model]


def start_of(model):
    return choose_start(run_config_of(f"model={model}", "privacy=dp")).model


@pytest.mark.parametrize("model", ["mlp", "arx"])
def test_drowned_gradients_leave_the_public_start_as_it_is(timelines, tmp_path, model):
    fitted = Sites(timelines, tmp_path, count=2).fit(f"model={model}", "privacy=dp", "privacy.epsilon=0.5")
    np.testing.assert_equal(fitted.parameters, start_of(model).parameters)
    assert all(array.any() for array in fitted.parameters.values())


@pytest.mark.parametrize(("model", "head"), [("lstm", {"linear", "last", "last_bias"}), ("arx", {"coefficients"})])
def test_with_little_noise_the_head_alone_learns_even_through_a_resume(timelines, tmp_path, monkeypatch, model, head):
    def failing_once(jobs, timeout_s):
        replies = call_clients(jobs, timeout_s)
        steps.append(step_of(jobs))
        if steps.count("gradient") == 3 and steps[-1] == "gradient":
            raise KeyboardInterrupt
        return replies

    monkeypatch.setattr("glucofed_server.training.head_step.PATIENTS_PER_LOT", 1.5)
    steps, sites, start = [], Sites(timelines, tmp_path, count=2), start_of(model)
    settings = (f"model={model}", "privacy=dp", "privacy.epsilon=10000")
    with pytest.raises(KeyboardInterrupt):
        sites.fit(*settings, dispatch=failing_once)
    fitted = sites.fit(*settings, dispatch=failing_once)
    assert {*steps} == {"keys", "count", "gradient", "unmask"} and steps.count("gradient") == 5
    assert {name for name, array in start.parameters.items() if (array != fitted.parameters[name]).any()} == head
    assert np.mean([relative_error(fitted, start, split_in_time(each).test) for each in timelines]) < 0.99


def test_a_run_that_version_0_2_0_began_keeps_its_head_and_its_shares_of_the_budget(timelines, tmp_path):
    sites, settings = Sites(timelines, tmp_path, count=2), ("model=arx", "privacy=dp", "privacy.epsilon=1000")
    with patch.dict(STEP_WEIGHTS, EARLIER_WEIGHTS):
        begun = sites.fit(*settings)
    journal = Journal(tmp_path / "run" / FOLDER / RUN)
    journal.discard("start")
    arrays = model_arrays(start_of("arx")) | {"whitening/arx": whitening_for("arx")}
    journal.load_or_run("start", lambda: ExchangeResult(Sum(arrays), (), {}))
    federate(run_config_of(*settings), sites.all, call_clients, tmp_path / "run")
    np.testing.assert_equal(load_model(tmp_path / "run").parameters, begun.parameters)
    assert sites.all[0].ledger.spent(1e-5) == pytest.approx(Metrics.read(tmp_path / "run").privacy.epsilon, rel=1e-4)

    plain = Sum({"rmse": np.zeros((5, 4)), NOISE_SHARE: np.array(2.0)})
    journal.discard("arx-evaluate")
    journal.load_or_run("arx-evaluate", lambda: ExchangeResult(plain, ("site-1", "site-2"), {}))
    federate(run_config_of(*settings), sites.all, call_clients, tmp_path / "run")
    assert Metrics.read(tmp_path / "run").score("arx", "personal", 60).rmse == 32


def test_shrinking_leaves_little_of_pure_noise_and_keeps_a_clear_signal():
    rng, signal = np.random.default_rng(0), np.zeros((100, 4))
    assert max(np.linalg.norm(shrunk(rng.normal(0, 3, signal.shape), 3, 1000)) for _ in range(500)) < 0.2 * 3 * 20
    assert max(np.linalg.norm(shrunk(rng.normal(0, 30, signal.shape), 30, 5)) for _ in range(500)) < 0.2
    signal[:, 0] = 10
    assert np.linalg.norm(shrunk(signal + rng.normal(size=signal.shape), 1, 1000) - signal) < 0.12 * np.linalg.norm(
        signal
    )


@pytest.mark.parametrize(
    ("patients", "noise_sd", "steps", "directions"),
    [(3, 1.3, 1, 100), (50, 0.001, 1, 100), (1000, 100, 1, 100), (1000, 10, 4, 200), (1000, 1.3, 8, 511)],
)
def test_steps_and_directions_grow_with_the_patients_and_fall_with_the_noise(patients, noise_sd, steps, directions):
    assert HeadPlan.of(patients, noise_sd, 8, 511) == HeadPlan(steps, directions)


def test_a_step_keeps_the_signs_of_insulin_and_carbs_and_an_allowed_one_is_not_changed():
    whitening, (signs, present) = whitening_for("mlp").astype(float), load_model().head_signs()
    wild = np.random.default_rng(0).normal(size=present.shape)
    kept = _keeping_signs(wild, whitening, signs, present)
    wrong = [((present + whitening @ step) * signs[:, None]).min() for step in (wild, kept)]
    assert wrong[0] < -1 and wrong[1] > -1e-4
    np.testing.assert_allclose(_keeping_signs(kept / 2, whitening, signs, present), kept / 2, atol=1e-4)


@pytest.mark.parametrize("setting", ["start=random", "head_steps=null", "model.hidden_size=64", "model=gru"])
def test_without_a_public_start_or_head_steps_a_run_trains_in_rounds(setting):
    assert not choose_start(run_config_of("privacy=dp", setting)).whitenings


def test_in_an_ensemble_each_member_with_a_starter_learns_its_head_alone():
    start = choose_start(run_config_of("privacy=dp", "model=ensemble"))
    assert start.source == "starter" and {*start.warm} == {*start.whitenings} == {"arx", "mlp", "lstm", "seq2seq"}


def test_a_model_that_has_seen_the_patients_is_refused_as_a_start(simulate, default_run_folder):
    with pytest.raises(GlucofedError, match="has learnt from these patients"):
        simulate("privacy=dp", f"start={default_run_folder}")


@pytest.mark.parametrize("source", ["mlp", "lstm"])
def test_a_whitening_that_is_damaged_or_of_another_model_is_named(tmp_path, source):
    save_model(load_model(), tmp_path / "model")
    whole = (STARTER / WHITENING.format(source)).read_bytes()
    (tmp_path / WHITENING.format("mlp")).write_bytes(whole[:100] if source == "mlp" else whole)
    with pytest.raises(GlucofedError, match=r"mlp-whitening\.safetensors is damaged"):
        choose_start(run_config_of("privacy=dp", f"start={tmp_path}"))
