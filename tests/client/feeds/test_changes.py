"""What the copy takes from a Nightscout that changes, by a simulated clock. Times are in seconds before the start."""

import json
import random
from datetime import UTC, datetime, timedelta, timezone

import pytest

from glucofed.utils.database import new_database
from glucofed_client.storage.feed import DocumentChanges, FeedAddress, Span
from tests.soak.feed_traffic import PATIENTS, traffic_mb
from tests.support.nightscout import TIME_KEYS, entry, treatment
from tests.support.simulated_feed import START_S, simulated_feed

MINUTE_S, HOUR_S, DAY_S = 60, 3600, 86_400
# Denser towards the present, so that a few hundred documents fill every span that is compared.
READINGS_S = [*range(0, 4 * HOUR_S, 300), *range(4 * HOUR_S, 40 * DAY_S, 4 * HOUR_S)]
DOSES_S = [120, 2 * HOUR_S + 120, *range(9 * HOUR_S, 39 * DAY_S, DAY_S)]


@pytest.fixture
def feed(tmp_path, monkeypatch):
    random.seed(0)
    # Every span then has its turn within ten minutes.
    monkeypatch.setattr("glucofed_client.feeds.feed.RECONCILE_EVERY_S", 120)
    monkeypatch.setattr("glucofed_client.feeds.feed.BYTES_FOR_RECONCILING", 20_000)
    monkeypatch.setattr("glucofed_client.feeds.feed.PROFILES_EVERY_S", 30)
    with simulated_feed(tmp_path) as simulated:
        yield simulated


def fill(feed, readings_s=READINGS_S, doses_s=DOSES_S):
    feed.server.add("entries", [entry(START_S - back_s, 120) for back_s in readings_s])
    feed.server.add("treatments", [treatment(START_S - back_s, insulin=2) for back_s in doses_s])


def back_s_of(document):
    text = document.get("created_at") or document.get("dateString") or document["startDate"]
    return START_S - int(datetime.fromisoformat(text).timestamp())


def remove(feed, collections, since_back_s, until_back_s=0):
    for collection in collections.split():
        for document in feed.server.all(collection):
            if until_back_s <= back_s_of(document) <= since_back_s:
                feed.server.delete(collection, document)


def assert_has(feed, readings_s=READINGS_S, doses_s=DOSES_S):
    assert feed.values("glucose_mg_dl") == dict.fromkeys(readings_s, 120)
    assert feed.values("bolus_u") == dict.fromkeys(doses_s, 2)
    assert not feed.feed.state.fault


def slow(*cases):
    return [pytest.param(*case, marks=pytest.mark.slow) for case in cases]


def zone(hours):
    return timezone(timedelta(hours=hours))


@pytest.mark.parametrize(
    ("hours", "is_stored_so", "separator"),
    [(10, False, ""), (-7, True, "T"), *slow((-7, False, ""), (10, True, "T"), (0, True, " "))],
)
def test_local_times_cost_no_dose_at_the_edge_of_a_page_or_a_span(feed, monkeypatch, hours, is_stored_so, separator):
    monkeypatch.setattr("glucofed_client.feeds.nightscout.PAGE_DOCUMENTS", 7)
    doses_s = [*range(120, 2 * DAY_S, 1800), *range(13 * DAY_S, 15 * DAY_S, HOUR_S)]
    fill(feed, doses_s=doses_s)
    if is_stored_so:  # An old uploader wrote every other one.
        for dose in feed.server.all("treatments")[::2]:
            local = datetime.fromisoformat(dose["created_at"]).astimezone(zone(hours))
            feed.server.put("treatments", dose | {"created_at": local.isoformat(separator)})
    else:
        feed.server.local_zone = zone(hours)
    feed.start()
    for _ in range(10):
        assert_has(feed, doses_s=doses_s)
        feed.wait(20)
    remove(feed, "treatments", doses_s[2], doses_s[2])
    feed.wait(3 * MINUTE_S)
    assert_has(feed, doses_s=doses_s[:2] + doses_s[3:])


@pytest.mark.parametrize(
    ("collections", "since_back_s", "until_back_s"),
    [
        ("entries treatments", 99 * DAY_S, 0),
        ("treatments", 99 * DAY_S, 30 * DAY_S),
        ("entries treatments", HOUR_S, 0),
        *slow(
            ("treatments", 99 * DAY_S, 0),
            ("entries", 99 * DAY_S, 0),
            ("entries treatments", 99 * DAY_S, 10 * DAY_S),
            ("entries", 99 * DAY_S, 39 * DAY_S + 20 * HOUR_S),
            ("entries treatments", 2 * DAY_S, 0),
            ("treatments", 5 * DAY_S, 0),
        ),
    ],
    ids=lambda value: str(value).replace(" ", "+"),
)
def test_a_database_that_is_emptied_pruned_or_restored_costs_no_record(feed, collections, since_back_s, until_back_s):
    fill(feed)
    feed.start()
    remove(feed, collections, since_back_s, until_back_s)
    feed.wait(MINUTE_S)
    fill(feed, [-60, -240], [-60])
    feed.wait(4 * MINUTE_S)
    assert_has(feed, [*READINGS_S, -60, -240], [*DOSES_S, -60])


