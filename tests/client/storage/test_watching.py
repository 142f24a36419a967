"""Exports that change, while the service runs and between its starts."""

import errno
import random

import pytest

from glucofed import GlucofedError, read_cohort, register_reader
from glucofed.config.plugins import passing_registrations
from glucofed.records.cohort import CohortReader
from glucofed.records.options import ReadOptions
from glucofed_client.storage import cache_filling, export_cache
from glucofed_client.storage.cache_filling import restored_cohort
from glucofed_client.storage.export_cache import ExportCache
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.scratch import Scratch
from glucofed_client.storage.watching import ENTRIES_AT_ONCE, WatchedCohort
from tests.support.records import assert_same_timeline, table, write


class Folders:
    def __init__(self, root):
        self.site, self.data, self.entries_read = SiteFolder(root / "site"), root / "data", []
        self.site.path.mkdir()

    def export(self, name, *patients, hour=8):
        rows = (f"{patient},2024-06-01 {hour:02}:00,{100 + hour}" for patient in patients)
        table(self.data / f"{name}.csv", "patient,time,glucose_mg_dl", *rows)

    def start(self, timezone=None, columns=None):
        options = ReadOptions.parse(timezone, None, None, columns)
        self.entries_read.clear()
        return restored_cohort(self.site, self.data, options, Scratch(self.site.path))

    def check(self, found, **options):
        """Gives the entries that were read since the start."""
        read, fresh = sorted(self.entries_read), read_cohort(self.data, **options)
        assert (found.timelines.keys(), found.left_out) == (fresh.timelines.keys(), fresh.left_out)
        for name, timeline in fresh.timelines.items():
            assert_same_timeline(found.timelines[name], timeline)
            assert (found.timelines[name].notes, found.timelines[name].files) == (timeline.notes, timeline.files)
        return read

    def restart(self, **options):
        return self.check(self.start(**options).read(), **options)

    def cached(self):
        return {file.stem for file in self.site.export_cache.glob("*")}


@pytest.fixture
def folders(tmp_path, monkeypatch):
    folders, extracts = Folders(tmp_path), CohortReader.extracts

    def counted(reader, files, entry):
        folders.entries_read.append(entry)
        return extracts(reader, files, entry)

    monkeypatch.setattr(CohortReader, "extracts", counted)
    folders.export("quiet", "q")
    return folders


@pytest.mark.parametrize("is_restarted", [False, True])
def test_a_watched_cohort_always_equals_a_fresh_reading_and_rereads_only_what_changed(folders, is_restarted):
    data, export, watched = folders.data, folders.export, folders.start()
    quiet = watched.read().timelines["q"]
    changes = [
        lambda: export("first", "a", "b"),
        lambda: export("second", "b", "c", hour=9),
        lambda: export("third", "c", "d", hour=10),
        lambda: write(data / "d.csv", "broken"),
        lambda: export("first", "a", hour=11),
        (data / "d.csv").unlink,
        lambda: write(data / "second.csv", "half a fi"),
        lambda: export("second", "a", "e", hour=12),
        (data / "first.csv").unlink,
        lambda: write(data / "third.csv", "broken"),
        (data / "third.csv").unlink,
    ]
    for change in changes:
        change()
        folders.entries_read.clear()
        found = (folders.start() if is_restarted else watched).read()
        assert "quiet" not in folders.check(found) and folders.cached() <= found.timelines.keys()
        assert is_restarted or found.timelines["q"] is quiet


def test_tables_that_all_share_their_patients_are_not_read_again_for_each_group(folders):
    for hour in range(tables := 6 * ENTRIES_AT_ONCE):
        folders.export(f"hour-{hour}", "a", "b", hour=hour)
    assert len(folders.restart()) < 4 * tables and folders.restart() == []


