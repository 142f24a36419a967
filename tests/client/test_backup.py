"""`site backup` and `site restore`."""

import io
import shutil
import zipfile
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from glucofed import GlucofedError, load_model, save_model
from glucofed.protocol.requests.base import Noise
from glucofed.records.channels import Channel
from glucofed_client import Ward
from glucofed_client.backup import accept_loss
from glucofed_client.policy import DEFAULT_POLICY
from glucofed_client.storage.folder import Membership, SiteFolder
from glucofed_client.storage.posted import Change, Record
from glucofed_client.storage.summed import Member
from tests.support.commands import glucofed_cli
from tests.support.records import table, write
from tests.support.served import eventually

NOISE = Noise.model_construct(multiplier=2.0, run_multiplier=1.0)


def post(site, patient, *times_s):
    site.posted.change(patient, "test", [Change(Record(Channel.GLUCOSE, each, 0, 100)) for each in times_s])


@pytest.fixture
def site(tmp_path):
    site, ward = SiteFolder(tmp_path / "site"), Ward(tmp_path / "site")
    data = table(tmp_path / "data/other.csv", "time,glucose_mg_dl", "2024-06-01 08:00,100").parent
    Membership(site="north", coordinator={"host": "127.0.0.1", "port": 1}, data=data).write_json(site.membership_file)
    write(site.policy_file, DEFAULT_POLICY)
    write(site.masking_file("run"), "nonces")
    site.posted.create()
    for patient in ("stays", "leaves", "returns"):
        post(site, patient, 0)
        save_model(load_model(), site.personal_model(patient))
        ward.follow(patient, "http://127.0.0.1:1", token_file=write(tmp_path / "token.txt", "t"))
    ward.add_token("ann", "editor")
    site.ledger.charge("first", "a", NOISE)
    assert glucofed_cli("site", "backup", tmp_path / "backup.zip", "--dir", site.path).returncode == 0
    return site


def go_on(site):
    ward = Ward(site.path)
    for patient in ("leaves", "returns"):
        ward.forget(patient)
    ward.readmit("returns")
    ward.revoke_token("ann")
    ward.unfollow("stays")
    site.ledger.charge("second", "a", NOISE)
    write(site.policy_file, DEFAULT_POLICY.replace("excluded_patients: []", "excluded_patients: [other]"))


def restore(site, target, *options):
    return glucofed_cli("site", "restore", site.path.with_name("backup.zip"), "--dir", target, *options)


@pytest.mark.parametrize("is_moved", [False, True])
def test_a_restore_undoes_no_erasure_revocation_exclusion_or_spent_budget(site, tmp_path, is_moved):
    go_on(site)
    spent, entries = site.ledger.spent(1e-5), len(list(site.audit.entries()))
    write(site.posted.file, "damaged")
    new = SiteFolder(tmp_path / "elsewhere") if is_moved else site
    result = restore(site, new.path, *(["--data", tmp_path / "moved"] if is_moved else []))
    assert result.returncode == 0 and "was undone" in result.stdout, result.stderr
    assert new.posted.patients() == {"stays"} and [each.name for each in new.personal_models.iterdir()] == ["stays"]
    assert ["leaves" in new.forgotten.read(), "returns" in new.forgotten.read()] == [True, False]
    assert not any(
        b"leaves" in bytes(each) + (each.read_bytes() if each.is_file() else b"").replace(b"never leaves", b"")
        for each in new.path.rglob("*")
    )
    assert not Ward(new.path).tokens() and not Ward(new.path).feeds() and new.policy().excluded_patients == ("other",)
    assert new.ledger.spent(1e-5) == spent and len(list(new.audit.entries())) == entries + 1 and not new.runs.exists()
    assert new.membership().data == tmp_path / ("moved" if is_moved else "data") and load_model(
        new.personal_model("stays")
    )
    assert not new.path.stat().st_mode & 0o077 and len(list(tmp_path.glob("site.replaced-*"))) == (not is_moved)


