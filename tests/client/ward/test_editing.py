"""Correcting records, whether they were posted, exported, or both."""

from dataclasses import replace
from datetime import datetime
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glucofed import GlucofedError
from glucofed.records.channels import Channel, Flag
from glucofed.records.options import ReadOptions, find_zone
from glucofed_client.records.patient import PatientRecord
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.posted import Record
from glucofed_client.ward import editing
from glucofed_client.ward.batch import Batch, utc_and_offset_s
from glucofed_client.ward.deletions import bring_back
from glucofed_client.ward.patients import PatientStates
from tests.support.records import assert_same_timeline, flagged, records, table

BERLIN = find_zone("Europe/Berlin")
EXPORT = ("08:00,100,", "08:05,Low,40", "08:10,120,", "08:15,125,4", "09:00,130,")


class Chart:
    """One patient's records. After every change, what is in memory must be what a restart would find."""

    def __init__(self, folder):
        self.site, self.data = SiteFolder(folder / "site"), folder / "data"
        self.site.posted.create()
        self.export(*EXPORT)
        self.patients = PatientStates(self.site, self.data, ReadOptions(timezone=BERLIN))

    def export(self, *rows):
        table(self.data / "p.csv", "time,glucose_mg_dl,bolus_u", *(f"2024-06-01 {row}" for row in rows))

    def edit(self, plan):
        edit = self.patients.edit("p", "ann", plan)
        stored = replace(self.patients.record("p"), posted=self.site.posted.of("p"))
        assert_same_timeline(self.timeline, stored.timeline())
        return edit

    def send(self, how, clock, **values):
        batch = Batch(readings=[{"time": f"2024-06-01T{clock}", **values}]).records(self.patients.clock)
        return self.edit(partial(how, batch=batch))

    def delete(self, clock, channel=None):
        return self.edit(lambda held: editing.delete(held, at(clock)[0], channel))

    @property
    def timeline(self):
        return self.patients.record("p").timeline()

    def shown(self, channel="bolus_u"):
        return {time[11:16]: value for time, value in records(self.timeline, channel).items()}


def at(clock):
    return utc_and_offset_s(datetime.fromisoformat(f"2024-06-01T{clock}").replace(tzinfo=BERLIN))


@pytest.fixture
def chart(tmp_path):
    return Chart(tmp_path)


def test_a_struck_value_stays_out_of_every_later_export_until_the_export_is_mended(chart):
    assert chart.delete("08:05", Channel.BOLUS).deleted == 1 and chart.shown() == {"08:15": 4}
    chart.export(*EXPORT, "10:00,140,2")
    chart.patients.read_exports()
    assert chart.shown() == {"08:15": 4, "10:00": 2} and "08:05" in chart.shown("glucose_mg_dl")
    chart.export("08:05,100,3")
    chart.patients.read_exports()
    assert chart.shown() == {"08:05": 3}


def test_a_corrected_dose_is_not_taken_for_a_copy_of_an_equal_one_beside_it(chart):
    assert chart.send(editing.put, "08:05", bolus_u=4).replaced == 1 and chart.shown() == {"08:05": 4, "08:15": 4}
    assert chart.send(editing.put, "08:05", bolus_u=4).duplicates == 1
    chart.send(editing.put, "08:05", bolus_u=0)
    assert chart.shown() == {"08:15": 4}
    chart.send(editing.put, "08:05", bolus_u=40)
    assert chart.shown() == {"08:05": 40, "08:15": 4}


@pytest.mark.parametrize("clock", ["08:02", "08:05"])
def test_a_change_reaches_both_copies_of_a_dose_that_was_posted_and_exported(chart, clock):
    chart.send(editing.add, "08:02", bolus_u=40)
    for units in (5, 6):
        chart.send(editing.put, clock, bolus_u=units)
        assert chart.shown() == {"08:05": units, "08:15": 4}
    chart.delete(clock, Channel.BOLUS)
    assert chart.shown() == {"08:15": 4}


def test_without_a_column_all_records_of_a_time_go_and_a_readings_flag_with_it(chart):
    assert flagged(chart.timeline, Flag.LOW) == ["08:05"]
    with pytest.raises(editing.NoSuchRecordError):
        chart.delete("08:06")
    assert chart.delete("08:05").deleted == 2
    assert [*chart.shown("glucose_mg_dl")] == ["08:00", "08:10", "08:15", "09:00"] and not len(chart.timeline.flags)


