"""`site serve` on a stored site folder: its routes, and the readings and models that it finds there."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.release import reading
from tests.release.copies import answer, assert_same, restore
from tests.release.pins import assert_kept, keys, pinned
from tests.release.running import closed_port, serving

PATIENT = "/v1/patients/synthetic-01"


@pytest.fixture(scope="module")
def client(stored):
    with serving(stored / "north") as client:
        yield client


@pytest.fixture(scope="module")
def at_the_start(client):
    """Before any test posts."""
    return reading.ward(client)


def types_of(schema):
    if "anyOf" in schema:
        return [name for each in schema["anyOf"] for name in types_of(each)]
    if "items" in schema:
        return [f"a list of {name}" for name in types_of(schema["items"])]
    if "enum" in schema:
        return [repr(value) for value in schema["enum"]]
    return [schema.get("type") or schema.get("$ref", "anything").rpartition("/")[2]]


def facts_of_route(route, operation):
    yield from (route, f"{route} has the id {operation['operationId']}")
    for parameter in operation.get("parameters", ()):
        yield f"{route} takes {parameter['name']} in the {parameter['in']}"
        if parameter["required"]:
            yield f"{route} needs {parameter['name']}"
    bodies = {f"answers {status} with": each for status, each in operation["responses"].items()}
    for verb, body in (bodies | {"takes": operation.get("requestBody", {})}).items():
        for media_type, content in body.get("content", {}).items():
            yield from (f"{route} {verb} {media_type}: {name}" for name in types_of(content.get("schema", {})))


def facts_of_schema(name, schema, is_sent):
    yield name
    for field, form in schema.get("properties", {}).items():
        yield from (f"{name}.{field} can be {each}" for each in types_of(form))
        if is_sent and field in schema.get("required", ()):
            yield f"{name} needs {field}"


def test_without_the_refresh_a_stored_site_serves_the_same_readings_and_forecasts(release, tmp_path):
    with closed_port() as port, serving(restore(release, tmp_path, port) / "north", "--no-refresh") as client:
        assert_same(answer(tmp_path, "ward"), reading.ward(client))


def test_by_default_it_serves_the_same_readings_and_refreshes_the_stored_models(stored, at_the_start):
    then = answer(stored, "ward")
    kept = ("readings", "model", "synthetic", "origin", "current_mg_dl", "ketone")
    assert_same({name: {key: each[key] for key in kept} for name, each in then.items()}, at_the_start)
    for name, now in at_the_start.items():
        assert keys(now) >= keys(then[name]) and len(now["forecast"]) == len(then[name]["forecast"])
        assert all(point["lower"] <= point["glucose_mg_dl"] <= point["upper"] for point in now["forecast"])
    now, before = (each["synthetic-01"]["forecast"][11]["upper"] for each in (at_the_start, then))
    assert now != pytest.approx(before, abs=0.01)
    assert_same(answer(stored, "forecasts"), reading.forecasts(stored))


def test_the_readings_that_were_posted_are_all_known_as_duplicates(stored, client):
    for patient, rows in answer(stored, "posted").items():
        counts = client.post(f"/v1/patients/{patient}/readings", json={"readings": rows}).json()
        assert_same({"stored": 0, "duplicates": sum(len(row) - 1 for row in rows)}, counts)


def test_the_api_keeps_its_routes_parameters_and_schemas(client):
    document, facts = client.get("/openapi.json").json(), set()
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            facts |= {*facts_of_route(f"{method.upper()} {path}", operation)}
    for name, schema in document["components"]["schemas"].items():
        facts |= {*facts_of_schema(f"schema {name}", schema, is_sent=name in ("Batch", "Row"))}
    assert_kept("routes", facts)


def test_the_pages_keep_their_addresses(client):
    facts = set()
    for method, address, *_ in map(str.split, pinned("pages")):
        form = {"token": client.headers["Authorization"].removeprefix("Bearer ")} if method == "POST" else None
        facts.add(f"{method} {address} answers {client.request(method, address, data=form).status_code}")
    assert_kept("pages", facts)


@pytest.mark.usefixtures("at_the_start")
def test_new_readings_give_a_live_forecast_with_the_same_json_keys(client):
    now = datetime.now(UTC).replace(microsecond=0)
    rows = [{"time": str(now - timedelta(minutes=5 * back)), "glucose_mg_dl": 60 + 3 * back} for back in range(30)]
    rows[0] |= {"ketone_mmol_l": 2.1, "weight_kg": 80}
    route = "/v1/patients/synthetic-new"
    answers = {
        "POST readings": client.post(f"{route}/readings", json={"readings": rows}).json(),
        "POST readings, refused": client.post(f"{route}/readings", json={"readings": [{"time": "never"}]}).json(),
        "GET patients": client.get("/v1/patients").json(),
        "GET forecast": client.get(f"{route}/forecast").json(),
        "GET forecast/fhir": client.get(f"{route}/forecast/fhir").json(),
    }
    assert answers["GET forecast"]["status"] == "live"
    for name, found in answers.items():
        assert_kept("json", keys(found), f"{name}: ")
    codes = (entry["resource"]["code"]["coding"][0] for entry in answers["GET forecast/fhir"]["entry"])
    assert_kept("json", {f"{each['system']} {each['code']}" for each in codes}, "FHIR code: ")


def test_refusals_keep_their_status(client):
    def post(value):
        rows = [{"time": "2025-01-08T18:31:00", "carbs_g": value}]
        return client.post(f"{PATIENT}/readings", json={"readings": rows})

    unknown = client.get("/v1/patients", headers={"Authorization": "Bearer wrong"})
    refusals = (unknown, client.get("/v1/patients/nobody/forecast"), post(26), post(-1))
    assert [each.status_code for each in refusals] == [401, 404, 409, 422]
