"""Enrolment and the gateway: a real coordinator process, called over TLS on loopback."""

import json
import re
import shutil
import sqlite3
from datetime import UTC, datetime, timedelta

import httpx
import pytest
import torch
import yaml
from cryptography.hazmat.primitives.asymmetric import ec

from glucofed import GlucofedError
from glucofed.deployment.enrolment import Address, Invitation
from glucofed.deployment.releases import PROTOCOL_HEADER, VERSION_HEADER, Release
from glucofed.flower.internals import fleet_pb2
from glucofed.flower.messages import MAX_OBJECT_BYTES
from glucofed.flower.signatures import SIGNATURE, signed_headers, signer
from glucofed.flower.superlink import TOKEN_HEADER
from glucofed.privacy.identity import CURVE
from glucofed.protocol.wire import PROTOCOL
from glucofed_client import Site
from glucofed_client.node.connection import https_client
from glucofed_client.storage.folder import read_key
from glucofed_server import Coordinator
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.hosting.scheduled_run import take_turn
from glucofed_simulations.local.federation import COORDINATOR, HOST, LocalFederation, free_port
from tests.support.commands import glucofed_cli
from tests.support.deployed import coordinator_cli, site_cli
from tests.support.records import write


@pytest.fixture(scope="module")
def federation(timelines, tmp_path_factory):
    with LocalFederation(tmp_path_factory.mktemp("federation")) as federation:
        federation.add_site("north", timelines[:2])
        yield federation


@pytest.fixture
def join(federation, tmp_path):
    def join_as(folder, invitation, **options):
        return Site.join(tmp_path / folder, invitation, **{"data": federation.root / "north-data", **options})

    return join_as


@pytest.fixture
def call(federation):
    """A call to the gateway, signed by the site `north` unless told otherwise. Gives the status and any denial."""
    authority = (federation.root / COORDINATOR / "ca.crt").read_text()
    north = read_key(federation.root / "north" / "site.key")

    def post(path, body=b"", key=north, headers=None, method="POST"):
        with https_client(Address(host=HOST, port=federation.port), authority) as client:
            headers = signed_headers(key) if headers is None else headers
            response = client.request(method, path, content=body, headers=headers)
        return response.status_code, response.json().get("denied") if response.is_error else None

    return post


def failures(site, data=False):
    return {finding["topic"]: finding["text"] for finding in site.check(data=data) if finding["result"] == "failed"}


def edited(file, target, **changes):
    return write(target, json.dumps(json.loads(file.read_text()) | changes))


def test_two_commands_set_up_each_side_and_keys_are_private(federation, tmp_path):
    invitation = coordinator_cli(federation, "invite", "by-command").stdout.strip()
    result = glucofed_cli("site", "join", invitation, "--data", federation.root / "north-data", cwd=tmp_path)
    assert result.returncode == 0 and "Joined as by-command" in result.stdout
    site, home = tmp_path / "glucofed-site", federation.root / COORDINATOR
    secrets = [site / "site.key", home / "ca.key", home / "server.pem", home / "link.json", home / "state.db"]
    assert {file.stat().st_mode & 0o777 for file in [*secrets, *home.glob("invitations/*")]} == {0o600}
    assert {folder.stat().st_mode & 0o777 for folder in (site, home)} == {0o700}
    kept = b"".join(file.read_bytes() for file in home.iterdir() if file.is_file())
    assert (site / "site.key").read_bytes().splitlines()[6] not in kept
    assert Invitation.read_json(home / "invitations" / "by-command.json").token.encode() not in kept
    assert re.search(f"by-command   offline .* {Release.own().version}", coordinator_cli(federation, "status").stdout)


def test_an_invitation_works_once(federation, join):
    invitation = federation.coordinator.invite("once")
    join("first", invitation)
    with pytest.raises(GlucofedError, match="already been used"):
        join("second", invitation)
    with pytest.raises(GlucofedError, match="already joined"):
        join("first", invitation)
    with pytest.raises(GlucofedError, match="revoke it first"):
        federation.coordinator.invite("once")
    assert {"event": "denied", "cause": "used-invitation"}.items() <= federation.coordinator.audit()[-1].items()


