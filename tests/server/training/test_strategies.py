"""Strategies between the real ServerApp and ClientApps: what stays at a site, and what a resume keeps."""

import numpy as np
import pytest
import yaml

from glucofed import GlucofedError, load_model, register_strategy
from glucofed.errors import RunFailedError
from glucofed.models.spec import model_arrays
from glucofed.protocol.faults import Fault
from glucofed.protocol.requests.fitting import Train
from glucofed.protocol.wire import Packet, decode_request
from glucofed.strategies import FedAvg
from glucofed.utils.seeds import derive_seed
from glucofed_client.storage.strategy_state import StrategyState
from glucofed_simulations.sites import RUN, call_clients
from tests.support.runs import SMALL_MLP, study_in_process
from tests.support.simulated_sites import Sites

pytestmark = pytest.mark.slow

BRIEF = (*SMALL_MLP, "start=random", "rounds=4", "local_steps=3", "patience_rounds=null")
KRUM = ("strategy=flower", "strategy.class_name=Krum")

pytestmark = pytest.mark.usefixtures("registrations")


def kept(sites):
    return [patient.strategy_state("mlp").read() for site in sites.all for patient in site.store(RUN).patients()]


def losing_round(number):
    """The sites train the round, and their answers never arrive."""

    def dispatch(tasks, timeout_s):
        replies, request = call_clients(tasks, timeout_s), decode_request(Packet.of(tasks[0][0].content))
        if getattr(request, "round", None) == number:
            raise KeyboardInterrupt
        return replies

    return dispatch


@pytest.mark.parametrize(
    "settings",
    [("strategy=ditto",), ("strategy=fedper",), ("strategy=scaffold", "privacy=secure"), KRUM],
    ids=lambda settings: settings[-1],
)
def test_a_resumed_run_ends_with_the_same_global_and_personal_state(settings, timelines, tmp_path):
    whole, resumed = (Sites(timelines[:3], tmp_path / name) for name in ("whole", "resumed"))
    expected = whole.fit(*BRIEF, *settings)
    with pytest.raises(KeyboardInterrupt):
        resumed.fit(*BRIEF, *settings, dispatch=losing_round(2))
    np.testing.assert_equal(model_arrays(resumed.fit(*BRIEF, *settings)), model_arrays(expected))
    np.testing.assert_equal(kept(resumed), kept(whole))
    assert all(any(each) for each in kept(whole)) == (settings != KRUM)
    assert len(list(tmp_path.glob("whole/site-1/runs/*/patients/*/strategy/mlp/*"))) == 2 * (settings != KRUM)


def test_going_back_to_an_earlier_round_drops_the_state_of_later_ones(tmp_path):
    state = StrategyState(tmp_path / "state")
    for number in (0, 3, 5, 4):
        state.write(number, {"round": np.array(number)}, {})
    assert (state.read()[0]["round"], state.read(4)[0]["round"], len([*state.folder.iterdir()])) == (4, 3, 2)


def test_ditto_sends_the_same_bytes_as_averaging(timelines, tmp_path):
    def sent(name):
        def dispatch(tasks, timeout_s):
            replies = call_clients(tasks, timeout_s)
            payloads.extend(Packet.of(reply.content).payload for reply in replies)
            return replies

        payloads = []
        Sites(timelines[:2], tmp_path / name).fit(*BRIEF, f"strategy={name}", dispatch=dispatch)
        return payloads

    assert sent("ditto") == sent("fedavg") != sent("fedprox")


def test_fedpers_personal_models_have_their_own_last_layers_and_the_global_one_has_its_first(simulate):
    settings = ("model=gulesir", "strategy=fedper", "tune_steps=0", "rounds=6", "local_steps=10")
    metrics, out = simulate(*settings)
    shared = load_model(out)
    first = shared.initial_parameters(derive_seed(0, "initial", "gulesir"))
    personals = [load_model(folder).parameters for folder in (out / "patients").iterdir()]
    for name, array in shared.parameters.items():
        is_personal = name in shared.last_layer()
        assert np.array_equal(array, first[name]) == is_personal
        assert len({each[name].tobytes() for each in personals}) == (len(personals) if is_personal else 1)
    assert metrics.score("gulesir", "personal", 30).rmse < metrics.score("gulesir", "global", 30).rmse


