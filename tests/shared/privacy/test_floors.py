"""What a site refuses to send without noise, and how a run then goes on. All patients are synthetic."""

from itertools import combinations

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from glucofed.errors import GlucofedError, RunFailedError
from glucofed.flower.simulated import simulated_run
from glucofed.metrics import Metrics
from glucofed.models.provenance import Privacy
from glucofed.protocol.faults import Fault
from glucofed.protocol.requests.base import Noise
from glucofed.protocol.requests.scoring import Personalize
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series
from glucofed_client.policy import DEFAULT_POLICY
from glucofed_client.storage.summed import Member
from glucofed_client.training import aggregate
from glucofed_client.training.sitting_out import begin_remembering, safe_subset, taking_part
from glucofed_server.app import ServerJob, app
from glucofed_simulations.sites import RUN, call_clients
from glucofed_simulations.synthetic import generate_cohort
from tests.support.records import with_channel, write
from tests.support.runs import NO_EXTRAS
from tests.support.simulated_sites import Sites, run_config_of

DP = Privacy(mode="dp", epsilon=8, delta=1e-5)


@pytest.fixture(scope="module")
def patients():
    return generate_cohort(patients=10, days=4, seed=0)


def with_policy(sites, **changes):
    for site in sites:
        write(site.policy_file, yaml.safe_dump(yaml.safe_load(DEFAULT_POLICY) | changes))


def coordinate(sites, below_floor=DP):
    nodes, folder = {site.path.name: {"site": str(site.path)} for site in sites.all}, sites.folder / "run"
    write(folder / "config.yaml", "seed: 0\n")
    config = run_config_of("model=arx", "privacy=secure", *NO_EXTRAS).model_copy(update={"min_sites": 2})
    fields = {"is_deployed": True, "privacy_if_needed": below_floor}
    job = ServerJob(run=RUN, config=config, folder=folder, sites=tuple(nodes), **fields)
    with simulated_run(nodes, call_clients, job.to_flower()) as (grid, context):
        app(grid, context)
    return Metrics.read(folder), " ".join((folder / "config.yaml").read_text().replace("# ", "").split())


def test_the_initial_policy_sends_a_sum_only_under_masks_or_with_noise(patients, tmp_path):
    sites = Sites(patients[:9], tmp_path, count=2)
    with_policy(sites.all)
    five, four = sites.all
    assert sites.ask(four, sites.request(Personalize)) == Fault.TOO_FEW_PATIENTS
    assert sites.ask(five, sites.request(Personalize)) == sites.opened([five], Personalize) == Fault.TOO_FEW_PEERS
    assert "error_tails" in sites.opened([five], Personalize, noise=Noise(multiplier=1, run_multiplier=1)).arrays


@pytest.mark.parametrize(("count", "floor", "mode"), [(3, 8, "secure"), (3, 9, "dp"), (2, 4, "secure"), (2, 5, "dp")])
def test_a_run_goes_on_with_noise_below_the_floor(patients, tmp_path, count, floor, mode):
    sites = Sites(patients[:8], tmp_path, count)
    with_policy(sites.all, min_patients=2, min_total_patients=floor)
    metrics, config = coordinate(sites)
    assert metrics.privacy.mode == mode and not metrics.groups
    assert any("take budget" in note for note in metrics.group_notes) == (mode == "dp")
    assert all(site.ledger.account(RUN).sent_without_noise == (mode == "secure") for site in sites.all)
    assert ("have 8 patients" in config and "mode: dp" in config) == (mode == "dp")
    assert ("With two sites" in config) == (floor == 5)


def test_a_privacy_that_was_asked_for_stops_below_the_floor(patients, tmp_path):
    sites = Sites(patients[:6], tmp_path, count=3)
    with_policy(sites.all, min_patients=2, min_total_patients=6)
    with_policy(sites.all[1:2], min_patients=2)
    with pytest.raises(RunFailedError, match=r"needs privacy=dp.* in the policy of site-2\."):
        coordinate(sites, below_floor=None)
    assert not any(site.ledger.accounts() for site in sites.all)


def test_a_site_takes_nobodys_word_for_the_total(patients, tmp_path):
    sites = Sites(patients[:8], tmp_path, count=4)
    with_policy(sites.all, min_patients=2, min_total_patients=7)
    assert sites.opened(sites.all) == Fault.BELOW_FLOOR
    # Once they have counted each other, the floor still holds when a whole site has left.
    for site in sites.all:
        site.masking_file(RUN).unlink()
    assert coordinate(sites)[0].privacy.mode == "secure"
    sites.model = Sites(patients[:1], tmp_path / "other", model="mlp").model
    assert sites.opened(sites.all[:3]) == Fault.BELOW_FLOOR


def test_a_site_whose_patients_changed_too_little_stays_out_or_gets_noise(patients, tmp_path):
    for blocked, mode in ((1, "secure"), (2, "dp")):
        sites = Sites(patients[:9], tmp_path / mode, count=3)
        with_policy(sites.all, min_patients=2, min_total_patients=2)
        assert sites.opened(sites.all, Personalize).patients == 9
        for site in sites.all:
            site.masking_file(RUN).unlink()
        for number in range(blocked):
            with_policy(
                [sites.all[number]], min_patients=2, min_total_patients=2, excluded_patients=[patients[number].patient]
            )
        metrics, config = coordinate(sites)
        assert metrics.privacy.mode == mode and ("differ too little" in config) == (mode == "dp")
        assert mode == "dp" or metrics.patients == 6


