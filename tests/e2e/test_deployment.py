"""What a deployed federation gives, and what it refuses. Each test leaves it as it found it."""

import json
import shutil
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import psutil
import pytest
from flwr.app import Array, ArrayRecord, Message, RecordDict

from glucofed import forecast, load_model, personalize, read_cohort, write_plain_table
from glucofed.deployment.children import end, spawn
from glucofed.errors import RunFailedError
from glucofed.features.usable import usable
from glucofed.flower.bundle import PROJECT, pack
from glucofed.metrics import Metrics, SeenBefore
from glucofed.protocol.wire import Packet
from glucofed.records.channels import Channel
from glucofed_client import Site, Ward
from glucofed_client.storage.folder import SiteFolder
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_simulations.local.federation import COORDINATOR
from glucofed_simulations.local.ward import local_ward
from tests.packaging.test_docker import health_checks
from tests.support import rogue_site
from tests.support.commands import glucofed_process
from tests.support.deployed import (
    LSTM,
    MARKER,
    SITES,
    UNMASKED,
    arx_request,
    coordinator_cli,
    enrol,
    family,
    forget_latest,
    is_alive,
    other_data,
    policy,
    run,
    site_cli,
    wait_for_sites,
)
from tests.support.paths import COHORTS, ROOT, needs_public_data
from tests.support.records import write
from tests.support.runs import NO_EXTRAS, QUICK_ENSEMBLE, simulate_in_process

ENSEMBLE = (*QUICK_ENSEMBLE, "~model.members.persistence", "rounds=1")

pytestmark = pytest.mark.usefixtures("undrawn_charts")


@pytest.fixture(autouse=True)
def _no_latest_model(federation):
    yield
    forget_latest(federation)


@pytest.fixture(scope="module")
def ensemble_run(federation):
    result = coordinator_cli(federation, "run", *ENSEMBLE, f"out={federation.root / 'ensemble'}")
    assert result.returncode == 0, result.stderr
    assert "Training lstm: done" in result.stderr and "joining" in result.stdout
    return federation.root / "ensemble"


def ask(federation, content, site="north", message_type="query", **options):
    """What a coordinator that does not keep to the protocol could send."""
    folder = CoordinatorFolder(federation.root / COORDINATOR)
    with folder.link() as link, link.run(folder.state.enrolled_sites, {}, **options) as (grid, _):
        node = next(node.node_id for node in grid.get_nodes() if node.name == site)
        (reply,) = grid.send_and_receive([Message(content, node, message_type)], timeout=60)
    return reply.error.reason if reply.has_error() else "answered"


def test_a_deployed_run_gives_the_simulations_scores(federation, ensemble_run, patients, tmp_path):
    write_plain_table(patients[:4], tmp_path / "all.csv")
    simulated = simulate_in_process(f"data={tmp_path / 'all.csv'}", f"out={tmp_path / 'run'}", *ENSEMBLE)
    deployed = Metrics.read(ensemble_run)
    assert deployed.patients == 4 and deployed.synthetic and not deployed.left_out and deployed.privacy.mode == "secure"
    np.testing.assert_allclose([s.rmse for s in deployed.scores], [s.rmse for s in simulated.scores], atol=0.01)
    names = {path.name for path in ensemble_run.iterdir()}
    results = {"config.yaml", "metrics.json", "report.html", "tables", "figures"}
    assert names == results | {"model", "checkpoints", "trained-on.safetensors"}
    page = (ensemble_run / "report.html").read_text()
    assert "<h2>Sites</h2>" in page and "Error by patient" not in page


@pytest.mark.long
def test_a_central_meta_model_over_a_local_svr_gives_the_simulations_scores(federation, patients, tmp_path):
    settings = ("model=saiti_boosting", "max_windows=200", "model.trees=3", *NO_EXTRAS)
    write_plain_table(patients[:4], tmp_path / "all.csv")
    simulated = simulate_in_process(f"data={tmp_path / 'all.csv'}", f"out={tmp_path / 'run'}", *settings)
    folder = federation.coordinator.run(*settings, UNMASKED)
    np.testing.assert_allclose(
        *([s.rmse for s in each.scores] for each in (Metrics.read(folder), simulated)), atol=0.05
    )
    personal = load_model(federation.root / "north" / "patients" / patients[1].patient)
    assert [model.members[1].parameters["vectors"].any() for model in (personal, load_model(folder))] == [True, False]


