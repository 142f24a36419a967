"""A ward's API, on a folder of exports and without a federation."""

import csv
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from fhir.resources.R4B.bundle import Bundle

from glucofed import GlucofedError, forecast, load_model, read_patient, save_model, write_plain_table
from glucofed.personalization.refresh import refreshed
from glucofed.records.units import DAY_S
from glucofed_client import serve
from glucofed_client.storage.folder import Membership
from glucofed_simulations.local.federation import free_port
from tests.support.models import untrained
from tests.support.records import write
from tests.support.served import MARKUP_ID, admit_one_of_each, post, rows_until, url_of
from tests.support.ward import NOW, ago, sensor

SUMMARIES = 7
GOOD = rows_until(10, [100, 101], NOW)


@pytest.fixture(scope="module")
def ward(shared_ward, cohort_folder):
    shutil.copytree(cohort_folder, shared_ward.data, dirs_exist_ok=True)
    return shared_ward.start(refresh=True, timezone="UTC")


@pytest.fixture(scope="module")
def by_urgency(ward):
    return admit_one_of_each(ward)


def listed(ward):
    return {each["patient"]: each for each in ward.client.get("/v1/patients").json()["patients"]}


def get(ward, patient, route="forecast", **params):
    return ward.client.get(url_of(patient, route), params=params).raise_for_status().json()


def test_patients_are_listed_by_need(ward, by_urgency):
    patients = listed(ward)
    assert [name for name in patients if name in by_urgency] == by_urgency
    assert [(patients[name]["low"] or {}).get("source") for name in by_urgency] == ["sensor", "forecast", *[None] * 6]
    needs = [["low"], ["forecast_low"], ["ketones", "high"], ["unusual_insulin"], ["high"], [], [], []]
    assert [patients[name]["needs"] for name in by_urgency] == needs
    assert [name for name in by_urgency if patients[name]["ketone"]] == [MARKUP_ID]
    assert patients["falling"]["trend_mg_dl_per_min"] == pytest.approx(-1.4)
    assert patients["new"]["forecast"] is None and "there are 20" in patients["new"]["reason"]


def test_the_forecast_is_the_librarys_on_the_records_that_it_gives_out(ward, by_urgency, tmp_path):
    answer = get(ward, "falling")
    records = read_patient(write(tmp_path / "records.csv", ward.client.get(url_of("falling", "readings")).text))
    expected = forecast(load_model(), records)
    assert (answer["status"], answer["model"]) == ("live", "starter") and "never dosing advice" in answer["notice"]
    for column in ("glucose_mg_dl", "lower", "upper"):
        np.testing.assert_allclose([point[column] for point in answer["forecast"]], expected.path[column], atol=1e-3)


def test_stale_data_gives_no_forecast_unless_a_past_one_is_asked_for(ward, timelines):
    answer = get(ward, "synthetic-01")
    assert (answer["status"], answer["forecast"], answer["risk"], answer["synthetic"]) == ("stale", None, None, True)
    past = get(ward, "synthetic-01", at=answer["origin"])
    assert past["status"] == "past"
    midnight_s = timelines[0].glucose.time_s[-1] // DAY_S * DAY_S
    expected = forecast(refreshed(load_model(), timelines[0], midnight_s), timelines[0]).path.glucose_mg_dl
    np.testing.assert_allclose([point["glucose_mg_dl"] for point in past["forecast"]], expected, atol=1e-3)
    assert ward.client.get(url_of("synthetic-01", "forecast"), params={"at": "1999-01-01T00:00"}).status_code == 422


def test_fhir_holds_the_same_forecast_and_codes_only_the_reading_as_measured(ward, by_urgency):
    response, answer = ward.client.get(url_of("steady", "forecast/fhir")), get(ward, "steady")
    assert response.headers["content-type"] == "application/fhir+json"
    reading, *derived = (entry.resource for entry in Bundle.model_validate_json(response.content).entry[:-SUMMARIES])
    assert (reading.status, reading.code.coding[0].code, reading.valueQuantity.value) == ("final", "99504-3", 100)
    assert {(each.status, each.code.coding[0].system) for each in derived} == {("preliminary", "urn:glucofed:forecast")}
    assert derived[5].effectiveDateTime == reading.effectiveDateTime + timedelta(minutes=30)
    values = [float(each.valueQuantity.value) for each in (derived[5], *derived[5].component, derived[-2])]
    point = answer["forecast"][5]
    expected = [point["glucose_mg_dl"], point["lower"], point["upper"], 100 * answer["risk"][1]["under_70"]]
    assert values == pytest.approx(expected, abs=0.051)
    assert len({each.id for each in derived}) == 40 and get(ward, "steady", "forecast/fhir") == response.json()


