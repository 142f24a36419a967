import json
import re
import subprocess
import sys
from importlib.metadata import version

import pandas as pd
import pyarrow.parquet as pq
import pytest

import glucofed
from tests.support.commands import command, glucofed_cli, glucofed_process
from tests.support.paths import ROOT
from tests.support.records import readings, write


@pytest.fixture
def patient_file(cohort_folder):
    return cohort_folder / "synthetic-01.csv"


@pytest.mark.slow
def test_help_imports_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", *command("--help")[1:]], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "simulate" in result.stdout and "typer" in imported
    assert not imported & {"torch", "ray", "flwr", "numpy", "pandas", "hydra"}


def test_help_shows_its_brackets_plainly():
    assert "  [required]" in glucofed_cli("study", "--help").stdout


def test_the_version_is_that_of_the_installed_package():
    assert glucofed_cli("--version").stdout == f"glucofed {version('glucofed')}\n"


def test_forecast_as_json_and_as_a_table(run_folder, patient_file):
    arguments = (
        "forecast",
        patient_file,
        "--model",
        run_folder / "patients" / "synthetic-01",
        "--at",
        "2025-01-12T12:02",
    )
    result = json.loads(glucofed_cli(*arguments, "--json").stdout)
    assert (result["origin"], result["variant"], result["synthetic"]) == ("2025-01-12T12:00:00", "personal", True)
    assert [point["horizon_min"] for point in result["forecast"]] == list(range(5, 181, 5))
    at_30 = result["forecast"][5]
    table = glucofed_cli(*arguments).stdout
    assert re.search(rf" 30 min +{at_30['glucose_mg_dl']:.0f} +{at_30['lower']:.0f} to {at_30['upper']:.0f}\n", table)
    assert "never dosing advice" in table and "Synthetic data" in table


@pytest.mark.parametrize(
    ("at", "cause"),
    [
        (None, "has 10. The latest that has enough is --at 1970-01-01T03:15:00"),
        ("1970-01-01T05:00", "No reading in the 30 minutes before"),
        ("1969-01-01T00:00", "No reading at or before"),
        ("noon", "Cannot read the time"),
    ],
)
def test_forecast_refuses_to_guess(run_folder, at, cause):
    timeline = readings([*range(0, 200, 5), 600, 605, 610])
    with pytest.raises(glucofed.GlucofedError, match=cause):
        glucofed.forecast(glucofed.load_model(run_folder), timeline, at=at)


def test_backtest_of_a_cohort_repeats_the_runs_predictions(run_folder, cohort_folder, tmp_path):
    arguments = ("backtest", cohort_folder, "--cohort", "--model", run_folder, "--out", tmp_path / "b.parquet")
    result = glucofed_cli(*arguments, "--test-only")
    scored = pd.read_parquet(run_folder / "predictions.parquet").query("model == 'ensemble' and variant == 'global'")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "b.parquet"), scored.reset_index(drop=True), atol=1e-3)
    assert "Persistence" in result.stdout
    assert pq.read_schema(tmp_path / "b.parquet").metadata[b"glucofed_format"].isdigit()
    assert "--overwrite" in glucofed_cli(*arguments).stderr


def test_personalize_writes_a_personal_model(run_folder, cohort_folder, tmp_path):
    result = glucofed_cli(
        "personalize", cohort_folder, "--patient", "synthetic-04", "--model", run_folder, "--out", tmp_path
    )
    assert result.returncode == 0 and "Personal ensemble" in result.stdout
    assert glucofed.load_model(tmp_path).variant == "personal"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["simulate", "data=short", "out=run", "model=arx"], "No usable patient.\n  |   a: too little data"),
        (["simulate", "data=missing", "out=run", "model=arx"], "missing: no such file"),
        (["simulate", "data=short", "out=run", "model=gpt"], "Unknown model 'gpt'"),
        (["simulate", "data=short", "out=run", "sead=1"], "Did you mean 'seed'"),
        (["simulate", "data=short", "out=short/a.csv/run", "model=arx"], "Not a directory"),
        (["forecast", "short/a.csv", "--model", "short"], "not a model"),
    ],
)
def test_a_mistake_exits_2_with_one_message_and_leaves_nothing(tmp_path, arguments, cause):
    write(tmp_path / "short" / "a.csv", "time,glucose_mg_dl\n2024-03-01 10:00,100\n")
    result = glucofed_cli(*arguments, cwd=tmp_path)
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.startswith("Error: ") and cause in result.stderr and "Traceback" not in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["short"]


@pytest.mark.slow
def test_a_mistake_in_a_fresh_process_shows_its_message_and_nothing_else(tmp_path):
    result = glucofed_process("simulate", "data=missing", "out=run", "model=arx", cwd=tmp_path)
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.startswith("Error: ") and result.stderr.count("\n") == 1


def test_the_documented_python_runs(run_folder, patient_file, cohort_folder, tmp_path, monkeypatch):
    example = re.search(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.DOTALL)[1]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run").symlink_to(run_folder)
    (tmp_path / "patient.csv").symlink_to(patient_file)
    exec(example, {})
    assert glucofed.load_model("personal").variant == "personal"


def test_a_report_takes_a_model(run_folder, patient_file):
    model = run_folder / "patients" / "synthetic-01"
    with_model = json.loads(glucofed_cli("report", patient_file, "--model", model, "--days", 2, "--json").stdout)
    assert with_model != json.loads(glucofed_cli("report", patient_file, "--days", 2, "--json").stdout)