def test_an_expired_withdrawn_or_made_up_invitation_is_refused(federation, join, tmp_path):
    expired = federation.coordinator.invite("slow", hours=1e-9)
    with pytest.raises(GlucofedError, match="has expired"):
        join("site", edited(expired, tmp_path / "extended.json", expires="2100-01-01T00:00:00Z"))
    with pytest.raises(GlucofedError, match="did not issue"):
        join("site", edited(expired, tmp_path / "guess.json", token="guess"))
    withdrawn = federation.coordinator.invite("withdrawn")
    federation.coordinator.revoke("withdrawn")
    with pytest.raises(GlucofedError, match="withdrawn"):
        join("site", withdrawn)
    assert not (tmp_path / "site" / "site.json").exists()


def test_a_mistake_at_the_site_does_not_spend_the_invitation(federation, join, tmp_path):
    invitation = federation.coordinator.invite("careless")
    for options, cause in (({"data": tmp_path / "nowhere"}, "no such file"), ({"timezone": "Mars"}, "time zone")):
        with pytest.raises(GlucofedError, match=cause):
            join("site", invitation, **options)
    for text, cause in (("", "not JSON"), ('{"format": 2}', "later glucofed"), ('{"format": 1}', "'site' is wrong")):
        with pytest.raises(GlucofedError, match=cause):
            join("site", write(tmp_path / "damaged.json", text))
    assert join("site", invitation).name == "careless"


def test_a_wrong_authority_is_refused_before_the_token_is_sent(federation, join, tmp_path):
    Coordinator.init(tmp_path / "other", HOST)
    other, invitation = (tmp_path / "other" / "ca.crt").read_text(), federation.coordinator.invite("wary")
    with pytest.raises(GlucofedError, match="not signed by the invitation's authority"):
        join("site", edited(invitation, tmp_path / "forged.json", authority=other))
    site = join("site", invitation)
    write(tmp_path / "site" / "ca.crt", other)
    assert list(failures(site)) == ["certificates"]


def test_a_revoked_site_is_refused_at_once_and_can_join_anew(federation, join, call, tmp_path):
    site = join("site", federation.coordinator.invite("fickle"))
    key = read_key(tmp_path / "site" / "site.key")
    assert call("/v1/standing", key=key, method="GET") == (200, None)
    assert coordinator_cli(federation, "revoke", "fickle").returncode == 0
    assert call("/v1/fleet/pull-messages", key=key) == (401, "revoked")
    assert "revoked" in failures(site)["enrolment"]
    invitation = federation.coordinator.invite("fickle")
    assert call("/v1/enrol", Invitation.read_json(invitation).token, key=key) == (401, "used-key")
    assert not failures(join("site", invitation, replace=True))
    assert [entry["event"] for entry in site.audit()] == ["joined", "joined"]
    assert call("/v1/fleet/pull-messages", key=key) == (401, "revoked")


def test_an_unknown_unsigned_or_stale_caller_is_refused(federation, call):
    stranger, north = ec.generate_private_key(CURVE), read_key(federation.root / "north" / "site.key")
    path = "/v1/fleet/activate-node"
    assert call(path, key=stranger) == (401, "unknown-site")
    assert call(path, headers={}) == (401, "unsigned")
    assert call(path, headers=signed_headers(north) | {SIGNATURE: signed_headers(stranger)[SIGNATURE]})[1] == "unsigned"
    for offset_s in (-400, 60):
        headers = signed_headers(north, datetime.now(UTC) + timedelta(seconds=offset_s))
        assert call(path, headers=headers) == (401, "clock")


@pytest.mark.parametrize(
    "path",
    [
        "/v1/control/start-run",
        "/v1/control/register-node",
        "/v1/runtime/acquire-task",
        "/v1/fleet/register-node",
        "/v1/fleet/unregister-node",
        "/v1/fleet/%2e%2e/control/start-run",
        "/v1/fleet/get-run/%2e%2e/%2e%2e/control/list-nodes",
        "/wait/requests",
        "/docs",
        "/openapi.json",
    ],
)
def test_even_an_enrolled_site_reaches_nothing_but_the_fleet_calls(call, path):
    assert call(path) == call(path, method="GET") == (404, "not-offered")