def test_stale_fhir_has_the_reading_and_a_warning_but_no_forecast(ward):
    reading, outcome = (
        each.resource for each in Bundle.model_validate(get(ward, "synthetic-02", "forecast/fhir")).entry[:-SUMMARIES]
    )
    assert (reading.meta.security[0].code, outcome.issue[0].code) == ("HTEST", "expired")


def test_a_reading_is_stored_once_however_it_is_posted_again(ward):
    with ThreadPoolExecutor(6) as callers:
        answers = [each.json() for each in callers.map(lambda _: post(ward, "twice", GOOD), range(6))]
    assert sorted((each["stored"], each["duplicates"]) for each in answers) == [(0, 2)] * 5 + [(2, 0)]
    elsewhere = [{"time": "2024-06-01T08:00:00+02:00", "carbs_g": 9}, {"time": "2024-06-01T06:00:00Z", "carbs_g": 9}]
    assert post(ward, "twice", elsewhere).json() == {"stored": 1, "duplicates": 1}
    assert len(ward.client.get(url_of("twice", "readings")).text.splitlines()) == 4


@pytest.mark.parametrize(
    ("change", "status", "cause"),
    [
        ({"glucose_mg_dl": 5.5}, 422, "greater than or equal to 20"),
        ({"glucose_mg_dl": "100"}, 422, "valid number"),
        ({"glucose_mg_dl": True}, 422, "valid number"),
        ({"glucose_mg_dl": None}, 422, "no value"),
        ({"glucose_mmol_l": 120}, 422, "less than or equal to 33.3"),
        ({"glucose_mgdl": 100}, 422, "Did you mean 'glucose_mg_dl'"),
        ({"time": "yesterday"}, 422, "write it as"),
        ({"time": 1700000000}, 422, "write it as"),
        ({"time": "2024-02-30T08:00"}, 422, "day is out of range"),
        ({"time": "1970-01-01T00:00"}, 422, "between 2001 and now"),
        ({"time": rows_until(-60, [0], NOW)[0]["time"]}, 422, "ahead of this machine's clock"),
        ({"time": GOOD[0]["time"]}, 409, "another glucose_mg_dl"),
    ],
)
def test_a_bad_row_is_named_and_its_whole_batch_refused(ward, change, status, cause):
    response = post(ward, "refused", [*GOOD, rows_until(1, [150])[0] | change])
    assert (response.status_code, response.json()["row"]) == (status, 3)
    assert response.json()["detail"].startswith("Row 3: ") and cause in response.json()["detail"]
    assert post(ward, "refused", []).json()["stored"] == 0 and "refused" not in listed(ward)


@pytest.mark.parametrize(
    "body",
    [
        b"",
        b"{",
        b"[]",
        b"\xff\xfe\x00",
        b"[" * 100_000,
        b'{"readings": [7]}',
        b'{"readings": [{"time": "2024-06-01T08:00", "glucose_mg_dl": NaN}]}',
        b'{"readings": [{"time": "2024-06-01T08:00", "\\ud800": 1}]}',
        b'{"readings": [' + b",".join([b'{"time": "2024-06-01T08:00", "steps": 1}'] * 5001) + b"]}",
    ],
    ids=range(9),
)
def test_a_body_that_is_no_batch_is_refused(ward, body):
    response = ward.client.post(
        url_of("refused", "readings"), content=body, headers={"content-type": "application/json"}
    )
    assert response.status_code in (400, 422) and isinstance(response.json()["detail"], str)
    assert "refused" not in ward.site.posted.patients()


def test_an_oversized_body_is_refused_whether_or_not_it_says_so(ward):
    for content in (b" " * (2**20 + 1), iter([b" " * 2**16] * 17)):
        assert ward.client.post(url_of("refused", "readings"), content=content).status_code == 413
    assert ward.client.post("/sign-in", content=b"token=" + b"x" * 5000).status_code == 413


@pytest.mark.parametrize("patient", ["../x", "a/../../x", "..\\x", "/etc/x", "a\0b", "a\tb", " a", "x" * 201])
def test_an_id_that_is_a_path_or_no_plain_text_is_refused(ward, patient):
    for response in (post(ward, patient, GOOD), ward.client.get(url_of(patient, "forecast"))):
        assert response.status_code == 422 and "patient's id" in response.json()["detail"]
    assert patient not in ward.site.posted.patients()


