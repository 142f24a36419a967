"""Tables by group across sites with the initial policy: what they say, and what they must not give away."""

import numpy as np
import pandas as pd
import pytest

from glucofed import read_cohort, save_model
from glucofed.errors import GlucofedError, RunFailedError
from glucofed.groups.cohort_tables import describe_cohort
from glucofed.groups.grouping import Grouping
from glucofed.models.trained_on import TrainedOn
from glucofed.protocol.faults import Fault
from glucofed.protocol.wire import Packet, decode_request, encode_request
from glucofed.records.attribute_table import read_attributes
from glucofed_client.policy import STEPS
from glucofed_server.config import config_yaml
from glucofed_server.hosting.validation import validation_settings
from glucofed_simulations.sites import call_clients
from glucofed_simulations.synthetic import generate_cohort
from tests.support.joined_sites import JoinedSites
from tests.support.models import untrained
from tests.support.records import write

pytestmark = pytest.mark.slow
NAMES = ("north", "south", "west")


@pytest.fixture(scope="module")
def patients():
    return generate_cohort(patients=30, days=4, seed=0)


@pytest.fixture
def attributes(patients):
    """No site has ten of one sex, and three people in all have type 2."""
    columns = {"site": np.repeat(NAMES, 10), "sex": ["F", "M"] * 15, "diabetes_type": ([2] + [1] * 9) * 3}
    return pd.DataFrame({"patient": [timeline.patient for timeline in patients], "age_years": range(20, 50), **columns})


@pytest.fixture
def sites(patients, attributes, tmp_path):
    return JoinedSites(tmp_path, {name: patients[10 * n : 10 * n + 10] for n, name in enumerate(NAMES)}, attributes)


def sizes(tables):
    return {(group.by, group.group): group.patients for group in tables.groups[1:]}


def figures(tables):
    rows = [summary.model_dump().values() for group in tables.groups for summary in group.measures.values()]
    return np.array([list(row) for row in rows], float)


def changing(step, change):
    """A coordinator that alters the requests of one step."""

    def dispatch(calls, timeout_s):
        for message, _ in calls:
            packet = Packet.of(message.content)
            if decode_request(packet).step == step:
                message.content = encode_request(*change(decode_request(packet), packet.arrays())).content()
        return call_clients(calls, timeout_s)

    return dispatch


def test_the_federation_gives_the_pooled_table_and_no_sum_of_a_small_group(sites, attributes, tmp_path):
    write(tmp_path / "north-data" / "broken.csv", "time,glucose_mg_dl\nsoon,high\n")
    found = sites.describe("sex", "diabetes_type")
    cohort = read_cohort(*(tmp_path / f"{name}-data" for name in NAMES), timezone="UTC")
    pooled = describe_cohort(cohort, ["sex", "diabetes_type"], read_attributes(attributes))
    assert sizes(found.tables) == sizes(pooled) == {("sex", "female"): 15, ("sex", "male"): 15}
    assert found.tables.suppressed == pooled.suppressed
    np.testing.assert_allclose(figures(found.tables), figures(pooled), atol=1e-3)
    assert found.total.arrays["left_out"].tolist() == list(pooled.left_out.values()) == [1, 0, 0, 0, 0]
    assert not any(found.total.arrays[name][4:].any() for name in ("members", "moments", "bins"))


def test_a_later_table_cannot_isolate_few_people_from_an_earlier_one(sites, attributes):
    assert len(sizes(sites.describe("age_years:32").tables)) == 2
    assert not sizes(sites.describe("age_years:33").tables)
    assert len(sizes(sites.describe("age_years:32", "sex").tables)) == 4
    sites.write_attributes(attributes.assign(sex=["M", *attributes.sex[1:]]))
    assert not sizes(sites.describe("sex").tables)
    assert [len(site.summed.read().tables) for site in sites.sites.values()] == [3] * 3


def test_a_sites_higher_floor_holds_for_groups(patients, attributes, tmp_path):
    sites = JoinedSites(tmp_path, {"north": patients[:16], "south": patients[16:]}, attributes)
    sites.set_policy("north", min_patients=16)
    found = sites.describe("sex").tables
    assert not sizes(found) and "16 people" in found.group_notes[0]


def test_a_table_1_that_differs_in_few_people_gets_noise(sites, patients):
    assert not sites.describe().has_unasked_noise
    sites.set_policy("north", excluded_patients=[patients[0].patient])
    assert "differ too little" in sites.describe().tables.group_notes[0]
    assert all(site.ledger.spent(1e-5) == pytest.approx(4, abs=0.01) for site in sites.sites.values())


def test_the_sites_do_not_take_the_coordinators_word(sites):
    sites.describe("age_years:32")

    def forgetful(request, arrays):
        return request.model_copy(update={"earlier": {}}), arrays

    def inflating(request, arrays):
        return request, arrays | {"census": arrays["census"] ^ np.uint8(16)}

    def regrouping(request, arrays):
        return request.model_copy(update={"by": (Grouping(attribute="age_years", cuts=(21,)),)}), arrays

    def naming(request, arrays):
        return request.model_copy(update={"by": (Grouping(attribute="site", levels=("north",)),)}), arrays

    for step, change, fault in [
        ("census", forgetful, Fault.BAD_REQUEST),
        ("describe", inflating, Fault.BAD_KEYS),
        ("describe", regrouping, Fault.BAD_KEYS),
        ("census", naming, Fault.SITE_RESULT),
    ]:
        with pytest.raises(RunFailedError, match=fault.name):
            sites.describe("age_years:33", dispatch=changing(step, change))


