"""What a site does with delivered models, and what its administrator can do about it."""

import json
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from glucofed import GlucofedError, load_model, personalize, save_model, write_plain_table
from glucofed.features.split import split_in_time
from glucofed.models.calibration import calibrated, error_histogram
from glucofed.models.provenance import Privacy, Provenance
from glucofed.models.spec import ModelSpec
from glucofed.privacy.sums import Sum, add_up
from glucofed.protocol.requests.delivery import Deliver
from glucofed.records.options import ReadOptions, find_zone
from glucofed_client import Site
from glucofed_client.adoption.history import changing_models
from glucofed_client.policy import DEFAULT_POLICY, Policy
from glucofed_client.reporting.audit_summary import summarise_audit
from glucofed_client.storage.folder import Membership, SiteFolder
from glucofed_client.training.delivery import receive
from glucofed_client.training.snapshot import snapshot
from glucofed_client.ward.registry import PatientRegistry
from tests.support.commands import glucofed_cli
from tests.support.deployed import policy
from tests.support.models import untrained
from tests.support.records import write

FIRST, SECOND = "synthetic-01", "synthetic-02"
PERSISTENCE = untrained("persistence")


@pytest.fixture
def site(timelines, tmp_path):
    write_plain_table(timelines[:2], tmp_path / "data" / "all.csv")
    site = SiteFolder(tmp_path / "site")
    address = {"host": "127.0.0.1", "port": 1}
    Membership(site="north", coordinator=address, data=tmp_path / "data").write_json(site.membership_file)
    write(site.policy_file, DEFAULT_POLICY)
    return site


@pytest.fixture(scope="module")
def arx(timelines):
    """Far better than persistence."""
    parts, model = [split_in_time(each).training_data for each in timelines], untrained("arx")
    model = model.solve(add_up(Sum(model.statistics(part, ()), 1) for part in parts).arrays)
    return calibrated(model, sum(error_histogram(model, part.validation) for part in parts))


def deliver(site, model, run, adopt=None):
    provenance = Provenance(
        run=run, created=datetime(2026, 1, 1, tzinfo=UTC), start="random", privacy=Privacy(mode="secure")
    )
    request = Deliver(run=run, model=ModelSpec.of(model), seed=0, synthetic=True, provenance=provenance)
    with policy(site.path, **{"adopt": adopt} if adopt else {}):
        receive(request, model, site, Policy.read(site.policy_file))


def in_use(site):
    """The runs of the global model and of both patients, by what their folders hold."""
    folders = (site.global_model, *map(site.personal_model, (FIRST, SECOND)))
    return [(model.provenance and model.provenance.run) or model.name for model in map(load_model, folders)]


def cli(site, *arguments):
    return glucofed_cli("site", *arguments, "--dir", site.path)


def test_a_first_bad_model_leaves_the_starter_in_use_and_says_why(site, timelines):
    deliver(site, PERSISTENCE, "bad")
    assert in_use(site) == ["mlp"] * 3
    staying_out = personalize(load_model(), timelines[0])
    np.testing.assert_equal(load_model(site.personal_model(FIRST)).parameters, staying_out.parameters)

    shown, found = cli(site, "models").stdout, json.loads(cli(site, "models", "--json").stdout)
    assert [(each["patient"], each["in_use"]["model"]) for each in found] == [
        (p, "starter") for p in (None, FIRST, SECOND)
    ]
    scores = found[1]["candidate"]["comparison"]
    assert f"{scores['candidate']['error_mg_dl']:.2f} vs {scores['incumbent']['error_mg_dl']:.2f}" in shown
    assert shown.count("persistence, bad   Not adopted: its error is no lower") == 3
    entry = Site(site.path).audit()[-1]
    assert [entry[key] for key in ("event", "run", "candidates", "personal_models")] == ["delivery", "bad", 2, 0]