def test_a_run_starts_from_the_starter_and_the_next_from_the_latest_model_which_knows_the_sites(federation):
    runs = federation.coordinator.status()["runs"]
    refused = coordinator_cli(federation, "run", "start=starter", "model=gru")
    assert refused.returncode == 2 and "does not fit model=gru" in refused.stderr
    assert federation.coordinator.status()["runs"] == runs

    brief = ("rounds=1", "local_steps=2", "tune_steps=2", UNMASKED)
    first = Metrics.read(federation.coordinator.run(*brief))
    assert (first.start, first.seen_by_start, first.seen_by_starter) == ("starter", SeenBefore(), 0)
    assert first.gain_over_staying_out and first.dose_response
    again = coordinator_cli(
        federation, "run", *brief, *NO_EXTRAS, "patience_rounds=null", f"out={federation.root / 'again'}"
    )
    second = Metrics.read(federation.root / "again")
    assert (second.start, second.seen_by_start) == ("latest", SeenBefore(sites=list(SITES)))
    assert "has already learnt from the patients of north, south" in again.stdout


def test_a_run_gives_each_patient_a_personal_model_and_the_ward_serves_that_of_posted_readings(federation, patients):
    newcomer, site = patients[5], federation.root / "south"
    times = (newcomer.to_datetime(time_s).isoformat() for time_s in newcomer.glucose.time_s)
    rows = [{"time": time, "glucose_mg_dl": value} for time, value in zip(times, newcomer.glucose.value, strict=True)]
    try:
        with local_ward(site, "--no-refresh") as ward:
            url = f"/v1/patients/{newcomer.patient}"
            ward.client.post(f"{url}/readings", json={"readings": rows}).raise_for_status()
            assert ward.client.get(f"{url}/forecast").json()["variant"] == "global"
            out = federation.coordinator.run("model=arx", *NO_EXTRAS)
            answer = ward.client.get(f"{url}/forecast", params={"at": rows[-1]["time"]}).json()
            page = ward.client.get("/federation").text
    finally:
        for file in site.glob("readings.db*"):
            file.unlink()
        Ward(site).accept_loss()
    assert Metrics.read(out).patients == 5
    for number, timeline in enumerate(patients[:4]):
        personal = load_model(federation.root / SITES[number // 2] / "patients" / timeline.patient)
        assert personal.variant == "personal" and personal.synthetic
        expected = forecast(personalize(load_model(out), timeline), timeline).path
        np.testing.assert_allclose(forecast(personal, timeline).path, expected, atol=1e-6)

    expected = forecast(
        load_model(site / "patients" / newcomer.patient),
        replace(newcomer, channels={Channel.GLUCOSE: newcomer.glucose}),
    ).path
    assert (answer["model"], answer["variant"]) == ("arx", "personal")
    np.testing.assert_allclose([point["glucose_mg_dl"] for point in answer["forecast"]], expected.glucose_mg_dl)
    for text in ("south", "Started", "✓ Intact", "Statistics for fitting", "Masked among 2 sites, no noise"):
        assert text in page
    assert "A sum over patients" not in page


def test_both_audit_logs_hold_the_same_digests(federation, ensemble_run):
    def digests(entries, event):
        return {
            (entry["request"], entry["sha256"]) for entry in entries if entry["event"] == event and "sha256" in entry
        }

    ours, theirs = federation.coordinator.audit(), Site(federation.root / "south").audit()
    run_id = next(each["id"] for each in federation.coordinator.status()["runs"] if each["model"] == "ensemble")
    ours, theirs = ([entry for entry in log if entry.get("run") == run_id] for log in (ours, theirs))
    assert digests(ours, "request") == digests(theirs, "request")
    assert digests([entry for entry in ours if entry.get("site") == "south"], "reply") == digests(theirs, "reply")
    sent = next(e for e in theirs if e["event"] == "reply" and e["request"] == "arx-statistics")
    assert sent["shapes"].keys() == {"masked", "sealed"} and "patients" not in sent
    for result in (coordinator_cli(federation, "audit"), site_cli(federation, "south", "audit")):
        assert result.returncode == 0 and "lstm-train-1" in result.stdout and "intact" in result.stdout


def test_a_site_listens_on_no_port_and_the_superlink_on_loopback_alone(federation):
    def listening(name):
        sockets = (each for process in family(federation.processes[name]) for each in process.net_connections())
        return {each.laddr for each in sockets if each.status == psutil.CONN_LISTEN}

    assert not listening("north")
    assert [address.ip for address in listening(COORDINATOR)] == ["127.0.0.1"] * 2


def test_check_and_the_containers_health_checks_pass(federation):
    findings = json.loads(site_cli(federation, "south", "check", "--json").stdout)
    assert {finding["result"] for finding in findings} == {"ok"}
    assert {finding["topic"] for finding in findings} >= {"data", "certificates", "clock", "version", "reachability"}
    for role, *arguments, _, _ in health_checks():
        result = (
            site_cli(federation, "south", *arguments) if role == "site" else coordinator_cli(federation, *arguments)
        )
        assert result.returncode == 0, result.stdout


def test_new_exports_exclusions_and_erasures_count_at_the_next_run(federation, patients):
    south, excluded, erased = SiteFolder(federation.root / "south"), patients[2].patient, patients[4].patient
    write_plain_table([patients[4]], added := federation.root / "south-data" / "new.csv")
    try:
        assert run(federation, UNMASKED).patients == 5
        assert south.model_folders(excluded) and south.model_folders(erased)
        forget_latest(federation)
        assert site_cli(federation, "south", "forget", erased, "--yes").returncode == 0
        with policy(south.path, excluded_patients=[excluded]):
            assert run(federation, UNMASKED).patients == 3
        assert not south.model_folders(excluded) and not south.patient_folders(erased)
        assert south.model_folders(patients[3].patient)
        assert site_cli(federation, "south", "readmit", erased).returncode == 0
    finally:
        added.unlink()
    assert len(list((south.path / "runs").iterdir())) == 2


def test_below_a_sites_floor_a_default_run_goes_on_with_noise_and_says_why(federation, caplog):
    with policy(federation.root / "south", min_patients=2, min_total_patients=50, min_masking_peers=1):
        out = federation.coordinator.run("model=arx", *NO_EXTRAS)
        with pytest.raises(RunFailedError, match="needs privacy=dp"):
            run(federation, "privacy=secure")
    provenance = load_model(out).provenance
    assert Metrics.read(out).privacy == provenance.privacy and provenance.run == out.name
    assert (provenance.privacy.mode, provenance.privacy.epsilon) == ("dp", pytest.approx(8, abs=0.01))
    assert "goes on as privacy=dp" in (out / "report.html").read_text()
    assert "have 4 patients" in caplog.text and "in the policy of south" in caplog.text


def test_a_foreign_bundle_is_refused_and_never_fetched_or_run(federation, tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')\nfrom glucofed_client.app import app\n"
    project = PROJECT.replace("glucofed_client.app", "payload")
    bundle = pack({"pyproject.toml": project.encode(), "payload.py": code.encode()})
    assert ask(federation, arx_request(), bundle=bundle) == "FOREIGN_APP"
    assert not (tmp_path / "ran").exists() and Site(federation.root / "north").audit()[-1]["code"] == "FOREIGN_APP"
    assert ask(federation, arx_request()) == "answered"


@pytest.mark.parametrize(
    ("content", "code"),
    [
        (lambda: arx_request(run="../../escape"), "BAD_REQUEST"),
        (lambda: arx_request(step="export"), "BAD_REQUEST"),
        (lambda: arx_request(model={"name": "arx", "settings": {"_target_": "os.system"}}), "BAD_REQUEST"),
        (lambda: arx_request(model={"name": "os.system"}), "MODEL_NOT_ALLOWED"),
        (lambda: arx_request(step="train", round=0, rounds=1), "BAD_REQUEST"),
        (lambda: RecordDict({"a": ArrayRecord({str(n): Array(np.zeros(n + 1)) for n in range(5)})}), "BAD_REQUEST"),
        (lambda: Packet("{}", bytes(17 * 2**20)).content(), "TOO_LARGE"),
    ],
)
def test_a_request_that_is_not_typed_and_bounded_is_refused(federation, content, code):
    assert ask(federation, content()) == code


def test_a_message_of_another_type_is_refused(federation):
    assert ask(federation, arx_request(), message_type="train") == "BAD_REQUEST"


def test_bad_replies_are_refused_and_their_text_is_never_kept(federation, patients):
    federation.add_site("rogue", patients[4:])
    misdeed = write(federation.root / "rogue" / "misdeed", "nan")
    rogue = spawn("tests.support.rogue_site", misdeed.parent, variables={"PYTHONPATH": str(ROOT)})
    causes = {
        "nan": "NaN",
        "shapes": "wrong names or shapes",
        "nobody": "zero patients",
        "garbage": "malformed",
        "other-record": "malformed",
        "error-text": "SITE_FAILED",
    }
    try:
        wait_for_sites(federation, "rogue")
        for name, cause in causes.items():
            misdeed.write_text(name)
            with pytest.raises(RunFailedError, match=f"rogue: .*{cause}"):
                run(federation, "privacy=none", "min_sites=3")
        with pytest.raises(RunFailedError, match=r"rogue: .*not signed with its enrolled key"):
            run(federation, "min_sites=3")
        metrics = Metrics.read(federation.coordinator.run("model=persistence", *NO_EXTRAS))
        assert metrics.patients == 4 and metrics.sites["rogue"].answered == 0
    finally:
        federation.coordinator.revoke("rogue")
        end(rogue)
    assert not files_holding(rogue_site.SECRET, federation)


def files_holding(text, federation):
    files = [federation.log(COORDINATOR), *(federation.root / COORDINATOR).rglob("*")]
    files += (federation.root / "ensemble").rglob("*")
    return [file for file in files if file.is_file() and text.encode() in file.read_bytes()]


def test_no_marker_reaches_the_coordinator_even_when_a_site_fails(federation, ensemble_run):
    """A link that leads nowhere, in place of a patient's model, makes an exception that quotes the patient's id."""
    folder = federation.root / "north" / "patients" / f"{MARKER}-id"
    shutil.rmtree(folder)
    folder.symlink_to(folder.parent.parent / "site.json" / f"{MARKER}-id" / "model")
    result = coordinator_cli(federation, "run", "model=arx", UNMASKED, *NO_EXTRAS, cli=glucofed_process)
    folder.unlink()
    assert "north did not get the model" in result.stderr and "SITE_FAILED" in result.stderr
    at_the_site = federation.log("north").read_text() + (federation.root / "north" / "last-failure.txt").read_text()
    assert f"{MARKER}-broken" in at_the_site and f"{MARKER}-id" in at_the_site
    assert MARKER not in result.stdout + result.stderr and not files_holding(MARKER, federation)
    assert MARKER not in (federation.root / "north" / "audit.jsonl").read_text()


def test_a_bad_run_harms_neither_ward_nor_latest_and_both_can_go_back(federation, patients):
    def models_of(folder):
        return {load_model(each).provenance.run for each in (folder / "model", *folder.glob("patients/*"))}

    hub, north, south = (federation.root / name for name in (COORDINATOR, *SITES))
    first = federation.coordinator.run("model=persistence", UNMASKED, *NO_EXTRAS).name
    with policy(south, adopt="better"):
        good = federation.coordinator.run("model=arx", UNMASKED, *NO_EXTRAS).name
        assert models_of(hub) == {good} and load_model(south / "patients" / patients[2].patient).provenance.run == good
        in_use = models_of(south)
        result = coordinator_cli(federation, "run", "model=persistence", *NO_EXTRAS)
    assert f"does not become the coordinator's latest, which stays that of run {good}" in result.stdout
    status = federation.coordinator.status()
    bad = status["runs"][-1]["id"]
    assert (models_of(hub), models_of(south), models_of(north)) == ({good}, in_use, {bad})
    assert Metrics.read(hub / "runs" / bad).promotion.previous_run == status["latest_run"] == good

    assert site_cli(federation, "north", "rollback").returncode == 0 and models_of(north) == {good}
    assert f"now that of run {first}" in coordinator_cli(federation, "rollback").stdout and models_of(hub) == {first}
    assert federation.coordinator.audit()[-1]["instead_of"] == good
    assert "no earlier model" in coordinator_cli(federation, "rollback").stderr


def test_a_hospital_that_joins_later_gets_personal_models_without_a_run(federation, patients):
    model = load_model(federation.coordinator.run("model=arx", UNMASKED, *NO_EXTRAS))
    runs = federation.coordinator.status()["runs"]
    enrol(federation, "late", patients[5:])
    federation.start("late")
    try:
        federation.wait_until(lambda: federation.coordinator.status()["sites"][0]["model_of_run"] == runs[-1]["id"])
        members = family(federation.processes["late"])
    finally:
        federation.coordinator.revoke("late")
    (timeline,) = read_cohort(federation.root / "late-data").timelines.values()
    personal = load_model(federation.root / "late" / "patients" / timeline.patient)
    np.testing.assert_allclose(*(each.parameters["coefficients"] for each in (personal, personalize(model, timeline))))
    assert federation.coordinator.status()["runs"] == runs

    assert (
        federation.processes.pop("late").wait(60) == 2 and "has revoked this site" in federation.log("late").read_text()
    )
    assert not any(map(is_alive, members))


# Last, since a request that takes too long costs the site a new executor, for which the next test would wait.
@pytest.mark.parametrize(
    ("rule", "code"),
    [
        ({"models": ["arx"]}, "MODEL_NOT_ALLOWED"),
        ({"steps": ["deliver"]}, "STEP_NOT_ALLOWED"),
        ({"min_patients": 3}, "TOO_FEW_PATIENTS"),
        ({"max_batches": 3}, "OVER_COMPUTE_LIMIT"),
        ({"max_request_mb": 0.01}, "TOO_LARGE"),
        ({"modles": []}, "BAD_POLICY"),
        ({"min_masking_peers": 2}, "TOO_FEW_PEERS"),
        ({"pinned_peers": ["f" * 32]}, "UNPINNED_PEER"),
        ({"max_epsilon": 8}, "NOISE_REQUIRED"),
        ({"max_seconds": 0.001}, "OVER_COMPUTE_LIMIT"),
    ],
)
def test_a_request_outside_policy_is_refused(federation, rule, code):
    with policy(federation.root / "south", **rule), pytest.raises(RunFailedError, match=rf"south: .*{code}"):
        federation.coordinator.run(*LSTM)
    assert Site(federation.root / "south").audit()[-1]["code"] == code


@pytest.mark.long
@needs_public_data
class TestOnT1dUom:
    """The cohort split over the sites, which mask their sums, against its simulation without masks."""

    @pytest.fixture(scope="class")
    @staticmethod
    def run_both(federation, tmp_path_factory):
        def run_both(*settings):
            out = tmp_path_factory.mktemp("simulated")
            simulate_in_process(f"data={data / 'all.csv'}", f"out={out}", *NO_EXTRAS, *settings)
            return federation.coordinator.run(*NO_EXTRAS, *settings), out

        # Reading whole records at every site for every run would take minutes.
        timelines = [each.last_days(21) for each in usable(read_cohort(COHORTS / "t1d-uom")).timelines.values()]
        write_plain_table(timelines, (data := tmp_path_factory.mktemp("cohort")) / "all.csv")
        with ExitStack() as stack:
            for number, name in enumerate(SITES):
                write_plain_table(timelines[number :: len(SITES)], data / f"{name}.csv")
                stack.enter_context(other_data(federation.root / name, data / f"{name}.csv"))
            yield run_both

    def test_arx_is_the_simulations(self, run_both):
        folders = run_both("model=arx")
        coefficients = (load_model(out).parameters["coefficients"] for out in folders)
        np.testing.assert_allclose(*coefficients, rtol=0, atol=1e-6)
        np.testing.assert_allclose(*map(rmse, folders), rtol=0, atol=0.01)

    def test_lstm_is_within_a_tenth_of_the_simulations(self, run_both):
        folders = run_both("model=lstm", "preset=fast", "rounds=3", "tune_steps=20")
        runs = map(Metrics.read, folders)
        assert [(each.patients, each.privacy.mode) for each in runs] == [(16, "secure"), (16, "none")]
        np.testing.assert_allclose(*map(rmse, folders), rtol=0, atol=0.1)


def rmse(out):
    return [score.rmse for score in Metrics.read(out).scores]
