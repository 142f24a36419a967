import re
from pathlib import Path

import pytest
import yaml

from glucofed import GlucofedError
from glucofed.deployment.enrolment import EnrolmentStatus
from glucofed.models.spec import ModelSpec
from glucofed.protocol.faults import RefusalError
from glucofed.protocol.requests.fitting import Validate
from glucofed.protocol.requests.scoring import Compare, Personalize
from glucofed.protocol.wire import PROTOCOL
from glucofed.records.cohort import Cohort
from glucofed_client.node.check import check_data, check_version
from glucofed_client.policy import DEFAULT_POLICY, Policy
from glucofed_client.policy_upgrade import upgrade_policy
from glucofed_client.storage.folder import SiteFolder
from tests.support.models import untrained
from tests.support.records import write


def read(tmp_path, old, new):
    assert old in DEFAULT_POLICY
    return Policy.read(write(tmp_path / "policy.yaml", DEFAULT_POLICY.replace(old, new, 1)))


def test_excluded_ids_stay_as_typed(tmp_path):
    assert read(tmp_path, "[]", "[0012, 1e3, no, 2301]").excluded_patients == ("0012", "1e3", "no", "2301")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (" lstm", " lsmt", "Did you mean 'lstm'"),
        ("min_patients: 5", "min_patient: 2", "no setting 'min_patient'"),
        ("min_patients: 5", "min_patients: 0", "min_patients='0'"),
        ("threads: 1", "excluded_patients: [a]\nthreads: 1", "'excluded_patients' is given twice"),
        ("[]", "2301", "excluded_patients='2301'"),
        ("pinned_peers: []", "pinned_peers: [north]", "pinned_peers.0='north'"),
        ("max_epsilon: null", "max_epsilon: eight", "max_epsilon='eight'"),
        ("max_epsilon: null", "max_epsilon: inf", "max_epsilon='inf'"),
        ("max_epsilon: null", "max_epsilon:", "max_epsilon=''"),
        ("format: 3", "format: 9", "format='9'"),
        ("adopt: better", "adopt: never", "adopt='never'"),
        (DEFAULT_POLICY, "", "refuses all"),
    ],
)
def test_a_policy_that_is_in_doubt_is_not_used(tmp_path, old, new, cause):
    with pytest.raises(GlucofedError, match=cause):
        read(tmp_path, old, new)


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
@pytest.mark.parametrize(("own", "raised"), [(2, 5), (3, 3)])
@pytest.mark.parametrize("is_flow", [False, True])
def test_initial_values_of_an_older_policy_are_raised_in_its_file(tmp_path, caplog, release, own, raised, is_flow):
    text = (Path(__file__).parents[1] / f"release/stored/{release}/north/policy.yaml").read_text()
    before = yaml.safe_load(text) | {"min_patients": own, "min_masking_peers": 0}
    for key in ("min_patients", "min_masking_peers"):
        text = re.sub(rf"(?m)^{key}: \d+", f"{key}: {before[key]}  # ours", text)
    site = SiteFolder(tmp_path)
    write(site.policy_file, yaml.safe_dump(before, default_flow_style=True) if is_flow else text)
    in_memory = site.policy()
    for _ in range(2):
        upgrade_policy(site)
    changes = {"format": 3, "min_patients": raised, "min_masking_peers": 1, "min_total_patients": 50}
    changes["steps"] = [*before["steps"], "validate", "gradient", "compare", "score"]
    changes["share_site_results"] = False
    assert (before | changes).items() <= yaml.safe_load(site.policy_file.read_text()).items()
    assert site.policy().model_dump() == in_memory.model_dump() and is_flow != (
        "# ours" in site.policy_file.read_text()
    )
    assert [entry["event"] for entry in site.audit.entries()] == ["policy raised"]
    assert ("min_patients is now 5" in caplog.text) == (own == 2) and "min_masking_peers is now 1" in caplog.text
    # The step back holds.
    write(site.policy_file, site.policy_file.read_text().replace("min_masking_peers: 1", "min_masking_peers: 0"))
    upgrade_policy(site)
    assert site.policy().min_masking_peers == 0


def test_an_ensemble_cannot_carry_in_a_model_that_is_not_allowed(tmp_path):
    request = Personalize(run="r", model=ModelSpec.of(untrained("ensemble")), seed=0)
    with pytest.raises(RefusalError, match="'lstm' is not among"):
        read(tmp_path, " lstm,", "").check_request(request)


def test_each_kind_of_request_needs_its_own_step(tmp_path):
    request = Validate(run="r", model=ModelSpec.of(untrained("lstm")), seed=0, number=2, candidates=1)
    read(tmp_path, "", "").check_request(request)
    with pytest.raises(RefusalError, match="'validate' is not among"):
        read(tmp_path, " validate,", "").check_request(request)


@pytest.mark.parametrize(
    ("steps", "added"),
    [
        ("count, train", ["validate", "gradient"]),
        ("statistics, evaluate", ["gradient", "compare", "score"]),
        ("deliver", []),
    ],
)
def test_an_older_policy_comes_to_list_the_steps_that_it_implied(tmp_path, steps, added):
    text = (Path(__file__).parents[1] / "release/stored/0.2.0/north/policy.yaml").read_text()
    site = SiteFolder(tmp_path)
    write(site.policy_file, re.sub(r"(?m)^steps:.*", f"steps: [{steps}]  # ours", text))
    upgrade_policy(site)
    assert f"steps: [{', '.join([steps, *added])}]  # ours" in site.policy_file.read_text()


def test_a_comparison_cannot_carry_in_a_model_that_is_not_allowed(tmp_path):
    model, previous = (ModelSpec.of(untrained(name)) for name in ("arx", "lstm"))
    request = Compare(run="r", model=model, seed=0, previous=previous, previous_run="q")
    with pytest.raises(RefusalError, match="'lstm' is not among"):
        read(tmp_path, " lstm,", "").check_request(request)


def test_check_warns_of_an_exclusion_that_matches_nobody(tmp_path, timelines):
    cohort = Cohort({timeline.patient: timeline for timeline in timelines[:2]})
    too_few, unmatched = check_data(cohort, read(tmp_path, "[]", "[synthetic-01, synthetic-2]"))
    assert too_few.result == "failed" and "'synthetic-2', who is not in the data" in unmatched.text


@pytest.mark.parametrize(
    ("protocol", "result", "remedy"),
    [
        (PROTOCOL, "ok", "They work together"),
        (1, "failed", "Ask the coordinator to upgrade"),
        (99, "failed", "Upgrade glucofed at this site"),
    ],
)
def test_check_compares_versions(protocol, result, remedy):
    fields = {"site": "a", "authority": "", "certificate_expires": "2100-01-01T00:00Z", "added_later": 1}
    finding = check_version(EnrolmentStatus(protocol=protocol, version="99.0", **fields))
    assert finding.result == result and remedy in finding.text
