"""Headless Chromium, for the tests of pages and for the README's picture."""

import shutil
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest
from playwright.sync_api import sync_playwright

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
# No name resolves, so neither a page nor the browser itself can reach beyond loopback.
LOOPBACK_ALONE = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server", "--disable-quic"]

needs_chromium = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on the PATH")


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=LOOPBACK_ALONE)
        yield browser
        browser.close()


@contextmanager
def serving_page(html):
    """Another web site, on another port of loopback. Gives its address."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("content-type", "text/html")
            self.end_headers()
            self.wfile.write(html.encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def follow(control):
    """Click a link or a form's button. A click alone returns while the next page is still arriving."""
    control.click()
    control.page.wait_for_load_state()


def sign_in(page, ward):
    page.goto(ward.url)
    page.get_by_label("Token").fill(ward.token)
    page.get_by_role("button", name="Sign in").click()
    page.wait_for_url(f"{ward.url}/")