def test_the_superlink_answers_no_local_process_that_lacks_its_token(federation):
    port = json.loads((federation.root / COORDINATOR / "link.json").read_text())["port"]
    assert httpx.post(f"http://{HOST}:{port}/v1/control/list-nodes", trust_env=False).status_code == 401


def test_the_superlink_itself_checks_the_signature_of_a_fleet_call(federation):
    link = json.loads((federation.root / COORDINATOR / "link.json").read_text())
    url = f"http://{HOST}:{link['port']}/v1/fleet/pull-messages"
    headers = {TOKEN_HEADER: link["token"], "content-type": "application/protobuf"}
    answer = httpx.post(url, headers=headers, trust_env=False)
    assert answer.status_code == 401 and answer.content


def test_a_site_cannot_post_a_request_to_another_site(call):
    push = fleet_pb2.PushMessagesRequest()
    push.node.node_id = 7
    metadata = push.messages_list.add().metadata
    metadata.src_node_id, metadata.dst_node_id = 1, 8
    push.message_object_trees.add()
    assert call("/v1/fleet/push-messages", push.SerializeToString()) == (400, "not-a-reply")


def test_an_oversized_message_is_refused_whether_or_not_it_says_so(federation, call):
    north = read_key(federation.root / "north" / "site.key")
    announced = signed_headers(north) | {"content-length": str(MAX_OBJECT_BYTES + 1)}
    assert call("/v1/fleet/push-object", bytes(MAX_OBJECT_BYTES + 1), headers=announced) == (413, "too-large")
    assert call("/v1/fleet/get-run", iter([bytes(5000)] * 2)) == (413, "too-large")


@pytest.mark.parametrize(
    ("stated", "state", "version", "remedy"),
    [
        (("", ""), "incompatible", "before 0.3.0", f"Ask it to install glucofed {Release.own().version}"),
        (("9.0", PROTOCOL + 1), "incompatible", "9.0", "Upgrade glucofed at the coordinator"),
        (("1.0 is online", "9" * 5000), "incompatible", "before 0.3.0", "Ask it to install"),
        (("9.0\tforged", PROTOCOL), "online", "-", ""),
        (("9.0", PROTOCOL), "online", "9.0", ""),
    ],
)
def test_the_protocol_alone_decides_whether_a_site_is_online(federation, call, stated, state, version, remedy):
    headers = signed_headers(read_key(federation.root / "north" / "site.key"))
    headers |= {VERSION_HEADER: stated[0], PROTOCOL_HEADER: str(stated[1])}
    activation = fleet_pb2.ActivateNodeRequest(public_key=signer(headers)[0], heartbeat_interval=60)
    assert call("/v1/fleet/activate-node", activation.SerializeToString(), headers=headers) == (200, None)
    shown = coordinator_cli(federation, "status")
    row = next(line for line in shown.stdout.splitlines() if line.startswith("north"))
    assert row.split()[1] == state and row.endswith(f"   {version}") and remedy in shown.stderr
    north = next(site for site in federation.coordinator.status()["sites"] if site["name"] == "north")
    assert (north["state"], bool(north["remedy"])) == (state, bool(remedy))
    if remedy:
        hub = CoordinatorFolder(federation.root / COORDINATOR)
        everyone = f"min_sites={len(hub.state.enrolled_sites())}"
        with hub.one_run_at_a_time():  # The service would take the turn too.
            hub.schedules.add("all", "0 0 1 1 *", "UTC", (everyone, "privacy=none"))
            hub.schedules.update("all", done_until=datetime(2020, 1, 1, tzinfo=UTC))
            take_turn(hub, "all")
        (skip,) = hub.schedules.read()["all"].skips
        hub.schedules.remove("all")
        assert "and has 0" in skip.reason and remedy in skip.reason