def test_a_dose_since_the_last_reading_and_its_corrections_reach_the_forecast_at_once(ward):
    post(ward, "mistyped", rows_until(4, [140] * 30)).raise_for_status()
    route, time, before = url_of("mistyped", "readings"), rows_until(0, [0])[0]["time"], get(ward, "mistyped")

    def state():
        answer = get(ward, "mistyped")
        return answer["insulin_on_board_u"], answer["unusual_insulin"], answer["forecast"] == before["forecast"]

    post(ward, "mistyped", [{"time": time, "bolus_u": 40}]).raise_for_status()
    assert post(ward, "mistyped", [{"time": time, "bolus_u": 0}]).status_code == 409
    assert state() == (pytest.approx(40), True, False)
    replaced = ward.client.put(route, json={"readings": [{"time": time, "bolus_u": 4}]}).json()
    assert replaced == {"stored": 0, "duplicates": 0, "replaced": 1} and state() == (pytest.approx(4), False, False)
    mistakes = [{"time": time, "colum": "bolus_u"}, {"time": time, "column": "bolus"}, {}, {"time": "2020-01-01T00:00"}]
    assert [ward.client.delete(route, params=each).status_code for each in mistakes] == [422, 422, 422, 404]
    # The plus sign of the offset is left unescaped, as it is when typed.
    assert ward.client.delete(f"{route}?time={time}").json() == {"deleted": 1} and state() == (None, False, True)
    changes = get(ward, "mistyped", "changes")
    assert [(each["before"], each["after"]) for each in changes["changes"]] == [(None, 40), (40, 4), (4, None)]
    assert {each["who"] for each in changes["changes"]} == {"site-token"}


def test_entered_factors_shape_the_path_and_the_label_is_in_no_forecast_or_table(ward):
    post(ward, "detailed", [*rows_until(1, [200] * 30), {"time": GOOD[0]["time"], "bolus_u": 1}]).raise_for_status()
    falls, route = [], url_of("detailed", "details")
    for details in (
        {"label": " Bed 12 ", "insulin_sensitivity_mg_dl_per_u": 20},
        {"insulin_sensitivity_mg_dl_per_u": 60},
    ):
        ward.client.patch(route, json=details).raise_for_status()
        falls.append(200 - get(ward, "detailed")["if_nothing_is_done"][-1]["glucose_mg_dl"])
    assert falls[1] == pytest.approx(3 * falls[0]) and get(ward, "detailed", "details")["label"] == "Bed 12"
    answers = ("/v1/patients", *(url_of("detailed", each) for each in ("forecast", "forecast/fhir", "readings")))
    assert not any("Bed 12" in ward.client.get(each).text for each in answers)
    for wrong in ({"label": "a\nb"}, {"label": "x" * 81}, {"carb_ratio_g_per_u": 0}, {"bed": 1}):
        refusal = ward.client.patch(route, json=wrong)
        assert refusal.status_code == 422 and refusal.json()["detail"].startswith(*wrong)


def test_an_unknown_patient_is_not_found(ward):
    assert ward.client.get(url_of("nobody", "forecast")).status_code == 404


def test_a_formula_stays_text_in_csv_and_reads_back_as_the_same_id(ward, by_urgency, tmp_path):
    text = ward.client.get(url_of(MARKUP_ID, "readings")).text
    assert {row["patient"] for row in csv.DictReader(text.splitlines())} == {f"'{MARKUP_ID}"}
    assert read_patient(write(tmp_path / "records.csv", text)).patient == MARKUP_ID


def test_every_route_but_the_open_ones_refuses_a_missing_or_wrong_token(ward):
    paths = ward.client.get("/openapi.json").json()["paths"]
    paths = {path: methods for path, methods in paths.items() if path not in ("/healthz", "/metrics", "/fhir/metadata")}
    calls = [
        (method, path.format(patient="synthetic-01", reading=1, order=1))
        for path, methods in paths.items()
        for method in methods
    ]
    calls += [("get", page) for page in ("/", "/patient?id=synthetic-01", "/report?id=synthetic-01", "/federation")]
    calls += [("get", "/day?id=synthetic-01"), ("get", "/access-log")]
    calls += [(how, f"/{form}?id=synthetic-01") for how in ("get", "post") for form in ("enter", "correct", "details")]
    wrong = ["Bearer", f"Bearer {ward.token}x", f"Bearer {ward.token[:-1]}", f"Basic {ward.token}", b"Bearer \xe9"]
    assert len(calls) == 28
    with closing(ward.stranger()) as stranger:
        for headers in [{}, {"cookie": "glucofed=x"}, *({"authorization": each} for each in wrong)]:
            assert {stranger.request(*call, headers=headers).status_code for call in calls} == {401}


