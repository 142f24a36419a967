"""The ward's forms on a bad day: ended sign-ins, colleagues, second taps, slips and errors."""

import html
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from glucofed import GlucofedError
from glucofed.records.units import GlucoseUnit
from glucofed_client import Ward
from glucofed_client.ward.pages.kinds import DoubtError, kinds_in
from tests.support.ward import ago, sensor, text_of

FACTOR, RATIO = "insulin_sensitivity_mg_dl_per_u", "carb_ratio_g_per_u"


@pytest.fixture
def ward(ward):
    ward.export(sensor(100, 110, 120, 130))
    ward.export(["time,bolus_u", f"{ago(30)},4"], "q.csv")
    return ward.start()


def browser(ward, name=None):
    client = ward.stranger()
    client.headers["accept"] = "text/html"
    if name:
        client.post("/sign-in", data={"token": Ward(ward.site.path).add_token(name, "editor")})
    return client


def fields(page):
    """As a browser would send them."""
    inputs = re.findall(r'<input(?![^>]*"checkbox")[^>]* name="(\w+)"[^>]* value="([^"]*)"', page.text)
    return {name: html.unescape(value) for name, value in inputs}


def addresses(page, path):
    return [html.unescape(found) for found in re.findall(rf'"({path}\?[^"]*)"', page.text)]


def correction(client, column, patient="p"):
    return next(link for link in addresses(client.get(f"/day?id={patient}"), "/correct") if column in link)


@pytest.mark.parametrize("end", ["time", "restart", "revocation"])
def test_a_dose_saved_after_the_sign_in_has_ended_comes_back_in_its_form(ward, clock, end):
    nurse = browser(ward, "ann")
    typed = fields(nurse.get("/enter?id=p")) | {"time": ago(7), "bolus_u": "3,5"}
    if end == "restart":
        nurse = browser(ward.start())
    else:
        clock.shift(12 * 3600) if end == "time" else Ward(ward.site.path).revoke_token("ann")
    asked = nurse.post("/enter?id=p", data=typed)
    assert asked.status_code == 401 and "Nothing was saved" in asked.text
    mistyped = nurse.post("/sign-in", data=fields(asked) | {"token": "wrong"})
    assert nurse.post("/sign-in", data=fields(mistyped) | {"token": ward.token}).headers["location"] == "/enter?id=p"
    for client, address in ((browser(ward, "bo"), "/enter?id=p"), (nurse, "/enter?id=q")):
        assert fields(client.get(address))["bolus_u"] == ""
    form = nurse.get("/enter?id=p")
    assert "Nothing was saved" in form.text and not ward.records()
    assert nurse.post("/enter?id=p", data=fields(form)).status_code == 303
    assert ward.records() == {f"{ago(7)}:00+01:00": 3.5} and fields(nurse.get("/enter?id=p"))["bolus_u"] == ""


def test_a_form_of_an_earlier_sign_in_is_shown_again_but_a_forged_or_huge_one_is_not(ward):
    nurse, typed = browser(ward, "ann"), {"time": ago(7), "bolus_u": "3.25", "form_key": "earlier"}
    again = nurse.post("/enter?id=p", data=typed)
    assert again.status_code == 403 and fields(again)["bolus_u"] == "3.25"
    for client in (nurse, browser(ward)):
        forged = client.post("/enter?id=p", data=typed, headers={"sec-fetch-site": "cross-site"})
        assert "3.25" not in forged.text + client.post("/enter?id=p", data=typed | {"form_key": ""}).text
    for size in (3700, 5000):
        huge = browser(ward).post("/enter?id=p", data=typed | {"carbs_g": "1" * size})
        assert "do it again" in huge.text and fields(huge) == {"next": "/enter?id=p"}
    button = browser(ward).post("/second?id=p", data={"form_key": "earlier", "page": "/day?id=p"})
    assert "Nothing was saved" in button.text and fields(button) == {"next": "/day?id=p"}
    assert not ward.records() and nurse.post("/enter?id=p", data=fields(again)).status_code == 303


