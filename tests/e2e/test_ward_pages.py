"""The pages of a real `site serve`, in headless Chromium."""

import json
import re
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from glucofed_client import Ward
from glucofed_client.storage.folder import Membership, SiteFolder
from glucofed_client.ward.pages.rendering import address
from glucofed_simulations.local.ward import local_ward
from tests.support.browser import chromium, follow, needs_chromium, serving_page, sign_in
from tests.support.served import MARKUP_ID, admit_one_of_each, post, rows_until, url_of, zone_at_noon

pytestmark = needs_chromium
PHONE = {"width": 375, "height": 740}
STAFF_PAGES = ("/", *(f"/patient?id={each}" for each in ("overdosed", "new", "stale")), "/day?id=synthetic-01")
STAFF_PAGES += ("/enter?id=low", "/details?id=overdosed", "/search")
PAGES = (*STAFF_PAGES, "/report?id=synthetic-01", "/federation", "/access-log")
PROGRAMMERS_WORDS = r"\b(API|JSON|CSV|mlp|model|RMSE|Stale|fuzzy|null|None|nan|post(ed)?|origin|horizon|\w+_\w+)\b"


@pytest.fixture(scope="module")
def site(cohort_folder, tmp_path_factory):
    site = SiteFolder(tmp_path_factory.mktemp("ward") / "site")
    address = {"host": "localhost", "port": 1}
    site.store_source(Membership(site="north", coordinator=address, data=cohort_folder, timezone=zone_at_noon()))
    site.audit.record("joined", site="north", coordinator="localhost:1")
    sent = {"decision": "sent", "bytes": 1500}
    exchanges = [
        ("one", "arx-statistics", {}, sent | {"patients": 4}),
        ("two", "mlp-keys", {}, sent),
        *(("two", f"mlp-train-{n}", {"masked_among": 3, "noise_multiplier": 2.0}, sent) for n in (1, 2)),
        ("two", "mlp-train-2-unmask", {}, sent),
        ("two", "mlp-evaluate", {}, {"decision": "refused", "code": "STEP_NOT_ALLOWED"}),
    ]
    for run, title, asked, answered in exchanges:
        site.audit.record("request", run=run, request=title, **asked)
        site.audit.record("reply", run=run, request=title, **answered)
    return site


@pytest.fixture(scope="module")
def ward(site):
    with local_ward(site.path) as ward:
        yield ward


@pytest.fixture(scope="module")
def by_urgency(ward):
    return admit_one_of_each(ward)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser, ward, by_urgency):
    """Whatever a test does with it, nothing may be asked of another origin, break the page's policy, or run."""
    requests, faults = [], []
    with browser.new_context(base_url=ward.url) as context:
        context.on("request", lambda request: requests.append(request.url))
        context.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        context.on("weberror", lambda error: faults.append(error.error))
        context.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        yield context.new_page()
    assert requests and all(url.startswith((f"{ward.url}/", "data:")) for url in requests)
    assert not faults


@pytest.fixture
def signed_in(page, ward):
    sign_in(page, ward)
    return page


def text_of(page):
    return " ".join(page.inner_text("body").split())


def rows_of(page, table):
    return [" ".join(row.split()) for row in page.locator(f"{table} tbody tr").all_inner_texts()]


def search_for(page, words):
    page.goto("/")
    follow(page.get_by_role("link", name="Search"))
    page.get_by_role("searchbox").fill(words)
    follow(page.get_by_role("button", name="Search"))


def too_wide(page):
    scrolling = "[...document.querySelectorAll('html, .wide')].filter(box => box.scrollWidth > box.clientWidth)"
    return page.evaluate(f"{scrolling}.map(box => box.innerText.slice(0, 60))")