@pytest.mark.usefixtures("seeded_noise")
def test_scaffold_runs_under_differential_privacy(simulate):
    metrics, _ = simulate(*SMALL_MLP, "start=random", "strategy=scaffold", "privacy=dp", "privacy.epsilon=100")
    assert metrics.privacy.mode == "dp" and metrics.patients == 4 and metrics.subgroups


class Halved(FedAvg):
    share: float = 0.5

    def client_update(self, client):
        return {name: self.share * array for name, array in super().client_update(client).items()}


def test_a_site_runs_a_clients_part_only_if_it_has_it_and_its_policy_lists_it(timelines, tmp_path):
    def answer(name, **policy):
        site.policy_file.write_text(yaml.safe_dump(original | policy))
        return sites.ask(site, sites.request(Train, round=0, rounds=1, strategy=name and {"name": name}))

    sites = Sites(timelines[:1], tmp_path, model="gulesir")
    (site,) = sites.all
    original = yaml.safe_load(site.policy_file.read_text())
    assert answer("halved") == answer("fedper", strategies=[]) == Fault.STRATEGY_NOT_ALLOWED
    assert answer("halved", strategies=["halved"]) == Fault.BAD_POLICY
    register_strategy(Halved, "halved")
    assert answer("halved") == Fault.STRATEGY_NOT_ALLOWED
    whole, half = (answer(name, strategies=["halved"]).mean("change") for name in (None, "halved"))
    np.testing.assert_equal(half, {name: array / 2 for name, array in whole.items()})


def test_training_twice_counts_twice_against_the_policy(timelines, tmp_path):
    sites = Sites(timelines[:1], tmp_path, model="gulesir")
    (site,) = sites.all
    site.policy_file.write_text(yaml.safe_dump(yaml.safe_load(site.policy_file.read_text()) | {"max_batches": 3}))
    ditto, fedprox = (
        sites.ask(site, sites.request(Train, round=0, rounds=1, strategy={"name": name, "proximal_mu": 1}))
        for name in ("ditto", "fedprox")
    )
    assert ditto == Fault.OVER_COMPUTE_LIMIT and fedprox.patients == 1


@pytest.mark.parametrize("part", ["client", "server"])
def test_a_part_that_returns_no_weights_is_named(part, timelines, tmp_path):
    register_strategy(type("Broken", (FedAvg,), {f"{part}_update": lambda self, given: None}), "broken")
    with pytest.raises(RunFailedError, match=f"The {part}'s part of broken must return a dictionary of arrays"):
        Sites(timelines[:2], tmp_path).fit(*BRIEF, "strategy=broken")


@pytest.mark.usefixtures("undrawn_charts")
def test_the_study_scores_each_strategys_global_own_and_fine_tuned_models(cohort_folder, tmp_path):
    settings = (f"data={cohort_folder}", f"out={tmp_path}", *BRIEF, "tune_steps=4")
    listed = ("study.strategies=[fedavg,ditto]", "strategies.ditto.proximal_mu=0")
    findings = study_in_process("strategies", *settings, *listed)
    (averaging, ditto), claim = findings.tables()[1].rows, findings.claims[0].claim
    assert averaging[1] == ditto[1] != ditto[2] and averaging[2] == "-" and averaging[3] != ditto[3]
    assert not findings.failed and claim == "After fine-tuning, ditto beats fedavg"
    for wrong, cause in (("strategy=ditto", "study.strategies="), ("model=arx", "act on one neural network")):
        with pytest.raises(GlucofedError, match=cause):
            study_in_process("strategies", *settings[:2], wrong)
