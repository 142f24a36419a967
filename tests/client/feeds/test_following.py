"""Following a Nightscout site. Whatever happens there, the ward must end up with what its files would give."""

import gzip
import io
import json
import logging
import ssl
import threading
import time
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta, timezone

import pytest

from glucofed import GlucofedError, read_patient
from glucofed.records.channels import Channel
from glucofed.records.options import ReadOptions, find_zone
from glucofed_client import Ward
from glucofed_client.storage.folder import Membership, SiteFolder
from glucofed_client.training.snapshot import site_cohort
from glucofed_client.ward import editing
from glucofed_client.ward.registry import PatientRegistry
from glucofed_server import Coordinator
from tests.support.commands import glucofed_cli
from tests.support.nightscout import documents_of, entry, needs_peers, real_nightscouts, stand_in, treatment
from tests.support.records import assert_same_timeline, json_file, write
from tests.support.served import eventually

HOUR_S, DAY_S = 3600, 86_400
ZONE = "Europe/Berlin"
RATES = [{"time": "00:00", "value": 0.8}, {"time": "06:00", "value": 1.1}]
PROFILE = {
    "defaultProfile": "usual",
    "startDate": "2020-01-01T00:00:00.000Z",
    "store": {"usual": {"timezone": "Europe/Berlin", "basal": RATES}},
}


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    for name, seconds in (("POLL_EVERY_S", 0.1), ("FIRST_RETRY_S", 0.1), ("LONGEST_RETRY_S", 0.1)):
        monkeypatch.setattr(f"glucofed_client.feeds.feed.{name}", seconds)
    monkeypatch.setattr("glucofed_client.feeds.follower.LOOK_FOR_FEEDS_EVERY_S", 0.05)


@pytest.fixture
def site(tmp_path):
    (tmp_path / "data").mkdir()
    (site := SiteFolder(tmp_path / "site")).posted.create()
    return site


@pytest.fixture
def server():
    with stand_in() as server:
        server.add("entries", [entry(time.time() - 300 * back, 120) for back in range(5)])
        yield server


@pytest.fixture(params=["stand-in", pytest.param("real", marks=[needs_peers, pytest.mark.slow])])
def either(request):
    if request.param == "stand-in":
        with stand_in() as server:
            yield server
    else:
        request.getfixturevalue("real_clock")
        with real_nightscouts(1) as (server,):
            yield server


def cli(site, *arguments):
    return glucofed_cli("site", "follow", *arguments, "--dir", site.path)


def follow(site, patient, server, token=None):
    file = write(site.path.with_name("token.txt"), f"\ufeff{token or server.token}\r\n")
    assert cli(site, "add", patient, server.url, "--token-file", file).returncode == 0


def registry_of(site):
    return PatientRegistry(site, site.path.with_name("data"), ReadOptions(find_zone(ZONE)), refresh=False)


@contextmanager
def serving(site):
    with (registry := registry_of(site)).follower.running():
        yield registry


def await_same_as_files(registry, server):
    folder = registry.site.path.with_name("files")
    files = read_patient(
        *(json_file(folder / f"{name}.json", server.all(name)) for name in ("entries", "treatments", "profile"))
    )

    def is_same():
        try:
            assert_same_timeline(registry.patients.state("p").record.timeline(), files)
        except (AssertionError, GlucofedError):
            return False
        return True

    eventually(is_same)
    return files


def names(registry):
    return [state.record.patient for state in registry.patients.states()]


def fault_of(registry, patient="p"):
    return getattr(registry.follower.failing().get(patient), "fault", "")


@pytest.mark.slow
def test_history_new_readings_late_uploads_edits_and_deletions_all_arrive(site, either, timelines, monkeypatch):
    monkeypatch.setattr("glucofed_client.feeds.nightscout.PAGE_DOCUMENTS", 250)
    now_s = int(time.time())
    entries, treatments = documents_of(timelines[0], now_s - 600 - timelines[0].period_s[1])
    temporary = [
        treatment(now_s - back_s, "Temp Basal", absolute=2, duration=90) for back_s in range(HOUR_S, 3 * DAY_S, 7000)
    ]
    either.add("entries", entries[:-60] + entries[-40:])
    either.add("treatments", treatments + temporary)
    either.add("profile", [PROFILE])
    follow(site, "p", either)
    with serving(site) as registry:
        await_same_as_files(registry, either)
        eventually(lambda: Ward(site.path).feeds()[0]["reconciled"])
        either.add("entries", [*entries[-60:-40], entry(now_s, 39)])
        either.add("treatments", [treatment(now_s - 20 * HOUR_S, insulin=3.5)])
        await_same_as_files(registry, either)
        assert (now := registry.view("p").situation).status == "live" and now.sensor_shows == "low"

        doses = sorted(
            (each for each in either.all("treatments") if "insulin" in each), key=lambda each: each["created_at"]
        )
        either.put("treatments", doses[-1] | {"insulin": 9})
        either.delete("treatments", doses[-2])
        either.delete("entries", max(either.all("entries"), key=lambda each: each["date"]))
        before_restart = await_same_as_files(registry, either)
    assert_same_timeline(registry_of(site).patients.state("p").record.timeline(), before_restart)

    either.delete("treatments", doses[1])
    with serving(site) as registry:
        files = await_same_as_files(registry, either)
    membership = Membership(
        site="s", coordinator={"host": "localhost", "port": 1}, data=site.path.with_name("data"), timezone=ZONE
    )
    assert_same_timeline(site_cohort(site, membership).timelines["p"], files)


