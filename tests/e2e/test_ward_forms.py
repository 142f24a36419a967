"""The forms and the access log of a real `site serve`, in headless Chromium at a phone's width."""

from dataclasses import replace

import pytest

from glucofed_client import Ward
from glucofed_simulations.local.ward import local_ward
from tests.support.browser import chromium, follow, needs_chromium, sign_in
from tests.support.served import post, rows_until, zone_at_noon

pytestmark = [needs_chromium, pytest.mark.slow]
# Whatever is too small to read or to tap, or makes the page or a table scroll sideways.
MISFITS = """() => [...document.querySelectorAll('html, main *')].filter(box => {
    const {width, height} = box.getBoundingClientRect()
    const hasText = [...box.childNodes].some(node => node.nodeType == Node.TEXT_NODE && node.data.trim())
    return height && ((hasText && parseFloat(getComputedStyle(box).fontSize) < 14)
        || (box.matches('a, button, summary, select, input:not([type=checkbox])') && Math.min(width, height) < 44)
        || (box.matches('html, .wide') && box.scrollWidth > box.clientWidth))
}).map(box => box.outerHTML.slice(0, 80))"""


def test_a_nurse_whose_sign_in_has_ended_saves_her_entry_deletes_it_and_brings_it_back(tmp_path):
    def press(name):
        assert not page.evaluate(MISFITS)
        follow(page.get_by_role("button", name=name))

    (data := tmp_path / "data").mkdir()
    with local_ward(tmp_path / "site", "--data", data, "--timezone", zone_at_noon()) as ward, chromium() as browser:
        post(ward, "p", rows_until(1, [120] * 30)).raise_for_status()
        page = browser.new_page(base_url=ward.url, viewport={"width": 360, "height": 740})
        sign_in(page, replace(ward, token=Ward(ward.folder).add_token("Night nurse", "editor")))
        page.goto("/enter?id=p")
        page.get_by_label("Bolus").fill("4")
        page.get_by_label("Finger stick").fill("18")
        Ward(ward.folder).revoke_token("Night nurse")
        press("Save")
        assert "Nothing was saved" in page.get_by_role("alert").inner_text()
        page.get_by_label("Token").fill(ward.token)
        press("Sign in")
        assert page.url == f"{ward.url}/enter?id=p" and page.get_by_label("Bolus").input_value() == "4"
        press("Save")
        assert "18 looks like mmol/L" in page.get_by_role("alert").inner_text()
        page.get_by_label("18 mg/dL is right").check()
        press("Save")

        follow(page.get_by_role("row", name="Bolus").get_by_role("link"))
        press("Delete this record")
        press("Yes, delete it")
        page.get_by_text("Each hour's forecast").click()
        press("Bring back")
        assert "Brought back 4" in page.inner_text("main")

        page.goto("/access-log")
        page.get_by_label("Action").select_option("Delete record")
        press("Show")
        (row,) = page.locator("tbody tr").all_inner_texts()
        assert "Bolus, " in row and not page.evaluate(MISFITS)
