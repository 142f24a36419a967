"""Headless Chromium, for the tests of pages and for the README's picture."""

import shutil
from contextlib import contextmanager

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


def sign_in(page, ward):
    page.goto(ward.url)
    page.get_by_label("Token").fill(ward.token)
    page.get_by_role("button", name="Sign in").click()
    page.wait_for_url(f"{ward.url}/")