def test_signing_in_leads_to_the_page_that_was_asked_for_and_never_off_the_site(ward):
    client, wanted = browser(ward), "/day?id=a%26b%20%C3%BC&date=2026-10-26"
    form = fields(client.get(wanted, follow_redirects=True))
    assert client.post("/sign-in", data=form | {"token": ward.token}).headers["location"] == wanted
    for other in ("//other.invalid", "/\\other.invalid", "/\t/other.invalid", "https://other.invalid", "/sign-out", ""):
        assert client.post("/sign-in", data={"next": other, "token": ward.token}).headers["location"] == "/"


def test_details_keep_a_colleagues_newer_changes_and_name_a_clash(ward):
    ann, bo = browser(ward, "ann"), browser(ward, "bo")
    anns, bos = (fields(client.get("/details?id=p")) for client in (ann, bo))
    bo.post("/details?id=p", data=bos | {"label": "Bed 4", RATIO: "12"})
    for _ in range(2):
        assert "Saved." in ann.post("/details?id=p", data=anns | {FACTOR: "50"}, follow_redirects=True).text
    assert ward.get("details") == {"label": "Bed 4", FACTOR: 50, RATIO: 12}
    clash = ann.post("/details?id=p", data=anns | {"label": "Bed 5"})
    assert clash.status_code == 409 and "changed the label to “Bed 4”" in text_of(clash.text)
    assert ward.get("details")["label"] == "Bed 4"
    ann.post("/details?id=p", data=fields(clash))
    assert ward.get("details") == {"label": "Bed 5", FACTOR: 50, RATIO: 12}


def test_a_correction_that_a_colleague_has_overtaken_keeps_both_changes(ward):
    ann, bo = browser(ward, "ann"), browser(ward, "bo")
    address = correction(ann, "bolus_u", "q")
    anns, bos = (fields(client.get(address)) for client in (ann, bo))
    bo.post(address, data=bos | {"value": "6"})
    assert ann.post(address, data=anns | {"delete": ""}).status_code == 409
    clash = ann.post(address, data=anns | {"time": ago(60)})
    assert "bo has changed this record to 6 U" in clash.text
    ann.post(addresses(clash, "/correct")[0], data=fields(clash))
    assert ward.records(patient="q") == {f"{ago(60)}:00+01:00": 6}
    assert "in the meantime" in bo.post(address, data=bos | {"delete": ""}).text
    assert not addresses(ann.get("/day?id=q"), "/bring-back")


@pytest.mark.parametrize("change", [{"value": "99"}, {"time": ago(40)}, {"delete": ""}])
def test_two_taps_at_once_save_once_and_both_say_so(ward, change):
    address = correction(ward.client, "glucose")
    form = fields(ward.client.get(address)) | change
    with ThreadPoolExecutor() as taps:
        answers = list(taps.map(lambda _: ward.submit(address, **form), range(2)))
    assert {answer.headers.get("location") for answer in answers} == {"/day?id=p&date=2026-10-27&saved=1"}
    assert [past["before"] for past in ward.get("changes")["changes"]].count(100) == 1


@pytest.mark.parametrize(
    ("source", "column"),
    [
        *((source, "glucose_mg_dl") for source in ("exported", "corrected", "posted", "both")),
        *((source, "bolus_u") for source in ("exported", "corrected", "posted", "both", "entered", "second", "twin")),
    ],
)
def test_a_deletion_asks_first_and_can_be_undone_again_and_again(ward, source, column):
    if source not in ("posted", "entered"):
        ward.export([f"time,{column},weight_kg", f"{ago(300)},,80", f"{ago(90)},60,"], "r.csv")
    ward.post(ago(200), "r", carbs_g=20)
    if source in ("posted", "both", "corrected"):
        ward.send("PUT", ago(90), "r", **{column: 70 if source == "corrected" else 60}).raise_for_status()
    if source == "both":
        ward.post(f"{ago(91)}:30", "r", **{column: 60})
    if source in ("entered", "second", "twin"):
        ward.enter(ago(90 if source == "twin" else 93), "r", bolus_u="60")
    if source in ("second", "twin"):
        ward.submit(addresses(ward.client.get("/day?id=r"), "/second")[0])
    before = ward.records(column, "r")
    for _ in range(2):
        address = correction(ward.client, column, "r")
        asked = ward.submit(address, ask="")
        assert "Yes, delete it" in asked.text and ward.records(column, "r") == before
        ward.submit(address, **fields(asked), delete="")
        assert len(ward.records(column, "r")) == len(before) - 1
        (button,) = addresses(ward.client.get("/day?id=r"), "/bring-back")
        assert [ward.submit(button).status_code for _ in range(2)] == [303, 303]
        assert ward.records(column, "r") == before
    assert "Brought back" in ward.text("/day?id=r") and "Bring back" not in ward.text("/day?id=r")
    assert ward.start().records(column, "r") == before


