"""What only a real `site serve` can show: its socket, its libraries, TLS, a kill, and single sign-on behind nginx."""

import json
import re
import shutil
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import psutil
import pytest

from glucofed import GlucofedError
from glucofed_client import Ward
from glucofed_client.ward.guard import MAX_BUNDLE_BYTES
from glucofed_client.ward.proxy import Proxy
from glucofed_server import Coordinator
from glucofed_simulations.local.federation import free_port
from glucofed_simulations.local.ward import local_ward
from tests.support.fhir import SUBMIT, reading, transaction
from tests.support.permissions import mode, open_to_others
from tests.support.records import write
from tests.support.served import eventually, form_key, post, rows_until, url_of, zone_at_noon

NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
MANUAL = Path(__file__).parents[3] / "docs/ward.md"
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

pytestmark = pytest.mark.usefixtures("real_clock")
needs_nginx = pytest.mark.skipif(NGINX is None, reason="nginx is not installed")


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("process")
    (root / "data").mkdir()
    write(root / "proxy.yaml", PROXY).chmod(0o600)
    Ward(root / "site").add_token("early", "viewer")
    (root / "site").chmod(0o755)
    return root


@pytest.fixture(scope="module")
def ward(root):
    options = ("--data", root / "data", "--proxy", root / "proxy.yaml", "--timezone", zone_at_noon())
    with local_ward(root / "site", *options) as ward:
        post(ward, "p", rows_until(1, [120] * 5)).raise_for_status()
        yield ward


@pytest.mark.slow
def test_it_listens_on_loopback_alone_and_keeps_its_files_and_its_log_private(ward, root):
    ward.client.post("/", data={"search": "Quillon"}, follow_redirects=True).raise_for_status()
    ward.client.get("/?search=Quillon")
    sockets, log = psutil.Process(ward.process.pid).net_connections(), (root / "site-serve.log").read_text()
    assert {connection.laddr.ip for connection in sockets} == {"127.0.0.1"}
    assert mode(root / "site") == 0o700 and not open_to_others(root / "site")
    assert ward.token not in log and "Quillon" not in log


@pytest.mark.slow
def test_a_new_export_is_read_and_refreshed_without_torch_and_only_a_chart_loads_matplotlib(ward, root, cohort_folder):
    shutil.copy(cohort_folder / "synthetic-01.csv", root / "data")
    eventually(lambda: ward.client.get(url_of("synthetic-01", "forecast")).json().get("refreshed"))
    ward.client.get("/").raise_for_status()
    libraries = " ".join(mapped.path for mapped in psutil.Process(ward.process.pid).memory_maps())
    assert "/numpy/" in libraries and "/torch/" not in libraries and "/matplotlib/" not in libraries
    for page in ("patient", "day", "report"):
        assert re.search('<img[^>]* src="data:image/', ward.client.get(f"/{page}?id=synthetic-01").text)


@pytest.mark.slow
def test_over_tls_acknowledged_readings_survive_a_kill(tmp_path):
    Coordinator.init(hub := tmp_path / "hub", "127.0.0.1")
    (tmp_path / "data").mkdir()
    options = ("--data", tmp_path / "data", "--tls-cert", hub / "server.pem")
    rows, acknowledged = rows_until(1, list(range(100, 400))), []

    def feed(ward):
        for row in rows:
            post(ward, "p", [row]).raise_for_status()
            acknowledged.append(row)

    with local_ward(tmp_path / "site", *options, authority=hub / "ca.crt") as ward, ThreadPoolExecutor(1) as feeder:
        assert "Secure" in ward.client.post("/sign-in", data={"token": ward.token}).headers["set-cookie"]
        with pytest.raises(httpx.TransportError):
            ward.client.get(ward.url.replace("https", "http"))
        feeding = feeder.submit(feed, ward)
        eventually(lambda: len(acknowledged) >= 5)
        ward.process.kill()
        assert isinstance(feeding.exception(), httpx.TransportError)
    with local_ward(tmp_path / "site", *options, authority=hub / "ca.crt") as again:
        assert again.token == ward.token
        assert post(again, "p", acknowledged).json() == {"stored": 0, "duplicates": len(acknowledged)}
        assert again.client.get(url_of("p", "forecast")).json()["current_mg_dl"] >= acknowledged[-1]["glucose_mg_dl"]
    assert again.process.returncode == 0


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


@pytest.mark.slow
@needs_nginx
def test_behind_nginx_the_proxys_user_gets_the_role_of_their_groups(behind_nginx, ward):
    client, claim = behind_nginx, {"x-forwarded-user": "zoë".encode(), "x-forwarded-groups": "nurses"}
    assert client.get("/", headers=claim).status_code == 401
    for user, expected in (("pat", [403, 403]), ("sam", [200, 403]), ("zoë", [200, 200])):
        client.auth = (user, "pw")
        assert [client.get(page, headers=claim).status_code for page in ("/", "/enter?id=p")] == expected
    assert client.post("/details?id=p", data={"label": "Bed 1"}).status_code == 403
    assert client.post(url_of("p", "readings"), json={"readings": rows_until(3, [120])}).status_code == 401
    assert client.post("/details?id=p", data={"label": "Bed 1", "form_key": form_key(client)}).status_code == 303
    *_, last = Ward(ward.folder).access_log()
    assert [last[key] for key in ("who", "via", "action")] == ["zoë", "proxy", "change details"]


@pytest.mark.slow
@needs_nginx
def test_nginx_passes_the_largest_bundle_that_the_ward_takes(behind_nginx, ward):
    client, subject = behind_nginx, {"reference": f"{behind_nginx.base_url}/fhir/Patient/fortnight"}
    client.headers["authorization"] = f"Bearer {ward.token}"
    entries = [reading("", row["time"], 120, subject=subject) for row in rows_until(1, [0] * 14 * 288)]
    body = json.dumps(transaction(*entries)).ljust(MAX_BUNDLE_BYTES)
    answer = client.post(SUBMIT, content=body).raise_for_status().json()
    assert [entry["response"]["status"] for entry in answer["entry"]] == ["201 Created"] * len(entries)
    assert client.post(SUBMIT, content=f"{body} ").status_code == 413


@pytest.mark.slow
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
    ("old", "new", "permissions", "cause"),
    [(SECRET, "short", 0o600, "32 to 500"), ("viewer", "feed", 0o600, "roles.students"), ("", "", 0o644, "chmod 600")],
)
def test_a_doubtful_proxy_file_is_refused(tmp_path, old, new, permissions, cause):
    write(tmp_path / "proxy.yaml", PROXY.replace(old, new)).chmod(permissions)
    with pytest.raises(GlucofedError, match=cause):
        Proxy.read(tmp_path / "proxy.yaml")
