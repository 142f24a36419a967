"""`site attributes` and `site report`."""

import json
import shutil
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from glucofed.errors import GlucofedError
from glucofed.groups.measures import Summary
from glucofed.groups.tables import Group
from glucofed.protocol.requests.base import Noise
from glucofed_client import Site, Ward
from glucofed_client.policy import DEFAULT_POLICY
from glucofed_client.storage.folder import Membership, SiteFolder
from glucofed_client.storage.results import Benchmark, RunResult
from tests.support.commands import glucofed_cli
from tests.support.records import write
from tests.support.ward import text_of

TIME = datetime(2024, 3, 5, 12, tzinfo=UTC)
ADDRESS = {"host": "127.0.0.1", "port": 1}


@pytest.fixture
def site(tmp_path, cohort_folder, real_clock):
    site, data = SiteFolder(tmp_path / "site"), shutil.copytree(cohort_folder, tmp_path / "data")
    Membership(site="north", coordinator=ADDRESS, data=data, timezone="UTC").write_json(site.membership_file)
    write(site.policy_file, DEFAULT_POLICY)
    site.audit.record("joined", site="north", coordinator="hub:1")
    return site


@pytest.fixture
def names(timelines):
    return [timeline.patient for timeline in timelines]


@pytest.fixture
def table(site, names):
    return write(site.membership().data / "people.csv", f"id,sex\n{names[0]},F\n{names[1]},2\nstranger,M\n")


@pytest.fixture
def without_charts(monkeypatch):
    monkeypatch.setattr("glucofed_client.reporting.page.beside_federation", lambda *_: [])


def cli(site, *arguments):
    return glucofed_cli("site", *arguments, "--dir", site.path)


def report(site):
    Site(site.path).report(out := site.path.with_name("report.html"), overwrite=True)
    return text_of(out.read_text())


def result(kind, run, measures, **fields):
    everyone = Group(by="everyone", group="everyone", patients=40, measures=measures)
    return kind(run=run, time=TIME, synthetic=False, everyone=everyone, **fields)


def send(site, title, **details):
    site.audit.record("request", run="first", request=title, **details)
    site.audit.record("reply", run="first", request=title, decision="sent", bytes=100)


def test_the_table_can_be_named_edited_and_removed(site, table, names):
    found = json.loads(cli(site, "attributes", table, "--json").stdout)
    assert (found["matched"], found["without_row"], found["without_patient"]) == (2, names[2:], ["stranger"])
    write(table, f"id,sex\n{names[0]},M\n")
    assert site.attributes()[names[0]] == {"sex": "M"}
    assert cli(site, "attributes", write(table.with_name("other.csv"), "id,age\na,-1\n")).returncode == 2
    assert site.membership().attributes == table
    table.unlink()
    with pytest.raises(GlucofedError, match=r"no such file.*glucofed site attributes"):
        site.attributes()
    assert "no table" in cli(site, "attributes", "--remove").stdout
    assert site.attributes() == {}


def test_check_warns_of_a_poor_fit_and_fails_on_a_broken_table(site, table):
    hospital = Site(site.path)
    hospital.attributes(table)
    findings = hospital.check()
    assert [found["result"] for found in findings if found["topic"] == "attributes"] == ["ok", *["warning"] * 3]
    assert not any("people" in found["text"] for found in findings)
    write(table, "id,age\na,old\n")
    assert [found["result"] for found in hospital.check() if found["topic"] == "attributes"] == ["failed"]


def test_joining_checks_the_table_first_and_keeps_it(site, table, monkeypatch):
    invitation = SimpleNamespace(site="north", coordinator=ADDRESS, authority="", token="")
    contacts = []
    monkeypatch.setattr("glucofed_client.node.join.Invitation.read_json", lambda _: invitation)
    monkeypatch.setattr("glucofed_client.node.join.contact", lambda *_: contacts.append(1) or (invitation, 0))
    options = {"data": site.membership().data, "replace": True}
    with pytest.raises(GlucofedError, match="no such file"):
        Site.join(site.path, "invitation", attributes=table.with_name("missing.csv"), **options)
    assert not contacts
    Site.join(site.path, "invitation", attributes=table, **options)
    Site.join(site.path, "invitation", **options)
    assert site.membership().attributes == table


