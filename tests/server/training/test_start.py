"""The weights that a run starts from, and what it says about them."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from glucofed import GlucofedError, load_model, save_model, write_plain_table
from glucofed.config.compose import compose_settings, group_options
from glucofed.metrics import Metrics, SeenBefore
from glucofed.models.bound import Bound, Estimate
from glucofed.models.spec import model_arrays
from glucofed.models.starters import fitting_weights
from glucofed.protocol.wire import Packet, decode_request
from glucofed_server.training.promote import known_comparison
from glucofed_server.training.start import LatestModel, choose_start
from glucofed_simulations.sites import call_clients
from glucofed_simulations.synthetic import generate_cohort
from tests.support.models import untrained
from tests.support.runs import simulate_in_process, study_in_process
from tests.support.simulated_sites import run_config_of

STORED = {
    "mlp": ("mlp",),
    "narrow": ("mlp", "model.hidden_size=64"),
    "free": ("mlp", "model.monotone=false"),
    "lstm": ("lstm",),
    "arx": ("arx",),
}


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """A folder of stored models, each of whose weights differ from those that a run would draw."""
    folder = tmp_path_factory.mktemp("models")
    for name, settings in STORED.items():
        save_model(untrained(*settings, seed=7), folder / name)
    save_model(replace(load_model(), variant="personal"), folder / "personal")
    return folder


def start_of(settings, latest, models):
    latest = latest and LatestModel(run="earlier", folder=models / latest)
    return choose_start(run_config_of(*settings.format(models=models).split()), latest)


@pytest.mark.parametrize(
    ("settings", "latest", "source"),
    [
        ("", None, "starter"),
        ("preset=fast", None, "starter"),
        ("", "mlp", "latest"),
        ("", "arx", "starter"),
        ("", "narrow", "starter"),
        ("", "free", "starter"),
        ("privacy=dp", "mlp", "starter"),
        ("model=lstm", None, "starter"),
        ("model=gru", None, "random"),
        ("model=lstm", "mlp", "starter"),
        ("model=lstm", "lstm", "latest"),
        ("model=arx", None, "starter"),
        ("model=arx", "arx", "latest"),
        ("model.hidden_size=64", None, "random"),
        ("model.hidden_size=64", "narrow", "latest"),
        ("start=starter", "mlp", "starter"),
        ("start=latest", "mlp", "latest"),
        ("start=random", "mlp", "random"),
    ],
)
def test_the_start_is_the_one_named_or_else_the_first_that_fits(models, settings, latest, source):
    start = start_of(settings, latest, models)
    if source == "random":
        expected = run_config_of(*settings.split()).model.untrained(seed=0)
    else:
        expected = load_model(models / latest) if source == "latest" else fitting_weights(start.model)[start.model.name]
    assert start.source == source and bool(start.warm) == (source != "random")
    np.testing.assert_equal(start.model.parameters, expected.parameters)


def test_a_path_gives_the_weights_and_the_run_keeps_its_own_settings(models, monkeypatch, tmp_path):
    folder = shutil.copytree(models / "lstm", tmp_path / "My Run (2), v=1")
    monkeypatch.chdir(tmp_path)
    start = choose_start(run_config_of("model=lstm", "local_steps=3", f"start={folder.name}"))
    assert (start.source, start.model.settings.local_steps) == (str(folder), 3)
    np.testing.assert_equal(start.model.parameters, load_model(folder).parameters)


@pytest.mark.parametrize(("setting", "latest"), [("start={models}/lstm", None), ("start=auto", "lstm")])
def test_in_an_ensemble_only_the_networks_that_fit_start_from_trained_weights(models, setting, latest):
    start = start_of(f"model=ensemble {setting}", latest, models)
    members = {each.name: each.parameters for each in start.model.members}
    expected = {each.name: each.parameters for each in untrained("ensemble").members}
    # A given folder is the only source. Otherwise the starters fill in.
    starters = fitting_weights(start.model) if latest else {}
    expected |= {name: starter.parameters for name, starter in starters.items()}
    assert {*start.warm} == {"lstm", *starters}
    np.testing.assert_equal(members, expected | {"lstm": load_model(models / "lstm").parameters})


def test_a_model_without_the_signs_gets_them_when_a_run_is_told_to_start_from_it(models):
    start = start_of("start={models}/free", None, models)
    bounded = untrained("mlp").with_parameters(load_model(models / "free").parameters)
    np.testing.assert_equal(start.model.parameters, bounded.parameters)
    assert start.model.settings.monotone and not load_model(models / "free").settings.monotone


@pytest.mark.parametrize(
    ("settings", "latest", "cause"),
    [
        ("start=starter model=persistence", None, "weights of a network or of arx, and persistence has none"),
        ("start=starter model=gru", None, "is the model mlp, which does not fit model=gru"),
        ("start=starter model.hidden_size=64", None, "does not fit the size of this mlp. It has hidden_size=128"),
        ("start=startr", None, "no such folder. Did you mean 'starter'"),
        ("start=latest", None, "needs a coordinator"),
        ("start=latest", "arx", "is the model arx, which does not fit model=mlp"),
        ("start=latest privacy=dp", "mlp", "privacy budget would not cover"),
        ("start={models}", None, "is not a model"),
        ("start={models}/personal", None, "one patient's model, which must not be sent to sites"),
    ],
)
def test_a_start_that_cannot_be_is_refused_with_the_cause(models, settings, latest, cause):
    with pytest.raises(GlucofedError, match=cause):
        start_of(settings, latest, models)


def test_a_refused_start_leaves_no_folder(cohort_folder, tmp_path):
    settings = (f"data={cohort_folder}", f"out={tmp_path / 'out'}", "start=latest")
    with pytest.raises(GlucofedError, match="needs a coordinator"):
        simulate_in_process(*settings)
    with pytest.raises(GlucofedError, match="needs a coordinator"):
        study_in_process("loso", *settings)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("setting", "source", "rate_share"),
    [("model=mlp", "starter", 0.25), ("model=gru", "random", 1), ("model.hidden_size=64", "random", 1)],
)
def test_a_run_sends_its_start_to_the_sites_and_records_it(simulate, setting, source, rate_share):
    def recording(jobs, timeout_s):
        packets.append(Packet.of(jobs[0][0].content))
        return call_clients(jobs, timeout_s)

    packets = []
    _, out = simulate(setting, "rounds=1", "warm_rate_share=0.25", "sites=1", "global_head=false", dispatch=recording)
    request, metrics = decode_request(packets[0]), Metrics.read(out)
    assert (request.step, request.rate_share) == ("train", rate_share)
    assert (metrics.start, metrics.seen_by_start) == (source, SeenBefore())
    np.testing.assert_equal(packets[0].arrays(), model_arrays(choose_start(run_config_of(setting)).model))


def test_a_run_says_how_many_of_its_patients_the_start_has_learnt_from(
    simulate, run_folder, timelines, tmp_path, caplog
):
    (newcomer,) = generate_cohort(patients=1, days=4, seed=9)
    cohort = [replace(timelines[1].last_days(4), patient="renamed"), replace(newcomer, patient="new")]
    write_plain_table(cohort, data := tmp_path / "all.csv")
    metrics, out = simulate("model=lstm", "rounds=1", f"start={run_folder}", data=data)
    assert (metrics.start, metrics.seen_by_start) == (str(run_folder), SeenBefore(patients=1))
    assert "has already learnt from 1 of the run" in (out / "report.html").read_text()
    assert "has already learnt from patients of this run" in caplog.text
    assert metrics.synthetic and load_model(out).synthetic

    # What a model has learnt from is handed down to the runs that start from it.
    assert simulate("model=lstm", "rounds=1", f"start={out}")[0].seen_by_start == SeenBefore(patients=4)


def test_a_run_says_when_it_cannot_know_whom_the_start_has_learnt_from(simulate, models):
    metrics, out = simulate("model=lstm", "rounds=1", f"start={models / 'lstm'}")
    assert metrics.seen_by_start == SeenBefore(is_complete=False)
    assert "It is not known whether the model in" in (out / "report.html").read_text()


@pytest.mark.parametrize("name", group_options("study"))
def test_every_study_but_that_of_privacy_starts_from_random_weights_and_trains_all_its_rounds(name):
    settings = compose_settings(f"study/{name}", [])
    start = "auto" if name == "privacy" else "random"
    assert (settings["start"], settings["patience_rounds"], settings["global_head"]) == (start, None, False)


@pytest.mark.parametrize(("noise_sd", "known"), [(0.01, -0.1), (0.06, None), (5.0, None)])
def test_noise_that_outweighs_any_possible_gain_never_makes_a_model_the_latest(noise_sd, known):
    far_draw = Estimate(np.array([-0.1 - 4 * noise_sd]), noise_sd, Bound(np.zeros(1), 0.1))
    comparison = known_comparison(far_draw)
    assert (comparison and -comparison.gain) == known