def test_a_renewed_certificate_is_served_without_a_restart_and_expiry_is_warned_of(federation, join, tmp_path):
    address = {"host": "localhost", "port": federation.port}
    invitation = edited(federation.coordinator.invite("by-name"), tmp_path / "named.json", coordinator=address)
    with pytest.raises(GlucofedError, match="not for that name"):
        join("site", invitation)

    def served(count):
        federation.wait_until(lambda: federation.log(COORDINATOR).read_text().count("renewed certificate") == count)

    assert coordinator_cli(federation, "renew", "--days", "10", "--host", "localhost").returncode == 0
    served(1)
    join("site", invitation)
    assert "in 9 days" in coordinator_cli(federation, "status").stderr
    assert "warning   certificates" in site_cli(federation, "north", "check").stdout
    federation.coordinator.renew(days=1e-9)
    served(2)
    assert "has expired" in failures(Site(federation.root / "north"))["certificates"]
    federation.coordinator.renew(HOST)
    served(3)
    assert {finding["result"] for finding in Site(federation.root / "north").check()} == {"ok"}


def test_check_says_how_to_mend_each_failure(federation, tmp_path):
    folder = shutil.copytree(federation.root / "north", tmp_path / "site")
    edited(
        folder / "site.json",
        folder / "site.json",
        data=str(tmp_path / "gone"),
        coordinator={"host": HOST, "port": free_port()},
    )
    write(folder / "policy.yaml", "models: [")
    (folder / "site.key").chmod(0o644)
    found = failures(Site(folder), data=True)
    assert "refuses all" in found["policy"] and "site.json" in found["data"]
    assert "chmod 600" in found["certificates"] and "firewall" in found["reachability"]
    assert glucofed_cli("site", "check", "--skip-data", "--dir", folder).returncode == 1


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
def test_check_fails_for_a_device_that_the_site_lacks(federation, tmp_path):
    folder = shutil.copytree(federation.root / "north", tmp_path / "site")
    policy = yaml.safe_load((folder / "policy.yaml").read_text())
    write(folder / "policy.yaml", yaml.safe_dump(policy | {"device": "cuda"}))
    assert "finds no GPU" in failures(Site(folder))["policy"]


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda home, tmp: Coordinator.init(tmp, "https://example.org"), "without https://"),
        (lambda home, tmp: Coordinator.init(tmp, HOST, port=0), "port=0"),
        (lambda home, tmp: Coordinator.init(home, HOST), "already holds"),
        (lambda home, tmp: Coordinator(tmp), "coordinator init"),
        (lambda home, tmp: Site(tmp), "site join"),
        (lambda home, tmp: Coordinator(home).invite("../up"), "cannot name a site"),
        (lambda home, tmp: Coordinator(home).revoke("norht"), "Did you mean 'north'"),
        (lambda home, tmp: Coordinator(home).start(), "already started"),
        (lambda home, tmp: Coordinator(home).run("model=arx", "min_sites=99"), "Too few sites"),
        (lambda home, tmp: Coordinator(home).run("data=patients"), "Unknown setting 'data'"),
        (lambda home, tmp: Coordinator(home).run(resume=True), "Nothing to resume"),
        (lambda home, tmp: Coordinator(home).deliver(), "no model to deliver"),
    ],
)
def test_a_mistake_is_named(federation, tmp_path, act, cause):
    with pytest.raises(GlucofedError, match=cause):
        act(federation.root / COORDINATOR, tmp_path)


def test_a_coordinator_that_is_stopped_or_from_a_later_version_says_so(federation, tmp_path):
    folder = shutil.copytree(federation.root / COORDINATOR, tmp_path / "copy")
    with pytest.raises(GlucofedError, match="not started"):
        Coordinator(folder).run("model=arx", "privacy=none")
    with pytest.raises(GlucofedError, match="Cannot listen"):
        Coordinator(folder).start()
    assert glucofed_cli("coordinator", "status", "--health", "--dir", folder).returncode == 1
    sqlite3.connect(folder / "state.db").execute("PRAGMA user_version = 99").connection.close()
    with pytest.raises(GlucofedError, match="format 99"):
        Coordinator(folder)
