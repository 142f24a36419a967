"""Callbacks, and the real TensorBoard and MLflow writing to local folders."""

import pytest

from glucofed import GlucofedError
from glucofed_simulations import Callback
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.simulation import run_simulation
from glucofed_simulations.sites import call_clients
from tests.support.permissions import open_to_others
from tests.support.runs import QUICK_WITH_VALIDATION, SMALL_MLP, engine_of

pytestmark = pytest.mark.usefixtures("undrawn_charts")


class Recorder(Callback):
    def __init__(self):
        self.rounds, self.ends = [], []

    def on_round_end(self, round, metrics):
        self.rounds.append((round, metrics))

    def on_run_end(self, metrics, folder):
        self.ends.append((metrics, (folder / "report.html").exists()))


@pytest.fixture
def run(cohort_folder, tmp_path):
    def start(*overrides, callbacks=()):
        settings = [f"data={cohort_folder}", f"out={tmp_path / 'run'}", *SMALL_MLP, *QUICK_WITH_VALIDATION, *overrides]
        return run_simulation(SimulationConfig.compose(settings), engine_of(call_clients), callbacks)

    return start


@pytest.mark.parametrize("setting", ["patience_rounds=10", "patience_rounds=null", "privacy=dp"])
def test_each_round_is_told_once_with_its_own_error_and_then_the_run(run, setting):
    metrics = run(setting, callbacks=[recorder := Recorder()])
    curve = {point.round: point.rmse[60] for point in metrics.learning_curves.get("mlp", [])}
    told = [(number, each.get("mlp/validation_rmse_60")) for number, each in recorder.rounds]
    assert told == [(number, curve.get(number)) for number in (1, 2, 3)]
    assert recorder.ends == [(metrics.model_dump(mode="json"), True)]


def test_a_faulty_callback_costs_a_warning_and_a_failed_run_is_told(run, caplog):
    faulty = type("Faulty", (Callback,), {"on_round_end": lambda *_: 1 / 0})()
    assert run(callbacks=[faulty]).patients == 4 and "Faulty.on_round_end failed: ZeroDivisionError" in caplog.text
    with pytest.raises(GlucofedError, match="already holds a run"):
        run(callbacks=[recorder := Recorder()])
    assert recorder.ends == [(None, True)]
    with pytest.raises(GlucofedError, match="A callback is an instance"):
        run(callbacks=[Recorder])


def test_tensorboard_and_mlflow_read_back_the_curve_and_the_scores(run, tmp_path, caplog):
    with pytest.raises(GlucofedError, match="outside the run folder"):
        run(f"tensorboard={tmp_path / 'run' / 'board'}")
    metrics = run(f"tensorboard={tmp_path / 'board'}", f"mlflow={tmp_path / 'ml flow'}")
    assert "failed" not in caplog.text and not open_to_others(tmp_path)
    curve = [(point.round, pytest.approx(point.rmse[60])) for point in metrics.learning_curves["mlp"][1:]]
    rmse = pytest.approx(metrics.score("mlp", "personal", 60).rmse)

    from mlflow import MlflowClient
    from mlflow.telemetry.utils import is_telemetry_disabled
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(*(tmp_path / "board").iterdir())).Reload()
    assert [(each.step, each.value) for each in events.Scalars("mlp/validation_rmse_60")] == curve
    assert events.Scalars("synthetic/mlp/personal/test_rmse_60")[0].value == rmse

    client = MlflowClient(f"sqlite:///{tmp_path}/ml flow/mlflow.db")
    (logged,) = client.search_runs([client.get_experiment_by_name("glucofed").experiment_id])
    history = client.get_metric_history(logged.info.run_id, "mlp/validation_rmse_60")
    assert [(each.step, each.value) for each in history] == curve
    assert logged.data.metrics["mlp/personal/test_rmse_60"] == rmse and logged.info.status == "FINISHED"
    assert (logged.data.params["model.hidden_size"], logged.data.tags["synthetic"]) == ("8", "True")
    assert is_telemetry_disabled()