def test_a_session_cannot_write_through_the_api_and_ends_at_sign_out(ward):
    with closing(ward.stranger()) as browser:
        cookie = browser.post("/sign-in", data={"token": ward.token}).headers["set-cookie"]
        assert "HttpOnly" in cookie and "SameSite=strict" in cookie and ward.token not in cookie
        assert browser.get("/v1/patients").headers["cache-control"] == "no-store"
        assert browser.get("/v1/patients").status_code == 200
        assert browser.post(url_of("refused", "readings"), json={"readings": GOOD}).status_code == 401
        browser.post("/sign-out")
        assert browser.get("/v1/patients", headers={"cookie": cookie.partition(";")[0]}).status_code == 401


def test_a_new_model_is_used_at_once_and_a_damaged_one_never(ward, caplog):
    post(ward, "modelled", rows_until(1, range(100, 190, 3))).raise_for_status()
    site, starter = ward.site, load_model()

    def in_use():
        answer = get(ward, "modelled")
        return answer["variant"], answer["model"], answer["forecast"][5]["glucose_mg_dl"] == 187

    assert in_use() == ("global", "starter", False)
    save_model(untrained("persistence"), site.global_model)
    assert in_use() == ("global", "starter", False)
    save_model(starter, site.global_model, overwrite=True)
    assert in_use() == ("global", "mlp", False)
    shutil.rmtree(site.global_model)
    for model in (starter, untrained("persistence")):
        save_model(replace(model, variant="personal"), site.personal_model("modelled"), overwrite=True)
        assert in_use() == ("personal", model.name, model is not starter)
    write(site.personal_model("modelled") / "manifest.json", "{")
    assert in_use() == ("personal", "persistence", True)
    assert "manifest.json is damaged" in caplog.text


def test_exports_are_followed_without_a_restart(ward, timelines):
    write_plain_table([replace(timelines[0], patient="arrived")], ward.data / "arrived.csv")
    write(ward.data / "broken.csv", "nothing,useful\n1,2\n")
    with suppress(OSError):  # Some file systems take only UTF-8.
        write(ward.data / "M\udcfcller.csv", "time,glucose_mg_dl\n2024-06-01 08:00,100\n")
    (ward.data / "synthetic-04.csv").unlink()
    ward.catch_up()
    assert {"arrived", "synthetic-04"} & listed(ward).keys() == {"arrived"} and "broken" in ward.listing()["left_out"]
    assert "Device files that cannot be read" in ward.client.get("/").text


def test_what_would_be_unsafe_or_unclear_is_refused_at_the_start(ward, tmp_path):
    data, port, taken = ward.data, free_port(), socket.create_server(("127.0.0.1", 0))
    Membership(site="s", coordinator={"host": "localhost", "port": 1}, data=data, timezone="UTC").write_json(
        tmp_path / "joined/site.json"
    )
    write(tmp_path / "weak/token", "1234")
    write(tmp_path / "open/token", "x" * 40).chmod(0o644)
    refusals = [
        ("Give --tls-cert and --tls-key", tmp_path / "new", {"data": data, "host": "0.0.0.0"}),
        ("must be PEM", tmp_path / "new", {"data": data, "tls_cert": data / "synthetic-01.csv"}),
        ("--port=70000", tmp_path / "new", {"data": data, "port": 70000}),
        ("Give --data", tmp_path / "new", {}),
        ("no such file", tmp_path / "new", {"data": tmp_path / "absent"}),
        ("lies inside the data", data / "site", {"data": data}),
        ("Leave out --data", tmp_path / "joined", {"data": tmp_path}),
        ("Leave out --data", tmp_path / "joined", {"timezone": "Europe/London"}),
        ("already being served", ward.site.path, {"data": data}),
        ("Cannot listen", tmp_path / "joined", {"port": taken.getsockname()[1]}),
        ("32 to 500", tmp_path / "weak", {"data": data}),
        ("chmod 600", tmp_path / "open", {"data": data}),
    ]
    with taken:
        for cause, folder, options in refusals:
            with pytest.raises(GlucofedError, match=cause):
                serve(folder, **{"port": port} | options)
    assert not (tmp_path / "new").exists()


def test_the_ward_says_whose_doses_were_not_read(ward):
    ward.export(sensor(100, 101, until_min=60), "p1/a.csv")
    ward.export(f"time,insulin,insulin_type\n{ago(63)},20,<b>Zyxulin\n", "p1/pen.csv")
    (warning,), page = get(ward, "p1")["dose_warnings"], ward.page("/patient?id=p1")
    assert warning.startswith("pen.csv: dropped row 2: unknown insulin") and "Dose records incomplete" in ward.page("/")
    assert "&lt;b&gt;Zyxulin" in page and "<b>Zyxulin" not in page
