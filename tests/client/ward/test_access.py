"""A ward's named tokens, sessions and access log."""

import json
import logging
import re
import sqlite3
from contextlib import closing

import pytest

from glucofed import GlucofedError
from glucofed.utils.progress import LOGGER
from glucofed_client import Ward
from tests.support.records import write
from tests.support.served import form_key, post, rows_until, url_of
from tests.support.ward import ago

DOSE_TIME = f"{ago(3)}+01:00"
DOSE = {"readings": [{"time": DOSE_TIME, "bolus_u": 2}]}
READS = [f"/{page}?id=p" for page in ("patient", "day", "report")] + ["/", "/federation", "/v1/patients"]
READS += [url_of("p", route) for route in ("readings", "forecast", "forecast/fhir", "changes", "details")]
FORMS = ["/enter?id=p", "/details?id=p", "/correct?id=p&column=bolus_u&time=2024-01-01T00:00Z&value=1"]


@pytest.fixture(scope="module")
def ward(shared_ward):
    shared_ward.start(timezone="UTC")
    for patient in ("p", "q"):
        post(shared_ward, patient, rows_until(1, [120] * 5)).raise_for_status()
    return shared_ward


@pytest.fixture
def site(ward):
    return ward.cli


@pytest.fixture
def holder(site, ward):
    """Gives a client with a new token: as a bearer, or signed in."""

    def make(name, role, signs_in=False):
        (token,) = site("token", "add", name, "--role", role).stdout.splitlines()
        client = ward.stranger()
        if signs_in:
            assert client.post("/sign-in", data={"token": token}).status_code == 303
        else:
            client.headers["authorization"] = f"Bearer {token}"
        return client

    return make


def logged(site, *options):
    return [json.loads(line) for line in site("access-log", "--json", *options).stdout.splitlines()]


def writes(client):
    route = url_of("p", "readings")
    return [
        client.post(route, json=DOSE).status_code,
        client.put(route, json=DOSE).status_code,
        client.delete(route, params={"time": DOSE_TIME, "column": "bolus_u"}).status_code,
        client.patch(url_of("p", "details"), json={}).status_code,
    ]


def test_each_role_may_do_what_it_says_and_no_more(holder):
    viewer, feed, editor, admin = (holder(f"a {role}", role) for role in ("viewer", "feed", "editor", "admin"))
    assert {viewer.get(page).status_code for page in READS} == {200} and writes(viewer) == [403] * 4
    assert {feed.get(page).status_code for page in READS} == {403} and writes(feed) == [200, 200, 200, 204]
    assert writes(editor) == [409, 200, 200, 204]
    for client in (viewer, feed):
        assert {client.request(method, form).status_code for form in FORMS for method in ("GET", "POST")} == {403}
    assert [each.get("/access-log").status_code for each in (viewer, feed, editor, admin)] == [403, 403, 403, 200]
    assert "/enter" not in viewer.get("/day?id=p").text and "/enter" in editor.get("/day?id=p").text
    refused = feed.post("/sign-in", data={"token": feed.headers["authorization"].split()[1]})
    assert refused.status_code == 403 and "set-cookie" not in refused.headers


def test_a_token_is_stored_as_a_hash_and_revoking_it_signs_out_at_once(holder, site, ward):
    program, browser, other = holder("pump", "viewer"), holder("ann", "viewer", True), holder("bo", "viewer", True)
    token = program.headers["authorization"].split()[1]
    assert not any(token.encode() in file.read_bytes() for file in ward.site.path.rglob("*") if file.is_file())
    assert re.search(r"^ann +viewer", listed := site("token", "list").stdout, re.MULTILINE) and token not in listed
    assert "ann" in [entry["name"] for entry in json.loads(site("token", "list", "--json").stdout)]
    for name in ("pump", "ann"):
        assert site("token", "revoke", name).returncode == 0
    holder("ann", "admin")
    assert [each.get("/v1/patients").status_code for each in (program, browser, other)] == [401, 401, 200]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["add", "x", "--role", "editr"], "Did you mean 'editor'"),
        (["add", "Site-Token", "--role", "viewer"], "already"),
        (["add", "a\nb", "--role", "viewer"], "printable"),
        (["revoke", "nobody"], "no token named"),
    ],
)
def test_a_mistake_with_a_token_is_named(site, arguments, cause):
    result = site("token", *arguments)
    assert (result.returncode, result.stdout) == (2, "") and cause in result.stderr


def test_the_sites_own_token_is_replaced_when_it_is_revoked(tmp_path):
    Ward(tmp_path).add_token("first", "admin")
    write(tmp_path / "token", "t" * 40).chmod(0o600)
    Ward(tmp_path).revoke_token("site-token")
    assert (tmp_path / "token").read_text().startswith("glucofed1-")
    with pytest.raises(GlucofedError, match="not a site's folder"):
        Ward(tmp_path / "mistyped").tokens()


