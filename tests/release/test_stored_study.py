"""An interrupted study goes on, and ends as the release's undisturbed one did."""

import json
from importlib.metadata import version

import pandas as pd
import pytest

from tests.release import reading
from tests.release.copies import STORED, answer, assert_same
from tests.release.running import on_progress
from tests.support.runs import study_in_process

AS_THEN = ("models.arx.monotone=false", "models.arx.clips_inputs=false")


@pytest.fixture(scope="module")
def resumed(stored):
    """The study's folder, and how many tasks it worked on."""
    out = stored / "interrupted-study"

    def tasks():
        return {(file.name, file.stat().st_mtime_ns) for file in out.glob("in-progress/tasks/[!.]*")}

    before, seen = tasks(), set()
    with pytest.MonkeyPatch.context() as patch, on_progress(lambda: seen.update(tasks())):
        patch.chdir(stored)
        findings = study_in_process(*reading.STUDY, *AS_THEN, "out=interrupted-study")
    assert findings.model_dump(mode="json") == json.loads((out / "results.json").read_text())
    return out, len(seen - before)


def test_it_ends_with_the_scores_of_the_undisturbed_study(stored, resumed):
    then, now = (json.loads((each / "results.json").read_text()) for each in (stored / "study", resumed[0]))
    assert_same({key: then[key] for key in ("study", "patients", "synthetic", "failed", "scores")}, now)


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
