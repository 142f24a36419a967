"""Retractions, and the versions of one reading, in every order."""

from itertools import chain, permutations, product, zip_longest

from glucofed.records.channels import Channel
from glucofed_client import Ward
from glucofed_client.storage.posted import Record, Timing
from glucofed_client.ward import editing
from glucofed_client.ward.fhir.filing import MAX_VERSIONS
from tests.support.fhir import SUBMIT, reading, transaction, valid
from tests.support.ward import NOW, ago, sensor

ERROR = "entered-in-error"


def version(status, value, name=None, minutes=5, **changes):
    """`name` is its identifier. Without a value, it has a reason for that."""
    absent = {"valueQuantity": None, "dataAbsentReason": {"text": "error"}} if value is None else {}
    identifier = name and [{"system": "urn:sender", "value": own} for own in name.split()]
    return reading("p", f"{ago(minutes)}:00+01:00", value, status=status, identifier=identifier, **absent, **changes)


def of(patient, entry):
    return entry | {"resource": entry["resource"] | {"subject": {"reference": f"Patient/{patient}"}}}


def send(ward, *entries, patient=None):
    body = transaction(*(of(patient, entry) if patient else entry for entry in entries))
    return [int(entry["response"]["status"][:3]) for entry in ward.client.post(SUBMIT, json=body).json()["entry"]]


def held(ward, patient="p"):
    return ward.opened.registry.patients.record(patient).channel(Channel.GLUCOSE).series().value.tolist()


def issued(minute):
    return {"issued": f"2026-10-27T10:{minute}:00Z"}


IN_ANY_ORDER = {
    "retracted by value": ([version("final", 50), version(ERROR, 50), version("final", 120)], [120]),
    "retracted by identifier": (
        [version("final", 50, "w"), version("cancelled", None, "w"), version("final", 120, "r")],
        [120],
    ),
    "one apart": ([version("final", 100), version(ERROR, 100), version("final", 101)], [101]),
    "the same value anew": ([version("final", 99, "w"), version(ERROR, 99, "w"), version("final", 99, "r")], [99]),
    "by one of its identifiers": ([version("final", 50, "a b"), version(ERROR, 0, "c b")], []),
    "retracted with another time": ([version("final", 50, "w"), version(ERROR, None, "w", minutes=65)], []),
    "only the retraction has an identifier": ([version("final", 50), version(ERROR, 50, "w")], []),
    "another value is retracted": ([version("final", 120), version(ERROR, 50)], [120]),
    "another identifier is retracted": ([version("final", 120, "r"), version(ERROR, 120, "w")], [120]),
    "three versions": ([version("preliminary", 90), version("final", 100), version("amended", 110)], [110]),
    "final under its own identifier": ([version("preliminary", 50, "a"), version("final", 100, "b")], [100]),
    "final without a value": ([version("preliminary", 50), version("final", None)], []),
    "final is retracted": ([version("preliminary", 50, "a"), version("final", 55, "a"), version(ERROR, 55, "a")], []),
    "a correction is retracted": (
        [version("final", 50, "a"), version("corrected", 55, "a"), version(ERROR, 55, "a")],
        [],
    ),
    "preliminary is retracted": ([version("preliminary", 50), version(ERROR, 50), version("final", 100)], [100]),
    "the time is corrected": ([version("final", 100, "a", minutes=65), version("corrected", 101, "a")], [101]),
    "two corrections": ([version("corrected", 90, **issued(56)), version("corrected", 95, **issued(57))], [95]),
    "another reading loses its value": ([version("final", 120, "r"), version("corrected", None, "w")], [120]),
    "a sensor's identifier": (
        [version("final", 90, "s", minutes=10), version("final", 50, "s"), version(ERROR, 50, "s")],
        [90],
    ),
}


def test_neither_order_nor_bundling_nor_a_retry_changes_the_result(ward):
    """Each order is one patient's, who gets it in one Bundle or in several."""
    orders, expected = {}, {}
    for name, (entries, values) in IN_ANY_ORDER.items():
        for (number, order), way in product(enumerate(permutations(entries)), ("together", "apart")):
            patient = f"{name} {number} {way}"
            orders[patient], expected[patient] = [of(patient, entry) for entry in order], values
    ward.start()
    send(ward, *chain(*(order for patient, order in orders.items() if patient.endswith("together"))))
    for step in zip_longest(*(order for patient, order in orders.items() if patient.endswith("apart"))):
        send(ward, *filter(None, step))
    assert {patient: held(ward, patient) for patient in orders} == expected
    send(ward, *chain(*orders.values()))
    assert {patient: held(ward, patient) for patient in orders} == expected


def test_the_versions_hold_across_a_restart_and_a_restore(ward, tmp_path):
    preliminary, final, wrong = version("preliminary", 60), version("final", 100), version("final", 50, "w", minutes=0)
    assert send(ward.start(), preliminary, wrong) == [201, 201]
    assert ward.cli("backup", tmp_path / "backup.zip").returncode == 0
    assert send(ward.start(), final, version(ERROR, None, "w", minutes=0)) == [200, 200] and held(ward) == [100]
    ward.stop()
    assert ward.cli("restore", tmp_path / "backup.zip").returncode == 0
    assert send(ward.start(), preliminary, version("preliminary", 70), wrong, final) == [409, 409, 409, 200]
    assert held(ward) == [100]
    assert [(change["before"], change["after"]) for change in ward.get("changes")["changes"]] == [(60, 100), (50, None)]


