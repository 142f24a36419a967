"""The model in the package, as someone uses it who has only just installed glucofed."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import glucofed
from glucofed.features.windows import all_windows
from glucofed.models.accuracy import scored_rmse
from glucofed.models.starters import fitting_weights
from glucofed.models.storage import STARTER
from glucofed.models.trained_on import starter_trained_on
from glucofed.records.channels import Channel
from tests.support.commands import glucofed_cli
from tests.support.models import untrained
from tests.support.paths import COHORTS, needs_public_data
from tests.support.records import readings, table


def export(path, title, values):
    times = pd.date_range("2024-03-20", periods=len(values), freq="5min")
    return table(path, f"time,{title}", *(f"{time},{value:.1f}" for time, value in zip(times, values, strict=True)))


def test_it_is_small_real_and_credited():
    model = glucofed.load_model()
    assert (model.name, model.variant, model.synthetic) == ("mlp", "global", False)
    assert sum(file.stat().st_size for file in (STARTER / "model").iterdir()) < 1e6
    assert sum(file.stat().st_size for file in STARTER.rglob("*")) < 3e6
    card = (STARTER / "MODEL_CARD.md").read_text()
    assert "Alsuhaymi" in card and "Khamesian" in card
    assert all(file.name in card for file in STARTER.rglob("weights-*"))
    assert fitting_weights(untrained("ensemble")).keys() == {"mlp", "lstm", "seq2seq", "arx"}


@pytest.mark.parametrize(
    ("title", "scale", "row", "limits"),
    [
        ("Glucose (mg/dL)", 1, r" 30 min +\d+ +\d+ to \d+\n", "Under 70 +Over 180"),
        ("Glucose (mmol/L)", 18.016, r" 30 min +\d\.\d +\d\.\d to \d+\.\d\n", r"Under 3\.9 +Over 10\.0"),
    ],
)
def test_a_forecast_comes_in_the_units_of_the_file(tmp_path, title, scale, row, limits):
    file = export(tmp_path / "mine.csv", title, np.linspace(190, 85, 30) / scale)
    shown = glucofed_cli("forecast", file).stdout
    assert re.search(row, shown) and re.search(limits, shown) and "starter model" in shown
    result = json.loads(glucofed_cli("forecast", file, "--json").stdout)
    assert 50 < result["forecast"][5]["glucose_mg_dl"] < 100
    assert [risk["within_min"] for risk in result["risk"]] == [30, 60]
    assert result["risk"][0]["under_70"] > 0.3 > 0.05 > result["risk"][0]["over_180"]


def test_with_too_little_history_it_says_so(tmp_path):
    result = glucofed_cli("forecast", export(tmp_path / "mine.csv", "Glucose (mg/dL)", np.full(12, 110)))
    assert (result.returncode, result.stdout) == (2, "") and "Too little recent history" in result.stderr


def test_backtest_and_personalize_need_no_model(cohort_folder, tmp_path):
    file = cohort_folder / "synthetic-01.csv"
    shown = glucofed_cli("backtest", file, "--out", tmp_path / "b.parquet").stdout
    assert all(text in shown for text in ("Global mlp", "under 70", "90% interval", "Linear trend", "Synthetic"))
    assert glucofed_cli("personalize", file, "--out", tmp_path / "mine").returncode == 0
    assert glucofed.load_model(tmp_path / "mine").variant == "personal"


def test_a_forecast_from_a_long_record_is_that_of_its_backtest():
    minutes = 15 * np.arange(96 * 200)
    timeline = readings(minutes, 150 + 50 * np.sin(minutes / 229) + np.random.default_rng(0).normal(0, 9, len(minutes)))
    scored = glucofed.backtest(glucofed.load_model(), timeline, test_only=True).query("horizon_min == 60").iloc[-1]
    point = glucofed.forecast(glucofed.load_model(), timeline, at=scored.origin).path.set_index("horizon_min").loc[60]
    np.testing.assert_allclose(point, scored[["forecast", "lower", "upper"]].astype(float), atol=0.05)


@pytest.mark.parametrize("level", [40, 110, 400])
def test_a_flat_line_gives_a_sane_forecast(level):
    result = glucofed.forecast(glucofed.load_model(), readings(5 * np.arange(2000), np.full(2000, level)))
    assert np.isfinite(result.path).all(axis=None) and np.isfinite(result.risk).all(axis=None)
    assert abs(result.path.glucose_mg_dl[5] - level) < 0.15 * level + 15


@needs_public_data
@pytest.mark.parametrize(("cohort", "is_seen"), [("d1namo", False), ("hupa-ucm", True)])
@pytest.mark.slow
def test_it_beats_persistence_even_without_logs_and_on_a_cohort_that_it_never_saw(cohort, is_seen):
    errors, timelines = [], glucofed.read_cohort(COHORTS / cohort).timelines.values()
    assert any(map(starter_trained_on().includes, timelines)) == is_seen
    for timeline in timelines:
        windows = all_windows(replace(timeline, channels={Channel.GLUCOSE: timeline.glucose}))
        errors.append([scored_rmse(model, windows) for model in (glucofed.load_model(), untrained("persistence"))])
    starter, persistence = np.mean(errors, axis=0)
    assert (starter < 0.97 * persistence).all()