@pytest.mark.parametrize(
    ("clock", "values", "cause"),
    [
        ("08:05", {"bolus_u": 0}, "an export has another"),
        ("08:05", {"bolus_u": 4}, "an export has another"),
        ("08:10", {"glucose_mg_dl": 124}, "an export has another"),
        ("08:11", {"glucose_mg_dl": 200}, "an export has another"),
        ("10:00", {"bolus_u": 0}, "already given"),
        ("10:05", {"carbs_g": 30}, "deleted as wrong"),
    ],
)
def test_adding_refuses_a_value_that_would_not_be_used_and_replacing_takes_it(chart, clock, values, cause):
    chart.send(editing.add, "10:00", bolus_u=40)
    chart.send(editing.add, "10:05", carbs_g=30)
    chart.delete("10:05")
    ((channel, value),) = values.items()
    before = chart.shown(channel)
    with pytest.raises(editing.ConflictError, match=cause):
        chart.send(editing.add, clock, **values)
    assert chart.shown(channel) == before
    chart.send(editing.put, clock, **values)
    assert chart.shown(channel) != before and chart.shown(channel).get(clock.replace("11", "10"), 0) == value


def test_adding_still_takes_a_zero_for_no_dose_and_a_reading_that_an_export_has_too(chart):
    assert chart.send(editing.add, "08:10", glucose_mmol_l=6.7, bolus_u=0)[1:3] == (1, 0)
    chart.send(editing.add, "08:16", glucose_mg_dl=129)
    chart.send(editing.add, "09:01", glucose_mg_dl=180)
    assert [*chart.shown("glucose_mg_dl").values()][-4:] == [120, 125, 130, 180]


def test_a_correction_gives_way_to_a_mended_export_and_outlasts_a_removed_one(chart):
    chart.send(editing.put, "08:05", bolus_u=4)
    assert chart.send(editing.add, "08:05", bolus_u=4).duplicates == 1
    for rows, expected in ((["08:05,100,3"], 3), (["12:00,100,"], 4)):
        chart.export(*rows)
        chart.patients.read_exports()
        assert chart.shown() == {"08:05": expected}


def test_a_correction_by_hand_can_move_a_dose_but_not_twice_nor_a_reading_onto_another(chart):
    reading, onto = Record(Channel.GLUCOSE, *at("08:00"), 100), Record(Channel.GLUCOSE, *at("08:15"), 100)
    with pytest.raises(GlucofedError, match="already there"):
        chart.edit(partial(editing.correct, wrong=reading, right=onto))
    wrong = Record(Channel.BOLUS, *at("08:05"), 40)
    move = partial(editing.correct, wrong=wrong, right=Record(Channel.BOLUS, *at("07:00"), 7))
    chart.edit(move)
    with pytest.raises(GlucofedError, match="in the meantime"):
        chart.edit(move)
    assert chart.shown() == {"07:00": 7, "08:15": 4}
    assert [(each.who, each.before, each.after) for each in chart.site.posted.changes("p")] == [
        ("ann", 40, None),
        ("ann", None, 7),
    ]


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["add", "put", "delete"]),
            st.sampled_from(["08:05", "08:40", "11:00"]),
            st.sampled_from([0, 7, 40]),
        ),
        max_size=8,
    )
)
def test_whatever_succeeds_shows_and_whatever_is_refused_changes_nothing(tmp_path_factory, steps):
    chart, expected = Chart(tmp_path_factory.mktemp("chart")), {"08:05": 40, "08:15": 4}
    for how, clock, units in steps:
        try:
            chart.delete(clock, Channel.BOLUS) if how == "delete" else chart.send(
                getattr(editing, how), clock, bolus_u=units
            )
            expected[clock] = 0 if how == "delete" else units
        except GlucofedError:
            assert how != "put"
        assert chart.shown() == {clock: units for clock, units in expected.items() if units}


def test_a_followed_reading_and_dose_can_be_brought_back_with_the_readings_flag(chart):
    followed = PatientRecord("p", chart.patients.clock, followed=chart.patients.record("p").exported)
    record = followed
    for channel in (Channel.GLUCOSE, Channel.BOLUS):
        deleted = followed.channel(channel).of_device_at(at("08:05")[0]).exported
        deletion = partial(editing.correct, wrong=deleted, right=None)
        for plan in (deletion, partial(bring_back, stored=chart.site.posted, deleted=deleted)):
            changes = plan(record).changes
            chart.site.posted.change("p", "ann", changes)
            record = record.changed(changes)
    assert_same_timeline(record.timeline(), followed.timeline())
    assert flagged(record.timeline(), Flag.LOW) == ["08:05"]
