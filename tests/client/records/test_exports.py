"""Exports that change, while the service runs and between its starts."""

import random
import shutil

import pytest

from glucofed import GlucofedError, read_cohort, register_reader
from glucofed.config.plugins import passing_registrations
from glucofed.records.cohort import CohortReader
from glucofed.records.options import ReadOptions
from glucofed_client.records.exports import Exports
from glucofed_client.storage import export_cache
from glucofed_client.storage.export_cache import ExportCache
from glucofed_client.storage.folder import SiteFolder
from tests.support.records import assert_same_timeline, json_file, table, write


class Folders:
    def __init__(self, root):
        self.site, self.data, self.entries_read = SiteFolder(root / "site"), root / "data", []
        self.site.path.mkdir()

    def export(self, name, *patients, hour=8):
        rows = (f"{patient},2024-06-01 {hour:02}:00,{100 + hour}" for patient in patients)
        table(self.data / f"{name}.csv", "patient,time,glucose_mg_dl", *rows)

    def start(self, timezone=None, columns=None):
        options = ReadOptions.parse(timezone, None, None, columns)
        return self.update(Exports(self.data, options, ExportCache(self.site, is_written=True)))

    def update(self, exports):
        self.entries_read.clear()
        exports.update(self.site.forgotten.read())
        exports.check_named_columns()
        return exports

    def check(self, exports, **options):
        """Gives the entries that the last update read."""
        read, found, fresh = sorted(self.entries_read), exports.timelines(), read_cohort(self.data, **options)
        assert (found.keys(), exports.faults()) == (fresh.timelines.keys(), fresh.left_out)
        for name, timeline in fresh.timelines.items():
            assert_same_timeline(found[name], timeline)
            assert (found[name].notes, found[name].files) == (timeline.notes, timeline.files)
        return read

    def restart(self, **options):
        return self.check(self.start(**options), **options)

    def cached(self):
        return {file.stem for file in self.site.export_cache.glob("*")}


@pytest.fixture
def folders(tmp_path, monkeypatch):
    folders, read_files = Folders(tmp_path), CohortReader.read_files

    def counted(reader, files):
        folders.entries_read.extend({file.parts[0].partition(".")[0] for file in files})
        return read_files(reader, files)

    monkeypatch.setattr(CohortReader, "read_files", counted)
    folders.export("quiet", "q")
    return folders


def random_steps(seed):
    rng = random.Random(seed)
    return [(rng.choice(["a", "b", "one", "two"]), rng.sample("abc", rng.choice([0, 1, 1, 2]))) for _ in range(20)]


# Each step is a file and the patients whom it then holds. Without any, it is removed.
EACH_KIND_OF_STEP = [("a", "a"), ("one", "ab"), ("one", "bc"), ("a", "b"), ("one", ""), ("a", "")]
RANDOM_STEPS = [pytest.param(random_steps(seed), marks=pytest.mark.long) for seed in range(2)]


@pytest.mark.parametrize("is_restarted", [False, True])
@pytest.mark.parametrize("steps", [EACH_KIND_OF_STEP, *RANDOM_STEPS])
def test_whole_exports_always_equal_a_fresh_reading_and_only_what_changed_is_read(folders, is_restarted, steps):
    exports = folders.start()
    quiet = exports.timelines()["q"]
    for hour, (name, patients) in enumerate(steps):
        if patients:
            folders.export(name, *patients, hour=hour)
        else:
            (folders.data / f"{name}.csv").unlink(missing_ok=True)
        exports = folders.start() if is_restarted else folders.update(exports)
        assert folders.check(exports) == [name] * bool(patients) and folders.cached() == exports.timelines().keys()
        assert is_restarted or exports.timelines()["q"] is quiet


def test_what_is_kept_of_one_entry_merges_with_another_as_its_files_would(folders):
    rates = [{"time": "00:00", "value": 0.8}, {"time": "06:00", "value": 1.1}]
    store = {"a": {"timezone": "Europe/Berlin", "basal": rates}, "b": {"timezone": "GMT+02:00", "basal": rates[:1]}}
    switch = {"eventType": "Profile Switch", "created_at": "2024-06-01T07:00Z", "profile": "b", "percentage": 50}
    doses = [{"eventType": "Bolus", "created_at": f"2024-06-01T{hour}:00Z", "insulin": 1} for hour in ("01", "20")]
    json_file(
        folders.data / "p/profile.json", [{"startDate": "2020-01-01T00:00Z", "defaultProfile": "a", "store": store}]
    )
    json_file(folders.data / "p/treatments.json", [switch, *doses])
    write(folders.data / "p/letter.txt", "About insulin")
    folders.restart()
    folders.export("z", "p")
    assert folders.restart() == ["z"] and len(folders.start().timelines()["p"]["basal_u_per_h"]) == 3


def test_the_cache_can_be_deleted_while_it_is_in_use(folders):
    exports = folders.start()
    shutil.rmtree(folders.site.export_cache)
    folders.export("more", "q", hour=9)
    assert folders.check(folders.update(exports)) == ["more"]


def test_a_restart_keeps_the_notes_and_the_unit_in_private_files(folders):
    table(folders.data / "p.csv", "time,glucose_mmol_l", "2024-06-01T08:00+02:00,5.5", "2024-06-01T08:05+02:00,High")
    assert folders.restart() == ["p", "quiet"] and folders.restart() == []
    assert (timeline := folders.start().timelines()["p"]).notes and timeline.unit == "mmol/L"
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
    monkeypatch.setattr(export_cache, "FORMAT", 3)
    assert folders.restart() == ["quiet"]
    with passing_registrations():
        register_reader(lambda name, content: None, "none")
        assert folders.restart() == folders.restart() == ["quiet"]


def test_a_named_column_must_be_in_some_table_whether_or_not_that_is_read_again(folders):
    for _ in range(2):
        with pytest.raises(GlucofedError, match="No table has the column 'Meal'"):
            folders.start(columns={"carbs": "Meal"})
    table(folders.data / "z.csv", "time,glucose_mg_dl,Meal", "2024-06-01 08:00,100,40")
    folders.restart(columns={"carbs": "Meal"})
    folders.export("new", "new")
    assert folders.restart(columns={"carbs": "Meal"}) == ["new"]


def test_a_forgotten_patient_is_in_no_file_of_the_cache(folders):
    folders.export("both", "leaver", "stayer")
    folders.restart()
    folders.site.forgotten.mark("leaver", True)
    folders.start()
    assert folders.cached() == {"q", "stayer"}
    assert b"leaver" not in folders.site.cached_export("stayer").read_bytes()


def test_exports_are_read_even_if_the_cache_cannot_be_written(folders):
    write(folders.site.export_cache, "a file in the folder's place")
    assert folders.restart() == folders.restart() == ["quiet"]


def test_a_file_that_may_be_another_persons_waits_until_the_folder_is_marked(folders):
    table(folders.data / "anna/holiday.csv", "time,glucose_mg_dl", "2024-06-01 08:00,100")
    exports = folders.start()
    table(folders.data / "anna/school.csv", "time,glucose_mg_dl", "2024-07-01 08:00,200")
    assert folders.update(exports).timelines()["anna"].glucose.value.tolist() == [100]
    assert "one-patient" in exports.faults()["anna"]
    write(folders.data / "anna/one-patient", "")
    assert folders.update(exports).timelines()["anna"].glucose.value.tolist() == [100, 200] and not exports.faults()