def test_a_wrong_token_stops_the_feed_until_a_new_one_is_given_and_is_never_logged(site, either, caplog):
    caplog.set_level(logging.DEBUG)
    either.add("entries", [entry(time.time(), 120)])
    follow(site, "p", either, token="wrong-0123456789abcdef")
    with serving(site) as registry:
        eventually(lambda: "refuses the token" in cli(site, "list").stdout)
        assert "refuses the token" in fault_of(registry)
        follow(site, "p", either)
        eventually(lambda: names(registry) == ["p"] and not fault_of(registry))
    said = caplog.text + cli(site, "list", "--json").stdout + str(list(Ward(site.path).access_log()))
    assert "feed of p fails" in said and "0123456789abcdef" not in said and either.token not in said
    assert [feed["patient"] for feed in json.loads(cli(site, "list", "--json").stdout)] == ["p"]


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((503,), "an error (503)"),
        ((200, b"<html>Welcome"), "is not Nightscout"),
        ((200, b"[" * 100_000), "is not Nightscout"),
        ((200, gzip.compress(b" " * (2**25 + 1), 1), {"content-encoding": "gzip"}), "over the limit of 32 MB"),
        ((200, b"[]", {"content-length": 99}), "cannot be reached"),
    ],
    ids=range(5),
)
def test_a_bad_answer_is_shown_costs_no_record_and_heals(site, server, answer, cause):
    follow(site, "p", server)
    with serving(site) as registry:
        eventually(registry.patients.states)
        server.fault = lambda handler: handler.answer(*answer)
        eventually(lambda: cause in fault_of(registry))
        assert len(registry.view("p").timeline.glucose) == 5
        server.fault = None
        eventually(lambda: not fault_of(registry))


@pytest.mark.slow
def test_a_redirect_is_not_followed_and_a_hanging_feed_delays_no_other(site, server):
    with stand_in() as moved, stand_in() as elsewhere, stand_in() as hanging:
        moved.fault = lambda handler: handler.answer(307, b"", {"location": elsewhere.url + handler.path})
        hanging.fault = lambda _: released.wait()
        released = threading.Event()
        for patient, own in (("moved", moved), *((f"hanging {n}", hanging) for n in range(5)), ("p", server)):
            follow(site, patient, own)
        with serving(site) as registry:
            eventually(lambda: "redirects" in fault_of(registry, "moved") and hanging.calls == 5)
            eventually(lambda: Ward(site.path).feeds()[-1]["reconciled"])
            assert names(registry) == ["p"] and not fault_of(registry, "hanging 0")
        released.set()
        assert elsewhere.calls == 0


