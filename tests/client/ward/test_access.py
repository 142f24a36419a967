"""Named tokens, single sign-on and the access log of a real `site serve`."""

import json
import re
import shutil
import socket
import sqlite3
import subprocess
from contextlib import closing
from datetime import date, timedelta
from pathlib import Path

import httpx
import pytest

from glucofed import GlucofedError
from glucofed_client import Ward
from glucofed_client.ward.guard import MAX_BUNDLE_BYTES
from glucofed_client.ward.proxy import Proxy
from glucofed_simulations.local.federation import free_port
from glucofed_simulations.local.ward import local_ward
from tests.support.commands import glucofed_cli
from tests.support.fhir import SUBMIT, reading, transaction
from tests.support.records import write
from tests.support.served import eventually, post, rows_until, url_of

NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
MANUAL = Path(__file__).parents[3] / "docs/access.md"
SECRET = "s" * 40
# The proxy calls from a loopback address of its own.
PROXY = f"""
format: 1
addresses: [127.0.0.2]
secret: {SECRET}
roles: {{nurses: editor, students: viewer}}
"""
NGINX_CONF = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {}
http {
  access_log off; client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
  map $remote_user $groups { zoë "porters, students, nurses"; sam students; default porters; }
  map $http_authorization $realm { ~^Bearer off; default ward; }
  server {
    listen 127.0.0.1:%d;
    auth_basic $realm; auth_basic_user_file users; set $user $remote_user; proxy_bind 127.0.0.2;
    %s
  }
}
"""
NOW = rows_until(3, [0])[0]["time"]
DOSE = {"readings": [{"time": NOW, "bolus_u": 2}]}
READS = [f"/{page}?id=p" for page in ("patient", "day", "report")] + ["/", "/federation", "/v1/patients"]
READS += [url_of("p", route) for route in ("readings", "forecast", "forecast/fhir", "changes", "details")]
FORMS = ["/enter?id=p", "/details?id=p", "/correct?id=p&column=bolus_u&time=2024-01-01T00:00Z&value=1"]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    (root := tmp_path_factory.mktemp("access")).joinpath("data").mkdir()
    write(root / "proxy.yaml", PROXY).chmod(0o600)
    return root


@pytest.fixture(scope="module")
def ward(root):
    with local_ward(root / "site", "--data", root / "data", "--proxy", root / "proxy.yaml") as ward:
        for patient in ("p", "q"):
            post(ward, patient, rows_until(1, [120] * 5)).raise_for_status()
        yield ward


@pytest.fixture
def site(root, ward):
    return lambda *arguments: glucofed_cli("site", *arguments, "--dir", root / "site")


@pytest.fixture
def holder(site, ward):
    """Gives a client with a new token: as a bearer, or signed in."""
    clients = []

    def make(name, role, signs_in=False):
        (token,) = site("token", "add", name, "--role", role).stdout.splitlines()
        clients.append(client := httpx.Client(base_url=ward.url, trust_env=False, timeout=60))
        if signs_in:
            assert client.post("/sign-in", data={"token": token}).status_code == 303
        else:
            client.headers["authorization"] = f"Bearer {token}"
        return client

    yield make
    for client in clients:
        client.close()


def logged(site, *options):
    return [json.loads(line) for line in site("access-log", "--json", *options).stdout.splitlines()]


def form_key(client):
    return re.search(r'name="form_key" value="(\w+)"', client.get("/enter?id=p").text)[1]


def writes(client):
    route = url_of("p", "readings")
    return [
        client.post(route, json=DOSE).status_code,
        client.put(route, json=DOSE).status_code,
        client.delete(route, params={"time": NOW, "column": "bolus_u"}).status_code,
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


def test_a_token_is_stored_as_a_hash_and_revoking_it_signs_out_at_once(holder, site, root):
    program, browser, other = holder("pump", "viewer"), holder("ann", "viewer", True), holder("bo", "viewer", True)
    token = program.headers["authorization"].split()[1]
    assert not any(token.encode() in file.read_bytes() for file in root.rglob("*") if file.is_file())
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


def test_a_search_is_in_no_address_or_log_and_only_its_own_session_finds_it_again(holder, site, root):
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
    assert "ller" not in site("access-log").stdout + (root / "site-serve.log").read_text()


def test_nothing_is_shown_that_cannot_be_logged(ward, root):
    with closing(sqlite3.connect(root / "site/access.db", isolation_level=None)) as database:
        database.execute("CREATE TRIGGER full BEFORE INSERT ON entries BEGIN SELECT RAISE(ABORT, 'full'); END")
        response = ward.client.get(url_of("p", "forecast"))
        database.execute("DROP TRIGGER full")
    assert response.status_code == 503 and "120" not in response.text


def test_nothing_is_shown_while_the_log_is_gone(ward, root):
    moved = (root / "site/access.db").rename(root / "moved")
    without = ward.client.get(url_of("p", "forecast"))
    moved.rename(root / "site/access.db")
    assert (without.status_code, ward.client.get(url_of("p", "forecast")).status_code) == (503, 200)


def test_a_form_needs_its_own_sessions_key_and_its_own_site(holder):
    client, other = holder("fay", "editor", signs_in=True), holder("gus", "editor", signs_in=True)
    form = {"time": f"{date.today() - timedelta(days=1)}T12:00", "carbs_g": "12", "form_key": form_key(client)}
    forged = [
        client.post("/enter?id=p", data=form | {"form_key": ""}),
        client.post("/enter?id=p", data=form | {"form_key": form_key(other)}),
        client.post("/enter?id=p", data=form, headers={"sec-fetch-site": "same-site"}),
        client.post("/enter?id=p", data=form, headers={"origin": "http://127.0.0.1:1"}),
        client.post("/sign-out", headers={"sec-fetch-site": "cross-site"}),
    ]
    assert {each.status_code for each in forged} == {403} and "fay" not in client.get(url_of("p", "changes")).text
    assert client.post("/enter?id=p", data=form).status_code == 303 and "fay" in client.get(url_of("p", "changes")).text


@pytest.fixture
def behind_nginx(ward, tmp_path):
    port = free_port()
    write(tmp_path / "users", "".join(f"{user}:{{PLAIN}}pw\n" for user in ("zoë", "sam", "pat")))
    block = re.search(r"(?s)```nginx\n(.*?)```", MANUAL.read_text())[1]
    block = block.replace("http://127.0.0.1:8080", ward.url).replace("PASTE-A-SECRET-HERE", SECRET)
    write(tmp_path / "nginx.conf", NGINX_CONF % (port, block))

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([NGINX, "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]) as nginx:
        try:
            eventually(listens)
            with httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as client:
                yield client
        finally:
            nginx.terminate()


@pytest.mark.skipif(NGINX is None, reason="nginx is not installed")
def test_behind_nginx_the_proxys_user_gets_the_role_of_their_groups(behind_nginx, site):
    client, claim = behind_nginx, {"x-forwarded-user": "zoë".encode(), "x-forwarded-groups": "nurses"}
    assert client.get("/", headers=claim).status_code == 401
    for user, expected in (("pat", [403, 403]), ("sam", [200, 403]), ("zoë", [200, 200])):
        client.auth = (user, "pw")
        assert [client.get(page, headers=claim).status_code for page in ("/", "/enter?id=p")] == expected
    assert client.post("/details?id=p", data={"label": "Bed 1"}).status_code == 403
    assert client.post(url_of("p", "readings"), json=DOSE).status_code == 401
    assert client.post("/details?id=p", data={"label": "Bed 1", "form_key": form_key(client)}).status_code == 303
    assert [logged(site)[-1][key] for key in ("who", "via", "action")] == ["zoë", "proxy", "change details"]


@pytest.mark.skipif(NGINX is None, reason="nginx is not installed")
def test_nginx_passes_the_largest_bundle_that_the_ward_takes(behind_nginx, ward):
    client, subject = behind_nginx, {"reference": f"{behind_nginx.base_url}/fhir/Patient/fortnight"}
    client.headers["authorization"] = f"Bearer {ward.token}"
    entries = [reading("", row["time"], 120, subject=subject) for row in rows_until(1, [0] * 14 * 288)]
    body = json.dumps(transaction(*entries)).ljust(MAX_BUNDLE_BYTES)
    answer = client.post(SUBMIT, content=body).raise_for_status().json()
    assert [entry["response"]["status"] for entry in answer["entry"]] == ["201 Created"] * len(entries)
    assert client.post(SUBMIT, content=f"{body} ").status_code == 413


@pytest.mark.skipif(NGINX is None, reason="Like the proxy, this needs a second loopback address")
def test_the_headers_count_only_from_the_proxys_address_and_with_its_secret(ward):
    def status(source, *headers):
        with httpx.Client(transport=httpx.HTTPTransport(local_address=source), trust_env=False) as client:
            claim = [("x-forwarded-user", "zoe"), ("x-forwarded-groups", "nurses"), ("x-forwarded-for", "127.0.0.2")]
            return client.get(f"{ward.url}/v1/patients", headers=[*claim, *headers]).status_code

    secret = ("x-glucofed-proxy-secret", SECRET)
    refused = [status("127.0.0.1", secret), status("127.0.0.2"), status("127.0.0.2", secret, ("x-forwarded-user", "b"))]
    assert refused == [401] * 3 and status("127.0.0.2", secret) == 200


@pytest.mark.parametrize(
    ("old", "new", "mode", "cause"),
    [(SECRET, "short", 0o600, "32 to 500"), ("viewer", "feed", 0o600, "roles.students"), ("", "", 0o644, "chmod 600")],
)
def test_a_doubtful_proxy_file_is_refused(tmp_path, old, new, mode, cause):
    write(tmp_path / "proxy.yaml", PROXY.replace(old, new)).chmod(mode)
    with pytest.raises(GlucofedError, match=cause):
        Proxy.read(tmp_path / "proxy.yaml")