def test_a_restart_keeps_the_notes_and_the_unit_in_private_files(folders):
    table(folders.data / "p.csv", "time,glucose_mmol_l", "2024-06-01T08:00+02:00,5.5", "2024-06-01T08:05+02:00,High")
    assert folders.restart() == ["p", "quiet"] and folders.restart() == []
    assert (timeline := folders.start().read().timelines["p"]).notes and timeline.unit == "mmol/L"
    assert not any(each.stat().st_mode & 0o077 for each in (folders.site.export_cache, folders.site.cached_export("p")))


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:-1] + bytes([data[-1] ^ 1])]
)
def test_a_damaged_file_is_made_again(folders, damage):
    folders.export("both", "a", "b")
    folders.restart()
    (file := folders.site.cached_export("a")).write_bytes(damage(file.read_bytes()))
    assert folders.restart() == ["both"] and folders.restart() == []


def test_other_options_another_format_or_an_outside_reader_have_everything_read_again(folders, monkeypatch):
    assert folders.restart() == folders.restart(timezone="Asia/Tokyo") == folders.restart() == ["quiet"]
    monkeypatch.setattr(export_cache, "FORMAT", 2)
    assert folders.restart() == ["quiet"]
    with passing_registrations():
        register_reader(lambda name, content: None, "none")
        assert folders.restart() == ["quiet"] and not folders.cached()


def test_a_named_column_must_be_in_some_table_whether_or_not_that_is_read_again(folders):
    for _ in range(2):
        with pytest.raises(GlucofedError, match="No table has the column 'Meal'"):
            folders.start(columns={"carbs": "Meal"}).read()
    table(folders.data / "z.csv", "time,glucose_mg_dl,Meal", "2024-06-01 08:00,100,40")
    for number in range(ENTRIES_AT_ONCE):
        folders.export(f"p{number}", f"p{number}")
    folders.restart(columns={"carbs": "Meal"})
    folders.export("new", "new")
    assert folders.restart(columns={"carbs": "Meal"}) == ["new"]


def test_a_forgotten_patient_is_in_no_file_of_the_cache(folders):
    folders.export("both", "leaver", "stayer")
    folders.restart()
    folders.site.forgotten.mark("leaver", True)
    folders.restart()
    assert folders.cached() == {"q", "stayer"}
    assert b"leaver" not in folders.site.cached_export("stayer").read_bytes()


def test_exports_are_read_even_if_the_cache_cannot_be_written(folders):
    write(folders.site.export_cache, "a file in the folder's place")
    assert folders.restart() == folders.restart() == ["quiet"]


@pytest.fixture
def two_processes(monkeypatch):
    monkeypatch.setattr(cache_filling, "MIN_BYTES_PER_PROCESS", 1)
    monkeypatch.setattr(cache_filling, "cores", lambda: 2)


def test_other_processes_read_new_exports_with_the_same_options_and_leave_only_a_faulty_one(folders, two_processes):
    for name in ("ann", "Zo\u00eb", "cy"):
        table(folders.data / f"{name}.csv", "time,reading", "01/06/2024 08:00,100", "13/06/2024 08:00,110")
    write(folders.data / "faulty.csv", "no table")
    assert folders.restart(timezone="Europe/Prague", columns={"glucose": "reading"}) == ["faulty"]


def test_the_service_reads_the_exports_itself_if_no_process_can_start(folders, two_processes, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EAGAIN, "Resource temporarily unavailable")

    monkeypatch.setattr(cache_filling, "spawn", refuse)
    folders.export("ann", "a")
    assert folders.restart() == ["ann", "quiet"]


@pytest.mark.parametrize("seed", range(4))
def test_shares_that_are_read_apart_never_give_a_patient_only_some_of_their_tables(folders, seed):
    rng, options, names = random.Random(seed), ReadOptions(), ["a", "b", "one", "two", "three"]
    cache = ExportCache(folders.site, options, Scratch(folders.site.path))
    for turn in range(4):
        for name in rng.sample(names, 3):
            (folders.data / f"{name}.csv").unlink(missing_ok=True)
            if patients := rng.sample("abc", rng.choice([0, 1, 1, 2])):
                folders.export(name, *patients, hour=len(names) * turn + names.index(name))
        unread = list(folders.start().unread())
        for share in (unread[::2], unread[1::2]):
            WatchedCohort(folders.data, options, cache).read_into_cache(share)
        folders.restart()
