"""An interrupted study goes on, and ends with the tables of the release's undisturbed one."""

import json
from importlib.metadata import version

import pandas as pd
import pytest

from tests.release import reading
from tests.release.copies import STORED, answer, assert_same
from tests.release.running import on_progress
from tests.support.runs import study_in_process


@pytest.fixture(scope="module")
def resumed(stored):
    """The study's folder, and how many tasks it worked on."""
    out = stored / "interrupted-study"

    def tasks():
        return {(file.name, file.stat().st_mtime_ns) for file in out.glob("in-progress/tasks/[!.]*")}

    before, seen = tasks(), set()
    with pytest.MonkeyPatch.context() as patch, on_progress(lambda: seen.update(tasks())):
        patch.chdir(stored)
        findings = study_in_process(*reading.STUDY, "out=interrupted-study")
    assert findings.model_dump(mode="json") == json.loads((out / "results.json").read_text())
    return out, len(seen - before)


def test_it_ends_with_the_rows_of_the_undisturbed_study_and_the_same_baselines(stored, resumed):
    """Its other models are fitted as this version fits them."""

    def rows(results):
        return [
            (score["model"], score["variant"], score["horizon_min"], score["points"]) for score in results["scores"]
        ]

    def baselines(results):
        return [
            score
            for score in results["scores"]
            if score["model"] in ("persistence", "arx") and score["variant"] == "local"
        ]

    then, now = (json.loads((each / "results.json").read_text()) for each in (stored / "study", resumed[0]))
    assert_same({key: then[key] for key in ("study", "patients", "synthetic", "failed")}, now)
    assert rows(now) == rows(then) and baselines(then)
    assert_same(baselines(then), baselines(now))


def test_it_keeps_the_finished_tasks_of_its_own_version_and_repeats_those_of_another(release, stored, resumed):
    """A task's digest covers the version, so that one table never mixes the results of two."""
    finished = len(list((STORED / release).glob("interrupted-study/in-progress/tasks/[!.]*")))
    repeated = 0 if version("glucofed") == release else finished
    assert finished and resumed[1] == answer(stored, "tasks")["unfinished"] + repeated


def test_it_ends_with_the_files_and_columns_of_the_undisturbed_study(stored, resumed):
    out, finished = resumed[0], stored / "study"
    assert not [file for file in finished.rglob("*") if not (out / file.relative_to(finished)).exists()]
    for name in ("tables/synthetic-scores.csv", "tables/synthetic-patients.csv"):
        assert {*pd.read_csv(finished / name).columns} <= {*pd.read_csv(out / name).columns}
