"""`glucofed simulate --multirun`."""

from contextlib import nullcontext

import pandas as pd
import pytest

from glucofed import GlucofedError
from glucofed.cli.summaries import print_sweep
from glucofed.config.sweep import sweep
from glucofed.metrics import Metrics
from glucofed_simulations.sites import call_clients
from glucofed_simulations.sweeping import run_sweep
from tests.support.commands import glucofed_cli
from tests.support.runs import NO_EXTRAS


@pytest.mark.parametrize(
    ("override", "values"),
    [
        ("seed=0,1", ["0", "1"]),
        ("seed=range(1,6,2)", ["1", "3", "5"]),
        ("seed=choice(4,2)", ["4", "2"]),
        ("model=glob(hybrid_*,exclude=*tcn)", ["hybrid_gru", "hybrid_lstm"]),
        ("model.tune_ridges=[1,2],[3]", ["[1,2]", "[3]"]),
        ("data=my data/a,b (2)", ["my data/a", "b (2)"]),
        ("model.tune_ridges=[1,2]", None),
        ("data='a,b'", None),
        ("columns.glucose=Glucose, mg/dL", None),
        ("~model.members.lstm", None),
    ],
)
def test_hydras_syntax(override, values):
    key = override.partition("=")[0]
    assert sweep([override]) == (([], [{key: each} for each in values]) if values else ([override], [{}]))


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("seed=range(10000000000)", "limit of 1,000"),
        ("seed=interval(0,1)", "list the values"),
        ("model=glob(z_*)", "has no runs"),
        ("seed=1,,", "Cannot sweep"),
        ("ray.workers=1,2", "cannot be swept"),
        ("model=arx,lstn", "Did you mean 'lstm'"),
    ],
)
def test_a_wrong_sweep_is_refused_before_any_run(override, cause, tmp_path):
    result = glucofed_cli("simulate", "--multirun", "synthetic.patients=2", f"out={tmp_path / 'out'}", override)
    assert result.returncode == 2 and cause in result.stderr and not (tmp_path / "out").exists()


@pytest.mark.usefixtures("undrawn_charts")
def test_every_combination_runs_on_one_engine_and_a_failure_spares_the_rest(cohort_folder, tmp_path, capsys):
    def engine(address, workers):
        starts.append(workers)
        return nullcontext(call_clients)

    starts, settings = [], [f"data={cohort_folder}", f"out={tmp_path}", *NO_EXTRAS]
    result = run_sweep([*settings, "sites=9,2", "model=arx,persistence"], engine)
    table = pd.read_csv(tmp_path / "runs.csv")
    runs = table.groupby("run").first()
    assert (
        len(starts) == 1 and runs.model.tolist() == ["arx", "persistence"] * 2 and runs.sites.tolist() == [9, 9, 2, 2]
    )
    assert runs.error.str.contains("more than the 4 usable").tolist() == [True, True, False, False]
    rmse = table.query("run == 2 and variant == 'personal' and horizon_min == 60").rmse.item()
    assert rmse == pytest.approx(Metrics.read(tmp_path / "2").score("arx", "personal", 60).rmse)
    print_sweep(result.table, result.swept, tmp_path)
    assert f"{rmse:.2f}" in (shown := capsys.readouterr().out) and "on synthetic data" in shown

    with pytest.raises(GlucofedError, match="already holds a sweep"):
        run_sweep([*settings, "model=arx"], engine)
    with pytest.raises(GlucofedError, match="not the folder of a sweep"):
        run_sweep([*settings, "model=arx", f"out={tmp_path / '2'}", "overwrite=true"], engine)