def test_after_a_restore_readings_that_are_filled_in_again_neither_double_nor_take_the_doses_with_them(feed):
    fill(feed)
    feed.start()
    remove(feed, "entries treatments", 10 * HOUR_S)
    fill(feed, [back_s for back_s in READINGS_S if back_s <= 10 * HOUR_S], DOSES_S[:1])
    feed.wait(4 * MINUTE_S)
    assert_has(feed)


def test_empty_answers_cost_no_record_and_later_deletions_still_arrive(feed):
    fill(feed)
    feed.start()
    feed.reply = lambda _: (200, b"[]")
    feed.start()
    feed.wait(3 * MINUTE_S)
    assert_has(feed)
    feed.reply = feed.server.reply
    remove(feed, "treatments", DOSES_S[1], DOSES_S[1])
    feed.wait(MINUTE_S)
    assert_has(feed, doses_s=DOSES_S[:1] + DOSES_S[2:])


@pytest.mark.parametrize("doses_s", [[120], [120, 30 * DAY_S], [20 * DAY_S]])
def test_the_only_dose_of_a_span_or_of_all_time_can_be_deleted(feed, doses_s):
    fill(feed, doses_s=doses_s)
    feed.start()
    remove(feed, "treatments", doses_s[0])
    feed.wait(3 * MINUTE_S)
    assert_has(feed, doses_s=doses_s[1:])


def test_a_bad_hour_of_readings_and_the_only_reading_of_a_week_can_be_deleted(feed):
    fill(feed, [*READINGS_S[:24], 7 * DAY_S, 20 * DAY_S], [])
    feed.start()
    remove(feed, "entries", HOUR_S)
    remove(feed, "entries", 7 * DAY_S, 7 * DAY_S)
    feed.wait(3 * MINUTE_S)
    assert_has(feed, [*READINGS_S[13:24], 20 * DAY_S], [])


def test_old_deletions_edits_and_uploads_arrive_part_by_part_across_restarts_and_after_pruning(feed, monkeypatch):
    monkeypatch.setattr("glucofed_client.feeds.feed.SWEPT_DOCUMENTS", 40)
    fill(feed)
    feed.start()
    remove(feed, "entries treatments", 99 * DAY_S, 37 * DAY_S)
    deleted_s, reading_s = DOSES_S[16:36:2], 30 * DAY_S
    for back_s in deleted_s:
        remove(feed, "treatments", back_s, back_s)
    remove(feed, "entries", reading_s, reading_s)
    feed.server.put("treatments", feed.server.all("treatments")[-1] | {"insulin": 5})
    fill(feed, [], [100 * DAY_S])
    for _ in range(4):
        feed.start()
    doses = dict.fromkeys({*DOSES_S, 100 * DAY_S} - {*deleted_s}, 2) | {DOSES_S[-3]: 5}
    assert feed.values("bolus_u") == doses and feed.values("glucose_mg_dl").keys() == {*READINGS_S} - {reading_s}


def test_the_backlog_of_a_phone_that_was_offline_is_there_within_a_minute(feed, monkeypatch):
    monkeypatch.setattr("glucofed_client.feeds.feed.RECONCILE_EVERY_S", HOUR_S)
    fill(feed)
    remove(feed, "entries treatments", 3 * DAY_S)
    feed.start()
    fill(feed, *([back_s for back_s in times_s if back_s <= 3 * DAY_S] for times_s in (READINGS_S, DOSES_S)))
    feed.wait(30)
    assert_has(feed)


def profile(back_s, rate):
    store = {"usual": {"timezone": "UTC", "basal": [{"time": "00:00", "value": rate}]}}
    return {"defaultProfile": "usual", "startDate": entry(START_S - back_s, 0)["dateString"], "store": store}