def test_a_site_file_of_format_1_opens_and_is_written_as_format_2(site, table):
    old = {"format": 1, "site": "north", "coordinator": ADDRESS, "data": str(table.parent), "timezone": "UTC"}
    write(site.membership_file, json.dumps(old))
    assert site.attributes() == {}
    Site(site.path).attributes(table)
    assert json.loads(site.membership_file.read_text()).items() >= (old | {"format": 2}).items()


def test_forget_names_the_table_that_still_holds_the_patient(site, table, names):
    Site(site.path).attributes(table)
    assert [str(table) in " ".join(Ward(site.path).forget(name)) for name in (names[0], names[3])] == [True, False]


def test_a_restore_keeps_earlier_and_later_results(site, tmp_path):
    first, second = (result(RunResult, run, {}, model="arx", is_over_staying_out=True) for run in ("a", "b"))
    site.results.keep(first)
    Ward(site.path).backup(tmp_path / "backup.zip")
    shutil.rmtree(site.results.folder)
    site.results.keep(second)
    Ward(site.path).restore(tmp_path / "backup.zip")
    assert {kept.run for kept in site.results.runs()} == {"a", "b"}


@pytest.mark.slow
def test_the_report_has_the_benchmark_the_gains_and_what_has_left(site, names):
    write(site.policy_file, DEFAULT_POLICY.replace("excluded_patients: []", f"excluded_patients: [{names[3]}]"))
    write(site.membership().data / "<i>.csv", "nothing")
    noised = {"mean_mg_dl": Summary(mean=151.23, lower=140, upper=162)}
    site.results.keep(result(Benchmark, "describe-1", noised, has_noise=True))
    gain = {"gain_mg_dl": Summary(mean=0.5, lower=-0.25, upper=1.25)}
    site.results.keep(result(RunResult, "first", gain, model="arx", is_over_staying_out=True))
    site.audit.record("delivery", run="first", candidates=3, personal_models=2, global_model=False)
    send(site, "arx-statistics", masked_among=3)
    send(site, "arx-evaluate", masked_among=1, noise_multiplier=2)
    site.ledger.charge("first", "arx-evaluate", Noise(multiplier=2, run_multiplier=2))
    text, html = report(site), site.path.with_name("report.html").read_text()
    for expected in (
        *("Synthetic data", "never dosing advice", "This site, 3 patients", "about 40 patients", "151.2"),
        *("Of 5 records, 3 can be used", "0.50 mg/dL lower than with staying out. That may be chance"),
        *("2 of 3 patients", "1 without noise, masked among 3 sites", "1 with noise, not masked"),
        *(f"epsilon {site.ledger.spent(1e-5):.3g}", "Sums without noise have no epsilon"),
    ):
        assert expected in text
    assert names[3] not in text and "<i>" not in html and html.count("data:image/svg+xml") == 2


def test_a_new_site_has_a_report_which_is_not_overwritten_unasked(site, without_charts):
    text = report(site)
    assert "No run or validation" in text and "no sum over patients" in text and "have no epsilon" not in text
    assert cli(site, "report", "--out", site.path.with_name("report.html")).returncode == 2
    assert "inside the data folder" in cli(site, "report", "--out", site.membership().data / "report.html").stderr


def test_the_report_says_what_is_damaged_and_keeps_the_rest(site):
    send(site, "arx-statistics", masked_among=2)
    send(site, "arx-evaluate")
    write(site.audit.file, site.audit.file.read_text().replace("arx-evaluate", "arx-validate"))
    shutil.rmtree(site.membership().data)
    for name in ("results/runs/a.json", "results/federation.json", "ledger/a.json"):
        write(site.path / name, "{")
    text = report(site)
    for expected in (
        *("patients cannot be described", "figures cannot be read", "results cannot be read", "budget is not known"),
        *("may be incomplete", "entry 4 was changed", "The other site can subtract"),
    ):
        assert expected in text
    assert "intact" not in text