def test_a_retraction_leaves_what_another_source_or_staff_gave(ward):
    ward.export(sensor(120, until_min=20))
    ward.start().post(ago(15), glucose_mg_dl=121)
    typed = Record(Channel.GLUCOSE, int(NOW.timestamp()) - 600, 3600, 122, timing=Timing.BY_HAND)
    ward.opened.registry.patients.edit("p", "ann", lambda record: editing.enter(record, [typed]))
    assert send(ward, version("final", 50, "w"), version("preliminary", 60, minutes=0)) == [201, 201]
    for minutes, value in ((5, 123), (0, 124)):
        ward.send("PUT", ago(minutes), glucose_mg_dl=value).raise_for_status()
    assert send(ward, *(version(ERROR, 50, "w", minutes) for minutes in (20, 15, 5))) == [200] * 3
    assert send(ward, version(ERROR, None), version("final", 65, minutes=0)) == [422, 409]
    assert held(ward) == [120, 121, 122, 123, 124]
    assert send(ward, *(version(ERROR, 124 - back, minutes=5 * back) for back in (4, 3, 2))) == [200] * 3
    assert held(ward) == [122, 123, 124]


def test_final_replaces_preliminary_in_the_export_too_and_brings_its_comparator(ward):
    ward.export(sensor(100, until_min=5))
    low = {"valueQuantity": {"value": 40, "comparator": "<", "code": "mg/dL"}}
    send(ward.start(), version("preliminary", 100), version("preliminary", 40, minutes=0))
    assert send(ward, version("final", 110), version("final", 40, minutes=0, **low)) == [200, 200]
    assert held(ward) == [110, 40] and ward.get()["sensor_shows"] == "low"


def test_the_right_value_may_come_under_the_identifier_of_the_wrong_one(ward):
    right, retraction = version("final", 120, "t"), version(ERROR, 50, "t")
    ward.start()
    for patient, order in (("a", [right, retraction]), ("b", [retraction, right])):
        send(ward, version("final", 50, "t"), patient=patient)
        assert sorted(send(ward, *order, patient=patient)) == [200, 201] and held(ward, patient) == [120]


def test_a_retry_undoes_nothing_but_a_new_correction_does(ward):
    first = version("corrected", 90)
    assert send(ward.start(), first) + send(ward, version("corrected", 95)) + send(ward, first) == [201, 200, 409]
    assert send(ward, version("corrected", 90, **issued(58))) == [200] and held(ward) == [90]
    ward.delete(ago(5)).raise_for_status()
    assert send(ward, version("corrected", 90, **issued(58))) == [409] and held(ward) == []
    assert send(ward, version("final", 80, minutes=0), version(ERROR, 80, minutes=0)) == [200, 200]
    assert send(ward, version("corrected", 80, minutes=0)) == [201] and held(ward) == [80]


def test_the_versions_of_one_time_are_bounded_and_erased_with_the_patient(ward):
    answers = send(ward.start(), *(version("final", 100 + number, "w") for number in range(MAX_VERSIONS + 1)))
    assert answers == [201, *[409] * (MAX_VERSIONS - 1), 422]
    Ward(ward.site.path).forget("p")
    assert ward.site.posted.patients() == set() and send(ward, version("final", 100)) == [410]


def test_a_location_gives_the_reading_as_it_stands(ward):
    def location(entry):
        (reply,) = ward.client.post(SUBMIT, json=transaction(entry)).json()["entry"]
        return f"/fhir/{reply['response']['location']}"

    ward.start().post(ago(5), "other", glucose_mg_dl=200)
    (address,) = {location(version(*said)) for said in [("final", 100)] * 2 + [("final", 50), ("corrected", 110)]}
    found = valid(ward.client.get(address).json())
    assert (found["subject"]["identifier"]["value"], found["valueQuantity"]["value"]) == ("p", 110)
    assert found["effectiveDateTime"] == f"{ago(5)}:00+01:00" and address.endswith(f"/{found['id']}")
    assert "read observation" in [entry["action"] for entry in Ward(ward.site.path).access_log(patient="p")]
    feed = {"authorization": f"Bearer {Ward(ward.site.path).add_token('f', 'feed')}"}
    assert ward.client.get(address, headers=feed).status_code == 403
    assert location(version(ERROR, 110)) == address and ward.client.get(address).status_code == 404


def test_a_repeated_delete_with_its_value_leaves_the_right_one(ward):
    def delete(**params):
        return ward.client.delete("/v1/patients/p/readings", params={"time": ago(5), "value": 3} | params).status_code

    ward.start().post(ago(5), glucose_mmol_l=3)
    assert [delete(), delete(column="glucose_mmol_l")] == [422, 200]
    ward.post(ago(5), glucose_mg_dl=120)
    assert delete(column="glucose_mmol_l") == 404 and held(ward) == [120]
