"""The pages of a real `site serve`, in headless Chromium."""

import pytest

from glucofed_client.storage.folder import Membership, SiteFolder
from glucofed_simulations.local.ward import local_ward
from tests.support.browser import chromium, needs_chromium, sign_in
from tests.support.served import MARKUP_ID, admit_one_of_each, post, rows_until

pytestmark = needs_chromium
PHONE = {"width": 375, "height": 740}
PAGES = ("/", "/patient?id=low", "/patient?id=new", "/patient?id=stale", "/report?id=synthetic-01", "/federation")


@pytest.fixture(scope="module")
def site(cohort_folder, tmp_path_factory):
    site = SiteFolder(tmp_path_factory.mktemp("ward") / "site")
    Membership(site="north", coordinator={"host": "localhost", "port": 1}, data=cohort_folder).write_json(
        site.membership_file
    )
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


def test_signing_in_and_out(page, ward):
    page.goto("/patient?id=low")
    assert page.url.endswith("/sign-in") and "never dosing advice" in text_of(page)
    page.get_by_label("Token").fill("not the token")
    page.get_by_role("button", name="Sign in").click()
    assert "not this site's token" in page.get_by_role("alert").inner_text()
    sign_in(page, ward)
    assert "Patients by risk of a low" in text_of(page) and page.evaluate("document.cookie") == ""
    page.get_by_role("button", name="Sign out").click()
    page.wait_for_url("**/sign-in")
    page.goto("/")
    assert page.url.endswith("/sign-in")


def test_the_list_says_in_words_who_is_low_and_who_is_stale(signed_in, by_urgency):
    assert signed_in.locator("#live tbody a").all_inner_texts() == by_urgency[:-1]
    low, falling, steady, markup, new = rows_of(signed_in, "#live")
    assert "Low now" in low and "Low forecast" in falling and "90 ↘ falling" in falling and "Low" not in steady
    assert "Ketones 2.1" in markup and "No forecast" in new and "min ago" in steady and "%" in steady
    stale, *exported = (row for row in rows_of(signed_in, "#stale") if "pricked" not in row)
    assert "Stale 1 h 3" in stale and "%" not in stale and "Low" not in stale
    assert len(exported) == 4 and all("Synthetic" in row and "days ago" in row for row in exported)


def test_a_low_finger_stick_without_a_live_sensor_is_called_out_above_the_list(signed_in, ward):
    post(ward, "pricked", [{"time": rows_until(2, [0])[0]["time"], "fingerstick_mmol_l": 3.0}]).raise_for_status()
    signed_in.reload()
    low, ketones = signed_in.locator(".flag").all_inner_texts()
    assert "no live reading since: pricked at" in low and MARKUP_ID in ketones
    signed_in.get_by_role("link", name="pricked").first.click()
    assert "54 mg/dL by finger stick" in text_of(signed_in)


def test_a_patients_view_flags_the_low_above_the_severity(signed_in):
    signed_in.get_by_role("link", name="low", exact=True).click()
    flag, severity = (signed_in.get_by_text(text).bounding_box() for text in ("Low now", "severity: very low"))
    assert flag["y"] < severity["y"]
    assert "Forecast by the starter model" in text_of(signed_in) and "The rules that fired" in text_of(signed_in)
    assert signed_in.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True, True]
    signed_in.get_by_role("link", name="The full report").click()
    assert signed_in.get_by_role("heading", level=1).inner_text() == "Glucose report: low"


def test_a_stale_patients_view_has_no_forecast(signed_in):
    signed_in.get_by_role("link", name="stale", exact=True).click()
    assert "Stale data, so no forecast" in text_of(signed_in)
    assert not any(word in signed_in.content() for word in ("90% interval", "Low forecast", "Risk of a low"))


def test_markup_in_an_id_stays_text(signed_in):
    assert signed_in.locator("img").count() == 0
    signed_in.locator("#live").get_by_role("link", name=MARKUP_ID).click()
    assert signed_in.get_by_role("heading", level=1).inner_text() == MARKUP_ID
    assert "Ketones over 1.5" in text_of(signed_in) and "over 250 any very high overrides" in text_of(signed_in)
    with signed_in.expect_download() as download:
        signed_in.get_by_role("link", name="All records as CSV").click()
    assert download.value.path().read_text().splitlines()[1].startswith("\"'=1+1")


def test_the_federations_page_lists_what_left_and_shows_an_altered_log(signed_in, site):
    signed_in.get_by_role("link", name="Federation").click()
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


@pytest.mark.parametrize("address", [*PAGES, "/patient?id=nobody"])
def test_each_page_fits_a_phone_and_says_what_it_is_not_for(signed_in, address):
    signed_in.set_viewport_size(PHONE)
    signed_in.goto(address)
    assert signed_in.url.endswith(address) and "Research software, never dosing advice." in text_of(signed_in)
    scrolling = "[...document.querySelectorAll('html, .wide')].filter(box => box.scrollWidth > box.clientWidth)"
    assert signed_in.evaluate(f"{scrolling}.map(box => box.innerText.slice(0, 60))") == []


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