def test_no_table_gets_round_the_masks_or_the_ledger(sites):
    def unmasked(request, arrays):
        return request.model_copy(update={"masking": None}), arrays

    def alone(request, arrays):
        masking = request.masking.model_copy(update={"group": request.masking.group[:1]})
        return request.model_copy(update={"masking": masking}), arrays

    def exact(request, arrays):
        return request.model_copy(update={"noise": None}), arrays

    for step, change, fault in [("describe", unmasked, Fault.BAD_REQUEST), ("census", alone, Fault.SITE_RESULT)]:
        with pytest.raises(RunFailedError, match=fault.name):
            sites.describe(dispatch=changing(step, change))
    sites.set_policy(max_epsilon=5)
    with pytest.raises(RunFailedError, match="NOISE_REQUIRED"):
        sites.describe(dispatch=changing("describe", exact))
    sites.set_policy(max_epsilon=1)
    with pytest.raises(RunFailedError, match="OVER_BUDGET"):
        sites.describe()
    assert not any(site.ledger.accounts() for site in sites.sites.values())


def test_a_site_has_a_row_only_if_it_shares_and_that_reveals_no_other(sites):
    assert not sizes(sites.describe("site").tables)
    sites.set_policy("north", "south", share_site_results=True)
    found = sites.describe("site").tables
    assert sizes(found) == {("site", "north"): 10, ("site", "other sites"): 20}
    assert "no row for west" in found.group_notes[0] and "south" in found.group_notes[1]
    sites.set_policy("west", share_site_results=True)
    assert sizes(sites.describe("site").tables) == {("site", name): 10 for name in NAMES}


def test_a_site_that_requires_noise_gets_it_and_one_can_switch_tables_off(sites):
    sites.set_policy("north", max_epsilon=5)
    found = sites.describe("sex")
    assert found.has_unasked_noise and found.sites == list(NAMES) and "bins" not in found.total.arrays
    assert not any(account.sent_without_noise for account in sites.sites["north"].ledger.accounts().values())
    sites.set_policy("north", steps=[step for step in STEPS if step != "describe"])
    found = sites.describe()
    assert found.sites == ["south", "west"] and "STEP_NOT_ALLOWED" in found.tables.group_notes[0]


def test_a_run_reports_by_group_and_scores_a_held_out_site_apart(sites):
    sites.set_policy(min_total_patients=10)
    metrics = sites.run("hold_out=[west]")
    assert metrics.patients == metrics.groups[0].patients == 20
    assert metrics.groups[0].measures["rmse_mg_dl"].mean == pytest.approx(metrics.score("arx", "personal", 60).rmse)
    assert metrics.groups[0].measures["lows_found_percent"].mean == pytest.approx(metrics.alerts.model.recall_percent)
    assert sizes(metrics)["sex", "female"] == 10 and metrics.sites["west"].answered == 0
    assert not any(group.held_out for group in metrics.groups) and "SITE_RESULT" in metrics.group_notes[-1]
    assert not sites.sites["west"].ledger.accounts()

    sites.set_policy("west", share_site_results=True)
    again = sites.run("hold_out=[west]", "start=starter", is_validation=True)
    first, second = sites.sites["west"].results.runs()
    west = next(group for group in again.groups if (group.by, group.group) == ("site", "west"))
    assert west.held_out and first.everyone.held_out and again.is_validation
    assert west.measures["rmse_mg_dl"].mean == pytest.approx(second.everyone.measures["rmse_mg_dl"].mean)
    assert again.data_sha256 == metrics.data_sha256 is not None


@pytest.mark.long
def test_a_run_has_no_groups_if_they_would_lack_just_one_site(sites):
    sites.set_policy("north", steps=[step for step in STEPS if step != "groups"])
    metrics = sites.run("model=persistence")
    assert metrics.patients == 30 and not metrics.groups and "by subtraction" in metrics.group_notes[0]


def test_a_validation_gets_the_noise_that_a_site_requires(sites):
    sites.set_policy("north", max_epsilon=20)
    metrics = sites.run("by=[sex]", "start=starter", is_validation=True)
    assert metrics.privacy.epsilon == pytest.approx(4, abs=0.01) and metrics.sites["north"].answered
    assert metrics.groups[0].measures.keys() >= {"rmse_mg_dl", "gain_mg_dl"} and metrics.data_sha256 is None
    assert "noised-groups" in sites.sites["north"].ledger.account("run-1").releases


def test_a_validation_holds_out_the_sites_that_never_trained_the_model_and_can_be_repeated(tmp_path):
    save_model(untrained("arx"), tmp_path / "run" / "model")
    TrainedOn(sites=frozenset(NAMES[:2])).write(tmp_path / "run")
    config, _, settings = validation_settings([f"model={tmp_path / 'run'}", "by=sex"], NAMES, None)
    assert (config.model.name, config.hold_out, config.by) == ("arx", ("west",), ("sex",))
    write(tmp_path / "config.yaml", config_yaml(settings))
    assert validation_settings([f"config={tmp_path}"], NAMES, None)[0] == config
    assert not validation_settings([], NAMES, None)[0].hold_out
    for setting, cause in [("rounds=3", "no setting"), ("model=latest", "finished run"), ("hold_out=wets", "'west'")]:
        with pytest.raises(GlucofedError, match=cause):
            validation_settings([setting], NAMES, None)
