"""`make screenshot`: the page of `glucofed demo --ward`."""

import sys

from glucofed_simulations.local.living_ward import living_ward
from tests.support.browser import chromium, sign_in

if __name__ == "__main__":
    with living_ward() as living, chromium() as browser:
        page = browser.new_page(viewport={"width": 1000, "height": 600})
        sign_in(page, living.ward)
        page.screenshot(path=sys.argv[1], full_page=True)