@pytest.fixture
def summed(patients, tmp_path):
    """Asks one site of ten patients for a sum, and gives the ids of those who were in it."""
    sites = Sites(patients, tmp_path, count=1)
    (site,) = sites.all

    def ask(*excluded):
        with_policy([site], min_patients=3, min_masking_peers=0, excluded_patients=list(excluded))
        for patient in site.store(RUN).patients():
            patient.forget_run()
        reply = sites.ask(site, sites.request(Personalize))
        if isinstance(reply, Fault):
            return reply
        names = {patient.name for patient in site.store(RUN).patients() if (patient.path / "models").exists()}
        assert len(names) == reply.patients
        return names

    ask.site = site
    return ask


def test_others_sit_out_with_an_excluded_patient_and_the_same_ones_each_time(summed, patients):
    everyone, her = summed(), patients[0].patient
    without = summed(her)
    assert len(everyone) == 10 and len(without) == 7 and her not in without
    assert [summed(her), summed(), summed(her)] == [without, everyone, without]
    assert her.encode() not in summed.site.summed.file.read_bytes()


def test_new_records_count_as_a_change_and_new_names_or_doses_hide_nobody(summed, patients):
    store = summed.site.store(RUN)
    summed()
    for timeline in patients[:3]:
        store.patient(timeline.patient).path.rename(store.patient(f"renamed {timeline.patient}").path)
    assert len(summed()) == 10
    for timeline in patients[3:6]:
        store.add_patient(
            with_channel(timeline, Channel.WEIGHT, Series(timeline.glucose.time_s[:1], timeline.glucose.value[:1]))
        )
    assert len(summed()) == 7
    for timeline in patients[4:]:
        store.add_patient(timeline.until(timeline.period_s[1] - 3600))
    assert len(summed()) == 10


def test_a_patient_who_fails_within_a_request_takes_others_along(summed, monkeypatch, patients):
    summed()
    contribution, added = aggregate.contribution, []

    def failing(request, model, patient, attachments):
        if patient.folder.name == patients[9].patient:
            raise GlucofedError("no fit")
        added.append(patient.folder.name)
        return contribution(request, model, patient, attachments)

    monkeypatch.setattr(aggregate, "contribution", failing)
    sites = Sites(patients[:1], summed.site.path.parent / "other")
    assert sites.ask(summed.site, sites.request(Personalize)).patients == 7 == len(added) - 9


def test_after_a_restore_that_lost_history_only_known_sets_or_new_readings_are_summed(summed, patients):
    everyone, site, last_s = summed(), summed.site, max(timeline.period_s[1] for timeline in patients)
    site.summed.write(site.summed.read(), unknown_until_s=last_s + 1)
    assert summed() == everyone and summed(patients[0].patient) == Fault.TOO_SIMILAR
    for timeline in patients[1:4]:
        later = Series(timeline.glucose.time_s + 86_400, timeline.glucose.value + 1)
        site.store(RUN).add_patient(with_channel(timeline, Channel.GLUCOSE, later))
    assert len(summed(patients[0].patient)) == 9


def test_a_lost_record_of_sets_stops_the_site(summed):
    summed()
    summed.site.summed.file.unlink()
    assert summed() == Fault.SITE_FAILED and "summed.json is missing" in summed.site.failure_file.read_text()


def test_a_run_from_before_the_record_is_remembered_by_its_snapshot(patients, tmp_path):
    (site,) = Sites(patients, tmp_path, count=1).all
    site.ledger.charge(RUN, "arx-evaluate", None)
    begin_remembering(site, 3)
    assert len(taking_part(site, site.store(RUN).patients()[1:], 3)) == 7


PEOPLE = st.sets(st.integers(0, 13), max_size=5)


@settings(max_examples=150)
@given(fewest=st.integers(2, 5), history=st.lists(st.tuples(PEOPLE, PEOPLE, PEOPLE), max_size=10))
def test_no_two_sums_of_any_history_differ_in_few_people(fewest, history):
    present, readings, doses, earlier, sent = set(range(11)), [0] * 14, [0] * 14, [], []
    for moved, with_readings, with_doses in history:
        present ^= moved
        for person in range(14):
            readings[person] += person in with_readings
            doses[person] += person in with_doses
        states = {person: (person, readings[person], doses[person]) for person in sorted(present)}
        offered = {str(state[:2]): Member(str(person), str(state)) for person, state in states.items()}
        chosen = safe_subset(offered, earlier, fewest)
        assert chosen.items() <= offered.items() and (not chosen or len(chosen) >= fewest)
        if chosen:
            earlier.append(chosen)
            sent.append({states[int(member.person)] for member in chosen.values()})
        assert safe_subset(offered, earlier, fewest) == chosen
    for one, other in combinations(sent, 2):
        assert one == other or len({person for person, *_ in one ^ other}) >= fewest