def test_signing_in_and_out(page, ward):
    page.goto("/patient?id=low")
    assert "/sign-in" in page.url and "never dosing advice" in text_of(page)
    page.get_by_label("Token").fill("not the token")
    follow(page.get_by_role("button", name="Sign in"))
    assert "not one of this site's tokens" in page.get_by_role("alert").inner_text()
    sign_in(page, ward)
    assert "Patients by need" in text_of(page) and page.evaluate("document.cookie") == ""
    page.get_by_role("button", name="Sign out").click()
    page.wait_for_url("**/sign-in")
    page.goto("/")
    assert "/sign-in" in page.url


def test_the_list_says_in_words_what_each_patient_needs(signed_in, by_urgency):
    assert signed_in.locator("#live tbody a").all_inner_texts() == by_urgency[:-1]
    low, falling, markup, overdosed, high, steady, new = rows_of(signed_in, "#live")
    assert "Low now 60 mg/dL by sensor" in low and "83 ↘ falling" in falling and "Low" not in steady
    assert re.search(r"Risk of a low (\d+%) within 60 min .* \1|Low forecast 6\d mg/dL by ", falling)
    assert "Unusual insulin 19" in overdosed and "%" not in overdosed and re.search("Very high 395 .* for 3 h", high)
    assert "Ketones 2.1" in markup and "No forecast" in new and "min ago" in steady and "%" in steady
    stale, *exported = (row for row in rows_of(signed_in, "#stale") if "pricked" not in row)
    assert re.search(r"as of \d\d:\d\d 1 h 3", stale)
    assert len(exported) == 4 and all("Synthetic" in row and "days ago" in row for row in exported)


def test_a_low_finger_stick_without_a_live_sensor_is_called_out_above_the_list(signed_in, ward):
    post(ward, "pricked", [{"time": rows_until(2, [0])[0]["time"], "fingerstick_mmol_l": 3.0}]).raise_for_status()
    signed_in.reload()
    assert "pricked Low when last measured 54 mg/dL" in " ".join(signed_in.inner_text("#unwatched").split())
    follow(signed_in.get_by_role("link", name="pricked").first)
    assert "54 mg/dL by finger stick" in text_of(signed_in)
    follow(signed_in.get_by_role("link", name="Day by day"))
    assert "Finger stick 54 mg/dL" in text_of(signed_in)


def test_a_patients_view_has_both_paths_and_says_what_each_assumes(signed_in):
    follow(signed_in.get_by_role("link", name="overdosed", exact=True))
    text = text_of(signed_in)
    assert text.index("Unusual insulin") < text.index("Risk of a low Not reliable") < text.index("under 40")
    assert all(each in text for each in ("assumes that lows are treated", "In tight range", "Extended lows"))
    assert signed_in.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True, True]
    follow(signed_in.get_by_role("link", name="The full report"))
    assert signed_in.get_by_role("heading", level=1).inner_text() == "Glucose report: overdosed"


def test_a_stale_patients_view_has_no_forecast(signed_in):
    follow(signed_in.locator("#stale").get_by_role("link", name="stale", exact=True))
    assert "No recent reading, so no forecast" in text_of(signed_in)
    assert not any(word in text_of(signed_in) for word in ("Likely range", "Within 60 minutes", "on board"))


def test_markup_in_an_id_stays_text(signed_in):
    assert signed_in.locator("img").count() == 0
    follow(signed_in.locator("#live").get_by_role("link", name=MARKUP_ID))
    assert signed_in.get_by_role("heading", level=1).inner_text() == MARKUP_ID and "Ketones: 2.1" in text_of(signed_in)
    with signed_in.expect_download() as download:
        signed_in.get_by_role("link", name="Download all records").click()
    assert download.value.path().read_text().splitlines()[1].startswith("\"'=1+1")


