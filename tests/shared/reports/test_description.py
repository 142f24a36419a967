"""`glucofed describe`, in the terminal, as JSON and as a folder."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import glucofed
from glucofed.cli.main import build_app
from glucofed.cli.summaries import print_description
from glucofed.errors import GlucofedError
from glucofed.groups.description import Description
from glucofed.groups.measures import Summary
from glucofed.models.provenance import Privacy
from glucofed.reports.description import check_description_folder, write_description

WARDS = ["=1+1", *(f"The ward with the long name, number {number}" for number in range(3))]


@pytest.fixture(scope="module")
def frames():
    """Forty patients, and one with too few readings."""
    times, random = pd.date_range("2024-01-01", periods=3 * 96, freq="15min"), np.random.default_rng(0)
    glucose = {f"p{n}": 100 + 2 * n + random.integers(-30, 30, len(times)) for n in range(40)}
    own = [pd.DataFrame({"patient": name, "time": times, "glucose_mg_dl": value}) for name, value in glucose.items()]
    attributes = pd.DataFrame({"patient": list(glucose), "ward": np.repeat(WARDS, 10), "sex": ["f"] + ["m"] * 39})
    return pd.concat([*own, own[0][:5].assign(patient="short")]), attributes


@pytest.fixture(scope="module")
def description(frames):
    return Description.checked(glucofed.describe(frames[0], attributes=frames[1], by=["ward", "sex"]))


def test_it_gives_the_figures_of_the_readings(frames, description):
    means = frames[0].groupby("patient", sort=False).glucose_mg_dl.mean()[:40]
    for group, own in zip(description.groups[:2], (means, means[:10]), strict=True):
        found = group.measures["mean_mg_dl"]
        assert (group.patients, found.mean, found.sd) == pytest.approx((len(own), own.mean(), own.std()), abs=0.05)


def test_the_terminal_shows_a_papers_table_within_120_columns(description, capsys):
    print_description(description, as_json=False)
    shown, found = capsys.readouterr().out, description.groups[1].measures["mean_mg_dl"]
    assert f"{found.mean:.1f} ({found.sd:.1f})" in shown and f"{found.median:.1f} [{found.q1:.1f}, " in shown
    assert all(shown.count(ward) == 1 for ward in WARDS) and all(
        len(line) <= 120 for line in shown.splitlines() if "   " in line
    )
    assert "Too few readings: 1" in shown and "Suppressed (sex): female; male" in shown


def test_with_noise_it_gives_intervals_and_says_what_is_unknown(description, capsys):
    whole = description.groups[0].model_copy(update={"measures": {"mean_mg_dl": Summary(mean=140, lower=9, upper=200)}})
    noise = {"groups": [whole], "left_out": None, "privacy": Privacy(mode="dp", epsilon=2, delta=1e-5)}
    print_description(description.model_copy(update=noise), as_json=False)
    shown = capsys.readouterr().out
    assert "about 40 people" in shown and "9.0 to 200.0" in shown and "epsilon 2" in shown
    assert "median" not in shown and "None" not in shown and "No record was left out" not in shown


def test_its_folder_is_replaced_only_whole_and_on_request(description, tmp_path, monkeypatch):
    write_description(out := tmp_path / "out", description, overwrite=False)
    table = pd.read_csv(out / "tables/table-1.csv", index_col=0)
    assert table.loc["People", ["Everyone", "Ward: =1+1"]].tolist() == ["40", "10"]
    assert (out / "report.html").read_text().count("<img") == len(list(out.glob("figures/*.svg"))) == 4
    with pytest.raises(GlucofedError, match="give --overwrite"):
        check_description_folder(out, overwrite=False)
    with pytest.raises(GlucofedError, match="holds no description"):
        check_description_folder(tmp_path, overwrite=True)

    other = description.model_copy(update={"synthetic": True, "groups": []})
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("glucofed.reports.description.description_notes", lambda _: 1 / 0)
        write_description(out, other, overwrite=True)
    assert Description.read_json(out / "description.json") == description
    write_description(out, other, overwrite=True)
    assert {file.name for file in out.glob("*/*")} == {"synthetic-table-1.csv", "synthetic-groups.csv"}
    (out / "tables/notes.txt").touch()
    with pytest.raises(GlucofedError, match=r"notes\.txt is no part"):
        check_description_folder(out, overwrite=True)


def test_the_command_prints_the_same_json(cohort_folder):
    printed = CliRunner().invoke(build_app(), ["describe", str(cohort_folder), "--by", "logs_doses", "--json"]).stdout
    assert json.loads(printed) == glucofed.describe(cohort_folder, by="logs_doses")


@pytest.mark.slow
def test_the_command_loads_no_heavy_library(cohort_folder):
    command = [sys.executable, "-X", "importtime", "-m", "glucofed", "describe", cohort_folder]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "4 synthetic people" in done.stdout and "pandas" in loaded and not loaded & {"torch", "flwr", "matplotlib"}