def test_without_the_later_state_it_says_what_is_lost_and_asks(site, tmp_path, monkeypatch):
    go_on(site)
    shutil.rmtree(site.path)
    monkeypatch.setattr("sys.stdin", io.StringIO(""))
    refused = restore(site, site.path)
    assert refused.returncode == 2 and not list(site.path.iterdir())
    assert all(each in refused.stderr for each in ("erased", "privacy budget", "revoked"))
    assert restore(site, site.path, "--yes").returncode == 0 and len(site.posted.patients()) == 3
    # The folder that this made knows no more than the backup did.
    assert restore(site, site.path).returncode == 2


@pytest.mark.parametrize(
    ("name", "lost"), [("ledger/first.json", "budget"), ("tokens.json", "Tokens"), ("audit.head", "audit")]
)
def test_later_state_that_is_damaged_counts_as_lost(site, tmp_path, name, lost):
    go_on(site)
    write(site.path / name, "damaged")
    with pytest.raises(GlucofedError, match=lost):
        Ward(site.path).restore(tmp_path / "backup.zip")
    assert (site.path / name).read_text() == "damaged"


def test_a_ledger_that_is_gone_is_missed_if_the_audit_log_has_its_run(site, tmp_path):
    site.audit.record("request", run="later", noise_multiplier=2.0)
    site.audit.record("reply", run="later", decision="sent")
    with pytest.raises(GlucofedError, match="privacy budget"):
        Ward(site.path).restore(tmp_path / "backup.zip")


def test_a_backup_beside_a_writer_has_whole_batches_and_all_that_was_acknowledged(site, tmp_path):
    acknowledged, is_done = [], []

    def feed():
        for number in count():
            post(site, "busy", *range(10 * number, 10 * number + 10))
            acknowledged.append(number)
            if is_done:
                return

    with ThreadPoolExecutor(1) as writer:
        writer.submit(feed)
        eventually(lambda: acknowledged)
        before = len(acknowledged)
        Ward(site.path).backup(tmp_path / "backup.zip", overwrite=True)
        is_done.append(True)
    Ward(tmp_path / "new").restore(tmp_path / "backup.zip", confirm=lambda _: True)
    batches, rest = divmod(len(SiteFolder(tmp_path / "new").posted.of("busy").records), 10)
    assert batches >= before and not rest and not (tmp_path / "backup.zip").stat().st_mode & 0o077


def test_what_would_lose_something_is_refused(site, tmp_path):
    file, content = tmp_path / "backup.zip", (tmp_path / "backup.zip").read_bytes()
    (cut := tmp_path / "cut.zip").write_bytes(content[: len(content) // 2])
    with zipfile.ZipFile(other := tmp_path / "other.zip", "w") as archive:
        archive.writestr("../outside", "x")
    refusals = [
        ("--overwrite", ["site", "backup", file, "--dir", site.path]),
        ("lies inside", ["site", "backup", site.path / "b.zip", "--dir", site.path]),
        ("is not empty", ["site", "restore", file, "--dir", tmp_path / "data"]),
        ("is damaged", ["site", "restore", cut, "--dir", site.path]),
        ("is damaged", ["site", "restore", other, "--dir", site.path]),
        ("backup of a site", ["coordinator", "restore", file, "--dir", tmp_path / "hub"]),
    ]
    for cause, arguments in refusals:
        assert cause in (result := glucofed_cli(*arguments)).stderr and result.returncode == 2
    with site.erasing():
        assert "is in use" in restore(site, site.path).stderr


@pytest.mark.parametrize("has_later", [True, False])
def test_a_restore_keeps_the_sets_that_were_summed_since_or_takes_them_as_unknown(site, tmp_path, has_later):
    site.summed.write(site.summed.read(), sets=({"readings": Member("person", "records")},))
    new = site if has_later else SiteFolder(tmp_path / "elsewhere")
    assert restore(site, new.path, "--yes", "--later", site.path if has_later else tmp_path / "data").returncode == 0
    summed = new.summed.read()
    assert (len(summed.sets), summed.unknown_until_s is None) == (has_later, has_later)
    assert bool(accept_loss(new, None)) != has_later and new.summed.read().unknown_until_s is None