def test_a_nurse_on_a_phone_enters_corrects_and_deletes_a_dose_until_her_token_is_revoked(page, ward, site):
    def press(name):
        follow(page.get_by_role("button", name=name))

    page.set_viewport_size(PHONE)
    sign_in(page, replace(ward, token=Ward(site.path).add_token("Night nurse", "editor")))
    follow(page.get_by_role("link", name="steady"))
    follow(page.get_by_role("link", name="Enter"))
    page.get_by_label("Bolus").fill("400")
    page.get_by_label("Weight").fill("70,5")
    press("Save")
    assert "Bolus must be a number from 0.01 to 100 U" in page.get_by_role("alert").inner_text()
    page.get_by_label("Bolus").fill("40")
    press("Save")
    assert "Unusual insulin: 40.0 U" in text_of(page) and "Weight 70.5 kg" in text_of(page)

    follow(page.get_by_role("row", name="Bolus").get_by_role("link"))
    assert not too_wide(page)
    page.get_by_label("Bolus").fill("4")
    press("Save the correction")
    assert "Unusual" not in text_of(page) and "Changed from 40 U to 4 U Night nurse" in text_of(page)
    assert not too_wide(page)
    follow(page.get_by_role("row", name="Bolus").get_by_role("link"))
    press("Delete this record")
    press("Yes, delete it")
    assert "Deleted 4 U" in text_of(page)
    assert ward.client.get("/v1/patients/steady/forecast").json()["insulin_on_board_u"] is None

    Ward(site.path).revoke_token("Night nurse")
    page.reload()
    assert "/sign-in" in page.url


def test_staff_step_back_through_the_days_and_strike_out_an_exported_meal(signed_in):
    signed_in.goto("/day?id=synthetic-02")
    last = signed_in.get_by_role("heading", level=2).inner_text()
    follow(signed_in.get_by_role("link", name="Day before"))
    signed_in.get_by_text("Each hour's forecast").click()
    assert signed_in.get_by_role("heading", level=2).inner_text() != last
    assert len(rows_of(signed_in, "details[open]")) > 12
    meals = signed_in.get_by_role("row", name="Carbs").get_by_role("link")
    count = meals.count()
    follow(meals.first)
    follow(signed_in.get_by_role("button", name="Delete this record"))
    follow(signed_in.get_by_role("button", name="Yes, delete it"))
    assert "Deleted" in text_of(signed_in) and meals.count() == count - 1


def test_a_label_stays_text_and_is_found_by_search(signed_in):
    label = 'Zoë <img src=x onerror="alert(1)">'
    signed_in.goto("/details?id=synthetic-03")
    signed_in.get_by_label("Label").fill(label)
    follow(signed_in.get_by_role("button", name="Save"))
    assert signed_in.get_by_role("heading", level=1).inner_text() == f"{label} synthetic-03"
    assert "Zoë" not in signed_in.title()
    search_for(signed_in, "<IMG zoe")
    assert signed_in.locator("tbody a").all_inner_texts() == [label] and signed_in.locator("img").count() == 0
    assert "5 of the others need attention" in text_of(signed_in) and "zoe" not in signed_in.url
    other_tab = signed_in.context.new_page()
    search_for(other_tab, "overdosed")
    signed_in.goto(signed_in.url)  # As the page's own reload does.
    assert [tab.locator("tbody a").all_inner_texts() for tab in (signed_in, other_tab)] == [[label], ["overdosed"]]


def test_only_the_list_reloads_so_a_half_typed_search_stays(signed_in):
    reloading = signed_in.locator("meta[http-equiv=refresh]")
    assert reloading.count() == 1 and signed_in.locator("input").count() == 0
    follow(signed_in.get_by_role("link", name="Search"))
    expect(signed_in.get_by_role("searchbox")).to_be_focused()
    assert reloading.count() == 0 and "overdosed" not in text_of(signed_in)
    signed_in.keyboard.type("overd\n")
    signed_in.wait_for_url("**/?search=*")
    assert reloading.count() == 1 and signed_in.locator("tbody a").all_inner_texts() == ["overdosed"]
    follow(signed_in.get_by_role("link", name="Change the search"))
    assert signed_in.get_by_role("searchbox").input_value() == "overd"