def test_bringing_back_replaces_no_newer_reading(ward):
    ward.delete(ago(5)).raise_for_status()
    (button,) = addresses(ward.client.get("/day?id=p"), "/bring-back")
    ward.post(ago(5), glucose_mg_dl=125)
    assert "Another record now stands" in ward.submit(button).text and 125 in ward.records("glucose_mg_dl").values()


@pytest.mark.parametrize(
    ("unit", "field", "refused", "doubted", "taken"),
    [
        ("mg/dL", "fingerstick_mg_dl", ["12,3", "12.3", "22.0", "5"], ["12"], ["28", "54", "112.5"]),
        ("mg/dL", "glucose_mg_dl", ["12", "22,4"], [], ["40"]),
        ("mmol/L", "fingerstick_mg_dl", ["120"], ["45", "54"], ["2,9", "12", "33.3"]),
        ("mg/dL", FACTOR, ["2,5", "3"], ["6", "12.5"], ["15", "50"]),
        ("mmol/L", FACTOR, ["50"], ["20"], ["2,5", "10"]),
        ("mg/dL", RATIO, ["0,5"], ["1,5"], ["10"]),
        ("mg/dL", "ketone_mmol_l", ["40"], ["15"], ["1,6", "0"]),
        ("mg/dL", "carbs_g", [], ["4,5"], ["4", "12,5"]),
        ("mg/dL", "weight_kg", ["450"], ["220"], ["70,5"]),
    ],
)
def test_a_number_that_looks_like_another_unit_is_refused_or_needs_a_tick(unit, field, refused, doubted, taken):
    kind = kinds_in(GlucoseUnit(unit))[field]
    for typed in refused:
        with pytest.raises(GlucofedError, match="looks like"):
            kind.read({"n": typed, "sure_n": typed}, "n")
    for typed in doubted:
        with pytest.raises(DoubtError, match="looks like"):
            kind.read({"n": typed, "sure_n": "another"}, "n")
    for form in [{"n": typed} for typed in taken] + [{"n": typed, "sure_n": typed} for typed in doubted]:
        assert kind.read(form, "n") == float(form["n"].replace(",", ".")) * kind.scale


def test_an_error_is_a_page_for_staff_and_keeps_its_format_for_programs(ward, monkeypatch):
    def answers(prefix, changes, reads):
        yield 404, ward.client.get(f"{prefix}/nothing")
        yield 405, ward.client.request("TRACE", reads)
        yield 413, ward.client.post(changes, content=b"x", headers={"content-length": str(2**25)})
        yield 500, ward.client.get(reads)

    monkeypatch.setattr(ward.opened.registry.patients, "_current", lambda: 1 / 0)
    for status, page in answers("", "/enter?id=p", "/day?id=p"):
        assert page.status_code == status and "Back to the list" in page.text and "division" not in page.text
    for status, answer in answers("/v1", "/v1/patients/p/readings", "/v1/patients"):
        assert answer.status_code == status and list(answer.json()) == ["detail"]
    for status, answer in answers("/fhir", "/fhir/$submit-cgm-bundle", "/fhir/Observation/1"):
        assert answer.status_code == status and answer.json()["resourceType"] == "OperationOutcome"
