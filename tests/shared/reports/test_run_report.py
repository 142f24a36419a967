"""What a run's report says about joining, against staying out."""

import re
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from glucofed import backtest, load_model, personalize
from glucofed.evaluation.gain import Gain
from glucofed.evaluation.metrics import Choice, Metrics
from glucofed.evaluation.noised import noised_scores, usual_rmse
from glucofed.models.provenance import Privacy
from glucofed.models.trained_on import TrainedOn
from glucofed.reports.page import render_report
from glucofed.reports.training import training_summary
from glucofed.reports.verdict import brief_gain, verdict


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
        (0, 1, False, "the starting weights."),
        (4, 1, False, "round 4."),
        (4, 0.25, True, "weights 25% of the way to those of round 4, with a new global head."),
    ],
)
def test_it_says_what_validation_chose(metrics, chosen, share, head, words):
    choice = Choice(rounds_trained=6, chosen_round=chosen, share=share, has_global_head=head)
    said = training_summary(metrics.model_copy(update={"choices": {"mlp": choice}}))
    assert said.endswith(f"After 6 rounds of mlp, validation chose {words}")


def test_the_table_of_responses_holds_every_measured_figure(metrics, page):
    section = page.partition("<h2>Response to insulin and carbs</h2>")[2].partition("</table>")[0]
    rows = re.findall(r'<th scope="row">(.*?)</th>\s*<td class="text">(.*?)</td>', section)
    assert rows == [
        (f"{variant} mlp", added) for variant in ("Global", "Personal") for added in ("5 U of insulin", "40 g of carbs")
    ]
    cells = re.findall(r"<td>([-+][\d.]+) \((\d+)%\)</td>", section)
    expected = [(each.mean_change_mg_dl, 0) for each in metrics.dose_response]
    np.testing.assert_allclose(np.array(cells, float), expected, atol=0.051)
    assert all(each.mean_change_mg_dl <= 0 for each in metrics.dose_response if each.added == "bolus_u")


def test_the_response_is_measured_for_any_model(simulate):
    metrics, out = simulate("model=arx", "evaluate.dose_response=true")
    assert len(metrics.dose_response) == 16 and all(each.mean_change_mg_dl for each in metrics.dose_response)
    assert "Response to insulin and carbs" in (out / "report.html").read_text()


def test_without_those_parts_the_report_compares_with_own_arx(run_folder):
    metrics, page = Metrics.read(run_folder), (run_folder / "report.html").read_text()
    assert not metrics.gain_over_staying_out and not metrics.dose_response
    assert "each patient's own ARX at 60 minutes" in verdict(metrics)
    assert "Staying out" not in page and "Response to insulin" not in page


def test_it_says_when_staying_out_has_already_learnt_from_the_patients(simulate, timelines, monkeypatch):
    monkeypatch.setattr("glucofed_client.training.steps.starter_trained_on", lambda: TrainedOn().plus(timelines[:3]))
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
def test_a_real_coordinator_reports_the_gain_from_noised_sums(metrics, gain_mg_dl, lower, upper, words, brief):
    gain = Gain(horizon_min=60, gain_mg_dl=gain_mg_dl, lower=lower, upper=upper, patients_gaining=None, clip_mg_dl=3)
    scored = [(score.model, score.variant) for score in metrics.scores if score.horizon_min == 60]
    changes = {
        "scores": noised_scores(usual_rmse(scored), np.full((5, 4), 4.0), scored),
        "subgroups": [],
        "alerts": None,
    }
    changes |= {"gain_over_staying_out": [gain], "privacy": Privacy(mode="dp", epsilon=8, delta=1e-5)}
    noised = metrics.model_copy(update=changes)
    page = render_report(noised, "", [], "run", datetime(2024, 3, 20, 12))
    assert words in page and "RMSE of 32.0 mg/dL, give or take 8.0" in page and "counts up to 3.0 mg/dL" in page
    assert brief_gain(noised) == brief and "None" not in page
