"""The commands, their flags, and the keys and columns of what they write."""

import json
from importlib.metadata import entry_points, version

import pandas as pd
import pyarrow.parquet
import pytest
import typer

from tests.release.copies import PATIENT
from tests.release.pins import assert_kept, audit_keys, keys, pinned
from tests.release.running import printed


def facts_of(name, command):
    yield name
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for each in command.params:
        titles = [f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts + each.secondary_opts
        for title in titles:
            yield f"{name} takes {title}{'' if getattr(each, 'is_flag', False) else ' with a value'}"
            if each.multiple or each.nargs == -1:
                yield f"{name} takes {title} repeatedly"
            if each.required:
                yield f"{name} needs {title}"
            elif each.default not in (None, (), []) and title not in each.secondary_opts:
                yield f"{name} defaults {title} to {each.default}"
    for subcommand, child in getattr(command, "commands", {}).items():
        yield from facts_of(f"{name} {subcommand}", child)


@pytest.fixture(scope="module")
def patient(first):
    """Six days with every kind of record and a bad row, so that no part of an answer is empty."""
    table = pd.read_csv(first / PATIENT, parse_dates=["time"])
    table = pd.concat([table, table.assign(time=table.time + pd.Timedelta(days=3))], ignore_index=True)
    table["fingerstick_mg_dl"] = table.glucose_mg_dl.shift(-2)[::40]
    table["steps"] = table.index % 7 * 30
    rare = {"long_insulin_u": 12, "glycaemic_load_g": 14, "ketone_mmol_l": 2.1, "weight_kg": 71, "heart_rate_bpm": 88}
    for column, value in (rare | {"calories_kcal": 35, "distance_m": 310}).items():
        table.loc[len(table) - 20, column] = value
    table.loc[len(table) - 1, "glucose_mg_dl"] = 62
    table["glucose_mg_dl"] = table.glucose_mg_dl.astype(object)
    table.loc[[5, 9], "glucose_mg_dl"] = ["no number", "Low"]
    table.to_csv(file := first / "patient.csv", index=False)
    return file


def test_every_command_keeps_its_flags_arguments_and_defaults():
    facts = set()
    for entry in entry_points(group="glucofed.commands"):
        if not isinstance(app := entry.load(), typer.Typer):
            command, app = app, typer.Typer(add_completion=False)
            app.command()(command)
        facts |= {*facts_of(entry.name, typer.main.get_command(app))}
    # Typer gives these to a group that stands alone, as it does only here.
    assert_kept("commands", {fact for fact in facts if "-completion" not in fact})


def test_the_program_offers_those_commands_and_its_version():
    listed = {line.split()[0] for line in printed("--help").splitlines() if line.strip()}
    assert {line.split()[0] for line in pinned("commands")} <= listed
    assert printed("--version") == f"glucofed {version('glucofed')}\n"


def test_a_mistake_exits_with_2(tmp_path):
    assert printed("inspect", tmp_path / "absent.csv", exit_code=2) == ""


@pytest.mark.parametrize("command", ["inspect", "delay", "delay --cohort", "forecast", "report", "physiology"])
def test_a_command_about_a_patient_keeps_its_json_keys(command, patient, first):
    model = ["--model", first / "run/patients/synthetic-01"]
    extra = {"forecast": model, "report": model, "physiology": ["--sweeps", 20, "--days", 1]}.get(command, [])
    output = printed(*command.split(), patient, "--json", *extra)
    assert_kept("json", keys(json.loads(output)), f"{command} --json: ")


def test_status_and_check_keep_their_json_keys(first):
    status = printed("coordinator", "status", "--json", "--health", "--dir", first / "hub", exit_code=1)
    assert_kept("json", keys(json.loads(status)), "coordinator status --json: ")
    findings = json.loads(printed("site", "check", "--json", "--dir", first / "north", exit_code=1))
    assert_kept("json", keys(findings) | {f"topic={each['topic']}" for each in findings}, "site check --json: ")


@pytest.mark.parametrize(("command", "folder"), [("coordinator", "hub"), ("site", "north")])
def test_audit_prints_an_entry_on_each_line_with_its_json_keys(command, folder, first):
    lines = printed(command, "audit", "--json", "--dir", first / folder).splitlines()
    assert_kept("json", audit_keys(map(json.loads, lines)), f"{command} audit --json: ")


def test_backtest_keeps_the_columns_and_version_of_its_parquet_file(patient, first, tmp_path):
    printed("backtest", patient, "--test-only", "--model", first / "run", "--out", out := tmp_path / "scored.parquet")
    schema = pyarrow.parquet.read_schema(out)
    facts = {*schema.names, *(f"metadata {key.decode()}" for key in schema.metadata if key != b"pandas")}
    assert_kept("columns", facts, "predictions.parquet: ")


def test_convert_keeps_the_columns_of_the_plain_table(patient, tmp_path):
    printed("convert", patient, "--out", out := tmp_path / "plain.csv")
    assert_kept("columns", pd.read_csv(out).columns, "plain table: ")
