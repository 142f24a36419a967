"""Helpers for tests that call a ward, in this process or another."""

import re
import time
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

MARKUP_ID = '=1+1<img src=x onerror="alert(1)"></b>'


def rows_until(minutes_ago, values, now=None):
    """Five minutes apart, the last of them so long ago."""
    last = (now or datetime.now(UTC)).astimezone(UTC).replace(microsecond=0) - timedelta(minutes=minutes_ago)
    times = (last - timedelta(minutes=5 * back) for back in reversed(range(len(values))))
    return [{"time": each.isoformat(), "glucose_mg_dl": value} for each, value in zip(times, values, strict=True)]


def zone_at_noon():
    """Another process's clock cannot be set, but its site can lie where it is now between 12:00 and 13:00."""
    return f"Etc/GMT{datetime.now(UTC).hour - 12:+}"


def eventually(holds):
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def url_of(patient, route):
    return f"/v1/patients/{quote(patient, safe='')}/{route}"


def post(ward, patient, rows):
    return ward.client.post(url_of(patient, "readings"), json={"readings": rows})


def form_key(client):
    return re.search(r'name="form_key" value="(\w+)"', client.get("/enter?id=p").text)[1]


def admit_one_of_each(ward):
    """Returns their ids, the most urgent first."""
    ketones = {"time": rows_until(30, [0])[0]["time"], "ketone_mmol_l": 2.1, "weight_kg": 80}
    courses = {
        "low": [*rows_until(1, range(150, 59, -3)), {**ketones, "ketone_mmol_l": 0.2}],
        "falling": rows_until(1, range(300, 80, -7)),
        MARKUP_ID: [*rows_until(1, range(200, 320, 4)), ketones],
        "overdosed": [*rows_until(1, [140] * 30), {"time": ketones["time"], "bolus_u": 20}],
        "high": rows_until(1, [395] * 37),
        "steady": rows_until(1, [100] * 30),
        "new": rows_until(1, [120] * 5),
        "stale": rows_until(90, range(300, 80, -7)),
    }
    for patient in sorted(courses):
        post(ward, patient, courses[patient]).raise_for_status()
    return list(courses)
