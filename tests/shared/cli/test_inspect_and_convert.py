import json

import pytest

from glucofed import GlucofedError, forecast, inspect, read_cohort, read_patient, write_plain_table
from tests.support.commands import glucofed_cli
from tests.support.models import untrained
from tests.support.records import assert_same_timeline, table

ROWS = ["10:00,100,", "10:05,Low,2", "10:05,Low,2", "10:10,9000,", "10:15,120,", "11:15,130,1.5"]


@pytest.fixture
def export(tmp_path):
    return table(tmp_path / "ward/p1.csv", "When,Sugar,Bolus", *(f"2024-03-01 {row}" for row in ROWS))


NAMED = ("--column", "time=When", "--column", "glucose=Sugar")


def test_inspect_gives_the_figures_and_every_changed_row(export):
    (report,) = json.loads(glucofed_cli("inspect", export, "--json", *NAMED).stdout)["patients"]
    assert report["counts"] == {"glucose_mg_dl": 4, "bolus_u": 2}
    assert (report["start"], report["end"], report["units"]) == (
        "2024-03-01T10:00:00",
        "2024-03-01T11:15:00",
        ["mg/dL"],
    )
    assert (report["wear_percent"], report["totals"], report["flagged"]["low"]) == (20, {"bolus_u": 3.5}, 1)
    assert [(note["action"], note["rows"]) for note in report["notes"]] == [
        ("repaired", [3, 4]),
        ("dropped", [5]),
        ("dropped", [4]),
        ("dropped", [4]),
    ]
    text = glucofed_cli("inspect", export, *NAMED).stdout
    assert "glucose_mg_dl is outside 20 to 600 (row 5)" in text and "Wear time          20%" in text


def test_convert_reads_back_the_same_and_replaces_nothing_unasked(export, tmp_path):
    out = tmp_path / "plain.csv"
    arguments = ("convert", export, "--out", out, "--timezone", "Asia/Kolkata", *NAMED)
    assert glucofed_cli(*arguments).returncode == 0
    assert out.read_text().splitlines()[:3] == [
        "time,glucose_mg_dl,bolus_u,flags",
        "2024-03-01T10:00:00+05:30,100.0,,",
        "2024-03-01T10:05:00+05:30,40.0,2.0,low",
    ]
    original = read_patient(export, timezone="Asia/Kolkata", columns={"time": "When", "glucose": "Sugar"})
    assert_same_timeline(read_patient(out), original)

    assert "--overwrite" in glucofed_cli(*arguments).stderr
    onto_itself = glucofed_cli("convert", export, "--out", export, "--overwrite", *NAMED)
    assert (onto_itself.returncode, export.read_text()[:4]) == (2, "When")


def test_a_cohort_converts_to_one_table_whose_ids_are_not_formulas(tmp_path):
    for name in ("=1+1", "'@a", "b"):
        table(tmp_path / f"ward/{name}.csv", "time,glucose", "2024-03-01 10:00,100")
    table(tmp_path / "ward/junk.csv", "no", "table")
    result = glucofed_cli("convert", tmp_path / "ward", "--cohort", "--out", out := tmp_path / "all.csv")
    assert "Left out junk" in result.stderr
    assert [line.split(",")[0] for line in out.read_text().splitlines()] == ["patient", "''@a", "'=1+1", "b"]
    assert list(read_cohort(out).timelines) == ["'@a", "=1+1", "b"]


def test_a_diary_alone_can_be_inspected_and_converted_but_not_forecast(tmp_path):
    timeline = read_patient(table(tmp_path / "p.csv", "time,carbs", "2024-03-01 10:00,30"))
    assert (inspect(timeline)["counts"], inspect(timeline)["wear_percent"]) == ({"carbs_g": 1}, None)
    write_plain_table([timeline], tmp_path / "plain.csv")
    assert_same_timeline(read_patient(tmp_path / "plain.csv"), timeline)
    with pytest.raises(GlucofedError, match="no sensor readings"):
        forecast(untrained("persistence"), timeline)
