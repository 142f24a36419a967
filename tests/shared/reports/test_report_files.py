"""A report's tables and figures as files, its results by group, and the report of a validation."""

import base64
import re

import numpy as np
import pandas as pd
import pytest

from glucofed.cli.summaries import print_run
from glucofed.groups.grouping import groupings
from glucofed.groups.performance import PERFORMANCE
from glucofed.groups.tables import SUPPRESSION_NOTE, GroupTables, pooled_tables
from glucofed.metrics import Metrics, Participation
from glucofed.reports.cells import cell
from glucofed.reports.findings import ResultTable
from glucofed.reports.group_charts import forests
from glucofed.reports.run_tables import group_measures
from tests.support.reports import report_of

FORMULA = "=<b>1+1"


def tables_of(sites, per_site=24):
    """Nobody is a child but one, so the ages cannot be shown in full."""
    own = [
        {"site": site, "sex": ("female", "male")[place % 2], "age_years": "30" if place else "9"}
        for site in sites
        for place in range(per_site)
    ]
    amounts = np.random.default_rng(0).uniform(1, 30, (len(own), len(PERFORMANCE)))
    bases = [40 if measure.is_pooled else 1 for measure in PERFORMANCE]
    values = [np.column_stack([row, bases]) for row in amounts]
    return pooled_tables(groupings(["site", "sex", "age_years"], own), PERFORMANCE, own, values)


@pytest.fixture(scope="module")
def grouped(default_run_folder):
    tables = tables_of(["north", FORMULA]).with_held_out(tables_of(["west"]))
    fields = tables.fields() | {"held_out": ["west"], "group_notes": ["One site withheld its own result."]}
    return Metrics.read(default_run_folder).model_copy(update=fields)


def test_each_table_and_chart_of_the_page_is_also_a_file(default_run_folder):
    page, metrics = (default_run_folder / "report.html").read_text(), Metrics.read(default_run_folder)
    tables = {file.name for file in (default_run_folder / "tables").iterdir()}
    assert len(tables - {"synthetic-scores.csv", "synthetic-groups.csv"}) == page.count("<table>")
    shown = {base64.b64decode(url) for url in re.findall(r'src="data:image/svg\+xml;base64,(.*?)"', page)}
    assert shown == {file.read_bytes() for file in default_run_folder.glob("figures/synthetic-*.svg")} != set()
    scores = pd.read_csv(default_run_folder / "tables/synthetic-scores.csv")
    assert scores.rmse.tolist() == [score.rmse for score in metrics.scores]
    gains = pd.read_csv(default_run_folder / "tables/synthetic-gain-over-staying-out.csv").to_numpy()[:, :5]
    own = metrics.gain_over_staying_out
    np.testing.assert_allclose(
        gains, [(g.horizon_min, g.gain_mg_dl, g.lower, g.upper, g.patients_gaining) for g in own]
    )
    assert f"glucofed {metrics.version}" in page and metrics.data_sha256 in page


def test_a_cell_gives_its_numbers_to_the_csv_and_text_stays_text():
    rows = [[FORMULA, cell("{:.1f} ({bias:+.0f})", 1.25, bias=-2.0)], ["b", cell("{} {bias}", None, bias=1)]]
    assert [row[1] for row in rows] == ["1.2 (-2)", "-"]
    assert ResultTable("", "", ["@a", "RMSE"], rows).csv() == f"'@a,RMSE,RMSE: bias\n'{FORMULA},1.25,-2.0\nb,,\n"


@pytest.mark.usefixtures("undrawn_charts")
def test_the_page_the_terminal_and_the_files_give_each_group(grouped, tmp_path, capsys):
    page = report_of(grouped, tmp_path)
    grouped.write(tmp_path)
    print_run(tmp_path)
    rmse = grouped.groups[-1].measures["rmse_mg_dl"]
    for shown in (re.sub("<.*?>", "", page), capsys.readouterr().out):
        assert f"{rmse.mean:.1f} ({rmse.lower:.1f} to {rmse.upper:.1f})" in shown and "Held-out sites: west" in shown
        assert shown.count("Suppressed (age, years): under 18; 18 to under 40;") == 1 and SUPPRESSION_NOTE in shown
        assert "One site withheld" in shown and "all other scores leave them out" in shown
    assert FORMULA not in page
    tidy = pd.read_csv(tmp_path / "tables/synthetic-groups.csv")
    assert len(tidy) == len(grouped.groups) * len(PERFORMANCE) and f"'{FORMULA}" in set(tidy.group)
    assert tidy[tidy.measure == "rmse_mg_dl"].iloc[-1][["held_out", "upper"]].tolist() == [
        True,
        pytest.approx(rmse.upper),
    ]


def test_a_forest_plot_draws_held_out_groups_apart_and_everyone_as_a_line(grouped):
    trained, held_out, reference = forests(grouped, group_measures(grouped))["rmse"].axes[0].lines
    means = [group.measures["rmse_mg_dl"].mean for group in grouped.groups]
    assert [*trained.get_xdata(), *held_out.get_xdata()] == means and reference.get_xdata()[0] == means[0]
    assert len(held_out.get_xdata()) == sum(group.held_out for group in grouped.groups)
    assert min(held_out.get_ydata()) > max(trained.get_ydata())


@pytest.mark.parametrize("has_groups", [True, False])
@pytest.mark.usefixtures("undrawn_charts")
def test_a_validation_never_says_that_it_trained(grouped, tmp_path, capsys, has_groups):
    fields = {"is_validation": True, "start": "starter", "held_out": [], "promotion": None}
    fields |= {"learning_curves": {}, "choices": {}, "fell_back_to_global": {}}
    fields |= {"sites": {"north": Participation(answered=2, missed={}, has_model=False)}}
    tables = tables_of(["north"]) if has_groups else GroupTables()
    metrics = grouped.model_copy(update=fields | tables.fields())
    page = report_of(metrics, tmp_path).partition("<body>")[2]
    metrics.write(tmp_path)
    print_run(tmp_path)
    untouched = f"{metrics.score('mlp', 'global', 60).rmse:.2f} mg/dL untouched"
    if has_groups:
        own = tables.groups[0].measures["untouched_rmse_mg_dl"]
        untouched = f"{own.mean:.2f} mg/dL (95% interval: {own.lower:.2f} to {own.upper:.2f}) untouched"
    for shown in (page, capsys.readouterr().out):
        assert f"the starter model had an RMSE at 60 minutes of {untouched}" in shown and "Adapted mlp" in shown
        assert not re.search("joining|federated|personal|global|training started|received the model", shown, re.I)