def test_every_view_and_change_is_logged_by_person_and_patient(holder, site):
    client = holder("<cy>", "viewer", signs_in=True)
    search = client.post("/", data={"search": "q"}).headers["location"]
    for page in (*READS, search, "/patient?id=q", "/enter?id=p"):
        client.get(page)
    holder("di", "feed").put(url_of("p", "readings"), json={"readings": rows_until(0, [121])})
    about_p = [each for each in logged(site, "--patient", "p") if each["who"] == "<cy>"]
    # The federation's page names no patient here.
    assert [each["outcome"] for each in about_p] == ["done"] * (len(READS) - 1) + ["forbidden"]
    assert [each["patients"] for each in about_p if each["action"] == "view ward"] == [["p", "q"]]
    assert next(each["action"] for each in logged(site) if each["who"] == "<cy>") == "sign in"
    *_, last = site("access-log", "--patient", "p").stdout.splitlines()
    assert re.fullmatch(r"20\S+Z  done +di \(token from 127.0.0.1\)  replace readings  p", last)
    assert "&lt;cy&gt;" in holder("eve", "admin").get("/access-log").text


def test_a_search_is_in_no_address_or_log_and_only_its_own_session_finds_it_again(holder, site, caplog):
    caplog.set_level(logging.DEBUG, LOGGER.name)
    viewer, admin, feed = holder("kim", "viewer", signs_in=True), holder("lou", "admin"), holder("max", "feed")
    first, second = (viewer.post("/", data={"search": words}).headers["location"] for words in ("Müller", "q"))
    assert re.fullmatch(r"/\?search=[\w-]{16}", first)
    assert "None of 2 patients" in viewer.get(first).text and "1 of 2 patients" in viewer.get(second).text
    assert viewer.post("/", data={"search": " "}).headers["location"] == "/"
    # Another's key, a key that is forgotten, and words in the address all lead to the plain page.
    for address in (first, "/?search=Müller", "/?q=Müller", "/access-log?patient=Müller"):
        answer = admin.get(address)
        assert (answer.status_code, answer.headers["location"], answer.text) == (303, address.partition("?")[0], "")
    assert viewer.get(f"{first}&q=Müller").headers["location"] == "/"
    page = admin.post("/access-log", data={"search": "q"}, follow_redirects=True)
    assert (
        re.fullmatch(rb"search=[\w-]{16}", page.url.query) and "view ward" in page.text and "sign in" not in page.text
    )
    assert viewer.post("/access-log", data={"search": "q"}).status_code == feed.post("/").status_code == 403
    assert "ller" not in site("access-log").stdout + "".join(
        record.getMessage() for record in caplog.records if record.name == LOGGER.name
    )


def test_nothing_is_shown_that_cannot_be_logged(ward):
    with closing(sqlite3.connect(ward.site.path / "access.db", isolation_level=None)) as database:
        database.execute("CREATE TRIGGER full BEFORE INSERT ON entries BEGIN SELECT RAISE(ABORT, 'full'); END")
        response = ward.client.get(url_of("p", "forecast"))
        database.execute("DROP TRIGGER full")
    assert response.status_code == 503 and "120" not in response.text


def test_nothing_is_shown_while_the_log_is_gone(ward):
    moved = (ward.site.path / "access.db").rename(ward.site.path / "moved")
    without = ward.client.get(url_of("p", "forecast"))
    moved.rename(ward.site.path / "access.db")
    assert (without.status_code, ward.client.get(url_of("p", "forecast")).status_code) == (503, 200)


def test_a_form_needs_its_own_sessions_key_and_its_own_site(holder):
    client, other = holder("fay", "editor", signs_in=True), holder("gus", "editor", signs_in=True)
    form = {"time": ago(24 * 60), "carbs_g": "12", "form_key": form_key(client)}
    forged = [
        client.post("/enter?id=p", data=form | {"form_key": ""}),
        client.post("/enter?id=p", data=form | {"form_key": form_key(other)}),
        client.post("/enter?id=p", data=form, headers={"sec-fetch-site": "same-site"}),
        client.post("/enter?id=p", data=form, headers={"origin": "http://127.0.0.1:1"}),
        client.post("/sign-out", headers={"sec-fetch-site": "cross-site"}),
    ]
    assert {each.status_code for each in forged} == {403} and "fay" not in client.get(url_of("p", "changes")).text
    assert client.post("/enter?id=p", data=form).status_code == 303 and "fay" in client.get(url_of("p", "changes")).text


def test_a_form_with_a_file_or_of_no_known_kind_signs_nobody_in(ward):
    answers = [
        ward.stranger().post("/sign-in", files={"token": ("token", ward.token)}),
        ward.stranger().post("/sign-in", content=b"\xff", headers={"content-type": "multipart/form-data; boundary=b"}),
        ward.stranger().post(
            "/sign-in", content=b"token=%ff\xff", headers={"content-type": "application/x-www-form-urlencoded"}
        ),
        ward.stranger().post("/sign-in", json={"token": ward.token}),
    ]
    assert [answer.status_code for answer in answers] == [401] * 4
    assert not any(answer.cookies for answer in answers)