@pytest.mark.slow
def test_over_tls_an_untrusted_certificate_gets_no_token(site, tmp_path, real_clock):
    Coordinator.init(tmp_path / "ca", "127.0.0.1")
    (tls := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(tmp_path / "ca/server.pem")
    with stand_in() as server:
        server.socket, server.url = (
            tls.wrap_socket(server.socket, server_side=True),
            server.url.replace("http", "https"),
        )
        follow(site, "p", server)
        with serving(site) as registry:
            eventually(lambda: "certificate is not trusted" in fault_of(registry))
        assert server.calls == 0


def test_a_struck_dose_stays_out_and_removing_or_forgetting_ends_the_feed(site, server):
    server.add("treatments", [treatment(dose_s := int(time.time()) - 600, insulin=40)])
    follow(site, "p", server)
    with serving(site) as registry:
        eventually(registry.patients.states)
        registry.patients.edit("p", "ann", lambda records: editing.delete(records, dose_s, Channel.BOLUS))
        server.add("entries", [entry(time.time() + 200, 130)])
        eventually(lambda: len(registry.view("p").timeline.glucose) == 6)
        assert not len(registry.view("p").timeline["bolus_u"])

        assert cli(site, "remove", "p", "--keep-records").returncode == 0
        eventually(lambda: not registry.follower.states())
        stored = b"".join(file.read_bytes() for file in site.path.rglob("*") if file.is_file())
        assert names(registry) == ["p"] and server.token.encode() not in stored

        follow(site, "p", server)
        eventually(registry.follower.states)
        Ward(site.path).forget("p")
        # Once a later feed has been polled, the service has seen that this one is gone.
        follow(site, "later", server)
        eventually(lambda: "later" in names(registry))
        assert names(registry) == ["later"] and [folder.name for folder in site.path.glob("feeds/*")] == ["later"]
    with pytest.raises(GlucofedError, match="was erased"):
        Ward(site.path).follow("p", server.url, token_file=site.path.with_name("token.txt"))


def test_another_persons_records_go_at_once_when_the_address_is_put_right(site, server, monkeypatch):
    monkeypatch.setattr("glucofed_client.feeds.follower.LOOK_FOR_FEEDS_EVERY_S", 0.5)
    server.add("entries", [entry(time.time() - 5 * DAY_S, 99)])
    follow(site, "p", server)
    with serving(site) as registry, stand_in() as right:
        eventually(lambda: Ward(site.path).feeds()[0]["reconciled"])
        right.add("entries", [entry(time.time(), 150)])
        Ward(site.path).unfollow("p", delete_records=True)
        Ward(site.path).follow("p", right.url, token_file=write(site.path.with_name("token.txt"), right.token))
        eventually(lambda: Ward(site.path).feeds()[0]["reconciled"])
        eventually(lambda: registry.patients.states() and registry.view("p").timeline.glucose.value.tolist() == [150])


@pytest.mark.parametrize(
    ("patient", "url", "token", "cause"),
    [
        ("q", "http://nightscout.example", "t", "Use https://"),
        ("q", "https://nightscout.example/?token=hush", "t", "--token-file"),
        ("q", "https://user:hush@nightscout.example", "t", "--token-file"),
        ("q", "nightscout.example", "t", "https://NAME"),
        ("q", "https://nightscout.example", "two\nlines", "token alone"),
        ("../q", "https://nightscout.example", "t", "cannot be a path"),
        ("p", "https://nightscout.example", "t", "Remove that first"),
    ],
)
def test_a_doubtful_feed_is_refused_without_calling_anything(site, server, tmp_path, patient, url, token, cause):
    follow(site, "p", server)
    result = cli(site, "add", patient, url, "--token-file", write(tmp_path / "other.txt", token))
    assert result.returncode == 2 and cause in result.stderr and "hush" not in result.stderr
    assert [each["url"] for each in Ward(site.path).feeds()] == [server.url] and server.calls == 0


def test_removing_a_feed_without_an_answer_needs_one_of_the_two_flags(site, server, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO())
    follow(site, "p", server)
    for flags in ((), ("--keep-records", "--delete-records")):
        result = cli(site, "remove", "p", *flags)
        assert result.returncode == 2 and "--keep-records" in result.stderr and "--delete-records" in result.stderr
    assert Ward(site.path).feeds() and "not followed" in cli(site, "remove", "q").stderr
    assert cli(site, "remove", "p", "--delete-records").returncode == 0 and not site.feeds()


@pytest.mark.parametrize(("typed", "is_followed", "is_kept"), [("y\n", 0, 0), ("\nn\n", 0, 1), ("", 1, 1)])
def test_removing_a_feed_asks_until_it_is_answered(site, server, monkeypatch, typed, is_followed, is_kept):
    follow(site, "p", server)
    monkeypatch.setattr("sys.stdin", io.StringIO(typed))
    result = cli(site, "remove", "p")
    assert "another person's" in result.stderr and bool(result.returncode) == is_followed
    assert (len(Ward(site.path).feeds()), len(site.feeds())) == (is_followed, is_kept)


@needs_peers
@pytest.mark.slow
@pytest.mark.usefixtures("real_clock")
def test_a_public_server_in_local_time_costs_no_dose_and_is_left_when_the_token_is_deleted(site, monkeypatch):
    monkeypatch.setattr("glucofed_client.feeds.nightscout.PAGE_DOCUMENTS", 10)
    now, zones = datetime.now(UTC), [timezone(timedelta(hours=hours)) for hours in (10, -7)]
    times = [(now - timedelta(hours=back)).astimezone(zones[back % 2]) for back in range(60)]
    with real_nightscouts(1, AUTH_DEFAULT_ROLES="readable", DE_NORMALIZE_DATES="true") as (server,):
        server.add("entries", [entry(now.timestamp(), 120)])
        server.add("treatments", [treatment(0, insulin=1) | {"created_at": time.isoformat()} for time in times])
        server.add("profile", [PROFILE | {"startDate": f"202{year}-01-01T00:00:00.000Z"} for year in range(4)])
        assert {dose["created_at"][-6:] for dose in server.all("treatments")} == {"+10:00", "-07:00"}
        follow(site, "p", server)
        with serving(site) as registry:
            assert await_same_as_files(registry, server)["bolus_u"].value.sum() == 60
            server.delete_token()
            eventually(lambda: "following has stopped" in cli(site, "list").stdout)
            assert "following has stopped" in fault_of(registry)
