"""What a run's report says about joining, against the same model alone and against staying out."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from glucofed import backtest, load_model, personalize
from glucofed.cli.summaries import print_run
from glucofed.evaluation.gain import Gain
from glucofed.evaluation.noised import noised_scores, usual_rmse
from glucofed.metrics import Choice, Metrics
from glucofed.models.provenance import Privacy
from glucofed.models.storage import STARTER
from glucofed.models.trained_on import TrainedOn
from glucofed.reports.training import training_summary
from glucofed.reports.verdict import answers, brief_gain, verdict, verdict_note
from tests.support.reports import report_of
from tests.support.runs import SMALL_MLP

KEYS = ("model", "variant", "horizon_min", "patient")


@pytest.fixture(scope="module")
def metrics(default_run_folder):
    return Metrics.read(default_run_folder)


@pytest.fixture(scope="module")
def table(default_run_folder):
    return pd.read_parquet(default_run_folder / "predictions.parquet")


@pytest.fixture(scope="module")
def page(default_run_folder):
    return (default_run_folder / "report.html").read_text()


def at_60(figures):
    return next(each for each in figures if each.horizon_min == 60)


def test_staying_out_is_the_starter_as_a_patient_personalises_it_alone(table, timelines):
    timeline = timelines[2]
    scored = table[(table.patient == timeline.patient) & (table.model == "starter") & (table.variant == "local")]
    alone = backtest(personalize(load_model(), timeline), timeline, test_only=True)
    np.testing.assert_allclose(scored.forecast, alone.forecast, atol=0.01)


def test_the_gain_and_its_interval_are_those_of_the_predictions(metrics, table):
    squares = table.assign(square=(table.forecast - table.actual) ** 2)
    rmse = np.sqrt(squares.groupby(["model", "variant", "horizon_min", "patient"]).square.mean())
    assert len(metrics.gain_over_staying_out) == 4
    for gain in metrics.gain_over_staying_out:
        each = rmse["starter", "local", gain.horizon_min] - rmse["mlp", "personal", gain.horizon_min]
        expected = (each.mean(), *stats.ttest_1samp(each, 0).confidence_interval(), (each > 0).sum())
        assert (gain.gain_mg_dl, gain.lower, gain.upper, gain.patients_gaining) == pytest.approx(expected, abs=1e-3)


def test_the_headline_is_the_gain_over_staying_out_and_own_arx_stays_in_the_table(metrics, page):
    gain, headline = at_60(metrics.gain_over_staying_out), re.search("<h1>(.*?)</h1>", page, re.DOTALL)[1]
    assert headline.startswith("On synthetic data, joining ") and "staying out at 60 minutes" in headline
    assert f"95% interval of the gain: {gain.lower:.2f} to {gain.upper:.2f}" in headline and "ARX" not in headline
    assert all(f">{name}</th>" in page for name in ("Persistence", "Own ARX", "Staying out", "Personal mlp"))
    assert "What the personal model gained over staying out" in page and "started from the starter model" in page
    assert "<strong>Note.</strong>" not in page


@pytest.mark.parametrize(
    ("rmse", "interval", "words"),
    [
        (
            24,
            (0.5, 1.5),
            "gained 1.00 mg/dL (4.0%) over staying out at 60 minutes (95% interval of the gain: 0.50 to 1.50).",
        ),
        (24, (-0.5, 2.5), "-0.50 to 2.50, so it may be chance)."),
        (24, (None, None), "gained 1.00 mg/dL (4.0%) over staying out at 60 minutes. The"),
        (
            27,
            (-3, -1),
            "lost 2.00 mg/dL (8.0%) against staying out at 60 minutes (95% interval of the gain: -3.00 to -1.00).",
        ),
        (25, (0, 0), "gained nothing over staying out at 60 minutes. The"),
    ],
)
def test_the_verdict_tells_a_gain_from_a_loss_and_from_chance(metrics, rmse, interval, words):
    scores = [each.model_copy(update={"rmse": rmse if each.variant == "personal" else 25}) for each in metrics.scores]
    changes = {"lower": interval[0], "upper": interval[1], "patients_gaining": 3}
    gains = [at_60(metrics.gain_over_staying_out).model_copy(update=changes)]
    said = verdict(metrics.model_copy(update={"scores": scores, "gain_over_staying_out": gains}))
    assert words in said and f"RMSE of {rmse}.00 mg/dL against 25.00, and did better for 3 of 4 patients." in said


@pytest.mark.parametrize(
    ("chosen", "share", "head", "words"),
    [
        (0, 1, False, "the starting weights, and kept nothing of its 6 rounds of training."),
        (0, 1, True, "a head fitted to all patients' sums, and kept nothing of its 6 rounds of training."),
        (4, 1, False, "the training up to round 4 of 6."),
        (4, 0.5, True, "a head fitted to all patients' sums, and 50% of the training up to round 4 of 6."),
    ],
)
def test_it_says_what_validation_chose(metrics, chosen, share, head, words):
    choice = Choice(rounds_trained=6, chosen_round=chosen, share=share, has_global_head=head)
    said = training_summary(metrics.model_copy(update={"choices": {"mlp": choice}}))
    assert said.endswith(f"For mlp, validation chose {words}")


def test_for_the_default_model_the_two_gains_are_computed_and_said_once(metrics, table, page):
    assert metrics.alone == "staying_out" and metrics.gain_over_alone == metrics.gain_over_staying_out
    assert "alone" not in set(table.model) and page.count("What the personal model gained over") == 1
    assert not answers(metrics) and "this answers both questions" in page


@pytest.mark.parametrize("privacy", ["none", "secure"])
@pytest.mark.slow
def test_another_model_gets_an_answer_to_each_question(simulate, timelines, capsys, privacy):
    metrics, out = simulate("model=arx", "evaluate.staying_out=true", f"privacy={privacy}", "sites=2")
    table = pd.read_parquet(out / "predictions.parquet")
    rmse = np.sqrt(((table.forecast - table.actual) ** 2).groupby([table[key] for key in KEYS]).mean())
    gained, gain = rmse["alone", "local", 60] - rmse["arx", "personal", 60], at_60(metrics.gain_over_alone)
    expected = (gained.mean(), *stats.ttest_1samp(gained, 0).confidence_interval(), (gained > 0).sum())
    assert (gain.gain_mg_dl, gain.lower, gain.upper, gain.patients_gaining) == pytest.approx(expected, abs=1e-3)
    adapted = backtest(personalize(load_model(STARTER / "arx"), timelines[0]), timelines[0], test_only=True)
    scored = table[(table.patient == timelines[0].patient) & (table.model == "alone")]
    np.testing.assert_allclose(scored.forecast, adapted.forecast, atol=0.01)

    first, second = answers(metrics)
    assert f"arx alone at 60 minutes (95% interval of the gain: {gain.lower:.2f} to" in first.words
    assert "staying out at 60 minutes" in second.words and "joining" not in second.words
    print_run(out)
    assert capsys.readouterr().out.startswith("\n".join([*first, "", *second]))
    page = (out / "report.html").read_text()
    assert first.question in page and second.question in page and "gained over arx alone</caption>" in page


@pytest.mark.parametrize(
    ("overrides", "alone", "words"),
    [
        (["model=persistence"], None, "Nothing: persistence does not federate"),
        (["model=arx", "evaluate.alone=false"], None, "That was not measured."),
        ([*SMALL_MLP, "alone_steps=2001"], "over_limit", "more batches than a site allows"),
        (["model=arx", "privacy=dp", "sites=2"], "hidden", "That is not known. Under differential privacy"),
    ],
)
@pytest.mark.usefixtures("seeded_noise")
@pytest.mark.slow
def test_it_says_why_the_model_was_not_scored_alone(simulate, overrides, alone, words):
    metrics, out = simulate(*overrides, "evaluate.staying_out=true")
    assert metrics.alone == alone and not metrics.gain_over_alone and ("alone", "local") not in metrics.scored
    assert metrics.gain_over_staying_out and words in (out / "report.html").read_text()


@pytest.mark.parametrize("own_arx_rmse", [20, 30])
def test_it_says_when_another_model_alone_beat_staying_out(metrics, own_arx_rmse):
    rmse = {"arx": own_arx_rmse, "persistence": 40}
    scores = [score.model_copy(update={"rmse": rmse.get(score.model, 25)}) for score in metrics.scores]
    said = verdict_note(metrics.model_copy(update={"scores": scores}))
    assert ("own ARX did better than staying out, with 20.00 mg/dL" in said) == (own_arx_rmse == 20)


@pytest.mark.usefixtures("undrawn_charts")
def test_rows_and_sections_without_data_are_left_out(metrics, page, tmp_path):
    scores = [score.model_copy(update={"low_points": 0}) for score in metrics.scores]
    subgroups = [score for score in metrics.subgroups if score.subgroup == "in_range"]
    sparse = metrics.model_copy(update={"scores": scores, "subgroups": subgroups, "learning_curves": {}})
    shorter = report_of(sparse, tmp_path)
    for words in (">After a meal</th>", "Where the reading was under 70", "Learning curve"):
        assert words in page and words not in shorter
    assert ">70 to 180 mg/dL</th>" in shorter


def test_the_table_of_responses_holds_every_measured_figure(metrics, page):
    section = page.partition("<h2>Response to insulin and carbs</h2>")[2].partition("</table>")[0]
    rows = re.findall(r'<th scope="row">(.*?)</th>\s*<td class="text">(.*?)</td>', section)
    assert rows == [
        (f"{variant} mlp", added) for variant in ("Global", "Personal") for added in ("5 U of insulin", "40 g of carbs")
    ]
    cells = re.findall(r">([-+][\d.]+) \((\d+)%\)</td>", section)
    expected = [(each.mean_change_mg_dl, 0) for each in metrics.dose_response]
    np.testing.assert_allclose(np.array(cells, float), expected, atol=0.051)
    assert all(each.mean_change_mg_dl <= 0 for each in metrics.dose_response if each.added == "bolus_u")


def test_the_response_is_measured_for_any_model(simulate):
    metrics, out = simulate("model=arx", "evaluate.dose_response=true")
    assert len(metrics.dose_response) == 16
    assert all(
        row.mean_change_mg_dl > 0 for row in metrics.dose_response if row.added == "carbs_g" and row.horizon_min == 60
    )
    assert "Response to insulin and carbs" in (out / "report.html").read_text()


def test_without_those_parts_the_report_compares_with_own_arx(run_folder):
    metrics, page = Metrics.read(run_folder), (run_folder / "report.html").read_text()
    assert not metrics.gain_over_staying_out and not metrics.dose_response
    assert "each patient's own ARX at 60 minutes" in verdict(metrics)
    assert "Staying out" not in page and "Response to insulin" not in page


def test_it_says_when_staying_out_has_already_learnt_from_the_patients(simulate, timelines, monkeypatch):
    monkeypatch.setattr("glucofed_client.training.scoring.starter_trained_on", lambda: TrainedOn().plus(timelines[:3]))
    metrics, out = simulate("model=arx", "evaluate.staying_out=true")
    assert metrics.seen_by_starter == 3 and "which was trained on 3 of the run" in (out / "report.html").read_text()


@pytest.mark.usefixtures("seeded_noise")
@pytest.mark.slow
def test_with_noise_a_simulation_still_gives_the_exact_gain(simulate, metrics):
    private, out = simulate("privacy=dp", "sites=2", "evaluate.staying_out=true", "evaluate.dose_response=true")
    alone, personal = (private.score(*each, 60).rmse for each in (("starter", "local"), ("mlp", "personal")))
    assert alone == pytest.approx(metrics.score("starter", "local", 60).rmse, abs=0.01)
    assert at_60(private.gain_over_staying_out).gain_mg_dl == pytest.approx(alone - personal)
    assert ("starter", "local") in {(each.model, each.variant) for each in private.scores}
    assert "Response to insulin and carbs" in (out / "report.html").read_text()


@pytest.mark.parametrize(
    ("gain_mg_dl", "lower", "upper", "words", "brief"),
    [
        (0.5, 0.1, 0.9, "gained about 0.50 mg/dL over staying out", "+0.50 (0.10 to 0.90)"),
        (0.5, -0.1, None, "no clear difference against staying out", "+0.50 (-0.10 or more)"),
        (-3, None, -2, "lost clearly against staying out", "-3.00 (-2.00 or less)"),
        (1, None, None, "the noise drowns the gain", "Hidden by the noise"),
    ],
)
@pytest.mark.usefixtures("undrawn_charts")
def test_a_real_coordinator_reports_the_gain_from_noised_sums(
    metrics, gain_mg_dl, lower, upper, words, brief, tmp_path
):
    gain = Gain(horizon_min=60, gain_mg_dl=gain_mg_dl, lower=lower, upper=upper, patients_gaining=None, clip_mg_dl=3)
    scored = [(score.model, score.variant) for score in metrics.scores if score.horizon_min == 60]
    changes = {
        "scores": noised_scores(usual_rmse(scored), np.full((5, 4), 4.0), scored),
        "subgroups": [],
        "alerts": None,
    }
    changes |= {"gain_over_staying_out": [gain], "privacy": Privacy(mode="dp", epsilon=8, delta=1e-5)}
    noised = metrics.model_copy(update=changes)
    page = report_of(noised, tmp_path)
    assert words in page and "RMSE of 32.0 mg/dL, give or take 8.0" in page and "counts up to 3.0 mg/dL" in page
    assert brief_gain(noised) == brief and "None" not in page
