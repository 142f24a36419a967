"""What the comparing studies promise: no leak, no work done twice, and no failure that stops the rest."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from glucofed import write_plain_table
from glucofed.features.split import TrainingData, split_in_time
from glucofed.features.windows import all_windows
from glucofed.models.accuracy import scored_rmse
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series
from glucofed.utils.arrays import from_safetensors
from glucofed_simulations.studies.core.tasks import Federate, Learn
from glucofed_simulations.studies.core.views import PooledWindows, QuietWindows, View
from tests.support.models import untrained
from tests.support.paths import COHORTS, needs_public_data
from tests.support.records import readings, with_channel
from tests.support.runs import NO_EXTRAS, QUICK, in_this_process, simulate_in_process, study_in_process

BRIEF = ("rounds=1", "local_steps=2", "tune_steps=2", "alone_steps=9", "max_windows=100")


class Watched:
    """Workers that note each task with its result, and can be interrupted."""

    def __init__(self, stop_after=None):
        self.tasks, self.results, self._stop_after = [], [], stop_after

    def __call__(self, orders):
        for name, order in orders:
            if len(self.tasks) == self._stop_after:
                raise KeyboardInterrupt
            ((_, result),) = in_this_process([(name, order)])
            self.tasks.append(order[1])
            self.results.append(result)
            yield name, result


def rmse(findings, model, variant, condition="", horizon_min=60):
    key = (model, variant, condition, horizon_min)
    return next(
        s["rmse"] for s in findings.scores if (s["model"], s["variant"], s["condition"], s["horizon_min"]) == key
    )


def altered_from(timeline, time_s):
    glucose = timeline.glucose
    return with_channel(
        timeline,
        Channel.GLUCOSE,
        Series(glucose.time_s, np.where(glucose.time_s >= time_s, glucose.value / 2 + 40, glucose.value)),
    )


def test_a_study_gives_the_scores_of_a_simulation(cohort_folder, run_folder, tmp_path):
    settings = (f"data={cohort_folder}", f"out={tmp_path}", "preset=standard", "study.validation_windows=null", *QUICK)
    watched, fewer = Watched(), ("~models.ensemble.members.mlp", "~models.ensemble.members.seq2seq", "start=auto")
    findings = study_in_process("compare", *settings, "study.models=[lstm,ensemble]", *fewer, workers=watched)
    for score in json.loads((run_folder / "metrics.json").read_text())["scores"]:
        if score["model"] in ("lstm", "ensemble"):
            ours = rmse(findings, score["model"], score["variant"], horizon_min=score["horizon_min"])
            assert ours == pytest.approx(score["rmse"], abs=0.01)
    assert sorted(task.run_config.model.name for task in watched.tasks if isinstance(task, Federate)) == ["arx", "lstm"]
    table = pd.read_csv(tmp_path / "tables" / "synthetic-patients.csv").query("model == 'lstm' and horizon_min == 60")
    assert table.groupby("variant").rmse.mean()["personal"] == pytest.approx(
        rmse(findings, "lstm", "personal"), abs=1e-3
    )
    assert "Synthetic data" in (tmp_path / "report.html").read_text()


@pytest.mark.usefixtures("undrawn_charts")
def test_an_interrupted_study_goes_on_without_redoing_a_task(cohort_folder, tmp_path):
    def run(out, workers, *more):
        return study_in_process(
            "compare",
            f"data={cohort_folder}",
            f"out={tmp_path / out}",
            "study.models=[gulesir]",
            *BRIEF,
            *more,
            workers=workers,
        )

    whole, first, second = Watched(), Watched(stop_after=6), Watched()
    expected = run("whole", whole)
    for out in ("resumed", "changed"):
        with pytest.raises(KeyboardInterrupt):
            run(out, Watched(stop_after=6) if out == "changed" else first)
    assert run("resumed", second).scores == expected.scores
    assert first.tasks + second.tasks == whole.tasks
    assert {path.name for path in (tmp_path / "resumed").iterdir()} == {
        "config.yaml",
        "results.json",
        "report.html",
        "tables",
        "figures",
    }
    assert rmse(run("changed", Watched(), "local_steps=3"), "gulesir", "global") != rmse(expected, "gulesir", "global")


@pytest.mark.usefixtures("undrawn_charts")
def test_a_failed_task_is_named_while_the_rest_go_on_and_is_the_only_one_redone(cohort_folder, tmp_path):
    def losing_one(orders):
        for name, order in orders:
            is_lost = isinstance(order[1], Learn) and (order[1].model.name, order[1].patient) == ("sun", "synthetic-02")
            yield from [(name, "<lost>")] if is_lost else in_this_process([(name, order)])

    settings = (f"data={cohort_folder}", f"out={tmp_path}", "study.models=[sun,mms,gulesir]", *BRIEF)
    findings = study_in_process("compare", *settings, workers=losing_one)
    assert findings.failed == {"fitting sun, seed 0, patient synthetic-02": "<lost>"}
    assert {score["model"] for score in findings.scores} == {"persistence", "arx", "gulesir"}
    assert "&lt;lost&gt;" in (tmp_path / "report.html").read_text()
    again = study_in_process("compare", *settings, "overwrite=true", workers=(watched := Watched()))
    assert not again.failed and [task.model.name for task in watched.tasks] == ["sun", *["mms"] * 4]


@pytest.mark.usefixtures("undrawn_charts")
def test_a_model_that_diverges_fails_alone(cohort_folder, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "glucofed.models.published.tena.networks.GulesirNetwork.knots", lambda self, x: self.layers(x.mT) / 0
    )
    findings = study_in_process(
        "compare", f"data={cohort_folder}", f"out={tmp_path}", "study.models=[gulesir,arx]", *BRIEF
    )
    assert (
        list(findings.failed) == ["federating gulesir, seed 0"]
        and "NaN" in findings.failed["federating gulesir, seed 0"]
    )
    assert rmse(findings, "arx", "global") < rmse(findings, "persistence", "local")


@pytest.mark.usefixtures("undrawn_charts")
def test_nothing_of_the_held_out_patient_reaches_their_fold(timelines, tmp_path):
    def folds(name, first):
        write_plain_table([first, *timelines[1:3]], tmp_path / f"{name}.csv")
        settings = (
            f"data={tmp_path / name}.csv",
            f"out={tmp_path / name}",
            "model=ensemble",
            "~model.members.seq2seq",
            *BRIEF,
        )
        study_in_process("loso", *settings, workers=(watched := Watched()))
        done = zip(watched.tasks, watched.results, strict=True)
        return {task.patients: from_safetensors(result) for task, result in done if isinstance(task, Federate)}

    one, other = folds("one", timelines[0]), folds("other", altered_from(timelines[0], 0))
    assert len(one) == 3
    for patients, arrays in one.items():
        same = all(np.array_equal(array, other[patients][name]) for name, array in arrays.items())
        assert same == (timelines[0].patient not in patients)


def test_an_arx_fold_by_subtraction_is_the_refit(timelines, cohort_folder, tmp_path):
    findings = study_in_process(
        "loso", f"data={cohort_folder}", f"out={tmp_path}", "model=arx", workers=(watched := Watched())
    )
    splits = [split_in_time(timeline) for timeline in timelines]

    def refitted(held_out):
        others = PooledWindows.of([split.training_data.train for split in splits if split is not held_out])
        return scored_rmse(untrained("arx").fit(TrainingData(others, None), 0), held_out.test)[1]

    assert rmse(findings, "arx", "global") == pytest.approx(np.mean([*map(refitted, splits)]), abs=0.01)
    assert not any(isinstance(task, Federate) for task in watched.tasks)


def test_personalization_runs_from_no_days_to_all(cohort_folder, tmp_path):
    plain = (f"data={cohort_folder}", "model=arx", "model.monotone=false", "model.clips_inputs=false", "start=random")
    findings = study_in_process("personalization", *plain, f"out={tmp_path / 'study'}", "study.days=[1,30]")
    run = simulate_in_process(*plain, f"out={tmp_path / 'run'}", *NO_EXTRAS)

    def at(variant, days):
        return rmse(findings, "arx", variant, days)

    assert at("local", "0 days") == rmse(findings, "persistence", "local") and at("personal", "0 days") == at(
        "global", "0 days"
    )
    assert at("local", "1 day") > at("local", "30 days") == at("local", "all days") == rmse(findings, "arx", "local")
    assert at("pooled", "all days") == pytest.approx(at("global", "all days"), abs=0.01)
    assert at("global", "all days") == pytest.approx(run.score("arx", "global", 60).rmse, abs=0.01)
    assert at("global", "all days") < at("global", "30 days")


def test_days_of_own_data_end_before_the_test_part_and_no_target_crosses_their_cut(timelines):
    whole = split_in_time(timelines[0])
    train, validation = vars(View(days=1).of(whole).training_data).values()
    assert train.origin_s[-1] + 3 * 3600 < validation.origin_s[0]
    assert validation.origin_s[-1] + 3 * 3600 < whole.test.origin_s[0]
    assert (len(train) + len(validation)) * 5 <= 18 * 60


def test_a_quiet_window_has_no_meal_before_its_target():
    timeline = with_channel(readings(range(0, 600, 5)), Channel.CARBS, Series(np.array([60 * 200]), np.array([30.0])))
    windows = QuietWindows(timeline, all_windows(timeline).origin_s)
    lost_min = windows.origin_s[np.isnan(windows.actual_mg_dl[:, 5])] // 60
    assert lost_min[lost_min < 500].tolist() == list(range(170, 200, 5))


def test_tuning_prunes_and_the_test_part_has_no_say(timelines, tmp_path):
    def tuned(name, timeline):
        write_plain_table([timeline], tmp_path / f"{name}.csv")
        space = ("study.space.learning_rate={low:1e-5,high:0.02,log:true}", "study.space.widths.glucose=[1,8]")
        settings = (
            "model=floris_ffnn",
            "model.learning_rate=1e-5",
            "study.federated=false",
            "alone_steps=90",
            "study.trials=12",
        )
        return study_in_process("tune", f"data={tmp_path / name}.csv", f"out={tmp_path / name}", *settings, *space)

    one = tuned("one", timelines[0])
    other = tuned("other", altered_from(timelines[0], split_in_time(timelines[0]).test.origin_s[0]))
    assert one.trials == other.trials and one.scores != other.scores
    assert 0 < sum(trial.budget_share < 1 for trial in one.trials) < 12
    assert rmse(one, "floris_ffnn", "local", "tuned") < 0.8 * rmse(one, "floris_ffnn", "local", "as given")
    assert untrained("floris_ffnn", *one.best).settings.learning_rate > 1e-4


@pytest.mark.parametrize(
    ("name", "settings", "compared"),
    [
        ("saiti", ["study.models=[saiti_arx,saiti_svr,saiti_linear]"], 12),
        ("tena", ["study.models=[mirshekarian,sun,mms]", "study.federated=false"], 3),
        ("biswas", [], 8),
        ("floris", ["study.trials=2", "study.seeds=1"], 4),
    ],
)
def test_a_papers_study_puts_its_figures_beside_ours(timelines, tmp_path, name, settings, compared):
    write_plain_table([replace(timelines[0], patient="=a"), timelines[2]], tmp_path / "two.csv")
    findings = study_in_process(name, f"data={tmp_path / 'two.csv'}", f"out={tmp_path / 'out'}", *BRIEF, *settings)
    table = next(table for table in findings.tables() if table.name == "published")
    assert not findings.failed and findings.claims and "different data" in table.caption.lower()
    assert len(table.rows) >= compared and "Paper" in table.header
    assert "\n'=a," in (tmp_path / "out" / "tables" / "synthetic-patients.csv").read_text()


@needs_public_data
@pytest.mark.usefixtures("undrawn_charts")
def test_floris_reproduces_the_glucose_column_of_table_3_1(tmp_path):
    settings = ("study.models=[floris_ffnn]", "study.trials=0", "study.seeds=1", *BRIEF)
    findings = study_in_process("floris", f"data={COHORTS / 'libre-diary'}", f"out={tmp_path}", *settings)
    table = pd.read_csv(tmp_path / "tables" / "table-3-1.csv")
    assert table.Here.tolist() == table.Paper.tolist() and table.Here[0] == 11_970
    assert "on the same data" in findings.verdict()