@pytest.mark.slow
def test_a_better_model_is_adopted_and_no_number_of_bad_ones_displaces_it_or_its_forerunner(site, arx):
    deliver(site, PERSISTENCE, "old", adopt="always")
    deliver(site, arx, "good")
    assert in_use(site) == ["good"] * 3
    for number in range(8):
        deliver(site, PERSISTENCE, f"bad-{number}")
    assert (
        in_use(site) == ["good"] * 3 and len(list(site.model_histories.glob(f"patients/{FIRST}/*/manifest.json"))) == 5
    )
    assert Site(site.path).rollback() == [None, FIRST, SECOND] and in_use(site) == ["old"] * 3


def test_a_gain_that_chance_explains_is_not_adopted(site, arx):
    deliver(site, arx, "good", adopt="always")
    deliver(site, arx.with_parameters({"coefficients": 0.99 * arx.parameters["coefficients"]}), "alike")
    assert in_use(site) == ["good"] * 3
    assert "Not adopted: its gain is too small or too uncertain" in cli(site, "models").stdout
    assert "Nothing has changed" in cli(site, "adopt", "--if-better").stdout


def test_a_history_of_format_1_keeps_its_verdicts_and_goes_on(site, arx):
    deliver(site, PERSISTENCE, "old", adopt="always")
    deliver(site, arx, "good", adopt="manual")
    for file in site.model_histories.rglob("history.json"):
        stored = json.loads(file.read_text()) | {"format": 1}
        for version in stored["versions"]:
            (version["comparison"] or {}).pop("gain_probability", None)
        file.write_text(json.dumps(stored))
    assert Site(site.path).adopt(if_better=True) == [None, FIRST, SECOND]
    assert json.loads(file.read_text())["format"] == 2 and cli(site, "models").stdout.count("Adopted: better") == 3


def test_with_manual_nothing_changes_until_someone_adopts(site, arx):
    deliver(site, PERSISTENCE, "old", adopt="always")
    deliver(site, arx, "good", adopt="manual")
    assert in_use(site) == ["old"] * 3 and cli(site, "models").stdout.count("Not adopted, though better") == 3
    assert "1 model has changed" in cli(site, "adopt", "--patient", FIRST).stdout
    assert in_use(site) == ["old", "good", "old"]
    deliver(site, PERSISTENCE, "bad", adopt="manual")
    assert "Nothing has changed" in cli(site, "adopt", "--if-better").stdout
    assert Site(site.path).adopt(run="good") == [None, SECOND] and in_use(site) == ["good"] * 3
    assert cli(site, "adopt").stdout.count("Adopted, though its error is no lower") == 3 and in_use(site) == ["bad"] * 3


def test_a_rollback_undoes_the_last_change_alone_is_audited_and_outlasts_another_delivery(site, arx):
    deliver(site, PERSISTENCE, "old", adopt="always")
    deliver(site, arx, "good")
    assert cli(site, "rollback", "--patient", SECOND).returncode == 0 and in_use(site) == ["good", "good", "old"]
    entry = Site(site.path).audit()[-1]
    with site.access_log() as log:
        assert [each.action for each in log.entries(SECOND)] == ["rollback"]
        assert [entry[key] for key in ("event", "patient", "of_runs")] == ["rollback", log.pseudonym(SECOND), ["old"]]
    deliver(site, arx, "good")
    assert in_use(site) == ["good", "good", "old"] and "Rolled back, though better" in cli(site, "models").stdout
    assert Site(site.path).rollback() == [None, FIRST] and in_use(site) == ["old"] * 3
    Site(site.path).rollback()
    assert in_use(site) == ["mlp"] * 3 and "no earlier model" in cli(site, "rollback").stderr
    Site(site.path).adopt()
    assert in_use(site) == ["good"] * 3


def test_the_ward_follows_each_change_without_a_restart(site, arx):
    site.posted.create()
    ward = PatientRegistry(site, site.membership().data, ReadOptions(find_zone("UTC")), refresh=False)
    served = []
    for change in (lambda: deliver(site, arx, "good", adopt="manual"), Site(site.path).adopt, Site(site.path).rollback):
        change()
        served.append(ward.view(FIRST).situation.model)
    assert served == ["starter", "arx", "starter"]