def test_a_report_names_the_patient_in_its_page_margins_and_prints_no_links(signed_in, ward):
    label = 'Zoë "; } body { display: none } </style>\\'
    ward.client.patch(url_of(MARKUP_ID, "details"), json={"label": label}).raise_for_status()
    signed_in.goto(address("/report", id=MARKUP_ID))
    ward.client.patch(url_of(MARKUP_ID, "details"), json={"label": None}).raise_for_status()
    margins = signed_in.evaluate(
        """[...document.styleSheets].flatMap(sheet => [...sheet.cssRules]).filter(rule => rule instanceof CSSPageRule)
        .flatMap(rule => [...rule.cssRules]).map(box => box.style.content)"""
    )
    assert margins[1] == '"Page " counter(page) " of " counter(pages)'
    assert [json.loads(text) for text in margins[2:]] == [label, f"Patient {MARKUP_ID}"]
    assert label in signed_in.get_by_role("heading", level=1).inner_text() and "Zoë" not in signed_in.title()
    signed_in.emulate_media(media="print")
    assert signed_in.get_by_role("link").count() == 0
    signed_in.emulate_media(media="screen")
    follow(signed_in.get_by_role("link", name="Back to the patient"))
    assert signed_in.get_by_role("heading", level=1).inner_text() == MARKUP_ID


def test_a_form_from_another_port_changes_nothing_although_the_cookie_goes_with_it(browser, ward, by_urgency):
    with (
        browser.new_context() as context,
        serving_page(
            f'<form method="post" action="{ward.url}/details?id=low"><input name="label" value="x"><button>Go</button>'
        ) as elsewhere,
    ):
        sign_in(page := context.new_page(), ward)
        page.goto(elsewhere)
        follow(page.get_by_role("button"))
        assert "another web site" in text_of(page)
    assert ward.client.get("/v1/patients/low/details").json()["label"] is None


def test_the_federations_page_lists_what_left_and_shows_an_altered_log(signed_in, site):
    follow(signed_in.get_by_role("link", name="Federation"))
    assert rows_of(signed_in, "table") == [
        "A public key for masking; no patient data - 1 1.5 kB",
        "Changes to the model's weights, summed over patients Masked among 3 sites, with noise 2 3.0 kB",
        "Secret shares for unmasking the total of all sites; no patient data - 1 1.5 kB",
        "Only the code of this site's refusal: its policy does not allow this step - 1 -",
        "Statistics for fitting the model, summed over patients Not masked, no noise, over 4 patients 1 1.5 kB",
    ]
    assert "Stopped" in text_of(signed_in) and "Intact, with 13 entries" in text_of(signed_in)
    original = site.audit.file.read_text()
    site.audit.file.write_text(original.replace("mlp-train-1", "mlp-keys"))
    signed_in.reload()
    site.audit.file.write_text(original)
    assert "This list may be incomplete" in text_of(signed_in) and "Intact" not in text_of(signed_in)


@pytest.mark.parametrize("path", [*PAGES, "/patient?id=nobody"])
def test_each_page_fits_a_phone_and_says_what_it_is_not_for(signed_in, path):
    signed_in.set_viewport_size(PHONE)
    signed_in.goto(path)
    assert signed_in.url.endswith(path) and "Research software, never dosing advice." in text_of(signed_in)
    assert not too_wide(signed_in)
    if path in STAFF_PAGES:
        assert not re.findall(PROGRAMMERS_WORDS, signed_in.inner_text("main"))


def test_the_openapi_page_works_offline(page, ward):
    page.goto("/docs")
    page.get_by_role("button", name="Authorize").click()
    page.get_by_label("auth-bearer-value").fill(ward.token)
    page.get_by_role("button", name="Apply credentials").click()
    page.get_by_role("button", name="Close").last.click()
    page.get_by_text("List Patients").click()
    page.get_by_role("button", name="Try it out").click()
    with page.expect_response("**/v1/patients") as response:
        page.get_by_role("button", name="Execute").click()
    assert response.value.ok and "never dosing advice" in text_of(page)
