"""The weekly review of a real `site serve`, in headless Chromium at a phone's width."""

import pytest

from glucofed_simulations.local.ward import local_ward
from tests.support.browser import chromium, follow, needs_chromium, sign_in
from tests.support.served import MARKUP_ID, post, rows_until

pytestmark = [needs_chromium, pytest.mark.slow]
PHONE = {"width": 375, "height": 740}


def test_staff_mark_a_patient_set_a_limit_and_download_the_list(tmp_path):
    (tmp_path / "data").mkdir()
    with local_ward(tmp_path / "site", "--data", tmp_path / "data") as ward, chromium() as browser:
        post(ward, MARKUP_ID, rows_until(1, [120] * 19 + [65])).raise_for_status()
        page = browser.new_page(viewport=PHONE)
        sign_in(page, ward)
        follow(page.get_by_role("link", name="Review"))
        assert page.locator("table.low tbody a").first.inner_text() == MARKUP_ID
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]

        follow(page.get_by_role("button", name="Mark as reviewed"))
        assert "by site-token" in page.locator("tr:target").inner_text()
        follow(page.get_by_role("button", name="Undo"))
        assert page.get_by_role("button", name="Mark as reviewed").bounding_box()["height"] >= 44

        follow(page.get_by_role("link", name="Change the limits"))
        page.locator("[name=low]").fill("7,5")
        follow(page.get_by_role("button", name="Save"))
        assert page.locator("table.little_wear").is_visible() and "7.5% of the time" in page.inner_text("main")
        with page.expect_download() as download:
            page.get_by_role("link", name="Download").click()
        assert '"little_wear"' in download.value.path().read_text("utf-8-sig")
