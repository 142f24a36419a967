"""The programs in examples/, run in this process."""

import re
import runpy

import pytest

from tests.support.paths import ROOT


@pytest.fixture
def printed_by(home, capsys):
    def run(name):
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


def figures(text):
    return {name: float(figure) for name, figure in re.findall(r"^(.+): ([\d.]+) mg/dL", text, re.M)}


def test_every_example_has_a_test():
    tested = {"model", "strategy", "reader", "callback", "sweep", "forest"}
    assert {file.stem for file in ROOT.glob("examples/*.py")} == tested


@pytest.mark.slow
def test_the_forest_is_scored_beside_the_baselines_and_beats_persistence(printed_by):
    printed = printed_by("forest")
    at_60_min = {name: float(rmse) for name, rmse in re.findall(r"^(\w+) +[\d.]+ +([\d.]+)", printed, re.M)}
    assert "synthetic" in printed and at_60_min.keys() >= {"forest", "persistence", "arx", "starter"}
    assert at_60_min["forest"] < at_60_min["persistence"]


def test_the_reader_gives_a_timeline_with_its_notes(printed_by):
    printed = printed_by("reader")
    assert "2024-03-02 08:30:00" in printed and "dropped row 5" in printed


@pytest.mark.slow
def test_the_callback_hears_of_every_round(printed_by, without_ray):
    assert [*figures(printed_by("callback"))] == [f"Round {number}" for number in (1, 2, 3, 4)]


@pytest.mark.slow
def test_the_sweep_has_a_row_for_each_loss(printed_by, without_ray):
    assert re.search(r"^gmse( +[\d.]+){4}\nmse( +[\d.]+){4}$", printed_by("sweep"), re.M)


@pytest.mark.slow
def test_the_registered_model_learns(printed_by, without_ray, registrations):
    rmse = figures(printed_by("model"))
    assert rmse["personal glu"] < 0.8 * rmse["local persistence"]


@pytest.mark.slow
def test_the_registered_strategies_each_give_a_model_of_their_own(printed_by, without_ray, registrations):
    rmse = figures(printed_by("strategy"))
    assert [*rmse] == ["fedavg", "sparse", "krum"] and len({*rmse.values()}) > 1
