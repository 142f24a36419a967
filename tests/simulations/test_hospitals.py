"""Simulations and studies whose sites and subgroups come from a table of attributes."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

from glucofed import GlucofedError, load_model, read_cohort
from glucofed.models.spec import model_arrays
from glucofed.models.trained_on import TrainedOn
from glucofed.records.digest import cohort_digest
from glucofed.records.plain_table import write_plain_table
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.simulation import run_simulation
from glucofed_simulations.sites import call_clients
from glucofed_simulations.studies.core.tasks import Federate
from glucofed_simulations.sweeping import run_sweep
from glucofed_simulations.synthetic import generate_cohort
from tests.simulations.studies.test_comparing_studies import altered_from
from tests.support.runs import (
    NO_EXTRAS,
    QUICK,
    SMALL_MLP,
    engine_of,
    in_this_process,
    simulate_in_process,
    study_in_process,
)

pytestmark = pytest.mark.usefixtures("undrawn_charts")
ODD_NAME = "../St. Mary's / 上海"
ARX = ("model=arx", "start=random", *NO_EXTRAS)


def files(folder, timelines, sites):
    write_plain_table(timelines, folder / "cohort.csv")
    pd.DataFrame({"patient": [own.patient for own in timelines], "site": sites}).to_csv(folder / "who.csv", index=False)
    return f"data={folder / 'cohort.csv'}", f"attributes={folder / 'who.csv'}", f"out={folder / 'run'}"


def digest_of(folder):
    return cohort_digest(read_cohort(folder / "cohort.csv").timelines.values())


def not_started(*_):
    raise AssertionError("Work began.")


@pytest.mark.slow
def test_groups_are_the_figures_of_their_own_patients(tmp_path):
    timelines = generate_cohort(30, 4, seed=0)
    write_plain_table(timelines, tmp_path / "cohort.csv")
    sites = ["North", "north "] * 5 + [ODD_NAME] * 10 + ["West"] * 10
    table = pd.DataFrame({"patient": [own.patient for own in timelines], "site": sites, "sex": ["female", "male"] * 15})
    settings = [f"data={tmp_path / 'cohort.csv'}", f"out={tmp_path / 'run'}", "sites=site", "hold_out=[west]", *ARX]
    metrics = run_simulation(SimulationConfig.compose(settings, attributes=table), engine_of(call_clients))

    rows = pd.read_parquet(tmp_path / "run" / "predictions.parquet").query(
        "horizon_min == 60 and variant == 'personal'"
    )
    rmse = ((rows.forecast - rows.actual) ** 2).groupby(rows.patient).mean().to_numpy() ** 0.5
    expected = {
        ("everyone", "everyone", False): rmse[:20],
        ("site", "North", False): rmse[:10],
        ("site", ODD_NAME, False): rmse[10:20],
        ("sex", "male", False): rmse[1:20:2],
        ("held_out", "everyone", True): rmse[20:],
        ("site", "West", True): rmse[20:],
    }
    groups = {(group.by, group.group, group.held_out): group for group in metrics.groups}
    for name, own in expected.items():
        found = groups[name].measures["rmse_mg_dl"]
        assert groups[name].patients == len(own)
        assert (found.mean, found.lower, found.upper) == pytest.approx(
            (own.mean(), *stats.ttest_1samp(own, 0).confidence_interval()), abs=1e-3
        )
    assert metrics.patients == 20 and metrics.score("arx", "personal", 60).rmse == pytest.approx(rmse[:20].mean())
    assert metrics.held_out == ["West"] and metrics.data_sha256 == digest_of(tmp_path)
    assert ("held_out_sex", "male") in {(name.by, name.group) for name in metrics.suppressed}
    assert not [name for name in (*metrics.groups, *metrics.suppressed) if "therapy" in name.by]
    assert pd.read_csv(tmp_path / "run" / "tables" / "synthetic-patient-sites.csv").held_out.sum() == 10


@pytest.mark.slow
def test_a_held_out_site_changes_no_weight(timelines, tmp_path):
    def run(name, last):
        cohort = files(tmp_path / name, [*timelines[:2], last], ["a", "b", "c"])
        metrics = simulate_in_process(*cohort, "sites=site", "hold_out=c", "start=random", *SMALL_MLP, *QUICK)
        return metrics, model_arrays(load_model(tmp_path / name / "run"))

    (metrics, one), (other_metrics, other) = run("one", timelines[2]), run("other", altered_from(timelines[2], 0))
    assert one.keys() == other.keys() and all(np.array_equal(one[name], other[name]) for name in one)
    assert metrics.scores == other_metrics.scores and metrics.data_sha256 != other_metrics.data_sha256
    assert [*map(TrainedOn.read(tmp_path / "one" / "run").includes, timelines[:3])] == [True, True, False]
    assert (tmp_path / "one" / "run" / "patients" / timelines[2].patient).is_dir()
    assert not any(group.held_out for group in metrics.groups) and metrics.suppressed[-1].by == "held_out"


@pytest.mark.parametrize("privacy", ["secure", "dp"])
def test_a_held_out_site_is_no_part_of_the_masked_or_exact_scores(timelines, tmp_path, privacy):
    cohort = files(tmp_path, timelines[:3], ["a", "b", "c"])
    metrics = simulate_in_process(*cohort, "sites=site", "hold_out=c", f"privacy={privacy}", *ARX)
    assert metrics.patients == metrics.groups[0].patients == metrics.score("arx", "personal", 60).patients == 2
    assert any("no noise" in note for note in metrics.group_notes) == (privacy == "dp")


def test_a_held_out_patient_whom_the_start_has_seen_is_pointed_out(timelines, tmp_path):
    data, _, out = files(tmp_path, timelines[:2], ["a", "b"])
    simulate_in_process(data, out, *ARX)
    again = (f"out={tmp_path / 'again'}", f"start={tmp_path / 'run'}", "sites=2", "hold_out=site-2", "privacy=none")
    metrics = simulate_in_process(data, *ARX, *again)
    assert metrics.seen_by_start.patients == 1 and "1 of the held-out patients" in metrics.group_notes[-1]


def test_a_patient_without_a_row_is_named_and_the_run_is_repeated_from_elsewhere(
    timelines, tmp_path, monkeypatch, caplog
):
    monkeypatch.chdir(tmp_path)
    files(tmp_path, timelines[:1], ["a"])
    write_plain_table(timelines[:2], tmp_path / "cohort.csv")
    simulate_in_process("data=cohort.csv", "attributes=who.csv", "out=run", *ARX)
    assert f"no row for {timelines[1].patient}." in caplog.text
    recorded = yaml.safe_load((tmp_path / "run" / "config.yaml").read_text())
    assert (recorded["data"], recorded["attributes"]) == (str(tmp_path / "cohort.csv"), str(tmp_path / "who.csv"))
    monkeypatch.chdir(tmp_path / "run")
    write_plain_table(timelines[:1], tmp_path / "cohort.csv")
    assert simulate_in_process("config=config.yaml", "out=../again").patients == 1
    assert "The data is not the same" in caplog.text


@pytest.mark.parametrize(
    ("sites", "settings", "message"),
    [
        (["a", ""], "sites=site", "none for synthetic-02"),
        (["", ""], "sites=site", "needs attributes=FILE"),
        (["a", "b" * 81], "sites=site", "at most 80 characters"),
        (["a", "b"], "sites=ward", "number of hospitals, or `site`"),
        (["a", "b"], "hold_out=[a]", "Give sites=site"),
        (["a", "b"], "sites=site hold_out=[elsewhere]", "elsewhere"),
        (["a", "b"], "sites=site hold_out=[a,b]", "site"),
        (["a", "b"], "by=[sex]", "No patient has a value of sex"),
        (["a", "b"], "by=[sitte]", "Did you mean 'site'"),
    ],
)
def test_wrong_settings_are_refused_before_any_work(timelines, tmp_path, sites, settings, message):
    config = [*files(tmp_path, timelines[:2], sites), *ARX, *settings.split()]
    with pytest.raises(GlucofedError, match=message):
        run_simulation(SimulationConfig.compose(config), not_started)


def test_a_sweep_checks_the_held_out_site_of_each_run_first(timelines, tmp_path):
    with pytest.raises(GlucofedError, match="elsewhere"):
        run_sweep([*files(tmp_path, timelines[:2], ["a", "b"]), "sites=site", "hold_out=a,elsewhere"], not_started)


@pytest.mark.parametrize(
    ("name", "setting", "message"),
    [
        ("loso", "hold_out=[a]", "takes no hold_out"),
        ("compare", "by=[site]", "does not report by group"),
        ("loso", "study.leave_out=site", "needs hospitals"),
        ("loso", "sites=site", "takes two"),
    ],
)
def test_a_study_refuses_what_it_cannot_honour(timelines, tmp_path, name, setting, message):
    with pytest.raises(GlucofedError, match=message):
        study_in_process(name, *files(tmp_path, timelines[:2], ["a", "A"]), setting, workers=not_started)


@pytest.mark.slow
def test_a_site_that_is_left_out_is_scored_as_a_simulation_holds_it_out(timelines, tmp_path):
    cohort = (*files(tmp_path, timelines[:4], ["a", ODD_NAME, ODD_NAME, "a"]), "sites=site", "model=arx")
    findings = study_in_process("loso", *cohort)
    simulate_in_process(*cohort, *ARX, f"out={tmp_path / 'apart'}", "hold_out=[a]", "global_head=false")
    rows = pd.read_parquet(tmp_path / "apart" / "predictions.parquet").query(
        "horizon_min == 60 and variant == 'global'"
    )
    rmse = ((rows.forecast - rows.actual) ** 2).groupby(rows.patient).mean().to_numpy() ** 0.5
    by_site = {site.group: site.measures["untouched_rmse_mg_dl"] for site in findings.by_site}
    assert by_site.keys() == {"a", ODD_NAME} and by_site["a"].mean == pytest.approx(rmse[[0, 3]].mean(), abs=0.02)
    stored = json.loads((tmp_path / "run" / "results.json").read_text())
    assert stored["version"] and stored["data_sha256"] == digest_of(tmp_path)
    assert stored["groups"][0]["patients"] == 4 and len(findings.charts()) == 3


@pytest.mark.slow
def test_a_fold_federates_the_other_sites_and_is_done_again_if_a_patient_moves(timelines, tmp_path):
    def folds(sites):
        done = set()

        def workers(orders):
            for name, order in orders:
                is_fold = isinstance(order[1], Federate)
                if done and not is_fold:
                    raise KeyboardInterrupt
                ((_, result),) = in_this_process([(name, order)])
                done.update([order[1].patients] if is_fold else [])
                yield name, result

        with pytest.raises(KeyboardInterrupt):
            cohort = (*files(tmp_path, timelines[:3], sites), "sites=site")
            study_in_process("loso", *cohort, *SMALL_MLP, "rounds=1", "local_steps=2", workers=workers)
        return done

    first, second, third = (own.patient for own in timelines[:3])
    assert folds(["a", "b", "b"]) == {(second, third), (first,)}
    assert folds(["a", "b", "c"]) == {(second, third), (first, third), (first, second)}