def rates(feed, *times_back_s):
    return feed.timeline["basal_u_per_h"].held_at([START_S - back_s for back_s in times_back_s]).tolist()


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.slow
def test_the_past_keeps_its_schedule_among_many_profiles_and_when_they_are_cleared(feed, is_old):
    fill(feed)
    feed.server.is_old = is_old
    overrides = [profile(back_s, 1) for back_s in range(10 * DAY_S, 10 * DAY_S + 2100)]
    feed.server.add("profile", [profile(50 * DAY_S, 0.5), *overrides])
    feed.start()
    assert rates(feed, 30 * DAY_S, DAY_S) == [0.5, 1]
    remove(feed, "profile", 99 * DAY_S)
    feed.start()
    feed.server.add("profile", [profile(back_s, rate) for back_s, rate in enumerate((2, 3, 3, 3, 4), 600)])
    feed.wait(MINUTE_S)
    fill(feed, [-60], [])  # Only the last days are read again for this.
    feed.wait(30)
    assert rates(feed, 30 * DAY_S, DAY_S, 604, 0) == [0.5, 1, 4, 2]


@pytest.mark.parametrize("change", ["edited", "taken back", "cleared and backdated"])
def test_another_current_profile_with_an_old_start_holds_from_now_on(feed, change):
    fill(feed, [*READINGS_S, -240])
    feed.server.add("profile", [profile(50 * DAY_S, 0.5), profile(10 * DAY_S, 1)])
    feed.start()
    if change == "edited":
        feed.server.put("profile", feed.server.all("profile")[1] | profile(10 * DAY_S, 0.5))
    else:
        remove(feed, "profile", 10 * DAY_S if change == "taken back" else 99 * DAY_S)
        feed.server.add("profile", [] if change == "taken back" else [profile(20 * DAY_S, 0.7)])
    feed.wait(3 * MINUTE_S)
    assert rates(feed, 15 * DAY_S, DAY_S, 0, -60) == [0.5, 1, 1, 0.7 if "backdated" in change else 0.5]
    assert len(feed.folder.documents("profile", Span())) == 3


def test_a_deleted_token_ends_the_feed_before_another_reading_is_taken_even_if_anyone_may_read(feed):
    fill(feed)
    feed.server.is_public = True
    feed.start()
    feed.server.delete_token()
    fill(feed, [-1], [])
    feed.wait(20)
    assert feed.has_ended() and "following has stopped" in feed.folder.state(feed.folder.address()).fault
    assert -1 not in feed.values("glucose_mg_dl")


def test_a_server_without_the_route_for_tokens_is_followed(feed):
    fill(feed)
    feed.reply = lambda address: (404, b"") if "/api/v2/" in address else feed.server.reply(address)
    feed.start()
    assert_has(feed)


def test_a_fetch_under_way_does_not_reach_the_copy_that_was_made_anew_for_another_address(feed):
    fill(feed)
    feed.start()
    wrong, fetched = feed.folder.address(), feed.folder.documents("entries", Span())
    feed.folder.delete()
    feed.folder.follow(FeedAddress(url="https://right.example", token="t", added=datetime.now(UTC)))
    feed.folder.apply(wrong, DocumentChanges(fetched))
    assert feed.folder.as_json("entries") is None


def test_a_copy_in_the_first_format_gets_the_instants_that_a_fetch_would_give(feed):
    times = ["2026-06-15T21:00:00.000+10:00", "2026-06-15T03:00:00-0700", "2026-06-15T09:00:00Z", "yesterday"]
    feed.server.add("treatments", [treatment(0, insulin=2) | {"created_at": time} for time in times])
    feed.server.add("entries", [entry(START_S, 120)])
    feed.server.add("profile", [profile(DAY_S, 1)])
    schema = """CREATE TABLE documents (collection, id, position, is_switch, json, UNIQUE (collection, id));
        CREATE TABLE state (one INTEGER PRIMARY KEY, json TEXT NOT NULL)"""
    with new_database(feed.folder.documents_file, 1, schema) as database:
        for collection, key in TIME_KEYS.items():
            for fields in feed.server.all(collection):
                row = (collection, json.dumps(fields["_id"]), fields[key], json.dumps(fields, separators=(",", ":")))
                database.execute("INSERT INTO documents VALUES (?, ?, ?, 0, ?)", row)
    migrated = [document for collection in TIME_KEYS for document in feed.folder.documents(collection, Span(0))]
    assert [START_S - document.time_s for document in migrated] == [0, START_S, 10_800, 7200, 3600, DAY_S]
    feed.start()
    assert [document for name in TIME_KEYS for document in feed.folder.documents(name, Span(0))] == migrated


@pytest.mark.slow
def test_a_closed_loop_is_read_at_under_a_gigabyte_a_week(tmp_path):
    """A part of what tests/soak/feed_traffic.py measures."""
    _, hour_mb = traffic_mb(tmp_path, PATIENTS["Closed loop"], 3 * DAY_S, HOUR_S)
    assert hour_mb * 24 * 7 < 700