def test_a_model_that_someone_put_in_the_folder_is_compared_with_and_kept(site, arx, timelines):
    save_model(own := personalize(arx, timelines[0]), site.personal_model(FIRST))
    assert "Found in the folder" in cli(site, "models").stdout and not site.model_histories.exists()
    deliver(site, PERSISTENCE, "bad")
    assert in_use(site)[1] == "arx"
    Site(site.path).adopt()
    Site(site.path).rollback()
    np.testing.assert_equal(load_model(site.personal_model(FIRST)).parameters, own.parameters)


def test_a_damaged_model_in_use_gives_way_and_a_damaged_version_changes_nothing(site, arx):
    deliver(site, arx, "good", adopt="always")
    next(site.personal_model(FIRST).glob("weights-*")).write_bytes(b"damaged")
    deliver(site, PERSISTENCE, "bad")
    assert in_use(site) == ["good"] * 3 and load_model(site.personal_model(FIRST)).variant == "personal"
    for file in site.model_histories.glob(f"patients/{SECOND}/*/weights-*"):
        file.write_bytes(b"damaged")
    assert "does not match its checksum" in cli(site, "adopt").stderr and in_use(site) == ["good"] * 3


def test_weights_that_overflow_are_not_adopted_and_the_answer_is_the_same(site, arx):
    deliver(site, replace(arx, parameters={"coefficients": np.tile([1e308, -1e308], (36, 30))}), "crafted")
    assert in_use(site) == ["mlp"] * 3


def test_an_id_stays_text(site, arx, timelines):
    write_plain_table([replace(timelines[2], patient="../x <b>")], site.membership().data / "odd.csv")
    deliver(site, arx, "good", adopt="manual")
    assert Site(site.path).adopt(patient="../x <b>") == ["../x <b>"]
    assert {path.name for path in site.model_histories.iterdir()} == {"model", "patients"}


def test_a_command_that_cannot_be_done_says_why(site, arx):
    assert "every patient uses the starter model" in cli(site, "models").stdout
    assert "keeps no model that a run delivered" in cli(site, "adopt").stderr
    deliver(site, arx, "good", adopt="manual")
    assert "Did you mean 'synthetic-0" in cli(site, "adopt", "--patient", "synthetic-1").stderr
    assert "keeps no model of run other" in cli(site, "adopt", "--run", "other").stderr
    with changing_models(site), pytest.raises(GlucofedError, match="being changed just now"):
        Site(site.path).adopt()


@pytest.mark.slow
def test_neither_deliveries_nor_finished_runs_displace_an_interrupted_run(site):
    def run(name, is_finished):
        snapshot(site, name, Policy.default())
        if is_finished:
            deliver(site, PERSISTENCE, name, adopt="always")
        return sorted(folder.name for folder in site.runs.iterdir())

    run("interrupted", is_finished=False)
    for name in ("a", "b", "c"):
        deliver(site, PERSISTENCE, name, adopt="always")
    assert [run(name, is_finished=True) for name in "de"] == [["d", "interrupted"], ["e", "interrupted"]]
    assert [run(name, is_finished=False) for name in "fgh"][-1] == ["f", "g", "h"]


def test_the_federation_page_adds_up_all_but_the_last_runs(site):
    for number in range(100):
        details = {"run": f"run-{number}", "request": "mlp-compare-20261224-090000-ab12"}
        site.audit.record("request", **details, masked_among=2 + number % 7)
        site.audit.record("reply", **details, decision="sent", bytes=10)
    *listed, (title, earlier) = summarise_audit(site.audit).listed_runs()
    assert [title for title, _ in listed] == [f"Run run-{number}, from" for number in (99, 98, 97)]
    ((content, protection), sent), *others = earlier.sent.items()
    assert (title, protection, sent.size_bytes, others) == ("97 earlier runs, from", "Masked, no noise", 970, [])
    assert "previous model" in content
